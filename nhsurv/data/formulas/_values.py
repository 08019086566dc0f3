"""What a factor of a formula evaluates to: columns of numbers, or a label for each row."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from nhsurv._types import Array
from nhsurv.data.columns import MISSING, UNSEEN, aligned, level_positions, listed
from nhsurv.data.formulas._code import Code
from nhsurv.data.formulas.variables import typed

_MARKED_AS_FACTOR = type(patsy.builtins.C([]))
_MISSING_AS_TEXT = ("nan", "NaN", "<NA>")  # as astype(str) writes it; patsy reads these as missing too
_SAME = 1e-6  # numbers this close are one value, even if a function of the user's works in single precision


@dataclass(frozen=True, eq=False)
class Values:
    """`array` is rows × columns of numbers; or with `labels`, each row's position among them, or `MISSING`."""

    array: Array
    labels: tuple[Any, ...] | None = None
    keeps_unused: bool = False  # whether every label is a level, even one that no fitted row has
    contrast: Any = None

    @cached_property
    def missing(self) -> Array:
        if self.labels is not None:
            return self.array == MISSING
        return reduce(np.logical_or, map(np.isnan, self.array.T))

    def with_whole_labels(self) -> Values:
        """Labels such as 2.0, of a term that read integers as floats, as 2 again."""
        if self.labels is None or not all(isinstance(label, float) and label.is_integer() for label in self.labels):
            return self
        return replace(self, labels=tuple(map(int, self.labels)))

    def take(self, rows: Array) -> Values:
        return replace(self, array=self.array[rows])

    def spread(self, present: Array) -> Values:
        """These values in the rows that are `present`, and missing ones in the others."""
        array = np.full((len(present), *self.array.shape[1:]), np.nan if self.labels is None else MISSING)
        array[present] = self.array
        return replace(self, array=array)

    def levels_in(self, rows: Array) -> tuple[Any, ...]:
        """The levels of a factor that is fitted to those rows."""
        assert self.labels is not None
        if self.labels == (False, True) and self.array[rows].all():  # the reference level has no row
            return (self.labels[1],)
        if self.keeps_unused:
            return self.labels
        return tuple(self.labels[position] for position in np.flatnonzero(np.bincount(self.array[rows])))

    def positions_among(self, levels: tuple[Any, ...]) -> Array:
        """As `level_positions`."""
        by_label = level_positions(pd.Series([*(self.labels or ()), None], dtype=object), levels)
        return by_label[self.array]

    def equals(self, other: Values) -> bool:
        if self.missing.all() and other.missing.all():
            return True
        if self.array.shape != other.array.shape:
            return False
        if self.labels is not None:
            return np.array_equal(self.array, other.positions_among(self.labels))
        size = np.abs(self.array[np.isfinite(self.array)]).max(initial=0.0)
        return np.allclose(self.array, other.array, rtol=_SAME, atol=_SAME**2 * size, equal_nan=True)


def read_values(result: Any, expression: Code, index: pd.Index, as_labels: bool = False) -> Values:
    """The result of an expression on the rows of `index`. As in patsy, all that is not a number is a label."""
    marked = result if isinstance(result, _MARKED_AS_FACTOR) else None
    data = _in_row_order(marked.data if marked else result, expression, index)
    if data.ndim == 2 and not marked:
        return Values(_real(data, expression))
    if data.ndim == 2:
        raise expression.error("has several columns, so it cannot be a factor. Mark each column on its own.")
    column = typed(data)
    if column.dtype.kind in "fiuc" and not (marked or as_labels):
        return Values(_real(column, expression)[:, None])
    try:
        values = _labels(column) if not marked or marked.levels is None else _given_levels(column, marked, expression)
    except TypeError as error:
        raise expression.error(f"has values that cannot be levels ({error}). Give each row one value.") from error
    if marked:
        return replace(values, contrast=marked.contrast)
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    if not (as_labels or is_category) and any(map(_is_time, (values.labels or ())[:1])):
        raise expression.error("holds dates or time differences. Convert it to a number, as with .dt.days, or use C().")
    return values


def _is_time(value: Any) -> bool:
    return isinstance(value, datetime.date | datetime.timedelta)


def _in_row_order(data: Any, expression: Code, index: pd.Index) -> Any:
    """A Series, or something with two dimensions."""
    if np.ndim(data) not in (1, 2) or len(data) != len(index):
        found = f"has shape {np.shape(data)}" if np.ndim(data) else f"is one {type(data).__name__}"
        raise expression.error(f"must have a value for each of the {len(index)} rows, but {found}. Use a column.")
    if isinstance(data, pd.Series | pd.DataFrame):
        if data.index.equals(index):
            return data
        return aligned({"the data": pd.DataFrame(index=index), expression.code: data})[0][expression.code]
    return np.asarray(data) if np.ndim(data) == 2 else pd.Series(data)


def _real(data: Any, expression: Code) -> Array:
    """Without a copy where numpy holds the numbers already."""
    array = np.asarray(data)
    if array.dtype.kind in "fiub":
        return array
    try:
        if array.dtype == object:
            return np.where(pd.isna(array), np.nan, array).astype(float)
    except (TypeError, ValueError):
        pass
    raise expression.error("has values that are not real numbers. Convert them.")


def _labels(column: pd.Series) -> Values:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Values(column.cat.codes.to_numpy(), tuple(column.cat.categories.tolist()))
    if column.dtype.kind == "b":
        return Values(column.astype("Int8").to_numpy(np.int8, na_value=MISSING), (False, True), keeps_unused=True)
    codes, distinct = pd.factorize(column.mask(column.isin(_MISSING_AS_TEXT)) if column.dtype == object else column)
    found = distinct.tolist()
    order = _order_of(found)
    return Values(np.r_[np.argsort(order), MISSING][codes], tuple(found[position] for position in order))


def _order_of(labels: list[Any]) -> list[int]:
    positions = range(len(labels))
    try:
        return sorted(positions, key=labels.__getitem__)
    except TypeError:
        return sorted(positions, key=lambda position: (type(labels[position]).__name__, str(labels[position])))


def _given_levels(column: pd.Series, marked: Any, expression: Code) -> Values:
    levels = tuple(level.item() if isinstance(level, np.generic) else level for level in marked.levels)
    positions = level_positions(column, levels)
    if (positions == UNSEEN).any():
        raise expression.error(f"has the value {listed(column[positions == UNSEEN])}, which its levels= lack. Add it.")
    return Values(positions, levels, keeps_unused=True)
