"""The steps that families are made of.

A family starts from H(t) = t and passes it through a chain of steps. A step transforms the cumulative hazard on the
log scale, u = log H, and knows its own inverse, so one chain gives survival, density and quantiles.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from nhsurv._types import Array
from nhsurv.calculus.expression import Operation, Value, derivative, exp, expm1, hold, log, log1p, log_ndtr, sinh
from nhsurv.calculus.stable import excess, log_logistic, log_odds, log_share, log_softplus, logaddexp, mirror, softplus

_floored = Operation("floored", lambda u: np.maximum(u, -300.0), lambda y, u: (1.0,))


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
        self.has_own_density = log_density is not None
        self.log_density = self.log_hazard - self.cumulative if log_density is None else log_density


class Step:
    """An increasing map of u. A step defines `map` and `undo`; the slope follows from `map`."""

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


def follow(steps: Sequence[Step], curve: Curve) -> Curve:
    for step in steps:
        curve = step.apply(curve)
    return curve


def map_through(steps: Sequence[Step], u: Value) -> Value:
    for step in steps:
        u = step.map(u)
    return u


def undo_all(steps: Sequence[Step], u: Array) -> Array:
    for step in reversed(steps):
        u = step.undo(u)
    return u


def draw_all(steps: Sequence[Step], exponentials: Callable[[], Array]) -> Array:
    return undo_all(steps[:-1], steps[-1].draw(exponentials))


def solve(step: Step, target: Array, lower: Array, upper: Array) -> Array:
    """Invert a step's map numerically within a bracket."""
    target, lower, upper = np.broadcast_arrays(target, lower, upper)
    trial = np.where(np.isfinite(upper), upper, 0.0)

    def miss(u: Array, cells: Array) -> Array:
        # The step's parameters are arrays too, so the cells that have converged are evaluated along with the rest.
        trial.flat[cells] = u
        return np.arcsinh(np.clip(step.map(trial) - target, -1e300, 1e300)).ravel()[cells]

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
        return Curve(mirror(u), curve.log_slope + (log_share(mirror(u)) - log_share(u)))

    undo = map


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
        return solve(self, u, lower, upper)

    def draw(self, exponentials: Callable[[], Array]) -> Array:
        return np.fmin(draw_all(self.first, exponentials), draw_all(self.second, exponentials))


class Quadratic(Series):
    """H → λH + βH², the one sum with an inverse in closed form."""

    def __init__(self, log_linear: Value, log_square: Value) -> None:
        super().__init__([Scale(log_linear)], [Power(np.log(2)), Scale(log_square)])
        self.log_linear, self.log_square = log_linear, log_square

    def undo(self, u: Array) -> Array:
        half = self.log_linear - np.log(2)
        return u - logaddexp(half, logaddexp(2 * half, self.log_square + u) / 2)


@dataclass
class ErlangMixture(Step):
    """H → H − log(1 + pH): one exponential stage, and with probability p a second."""

    log_odds_of_second: Value

    def _shares(self) -> tuple[Value, Value]:
        odds = _floored(self.log_odds_of_second)  # at −∞ the derivatives would be 0·∞
        return 1 / (1 + exp(-odds)), 1 / (1 + exp(odds))

    def _cumulative(self, x: Value) -> Value:
        p, q = self._shares()
        return q * x + excess(p * x)

    def map(self, u: Value) -> Value:
        near = _floored(u)  # below the floor H is proportional to its input, which would soon underflow
        return log(self._cumulative(exp(near))) + (u - near)

    def apply(self, curve: Curve) -> Curve:
        (p, q), x = self._shares(), exp(_floored(curve.log_cumulative))
        return Curve(
            self.map(curve.log_cumulative),
            cumulative=self._cumulative(x),
            log_hazard=curve.log_hazard + (log(q + p * x) - log1p(p * x)),
        )

    def undo(self, u: Array) -> Array:
        # Lambert's W₋₁ overflows in the upper tail and cancels in the lower. Newton's method does neither: the function
        # is convex, and y − log(1 + y) ≥ y²/(2 + 2y) gives a start within a factor of two above the root.
        (p, q), target = self._shares(), np.exp(np.minimum(u, 40.0))
        linear, square = q - p * target, p * (q + p / 2)
        root = np.sqrt(linear**2 + 4 * square * target)
        x = np.where(linear > 0, 2 * target / (linear + root), (root - linear) / (2 * square))
        for _ in range(5):
            x = x - (self._cumulative(x) - target) * (1 + p * x) / (q + p * x)
        return np.where(u < 40, np.where(target > 0, np.log(x), u - np.log(q)), u)


@dataclass
class SinhNormal(Step):
    """H → the odds of Φ((√H − 1/√H)/α)."""

    log_alpha: Value

    def map(self, u: Value) -> Value:
        z = 2 * sinh(u / 2) * exp(-self.log_alpha)
        return log_ndtr(z) - log_ndtr(-z)

    def undo(self, u: Array) -> Array:
        z = -np.sign(u) * special.ndtri_exp(-softplus(np.abs(u)))
        return 2 * np.arcsinh(z * np.exp(self.log_alpha) / 2)


@dataclass
class Transmute(Step):
    """On the odds: F → (1 + a)F − aF²."""

    atanh_a: Value

    def _logs(self) -> tuple[Value, Value]:
        """log(1 + a) and log(1 − a)."""
        return np.log(2) - softplus(-2 * self.atanh_a), np.log(2) - softplus(2 * self.atanh_a)

    def map(self, u: Value) -> Value:
        plus, minus = self._logs()
        return logaddexp(u, plus) - logaddexp(-u, minus)

    def undo(self, u: Array) -> Array:
        # The odds solve a quadratic, whose root is u/2 + asinh((e^high − e^low)/2).
        plus, minus = self._logs()
        high, low = minus + u / 2, plus - u / 2
        shift = np.arcsinh((np.exp(high) - np.exp(low)) / 2)
        return np.where(np.isinf(u), u, u / 2 + np.where(high > 700, high, np.where(low > 700, -low, shift)))


@dataclass
class PoissonMinimum(Step):
    """On the odds: S → (e^{bS} − 1)/(e^b − 1)."""

    log_b: Value

    def map(self, u: Value) -> Value:
        failed, alive = self.log_b - softplus(-u), self.log_b - softplus(u)
        return u + exp(failed) + (log_share(failed) - log_share(alive))

    def undo(self, u: Array) -> Array:
        b, failed, alive = np.exp(self.log_b), -softplus(-u), -softplus(u)
        log_any = self.log_b + log_share(self.log_b)  # log(1 − e^−b)
        return log_softplus(failed + log_any - logaddexp(alive, failed - b)) - log_softplus(alive + log_any + b)
