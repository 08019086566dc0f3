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
from nhsurv.data.columns import aligned, check_lengths, column_of, numbers
from nhsurv.data.observations import Observations
from nhsurv.data.sample import RIGHT, Sample
from nhsurv.data.table import ModelRows, as_numbers, right_side
from nhsurv.families.definition import Definition
from nhsurv.model.blocks import OFFSET, Block, dependent_columns, make_block, moments
from nhsurv.model.options import ModelOptions
from nhsurv.model.specification import Specification


@dataclass(frozen=True, eq=False)
class Regression:
    """A model and the rows that it is fitted to."""

    specification: Specification
    sample: Sample
    table: pd.DataFrame  # the variables that the model uses, in those rows
    kept: Array  # which of the caller's rows those are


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
    family: Definition,
    observations: Observations,
    table: pd.DataFrame,
    main: list[patsy.Term] | None,
    options: ModelOptions,
    *,
    scope: Mapping[str, Any],
    drop_missing: bool,
    censored: int = RIGHT,
    subset: Array | None = None,
) -> Regression:
    """`table` has the observations' rows in their order. With `main` None, its columns are the main covariates."""
    sides = {"main": main} | {
        family.parameter_names[index]: right_side(formula)
        for index, formula in family.by_index(options.param_formulas or {}).items()
    }
    rows = ModelRows.select(observations, table, sides, scope, drop_missing=drop_missing, subset=subset)
    observations = rows.observations
    sample = observations.sample(censored)

    blocks, designs = [], []
    for target, source in rows.covariates.items():
        block = make_block(target, source.matrix, source.names, sample.counts, source.formula)
        if block.columns:
            blocks.append(block)
            designs.append(block.select(source.matrix))
    if "offset" in observations.columns:
        blocks.append(OFFSET)
        designs.append(observations.columns["offset"][:, None])
    specification = Specification(family, {}, options.effect, tuple(blocks)).holding(options.fixed)
    sample = replace(sample, designs=tuple(designs))
    _refuse_duplicate_effects(specification, sample)
    return Regression(specification, sample, rows.table, rows.kept)


def assemble_plain(
    family: Definition, observations: Observations, options: ModelOptions, censored: int = RIGHT
) -> tuple[Specification, Sample]:
    """The same, without a table of covariates."""
    return Specification(family).holding(options.fixed), observations.sample(censored)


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
            designs.append(as_numbers(table, block.columns))
    return [np.where(np.isfinite(design), design, np.nan) for design in designs]
