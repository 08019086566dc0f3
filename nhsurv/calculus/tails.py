"""The tail of a log-concave density, with its derivatives by the argument and by the shapes.

scipy has no shape derivatives of the incomplete gamma and beta functions, and its values underflow. Both are tails of
densities that are log-concave on the right scale. A tail over the density at its start v is the integral of
exp(k(v + s) − k(v)) over s, where k is the log density. One Gauss-Legendre rule integrates that function and its exact
derivatives to about 1e-13, at any depth and for any shapes. The tail is always the one away from the median, so its
complement never cancels.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import combinations_with_replacement
from operator import itemgetter

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.calculus.expression import (
    Expression,
    Operation,
    Value,
    cosh,
    derivative,
    exp,
    sinh,
    symbol,
    with_derivatives,
)
from nhsurv.calculus.program import Program

_DEPTH = 34.0  # the integral ends where the log density has fallen this far
_PAST_KNEE = 3.3  # in widths: a fall that is doubly exponential is nearly complete here
_ROUNDING = 1e-15  # of a knee so far ahead that a few widths are lost in it
_EVEN = 1.5  # in widths: nodes are spread evenly this near to the knee, and geometrically beyond
# Nodes for a rule, and the longest range of its variable that it integrates to 1e-13.
_RULES = ((20, 1.45), (24, 2.15), (32, 3.9), (40, 6.8), (48, 13.0), (64, 30.0), (128, 120.0), (256, np.inf))
_FEW_ROWS = 96  # fewer than this join the next larger rule, which costs less than a pass of their own
_BLOCK = 16384  # nodes × rows at once, which stay in the cache
_FAR = 50.0  # slope × distance from the median, past which the tail's differential equation cancels

_STEP, _NODE = symbol("step"), symbol("node")
_sign = Operation("sign", lambda x: np.copysign(1.0, x), lambda y, x: (0.0,))


@cache
def _rule(size: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes, as a column, and weights on [0, 1]."""
    x, _ = special.roots_legendre(size)  # its weights lose two digits in the longer rules
    slope = size * (special.eval_legendre(size - 1, x) - x * special.eval_legendre(size, x))
    return (1 + x[:, None]) / 2, (1 - x) * (1 + x) / slope**2


def _by_rule(rows: Array, spans: Array) -> Iterator[tuple[Array, int]]:
    """The rows in blocks, each with a number of nodes that suffices for it."""
    for size, longest in _RULES:
        fits = ~(spans[rows] > longest)
        count = np.count_nonzero(fits)
        if count < min(_FEW_ROWS, len(rows)):
            continue
        chosen, rows, length = rows[fits], rows[~fits], _BLOCK // size
        yield from ((chosen[start : start + length], size) for start in range(0, count, length))
        if not len(rows):
            return


@cache
def _pairs(count: int) -> list[tuple[int, int]]:
    return list(combinations_with_replacement(range(count), 2))


def _to_log(moments: Array, count: int) -> Array:
    """A value and its derivatives by `count` arguments, laid out as by `with_derivatives`, as those of its log."""
    moments[1:] /= moments[0]
    moments[0] = np.log(moments[0])
    for place, (i, j) in enumerate(_pairs(count), 1 + count):
        moments[place] -= moments[1 + i] * moments[1 + j]
    return moments


