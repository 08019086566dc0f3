"""A trust-region Newton iteration over a batch of *lanes*, each climbing from its own start.

Steps bend along a curved ridge where the likelihood says how. One that still falls off gets
a second-order correction, in the stiff directions, before it is judged.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from nhsurv._types import Array
from nhsurv.model.objective import Objective
from nhsurv.search.geodesic import Geodesics
from nhsurv.search.quadratic import LONGEST_STEP, QuadraticModel, rows_of

_FIRST_RADIUS = 1.5  # on the link scale: about the distance between neighbouring starts
_STUCK_RADIUS = 1e-7  # steps this short change the likelihood by less than its rounding error
# The next radius, as a multiple of the step just taken: after a gain, by the corrections it needed; and after a loss.
_GROWTH, _SHRINKAGE = np.array([2.0, 1.2, 0.8]), 0.25

_MOST_CORRECTIONS = len(_GROWTH) - 1
_STIFF = 1.0  # a correction uses the directions whose Newton step is under this multiple of the step that failed
_RECOVERY = 0.9  # and is tried if they promise this share of the loss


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
        radius=np.full(count, _FIRST_RADIUS),
        converged=np.zeros(count, bool),
        edge=np.zeros(count, bool),
        iterations=np.zeros(count, int),
    )


class Ascent:
    """The lanes that are still climbing, each at the best point that it has seen. `retire` writes them back."""

    def __init__(self, objective: Objective, lanes: Lanes, tolerance: float) -> None:
        self.objective, self.lanes, self.tolerance = objective, lanes, tolerance
        self.free, self.spent = objective.specification.layout.free, 0
        self._geodesics = Geodesics(objective)
        self.index = (lanes.under_way & np.isfinite(lanes.value)).nonzero()[0]
        self.best = lanes[self.index]
        self.model = self.best.quadratic(self.free)
        self._stride = np.zeros(len(self.index))  # the length of the step on trial
        self._corrections = np.zeros(len(self.index), int)  # how often that step has been corrected
        self._corrected = self.best.point[:, self.free]  # where the latest correction leads

    def __len__(self) -> int:
        return len(self.index)

    def finished(self) -> Array:
        """Which lanes are stuck or have converged: a Newton step promises less than the tolerance."""
        self.best.converged = (self.model.gains + self.model.rising).sum(axis=1) < self.tolerance
        return self.best.converged | (self.best.radius < _STUCK_RADIUS)

    def retire(self, which: Array) -> None:
        if not np.count_nonzero(which):
            return
        self.best.iterations += which * self.spent
        self.lanes[self.index] = self.best
        going = (~which).nonzero()[0]
        self.index = self.index[going]
        if not len(going):
            return
        self.best, self.model = self.best[going], self.model[going]
        self._stride, self._corrections = self._stride[going], self._corrections[going]
        self._corrected = self._corrected.take(going, axis=0)

    def _propose(self) -> Array:
        """The estimated positions to try next."""
        best = self.best
        step = self.model.step(best.radius, self.tolerance)
        move, stride = self._geodesics.bend(self.model.move(step), np.abs(step).max(axis=1), best.symbols)
        x = best.point.take(self.free, axis=1) + move
        if np.count_nonzero(self._corrections):
            correcting = self._corrections > 0
            np.copyto(stride, self._stride, where=correcting)
            np.copyto(x, self._corrected, where=correcting[:, None])
        self._stride = stride
        return np.minimum(np.maximum(x, best.lower), best.upper)

    def _plan_corrections(self, x: Array, there: QuadraticModel, loss: Array, failed: Array) -> Array:
        """Which of the failed steps may yet succeed, once they have climbed back onto their ridge."""
        stiff = (np.abs(there.newton) < _STIFF * self._stride[:, None]) & (there.curvature > 0)
        recoverable = np.vecdot(there.gains, stiff) > _RECOVERY * loss
        hopeful = failed & recoverable & (self._corrections < _MOST_CORRECTIONS)
        self._corrected = x + there.move(there.newton * stiff)
        self._corrections = (self._corrections + 1) * hopeful
        return hopeful

    def advance(self) -> None:
        """Try one step in each lane, and take those that gain."""
        best, x = self.best, self._propose()
        trial = best.point.copy()
        trial[:, self.free] = x
        at_bound = (x == best.lower) | (x == best.upper)
        value, gradient, hessian, symbols = _evaluate(self.objective, self._geodesics, trial, best.owner, at_bound)
        there = QuadraticModel.at(x, gradient, hessian, best.lower, best.upper)
        self.spent += 1

        radius = np.minimum(_GROWTH[self._corrections] * self._stride, LONGEST_STEP)
        np.maximum(radius, best.radius, out=radius, where=self._corrections == 0)
        failed = value <= best.value
        if np.count_nonzero(failed):
            hopeful = self._plan_corrections(x, there, best.value - value, failed)
            np.copyto(radius, _SHRINKAGE * self._stride, where=failed)
            np.copyto(radius, best.radius, where=hopeful)
            stay = failed.nonzero()[0]
            old = (best.point, best.value, best.gradient, best.hessian, best.symbols, *vars(self.model).values())
            for kept, new in zip(old, (trial, value, gradient, hessian, symbols, *vars(there).values()), strict=True):
                new[stay] = kept.take(stay, axis=0)
        else:
            self._corrections.fill(0)
        best.point, best.value, best.gradient, best.hessian, best.symbols = trial, value, gradient, hessian, symbols
        best.radius, self.model = radius, there


def climb(objective: Objective, lanes: Lanes, tolerance: float, iterations: int) -> None:
    """Advance the lanes in place, until a Newton step promises less than `tolerance` or the iterations are spent."""
    ascent = Ascent(objective, lanes, tolerance)
    while True:
        ascent.retire(ascent.finished() | (ascent.spent >= iterations))
        if not ascent:
            return
        ascent.advance()
