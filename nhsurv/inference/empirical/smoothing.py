"""The hazard of the data, without a model."""

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import RIGHT, Sample
from nhsurv.inference.empirical.nonparametric import StepCurve

FEWEST_EVENTS = 10  # with fewer, a smooth shows its kernel and little else
_BINS = 60  # of equal length, and as many again with equal numbers of events
_NEWTON_STEPS = 15


def interval_rates(curve: StepCurve) -> tuple[Array, Array]:
    """For inspection counts: the edges of the intervals, and the constant hazard that gives each one's fall."""
    edges = np.unique(np.r_[curve.starts, curve.times])
    survival = np.r_[1.0, curve.survival][np.searchsorted(curve.times, edges, side="right")]
    edges, survival = edges[survival > 0], survival[survival > 0]
    return edges, -np.diff(np.log(survival)) / np.diff(edges)


def _time_at_risk(sample: Sample, curve: StepCurve, edges: Array) -> Array:
    """In each bin. An event that is known to an interval counts as in the middle of its step."""
    censored = sample.kind == RIGHT
    moments = np.r_[sample.entries, sample.time[censored], (curve.starts + curve.times) / 2]
    changes = np.r_[sample.counts, -sample.counts[censored], -curve.deaths]
    bins = np.clip(np.searchsorted(edges, moments, side="right") - 1, 0, len(edges) - 2)
    net = np.bincount(bins, changes, len(edges) - 1)
    inside = np.bincount(bins, changes * (edges[bins + 1] - np.maximum(moments, edges[0])), len(edges) - 1)
    return np.maximum((np.cumsum(net) - net) * np.diff(edges) + inside, 0.0)


def _local_rates(deaths: Array, exposure: Array, distance: Array) -> Array:
    """For each row of bins, the rate at distance 0 under a Poisson model whose log is linear in the distance.

    The slope has a standard normal prior, in units of the distance's spread, which matters only where events are few.
    """
    distance = distance / np.sqrt(np.average(distance**2, axis=1, weights=exposure, keepdims=True))
    events, slope = deaths.sum(axis=1, keepdims=True), np.zeros((len(deaths), 1))
    with np.errstate(divide="ignore"):
        log_exposure = np.log(exposure)
    for _ in range(_NEWTON_STEPS):
        tilted = np.exp(log_exposure + slope * distance)
        mean = np.average(distance, axis=1, weights=tilted, keepdims=True)
        variance = np.average((distance - mean) ** 2, axis=1, weights=tilted, keepdims=True)
        score = (deaths * (distance - mean)).sum(axis=1, keepdims=True) - slope
        slope += np.clip(score / (events * variance + 1), -0.5, 0.5)
    return events[:, 0] / np.exp(log_exposure + slope * distance).sum(axis=1)


def smoothed_hazard(sample: Sample, curve: StepCurve) -> tuple[Array, Array]:
    """Times, and the hazard at them by local likelihood (Loader 1999); both are empty where events are too few.

    Unlike a plain kernel estimate, this has no bias of the first order at time 0. The kernel is narrow where events
    are dense: it is Gaussian in the mean of two shares, of the events and of the time that have passed.
    """
    events, middles = curve.deaths.sum(), (curve.starts + curve.times) / 2
    if events < FEWEST_EVENTS or len(middles) < 3:
        return np.empty(0), np.empty(0)
    counted = sample.counts > 0
    start, end = sample.entries[counted].min(), max(sample.time[counted].max(), curve.times[-1])
    passed, even = np.cumsum(curve.deaths) / events, np.linspace(0, 1, _BINS + 1)
    edges = np.unique(np.r_[start, end, start + (end - start) * even[1:-1], np.interp(even[1:-1], passed, middles)])
    times = (edges[:-1] + edges[1:]) / 2
    deaths, exposure = np.histogram(middles, edges, weights=curve.deaths)[0], _time_at_risk(sample, curve, edges)

    position = ((np.cumsum(deaths) - deaths / 2) / events + (times - start) / (end - start)) / 2
    # The usual rate for a bandwidth, but no finer than a few bins or than the curve's largest step.
    bandwidth = max(0.3 * events**-0.2, 2 / _BINS, curve.deaths.max() / events / 2)
    at_risk = exposure / np.diff(edges)
    # Where few of the n subjects are left, the smooth would draw the eye to noise.
    is_crowded = at_risk >= min(2 * np.sqrt(at_risk.max()), at_risk.max() / 5)
    # Before the first few events, the smooth would be an extrapolation.
    shown = is_crowded & (times >= np.interp(min(3 / events, 0.1), passed, middles))
    kernel = np.exp(-0.5 * ((position - position[shown, None]) / bandwidth) ** 2)
    # On the root of time, both a power of time near 0 and an exponential later on are nearly log-linear.
    distance = np.sqrt(times) - np.sqrt(times[shown, None])
    return times[shown], _local_rates(kernel * deaths, kernel * exposure, distance)
