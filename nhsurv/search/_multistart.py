"""Lanes that climb side by side, in rounds, after each of which the repeats and the stragglers are dropped."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.model.groups import Samples, count_events
from nhsurv.model.objective import Objective
from nhsurv.model.specification import Specification
from nhsurv.search._early_stopping import EarlyStopping
from nhsurv.search._starts import FAR_ALONG
from nhsurv.search.edges import NEAREST_EDGE, are_edges
from nhsurv.search.effort import SUMMARY_ERROR, Effort
from nhsurv.search.newton import Lanes, begin, climb
from nhsurv.search.quadratic import MOST_LEFT

# A lane has converged when a Newton step promises less than this.
_EXPLORING_TOLERANCE = 1e-3
_FINAL_TOLERANCE = 1e-9
_ROUNDING_PER_EVENT = 1e-12  # in large data the rounding error of the sum is the larger
_SAME_VALUE = 1e-4  # lanes whose values are this close are at one peak, and one that gains less in a round has arrived

_ROUND = 20  # iterations. After fewer, a lane on its way to a slow limit is still too low to be kept
_LAST_GAIN = 0.5  # a lane that gains less in the last round has not failed, but crawls along a slow limit

_STIFFNESSES = 10.0 ** np.arange(7)  # of the stages that lead up to a constraint's own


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
        """Samples × estimated positions. A position that is free in the model may still be held for this search."""
        layout = self.specification.layout
        ends = self.origin - layout.reaches, self.origin + layout.reaches
        lower, upper = (np.where(np.isnan(self.held), end, self.held)[:, layout.free] for end in ends)
        return lower, upper

    def begin(self, objective: Objective, points: Array, owners: Array) -> Lanes:
        return begin(objective, points, owners, self.bounds)

    def carry(self, lanes: Lanes, objective: Objective, margin: float) -> Lanes:
        """The lanes on finer rows, less the peaks that cannot come within `margin` of the best there."""
        moved = self.begin(objective, lanes.point, lanes.owner)
        moved.iterations, moved.edge = lanes.iterations, lanes.edge
        moved.radius = np.maximum(moved.radius, lanes.radius)
        if len(lanes) <= len(self.samples):
            return moved
        best_case = moved.value + MOST_LEFT * moved.quadratic(self.specification.layout.free).promise + SUMMARY_ERROR
        return moved[~lanes.converged | (best_case >= moved.to_beat(lanes.at_peak) - margin)]

    def explore(self, objective: Objective, lanes: Lanes, margin: float) -> Lanes:
        """Climb from starts far enough to tell the peaks apart, and keep those within `margin` of the best."""
        return self._in_rounds(objective, lanes, margin + SUMMARY_ERROR, _EXPLORING_TOLERANCE, final=False)

    def finish(self, objective: Objective, lanes: Lanes, margin: float) -> Lanes:
        """Climb to the top, or to the end of a ridge. One that is walked further on a summary needs no more steps."""
        tolerance = self.tolerance if objective.samples is self.samples else self.tolerance / 10
        return self._in_rounds(objective, lanes, margin, tolerance, final=True)

    def _in_rounds(self, objective: Objective, lanes: Lanes, margin: float, tolerance: float, final: bool) -> Lanes:
        left = self._allowed(self.effort.final_iterations if final else self.effort.exploring_iterations)
        lanes, is_unfinished = self._within_constraints(objective, lanes), np.ones(len(self.held), bool)
        while True:
            before = lanes.value.copy()
            stopping = EarlyStopping(lanes, self._from_origin, not final, bool(self.specification.family.parts))
            climb(objective, lanes, tolerance, min(_ROUND, left), stopping if self.effort.shortcuts else None)
            left -= _ROUND
            if left >= 0:
                is_last = final and not left and self.effort.iterations is None
                has_arrived = lanes.value - before < (_LAST_GAIN if is_last else _SAME_VALUE)
                lanes.converged |= has_arrived & ~stopping.lagging()
            if self.specification.has_edges:
                self._mark_edges(lanes, is_unfinished[lanes.owner], tolerance, margin, final)
            if final:
                self._settle(lanes, stopping.lagging())
            kept = self._leaders(lanes, tolerance, margin)
            goes_on, lanes = (lanes.under_way & ~stopping.lagging())[kept].any(), lanes[kept]
            is_unfinished = np.bincount(lanes.owner, lanes.under_way, len(self.held)) > 0
            self._report(objective, lanes)
            if left <= 0 or not goes_on:
                return lanes

    def _allowed(self, iterations: int) -> int:
        return iterations if self.effort.iterations is None else self.effort.iterations

    def _within_constraints(self, objective: Objective, lanes: Lanes) -> Lanes:
        """The penalty method. A stiff penalty would stop a lane where it first met a constraint, so it grows slowly."""
        if not self.specification.slots.is_constrained:
            return lanes
        for stiffness in _STIFFNESSES:
            gentle = objective.softened(stiffness)
            climbed = self.begin(gentle, lanes.point, lanes.owner)
            climb(gentle, climbed, _SAME_VALUE / 100, self._allowed(_ROUND))
            climbed.iterations += lanes.iterations
            lanes = replace(self.begin(objective, climbed.point, lanes.owner), iterations=climbed.iterations)
            if np.array_equal(lanes.value, climbed.value):  # no constraint binds
                break
        return lanes

    def _from_origin(self, lanes: Lanes) -> Array:
        return (lanes.point - self.origin[lanes.owner])[:, self.specification.layout.free]

    def _settle(self, lanes: Lanes, lagging: Array) -> None:
        """In place: a lagging lane stands for its limit if no higher lane has run off the same way. The others go."""
        if not lagging.any():
            return
        runoff, order = np.clip(self._from_origin(lanes) / FAR_ALONG, -1, 1).astype(int), np.argsort(-lanes.value)
        highest = order[np.unique(np.c_[lanes.owner, runoff][order], axis=0, return_index=True)[1]]
        lanes.converged[highest] |= (lagging & runoff.any(axis=1))[highest]
        lanes.value[lagging & ~lanes.converged] = -np.inf

    def _mark_edges(self, lanes: Lanes, among: Array, tolerance: float, margin: float, final: bool) -> None:
        """In place. Only the leaders are probed, and then the lanes that take the place of an edge."""
        away = self._from_origin(lanes)
        is_open = among & ~lanes.edge & (np.abs(away).max(axis=1) > NEAREST_EDGE)
        while is_open.any():
            suspects = self._leaders(lanes, tolerance, margin)
            # Until the final stage, a peak below the best drops no lane, and so can wait.
            matters = final | ~lanes.converged | (lanes.value >= lanes.to_beat(lanes.at_peak))
            suspects = suspects[(is_open & matters)[suspects]]
            is_open[suspects], flatness = False, self.tolerance if final else tolerance / 30
            for owner in np.unique(lanes.owner[suspects]):
                own = suspects[lanes.owner[suspects] == owner]
                lanes.edge[own] = are_edges(
                    self.specification, self.detail[owner], lanes[own], away[own], flatness, final
                )
            if not lanes.edge[suspects].any():
                return

    def _leaders(self, lanes: Lanes, tolerance: float, margin: float) -> Array:
        """The indices of each sample's distinct leaders, best first, and of its best edge last."""
        order = np.lexsort((-lanes.value, lanes.edge, lanes.owner))
        # A lane on its way may yet prove an edge, so only a peak sets the standard.
        close = np.isfinite(lanes.value) & (lanes.value >= lanes.to_beat(lanes.at_peak) - margin)
        order = order[close[order]]
        if len(order) < 2:
            return order
        order = order[~_repeats(lanes, order, max(3 * tolerance, _SAME_VALUE))]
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
