"""Models whose only estimated parameter is a factor on H, as in an exponential or a Weibull of known shape.

Their events are a Poisson count. It has exact limits, even where it is 0. Callers silence numpy's warnings.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT, RIGHT
from nhsurv.model.objective import Objective

_STEPS = np.array([-1.0, 0.0, 1.0])  # of the link, at which log H is compared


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
        is_plain = model.method == "mle" and not (model.frailty or model.penalty or model.accumulates)
        if len(layout.free) != 1 or not (groups and are_plain and is_plain):
            return None
        (position,), last = layout.free, max(group.times[0].max() for group in groups)
        link = -last * getattr(layout.entries[position].parameter, "rate", 0)
        points = np.tile(held, (len(_STEPS), 1))
        points[:, position] = link + _STEPS
        # Each row at a second time too, since all may have one time.
        logs = [
            model.slots.log_cumulative(group.times[0] - earlier, layout.links(points, group.designs))
            for group in groups
            for earlier in (0.0, 1.0)
        ]
        powers = np.diff(np.hstack(logs), axis=0)
        powers = powers[np.isfinite(powers)]  # nothing fails before a threshold
        if not (len(powers) and powers[0] and np.allclose(powers, powers[0], rtol=1e-7, atol=0)):
            return None
        expected = -objective(points[1:2])[2][0, position, position] / powers[0] ** 2
        return cls(float(powers[0]), float(link - np.log(expected) / powers[0]))

    def link_for(self, log_expected: Array | float) -> Array | float:
        return self.unit_link + log_expected / self.power
