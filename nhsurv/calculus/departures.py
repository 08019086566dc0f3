"""A formula of F near one end of [0, 1], as its value at that end plus a departure that does not cancel.

Near F = 1, sin(πF/2) becomes 1 − 2 sin²(πS/4) with S = 1 − F. Every rule is an identity, so only precision is at stake.
"""

from collections.abc import Callable
from functools import cache, reduce
from itertools import permutations
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from nhsurv._types import Array
from nhsurv.calculus import expression as ops
from nhsurv.calculus.expression import ELEMENTARY, ONE, ZERO, Expression, as_expression, cosh, exp, expm1, sin, sinh

_ROUNDING = 1e-13  # a value at the end that is this near to 0 or 1 for all parameters is exactly that
_NEAR, _NEAREST = 1e-10, 1e-150  # distances from the end, between which a departure must shrink
_ARITHMETIC = (ops.add, ops.subtract, ops.multiply, ops.negative)
_HIGHEST_DEGREE = 12  # of a polynomial that is expanded about an end; longer expansions cancel away from it

# Functions that level off as x → ∞: the limit, and how far short of it they are.
_FAR_OUT: dict[ops.Operation, tuple[float, Callable[[Expression], Expression]]] = {
    ops.arctan: (np.pi / 2, lambda x: _angle(ONE, x)),
    ops.tanh: (1.0, lambda x: 2 / (1 + exp(2 * x))),
}

# (formula, distance from the end) → its values at a few unremarkable parameters
Probe = Callable[[Expression, float], Array]


class Split:
    """`whole` is the sum of the other two, in a form that does not cancel where the departure is large."""

    def __init__(self, end: Expression, departure: Expression, whole: Expression | None = None) -> None:
        self.end, self.departure = end, departure
        self.whole = end + departure if whole is None or end is ZERO else whole


def vanishes(departure: Expression, probe: Probe) -> bool:
    """Whether it tends to 0 at the end, however slowly. It does not where a part of the formula is singular."""
    return bool((np.abs(probe(departure, _NEAREST)) <= 0.5 * np.abs(probe(departure, _NEAR))).all())


def _snapped(value: Expression, probe: Probe) -> Expression:
    values = probe(value, 0.0)
    return next((exact for exact in (ZERO, ONE) if (np.abs(values - exact.number) < _ROUNDING).all()), value)


def near_end(formula: Expression, variable: Expression, start: Split, probe: Probe) -> Split:
    """The formula's value at an end and its departure from that, given those of its variable."""

    @cache
    def split(node: Expression) -> Split:
        if node is variable:
            return start
        parts = [split(argument) for argument in node.arguments]
        if node.operation is None or all(part.departure is ZERO for part in parts):
            return Split(node, ZERO)
        if (flat := _flat_polynomial(node, variable, start, probe)) is not None:
            return flat
        if (simpler := _in_simpler_terms(node, parts)) is not None:
            return split(simpler)
        apply = ELEMENTARY[node.operation.name]
        end, whole = _snapped(apply(*(part.end for part in parts)), probe), apply(*(part.whole for part in parts))
        if (terms := _share_of_sum(node)) is not None:
            sign, other, total = terms
            if vanishes(split(other).whole / split(total).whole, probe):
                return Split(as_expression(sign), -sign * split(other / total).whole, whole)
        if node.operation in _FAR_OUT and not vanishes(parts[0].departure, probe):
            x = parts[0].whole
            side = np.sign(probe(x, _NEAREST)).flat[0]
            if vanishes(1 / x, probe):
                limit, shortfall = _FAR_OUT[node.operation]
                return Split(as_expression(side * limit), -side * shortfall(side * x), whole)
        if node.operation in (ops.add, ops.subtract, ops.negative):
            return Split(end, apply(*(part.departure for part in parts)), whole)
        if all(vanishes(part.departure, probe) for part in parts) and np.isfinite(probe(end, 0.0)).all():
            departure = _departure(node.operation, end, parts, probe)
            if departure is not None:
                return Split(end, departure, whole)
        return Split(ZERO, whole)

    with np.errstate(all="ignore"):
        return split(formula)


