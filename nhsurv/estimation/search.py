"""The global search: many starts on a small summary of the data, then the best few on all of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nhsurv._types import Array
from nhsurv.estimation.edges import EdgeProbe
from nhsurv.estimation.groups import Samples, reduced, summarise, thin
from nhsurv.estimation.likelihood import Likelihood
from nhsurv.estimation.newton import Landscape, Lanes, begin, climb
from nhsurv.estimation.pilot import pilot_coefficients, residual_times
from nhsurv.estimation.specification import Specification
from nhsurv.estimation.starts import Landmarks, rates_of, starting_links
from nhsurv.families._baselines import frechet, weibull

RIVAL_MARGIN = 2.0  # peaks this close to the best, in log-likelihood, are reported
_ROUGH = 1e-3  # the gain at which exploring stops
_ROUND = 40  # iterations between two looks at the lanes


@dataclass(frozen=True)
class Effort:
    iterations: int | None = None  # the user's limit on each stage
    rivals: bool = True  # whether peaks other than the best matter
    report: Callable[[str], None] | None = None


class Search:
    """A search for the maxima of one model, on a batch of samples with the same kinds of row."""

    # Rows of each kind in the coarse and the fine summary, and in the subsample that keeps its covariates.
    coarse_rows, fine_rows, subsample_rows = 32, 600, 250
    exploring_iterations, final_iterations = 40, 400
    most_kept, few_subjects = 6, 150

    def __init__(self, specification: Specification, samples: Samples, held: Array, effort: Effort) -> None:
        self.specification, self.samples, self.effort = specification, samples, effort
        self.held = held  # samples × P, with NaN where a value is estimated
        self.size = max(sum(group.total for group in groups) for groups in samples)
        self.tolerance = max(1e-9, 1e-12 * self.size)  # grows with the rounding error of a sum over the rows
        self.margin = RIVAL_MARGIN if effort.rivals else 0.0
        self.origin = np.zeros_like(held)  # where each position would be for a typical sample on this time scale

    def run(self, start: Array | None = None) -> Lanes:
        """The distinct maxima found, by sample and best first. `start`, a point for each sample, joins last."""
        lanes, probed = self._explore_with_covariates() if self.specification.blocks else self._explore()[:2]
        likelihood = Likelihood(self.specification, self.samples)
        lanes = self._carry(lanes, likelihood)
        if start is not None:
            lanes = Lanes.join([lanes, self._begin(likelihood, start, np.arange(len(start)))])
        lanes = self._stage(likelihood, lanes, probed, self.margin, final=True)
        return self._without_inferior(likelihood, lanes, probed)

    def starts(self, samples: Samples) -> Array:
        """Samples × starts × slots, for a model without covariates."""
        landmarks = [Landmarks.of(groups) for groups in samples]
        self.origin = -np.outer([each.typical for each in landmarks], rates_of(self.specification.slots))
        return starting_links(self.specification.slots, self.held[0], landmarks)

    def _begin(self, likelihood: Likelihood, points: Array, owners: Array) -> Lanes:
        specification = self.specification
        reach = [250.0] * specification.n_coefficients + [each.reach for each in specification.slots._parameters]
        bounds = (self.origin - reach)[:, specification.free], (self.origin + reach)[:, specification.free]
        return begin(likelihood, points, owners, bounds)

    def _carry(self, lanes: Lanes, likelihood: Likelihood) -> Lanes:
        """The lanes on a finer likelihood, less those that are now clearly out of reach of the best."""
        moved = self._begin(likelihood, lanes.point, lanes.owner)
        moved.iterations, moved.edge = lanes.iterations, lanes.edge
        hope = moved.value + 5 * Landscape.of(moved, self.specification.free).gains.sum(axis=1) + 0.5
        standard = self._best_of(moved, lanes.converged & ~lanes.edge)[moved.owner]
        return moved[~lanes.converged | (hope >= standard - self.margin)]

    def _explore(self, slack: float = 0.0) -> tuple[Lanes, Samples]:
        """Candidates from summaries of samples without covariates, and the finer summary."""
        fine = reduced(self.samples, summarise, self.fine_rows)
        # Five parameters can follow detail that the usual summary smooths away.
        coarse = reduced(fine, summarise, self.coarse_rows * (2 if len(self.specification.free) > 4 else 1))
        likelihood = Likelihood(self.specification, coarse)
        self._explored = likelihood, *_flattened(self.starts(coarse))
        error = 0.0 if coarse is self.samples else 0.3 + 1e-3 * self.size
        lanes = self._stage(likelihood, self._begin(*self._explored), coarse, self.margin + slack + error + 0.2)
        if fine is not self.samples:
            likelihood = Likelihood(self.specification, fine)
            lanes = self._stage(
                likelihood, self._carry(lanes, likelihood), fine, self.margin + slack + 0.1, final=not slack
            )
        return lanes, fine

    def _explore_with_covariates(self) -> tuple[Lanes, Samples]:
        """Candidates for the baseline from the pilot's residual times, then for everything from real rows."""
        specification, size = self.specification, self.specification.n_coefficients
        pilot = pilot_coefficients(weibull, specification, self.samples, self.held)
        residuals = [residual_times(specification, *pair) for pair in zip(self.samples, pilot, strict=True)]
        baseline = type(self)(specification.keeping([]), residuals, self.held[:, size:], self.effort)
        on_time_alone = specification.effect == "scale" and all(block.is_main for block in specification.blocks)
        found, _ = baseline._explore(
            3 + (0.0 if on_time_alone and specification.slots.is_scale_family else 0.002 * self.size)
        )
        self.origin[:, size:] = baseline.origin
        found.point = np.hstack([pilot[found.owner], found.point])
        rows = reduced(self.samples, thin, self.subsample_rows)
        _, starts, owners = baseline._explored
        pilots = [pilot]
        if on_time_alone and self.size <= self.few_subjects:
            # In a small sample the coefficients may peak elsewhere if the lower tail, not the upper, is the sharp one.
            pilots.append(pilot_coefficients(frechet, specification, self.samples, self.held))
        points = np.vstack([np.hstack([each[owners], starts]) for each in pilots])
        self._explored = Likelihood(specification, rows), points, np.tile(owners, len(pilots))
        if on_time_alone and rows is not self.samples:
            return found, self.samples
        # With few rows, or effects that residual times do not show, a peak may exist in the joint model alone.
        likelihood = self._explored[0]
        lanes = Lanes.join([self._begin(likelihood, found.point, found.owner), self._begin(*self._explored)])
        error = 0.0 if rows is self.samples else 0.01 * self.size
        return self._stage(likelihood, lanes, rows, self.margin + error + 0.2), self.samples

    def _without_inferior(self, likelihood: Likelihood, lanes: Lanes, probed: Samples) -> Lanes:
        """Where an edge draws the lanes away, look again from the family's special cases, each with one shape at 1.

        A peak that fits worse than one of those is no answer: then nothing regular is left, and the edge stands.
        """
        specification, (rough, starts, owners) = self.specification, self._explored
        troubled = self._best_of(lanes, lanes.edge) > self._best_of(lanes, ~lanes.edge)
        shapes = (rates_of(specification.slots) == 0) & ~specification.loadings.any(axis=0)
        positions = np.intersect1d(specification.free, specification.n_coefficients + np.flatnonzero(shapes))
        if not troubled.any() or not len(positions) or len(specification.free) < 2:
            return lanes
        parts = []
        for position in positions:
            points = np.column_stack([owners, starts])[troubled[owners]]
            points[:, 1 + position] = 0.0
            # Starts that differed only in this shape now differ only in their time scale.
            others = [0, *(1 + positions)]
            points = points[np.unique(points[:, others], axis=0, return_index=True)[1]]
            part = self._begin(rough, points[:, 1:], points[:, 0].astype(int))
            column = specification.free == position
            part.lower[:, column] = part.upper[:, column] = 0.0
            parts.append(part)
        held = Lanes.join(parts)
        cases = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        climb(rough, held, _ROUGH, self._budget(2 * self.exploring_iterations))
        self._mark_edges(held, rough.samples, final=True)
        order = np.lexsort((-held.value, cases, held.owner))
        order = order[(held.converged & ~held.edge)[order]]
        leaders = order[np.unique(np.column_stack([held.owner, cases])[order], axis=0, return_index=True)[1]]
        if not len(leaders):
            return lanes
        released = self._begin(likelihood, held.point[leaders], held.owner[leaders])
        known = np.array(
            [specification.entries[each].name not in specification.family._not_special for each in positions]
        )
        floor = self._best_of(released, known[cases[leaders]])
        lanes = self._stage(likelihood, Lanes.join([lanes, released]), probed, self.margin, final=True)
        inferior = (self._best_of(lanes, ~lanes.edge) < floor - 0.01) & (self._best_of(lanes, lanes.edge) > floor)
        return lanes[lanes.edge | ~inferior[lanes.owner]]

    def _budget(self, iterations: int) -> int:
        return iterations if self.effort.iterations is None else self.effort.iterations

    def _best_of(self, lanes: Lanes, among: Array) -> Array:
        """Each sample's highest value among some lanes."""
        best = np.full(len(self.samples), -np.inf)
        np.maximum.at(best, lanes.owner[among], lanes.value[among])
        return best

    def _stage(
        self, likelihood: Likelihood, lanes: Lanes, probed: Samples, margin: float, final: bool = False
    ) -> Lanes:
        """Climb in rounds, and after each drop the lanes that repeat another or have fallen behind."""
        tolerance = self.tolerance / (1 if likelihood.samples is self.samples else 10) if final else _ROUGH
        budget = self._budget(self.final_iterations if final else self.exploring_iterations)
        while True:
            spell, before = min(budget, _ROUND), lanes.value.copy()
            budget -= spell
            climb(likelihood, lanes, tolerance, spell)
            gained, patient = lanes.value - before, final and self.effort.iterations is None
            # A lane that crawls along a slow limit has nothing left to gain that matters.
            lanes.converged |= (gained < (1.0 if patient and not budget else 3e-4)) & (spell == _ROUND)
            self._mark_edges(lanes, probed, final)
            if final and spell == _ROUND:
                # Nor is one worth following that cannot catch up at its present pace.
                hope = lanes.value + gained * budget / _ROUND
                lanes = lanes[
                    lanes.converged
                    | lanes.edge
                    | (hope >= self._best_of(lanes, ~lanes.edge & lanes.converged)[lanes.owner])
                ]
            lanes = self._prune(lanes, max(3 * tolerance, 1e-4), margin)
            if self.effort.report and len(lanes):
                self.effort.report(
                    f"{likelihood.rows} rows: best log-likelihood {lanes.value.max():.6f} after "
                    f"{lanes.iterations.max()} iterations; {len(lanes)} candidate(s) kept"
                )
            if budget <= 0 or (lanes.converged | lanes.edge).all():
                return lanes

    def _mark_edges(self, lanes: Lanes, samples: Samples, final: bool) -> None:
        free = self.specification.free
        here, away = Landscape.of(lanes, free), (lanes.point - self.origin[lanes.owner])[:, free]
        distance = np.abs(away).max(axis=1)
        irregular = here.irregular(self.tolerance if final else _ROUGH / 30)
        suspects = (distance > np.where(irregular, 3, 6)) & ~lanes.edge & np.isfinite(lanes.value)
        for lane in np.flatnonzero(suspects).tolist():
            probe = EdgeProbe(self.specification, samples[lanes.owner[lane]], lanes.point[lane])
            lanes.edge[lane] = probe.is_sheer()
            if irregular[lane] and not lanes.edge[lane] and ((final and lanes.converged[lane]) or distance[lane] > 40):
                outward = here.split(lane, lanes.hessian[lane], self.tolerance)[1]
                way_out = np.zeros(lanes.point.shape[1])
                way_out[free] = outward @ (away[lane] @ outward)
                lanes.edge[lane] = probe.is_steepening(way_out)

    def _prune(self, lanes: Lanes, same: float, margin: float) -> Lanes:
        """Keep each sample's distinct leaders, best first, and its best edge last."""
        order = np.lexsort((-lanes.value, lanes.edge, lanes.owner))
        lanes = lanes[order[np.isfinite(lanes.value[order])]]
        if not len(lanes):
            return lanes
        # A lane still on its way may yet turn out to be an edge, so only a settled one sets the standard.
        standard = self._best_of(lanes, lanes.converged & ~lanes.edge)
        follows = np.diff(2 * lanes.owner + lanes.edge, prepend=-1) == 0
        repeats = follows & (lanes.edge | (np.diff(lanes.value, prepend=0) > -same))
        lanes = lanes[~repeats & (lanes.value >= standard[lanes.owner] - margin)]
        # Peaks and lanes under way are counted apart, so that those bound for an edge cannot crowd the peaks out.
        firsts = np.searchsorted(lanes.owner, lanes.owner)
        peaks = np.cumsum(lanes.converged) - lanes.converged
        peaks -= peaks[firsts]
        rank = np.where(lanes.converged, peaks, np.arange(len(lanes)) - firsts - peaks)
        return lanes[(rank < self.most_kept) | lanes.edge]


def _flattened(starts: Array) -> tuple[Array, Array]:
    """Starts as lanes' points and owners."""
    return starts.reshape(-1, starts.shape[-1]), np.repeat(np.arange(len(starts)), starts.shape[1])
