"""A family at given parameter values, as functions of time."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.floats import SAFE_LOG
from nhsurv.calculus.stable import log_failure, log_odds, log_softplus, logaddexp
from nhsurv.families.definition import Definition
from nhsurv.families.steps import corners_of, limit_far_out

_JUST_AFTER = 1 + 1e-9
_FAR = np.array([SAFE_LOG, 60.0])  # in log time; a user's formula may overflow at the first


def log_of(time: Any) -> Array:
    """log t, with every time up to 0 at −∞."""
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(np.asarray(time, dtype=float), 0.0))


def with_jumps(grid: Array, jumps: Iterable[float]) -> Array:
    """With both sides of each time within it at which a curve may jump."""
    return np.union1d(grid, np.outer([time for time in jumps if grid[0] < time < grid[-1]], [1, _JUST_AFTER]))


@dataclass(frozen=True, eq=False)
class Law:
    """Links broadcast against each other and against every argument. NaN links give NaN.

    Callers silence numpy's floating-point warnings.
    """

    family: Definition
    links: Sequence[Any]

    def __getitem__(self, index: Any) -> Law:
        return Law(self.family, [np.asarray(link)[index] for link in self.links])

    def at(self, form: str, log_time: Any) -> Array:
        return self.family.evaluate(form, log_time, self.links)[0]

    def log_cumulative(self, time: Any) -> Array:
        return self.family.log_cumulative(log_of(time), self.links)

    def cumulative(self, time: Any) -> Array:
        return np.exp(self.log_cumulative(time))

    def log_time(self, log_cumulative: Any) -> Array:
        return self.family.log_time(log_cumulative, self.links)

    def quantile(self, share: Any) -> Array:
        return np.exp(self.log_time(np.log(-np.log1p(-np.asarray(share, dtype=float)))))

    @cached_property
    def log_corners(self) -> list[Array]:
        """The log times at which the hazard jumps or sets in."""
        return corners_of(self.family.steps(*self.links))

    @property
    def threshold(self) -> Array:
        """The time before which nothing fails."""
        return np.exp(-np.inf if self.family.threshold is None else self.links[self.family.threshold])

    @property
    def from_threshold(self) -> Law:
        """The law of the time since then. Its density is resolved down to 0, as it is not just after a threshold."""
        if (slot := self.family.threshold) is None:
            return self
        return Law(self.family, [link - np.inf if index == slot else link for index, link in enumerate(self.links)])

    @cached_property
    def log_plateau(self) -> Array:
        """log H(∞)."""
        return self.family.log_cumulative(np.inf, self.links)

    @property
    def levels_off(self) -> Array:
        """Whether a share never fails, however small."""
        return self.log_plateau < np.inf

    @property
    def cured_share(self) -> Array:
        """The share that never fails."""
        return np.exp(-np.exp(self.log_plateau))

    def log_time_of_failures(self, levels: Any, given: Any = -np.inf) -> Array:
        """`log_time` for the subjects that do fail, among those alive where log H is `given`."""
        if self.levels_off.any():
            left = self.log_plateau + np.log(-np.expm1(np.minimum(given - self.log_plateau, 0.0)))
            odds = log_failure(left) - logaddexp(-log_odds(levels), -np.exp(left))
            levels = np.where(self.levels_off, log_softplus(odds), levels)
        return self.log_time(np.logaddexp(given, levels))

    def log_hazard(self, time: Any) -> Array:
        time = np.asarray(time, dtype=float)
        result = self.at("log_hazard", np.log(time))
        for side, end in ((-1, 0.0), (1, np.inf)):
            if (time == end).any():
                result = np.where(time == end, limit_far_out(partial(self.at, "log_hazard"), side * _FAR), result)
        lost = np.isnan(result)
        if lost.any():
            u = self.log_cumulative(time)
            result = np.where(lost & (u > SAFE_LOG), np.inf, result)
            none_fail = (time < 0) | (lost & self.levels_off & (u >= self.log_plateau))
            result = np.where(none_fail & ~np.isnan(u), -np.inf, result)
        return result

    def log_density(self, time: Any) -> Array:
        result = self.at("log_density", np.log(time))
        lost = ~(result < np.inf) | (np.asarray(time) <= 0)
        if not lost.any():
            return result
        u = self.log_cumulative(time)
        return np.where(lost, np.where(u > SAFE_LOG, -np.inf, self.log_hazard(time) - np.exp(u)), result)
