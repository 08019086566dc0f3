"""The posterior density of a fit's model, with its derivatives and its peaks."""

import contextlib
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import optimize

from nhsurv._errors import ConvergenceError
from nhsurv._types import Array
from nhsurv.estimation.fit import Fit
from nhsurv.inference.bayes.priors import Prior

_CLIMBED = 3  # of the prior's candidates, the highest
# A start this far below the best, such as a slow limit's, is not climbed: scipy's step would overflow and never return.
_MOST_BELOW = 1e12
_STIFFNESS = 1e14  # the stiffness of a spline's constraints, at which no draw has a negative hazard


class Density:
    """The log posterior at *positions*, which are the estimated part of the point. Callers silence numpy."""

    def __init__(self, fit: Fit, priors: Mapping[str, Any], rng: np.random.Generator) -> None:
        self.fit, self.free = fit, fit.layout.free
        self._prior = Prior(fit, priors, rng)
        self._objective = fit.objective.plus(self._prior.term)

    @property
    def rows(self) -> int:
        return self._objective.rows

    def named_points(self, positions: Array) -> Array:
        """With two like parts of a mixture in a fit's order, unless the user's priors tell them apart."""
        points = self.fit.points(positions)
        if not self.fit.specification.family.has_like_parts:
            return points
        sources, signs = (
            each.reshape(points.shape) for each in self.fit.reordering(points.reshape(-1, points.shape[-1]))
        )
        ordered = signs * np.take_along_axis(points, sources, axis=-1)
        return ordered if np.allclose(self._prior.log_density(ordered), self._prior.log_density(points)) else points

    def __call__(self, positions: Array) -> Array:
        total = self._objective.softened(_STIFFNESS)(self.fit.points(positions), order=0)[0]
        return np.where(np.isfinite(total), total, -np.inf)

    def derivatives(self, positions: Array) -> tuple[Array, Array]:
        """The gradients and minus the Hessians. Where they are undefined, those of a standard normal's peak."""
        _, gradients, hessians = self._objective(self.fit.points(positions))
        gradients, hessians = gradients[:, self.free], hessians[:, self.free[:, None], self.free]
        undefined = ~np.isfinite(gradients.sum(axis=1) + hessians.sum(axis=(1, 2)))
        gradients[undefined], hessians[undefined] = 0.0, -np.eye(len(self.free))
        return gradients, -hessians

    def _climb(self, start: Array, evaluate: Callable[[Array], Array]) -> Array:
        derivatives = lru_cache(maxsize=2)(lambda position: self.derivatives(np.array([position])))
        return optimize.minimize(
            lambda position: -evaluate(position[None])[0],
            start,
            jac=lambda position: -derivatives(tuple(position))[0][0],
            hess=lambda position: derivatives(tuple(position))[1][0],
            method="trust-ncg",
            options={"gtol": 0.01, "maxiter": 60},
        ).x

    def _maxima(self) -> Array:
        """The peaks of the likelihood."""
        fit, points = self.fit, [self.fit.point]
        for rival in fit.diagnosis.other_maxima:
            with contextlib.suppress(ValueError):  # it ran to the very end of a range
                points.append(fit.coordinates.to_point(fit.layout.start_from(rival.params)))
        return np.array(points)[:, self.free]

    def peaks(self, rng: np.random.Generator, evaluate: Callable[[Array], Array]) -> Array:
        """Positions, not all distinct. The likelihood's own maximum may lie far outside the priors, at a limit.

        `evaluate` is this density, for a caller who shows the progress.
        """
        candidates = self._prior.candidates(rng)[:, self.free]
        starts = np.vstack([self._maxima(), candidates[np.argsort(-evaluate(candidates))[:_CLIMBED]]])
        heights = self(starts)
        starts = starts[heights > heights.max() - _MOST_BELOW]
        if not len(starts):
            raise ConvergenceError("The posterior is zero wherever the priors have mass. Check their ranges.")
        return np.array([self._climb(start, evaluate) for start in starts])
