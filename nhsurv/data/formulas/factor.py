"""One factor of a formula, in patsy's sense: a column or an expression, learnt from a table and applied to new rows."""

from __future__ import annotations

import datetime
import hashlib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.columns import MISSING, UNSEEN, USUAL_CAUSES, aligned, level_positions, listed, numbered
from nhsurv.data.formulas._code import Code
from nhsurv.data.formulas.syntax import MAX_COLUMNS
from nhsurv.data.formulas.transforms import Memory
from nhsurv.data.formulas.variables import EXACT_INTEGERS, typed

_MARKED_AS_FACTOR = type(patsy.builtins.C([]))
_MISSING_AS_TEXT = ("nan", "NaN", "<NA>")  # as astype(str) writes it; patsy reads these as missing too
_SAME = 1e-6  # numbers this close are one value, even if a function of the user's works in single precision
# Text is taken for a measurement if it has more levels than a short list of codes, and most of them read as numbers.
_FEW_LEVELS = 5
_MOSTLY = 0.75
_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?\s*")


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


@dataclass(frozen=True, eq=False)
class Factor:
    code: str
    learnt: Mapping[str, Any] | None = None  # see `Memory`
    in_integers: bool = False  # integer columns stay integers, as labels and bitwise operators need
    only_for: str | None = None  # if a row's value depends on the other rows, the fingerprint of the fitted ones
    width: int = 1
    levels: tuple[Any, ...] | None = None  # None for numbers

    def apply(self, table: pd.DataFrame, scope: Mapping[str, Any]) -> Values:
        """`table` has the types of the fit."""
        expression = Code(self.code, table.columns)
        read = expression.columns_of(table)
        # Without a column to know them by, rows could be any.
        if self.only_for is not None and (read.columns.empty or _fingerprint(read) != self.only_for):
            raise expression.error(
                "depends on the other rows of the table, so it cannot be applied to new ones. Compute it as a column "
                "first, or use a term that remembers the fit: center(), standardize(), bs() or pd.cut() with edges."
            )
        values = _Evaluation(expression, read, scope).run(self)[1]
        if self.levels is None and values.missing.all():
            return Values(np.full((len(table), self.width), np.nan))
        if self.levels is None and values.array.shape != (len(table), self.width):
            raise expression.error(f"no longer gives {self.width} column(s) of numbers. Check its types.")
        return values


def learn_factor(
    expression: Code, table: pd.DataFrame, scope: Mapping[str, Any], outside: Collection[str]
) -> tuple[Factor, Values]:
    """The factor, as yet without its levels, and its values in the typed table. `outside` names other tables."""
    table = expression.columns_of(table)
    evaluation = _Evaluation(expression, table, scope, any(name in outside for name in expression.variables))
    factor, values = evaluation.learn()
    if expression.column is not None and table[expression.column].dtype == object:
        _refuse_numbers_as_text(expression.column, values.labels or ())
    if expression.column is None and _depends_on_other_rows(evaluation, factor, values):
        factor = replace(factor, only_for=_fingerprint(table))
    return factor, values


@dataclass(frozen=True, eq=False)
class _Evaluation:
    """An expression with the columns that it reads."""

    expression: Code
    table: pd.DataFrame
    scope: Mapping[str, Any]
    reads_other_tables: bool = False

    def take(self, rows: Array) -> _Evaluation:
        return replace(self, table=numbered(self.table.iloc[rows]))

    def learn(self) -> tuple[Factor, Values]:
        """In floats, which cannot overflow, unless the term makes text of integers or cannot do without them."""
        expression, dtypes = self.expression, self.table.dtypes
        if expression.column is not None or all(dtype.kind not in "iu" for dtype in dtypes):
            return self.run(Factor(expression.code))
        integers = (column.astype(float) for _, column in self.table.items() if column.dtype.kind in "iu")
        has_long_ids = "C" in expression.functions and any((each.abs() >= EXACT_INTEGERS).any() for each in integers)
        if has_long_ids or expression.mentions("str", self.scope):
            return self.run(Factor(expression.code, in_integers=True))
        try:
            factor, values = self.run(Factor(expression.code))
        except DataError:  # as an index or a bitwise operator does
            return self.run(Factor(expression.code, in_integers=True))
        return factor, values if any(dtype.kind == "f" for dtype in dtypes) else values.with_whole_labels()

    def run(self, factor: Factor) -> tuple[Factor, Values]:
        """On the rows that have the columns which it needs. The others are missing."""
        if self.expression.column is not None:
            return self._once(factor)
        known = self.table.filter(self.expression.needed(self.scope)).notna().all(axis=1).to_numpy()
        if known.all():
            return self._once(factor)
        if not known.any():
            values = Values(np.empty((0, 1))) if factor.levels is None else Values(np.empty(0, int), ())
        elif self.reads_other_tables:
            factor, values = self._once(factor)
            values = values.take(known)
        else:
            factor, values = self.take(np.flatnonzero(known))._once(factor)
        return factor, values.spread(known)

    def _once(self, factor: Factor) -> tuple[Factor, Values]:
        expression, memory = self.expression, Memory(factor.learnt, len(self.table))
        if expression.column is None:
            columns = {name: _operand(column, factor.in_integers) for name, column in self.table.items()}
            result = expression.evaluate(columns, self.scope, memory)
        else:
            result = self.table[expression.column]
        values = _read_values(result, expression, self.table.index, as_labels=factor.levels is not None)
        return replace(factor, learnt=memory.learnt), values


