"""The search for models whose rows cannot be summarised together: with strata, a frailty, a penalty or exposure.

The coefficients and the frailty variance are *shared* by all rows. Given them, each stratum's baseline is an ordinary
problem with its own peaks. So the search alternates: the baselines by the ordinary search, then everything together.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import RIGHT
from nhsurv.families.extensions import CURE
from nhsurv.model.groups import Group, where
from nhsurv.model.objective import Objective
from nhsurv.model.specification import Specification
from nhsurv.search._baselines import BASELINE_MARGIN, MANY_STRATA, SETTLED, Baselines
from nhsurv.search._coefficients import climb_coefficients
from nhsurv.search._cure import PlainModel
from nhsurv.search._lasso import climb_orthants, is_saturated
from nhsurv.search._pilot import PILOT_ROWS, pilot_coefficients
from nhsurv.search._starts import FAR_ALONG, Landmarks, limit_starts, origins
from nhsurv.search.effort import Effort
from nhsurv.search.newton import begin, climb
from nhsurv.search.peaks import Peaks, find_peaks, finish_from

_MOST_ROUNDS = 3  # of the alternation
_LOG_VARIANCES = np.log([0.05, 1.5])  # starts beside no frailty, and at a strong one
_NO_FRAILTY = -25.0  # a log variance
_NO_CURE_UNDER_FRAILTY = -600.0  # a log share below the survival that even the least frail group reaches
_SLIGHT_CURE = -12.0  # a logit, from which a stratum can lose its cured share
# Larger data with a frailty are explored on as many rows as a pilot, if so many groups are left to tell the variance.
_FEWEST_GROUPS = 40
_FEW_PARAMETERS = 2  # a law with no more seldom has a second peak
_PILOT_MULTIPLES = (0.5, 2.0)  # under exposure, any other is also searched at these multiples of a pilot


def needs_stages(specification: Specification) -> bool:
    return bool(specification.strata or specification.frailty or specification.penalty or specification.accumulates)


def has_simple_baselines(specification: Specification) -> bool:
    """Whether its likelihood so seldom has a second peak that a resample need only climb from the fit's."""
    return len(specification.family.parameters) <= _FEW_PARAMETERS and not (specification.cure or specification.penalty)


