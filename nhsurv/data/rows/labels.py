"""Columns that label rows: subjects, strata and frailty groups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.columns import UNSEEN, as_frame, level_positions, listed, one_dimensional


def _values(given: Any, name: str) -> Any:
    """One label for each row; from several columns, a tuple, or None where one of them is missing."""
    if isinstance(given, pd.DataFrame) and given.shape[1] > 1:
        return pd.Series(list(given.itertuples(index=False, name=None)), dtype=object).mask(
            given.isna().any(axis=1).to_numpy()
        )
    if isinstance(given, pd.DataFrame):
        return given.iloc[:, 0]
    if hasattr(given, "to_frame") and not isinstance(given, pd.Series | pd.Index):  # polars
        return as_frame(given.to_frame()).iloc[:, 0]
    return given if isinstance(given, pd.Series | pd.Categorical) else one_dimensional(given, name)


@dataclass(frozen=True)
class Labels:
    """The distinct labels in order, and the columns in which new rows give theirs."""

    columns: tuple[str, ...]
    levels: tuple[Any, ...]

    @classmethod
    def read(cls, given: Any, role: str, name: str) -> tuple[Labels, Array]:
        """The labels, and each row's position among them as a float, which is NaN where the label is missing."""
        codes, levels = pd.factorize(_values(given, name), sort=True)
        columns = given.columns if isinstance(given, pd.DataFrame) else [getattr(given, "name", None) or role]
        return cls(tuple(map(str, columns)), tuple(levels.tolist())), np.where(codes < 0, np.nan, codes)

    def used_by(self, codes: Array) -> tuple[Labels, Array]:
        """The labels that these rows have, and the rows' positions among them."""
        used, positions = np.unique(codes.astype(int), return_inverse=True)
        return replace(self, levels=tuple(self.levels[code] for code in used)), positions

    def titles(self) -> list[str]:
        """Each level in words, such as "sex=1"."""
        rows = (level if len(self.columns) > 1 else [level] for level in self.levels)
        return [", ".join(f"{name}={value}" for name, value in zip(self.columns, row, strict=True)) for row in rows]

    def table(self, codes: Array, index: pd.Index) -> pd.DataFrame:
        """The columns of rows at those positions."""
        rows = list(self.levels) if len(self.columns) > 1 else [[level] for level in self.levels]
        return pd.DataFrame(rows, columns=list(self.columns)).iloc[codes].set_axis(index)

    def codes_of(self, given: Any, kind: str) -> Array:
        """The positions of new rows' labels, negative where a label is missing."""
        values = pd.Series(_values(given, kind))
        codes = level_positions(values, self.levels)
        unknown = codes == UNSEEN
        if unknown.any():
            known = pd.Series(self.levels, dtype=object)
            raise DataError(f"The fit has no {kind} {listed(values[unknown])}. It knows {listed(known)}.")
        return codes
