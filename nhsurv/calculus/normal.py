"""The standard normal law, with derivatives that keep their precision far into the upper tail."""

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.calculus.expression import Operation, Value, exp
from nhsurv.calculus.stable import LOG_ROOT_TWO_PI

# Beyond ±30, Φ is 1 on one side; on the other, six terms of the expansion of hazard − z in 1/z are exact.
_FAR = 30.0
_GAP = np.polynomial.Polynomial([0, 1, 0, -2, 0, 10, 0, -74, 0, 706, 0, -8162])
_GAP_SLOPE = -_GAP.deriv() * np.polynomial.Polynomial([0, 0, 1])


def log_density(z: Value) -> Value:
    return -0.5 * (z * z) - LOG_ROOT_TWO_PI


def _log_hazard(z: Array) -> Array:
    near = np.log(np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2)))
    return np.where(z < -_FAR, log_density(z), near) if np.count_nonzero(z < -_FAR) else near


def _expanded(near: Array, z: Array, expansion: np.polynomial.Polynomial) -> Array:
    return np.where(z > _FAR, expansion(1 / z), near) if np.count_nonzero(z > _FAR) else near


# log(φ(z)/Φ(−z))
log_hazard = Operation("normal_log_hazard", _log_hazard, lambda y, z: (_gap(z, exp(y)),))
# −log Φ(−z)
cumulative = Operation("normal_cumulative", lambda z: -special.log_ndtr(-z), lambda y, z: (exp(log_hazard(z)),))
# hazard − z, and its slope. Their second arguments only save work: the partials by z are the whole derivative.
_gap: Operation = Operation(
    "normal_gap",
    lambda z, hazard: _expanded(hazard - z, z, _GAP),
    lambda y, z, hazard: (_gap_slope(z, hazard * y), 0.0),
)
_gap_slope: Operation = Operation("normal_gap_slope", lambda z, product: _expanded(product - 1, z, _GAP_SLOPE))
