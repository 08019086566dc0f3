"""The steps through the incomplete gamma and beta functions.

scipy has no shape derivatives of them, so those come from fourth-order differences. Densities, and so the likelihood of
an exact event, need none.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations_with_replacement
from operator import itemgetter

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.calculus import tails
from nhsurv.calculus.expression import Operation, Value, derivative, exp, hold, tanh
from nhsurv.calculus.stable import log_odds, mirror, softplus
from nhsurv.families.steps import Curve, FromOdds, Step, solve


def _pairs(count: int) -> list[tuple[int, int]]:
    return list(combinations_with_replacement(range(count), 2))


def _differences(function: Callable[..., Array], at: Sequence[Array], step: Array) -> list[Array]:
    """The gradient, then the Hessian's upper triangle. The arguments have one shape."""
    axes, pairs = range(len(at)), _pairs(len(at))
    # One call serves the centre and four points along each axis and each diagonal.
    along = [[0.0, *(move * (i in pair) for pair in pairs for move in (-2, -1, 1, 2))] for i in axes]
    moves = np.reshape(along, (len(at), -1, *[1] * at[0].ndim))
    values = function(*(each + move * step for each, move in zip(at, moves, strict=True)))
    first, second = {}, {}
    for pair, w in zip(pairs, np.split(values[1:] - values[0], len(pairs)), strict=True):
        first[pair] = (8 * (w[2] - w[1]) - (w[3] - w[0])) / (12 * step)
        second[pair] = (16 * (w[2] + w[1]) - (w[3] + w[0])) / (12 * step**2)
    mixed = {(i, j): (second[i, j] - second[i, i] - second[j, j]) / 2 for i, j in pairs if i != j}
    return [*(first[i, i] for i in axes), *((second | mixed)[pair] for pair in pairs)]


def _step(log_shapes: Sequence[Array]) -> Array:
    # The functions vary on a scale of 1/√a in log a, or that of the smaller of a and b. Rounding grows with a too, so
    # the step shrinks a little less than that.
    return 4e-3 * (1 + np.exp(np.min(log_shapes, axis=0))) ** -0.35


def _table(name: str, compute: Callable[..., Sequence[Array]]) -> Operation:
    """Several arrays from one computation. Whatever reads an entry supplies that entry's derivatives."""
    return Operation(name, compute, lambda table, *at: [0.0] * len(at))


@cache
def _entry(index: int) -> Operation:
    """An entry of a table that is not differentiated again."""
    return Operation(f"entry{index}", itemgetter(index), lambda y, table: [0.0])


def _first_difference(index: int, partials: Callable[..., Sequence[Value]]) -> Operation:
    """An entry that is. Its first argument only carries the table; `partials` are by the function's own arguments."""
    return Operation(f"first{index}", lambda table, *at: table[index], lambda y, *given: [0.0, *partials(*given)])


def _second_differences(count: int, row: int, table: Value, *at: Value) -> list[Value]:
    """A row of the Hessian in a table of `_differences` by `count` arguments."""
    return [_entry(count + _pairs(count).index((min(row, j), max(row, j))))(table) for j in range(count)]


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
        self.kernel, self._tails, self._far, self._n_shapes = kernel, tails, far, n_shapes
        self.log_odds = Operation(f"{name}_odds", self._log_odds, self._odds_partials)
        self.log_slope = Operation(f"{name}_slope", self._log_slope, self._safe_slope_partials)
        self._inner_slope = Operation(f"{name}_inner_slope", self._log_slope, self._slope_partials)
        self._odds_table = _table(f"{name}_odds_table", self._odds_differences)
        self._far_table = _table(f"{name}_far_table", self._far_differences)
        self._by_shape = [_first_difference(i, partial(self._by_shape_partials, i)) for i in range(n_shapes)]
        self._when_far = [
            _first_difference(i, partial(_second_differences, n_shapes + 1, i)) for i in range(n_shapes + 1)
        ]

    def _odds_partials(self, result: Value, *at: Value) -> list[Value]:
        return [exp(self._inner_slope(*at)), *(entry(self._odds_table(*at), *at) for entry in self._by_shape)]

    def _by_shape_partials(self, index: int, table: Value, *at: Value) -> list[Value]:
        slope = self._inner_slope(*at)
        by_u = exp(slope) * self._slope_partials(slope, *at)[1 + index]
        return [by_u, *_second_differences(self._n_shapes, index, table)]

    def _slope_partials(self, result: Value, *at: Value) -> list[Value]:
        # log dw/du = log dF/du − log F − log S
        odds, kernel = self.log_odds(*at), self.kernel(*at)
        partials = self._odds_partials(odds, *at)
        return [derivative(kernel, by) + tanh(odds / 2) * each for by, each in zip(at, partials, strict=True)]

    def _safe_slope_partials(self, result: Value, *at: Value) -> list[Value]:
        """Far out those two terms cancel. A tiny factor on the hazard takes a fit there."""
        table = self._far_table(*at)
        pairs = zip(self._slope_partials(result, *at), self._when_far, strict=True)
        return [_entry(-1)(table) * near + far(table, *at) for near, far in pairs]

    def _log_tail(self, *at: Array) -> tuple[Array, Array, Array, Array]:
        """Which tail was computed, its log, where it is far, and log(tail/kernel) there."""
        u, *shapes = (np.atleast_1d(value) for value in np.broadcast_arrays(*at))
        lower, tail, far = self._tails(u, *shapes)
        log_tail, ratio = np.log(tail), np.empty(0)
        if far.any():
            there = [shape[far] for shape in shapes]
            ratio = self._far(lower[far], u[far], *there)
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

    def _odds_differences(self, *at: Array) -> list[Array]:
        """The derivatives of the log odds by the log shapes."""
        u, *shapes = np.broadcast_arrays(*at)
        return _differences(partial(self._log_odds, u), shapes, _step(shapes))

    def _far_differences(self, *at: Array) -> list[Array]:
        """The derivatives of the log slope where the tail underflows, else 0; and last, 1 where it does not."""
        lower, log_tail, _, _ = self._log_tail(*at)
        deep = log_tail < np.log(tails.UNDERFLOW)
        table = np.zeros((len(at) + len(_pairs(len(at))) + 1, *deep.shape))
        table[-1] = ~deep
        if deep.any():
            there = [np.broadcast_to(each, deep.shape)[deep] for each in at]
            table[:-1, deep] = np.negative(_differences(partial(self._far, lower[deep]), there, _step(there[1:])))
        return list(table.reshape(len(table), *np.broadcast(*at).shape))


_GAMMA = _Ratio("gamma", 1, tails.gamma_kernel, tails.gamma_tails, tails.gamma_far)
_BETA = _Ratio("beta", 2, tails.beta_kernel, tails.beta_tails, tails.beta_far)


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
