"""Users' columns, in any ordinary form, as float arrays that nhsurv owns."""

import datetime
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError, unknown_name
from nhsurv._types import Array

MISSING, UNSEEN = -1, -2  # in place of a level's position


def is_polars_column(values: Any) -> bool:
    return type(values).__module__.startswith("polars.") and hasattr(values, "to_frame")


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A DataFrame from a pandas or polars frame, a dict of columns or one row. It may share memory with the input."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if hasattr(data, "get_columns"):  # polars, whose own conversion needs pyarrow
        return pd.DataFrame({column.name: column.to_numpy() for column in data.get_columns()})
    if isinstance(data, Mapping):
        one_row = all(np.ndim(value) == 0 for value in data.values())
        return pd.DataFrame([dict(data)] if one_row else dict(data))
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise DataError(f"{name} must be a DataFrame or a dict of columns, not {type(data).__name__}.")


def side_by_side(columns: Mapping[Any, Any], index: pd.Index) -> pd.DataFrame:
    """A frame of columns that are already in the order of `index`, without a copy of them."""
    return pd.DataFrame(dict(columns), index=index, copy=False)


def column_of(frame: pd.DataFrame, name: Any) -> pd.Series:
    if name not in frame.columns:
        raise DataError(unknown_name("column", name, map(str, frame.columns)))
    return frame[name]


def first_rows(bad: Array, labels: pd.Index | None) -> str:
    """The first rows at fault, by label where the input had labels."""
    positions = np.flatnonzero(bad)
    shown = ", ".join(map(str, positions[:5] if labels is None else labels[positions[:5]]))
    more = f" and {len(positions) - 5} more" if len(positions) > 5 else ""
    return f"row{'s' if len(positions) > 1 else ''} {shown}{more}"


def listed(values: Any) -> str:
    distinct = pd.unique(np.asarray(values)).tolist()
    shown = (f"{value:g}" if isinstance(value, float) else repr(value) for value in distinct[:8])
    return ", ".join(shown) + (", ..." if len(distinct) > 8 else "")


def one_dimensional(values: Any, name: str) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(object), np.nan)
    try:
        array = np.asarray(list(values) if hasattr(values, "__next__") else values)
    except ValueError as error:
        raise DataError(f"{name} must be one column of numbers.") from error
    if array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    if array.ndim != 1:
        raise DataError(f"{name} must be one column with a value for each row, but has shape {array.shape}.")
    return array


def numbers(values: Any, name: str, advice: str = "Convert them to numbers.") -> Array:
    """A new float array, with NaN for every kind of missing value."""
    array = one_dimensional(values, name)
    if array.dtype.kind in "fiub":
        return array.astype(float)
    present = array[~pd.isna(array)]
    if array.dtype.kind in "mM" or any(isinstance(each, datetime.timedelta | datetime.date) for each in present[:1]):
        raise DataError(
            f"{name} holds dates or time differences, which have no single unit. Choose one, as in "
            "(end - start) / pd.Timedelta(days=1)."
        )
    if array.dtype.kind == "c":
        raise DataError(f"{name} holds complex numbers. Pass real ones.")
    converted = pd.to_numeric(pd.Series(array, dtype=object), errors="coerce").to_numpy(float, na_value=np.nan)
    unreadable = np.isnan(converted) & ~pd.isna(array)
    if unreadable.any():
        raise DataError(f"{name} holds values that are not numbers: {listed(array[unreadable])}. {advice}")
    return converted


def level_positions(values: pd.Series, levels: Iterable[Any]) -> Array:
    """Each value's position among the levels, or `MISSING` or `UNSEEN`. As in Python, 1, 1.0 and True are equal."""
    position = {level: index for index, level in enumerate(levels)}
    codes, distinct = pd.factorize(values)
    return np.array([*(position.get(value, UNSEEN) for value in distinct), MISSING], dtype=np.int32)[codes]


def aligned(columns: Mapping[str, Any]) -> tuple[dict[str, Any], pd.Index | None]:
    """The columns in the row order of the first that has labels, and those labels."""
    labelled = {name: value for name, value in columns.items() if isinstance(value, pd.Series | pd.DataFrame)}
    if not labelled:
        return dict(columns), None
    first = next(iter(labelled))
    labels, result = labelled[first].index, dict(columns)
    for name, value in labelled.items():
        if len(value) != len(labels) or value.index.equals(labels):
            continue  # unequal lengths get their own message
        if not (labels.is_unique and value.index.is_unique and labels.isin(value.index).all()):
            raise DataError(
                f"{name} and {first} have different row labels, so their rows cannot be matched. Give them the same "
                "index, or pass .to_numpy() to pair them by position."
            )
        result[name] = value.loc[labels]
    return result, labels


def check_lengths(columns: Mapping[str, Any]) -> int:
    lengths = {name: len(value) for name, value in columns.items()}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise DataError(f"The inputs must have the same length, one value for each row, but {found}.")
    return next(iter(lengths.values()))
