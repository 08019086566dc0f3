"""The rows that a host is asked about: new ones in any ordinary form, or those that were fitted."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.columns import aligned, column_of, side_by_side
from nhsurv.data.formulas.covariates import formula_rows, matrix_as_table
from nhsurv.estimation.fit import Fit
from nhsurv.inference.quantities.cohort import ANYONE, Cohort
from nhsurv.model.designs import designs_for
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
            f"Expected rows of covariates, not {exog!r}. Pass which= and size= by name; "
            "versus= takes rows or an nhsurv fit."
        )
    main = next((block for block in specification.blocks if block.target == "main"), None)
    variables = variables_of(specification)
    if main is None:
        if variables and isinstance(exog, pd.Series):
            return formula_rows(exog, variables)
        return matrix_as_table(exog, None if specification.strata is None else specification.strata.columns)
    if main.formula is not None:
        return formula_rows(exog, variables)
    without_constant = np.shape(exog)[-1:] == (len(main.columns),) or (np.ndim(exog) < 2 and len(main.columns) == 1)
    return matrix_as_table(exog, main.columns if without_constant else main.source_columns)


def check_offset(specification: Specification, exog: Any, offset: Any) -> None:
    has_offset = any(block.target == "offset" for block in specification.blocks)
    if offset is not None and not (has_offset and exog is not None):
        raise ValueError("offset= applies to new rows of a model that was fitted with an offset.")


def per_row(values: Any, table: pd.DataFrame | None, name: str) -> Any:
    """A value for each new row, given as a column's name or matched by label."""
    if table is None:
        return values
    return column_of(table, values) if isinstance(values, str) else aligned({"the rows": table, name: values})[0][name]


def named_columns(table: pd.DataFrame, names: Any) -> pd.Series | pd.DataFrame:
    """One column of a table, or for a list of names, several."""
    if not isinstance(names, list):
        return column_of(table, names)
    if not names:
        raise DataError("The list of columns is empty. Name at least one, or leave the argument out.")
    return side_by_side({name: column_of(table, name) for name in names}, table.index)


class Rows:
    """What every fitted object knows of its rows."""

    _core: Fit
    _table: pd.DataFrame | None = None  # the covariates and labels of the fitted rows
    _source: pd.DataFrame | None = None  # the caller's whole table, which is never stored
    _kept: Array | None = None  # which of the caller's rows were fitted, where some may have been left out
    _offset_column: str | None = None

    @property
    def _outcome_columns(self) -> Mapping[str, str]:
        """The caller's name for a column, such as the time → its role."""
        return {}

    def _subjects(self, exog: Any, offset: Any = None, *, by_row: bool = False) -> tuple[Cohort, pd.DataFrame | None]:
        """The rows to predict for, and their table.

        Without `exog` they are those fitted. Where all are alike one stands for them, unless `by_row` is set.
        """
        specification = self._core.specification
        check_offset(specification, exog, offset)
        if exog is not None:
            table = new_rows(specification, exog)
            designs = designs_for(specification, table, self._offset_column if offset is None else offset)
            return Cohort(designs, table.index), table
        if not specification.blocks and not by_row:
            return ANYONE, None
        table = self._fitted_rows
        return replace(Cohort.of(self._core), labels=table.index), table

    @property
    def _fitted_rows(self) -> pd.DataFrame:
        """Every column that is known of the fitted rows, so that an argument can name one."""
        sample, roles = self._core.sample, self._outcome_columns
        if self._table is None:
            return pd.DataFrame(index=pd.RangeIndex(len(sample)))
        columns: dict[Any, Any] = {}
        if self._source is not None:
            is_whole = self._kept is None or self._kept.all()
            columns |= (self._source if is_whole else self._source[self._kept]).items()
        time = sample.bounds()[0] if "upper" in roles.values() else sample.time
        known = {"time": time, "entry": sample.entries, "weights": sample.counts}
        columns |= {name: known[role] for name, role in roles.items() if role in known}
        return side_by_side(columns | dict(self._table.items()), self._table.index)
