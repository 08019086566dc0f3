"""The methods that nhsurv's frozen distributions have beyond scipy's."""

from collections.abc import Callable
from functools import wraps
from math import comb
from typing import Any, ParamSpec

import numpy as np
from numpy.typing import ArrayLike

from nhsurv._errors import check_choice
from nhsurv._types import Array
from nhsurv.calculus.floats import SAFE_LOG
from nhsurv.calculus.stable import log_failure, log_share
from nhsurv.distributions import _shapes, integrals
from nhsurv.distributions._quadrature import log_integral
from nhsurv.distributions.integrals import log_mass, with_the_cured
from nhsurv.distributions.law import Law, log_of

_Arguments = ParamSpec("_Arguments")


def quietly(method: Callable[_Arguments, Array]) -> Callable[_Arguments, Any]:
    """Run without numpy's floating-point warnings, and return a scalar for scalar input, as scipy does."""

    @wraps(method)
    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Any:
        with np.errstate(all="ignore"):
            return np.asarray(method(*args, **kwargs))[()]

    return run


def _whole(order: ArrayLike) -> Array:
    orders = np.asarray(order)
    if (orders < 1).any() or (orders % 1).any():
        raise ValueError(f"The order must be a whole number from 1 up, not {order!r}.")
    return orders.astype(int)


