"""The step that a user's cumulative hazard or generator becomes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus import expression as ops
from nhsurv.calculus.departures import Probe, Split, near_end, vanishes
from nhsurv.calculus.expression import ONE, ZERO, Expression, Operation, Value, derivative, exp, substituted, symbol
from nhsurv.calculus.floats import LARGEST_LOG, SAFE_LOG
from nhsurv.calculus.program import Program
from nhsurv.calculus.recording import Rows, replay
from nhsurv.calculus.rewriting import log_of, precise
from nhsurv.calculus.stable import log_softplus
from nhsurv.families.steps import Curve, Step, limit_far_out, solve

_U, _SHARE, _DISTANCE = symbol("formula_u"), symbol("formula_share"), symbol("formula_distance")
_FAR = (1e4, SAFE_LOG, 60.0)  # values of u at which a formula that is NaN at ∞ may show its plateau
_CHECKED = log_softplus(np.linspace(-9.0, 9.0, 73))  # log H where a generator must rise: F from 1e-4 to 1 − 1e-4
_GENERATOR_REACH = 2.0**20  # as |log H| of the parent
_AT_END = 1e-9  # how near a generator must come to 0 and to 1
_NOISE = 1e-6  # a negative slope of log H that is put down to rounding

# Given log G. Where its form for small values fails with NaN, near F = 1, the answer is no.
_is_below_half = Operation("is_below_half", lambda log_g: 1.0 * (log_g < -np.log(2)), lambda y, log_g: (0.0,))


def _probe_links(size: int) -> Array:
    """Links × points: unremarkable parameters on both sides of 1, all below it, and all above it."""
    distances = 0.13 * np.arange(1, size + 1)
    return np.column_stack([distances * (-1.0) ** np.arange(size), -3 * distances, 3 * distances])


def _symbols(size: int) -> list[Expression]:
    return [symbol(f"formula_link{index}") for index in range(size)]


@dataclass
class FormulaStep(Step):
    """A map of u, as a graph of u and the `_symbols` of the links."""

    graph: Expression
    program: Program
    reach: float  # the largest |u| at which its inverse is looked for
    penalty: Callable[..., Value] = lambda *links: 0.0  # or NaN, for links at which the formula is no law
    links: Sequence[Value] = ()

    keeps_nan = True

    def at(self, *links: Value) -> list[Step]:
        """The chain of this one step."""
        return [replace(self, links=links)]

    def _plain(self, u: Array) -> Array:
        """Where the formula overflows to NaN, the value that it was heading for."""
        (value,) = self.program(u, *self.links)
        lost = np.isnan(value)
        if not lost.any():
            return value
        plateau = limit_far_out(lambda far: self.program(far, *self.links)[0], _FAR)
        return np.where(lost, np.where((u > 0) & np.isfinite(plateau), plateau, np.sign(u) * np.inf), value)

    def map(self, u: Array) -> Array:
        return self._plain(u) + self.penalty(*self.links)

    def apply(self, curve: Curve) -> Curve:
        values = dict(zip([_U, *_symbols(len(self.links))], [curve.log_cumulative, *self.links], strict=True))
        log_slope = curve.log_slope + ops.log(substituted(derivative(self.graph, _U), values))
        return Curve(ops.as_expression(substituted(self.graph, values)) + self.penalty(*self.links), log_slope)

    def undo(self, u: Array) -> Array:
        # Widening by degrees keeps the bracket away from where the formula overflows.
        lower, upper, reach = np.full(u.shape, -1.0), np.full(u.shape, 1.0), self.reach
        for _ in range(int(np.log2(reach)) + 1):
            too_high, too_low = self._plain(lower) > u, self._plain(upper) < u
            if not (too_high | too_low).any():
                break
            lower = np.where(too_high, np.maximum(2 * lower, -reach), lower)
            upper = np.where(too_low, np.minimum(2 * upper, reach), upper)
        root = np.where(u >= self._plain(np.array(np.inf)), np.inf, solve(self._plain, u, lower, upper))
        return root + self.penalty(*self.links)


@np.errstate(all="ignore")
def baseline_step(rows: Rows, size: int) -> FormulaStep:
    """From H(t, *parameters), which may overflow where time is about to."""
    links = _symbols(size)
    graph = log_of(precise(replay(rows, [exp(_U), *map(exp, links)])))
    return FormulaStep(graph, Program([_U, *links], [graph]), LARGEST_LOG)


def _near_ends(rows: Rows, size: int) -> tuple[Split, Split, Probe]:
    """G(F, *parameters) near F = 0 and near F = 1, in terms of the distance from there, and how to evaluate those."""
    values = dict(zip(_symbols(size), _probe_links(size), strict=True))

    def probe(formula: Expression, distance: float) -> Array:
        return np.asarray(substituted(formula, values | {_DISTANCE: np.float64(distance)}))

    near = partial(near_end, replay(rows, [_SHARE, *map(exp, values)]), _SHARE, probe=probe)
    return near(Split(ZERO, _DISTANCE)), near(Split(ONE, -_DISTANCE)), probe


@np.errstate(all="ignore")
def generator_step(rows: Rows, size: int) -> FormulaStep:
    """It has one form that is precise where G is small, and one where 1 − G is."""
    low, high, _ = _near_ends(rows, size)
    log_failure = log_of(precise(substituted(low.whole, {_DISTANCE: -ops.expm1(-exp(_U))})))
    log_survival = log_of(precise(substituted((1 - high.end) - high.departure, {_DISTANCE: exp(-exp(_U))})))
    early = log_softplus(log_failure - ops.log1p(-exp(log_failure)))
    graph = ops.choose(_is_below_half(log_failure), early, log_of(-log_survival))
    inputs = [_U, *_symbols(size)]
    with_slope = Program(inputs, [graph, derivative(graph, _U)])

    def zero_if_rising(*links: Array) -> Array:
        heights, slopes = with_slope(_CHECKED, *(np.asarray(link)[..., None] for link in links))
        return np.where((np.isnan(heights) | (slopes < -_NOISE)).any(axis=-1), np.nan, 0.0)

    penalty = Operation("zero_if_rising", zero_if_rising, lambda y, *links: [0.0] * size)
    return FormulaStep(graph, Program(inputs, [graph]), _GENERATOR_REACH, penalty)


@np.errstate(all="ignore")
def legal_links(rows: Rows, size: int) -> Array:
    """Points × links: those of the `_probe_links` at which a generator is a distribution function on [0, 1]."""
    *splits, probe = _near_ends(rows, size)
    links, legal = _probe_links(size), np.array(True)
    for end, split in enumerate(splits):
        limit = split.end if vanishes(precise(split.departure), probe) else precise(split.whole)
        legal = legal & (np.abs(probe(limit, 1e-100) - end) < _AT_END)
    if legal.any():
        legal = legal & (generator_step(rows, size).penalty(*links) == 0)
    return links.T[np.broadcast_to(legal, len(links.T))]
