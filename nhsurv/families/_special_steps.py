"""The steps that only one baseline or generator needs."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.calculus import normal
from nhsurv.calculus.exprel import log_exprel, log_tilted
from nhsurv.calculus.expression import Operation, Value, exp, log, log1p, sinh
from nhsurv.calculus.floats import SAFE_LOG
from nhsurv.calculus.stable import excess, log_failure, log_odds, log_share, log_softplus, logaddexp, mirror, softplus
from nhsurv.families.steps import Curve, Power, Scale, Series, Step

_floored = Operation("floored", lambda u: np.maximum(u, -300.0), lambda y, u: (1.0,))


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


class Sinh(Step):
    """log H → √H − 1/√H."""

    def map(self, u: Value) -> Value:
        return 2 * sinh(u / 2)

    def apply(self, curve: Curve) -> Curve:
        u = curve.log_cumulative  # the slope is cosh(u/2), whose log must stay finite where that overflows
        return Curve(self.map(u), curve.log_slope + (logaddexp(u / 2, -u / 2) - np.log(2)))

    def undo(self, u: Array) -> Array:
        return 2 * np.arcsinh(u / 2)


class Probit(Step):
    """F → Φ(log H)."""

    def map(self, u: Value) -> Value:
        return log_softplus(normal.cumulative(u) - normal.cumulative(-u))

    def apply(self, curve: Curve) -> Curve:
        z = curve.log_cumulative
        return Curve(
            self.map(z),
            cumulative=normal.cumulative(z),
            log_hazard=curve.log_slope + normal.log_hazard(z),
            log_density=curve.log_slope + normal.log_density(z),
        )

    def undo(self, u: Array) -> Array:
        odds = log_odds(u)
        return -np.sign(odds) * special.ndtri_exp(-softplus(np.abs(odds)))


@dataclass
class Tilt(Step):
    """H → (e^{κH} − 1)/κ, which multiplies the hazard by e^{κH}. For κ < 0 it levels off at −1/κ."""

    kappa: Value

    def map(self, u: Value) -> Value:
        return log_tilted(u, self.kappa)

    def apply(self, curve: Curve) -> Curve:
        exponent = self.kappa * curve.cumulative
        return Curve(
            self.map(curve.log_cumulative),
            curve.log_slope - log_exprel(-exponent),
            log_hazard=curve.log_hazard + exponent,
        )

    def undo(self, u: Array) -> Array:
        log_size = np.log(np.abs(self.kappa))
        scaled = u + log_size
        falling = np.where(scaled >= 0, np.inf, mirror(np.log(-scaled)))
        return np.where(self.kappa == 0, u, np.where(self.kappa > 0, log_softplus(scaled), falling) - log_size)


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
        return np.where(np.isinf(u), u, u / 2 + np.where(high > SAFE_LOG, high, np.where(low > SAFE_LOG, -low, shift)))


@dataclass
class PoissonMinimum(Step):
    """S → (e^{bS} − 1)/(e^b − 1)."""

    log_b: Value

    def _log_odds(self, u: Value, cumulative: Value) -> Value:
        log_failed = u + log_share(u)
        failed, alive = self.log_b + log_failed, self.log_b - cumulative
        return (cumulative + log_failed) + exp(failed) + (log_share(failed) - log_share(alive))

    def map(self, u: Value) -> Value:
        return log_softplus(self._log_odds(u, exp(u)))

    def apply(self, curve: Curve) -> Curve:
        odds = self._log_odds(curve.log_cumulative, curve.cumulative)
        log_hazard = curve.log_hazard - log_share(self.log_b - curve.cumulative)
        return Curve(log_softplus(odds), cumulative=softplus(odds), log_hazard=log_hazard)

    def undo(self, u: Array) -> Array:
        b, failed, alive = np.exp(self.log_b), log_failure(u), -np.exp(u)
        log_any = self.log_b + log_share(self.log_b)  # log(1 − e^−b)
        odds = log_softplus(failed + log_any - logaddexp(alive, failed - b)) - log_softplus(alive + log_any + b)
        return log_softplus(odds)
