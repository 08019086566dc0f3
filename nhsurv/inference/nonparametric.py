"""The model-free survival curve: Kaplan and Meier's, or Turnbull's where events are known only to intervals."""

from dataclasses import dataclass

import numpy as np

from nhsurv._types import Array
from nhsurv.data.sample import RIGHT, Sample


@dataclass(frozen=True, eq=False)
class StepCurve:
    times: Array
    survival: Array  # just after each time

    @property
    def before(self) -> Array:
        return np.r_[1.0, self.survival[:-1]]


def product_limit(sample: Sample) -> StepCurve:
    """Self-consistent product-limit estimate, with weights and late entry. One pass unless there are intervals.

    Written here because this room may not import a host, and scipy's `ecdf` has no weights, entry or intervals.
    """
    if sample.weights is not None:
        sample = sample.take(sample.weights > 0)
    lower, upper = sample.bounds()
    weights, failed = sample.counts, sample.kind != RIGHT
    times = np.unique(upper[failed])
    size = len(times) + 1

    def tally(positions: Array, amounts: Array) -> Array:
        return np.bincount(positions, amounts, size + 1)[:size]

    # A row's event lies at one of times[first:last].
    last = np.searchsorted(times, np.where(failed, upper, lower), side="right")
    first = np.minimum(np.searchsorted(times, lower, side="right"), last - 1)[failed]
    joined = np.searchsorted(times, sample.entries, side="right" if sample.entry is not None else "left")
    joined[failed] = np.minimum(joined[failed], first)
    present = np.cumsum(tally(joined, weights) - tally(last[~failed], weights[~failed]))
    survival = 1 - np.arange(size) / size
    for _ in range(1 if sample.is_right_censored else 2000):
        density = weights[failed] / np.maximum(survival[first] - survival[last[failed]], 1e-300)
        deaths = -np.diff(survival) * np.cumsum(tally(first, density) - tally(last[failed], density))[:-1]
        at_risk = present[:-1] - (np.cumsum(deaths) - deaths)
        hazard = np.clip(deaths / np.maximum(at_risk, 1e-300), 0.0, 1.0)
        previous, survival = survival, np.r_[1.0, np.cumprod(1 - hazard)]
        if np.abs(survival - previous).max() < 1e-7:
            break
    return StepCurve(times, survival[1:])


def total_time_on_test(sample: Sample) -> tuple[Array, Array]:
    """The share failed and the scaled area under the survival curve, at each event time and at 0."""
    curve = product_limit(sample)
    area = np.cumsum(curve.before * np.diff(curve.times, prepend=0.0))
    failed = 1 - curve.survival
    return np.r_[0.0, failed / failed[-1]], np.r_[0.0, area / area[-1]]
