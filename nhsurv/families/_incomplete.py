"""The steps through the incomplete gamma and beta functions.

scipy has neither their logarithms nor their shape derivatives. Far tails come from a continued fraction, and shape
derivatives from fourth-order differences. Densities, and so the likelihood of an exact event, need neither.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.families._expression import Operation, Value, derivative, exp, hold, tanh
from nhsurv.families._stable import log_beta, log_failure, log_gamma, log_odds, log_share, mirror, softplus
from nhsurv.families._steps import Curve, FromOdds, Step, solve

_UNDERFLOW = 1e-250
_FRACTION_TERMS = 14  # ample where a tail underflows, the only place where the fractions are used


def _gamma_kernel(u: Value, log_a: Value) -> Value:
    """log dF/du."""
    return exp(log_a) * u - exp(u) - log_gamma(log_a)


def _beta_kernel(u: Value, log_a: Value, log_b: Value) -> Value:
    """log dF/du."""
    return exp(log_a) * log_failure(u) - exp(log_b + u) - log_share(u) - log_beta(log_a, log_b)


def _continued_fraction(numerator: Callable[[int], Array], denominator: Callable[[int], Array | float]) -> Array:
    """d(0) + n(1)/(d(1) + n(2)/(d(2) + …))."""
    value = np.asarray(denominator(_FRACTION_TERMS))
    for index in range(_FRACTION_TERMS, 0, -1):
        value = denominator(index - 1) + numerator(index) / value
    return value


def _gamma_far(u: Array, lower: Array, log_a: Array) -> Array:
    """log(tail/kernel)."""
    a, x = np.exp(log_a), np.exp(np.minimum(u, 700))
    below = _continued_fraction(lambda n: x * (n // 2 if n % 2 == 0 else -(a + n // 2)), lambda n: a + n)
    above = _continued_fraction(lambda n: n * (a - n), lambda n: x + 2 * n + 1 - a)
    return np.where(lower, -np.log(below), -np.log(above) - np.maximum(u - 700, 0))


def _beta_far(u: Array, lower: Array, log_a: Array, log_b: Array) -> Array:
    """log(tail/kernel). The upper tail is the lower one with a and b, and F and S, swapped."""
    log_first = np.where(lower, log_a, log_b)
    a, b = np.exp(log_first), np.exp(np.where(lower, log_b, log_a))
    x = np.exp(np.where(lower, log_failure(u), -np.exp(u)))

    def numerator(n: int) -> Array:
        m = n // 2
        return x * (m * (b - m) if n % 2 == 0 else -(a + m) * (a + b + m)) / ((a + (n - 1)) * (a + n))

    fraction = _continued_fraction(numerator, lambda n: 1.0) if x.max() > _UNDERFLOW else 1.0
    return log_share(u) - log_first - np.log(fraction)


def _gamma_tails(u: Array, log_a: Array) -> tuple[Array, Array, Array]:
    """Whether the lower tail is the one computed, that tail, and where scipy cannot give it."""
    a, x = np.exp(log_a), np.exp(u)
    tail = special.gammainc(a, x)
    lower = (tail < 0.99) | (u < -600)
    tail[~lower] = special.gammaincc(a[~lower], x[~lower])
    return lower, tail, (tail < _UNDERFLOW) | (u < -600)


def _beta_tails(u: Array, log_a: Array, log_b: Array) -> tuple[Array, Array, Array]:
    """As `_gamma_tails`. scipy is given the smaller of F and S, which is the one known to full precision."""
    cumulative = np.exp(u)
    early = cumulative < np.log(2)
    a, b = np.exp(np.where(early, log_a, log_b)), np.exp(np.where(early, log_b, log_a))
    x = np.where(early, -np.expm1(-cumulative), np.exp(-cumulative))
    tail = special.betainc(a, b, x)
    other = (tail > 0.999) & (x > _UNDERFLOW)
    # betaincc is ten times slower, so it serves only where 1 − x would lose x.
    swapped, slow = other & (x > 1e-3), other & (x <= 1e-3)
    tail[swapped] = special.betainc(b[swapped], a[swapped], 1 - x[swapped])
    tail[slow] = special.betaincc(a[slow], b[slow], x[slow])
    return early ^ other, tail, (tail < _UNDERFLOW) | (x <= _UNDERFLOW)


class _Ratio:
    """The log odds w of a regularised incomplete function of u, and log dw/du, as differentiable operations."""

    def __init__(
        self,
        name: str,
        n_shapes: int,
        kernel: Callable[..., Value],
        tails: Callable[..., tuple[Array, Array, Array]],
        far: Callable[..., Array],
    ) -> None:
        self.kernel, self._tails, self._far = kernel, tails, far
        self._shapes = range(n_shapes)
        self._pairs = list(combinations_with_replacement(self._shapes, 2))
        self.log_odds = Operation(f"{name}_odds", self._log_odds, self._odds_partials)
        self.log_slope = Operation(f"{name}_slope", self._log_slope, self._slope_partials)
        self._table = Operation(f"{name}_differences", self._differences, lambda y, *at: [0.0] * len(at))
        # An entry's first argument only carries the table; its derivatives are by the function's own arguments.
        self._entries = [self._entry(name, index) for index in range(n_shapes + len(self._pairs))]

    def _entry(self, name: str, index: int) -> Operation:
        def partials(result: Value, table: Value, *at: Value) -> list[Value]:
            if index >= len(self._shapes):
                raise NotImplementedError("third derivatives by a shape parameter")
            slope = self.log_slope(*at)
            by_u = exp(slope) * self._slope_partials(slope, *at)[1 + index]
            second = (len(self._shapes) + self._pairs.index((min(index, j), max(index, j))) for j in self._shapes)
            return [0.0, by_u, *(self._entries[entry](table, *at) for entry in second)]

        return Operation(f"{name}_entry{index}", lambda table, *at: table[index], partials)

    def _odds_partials(self, result: Value, *at: Value) -> list[Value]:
        return [exp(self.log_slope(*at)), *(self._entries[i](self._table(*at), *at) for i in self._shapes)]

    def _slope_partials(self, result: Value, *at: Value) -> list[Value]:
        # log dw/du = log dF/du − log F − log S
        odds, kernel = self.log_odds(*at), self.kernel(*at)
        partials = self._odds_partials(odds, *at)
        return [derivative(kernel, by) + tanh(odds / 2) * partial for by, partial in zip(at, partials, strict=True)]

    def _log_tail(self, *at: Array) -> tuple[Array, Array, Array, Array]:
        """Which tail was computed, its log, where it is far, and log(tail/kernel) there."""
        u, *shapes = (np.atleast_1d(value) for value in np.broadcast_arrays(*at))
        lower, tail, far = self._tails(u, *shapes)
        log_tail, ratio = np.log(tail), np.empty(0)
        if far.any():
            there = [shape[far] for shape in shapes]
            ratio = self._far(u[far], lower[far], *there)
            log_tail[far] = self.kernel(u[far], *there) + ratio
        return lower, log_tail, far, ratio

    def _log_odds(self, *at: Array) -> Array:
        lower, log_tail, _, _ = self._log_tail(*at)
        odds = log_tail - np.log(-np.expm1(log_tail))
        return np.where(lower, odds, -odds).reshape(np.broadcast(*at).shape)

    def _log_slope(self, *at: Array) -> Array:
        _, log_tail, far, ratio = self._log_tail(*at)
        slope = self.kernel(*at) - log_tail
        slope[far] = -ratio
        return (slope - np.log(-np.expm1(log_tail))).reshape(np.broadcast(*at).shape)

    def _differences(self, u: Array, *shapes: Array) -> list[Array]:
        """First and second derivatives of the log odds by the log shapes."""
        # The function varies on a scale of 1/√a in log a, or that of the smaller of a and b.
        step = 4e-3 / np.sqrt(1 + np.exp(np.min(np.broadcast_arrays(*shapes), axis=0)))
        # One call serves the centre and four points along each shape and along their diagonal.
        along = [[0.0, *(move * (i in pair) for pair in self._pairs for move in (-2, -1, 1, 2))] for i in self._shapes]
        moves = np.reshape(along, (len(shapes), -1, *[1] * np.broadcast(u, *shapes).ndim))
        odds = self._log_odds(u, *(shape + move * step for shape, move in zip(shapes, moves, strict=True)))
        first, second = {}, {}
        for pair, w in zip(self._pairs, np.split(odds[1:] - odds[0], len(self._pairs)), strict=True):
            first[pair] = (8 * (w[2] - w[1]) - (w[3] - w[0])) / (12 * step)
            second[pair] = (16 * (w[2] + w[1]) - (w[3] + w[0])) / (12 * step**2)
        mixed = {(i, j): (second[i, j] - second[i, i] - second[j, j]) / 2 for i, j in self._pairs if i != j}
        return [*(first[i, i] for i in self._shapes), *((second | mixed)[pair] for pair in self._pairs)]


_GAMMA = _Ratio("gamma", 1, _gamma_kernel, _gamma_tails, _gamma_far)
_BETA = _Ratio("beta", 2, _beta_kernel, _beta_tails, _beta_far)


@dataclass
class _Incomplete(Step):
    ratio: _Ratio
    log_shapes: tuple[Value, ...]

    def map(self, u: Value) -> Value:
        return FromOdds().map(self.ratio.log_odds(u, *self.log_shapes))

    def apply(self, curve: Curve) -> Curve:
        at = hold(curve.log_cumulative), *map(hold, self.log_shapes)
        result = FromOdds().apply(Curve(self.ratio.log_odds(*at), curve.log_slope + self.ratio.log_slope(*at)))
        log_density = curve.log_slope + self.ratio.kernel(*at)
        return Curve(
            result.log_cumulative,
            result.log_slope,
            cumulative=result.cumulative,
            log_hazard=result.log_hazard,
            log_density=log_density,
        )

    def guess(self, odds: Array) -> Array:
        raise NotImplementedError

    def undo(self, u: Array) -> Array:
        # scipy's inverses lose the far tails and extreme shapes, so each answer is checked.
        u, *shapes = np.broadcast_arrays(u, *self.log_shapes)
        result = np.where(np.isfinite(u), self.guess(log_odds(u)), u)
        missed = np.isfinite(u) & ~(np.abs(self.map(result) - u) < 1e-11)
        if missed.any():
            those = _Incomplete(self.ratio, tuple(shape[missed] for shape in shapes))
            result[missed] = solve(those, u[missed], np.array(-1e9), np.array(700.0))
        return result


class IncompleteGamma(_Incomplete):
    """F → P(a, H)."""

    def __init__(self, log_a: Value) -> None:
        super().__init__(_GAMMA, (log_a,))

    def guess(self, odds: Array) -> Array:
        a, tail = np.exp(self.log_shapes[0]), special.expit(-np.abs(odds))
        x = special.gammaincinv(a, np.where(odds < 0, tail, 0.0))  # the unwanted half is given a trivial argument
        return np.log(np.where(odds < 0, x, special.gammainccinv(a, np.where(odds < 0, 1.0, tail))))


class IncompleteBeta(_Incomplete):
    """F → I(F; a, b)."""

    def __init__(self, log_a: Value, log_b: Value) -> None:
        super().__init__(_BETA, (log_a, log_b))

    def guess(self, odds: Array) -> Array:
        a, b = (np.exp(shape) for shape in self.log_shapes)
        early = odds < 0
        x = special.betaincinv(np.where(early, a, b), np.where(early, b, a), np.exp(-softplus(np.abs(odds))))
        u = np.log(-np.log(x))
        return np.where(early, mirror(u), u)
