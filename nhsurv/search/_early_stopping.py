"""The rules by which a lane stops before it has converged. Most starts lead to the same few peaks."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from nhsurv._types import Array
from nhsurv.search._starts import FAR_ALONG
from nhsurv.search.effort import MANY_PARAMETERS
from nhsurv.search.newton import Lanes
from nhsurv.search.quadratic import MOST_LEFT, QuadraticModel

_PACE_STEPS = 6  # iterations over which a lane's pace is taken. After a failed step, a few are short
_HORIZON = 50  # a lane lags if so many more iterations at that pace would leave it below the best peak
_PATH_WIDTH = 2.5  # on the link scale: a start this close to a converged lane's path is bound for the same peak
_CLEARLY_BELOW = 0.05  # a start that is nearer to the best value may be at a second peak beside it
# In the asinh of the links, where distances shrink far out: a start this close to a higher one follows it.
_JOINED = 0.4
_MANY_LANES = 24  # with fewer, looking for those costs more than their steps do


class EarlyStopping:
    """A `stop` for one call of `climb`. A lane that lags only waits; a start that follows another is dropped."""

    def __init__(self, lanes: Lanes, from_origin: Callable[[Lanes], Array], are_starts: bool, is_mixture: bool) -> None:
        self._lanes, self._from_origin = lanes, from_origin
        self._checks_neighbours = are_starts and not is_mixture  # whose peaks lie side by side
        self._checks_paths = are_starts and lanes.gradient.shape[1] < MANY_PARAMETERS
        self._values: list[Array] = []  # of every lane, after each iteration
        self._points: list[Array] = []
        self._outlook = np.full(len(lanes), np.inf)  # the most that each lane can be expected to reach

    def __call__(self, index: Array, model: QuadraticModel) -> Array:
        """Which of these lanes to stop."""
        lanes = self._lanes
        self._values.append(lanes.value.copy())
        self._points.append(lanes.point.copy())
        if self._checks_neighbours and len(index) >= _MANY_LANES:
            self._drop(self._behind_another(index))
        if not lanes.converged.any():
            return np.isneginf(lanes.value[index])
        # On the way to a limit, Newton's step tells what is left to gain. Elsewhere only the pace does.
        is_far = np.abs(self._from_origin(lanes)[index]).max(axis=1) > FAR_ALONG
        left = np.where(is_far & ~model.rising.any(axis=1), MOST_LEFT * model.promise, np.inf)
        if len(self._values) > _PACE_STEPS:
            pace = (lanes.value[index] - self._values[-1 - _PACE_STEPS][index]) / _PACE_STEPS
            np.minimum(left, _HORIZON * pace, out=left, where=pace > 0)
        self._outlook[index] = lanes.value[index] + left
        best = lanes.to_beat(lanes.at_peak)[index]
        if self._checks_paths:
            is_below = ~lanes.converged[index] & (lanes.value[index] < best - _CLEARLY_BELOW)
            self._drop(self._on_known_paths(index[is_below]))
        return self._outlook[index] < best

    def lagging(self) -> Array:
        """Ask after the edges are marked, since the lane that the others waited for may be one."""
        lanes = self._lanes
        return lanes.under_way & (self._outlook < lanes.to_beat(lanes.at_peak))

    def _drop(self, index: Array) -> None:
        self._lanes.value[index] = self._outlook[index] = -np.inf

    def _behind_another(self, index: Array) -> Array:
        lanes = self._lanes
        rising = index[np.argsort(lanes.value[index])]
        places = np.column_stack([np.arcsinh(self._from_origin(lanes)[rising]), lanes.owner[rising]])
        lower = rising[KDTree(places).query_pairs(_JOINED, np.inf, output_type="ndarray")[:, 0]]
        return lower[~lanes.converged[lower]]

    def _on_known_paths(self, index: Array) -> Array:
        if not len(index):
            return index
        lanes, settled = self._lanes, np.flatnonzero(self._lanes.at_peak)
        follower, leader = np.nonzero(lanes.owner[index, None] == lanes.owner[settled])
        paths = np.array(self._points)[:, settled[leader]]  # iterations × pairs × positions
        is_near = (np.abs(paths - lanes.point[index[follower]]) < _PATH_WIDTH).all(axis=2).any(axis=0)
        return index[follower[is_near]]
