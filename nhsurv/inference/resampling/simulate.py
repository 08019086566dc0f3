"""New lifetimes from a fit, and new data sets with the design and censoring of the old."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.floats import SAFE_LOG
from nhsurv.data.rows.sample import EXACT, LEFT, RIGHT, Sample, from_bounds
from nhsurv.data.rows.subjects import Subjects
from nhsurv.distributions.law import Law
from nhsurv.estimation.fit import Fit
from nhsurv.inference.empirical.nonparametric import product_limit
from nhsurv.inference.permits import SIMULATION
from nhsurv.inference.quantities.cohort import law_of


def lifetimes(law: Law, shape: Sequence[int], rng: np.random.Generator, given: Array | None = None) -> Array:
    """Random lifetimes, of subjects known to have outlived `given` if it is passed."""
    if given is None or not given.any():
        return law.family.draw(law.links, tuple(shape), rng)
    with np.errstate(all="ignore"):
        level = np.logaddexp(law.log_cumulative(given), np.log(rng.standard_exponential(tuple(shape))))
        return np.maximum(np.exp(law.log_time(level)), given)


def _censoring_times(
    time: Array, is_censored: Array, entry: Array | None, count: int, rng: np.random.Generator
) -> Array:
    """Count × rows: a censored row's own time, and for any other a later one that the censored rows make plausible.

    This is the conditional bootstrap of Davison and Hinkley (1997, section 3.5). Past the last of them it gives inf.
    """
    curve = product_limit(Sample(time, np.where(is_censored, EXACT, RIGHT), entry=entry))
    reached = np.r_[1.0, curve.survival][np.searchsorted(curve.times, time)]
    steps = np.searchsorted(-curve.survival, -reached * rng.random((count, len(time))), side="right")
    return np.where(is_censored, time, np.r_[curve.times, np.inf][steps])


def template(fit: Fit) -> Sample:
    """The rows that `replicas` imitates, one for each subject, or an error if it cannot."""
    SIMULATION.require(fit, "Simulating the data again")
    return fit.sample.one_row_each()


def _law_with_frailties(fit: Fit, sample: Sample, count: int, rng: np.random.Generator) -> Law:
    """Each row's law, with a frailty drawn for its group, given that the group lived to its entries."""
    frailty, groups = fit.specification.frailty, sample.frailty_groups
    if frailty is None or groups is None:
        return law_of(fit, sample.designs)
    with np.errstate(all="ignore"):
        at_entry = law_of(fit, sample.designs, log_frailties=np.zeros(1)).cumulative(sample.entries)
        shape, survived = np.exp(-fit.log_frailty_variance), np.bincount(groups, at_entry * sample.first_spells)
        drawn = np.log(rng.gamma(shape, 1 / (shape + survived), (count, len(survived))))
    return law_of(fit, sample.designs, log_frailties=np.maximum(drawn, -SAFE_LOG)[:, groups])


def _follow_up(sample: Sample, count: int, rng: np.random.Generator) -> Array:
    """When each row would be censored on the right. A subject's earlier spells end where they did."""
    last, entries, limits = sample.last_spells, sample.entry, np.tile(sample.time, (count, 1))
    if sample.subjects is not None:
        entries = Subjects(sample).totals(sample.entries * sample.first_spells)[sample.subjects[last]]
    limits[:, last] = _censoring_times(sample.time[last], sample.kind[last] == RIGHT, entries, count, rng)
    return limits


def _draw_times(fit: Fit, sample: Sample, count: int, rng: np.random.Generator) -> Array:
    """Count × rows: lifetimes that end between each row's entry and any right truncation."""
    shape, law = (count, len(sample)), _law_with_frailties(fit, sample, count, rng)
    if sample.right_truncation is None:
        spells = fit.equivalent(sample)
        return np.maximum(lifetimes(law, shape, rng, spells.entry) - (spells.entries - sample.entries), sample.entries)
    with np.errstate(all="ignore"):
        start, end = (law.log_cumulative(time) for time in (sample.entries, sample.right_truncation))
        seen = np.where(np.isinf(sample.right_truncation), 1.0, -np.expm1(np.exp(start) - np.exp(end)))
        level = np.logaddexp(start, np.log(-np.log1p(-seen * rng.random(shape))))
        return np.clip(np.exp(law.log_time(level)), sample.entries, sample.right_truncation)


def replicas(
    fits: Sequence[Fit], templates: Sequence[Sample], count: int, rng: np.random.Generator
) -> list[list[Sample]]:
    """For each cause's fit, data sets with its template's covariates, truncation, groups and pattern of censoring.

    A row ends at the earliest of the causes' times, and the others see it censored.
    """
    times = np.array([_draw_times(fit, rows, count, rng) for fit, rows in zip(fits, templates, strict=True)])
    any_cause = replace(templates[0], kind=np.min([rows.kind for rows in templates], axis=0))
    drawn = list(zip(_censored_like(any_cause, times.min(axis=0), rng), times.argmin(axis=0), strict=True))
    return [
        [replace(rows, time=each.time, kind=np.where(first == cause, each.kind, RIGHT)) for each, first in drawn]
        for cause, rows in enumerate(templates)
    ]


def _censored_like(sample: Sample, times: Array, rng: np.random.Generator) -> Iterator[Sample]:
    """The outcomes for each row of lifetimes."""
    lower = upper = np.clip(times, 1e-300, 1e300)
    if (sample.kind == RIGHT).any() or np.isinf(times).any():
        limit = _follow_up(sample, len(times), rng)
        if sample.right_truncation is not None:
            limit = np.where(np.isfinite(sample.right_truncation), np.inf, limit)
        limit = np.where(np.isinf(times), np.minimum(limit, sample.time.max()), limit)  # the cured are censored too
        lower, upper = np.minimum(lower, limit), np.where(times > limit, np.inf, upper)
    if (sample.kind == LEFT).any():
        with np.errstate(divide="ignore"):  # left censoring is right censoring in reciprocal time
            limit = 1 / _censoring_times(1 / sample.time, sample.kind == LEFT, None, len(times), rng)
        early = (times <= limit) & np.isfinite(upper)
        lower, upper = np.where(early, 0.0, lower), np.where(early, limit, upper)
    for ends in zip(lower, upper, strict=True):
        drawn = replace(from_bounds(*ends, sample.entry), subjects=sample.subjects)
        # The spells that follow a subject's event are emptied, so that the rows stay those of the template.
        kept = Subjects(drawn).until_first_event()
        yield Sample(np.where(kept, drawn.time, drawn.entries), np.where(kept, drawn.kind, RIGHT))
