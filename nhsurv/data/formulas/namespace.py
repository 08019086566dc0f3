"""Where the names in a formula lead: to a column of the table, or to a variable of the caller's."""

from __future__ import annotations

import builtins
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import unknown_name
from nhsurv._types import Array
from nhsurv.data.columns import aligned, as_series, column_of, is_polars_column, numbered, one_dimensional, side_by_side
from nhsurv.data.formulas._code import Code
from nhsurv.data.formulas.factor import Factor, Values, learn_factor
from nhsurv.data.formulas.syntax import BACKTICKS
from nhsurv.data.formulas.transforms import VOCABULARY
from nhsurv.data.formulas.variables import typed

_ABSENT = object()  # patsy's own namespaces have `get` but no `in`


@dataclass(frozen=True, eq=False)
class Namespace:
    """The typed columns and the caller's variables that some factors use."""

    expressions: Mapping[str, Code]  # by their code
    table: pd.DataFrame
    scope: Mapping[str, Any]
    outside: tuple[str, ...]  # variables that are tables of the same rows

    @classmethod
    def gather(cls, codes: Sequence[str], table: pd.DataFrame, scope: Mapping[str, Any]) -> Namespace:
        """A variable of the caller's with a value for each row counts as a column."""
        expressions = {code: Code(code, table.columns) for code in codes}
        columns, variables = {}, {}
        for expression in expressions.values():
            expression.refuse_words_of_r(scope)
            for name in expression.variables:
                if name in columns:
                    continue
                value = scope.get(name, _ABSENT)
                if name in table.columns:
                    columns[name] = typed(column_of(table, name))
                elif _is_column(value, len(table)):
                    column = as_series(aligned({"data": table, name: value})[0][name])
                    columns[name] = typed(column.set_axis(table.index))
                elif value is not _ABSENT:
                    variables[name] = value
                elif name not in VOCABULARY and not hasattr(builtins, name):
                    unknown = unknown_name("column or variable", name, map(str, table.columns))
                    raise expression.error(f"cannot be evaluated. {unknown} {BACKTICKS}")
            variables |= {name: scope.get(name) for name in expression.functions if callable(scope.get(name))}
        own = {name: value for name, value in variables.items() if value is not VOCABULARY.get(name, _ABSENT)}
        outside = tuple(
            name
            for name, value in own.items()
            if isinstance(value, np.ndarray | pd.DataFrame) and value.shape[:1] == (len(table),)
        )
        return cls(expressions, side_by_side(columns, table.index), own, outside)

    def take(self, rows: Array) -> Namespace:
        tables = {name: self.scope[name][rows] for name in self.outside}
        return replace(self, table=self.table[rows], scope={**self.scope, **tables})

    @cached_property
    def learnt(self) -> dict[str, tuple[Factor, Values]]:
        """Each factor, as yet without its levels, and its values in all rows."""
        # Rows are numbered from 0, as in a Series that a term makes, unless it pairs them with another table's.
        has_frames = any(isinstance(self.scope[name], pd.DataFrame) for name in self.outside)
        table = self.table if has_frames else numbered(self.table)
        return {code: learn_factor(each, table, self.scope, self.outside) for code, each in self.expressions.items()}

    def gaps(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """The rows in which a term has no value: by the column that is blank there, and else by the term."""
        by_column: dict[str, Array] = {}
        by_term = {code: values.missing for code, (_, values) in self.learnt.items() if values.missing.any()}
        for code, missing in by_term.items():
            for name, column in self.expressions[code].columns_of(self.table).items():
                blank = missing if name == code else missing & column.isna().to_numpy()
                by_column[name] = by_column.get(name, False) | blank
                by_term[code] = by_term[code] & ~blank
        return by_column, by_term


def left_side(code: str, table: pd.DataFrame, scope: Mapping[str, Any]) -> pd.Series:
    """The times that the left side of a formula gives, in the table's rows."""
    column = Code(code, table.columns).column
    if column is not None:
        return column_of(table, column)
    _, values = Namespace.gather([code], table, scope).learnt[code]
    array = values.array if values.labels is None else np.array([*values.labels, None], dtype=object)[values.array]
    return pd.Series(one_dimensional(array, code), table.index, name=code)


def _is_column(value: Any, rows: int) -> bool:
    is_sequence = isinstance(value, pd.Series | np.ndarray | pd.Categorical | list) or is_polars_column(value)
    if not is_sequence or getattr(value, "ndim", 1) != 1 or len(value) != rows:
        return False
    return not isinstance(value, list) or all(np.ndim(each) == 0 for each in value[:1])
