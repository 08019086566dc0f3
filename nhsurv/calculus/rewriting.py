"""Rewriting a formula as papers print it into an equal one that neither cancels nor underflows.

log(1 + x), exp(x) − 1 and log(1 − exp(x)) get the functions made for them, and logs are taken factor by factor.
"""

from functools import cache

import numpy as np

from nhsurv.calculus import expression as ops
from nhsurv.calculus.expression import ELEMENTARY, ONE, ZERO, Expression, as_expression, exp, expm1
from nhsurv.calculus.stable import log_failure, log_odds, log_softplus, logaddexp, softplus

# Functions with f(x) ≈ x at 0, and the log of an x below which that is exact.
_LIKE_IDENTITY = (expm1, ops.log1p, ops.sin, ops.tan, ops.arcsin, ops.arctan, ops.sinh, ops.tanh)
_LINEAR = -46.0
_MINUS_ONE = -ONE

_larger = ops.Operation(
    "larger", lambda a, b: np.maximum(a, b), lambda y, a, b: (0.5 + ops.sign(a - b) / 2, 0.5 - ops.sign(a - b) / 2)
)


@cache
def precise(node: Expression) -> Expression:
    """The formula, rewritten from the inside out."""
    if (operation := node.operation) is None:
        return node
    first, *others = map(precise, node.arguments)
    if operation is ops.log:
        return log_of(first)
    if operation is ops.log1p:
        return _log1p_of(first)
    if operation is ops.power and (not _is_whole(others[0]) or _is_positive(first)):
        return exp(others[0] * log_of(first))
    node = ELEMENTARY[operation.name](first, *others)
    return _sum(*_constant_and_rest(node)) if operation in (ops.add, ops.subtract) else node


def _is_whole(node: Expression) -> bool:
    return node.number is not None and node.number.is_integer()


def _is_positive(node: Expression) -> bool:
    return _scaled(node)[0] is ONE


def _constant_and_rest(node: Expression) -> tuple[float, Expression]:
    """Of a sum, with its numbers anywhere in it."""
    if node.number is not None:
        return node.number, ZERO
    signs = {ops.add: (1, 1), ops.subtract: (1, -1), ops.negative: (-1,)}.get(node.operation)  # type: ignore[arg-type]
    if signs is None:
        return 0.0, node
    terms = list(zip(signs, map(_constant_and_rest, node.arguments), strict=True))
    return sum(sign * term[0] for sign, term in terms), sum((sign * term[1] for sign, term in terms), ZERO)


def _sum(constant: float, rest: Expression) -> Expression:
    if abs(constant) == 1:
        # The sum is constant·(1 + same), which is constant·(1 − opposite).
        same, opposite = constant * rest, -constant * rest
        if same.operation is expm1:
            return constant * exp(*same.arguments)
        if opposite.operation is ops.ndtr:
            return constant * ops.ndtr(-opposite.arguments[0])
        if _is_positive(opposite):
            return -constant * expm1(_scaled(opposite)[1])
    return rest + constant


def log_of(node: Expression) -> Expression:
    """Of a formula that `precise` has rewritten."""
    constant, rest = _constant_and_rest(node)
    if constant > 0 and rest is not ZERO:
        return _log1p_of(rest / constant) + np.log(constant)
    if (-node).operation is expm1:
        return log_failure(log_of(-(-node).arguments[0]))
    factor, log_size = _scaled(node)
    return log_size + ops.log(factor)


def _log1p_of(node: Expression) -> Expression:
    if node.operation is expm1:
        return node.arguments[0]
    factor, log_size = _scaled(node)
    if factor is ONE:
        return softplus(log_size)
    return log_failure(log_of(-log_size)) if factor is _MINUS_ONE else ops.log1p(node)


@cache
def _scaled(node: Expression) -> tuple[Expression, Expression]:
    """(m, L), where the node is m·e^L, and m is moderate however small the node is. m is ±1 if the sign is known."""
    operation = node.operation
    if node.number:
        return as_expression(np.sign(node.number)), as_expression(np.log(abs(node.number)))
    if operation is exp:
        return ONE, node.arguments[0]
    if operation in (softplus, ops.ndtr):
        return ONE, (log_softplus if operation is softplus else ops.log_ndtr)(*node.arguments)
    if operation in (ops.add, ops.subtract):
        first, second = node.arguments
        return _scaled_sum(_scaled(first), _scaled(second if operation is ops.add else -second))
    if operation is ops.multiply:
        (first, first_size), (second, second_size) = map(_scaled, node.arguments)
        return first * second, first_size + second_size
    if operation in (ops.negative, ops.reciprocal):
        factor, log_size = _scaled(*node.arguments)
        return (-factor, log_size) if operation is ops.negative else (1 / factor, -log_size)
    if operation in _LIKE_IDENTITY:
        return _scaled_function(node, *_scaled(*node.arguments))
    if operation is ops.power and _is_whole(node.arguments[1]):
        factor, log_size = _scaled(node.arguments[0])
        return factor ** node.arguments[1], log_size * node.arguments[1]
    return node, ZERO


def _scaled_sum(*terms: tuple[Expression, Expression]) -> tuple[Expression, Expression]:
    (first, first_size), (second, second_size) = terms
    if first_size is second_size and first is not second:
        return first + second, first_size
    if first is second:
        return first, as_expression(logaddexp(first_size, second_size))
    log_size = _larger(first_size, second_size)
    return first * exp(first_size - log_size) + second * exp(second_size - log_size), log_size


def _scaled_function(node: Expression, factor: Expression, log_size: Expression) -> tuple[Expression, Expression]:
    assert node.operation is not None
    if log_size.number is not None:
        return node, ZERO
    if node.operation is expm1 and factor in (ONE, _MINUS_ONE):
        return factor, log_odds(log_size) if factor is ONE else log_failure(log_size)
    floored = _larger(log_size, _LINEAR)
    return node.operation(factor * exp(floored)) * exp(_larger(-floored, 0.0)), -_larger(-log_size, 0.0)
