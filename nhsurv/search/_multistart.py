"""Lanes that climb side by side, in rounds, after each of which the repeats and the stragglers are dropped."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.model.groups import Samples
from nhsurv.model.likelihood import Likelihood
from nhsurv.model.specification import Specification
from nhsurv.search._marking import mark_edges
from nhsurv.search.effort import Effort
from nhsurv.search.newton import Lanes, begin, climb

_COEFFICIENT_REACH = 250.0  # as far as a parameter's link is searched

# A lane stops when a step promises less than this. In large data the rounding error of the sum is the larger.
_EXPLORING_TOLERANCE, _FINAL_TOLERANCE, _ROUNDING_PER_ROW = 1e-3, 1e-9, 1e-12
_SUMMARY_STRICTNESS = 10  # a ridge walked this much further on a summary needs no step on all rows
_EXPLORING_FLATNESS = _EXPLORING_TOLERANCE / 30  # the tolerance by which an explored lane is judged irregular

_ROUND, _COSTLY_ROUND = 40, 8  # iterations between two looks at the lanes
_COSTLY_ROWS = 5000  # from here on, an iteration costs far more than a look

# A lane that gains less than this for each iteration of a round crawls along a slow limit, with nothing left that
# matters. One that is under the second pace after the last round is on such a ridge too.
_CRAWL, _LAST_CRAWL = 2e-7, 0.025
_FORESIGHT = 10  # the rounds for which a lane behind the best is credited with its present pace

# On a finer likelihood, a peak is credited with this many times the gain that it promises, and this much more.
_OPTIMISM, _BENEFIT_OF_DOUBT = 5.0, 0.5
_SAME_VALUE, _SAME_IN_TOLERANCES = 1e-4, 3  # lanes as close as the larger of these are at one peak


@dataclass(eq=False)
class Multistart:
    """The stages of a search for one model's maxima, on a batch of samples with the same kinds of row."""

    specification: Specification
    samples: Samples
    held: Array  # samples × P, with NaN where a value is estimated
    origin: Array  # samples × P: where each position would be for a typical sample on this time scale
    effort: Effort
    limits: tuple[Array, Array] | None = None  # samples × P, for bounds narrower than the parameters' reach

    @cached_property
    def size(self) -> float:
        """The subjects in the largest sample."""
        return max(sum(group.total for group in groups) for groups in self.samples)

    @cached_property
    def tolerance(self) -> float:
        return max(_FINAL_TOLERANCE, _ROUNDING_PER_ROW * self.size)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Samples × estimated positions."""
        specification = self.specification
        reach = np.full(self.held.shape[1], _COEFFICIENT_REACH)
        reach[specification.n_coefficients :] = [each.reach for each in specification.slots.parameters]
        lower, upper = self.origin - reach, self.origin + reach
        if self.limits is not None:
            lower, upper = np.maximum(lower, self.limits[0]), np.minimum(upper, self.limits[1])
        # A position that is free in the model may still be held for this search.
        lower, upper = (np.where(np.isnan(self.held), end, self.held) for end in (lower, upper))
        return lower[:, specification.free], upper[:, specification.free]

    def begin(self, likelihood: Likelihood, points: Array, owners: Array) -> Lanes:
        return begin(likelihood, points, owners, self.bounds)

    def carry(self, lanes: Lanes, likelihood: Likelihood, margin: float) -> Lanes:
        """The lanes on a finer likelihood, less the peaks that are now clearly out of reach of the best."""
        moved = self.begin(likelihood, lanes.point, lanes.owner)
        moved.iterations, moved.edge = lanes.iterations, lanes.edge
        if len(lanes) <= len(self.samples):
            return moved
        hope = moved.value + _OPTIMISM * moved.quadratic(self.specification.free).promise + _BENEFIT_OF_DOUBT
        return moved[~lanes.converged | (hope >= moved.to_beat(lanes.at_peak) - margin)]

    def explore(self, likelihood: Likelihood, lanes: Lanes, margin: float) -> Lanes:
        """Climb far enough to tell the peaks apart, and keep those within `margin` of the best."""
        budget = self._budget(self.effort.exploring_iterations)
        while True:
            _climb_round(likelihood, lanes, _EXPLORING_TOLERANCE, _ROUND, budget)
            budget -= _ROUND
            self._mark_edges(lanes, likelihood.samples, _EXPLORING_FLATNESS, final=False)
            lanes = self._prune(lanes, _EXPLORING_TOLERANCE, margin)
            self._report(likelihood, lanes)
            if budget <= 0 or not lanes.under_way.any():
                return lanes

    def finish(self, likelihood: Likelihood, lanes: Lanes, probed: Samples, margin: float) -> Lanes:
        """Climb to the top, or to the end of a ridge. Edges are looked for next to the events of `probed`."""
        tolerance = self.tolerance if likelihood.samples is self.samples else self.tolerance / _SUMMARY_STRICTNESS
        length = _COSTLY_ROUND if likelihood.rows > _COSTLY_ROWS else _ROUND
        budget = self._budget(self.effort.final_iterations)
        while True:
            pace = _climb_round(likelihood, lanes, tolerance, length, budget)
            budget = max(budget - length, 0)
            if not budget and self.effort.iterations is None:
                lanes.converged |= pace < _LAST_CRAWL
            self._mark_edges(lanes, probed, self.tolerance, final=True)
            hopeless = lanes.value + pace * min(budget, _FORESIGHT * length) < lanes.to_beat(lanes.at_peak)
            lanes = self._prune(lanes[~(lanes.under_way & hopeless)], tolerance, margin)
            self._report(likelihood, lanes)
            if not budget or not lanes.under_way.any():
                return lanes

    def _budget(self, iterations: int) -> int:
        return iterations if self.effort.iterations is None else self.effort.iterations

    def _mark_edges(self, lanes: Lanes, samples: Samples, tolerance: float, final: bool) -> None:
        mark_edges(lanes, self.specification, samples, self.origin, tolerance, self.effort.margin, self.size, final)

    def _prune(self, lanes: Lanes, tolerance: float, margin: float) -> Lanes:
        """Keep each sample's distinct leaders, best first, and its best edge last."""
        order = np.lexsort((-lanes.value, lanes.edge, lanes.owner))
        lanes = lanes[order[np.isfinite(lanes.value[order])]]
        if len(lanes) < 2:
            return lanes
        repeated = _repeats(lanes, max(_SAME_IN_TOLERANCES * tolerance, _SAME_VALUE))
        # A lane on its way may yet prove an edge, so only a peak sets the standard.
        behind = lanes.value < lanes.to_beat(lanes.at_peak) - margin
        lanes = lanes[~repeated & ~behind]
        return lanes[(_ranks(lanes) < self.effort.most_kept) | lanes.edge]

    def _report(self, likelihood: Likelihood, lanes: Lanes) -> None:
        if self.effort.report and len(lanes):
            self.effort.report(
                f"{likelihood.rows} rows: best log-likelihood {lanes.value.max():.6f} after "
                f"{lanes.iterations.max()} iterations; {len(lanes)} candidate(s) kept"
            )


