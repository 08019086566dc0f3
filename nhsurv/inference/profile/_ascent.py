"""The greatest value of a target where the log-likelihood stays above a floor, for a batch of *lanes*.

Each step is Newton's for the Lagrangian, log-likelihood + multiplier·target, with the multiplier that lands it on the
floor (Venzon and Moolgavkar, 1988). As in the search, it is taken along eigenvectors within a trust radius, and one
that falls off a curved ridge is corrected before it is given up.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet

_FAR_OUT = 50.0  # a target that has come further than this is wanted to a relative precision only
_ROUNDING = 1e-12  # in a target

_CORRECTIONS = 3
_CORRECTION_RADIUS, _SHRINKING = 1 / 3, 1 / 4  # shares of the failed step's length
_STUCK_RADIUS = 1e-4
_LEAST_CURVATURE, _RELATIVE_NOISE = 1e-10, 1e-14  # below these an eigenvalue is rounding error
_HORIZON = 4.0  # how far ahead a gain along a flat direction is counted
_PASSES = 3  # the multiplier and the damping depend on each other
_STEEPEST_FALL = 30.0  # of the multiplier in a step. At 0 the target would be forgotten
# Shares of the drop below the floor: as good as on it; one step from it; no place to stay.
_ON_FLOOR, _NEAR_FLOOR, _DEEPEST = 0.005, 0.1, 0.5
_TRIAL_PERIOD, _HOPE = 3, 5.0  # after so many steps, a lane must be within so many times its promise of the leader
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
        new = np.maximum(new, multiplier / _STEEPEST_FALL)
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


@dataclass(frozen=True)
class Pace:
    """How boldly lanes step, and how closely they arrive."""

    stride: float = 1.0  # the longest step, as a share of the distance from the origin
    growth: float = 2.0  # of the radius, after a good step
    tolerance: float = 1e-3  # a share of the distance that the target has come, or of 1 if that is less
    iterations: int = 60


@dataclass
class Ends:
    """For each lane: the greatest target, its point, and the multiplier, which is d(drop)/d(target) there."""

    height: Array
    x: Array
    multiplier: Array

    def __getitem__(self, which: Array) -> Ends:
        return Ends(self.height[which], self.x[which], self.multiplier[which])

    def __setitem__(self, which: Array, other: Ends) -> None:
        self.height[which], self.x[which], self.multiplier[which] = other.height, other.x, other.multiplier


@dataclass
class _Lanes:
    """Those that are still on their way."""

    number: Array
    best: Spots
    here: Spots  # the best, or a failed trial that is being corrected
    multiplier: Array  # at the best
    price: Array  # the multiplier of the step from the best, by which its trials are judged
    radius: Array
    length: Array  # of that step
    strikes: Array  # the corrections so far

    def __getitem__(self, which: Array) -> _Lanes:
        return _Lanes(*(each[which] for each in vars(self).values()))


@dataclass
class ConstrainedAscent:
    """`evaluate` takes points and the numbers of their lanes. The arrays have an element for each lane."""

    evaluate: Callable[[Array, Array], Spots]
    box: Box
    team: Array  # lanes with the same code seek the same end, so those that fall behind give up
    drop: Array  # from the maximum of the log-likelihood to the floor
    base: Array  # the target at the estimates
    ceiling: Array  # a target this high is infinite
    pace: Pace
    path: list[tuple[Array, Spots]] | None = None  # a list gets the lanes' numbers and spots at each good step

    def run(self, start: Spots, multiplier: Array, radius: Array) -> Ends:
        """From starts above the floor or on it, with a guess at the multiplier."""
        deficit = np.minimum(start.slack.value, 0.0) / multiplier
        ends = Ends(
            start.target.value + np.where(np.isfinite(deficit), deficit, 0.0), start.x.copy(), multiplier.copy()
        )
        able = np.flatnonzero(start.target.is_finite & start.target.gradient.any(axis=1) & (multiplier > 0))
        multiplier, radius = multiplier[able], radius[able]
        lanes = _Lanes(able, start[able], start[able], multiplier, multiplier, radius, radius, np.zeros_like(able))
        for iteration in range(self.pace.iterations if len(able) else 0):
            on_course = lanes.strikes == 0
            radius = np.where(on_course, lanes.radius, _CORRECTION_RADIUS * lanes.length)
            step = _plan(lanes.here, lanes.multiplier, radius, self.drop[lanes.number], self.box)
            lanes.length = np.where(on_course, step.length, lanes.length)
            lanes.price = np.where(on_course, step.multiplier, lanes.price)
            x = np.minimum(np.maximum(lanes.here.x + step.move, self.box.lower), self.box.upper)

            arrived = on_course & self._has_arrived(lanes, step)
            if np.count_nonzero(arrived):
                height = np.where(step.is_open, np.inf, lanes.here.target.value + step.rise)
                self._record(ends, lanes, arrived, Ends(height, x, lanes.price))
            done = arrived | (lanes.radius < _STUCK_RADIUS) | np.isnan(step.length)
            done |= self._is_needless(lanes, step, ends, on_course & (iteration >= _TRIAL_PERIOD))
            if np.count_nonzero(done):
                going = np.flatnonzero(~done)
                if not len(going):
                    break
                lanes, x = lanes[going], x[going]

            trial = self.evaluate(x, lanes.number)
            slack = trial.slack.value
            is_inside = trial.slack.is_finite & (slack > -_ON_FLOOR * self.drop[lanes.number])
            height = trial.target.value + np.minimum(slack, 0.0) / lanes.price
            self._record(ends, lanes, is_inside, Ends(height, x, lanes.price))
            self._judge(lanes, trial)
        ends.height[ends.height >= self.ceiling] = np.inf
        return ends

    def _record(self, ends: Ends, lanes: _Lanes, valid: Array, found: Ends) -> None:
        higher = valid & (found.height > ends.height[lanes.number])
        ends[lanes.number[higher]] = found[higher]

    def _has_arrived(self, lanes: _Lanes, step: _Step) -> Array:
        """Whether the planned step is too short to need checking."""
        distance = np.abs(lanes.here.target.value - self.base[lanes.number])
        distance = np.where(np.isfinite(distance), distance, 1.0)
        scale = np.maximum(np.minimum(distance, 1.0), distance / _FAR_OUT)
        is_last = np.abs(step.rise) < np.sqrt(self.pace.tolerance) * scale + _ROUNDING
        is_near_floor = lanes.here.slack.value > -_NEAR_FLOOR * self.drop[lanes.number]
        return is_last & is_near_floor & (step.promise < self.pace.tolerance * scale + _ROUNDING)

    def _is_needless(self, lanes: _Lanes, step: _Step, ends: Ends, may_be_judged: Array) -> Array:
        """Whether a lane's team has an open end already, or one that the lane has no hope to pass."""
        leading = np.full(len(self.team), -np.inf)
        np.fmax.at(leading, self.team, ends.height)
        leading = leading[self.team[lanes.number]]
        hope = lanes.here.target.value + np.abs(step.rise) + _HOPE * step.promise
        is_behind = may_be_judged & (hope < leading) & (ends.height[lanes.number] < leading)
        return is_behind | (leading >= self.ceiling[lanes.number])

    def _judge(self, lanes: _Lanes, trial: Spots) -> None:
        """Take each trial, correct it, or go back to the best with a smaller radius."""
        slack, drop = trial.slack.value, self.drop[lanes.number]
        sound = trial.slack.is_finite & trial.target.is_finite
        better = (
            sound & (slack > -_DEEPEST * drop) & (trial.merit(lanes.price, drop) > lanes.best.merit(lanes.price, drop))
        )
        recovering = (lanes.strikes == 0) | (slack > lanes.here.slack.value / 2)
        hopeful = sound & ~better & recovering & (lanes.strikes < _CORRECTIONS)
        failed = ~better & ~hopeful

        grown = np.where(lanes.strikes, lanes.length, np.maximum(lanes.radius, self.pace.growth * lanes.length))
        grown = np.minimum(grown, np.maximum(self.pace.stride * self.box.distance(trial.x), 1.0))
        lanes.radius = np.where(better, grown, lanes.radius)
        lanes.radius[failed] = _SHRINKING * lanes.length[failed]
        lanes.multiplier = np.where(better, lanes.price, lanes.multiplier)
        lanes.strikes = (lanes.strikes + 1) * hopeful
        taken = trial[better]
        if self.path is not None:
            self.path.append((lanes.number[better], taken))
        lanes.best[better], lanes.here = taken, trial
        if np.count_nonzero(failed):
            trial[failed] = lanes.best[failed]