class Properties:
    """Lifetime properties. Arguments broadcast against the parameters. What does not exist is inf or NaN."""

    @property
    def _law(self) -> Law:
        raise NotImplementedError

    @quietly
    def hazard(self, t: ArrayLike) -> Array:
        """f(t)/S(t)."""
        return np.exp(self._law.log_hazard(t))

    @quietly
    def cumulative_hazard(self, t: ArrayLike) -> Array:
        """−log S(t)."""
        return self._law.cumulative(t)

    @quietly
    def reversed_hazard(self, t: ArrayLike) -> Array:
        """f(t)/F(t)."""
        t, u = np.asarray(t, dtype=float), self._law.log_cumulative(t)
        # From du/dt, since log f − log F would cancel where F is tiny.
        inside = np.exp(self._law.at("log_slope", np.log(t)) - np.exp(u) - log_share(u))
        all_failed = (u > SAFE_LOG) | ((u >= self._law.log_plateau) & np.isnan(inside))
        return np.select([(t == 0) & (u < 0), all_failed], [np.inf, 0.0], inside)

    @quietly
    def mean_residual_life(self, t: ArrayLike) -> Array:
        """E(T − t | T > t)."""
        t = np.asarray(t, dtype=float)
        return np.exp(integrals.log_time_alive(self._law, t)) - np.minimum(t, 0)

    @quietly
    def mean_inactivity_time(self, t: ArrayLike) -> Array:
        """E(t − T | T ≤ t)."""
        t, u = np.asarray(t, dtype=float), self._law.log_cumulative(t)
        value = log_integral(
            self._law,
            lambda law, x, failed: log_failure(law.family.log_cumulative(x, law.links)) - failed + x,
            upper=log_of(t),
            arguments=[log_failure(u)],
            breaks=self._law[..., None].log_time(np.minimum(u, 0.0)[..., None] - np.array([2.0, 10.0, 50.0])),
        )
        return np.select([t < 0, np.isposinf(t) & ~np.isnan(u)], [np.nan, np.inf], np.exp(value))

    @quietly
    def incomplete_moment(self, r: ArrayLike, upper: ArrayLike) -> Array:
        """The integral of t^r f(t) from 0 to `upper`. `r` is any real number."""
        return integrals.incomplete_moment(self._law, r, upper)

    @quietly
    def central_moment(self, order: ArrayLike) -> Array:
        """E(T − mean)^order."""
        order, mean = _whole(order), integrals.incomplete_moment(self._law, 1)
        return np.where(order > 1, integrals.central_moment(self._law, order, mean), 0 * mean)

    @quietly
    def cumulant(self, order: ArrayLike) -> Array:
        """The cumulant of that order: the mean, the variance, and so on."""
        order, mean = _whole(order), integrals.incomplete_moment(self._law, 1)
        moments = {r: integrals.central_moment(self._law, r, mean) for r in range(2, order.max() + 1)}
        cumulants = {1: mean}
        for n, moment in moments.items():
            lower = sum(comb(n - 1, m - 1) * cumulants[m] * moments[n - m] for m in range(2, n - 1))
            cumulants[n] = np.where(np.isinf(moment), np.inf, moment - lower)
        return np.select([order == n for n in cumulants], list(cumulants.values()))

    @quietly
    def mgf(self, s: ArrayLike) -> Array:
        """E exp(sT); inf for s > 0 where the tail is heavier than exponential."""
        law, s = self._law.from_threshold, np.asarray(s, dtype=float)
        # It exists where H(t)/t stays above s. A tail barely heavier than exponential shows that only very far out.
        near, far = (law.log_cumulative(np.exp(x)) - x for x in (SAFE_LOG - 100, SAFE_LOG))
        diverges = (s > 0) & ((far < near - 1e-9) | (far < np.log(s) - 1e-12))
        safe = np.where(diverges, 0.0, s)
        value = log_integral(
            law,
            lambda law, x, s: log_mass(law, x) + np.sign(s) * np.exp(x + np.log(np.abs(s))),
            arguments=[safe],
            breaks=-np.log(np.abs(safe))[..., None] + np.array([-4.0, 0.0, 2.0, 4.0]),
        )
        return np.where(diverges, np.inf, with_the_cured(law, np.exp(value + s * self._law.threshold), s == 0))

    @quietly
    def renyi_entropy(self, order: ArrayLike) -> Array:
        """log(∫ f^order)/(1 − order); Shannon's entropy at order 1."""
        law, order = self._law.from_threshold, np.where((np.asarray(order) > 0) & ~self._law.levels_off, order, np.nan)
        power = log_integral(law, lambda law, x, rho: rho * law.at("log_density", x) + x, arguments=[order])
        result, near = power / (1 - order), np.abs(order - 1) < 1e-3
        if near.any():  # where both parts of that ratio vanish
            excess = np.where(near, order - 1, 0.0)
            tsallis = integrals.shannon_entropy(law, excess)
            result = np.where(near, np.where(excess == 0, tsallis, -np.log1p(-excess * tsallis) / excess), result)
        if np.isinf(order).any():
            result = np.where(np.isinf(order), -law.log_density(_shapes.mode(law)), result)
        return result

    @quietly
    def lorenz(self, p: ArrayLike) -> Array:
        """The share of all lifetime that the shortest-lived share `p` accounts for; NaN where the mean is infinite."""
        law = self._law
        mean = integrals.incomplete_moment(law, 1)
        return integrals.incomplete_moment(law, 1, law.quantile(p)) / np.where(np.isinf(mean), np.nan, mean)

    @quietly
    def bonferroni(self, p: ArrayLike) -> Array:
        """lorenz(p)/p."""
        return self.lorenz(p) / np.where(np.asarray(p) == 0, 1.0, p)

    @quietly
    def mean_deviation(self, about: str = "mean") -> Array:
        """E|T − c|, where c is the ``"mean"`` or the ``"median"``."""
        check_choice("centre", about, ("mean", "median"))
        law = self._law
        centre = integrals.incomplete_moment(law, 1) if about == "mean" else law.quantile(0.5)
        return np.where(np.isinf(centre), np.inf, np.add(*integrals.one_sided_moments(law, 1, centre)))

    @quietly
    def macgillivray_skewness(self, u: ArrayLike) -> Array:
        """(Q(1 − u) + Q(u) − 2Q(½))/(Q(1 − u) − Q(u))."""
        law = self._law
        low, high = law.quantile(u), np.exp(law.log_time(np.log(-np.log(u))))
        return (high + low - 2 * law.quantile(0.5)) / (high - low)

    def bowley_skewness(self) -> Any:
        """MacGillivray's skewness at the quartiles."""
        return self.macgillivray_skewness(0.25)

    @quietly
    def moors_kurtosis(self) -> Array:
        """(Q(⅞) − Q(⅝) + Q(⅜) − Q(⅛))/(Q(¾) − Q(¼))."""
        octile = {index: self._law.quantile(index / 8) for index in (1, 2, 3, 5, 6, 7)}
        return (octile[7] - octile[5] + octile[3] - octile[1]) / (octile[6] - octile[2])

    @quietly
    def mode(self) -> Array:
        """The time at which the density is highest, which may be 0."""
        return _shapes.mode(self._law)

    @quietly
    def hazard_shape(self) -> Array:
        """The hazard's shape between the quantiles at 1e-12 and 1 − 1e-12.

        One of ``"constant"``, ``"increasing"``, ``"decreasing"``, ``"bathtub"``, ``"upside-down bathtub"`` and
        ``"other"``; ``"undefined"`` for invalid parameters.
        """
        return _shapes.hazard_shape(self._law)

    @quietly
    def stress_strength(self, other: Any) -> Array:
        """P(X > Y), where X has this distribution and Y is any independent frozen continuous scipy distribution."""
        if not hasattr(getattr(other, "dist", None), "logpdf"):
            raise TypeError(f"other must be a frozen continuous distribution such as nh(2, 1), not {other!r}.")
        law, names, size = self._law, list(other.kwds), len(other.args)

        def integrand(law: Law, x: Array, threshold: Array, *values: Array) -> Array:
            options = dict(zip(names, values[size:], strict=True))
            return log_mass(law, x) + other.dist.logcdf(threshold + np.exp(x), *values[:size], **options)

        shares = (0.0, 1e-15, 1e-6, 0.01, 0.5, 0.99, 1 - 1e-6, 1 - 1e-15, 1.0)
        breaks = np.stack([log_of(other.ppf(share) - law.threshold) for share in shares], axis=-1)
        arguments = [law.threshold, *other.args, *other.kwds.values()]
        value = log_integral(law.from_threshold, integrand, arguments=arguments, breaks=breaks)
        return np.minimum(with_the_cured(law, np.exp(value), other.cdf(np.inf)), 1.0)
