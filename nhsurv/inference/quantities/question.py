"""A query about some rows under some fits, and its answer at the estimates. `intervals` adds the uncertainty."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Self, TypeVar

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.estimation.fit import ModelAtPoint
from nhsurv.inference.quantities.cohort import Cohort
from nhsurv.inference.quantities.query import Query
from nhsurv.model.blocks import row_chunks

_Model = TypeVar("_Model", bound=ModelAtPoint, covariant=True)
_CELLS_AT_ONCE = 100_000  # bounds the memory of a step
_LAWS_PER_CELL = 6  # the work on one cell makes about as many arrays as so many further laws need


def chunks(count: int, cells_each: int) -> Iterator[slice]:
    """Slices of so many rows or draws, each of a size that is safe to compute at once."""
    return row_chunks(count, max(_CELLS_AT_ONCE // max(cells_each, 1), 1))


@dataclass(frozen=True, eq=False)
class Question(Generic[_Model]):
    """There is a fit for each law of the query, and each has its own designs for the same rows."""

    fits: Sequence[_Model]
    cohorts: Sequence[Cohort]
    query: Query

    def __post_init__(self) -> None:
        if len(self.query.given) not in (1, len(self)):
            raise DataError(
                f"given has {len(self.query.given)} values for {len(self)} rows. Pass one, or one for each."
            )

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def labels(self) -> pd.Index:
        return self.cohorts[0].labels

    def spread_over(self, labels: pd.Index) -> Self:
        """With those labels. If it has one row, that stands for each of them."""
        query = self.query if len(self) == len(labels) else self.query.rows(np.zeros(len(labels), dtype=int))
        return replace(self, cohorts=[each.spread_over(labels) for each in self.cohorts], query=query)

    @property
    def working_cells(self) -> int:
        """For the memory that a row takes beyond its values. Integrals bound their own."""
        query, laws = self.query, len(self.fits)
        return 0 if query.quantity.is_integral else (query.cost(laws) - 1) * math.ceil(laws / _LAWS_PER_CELL)

    def answer(self) -> Array:
        """Rows × points."""
        if self.query.quantity.among_survivors:
            raise ValueError(f"which={self.query.which!r} belongs to all the rows together. Ask get_prediction for it.")
        result = np.empty((len(self), self.query.points))
        with np.errstate(all="ignore"):
            for rows in chunks(len(self), self.query.points + self.working_cells):
                laws = [each.law(fit, rows=rows)[..., None] for fit, each in zip(self.fits, self.cohorts, strict=True)]
                query = self.query.rows(rows)
                result[rows] = query.scale.natural(query.unbounded(laws).value)
        return result


def predict(model: ModelAtPoint, cohort: Cohort, query: Query) -> Array:
    """Rows × points, of one fit."""
    return Question([model], [cohort], query).answer()
