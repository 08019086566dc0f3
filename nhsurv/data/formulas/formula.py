"""The right-hand side of a formula: learnt from a table, and applied to new rows."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.columns import UNSEEN, column_of, numbered, side_by_side
from nhsurv.data.formulas._code import Code
from nhsurv.data.formulas.coding import Coding
from nhsurv.data.formulas.factor import Factor, Values
from nhsurv.data.formulas.namespace import Namespace
from nhsurv.data.formulas.scope import Scope, holds_data
from nhsurv.data.formulas.syntax import codes_in
from nhsurv.data.formulas.transforms import beyond_bases
from nhsurv.data.formulas.variables import Variable, unseen_levels


@dataclass(frozen=True, eq=False)
class Formula:
    """What a table taught a formula: its columns' types, levels, contrasts and the state of transforms."""

    factors: Mapping[str, Factor]  # by their code
    coding: Coding
    variables: Mapping[str, Variable]  # the columns that it reads
    scope: Scope
    outside: tuple[str, ...]  # the caller's other tables that it reads, which new rows have no part in

    @classmethod
    def learn(cls, terms: list[patsy.Term], namespace: Namespace, kept: Array) -> tuple[Formula, Array]:
        """The formula, and its design in the `kept` rows of the namespace."""
        factors, arrays, contrasts = {}, {}, {}
        for code in codes_in(terms):
            factor, values = namespace.learnt[code]
            contrasts[code] = values.contrast
            if values.labels is None:
                factors[code], arrays[code] = replace(factor, width=values.array.shape[1]), values.array
            else:
                levels = values.levels_in(kept)
                factors[code], arrays[code] = replace(factor, levels=levels), values.positions_among(levels)
        coding = Coding.choose(terms, factors, contrasts)
        read = {name for code in factors for name in namespace.expressions[code].variables}
        used = read | {name for code in factors for name in namespace.expressions[code].functions}
        variables = {name: Variable.of(column) for name, column in namespace.table.items() if name in read}
        outside = tuple(name for name in namespace.outside if name in used)
        inside = {name: _as_it_is_now(value) for name, value in namespace.scope.items() if name in used - {*outside}}
        return cls(factors, coding, variables, Scope(inside), outside), coding.matrix(arrays, kept)

    @property
    def info(self) -> patsy.DesignInfo:
        """The names, terms and contrasts of the columns, as statsmodels knows them."""
        return self.coding.design_info(self.factors)

    @property
    def contrasts(self) -> dict[str, pd.DataFrame]:
        """For each term that is one factor: a row for each level, with its values in the term's columns."""
        info, contrasts = self.info, {}
        for term, parts in info.term_codings.items():
            if len(term.factors) == 1 and parts and parts[0].contrast_matrices:
                levels = pd.Index(info.factor_infos[term.factors[0]].categories, dtype=object, tupleize_cols=False)
                matrix = parts[0].contrast_matrices[term.factors[0]].matrix
                contrasts[term.name()] = pd.DataFrame(matrix, levels, info.column_names[info.slice(term)])
        return contrasts

    def matrix(self, frame: pd.DataFrame) -> Array:
        """The design of new rows. A row in which a term has no value is NaN."""
        if self.outside:
            raise DataError(
                f"The formula takes {self.outside[0]!r} from outside the table, so it cannot be applied to new rows. "
                "Use columns."
            )
        table = self._typed(frame)
        if not len(table):
            return np.empty((0, len(self.coding.columns)))
        evaluated = {code: factor.apply(table, self.scope.values) for code, factor in self.factors.items()}
        known = np.ones(len(table), dtype=bool)
        for values in evaluated.values():
            known &= ~values.missing
        arrays = {code: _as_fitted(self.factors[code], values, known) for code, values in evaluated.items()}
        design = self.coding.matrix(arrays, known)
        return design if known.all() else Values(design).spread(known).array

    def without_rows(self, rows: int) -> Formula:
        """For a fit that drops its data. It is refused if new rows need what looks like the data."""
        terms = [Code(code, self.variables) for code in self.factors]
        variables = {name: self._without_categories(name, terms) for name in self.variables}
        fitted = {level for factor in self.factors.values() for level in factor.levels or ()}
        kept = {
            **{name: set(variable.levels) - fitted for name, variable in variables.items()},
            **{code: beyond_bases(factor.learnt or {}) for code, factor in self.factors.items()},
            **self.scope.values,
        }
        for name, value in kept.items():
            if holds_data(value, rows):
                raise DataError(
                    f"The data cannot be removed: the formula uses {name!r}, which holds or mentions a table, a column "
                    "or a long list of labels. Compute that term as a column, and fit again."
                )
        return replace(self, variables=variables)

    def _without_categories(self, name: str, terms: list[Code]) -> Variable:
        """A factor keeps its own levels. Its column's categories matter only to a term that uses their order."""
        variable = self.variables[name]
        readers = [term for term in terms if name in term.variables and term.column is None]
        uses_order = any(variable.ordered or term.mentions("cat", self.scope.values) for term in readers)
        return variable if variable.kind != "category" or uses_order else Variable("other")

    def _typed(self, frame: pd.DataFrame) -> pd.DataFrame:
        absent = [name for name in self.variables if name not in frame.columns]
        if absent:
            noun = "columns" if len(absent) > 1 else "column"
            raise DataError(f"The new rows lack the {noun} {', '.join(map(repr, absent))}.")
        columns = {name: variable.read(column_of(frame, name)) for name, variable in self.variables.items()}
        return numbered(side_by_side(columns, frame.index))


def _as_it_is_now(variable: Any) -> Any:
    """So that a later change to the caller's list or dict does not change the fit."""
    may_change = isinstance(variable, list | dict | set | np.ndarray | pd.Series | pd.DataFrame)
    return copy(variable) if may_change else variable


def _as_fitted(factor: Factor, values: Values, rows: Array) -> Array:
    """The numbers, or the positions among the fitted levels, which must hold the labels of those rows."""
    if factor.levels is None:
        return values.array
    positions = values.positions_among(factor.levels)
    unseen = np.unique(values.array[rows & (positions == UNSEEN)])
    if len(unseen):
        assert values.labels is not None
        raise unseen_levels(factor.code, [values.labels[position] for position in unseen], factor.levels)
    return positions
