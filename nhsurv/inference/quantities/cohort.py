"""The rows to predict for, their laws, and point predictions. `estimates` adds the uncertainty."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.distributions.law import Law
from nhsurv.estimation.fit import Fit
from nhsurv.inference.quantities.query import Query
from nhsurv.model.blocks import row_chunks

_CELLS_AT_ONCE = 100_000  # bounds the memory of a step


@dataclass(frozen=True, eq=False)
class Cohort:
    """Rows to predict for: a design for each block, as the user gave it."""

    designs: Sequence[Array]
    labels: pd.Index
    weights: Array | None = None  # for an average
    frailties: Array | None = None  # each row's known frailty. Without them the rows are from the population

    def __len__(self) -> int:
        return len(self.labels)

    @classmethod
    def of(cls, fit: Fit) -> Cohort:
        """The rows that were fitted. An average counts each subject once, with the covariates of its first spell."""
        sample = fit.sample
        weights = sample.weights if sample.subjects is None else sample.counts * sample.first_spells
        return cls(sample.designs, pd.RangeIndex(len(sample)), weights)

    def law(self, fit: Fit, points: Array | None = None, rows: Array | slice = slice(None)) -> Law:
        """The law of some rows, with links that broadcast to (…, rows)."""
        law = law_of(fit, [design[rows] for design in self.designs], points)
        if self.frailties is None:
            return law
        return Law(fit.specification.given_frailty, [*law.links[:-1], np.log(self.frailties[rows])])


ANYONE = Cohort((), pd.RangeIndex(1))  # of a model without covariates


def law_of(fit: Fit, designs: Sequence[Array], points: Array | None = None) -> Law:
    """The law of each row, with links of shape (…, rows). `points` replaces the fit's own estimates."""
    links = fit.specification.links(fit.point if points is None else points, fit.coordinates.standardise(designs))
    # A missing covariate spoils the row even if its slot happens not to matter.
    spoilt = sum(0 * design.sum(axis=-1) for design in designs)
    return Law(fit.specification.slots, [link + spoilt for link in links])


def check_given(subjects: Cohort, quantity: Query) -> None:
    if len(quantity.given) not in (1, len(subjects)):
        raise DataError(f"given has {len(quantity.given)} values for {len(subjects)} rows. Pass one, or one for each.")


def chunks(count: int, cells_each: int) -> Iterator[slice]:
    """Slices of so many rows or draws, each of a size that is safe to compute at once."""
    return row_chunks(count, max(_CELLS_AT_ONCE // max(cells_each, 1), 1))


def predict(fit: Fit, subjects: Cohort, quantity: Query, points: Array | None = None) -> Array:
    """Rows × times, or with `points` (draws × P), draws × rows × times."""
    check_given(subjects, quantity)
    if quantity.which == "marginal_hazard":
        raise ValueError("The marginal hazard belongs to all the rows together. Ask get_prediction for it.")
    draws, times = fit.point[None] if points is None else points, quantity.at.shape[1]
    result = np.empty((len(draws), len(subjects), times))
    with np.errstate(all="ignore"):
        for some in chunks(len(draws), len(subjects) * times):
            for rows in chunks(len(subjects), times):
                part = quantity.rows(rows)
                result[some, rows] = part.natural(part.unbounded(subjects.law(fit, draws[some], rows)[..., None]))
    return result[0] if points is None else result


def remaining(quantity: Query) -> Query:
    """The quantity with its times counted from `given`, as lifelines' `conditional_after` does."""
    return replace(quantity, at=quantity.at + quantity.given)
