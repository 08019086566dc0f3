"""The types of the columns that formulas read: one type for the same values, in the fit and in new rows."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv.data.columns import UNSEEN, cleaned, level_positions, listed, numbers

_KEPT_TYPES = (pd.CategoricalDtype, pd.PeriodDtype, pd.IntervalDtype, pd.DatetimeTZDtype)
_KINDS = {"i": "integer", "u": "integer", "f": "float", "b": "boolean"}
EXACT_INTEGERS = 2.0**53  # the range in which a float tells whole numbers apart


def _type_of_values(column: pd.Series) -> np.dtype:
    if isinstance(column.dtype, pd.api.extensions.ExtensionDtype) and column.dtype.kind in _KINDS:
        return np.dtype(getattr(column.dtype, "numpy_dtype", None) or column.dtype.subtype)
    present = column.dropna().to_numpy(object)
    if not len(present) or not all(isinstance(value, Real | Decimal | np.bool_) for value in present):
        return np.dtype(object)
    inferred = np.array(present.tolist()).dtype
    return inferred if inferred.kind in _KINDS else np.dtype(float)


def typed(column: pd.Series) -> pd.Series:
    """The column in numpy's type for its values. Integers and booleans with a missing value get pandas' own."""
    column = cleaned(column)
    if isinstance(column.dtype, _KEPT_TYPES):
        return column
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column if column.dtype.isnative else column.astype(column.dtype.newbyteorder("="))
    dtype, missing = _type_of_values(column), column.isna().to_numpy()
    values: Any = np.full(len(column), np.nan if dtype.kind in "fO" else 0, dtype)
    values[~missing] = column[~missing].to_numpy(dtype)
    if missing.any() and dtype.kind in "iub":
        values = (pd.arrays.BooleanArray if dtype.kind == "b" else pd.arrays.IntegerArray)(values, missing)
    return pd.Series(values, column.index, values.dtype, column.name, copy=False)


def as_shown(column: pd.Series) -> pd.Series:
    """A typed column for the table of a fit's rows: without pandas' nullable types or levels that no row has."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if isinstance(column.dtype, np.dtype) or column.dtype.kind not in "iub":
        return column
    return column.astype(float) if column.hasnans else column.astype(column.dtype.numpy_dtype)


@dataclass(frozen=True)
class Variable:
    """The type that a column had in the fit.

    `kind` is "integer", "float", "number" (either of those), "boolean", "category" or "other". A category has `levels`.
    """

    kind: str
    levels: tuple[Any, ...] = ()
    ordered: bool = False

    @classmethod
    def of(cls, column: pd.Series) -> Variable:
        if isinstance(column.dtype, pd.CategoricalDtype):
            return cls("category", tuple(column.cat.categories.tolist()), bool(column.cat.ordered))
        return cls(_KINDS.get(column.dtype.kind, "other"))

    def read(self, column: pd.Series) -> pd.Series:
        """The column of new rows in this type. Their own categories need not have the fit's order or number."""
        if self.kind == "category":
            return self._categories(column)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object).infer_objects()
        column = typed(column)
        if self.kind == "other":
            return column
        if self.kind == "boolean":
            is_coded = column.dtype.kind in "iuf" and column.dropna().isin([0, 1]).all()
            return typed(column.astype("boolean")) if is_coded else column
        if column.dtype.kind not in "fiu":
            column = pd.Series(numbers(column, f"The covariate {column.name!r}"), column.index, name=column.name)
        if self.kind == "integer" and column.dtype.kind == "f":
            is_whole = (column == column.round()) & (column.abs() < EXACT_INTEGERS)
            return typed(column.astype("Int64")) if (is_whole | column.isna()).all() else column
        return column.astype(float) if self.kind == "float" else column

    def _categories(self, column: pd.Series) -> pd.Series:
        positions = level_positions(column, self.levels)
        if (positions == UNSEEN).any():
            raise unseen_levels(column.name, column[positions == UNSEEN], self.levels)
        levels = pd.Index(self.levels, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(positions, levels, self.ordered), column.index, name=column.name)


def unseen_levels(name: Any, values: Any, levels: tuple[Any, ...]) -> DataError:
    return DataError(
        f"The factor {name!r} has the value {listed(values)}, which does not match any of the expected levels: "
        f"{listed(levels)}. Correct it, or drop those rows."
    )
