"""Columns that label rows: subjects, strata and frailty groups."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.columns import (
    MISSING,
    UNSEEN,
    as_frame,
    as_series,
    cleaned,
    complete_rows,
    is_polars_column,
    is_table,
    level_positions,
    listed,
    one_dimensional,
    side_by_side,
)


def label_columns(given: Any, unnamed: str, argument: str) -> pd.DataFrame:
    """One column of labels or several, in their own types. One that bears no name is called `unnamed`."""
    if is_table(given):
        columns = {str(name): column for name, column in as_frame(given).items()}
    else:
        # numpy would turn the numbers and NaN in a list of words into text.
        is_list = isinstance(given, list | tuple) and all(np.ndim(each) == 0 for each in given[:1])
        has_type = isinstance(given, pd.Series | pd.Index | pd.Categorical) or is_polars_column(given)
        column = as_series(given if is_list or has_type else one_dimensional(given, argument))
        columns = {str(column.name or unnamed): column}
    if not columns:
        raise DataError(f"{argument} has no columns. Give at least one, or leave it out.")
    rows = pd.RangeIndex(len(next(iter(columns.values()))))
    return side_by_side({name: cleaned(each).set_axis(rows) for name, each in columns.items()}, rows)


@dataclass(frozen=True)
class Labels:
    """The distinct labels in order, and the columns in which new rows give theirs. Several columns give tuples."""

    columns: tuple[str, ...]
    levels: tuple[Any, ...]

    @classmethod
    def read(cls, given: Any, unnamed: str, argument: str) -> tuple[Labels, Array]:
        """The labels, and each row's position among them as a float, which is NaN where the label is missing."""
        table = label_columns(given, unnamed, argument)
        known = complete_rows(table)
        codes, positions = np.full(len(table), np.nan), np.zeros(np.count_nonzero(known), dtype=int)
        for _, column in table[known].items():
            ranks, distinct = pd.factorize(column, sort=True)
            positions = positions * len(distinct) + ranks
            _, first_rows, positions = np.unique(positions, return_index=True, return_inverse=True)
        codes[known] = positions
        return cls(tuple(table.columns), tuple(_by_row(table[known].iloc[first_rows]).tolist())), codes

    def titles(self) -> list[str]:
        """Each level in words, such as "sex=1"."""
        rows = (level if len(self.columns) > 1 else [level] for level in self.levels)
        return [", ".join(f"{name}={value}" for name, value in zip(self.columns, row, strict=True)) for row in rows]

    def codes_of(self, given: Any, kind: str) -> Array:
        """The positions of new rows' labels, negative where a label is missing."""
        table = label_columns(given, kind, kind)
        values = _by_row(table)
        codes = np.where(complete_rows(table), level_positions(values, self.levels), MISSING)
        if (unknown := codes == UNSEEN).any():
            known = pd.Series(self.levels, dtype=object)
            raise DataError(f"The fit has no {kind} {listed(values[unknown])}. It knows {listed(known)}.")
        return codes


def _by_row(table: pd.DataFrame) -> pd.Series:
    if table.shape[1] == 1:
        return table.iloc[:, 0]
    return pd.Series(list(table.itertuples(index=False, name=None)), dtype=object)
