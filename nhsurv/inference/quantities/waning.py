"""A treatment's effect that wanes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.distributions.law import log_of
from nhsurv.inference.quantities._panels import gauss_rule, partial_weights
from nhsurv.inference.quantities.lifetime import Lifetime, sum_of_separate, zero_where

# The ends of panels, in log time before the end of waning. Before the last, the weight is 1 to eight digits.
_BEFORE_END = np.array([18.5, 14.0, 10.0, 7.0, 4.5, 2.75, 1.75, 1.0, 0.5, 0.25, 0.0])
_NODES = 12  # in a panel


@dataclass(frozen=True, eq=False)
class Waned(Lifetime):
    """The hazard h₁(t)^w · h₀(t)^(1−w), where w falls linearly from 1 at `start` to 0 at `end`."""

    treated: Lifetime
    toward: Lifetime
    positions: Sequence[Array]  # of each one's links, among those of both
    start: float
    end: float

    @property
    def has_cure_parameter(self) -> bool:
        return self.toward.has_cure_parameter

    @property
    def kinks(self) -> tuple[float, ...]:
        return self.start, self.end, *self.treated.kinks, *self.toward.kinks

    @cached_property
    def _panel_ends(self) -> Array:
        """Log times between which the hazards are blended. A switch has one, and so no panel."""
        ends = np.r_[log_of(self.end) - _BEFORE_END, log_of([*self.treated.kinks, *self.toward.kinks])]
        return np.unique(np.clip(ends, log_of(self.start), log_of(self.end)))

    def log_hazard(self, time: Array, order: int = 0) -> Jet:
        treated, toward = self.treated.log_hazard(time, order), self.toward.log_hazard(time, order)
        weight = np.where(time >= self.end, 0.0, np.minimum((self.end - time) / np.float64(self.end - self.start), 1.0))
        parts = [zero_where(jet, share == 0).times(share) for jet, share in ((treated, weight), (toward, 1 - weight))]
        return sum_of_separate(parts, self.positions)

    def cumulative(self, time: Array, given: Array, order: int = 0) -> Jet:
        ends = self._panel_ends
        start, end = np.exp(ends[0]), self.end
        before = self.treated.cumulative(np.minimum(time, start), np.minimum(given, start), order)
        after = self.toward.cumulative(np.maximum(time, end), np.maximum(given, end), order)
        total = sum_of_separate([before, after], self.positions)
        if len(ends) == 1:
            return total
        # The hazard is evaluated once, and each time takes its share of the terms.
        times, weights = gauss_rule(ends, _NODES)
        terms = self.log_hazard(times[None], order).exp().times(weights)
        by_time, by_given = (partial_weights(ends, _NODES, log_of(each)) for each in (np.maximum(time, given), given))
        flat = ((by_time - by_given) @ part.reshape(*terms.value.shape, -1) for part in terms.parts)
        between = Jet(*(each.reshape(part.shape) for each, part in zip(flat, total.parts, strict=True)))
        return total + zero_where(between, between.value < 0)

    def landmarks(self, given: Array) -> Array:
        while_waning = np.hstack([self.treated.landmarks(given), self.toward.landmarks(given)])
        after = self.toward.landmarks(np.maximum(given, self.end))
        ends = np.broadcast_to(self._panel_ends, (len(after), len(self._panel_ends)))
        return np.hstack([np.minimum(while_waning, log_of(self.end)), ends, after])
