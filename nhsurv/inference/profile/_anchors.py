"""Points that stand for the region where the likelihood is high, each with a quadratic model of its surroundings."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.inference.profile._constrained import Box

_LEAST_INFORMATION = 8.0  # ridges curve, so a model is trusted for about 0.7 of a link's unit
ROOMY = 0.6  # an anchor that has used less than this share of the drop leaves room to explore from
_INSIDE, _RAY_STEPS, _RAY_FACTORS = 0.9, 3, (0.3, 2.0)  # a ray aims at this share of the drop, in so many bounded steps
_APART = 1.0  # the length of a stretch of ridge, from any point of which an ascent finds the same end


def axes_of(hessians: Array, least_information: float = _LEAST_INFORMATION) -> Array:
    """Square roots of the local covariances."""
    curvature, vectors = np.linalg.eigh(-hessians)
    return vectors / np.sqrt(np.maximum(np.abs(curvature), least_information))[:, None]


def along(axes: Array, gradient: Array) -> Array:
    return (gradient[..., None, :] @ axes)[..., 0, :]


def _distances(some: Array, others: Array, box: Box) -> Array:
    return cdist(box.compressed(some), box.compressed(others), "chebyshev")


@dataclass(frozen=True, eq=False)
class Divide:
    """One fit's points before the saddles that part it from hard edges, and its points past them."""

    before: Array
    past: Array
    box: Box
    span: slice  # of that fit's positions

    def is_crossed(self, x: Array) -> bool:
        past, before = (_distances(x[None, self.span], side, self.box).min() for side in (self.past, self.before))
        return bool(past < before)


@dataclass(frozen=True, eq=False)
class Anchors:
    """The first is the estimate. `level` is the log-likelihood less its maximum."""

    x: Array
    level: Jet
    box: Box
    divides: tuple[Divide, ...] = ()

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, which: Array) -> Anchors:
        return Anchors(self.x[which], self.level[which], self.box, self.divides)

    @cached_property
    def axes(self) -> Array:
        return axes_of(self.level.hessian)

    def distances(self, x: Array) -> Array:
        """From each of some points to each anchor."""
        return _distances(x, self.x, self.box)

    def boundary(self, height: Callable[[Array], Array], drop: float, count: int) -> Array:
        """Points just inside the region's boundary, on rays from the anchors. `height` gives values of `level`.

        The first rays lead from the estimate to Wald's limits of each position, and the others lie at random.
        """
        size, roomy = self.x.shape[1], np.flatnonzero(self.level.value > -ROOMY * drop)
        rng, axes = np.random.default_rng(0), axes_of(self.level.hessian[roomy], least_information=1.0)
        directions = np.vstack([axes[0], -axes[0], rng.standard_normal((count, size))])
        origins = np.r_[np.zeros(2 * size + count // 2, int), rng.integers(len(roomy), size=count - count // 2)]
        rays = (axes[origins] @ (directions / np.linalg.norm(directions, axis=1, keepdims=True))[..., None])[..., 0]
        starts, start_level = self.x[roomy[origins]], self.level.value[roomy[origins]]
        wanted_fall, found = _INSIDE * (drop + start_level), starts.copy()
        lengths, longest_inside = np.sqrt(2 * wanted_fall), np.zeros(len(rays))
        for _ in range(_RAY_STEPS):
            x = np.clip(starts + lengths[:, None] * rays, self.box.lower, self.box.upper)
            level = np.nan_to_num(height(x), nan=-np.inf)
            is_further = (level > -drop) & (lengths > longest_inside)
            found[is_further], longest_inside[is_further] = x[is_further], lengths[is_further]
            # The fall grows as the square of the length.
            lengths = lengths * np.clip(np.sqrt(wanted_fall / np.maximum(start_level - level, 0.0)), *_RAY_FACTORS)
        return found

    @cached_property
    def are_near(self) -> Array:
        """For each pair, whether they lie on the same stretch of a ridge."""
        return self.distances(self.x) < _APART
