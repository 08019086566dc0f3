"""The integrals over a lifetime that several properties share, and expectations. Callers silence numpy's warnings."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special
from scipy.integrate import quad

from nhsurv._types import Array
from nhsurv.calculus.floats import SAFE_LOG
from nhsurv.distributions._quadrature import integrate, log_integral
from nhsurv.distributions.law import Law, log_of

# log H at the ends of the pieces of an expectation, from F = 1e-300 to S = 1e-300.
_EXPECTATION_LEVELS = np.array([-690, -100, -36, -10, -3, -0.5, 1, 2, 3, 4, 5, 6, 6.55])


def log_mass(law: Law, x: Array) -> Array:
    """The log density of log T."""
    return law.at("log_density", x) + x


def with_the_cured(law: Law, total: Array, at_infinity: Any) -> Array:
    """An expectation over the subjects that fail, plus that of the share whose lifetime is ∞."""
    share = np.maximum(law.cured_share, np.finfo(float).tiny)  # one that underflows still makes a mean infinite
    theirs = np.where(law.levels_off, share * at_infinity, 0.0)
    return np.where(np.isinf(theirs), theirs, total + theirs)


def incomplete_moment(law: Law, r: Any, upper: Any = np.inf) -> Array:
    def integrand(law: Law, x: Array, r: Array, log_threshold: Array) -> Array:
        return log_mass(law, x) + r * np.logaddexp(x, log_threshold)

    end, arguments = log_of(upper - law.threshold), [r, np.log(law.threshold)]
    total = np.exp(log_integral(law.from_threshold, integrand, upper=end, arguments=arguments))
    return with_the_cured(law, total, np.where(np.isposinf(upper), np.power(np.inf, r), 0.0))


def one_sided_moments(law: Law, r: Any, centre: Array) -> tuple[Array, Array]:
    """E|T − c|^r over T < c and over T > c."""

    def integrand(law: Law, x: Array, r: Array, at: Array) -> Array:
        return log_mass(law, x) + r * (np.maximum(x, at) + np.log(-np.expm1(-np.abs(x - at))))

    law, at = law.from_threshold, np.log(centre - law.threshold)
    below = log_integral(law, integrand, upper=at, arguments=[r, at])
    above = log_integral(law, integrand, lower=at, arguments=[r, at])
    return np.exp(below), np.where(np.isinf(centre) | law.levels_off, np.inf, np.exp(above))


def central_moment(law: Law, r: Any, mean: Array) -> Array:
    """Integrated directly: from raw moments it would cancel for a narrow law."""
    below, above = one_sided_moments(law, r, mean)
    return np.where(np.isinf(mean), np.inf, above + (-1) ** r * below)


def _surprise(law: Law, x: Array, excess: Array) -> Array:
    """(1 − f^excess)/excess, which is −log f at excess 0."""
    log_density = law.at("log_density", x)
    return -log_density * special.exprel(excess * log_density)


def shannon_entropy(law: Law, excess: Any = 0.0) -> Array:
    """With `excess`, Tsallis's entropy of order 1 + excess."""
    law = law.from_threshold
    scale, value = integrate(law, lambda law, x, _: log_mass(law, x), arguments=[excess], factor=_surprise)
    return np.where(law.levels_off, np.nan, np.exp(scale) * value)


def expectation(
    law: Law, function: Callable[[float], float], lower: float, upper: float, points: Any = None, **options: Any
) -> float:
    """The integral of function·f between two times, for one law. The function need not be smooth or vectorised.

    `points` are times at which it may jump, and `options` go to `quad`.
    """
    law, threshold = law.from_threshold, law.threshold
    first, last, *jumps = log_of(np.r_[lower, upper, [] if points is None else points] - threshold)
    first, last = np.clip([first, last], -SAFE_LOG, SAFE_LOG)
    breaks = np.r_[law.log_time_of_failures(_EXPECTATION_LEVELS), law.log_corners, jumps]
    ends = np.unique(np.clip(breaks, first, last))

    def integrand(x: float) -> float:
        mass = np.exp(log_mass(law, np.asarray(x)))
        return float(function(threshold + np.exp(x)) * mass) if mass > 0 else 0.0

    parts = [
        quad(integrand, *pair, **{"epsabs": 0, "epsrel": 1e-10, "full_output": 1} | options)[0]
        for pair in pairwise(ends)
    ]
    if np.isfinite(upper):
        return float(sum(parts))
    if law.levels_off:
        return float(with_the_cured(law, np.sum(parts), function(np.inf)))
    # What has not died out by S = 1e-300 does not converge.
    diverges = parts and not abs(parts[-1]) <= 1e-8 * np.abs(parts).sum()
    return np.sign(parts[-1]) * np.inf if diverges else float(sum(parts))


def log_time_alive(law: Law, start: Any, end: Any = np.inf) -> Array:
    """log ∫ S(t)/S(start) dt from start to end."""
    u = law.log_cumulative(start)
    # So far out, H(t) − H(start) is lost to rounding; but the hazard is then constant over the life that is left.
    remote = u > 17.5
    result = log_integral(
        law,
        lambda law, x, spent: spent - law.at("cumulative", x) + x,
        np.where(remote, 0.0, log_of(start)),
        np.where(remote, 0.0, log_of(end)),
        arguments=[np.where(remote, 0.0, np.exp(u))],
        given=np.where(remote, -np.inf, u),
    )
    if remote.any():
        log_hazard = law.log_hazard(start)
        result = np.where(remote, np.log(-np.expm1(-np.exp(log_hazard) * (end - start))) - log_hazard, result)
    return np.where(law.levels_off & np.isposinf(end) & np.isfinite(start), np.inf, result)
