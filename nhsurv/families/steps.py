"""The steps that families are made of.

A family starts from H(t) = t and passes it through a chain of steps. A step transforms the cumulative hazard on the
log scale, u = log H, and knows its own inverse, so one chain gives survival, density and quantiles.

A step may level off, which leaves a share that never fails. Its `map` then gives that finite *plateau* at u = ∞, and
its `undo` gives ∞ from the plateau on. Every other step carries ∞ through, in both directions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import elementwise

from nhsurv._types import Array
from nhsurv.calculus.expression import Expression, Operation, Value, choose, derivative, exp, expm1, hold, log, sign
from nhsurv.calculus.stable import (
    log_logistic,
    log_mirror_slope,
    log_odds,
    log_share,
    log_softplus,
    logaddexp,
    mirror,
    softplus,
)

_SECANT_STEPS, _LAST_STEP = 10, 1e-10  # after a step this short, the error is that of rounding
_SETTLED = 1e-9  # a change over the last 15% of a far argument

# Past H = e^300 everyone who can fail has failed; the cap keeps the derivatives at 0 and not at 0·∞.
spent = Operation("spent", lambda u: np.minimum(u, 300.0), lambda y, u: (1.0,))


def log_failed(u: Value) -> Value:
    """log F, to absolute precision, which is all that a sum of logs needs."""
    return spent(u) + log_share(spent(u))


class Curve:
    """A lifetime law at given times, in every form that a later step may need. Unused forms cost nothing.

    Any form follows from `log_cumulative` and `log_slope`; a step supplies another where it has a cheaper or more
    precise formula.
    """

    def __init__(
        self,
        log_cumulative: Value,
        log_slope: Value = None,
        *,
        cumulative: Value = None,
        log_hazard: Value = None,
        log_density: Value = None,
    ) -> None:
        self.log_cumulative = log_cumulative
        self.log_slope = log_hazard - log_cumulative if log_slope is None else log_slope  # log |du/dt|
        self.has_own_cumulative = cumulative is not None
        self.cumulative = exp(log_cumulative) if cumulative is None else cumulative
        self.log_hazard = log_cumulative + log_slope if log_hazard is None else log_hazard
        self.log_density = self.log_hazard - self.cumulative if log_density is None else log_density


class Step:
    """An increasing map of u. A step defines `map` and `undo`; the slope follows from `map`."""

    keeps_nan = False  # whether its NaN marks illegal parameters, and not an overflow

    def map(self, u: Value) -> Value:
        raise NotImplementedError

    def apply(self, curve: Curve) -> Curve:
        u = hold(curve.log_cumulative)
        result = self.map(u)
        return Curve(result, curve.log_slope + log(derivative(result, u)))

    def undo(self, u: Array) -> Array:
        raise NotImplementedError

    def draw(self, exponentials: Callable[[], Array]) -> Array:
        """Random values of the incoming u, given a source of logs of unit exponentials."""
        return self.undo(exponentials())

    def constraints(self) -> list[Value]:
        """Functions of the parameters, of about unit size, that must not be negative if the map is to increase."""
        return []

    def corners(self) -> list[Value]:
        """The values of the incoming u at which the map is not smooth."""
        return []


def corners_of(steps: Sequence[Step]) -> list[Array]:
    return [undo_all(steps[:place], np.asarray(u)) for place, step in enumerate(steps) for u in step.corners()]


def constraints_of(steps: Sequence[Step]) -> list[Value]:
    return [each for step in steps for each in step.constraints()]


def follow(steps: Sequence[Step], curve: Curve) -> Curve:
    for step in steps:
        curve = step.apply(curve)
    return curve


def _carried(step: Step, given: Value, result: Value) -> Value:
    """Between legal values, NaN is ∞ − ∞ in a step whose input has overflowed. The result has then overflowed too."""
    if isinstance(result, Expression) or step.keeps_nan:
        return result
    lost = np.isnan(result)
    return np.where(lost, np.sign(given) * np.inf, result) if lost.any() else result


def map_through(steps: Sequence[Step], u: Value) -> Value:
    for step in steps:
        u = _carried(step, u, step.map(u))
    return u


def undo_all(steps: Sequence[Step], u: Array) -> Array:
    for step in reversed(steps):
        u = _carried(step, u, step.undo(u))
    return u


def draw_all(steps: Sequence[Step], exponentials: Callable[[], Array]) -> Array:
    return undo_all(steps[:-1], steps[-1].draw(exponentials))


def limit_far_out(function: Callable[[Array], Array], far_arguments: Iterable[float]) -> Array:
    """The value that it has settled on, or else the infinity it is heading for, by the first argument without NaN."""
    limit = np.array(np.nan)
    for argument in far_arguments:
        near, far = (function(np.array(share * argument)) for share in (0.85, 1))
        heading = np.where(np.abs(far - near) > _SETTLED, np.sign(far - near) * np.inf, far)
        limit = np.where(np.isnan(limit), heading, limit)
    return limit


def _secant(function: Callable[[Array], Array], target: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Roots, and which of them are found. On a nearly straight function it is faster than `solve`."""
    last, root, last_miss = lower, upper, function(lower) - target
    for _ in range(_SECANT_STEPS):
        miss = function(root) - target
        step = np.where(miss == last_miss, 0.0, miss * (root - last) / (miss - last_miss))
        last, last_miss, root = root, miss, np.clip(root - step, lower, upper)
        is_solved = (np.abs(step) < _LAST_STEP) & (np.abs(miss) < _LAST_STEP) & (lower < root) & (root < upper)
        if is_solved.all():
            break
    return root, is_solved


