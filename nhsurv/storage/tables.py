"""Tables, columns and labels as plain data and back, because pandas' own pickles do not last across versions."""

import datetime
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from nhsurv.storage.codec import Codec

State = dict[str, Any]

_PANDAS_SCALARS = (pd.Period, pd.Interval, datetime.datetime, datetime.timedelta)
_MISSING = {"NA": pd.NA, "NaT": pd.NaT}


def store_value(value: Any) -> Any:
    """One label. What is not a builtin becomes a dict, which no label can be."""
    if isinstance(value, tuple):
        return tuple(map(store_value, value))
    if value is pd.NA or value is pd.NaT:
        return {"missing": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, _PANDAS_SCALARS):
        index = pd.Index([value])
        return value if index.dtype == object else {"only": store_labels(index)}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    return {"decimal": str(value)} if isinstance(value, Decimal) else value


def restore_value(state: Any) -> Any:
    match state:
        case tuple():
            return tuple(map(restore_value, state))
        case {"missing": name}:
            return _MISSING[name]
        case {"only": labels}:
            return restore_labels(labels)[0]
        case {"date": text}:
            return datetime.date.fromisoformat(text)
        case {"decimal": text}:
            return Decimal(text)
    return state


VALUE = Codec(store_value, restore_value)


def _store_zone(zone: datetime.tzinfo) -> str | float:
    """Its name, or its seconds ahead of UTC. A zone with neither is stored as UTC, which keeps each instant."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return name or (zone.utcoffset(None) or datetime.timedelta(0)).total_seconds()


def _restore_zone(zone: str | float) -> str | datetime.tzinfo:
    return zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))


def _store_column(values: pd.Series | pd.Index) -> State:
    """Its values and their type."""
    kind = values.dtype
    if isinstance(kind, pd.CategoricalDtype):
        codes = np.asarray(values.array.codes)
        return {"codes": codes, "levels": store_labels(kind.categories), "ordered": bool(kind.ordered)}
    if isinstance(kind, pd.PeriodDtype):
        return {"ordinals": np.asarray(values.array.view("int64")), "dtype": str(kind)}
    if isinstance(kind, pd.DatetimeTZDtype):
        return {"utc": np.asarray(values.array.tz_convert(None)), "zone": _store_zone(kind.tz)}
    if isinstance(kind, pd.IntervalDtype):
        ends = values.array
        return {"left": store_labels(ends.left), "right": store_labels(ends.right), "closed": kind.closed}
    if isinstance(kind, np.dtype) and kind.kind != "O":
        return {"array": values.to_numpy()}
    objects = values.to_numpy(dtype=object)
    is_text = pd.api.types.infer_dtype(objects, skipna=False) == "string"
    return {"objects": objects.tolist() if is_text else [store_value(each) for each in objects], "dtype": str(kind)}


def _restore_column(state: State) -> Any:
    """A numpy or pandas array."""
    match state:
        case {"codes": codes, "levels": levels, "ordered": ordered}:
            return pd.Categorical.from_codes(codes, restore_labels(levels), ordered)
        case {"ordinals": ordinals, "dtype": kind}:
            return pd.arrays.PeriodArray(ordinals, dtype=pd.api.types.pandas_dtype(kind))
        case {"utc": instants, "zone": zone}:
            return pd.DatetimeIndex(instants).tz_localize("UTC").tz_convert(_restore_zone(zone)).array
        case {"left": left, "right": right, "closed": closed}:
            return pd.arrays.IntervalArray.from_arrays(restore_labels(left), restore_labels(right), closed)
        case {"array": array}:
            return array
    objects = np.fromiter(map(restore_value, state["objects"]), dtype=object)
    if state["dtype"] == "object":
        return objects
    if state["dtype"] == "str":  # pandas 3's name for its default text, which pandas 2 would read as numpy's
        return pd.Index(objects).values
    try:
        return pd.array(objects, dtype=state["dtype"])
    except (TypeError, ImportError):  # a type that this pandas lacks, or that needs pyarrow
        return objects


def store_labels(index: pd.Index) -> State:
    if isinstance(index, pd.MultiIndex):
        return {"parts": [store_labels(index.get_level_values(level)) for level in range(index.nlevels)]}
    name = {"name": store_value(index.name)}
    if isinstance(index, pd.RangeIndex):
        return name | {"range": (index.start, index.stop, index.step)}
    return name | _store_column(index)


def restore_labels(state: State) -> pd.Index:
    if "parts" in state:
        return pd.MultiIndex.from_arrays([restore_labels(part) for part in state["parts"]])
    name = restore_value(state["name"])
    if "range" in state:
        return pd.RangeIndex(*state["range"], name=name)
    values = _restore_column(state)
    return pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)


def store_table(table: pd.DataFrame | None) -> State | None:
    if table is None:
        return None
    return {
        "columns": {name: _store_column(column) for name, column in table.items()},
        "index": store_labels(table.index),
    }


def restore_table(state: State | None) -> Any:
    if state is None:
        return None
    index = restore_labels(state["index"])
    arrays = {name: _restore_column(column) for name, column in state["columns"].items()}
    return pd.DataFrame({name: pd.Series(array, index, array.dtype) for name, array in arrays.items()}, index=index)
