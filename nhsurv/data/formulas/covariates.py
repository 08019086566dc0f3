"""Tables of covariates: which rows a model uses, and its covariates in them as numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.columns import (
    as_frame,
    check_lengths,
    column_of,
    is_table,
    numbers,
    refuse_infinite,
    side_by_side,
    snapshot,
)
from nhsurv.data.formulas.formula import Formula
from nhsurv.data.formulas.namespace import Namespace
from nhsurv.data.formulas.syntax import codes_in, describe, quoted
from nhsurv.data.formulas.variables import as_shown, typed
from nhsurv.data.rows.observations import DROPPING, Observations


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
    if isinstance(matrix, Mapping) or is_table(matrix):
        table = as_frame(matrix)
        return side_by_side({str(name): column_of(table, name) for name in table.columns}, table.index)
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
    dropped: int  # of the others, how many had a missing value
    covariates: dict[str, Covariates]  # by the key of their formula

    @classmethod
    def select(
        cls,
        observations: Observations,
        table: pd.DataFrame,
        sides: Mapping[str, list[patsy.Term] | None],
        scope: Mapping[str, Any],
        *,
        missing: str | None,
        subset: Array | None,
    ) -> ModelRows:
        """`table` has the observations' rows in their order. A side that is None takes all its columns as they are.

        Rows of weight 0 are left out as if they were not there. `missing` is statsmodels' word, or None for a formula's
        default, which drops no row for its outcome.
        """
        check_lengths({observations.name("time"): observations.columns["time"], "the covariates": table})
        observations = observations.beside(table)
        kept = ~observations.weightless if subset is None else subset & ~observations.weightless
        namespace = Namespace.gather(codes_in(term for terms in sides.values() for term in terms or []), table, scope)
        plain = {name: typed(column) for name, column in table.items()} if None in sides.values() else {}
        table = side_by_side(plain | dict(namespace.table.items()), table.index)
        if not kept.all():
            observations, table, namespace = observations.take(kept), table[kept], namespace.take(kept)
        _refuse_no_rows(kept, observations)
        complete = _complete_rows(observations, table, list(plain), namespace, missing)
        if not complete.all():
            kept[kept.copy()] = complete
            _refuse_no_rows(kept, observations)
            observations, table = observations.take(complete), table[complete]
        observations.check_values()

        covariates = {}
        for key, terms in sides.items():
            if terms is None:
                source = Covariates(as_numbers(table, list(plain)), list(plain), None)
            else:
                formula, matrix = Formula.learn(terms, namespace, complete)
                source = Covariates(matrix, list(formula.coding.columns), formula)
            if source.names:
                refuse_infinite(source.matrix, source.names, observations.labels)
                covariates[key] = source
        table = side_by_side({name: as_shown(column) for name, column in table.items()}, table.index)
        return cls(observations, snapshot(table), kept, int(np.count_nonzero(~complete)), covariates)


def _refuse_no_rows(kept: Array, observations: Observations) -> None:
    if not len(kept):
        raise DataError(f"{observations.name('time')} has no rows to fit.")
    if not kept.any():
        raise DataError("There are no rows to fit: each has a missing value or weight 0, or is outside the subset.")


def _complete_rows(
    observations: Observations, table: pd.DataFrame, plain: Sequence[str], namespace: Namespace, missing: str | None
) -> Array:
    """The rows that can be fitted. Others are refused, unless they may be dropped."""
    by_column, by_term = namespace.gaps()
    gaps = by_column | {name: table[name].isna().to_numpy() for name in plain}
    if missing not in ("drop", None):
        for name, rows in (*gaps.items(), *by_term.items()):
            observations.refuse(rows, f"The covariate {name!r} is missing (NaN)", "Drop those rows or fill them in.")
        return np.ones(len(table), dtype=bool)
    if missing == "drop":
        return ~np.any([observations.missing(outcomes=True), *gaps.values(), *by_term.values()], axis=0)
    complete = ~np.any([observations.missing(outcomes=False), *gaps.values()], axis=0)
    for code, rows in by_term.items():
        problem = f"The term {code!r} is NaN, though its columns are known,"
        observations.refuse(rows & complete, problem, f"Mend the term, or {DROPPING}.")
    (observations if complete.all() else observations.take(complete)).refuse_blanks(DROPPING)
    return complete
