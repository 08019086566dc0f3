"""The posterior density of a fit's model, with its derivatives and its peaks."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import optimize, stats

from nhsurv._errors import ConvergenceError
from nhsurv._types import Array
from nhsurv.estimation.fit import Fit
from nhsurv.inference.bayes.priors import default_priors, draw_links, given_priors, log_density
from nhsurv.search.mixtures import in_order

_STEP = 1e-4  # for the priors' derivatives, which scipy does not give
_CANDIDATES = 200  # draws from the priors, of which the highest few are climbed
_CLIMBED = 3
# A start this far below the best, such as a slow limit's, is not climbed: scipy's step would overflow and never return.
_HOPELESS = 1e12
_WALL = 1e14  # the stiffness of a spline's constraints, at which no draw has a negative hazard
_KEPT_PARAMETERS, _KEPT_COEFFICIENTS = 0.3, 0.9  # how often a candidate keeps an estimate


class Density:
    """The log posterior at *positions*, which are the estimated part of the point. Callers silence numpy."""

    def __init__(self, fit: Fit, priors: Mapping[str, Any], rng: np.random.Generator) -> None:
        self.fit, self.free = fit, fit.specification.free
        self.given = given_priors(fit, priors)
        self.defaults = default_priors(fit, [index for index in self.free if index not in self.given])
        self._objective = fit.objective.plus(self._prior)
        entries = fit.specification.entries
        self._drawn = {
            index: draw_links(prior, entries[index], _CANDIDATES, rng)
            for index, prior in (self.defaults | self.given).items()
        }

    @property
    def rows(self) -> int:
        return self._objective.rows

    def named_points(self, positions: Array) -> Array:
        """With two like parts of a mixture in a fit's order, unless the user's priors tell them apart."""
        points = self.fit.points(positions)
        if not self.fit.specification.family.has_like_parts:
            return points
        ordered = in_order(self.fit.rebased, points.reshape(-1, points.shape[-1])).reshape(points.shape)
        return ordered if np.allclose(self._log_prior(ordered), self._log_prior(points)) else points

    def _priors(self, points: Array) -> Iterator[tuple[int, Any, Array]]:
        """Each prior with its position and the links that it applies to."""
        vectors = self.fit.coordinates.to_vector(points) if self.given else points
        for priors, values in ((self.defaults, points), (self.given, vectors)):
            for index, prior in priors.items():
                yield index, prior, values[..., index]

    def _log_prior(self, points: Array) -> Array:
        entries, coordinates, given = self.fit.specification.entries, self.fit.coordinates, list(self.given)
        total = np.sum(
            [log_density(prior, entries[index], links) for index, prior, links in self._priors(points)], axis=0
        )
        if given and not coordinates.is_linear:  # the user's priors are densities of the vector
            total += np.linalg.slogdet(coordinates.jacobian(points)[..., given, :][..., given])[1]
        return np.asarray(total)

    def __call__(self, positions: Array) -> Array:
        total = self._objective.softened(_WALL)(self.fit.points(positions), order=0)[0]
        return np.where(np.isfinite(total), total, -np.inf)

    @cached_property
    def _least_curvatures(self) -> dict[int, float]:
        """A uniform prior has no curvature, and yet the posterior is no wider than it."""
        return {index: stats.iqr(self._drawn[index], scale="normal", nan_policy="omit") ** -2 for index in self.given}

    def _prior(self, points: Array, order: int) -> tuple[Array, Array, Array]:
        """The log prior, as a term of the objective."""
        entries, shape = self.fit.specification.entries, points.shape if order else (0, 0)
        gradients, hessians = np.zeros(shape), np.zeros((*shape, shape[1]))
        if not order:
            return self._log_prior(points), gradients, hessians
        jacobians = self.fit.coordinates.jacobian(points)
        for index, prior, links in self._priors(points):
            below, here, above = log_density(prior, entries[index], links + _STEP * np.array([[-1], [0], [1]]))
            is_inside = np.isfinite(below + above)
            slope = np.where(is_inside, (above - below) / (2 * _STEP), 0.0)
            curvature = np.where(is_inside, (2 * here - above - below) / _STEP**2, 0.0)
            curvature = np.fmax(curvature, self._least_curvatures.get(index, -np.inf))
            direction = jacobians[:, index] if index in self.given else np.eye(len(entries))[[index]]
            gradients = gradients + slope[:, None] * direction
            hessians = hessians - curvature[:, None, None] * direction[:, None] * direction[..., None]
        return self._log_prior(points), gradients, hessians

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

    def _candidates(self, rng: np.random.Generator) -> Array:
        """The estimates, with some of them replaced by draws from their priors."""
        coordinates, entries = self.fit.coordinates, self.fit.specification.entries

        def mixed(values: Array, priors: Mapping[int, Any]) -> Array:
            for index in priors:
                is_kept = rng.random(_CANDIDATES) < (
                    _KEPT_PARAMETERS if entries[index].parameter else _KEPT_COEFFICIENTS
                )
                values[:, index] = np.where(is_kept, values[:, index], self._drawn[index])
            return values

        points = mixed(np.tile(self.fit.point, (_CANDIDATES, 1)), self.defaults)
        return coordinates.to_point(mixed(coordinates.to_vector(points), self.given))[:, self.free]

    def _maxima(self) -> Array:
        """The peaks of the likelihood."""
        fit, points = self.fit, [self.fit.point]
        for rival in fit.diagnosis.other_maxima:
            with contextlib.suppress(ValueError):  # it ran to the very end of a range
                points.append(fit.coordinates.to_point(fit.specification.start_from(rival.params)))
        return np.array(points)[:, self.free]

    def peaks(self, rng: np.random.Generator, evaluate: Callable[[Array], Array]) -> Array:
        """Positions, not all distinct. The likelihood's own maximum may lie far outside the priors, at a limit.

        `evaluate` is this density, for a caller who shows the progress.
        """
        candidates = self._candidates(rng)
        starts = np.vstack([self._maxima(), candidates[np.argsort(-evaluate(candidates))[:_CLIMBED]]])
        heights = self(starts)
        starts = starts[heights > heights.max() - _HOPELESS]
        if not len(starts):
            raise ConvergenceError("The posterior is zero wherever the priors have mass. Check their ranges.")
        return np.array([self._climb(start, evaluate) for start in starts])