def solve(function: Callable[[Array], Array], target: Array, lower: Array, upper: Array) -> Array:
    """Invert an increasing function numerically within a bracket."""
    target, lower, upper = np.broadcast_arrays(target, lower, upper)
    trial = np.where(np.isfinite(upper), upper, 0.0)

    def miss(u: Array, cells: Array) -> Array:
        # The function's parameters are arrays too, so the cells that have converged are evaluated along with the rest.
        trial.flat[cells] = u
        return np.arcsinh(np.clip(function(trial) - target, -1e300, 1e300)).ravel()[cells]

    cells = np.flatnonzero(np.isfinite(target) & np.isfinite(upper))
    bracket = lower.ravel()[cells], upper.ravel()[cells]
    root = elementwise.find_root(miss, bracket, args=(cells,), tolerances={"xatol": 1e-15})
    beyond = np.where(root.f_bracket[0] > 0, -np.inf, np.where(root.f_bracket[1] < 0, np.inf, np.nan))
    result = np.where(np.isfinite(target), upper, target)
    result.flat[cells] = np.where(root.status == -1, beyond, root.x)
    return result


@dataclass
class Scale(Step):
    """H → cH."""

    log_factor: Value

    def map(self, u: Value) -> Value:
        return u + self.log_factor

    def apply(self, curve: Curve) -> Curve:
        return Curve(
            self.map(curve.log_cumulative),
            curve.log_slope,
            cumulative=exp(self.log_factor) * curve.cumulative if curve.has_own_cumulative else None,
            log_hazard=curve.log_hazard + self.log_factor,
        )

    def undo(self, u: Array) -> Array:
        return u - self.log_factor


@dataclass
class Power(Step):
    """H → H^c, or H^−c with sign −1, which needs a `Mirror` after it to increase again."""

    log_exponent: Value
    sign: float = 1.0

    def map(self, u: Value) -> Value:
        return self.sign * exp(self.log_exponent) * u

    def apply(self, curve: Curve) -> Curve:
        return Curve(self.map(curve.log_cumulative), curve.log_slope + self.log_exponent)

    def undo(self, u: Array) -> Array:
        return self.sign * np.exp(-self.log_exponent) * u


class Odds(Step):
    """H → e^H − 1, the odds of having failed."""

    def map(self, u: Value) -> Value:
        return log_odds(u)

    def apply(self, curve: Curve) -> Curve:
        u = curve.log_cumulative
        return Curve(
            self.map(u),
            curve.log_slope - log_share(u),
            cumulative=expm1(curve.cumulative),
            log_hazard=curve.log_hazard + curve.cumulative,
        )

    def undo(self, u: Array) -> Array:
        return log_softplus(u)


class FromOdds(Step):
    """H → log(1 + H): the law whose odds of having failed are H."""

    def map(self, u: Value) -> Value:
        return log_softplus(u)

    def apply(self, curve: Curve) -> Curve:
        u = curve.log_cumulative
        return Curve(
            self.map(u),
            curve.log_slope + log_share(self.map(u)),
            cumulative=softplus(u),
            log_hazard=curve.log_slope + log_logistic(u),
        )

    def undo(self, u: Array) -> Array:
        return log_odds(u)


