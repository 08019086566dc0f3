"""Models whose only estimated parameter is a factor on H, as in an exponential or a Weibull of known shape.

Their events are a Poisson count. It has exact limits, even where it is 0.
"""

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT, RIGHT
from nhsurv.model.exposure import equivalent_times
from nhsurv.model.objective import Objective

_STEPS = np.array([-1.0, 0.0, 1.0])  # of the link, at which log H is compared


def power_of_factor(objective: Objective, point: Array) -> float | None:
    """The p for which every row's H is proportional to exp(p·x), if the model estimates nothing but such a link x."""
    specification, layout, groups = objective.specification, objective.specification.layout, objective.samples[0]
    is_plain = not (specification.frailty or specification.penalty) and specification.method == "mle"
    if len(layout.free) != 1 or not is_plain or any(each.extras or each.kind not in (EXACT, RIGHT) for each in groups):
        return None
    points = np.tile(point, (len(_STEPS), 1))
    points[:, layout.free[0]] += _STEPS
    with np.errstate(all="ignore"):
        ends = [equivalent_times(specification, group, points)[0] for group in groups]
        # Each row at a second time too, since all may have one time.
        logs = [
            specification.slots.log_cumulative(times - earlier, layout.links(points, group.designs))
            for group, times in zip(groups, ends, strict=True)
            for earlier in (0.0, 1.0)
        ]
        powers = np.diff(np.hstack(logs), axis=0)
    return float(powers[0, 0]) if powers[0, 0] and np.allclose(powers, powers[0, 0], rtol=1e-7, atol=0) else None
