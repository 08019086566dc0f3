"""Covariates, from a table with formulas or from a matrix, assembled into a specification and a sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.estimation.blocks import OFFSET, Block, dependent_columns, make_block, moments
from nhsurv.estimation.columns import aligned, as_frame, check_lengths, column_of, numbers, side_by_side
from nhsurv.estimation.formula import Formula, describe, names_in, plain_columns, quoted, refuse_infinite
from nhsurv.estimation.sample import RIGHT, Observations, Sample
from nhsurv.estimation.specification import Specification
from nhsurv.families._family import Family

_MOST_COPIED = 2_000_000  # cells. The table only labels rows and groups, so a huge one is not worth its memory twice.


def right_side(formula: str | Sequence[str]) -> list[patsy.Term]:
    """The terms of a formula without a left side, or of a list of column names."""
    if not isinstance(formula, str):
        formula = " + ".join(quoted(name) for name in formula) or "1"
    description = describe(formula)
    if description.lhs_termlist:
        raise DataError(f"{formula!r} must list covariates only. Remove the part up to the '~'.")
    return description.rhs_termlist


def _as_numbers(table: pd.DataFrame, names: Sequence[str]) -> Array:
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


@dataclass(frozen=True, eq=False)
class Regression:
    """A model and the rows that it is fitted to."""

    specification: Specification
    sample: Sample
    table: pd.DataFrame  # the variables that the model uses, in those rows
    kept: Array  # which of the caller's rows those are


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


def _refuse_duplicate_effects(specification: Specification, sample: Sample) -> None:
    used = [index for index, block in enumerate(specification.blocks) if block.target != "offset"]
    if all(specification.blocks[index].target == "main" for index in used):
        return
    loadings = specification.loadings.copy()
    absorber = specification.hazard_absorber[0] if specification.effect == "hazard" else None
    if absorber is not None and specification.slots is not specification.family:
        loadings[:, absorber] += loadings[:, -1]
        loadings[:, -1] = 0
    entries = [entry for entry in specification.entries[: specification.n_coefficients] if entry.block != "offset"]
    by_column = np.repeat(loadings[used], [len(specification.blocks[index].columns) for index in used], axis=0)
    covariance = moments([sample.designs[index] for index in used], sample.counts)[1] * (by_column @ by_column.T)
    for column, others in dependent_columns(covariance):
        if not others:
            raise DataError(f"{entries[column].label!r} has no effect: its parameter is fixed at the end of its range.")
        raise DataError(
            f"The term {entries[column].label!r} duplicates the effect of "
            f"{', '.join(repr(entries[other].label) for other in others)}, because the main formula already acts on "
            f"{entries[column].block}. Drop it from one of the formulas."
        )


def assemble(
    family: Family,
    observations: Observations,
    table: pd.DataFrame,
    main: list[patsy.Term] | None,
    *,
    param_formulas: Mapping[str, Any] | None,
    effect: str,
    fixed: Mapping[str, Any] | None,
    scope: Mapping[str, Any],
    drop_missing: bool,
    censored: int = RIGHT,
    subset: Array | None = None,
) -> Regression:
    """`table` has the observations' rows in their order. With `main` None, its columns are the main covariates."""
    check_lengths({observations.name("time"): observations.columns["time"], "the covariates": table})
    if param_formulas is not None and not isinstance(param_formulas, Mapping):
        raise TypeError(f"param_formulas must be a dict such as {{'alpha': 'x'}}, not {param_formulas!r}.")
    sides = {"main": main} | {
        family.parameter_names[index]: right_side(formula)
        for index, formula in family._by_index(param_formulas or {}).items()
    }
    plain = list(table.columns) if main is None else []
    named = names_in(term for terms in sides.values() for term in terms or [])
    table = _with_scope_columns(table, list(dict.fromkeys([*plain, *named])), scope)
    kept = np.ones(len(table), dtype=bool) if subset is None else subset.copy()
    for name, column in table.items():
        missing = column.isna().to_numpy() & kept
        if not drop_missing:
            observations.refuse(missing, f"The covariate {name!r} is missing (NaN)", "Drop those rows or fill them in.")
        kept &= ~missing
    if drop_missing:
        kept &= ~observations.missing()
    if not kept.all():
        if not kept.any():
            raise DataError("There are no rows to fit: every row has a missing value or lies outside the subset.")
        observations, table = observations.take(kept), table[kept]
    sample, table = observations.sample(censored), plain_columns(table)

    blocks, designs = [], []
    for target, terms in sides.items():
        formula = None if terms is None else Formula.learn(terms, table, scope)
        names = plain if formula is None else formula.info.column_names
        if not names:
            continue
        source = _as_numbers(table, names) if formula is None else formula.matrix(table)
        refuse_infinite(source, names, observations.labels)
        block = make_block(target, source, names, sample.counts, formula)
        if block.columns:
            blocks.append(block)
            designs.append(block.select(source))
    if "offset" in observations.columns:
        blocks.append(OFFSET)
        designs.append(observations.columns["offset"][:, None])
    specification = Specification(family, {}, effect, tuple(blocks)).holding(fixed)
    sample = replace(sample, designs=tuple(designs))
    _refuse_duplicate_effects(specification, sample)
    return Regression(specification, sample, table.copy() if table.size <= _MOST_COPIED else table, kept)


def designs_for(blocks: Sequence[Block], table: pd.DataFrame, offset: Any = None) -> list[Array]:
    """The designs of new rows. A row with a missing value gets NaN."""
    designs = []
    for block in blocks:
        if block.target == "offset":
            if offset is None:
                raise DataError("The model has an offset, so new rows need one too. Pass offset=, which may be 0.")
            column = column_of(table, offset) if isinstance(offset, str) else offset
            column = np.full(len(table), column) if np.ndim(column) == 0 else column
            given = aligned({"the new rows": table, "offset": column})[0]
            check_lengths(given)
            designs.append(numbers(given["offset"], "offset")[:, None])
        elif block.formula and block.formula.outside:
            raise DataError(
                f"The formula takes {block.formula.outside[0]!r} from outside the table, "
                "so it cannot be applied to new rows. Use columns."
            )
        elif block.formula:
            designs.append(block.select(block.formula.matrix(table)))
        else:
            designs.append(_as_numbers(table, block.columns))
    return [np.where(np.isfinite(design), design, np.nan) for design in designs]
