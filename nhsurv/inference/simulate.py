"""New lifetimes from a fit, and new data sets with the design and censoring of the old."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.sample import EXACT, LEFT, RIGHT, Sample, from_bounds
from nhsurv.distributions.law import Law
from nhsurv.estimation.fit import Fit
from nhsurv.inference.nonparametric import StepCurve, product_limit
from nhsurv.inference.predictions import law_of


def lifetimes(law: Law, shape: Sequence[int], rng: np.random.Generator, given: Array | None = None) -> Array:
    """Random lifetimes, of subjects known to have outlived `given` if it is passed."""
    if given is None or not given.any():
        return law.family.draw(law.links, tuple(shape), rng)
    with np.errstate(all="ignore"):
        level = np.logaddexp(law.log_cumulative(given), np.log(rng.standard_exponential(tuple(shape))))
        return np.maximum(np.exp(law.log_time(level)), given)


def _beyond(curve: StepCurve, known: Array, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Draws from a step curve, given that they are at least `known`; inf past its last step."""
    reached = np.r_[1.0, curve.survival][np.searchsorted(curve.times, known)]
    position = np.searchsorted(-curve.survival, -reached * rng.random(shape), side="right")
    return np.r_[curve.times, np.inf][position]


def _limits(sample: Sample, kind: int, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Each row's censoring time: its own if it was censored, else one that the censored rows make plausible.

    This is the conditional bootstrap of Davison and Hinkley (1997, section 3.5). Left censoring is right censoring in
    reciprocal time.
    """
    censored = sample.kind == kind
    if kind == RIGHT:
        reverse = Sample(sample.time, np.where(censored, EXACT, RIGHT), entry=sample.entry)
        drawn = _beyond(product_limit(reverse), sample.time, shape, rng)
    else:
        reverse = Sample(1 / sample.time, np.where(censored, EXACT, RIGHT))
        drawn = 1 / _beyond(product_limit(reverse), reverse.time, shape, rng)
    return np.where(censored, sample.time, drawn)


def template(sample: Sample) -> Sample:
    """The rows that `replicas` imitates, or an error if it cannot."""
    if sample.upper is not None:
        raise DataError(
            "Interval-censored data cannot be simulated again, because the inspection times are unknown. Use "
            "bootstrap(method='rows') or profile_interval."
        )
    return sample.one_row_each("Simulating the data again")


def replicas(fit: Fit, sample: Sample, count: int, rng: np.random.Generator) -> list[Sample]:
    """Data sets drawn from the fit, with a template's covariates, entry times and pattern of censoring."""
    shape = (count, len(sample))
    times = lifetimes(law_of(fit, sample.designs), shape, rng, sample.entry)
    lower, upper = (np.clip(times, 1e-300, 1e300) for _ in range(2))
    if (sample.kind == RIGHT).any():
        limit = _limits(sample, RIGHT, shape, rng)
        lower, upper = np.minimum(lower, limit), np.where(times > limit, np.inf, upper)
    if (sample.kind == LEFT).any():
        with np.errstate(divide="ignore"):
            limit = _limits(sample, LEFT, shape, rng)
        early = (times <= limit) & np.isfinite(upper)
        lower, upper = np.where(early, 0.0, lower), np.where(early, limit, upper)
    return [
        replace(from_bounds(*ends, sample.entry), designs=sample.designs) for ends in zip(lower, upper, strict=True)
    ]
