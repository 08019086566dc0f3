"""The greatest value of a target where the log-likelihood stays above a floor, for a batch of *lanes*.

Each step is Newton's for the Lagrangian, log-likelihood + multiplier·target, with the multiplier that lands it on the
floor (Venzon and Moolgavkar, 1988). As in the search, it is taken along eigenvectors within a trust radius, and one
that falls off a curved ridge is corrected before it is given up.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from nhsurv._types import Array
from nhsurv.inference._jets import Jet

# Shares of the distance that the target has come, or of 1 if that is less, since the natural scale is its exponential.
_TOLERANCE, _LAST_STEP = 1e-3, 0.03
_FAR_OUT = 0.02  # from 50 units on, the tolerance grows with the distance again
_ROUNDING = 1e-12

_ITERATIONS, _CORRECTIONS = 80, 3
_STUCK_RADIUS = 1e-4
_LEAST_CURVATURE, _RELATIVE_NOISE = 1e-10, 1e-14
_HORIZON = 4.0  # how far ahead a gain along a flat direction is counted
_PASSES = 3  # the multiplier and the damping depend on each other
_ON_FLOOR, _DEEPEST = 0.005, 0.5  # shares of the drop below the floor: as good as on it, and no place to stay
_OPEN_SLOPE = 0.02  # a target that rises this fast at the end of a link's reach has no bound; a slow limit's is 1e-4


@dataclass(frozen=True)
class Box:
    """Bounds on x. Steps may lengthen with the distance from `origin`, where ridges straighten."""

    origin: Array
    lower: Array
    upper: Array
    reach: Array  # from the origin. A bound that is nearer keeps the lanes from a hard edge

    def distance(self, x: Array) -> Array:
        return np.abs(x - self.origin).max(axis=-1)


@dataclass
class Spots:
    """Points with the jets of the slack, which is the log-likelihood less its floor, and of the target."""

    x: Array
    slack: Jet
    target: Jet

    def __getitem__(self, which: Array) -> Spots:
        return Spots(self.x[which], self.slack[which], self.target[which])

    def __setitem__(self, which: Array, other: Spots) -> None:
        self.x[which], self.slack[which], self.target[which] = other.x, other.slack, other.target

    def merit(self, multiplier: Array, drop: Array) -> Array:
        """The Lagrangian, bent so that slack is worth less than it could buy and a deficit costs more."""
        slack = self.slack.value
        return multiplier * self.target.value + np.where(slack > 0, slack / 2, slack * (1.5 - slack / drop))


@dataclass
class _Step:
    move: Array
    length: Array
    multiplier: Array
    rise: Array  # of the target
    promise: Array  # what is left to gain along the floor, in units of the target
    is_open: Array


def _plan(spots: Spots, multiplier: Array, radius: Array, drop: Array, box: Box) -> _Step:
    gradients = np.stack([spots.slack.gradient, spots.target.gradient], axis=1)
    push = gradients[:, 0] + multiplier[:, None] * gradients[:, 1]
    pinned = np.where(push > 0, spots.x >= box.upper, spots.x <= box.lower)
    whole = information = -(spots.slack.hessian + multiplier[:, None, None] * spots.target.hessian)
    any_pinned = np.count_nonzero(pinned)
    if any_pinned:
        information = whole * ~(pinned[:, None] | pinned[..., None]) + pinned[:, None] * np.eye(len(box.origin))
    curvature, vectors = np.linalg.eigh(information)
    curvature = np.abs(curvature)
    curvature += _RELATIVE_NOISE * curvature.max(axis=1, keepdims=True) + _LEAST_CURVATURE
    uphill, wanted = np.swapaxes((gradients * ~pinned[:, None]) @ vectors, 0, 1)
    bends = np.swapaxes(vectors, 1, 2) @ spots.target.hessian @ vectors / 2

    radius, slack, new = radius[:, None], spots.slack.value, multiplier
    slope = uphill + new[:, None] * wanted
    for _ in range(_PASSES):
        needed = np.abs(slope) / radius
        damped = np.maximum(curvature, (needed * (needed > curvature)).max(axis=1, keepdims=True))
        room = 2 * slack + np.vecdot(uphill, uphill / damped)
        new = np.sqrt(np.maximum(room, 0.0) / (np.vecdot(wanted, wanted / damped) + 1e-300))
        new = np.maximum(new, multiplier / 30)  # it never reaches 0, where the target would be forgotten
        slope = uphill + new[:, None] * wanted
        step = np.minimum(np.maximum(slope / damped, -radius), radius)
        bend = np.vecdot(step, (bends @ step[..., None])[..., 0])
        # The target's own curvature was counted as the likelihood's, so the next pass gives it back.
        slack = spots.slack.value - np.minimum(np.maximum(multiplier * bend, -drop), drop)

    move = (vectors @ step[..., None])[..., 0]
    steepness = np.abs(slope)
    promise = (steepness * np.minimum(steepness / curvature / 2, _HORIZON)).sum(axis=1) / new
    is_open = np.zeros(len(move), dtype=bool)
    if any_pinned:
        push = gradients[:, 0] + new[:, None] * gradients[:, 1] - (whole @ move[..., None])[..., 0]
        away = spots.x - box.origin
        at_reach = pinned & (np.abs(away) > 0.999 * box.reach)
        is_open = (at_reach & (push * np.sign(away) > _OPEN_SLOPE * new[:, None])).any(axis=1)
    return _Step(move, np.abs(step).max(axis=1), new, np.vecdot(wanted, step) + bend, promise, is_open)


@dataclass
class Ascent:
    """`evaluate` takes points and the lanes that they belong to. The other arrays have an element for each lane."""

    evaluate: Callable[[Array, Array], Spots]
    box: Box
    drop: Array  # from the maximum of the log-likelihood to the floor
    base: Array  # the target at the estimates
    ceiling: Array  # a target this high is infinite
    stride: float = 1.0  # the longest step, as a share of the distance from the origin
    growth: float = 2.0  # of the radius, after a good step
    tolerance: float = _TOLERANCE
    iterations: int = _ITERATIONS
    path: list[tuple[Array, Spots]] | None = field(default=None)  # if it is a list, each step that is taken joins it

    def run(self, best: Spots, multiplier: Array, radius: Array) -> tuple[Array, Array, Array]:
        """From starts above the floor: each lane's greatest target, its point, and d(drop)/d(target) there."""
        result, points, multipliers = best.target.value.copy(), best.x.copy(), multiplier.copy()
        lanes = np.flatnonzero(best.target.is_finite & best.target.gradient.any(axis=1) & (multiplier > 0))
        best, multiplier, radius = best[lanes], multiplier[lanes], radius[lanes]
        here, strikes, length = best[np.arange(len(lanes))], np.zeros(len(lanes), dtype=int), radius
        price = multiplier
        for _ in range(self.iterations):
            if not len(lanes):
                break
            drop, on_course = self.drop[lanes], strikes == 0
            step = _plan(here, multiplier, np.where(on_course, radius, length / 3), drop, self.box)
            length, price = np.where(on_course, step.length, length), np.where(on_course, step.multiplier, price)

            arrived = on_course & self._has_arrived(here, step, lanes)
            done = arrived | (radius < _STUCK_RADIUS) | (result[lanes] >= self.ceiling[lanes]) | np.isnan(step.length)
            if np.count_nonzero(done):
                ends = np.where(step.is_open, np.inf, here.target.value + step.rise)
                reached = arrived & (ends > result[lanes] - np.abs(step.rise) - step.promise - self._scale(here, lanes))
                mine = lanes[reached]
                result[mine], points[mine], multipliers[mine] = (
                    ends[reached],
                    (here.x + step.move)[reached],
                    price[reached],
                )
                going = np.flatnonzero(~done)
                if not len(going):
                    break
                lanes, best, here, step.move = lanes[going], best[going], here[going], step.move[going]
                multiplier, radius, strikes, length, price, drop = (
                    each[going] for each in (multiplier, radius, strikes, length, price, drop)
                )

            trial = self.evaluate(np.minimum(np.maximum(here.x + step.move, self.box.lower), self.box.upper), lanes)
            slack, sound = trial.slack.value, trial.slack.is_finite
            assured = trial.target.value + np.minimum(slack, 0.0) / price
            record = sound & (slack > -_ON_FLOOR * drop) & (assured > result[lanes])
            mine = lanes[record]
            result[mine], points[mine], multipliers[mine] = assured[record], trial.x[record], price[record]

            sound &= trial.target.is_finite
            better = sound & (slack > -_DEEPEST * drop) & (trial.merit(price, drop) > best.merit(price, drop))
            recovering = (strikes == 0) | (slack > here.slack.value / 2)
            hopeful = sound & ~better & recovering & (strikes < _CORRECTIONS)
            longest = np.maximum(self.stride * self.box.distance(trial.x), 1.0)
            grown = np.minimum(np.where(strikes, length, np.maximum(radius, self.growth * length)), longest)
            radius = np.where(better, grown, np.where(hopeful, radius, length / 4))
            multiplier, strikes = np.where(better, price, multiplier), (strikes + 1) * hopeful
            if self.path is not None:
                self.path.append((lanes[better], trial[better]))
            best[better], failed = trial[better], ~better & ~hopeful
            here = trial
            if np.count_nonzero(failed):
                here[failed] = best[failed]
        return np.where(result >= self.ceiling, np.inf, result), points, multipliers

    def _scale(self, spots: Spots, lanes: Array) -> Array:
        distance = np.abs(spots.target.value - self.base[lanes])
        distance = np.where(np.isfinite(distance), distance, 1.0)
        return np.maximum(np.minimum(distance, 1.0), _FAR_OUT * distance)

    def _has_arrived(self, spots: Spots, step: _Step, lanes: Array) -> Array:
        scale, drop = self._scale(spots, lanes), self.drop[lanes]
        is_last = np.abs(step.rise) < np.sqrt(self.tolerance) * scale + _ROUNDING
        return is_last & (step.promise < self.tolerance * scale + _ROUNDING) & (spots.slack.value > -0.1 * drop)
