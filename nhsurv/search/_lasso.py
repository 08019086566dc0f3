"""The lasso's maximum, one orthant at a time: where no coefficient changes sign, its penalty is smooth."""

import numpy as np

from nhsurv._types import Array
from nhsurv.model.penalty import PenalisedLikelihood, snapped
from nhsurv.search.newton import begin, climb

_MOST_ORTHANTS = 100
_ITERATIONS = 12  # in one orthant, before the signs are looked at again
_TOLERANCE = 1e-12  # for the gain, relative to the log-likelihood


def climb_orthants(likelihood: PenalisedLikelihood, points: Array, bounds: tuple[Array, Array]) -> Array:
    """Where each point climbs to. A step that would cross 0 stops there, which is what makes zeros exact."""
    free, owners = likelihood.specification.free, np.arange(len(points))
    has_corner, values = likelihood.lasso > 0, np.full(len(points), -np.inf)
    for _ in range(_MOST_ORTHANTS):
        slopes = likelihood(points, owners)[1]
        is_negative = np.where(points == 0, slopes, points) < 0
        lower = np.where(has_corner & ~is_negative, 0.0, bounds[0])
        upper = np.where(has_corner & is_negative, 0.0, bounds[1])
        lanes = begin(likelihood, points, owners, (lower[:, free], upper[:, free]))
        tolerance = _TOLERANCE * np.abs(lanes.value[np.isfinite(lanes.value)]).min(initial=1e3)
        climb(likelihood, lanes, tolerance, _ITERATIONS)
        points = snapped(likelihood.specification, lanes.point)
        if not (lanes.value > values + tolerance).any():
            break
        values = lanes.value
    return points
