"""What can be predicted: one record for each quantity, which serves every law, average, contrast and interval."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.inference.quantities.lifetime import Lifetime
from nhsurv.inference.quantities.scales import LogScale, ProbabilityScale, QuantityScale


@dataclass(frozen=True)
class Quantity:
    """In its functions, `at` holds the times or shares that it is asked at, and `given` the time survived."""

    title: str  # on the axis of a plot
    unbounded: Callable[[Lifetime, Array, Array, int], Jet]  # (law, at, given, order) → its z
    scale: QuantityScale  # its range and way of averaging
    argument: Literal["times", "q"] | None = "times"  # the keyword that gives `at`
    at: float | None = None  # where it takes no keyword
    is_rate: bool = False  # per unit of time, so it may be 0 or infinite at the times 0 and ∞
    is_time: bool = False  # so it may be infinite, where the law has a cured share or a heavy tail
    is_integral: bool = False  # of the survival curve, so it is dear, and it can be discounted
    among_survivors: bool = False  # it is a mean over rows, each weighted by its chance of being alive

    @property
    def is_quantile(self) -> bool:
        """For several rows or models it is then that of their average curve, and no mean of their own."""
        return self.is_time and not self.is_integral

    def scale_at(self, at: Array, given: Array, discount_rate: float) -> QuantityScale:
        """A time comes after `given`. At most, all of it from there to a horizon is lived."""
        if not self.is_integral:
            return LogScale(floor=given) if self.is_time else self.scale
        ahead = np.maximum(at - given, 0.0)
        span = -special.expm1(-discount_rate * ahead) / discount_rate if discount_rate else ahead
        return LogScale(np.clip(at, 0, given), span)


def _from_given_on(jet: Jet, at: Array, given: Array) -> Jet:
    """A log rate, which is −∞ while the subject is known to survive."""
    return jet.with_value(np.where((at < given) & ~np.isnan(jet.value), -np.inf, jet.value))


def _log_cumulative(law: Lifetime, at: Array, given: Array, order: int) -> Jet:
    return law.log_cumulative(at, given, order)


def _log_cumulative_of_cause(law: Lifetime, at: Array, given: Array, order: int) -> Jet:
    return law.log_cumulative_of_cause(at, given, order)


def _log_hazard(law: Lifetime, at: Array, given: Array, order: int) -> Jet:
    return _from_given_on(law.log_hazard(at, order), at, given)


def _log_density(law: Lifetime, at: Array, given: Array, order: int) -> Jet:
    return _from_given_on(law.log_density(at, given, order), at, given)


def _log_time_left(law: Lifetime, at: Array, given: Array, order: int) -> Jet:
    return law.log_time_left(-np.log1p(-at), given, order)


def _log_time_alive(law: Lifetime, at: Array, given: Array, order: int) -> Jet:
    return law.log_time_alive(np.maximum(at, given), given, order)


_SURVIVAL = Quantity("Survival probability", _log_cumulative, ProbabilityScale(falls=True))
_HAZARD = Quantity("Hazard", _log_hazard, LogScale(), is_rate=True)
_QUANTILE = Quantity("Quantile", _log_time_left, LogScale(), "q", is_time=True)
_RESTRICTED_MEAN = Quantity("Restricted mean", _log_time_alive, LogScale(), is_time=True, is_integral=True)

QUANTITIES = {
    "median": replace(_QUANTILE, title="Median", argument=None, at=0.5),
    "mean": replace(_RESTRICTED_MEAN, title="Mean", argument=None, at=np.inf),
    "cure": replace(_SURVIVAL, title="Cured share", argument=None, at=np.inf),
    "quantile": _QUANTILE,
    "survival": _SURVIVAL,
    "hazard": _HAZARD,
    "cumhazard": Quantity("Cumulative hazard", _log_cumulative, LogScale()),
    "rmst": _RESTRICTED_MEAN,
    "cdf": Quantity("Probability of failure", _log_cumulative, ProbabilityScale(falls=False)),
    "density": Quantity("Density", _log_density, LogScale(), is_rate=True),
    "marginal_hazard": replace(_HAZARD, among_survivors=True),
    "incidence": Quantity("Cumulative incidence", _log_cumulative_of_cause, ProbabilityScale(falls=False)),
}
