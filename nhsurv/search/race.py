"""Lanes that climb side by side: which have arrived, which are edges, and which are no longer worth following."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nhsurv._types import Array
from nhsurv.model.groups import Samples
from nhsurv.model.likelihood import Likelihood
from nhsurv.model.specification import Specification
from nhsurv.search._edges import EdgeProbe
from nhsurv.search.newton import Landscape, Lanes, begin, climb

RIVAL_MARGIN = 2.0  # peaks this close to the best, in log-likelihood, are reported
ROUGH = 1e-3  # the gain at which exploring stops
_COSTLY_ROWS = 5000  # from here on, a pass costs far more than a look at the lanes


@dataclass(frozen=True)
class Effort:
    iterations: int | None = None  # the user's limit on each stage
    margin: float = RIVAL_MARGIN  # how far below the best a peak still matters
    report: Callable[[str], None] | None = None


class Race:
    """The stages of a search for one model's maxima, on a batch of samples with the same kinds of row."""

    exploring_iterations, final_iterations, most_kept = 40, 400, 6

    def __init__(self, specification: Specification, samples: Samples, held: Array, effort: Effort) -> None:
        self.specification, self.samples, self.effort = specification, samples, effort
        self.held = held  # samples × P, with NaN where a value is estimated
        self.size = max(sum(group.total for group in groups) for groups in samples)
        self.tolerance = max(1e-9, 1e-12 * self.size)  # grows with the rounding error of a sum over the rows
        self.margin = effort.margin
        self.origin = np.zeros_like(held)  # where each position would be for a typical sample on this time scale

    def begin(self, likelihood: Likelihood, points: Array, owners: Array) -> Lanes:
        specification = self.specification
        reach = [250.0] * specification.n_coefficients + [each.reach for each in specification.slots.parameters]
        # A position that is free in the model may still be held for this search.
        lower, upper = (
            np.where(np.isnan(self.held), end, self.held) for end in (self.origin - reach, self.origin + reach)
        )
        return begin(likelihood, points, owners, (lower[:, specification.free], upper[:, specification.free]))

    def carry(self, lanes: Lanes, likelihood: Likelihood, margin: float) -> Lanes:
        """The lanes on a finer likelihood, less the peaks that are now clearly out of reach of the best."""
        moved = self.begin(likelihood, lanes.point, lanes.owner)
        moved.iterations, moved.edge = lanes.iterations, lanes.edge
        if len(lanes) <= len(self.samples):
            return moved
        hope = moved.value + 5 * Landscape.of(moved, self.specification.free).gains.sum(axis=1) + 0.5
        standard = self.best_of(moved, lanes.converged & ~lanes.edge)[moved.owner]
        return moved[~lanes.converged | (hope >= standard - margin)]

    def budget(self, iterations: int) -> int:
        return iterations if self.effort.iterations is None else self.effort.iterations

    def best_of(self, lanes: Lanes, among: Array) -> Array:
        """Each sample's highest value among some lanes."""
        best = np.full(len(self.samples), -np.inf)
        np.maximum.at(best, lanes.owner[among], lanes.value[among])
        return best

    def _standard(self, lanes: Lanes) -> Array:
        """What each lane must match. A lane on its way may yet prove an edge, so only a settled one sets it."""
        return self.best_of(lanes, lanes.converged & ~lanes.edge)[lanes.owner]

    def stage(self, likelihood: Likelihood, lanes: Lanes, probed: Samples, margin: float, final: bool = False) -> Lanes:
        """Climb in rounds, and after each drop the lanes that repeat another or have fallen behind."""
        tolerance = self.tolerance / (1 if likelihood.samples is self.samples else 10) if final else ROUGH
        budget = self.budget(self.final_iterations if final else self.exploring_iterations)
        patient = final and self.effort.iterations is None
        length = 8 if final and likelihood.rows > _COSTLY_ROWS else 40
        while True:
            spell, before = min(budget, length), lanes.value.copy()
            budget -= spell
            climb(likelihood, lanes, tolerance, spell)
            pace = np.where(spell == length, (lanes.value - before) / length, np.inf)
            # A lane that crawls along a slow limit has nothing left to gain that matters. One that is still moving
            # after every iteration is on such a ridge too, or on its way to an edge.
            lanes.converged |= pace < (0.025 if patient and not budget else 2e-7 * length)
            self.mark_edges(lanes, probed, final)
            if final:
                hopeless = lanes.value + pace * min(budget, 10 * length) < self._standard(lanes)
                lanes = lanes[lanes.converged | lanes.edge | ~hopeless]
            lanes = self._prune(lanes, max(3 * tolerance, 1e-4), margin)
            if self.effort.report and len(lanes):
                self.effort.report(
                    f"{likelihood.rows} rows: best log-likelihood {lanes.value.max():.6f} after "
                    f"{lanes.iterations.max()} iterations; {len(lanes)} candidate(s) kept"
                )
            if budget <= 0 or (lanes.converged | lanes.edge).all():
                return lanes

    def mark_edges(self, lanes: Lanes, samples: Samples, final: bool) -> None:
        free = self.specification.free
        away = (lanes.point - self.origin[lanes.owner])[:, free]
        distance = np.abs(away).max(axis=1)
        # Edges lie far from the origin. One that is well below a peak near the origin will be dropped anyway.
        suspects = (distance > 3) & ~lanes.edge & np.isfinite(lanes.value)
        if not suspects.any():
            return
        here, movable = Landscape.of(lanes, free), lanes.lower < lanes.upper
        here.pinned &= movable  # what is held is not on its way out
        irregular = here.irregular(self.tolerance if final else ROUGH / 30)
        trusted = self.best_of(lanes, lanes.converged & ~suspects & ~lanes.edge)[lanes.owner]
        suspects &= (irregular | (distance > 6)) & (lanes.value >= trusted - self.margin)
        suspects &= here.gains.sum(axis=1) < 1e3 * self.size  # a wild start is steep too, but it is no edge
        for lane in np.flatnonzero(suspects).tolist():
            probe = EdgeProbe(self.specification, samples[lanes.owner[lane]], lanes.point[lane])
            lanes.edge[lane] = probe.is_sheer()
            arrived = final and lanes.converged[lane]
            if arrived and here[lane].stalled(self.tolerance):
                # It stalled short of a peak, so its way out is unknown.
                lanes.edge[lane] |= probe.has_threshold()
            if irregular[lane] and not lanes.edge[lane] and (arrived or distance[lane] > 40):
                outward = here.split(lane, lanes.hessian[lane], self.tolerance)[1]
                way_out = np.zeros(lanes.point.shape[1])
                way_out[free] = outward @ (away[lane] @ outward) * movable[lane]
                lanes.edge[lane] = probe.is_steepening(way_out, arrived)

    def _prune(self, lanes: Lanes, same: float, margin: float) -> Lanes:
        """Keep each sample's distinct leaders, best first, and its best edge last."""
        order = np.lexsort((-lanes.value, lanes.edge, lanes.owner))
        lanes = lanes[order[np.isfinite(lanes.value[order])]]
        if len(lanes) < 2:
            return lanes
        follows = np.diff(2 * lanes.owner + lanes.edge, prepend=-1) == 0
        repeats = follows & (lanes.edge | (np.diff(lanes.value, prepend=0) > -same))
        lanes = lanes[~repeats & (lanes.value >= self._standard(lanes) - margin)]
        # Peaks and lanes under way are counted apart, so that those bound for an edge cannot crowd the peaks out.
        firsts = np.searchsorted(lanes.owner, lanes.owner)
        peaks = np.cumsum(lanes.converged) - lanes.converged
        peaks -= peaks[firsts]
        rank = np.where(lanes.converged, peaks, np.arange(len(lanes)) - firsts - peaks)
        return lanes[(rank < self.most_kept) | lanes.edge]
