"""Scalar functions that keep their precision at both ends, each with its derivative.

Throughout, u = log H for a cumulative hazard H, and F = 1 − exp(−H).
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.calculus.expression import Expression, Operation, Value, exp

# exp(−40) is below the resolution of a double next to 1, so past 40 the asymptotic forms are exact.
_FAR = np.array(40.0)  # numpy takes an array faster than a float
_NEAR, _HUGE = np.array(-40.0), np.array(1e300)
LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def horner(coefficients: Array, z: Array) -> Array:
    """A polynomial, from its constant term up."""
    total = coefficients[-1] * z + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total *= z
        total += coefficient
    return total


def _softplus(x: Array) -> Array:
    return np.maximum(np.log1p(np.exp(np.minimum(x, _FAR))), x)


def _logaddexp(a: Array, b: Array) -> Array:
    # Several times faster than np.logaddexp. fmax covers two equal infinities.
    larger = np.maximum(a, b)
    return np.fmax(larger + np.log1p(np.exp(np.minimum(a, b) - larger)), larger)


def _excess(y: Array) -> Array:
    direct, small = y - np.log1p(np.minimum(y, _HUGE)), y < 1e-4
    return np.where(small, y * y * (0.5 - y * (1 / 3 - 0.25 * y)), direct) if np.count_nonzero(small) else direct


# log(1 + e^x)
softplus: Operation = Operation("softplus", _softplus, lambda y, x: (exp(log_logistic(x)),))
# x − softplus(x), with a derivative that does not cancel for large x
_log_logistic = Operation("log_logistic", np.subtract, lambda y, x, soft: (exp(-soft), 0.0))
# log(e^a + e^b)
logaddexp = Operation("logaddexp", _logaddexp, lambda y, a, b: (exp(a - y), exp(b - y)))
# y − log(1 + y)
excess = Operation("excess", _excess, lambda result, y: (y / (1 + y),))


# Bounds that keep a function's value precise. Its derivative does not come through them, but from its own formula.
_at_least = Operation("at_least", lambda a, b: np.maximum(a, b), lambda y, a, b: (0.0, 0.0))
_at_most = Operation("at_most", lambda a, b: np.minimum(a, b), lambda y, a, b: (0.0, 0.0))


def _with_slope(name: str, slope: Callable[[Value, Value], Value]) -> Operation:
    """(x, f(x)) → f(x), with the derivative slope(f(x), x). Functions whose values share steps then share the work."""
    return Operation(name, lambda x, value: value, lambda y, x, value: (slope(y, x), 0.0), lambda x, value: value)


_log_share = _with_slope("log_share", lambda y, u: exp(-exp(u) - y) - 1)
_log_softplus = _with_slope("log_softplus", lambda y, x: exp(log_share(y)))
_mirror = _with_slope("mirror", lambda y, u: -exp(log_mirror_slope(u)))


def _softplus_steps(x: Value) -> tuple[Value, Value, Value]:
    """With x held within ±40: x, and its softplus. Then the log of softplus, with x held above −40."""
    near = _at_most(_at_least(x, _NEAR), _FAR)
    soft = np.log1p(np.exp(near))
    return near, soft, np.log(_at_least(x, soft))


def log_softplus(x: Value) -> Value:
    """log log(1 + e^x)."""
    return _log_softplus(x, _softplus_steps(x)[2] + _at_most(x + _FAR, 0.0))


def log_share(u: Value) -> Value:
    """log(F/H). Where u is a `log_softplus`, F is the logistic function of its argument."""
    if isinstance(u, Expression) and u.operation is _log_softplus:
        near, soft, log_soft = _softplus_steps(u.arguments[0])
        return _log_share(u, (near - soft) - log_soft)
    near = _at_least(u, _NEAR)
    return _log_share(u, np.log(-np.expm1(-np.exp(near))) - near)


def _mirror_steps(u: Value) -> tuple[Value, Value, Value, Value]:
    """With u held above −40: H; H held below 40; and −log F of that. Then the mirror, with only H's upper bound."""
    cumulative = np.exp(_at_least(u, _NEAR))
    near = _at_most(cumulative, _FAR)
    surprise = np.log1p(1 / np.expm1(near))
    return cumulative, near, surprise, np.log(surprise - _at_most(u + _FAR, 0.0))


def mirror(u: Value) -> Value:
    """log(−log F), which is its own inverse."""
    cumulative, near, _, mirrored = _mirror_steps(u)
    return _mirror(u, mirrored + (near - cumulative))


def log_mirror_slope(u: Value) -> Value:
    """log |d mirror/du|, which is the `log_share` of the mirror less that of u."""
    _, near, surprise, mirrored = _mirror_steps(u)
    return _log_share(mirror(u), -near - mirrored) - _log_share(u, -surprise - _at_least(u, _NEAR))


def log_logistic(x: Value) -> Value:
    """log(e^x/(1 + e^x))."""
    return _log_logistic(x, softplus(x))


def log_failure(u: Value) -> Value:
    """log F."""
    return -exp(mirror(u))


def log_odds(u: Value) -> Value:
    """log(F/S) = log(e^H − 1), the inverse of `log_softplus`."""
    return exp(u) + (u + log_share(u))


_STIRLING_POWERS = np.arange(1, 14, 2)
_STIRLING_TERMS = special.bernoulli(14)[2::2] / (_STIRLING_POWERS * (_STIRLING_POWERS + 1))


def _stirling(order: int, s: Array) -> Array:
    """The derivative of that order, by s = log z, of log Γ(z) − (z − ½) log z + z − ½ log 2π."""
    z = np.exp(s)
    # Γ(z + 1) in place of Γ(z) keeps the terms finite as z → 0.
    if order == 0:
        direct = special.gammaln(z + 1) - (z + 0.5) * s + z - LOG_ROOT_TWO_PI
    elif order == 1:
        direct = z * (special.digamma(z + 1) - s) - 0.5
    else:
        direct = z * (special.digamma(z + 1) - s - 1 + z * special.zeta(2, z + 1))
    if not np.count_nonzero(z >= 12):
        return direct
    return np.where(z < 12, direct, horner(_STIRLING_TERMS * (-_STIRLING_POWERS) ** order, 1 / (z * z)) / z)


stirling = Operation.by_order("stirling", _stirling)  # what Stirling's formula leaves of log Γ(e^s)


def log_gamma(s: Value) -> Value:
    """log Γ(e^s)."""
    return (exp(s) - 0.5) * s - exp(s) + LOG_ROOT_TWO_PI + stirling(s)


def log_beta(log_a: Value, log_b: Value) -> Value:
    """log B(a, b). The usual difference of log-gammas, and its derivatives more so, cancel when a or b is huge."""
    log_sum = logaddexp(log_a, log_b)
    leading = (0.5 - exp(log_a)) * softplus(log_b - log_a) + (0.5 - exp(log_b)) * softplus(log_a - log_b)
    remainder = stirling(log_a) + stirling(log_b) - stirling(log_sum)
    return leading + (0.5 * (np.log(2 * np.pi) - log_sum) + remainder)
