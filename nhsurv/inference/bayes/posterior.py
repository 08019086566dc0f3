"""The posterior density of a fit's model, with its derivatives and its peaks."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import optimize, stats

from nhsurv._errors import ConvergenceError
from nhsurv._types import Array
from nhsurv.estimation.fit import Fit
from nhsurv.inference.bayes.priors import default_priors, draw_links, given_priors, log_density

_STEP = 1e-4  # for the priors' derivatives, which scipy does not give
_CANDIDATES = 200  # draws from the priors, of which the highest few are climbed
_CLIMBED = 3
# A start this far below the best, such as a slow limit's, is not climbed: scipy's step would overflow and never return.
_MOST_BELOW = 1e12
_STIFFNESS = 1e14  # the stiffness of a spline's constraints, at which no draw has a negative hazard
_KEPT_PARAMETERS, _KEPT_COEFFICIENTS = 0.3, 0.9  # how often a candidate keeps an estimate


class Density:
    """The log posterior at *positions*, which are the estimated part of the point. Callers silence numpy."""

    def __init__(self, fit: Fit, priors: Mapping[str, Any], rng: np.random.Generator) -> None:
        self.fit, self.free = fit, fit.layout.free
        self.given = given_priors(fit, priors)
        self.defaults = default_priors(fit, [index for index in self.free if index not in self.given])
        self._objective = fit.objective.plus(self._prior)
        entries = fit.layout.entries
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
        sources, signs = (
            each.reshape(points.shape) for each in self.fit.reordering(points.reshape(-1, points.shape[-1]))
        )
        ordered = signs * np.take_along_axis(points, sources, axis=-1)
        return ordered if np.allclose(self._log_prior(ordered), self._log_prior(points)) else points

    @cached_property
    def _sharing(self) -> list[list[int]]:
        """Positions with one prior, which is evaluated for all of them at once."""
        shared = defaultdict(list)
        for index, prior in self.defaults.items():
            shared[prior, self.fit.layout.entries[index].parameter].append(index)
        return [*shared.values(), *([index] for index in self.given)]

    def _log_priors(self, points: Array, step: float = 0.0) -> Array:
        """Of each position, with its link moved by the step. The user's priors apply to the vector."""
        entries, densities = self.fit.layout.entries, np.zeros(points.shape)
        vectors = self.fit.coordinates.to_vector(points) if self.given else points
        for positions in self._sharing:
            first = positions[0]
            prior, links = (self.given[first], vectors) if first in self.given else (self.defaults[first], points)
            densities[..., positions] = log_density(prior, entries[first], links[..., positions] + step)
        return densities

    def _log_prior(self, points: Array) -> Array:
        coordinates, given, total = self.fit.coordinates, list(self.given), self._log_priors(points).sum(axis=-1)
        if given and not coordinates.is_linear:  # the user's priors are densities of the vector
            total += np.linalg.slogdet(coordinates.jacobian(points)[..., given, :][..., given])[1]
        return np.asarray(total)

    def __call__(self, positions: Array) -> Array:
        total = self._objective.softened(_STIFFNESS)(self.fit.points(positions), order=0)[0]
        return np.where(np.isfinite(total), total, -np.inf)

    @cached_property
    def _least_curvatures(self) -> Array:
        """A uniform prior has no curvature, and yet the posterior is no wider than it."""
        least = np.full(len(self.fit.point), -np.inf)
        for index in self.given:
            least[index] = stats.iqr(self._drawn[index], scale="normal", nan_policy="omit") ** -2
        return least

    def _prior(self, points: Array, order: int) -> tuple[Array, Array, Array]:
        """The log prior, as a term of the objective."""
        if not order:
            return self._log_prior(points), np.empty(0), np.empty(0)
        below, here, above = (self._log_priors(points, step) for step in (-_STEP, 0.0, _STEP))
        is_inside = np.isfinite(below + above)
        slopes = np.where(is_inside, (above - below) / (2 * _STEP), 0.0)
        curvatures = np.fmax(np.where(is_inside, (2 * here - above - below) / _STEP**2, 0.0), self._least_curvatures)
        size = points.shape[1]
        is_given = np.isin(np.arange(size), list(self.given))
        directions = np.where(is_given[:, None], self.fit.coordinates.jacobian(points), np.eye(size))
        gradients, hessians = (slopes[:, None] @ directions)[:, 0], -(directions.mT * curvatures[:, None]) @ directions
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
        coordinates, entries = self.fit.coordinates, self.fit.layout.entries

        def mixed(values: Array, priors: Mapping[int, Any]) -> Array:
            for index in priors:
                share = _KEPT_PARAMETERS if entries[index].parameter else _KEPT_COEFFICIENTS
                is_kept = rng.random(_CANDIDATES) < share
                values[:, index] = np.where(is_kept, values[:, index], self._drawn[index])
            return values

        points = mixed(np.tile(self.fit.point, (_CANDIDATES, 1)), self.defaults)
        return coordinates.to_point(mixed(coordinates.to_vector(points), self.given))[:, self.free]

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
        candidates = self._candidates(rng)
        starts = np.vstack([self._maxima(), candidates[np.argsort(-evaluate(candidates))[:_CLIMBED]]])
        heights = self(starts)
        starts = starts[heights > heights.max() - _MOST_BELOW]
        if not len(starts):
            raise ConvergenceError("The posterior is zero wherever the priors have mass. Check their ranges.")
        return np.array([self._climb(start, evaluate) for start in starts])
