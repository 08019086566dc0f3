"""One factor of a formula, in patsy's sense: a column or an expression, learnt from a table and applied to new rows."""

from __future__ import annotations

import contextlib
import datetime
import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError, warn
from nhsurv._types import Array
from nhsurv.data.columns import complete_rows, counted_rows, listed, numbered, side_by_side
from nhsurv.data.formulas._code import Code
from nhsurv.data.formulas._values import Values, read_values
from nhsurv.data.formulas.transforms import Memory
from nhsurv.data.formulas.variables import exceeds_floats, in_floats, in_wide_integers

# Text is taken for a measurement if it has more levels than a short list of codes, and most of them read as numbers.
_FEW_LEVELS = 5
_MOSTLY = 0.75
_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?\s*")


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
        evaluation = _Evaluation.of(self.code, table, scope)
        if self.only_for is not None and not evaluation.has_rows(self.only_for):
            raise evaluation.expression.error(
                "depends on the other rows of the table, so it cannot be applied to new ones. Compute it as a column "
                "first, or use a term that remembers the fit: center(), standardize(), bs() or pd.cut() with edges."
            )
        values = evaluation.run(self)[1]
        if self.levels is None and values.missing.all():
            return Values(np.full((len(table), self.width), np.nan))
        if self.levels is None and values.array.shape != (len(table), self.width):
            raise evaluation.expression.error(f"no longer gives {self.width} column(s) of numbers. Check its types.")
        _warn_of_kept_gaps(evaluation, values)
        return values


def learn_factor(code: str, table: pd.DataFrame, scope: Mapping[str, Any]) -> tuple[Factor, Values]:
    """The factor, as yet without its levels, and its values in the typed table."""
    evaluation = _Evaluation.of(code, table, scope)
    factor, values = evaluation.learn()
    column = evaluation.expression.column
    if column is not None and table[column].dtype == object:
        _warn_of_numbers_as_text(column, values)
        _warn_of_dates(column, values)
    if column is None and _depends_on_other_rows(evaluation, factor, values):
        factor = replace(factor, only_for=_fingerprint(evaluation.table))
    _warn_of_kept_gaps(evaluation, values)
    return factor, values


def values_of(code: str, table: pd.DataFrame, scope: Mapping[str, Any]) -> Array:
    """An expression that is a number for each row, such as the left side of a formula."""
    evaluation = _Evaluation.of(code, table, scope)
    values = evaluation.learn()[1]
    if values.labels is not None:
        return np.array([*values.labels, None], dtype=object)[values.array]
    return values.array


@dataclass(frozen=True, eq=False)
class _Evaluation:
    """An expression with the columns that it reads."""

    expression: Code
    source: pd.DataFrame  # may have other columns too
    scope: Mapping[str, Any]

    @classmethod
    def of(cls, code: str, table: pd.DataFrame, scope: Mapping[str, Any]) -> _Evaluation:
        return cls(Code(code, table.columns), table, scope)

    @cached_property
    def table(self) -> pd.DataFrame:
        columns = {name: self.source[name] for name in self.expression.variables if name in self.source.columns}
        return side_by_side(columns, self.source.index)

    def take(self, rows: Array) -> _Evaluation:
        return replace(self, source=numbered(self.table.iloc[rows]))

    def has_rows(self, fingerprint: str) -> bool:
        """Without a column to know them by, rows could be any."""
        return len(self.table.columns) > 0 and fingerprint == _fingerprint(self.table)

    def learn(self) -> tuple[Factor, Values]:
        """In floats, which cannot overflow, unless the term needs integers or shows them in its labels."""
        with_floats, with_integers = Factor(self.expression.code), Factor(self.expression.code, in_integers=True)
        if self.expression.column is not None or all(dtype.kind not in "iu" for dtype in self.table.dtypes):
            return self.run(with_floats)
        if self.expression.makes_text:
            return self.run(with_integers)
        try:
            factor, values = self.run(with_floats)
        except DataError:
            return self.run(with_integers)
        if values.labels is None or values.is_boolean:
            return factor, values
        with contextlib.suppress(DataError):
            whole_factor, whole_values = self.run(with_integers)
            same_groups = np.array_equal(whole_values.array, values.array)
            if same_groups or any(exceeds_floats(column) for _, column in self.table.items()):
                return whole_factor, whole_values
        return factor, values

    def run(self, factor: Factor) -> tuple[Factor, Values]:
        """On all rows, as in patsy; but on the complete ones where a missing value would spoil the others."""
        if self.expression.column is not None or self.expression.treats_missing:
            return self._once(factor)
        complete = complete_rows(self.table)
        if complete.all():
            return self._once(factor)
        with contextlib.suppress(DataError):
            learnt, values = self._once(factor, refuses_nan=True)
            if not values.missing.all():
                return learnt, values
        if not complete.any():
            nothing = Values(np.empty((0, 1))) if factor.levels is None else Values(np.empty(0, int), ())
            return factor, nothing.spread(complete)
        learnt, values = self.take(np.flatnonzero(complete))._once(factor)
        return learnt, values.spread(complete)

    def _once(self, factor: Factor, refuses_nan: bool = False) -> tuple[Factor, Values]:
        expression, memory = self.expression, Memory(factor.learnt, len(self.source), refuses_nan)
        if expression.column is None:
            columns = {name: self._operand(column, factor) for name, column in self.table.items()}
            result = expression.evaluate(columns, self.scope, memory)
        else:
            result = self.source[expression.column]
        values = read_values(result, expression, self.source.index, as_labels=factor.levels is not None)
        return replace(factor, learnt=memory.learnt), values

    def _operand(self, column: pd.Series, factor: Factor) -> pd.Series:
        if isinstance(column.dtype, pd.BooleanDtype) and not column.hasnans:
            column = column.astype(bool)
        # A single-precision 0.1 equals the 0.1 in a formula only until it is widened.
        keeps_precision = self.expression.compares
        column = in_wide_integers(column) if factor.in_integers else in_floats(column, keeps_precision)
        return column.copy()  # a function of the user's may write to its argument


