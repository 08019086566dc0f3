"""The rows that a host is asked about: new ones in any ordinary form, or those that were fitted."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv.data.columns import aligned, as_frame, column_of, side_by_side
from nhsurv.data.table import matrix_as_table
from nhsurv.estimation.fit import Fit
from nhsurv.inference.predictions import ANYONE, Subjects
from nhsurv.model.assembly import designs_for
from nhsurv.model.specification import Specification


def new_rows(specification: Specification, exog: Any) -> pd.DataFrame:
    """New rows as a table. A model that was given a matrix takes one again, with or without its constant."""
    if (
        np.ndim(exog) == 0
        and not isinstance(exog, Mapping)
        and not (specification.blocks and np.isreal(exog) and np.isscalar(exog))
    ):
        raise TypeError(
            f"Expected rows of covariates, not {exog!r}. Pass which= and size= by name; "
            "versus= takes rows or an nhsurv fit."
        )
    main = next((block for block in specification.blocks if block.target == "main"), None)
    if main is not None and main.formula is not None:
        return as_frame(exog, "The new rows of a model with a formula")
    if main is None:
        return matrix_as_table(exog)
    without_constant = np.shape(exog)[-1:] == (len(main.columns),) or (np.ndim(exog) < 2 and len(main.columns) == 1)
    return matrix_as_table(exog, main.columns if without_constant else main.source_columns)


def per_row(values: Any, table: pd.DataFrame | None, name: str) -> Any:
    """A value for each new row, given as a column's name or matched by label."""
    if table is None:
        return values
    return column_of(table, values) if isinstance(values, str) else aligned({"the rows": table, name: values})[0][name]


def named_columns(table: pd.DataFrame, names: Any) -> pd.Series | pd.DataFrame:
    """One column of a table, or for a list of names, several."""
    if not isinstance(names, list | tuple):
        return column_of(table, names)
    if not names:
        raise DataError("The list of columns is empty. Name at least one, or leave the argument out.")
    return side_by_side({name: column_of(table, name) for name in names}, table.index)


class Rows:
    """Reads `_core`, the fit, and `_table`, the covariates and labels of its rows (None where there are none)."""

    _core: Fit
    _table: pd.DataFrame | None
    _offset_column: str | None

    def _subjects(self, exog: Any, offset: Any = None, *, by_row: bool = False) -> tuple[Subjects, pd.DataFrame | None]:
        """The rows to predict for, and their table.

        Without `exog` they are those fitted. Where all are alike one stands for them, unless `by_row` is set.
        """
        specification = self._core.specification
        has_offset = any(block.target == "offset" for block in specification.blocks)
        if offset is not None and not (has_offset and exog is not None):
            raise ValueError("offset= applies to new rows of a model that was fitted with an offset.")
        if exog is not None:
            table = new_rows(specification, exog)
            designs = designs_for(specification.blocks, table, self._offset_column if offset is None else offset)
            return Subjects(designs, table.index), table
        if not specification.blocks and not by_row:
            return ANYONE, None
        table = self._fitted_rows
        return replace(Subjects.of(self._core), labels=table.index), table

    @property
    def _fitted_rows(self) -> pd.DataFrame:
        """Every column that is known of the fitted rows, so that an argument can name one."""
        rows = pd.RangeIndex(len(self._core.sample))
        return pd.DataFrame(index=rows) if self._table is None else self._table
