"""Many cells from a few: solve them in batches, until interpolation from the earlier ones predicts a whole batch."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from nhsurv._types import Array

_MOST_SOLVED = 2048
_CONVINCING = 50  # a batch of the worst cases need be no larger, except to keep the interpolations few
_SAME = 1e-12  # a squared distance between features
_SMOOTHING = 1e-4  # the solutions have errors of their own


class FarthestFirst:
    """Picks cells one by one, each as far as can be from those before, so that every batch tests the worst cases."""

    def __init__(self, features: Array) -> None:
        self._features, self._norms = features, np.vecdot(features, features)
        self._distance = np.full(len(features), np.inf)

    def take(self, count: int, first: int | None = None) -> Array:
        picked = []
        for _ in range(count):
            cell = int(self._distance.argmax()) if first is None else first
            if self._distance[cell] <= _SAME:
                break
            away = self._norms - 2 * (self._features @ self._features[cell]) + self._norms[cell]
            np.minimum(self._distance, away, out=self._distance)
            self._distance[cell], first = 0.0, None
            picked.append(cell)
        return np.array(picked, dtype=int)


def interpolated(solve: Callable[[Array], Array], features: Array, tolerance: Array, size: int) -> Array:
    """Cells × outputs, for outputs that are smooth in the features, and near 0 where the cheap answer is right.

    `solve` gives them for some cells, and the first batch has `size` of those. `tolerance` is for each cell.
    """
    if len(features) <= 2 * size:
        return solve(np.arange(len(features)))
    spread = FarthestFirst(features)
    solved = spread.take(size, int(np.argmax(features.sum(axis=1))))
    known = solve(solved)
    is_predicted = (np.abs(known) <= tolerance[solved, None]).all()
    while not is_predicted and len(solved) < _MOST_SOLVED:
        batch = spread.take(max(size, min(len(solved) // 2, _CONVINCING), len(solved) // 8))
        if not len(batch):
            break
        expected, found = _interpolate(features[solved], known, features[batch]), solve(batch)
        is_predicted = ((expected == found) | (np.abs(expected - found) <= tolerance[batch, None])).all()
        solved, known = np.r_[solved, batch], np.vstack([known, found])
    result = _interpolate(features[solved], known, features)
    result[solved] = known
    return result


def _interpolate(places: Array, known: Array, wanted: Array) -> Array:
    """A cell whose nearest neighbour has an open end has one too."""
    if np.isfinite(known).all():
        return RBFInterpolator(places, known, kernel="multiquadric", epsilon=1.0, smoothing=_SMOOTHING)(wanted)
    result = known[KDTree(places).query(wanted)[1]]
    for found, column in zip(result.T, known.T, strict=True):
        source, target = np.isfinite(column), np.isfinite(found)
        if target.any():
            found[target] = _interpolate(places[source], column[source], wanted[target])
    return result
