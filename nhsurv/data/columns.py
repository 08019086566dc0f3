"""Users' columns, in any ordinary form, as float arrays that nhsurv owns."""

import datetime
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError, unknown_name
from nhsurv._types import Array

MISSING, UNSEEN = -1, -2  # in place of a level's position
_MOST_COPIED = 2_000_000  # cells. A table only labels rows and groups, so a huge one is not worth its memory twice
_SAS_ZERO = 16.0**-65  # what pandas reads for a 0 in a SAS transport file
USUAL_CAUSES = (
    "The usual causes are a decimal comma or a thousands separator (read_csv's decimal= and thousands=), "
    "a mark for a missing value (na_values=), and a mark for censoring, as in '78+', which belongs in the status."
)


def is_polars_column(values: Any) -> bool:
    return type(values).__module__.startswith("polars.") and hasattr(values, "to_frame")


def is_table(values: Any) -> bool:
    """Whether it is a frame of pandas', polars' or Arrow's."""
    return isinstance(values, pd.DataFrame) or hasattr(values, "get_columns") or hasattr(values, "itercolumns")


def _as_written(values: Array) -> Array:
    """Floats of less precision as the short decimals that they stand for, so that 0.1 stays 0.1."""
    exact, digits = values.astype(float), np.finfo(values.dtype).precision
    result = exact.copy()
    with np.errstate(all="ignore"):
        magnitude = np.floor(np.log10(np.abs(exact)))
        for decimals in (digits - magnitude, digits - 1 - magnitude):  # the shorter has the last word
            scale = 10.0 ** np.abs(decimals)
            short = np.where(decimals < 0, np.round(exact / scale) * scale, np.round(exact * scale) / scale)
            np.copyto(result, short, where=short.astype(values.dtype) == values)
    return result


def _decoded(value: Any) -> Any:
    try:
        return value.decode() if isinstance(value, bytes) else value
    except UnicodeDecodeError:
        raise DataError(f"The text {value!r} is in bytes that are not UTF-8. Read the file with encoding=.") from None


def _cleaned_array(array: Array) -> Array:
    """The same array, if there is nothing to clean."""
    if array.dtype.kind == "f" and array.dtype.itemsize < 8:
        return _as_written(array)
    if array.dtype.kind == "f" and (is_zero := array == _SAS_ZERO).any():
        return np.where(is_zero, 0.0, array)
    if array.dtype.kind in "OS" and pd.api.types.infer_dtype(array) == "bytes":
        return np.fromiter(map(_decoded, array), object, len(array))
    return array


