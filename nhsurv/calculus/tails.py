"""The tails of the incomplete gamma and beta functions of u: from scipy, or by a continued fraction where far."""

from collections.abc import Callable

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.calculus.expression import Value, exp
from nhsurv.calculus.stable import log_beta, log_failure, log_gamma, log_share

UNDERFLOW = 1e-250
_FRACTION_TERMS = 14  # ample where a tail underflows, the only place where the fractions are used


def gamma_kernel(u: Value, log_a: Value) -> Value:
    """log dF/du."""
    return exp(log_a) * u - exp(u) - log_gamma(log_a)


def beta_kernel(u: Value, log_a: Value, log_b: Value) -> Value:
    """log dF/du."""
    return exp(log_a) * log_failure(u) - exp(log_b + u) - log_share(u) - log_beta(log_a, log_b)


def _continued_fraction(numerator: Callable[[int], Array], denominator: Callable[[int], Array | float]) -> Array:
    """d(0) + n(1)/(d(1) + n(2)/(d(2) + …))."""
    value = np.asarray(denominator(_FRACTION_TERMS))
    for index in range(_FRACTION_TERMS, 0, -1):
        value = denominator(index - 1) + numerator(index) / value
    return value


def gamma_far(lower: Array, u: Array, log_a: Array) -> Array:
    """log(tail/kernel)."""
    a, x = np.exp(log_a), np.exp(np.minimum(u, 700))
    below = _continued_fraction(lambda n: x * (n // 2 if n % 2 == 0 else -(a + n // 2)), lambda n: a + n)
    above = _continued_fraction(lambda n: n * (a - n), lambda n: x + 2 * n + 1 - a)
    return np.where(lower, -np.log(below), -np.log(above) - np.maximum(u - 700, 0))


def beta_far(lower: Array, u: Array, log_a: Array, log_b: Array) -> Array:
    """log(tail/kernel). The upper tail is the lower one with a and b, and F and S, swapped."""
    a, b = np.exp(np.where(lower, log_a, log_b)), np.exp(np.where(lower, log_b, log_a))
    ends = np.exp(log_failure(u)), np.exp(-np.exp(u))
    x, y = np.where(lower, *ends), np.where(lower, *ends[::-1])

    # The fraction of DiDonato and Morris (1992), which takes y = 1 − x and so does not cancel when a is huge.
    def numerator(n: int) -> Array:
        middle = a + (2 * n - 1)
        return (a + (n - 1)) / middle * ((a + b + (n - 1)) * x / middle) * n * (b - n) * x

    def denominator(n: int) -> Array:
        last = (a + n) / (a + (2 * n + 1)) * (a * y - b * x + 1 + n * (1 + y))
        return n + n * (b - n) * x / (a + (2 * n - 1)) + last if n else last

    return log_share(u) - np.log(_continued_fraction(numerator, denominator) if x.max() > UNDERFLOW else a)


def gamma_tails(u: Array, log_a: Array) -> tuple[Array, Array, Array]:
    """Whether the lower tail is the one computed, that tail, and where scipy cannot give it."""
    a, x = np.exp(log_a), np.exp(u)
    tail = special.gammainc(a, x)
    lower = (tail < 0.99) | (u < -600)
    tail[~lower] = special.gammaincc(a[~lower], x[~lower])
    return lower, tail, (tail < UNDERFLOW) | (u < -600)


def beta_tails(u: Array, log_a: Array, log_b: Array) -> tuple[Array, Array, Array]:
    """As `gamma_tails`. scipy is given the smaller of F and S, which is the one known to full precision."""
    cumulative = np.exp(u)
    early = cumulative < np.log(2)
    a, b = np.exp(np.where(early, log_a, log_b)), np.exp(np.where(early, log_b, log_a))
    x = np.where(early, -np.expm1(-cumulative), np.exp(-cumulative))
    tail = special.betainc(a, b, x)
    vanished = x <= UNDERFLOW
    other = (tail > 0.999) & ~vanished
    # betaincc is ten times slower, so it serves only where 1 − x would lose x.
    swapped, slow = other & (x > 1e-3), other & (x <= 1e-3)
    tail[swapped] = special.betainc(b[swapped], a[swapped], 1 - x[swapped])
    tail[slow] = special.betaincc(a[slow], b[slow], x[slow])
    if vanished.any():
        # There the tail goes as x^a. With a tiny a it is all but 1, so its complement is carried on from the underflow.
        decay = a * (np.where(early, u, -cumulative) - np.log(UNDERFLOW))
        faint = vanished & (a < 1e-5) & (decay > -1e-3)
        last = special.betaincc(a[faint], b[faint], UNDERFLOW)
        tail[faint] = last - (1 - last) * np.expm1(decay[faint])
        other, vanished = other | faint, vanished & ~faint
    return early ^ other, tail, (tail < UNDERFLOW) | vanished
