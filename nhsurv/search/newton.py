"""A trust-region Newton iteration over a batch of *lanes*, each climbing from its own start.

Steps bend along a curved ridge, as `geodesic` describes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from nhsurv._types import Array
from nhsurv.model.objective import Objective
from nhsurv.search.geodesic import Geodesics
from nhsurv.search.quadratic import LONGEST_STEP, QuadraticModel, rows_of

FIRST_RADIUS = 1.5  # on the link scale: about the distance between neighbouring starts
_STUCK_RADIUS = 1e-7  # steps this short change the likelihood by less than its rounding error
_GROWTH, _SHRINKAGE = 2.0, 0.25  # the next radius as a multiple of the step just tried, after a gain and after a loss

# Where a lane is to reach its very top, a failed step is corrected if that promises this share of its loss. Otherwise
# a coefficient that runs off, and drags the baseline along, would only crawl.
_CLOSE_TOLERANCE, _RECOVERY = 1e-4, 0.9
_GROWTH_IF_CORRECTED = 1.25  # a step that needed it is about as long as its ridge allows

# Asked before each step, with the indices of the lanes that still climb and their model: which of them are to stop?
Stop = Callable[[Array, QuadraticModel], Array]


@dataclass
class Lanes:
    """The state of each lane. Bounds and derivatives are for the estimated positions only."""

    owner: Array  # the sample
    point: Array
    lower: Array
    upper: Array
    value: Array
    gradient: Array
    hessian: Array
    symbols: Array  # Christoffel's, by which steps are bent
    radius: Array
    converged: Array
    edge: Array
    iterations: Array

    def __len__(self) -> int:
        return len(self.owner)

    def __getitem__(self, which: Array | slice) -> Lanes:
        return Lanes(*rows_of(vars(self).values(), which))

    def __setitem__(self, which: Array, other: Lanes) -> None:
        for array, new in zip(vars(self).values(), vars(other).values(), strict=True):
            array[which] = new

    @staticmethod
    def join(parts: Sequence[Lanes]) -> Lanes:
        if len(parts) == 1:
            return parts[0]
        return Lanes(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(Lanes)))

    @property
    def at_peak(self) -> Array:
        """Whether each has settled, at a regular maximum or a limit."""
        return self.converged & ~self.edge

    @property
    def under_way(self) -> Array:
        return ~(self.converged | self.edge)

    def best(self, among: Array, samples: int) -> Array:
        """The highest value among some lanes, for each of so many samples."""
        best = np.full(samples, -np.inf)
        np.maximum.at(best, self.owner[among], self.value[among])
        return best

    def to_beat(self, among: Array) -> Array:
        """For each lane, the highest value among some lanes of its sample."""
        return self.best(among, self.owner.max(initial=0) + 1)[self.owner]

    def quadratic(self, free: Array) -> QuadraticModel:
        return QuadraticModel.at(self.point[:, free], self.gradient, self.hessian, self.lower, self.upper)


def _evaluate(
    objective: Objective, geodesics: Geodesics, points: Array, owners: Array, at_bound: Array
) -> tuple[Array, Array, Array, Array]:
    """The value, and by the estimated positions the gradient, the Hessian and the Christoffel symbols."""
    free = objective.specification.layout.free
    (value, gradient, hessian), products = objective.with_products(points, owners)
    if len(free) < points.shape[1] or free[0]:
        gradient, hessian = gradient[:, free], hessian[:, free[:, None], free]
    symbols = geodesics.symbols(products, at_bound)
    geodesics.straighten(hessian, gradient, symbols)
    # A gradient that is not finite spoils the Hessian too.
    finite = np.isfinite(value + hessian.sum(axis=(1, 2)))
    if np.count_nonzero(finite) < len(finite):
        value[~finite], gradient[~finite], hessian[~finite], symbols[~finite] = -np.inf, 0.0, 0.0, 0.0
    return value, gradient, hessian, symbols


def begin(objective: Objective, points: Array, owners: Array, bounds: tuple[Array, Array]) -> Lanes:
    """Lanes at the given points. The lower and upper bounds of the estimated positions have a row for each owner."""
    free, count = objective.specification.layout.free, len(points)
    lower, upper = bounds[0][owners], bounds[1][owners]
    points = points.copy()
    x = points[:, free] = np.clip(points[:, free], lower, upper)
    return Lanes(
        owners,
        points,
        lower,
        upper,
        *_evaluate(objective, Geodesics(objective), points, owners, (x == lower) | (x == upper)),
        radius=np.full(count, FIRST_RADIUS),
        converged=np.zeros(count, bool),
        edge=np.zeros(count, bool),
        iterations=np.zeros(count, int),
    )


def _correct(
    objective: Objective, geodesics: Geodesics, lanes: Lanes, length: Array, which: Array, there: tuple[Array, ...]
) -> None:
    """In place: trials that fell off their ridge climb back onto it, in the directions that are stiff."""
    free, (trial, value, gradient, hessian, _) = objective.specification.layout.free, (each[which] for each in there)
    model = QuadraticModel.at(trial[:, free], gradient, hessian, lanes.lower, lanes.upper)
    is_stiff = (np.abs(model.newton) < length[:, None]) & (model.curvature > 0)
    recovers = np.vecdot(model.gains, is_stiff) > _RECOVERY * (lanes.value - value)
    if recovers.any():
        x = trial[:, free] = np.clip(trial[:, free] + model.move(model.newton * is_stiff), lanes.lower, lanes.upper)
        at_bound = ((x == lanes.lower) | (x == lanes.upper))[recovers]
        corrected = trial[recovers], *_evaluate(objective, geodesics, trial[recovers], lanes.owner[recovers], at_bound)
        for old, new in zip(there, corrected, strict=True):
            old[which[recovers]] = new


def _step(
    objective: Objective, geodesics: Geodesics, lanes: Lanes, model: QuadraticModel, tolerance: float
) -> QuadraticModel:
    """Try one step in each lane, and take those that gain, in place. The result is the lanes' new quadratic model."""
    free, step = objective.specification.layout.free, model.step(lanes.radius, tolerance)
    move, length = geodesics.bend(model.move(step), np.abs(step).max(axis=1), lanes.symbols)
    trial = lanes.point.copy()
    x = trial[:, free] = np.minimum(np.maximum(trial[:, free] + move, lanes.lower), lanes.upper)
    there = trial, *_evaluate(objective, geodesics, trial, lanes.owner, (x == lanes.lower) | (x == lanes.upper))
    corrects = tolerance < _CLOSE_TOLERANCE and objective.specification.blocks
    growth: Array | float = _GROWTH
    if corrects and (has_failed := there[1] <= lanes.value).any():
        failed = np.flatnonzero(has_failed)
        _correct(objective, geodesics, lanes[failed], length[failed], failed, there)
        growth = np.where(has_failed, _GROWTH_IF_CORRECTED, _GROWTH)
    here, gains = (lanes.point, lanes.value, lanes.gradient, lanes.hessian, lanes.symbols), there[1] > lanes.value
    for old, new in zip(here, there, strict=True):
        np.copyto(old.T, new.T, where=gains)
    wider = np.maximum(np.minimum(growth * length, LONGEST_STEP), lanes.radius)
    lanes.radius = np.where(gains, wider, _SHRINKAGE * length)
    lanes.iterations += 1
    return lanes.quadratic(free)


def climb(objective: Objective, lanes: Lanes, tolerance: float, iterations: int, stop: Stop | None = None) -> None:
    """Advance the lanes in place, until a Newton step promises less than `tolerance` or the iterations are spent."""
    index = np.flatnonzero(lanes.under_way & np.isfinite(lanes.value))
    climbing, geodesics = lanes[index], Geodesics(objective)
    model = climbing.quadratic(objective.specification.layout.free)
    for spent in range(iterations + 1):
        climbing.converged = (model.gains + model.rising).sum(axis=1) < tolerance
        ends = climbing.converged | (climbing.radius < _STUCK_RADIUS) | (spent == iterations)
        lanes[index] = climbing
        ends |= stop(index, model) if stop else False
        if ends.all():
            return
        if ends.any():
            going = np.flatnonzero(~ends)
            index, climbing, model = index[going], climbing[going], model[going]
        model = _step(objective, geodesics, climbing, model, tolerance)