@dataclass(frozen=True, eq=False)
class LogConcave:
    """A density of v, given by formulas. Those of the shapes alone need only be rough."""

    name: str
    n_shapes: int
    log_density: Callable[..., Value]  # (v, *shapes) → k
    changes: Sequence[Callable[..., Value]]  # (s, v, *shapes) → k(v + s) − k(v), each precise in its own case
    case: Callable[..., Array]  # (v, *shapes) → which of them applies
    median: Callable[..., Value]
    knee: Callable[..., Value]  # where k bends, between straighter stretches
    width: Callable[..., Value]  # of that bend

    def side(self, v: Value, *shapes: Value) -> Value:
        """1 where the upper tail is the smaller, and −1 where the lower is."""
        return _sign(v - self.median(*shapes))

    @cached_property
    def log_ratio(self) -> Operation:
        """(v, *shapes) → log(the tail on that side/the density)."""
        count = 1 + self.n_shapes
        # Whatever reads an entry of the table supplies that entry's derivatives.
        table = Operation(f"{self.name}_table", partial(self._table, 2), lambda y, *at: [0.0] * count)
        entries = [
            Operation.final(f"entry{place}", itemgetter(place)) for place in range(1 + count + len(_pairs(count)))
        ]

        def first(index: int) -> Operation:
            row = [entries[1 + count + _pairs(count).index((min(index, j), max(index, j)))] for j in range(count)]
            return Operation(
                f"{self.name}_by{index}",
                lambda values, *at: values[1 + index],
                lambda y, values, *at: [0.0, *(entry(values) for entry in row)],
                cheaper=lambda values, *at: entries[1 + index](values),
            )

        firsts = [first(index) for index in range(count)]
        return Operation(
            f"{self.name}_ratio",
            lambda *at: self._table(0, *at)[0],
            lambda y, *at: [each(table(*at), *at) for each in firsts],
            cheaper=lambda *at: entries[0](table(*at)),
        )

    @cached_property
    def _symbols(self) -> list[Expression]:
        return [symbol(f"argument{index}") for index in range(1 + self.n_shapes)]

    @cached_property
    def _survey(self) -> Program:
        """The side, the distance from the median, the knee's lead and width, and k′ with its derivatives."""
        v, *shapes = at = self._symbols
        side, slope = self.side(*at), derivative(self.log_density(*at), v)
        lead = side * (self.knee(*shapes) - v)
        return Program(at, [side, v - self.median(*shapes), lead, self.width(*shapes), *with_derivatives(slope, at, 1)])

    @cached_property
    def _newton_steps(self) -> list[Program]:
        """For each case: a better s at which the fall is `_DEPTH`. The fall is convex, so it is never too short."""
        changes = (change(_STEP, *self._symbols) for change in self.changes)
        steps = (_STEP - (change + _DEPTH) / derivative(change, _STEP) for change in changes)
        return [Program([_STEP, *self._symbols], [step]) for step in steps]

    @cached_property
    def _integrand(self) -> Callable[[int, int], Program]:
        """For a case: the integrand at nodes in [0, 1], and its derivatives by the last so many arguments."""

        @cache
        def build(case: int, count: int) -> Program:
            anchor, scale, start, span = placement = [symbol(name) for name in ("anchor", "scale", "start", "span")]
            angle = start + span * _NODE
            height = exp(self.changes[case](anchor + scale * sinh(angle), *self._symbols)) * cosh(angle)
            outputs = with_derivatives(height, self._symbols[len(self._symbols) - count :], 2)
            return Program([_NODE, *placement, *self._symbols], outputs)

        return build

    def _table(self, order: int, *arguments: Array) -> Array:
        """The log ratio, then at order 2 its derivatives as `with_derivatives` lays them out."""
        shape = np.broadcast(*arguments).shape
        at = np.empty((len(arguments), *shape))
        for index, argument in enumerate(arguments):
            at[index] = argument
        at = at.reshape(len(arguments), -1)
        side, distance, lead, width, slope, *by_arguments = self._survey(*at)
        cases = self.case(*at)
        placement = self._placement(at, cases, side, np.maximum(lead, 0.0), width, slope, by_arguments[0])
        if not order:
            return self._integrate(at, cases, placement, np.ones(len(cases), bool), 0).reshape(1, *shape)
        far, count = np.abs(slope * distance) > _FAR, self.n_shapes
        by_shapes = self._integrate(at, cases, placement, ~far, count)
        table = np.empty((1 + len(at) + len(_pairs(len(at))), len(cases)))
        table[0] = by_shapes[0]
        table[2 : 2 + count] = by_shapes[1 : 1 + count]
        table[3 + 2 * count :] = by_shapes[1 + count :]
        # The derivatives by v follow from d(tail)/dv = ∓density.
        rate = side * np.exp(-table[0])
        table[1] = -rate - slope
        for index, slope_by in enumerate(by_arguments):
            table[2 + count + index] = rate * table[1 + index] - slope_by
        if far.any():
            table[:, far] = self._integrate(at, cases, placement, far, 1 + count)[:, far]
        return table.reshape(len(table), *shape)

    def _placement(
        self, at: Array, cases: Array, side: Array, lead: Array, width: Array, slope: Array, curvature: Array
    ) -> Array:
        """Where each row's nodes lie: s = anchor + scale·sinh(start + span·node), with the anchor at the knee."""
        parabola = 2 * _DEPTH / (np.hypot(slope, np.sqrt(2 * _DEPTH * np.abs(curvature))) - side * slope)
        end = side * np.fmin(parabola, lead * (1 + _ROUNDING) + _PAST_KNEE * width)
        for case, newton_step in enumerate(self._newton_steps):
            rows = np.flatnonzero(cases == case)
            if len(rows):
                there = at.take(rows, axis=1)
                (better,) = newton_step(*newton_step(end[rows], *there), *there)
                end[rows] = np.where(np.isfinite(better), better, end[rows])
        length, scale = np.abs(end), _EVEN * width
        anchor = np.minimum(lead, length)
        start = -np.arcsinh(anchor / scale)
        return np.array([side * anchor, side * scale, start, np.arcsinh((length - anchor) / scale) - start])

    def _integrate(self, at: Array, cases: Array, placement: Array, wanted: Array, count: int) -> Array:
        """The log ratio and its derivatives by the last `count` arguments, in the wanted rows."""
        moments, inputs = np.ones((1 + count + len(_pairs(count)), at.shape[1])), np.vstack([placement, at])
        _, scale, _, span = placement
        for case in range(len(self.changes)):
            for rows, size in _by_rule(np.flatnonzero(wanted & (cases == case)), span):
                nodes, weights = _rule(size)
                heights = self._integrand(case, count)(nodes, *inputs.take(rows, axis=1))
                moments[:, rows] = [weights @ each for each in heights]
        result = _to_log(moments, count)
        result[0] += np.log(np.abs(scale) * span)
        return result
