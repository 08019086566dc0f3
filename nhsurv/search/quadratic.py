"""The quadratic model of a log-likelihood at a batch of points, along the eigenvectors of the information.

There ridges and stiff directions separate, so each can take a step of its own length.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from nhsurv._types import Array
from nhsurv.search.effort import NEGLIGIBLE_GAIN

LONGEST_STEP = 16.0  # on the link scale; no quadratic model is trusted further
MOST_LEFT = 5.0  # times what a Newton step promises. A slope that fades exponentially holds 2, and one of 1/x holds 4

# An eigenvalue is rounding error below this share of the largest, plus this floor.
_RELATIVE_NOISE, _ABSOLUTE_NOISE = 1e-14, 1e-12
_CLEAR_OF_NOISE = 10.0  # the multiple of it from which a slope or curvature is believed

_CLEAR_OF_TOLERANCE = 100.0  # the multiple of the stopping tolerance from which a gain or curvature is believed
_LEAST_INFORMATION = 1e-4  # a standard error of 100 on the link scale
_STILL_MOVING = 0.2  # a Newton step this long after convergence leads out along a ridge; at a peak it is all but 0

_RIDGE_STEP = 0.3  # a Newton step this long that promises a negligible gain is on a ridge
_RIDGE_STRIDE = 3.0  # on a ridge each Newton step leaves 1/e of the gain, so at least so many are taken at once
_RIDGE_END = 1 / 30  # of the tolerance; going no further than this keeps the parameters of a limit moderate


def rows_of(arrays: Iterable[Array], which: Array | slice | int) -> list[Array]:
    """`array[which]` for each. On small arrays `take` is three times as quick."""
    if not isinstance(which, np.ndarray):
        return [array[which] for array in arrays]
    rows = which.nonzero()[0] if which.dtype == bool else which
    return [array.take(rows, axis=0) for array in arrays]


def without_pinned(information: Array, pinned: Array) -> Array:
    """With the identity in the rows and columns of the positions that are pressed against a bound."""
    if not np.count_nonzero(pinned):
        return information
    return information * ~(pinned[:, None] | pinned[..., None]) + pinned[:, None] * np.eye(pinned.shape[1])


@dataclass
class QuadraticModel:
    """Each array has a row for each point, and then a column for each eigenvector, from the flattest."""

    vectors: Array
    curvature: Array
    newton: Array  # the Newton step, made uphill whatever the curvature's sign
    gains: Array  # what that step promises
    slope: Array
    rising: Array  # a plateau that curves upward: its slope is tiny, but it leads to higher ground
    pinned: Array  # by position, not eigenvector: pressed against a bound, and left out

    @classmethod
    def at(cls, x: Array, gradient: Array, hessian: Array, lower: Array, upper: Array) -> QuadraticModel:
        pinned = np.where(gradient > 0, x >= upper, x <= lower)
        curvature, vectors = np.linalg.eigh(without_pinned(-hessian, pinned))
        slope = ((gradient * ~pinned)[:, None] @ vectors)[:, 0]
        size, steepness = np.abs(curvature), np.abs(slope)
        noise = _RELATIVE_NOISE * size.max(axis=1, keepdims=True, initial=0.0) + _ABSOLUTE_NOISE
        newton = slope / (size + noise)
        gains = steepness * np.minimum(np.abs(newton) / 2, LONGEST_STEP)
        rising = np.minimum(-curvature, steepness) > _CLEAR_OF_NOISE * noise
        return cls(vectors, curvature, newton, gains, slope, rising, pinned)

    def __getitem__(self, which: Array | slice | int) -> QuadraticModel:
        return QuadraticModel(*rows_of(vars(self).values(), which))

    @property
    def promise(self) -> Array:
        """The gain that a whole Newton step promises."""
        return np.asarray(self.gains.sum(axis=-1))

    def stalled(self, tolerance: float) -> Array:
        """Whether a lane that has been stopped is still short of a peak."""
        return np.asarray(self.promise > _CLEAR_OF_TOLERANCE * tolerance)

    def flat(self, tolerance: float) -> Array:
        """The eigenvectors along which the data do not bound the parameters: level, or still leading away."""
        level = self.curvature < max(_LEAST_INFORMATION, _CLEAR_OF_TOLERANCE * tolerance)
        flat = level | (np.abs(self.newton) > _STILL_MOVING)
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

    def solve(self, slope: Array) -> Array:
        """One point's Newton step for another gradient. Flat directions count as barely bounded."""
        return self.move(slope @ self.vectors / np.maximum(np.abs(self.curvature), _LEAST_INFORMATION))

    def move(self, step: Array) -> Array:
        """A step along the eigenvectors as a change in the positions."""
        return (self.vectors @ step[..., None])[..., 0]

    def step(self, radius: Array, tolerance: float) -> Array:
        """The next step along each eigenvector, within the trust radius."""
        length, slight = np.abs(self.newton), self.gains < NEGLIGIBLE_GAIN
        on_ridge = slight & (length > _RIDGE_STEP)
        if np.count_nonzero(on_ridge):
            steps_left = np.log(self.gains / (_RIDGE_END * tolerance))
            strides = np.maximum(steps_left - _RIDGE_STRIDE + 1, _RIDGE_STRIDE) * (steps_left > 0)
            np.multiply(length, strides, out=length, where=on_ridge)
        if np.count_nonzero(self.rising):
            # Back from a plateau the slope grows exponentially: go to where it starts to matter.
            to_the_rise = np.log1p(NEGLIGIBLE_GAIN / np.abs(self.slope))
            length = np.where(self.rising & slight, np.maximum(to_the_rise, length), length)
        return np.copysign(np.minimum(length, radius[:, None]), self.newton)
