"""Points that stand for the region where the likelihood is high, each with a quadratic model of its surroundings."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.inference.profile._ascent import Box

_LEAST_INFORMATION = 8.0  # ridges curve, so a model is trusted for about 0.7 of a link's unit
_APART = 1.0  # the length of a stretch of ridge, from any point of which an ascent finds the same end


def axes_of(hessians: Array, least_information: float = _LEAST_INFORMATION) -> Array:
    """Square roots of the local covariances."""
    curvature, vectors = np.linalg.eigh(-hessians)
    return vectors / np.sqrt(np.maximum(np.abs(curvature), least_information))[:, None]


def along(axes: Array, gradient: Array) -> Array:
    return (gradient[..., None, :] @ axes)[..., 0, :]


def _distances(some: Array, others: Array, origin: Array) -> Array:
    """They shrink away from the origin, where ridges straighten."""
    return cdist(np.arcsinh(some - origin), np.arcsinh(others - origin), "chebyshev")


@dataclass(frozen=True, eq=False)
class Divide:
    """One fit's points before the saddles that part it from hard edges, and its points past them."""

    before: Array
    past: Array
    origin: Array
    span: slice  # of that fit's positions

    def is_crossed(self, x: Array) -> bool:
        past, before = (_distances(x[None, self.span], side, self.origin).min() for side in (self.past, self.before))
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
        return _distances(x, self.x, self.box.origin)

    @cached_property
    def are_near(self) -> Array:
        """For each pair, whether they lie on the same stretch of a ridge."""
        return self.distances(self.x) < _APART
