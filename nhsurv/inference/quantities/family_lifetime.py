"""A fitted family's own law, with the family's exact derivatives.

Exact ones matter on the way to a limit, where the links cancel to many digits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.expression import hessian_places
from nhsurv.calculus.jets import Jet
from nhsurv.distributions.integrals import log_time_alive
from nhsurv.distributions.law import Law, log_of
from nhsurv.families.extensions import CURE
from nhsurv.inference.quantities._panels import to_legendre
from nhsurv.inference.quantities.lifetime import VALUE_NODES, Lifetime, rise_since, zero_where

# log H at the landmarks, among those who are alive at the start and will fail.
LANDMARK_LEVELS = np.array([-25.0, -13, -7.5, -4, -2, -0.6, 0.5, 1.4, 2.2, 3, 3.8, 4.7, 5.7, 7, 9])
_RESOLVED = 3e-5  # the panels' last two Legendre coefficients, as a share of the area. The error is about its square
_DIED_OUT = 25.0  # a fall in the log of the integrand
_REMOTE = 1e4  # from this H at the start, H(t) − H(start) loses digits that the derivatives need


@dataclass(frozen=True, eq=False)
class FamilyLifetime(Lifetime):
    law: Law

    @property
    def has_cure_parameter(self) -> bool:
        return CURE in self.law.family.parameter_names

    @property
    def kinks(self) -> tuple[float, ...]:
        return self.law.family.cuts

    @cached_property
    def _is_held(self) -> Array:
        """For each link, whether it is held at the end of its range."""
        return np.array([np.isinf(link).any() for link in self.law.links])

    def _form(self, name: str, time: Array, order: int, at_any_time: Callable[[Array], Array]) -> Jet:
        """One of the family's formulas. They may fail, above all at the times 0 and ∞, where `at_any_time` does not."""
        if not order:
            return Jet(at_any_time(time))
        size, held = len(self.law.links), self._is_held
        outputs = np.moveaxis(np.array(self.law.family.evaluate(name, log_of(time), self.law.links, order)), 0, -1)
        derivatives = [outputs[..., 1 : 1 + size]]
        if order == 2:
            derivatives.append(outputs[..., hessian_places(size + 1)[:-1, :-1]])  # the last input is log time
        if held.any():
            masks = (held, held | held[:, None])
            derivatives = [np.where(mask, 0.0, part) for mask, part in zip(masks, derivatives, strict=False)]
        jet = Jet(outputs[..., 0], *derivatives)
        is_sound = ((time > 0) & (time < np.inf)).all() and np.isfinite(jet.value).all()
        return jet if is_sound else jet.with_value(at_any_time(time))

    def _from_zero(self, time: Array, order: int) -> Jet:
        """H."""
        jet = self._form("cumulative", time, order, self.law.cumulative)
        return zero_where(jet, time <= 0)

    def cumulative(self, time: Array, given: Array, order: int = 0) -> Jet:
        return rise_since(lambda each: self._from_zero(each, order), time, given)

    def log_cumulative(self, time: Array, given: Array, order: int = 0) -> Jet:
        jet = self._form("log_cumulative", time, order, self.law.log_cumulative)
        if not given.any():
            return jet
        spent = self._form("log_cumulative", given, order, self.law.log_cumulative) - jet
        left = jet + spent.with_value(np.minimum(spent.value, 0.0)).log_one_minus_exp()
        return left.with_value(np.where((time <= given) & ~np.isnan(jet.value), -np.inf, left.value))

    def log_hazard(self, time: Array, order: int = 0) -> Jet:
        return self._form("log_hazard", time, order, self.law.log_hazard)

    def log_density(self, time: Array, given: Array, order: int = 0) -> Jet:
        jet = self._form("log_density", time, order, self.law.log_density)
        return jet + self._from_zero(given, order) if given.any() else jet

    def solve(self, rise: Array, given: Array) -> Array:
        time = np.exp(self.law.log_time(np.logaddexp(self.law.log_cumulative(given), np.log(rise))))
        return np.log(np.maximum(time - given, 0.0) * (rise > 0))

    def onset(self, given: Array) -> Array:
        return np.maximum(self.law.threshold, given)

    def landmarks(self, given: Array) -> Array:
        by_level = self.law.log_time_of_failures(LANDMARK_LEVELS, self.law.log_cumulative(given))
        corners = [np.broadcast_to(corner, by_level[..., :1].shape) for corner in self.law.log_corners]
        return np.concatenate([by_level, *corners], axis=-1)

    def _integral(self, end: Array, given: Array, order: int) -> Jet:
        """A value that the panels do not resolve is left to the adaptive integral."""
        ends, spent = self.panel_ends(end, given), self.law.cumulative(given)
        area, log_terms = self._area_in_panels(ends, given, order)
        is_doubtful = spent > _REMOTE
        for part in area.parts[1:]:
            part[is_doubtful] = np.nan
        if not order:
            terms = np.exp(log_terms - area.value).reshape(len(ends), -1, VALUE_NODES)
            roughness = np.abs(terms @ to_legendre(VALUE_NODES)[:, -2:]).sum(axis=(1, 2))[:, None]
            last_height = ends[:, -1:] - self.cumulative(np.exp(ends[:, -1:]), given).value
            has_ended = np.isfinite(end) | (last_height < area.value - _DIED_OUT)
            is_doubtful |= ~((roughness < _RESOLVED) & has_ended)
        redo = (is_doubtful & (end > given) & ~np.isnan(spent))[:, 0]
        if redo.any():
            area.value[redo] = log_time_alive(self.law[redo], given[redo], end[redo])
        return area
