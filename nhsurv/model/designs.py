"""A model's designs for new rows."""

from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.columns import aligned, check_lengths, column_of, numbers
from nhsurv.data.formulas.covariates import as_numbers
from nhsurv.data.rows.labels import Labels
from nhsurv.model.blocks import Block, indicators
from nhsurv.model.specification import Specification


def _offset(table: pd.DataFrame, offset: Any) -> Array:
    if offset is None:
        raise DataError("The model has an offset, so new rows need one too. Pass offset=, which may be 0.")
    if isinstance(offset, str) and offset not in table.columns:
        raise DataError(f"The new rows lack the offset's column, {offset!r}. Add it, or pass offset=, which may be 0.")
    column = column_of(table, offset) if isinstance(offset, str) else offset
    column = np.full(len(table), column) if np.ndim(column) == 0 else column
    given = aligned({"the new rows": table, "offset": column})[0]
    check_lengths(given)
    return numbers(given["offset"], "offset")[:, None]


def _strata(strata: Labels, table: pd.DataFrame) -> Array:
    for name in strata.columns:
        if name not in table.columns:
            raise DataError(f"The model has strata, so new rows need a DataFrame with the column {name!r}.")
    return indicators(strata.codes_of(table[list(strata.columns)], "stratum"), len(strata.levels))


def design_of(block: Block, table: pd.DataFrame, offset: Any = None) -> Array:
    if block.target == "offset":
        return _offset(table, offset)
    if block.strata:
        return _strata(block.strata, table)
    if block.formula is None:
        return as_numbers(table, block.columns)
    return block.select(block.formula.matrix(table))


def designs_for(specification: Specification, table: pd.DataFrame, offset: Any = None) -> list[Array]:
    """A design for each block. A row with a missing value gets NaN."""
    for block in specification.absorbed:
        # A factor with one level has no effect to apply, but another level is still unknown to the fit.
        if block.formula and block.empty_terms and set(block.formula.variables) <= set(table.columns):
            block.formula.matrix(table)
    designs = (block.from_origin(design_of(block, table, offset)) for block in specification.blocks)
    return [np.where(np.isfinite(design), design, np.nan) for design in designs]
