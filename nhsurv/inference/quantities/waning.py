"""A treatment's effect that wanes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.distributions.law import log_of
from nhsurv.inference.quantities._panels import gauss_rule, partial_weights, without_empty_panels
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
    def _origin(self) -> Array:
        """Panels count time from here, so that they close in on a threshold, before which the blend is 0."""
        onset = np.maximum(self.treated.onset(np.zeros(1)), self.toward.onset(np.zeros(1)))
        return np.minimum(onset, np.nextafter(self.end, 0))

    @cached_property
    def _panel_ends(self) -> Array:
        """Log times since the origin, between which the hazards are blended. A switch has one, and so no panel."""
        first, last = log_of(self.start - self._origin), log_of(self.end - self._origin)
        if self.start == self.end:
            return last
        kinks = log_of(np.array([*self.treated.kinks, *self.toward.kinks]) - self._origin)
        ends = np.concatenate([last - _BEFORE_END, np.maximum(kinks, last - _BEFORE_END[0])], axis=-1)
        return without_empty_panels(np.sort(np.clip(ends, first, last)))

    def log_hazard(self, time: Array, order: int = 0) -> Jet:
        treated, toward = self.treated.log_hazard(time, order), self.toward.log_hazard(time, order)
        weight = np.where(time >= self.end, 0.0, np.minimum((self.end - time) / np.float64(self.end - self.start), 1.0))
        parts = [zero_where(jet, share == 0).times(share) for jet, share in ((treated, weight), (toward, 1 - weight))]
        return sum_of_separate(parts, self.positions)

    def cumulative(self, time: Array, given: Array, order: int = 0) -> Jet:
        ends, origin = self._panel_ends, self._origin
        start, end = np.where(origin > self.start, self.start, origin + np.exp(ends[..., :1])), self.end
        before = self.treated.cumulative(np.minimum(time, start), np.minimum(given, start), order)
        after = self.toward.cumulative(np.maximum(time, end), np.maximum(given, end), order)
        total = sum_of_separate([before, after], self.positions)
        if self.start == self.end:
            return total
        # The hazard is evaluated once, and each time takes its share of the terms.
        times, weights = gauss_rule(ends, _NODES)
        terms = self.log_hazard(np.atleast_2d(origin + times), order).exp().times(weights)
        spans = (log_of(each - origin) for each in (np.maximum(time, given), given))
        by_time, by_given = (partial_weights(ends, _NODES, each) for each in spans)
        flat = ((by_time - by_given) @ part.reshape(*terms.value.shape, -1) for part in terms.parts)
        between = Jet(*(each.reshape(part.shape) for each, part in zip(flat, total.parts, strict=True)))
        return total + zero_where(between, between.value < 0)

    def onset(self, given: Array) -> Array:
        """While the two hazards are blended, there is none unless both have set in."""
        own = self.treated.onset(given)
        return np.where(own < self.start, own, self.toward.onset(np.maximum(np.minimum(own, self.end), given)))

    def landmarks(self, given: Array) -> Array:
        while_waning = np.hstack([self.treated.landmarks(given), self.toward.landmarks(given)])
        after = self.toward.landmarks(np.maximum(given, self.end))
        ends = np.logaddexp(log_of(self._origin), self._panel_ends) + np.zeros((len(after), 1))
        return np.hstack([np.minimum(while_waning, log_of(self.end)), ends, after])
