"""The number of failures to come among units of known ages.

The expected share that fails is a prediction like any other, so its intervals reach back from a limit. Read as a
confidence distribution, they give the parameters' part of the uncertainty. Each unit's own luck gives the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.data.rows.sample import RIGHT
from nhsurv.distributions.law import Law
from nhsurv.estimation.fit import Fit
from nhsurv.inference.intervals.confidence import confidence_nodes, tail_share
from nhsurv.inference.intervals.estimates import prediction
from nhsurv.inference.permits import has_likelihood
from nhsurv.inference.quantities.cohort import Cohort, predict, remaining
from nhsurv.inference.quantities.derivatives import by_links
from nhsurv.inference.quantities.query import Query

_FUTURES = 40_000  # simulated for each horizon
_BANDS = 20  # units whose chances lie in one band of this many fail as one binomial count
_SHIFTS = np.linspace(-45, 45, 1801)  # of log H, from where no unit fails to where all do
_CERTAIN = 1 - 2.0**-53


@dataclass(frozen=True, eq=False)
class _Failing(Query):
    """The chance of failing within the times `at`, counted from each row's age."""

    ages: Array = field(default_factory=lambda: np.zeros((1, 1)))

    def rows(self, rows: Any) -> _Failing:
        return replace(self, at=super().rows(rows).at, ages=self.ages[rows])

    @property
    def _conditional(self) -> Query:
        return remaining(Query(self.which, self.at, self.ages, self.is_single))

    def unbounded(self, law: Law) -> Array:
        return self._conditional.unbounded(law)

    def jet(self, laws: Sequence[Law], order: int) -> Jet:
        return by_links(self._conditional, laws, order)


@dataclass(frozen=True, eq=False)
class Fleet:
    """Rows of units that are still working, with a design for each block."""

    ages: Array
    counts: Array
    designs: list[Array]

    @classmethod
    def surviving(cls, fit: Fit) -> Fleet:
        """The fit's own subjects who had not failed when they were last seen, with their last covariates."""
        sample, advice = fit.sample, "Pass the units to forecast as ages= and counts=."
        if sample.sampling:
            raise DataError(f"Sampling weights do not say how many units there are. {advice}")
        if sample.right_truncation is not None:
            raise DataError(f"With right_truncation=, the units that have yet to fail are not in the data. {advice}")
        rows = sample.take(sample.last_spells & (sample.kind == RIGHT) & (sample.counts > 0))
        if not len(rows):
            raise DataError(f"Every subject of this fit has failed. {advice}")
        if (rows.counts % 1).any():
            raise DataError(f"The fit's weights are not whole numbers of units. {advice}")
        return cls(rows.time, rows.counts, list(rows.designs))

    def merged(self) -> Fleet:
        """With equal rows counted once, in an order that does not depend on the user's."""
        distinct, codes = np.unique(np.column_stack([self.ages, *self.designs]), axis=0, return_inverse=True)
        ages, *designs = np.split(distinct, np.cumsum([1, *(design.shape[1] for design in self.designs)])[:-1], axis=1)
        return Fleet(ages[:, 0], np.bincount(codes.ravel(), self.counts), designs)


def _log_cumulative(chances: Array) -> Array:
    return np.log(-np.log1p(-np.clip(chances, np.finfo(float).tiny, _CERTAIN)))


def _failures(chances: Array, counts: Array, levels: Array, rng: np.random.Generator) -> Array:
    """A number of failures for each level, which is the log H of the share that is expected to fail.

    To reach a level, the hazards behind the units' estimated chances are all multiplied by one factor.
    """
    bands = np.minimum(chances * _BANDS, _BANDS - 1).astype(int)
    sizes, expected = np.bincount(bands, counts), np.bincount(bands, counts * chances)
    sizes, relative = sizes[sizes > 0], _log_cumulative(expected[sizes > 0] / sizes[sizes > 0])

    def shifted(shifts: Array) -> Array:
        return -np.expm1(-np.exp(relative - relative.max() + shifts[:, None]))

    shifts = np.interp(levels, _log_cumulative(shifted(_SHIFTS) @ sizes / sizes.sum()), _SHIFTS)
    return rng.binomial(sizes.astype(np.int64), shifted(shifts)).sum(axis=1)


def forecast_failures(
    fit: Fit, fleet: Fleet, horizons: Array, alpha: float, side: str, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The expected number of failures within each of some increasing horizons, and its prediction limits."""
    tail, fleet = tail_share(alpha, side), fleet.merged()
    subjects = Cohort(fleet.designs, pd.RangeIndex(len(fleet.ages)), fleet.counts)
    failing = _Failing("cdf", horizons[None], np.zeros((1, 1)), False, ages=fleet.ages[:, None])
    chances = predict(fit, subjects, failing)
    if np.isnan(chances).any():
        age = fleet.ages[np.isnan(chances).any(axis=1)][0]
        raise DataError(
            f"By this fit no unit reaches the age {age:g}. Check that the ages are in the fit's unit of time."
        )
    # Even the Weibull is profiled, since a forecast often rests on a handful of failures.
    interval = "profile" if has_likelihood(fit) and fit.data is not None else None
    scores, shares = confidence_nodes(prediction(fit, subjects, failing, average=True, interval=interval), tail)
    evenly_normal = special.ndtri((np.arange(_FUTURES) + 0.5) / _FUTURES)
    limits = np.empty((2, len(horizons)))
    for column in range(len(horizons)):
        levels = np.interp(evenly_normal, scores, _log_cumulative(shares[:, 0, column]))
        futures = _failures(chances[:, column], fleet.counts, levels, rng)
        limits[:, column] = np.quantile(futures, [tail, 1 - tail], method="inverted_cdf")
    lower, upper = np.maximum.accumulate(limits, axis=1)  # or chance could let a later limit fall below an earlier
    if side == "upper":
        lower[:] = 0
    elif side == "lower":
        upper[:] = fleet.counts.sum()
    return fleet.counts @ chances, lower, upper
