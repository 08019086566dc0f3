"""The number of failures to come among units of known ages.

The expected share that fails is a prediction like any other, so its intervals reach back from a limit. Read as a
confidence distribution, they give the parameters' part of the uncertainty. Each unit's own luck gives the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.calculus.floats import SAFE_LOG
from nhsurv.data.rows.subjects import Subjects
from nhsurv.estimation.fit import Fit
from nhsurv.inference.intervals.confidence import confidence_nodes, tail_share
from nhsurv.inference.intervals.estimates import Estimate
from nhsurv.inference.permits import PROFILE
from nhsurv.inference.quantities.cohort import Cohort
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.question import Question

_FUTURES = 40_000  # simulated for each horizon
_BANDS = 20  # units whose chances lie in one band of this many fail as one binomial count
_SHIFTS = np.linspace(-45, 45, 1801)  # of log H, from where no unit fails to where all do
_CERTAIN = 1 - 2.0**-53


@dataclass(frozen=True, eq=False)
class Fleet:
    """Rows of units that are still working. One of negative age enters service that much later."""

    ages: Array
    counts: Array
    designs: Sequence[Sequence[Array]]  # for each cause's fit, a design for each block

    @classmethod
    def surviving(cls, fits: Sequence[Fit]) -> Fleet:
        """The fitted subjects who were working when they were last seen, with their last covariates."""
        sample, advice = fits[0].sample, "Pass the units to forecast as ages= and counts=."
        if sample.sampling:
            raise DataError(f"Sampling weights do not say how many units there are. {advice}")
        if sample.right_truncation is not None:
            raise DataError(f"With right_truncation=, the units that have yet to fail are not in the data. {advice}")
        rows = np.all([Subjects(fit.sample).still_working for fit in fits], axis=0)
        if not rows.any():
            raise DataError(f"Every subject of this fit has failed. {advice}")
        if (sample.counts[rows] % 1).any():
            raise DataError(f"The fit's weights are not whole numbers of units. {advice}")
        return cls(sample.time[rows], sample.counts[rows], [fit.sample.take(rows).designs for fit in fits])

    def merged(self) -> Fleet:
        """With equal rows counted once, in an order that does not depend on the user's."""
        table = np.column_stack([self.ages, *(design for designs in self.designs for design in designs)])
        _, rows, codes = np.unique(table, axis=0, return_index=True, return_inverse=True)
        designs = [[design[rows] for design in designs] for designs in self.designs]
        return Fleet(self.ages[rows], np.bincount(codes.ravel(), self.counts), designs)

    def failing(self, fits: Sequence[Fit], horizons: Array, until: float, cause: int | None) -> Question[Fit]:
        """Each row's chance of failing within each horizon, and before the age `until`."""
        ages = self.ages[:, None]
        ends = np.clip(ages + horizons, 0.0, until)
        query = Query("cdf" if cause is None else "incidence", ends, np.maximum(ages, 0.0), False, cause=cause)
        return Question(fits, [Cohort(each, pd.RangeIndex(len(ages)), self.counts) for each in self.designs], query)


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
        return -np.expm1(-np.exp(np.minimum(relative + shifts[:, None], SAFE_LOG)))

    # A group without failures has a chance of all but 0, and needs shifts far beyond those of the others.
    grid = np.union1d(_SHIFTS - relative.max(), _SHIFTS - relative.min())
    shifts = np.interp(levels, _log_cumulative(shifted(grid) @ sizes / sizes.sum()), grid)
    return rng.binomial(sizes.astype(np.int64), shifted(shifts)).sum(axis=1)


def forecast_failures(
    failing: Question[Fit], alpha: float, side: str, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The expected number of failures within each of some increasing horizons, and its prediction limits."""
    tail, chances, query, counts = tail_share(alpha, side), failing.answer(), failing.query, failing.cohorts[0].weights
    assert counts is not None
    if np.isnan(chances).any():
        age = query.given[np.isnan(chances).any(axis=1)][0, 0]
        raise DataError(
            f"By this fit no unit reaches the age {age:g}. Check that the ages are in the fit's unit of time."
        )
    # Even the Weibull is profiled, since a forecast often rests on a handful of failures.
    interval = "profile" if all(map(PROFILE.permits, failing.fits)) else None
    scores, shares = confidence_nodes(Estimate(failing, average=True, interval=interval), tail)
    evenly_normal = special.ndtri((np.arange(_FUTURES) + 0.5) / _FUTURES)
    is_exposed, limits = query.at > query.given, np.zeros((2, query.points))
    exposed = counts @ is_exposed
    for column in np.flatnonzero(exposed):
        rows, among_exposed = is_exposed[:, column], shares[:, 0, column] * counts.sum() / exposed[column]
        levels = np.interp(evenly_normal, scores, _log_cumulative(among_exposed))
        futures = _failures(chances[rows, column], counts[rows], levels, rng)
        limits[:, column] = np.quantile(futures, [tail, 1 - tail], method="inverted_cdf")
    lower, upper = np.maximum.accumulate(limits, axis=1)  # or chance could let a later limit fall below an earlier
    return counts @ chances, lower * (side != "upper"), exposed if side == "lower" else upper
