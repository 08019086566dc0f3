"""The time to the first failure from any of several causes, and each cause's cumulative incidence."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.floats import SAFE_LOG
from nhsurv.calculus.jets import Jet
from nhsurv.distributions.law import log_of
from nhsurv.inference.quantities._panels import gauss_rule
from nhsurv.inference.quantities.lifetime import Lifetime

# Each cause ends a panel of the incidence where it has run through these shares of its cumulative hazard, so that no
# cause's features fall between the nodes.
_STAGES = np.array([1e-5, 1e-3, 0.01, 0.04, 0.12, 0.3, 0.6, 0.9, 0.99, 0.9999])
_NODES = 4  # in a panel
_EXHAUSTED = 25.0  # by this H, one in 7e10 is left
_FIRST_PANEL = 7.0  # the fall in log H across a panel that would start at time 0


@dataclass(frozen=True, eq=False)
class FirstFailure(Lifetime):
    """The causes' hazards add."""

    causes: Sequence[Lifetime]
    of_interest: int | None = None  # the position of the cause whose incidence is wanted

    @property
    def has_cure_parameter(self) -> bool:
        return any(cause.has_cure_parameter for cause in self.causes)

    def cumulative(self, time: Array, given: Array, order: int = 0) -> Jet:
        return reduce(add, (cause.cumulative(time, given, order) for cause in self.causes))

    def log_hazard(self, time: Array, order: int = 0) -> Jet:
        return Jet.join([cause.log_hazard(time, order)[None] for cause in self.causes]).log_sum(0)

    def landmarks(self, given: Array) -> Array:
        return np.hstack([cause.landmarks(given) for cause in self.causes])

    def log_cumulative_of_cause(self, time: Array, given: Array, order: int = 0) -> Jet:
        """The incidence is ∫ hₖ·S. It is taken as a share of all failures, so that the causes add up to 1 − S."""
        ends, places = self._incidence_panels(time, given)
        log_failed = np.log(-np.expm1(-self.cumulative(time, given).value))
        log_incidence = Jet(np.log(self._shares_of_failures(ends, places, given)[self._cause]) + log_failed)
        if order:
            log_incidence = self._plain_incidence(ends, places, given, order).log().with_value(log_incidence.value)
        return (-log_incidence.log_one_minus_exp()).log()

    @property
    def _cause(self) -> int:
        assert self.of_interest is not None
        return self.of_interest

    def _incidence_panels(self, time: Array, given: Array) -> tuple[Array, Array]:
        """The panels' ends as log times, in order along the last axis, and the panel that each time ends."""

        def log_time_at(cause: Lifetime, rise: Array) -> Array:
            return np.logaddexp(log_of(given), cause.solve(rise, given))

        start, last = log_of(given), np.minimum(log_of(time).max(axis=-1, keepdims=True), SAFE_LOG)
        for cause in self.causes:
            last = np.fmin(last, log_time_at(cause, np.array([[_EXHAUSTED]])))
        last = np.maximum(last, start)
        parts = [log_of(time), log_of([self.causes[0].kinks])]
        parts += [log_time_at(cause, _STAGES * cause.cumulative(np.exp(last), given).value) for cause in self.causes]
        ends = np.concatenate([np.fmin(np.fmax(part, start), last) for part in parts], axis=-1)
        order = np.argsort(ends, axis=-1)
        places = np.argsort(order, axis=-1)[..., : time.shape[-1]]
        return np.concatenate([np.broadcast_to(start, last.shape), np.take_along_axis(ends, order, -1)], -1), places

    def _shares_of_failures(self, ends: Array, places: Array, given: Array) -> Array:
        """Causes × … × times.

        In a panel, each cause claims its exact step in H, times the mean survival at the times when it strikes.
        """
        cumulative = np.array([cause.cumulative(np.exp(ends), given).value for cause in self.causes])
        total = cumulative.sum(axis=0)
        # A panel that starts at time 0 holds too little hazard for its nodes to matter.
        earliest = np.where(np.isfinite(ends), ends, np.inf).min(axis=-1, keepdims=True)
        times, weights = gauss_rule(np.maximum(ends, earliest), _NODES)
        by_panel = (*ends.shape[:-1], -1, _NODES)
        spent = self.cumulative(times, given).value.reshape(by_panel) - total[..., :-1, None]
        strikes = np.array([(cause.log_hazard(times).value + np.log(weights)) for cause in self.causes])
        strikes = strikes.reshape(len(self.causes), *by_panel)
        strikes = np.exp(strikes - strikes.max(axis=-1, keepdims=True))
        mean_survival = np.vecdot(strikes, np.exp(-np.maximum(spent, 0.0))) / strikes.sum(axis=-1)
        claims = np.maximum(np.diff(cumulative), 0.0) * np.nan_to_num(mean_survival, nan=1.0)
        failures = np.exp(-total[..., :-1]) * -np.expm1(-np.maximum(np.diff(total), 0.0))
        by_cause = np.cumsum(np.nan_to_num(claims / claims.sum(axis=0) * failures), axis=-1)
        reached = np.take_along_axis(by_cause, places[None], axis=-1)
        return np.nan_to_num(reached / reached.sum(axis=0), nan=1 / len(self.causes))

    def _plain_incidence(self, ends: Array, places: Array, given: Array, order: int) -> Jet:
        """By Gauss's rule alone, which is less precise than the shares are, but has exact derivatives."""
        cause, earliest = self.causes[self._cause], np.where(np.isfinite(ends), ends, np.inf).min(-1, keepdims=True)
        # Near time 0, H is a power of time. That tells how far back the first panel must reach.
        first = np.exp(earliest)
        power = first * np.exp(cause.log_hazard(first).value) / cause.cumulative(first, given).value
        times, weights = gauss_rule(np.where(np.isinf(ends), earliest - _FIRST_PANEL / power, ends), _NODES)
        log_density = cause.log_hazard(times, order) - self.cumulative(times, given, order)
        masses = np.nan_to_num(np.exp(log_density.value) * weights)
        last_nodes, axis = _NODES * (places + 1) - 1, times.ndim - 1
        sums = (part.cumsum(axis) for part in log_density.through(masses, masses, masses).parts)
        return Jet(
            *(np.take_along_axis(part, last_nodes[(..., *[None] * rank)], axis) for rank, part in enumerate(sums))
        )
