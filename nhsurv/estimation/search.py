"""The global search: many starts on a small summary of the data, then the best few on all of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from nhsurv._types import Array
from nhsurv.estimation.edges import EdgeProbe
from nhsurv.estimation.groups import Group, merge_ties, summarise, thin
from nhsurv.estimation.likelihood import Likelihood
from nhsurv.estimation.newton import Landscape, Lanes, begin, climb
from nhsurv.estimation.specification import Specification
from nhsurv.estimation.starts import Landmarks, rates_of, starting_links
from nhsurv.families._baselines import weibull

RIVAL_MARGIN = 2.0  # peaks this close to the best, in log-likelihood, are reported
_COARSE, _FINE = 32, 600  # rows of each kind in the two summaries
_SUBSAMPLE, _PILOT = 400, 10_000  # rows of each kind where covariates are kept
_ROUGH = 1e-3
_KEPT = 6

Samples = Sequence[Sequence[Group]]


@dataclass(frozen=True)
class Effort:
    """How hard to look. The defaults are what the reliability figures were measured with."""

    iterations: int | None = None  # the user's limit on each stage
    rivals: bool = True  # whether peaks other than the best matter
    extra: Callable[[Array], Array] | None = None  # more starts, from the lattice
    report: Callable[[str], None] | None = None


def tolerance_for(size: float) -> float:
    """The gain below which a fit is finished. It grows with the rounding error of a sum over the rows."""
    return max(1e-9, 1e-12 * size)


def _reduced(samples: Samples, reduce: Callable[[Group, int], Group], size: int) -> Samples:
    """The samples at a smaller size, or the same object if that would save little."""
    if all(len(group) <= 1.5 * size for groups in samples for group in groups):
        return samples
    return [[reduce(group, size) for group in groups] for groups in samples]


class Search:
    """A search for the maxima of one model, on a batch of samples with the same kinds of row."""

    def __init__(self, specification: Specification, samples: Samples, held: Array, effort: Effort) -> None:
        self.specification, self.samples, self.effort = specification, samples, effort
        self.held = held  # samples × P, with NaN where a value is estimated
        self.size = max(sum(group.total for group in groups) for groups in samples)
        self.tolerance = tolerance_for(self.size)
        self.margin = RIVAL_MARGIN if effort.rivals else 0.0
        self.origin = np.zeros_like(held)

    def run(self, start: Array | None = None) -> Lanes:
        """The distinct maxima found, by sample and best first. `start`, a point for each sample, joins last."""
        if self.specification.blocks:
            lanes, probed = self._explore_with_covariates(), self.samples
        else:
            lanes, probed = self._explore(self.tolerance)
        likelihood = Likelihood(self.specification, self.samples)
        if start is not None:
            lanes = Lanes.join([lanes, self._begin(likelihood, start, np.arange(len(start)))])
        if start is not None or self._last is not self.samples:
            lanes = self._restart(likelihood, lanes)
        lanes.converged[:] = False
        return self._stage(likelihood, lanes, probed, self.tolerance, 400, self.margin)

    def _reach(self) -> tuple[Array, Array]:
        specification = self.specification
        reach = [250.0] * specification.n_coefficients + [each.reach for each in specification.slots._parameters]
        return (self.origin - reach)[:, specification.free], (self.origin + reach)[:, specification.free]

    def _begin(self, likelihood: Likelihood, points: Array, owners: Array) -> Lanes:
        return begin(likelihood, points, owners, self._reach())

    def _restart(self, likelihood: Likelihood, lanes: Lanes) -> Lanes:
        moved = self._begin(likelihood, lanes.point, lanes.owner)
        moved.iterations, moved.edge = lanes.iterations, lanes.edge
        return moved

    def _lattice(self, coarse: Samples) -> tuple[Array, Array]:
        """The starts of a model without covariates, and their owners."""
        landmarks = [Landmarks.of(groups) for groups in coarse]
        self.origin = -np.outer([each.typical for each in landmarks], rates_of(self.specification.slots))
        points = starting_links(self.specification.slots, self.held[0], landmarks)
        if self.effort.extra:
            points = np.concatenate([points, self.effort.extra(points)], axis=1)
        return points.reshape(-1, points.shape[-1]), np.repeat(np.arange(len(points)), points.shape[1])

    def _explore(self, tolerance: float, slack: float = 0.0) -> tuple[Lanes, Samples]:
        """Candidates from summaries of samples without covariates, and the finer summary."""
        fine = _reduced(self.samples, summarise, _FINE)
        coarse = _reduced(fine, summarise, _COARSE)
        likelihood = Likelihood(self.specification, coarse)
        self.starts = self._lattice(coarse)
        error = 0.0 if coarse is self.samples else 0.3 + 1e-3 * self.size
        lanes = self._begin(likelihood, *self.starts)
        lanes = self._stage(likelihood, lanes, coarse, _ROUGH, 40, self.margin + slack + error + 0.2)
        self._last = coarse
        if fine is not self.samples:
            likelihood = Likelihood(self.specification, fine)
            lanes = self._restart(likelihood, lanes)
            lanes = self._stage(likelihood, lanes, fine, tolerance / 10, 400, self.margin + slack + 0.1)
            self._last = fine
        return lanes, fine

    def _pilot(self) -> Array:
        """Points with the coefficients of a Weibull regression, whose likelihood has one peak."""
        specification, size = self.specification, self.specification.n_coefficients
        main = [block.target in ("main", "offset") for block in specification.blocks]
        blocks = tuple(compress(specification.blocks, main))
        entries = np.flatnonzero([entry.block in ("main", "offset") for entry in specification.entries[:size]])
        points = np.nan_to_num(self.held, posinf=np.inf, neginf=-np.inf)
        if not np.isnan(self.held[0, entries]).any():
            return points
        names = {specification.entries[index].name for index in entries}
        fixed = {name: value for name, value in specification.fixed.items() if name in names}
        pilot = Specification(weibull, fixed, specification.effect, blocks)
        samples = [
            [replace(group, designs=tuple(compress(group.designs, main))) for group in groups]
            for groups in _reduced(self.samples, thin, _PILOT)
        ]
        start = np.hstack([points[:, entries], np.zeros((len(points), len(pilot.slots._parameters)))])
        start[:, len(entries) + 1] = [-Landmarks.of(groups).typical for groups in samples]
        likelihood = Likelihood(pilot, samples)
        bound = np.full((len(points), len(pilot.free)), 1e3)
        lanes = begin(likelihood, start, np.arange(len(points)), (-bound, bound))
        climb(likelihood, lanes, 0.05, 30)
        points[:, entries] = lanes.point[:, : len(entries)]
        return points

    def _residuals(self, groups: Sequence[Group], point: Array) -> list[Group]:
        """The groups without covariates, their times freed of the main formula's effect on the time scale."""
        result = []
        for group in groups:
            shift: Array | float = 0.0
            for block, span, design in zip(
                self.specification.blocks, self.specification.spans, group.designs, strict=True
            ):
                if block.target in ("main", "offset") and self.specification.effect == "scale":
                    shift = shift + design @ point[span]
            result.append(merge_ties(replace(group, times=tuple(each - shift for each in group.times), designs=())))
        return result

    def _explore_with_covariates(self) -> Lanes:
        """Candidates for the baseline from the pilot's residual times, then for everything from real rows."""
        specification, size = self.specification, self.specification.n_coefficients
        pilot = self._pilot()
        residuals = [self._residuals(groups, point) for groups, point in zip(self.samples, pilot, strict=True)]
        baseline = Search(specification.keeping([]), residuals, self.held[:, size:], self.effort)
        on_time_alone = specification.effect == "scale" and all(
            block.target in ("main", "offset") for block in specification.blocks
        )
        slack = 3 + (0.0 if on_time_alone and specification.slots.is_scale_family else 0.002 * self.size)
        found, _ = baseline._explore(10 * _ROUGH, slack)
        self.origin[:, size:] = baseline.origin
        links, owners = found.point, found.owner
        rows = _reduced(self.samples, thin, _SUBSAMPLE)
        # With few rows, or effects that residual times do not show, a peak may exist in the joint model alone.
        if rows is self.samples or not on_time_alone:
            links, owners = np.vstack([links, baseline.starts[0]]), np.concatenate([owners, baseline.starts[1]])
        else:
            rows = self.samples
        likelihood = Likelihood(specification, rows)
        lanes = self._begin(likelihood, np.hstack([pilot[owners, :size], links]), owners)
        error = 0.0 if rows is self.samples else 0.01 * self.size
        self._last = rows
        return self._stage(likelihood, lanes, rows, _ROUGH, 40, self.margin + error + 0.2)

    def _stage(
        self, likelihood: Likelihood, lanes: Lanes, probed: Samples, tolerance: float, iterations: int, margin: float
    ) -> Lanes:
        """Climb in rounds, and after each drop the lanes that repeat another or have fallen behind."""
        budget = iterations if self.effort.iterations is None else self.effort.iterations
        while True:
            spell = min(budget, 40)
            budget -= spell
            before = lanes.value.copy()
            climb(likelihood, lanes, tolerance, spell)
            # A lane that crawls along a slow limit has nothing left to gain that matters.
            lanes.converged |= (lanes.value - before < 1e-4) & (spell == 40)
            self._mark_edges(lanes, probed, final=tolerance < _ROUGH)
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
        here = Landscape.of(lanes, free)
        suspects = (here.irregular(self.tolerance) | ~lanes.converged) & ~lanes.edge & np.isfinite(lanes.value)
        for lane in np.flatnonzero(suspects):
            probe = EdgeProbe(self.specification, samples[lanes.owner[lane]], lanes.point[lane])
            lanes.edge[lane] = probe.is_sheer()
            if lanes.converged[lane] and final and not lanes.edge[lane]:
                outward = here.split(lane, lanes.hessian[lane], self.tolerance)[1]
                lanes.edge[lane] = probe.is_steepening(np.eye(lanes.point.shape[1])[:, free] @ outward)

    def _prune(self, lanes: Lanes, same: float, margin: float) -> Lanes:
        """Keep each sample's distinct leaders, best first, and its best edge last."""
        order = np.lexsort((-lanes.value, lanes.edge, lanes.owner))
        lanes = lanes[order[np.isfinite(lanes.value[order])]]
        if not len(lanes):
            return lanes
        # A lane still on its way may yet turn out to be an edge, so only a settled one sets the standard.
        standard = np.full(len(self.samples), -np.inf)
        settled = lanes.converged & ~lanes.edge
        np.maximum.at(standard, lanes.owner[settled], lanes.value[settled])
        follows = np.r_[False, (lanes.owner[1:] == lanes.owner[:-1]) & (lanes.edge[1:] == lanes.edge[:-1])]
        repeats = follows & (lanes.edge | (np.r_[0, -np.diff(lanes.value)] < same))
        lanes = lanes[~repeats & (lanes.value >= standard[lanes.owner] - margin)]
        rank = np.arange(len(lanes)) - np.searchsorted(lanes.owner, lanes.owner)
        return lanes[(rank < _KEPT) | lanes.edge | (lanes.value == standard[lanes.owner])]
