"""The search for a family with a threshold.

Its likelihood often rises without bound as the threshold nears the first failure, so the estimate is the highest peak
short of that. With the threshold held, the model is the plain family on shifted times, which the ordinary search fits.
That is done on a grid of thresholds, and from each the whole model then climbs, no further than to the neighbours.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.rows.sample import INTERVAL, LEFT, RIGHT, Sample
from nhsurv.estimation._problem import Problem
from nhsurv.estimation.fit import Fit
from nhsurv.model.specification import Specification
from nhsurv.search.effort import Effort
from nhsurv.search.newton import Lanes, begin, climb
from nhsurv.search.peaks import Peaks, finish_from

# The grid is even in the log of the gap between the threshold and the first failure.
_WIDEST_GAP = 0.7  # as a share of that failure's time
_NARROWEST_GAP = 0.01  # as a share of the time to the next failure; a peak needs a gap of about that time
_RESOLVED_GAP = 1e-7  # as a share of the first failure's time; in a narrower one, rounding spoils the curvature
_GAP_RATIO, _MOST_GAPS = 4.0, 10
_NO_THRESHOLD = 30.0  # a threshold this far before the first failure, in log time, stands for 0
_AT_CORNER, _BESIDE_CORNER = 1e-6, 1e-4  # in log time: how near Newton's method comes to one, and a step off it
_TOLERANCE, _ITERATIONS = 1e-7, 40  # a peak may be very shallow, so it is climbed to the top before it is judged

EstimateMany = Callable[[Specification, Sequence[Sample], Effort], list[Fit | ValueError]]


def _after(sample: Sample, threshold: float) -> Sample:
    """The rows with time counted from the threshold. What lies before it is moved to 0."""
    columns = {name: getattr(sample, name) for name in ("time", "upper", "entry", "right_truncation")}
    later = replace(sample, **{name: np.maximum(x - threshold, 0.0) for name, x in columns.items() if x is not None})
    if later.upper is None:
        return later
    from_zero = (later.kind == INTERVAL) & (later.time == 0)
    return replace(later, time=np.where(from_zero, later.upper, later.time), kind=np.where(from_zero, LEFT, later.kind))


def _plain_model(model: Specification, slot: int) -> Specification:
    """Without the threshold, and otherwise with the same vector."""
    assert model.family.without_threshold is not None
    layout = model.layout
    position, absorption, penalty = layout.first_slot + slot, layout.absorption, model.penalty
    name = layout.entries[position].name
    if penalty:
        ridge, lasso = (tuple(np.delete(each, position)) for each in (penalty.ridge, penalty.lasso))
        penalty = replace(penalty, ridge=ridge, lasso=lasso)
    return replace(
        model,
        family=model.family.without_threshold,
        fixed={key: value for key, value in model.fixed.items() if key != name},
        held_links={key: value for key, value in model.held_links.items() if key != name},
        penalty=penalty,
        settled_absorption=replace(absorption, slots=tuple(each - (each > slot) for each in absorption.slots)),
    )


def _grid(sample: Sample) -> Array:
    """Log thresholds in order, of which the first stands for 0."""
    first, failures = sample.first_failure, sample.bounds()[1][(sample.kind != RIGHT) & (sample.counts > 0)]
    to_next = failures.min(where=failures > first, initial=2 * first) / first - 1
    narrowest = max(_NARROWEST_GAP * to_next, _RESOLVED_GAP)
    count = min(1 + int(np.ceil(np.log(_WIDEST_GAP / narrowest) / np.log(_GAP_RATIO))), _MOST_GAPS)
    return np.log(first) + np.r_[-_NO_THRESHOLD, np.log1p(-np.geomspace(_WIDEST_GAP, narrowest, count))]


class ThresholdSearch:
    """For one sample."""

    def __init__(self, problem: Problem, effort: Effort, estimate_many: EstimateMany) -> None:
        model = problem.specification
        assert model.family.threshold is not None
        self._problem, self._effort, self._estimate_many = problem, effort, estimate_many
        self._plain = _plain_model(model, model.family.threshold)
        self._position = model.layout.first_slot + model.family.threshold
        self._held = problem.coordinates.held()
        self._is_free = np.isnan(self._held[self._position])
        self._grid = _grid(problem.sample) if self._is_free else self._held[[self._position]]

    def run(self, start: Array | None, parent: Array | None) -> Peaks:
        """`start` is tried along with the search's own points. A resample is given its `parent`'s peaks."""
        if parent is not None and len((found := self._finish(parent)).lanes):
            return found
        points, is_edge = self._with_threshold_held()
        peaks = points[~is_edge] if start is None else np.vstack([points[~is_edge], start])
        found = self._finish(self._peaks_near(peaks) if self._is_free and len(peaks) else peaks)
        if len(found.lanes) or not len(points):
            return found
        lanes = self._begin(points)
        highest = lanes[np.argmax(lanes.value, keepdims=True)]
        return replace(found, lanes=replace(highest, edge=np.ones(1, dtype=bool)))

    def _finish(self, points: Array) -> Peaks:
        """Less the lanes that go on to the first failure."""
        found = self._climb(points, self._held)
        if not self._is_free:
            return found
        lanes = found.lanes[found.lanes.point[:, self._position] < self._grid[-1]]
        corners = [self._corner_near(point[self._position]) for point in lanes.point]
        parts = [lanes[np.array([corner is None for corner in corners], dtype=bool)]]
        parts += [self._at_corner(point, at) for point, at in zip(lanes.point, corners, strict=True) if at is not None]
        lanes = Lanes.join(parts)
        return replace(found, lanes=lanes[np.argsort(-lanes.value)])

    def _climb(self, points: Array, held: Array) -> Peaks:
        owners, effort = np.zeros(len(points), dtype=int), replace(self._effort, margin=np.inf)
        return finish_from(self._problem.objective, points, owners, held[None], self._origin[None], effort)

    def _corner_near(self, link: float) -> float | None:
        """The likelihood can have a corner where the threshold is the start of an interval, as at an inspection."""
        starts = (group.times[0] for group in self._problem.groups if group.kind == INTERVAL)
        return next((time for each in starts for time in each[np.abs(each - link) < _AT_CORNER]), None)

    def _at_corner(self, point: Array, corner: float) -> Lanes:
        """A corner stops all parameters short. So the others climb with the threshold held there, then all again."""
        is_threshold = np.arange(len(point)) == self._position
        there = self._climb(point[None], np.where(is_threshold, corner, self._held)).lanes
        free = self._climb(there.point + _BESIDE_CORNER * np.outer([-1, 1], is_threshold), self._held).lanes
        free = free[(free.value > there.value + _TOLERANCE) & (free.point[:, self._position] < self._grid[-1])]
        if len(free):
            return free
        # It is the peak. The corner bears the slope, and the curvature is that of its smooth, later side.
        peak = self._begin(there.point)
        peak.gradient[:, is_threshold[self._problem.specification.layout.free]] = 0.0
        return replace(peak, converged=there.converged)

    def _with_threshold_held(self) -> tuple[Array, Array]:
        """The best point at each threshold of the grid that has one, and whether it is an edge of the plain family."""
        samples = [_after(self._problem.sample, threshold) for threshold in np.exp(self._grid)]
        fits = self._estimate_many(self._plain, samples, replace(self._effort, margin=0.0, report=None))
        if isinstance(fits[0], DataError):
            raise fits[0]
        found = [(fit, link) for fit, link in zip(fits, self._grid, strict=True) if isinstance(fit, Fit)]
        vectors = [np.insert(fit.vector, self._position, link) for fit, link in found]
        points = np.reshape([self._problem.coordinates.to_point(each) for each in vectors], (-1, len(self._held)))
        is_edge = np.array([fit.diagnosis.status == "edge" for fit, _ in found], dtype=bool)
        return np.where(np.isnan(self._held), points, self._held), is_edge

    @cached_property
    def _origin(self) -> Array:
        layout, sample = self._problem.specification.layout, self._problem.sample
        origin = np.zeros(len(self._held))
        origin[layout.baselines] = -np.log(np.median(sample.bounds()[1][sample.kind != RIGHT])) * layout.law.rates
        origin[self._position] = np.log(sample.first_failure)
        return origin

    def _begin(self, points: Array) -> Lanes:
        layout = self._problem.specification.layout
        lower, upper = ((self._origin + side * layout.reaches)[None, layout.free] for side in (-1, 1))
        return begin(self._problem.objective, points, np.zeros(len(points), dtype=int), (lower, upper))

    def _peaks_near(self, points: Array) -> Array:
        """Where they climb to between their neighbours on the grid, less those that are stopped by one."""
        column = list(self._problem.specification.layout.free).index(self._position)
        lanes, grid = self._begin(points), self._grid
        place = np.abs(lanes.point[:, self._position, None] - grid).argmin(axis=1)
        lower, upper = grid[np.maximum(place - 1, 0)], grid[np.minimum(place + 1, len(grid) - 1)]
        # The slope at 0 says whether that is a peak. Its size is too small to climb by.
        is_zero = place == 0
        falls_from_zero = is_zero & (lanes.gradient[:, column] <= 0)
        lanes.lower[:, column], lanes.upper[:, column], lanes.converged = lower, upper, is_zero.copy()
        climb(self._problem.objective, lanes, _TOLERANCE, _ITERATIONS)
        reached = lanes.point[:, self._position]
        is_between = ~is_zero & ((reached > lower) | (lower == grid[0])) & (reached < upper)
        return lanes.point[falls_from_zero | is_between]
