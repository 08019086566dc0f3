"""The difference or the ratio of two averages, or of two rows at a time."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.inference.estimands.averages import Average
from nhsurv.inference.estimands.estimand import Estimand, Predicted
from nhsurv.inference.estimands.sides import Side
from nhsurv.inference.quantities.scales import ProbabilityScale

_ROUNDING = 1e-9  # a smaller difference is none: two ways to integrate one hazard differ by nearly so much
_LEAST_UNIT = 1e-100
_ENDLESS = 25.0  # the z of a time that is 4e10 times the estimates, and on its way to infinity
_WELL_WITHIN = 0.25  # of the longest time
_CREEPING = 0.2  # an end this much nearer to 0 than the estimate may only be creeping up to it


@dataclass(frozen=True, eq=False)
class Contrast(Predicted):
    """Two sides of one shape, compared cell by cell."""

    first: Side
    second: Side
    is_contrast = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "space", self.first.space)
        if self.first.query.quantity.is_time:
            object.__setattr__(self, "range", (-_ENDLESS, _ENDLESS))

    @property
    def shape(self) -> tuple[int, int]:
        return self.first.shape

    @property
    def cost(self) -> int:
        return self.first.cost + self.second.cost

    @property
    def concerns(self) -> Array:
        return self.first.concerns | self.second.concerns

    @property
    def strata(self) -> Array:
        return np.where(self.first.strata == self.second.strata, self.first.strata, -1)

    def _of_sides(self, first: Side, second: Side) -> Contrast:
        return self if first is self.first and second is self.second else replace(self, first=first, second=second)

    def condensed(self, size: int | None) -> Contrast:
        return self._of_sides(self.first.condensed(size), self.second.condensed(size))

    def with_fixed_panels(self) -> Contrast:
        return self._of_sides(self.first.with_fixed_panels(), self.second.with_fixed_panels())

    @cached_property
    def on_link_scale(self) -> Contrast:
        """It has a slope where both probabilities are all but 0 or 1, so the test of no difference is made on it."""
        return _OnLinkScale(self.first, self.second)

    @cached_property
    def in_survival(self) -> Contrast:
        """On the link scale, of survival or another chance well within the data."""
        ahead = _WELL_WITHIN * min(fit.longest for fit in self.space.fits)

        def survival(side: Side) -> Side:
            which = side.query.which if isinstance(side.scale, ProbabilityScale) else "survival"
            if not isinstance(side, Average):
                side = Average(side.term, np.full(len(side.term), 1 / len(side.term)))
            return side.of_quantity(which, side.query.given + ahead)

        return _OnLinkScale(survival(self.first), survival(self.second))

    def both_are_endless(self) -> bool:
        """Whether, at the estimates, both sides are infinite times somewhere."""
        one, two = (side.at_estimates(0).value == np.inf for side in (self.first, self.second))
        return self.first.query.quantity.is_time and bool((one & two).any())

    def table(self, x: Array, order: int) -> Jet:
        cells = np.arange(np.prod(self.shape)).reshape(self.shape)
        return self._without_rounding(self.first.table(x, order), self.second.table(x, order), cells)

    def lanes(self, x: Array, cells: Array, order: int) -> Jet:
        return self._without_rounding(self.first.lanes(x, cells, order), self.second.lanes(x, cells, order), cells)

    def lanes_along(self, bases: Array, x: Array, cells: Array, order: int) -> Jet:
        one, two = (side.lanes_along(bases, x, cells, order) for side in (self.first, self.second))
        return self._without_rounding(one, two, cells)

    def _without_rounding(self, one: Jet, two: Jet, cells: Array) -> Jet:
        jet, apart = self._compare(one, two, cells), self._link_difference(Jet(one.value), Jet(two.value), cells)
        return jet.with_value(np.where(np.abs(apart.value) < _ROUNDING, 0.0, jet.value))

    @abstractmethod
    def _compare(self, one: Jet, two: Jet, cells: Array) -> Jet:
        """z, from that of each side."""

    def _log_ratio(self, one: Jet, two: Jet, cells: Array) -> Jet:
        return self.first.log_natural(one, cells) - self.second.log_natural(two, cells)

    def _link_difference(self, one: Jet, two: Jet, cells: Array) -> Jet:
        """It has the sign of the difference. For probabilities it is that of their z, and otherwise the log ratio."""
        if isinstance(self.first.scale, ProbabilityScale):
            return two - one if self.first.falls else one - two
        return self._log_ratio(one, two, cells)

    def natural(self, z: Array) -> Array:
        return z

    def slope(self, z: Array) -> Array:
        return np.ones_like(z)

    def around(self, z: Array, spread: Array, score: float) -> tuple[Array, Array]:
        return z - score * spread, z + score * spread

    def wald_score(self, z: Array, spread: Array) -> Array:
        """The number of standard errors at which `around` reaches 0."""
        return np.abs(z) / spread

    def surrogate(self, cells: Array, z: Array, ends: Array) -> tuple[Estimand, Array] | None:
        # An end may creep up to 0, as both sides vanish together, whether or not the contrast changes its sign.
        return self.on_link_scale, np.abs(ends) < _CREEPING * np.abs(z)


class _OnLinkScale(Contrast):
    rough_rows = 32  # its sign is a verdict

    def _compare(self, one: Jet, two: Jet, cells: Array) -> Jet:
        return self._link_difference(one, two, cells)

    def surrogate(self, cells: Array, z: Array, ends: Array) -> None:
        return None


class Ratio(Contrast):
    """z is its log."""

    def _compare(self, one: Jet, two: Jet, cells: Array) -> Jet:
        return self._log_ratio(one, two, cells)

    def natural(self, z: Array) -> Array:
        return np.exp(z)

    def slope(self, z: Array) -> Array:
        return np.exp(z)


@dataclass(frozen=True, eq=False)
class Difference(Contrast):
    """z is asinh(difference/unit): linear near 0, and a log where one side grows far beyond its estimate."""

    unit: Array  # for each cell, as rows × times

    @classmethod
    def of(cls, first: Side, second: Side) -> Difference:
        centre = first.space.centre[None]
        size = sum(side.natural(side.rough.table(centre, 0).value)[0] for side in (first, second))
        return cls(first, second, np.where(np.isfinite(size), np.maximum(size, _LEAST_UNIT), 1.0))

    @property
    def may_vanish_together(self) -> bool:
        return isinstance(self.first.scale, ProbabilityScale) and self.first.query.quantity.at == np.inf

    def _compare(self, one: Jet, two: Jet, cells: Array) -> Jet:
        logs = self.first.log_natural(one, cells), self.second.log_natural(two, cells)
        first, second = (each.plus(-np.log(self.unit.take(cells))).exp() for each in logs)
        share = first - second
        slope = 1 / np.hypot(1, share.value)
        return share.through(np.arcsinh(share.value), slope, -share.value * slope**3)

    def natural(self, z: Array) -> Array:
        one, two = self.first.scale, self.second.scale
        least, most = one.floor - two.floor - two.span, one.floor - two.floor + one.span
        return np.clip(self.unit * np.sinh(z), least, most)

    def slope(self, z: Array) -> Array:
        return self.unit * np.cosh(z)

    def around(self, z: Array, spread: Array, score: float) -> tuple[Array, Array]:
        margin = score * spread * np.cosh(z)
        return np.arcsinh(np.sinh(z) - margin), np.arcsinh(np.sinh(z) + margin)

    def wald_score(self, z: Array, spread: Array) -> Array:
        return np.abs(np.tanh(z)) / spread