def _some_frailty_groups(groups: Sequence[Group]) -> Sequence[Group]:
    """Every k-th frailty group of a large sample, or else the sample itself."""
    codes = [group.frailty for group in groups if group.frailty is not None]
    stride = min(sum(map(len, codes)) // PILOT_ROWS, max(each.max() for each in codes) // _FEWEST_GROUPS)
    some = where(groups, [each % stride == 0 for each in codes]) if stride > 1 else groups
    return some if any(group.kind != RIGHT for group in some) else groups


class StagedSearch:
    """The search for one sample. `held` is NaN where a value is estimated."""

    def __init__(self, objective: Objective, held: Array) -> None:
        self.objective, self.held = objective, held
        self.specification, (self.groups,) = objective.specification, objective.samples
        self._estimates_variance = self.specification.frailty is not None and np.isnan(held[-1])
        self._has_many_strata = len(self.specification.layout.baselines) >= MANY_STRATA
        is_coupled = self.specification.frailty or (objective.penalty and objective.penalty.lasso.any())
        self._is_profiled = self._has_many_strata and not is_coupled

    def _finish(self, objective: Objective, points: Array, origin: Array, effort: Effort) -> Peaks:
        layout = self.specification.layout
        if objective.penalty and objective.penalty.lasso.any():
            bounds = (origin - layout.reaches)[None], (origin + layout.reaches)[None]
            points = climb_orthants(objective, objective.penalty, points, origin, bounds)
            if (saturated := is_saturated(objective, points, origin)).all() and len(points):
                free = layout.free
                lanes = begin(objective, points[:1], np.zeros(1, int), (bounds[0][:, free], bounds[1][:, free]))
                return Peaks(self.specification, replace(lanes, edge=saturated[:1]), origin[None], SETTLED)
            points = points[~saturated]
        owners = np.zeros(len(points), dtype=int)
        return finish_from(objective, points, owners, self.held[None], origin[None], effort)

    def _is_lost(self, peaks: Peaks) -> bool:
        """Whether a penalty is too weak to keep the fit from an edge, to which another round would only return."""
        return self.specification.penalty is not None and bool(peaks.lanes.edge.all())

    def _by_constant_hazard(self, baselines: Baselines, shared: Array) -> tuple[Array, list[Array]]:
        """Coefficients to start from under exposure, where at 0 a rising stress would pass for steep wear-out.

        The exponential's have one peak. A flexible baseline trades off against them, so it gets further starts.
        """
        specification, held, rows = self.specification, self.held, [self.groups]
        coefficients = pilot_coefficients("exponential", specification, rows, held[None], rows)[0]
        pilot = np.r_[coefficients, shared[len(coefficients) :]]
        # Beside an intercept, Lindley's one parameter is a shape, with a peak toward either end.
        is_flexible = len(specification.slots.parameters) > _FEW_PARAMETERS or specification.layout.has_intercept
        multiples = _PILOT_MULTIPLES if is_flexible else ()
        return pilot, [baselines.starts(np.where(np.isnan(held), each * pilot, held))[0] for each in multiples]

    def _alternate(self, groups: Sequence[Group], effort: Effort, known: Array) -> Peaks:
        baselines, objective = Baselines(self.specification, groups, self.held, effort), self.objective.on([groups])
        shared, best = np.where(np.isnan(self.held), 0.0, self.held), -np.inf
        if self._estimates_variance:
            shared[-1] = _NO_FRAILTY
        if self.specification.accumulates:
            shared, others = self._by_constant_hazard(baselines, shared)
            known = np.vstack([known, *others])
        has_shared = len(self.specification.layout.coefficients) or self.specification.frailty
        rounds = _MOST_ROUNDS if has_shared else 1
        if self._is_profiled:
            points, origin = climb_coefficients(objective, baselines, np.vstack([shared, known]), rounds)
            return self._finish(objective, points, origin, effort)
        for number in range(rounds):
            points, origin = baselines.starts(shared)
            if number == 0 and self._estimates_variance:
                points = np.repeat(points, len(_LOG_VARIANCES), axis=0)
                points[:, -1] = np.resize(_LOG_VARIANCES, len(points))
            peaks = self._finish(objective, np.vstack([known, points]), origin, effort)
            if not len(peaks.lanes) or peaks.lanes.value[0] < best + SETTLED or self._is_lost(peaks):
                break
            known, shared, best = peaks.lanes.point, peaks.lanes.point[0], peaks.lanes.value[0]
        return self._with_known_limits(objective, peaks, effort)

    def _with_known_limits(self, objective: Objective, peaks: Peaks, effort: Effort) -> Peaks:
        """A frailty trades off against the tail of the law, so the baselines' own search can pass a limit over."""
        specification, baselines, found = self.specification, self.specification.layout.baselines, peaks.lanes.point
        if not specification.frailty or not len(found):
            return peaks
        held, landmarks = np.r_[self.held[baselines[0, :-1]], found[0, -1]], Landmarks.of(objective.samples[0])
        limits = limit_starts(specification.slots, specification.family, held, landmarks, bool(specification.cure))
        if not len(limits):
            return peaks
        points, layout, origin = np.tile(found[0], (len(limits), 1)), specification.layout, peaks.origin[0]
        points[:, baselines] = np.where(np.isnan(self.held[baselines]), limits[:, None], self.held[baselines])
        # The shape is held at first, or the lane would leave its limit while the other parameters settle.
        is_held = np.abs(points) == FAR_ALONG
        lower, upper = (np.where(is_held, points, origin + side * layout.reaches)[:, layout.free] for side in (-1, 1))
        lanes = begin(objective, points, np.arange(len(points)), (lower, upper))
        climb(objective, lanes, SETTLED, effort.exploring_iterations)
        is_close = lanes.value > peaks.lanes.value[0] - BASELINE_MARGIN
        return self._finish(objective, np.vstack([found, lanes.point[is_close]]), origin, effort)

    def _contained(self, groups: Sequence[Group], effort: Effort) -> Iterator[Array]:
        """The peaks of the model without its cure, and without its frailty. From those it cannot end below them."""
        specification, effort = self.specification, replace(effort, report=None)
        if specification.penalty:
            return
        if specification.cure and (plain := PlainModel(specification)).is_nested(self.held[None]):
            (rows,), held = plain.rows([groups]), self.held[plain.kept]
            lanes = StagedSearch(Objective(plain.specification, [rows]), held).run(effort, None).lanes
            yield plain.embed(lanes.point[lanes.at_peak])
            if specification.frailty and specification.cure == "mixture":
                yield plain.embed(lanes.point[lanes.at_peak], _NO_CURE_UNDER_FRAILTY)
        if self._estimates_variance and len(specification.layout.coefficients) and not specification.strata:
            rows = [replace(group, frailty=None, continues=None) for group in groups]
            lanes = find_peaks(specification, [rows], np.r_[self.held[:-1], _NO_FRAILTY][None], effort).lanes
            for log_variance in (_NO_FRAILTY, _LOG_VARIANCES[0]):
                lanes.point[:, -1] = log_variance
                yield lanes.point[lanes.at_peak]

    def _pooled(self, effort: Effort) -> Array:
        """The peaks with one baseline for all strata."""
        specification, is_kept = self.specification, [not block.strata for block in self.specification.blocks]
        pooled = specification.with_blocks(list(compress(specification.blocks, is_kept)))
        shared = np.flatnonzero(specification.layout.by_column(is_kept))
        rows = [group.with_blocks(is_kept) for group in self.groups]
        held = np.r_[self.held[shared], pooled.layout.held[len(shared) :]]
        lanes = StagedSearch(Objective(pooled, [rows]), held).run(effort, None).lanes
        found = lanes.point[lanes.at_peak]
        points = np.zeros((len(found), len(self.held)))
        points[:, shared] = found[:, : len(shared)]
        points[:, specification.layout.baselines] = found[:, None, len(shared) :]
        return points

    def _with_other_shares(self, peaks: Peaks, effort: Effort) -> Peaks:
        """The strata's cured shares trade off against the coefficients, in ways that no round of either alone finds."""
        specification, found = self.specification, peaks.lanes.point
        is_prone = specification.cure and specification.strata and len(specification.layout.coefficients)
        if not is_prone or self._has_many_strata or specification.penalty or not peaks.lanes.at_peak.any():
            return peaks
        starts = [found, self._pooled(replace(effort, report=None))]
        if specification.cure == "mixture":
            for position in specification.layout.baselines[:, specification.slots.index(CURE)]:
                starts.append(np.where(np.arange(len(self.held)) == position, _SLIGHT_CURE, found[0]))
        points = np.where(np.isnan(self.held), np.vstack(starts), self.held)
        return self._finish(self.objective, points, peaks.origin[0], effort)

    def run(self, effort: Effort, start: Array | None) -> Peaks:
        """`start` is a point that is tried along with the search's own."""
        some = self.groups
        if self.specification.frailty and not self.specification.strata:  # a small stratum might be passed over
            some = _some_frailty_groups(self.groups)
        given = np.vstack(
            [np.empty((0, len(self.held))), *([] if start is None else [start]), *self._contained(some, effort)]
        )
        if some is self.groups:
            return self._with_other_shares(self._alternate(self.groups, effort, given), effort)
        explored = self._alternate(some, replace(effort, margin=effort.margin + BASELINE_MARGIN), given)
        return self._finish(self.objective, explored.lanes.point, explored.origin[0], effort)

    @cached_property
    def _rough_origin(self) -> Array:
        origin = np.zeros(len(self.held))
        origin[self.specification.layout.baselines] = origins(self.specification.slots, [Landmarks.of(self.groups)])
        return origin

    def climb_from(self, effort: Effort, starts: Array) -> Peaks:
        return self._finish(self.objective, starts, self._rough_origin, effort)

    def _follow_strata(self, effort: Effort, parent: Array) -> Peaks:
        """Simple baselines need only climb. Any others are searched, since their peaks combine in too many ways."""
        is_interior = np.abs(parent - self._rough_origin)[self.specification.layout.free].max() < FAR_ALONG
        if is_interior and has_simple_baselines(self.specification):
            peaks = self.climb_from(effort, parent[None])
            if (peaks.lanes.at_peak & ~peaks.quadratic.irregular(peaks.tolerance)).any():
                return peaks
        baselines = Baselines(self.specification, self.groups, self.held, effort)
        if self._is_profiled:
            points, origin = climb_coefficients(self.objective, baselines, parent[None], rounds=1)
        else:
            points, origin = baselines.starts(parent)
        if self._estimates_variance:
            points[:, -1] = max(parent[-1], _LOG_VARIANCES[0])
        return self._finish(self.objective, points, origin, effort)

    def follow(self, effort: Effort, starts: Array) -> Peaks:
        """A resample's peak, from those of its parent; or if they lead to none, the whole search's."""
        peaks = self._follow_strata(effort, starts[0]) if self.specification.strata else self.climb_from(effort, starts)
        lanes = peaks.lanes
        return peaks if lanes.best(lanes.at_peak, 1) > lanes.best(~lanes.at_peak, 1) else self.run(effort, None)
