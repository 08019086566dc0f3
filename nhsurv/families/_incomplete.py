"""The steps through the incomplete gamma and beta functions."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.calculus.densities import BETA, GAMMA, PRENTICE, LogConcave
from nhsurv.calculus.expression import Operation, Value, exp, log1p
from nhsurv.calculus.stable import log_odds, log_share, log_softplus
from nhsurv.calculus.tails import log_ratio
from nhsurv.families._special_steps import Probit, Sinh
from nhsurv.families.steps import Curve, Step, map_through, solve

_POLISHES = 3
_SETTLED = 1e-7  # a miss in log odds that one more Newton step squares to nothing
_WIDEST = np.array(1400.0)  # `Sinh` takes this to nearly the largest double
_AT_AN_END = -20.0  # the log of the next term of a series, where its first is a better guess than scipy's
_NORMAL_GUESS = 1e-3  # below this |q| the normal quantile is the better guess

# Functions of the log of the smaller tail and of its side. As single operations they make far shorter derivatives.
# F/S below the median and 0 above it; its log below the median and 0 above it; and log S.
_early_odds = Operation(
    "early_odds", lambda tail, side: (side < 0) / np.expm1(-tail), lambda y, tail, side: (y * (1 + y), 0.0)
)
_log_early_odds = Operation(
    "log_early_odds",
    lambda tail, side: np.where(side > 0, 0.0, tail - np.log1p(-np.exp(tail))),
    lambda y, tail, side: (0.5 - side / 2 + _early_odds(tail, side), 0.0),
)
_log_survival = Operation(
    "log_survival",
    lambda tail, side: np.where(side > 0, tail, np.log1p(-np.exp(tail))),
    lambda y, tail, side: (0.5 + side / 2 - _early_odds(tail, side), 0.0),
)


class _Cdf(Step):
    """F → the distribution function of a log-concave density, at log H."""

    density: ClassVar[LogConcave]

    def __init__(self, *shapes: Value) -> None:
        self.shapes = shapes

    def _tails(self, v: Value, shapes: Sequence[Value]) -> tuple[Value, Value, Value, Value]:
        """The side of the smaller tail; the logs of that tail over the density, of that tail, and of the other."""
        ratio = log_ratio(self.density)(v, *shapes)
        tail = self.density.log_density(v, *shapes) + ratio
        return self.density.side(v, *shapes), ratio, tail, log1p(-exp(tail))

    def map(self, u: Value) -> Value:
        side, _, tail, rest = self._tails(u, self.shapes)
        return log_softplus(side * (rest - tail))

    def apply(self, curve: Curve) -> Curve:
        v = curve.log_cumulative
        side, ratio, tail, rest = self._tails(v, self.shapes)
        return Curve(
            self.map(v),
            curve.log_slope - (ratio + rest) + log_share(self.map(v)),
            cumulative=-_log_survival(tail, side),
            log_hazard=curve.log_slope + (_log_early_odds(tail, side) - ratio),
            log_density=curve.log_slope + self.density.log_density(v, *self.shapes),
        )

    @staticmethod
    def guess(odds: Array, *shapes: Array) -> Array:
        raise NotImplementedError

    def undo(self, u: Array) -> Array:
        # scipy's inverses lose the far tails and extreme shapes, so they are only the start for Newton's method.
        shape = np.broadcast(u, *self.shapes).shape
        u, *shapes = (np.broadcast_to(each, shape).ravel() for each in (u, *self.shapes))
        target, result = log_odds(u), u.copy()
        rows = np.flatnonzero(np.isfinite(u + sum(shapes)))
        result[rows] = self.guess(target[rows], *(each[rows] for each in shapes))
        for _ in range(_POLISHES):
            side, ratio, tail, rest = self._tails(result[rows], [each[rows] for each in shapes])
            miss = side * (rest - tail) - target[rows]
            result[rows] -= miss * np.exp(ratio + rest)
            rows = rows[~(np.abs(miss) < _SETTLED)]
            if not len(rows):
                return result.reshape(shape)
        chain = [Sinh(), type(self)(*(each[rows] for each in shapes))]
        result[rows] = Sinh().map(solve(lambda y: map_through(chain, y), u[rows], -_WIDEST, _WIDEST))
        return result.reshape(shape)


class IncompleteGamma(_Cdf):
    """F → P(a, H), given log a."""

    density = GAMMA

    @staticmethod
    def guess(odds: Array, *shapes: Array) -> Array:
        a, tail, early = np.exp(shapes[0]), special.expit(-np.abs(odds)), odds < 0
        x = np.empty_like(odds)
        x[early], x[~early] = special.gammaincinv(a[early], tail[early]), special.gammainccinv(a[~early], tail[~early])
        # Where the upper tail underflows it is about exp(−x), and where x does, P = x^a/Γ(a + 1).
        x = np.where(np.isinf(x), a + odds, x)
        return np.where(x > 0, np.log(x), (special.log_expit(odds) + special.gammaln(a + 1)) / a)


class IncompleteBeta(_Cdf):
    """On the odds: F → I(F; a, b), given log a and log b."""

    density = BETA

    @staticmethod
    def guess(odds: Array, *shapes: Array) -> Array:
        early = odds < 0
        a, b = np.exp(np.where(early, shapes, shapes[::-1]))
        sign, log_beta = np.where(early, 1, -1), special.betaln(a, b)
        usual = special.logit(special.betaincinv(a, b, special.expit(-np.abs(odds))))
        # Where x is all but 0, I = x^a/(a·B), and likewise where it is all but 1.
        near_zero = (special.log_expit(sign * odds) + np.log(a) + log_beta) / a
        near_one = (special.log_expit(-sign * odds) + np.log(b) + log_beta) / b
        is_at_an_end = [near_zero + np.log1p(b) < _AT_AN_END, near_one + np.log1p(a) < _AT_AN_END]
        return sign * np.select(is_at_an_end, [near_zero, -near_one], usual)


class Prentice(_Cdf):
    """F → P(1/q², H^q/q²), or its complement for q < 0. At q = 0 it is `Probit`."""

    density = PRENTICE

    @staticmethod
    def guess(odds: Array, *shapes: Array) -> Array:
        (q,) = shapes
        result, skewed = Probit().undo(log_softplus(odds)), np.abs(q) > _NORMAL_GUESS
        q, log_a = q[skewed], -2 * np.log(np.abs(q[skewed]))
        result[skewed] = (IncompleteGamma.guess(np.sign(q) * odds[skewed], log_a) - log_a) / q
        return result