def _flat_polynomial(node: Expression, variable: Expression, start: Split, probe: Probe) -> Split | None:
    """A polynomial whose terms' slopes cancel at the end, as those of 3F² − 2F³ do at 1, in powers of the distance."""
    expanded: dict[Expression, Any] = {variable: Polynomial([start.end.number or 0, 1])}
    for each in ops.in_order([node]):
        is_low_power = each.operation is ops.power and each.arguments[1].number in range(_HIGHEST_DEGREE + 1)
        if each.number is not None:
            expanded[each] = each.number
        elif each.operation and (each.operation in _ARITHMETIC or is_low_power):
            expanded[each] = ELEMENTARY[each.operation.name](*(expanded[argument] for argument in each.arguments))
        elif each is not variable:
            return None
    end, *coefficients = (each * (abs(each) > _ROUNDING) for each in expanded[node].coef)
    if not 1 < len(coefficients) <= _HIGHEST_DEGREE or coefficients[0]:
        return None
    departure = sum((start.departure**power * each for power, each in enumerate(coefficients, 1)), ZERO)
    return Split(_snapped(as_expression(end), probe), departure, ops.substituted(node, {variable: start.whole}))


def _share_of_sum(node: Expression) -> tuple[int, Expression, Expression] | None:
    """±1, y and x + y, if the node is ±x/(x + y). Near 1, the departures of its two factors would cancel."""
    if node.operation is not ops.multiply:
        return None
    for own, inverse in permutations(node.arguments):
        if inverse.operation is ops.reciprocal and inverse.arguments[0].operation in (ops.add, ops.subtract):
            (total,) = inverse.arguments
            first, second = total.arguments
            for term, other in permutations([first, second if total.operation is ops.add else -second]):
                if term in (own, -own):
                    return 1 if term is own else -1, other, total
    return None


def _in_simpler_terms(node: Expression, parts: list[Split]) -> Expression | None:
    """The node in terms of the functions that have a rule, if it has none."""
    x, exponent = node.arguments[0], node.arguments[-1]
    if node.operation is ops.power:
        if parts[1].departure is not ZERO:
            return exp(exponent * ops.log(x))
        if exponent.number is not None and exponent.number.is_integer():
            product = reduce(Expression.__mul__, [x] * int(abs(exponent.number)))
            return product if exponent.number > 0 else 1 / product
    if node.operation is expm1:
        return exp(x) - 1
    if node.operation is ops.log1p:
        return ops.log(1 + x)
    if node.operation is ops.tan:
        return sin(x) / ops.cos(x)
    if node.operation is ops.arcsin and parts[0].end is not ZERO:
        return 2 * ops.arctan(x / (1 + ((1 - x) * (1 + x)) ** 0.5))
    return None


def _log_ratio(part: Split, probe: Probe) -> Expression:
    """log(whole/end), by the log1p of something positive, since that of nearly −1 would cancel."""
    if (probe(part.departure / part.end, _NEAR) < 0).all():
        return as_expression(-ops.log1p(-part.departure / part.whole))
    return as_expression(ops.log1p(part.departure / part.end))


def _departure(operation: ops.Operation, end: Expression, parts: list[Split], probe: Probe) -> Expression | None:
    """f(c + d) − f(c), where `end` is f(c); None if the plain formula serves as well."""
    first, last = parts[0], parts[-1]
    c, d = first.end, first.departure
    if operation is ops.multiply:
        return None if ZERO in (c, last.end) else c * last.departure + d * last.whole
    if c is ZERO and end is ZERO:
        return None
    rules: dict[ops.Operation, Callable[[], Expression]] = {
        ops.reciprocal: lambda: -end * d / first.whole,
        ops.power: lambda: end * expm1(last.end * _log_ratio(first, probe)),
        exp: lambda: end * expm1(d),
        ops.log: lambda: _log_ratio(first, probe),
        sin: lambda: _snapped(ops.cos(c), probe) * sin(d) - 2 * end * sin(d / 2) * sin(d / 2),
        ops.cos: lambda: -_snapped(sin(c), probe) * sin(d) - 2 * end * sin(d / 2) * sin(d / 2),
        ops.arctan: lambda: _angle(d, 1 + c * first.whole),
        sinh: lambda: 2 * cosh(c + d / 2) * sinh(d / 2),
        cosh: lambda: 2 * sinh(c + d / 2) * sinh(d / 2),
        ops.tanh: lambda: 2 * expm1(2 * d) / ((1 + exp(-2 * c)) * (1 + exp(2 * first.whole))),
    }
    return rules[operation]() if operation in rules else None


def _angle(y: Expression, x: Expression) -> Expression:
    """arctan2(y, x)."""
    return as_expression(2 * ops.arctan(y / ((x * x + y * y) ** 0.5 + x)))
