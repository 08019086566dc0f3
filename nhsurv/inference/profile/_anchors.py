"""Points that stand for the region where the likelihood is high, each with a quadratic model of its surroundings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.inference.profile._ascent import Box

_LEAST_INFORMATION = 8.0  # ridges curve, so a model is trusted for about 0.7 of a link's unit
WELL_INSIDE = 0.6  # an anchor that has used less than this share of the drop leaves room to explore from
_INSIDE, _RAY_STEPS, _RAY_FACTORS = 0.9, 3, (0.3, 2.0)  # a ray aims at this share of the drop, in so many bounded steps
_APART = 1.0  # the length of a stretch of ridge, from any point of which an ascent finds the same end


def axes_of(hessians: Array, least_information: float = _LEAST_INFORMATION) -> Array:
    """Square roots of the local covariances."""
    curvature, vectors = np.linalg.eigh(-hessians)
    return vectors / np.sqrt(np.maximum(np.abs(curvature), least_information))[:, None]


def along(axes: Array, gradient: Array) -> Array:
    return (gradient[..., None, :] @ axes)[..., 0, :]


@dataclass(frozen=True, eq=False)
class Anchors:
    """Of a batch of regions. Each region's estimate comes before its other anchors."""

    x: Array
    owner: Array  # the number of each one's region
    level: Jet  # the log-likelihood less its maximum
    box: Box

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, which: Array) -> Anchors:
        return Anchors(self.x[which], self.owner[which], self.level[which], self.box)

    def joined(self, others: Sequence[Anchors]) -> Anchors:
        parts = [self, *others]
        x, owner = np.vstack([each.x for each in parts]), np.concatenate([each.owner for each in parts])
        return replace(self, x=x, owner=owner, level=Jet.join([each.level for each in parts]))

    @cached_property
    def estimates(self) -> Array:
        """For each region, the number of its first anchor."""
        return np.unique(self.owner, return_index=True)[1]

    @cached_property
    def axes(self) -> Array:
        return axes_of(self.level.hessian)

    def distances(self, x: Array, owners: Array) -> Array:
        """From each of some points to each anchor; infinite to those of another region."""
        apart = cdist(self.box.compressed(x), self.box.compressed(self.x), "chebyshev")
        return np.where(owners[:, None] == self.owner, apart, np.inf)

    def near(self, numbers: Array) -> Array:
        """For each of some anchors, which others lie on the same stretch of a ridge."""
        return self.distances(self.x[numbers], self.owner[numbers]) < _APART

    def pairs_within(self, distance: float) -> Array:
        """Pairs × 2: the numbers of the anchors of one region that are so close. It must be less than 1."""
        places = np.column_stack([self.box.compressed(self.x), self.owner])
        return KDTree(places).query_pairs(distance, np.inf, output_type="ndarray")

    def boundary(self, height: Callable[[Array, Array], Array], drop: float, count: int) -> tuple[Array, Array]:
        """Points just inside the regions' boundaries, on rays from the anchors, and their owners.

        `height` gives values of `level`. Half the rays of each region lead from its estimate, in random directions.
        """
        inner = np.union1d(np.flatnonzero(self.level.value > -WELL_INSIDE * drop), self.estimates)
        rng, count = np.random.default_rng(0), count * len(self.estimates) // 2
        origins = np.r_[np.resize(self.estimates, count), rng.choice(inner, count)]
        distinct, places = np.unique(origins, return_inverse=True)
        directions = rng.standard_normal((len(origins), self.x.shape[1], 1))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        rays = (axes_of(self.level.hessian[distinct], least_information=1.0)[places] @ directions)[..., 0]
        starts, start_level, owners = self.x[origins], self.level.value[origins], self.owner[origins]
        wanted_fall, found = _INSIDE * (drop + start_level), starts.copy()
        lengths, longest_inside = np.sqrt(2 * wanted_fall), np.zeros(len(rays))
        for _ in range(_RAY_STEPS):
            x = self.box[owners].clip(starts + lengths[:, None] * rays)
            level = np.nan_to_num(height(x, owners), nan=-np.inf)
            is_further = (level > -drop) & (lengths > longest_inside)
            found[is_further], longest_inside[is_further] = x[is_further], lengths[is_further]
            # The fall grows as the square of the length.
            lengths = lengths * np.clip(np.sqrt(wanted_fall / np.maximum(start_level - level, 0.0)), *_RAY_FACTORS)
        return found, owners