def _climb_round(likelihood: Likelihood, lanes: Lanes, tolerance: float, length: int, budget: int) -> Array:
    """Climb for one round, and return each lane's gain for each iteration: infinite if the budget cut it short."""
    before = lanes.value.copy()
    climb(likelihood, lanes, tolerance, min(length, budget))
    if budget < length:
        return np.full(len(lanes), np.inf)
    pace = (lanes.value - before) / length
    lanes.converged |= pace < _CRAWL * length
    return pace


def _repeats(lanes: Lanes, same: float) -> Array:
    """Which of the sorted lanes add nothing to the one before: a second edge, or the same peak again."""
    same_sample = np.diff(lanes.owner, prepend=-1) == 0
    same_kind = lanes.edge == np.roll(lanes.edge, 1)
    same_value = np.diff(lanes.value, prepend=0) > -same
    return same_sample & same_kind & (lanes.edge | same_value)


def _ranks(lanes: Lanes) -> Array:
    """Each sorted lane's rank in its sample.

    Peaks and lanes under way are counted apart, so that those bound for an edge cannot crowd the peaks out.
    """
    firsts = np.searchsorted(lanes.owner, lanes.owner)
    peaks_before = np.cumsum(lanes.converged) - lanes.converged
    peaks_before -= peaks_before[firsts]
    lanes_before = np.arange(len(lanes)) - firsts
    return np.where(lanes.converged, peaks_before, lanes_before - peaks_before)
