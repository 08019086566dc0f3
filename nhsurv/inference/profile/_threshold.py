"""How far a likelihood region reaches toward the first failure, in a family with a threshold."""

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import RIGHT
from nhsurv.inference.profile._ascent import Box
from nhsurv.model.objective import Objective
from nhsurv.search.newton import begin, climb

_GAPS = 0.5 ** np.arange(20)  # to the first failure, as shares of the estimate's
_TOLERANCE, _ITERATIONS = 1e-6, 30


def short_of_the_spike(objective: Objective, estimates: Array, box: Box) -> Box:
    """The box with the threshold bounded at the trough of its profile, beyond which the likelihood rises without end.

    Past that trough lie laws whose shape is an artefact. Without a trough, the bound is all but the first failure.
    """
    layout = objective.specification.layout
    if (position := layout.threshold) is None or position not in layout.free:
        return box
    firsts = np.exp([[min(each.bounds[-1].min() for each in rows if each.kind != RIGHT)] for rows in objective.samples])
    thresholds = np.log(firsts - (firsts - np.exp(estimates[:, [position]])) * _GAPS)
    owners, column = np.arange(len(estimates)).repeat(len(_GAPS)), list(layout.free).index(position)
    points = estimates[owners]
    points[:, position] = np.maximum(thresholds.ravel(), points[:, position])
    lanes = begin(objective, points, owners, (box.lower, box.upper))
    lanes.lower[:, column] = lanes.upper[:, column] = points[:, position]
    climb(objective, lanes, _TOLERANCE, _ITERATIONS)
    falls = np.diff(lanes.value.reshape(thresholds.shape), prepend=np.inf) < 0
    upper = box.upper.copy()
    upper[:, column] = np.where(falls, points[:, position].reshape(falls.shape), -np.inf).max(axis=1)
    return Box(box.origin, box.reach, box.lower, upper)
