"""Models whose only estimated parameter is a factor on H, as in an exponential or a Weibull of known shape.

Their events are a Poisson count. It has exact limits, even where it is 0. A count of 0 bounds any other lone rate
too, since its chance is exp(−ΣH) under every law. Callers silence numpy's warnings.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT, RIGHT
from nhsurv.model.exposure import equivalent_times
from nhsurv.model.objective import Objective

_STEPS = np.array([-1.0, 0.0, 1.0])  # of the link, at which log H is compared
_LOG_PACES = np.linspace(-300, 100, 101)  # of a law against the length of a test, among which its bound is sought
_HARDLY_ANY, _PLENTY = -30.0, 4.0  # logs of the expected events, between which every level of confidence lies


@dataclass(frozen=True)
class HazardFactor:
    """At the link x, the rows expect exp(power·(x − unit_link)) events."""

    power: float
    unit_link: float

    @classmethod
    def of(cls, objective: Objective, held: Array) -> HazardFactor | None:
        """`held` is a point, whose estimated position is not read."""
        model, layout, groups = objective.specification, objective.specification.layout, objective.samples[0]
        are_plain = all(each.kind in (EXACT, RIGHT) and not each.extras for each in groups)
        is_plain = model.method == "mle" and not (model.frailty or model.penalty)
        if len(layout.free) != 1 or not (groups and are_plain and is_plain):
            return None
        (position,), last = layout.free, max(group.times[0].max() for group in groups)
        link = -last * getattr(layout.entries[position].parameter, "rate", 0)
        points = np.tile(held, (len(_STEPS), 1))
        points[:, position] = link + _STEPS
        # Each row at a second time too, since all may have one time.
        logs = [
            model.slots.log_cumulative(times - earlier, layout.links(points, group.designs))
            for group in groups
            for times in equivalent_times(model, group, points)[:1]
            for earlier in (0.0, 1.0)
        ]
        powers = np.diff(np.hstack(logs), axis=0)
        powers = powers[np.isfinite(powers)]  # nothing fails before a threshold
        if not (len(powers) and powers[0] and np.allclose(powers, powers[0], rtol=1e-7, atol=0)):
            return None
        expected = -objective(points[1:2])[2][0, position, position] / powers[0] ** 2
        return cls(float(powers[0]), float(link - np.log(expected) / powers[0]))

    def log_expected(self, link: float) -> float:
        return self.power * (link - self.unit_link)

    def link_for(self, log_expected: Array | float) -> Array | float:
        return self.unit_link + log_expected / self.power


def _log_expected(objective: Objective, held: Array, links: Array) -> Array:
    """Without events, the log-likelihood is −ΣH."""
    points = np.tile(held, (len(links), 1))
    points[:, objective.specification.layout.free] = links[:, None]
    return np.log(np.abs(objective(points, order=0)[0]))


@dataclass(frozen=True, eq=False)
class RateWithoutEvents:
    """A lone rate that is no factor on H, as in NH or a log-normal of known shape, where nothing has failed."""

    objective: Objective
    held: Array
    slowest: float  # the links between which a bound is sought
    fastest: float
    power = 1.0  # the expected number rises with it

    @classmethod
    def of(cls, objective: Objective, held: Array) -> RateWithoutEvents | None:
        model, layout = objective.specification, objective.specification.layout
        if len(layout.free) != 1 or model.method != "mle" or model.penalty:
            return None
        rate = getattr(layout.entries[layout.free[0]].parameter, "rate", 0)
        last = max((group.times[0].max() for group in objective.samples[0]), default=np.nan)
        links = rate * (_LOG_PACES - last)
        logs = _log_expected(objective, held, links)
        fastest = np.argmax(np.minimum(np.nan_to_num(logs, nan=-np.inf), _PLENTY))
        # Without the rate nothing must fail, and with enough of it something must.
        return cls(objective, held, links[0], links[fastest]) if logs[0] < _HARDLY_ANY and logs[fastest] > 0 else None

    def log_expected(self, link: float) -> float:
        return float(_log_expected(self.objective, self.held, np.array([link]))[0])

    def link_for(self, log_expected: Array | float) -> Array | float:
        return np.vectorize(self._link_for, otypes=[float])(log_expected)[()]

    def _link_for(self, log_expected: float) -> float:
        def excess(link: float) -> float:
            return np.tanh(self.log_expected(link) - log_expected)  # bounded, since H may overflow

        if log_expected < _HARDLY_ANY:
            return self.slowest + log_expected
        return optimize.brentq(excess, self.slowest, self.fastest) if excess(self.fastest) > 0 else self.fastest


LoneParameter = HazardFactor | RateWithoutEvents


def lone_parameter(objective: Objective, held: Array, events: float) -> LoneParameter | None:
    """The only estimated parameter, if the number of events gives it exact limits."""
    return HazardFactor.of(objective, held) or (None if events else RateWithoutEvents.of(objective, held))
