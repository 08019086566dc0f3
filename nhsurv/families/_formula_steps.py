"""Steps made from a user's formula."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus import expression as ops
from nhsurv.calculus.departures import Split, near_end, vanishes
from nhsurv.calculus.expression import ONE, ZERO, Expression, Operation, Value, derivative, exp, substituted, symbol
from nhsurv.calculus.floats import LARGEST_LOG, SAFE_LOG
from nhsurv.calculus.program import Program
from nhsurv.calculus.recording import Rows, replay
from nhsurv.calculus.rewriting import log_of, precise
from nhsurv.calculus.stable import log_softplus
from nhsurv.families.steps import Curve, Step, solve

_U, _SHARE, _DISTANCE = symbol("formula_u"), symbol("formula_share"), symbol("formula_distance")
_FAR = (1e4, SAFE_LOG, 60.0)  # values of u at which a formula that is NaN at ∞ may show its plateau
_SETTLED = 1e-9  # a change in log H over the last 15% of such a u
_CHECKED = log_softplus(np.linspace(-9.0, 9.0, 73))  # log H where a generator must rise: F from 1e-4 to 1 − 1e-4
_NOISE = 1e-6  # a negative slope of log H that is put down to rounding

# Given log G. Where its form for small values fails with NaN, near F = 1, the answer is no.
_is_below_half = Operation("is_below_half", lambda log_g: 1.0 * (log_g < -np.log(2)), lambda y, log_g: (0.0,))


def probe_links(size: int) -> Array:
    """Links × points: unremarkable parameters on both sides of 1, all below it, and all above it."""
    distances = 0.13 * np.arange(1, size + 1)
    return np.column_stack([distances * (-1.0) ** np.arange(size), -3 * distances, 3 * distances])


class UserMap:
    """A map of u, as a graph of u and the links."""

    reach: float  # the largest |u| at which its inverse is looked for

    def __init__(self, rows: Rows, size: int) -> None:
        self.rows, self.links = rows, [symbol(f"formula_link{index}") for index in range(size)]

    def _of(self, variable: Expression) -> Expression:
        return replay(self.rows, [variable, *map(exp, self.links)])

    @cached_property
    def graph(self) -> Expression:
        raise NotImplementedError

    @cached_property
    def program(self) -> Program:
        return Program([_U, *self.links], [self.graph])

    def penalty(self, links: Sequence[Value]) -> Value:
        """0, or NaN for links at which the formula is no law."""
        return 0.0


class CumulativeHazard(UserMap):
    """H(t, *parameters)."""

    reach = LARGEST_LOG  # a baseline's formula may overflow at longer times

    @cached_property
    def graph(self) -> Expression:
        return log_of(precise(self._of(exp(_U))))


class Generator(UserMap):
    """G(F, *parameters). It has one form that is precise where G is small, and one where 1 − G is."""

    reach = 2.0**20  # as |log H| of the parent

    def _probe(self, formula: Expression, distance: float) -> Array:
        values = dict(zip(self.links, probe_links(len(self.links)), strict=True))
        return np.asarray(substituted(formula, values | {_DISTANCE: np.float64(distance)}))

    def near(self, end: int) -> Split:
        """G near F = 0 or F = 1, in terms of the distance from there."""
        start = Split(ONE, -_DISTANCE) if end else Split(ZERO, _DISTANCE)
        return near_end(self._of(_SHARE), _SHARE, start, self._probe)

    def at_end(self, end: int) -> Array:
        """G at F = 0 or F = 1, for each of the `probe_links`."""
        split = self.near(end)
        with np.errstate(all="ignore"):
            limit = split.end if vanishes(precise(split.departure), self._probe) else precise(split.whole)
            return self._probe(limit, 1e-100)

    def _log_tail(self, end: int) -> Expression:
        """log G in the form for F = 0, or ops.log(1 − G) in that for F = 1."""
        split = self.near(end)
        tail = (1 - split.end) - split.departure if end else split.whole
        distance = exp(-exp(_U)) if end else -ops.expm1(-exp(_U))
        return log_of(precise(substituted(tail, {_DISTANCE: distance})))

    @cached_property
    def graph(self) -> Expression:
        log_failure, log_survival = self._log_tail(0), self._log_tail(1)
        early = log_softplus(log_failure - ops.log1p(-exp(log_failure)))
        return ops.choose(_is_below_half(log_failure), early, log_of(-log_survival))

    @cached_property
    def _with_slope(self) -> Program:
        return Program([_U, *self.links], [self.graph, derivative(self.graph, _U)])

    def _zero_if_rising(self, *links: Array) -> Array:
        heights, slopes = self._with_slope(_CHECKED, *(np.asarray(link)[..., None] for link in links))
        return np.where((np.isnan(heights) | (slopes < -_NOISE)).any(axis=-1), np.nan, 0.0)

    @cached_property
    def _penalty(self) -> Operation:
        return Operation("zero_if_rising", self._zero_if_rising, lambda y, *links: [0.0] * len(links))

    def penalty(self, links: Sequence[Value]) -> Value:
        return self._penalty(*links)


@dataclass
class FormulaStep(Step):
    formula: UserMap
    links: Sequence[Value]

    keeps_nan = True

    def _plain(self, u: Array) -> Array:
        """Where the formula overflows to NaN, the value that it was heading for."""
        (value,) = self.formula.program(u, *self.links)
        lost = np.isnan(value)
        if lost.any():
            value = np.where(lost, np.where(u > 0, self._plateau(), np.sign(u) * np.inf), value)
        return value

    def _plateau(self) -> Array:
        plateau = np.array(np.nan)
        for u in _FAR:
            near, far = (self.formula.program(np.float64(share * u), *self.links)[0] for share in (0.85, 1))
            plateau = np.where(np.isnan(plateau), np.where(np.abs(far - near) > _SETTLED, np.inf, far), plateau)
        return np.where(np.isnan(plateau), np.inf, plateau)

    def map(self, u: Array) -> Array:
        return self._plain(u) + self.formula.penalty(self.links)

    def apply(self, curve: Curve) -> Curve:
        graph, penalty = self.formula.graph, self.formula.penalty(self.links)
        values = dict(zip([_U, *self.formula.links], [curve.log_cumulative, *self.links], strict=True))
        log_slope = curve.log_slope + ops.log(substituted(derivative(graph, _U), values))
        return Curve(substituted(graph, values) + penalty, log_slope)

    def undo(self, u: Array) -> Array:
        # Widening by degrees keeps the bracket away from where the formula overflows.
        lower, upper, reach = np.full(u.shape, -1.0), np.full(u.shape, 1.0), self.formula.reach
        for _ in range(int(np.log2(reach)) + 1):
            too_high, too_low = self._plain(lower) > u, self._plain(upper) < u
            if not (too_high | too_low).any():
                break
            lower = np.where(too_high, np.maximum(2 * lower, -reach), lower)
            upper = np.where(too_low, np.minimum(2 * upper, reach), upper)
        root = np.where(u >= self._plain(np.array(np.inf)), np.inf, solve(self._plain, u, lower, upper))
        return root + self.formula.penalty(self.links)
