"""One Newton iteration over a batch of *lanes*, each climbing from its own start.

Steps are taken along the Hessian's eigenvectors, where ridges and stiff directions separate. A step that falls off a
curved ridge gets a correction in the stiff directions before it is judged.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from nhsurv._types import Array
from nhsurv.model.likelihood import Likelihood

_FIRST_RADIUS, _LARGEST_RADIUS, _STUCK_RADIUS = 1.5, 16.0, 1e-7
_CORRECTIONS = 3
_SLIGHT = 0.01  # a gain in log-likelihood small enough to mark a ridge or a plateau


@dataclass
class Lanes:
    """The state of each lane. Derivatives are by the estimated positions only."""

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


def _evaluate(likelihood: Likelihood, points: Array, owners: Array) -> tuple[Array, Array, Array]:
    free = likelihood.specification.free
    value, gradient, hessian = likelihood(points, owners)
    if len(free) < points.shape[1] or free[0]:
        gradient, hessian = gradient[:, free], hessian[:, free[:, None], free]
    # A gradient that is not finite spoils the Hessian too.
    broken = ~np.isfinite(value + hessian.sum(axis=(1, 2)))
    if np.count_nonzero(broken):
        value[broken], gradient[broken], hessian[broken] = -np.inf, 0.0, 0.0
    return value, gradient, hessian


def begin(likelihood: Likelihood, points: Array, owners: Array, reach: tuple[Array, Array]) -> Lanes:
    """Lanes at the given points. `reach` bounds the estimated positions, with a row for each sample."""
    free, count = likelihood.specification.free, len(points)
    lower, upper = reach[0][owners], reach[1][owners]
    points = points.copy()
    points[:, free] = np.clip(points[:, free], lower, upper)
    flags = np.zeros(count, bool), np.zeros(count, bool)
    evaluated = _evaluate(likelihood, points, owners)
    return Lanes(owners, points, lower, upper, *evaluated, np.full(count, _FIRST_RADIUS), *flags, np.zeros(count, int))


@dataclass
class Landscape:
    """The likelihood's shape at each lane's point, along the eigenvectors of the information."""

    vectors: Array
    curvature: Array
    newton: Array  # the Newton step, made uphill whatever the curvature's sign
    gains: Array  # what that step promises
    slope: Array
    rising: Array  # a plateau that curves upward: its slope is tiny, but it leads to higher ground
    pinned: Array  # by position: pressed against the end of its reach, and left out

    @classmethod
    def at(cls, x: Array, gradient: Array, hessian: Array, lower: Array, upper: Array) -> Landscape:
        pinned = np.where(gradient > 0, x >= upper, x <= lower)
        information = -hessian
        if np.count_nonzero(pinned):
            gradient = gradient * ~pinned
            information = information * ~(pinned[:, None] | pinned[..., None]) + pinned[:, None] * np.eye(x.shape[1])
        curvature, vectors = np.linalg.eigh(information)
        slope, size = (gradient[:, None] @ vectors)[:, 0], np.abs(curvature)
        noise = 1e-14 * size.max(axis=1, keepdims=True, initial=0.0) + 1e-12
        newton = slope / (size + noise)
        steepness = np.abs(slope)
        gains = steepness * np.minimum(np.abs(newton) / 2, _LARGEST_RADIUS)
        return cls(vectors, curvature, newton, gains, slope, np.minimum(-curvature, steepness) > 10 * noise, pinned)

    @classmethod
    def of(cls, lanes: Lanes, free: Array) -> Landscape:
        return cls.at(lanes.point[:, free], lanes.gradient, lanes.hessian, lanes.lower, lanes.upper)

    def __getitem__(self, which: Array | int) -> Landscape:
        return Landscape(*(array[which] for array in vars(self).values()))

    def stalled(self, tolerance: float) -> Array:
        """Whether a lane that has been stopped is still short of a peak."""
        return np.asarray(self.gains.sum(axis=-1) > 100 * tolerance)

    def flat(self, tolerance: float) -> Array:
        """The eigenvectors along which the data do not bound the parameters: level, or still leading away."""
        flat = (self.curvature < max(1e-4, 100 * tolerance)) | (np.abs(self.newton) > 0.2)
        flat[..., 0] |= self.stalled(tolerance)  # it is still on its way, along the weakest direction at least
        return flat

    def irregular(self, tolerance: float) -> Array:
        return np.asarray((self.flat(tolerance) | self.pinned).any(axis=-1))

    def split(self, lane: int, hessian: Array, tolerance: float) -> tuple[Array, Array]:
        """A lane's inverse information within the identified directions, and the other directions as columns."""
        flat, vectors, pinned = self[lane].flat(tolerance), self.vectors[lane], self.pinned[lane]
        identified = vectors[:, ~flat] * ~pinned[:, None]
        inverse = identified / self.curvature[lane, ~flat] @ identified.T
        # Were a pinned position to move on, the others would follow it along the ridge.
        ridges = (np.eye(len(flat)) + inverse @ hessian)[:, pinned]
        return inverse, np.hstack([vectors[:, flat], ridges / np.linalg.norm(ridges, axis=0)])

    def move(self, step: Array) -> Array:
        return (self.vectors @ step[..., None])[..., 0]

    def step(self, radius: Array, tolerance: float) -> Array:
        length, slight = np.abs(self.newton), self.gains < _SLIGHT
        # Out along a ridge the slope fades exponentially and Newton's steps keep one length, so stride out; but go no
        # further than matters, which keeps the parameters of a limit moderate.
        length = np.where(slight & (length > 0.3), 3 * length * (self.gains > tolerance / 30), length)
        if np.count_nonzero(self.rising):
            # Back from a plateau it grows exponentially: go to where it starts to matter.
            length = np.where(self.rising & slight, np.maximum(np.log1p(_SLIGHT / np.abs(self.slope)), length), length)
        return np.copysign(np.minimum(length, radius[:, None]), self.newton)