def cleaned(column: pd.Series) -> pd.Series:
    """Without what a file's format did to it: single precision, text as bytes, SAS's zero, and Arrow's own types."""
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind not in "iub":
        column = column.array.__arrow_array__().to_pandas().set_axis(column.index).rename(column.name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.rename_categories(cleaned(column.cat.categories.to_series()).array)
    if column.dtype.kind == "f" and not isinstance(column.dtype, np.dtype):
        column = column.astype(getattr(column.dtype, "numpy_dtype", float))
    if not isinstance(column.dtype, np.dtype):
        return column
    array = _cleaned_array(column.to_numpy())
    return pd.Series(array, column.index, array.dtype, column.name, copy=False)


def as_series(values: Any) -> pd.Series:
    """One column in pandas' type for its values. polars' own conversion needs pyarrow."""
    if not is_polars_column(values):
        return values if isinstance(values, pd.Series) else pd.Series(values)
    kind = values.dtype
    if type(kind).__name__ == "Enum":
        positions = values.to_physical().cast(int).fill_null(MISSING).to_numpy()
        array = pd.Categorical.from_codes(positions, kind.categories.to_list(), ordered=True)
    elif kind.is_nested() or (values.has_nulls() and kind.is_integer()):
        return pd.Series(values.to_list(), dtype=object, name=values.name)
    else:
        array = values.to_numpy()
    if zone := getattr(kind, "time_zone", None):  # numpy has the times in UTC
        array = pd.DatetimeIndex(array, tz="UTC").tz_convert(zone)
    return pd.Series(array, name=values.name, copy=False)


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A DataFrame from any kind of frame, a dict of columns or one row. It may share memory with the input."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if hasattr(data, "get_columns"):  # polars
        return pd.DataFrame({column.name: as_series(column) for column in data.get_columns()})
    if is_table(data):  # Arrow
        return data.to_pandas()
    if isinstance(data, Mapping):
        columns = {key: as_series(value).array if is_polars_column(value) else value for key, value in data.items()}
        one_row = all(np.ndim(value) == 0 for value in columns.values())
        return pd.DataFrame([columns] if one_row else columns)
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise DataError(f"{name} must be a DataFrame or a dict of columns, not {type(data).__name__}.")


def snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """The table as it is now. A large one keeps its rows and columns, but shares its values with the caller's."""
    return frame.copy(deep=frame.size <= _MOST_COPIED)


def side_by_side(columns: Mapping[Any, Any], index: pd.Index) -> pd.DataFrame:
    """A frame of columns that are already in the order of `index`, without a copy of them."""
    return pd.DataFrame(dict(columns), index=index, copy=False)


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its rows labelled from 0, without a copy of it."""
    renumbered = frame.copy(deep=False)
    renumbered.index = pd.RangeIndex(len(frame))
    return renumbered


def column_of(frame: pd.DataFrame, name: Any) -> pd.Series:
    if not isinstance(name, Hashable):
        raise TypeError(f"Expected the name of one column, not a {type(name).__name__}. Add it to the table as one.")
    if name not in frame.columns:
        unknown = unknown_name("column", name, map(str, frame.columns))
        raise DataError(f"{unknown} For values that are worked out from columns, add a column to the table.")
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"Two columns are called {name!r}. Rename or drop one.")
    return column


def named_columns(table: pd.DataFrame, names: Any) -> pd.Series | pd.DataFrame:
    """One column of a table, or for a list of names, several."""
    if not isinstance(names, list):
        return column_of(table, names)
    if not names:
        raise DataError("The list of columns is empty. Name at least one, or leave the argument out.")
    return side_by_side({name: column_of(table, name) for name in names}, table.index)


def same_values(first: Any, second: Any) -> bool:
    """Whether two columns are equal row by row, whatever their types. As in Python, 1, 1.0 and True are equal."""
    first, second = np.asarray(first), np.asarray(second)
    known = ~pd.isna(first)
    return np.array_equal(known, ~pd.isna(second)) and np.array_equal(first[known], second[known])


def first_rows(bad: Array, labels: pd.Index | None) -> str:
    """The first rows at fault, by label where the input had labels."""
    positions = np.flatnonzero(bad)
    shown = ", ".join(map(str, positions[:5] if labels is None else labels[positions[:5]]))
    more = f" and {len(positions) - 5} more" if len(positions) > 5 else ""
    return f"row{'s' if len(positions) > 1 else ''} {shown}{more}"


def refuse_rows(bad: Array, labels: pd.Index | None, problem: str, advice: str) -> None:
    if bad.any():
        raise DataError(f"{problem} in {first_rows(bad, labels)}. {advice}")


def listed(values: Any) -> str:
    column = pd.Series(values if isinstance(values, np.ndarray | pd.Series) else list(values))
    distinct = column.drop_duplicates().tolist()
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


def numbers(values: Any, name: str, advice: str = f"Convert them. {USUAL_CAUSES}") -> Array:
    """A new float array, with NaN for every kind of missing value."""
    array = _cleaned_array(one_dimensional(values, name))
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


def label_columns(given: Any, unnamed: str, argument: str) -> pd.DataFrame:
    """One column of labels or several, in their own types. One that bears no name is called `unnamed`."""
    if is_table(given):
        columns = {str(name): column for name, column in as_frame(given).items()}
    else:
        # numpy would turn the numbers and NaN in a list of words into text.
        is_list = isinstance(given, list | tuple) and all(np.ndim(each) == 0 for each in given[:1])
        has_type = isinstance(given, pd.Series | pd.Index | pd.Categorical) or is_polars_column(given)
        column = as_series(given if is_list or has_type else one_dimensional(given, argument))
        columns = {str(column.name or unnamed): column}
    if not columns:
        raise DataError(f"{argument} has no columns. Give at least one, or leave it out.")
    rows = pd.RangeIndex(len(next(iter(columns.values()))))
    return side_by_side({name: cleaned(each).set_axis(rows) for name, each in columns.items()}, rows)


def level_positions(values: pd.Series, levels: Iterable[Any]) -> Array:
    """Each value's position among the levels, or `MISSING` or `UNSEEN`. As in Python, 1, 1.0 and True are equal."""
    position = {level: index for index, level in enumerate(levels)}
    codes, distinct = pd.factorize(cleaned(values))
    found = [position.get(value, UNSEEN) for value in distinct]
    if UNSEEN in found:
        roughly = {_in_any_form(level): index for level, index in position.items()}
        found = [position.get(value, roughly.get(_in_any_form(value), UNSEEN)) for value in distinct]
    return np.array([*found, MISSING], dtype=np.int32)[codes]


def _in_any_form(label: Any) -> Any:
    """A fraction is one level in either precision, and so is text in bytes. Whole numbers may be long IDs, and stay."""
    return float(np.float32(label)) if isinstance(label, float) and not label.is_integer() else _decoded(label)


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


def refuse_infinite(matrix: Array, names: Iterable[str], labels: pd.Index | None) -> None:
    with np.errstate(all="ignore"):
        if np.isfinite(matrix.sum()):
            return
    for name, column in zip(names, matrix.T, strict=True):
        problem = f"The covariate {name!r} is {'missing (NaN)' if np.isnan(column).any() else 'infinite'}"
        refuse_rows(~np.isfinite(column), labels, problem, "Drop those rows, or mend the values or their transform.")
