"""The gamma, beta and generalised gamma laws, each on the scale where its density is log-concave."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.exprel import exprel2, log_exprel, short_exprel2
from nhsurv.calculus.expression import ONE, Expression, Operation, Value, exp, expm1, log, log1p, sign, symbol
from nhsurv.calculus.stable import LOG_ROOT_TWO_PI, log_beta, softplus, stirling

_LONG = 600.0  # a step over which e^s is about to overflow
# Below this |q|, the closed form's derivatives by q lose more than 1e-11, and |q·s| stays under ½ at every node.
_NEARLY_NORMAL = 0.05


@dataclass(frozen=True, eq=False)
class LogConcave:
    """A density of v whose log, k, is concave. The median, knee and width need only be rough."""

    name: str
    n_shapes: int
    log_density: Callable[..., Value]  # (v, *shapes) → k
    slope: Callable[..., Value]  # (v, *shapes) → k′
    changes: Sequence[Callable[..., Value]]  # (s, v, *shapes) → k(v + s) − k(v), each precise in its own case
    median: Callable[..., Value]
    knee: Callable[..., Value]  # where k bends, between straighter stretches
    width: Callable[..., Value]  # the distance over which k″ changes by a factor e
    case: Callable[..., Array] = lambda *at: np.array(False)  # (v, *shapes) → where a second change applies

    def side(self, v: Value, *shapes: Value) -> Value:
        """1 where the upper tail is the smaller, and −1 where the lower is."""
        return sign(v - self.median(*shapes))

    @cached_property
    def symbols(self) -> list[Expression]:
        """For v and the shapes."""
        return [symbol(f"argument{index}") for index in range(1 + self.n_shapes)]


def _rise_at(v: Array, s: Array) -> Array:
    short = np.exp(v) * np.expm1(s)
    return short if s.max() < _LONG else np.where(s < _LONG, short, np.exp(v + s))


def _log_rise_at(v: Array, s: Array) -> Array:
    short = np.log1p(np.exp(v) * np.expm1(s))
    return short if s.max() < _LONG else np.where(s < _LONG, short, softplus(v + s))


# e^v (e^s − 1), and the log of 1 plus that
_rise = Operation("rise", _rise_at, lambda y, v, s: (y, exp(v + s)))
_log_rise = Operation("log_rise", _log_rise_at, lambda y, v, s: (-expm1(-y), exp(v + s - y)))
_logistic: Operation = Operation("logistic", lambda v: 1 / (1 + np.exp(-v)), lambda y, v: (y * _logistic(-v),))
# The formulas in q are smooth through 0, but divide by it.
_nudged = Operation("nudged", lambda q: np.where(np.abs(q) < 1e-20, 1e-20, q), lambda y, q: (1.0,))


def _log_median(log_a: Value) -> Value:
    """Roughly, of a gamma variable. Between 40% and 60% lie below it, for any shape."""
    return log(exp(log_a) + 0.5) - np.log(2) * exp(-log_a)


def _gamma_density(v: Value, log_a: Value) -> Value:
    """Measured from the mode, so that a huge shape does not cancel."""
    beyond = v - log_a
    return exp(log_a) * (beyond - expm1(beyond)) + (0.5 * log_a - LOG_ROOT_TWO_PI - stirling(log_a))


# The log of a gamma variable.
GAMMA = LogConcave(
    "gamma",
    n_shapes=1,
    log_density=_gamma_density,
    slope=lambda v, log_a: exp(log_a) - exp(v),
    changes=[lambda s, v, log_a: exp(log_a) * s - _rise(v, s)],
    median=_log_median,
    knee=softplus,
    width=lambda log_a: ONE,
)


def _beta_density(v: Value, log_a: Value, log_b: Value) -> Value:
    return -exp(log_a) * softplus(-v) - exp(log_b) * softplus(v) - log_beta(log_a, log_b)


def _beta_change(s: Value, v: Value, log_a: Value, log_b: Value) -> Value:
    """From the variable or from its complement, whichever is below ½."""
    a, b, turn = exp(log_a), exp(log_b), sign(-v)
    power = a * (0.5 * (turn + 1)) + b * (0.5 * (turn - 1))
    return power * s - (a + b) * _log_rise(turn * v - log1p(exp(turn * v)), turn * s)


# The log odds of a beta variable.
BETA = LogConcave(
    "beta",
    n_shapes=2,
    log_density=_beta_density,
    slope=lambda v, log_a, log_b: exp(log_a) * _logistic(-v) - exp(log_b) * _logistic(v),
    changes=[_beta_change],
    median=lambda log_a, log_b: _log_median(log_a) - _log_median(log_b),
    knee=lambda log_a, log_b: softplus(log_a) - softplus(log_b),
    width=lambda log_a, log_b: ONE,
)


def _prentice_density(w: Value, q: Value) -> Value:
    return -(w * w) * exprel2(q * w) - (LOG_ROOT_TWO_PI + stirling(-log(_nudged(q) * _nudged(q))))


def _prentice_slope(w: Value, q: Value) -> Value:
    return -w * exp(log_exprel(q * w))


def _prentice_change(s: Value, w: Value, q: Value) -> Value:
    step = q * s
    return (step - _rise(q * w, step)) / (q * q)


def _nearly_normal_change(s: Value, w: Value, q: Value) -> Value:
    return _prentice_slope(w, q) * s - (exp(q * w) * (s * s)) * short_exprel2(q * s)


# log(q²G)/q, for a gamma variable G with shape 1/q². It is standard normal at q = 0 (Prentice 1974).
PRENTICE = LogConcave(
    "prentice",
    n_shapes=1,
    log_density=_prentice_density,
    slope=_prentice_slope,
    changes=[_prentice_change, _nearly_normal_change],
    case=lambda w, q: np.abs(q) < _NEARLY_NORMAL,
    median=lambda q: log1p(0.5 * q * q) / _nudged(q) - np.log(2) * q,
    knee=lambda q: log1p(q * q) / _nudged(q),
    width=lambda q: (_nudged(q) * _nudged(q)) ** -0.5,
)