def climb(likelihood: Likelihood, lanes: Lanes, tolerance: float, iterations: int) -> None:
    """Advance the lanes in place, until a Newton step promises less than `tolerance` or the iterations are spent."""
    free = likelihood.specification.free
    index = np.flatnonzero(~lanes.converged & ~lanes.edge & np.isfinite(lanes.value))
    best = lanes[index]
    here = Landscape.of(best, free)
    corrections, stride = np.zeros(len(index), int), np.zeros(len(index))
    corrected = best.point[:, free]  # where a lane goes next if its last trial is being corrected
    for spent in range(iterations + 1):
        best.converged = (here.gains + here.rising).sum(axis=1) < tolerance
        finished = best.converged | (best.radius < _STUCK_RADIUS) | (spent == iterations)
        if np.count_nonzero(finished):
            best.iterations += finished * spent
            lanes[index] = best
            going = np.flatnonzero(~finished)
            index, best, here = index[going], best[going], here[going]
            corrections, stride, corrected = corrections[going], stride[going], corrected[going]
        if not len(index):
            return
        step = here.step(best.radius, tolerance)
        x, correcting = best.point[:, free] + here.move(step), corrections > 0
        stride = np.where(correcting, stride, np.abs(step).max(axis=1))
        x = np.minimum(np.maximum(np.where(correcting[:, None], corrected, x), best.lower), best.upper)
        trial = best.point.copy()
        trial[:, free] = x
        value, gradient, hessian = _evaluate(likelihood, trial, best.owner)
        there = Landscape.at(x, gradient, hessian, best.lower, best.upper)

        better = value > best.value
        grown = np.minimum(np.maximum(best.radius, np.where(correcting, 1.3, 2.0) * stride), _LARGEST_RADIUS)
        if np.count_nonzero(better) == len(better):
            best.point, best.value, best.gradient, best.hessian, best.radius = trial, value, gradient, hessian, grown
            here, corrections = there, np.zeros(len(index), int)
            continue
        stiff = (np.abs(there.newton) < 0.5 * stride[:, None]) & (there.curvature > 0)
        promise = (there.gains * stiff).sum(axis=1)
        hopeful = ~better & (corrections < _CORRECTIONS) & (promise > 0.9 * (best.value - value))
        corrected, corrections = x + there.move(there.newton * stiff), (corrections + 1) * hopeful
        best.radius = np.where(better, grown, np.where(hopeful, best.radius, stride / 4))
        improved = np.flatnonzero(better)
        kept = (best.point, best.value, best.gradient, best.hessian, *vars(here).values())
        for array, new in zip(kept, (trial, value, gradient, hessian, *vars(there).values()), strict=True):
            array[improved] = new[improved]
