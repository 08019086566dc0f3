"""(e^z − 1)/z and its relatives, with derivatives that are smooth through z = 0."""

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from nhsurv._types import Array
from nhsurv.calculus.expression import Operation, exp
from nhsurv.calculus.stable import horner

# Below this size the closed forms of the derivatives start to cancel, and ten terms of each series suffice.
_SMALL = 0.2
_LOG_EXPREL = Polynomial([0.5, 0.5 / 6, *(special.bernoulli(12)[3:] / special.factorial(np.arange(3, 13)))]).integ()
_EXPREL2 = Polynomial(1 / special.factorial(np.arange(2, 12)))
# The coefficients of each one's series, by the order of the derivative.
_LOG_EXPREL_TERMS, _EXPREL2_TERMS = ([each.deriv(order).coef for order in range(3)] for each in (_LOG_EXPREL, _EXPREL2))
_SATURATED = -40.0  # e^z is lost beside 1
_TINY, _HUGE = 1e-300, 1e300


def _by_size(z: Array, closed_form: Array, terms: Array) -> Array:
    small = np.abs(z) < _SMALL
    return np.where(small, horner(terms, z), closed_form) if np.count_nonzero(small) else closed_form


def _log_exprel(z: Array) -> Array:
    size = -np.minimum(np.maximum(np.abs(z), _TINY), _HUGE)
    return np.maximum(z, 0.0) + np.log(np.expm1(size) / size)


def _log_exprel_slope(order: int, z: Array) -> Array:
    closed_form = 1 / (z * z) - 0.25 / np.sinh(z / 2) ** 2 if order else -1 / np.expm1(-z) - 1 / z
    return _by_size(z, closed_form, _LOG_EXPREL_TERMS[order + 1])


def _log_tilted(u: Array, kappa: Array) -> Array:
    z = np.where(kappa == 0, 0.0, kappa * np.exp(u))
    return np.where(z < _SATURATED, -np.log(-kappa), u + _log_exprel(z))


def _exprel2(order: int, z: Array) -> Array:
    # Each derivative follows from the one before, as do those of (e^z − 1)/z.
    grown, inverse = np.exp(z), 1 / z
    first = np.expm1(z) * inverse
    second = (first - 1) * inverse
    for step in range(1, order + 1):
        first = (grown - step * first) * inverse
        second = (first - step * second) * inverse
    return _by_size(z, second, _EXPREL2_TERMS[order])


# log((e^z − 1)/z)
log_exprel = Operation("log_exprel", _log_exprel, lambda y, z: (_slope(z),))
_slope: Operation = Operation.by_order("log_exprel_slope", _log_exprel_slope, highest=1)
# log((e^{κH} − 1)/κ) for u = log H
log_tilted = Operation(
    "log_tilted",
    _log_tilted,
    lambda y, u, kappa: (exp(-log_exprel(-(kappa * exp(u)))), exp(u) * _slope(kappa * exp(u))),
)
# (e^z − 1 − z)/z², and its series alone, which is quicker and serves up to |z| = ½
exprel2 = Operation.by_order("exprel2_", _exprel2)
short_exprel2 = Operation.by_order("short_exprel2_", lambda order, z: horner(_EXPREL2_TERMS[order], z))