class Mirror(Step):
    """H → −log F, which swaps the roles of F and S."""

    def map(self, u: Value) -> Value:
        return mirror(u)

    def apply(self, curve: Curve) -> Curve:
        u = curve.log_cumulative
        return Curve(mirror(u), curve.log_slope + log_mirror_slope(u))

    undo = map


@dataclass
class Delayed(Step):
    """A chain that starts at a threshold, before which H is 0. It is a family's only step; see `around`."""

    log_threshold: Value
    chain: Sequence[Step]

    keeps_nan = True

    def _log_time_since(self, u: Value) -> Value:
        return u + log(-expm1(self.log_threshold - u))

    def map(self, u: Value) -> Value:
        return np.where(u <= self.log_threshold, -np.inf, map_through(self.chain, self._log_time_since(u)))

    def apply(self, curve: Curve) -> Curve:
        since, is_before = self._log_time_since(curve.log_cumulative), sign(self.log_threshold - curve.log_cumulative)
        after = follow(self.chain, Curve(since, curve.log_hazard - since, log_hazard=curve.log_hazard))
        return Curve(
            choose(is_before, -np.inf, after.log_cumulative),
            choose(is_before, -np.inf, after.log_slope),
            cumulative=choose(is_before, 0.0, after.cumulative),
            log_hazard=choose(is_before, -np.inf, after.log_hazard),
            log_density=choose(is_before, -np.inf, after.log_density),
        )

    def undo(self, u: Array) -> Array:
        return np.logaddexp(self.log_threshold, undo_all(self.chain, u))

    def draw(self, exponentials: Callable[[], Array]) -> Array:
        return np.logaddexp(self.log_threshold, draw_all(self.chain, exponentials))

    def constraints(self) -> list[Value]:
        return constraints_of(self.chain)

    def corners(self) -> list[Value]:
        return [self.log_threshold]


def around(before: Sequence[Step], chain: Sequence[Step], after: Sequence[Step]) -> list[Step]:
    """A family's chain with more steps. They act on the time from its threshold on, if it has one."""
    if isinstance(first := chain[0], Delayed):
        return [Delayed(first.log_threshold, [*before, *first.chain, *after])]
    return [*before, *chain, *after]


@dataclass
class Series(Step):
    """H → H₁ + H₂, where each term is a chain applied to H."""

    first: Sequence[Step]
    second: Sequence[Step]

    def map(self, u: Value) -> Value:
        return logaddexp(map_through(self.first, u), map_through(self.second, u))

    def apply(self, curve: Curve) -> Curve:
        one, two = follow(self.first, curve), follow(self.second, curve)
        return Curve(
            logaddexp(one.log_cumulative, two.log_cumulative),
            cumulative=one.cumulative + two.cumulative,
            log_hazard=logaddexp(one.log_hazard, two.log_hazard),
        )

    def undo(self, u: Array) -> Array:
        # The sum reaches H after its larger term reaches H/2 and before that term reaches H.
        lower, upper = (np.fmin(undo_all(self.first, v), undo_all(self.second, v)) for v in (u - 0.75, u + 0.05))
        if np.isposinf(upper).any():
            upper = np.fmin(upper, self._both_reach_their_share(u))
        root, is_solved = _secant(self.map, u, lower, upper)
        if is_solved.all():
            return root
        return np.where(is_solved, root, solve(self.map, np.where(is_solved, np.nan, u), lower, upper))

    def _both_reach_their_share(self, u: Array) -> Array:
        """Where both terms level off: a time by which each has come as near to its plateau as H is to the sum's."""
        terms = (self.first, self.second)
        plateaus = [map_through(term, np.array(np.inf)) for term in terms]
        share = u - logaddexp(*plateaus)
        times = [undo_all(term, plateau + share) for term, plateau in zip(terms, plateaus, strict=True)]
        return np.where(share < 0, np.maximum(*times) + 1, np.inf)

    def draw(self, exponentials: Callable[[], Array]) -> Array:
        return np.fmin(draw_all(self.first, exponentials), draw_all(self.second, exponentials))

    def constraints(self) -> list[Value]:
        return constraints_of([*self.first, *self.second])
