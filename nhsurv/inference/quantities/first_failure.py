"""The time to the first failure from any of several causes, and each cause's cumulative incidence."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.floats import SAFE_LOG
from nhsurv.calculus.jets import Jet
from nhsurv.distributions.law import log_of
from nhsurv.inference.quantities._panels import gauss_rule
from nhsurv.inference.quantities.lifetime import Lifetime, sum_of_separate

# Each cause ends a panel of the incidence where it has run through these shares of its cumulative hazard, so that no
# cause's features fall between the nodes.
_STAGES = np.array([1e-5, 1e-3, 0.01, 0.04, 0.12, 0.3, 0.6, 0.9, 0.99, 0.9999])
_MOST_STAGES = 30  # of all the causes. Many causes share them, or the work would grow with the square of their number
_NODES = 4  # in a panel
_EXHAUSTED = 25.0  # by this H, one in 7e10 is left
_FIRST_PANEL = 7.0  # the fall in log H across a panel that would start at time 0


def _from_first_failures(cause: Lifetime, ends: Array, given: Array, order: int) -> Array:
    """Panels' ends, with a finite one for time 0. Too little hazard lies there to matter, except to the derivatives."""
    earliest = np.where(np.isfinite(ends), ends, np.inf).min(-1, keepdims=True)
    if not order:
        return np.maximum(ends, earliest)
    # Near time 0, H is a power of time. That tells how far back the first panel must reach.
    first = np.exp(earliest)
    power = first * np.exp(cause.log_hazard(first).value) / cause.cumulative(first, given).value
    return np.where(np.isinf(ends), earliest - _FIRST_PANEL / power, ends)


