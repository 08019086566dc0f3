"""With many strata: Newton's method on the coefficients alone, with every baseline at its own peak.

A step of all parameters together fails if it leaves any one stratum's ridge, so with many it only crawls.
"""

from typing import NamedTuple

import numpy as np

from nhsurv._types import Array
from nhsurv.model.objective import Objective
from nhsurv.search._baselines import SETTLED, Baselines
from nhsurv.search.newton import FIRST_RADIUS, Lanes, begin

_MOST_STEPS, _TOLERANCE = 20, 1e-6  # it needs about five


class _Profile(NamedTuple):
    """The `Baselines.starts` at some coefficients. The value and the one lane are of the first of those points."""

    value: float
    lanes: Lanes
    points: Array
    origin: Array


def _profile(objective: Objective, baselines: Baselines, shared: Array, anew: bool = True) -> _Profile:
    layout, (points, origin) = objective.specification.layout, baselines.starts(shared, anew)
    lower, upper = ((origin + side * layout.reaches)[None, layout.free] for side in (-1, 1))
    lanes = begin(objective, points[:1], np.zeros(len(points[:1]), int), (lower, upper))
    return _Profile(lanes.value.max(initial=-np.inf), lanes, points, origin)


def _climbed(objective: Objective, baselines: Baselines, best: _Profile) -> _Profile:
    """The baselines follow each step, from where they were last."""
    layout, radius = objective.specification.layout, FIRST_RADIUS
    is_shared = np.isin(layout.free, layout.coefficients)
    for _ in range(_MOST_STEPS * len(best.lanes)):
        slope = best.lanes.gradient[0] * is_shared
        step = best.lanes.quadratic(layout.free)[0].solve(slope) * is_shared
        step *= np.fmin(radius / np.abs(step).max(), 1.0)
        if step @ slope / 2 < _TOLERANCE:
            break
        shared = best.points[0].copy()
        shared[layout.free] += step
        if (trial := _profile(objective, baselines, shared, anew=False)).value > best.value:
            best = trial
        else:
            radius = np.abs(step).max() / 4
    return best


def climb_coefficients(objective: Objective, baselines: Baselines, starts: Array, rounds: int) -> tuple[Array, Array]:
    """The `Baselines.starts` where the best of the starts climbs to. Each further round searches the baselines anew."""
    distinct = np.unique(starts[:, objective.specification.layout.coefficients].round(2), axis=0, return_index=True)[1]
    shared, *others = starts[distinct]
    if others:
        shared = max(starts[distinct], key=lambda each: _profile(objective, baselines, each).value)
    best = _climbed(objective, baselines, _profile(objective, baselines, shared))
    for _ in range((rounds - 1) * len(best.lanes)):
        searched = _profile(objective, baselines, best.points[0])
        gain = searched.value - best.value
        if gain > -SETTLED:  # even without a gain, it has the rivals at these coefficients
            best = _climbed(objective, baselines, searched)
        if gain < SETTLED:
            break
    return best.points, best.origin
