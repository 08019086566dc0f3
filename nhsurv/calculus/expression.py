"""Formulas as graphs, so that each is written once and its derivatives follow from it.

Equal sub-formulas are one node, and zeros and ones vanish as a graph is built. Derivatives are graphs too.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import combinations_with_replacement
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from scipy import special

from nhsurv._types import Array

# An expression while a formula is traced; an array or a number while it is evaluated directly.
Value: TypeAlias = Any


@dataclass(frozen=True, eq=False, repr=False)
class Operation:
    """A numpy function with its partial derivatives, given as ``partials(result, *arguments)``.

    `cheaper(*arguments)` is an equal formula that shares its work with those derivatives, and serves beside them.
    """

    name: str
    compute: Callable[..., Any]
    partials: Callable[..., Sequence[Value]] | None = None  # None for the highest derivative that anything needs
    cheaper: Callable[..., Expression] | None = None

    @classmethod
    def by_order(cls, name: str, compute: Callable[[int, Array], Array], highest: int = 2, order: int = 0) -> Operation:
        """A function of one argument, where `compute(order, x)` gives its derivatives up to the highest order."""
        if order == highest:
            return cls(f"{name}{order}", partial(compute, order))
        slope = cls.by_order(name, compute, highest, order + 1)
        return cls(f"{name}{order}", partial(compute, order), lambda y, x: (slope(x),))

    def __call__(self, *arguments: Value) -> Value:
        if not any(isinstance(argument, Expression) for argument in arguments):
            return self.compute(*arguments)
        nodes = tuple(as_expression(argument) for argument in arguments)
        if all(node.number is not None for node in nodes):
            return as_expression(self.compute(*(node.number for node in nodes)))
        return _node(self, nodes)


@dataclass(eq=False, repr=False, slots=True, weakref_slot=True)
class Expression:
    """A node of a formula: a symbol, a number, or an operation on other nodes."""

    key: int  # it depends on structure alone, so terms are summed in the same order in every process
    operation: Operation | None = None
    arguments: tuple[Expression, ...] = ()
    number: float | None = None
    name: str | None = None
    derivatives: dict[Expression, Expression] = field(default_factory=dict)

    def __add__(self, other: Value) -> Expression:
        return _add(self, as_expression(other))

    def __sub__(self, other: Value) -> Expression:
        return _add(self, -as_expression(other))

    def __rsub__(self, other: Value) -> Expression:
        return _add(as_expression(other), -self)

    def __mul__(self, other: Value) -> Expression:
        return _multiply(self, as_expression(other))

    def __truediv__(self, other: Value) -> Expression:
        return self * reciprocal(as_expression(other))

    def __rtruediv__(self, other: Value) -> Expression:
        return reciprocal(self) * other

    def __pow__(self, other: Value) -> Expression:
        exponent = as_expression(other)
        if exponent.number in (0.0, 1.0):
            return self if exponent.number else ONE
        return power(self, exponent)

    def __rpow__(self, other: Value) -> Expression:
        return as_expression(other) ** self

    def __neg__(self) -> Expression:
        return self.arguments[0] if self.operation is negative else negative(self)

    __radd__ = __add__
    __rmul__ = __mul__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Value, **options: Any) -> Expression:
        if ufunc.__name__ not in ELEMENTARY or method != "__call__" or options:
            raise TypeError(f"{ufunc.__name__} cannot be differentiated")
        return ELEMENTARY[ufunc.__name__](*(as_expression(value) for value in inputs))

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on its arguments")

    def partials(self) -> list[Expression]:
        assert self.operation and self.operation.partials, "a highest derivative has no derivatives of its own"
        return [as_expression(slope) for slope in self.operation.partials(self, *self.arguments)]


# Weak, since every spline and every formula of a user's has nodes of its own.
_NODES: WeakValueDictionary[object, Expression] = WeakValueDictionary()


def _node(operation: Operation, arguments: tuple[Expression, ...]) -> Expression:
    identity = (operation, arguments)
    node = _NODES.get(identity)
    if node is None:
        key = hash((zlib.crc32(operation.name.encode()), *[argument.key for argument in arguments]))
        node = _NODES.setdefault(identity, Expression(key, operation, arguments))
    return node


def symbol(name: str) -> Expression:
    return _NODES.setdefault(name, Expression(zlib.crc32(name.encode()), name=name))


def as_expression(value: Value) -> Expression:
    if isinstance(value, Expression):
        return value
    number = float(value)
    return _NODES.setdefault(number, Expression(hash(number), number=number))


ZERO, ONE = as_expression(0), as_expression(1)


def _add(left: Expression, right: Expression) -> Expression:
    if left is ZERO or right is ZERO:
        return right if left is ZERO else left
    if left.number is not None and right.number is not None:
        return as_expression(left.number + right.number)
    if left.operation is negative:
        if right.operation is negative:
            return -_add(-left, -right)
        left, right = right, left
    if right.operation is negative:
        return ZERO if left is -right else _node(subtract, (left, -right))
    return _node(add, (left, right) if left.key < right.key else (right, left))


def _multiply(left: Expression, right: Expression) -> Expression:
    if right.number is not None:
        left, right = right, left
    if left.number is not None:
        if right.number is not None:
            return as_expression(left.number * right.number)
        if left is ZERO:
            return ZERO
        if abs(left.number) == 1:
            return right if left is ONE else -right
    # Signs move outward, where a sum absorbs them for nothing.
    if left.operation is negative:
        return -_multiply(-left, right)
    if right.operation is negative:
        return -_multiply(left, -right)
    return _node(multiply, (left, right) if left.key < right.key else (right, left))


add = Operation("add", np.add, lambda y, a, b: (ONE, ONE))
subtract = Operation("subtract", np.subtract, lambda y, a, b: (ONE, -ONE))
multiply = Operation("multiply", np.multiply, lambda y, a, b: (b, a))
negative = Operation("negative", np.negative, lambda y, a: (-ONE,))
reciprocal = Operation("reciprocal", np.reciprocal, lambda y, a: (-(y * y),))
exp = Operation("exp", np.exp, lambda y, a: (y,))
expm1 = Operation("expm1", np.expm1, lambda y, a: (exp(a),))
log = Operation("log", np.log, lambda y, a: (1 / a,))
log1p = Operation("log1p", np.log1p, lambda y, a: (1 / (1 + a),))
power = Operation("power", np.power, lambda y, a, b: (b * a ** (b - 1), y * log(a)))
sinh: Operation = Operation("sinh", np.sinh, lambda y, a: (cosh(a),))
cosh: Operation = Operation("cosh", np.cosh, lambda y, a: (sinh(a),))
tanh = Operation("tanh", np.tanh, lambda y, a: (1 - y * y,))
sin: Operation = Operation("sin", np.sin, lambda y, a: (cos(a),))
cos: Operation = Operation("cos", np.cos, lambda y, a: (-sin(a),))
tan = Operation("tan", np.tan, lambda y, a: (1 + y * y,))
arcsin = Operation("arcsin", np.arcsin, lambda y, a: (((1 - a) * (1 + a)) ** -0.5,))
arctan = Operation("arctan", np.arctan, lambda y, a: (1 / (1 + a * a),))
ndtr = Operation("ndtr", special.ndtr, lambda y, a: (exp(-0.5 * a * a) / np.sqrt(2 * np.pi),))
log_ndtr = Operation("log_ndtr", special.log_ndtr, lambda y, a: (_mills(a),))
_mills: Operation = Operation(
    "mills", lambda a: np.sqrt(2 / np.pi) / special.erfcx(-a / np.sqrt(2)), lambda y, a: (-y * (a + y),)
)
sign = Operation("sign", lambda a: np.copysign(1.0, a), lambda y, a: (ZERO,))  # never 0
positive_part = Operation("positive_part", lambda a: np.maximum(a, 0.0), lambda y, a: (0.5 - sign(-a) / 2,))
# The second argument where the first is above 0, and else the third. The one that is not chosen may be NaN, with its
# derivatives. That holds only in forward mode, which formulas with it therefore use.
choose: Operation = Operation(
    "choose",
    lambda side, a, b: np.where(side > 0, a, b),
    lambda y, side, a, b: (ZERO, choose(side, 1, 0), choose(side, 0, 1)),
)
# Marks a node that a formula is differentiated by: no simplification reaches through it.
hold = Operation("hold", lambda a: a, lambda y, a: (ONE,))

# The numpy and scipy.special functions that a user's formula may call. Stored fits refer to these names.
ELEMENTARY: dict[str, Callable[..., Expression]] = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / b,
    "negative": lambda a: -a,
    "power": lambda a, b: a**b,
    "square": lambda a: a * a,
    "sqrt": lambda a: a**0.5,
    "erf": lambda a: 2 * ndtr(a * np.sqrt(2)) - 1,
    "erfc": lambda a: 2 * ndtr(-a * np.sqrt(2)),
    "arccos": lambda a: np.pi / 2 - arcsin(a),
    **{op.name: op for op in (reciprocal, exp, expm1, log, log1p, ndtr, log_ndtr)},
    **{op.name: op for op in (sin, cos, tan, arcsin, arctan, sinh, cosh, tanh)},
}


def in_order(outputs: Iterable[Expression]) -> list[Expression]:
    """Every node that the outputs need, each after its arguments."""
    ordered: dict[Expression, None] = {}

    def visit(node: Expression) -> None:
        for argument in node.arguments:
            if argument not in ordered:
                visit(argument)
        ordered[node] = None

    for output in outputs:
        visit(output)
    return list(ordered)


def depending_on(symbols: Iterable[Expression], ordered: Sequence[Expression]) -> set[Expression]:
    """The symbols, and each of the nodes, given `in_order`, that moves with one of them."""
    varying = set(symbols)
    for node in ordered:
        if not varying.isdisjoint(node.arguments):
            varying.add(node)
    return varying


def substituted(output: Expression, values: Mapping[Expression, Value]) -> Value:
    """The formula with other formulas, or with arrays, in place of some of its symbols."""
    known = dict(values)
    for node in in_order([output]):
        if node.operation is not None:
            known[node] = node.operation(*(known[argument] for argument in node.arguments))
        else:
            known.setdefault(node, node if node.number is None else node.number)
    return known[output]


def derivative(node: Expression, by: Expression) -> Expression:
    """The derivative by a symbol or a held node, in forward mode."""
    if node is by:
        return ONE
    result = node.derivatives.get(by)
    if result is None:
        result = ZERO
        inner = [derivative(argument, by) for argument in node.arguments]
        if node.operation is choose:
            result = inner[1] if inner[1] is inner[2] else choose(node.arguments[0], *inner[1:])
        elif any(term is not ZERO for term in inner):
            for slope, term in zip(node.partials(), inner, strict=True):
                result = _add(result, _multiply(slope, term))
        node.derivatives[by] = result
    return result


def gradient(output: Expression, symbols: Sequence[Expression]) -> list[Expression]:
    """The derivatives by several symbols, in one reverse sweep."""
    ordered = in_order([output])
    varying = depending_on(symbols, ordered)
    adjoints = {output: ONE}
    for node in reversed(ordered):
        if node.arguments and node in varying and node in adjoints:
            for slope, argument in zip(node.partials(), node.arguments, strict=True):
                if argument in varying:
                    adjoints[argument] = _add(adjoints.get(argument, ZERO), _multiply(slope, adjoints[node]))
    return [adjoints.get(each, ZERO) for each in symbols]


def with_derivatives(output: Expression, symbols: Sequence[Expression], order: int) -> list[Expression]:
    """The value; from order 1 the gradient; at order 2 the Hessian's upper triangle, row by row."""
    if not order:
        return [output]
    chooses = any(node.operation is choose for node in in_order([output]))
    if order == 1 and not chooses:
        return _cheapened([output, *gradient(output, symbols)])

    def completed(first: list[Expression]) -> list[Expression]:
        pairs = combinations_with_replacement(range(len(symbols)), 2) if order == 2 else ()
        # Later parameters enter a composition later, so their forward sweeps are the shorter ones.
        return _cheapened([output, *first, *(derivative(first[i], symbols[j]) for i, j in pairs)])

    # A long chain has the shorter gradient in reverse mode, and a sum of nearly separate terms in forward mode.
    forward = [derivative(output, each) for each in symbols]
    modes = [forward] if chooses else [gradient(output, symbols), forward]
    return min(map(completed, modes), key=lambda outputs: len(in_order(outputs)))


@cache
def hessian_places(size: int) -> Array:
    """Where the second derivative by symbols i and j lies among the outputs of `with_derivatives`."""
    places, upper = np.zeros((size, size), dtype=int), np.triu_indices(size)
    places[upper] = places.T[upper] = 1 + size + np.arange(len(upper[0]))
    return places


def _cheapened(outputs: list[Expression]) -> list[Expression]:
    """A value and its derivatives, with each operation's `cheaper` form."""
    if all(each is ZERO for each in outputs[1:]):
        return outputs
    changed: dict[Expression, Expression] = {}
    for node in in_order(outputs):
        if node.operation and (node.operation.cheaper or not changed.keys().isdisjoint(node.arguments)):
            rebuild = node.operation.cheaper or node.operation
            changed[node] = rebuild(*(changed.get(argument, argument) for argument in node.arguments))
    return [changed.get(output, output) for output in outputs]
