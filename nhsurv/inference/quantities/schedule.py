"""A lifetime under covariates that change at planned times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.distributions.law import Law, log_of
from nhsurv.inference.quantities.family_lifetime import LANDMARK_LEVELS, FamilyLifetime
from nhsurv.inference.quantities.lifetime import Lifetime, rise_since, zero_where


@dataclass(frozen=True, eq=False)
class Schedule:
    """Each cause has a law for the first step, and one more for each way in which the covariates move from there.

    Links are linear in the covariates, so those few laws give every step's, however many steps there are.
    """

    starts: Array  # in order, from 0
    moves: Array  # steps × ways: how far each step has gone toward each further law
    speedups: Sequence[Array | None]  # by cause, under exposure: the move of the links that makes time e times as fast

    def lifetime(self, cause: int, laws: Sequence[Law]) -> Lifetime:
        """Of one cause, from its own laws."""
        weights = np.column_stack([1 - self.moves.sum(axis=1), self.moves])
        every = np.array(np.broadcast_arrays(*(link for law in laws for link in law.links)))
        stacked = np.concatenate(np.split(every, len(laws)), axis=-1)
        is_held = np.isinf(stacked[..., :1])  # at the end of its range
        links = stacked[..., :1] + np.where(is_held, 0.0, stacked[..., 1:] - stacked[..., :1]) @ self.moves.T
        slopes = np.kron(weights[:, None], np.eye(len(laws[0].links)))
        return Scheduled(Law(laws[0].family, list(links)), slopes, self.starts, self.speedups[cause])


def moves_and_corners(steps: Array) -> tuple[Array, Array]:
    """From steps × covariates: the `moves`, and the covariates of each law.

    Each column that changes moves in its own way, unless another moves in step with it.
    """
    changing = np.flatnonzero(np.ptp(steps, axis=0))
    spans = np.ptp(steps[:, changing], axis=0)
    moves, ways = np.unique((steps - steps[0])[:, changing] / spans, axis=1, return_inverse=True)
    corners = np.tile(steps[0], (1 + moves.shape[1], 1))
    corners[1 + ways.ravel(), changing] += spans
    return moves, corners


def _in_steps(values: Array, steps: Array, rank: int = 0) -> Array:
    """From (…, steps) with so many further axes, to (…, points)."""
    axes = max(values.ndim - rank, steps.ndim)
    values = values.reshape((1,) * (axes + rank - values.ndim) + values.shape)
    return np.take_along_axis(values, steps.reshape((1,) * (axes - steps.ndim) + steps.shape + (1,) * rank), axes - 1)


def _jet_in_steps(jet: Jet, steps: Array) -> Jet:
    return Jet(*(_in_steps(part, steps, rank) for rank, part in enumerate(jet.parts)))


def _before_each(jet: Jet) -> Jet:
    """The sums over the earlier steps."""
    axis = jet.value.ndim - 1
    earlier = (np.delete(part, -1, axis).cumsum(axis) for part in jet.parts)
    return Jet(*(np.insert(part, 0, 0.0, axis) for part in earlier))


def _by_all_links(jet: Jet, slopes: Array) -> Jet:
    """A jet by one law's links, given their slopes (…, links, all links)."""
    return jet.reshape(*jet.value.shape, 1).pulled_back(slopes).reshape(*jet.value.shape) if jet.order else jet


