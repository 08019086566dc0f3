"""One factor of a formula, in patsy's sense: a column or an expression, learnt from a table and applied to new rows."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.columns import USUAL_CAUSES, complete_rows, listed, numbered, side_by_side
from nhsurv.data.formulas._code import Code
from nhsurv.data.formulas._values import Values, read_values
from nhsurv.data.formulas.syntax import MAX_COLUMNS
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
        evaluation = _Evaluation(Code(self.code, table.columns), table, scope)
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
        return values


def learn_factor(
    expression: Code, table: pd.DataFrame, scope: Mapping[str, Any], outside: Collection[str]
) -> tuple[Factor, Values]:
    """The factor, as yet without its levels, and its values in the typed table. `outside` names other tables."""
    evaluation = _Evaluation(expression, table, scope, any(name in outside for name in expression.variables))
    factor, values = evaluation.learn()
    if expression.column is not None and table[expression.column].dtype == object:
        _refuse_numbers_as_text(expression.column, values.labels or ())
    if expression.column is None and _depends_on_other_rows(evaluation, factor, values):
        factor = replace(factor, only_for=_fingerprint(evaluation.table))
    return factor, values


@dataclass(frozen=True, eq=False)
class _Evaluation:
    """An expression with the columns that it reads."""

    expression: Code
    source: pd.DataFrame  # may have other columns too
    scope: Mapping[str, Any]
    reads_other_tables: bool = False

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
        """In floats, which cannot overflow, unless the term makes text of integers or cannot do without them."""
        expression, dtypes = self.expression, self.table.dtypes
        if expression.column is not None or all(dtype.kind not in "iu" for dtype in dtypes):
            return self.run(Factor(expression.code))
        has_long_ids = "C" in expression.functions and any(exceeds_floats(each) for _, each in self.table.items())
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
        known = complete_rows(self.table.filter(self.expression.needed(self.scope)))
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
        expression, memory = self.expression, Memory(factor.learnt, len(self.source))
        if expression.column is None:
            columns = {name: _operand(column, factor.in_integers) for name, column in self.table.items()}
            result = expression.evaluate(columns, self.scope, memory)
        else:
            result = self.source[expression.column]
        values = read_values(result, expression, self.source.index, as_labels=factor.levels is not None)
        return replace(factor, learnt=memory.learnt), values


def _operand(column: pd.Series, in_integers: bool) -> pd.Series:
    if isinstance(column.dtype, pd.BooleanDtype) and not column.hasnans:
        column = column.astype(bool)
    column = in_wide_integers(column) if in_integers else in_floats(column)
    return column.copy()  # a function of the user's may write to its argument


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