def _depends_on_other_rows(evaluation: _Evaluation, factor: Factor, values: Values) -> bool:
    """Whether the rows at the extremes get other values in a table that holds only them, together or each alone."""
    table = evaluation.table
    complete = complete_rows(table)
    signs = [values.array.reshape(len(table), -1)[:, 0], complete, complete | values.missing]  # a gap, and one filled
    signs += [column.to_numpy(float, na_value=np.nan) for _, column in table.items() if column.dtype.kind in "fiu"]
    usable = [sign for sign in signs if not np.isnan(sign).all()]
    telling = sorted({int(extreme(sign)) for sign in usable for extreme in (np.nanargmin, np.nanargmax)})
    trial = replace(factor, levels=values.labels)
    # Together first: that finds a function such as zscore before it meets one value alone and warns of no spread.
    # Each row stands twice, as some functions squeeze a single row away.
    for rows in map(np.array, ([telling[0], *telling], *([row, row] for row in telling))):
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


def _warn_of_kept_gaps(evaluation: _Evaluation, values: Values) -> None:
    """Python's NaN > 3 is False, not unknown."""
    expression = evaluation.expression
    if expression.column is not None or expression.treats_missing:
        return
    if not expression.compares and values.labels is None:
        return
    kept = ~complete_rows(evaluation.table) & ~values.missing
    if kept.any():
        name = next(name for name, column in evaluation.table.items() if column[kept].hasnans)
        warn(
            f"The term {expression.code!r} has a value in {counted_rows(kept)} where {name!r} is missing, as a "
            "comparison with NaN is False. Drop those rows first, or say what they mean with fillna()."
        )


def _warn_of_numbers_as_text(name: str, values: Values) -> None:
    labels = values.labels or ()
    words = [label for label in labels if not _NUMBER.fullmatch(str(label))]
    if len(labels) <= _FEW_LEVELS or len(words) > (1 - _MOSTLY) * len(labels):
        return
    if words:
        way = f"pd.to_numeric(column, errors='coerce'), which makes {listed(words[:2])} missing"
    elif any("," in str(label) for label in labels):
        way = 'read_csv\'s decimal="," or thousands=","'
    else:
        way = "pd.to_numeric"
    warn(
        f"The column {name!r} holds numbers as text, so it becomes a factor with {len(labels):,} levels. Convert it "
        f"with {way}; or wrap it in C() if it is a factor."
    )


def _warn_of_dates(name: str, values: Values) -> None:
    if values.labels and isinstance(values.labels[0], datetime.date):
        warn(f"The column {name!r} holds dates, so each is a level. Convert it to a number, or wrap it in C().")
