"""Lanes that climb side by side, in rounds, after each of which the repeats and the stragglers are dropped."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.model.groups import Samples, count_events
from nhsurv.model.objective import Objective
from nhsurv.model.specification import Specification
from nhsurv.search._marking import Suspects
from nhsurv.search._round import Round
from nhsurv.search.effort import Effort
from nhsurv.search.newton import Lanes, begin, climb

# A lane stops when a step promises less than this. In large data the rounding error of the sum is the larger.
_EXPLORING_TOLERANCE, _FINAL_TOLERANCE, _ROUNDING_PER_EVENT = 1e-3, 1e-9, 1e-12
_SUMMARY_STRICTNESS = 10  # a ridge walked this much further on a summary needs no step on all rows
_EXPLORING_FLATNESS = _EXPLORING_TOLERANCE / 30  # the tolerance by which an explored lane is judged irregular

_STIFFNESSES, _PATH_TOLERANCE = 10.0 ** np.arange(0, 7), 1e-6

_UNFINISHED_ERROR = 0.2  # what a lane that has only explored may still gain

_ROUND, _COSTLY_ROUND = 20, 8  # iterations between two looks for edges
_COSTLY_ROWS = 5000  # from here on, an iteration costs far more than a look

# A lane that gains less than this for each iteration of a round crawls along a slow limit, with nothing left that
# matters. One that is under the second pace after the last round is on such a ridge too.
_CRAWL, _LAST_CRAWL = 4e-6, 0.025

# On a finer likelihood, a peak is credited with this many times the gain that it promises, and this much more.
_OPTIMISM, _BENEFIT_OF_DOUBT = 5.0, 0.5
_SAME_VALUE, _SAME_IN_TOLERANCES = 1e-4, 3  # lanes as close as the larger of these are at one peak


@dataclass(eq=False)
class Multistart:
    """The stages of a search for one model's maxima, on a batch of samples with the same forms of row."""

    specification: Specification
    samples: Samples
    detail: Samples  # the same in the fewest rows that show all their detail, where edges are looked for
    held: Array  # samples × P, with NaN where a value is estimated
    origin: Array  # samples × P: where each position would be for a typical sample on this time scale
    effort: Effort

    @cached_property
    def events(self) -> float:
        """The most events in a sample. Its information, and the rounding error of its sum, grow with these."""
        return max(map(count_events, self.samples))

    @cached_property
    def tolerance(self) -> float:
        return max(_FINAL_TOLERANCE, _ROUNDING_PER_EVENT * self.events)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Samples × estimated positions."""
        ends = self.origin - self.specification.layout.reaches, self.origin + self.specification.layout.reaches
        # A position that is free in the model may still be held for this search.
        lower, upper = (
            np.where(np.isnan(self.held), end, self.held)[:, self.specification.layout.free] for end in ends
        )
        return lower, upper

    def begin(self, objective: Objective, points: Array, owners: Array) -> Lanes:
        return begin(objective, points, owners, self.bounds)

    def carry(self, lanes: Lanes, objective: Objective, margin: float) -> Lanes:
        """The lanes on a finer likelihood, less the peaks that are now clearly out of reach of the best."""
        moved = self.begin(objective, lanes.point, lanes.owner)
        moved.iterations, moved.edge = lanes.iterations, lanes.edge
        moved.radius = np.maximum(moved.radius, lanes.radius)
        if len(lanes) <= len(self.samples):
            return moved
        hope = moved.value + _OPTIMISM * moved.quadratic(self.specification.layout.free).promise + _BENEFIT_OF_DOUBT
        return moved[~lanes.converged | (hope >= moved.to_beat(lanes.at_peak) - margin)]

    def explore(self, objective: Objective, lanes: Lanes, margin: float) -> Lanes:
        """Climb far enough to tell the peaks apart, and keep those within `margin` of the best."""
        budget, lanes = self._budget(self.effort.exploring_iterations), self._within_constraints(objective, lanes)
        while True:
            progress = self._climb(objective, lanes, _EXPLORING_TOLERANCE, min(_ROUND, budget), are_starts=True)
            budget -= _ROUND
            lanes.converged |= progress.pace < _CRAWL
            kept = self._probed_leaders(lanes, margin + _UNFINISHED_ERROR)
            waiting = (lanes.under_way & ~progress.out_of_the_running(lanes))[kept]
            lanes = lanes[kept]
            self._report(objective, lanes)
            if budget <= 0 or not waiting.any():
                return lanes

    def finish(self, objective: Objective, lanes: Lanes, margin: float) -> Lanes:
        """Climb to the top, or to the end of a ridge."""
        tolerance = self.tolerance if objective.samples is self.samples else self.tolerance / _SUMMARY_STRICTNESS
        length = _COSTLY_ROUND if objective.rows > _COSTLY_ROWS else _ROUND
        budget, lanes = self._budget(self.effort.final_iterations), self._within_constraints(objective, lanes)
        while True:
            progress = self._climb(objective, lanes, tolerance, min(length, budget), are_starts=False)
            if budget >= length:
                is_last = budget == length and self.effort.iterations is None
                lanes.converged |= progress.pace < (_LAST_CRAWL if is_last else _CRAWL)
            budget -= length
            self._suspects.mark_edges(lanes, np.flatnonzero(self._suspects.among(lanes, True)), self.tolerance, True)
            lanes.converged |= progress.at_trailing_limit(lanes)
            lanes.value[lanes.under_way & progress.out_of_the_running(lanes)] = -np.inf
            lanes = lanes[self._leaders(lanes, tolerance, margin)]
            self._report(objective, lanes)
            if budget <= 0 or not lanes.under_way.any():
                return lanes

    def _within_constraints(self, objective: Objective, lanes: Lanes) -> Lanes:
        """The penalty method. A stiff penalty would stop a lane where it first met a constraint, so it grows slowly."""
        if not objective.specification.slots.is_constrained:
            return lanes
        for stiffness in _STIFFNESSES:
            gentle = objective.softened(stiffness)
            climbed = self.begin(gentle, lanes.point, lanes.owner)
            climb(gentle, climbed, _PATH_TOLERANCE, self._budget(_ROUND))
            climbed.iterations += lanes.iterations
            lanes = replace(self.begin(objective, climbed.point, lanes.owner), iterations=climbed.iterations)
            if np.array_equal(lanes.value, climbed.value):  # no constraint binds
                break
        return lanes

    def _budget(self, iterations: int) -> int:
        return iterations if self.effort.iterations is None else self.effort.iterations

    def _climb(self, objective: Objective, lanes: Lanes, tolerance: float, length: int, are_starts: bool) -> Round:
        progress = Round(objective, lanes, self.origin, tolerance, self.effort.shortcuts)
        progress.climb(length, are_starts)
        return progress

    @cached_property
    def _suspects(self) -> Suspects:
        return Suspects(self.specification, self.detail, self.origin, self.effort.margin, self.events)

    def _probed_leaders(self, lanes: Lanes, margin: float) -> Array:
        """The `_leaders` among explored lanes. Only they are probed, and then those that take the place of an edge."""
        is_probed = np.zeros(len(lanes), bool)
        while True:
            kept = self._leaders(lanes, _EXPLORING_TOLERANCE, margin)
            suspects = kept[(self._suspects.among(lanes, final=False) & ~is_probed)[kept]]
            is_probed[suspects] = True
            if not self._suspects.mark_edges(lanes, suspects, _EXPLORING_FLATNESS, final=False):
                return kept

    def _leaders(self, lanes: Lanes, tolerance: float, margin: float) -> Array:
        """The indices of each sample's distinct leaders, best first, and of its best edge last."""
        order = np.lexsort((-lanes.value, lanes.edge, lanes.owner))
        # A lane on its way may yet prove an edge, so only a peak sets the standard.
        close = np.isfinite(lanes.value) & (lanes.value >= lanes.to_beat(lanes.at_peak) - margin)
        order = order[close[order]]
        if len(order) < 2:
            return order
        order = order[~_repeats(lanes, order, max(_SAME_IN_TOLERANCES * tolerance, _SAME_VALUE))]
        if len(order) <= self.effort.most_kept:
            return order
        return order[(_ranks(lanes[order]) < self.effort.most_kept) | lanes.edge[order]]

    def _report(self, objective: Objective, lanes: Lanes) -> None:
        if self.effort.report and len(lanes):
            self.effort.report(
                f"{objective.rows} rows: best log-likelihood {lanes.value.max():.6f} after "
                f"{lanes.iterations.max()} iterations; {len(lanes)} candidate(s) kept"
            )


def _repeats(lanes: Lanes, order: Array, same: float) -> Array:
    """Which lanes, in that order, add nothing to the one before: a second edge, or the same peak again."""
    this, before = order[1:], order[:-1]
    alike = (lanes.owner[this] == lanes.owner[before]) & (lanes.edge[this] == lanes.edge[before])
    same_value = lanes.value[before] - lanes.value[this] < same
    return np.append(False, alike & (lanes.edge[this] | same_value))


def _ranks(lanes: Lanes) -> Array:
    """Each sorted lane's rank in its sample.

    Peaks and lanes under way are counted apart, so that those bound for an edge cannot crowd the peaks out.
    """
    firsts = np.searchsorted(lanes.owner, lanes.owner)
    peaks_before = np.cumsum(lanes.converged) - lanes.converged
    peaks_before -= peaks_before[firsts]
    lanes_before = np.arange(len(lanes)) - firsts
    return np.where(lanes.converged, peaks_before, lanes_before - peaks_before)
