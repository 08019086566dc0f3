"""The number of failures to come among units of known ages.

The expected number is a prediction like any other, so its intervals reach back from a limit. Read as a confidence
distribution, they give the parameters' part of the uncertainty. The units' own luck gives the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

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
from nhsurv.inference.quantities.renewals import Renewals

_FUTURES = 40_000  # simulated for each horizon, and shared among the models by their weights
_FEWEST_FUTURES = 20  # a model with fewer cannot move a limit much, and is not worth its profile
_BANDS = 20  # units whose chances lie in one band of this many fail as one binomial count
_SHIFTS = np.linspace(-45, 45, 1801)  # of log H, from where no unit fails to where all do
_CERTAIN = 1 - 2.0**-53
_COUNTLESS = 1e15  # an expected number of failures beyond which a limit is infinite
_POISSON = 1e-3  # a count whose variance is within this share of its mean is drawn as Poisson's
_COARSE_STEPS = 32  # of the renewal equation, for its intervals. The expected number is then within about 3%
_LEAST_STEPS, _STEPS_PER_LIFE = 128, 32  # for the number itself, which is then within about 0.1%
_MOST_REPLACEMENTS = 1000  # of one unit, which bounds the length of that grid


@dataclass(frozen=True, eq=False)
class Fleet:
    """Rows of units in service under one model. One of negative age enters service that much later."""

    fits: Sequence[Fit]  # one for each cause of failure
    ages: Array
    counts: Array
    designs: Sequence[Sequence[Array]]  # for each fit, a design for each block

    @classmethod
    def surviving(cls, fits: Sequence[Fit], *, are_repaired: bool) -> Fleet:
        """The fitted subjects who were in service when they were last seen, with their last covariates."""
        sample, advice = fits[0].sample, "Pass the units to forecast as ages= and counts=."
        if sample.sampling:
            raise DataError(f"Sampling weights do not say how many units there are. {advice}")
        if sample.right_truncation is not None:
            raise DataError(f"With right_truncation=, the units that have yet to fail are not in the data. {advice}")
        if are_repaired and fits[0].has_recurrent_events:
            rows = Subjects(sample).latest(fits[0].histories)
        else:
            rows = np.all([Subjects(fit.sample).still_working for fit in fits], axis=0)
        if any(fit.specification.accumulates and fit.specification.covariates_change for fit in fits):
            raise DataError(
                "With effect='exposure', the fitted units' ages depend on the stress that they have met. For units at "
                "a constant stress pass ages= and exog=, and for one history use get_prediction with schedule=."
            )
        if not rows.any():
            raise DataError(f"Every subject of this fit has failed. {advice}")
        if (sample.counts[rows] % 1).any():
            raise DataError(f"The fit's weights are not whole numbers of units. {advice}")
        return cls(fits, sample.time[rows], sample.counts[rows], [fit.sample.take(rows).designs for fit in fits])

    def merged(self) -> Fleet:
        """With equal rows counted once, in an order that does not depend on the user's."""
        table = np.column_stack([self.ages, *(design for designs in self.designs for design in designs)])
        _, rows, codes = np.unique(table, axis=0, return_index=True, return_inverse=True)
        designs = [[design[rows] for design in designs] for designs in self.designs]
        return Fleet(self.fits, self.ages[rows], np.bincount(codes.ravel(), self.counts), designs)

    def failing(self, horizons: Array, until: float, cause: int | None) -> Question[Fit]:
        """Each row's chance of failing within each horizon, and before the age `until`."""
        ages = self.ages[:, None]
        ends = np.clip(ages + horizons, 0.0, until)
        query = Query("cdf" if cause is None else "incidence", ends, np.maximum(ages, 0.0), False, cause=cause)
        cohorts = [Cohort(each, pd.RangeIndex(len(ages)), self.counts) for each in self.designs]
        return Question(self.fits, cohorts, query)


@dataclass(frozen=True, eq=False)
class Outlook:
    """What one model says of the number of failures within each horizon."""

    expected: Array
    most: Array  # that there can be
    uncertain: Question[Fit]  # whose average over the units carries the parameters' uncertainty
    # (a horizon's position, scores, that average at each score, a generator, drawn scores) → a number for each draw
    draw: Callable[[int, Array, Array, np.random.Generator, Array], Array]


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


def _counts(means: Array, dispersion: float, rng: np.random.Generator) -> Array:
    """Random counts with these means, and variances `dispersion` times as large: binomial, Poisson or its mixture."""
    held = np.minimum(means, _COUNTLESS)
    if dispersion < 1 - _POISSON:
        chance = 1 - dispersion
        part, whole = np.modf(held / chance)
        counts = rng.binomial(whole.astype(np.int64), chance) + rng.binomial(1, part * chance)
    else:
        excess = dispersion - 1
        counts = rng.poisson(rng.gamma(held / excess, excess) if excess > _POISSON else held)
    return np.where(means < _COUNTLESS, counts, np.inf)


def _counts_of(question: Question[Fit]) -> Array:
    counts = question.cohorts[0].weights
    assert counts is not None
    return counts