@dataclass(frozen=True, eq=False)
class FirstFailure(Lifetime):
    """The causes' hazards add."""

    causes: Sequence[Lifetime]  # each gives jets by its own links alone
    positions: Sequence[Array]  # of each one's links, among those of all
    of_interest: int | None  # the position of the cause whose incidence is wanted

    @property
    def has_cure_parameter(self) -> bool:
        return any(cause.has_cure_parameter for cause in self.causes)

    @property
    def kinks(self) -> tuple[float, ...]:
        return tuple({time for cause in self.causes for time in cause.kinks})

    def cumulative(self, time: Array, given: Array, order: int = 0) -> Jet:
        return sum_of_separate([cause.cumulative(time, given, order) for cause in self.causes], self.positions)

    def log_hazard(self, time: Array, order: int = 0) -> Jet:
        logs = [cause.log_hazard(time, order) for cause in self.causes]
        highest = np.nan_to_num(np.max([each.value for each in logs], axis=0), posinf=0.0, neginf=0.0)
        return sum_of_separate([each.plus(-highest).exp() for each in logs], self.positions).log().plus(highest)

    def onset(self, given: Array) -> Array:
        return reduce(np.minimum, (cause.onset(given) for cause in self.causes))

    def landmarks(self, given: Array) -> Array:
        return np.hstack([cause.landmarks(given) for cause in self.causes])

    def log_cumulative_of_cause(self, time: Array, given: Array, order: int = 0) -> Jet:
        """The incidence is ∫ hₖ·S. It is taken as a share of all failures, so that the causes add up to 1 − S."""
        own = self.of_interest
        assert own is not None
        ends, places = self._incidence_panels(time, given)
        times, weights = gauss_rule(_from_first_failures(self.causes[own], ends, given, order), _NODES)
        cumulatives = [cause.cumulative(times, given, order) for cause in self.causes]
        log_hazards = [cause.log_hazard(times, order * (k == own)) for k, cause in enumerate(self.causes)]
        log_rises = np.array([each.value for each in log_hazards]) + np.log(weights)
        spent = np.sum([each.value for each in cumulatives], axis=0)
        shares = self._shares_of_failures(ends, places, given, log_rises, spent)
        log_incidence = Jet(np.log(shares[own]) + np.log(-np.expm1(-self.cumulative(time, given).value)))
        if order:
            terms = [-each for each in cumulatives]
            terms[own] += log_hazards[own]
            masses = np.nan_to_num(np.exp(log_rises[own] - spent))
            log_incidence = self._gauss_sums(masses, terms, places).log().with_value(log_incidence.value)
        return (-log_incidence.log_one_minus_exp()).log()

    def _incidence_panels(self, time: Array, given: Array) -> tuple[Array, Array]:
        """The panels' ends as log times, in order along the last axis, and the panel that each time ends."""

        def log_time_at(cause: Lifetime, rise: Array) -> Array:
            return np.logaddexp(log_of(given), cause.solve(rise, given))

        start, last = log_of(given), np.minimum(log_of(time).max(axis=-1, keepdims=True), SAFE_LOG)
        for cause in self.causes:
            last = np.fmin(last, log_time_at(cause, np.array([[_EXHAUSTED]])))
        last = np.maximum(last, start)
        own_stages = [log_time_at(each, _STAGES * each.cumulative(np.exp(last), given).value) for each in self.causes]
        stages = np.sort(np.fmin(np.concatenate(own_stages, axis=-1), last), axis=-1)
        kept = np.linspace(0, stages.shape[-1] - 1, min(stages.shape[-1], _MOST_STAGES)).round().astype(int)
        parts = [log_of(time), log_of([self.kinks]), stages[..., kept]]
        ends = np.concatenate([np.fmin(np.fmax(part, start), last) for part in parts], axis=-1)
        order = np.argsort(ends, axis=-1)
        places = np.argsort(order, axis=-1)[..., : time.shape[-1]]
        return np.concatenate([np.broadcast_to(start, last.shape), np.take_along_axis(ends, order, -1)], -1), places

    def _shares_of_failures(self, ends: Array, places: Array, given: Array, log_rises: Array, spent: Array) -> Array:
        """Causes × … × times. At the nodes, `log_rises` are each cause's terms of H, and `spent` is the whole H.

        In a panel, each cause claims its exact step in H, times the mean survival at the times when it strikes.
        """
        cumulative = np.array([cause.cumulative(np.exp(ends), given).value for cause in self.causes])
        total, by_panel = cumulative.sum(axis=0), (*ends.shape[:-1], -1, _NODES)
        spent, strikes = spent.reshape(by_panel) - total[..., :-1, None], log_rises.reshape(len(self.causes), *by_panel)
        highest = reduce(np.maximum, np.moveaxis(strikes, -1, 0))  # numpy's own max is slow along a short axis
        strikes = np.exp(strikes - highest[..., None])
        mean_survival = np.vecdot(strikes, np.exp(-np.maximum(spent, 0.0))) / (strikes @ np.ones(_NODES))
        claims = np.maximum(np.diff(cumulative), 0.0) * np.nan_to_num(mean_survival, nan=1.0)
        failures = np.exp(-total[..., :-1]) * -np.expm1(-np.maximum(np.diff(total), 0.0))
        by_cause = np.cumsum(np.nan_to_num(claims / claims.sum(axis=0) * failures), axis=-1)
        reached = np.take_along_axis(by_cause, places[None], axis=-1)
        return np.nan_to_num(reached / reached.sum(axis=0), nan=1 / len(self.causes))

    def _gauss_sums(self, masses: Array, log_factors: Sequence[Jet], places: Array) -> Jet:
        """The incidence by Gauss's rule alone, which is less precise than the shares are, but has exact derivatives.

        The mass at each node is a product of one factor for each cause.
        """
        axis, leading = masses.ndim - 1, masses.shape[:-1]
        # For a single time all the nodes count, which spares a Hessian for each panel.
        size, places = (masses.shape[-1], 0 * places) if places.shape[-1] == 1 else (_NODES, places)
        weights = masses.reshape(*leading, -1, 1, size)

        def in_panels(part: Array) -> Array:
            return np.where(weights.mT > 0, part.reshape(*leading, -1, size, np.prod(part.shape[axis + 1 :])), 0.0)

        def summed(part: Array) -> Array:
            return (weights @ in_panels(part)).reshape(*leading, -1, *part.shape[axis + 1 :])

        total = weights.sum(axis=(-1, -2))
        by_cause = [Jet(total, *map(summed, each.parts[1:])) for each in log_factors]
        sums = sum_of_separate(by_cause, self.positions).with_value(total)
        if sums.order == 2:
            slopes = in_panels(sum_of_separate([Jet(*each.parts[:2]) for each in log_factors], self.positions).gradient)
            sums.hessian[...] += (slopes * weights.mT).mT @ slopes
        running = enumerate(part.cumsum(axis) for part in sums.parts)
        return Jet(*(np.take_along_axis(part, places[(..., *[None] * rank)], axis) for rank, part in running))
