"""A trust-region Newton iteration over a batch of *lanes*, each climbing from its own start.

A step that falls off a curved ridge gets a second-order correction, in the stiff directions, before it is judged.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Protocol

import numpy as np

from nhsurv._types import Array
from nhsurv.model.specification import Specification
from nhsurv.search.quadratic import LONGEST_STEP, QuadraticModel

_FIRST_RADIUS = 1.5  # on the link scale: about the distance between neighbouring starts
_STUCK_RADIUS = 1e-7  # steps this short change the likelihood by less than its rounding error
# The next radius, as a multiple of the step just taken: after a gain, a gain that needed correcting, and a loss.
_GROWTH, _CORRECTED_GROWTH, _SHRINKAGE = 2.0, 1.3, 0.25

_MOST_CORRECTIONS = 3
_STIFF = 0.5  # a correction uses the directions whose Newton step is under this share of the step that failed
_RECOVERY = 0.9  # and is tried if they promise this share of the loss

Landscape = QuadraticModel


class Objective(Protocol):
    """What lanes climb: a `Likelihood`, or one with a term added."""

    @property
    def specification(self) -> Specification: ...

    def __call__(self, points: Array, owners: Array, /) -> tuple[Array, Array, Array]:
        """Values (L), gradients (L, P) and Hessians (L, P, P)."""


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
    radius: Array
    converged: Array
    edge: Array
    iterations: Array

    def __len__(self) -> int:
        return len(self.owner)

    def __getitem__(self, which: Array | slice) -> Lanes:
        return Lanes(*(array[which] for array in vars(self).values()))

    def __setitem__(self, which: Array, other: Lanes) -> None:
        for array, new in zip(vars(self).values(), vars(other).values(), strict=True):
            array[which] = new

    @staticmethod
    def join(parts: Sequence[Lanes]) -> Lanes:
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


def _evaluate(objective: Objective, points: Array, owners: Array) -> tuple[Array, Array, Array]:
    free = objective.specification.free
    value, gradient, hessian = objective(points, owners)
    if len(free) < points.shape[1] or free[0]:
        gradient, hessian = gradient[:, free], hessian[:, free[:, None], free]
    # A gradient that is not finite spoils the Hessian too.
    broken = ~np.isfinite(value + hessian.sum(axis=(1, 2)))
    if np.count_nonzero(broken):
        value[broken], gradient[broken], hessian[broken] = -np.inf, 0.0, 0.0
    return value, gradient, hessian


def begin(objective: Objective, points: Array, owners: Array, bounds: tuple[Array, Array]) -> Lanes:
    """Lanes at the given points. The lower and upper bounds of the estimated positions have a row for each owner."""
    free, count = objective.specification.free, len(points)
    lower, upper = bounds[0][owners], bounds[1][owners]
    points = points.copy()
    points[:, free] = np.clip(points[:, free], lower, upper)
    return Lanes(
        owners,
        points,
        lower,
        upper,
        *_evaluate(objective, points, owners),
        radius=np.full(count, _FIRST_RADIUS),
        converged=np.zeros(count, bool),
        edge=np.zeros(count, bool),
        iterations=np.zeros(count, int),
    )


class _Ascent:
    """The lanes that are still climbing, each at the best point that it has seen."""

    def __init__(self, objective: Objective, lanes: Lanes, tolerance: float) -> None:
        self.objective, self.tolerance, self.free = objective, tolerance, objective.specification.free
        self.index = np.flatnonzero(lanes.under_way & np.isfinite(lanes.value))
        self.best = lanes[self.index]
        self.model = self.best.quadratic(self.free)
        self.stride = np.zeros(len(self.index))  # the length of the step on trial
        self.corrections = np.zeros(len(self.index), int)  # how often that step has been corrected
        self.corrected = self.best.point[:, self.free]  # where the latest correction leads

    def keep(self, going: Array) -> None:
        self.index, self.best, self.model = self.index[going], self.best[going], self.model[going]
        self.stride, self.corrections = self.stride[going], self.corrections[going]
        self.corrected = self.corrected[going]

    def _propose(self, correcting: Array) -> Array:
        """The estimated positions to try next."""
        best = self.best
        step = self.model.step(best.radius, self.tolerance)
        self.stride = np.where(correcting, self.stride, np.abs(step).max(axis=1))
        x = np.where(correcting[:, None], self.corrected, best.point[:, self.free] + self.model.move(step))
        return np.minimum(np.maximum(x, best.lower), best.upper)

    def _plan_corrections(self, x: Array, there: QuadraticModel, loss: Array, failed: Array) -> Array:
        """Which of the failed steps may yet succeed, once they have climbed back onto their ridge."""
        stiff = (np.abs(there.newton) < _STIFF * self.stride[:, None]) & (there.curvature > 0)
        recoverable = (there.gains * stiff).sum(axis=1) > _RECOVERY * loss
        hopeful = failed & recoverable & (self.corrections < _MOST_CORRECTIONS)
        self.corrected = x + there.move(there.newton * stiff)
        self.corrections = np.where(hopeful, self.corrections + 1, 0)
        return hopeful

    def advance(self) -> None:
        """Try one step in each lane, and take those that gain."""
        best, correcting = self.best, self.corrections > 0
        x = self._propose(correcting)
        trial = best.point.copy()
        trial[:, self.free] = x
        value, gradient, hessian = _evaluate(self.objective, trial, best.owner)
        there = QuadraticModel.at(x, gradient, hessian, best.lower, best.upper)

        better = value > best.value
        growth = np.where(correcting, _CORRECTED_GROWTH, _GROWTH)
        grown = np.minimum(np.maximum(best.radius, growth * self.stride), LONGEST_STEP)
        if np.count_nonzero(better) == len(better):
            best.point, best.value, best.gradient, best.hessian, best.radius = trial, value, gradient, hessian, grown
            self.model, self.corrections = there, np.zeros(len(better), int)
            return
        hopeful = self._plan_corrections(x, there, best.value - value, ~better)
        shrunk = np.where(hopeful, best.radius, _SHRINKAGE * self.stride)
        best.radius = np.where(better, grown, shrunk)
        improved = np.flatnonzero(better)
        kept = (best.point, best.value, best.gradient, best.hessian, *vars(self.model).values())
        for array, new in zip(kept, (trial, value, gradient, hessian, *vars(there).values()), strict=True):
            array[improved] = new[improved]


def climb(objective: Objective, lanes: Lanes, tolerance: float, iterations: int) -> None:
    """Advance the lanes in place, until a Newton step promises less than `tolerance` or the iterations are spent."""
    ascent = _Ascent(objective, lanes, tolerance)
    for spent in range(iterations + 1):
        best = ascent.best
        best.converged = (ascent.model.gains + ascent.model.rising).sum(axis=1) < tolerance
        finished = best.converged | (best.radius < _STUCK_RADIUS) | (spent == iterations)
        if np.count_nonzero(finished):
            best.iterations += finished * spent
            lanes[ascent.index] = best
            ascent.keep(np.flatnonzero(~finished))
        if not len(ascent.index):
            return
        ascent.advance()