def _next_failures(failing: Question[Fit]) -> Outlook:
    chances, counts, is_exposed = failing.answer(), _counts_of(failing), failing.query.at > failing.query.given
    exposed = counts @ is_exposed

    def draw(column: int, scores: Array, shares: Array, rng: np.random.Generator, drawn: Array) -> Array:
        rows, among_exposed = is_exposed[:, column], shares * counts.sum() / exposed[column]
        levels = np.interp(drawn, scores, _log_cumulative(among_exposed))
        return _failures(chances[rows, column], counts[rows], levels, rng)

    return Outlook(counts @ chances, exposed, failing, draw)


def _all_failures(uncertain: Question[Fit], means: Array, variances: Array) -> Outlook:
    """From each row's mean and variance at the estimates. `uncertain` need only be in proportion to the means."""
    counts, query = _counts_of(uncertain), uncertain.query
    expected, variance = counts @ means, counts @ variances

    def draw(column: int, scores: Array, averages: Array, rng: np.random.Generator, drawn: Array) -> Array:
        logs = np.log(np.clip(averages, np.exp(-SAFE_LOG), np.exp(SAFE_LOG)))
        total = max(expected[column], np.exp(-SAFE_LOG))
        levels = np.interp(drawn, scores, logs) - np.interp(0.0, scores, logs) + np.log(total)
        return _counts(np.exp(np.minimum(levels, SAFE_LOG)), variance[column] / total, rng)

    return Outlook(expected, np.where(counts @ (query.at > query.given), np.inf, 0.0), uncertain, draw)


def _with_minimal_repair(failing: Question[Fit]) -> Outlook:
    """Each cause's failures are a Poisson process, whatever the others do."""
    cause = failing.query.cause
    own = slice(None) if cause is None else slice(cause, cause + 1)
    rising = Question(failing.fits[own], failing.cohorts[own], replace(failing.query, which="cumhazard", cause=None))
    means = rising.answer()
    return _all_failures(rising, means, means)


def _with_replacement(failing: Question[Fit]) -> Outlook:
    query = Renewals(**vars(failing.query.of("cumhazard")), steps=_COARSE_STEPS)
    lives = np.nanmax(replace(failing, query=replace(query, cause=None)).answer(), initial=0.0)
    if lives > _MOST_REPLACEMENTS:
        raise DataError(
            f"A unit would be replaced about {lives:.2g} times, and at most {_MOST_REPLACEMENTS:,} can be followed. "
            "Shorten the horizons, and check that they are in the fit's unit of time."
        )
    fine = replace(query, steps=max(_LEAST_STEPS, _STEPS_PER_LIFE * int(np.ceil(lives))))
    with np.errstate(all="ignore"):
        laws = [cohort.law(fit)[..., None] for fit, cohort in zip(failing.fits, failing.cohorts, strict=True)]
        return _all_failures(replace(failing, query=query), *fine.mean_and_variance(laws))


REPAIRS = {"none": _next_failures, "minimal": _with_minimal_repair, "new": _with_replacement}


def outlook(failing: Question[Fit], repair: str) -> Outlook:
    is_lost = np.isnan(failing.answer()).any(axis=1)
    if is_lost.any():
        raise DataError(
            f"By this fit no unit reaches the age {failing.query.given[is_lost][0, 0]:g}. Check that the ages are in "
            "the fit's unit of time."
        )
    return REPAIRS[repair](failing)


def _futures(outlook: Outlook, size: int, tail: float, rng: np.random.Generator) -> Iterator[Array]:
    """So many random numbers of failures, for one horizon after another."""
    # Even the Weibull is profiled, since a forecast often rests on a handful of failures.
    interval = "profile" if all(map(PROFILE.permits, outlook.uncertain.fits)) else None
    scores, averages = confidence_nodes(Estimate(outlook.uncertain, average=True, interval=interval), tail)
    evenly_normal = special.ndtri((np.arange(size) + 0.5) / size)
    for column, most in enumerate(outlook.most):
        yield outlook.draw(column, scores, averages[:, 0, column], rng, evenly_normal) if most else np.zeros(size)


def forecast_failures(
    outlooks: Sequence[Outlook], weights: Array, alpha: float, side: str, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The expected number of failures within each of some increasing horizons, and its prediction limits.

    The futures of several models are pooled by their weights.
    """
    tail, sizes = tail_share(alpha, side), np.round(_FUTURES * weights).astype(int)
    futures = (
        _futures(each, size, tail, rng) for each, size in zip(outlooks, sizes, strict=True) if size >= _FEWEST_FUTURES
    )
    limits = [
        np.quantile(np.concatenate(drawn), [tail, 1 - tail], method="inverted_cdf")
        for drawn in zip(*futures, strict=True)
    ]
    lower, upper = np.maximum.accumulate(limits).T  # or chance could let a later limit fall below an earlier
    expected = weights @ np.array([each.expected for each in outlooks])
    return expected, np.where(side == "upper", 0, lower), outlooks[0].most if side == "lower" else upper
