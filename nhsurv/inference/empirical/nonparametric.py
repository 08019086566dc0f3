"""Model-free curves: Kaplan and Meier's, its forms for intervals and truncation, and what follows from them."""

from dataclasses import dataclass, replace

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT, RIGHT, Sample
from nhsurv.inference.empirical._turnbull import Runs, masses_within_windows, survival_with_entry

_MOST_BARS = 60
_NO_STEP = 1e-6  # a step below this share of the mean step is what an iteration leaves in an empty cell


@dataclass(frozen=True, eq=False)
class StepCurve:
    """A survival curve that falls somewhere in each (start, time], or at the time itself where the two are equal."""

    starts: Array
    times: Array
    survival: Array  # just after each time
    deaths: Array  # the number of the sample's events in each step

    @property
    def before(self) -> Array:
        return np.r_[1.0, self.survival[:-1]]

    @property
    def is_grouped(self) -> bool:
        """Whether the steps are a few intervals that fill most of their range, as with inspection counts."""
        widths = self.times - self.starts
        is_few = 0 < len(widths) <= _MOST_BARS
        return bool(is_few and widths.all() and widths.sum() >= (self.times[-1] - self.starts[0]) / 2)

    def corners(self) -> tuple[Array, Array]:
        """The times and heights at both ends of each step, in order. The data say nothing of the way between."""
        times = np.column_stack([self.starts, self.times]).ravel()
        heights = np.column_stack([self.before, self.survival]).ravel()
        is_new = (np.diff(times, prepend=-1.0) != 0) | (np.diff(heights, prepend=1.0) != 0)
        return times[is_new], heights[is_new]

    def plotting_positions(self) -> tuple[Array, Array]:
        """Times and shares failed, between 0 and 1: halfway down an exact step, and at both ends of an interval."""
        fall = self.before - self.survival
        if not len(fall):
            return fall, fall
        stepped = fall > _NO_STEP * fall.mean()
        exact, wide = stepped & (self.starts == self.times), stepped & (self.starts < self.times)
        times = np.r_[self.times[exact], self.times[wide], self.starts[wide]]
        alive = np.r_[(self.survival + fall / 2)[exact], self.survival[wide], self.before[wide]]
        order = np.lexsort((-alive, times))
        times, failed = times[order], 1 - alive[order]
        is_new = (np.diff(times, prepend=-1.0) != 0) | (np.diff(failed, prepend=0.0) != 0)
        shown = is_new & (failed > _NO_STEP * fall.mean()) & (failed < 1)
        return times[shown], failed[shown]


def is_seen_in_full(sample: Sample) -> bool:
    """Whether every subject was followed from time 0 to its event, in one row or in several."""
    from_zero = not sample.has_late_entry
    return from_zero and not sample.kind[sample.last_spells].any() and sample.right_truncation is None


def name_of_curve(sample: Sample) -> str:
    """Whose estimate `product_limit` is for these rows."""
    if not sample.is_right_censored:
        return "Turnbull"
    if sample.right_truncation is None:
        return "Kaplan-Meier"
    if sample.kind.any():
        return "Turnbull"
    return "Lynden-Bell" if sample.entry is None else "Efron-Petrosian"


