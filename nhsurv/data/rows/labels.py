"""Columns that label rows: subjects, strata and frailty groups."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.columns import MISSING, UNSEEN, label_columns, level_positions, listed


@dataclass(frozen=True)
class Labels:
    """The distinct labels in order, and the columns in which new rows give theirs. Several columns give tuples."""

    columns: tuple[str, ...]
    levels: tuple[Any, ...]

    @classmethod
    def read(cls, given: Any, unnamed: str, argument: str) -> tuple[Labels, Array]:
        """The labels, and each row's position among them as a float, which is NaN where the label is missing."""
        table = label_columns(given, unnamed, argument)
        try:
            codes = _ranks(table)
        except TypeError:  # labels with no order of their own, such as an Enum's, go by their text
            codes = _ranks(table.apply(lambda column: column.map(repr, na_action="ignore")))
        distinct, first_rows = np.unique(codes, return_index=True)
        return cls(tuple(table.columns), tuple(_by_row(table.iloc[first_rows[distinct >= 0]]).tolist())), codes

    def titles(self) -> list[str]:
        """Each level in words, such as "sex=1"."""
        rows = (level if len(self.columns) > 1 else [level] for level in self.levels)
        return [", ".join(f"{name}={value}" for name, value in zip(self.columns, row, strict=True)) for row in rows]

    def codes_of(self, given: Any, kind: str) -> Array:
        """The positions of new rows' labels, negative where a label is missing."""
        table = label_columns(given, kind, kind)
        values = _by_row(table)
        codes = np.where(table.notna().all(axis=1), level_positions(values, self.levels), MISSING)
        if (unknown := codes == UNSEEN).any():
            known = pd.Series(self.levels, dtype=object)
            raise DataError(f"The fit has no {kind} {listed(values[unknown])}. It knows {listed(known)}.")
        return codes


def _ranks(table: pd.DataFrame) -> Array:
    return table.groupby(list(table.columns), observed=True).ngroup().to_numpy(float)


def _by_row(table: pd.DataFrame) -> pd.Series:
    if table.shape[1] == 1:
        return table.iloc[:, 0]
    return pd.Series(list(table.itertuples(index=False, name=None)), dtype=object)
