"""(e^z − 1)/z and its relatives, with derivatives that are smooth through z = 0."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from nhsurv._types import Array
from nhsurv.calculus.expression import Operation, exp
from nhsurv.calculus.stable import horner

# Below this size the closed forms of the derivatives start to cancel, and ten terms of each series suffice.
_SMALL = 0.2
_SLOPE = Polynomial([0.5, 0.5 / 6, *(special.bernoulli(12)[3:] / special.factorial(np.arange(3, 13)))])
EXPREL2_SERIES = Polynomial(1 / special.factorial(np.arange(2, 12)))
_SATURATED = -40.0  # e^z is lost beside 1
_TINY, _HUGE = 1e-300, 1e300


def _log_exprel(z: Array) -> Array:
    size = -np.minimum(np.maximum(np.abs(z), _TINY), _HUGE)
    return np.maximum(z, 0.0) + np.log(np.expm1(size) / size)


def _by_size(closed_form: Callable[[Array], Array], series: Polynomial) -> Callable[[Array], Array]:
    def compute(z: Array) -> Array:
        small = np.abs(z) < _SMALL
        return np.where(small, horner(series.coef, z), closed_form(z)) if np.count_nonzero(small) else closed_form(z)

    return compute


def _log_tilted(u: Array, kappa: Array) -> Array:
    z = np.where(kappa == 0, 0.0, kappa * np.exp(u))
    return np.where(z < _SATURATED, -np.log(-kappa), u + _log_exprel(z))


# log((e^z − 1)/z), and its first two derivatives
log_exprel = Operation("log_exprel", _log_exprel, lambda y, z: (_slope(z),))
_slope: Operation = Operation(
    "log_exprel1", _by_size(lambda z: -1 / np.expm1(-z) - 1 / z, _SLOPE), lambda y, z: (_curvature(z),)
)
_curvature: Operation = Operation.final(
    "log_exprel2", _by_size(lambda z: 1 / (z * z) - 0.25 / np.sinh(z / 2) ** 2, _SLOPE.deriv())
)
# log((e^{κH} − 1)/κ) for u = log H
log_tilted = Operation(
    "log_tilted",
    _log_tilted,
    lambda y, u, kappa: (exp(-log_exprel(-(kappa * exp(u)))), exp(u) * _slope(kappa * exp(u))),
)


def _exprel2(order: int) -> Operation:
    def closed_form(z: Array) -> Array:
        # Each derivative follows from the one before, as do those of (e^z − 1)/z.
        grown, inverse = np.exp(z), 1 / z
        first = np.expm1(z) * inverse
        second = (first - 1) * inverse
        for step in range(1, order + 1):
            first = (grown - step * first) * inverse
            second = (first - step * second) * inverse
        return second

    compute = _by_size(closed_form, EXPREL2_SERIES.deriv(order))
    return Operation(f"exprel2_{order}", compute, lambda y, z: (_EXPREL2[order + 1](z),))


_EXPREL2 = [_exprel2(order) for order in range(3)]
exprel2 = _EXPREL2[0]  # (e^z − 1 − z)/z²
