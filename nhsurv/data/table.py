"""Tables of covariates: which rows a model uses, and its covariates in them as numbers."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.columns import aligned, as_frame, check_lengths, column_of, is_polars_column, numbers, side_by_side
from nhsurv.data.formula import Formula, describe, names_in, plain_columns, quoted, refuse_infinite
from nhsurv.data.observations import Observations

_MOST_COPIED = 2_000_000  # cells. The table only labels rows and groups, so a huge one is not worth its memory twice.


def right_side(formula: str | Sequence[str]) -> list[patsy.Term]:
    """The terms of a formula without a left side, or of a list of column names."""
    if not isinstance(formula, str):
        formula = " + ".join(quoted(name) for name in formula) or "1"
    description = describe(formula)
    if description.lhs_termlist:
        raise DataError(f"{formula!r} must list covariates only. Remove the part up to the '~'.")
    return description.rhs_termlist


def as_numbers(table: pd.DataFrame, names: Sequence[str]) -> Array:
    advice = "Use a formula, which codes factors, or convert them to numbers."
    matrix = np.empty((len(table), len(names)))
    for index, name in enumerate(names):
        matrix[:, index] = numbers(column_of(table, name), f"The covariate {name!r}", advice)
    return matrix


def matrix_as_table(matrix: Any, names: Sequence[str] | None = None) -> pd.DataFrame:
    """Covariates given without a formula, as a table whose column names are strings."""
    if isinstance(matrix, pd.Series):
        one_row = names is not None and set(names) <= set(map(str, matrix.index))
        matrix = as_frame(matrix) if one_row else matrix.to_frame("x1" if matrix.name is None else matrix.name)
    if isinstance(matrix, pd.DataFrame | Mapping) or hasattr(matrix, "get_columns"):
        table = as_frame(matrix)
        if not table.columns.is_unique:
            raise DataError(
                f"Two columns are called {table.columns[table.columns.duplicated()][0]!r}. Rename or drop one."
            )
        return side_by_side({str(name): column for name, column in table.items()}, table.index)
    array = np.asarray(matrix)
    if array.ndim < 2:
        array = array.reshape((-1, 1) if names is None or len(names) == 1 else (1, -1))
    if array.ndim != 2 or (names is not None and array.shape[1] != len(names)):
        wanted = f" for {list(names)}" if names else ""
        raise DataError(f"The covariates have shape {array.shape}, but need one column each{wanted}.")
    if names is None:
        # As in statsmodels, a constant column takes no number.
        constant = (array == array[:1]).all(axis=0) & (array[:1] == 1).all(axis=0) & (len(array) > 1)
        constant &= np.cumsum(constant) == 1
        names = [
            "const" if is_constant else f"x{n}" for is_constant, n in zip(constant, np.cumsum(~constant), strict=True)
        ]
    return pd.DataFrame(array, columns=list(names), copy=False)


def formula_rows(rows: Any, variables: Collection[str]) -> pd.DataFrame:
    """New rows for formulas that use these variables. A Series is one row, or else the column of one variable."""
    if is_polars_column(rows):
        return as_frame(rows.to_frame())
    if isinstance(rows, pd.Series) and not set(variables) & set(rows.index):
        if rows.name in variables:
            return rows.to_frame()
        if rows.name is None and len(variables) == 1:
            return rows.to_frame(*variables)
    return as_frame(rows, "The new rows of a model with a formula")


def _with_scope_columns(table: pd.DataFrame, names: Sequence[str], scope: Mapping[str, Any]) -> pd.DataFrame:
    """The columns that formulas use. A variable of the caller's with a value for each row counts as one."""
    columns = {}
    for name in names:
        value = table[name] if name in table.columns else scope.get(name)
        if isinstance(value, pd.DataFrame) and name in table.columns:
            raise DataError(f"Two columns are called {name!r}. Rename or drop one.")
        if isinstance(value, pd.Series | np.ndarray | pd.Categorical | list) and np.shape(value) == (len(table),):
            columns[name] = aligned({"data": table, name: value})[0][name]
    return side_by_side(columns, table.index)


@dataclass(frozen=True, eq=False)
class Covariates:
    """One formula's design, or plain columns."""

    matrix: Array
    names: Sequence[str]
    formula: Formula | None


@dataclass(frozen=True, eq=False)
class ModelRows:
    """The rows that a model is fitted to."""

    observations: Observations
    table: pd.DataFrame  # the variables that the model uses
    kept: Array  # which of the caller's rows these are
    covariates: dict[str, Covariates]  # by the key of their formula

    @classmethod
    def select(
        cls,
        observations: Observations,
        table: pd.DataFrame,
        sides: Mapping[str, list[patsy.Term] | None],
        scope: Mapping[str, Any],
        *,
        drop_missing: bool,
        subset: Array | None,
    ) -> ModelRows:
        """`table` has the observations' rows in their order. A side that is None takes all its columns as they are."""
        check_lengths({observations.name("time"): observations.columns["time"], "the covariates": table})
        plain = list(table.columns) if None in sides.values() else []
        named = names_in(term for terms in sides.values() for term in terms or [])
        table = _with_scope_columns(table, list(dict.fromkeys([*plain, *named])), scope)
        kept = np.ones(len(table), dtype=bool) if subset is None else subset.copy()
        for name, column in table.items():
            missing = column.isna().to_numpy() & kept
            if not drop_missing:
                observations.refuse(
                    missing, f"The covariate {name!r} is missing (NaN)", "Drop those rows or fill them in."
                )
            kept &= ~missing
        if drop_missing:
            kept &= ~observations.missing()
        if not kept.all():
            if not kept.any():
                raise DataError("There are no rows to fit: every row has a missing value or lies outside the subset.")
            observations, table = observations.take(kept), table[kept]
        observations.check_values()
        table, covariates = plain_columns(table), {}
        for key, terms in sides.items():
            formula = None if terms is None else Formula.learn(terms, table, scope)
            names = plain if formula is None else formula.info.column_names
            if names:
                matrix = as_numbers(table, names) if formula is None else formula.matrix(table)
                refuse_infinite(matrix, names, observations.labels)
                covariates[key] = Covariates(matrix, names, formula)
        return cls(observations, table.copy() if table.size <= _MOST_COPIED else table, kept, covariates)