def _operand(column: pd.Series, in_integers: bool) -> pd.Series:
    if isinstance(column.dtype, pd.BooleanDtype) and not column.hasnans:
        column = column.astype(bool)
    elif column.dtype.kind in "iu" and not in_integers:
        column = column.astype(float)
    elif column.dtype.kind == "i" or (column.dtype.kind == "u" and not (column > np.iinfo(np.int64).max).any()):
        column = column.astype("Int64" if column.hasnans else np.int64)
    return column.copy()  # a function of the user's may write to its argument


def _read_values(result: Any, expression: Code, index: pd.Index, as_labels: bool = False) -> Values:
    """The result of an expression on the rows of `index`. As in patsy, all that is not a number is a label."""
    marked = result if isinstance(result, _MARKED_AS_FACTOR) else None
    data = _in_row_order(marked.data if marked else result, expression, index)
    if data.ndim == 2:
        if marked:
            raise expression.error("has several columns, so it cannot be a factor. Mark each column on its own.")
        return Values(_real(data, expression))
    column = typed(data)
    if column.dtype.kind in "fiuc" and not (marked or as_labels):
        return Values(_real(column, expression)[:, None])
    try:
        values = _labels(column) if not marked or marked.levels is None else _given_levels(column, marked, expression)
    except TypeError as error:
        raise expression.error(f"has values that cannot be levels ({error}). Give each row one value.") from error
    if marked:
        return replace(values, contrast=marked.contrast)
    holds_times = any(isinstance(label, datetime.date | datetime.timedelta) for label in (values.labels or ())[:1])
    if holds_times and not (as_labels or isinstance(column.dtype, pd.CategoricalDtype)):
        raise expression.error("holds dates or time differences. Convert it to a number, as with .dt.days, or use C().")
    return values


def _in_row_order(data: Any, expression: Code, index: pd.Index) -> Any:
    """A Series, or something with two dimensions."""
    if np.ndim(data) not in (1, 2) or len(data) != len(index):
        found = f"has shape {np.shape(data)}" if np.ndim(data) else f"is one {type(data).__name__}"
        raise expression.error(f"must have a value for each of the {len(index)} rows, but {found}. Use a column.")
    if isinstance(data, pd.Series | pd.DataFrame):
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
    known = column.mask(column.isin(_MISSING_AS_TEXT)) if column.dtype == object else column
    codes, distinct = pd.factorize(known, sort=True)
    return Values(codes, tuple(distinct.tolist()))


def _given_levels(column: pd.Series, marked: Any, expression: Code) -> Values:
    levels = tuple(level.item() if isinstance(level, np.generic) else level for level in marked.levels)
    positions = level_positions(column, levels)
    if (positions == UNSEEN).any():
        raise expression.error(f"has the value {listed(column[positions == UNSEEN])}, which its levels= lack. Add it.")
    return Values(positions, levels, keeps_unused=True)


def _depends_on_other_rows(evaluation: _Evaluation, factor: Factor, values: Values) -> bool:
    """Whether a part of the table gets other values by itself: either half, or the row of the least or greatest."""
    known = np.flatnonzero(~values.missing)
    if len(known) < 2 or len(values.labels or ()) > MAX_COLUMNS:  # so many levels are about to be refused
        return False
    sizes, trial = values.array.reshape(len(values.array), -1)[known, 0], replace(factor, levels=values.labels)
    # A single row stands twice, as some functions squeeze it away.
    for rows in (known[::2], known[1::2], known[[sizes.argmin()] * 2], known[[sizes.argmax()] * 2]):
        try:
            apart = evaluation.take(rows).run(trial)[1]
        except DataError:
            return True
        if not values.take(rows).equals(apart):
            return True
    return False


def _fingerprint(table: pd.DataFrame) -> str:
    digest = hashlib.sha256()
    for _, column in table.items():
        if column.dtype.kind in "fiub":
            digest.update(np.nan_to_num(column.to_numpy("<f8", na_value=np.nan), nan=np.pi).tobytes())
        else:
            digest.update(repr(column.tolist()).encode())
    return digest.hexdigest()


def _refuse_numbers_as_text(name: str, labels: tuple[Any, ...]) -> None:
    words = [label for label in labels if not _NUMBER.fullmatch(str(label))]
    if len(labels) > _FEW_LEVELS and len(words) <= (1 - _MOSTLY) * len(labels):
        raise DataError(
            f"The column {name!r} holds numbers as text, such as {listed([*words[:2], *labels[-2:]])}. If its "
            f"{len(labels):,} values are a factor's levels, wrap it in C(). If not, convert them. {USUAL_CAUSES}"
        )