@dataclass(frozen=True, eq=False)
class Scheduled(Lifetime):
    """In each step the hazard is that of the step's law: at the subject's age, or under exposure its equivalent age."""

    law: Law  # with links (…, rows, steps)
    slopes: Array  # steps × links × the links of all the cause's laws
    starts: Array
    speedup: Array | None

    @property
    def has_cure_parameter(self) -> bool:
        return FamilyLifetime(self.law).has_cure_parameter

    @property
    def kinks(self) -> tuple[float, ...]:
        return (*self.starts[1:], *FamilyLifetime(self.law).kinks)

    def _law_in(self, steps: Array) -> Law:
        return Law(self.law.family, [_in_steps(link, steps) for link in self.law.links])

    def _steps_at(self, time: Array) -> Array:
        """A step ends with the start of the next, as a spell does."""
        return np.searchsorted(self.starts[1:], time)

    def _log_ages(self, order: int) -> Jet:
        """Under exposure, the log of the equivalent age at which each step starts."""
        assert self.speedup is not None
        slot = int(np.abs(self.speedup).argmax())
        link = self.law.links[slot]
        gradient = np.broadcast_to(self.slopes[:, slot] - self.slopes[0, slot], (*link.shape, self.slopes.shape[-1]))
        parts = link - link[..., :1], gradient, np.zeros(gradient.shape + gradient.shape[-1:])
        log_speeds = Jet(*(part / self.speedup[slot] for part in parts[: order + 1]))
        gains = log_speeds.exp().times(np.diff(self.starts, append=self.starts[-1]))
        return _before_each(gains).log() - log_speeds

    def _exposed(self, form: str, time: Array, order: int) -> Jet:
        """H or log h. At the time t, the law is that of a constant speed which would have run the clock as far."""
        assert self.speedup is not None
        steps = self._steps_at(time)
        log_age = _jet_in_steps(self._log_ages(order), steps).log_add(log_of(time - self.starts[steps]))
        is_own = (steps == 0) | np.isinf(time)  # where the step's own speed is all that counts
        stretch = zero_where(log_age.plus(-np.log(np.where(is_own, 1.0, time))), is_own)
        moved = zip(self._law_in(steps).links, self.speedup, strict=True)
        own = FamilyLifetime(Law(self.law.family, [link + rate * stretch.value for link, rate in moved]))
        jet = own.cumulative(time, np.zeros(1), order) if form == "cumulative" else own.log_hazard(time, order)
        if order:
            slopes = self.slopes[steps] + self.speedup[:, None] * stretch.gradient[..., None, :]
            by_stretch, jet = jet.gradient @ self.speedup, _by_all_links(jet, slopes)
            if order == 2:
                jet.hessian[...] += by_stretch[..., None, None] * stretch.hessian
        return jet if form == "cumulative" else jet - stretch

    def _from_zero(self, time: Array, order: int) -> Jet:
        if self.speedup is not None:
            return self._exposed("cumulative", time, order)
        steps, ends = self._steps_at(time), np.append(self.starts[1:], self.starts[-1])
        whole = _by_all_links(FamilyLifetime(self.law).cumulative(ends, self.starts, order), self.slopes)
        last = FamilyLifetime(self._law_in(steps)).cumulative(time, self.starts[steps], order)
        return _jet_in_steps(_before_each(whole), steps) + _by_all_links(last, self.slopes[steps])

    def cumulative(self, time: Array, given: Array, order: int = 0) -> Jet:
        return rise_since(lambda each: self._from_zero(each, order), time, given)

    def log_hazard(self, time: Array, order: int = 0) -> Jet:
        if self.speedup is not None:
            return self._exposed("hazard", time, order)
        steps = self._steps_at(time)
        return _by_all_links(FamilyLifetime(self._law_in(steps)).log_hazard(time, order), self.slopes[steps])

    @cached_property
    def _ages(self) -> Array:
        """At which each step's law is taken up."""
        return self.starts if self.speedup is None else np.exp(self._log_ages(0).value)

    def solve(self, rise: Array, given: Array) -> Array:
        level, at_starts = self._from_zero(given, 0).value + rise, self._from_zero(self.starts, 0).value
        steps = (at_starts[..., None, 1:] < level[..., None]).sum(axis=-1)
        left = FamilyLifetime(self._law_in(steps)).solve(
            level - _in_steps(at_starts, steps), _in_steps(self._ages, steps)
        )
        return log_of((self.starts[steps] + np.exp(left) - given) * (rise > 0))

    def onset(self, given: Array) -> Array:
        return FamilyLifetime(self.law[..., :1]).onset(given)

    def landmarks(self, given: Array) -> Array:
        last, shift = self.starts[-1], self.starts[-1] - self._ages[..., -1:]
        by_level = np.logaddexp(log_of(given), self.solve(np.exp(LANDMARK_LEVELS), given))
        before = np.minimum(np.hstack([by_level, FamilyLifetime(self.law[..., :1]).landmarks(given)]), log_of(last))
        after = FamilyLifetime(self.law[..., -1:]).landmarks(np.maximum(given, last) - shift)
        starts = np.broadcast_to(log_of(self.starts[1:]), (len(before), len(self.starts) - 1))
        return np.hstack([before, starts, log_of(np.exp(after) + shift)])
