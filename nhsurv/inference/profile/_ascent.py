"""Maximise a target g(x) subject to c(x) ≥ 0, for a batch of *lanes*, each with its own start.

The *slack* c is the log-likelihood less its floor, which lies a *drop* below the maximum. Each step is Newton's for the
Lagrangian c + μg, with the multiplier μ that lands it on the floor (Venzon and Moolgavkar 1988). As in the search, it
is kept within a trust radius, and one that falls off a curved ridge gets second-order corrections before it is
rejected (Nocedal and Wright 2006, section 15.6).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.search.quadratic import without_pinned

_FAR_OUT = 50.0  # a target that has come further than this is wanted to a relative precision only
_ROUNDING = 1e-12  # in a target

_MOST_CORRECTIONS = 3
_CORRECTION_RADIUS, _SHRINKING = 1 / 3, 1 / 4  # shares of the failed step's length
_STUCK_RADIUS = 1e-4
_LEAST_CURVATURE, _RELATIVE_NOISE = 1e-10, 1e-14  # below these an eigenvalue is rounding error
_HORIZON = 4.0  # how far ahead a gain along a flat direction is counted
_PASSES = 3  # the multiplier and the damping depend on each other
_LARGEST_MULTIPLIER = 1e100  # a target with so little slope is flat, and its square would overflow
_STEEPEST_FALL = 30.0  # of the multiplier in a step. At 0 the target would be forgotten
# Shares of the drop below the floor: as good as on it; one step from it; no place to stay.
_ON_FLOOR, _NEAR_FLOOR, _DEEPEST = 0.005, 0.1, 0.5
_FIRST_LOOK, _GAIN_MARGIN = 3, 5.0  # after so many steps, a lane must be within so many predicted gains of the leader
_JOINED = 0.25  # a lane that comes this near to the leader, in compressed coordinates, would only follow it
_SETTLING_STEPS = 30  # after so many, all that still moves a lane is a ridge
_LEAST_CRAWL = 0.01  # a link whose distance grows by a smaller share than this stands still


@dataclass(frozen=True)
class Box:
    """Bounds on x, with a row for each region or lane. Far from the `origin`, ridges straighten."""

    origin: Array
    reach: Array  # from the origin. A bound that is nearer keeps the lanes from a hard edge
    lower: Array
    upper: Array

    def __getitem__(self, which: Array) -> Box:
        return Box(self.origin, self.reach, self.lower[which], self.upper[which])

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def compressed(self, x: Array) -> Array:
        """Coordinates in which distances shrink away from the origin."""
        return np.arcsinh(x - self.origin)

    def distance(self, x: Array) -> Array:
        return np.abs(x - self.origin).max(axis=-1)


class Growth(NamedTuple):
    """A target has no bound if it still grows by so much for each factor of e in a link that has met its bound."""

    at_reach: float = np.inf
    at_wall: float = np.inf


@dataclass
class Iterates:
    """Points with the jets of the slack, which is the log-likelihood less its floor, and of the target."""

    x: Array
    slack: Jet
    target: Jet

    def __getitem__(self, which: Array) -> Iterates:
        return Iterates(self.x[which], self.slack[which], self.target[which])

    def __setitem__(self, which: Array, other: Iterates) -> None:
        self.x[which], self.slack[which], self.target[which] = other.x, other.slack, other.target

    def merit(self, multiplier: Array, drop: Array) -> Array:
        """The Lagrangian with c weighted by 1/2 inside the region, and by 3/2 or more outside it."""
        slack = self.slack.value
        return multiplier * self.target.value + np.where(slack > 0, slack / 2, slack * (1.5 - slack / drop))


@dataclass
class _TrialStep:
    move: Array
    length: Array
    multiplier: Array
    rise: Array  # of the target
    predicted_gain: Array  # what is left to gain along the floor, in units of the target
    is_open: Array


def _newton_step(at: Iterates, multiplier: Array, radius: Array, drop: Array, box: Box, growth: Growth) -> _TrialStep:
    """With W = −∇²(c + μg) made positive definite, the step d and the new multiplier ν are

        d = W⁻¹(∇c + ν∇g),    ν² = (2c + ∇cᵀW⁻¹∇c) / ∇gᵀW⁻¹∇g,

    which puts the quadratic model of c at 0. Both are computed along the eigenvectors of W. Where a step would pass the
    trust radius, the small eigenvalues are raised until it does not.
    """
    gradients = np.stack([at.slack.gradient, at.target.gradient], axis=1)
    lagrangian_gradient = gradients[:, 0] + multiplier[:, None] * gradients[:, 1]
    is_pinned = np.where(lagrangian_gradient > 0, at.x >= box.upper, at.x <= box.lower)
    information = -(at.slack.hessian + multiplier[:, None, None] * at.target.hessian)
    curvature, vectors = np.linalg.eigh(without_pinned(information, is_pinned))
    curvature = np.abs(curvature)
    curvature += _RELATIVE_NOISE * curvature.max(axis=1, keepdims=True) + _LEAST_CURVATURE
    of_slack, of_target = np.swapaxes((gradients * ~is_pinned[:, None]) @ vectors, 0, 1)
    target_hessian = np.swapaxes(vectors, 1, 2) @ at.target.hessian @ vectors

    radius, slack, new = radius[:, None], at.slack.value, multiplier
    slope = of_slack + new[:, None] * of_target
    for _ in range(_PASSES):
        needed = np.abs(slope) / radius
        damped = np.maximum(curvature, (needed * (needed > curvature)).max(axis=1, keepdims=True))
        room = np.maximum(2 * slack + np.vecdot(of_slack, of_slack / damped), 0.0)
        new = np.sqrt(room / (np.vecdot(of_target, of_target / damped) + 1e-300))
        new = np.maximum(new, multiplier / _STEEPEST_FALL)
        slope = of_slack + new[:, None] * of_target
        step = np.minimum(np.maximum(slope / damped, -radius), radius)
        second_order = np.vecdot(step, (target_hessian @ step[..., None])[..., 0]) / 2
        # W counts the target's curvature as if it were the slack's, so the next pass takes it out of c.
        slack = at.slack.value - np.minimum(np.maximum(multiplier * second_order, -drop), drop)

    move, steepness = (vectors @ step[..., None])[..., 0], np.abs(slope)
    predicted_gain = (steepness * np.minimum(steepness / curvature / 2, _HORIZON)).sum(axis=1) / new
    is_open = np.zeros(len(move), bool)
    if np.count_nonzero(is_pinned):
        away = at.x - box.origin
        after_step = gradients[:, 0] + new[:, None] * gradients[:, 1] - (information @ move[..., None])[..., 0]
        growths = np.where(np.abs(away) > 0.999 * box.reach, growth.at_reach, growth.at_wall)
        is_open = (is_pinned & (after_step * away > growths * new[:, None])).any(axis=1)
    rise = np.vecdot(of_target, step) + second_order
    return _TrialStep(move, np.abs(step).max(axis=1), new, rise, predicted_gain, is_open)


@dataclass(frozen=True)
class StepControl:
    """The longest steps, and when to stop."""

    stride: float = 1.0  # the longest step, as a share of the distance from the origin
    growth: float = 2.0  # of the radius, after a good step
    tolerance: float = 1e-4  # a share of the distance that the target has come, or of 1 if that is less
    iterations: int = 60


@dataclass
class Solutions:
    """For each lane: the greatest target, its point, and the multiplier, which is d(drop)/d(target) there."""

    height: Array
    x: Array
    multiplier: Array

    def __getitem__(self, which: Array) -> Solutions:
        return Solutions(self.height[which], self.x[which], self.multiplier[which])

    def __setitem__(self, which: Array, other: Solutions) -> None:
        self.height[which], self.x[which], self.multiplier[which] = other.height, other.x, other.multiplier


def highest_of_each(codes: Array, heights: Array) -> Array:
    """For each code from 0, the position of its greatest height. NaN counts as the least."""
    order = np.lexsort((-heights, codes))
    return order[np.searchsorted(codes[order], np.arange(codes.max() + 1))]


@dataclass
class _ActiveLanes:
    """Those that are still on their way."""

    number: Array
    best: Iterates
    here: Iterates  # the best, or a failed trial that is being corrected
    multiplier: Array  # at the best
    trial_multiplier: Array  # the multiplier of the step from the best, by which its trials are judged
    radius: Array
    length: Array  # of that step
    corrections: Array  # the corrections so far

    def __getitem__(self, which: Array) -> _ActiveLanes:
        return _ActiveLanes(*(each[which] for each in vars(self).values()))


@dataclass
class ConstrainedAscent:
    """`evaluate` takes points and the numbers of their lanes. The arrays have an element for each lane."""

    evaluate: Callable[[Array, Array], Iterates]
    box: Box
    problem: Array  # lanes with the same code seek the same end, so those that fall behind give up
    drop: Array  # from the maximum of the log-likelihood to the floor
    base: Array  # the target at the estimates
    ceiling: Array  # a target this high is infinite
    control: StepControl
    unbounded_growth: Growth = field(default_factory=Growth)
    on_step: Callable[[Array, Iterates], None] | None = None  # gets the numbers and iterates of the lanes that moved

    def run(self, start: Iterates, multiplier: Array, radius: Array) -> Solutions:
        """From starts above the floor or on it, with a guess at the multiplier."""
        deficit = np.minimum(start.slack.value, 0.0) / multiplier
        ends = Solutions(
            start.target.value + np.where(np.isfinite(deficit), deficit, 0.0), start.x.copy(), multiplier.copy()
        )
        able = np.flatnonzero(
            start.target.is_finite
            & start.target.gradient.any(axis=1)
            & (multiplier > 0)
            & (multiplier < _LARGEST_MULTIPLIER)
        )
        multiplier, radius = multiplier[able], radius[able]
        lanes = _ActiveLanes(
            able, start[able], start[able], multiplier, multiplier, radius, radius, np.zeros_like(able)
        )
        settled, places = None, self.box.compressed(start.x)
        for iteration in range(self.control.iterations if len(able) else 0):
            if iteration == _SETTLING_STEPS:
                settled = start[np.arange(len(start.x))]
                settled[lanes.number] = lanes.best
            on_course = lanes.corrections == 0
            radius = np.where(on_course, lanes.radius, _CORRECTION_RADIUS * lanes.length)
            box = self.box[lanes.number]
            step = _newton_step(
                lanes.here, lanes.multiplier, radius, self.drop[lanes.number], box, self.unbounded_growth
            )
            lanes.length = np.where(on_course, step.length, lanes.length)
            lanes.trial_multiplier = np.where(on_course, step.multiplier, lanes.trial_multiplier)
            x = box.clip(lanes.here.x + step.move)

            arrived = on_course & self._has_arrived(lanes, step)
            if np.count_nonzero(arrived):
                height = np.where(step.is_open, np.inf, lanes.here.target.value + step.rise)
                self._record(ends, lanes, arrived, Solutions(height, x, lanes.trial_multiplier))
            done = arrived | (lanes.radius < _STUCK_RADIUS) | np.isnan(step.length)
            places[lanes.number] = self.box.compressed(x)
            done |= self._is_needless(lanes, step, ends.height, places, on_course & (iteration >= _FIRST_LOOK))
            if np.count_nonzero(done):
                going = np.flatnonzero(~done)
                if not len(going):
                    break
                lanes, x = lanes[going], x[going]

            trial = self.evaluate(x, lanes.number)
            slack = np.where(trial.slack.is_finite, trial.slack.value, -np.inf)
            is_inside = slack > -_ON_FLOOR * self.drop[lanes.number]
            height = trial.target.value + np.minimum(slack, 0.0) / lanes.trial_multiplier
            self._record(ends, lanes, is_inside, Solutions(height, x, lanes.trial_multiplier))
            self._judge(lanes, trial, (slack > -np.inf) & trial.target.is_finite)
        else:
            if settled is not None:
                ends.height[lanes.number[self._crawls_without_bound(lanes, settled[lanes.number])]] = np.inf
        ends.height[ends.height >= self.ceiling] = np.inf
        return ends

    def _record(self, ends: Solutions, lanes: _ActiveLanes, valid: Array, found: Solutions) -> None:
        higher = valid & (found.height > ends.height[lanes.number])
        ends[lanes.number[higher]] = found[higher]

    def _has_arrived(self, lanes: _ActiveLanes, step: _TrialStep) -> Array:
        """Whether the planned step is too short to need checking."""
        distance = np.abs(lanes.here.target.value - self.base[lanes.number])
        distance = np.where(np.isfinite(distance), distance, 1.0)
        scale = np.maximum(np.minimum(distance, 1.0), distance / _FAR_OUT)
        is_last = np.abs(step.rise) < np.sqrt(self.control.tolerance) * scale + _ROUNDING
        is_near_floor = lanes.here.slack.value > -_NEAR_FLOOR * self.drop[lanes.number]
        return is_last & is_near_floor & (step.predicted_gain < self.control.tolerance * scale + _ROUNDING)

    def _crawls_without_bound(self, lanes: _ActiveLanes, settled: Iterates) -> Array:
        """The rule for an open end, read from the path of a lane whose ridge is too narrow for it to arrive."""
        now, before = (np.abs(each.x - self.box.origin) for each in (lanes.best, settled))
        crawl = np.log(np.maximum(now, _FAR_OUT) / np.maximum(before, _FAR_OUT)).max(axis=1)
        rise = lanes.best.target.value - settled.target.value
        return (crawl > _LEAST_CRAWL) & (rise > self.unbounded_growth.at_reach * crawl)

    def _is_needless(
        self, lanes: _ActiveLanes, step: _TrialStep, heights: Array, places: Array, may_be_judged: Array
    ) -> Array:
        """Whether the leader among the lanes of its problem has found no bound, is out of reach, or is on the same way.

        `heights` and `places` are those of all lanes, including the ones that have ended.
        """
        leader = highest_of_each(self.problem, heights)[self.problem[lanes.number]]
        at_best = lanes.here.target.value + np.abs(step.rise) + _GAIN_MARGIN * step.predicted_gain
        is_behind = may_be_judged & (at_best < heights[leader])
        has_joined = np.abs(places[lanes.number] - places[leader]).max(axis=1) < _JOINED
        return ((is_behind | has_joined) & (leader != lanes.number)) | (heights[leader] >= self.ceiling[lanes.number])

    def _judge(self, lanes: _ActiveLanes, trial: Iterates, sound: Array) -> None:
        """Accept each trial, correct it, or reject it and go back to the best with a smaller radius."""
        slack, drop = trial.slack.value, self.drop[lanes.number]
        better = (
            sound
            & (slack > -_DEEPEST * drop)
            & (trial.merit(lanes.trial_multiplier, drop) > lanes.best.merit(lanes.trial_multiplier, drop))
        )
        recovering = (lanes.corrections == 0) | (slack > lanes.here.slack.value / 2)
        correctable = sound & ~better & recovering & (lanes.corrections < _MOST_CORRECTIONS)
        failed = ~better & ~correctable

        grown = np.where(lanes.corrections, lanes.length, np.maximum(lanes.radius, self.control.growth * lanes.length))
        grown = np.minimum(grown, np.maximum(self.control.stride * self.box.distance(trial.x), 1.0))
        lanes.radius = np.where(better, grown, lanes.radius)
        lanes.radius[failed] = _SHRINKING * lanes.length[failed]
        lanes.multiplier = np.where(better, lanes.trial_multiplier, lanes.multiplier)
        lanes.corrections = (lanes.corrections + 1) * correctable
        taken = trial[better]
        if self.on_step is not None:
            self.on_step(lanes.number[better], taken)
        lanes.best[better], lanes.here = taken, trial
        if np.count_nonzero(failed):
            trial[failed] = lanes.best[failed]
