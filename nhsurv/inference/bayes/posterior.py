"""The posterior density of a fit's model, with its derivatives and its peaks."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import optimize

from nhsurv._errors import ConvergenceError
from nhsurv._types import Array
from nhsurv.estimation.fit import Fit
from nhsurv.inference.bayes.priors import Prior
from nhsurv.model.blocks import row_chunks
from nhsurv.model.objective import Objective

_CLIMBED = 3  # of the prior's candidates, the highest
# A start this far below the best, such as a slow limit's, is not climbed: scipy's step would overflow and never return.
_MOST_BELOW = 1e12
_STIFFNESS = 1e14  # the stiffness of a spline's constraints, at which no draw has a negative hazard
_ROWS_AT_ONCE = 10_000_000  # rows × positions: about a second's work, after which the progress bar moves


@dataclass(frozen=True, eq=False)
class Density:
    """The log posterior at *positions*, which are the estimated part of the point. Callers silence numpy."""

    fit: Fit
    prior: Prior
    progress: Callable[[int], object] | None = None  # is told the number of positions that were evaluated

    @cached_property
    def _objective(self) -> Objective:
        return self.fit.objective.plus(self.prior.term)

    @property
    def rows(self) -> int:
        return self._objective.rows

    @property
    def at_once(self) -> int:
        """How many positions to evaluate between two reports of progress."""
        return max(_ROWS_AT_ONCE // self.rows, 1)

    def named_points(self, positions: Array) -> Array:
        """With two like parts of a mixture in a fit's order, unless the user's priors tell them apart."""
        points = self.fit.points(positions)
        if not self.fit.specification.family.has_like_parts:
            return points
        sources, signs = (
            each.reshape(points.shape) for each in self.fit.reordering(points.reshape(-1, points.shape[-1]))
        )
        ordered = signs * np.take_along_axis(points, sources, axis=-1)
        return ordered if np.allclose(self.prior.log_density(ordered), self.prior.log_density(points)) else points

    def __call__(self, positions: Array) -> Array:
        total = np.empty(len(positions))
        for part in row_chunks(len(positions), self.at_once):
            total[part] = self._objective.softened(_STIFFNESS)(self.fit.points(positions[part]), order=0)[0]
            if self.progress:
                self.progress(len(total[part]))
        return np.where(np.isfinite(total), total, -np.inf)

    def derivatives(self, positions: Array) -> tuple[Array, Array]:
        """The gradients and minus the Hessians. Where they are undefined, those of a standard normal's peak."""
        _, gradients, hessians = self._objective(self.fit.points(positions))
        free = self.fit.layout.free
        gradients, hessians = gradients[:, free], hessians[:, free[:, None], free]
        undefined = ~np.isfinite(gradients.sum(axis=1) + hessians.sum(axis=(1, 2)))
        gradients[undefined], hessians[undefined] = 0.0, -np.eye(len(free))
        return gradients, -hessians

    def _climb(self, start: Array) -> Array:
        derivatives = lru_cache(maxsize=2)(lambda position: self.derivatives(np.array([position])))
        return optimize.minimize(
            lambda position: -self(position[None])[0],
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
        return np.array(points)[:, fit.layout.free]

    def peaks(self, rng: np.random.Generator) -> Array:
        """Positions, not all distinct. The likelihood's own maximum may lie far outside the priors, at a limit."""
        candidates = self.prior.candidates(rng)[:, self.fit.layout.free]
        starts = np.vstack([self._maxima(), candidates[np.argsort(-self(candidates))[:_CLIMBED]]])
        heights = self(starts)
        starts = starts[heights > heights.max() - _MOST_BELOW]
        if not len(starts):
            raise ConvergenceError("The posterior is zero wherever the priors have mass. Check their ranges.")
        return np.array([self._climb(start) for start in starts])
