"""The scales on which quantities are estimated. Each maps a range to the whole line, where a value is called z."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.floats import LARGEST_LOG
from nhsurv.calculus.jets import Jet

_LEAST_SHARE_LOST = 1e-6  # of a restricted mean's span; below it the log odds of the share lived is noise


class QuantityScale(ABC):
    floor: Array | float = 0.0  # the least value
    span: Array | float  # the width of the range
    falls = False  # whether the value falls as z rises
    largest_z = LARGEST_LOG  # beyond it, z is as good as infinite

    @abstractmethod
    def natural(self, z: Array) -> Array: ...

    @abstractmethod
    def slope(self, z: Array) -> Array:
        """d(natural)/dz."""

    @abstractmethod
    def log_above_floor(self, z: Jet) -> Jet: ...

    def around(self, z: Array, margin: Array) -> tuple[Array, Array]:
        """Wald's limits of z."""
        return z - margin, z + margin

    def logs_to_average(self, z: Jet) -> list[Jet]:
        """The logs of what is averaged over rows. Sums are of logs, so that tails keep their digits."""
        return [z]

    def from_averages(self, logs: list[Jet]) -> Jet:
        return logs[0]

    def of_average(self, shares: Array) -> QuantityScale:
        """The scale of a mean over rows."""
        return self


@dataclass(frozen=True, eq=False)
class LogScale(QuantityScale):
    """z = log(value − floor)."""

    floor: Array | float = 0.0
    span: Array | float = np.inf

    def natural(self, z: Array) -> Array:
        return self.floor + np.minimum(np.exp(z), self.span)

    def slope(self, z: Array) -> Array:
        return np.exp(z)

    def log_above_floor(self, z: Jet) -> Jet:
        return z

    def around(self, z: Array, margin: Array) -> tuple[Array, Array]:
        """Within a finite span they are symmetric in the log odds of its share, so that they stay inside it."""
        share = np.where((self.span > 0) & (self.span < np.inf), np.minimum(np.exp(z) / self.span, 1.0), 0.0)
        stretch = margin / np.maximum(1 - share, _LEAST_SHARE_LOST)
        low, high = (z - np.logaddexp(np.log(share), np.log1p(-share) + side * stretch) for side in (1, -1))
        return low, high

    def of_average(self, shares: Array) -> QuantityScale:
        floor, span = (
            each if len(np.atleast_2d(each)) == 1 else shares[None] @ each for each in (self.floor, self.span)
        )
        return LogScale(floor, span)


@dataclass(frozen=True, eq=False)
class ProbabilityScale(QuantityScale):
    """z = log H, for the chance of survival, e^−H, or that of failure."""

    falls: bool
    span = 1.0
    largest_z = float(np.log(LARGEST_LOG))

    def natural(self, z: Array) -> Array:
        return np.exp(-np.exp(z)) if self.falls else -np.expm1(-np.exp(z))

    def slope(self, z: Array) -> Array:
        return np.where(np.isinf(z), 0.0, np.exp(z - np.exp(z))) * (-1 if self.falls else 1)

    def log_above_floor(self, z: Jet) -> Jet:
        return -z.exp() if self.falls else (-z.exp()).log_one_minus_exp()

    def logs_to_average(self, z: Jet) -> list[Jet]:
        log_survival = -z.exp()
        return [log_survival, log_survival.log_one_minus_exp()]

    def from_averages(self, logs: list[Jet]) -> Jet:
        """From the smaller of the two chances, which has the more digits."""
        log_survival, log_failed = logs
        return (-log_failed.log_one_minus_exp().where(log_failed.value < -1, log_survival)).log()
