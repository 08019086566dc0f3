"""The number of failures to come among units of known ages.

The expected number is a prediction like any other, so its intervals reach back from a limit. Read as a confidence
distribution, they give the parameters' part of the uncertainty. The units' chance variation gives the rest.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.calculus.floats import SAFE_LOG
from nhsurv.calculus.jets import slopes_along
from nhsurv.estimation.fit import Fit, ModelAtPoint
from nhsurv.inference.intervals.estimates import Estimate, tail_share
from nhsurv.inference.permits import PROFILE
from nhsurv.inference.quantities.fleet import Fleet
from nhsurv.inference.quantities.frailties import group_events, of_groups
from nhsurv.inference.quantities.question import Question
from nhsurv.inference.quantities.renewals import Renewals
from nhsurv.model.contributions import posterior_frailties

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
class Predictive:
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


def _next_failures(failing: Question[Fit]) -> Predictive:
    chances, counts, is_exposed = failing.answer(), _counts_of(failing), failing.query.at > failing.query.given
    exposed = counts @ is_exposed

    def draw(column: int, scores: Array, shares: Array, rng: np.random.Generator, drawn: Array) -> Array:
        rows, among_exposed = is_exposed[:, column], shares * counts.sum() / exposed[column]
        levels = np.interp(drawn, scores, _log_cumulative(among_exposed))
        return _failures(chances[rows, column], counts[rows], levels, rng)

    return Predictive(counts @ chances, exposed, failing, draw)


def _all_failures(uncertain: Question[Fit], means: Array, variances: Array, power: Array | float = 1.0) -> Predictive:
    """From each row's mean and variance at the estimates. Their total varies as a power of `uncertain`'s average."""
    counts, query = _counts_of(uncertain), uncertain.query
    expected, variance = counts @ means, counts @ variances
    powers = np.broadcast_to(power, len(expected))

    def draw(column: int, scores: Array, averages: Array, rng: np.random.Generator, drawn: Array) -> Array:
        logs = np.log(np.clip(averages, np.exp(-SAFE_LOG), np.exp(SAFE_LOG)))
        levels, total = np.interp(drawn, scores, logs), expected[column]
        if not total:  # as before a threshold, which other parameters may put earlier
            return _counts(counts.sum() * np.exp(levels), 1.0, rng)
        levels = np.log(total) + powers[column] * (levels - np.interp(0.0, scores, logs))
        return _counts(np.exp(np.minimum(levels, SAFE_LOG)), variance[column] / total, rng)

    return Predictive(expected, np.where(counts @ (query.at > query.given), np.inf, 0.0), uncertain, draw)


def _with_minimal_repair(failing: Question[Fit]) -> Predictive:
    """Each cause's failures are a Poisson process, whatever the others do."""
    cause = failing.query.cause
    own = slice(None) if cause is None else slice(cause, cause + 1)
    rising = Question(failing.fits[own], failing.cohorts[own], replace(failing.query, which="cumhazard", cause=None))
    means = rising.answer()
    return _all_failures(rising, means, means)


def _with_frailties(failing: Question[Fit], groups: Array | None) -> Predictive:
    """Minimal repair of frail units. Given d events of its group, a frailty is gamma with the shape 1/θ + d."""
    (fit,), (cohort,), query = failing.fits, failing.cohorts, failing.query.of("cumhazard")
    counts, variance = _counts_of(failing), np.exp(fit.log_frailty_variance)

    def rising(model: ModelAtPoint, frailties: Array) -> Question[Any]:
        return Question([model], [replace(cohort, frailties=frailties)], query)

    if groups is None:
        uncertain = rising(fit, np.ones(len(cohort)))
        means = uncertain.answer()
        return _all_failures(uncertain, means, means + variance * means**2)

    def totals(point: Array) -> Array:
        """The expected numbers with the frailties as estimated, and with those that the point gives."""
        model = ModelAtPoint(fit.coordinates, point)
        moved = posterior_frailties(fit.specification, fit.sample, model.vector)[groups]
        return np.array([counts @ rising(model, each).answer() for each in (frailties, moved)])

    frailties = of_groups(fit, fit.sample)[groups]
    means = rising(fit, frailties).answer()
    events = group_events(fit)[groups]
    of_group = pd.DataFrame(counts[:, None] * means).groupby(groups).transform("sum").to_numpy()
    variances = means * (1 + of_group * (variance / (1 + variance * events))[:, None])
    # A higher hazard lowers the frailties, which takes back part of the uncertainty that it has with them held.
    free = fit.layout.free
    slopes = slopes_along(totals, fit.point, np.eye(len(fit.point))[free])
    held, moved = np.einsum("ikh,ij,jkh->kh", slopes, fit.point_covariance[np.ix_(free, free)], slopes)
    return _all_failures(rising(fit, frailties), means, variances, np.sqrt(moved / np.where(held > 0, held, 1.0)))


def _with_replacement(failing: Question[Fit]) -> Predictive:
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


def predictive(fleet: Fleet, horizons: Array, until: float, cause: int | None, repair: str) -> Predictive:
    failing = fleet.merged().failing(horizons, until, cause)
    is_lost = np.isnan(failing.answer()).any(axis=1)
    if is_lost.any():
        raise DataError(
            f"By this fit no unit reaches the age {failing.query.given[is_lost][0, 0]:g}. Check that the ages are in "
            "the fit's unit of time."
        )
    return _with_frailties(failing, fleet.groups) if fleet.fits[0].specification.frailty else REPAIRS[repair](failing)


def _futures(predictive: Predictive, size: int, tail: float, rng: np.random.Generator) -> Iterator[Array]:
    """So many random numbers of failures, for one horizon after another."""
    # Even the Weibull is profiled, since a forecast often rests on a handful of failures.
    fits = predictive.uncertain.fits
    average = Estimate(predictive.uncertain, average=True)
    if all(map(PROFILE.permits, fits)) and any(fit.events for fit in fits) and not average.is_nearly_normal:
        average = Estimate(predictive.uncertain, average=True, interval="profile")
    scores, averages = average.confidence_nodes(tail)
    evenly_normal = special.ndtri((np.arange(size) + 0.5) / size)
    for column, most in enumerate(predictive.most):
        yield predictive.draw(column, scores, averages[:, 0, column], rng, evenly_normal) if most else np.zeros(size)


def forecast_failures(
    predictives: Sequence[Predictive], weights: Array, alpha: float, side: str, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The expected number of failures within each of some increasing horizons, and its prediction limits.

    The futures of several models are pooled by their weights.
    """
    tail, sizes = tail_share(alpha, side), np.round(_FUTURES * weights).astype(int)
    pairs = zip(predictives, sizes, strict=True)
    futures = (_futures(each, size, tail, rng) for each, size in pairs if size >= _FEWEST_FUTURES)
    limits = [
        np.quantile(np.concatenate(drawn), [tail, 1 - tail], method="inverted_cdf")
        for drawn in zip(*futures, strict=True)
    ]
    lower, upper = np.maximum.accumulate(limits).T  # or chance could let a later limit fall below an earlier
    expected = weights @ np.array([each.expected for each in predictives])
    return expected, np.where(side == "upper", 0, lower), predictives[0].most if side == "lower" else upper