def _cells(exact: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Where the curve can fall: at an exact time, and from a lower end to an upper end that directly follows it."""
    times = np.unique(np.r_[exact, upper[np.isfinite(upper)]])
    lower = np.sort(lower)
    starts = np.r_[0.0, lower][np.searchsorted(lower, times)]
    starts = np.where(np.isin(times, exact), times, starts)
    is_innermost = starts >= np.r_[0.0, times[:-1]]
    return starts[is_innermost], times[is_innermost]


def product_limit(sample: Sample) -> StepCurve:
    """The nonparametric maximum-likelihood curve, with weights, late entry, intervals and right truncation.

    It is conditional on survival to the first entry, and on failure by the last right-truncation limit. Written here
    because this package may not import a host, and scipy's `ecdf` has no weights, truncation or intervals.
    """
    if sample.weights is not None:
        sample = sample.take(sample.weights > 0)
    (lower, upper), limits, weights = sample.bounds(), sample.right_truncation, sample.counts
    exact = sample.kind == EXACT
    if limits is None:
        starts, times = _cells(lower[exact], lower[~exact], upper[~exact])
    else:
        upper = np.minimum(upper, limits)
        starts, times = _cells(lower[exact], np.r_[lower[~exact], limits], upper[~exact])
    if not len(times):
        return StepCurve(times, times, times, times)

    first = np.searchsorted(times, lower, side="right") - exact
    last = np.searchsorted(times, upper, side="right")
    joined = np.zeros_like(first) if sample.entry is None else np.searchsorted(times, sample.entry, side="right")
    joined = np.minimum(joined, first)
    failed = np.isfinite(upper)
    events = Runs(first[failed], last[failed], weights[failed], len(times))
    if limits is not None:
        # One more cell holds what lies beyond the last time, for the rows that have no limit.
        closed = np.searchsorted(times, limits, side="right") + np.isinf(limits)
        runs = Runs(first, last + ~failed, weights, len(times) + 1)
        survival = np.cumsum(masses_within_windows(runs, replace(runs, first=joined, last=closed))[::-1])[::-1][1:]
    else:
        survival = survival_with_entry(events, Runs(joined, first, weights, len(times)).covering(weights))
    return StepCurve(starts, times, survival, events.deaths(np.maximum(-np.diff(survival, prepend=1.0), 0.0)))


def aalen_johansen(sample: Sample, causes: Array, cause: int) -> tuple[Array, Array]:
    """The times of one cause's events, and its cumulative incidence just after each. A censored row's cause is −1."""
    any_cause = np.where(causes < 0, RIGHT, EXACT)
    curve = product_limit(Sample(sample.time, any_cause, entry=sample.entry, weights=sample.weights))
    own = (causes == cause) & (sample.counts > 0)
    deaths = np.bincount(np.searchsorted(curve.times, sample.time[own]), sample.counts[own], len(curve.times))
    incidence = np.cumsum((curve.before - curve.survival) * deaths / curve.deaths)
    return curve.times[deaths > 0], incidence[deaths > 0]


def mean_cumulative_count(sample: Sample) -> tuple[Array, Array]:
    """The times of recurrent events, and the mean number of a unit's events by each (Nelson 1995)."""
    failed = sample.kind != RIGHT
    times, places = np.unique(sample.time[failed], return_inverse=True)

    def reached(ends: Array) -> Array:
        """The weight of the rows with an end before each time."""
        return np.bincount(np.searchsorted(times, ends, side="right"), sample.counts, len(times) + 1).cumsum()[:-1]

    observed = reached(sample.entries) - reached(sample.time)
    return times, np.cumsum(np.bincount(places, sample.counts[failed]) / observed)


def histogram(curve: StepCurve, bins: Array | int | None, start: float = 0.0) -> tuple[Array, Array]:
    """The edges and densities of bars that hold the curve's fall. By default, inspection counts keep their own."""
    if bins is None and curve.is_grouped:
        edges = np.unique(np.r_[curve.starts, curve.times])
    else:
        by_rice_rule = int(np.clip(2 * curve.deaths.sum() ** (1 / 3), 6, _MOST_BARS))
        edges = np.histogram_bin_edges(curve.times, by_rice_rule if bins is None else bins, (start, curve.times[-1]))
    fall, exact = curve.before - curve.survival, curve.starts == curve.times
    masses = np.histogram(curve.times[exact], edges, weights=fall[exact])[0]
    if not exact.all():
        # A step that is an interval is spread evenly over it.
        ends = np.column_stack([curve.starts, curve.times])[~exact].ravel()
        fallen = np.repeat(np.r_[0.0, np.cumsum(fall[~exact])], 2)[1:-1]
        masses = masses + np.diff(np.interp(edges, ends, fallen))
    return edges, masses / np.diff(edges)


def total_time_on_test(curve: StepCurve, start: float = 0.0) -> tuple[Array, Array]:
    """The share failed and the area under the curve, at `start` and after each step, both scaled to end at 1."""
    flat = curve.before * (curve.starts - np.r_[start, curve.times[:-1]])
    sloping = (curve.before + curve.survival) / 2 * (curve.times - curve.starts)
    area, failed = np.cumsum(flat + sloping), 1 - curve.survival
    return np.r_[0.0, failed / failed[-1]], np.r_[0.0, area / area[-1]]
