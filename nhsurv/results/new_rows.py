"""The rows that a host is asked about, in any ordinary form."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nhsurv.data.columns import aligned, as_frame, column_of, is_polars_column
from nhsurv.data.formulas.covariates import matrix_as_table
from nhsurv.model.specification import Specification


def variables_of(specification: Specification) -> set[str]:
    """The columns that predictions depend on, other than an offset."""
    names: set[str] = set()
    for block in (*specification.blocks, *specification.absorbed):
        if block.strata:
            names.update(block.strata.columns)
        elif block.target != "offset":
            names.update(block.formula.variables if block.formula else block.source_columns)
    return names


def new_rows(specification: Specification, exog: Any) -> pd.DataFrame:
    """New rows as a table. A model that was given a matrix takes one again, with or without its constant."""
    is_one_value = bool(specification.blocks) and np.isscalar(exog) and np.isreal(exog)
    if np.ndim(exog) == 0 and not isinstance(exog, Mapping) and not is_one_value:
        raise TypeError(
            f"Expected rows of covariates, not {repr(exog) if np.isscalar(exog) else type(exog).__name__}. Pass which= "
            "and size= by name; versus= takes rows or one nhsurv fit, such as a comparison's .best."
        )
    main, variables = specification.main, variables_of(specification)
    if main is None and not (variables and isinstance(exog, pd.Series)):
        return matrix_as_table(exog, None if specification.strata is None else specification.strata.columns)
    if main is None or main.formula is not None:
        # A Series is one row, or else the column of one variable.
        is_column = isinstance(exog, pd.Series) and variables.isdisjoint(exog.index)
        if is_polars_column(exog) or (is_column and exog.name in variables):
            exog = exog.to_frame()
        elif is_column and exog.name is None and len(variables) == 1:
            exog = exog.to_frame(*variables)
        return as_frame(exog, "The new rows of a model with a formula")
    without_constant = np.shape(exog)[-1:] == (len(main.columns),) or (np.ndim(exog) < 2 and len(main.columns) == 1)
    return matrix_as_table(exog, main.columns if without_constant else main.source_columns)


def check_offset(specification: Specification, exog: Any, offset: Any) -> None:
    if offset is not None and not (specification.has_offset and exog is not None):
        raise ValueError("offset= applies to new rows of a model that was fitted with an offset.")


def per_row(values: Any, table: pd.DataFrame | None, name: str) -> Any:
    """A value for each new row, given as a column's name or matched by label."""
    if table is None:
        return values
    return column_of(table, values) if isinstance(values, str) else aligned({"the rows": table, name: values})[0][name]
