"""How the samples of a simulation study are drawn and censored."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import Sample, from_bounds
from nhsurv.distributions.law import Law
from nhsurv.inference.resampling.simulate import lifetimes

_LONGEST = 1e300  # a later time would overflow, so its row is censored


@dataclass(frozen=True, eq=False)
class Scheme:
    censoring: Any = 0.0  # a share, or a frozen distribution of censoring times
    removals: Array | None = None  # the survivors who leave at each failure
    stop: float = np.inf  # the time at which a test ends, if it has not before

    @property
    def censors(self) -> bool:
        return bool(self.censoring) or self.stop < np.inf or (self.removals is not None and bool(self.removals.any()))

    def _censoring_times(self, law: Law, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        if hasattr(self.censoring, "rvs"):
            return np.maximum(self.censoring.rvs(size=shape, random_state=rng), 0.0)
        if not self.censoring:
            return np.full(shape, np.inf)
        # A censoring hazard proportional to that of the subjects who fail (Koziol and Green) censors exactly the share.
        cured = law.cured_share
        odds = np.maximum(self.censoring - cured, 0.0) / (1 - self.censoring)
        with np.errstate(divide="ignore"):
            log_survival = np.logaddexp(np.log(cured), np.log1p(-cured) - rng.standard_exponential(shape) / odds)
            return np.exp(law.log_time(np.log(-log_survival)))

    def _progressive(self, law: Law, removals: Array, rng: np.random.Generator) -> Sample:
        """Between two failures, H rises by a unit exponential over the number on test (Thomas and Wilson 1972)."""
        on_test = np.cumsum((removals + 1)[::-1])[::-1]
        times = np.exp(law.log_time(np.log(np.cumsum(rng.standard_exponential(len(removals)) / on_test))))
        end = min(self.stop, _LONGEST)
        seen = np.maximum(times[times <= end], 1 / _LONGEST)
        counts = np.r_[np.ones(len(seen)), removals[: len(seen)], np.r_[on_test, 0][len(seen)]]
        rows = from_bounds(np.r_[seen, seen, end], np.r_[seen, np.full(len(seen) + 1, np.inf)])
        return replace(rows, weights=counts).take(counts > 0)

    def samples(self, law: Law, size: int, count: int, rng: np.random.Generator) -> list[Sample]:
        if self.removals is not None:
            with np.errstate(over="ignore"):
                return [self._progressive(law, self.removals, rng) for _ in range(count)]
        times = np.clip(lifetimes(law, (count, size), rng), 1 / _LONGEST, _LONGEST)
        limits = np.minimum(self._censoring_times(law, (count, size), rng), min(self.stop, _LONGEST / 2))
        ends = zip(np.minimum(times, limits), np.where(times > limits, np.inf, times), strict=True)
        return [from_bounds(*pair) for pair in ends]
