"""A model's parameters as an estimand, each on its link scale."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.estimation.fit import Fit, ModelAtPoint
from nhsurv.families.derived import Derived
from nhsurv.inference.estimands.estimand import Estimand
from nhsurv.inference.estimands.terms import Space

MANY_STRATA = 6  # from here on, the others say enough of the coefficients for each to be profiled by itself
_LARGEST_ERROR = 2.5  # of a coefficient's z. Collinear covariates have more, and a far end of theirs is still an end


@dataclass(frozen=True, eq=False)
class Links(Estimand):
    """Linear combinations of the vector, and after them some of the family's customary parameters.

    Each is measured in its own unit, about the change that a step of 1 in the point can make.
    """

    model: ModelAtPoint
    weights: Array  # combinations × P
    customary: Sequence[Derived]
    origins: Array  # from which each cell is measured
    units: Array
    regions: Array | None = None  # for each cell, where the model is fitted to a batch of samples
    are_parameters = True
    unbounded_growth = 0.7  # toward a slow limit, one link may grow only as the log of another

    def __post_init__(self) -> None:
        object.__setattr__(self, "space", Space((cast(Fit, self.model),)))

    @classmethod
    def of(cls, fit: Fit, weights: Array, customary: Sequence[Derived] = ()) -> Links:
        count = len(weights) + len(customary)
        plain = cls(fit, weights, customary, np.zeros(count), np.ones(count))
        slopes = plain.at_estimates(1).gradient
        units = np.hypot.reduce(slopes, axis=1, initial=0.0)  # whose squares may overflow
        units = np.where(units > 0, units, 1.0)
        slopes = slopes / units[:, None]
        errors = np.sqrt(np.vecdot(slopes @ plain.space.covariance, slopes))
        is_coefficient = np.r_[weights[:, fit.layout.coefficients].any(axis=1), [0] * len(customary)]
        return replace(plain, units=units * np.fmax(is_coefficient * errors / _LARGEST_ERROR, 1.0))

    @classmethod
    def estimated(cls, fit: Fit) -> Links:
        return cls.of(fit, np.eye(len(fit.point))[fit.layout.free])

    def combinations(self, cells: Array) -> Links:
        """Only those, which are no customary parameters."""
        return Links(self.model, self.weights[cells], (), self.origins[cells], self.units[cells])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.weights) + len(self.customary), 1

    @cached_property
    def concerns(self) -> Array:
        """Among many strata, the ridges of one do little to the coefficients or to the others."""
        layout = self.model.layout
        others = np.array([entry.stratum is not None for entry in layout.entries]) & ~self.weights.any(axis=0)
        return ~others[layout.free] | (len(layout.baselines) < MANY_STRATA)

    @property
    def strata(self) -> Array:
        is_own = np.count_nonzero(self.weights[:, self.model.layout.baselines], axis=2) > 0  # combinations × strata
        return np.r_[np.where(is_own.sum(axis=1) == 1, is_own.argmax(axis=1), -1), [-1] * len(self.customary)]

    def owners(self, cells: Array) -> Array:
        return super().owners(cells) if self.regions is None else self.regions[cells]

    def table(self, x: Array, order: int) -> Jet:
        cells = np.tile(np.arange(self.shape[0]), len(x))
        return self.lanes(x.repeat(self.shape[0], axis=0), cells, order).reshape(len(x), *self.shape)

    def lanes(self, x: Array, cells: Array, order: int) -> Jet:
        """Without second derivatives, which are 0 for nearly all."""
        if self._linear is None:
            return self._evaluated(x, cells, order)
        at_start, jet = self._linear[cells], Jet.zeros((len(x),), x.shape[1], order)
        jet.value[:] = at_start.value + np.vecdot(at_start.gradient, x - self.space.centre)
        return Jet(jet.value, at_start.gradient, *jet.parts[2:]) if order else jet

    @cached_property
    def _linear(self) -> Jet | None:
        """Each cell's value and slopes at the model's point, if all are linear in x."""
        if self.customary or self.model.layout.family.has_like_parts or not self.model.coordinates.is_linear:
            return None
        cells = np.arange(self.shape[0])
        return self._evaluated(np.tile(self.space.centre, (len(cells), 1)), cells, 1)

    def _evaluated(self, x: Array, cells: Array, order: int) -> Jet:
        model, jet = self.model, Jet.zeros((len(x),), x.shape[1], order)
        points = model.points(x)
        # A mixture's likelihood is the same with two like parts exchanged, so their names follow their order.
        sources, signs = model.reordering(points)
        points = signs * np.take_along_axis(points, sources, axis=1)
        jet.value[:], slopes = self.by_vector(model.coordinates.to_vector(points), cells)
        if order:
            slopes = (slopes[:, None] @ model.coordinates.jacobian(points))[:, 0]
            jet.gradient[:] = (signs * np.take_along_axis(slopes, sources, axis=1))[:, self.space.positions]
        return jet.plus(-self.origins[cells]).times(1 / self.units[cells])

    def by_vector(self, vectors: Array, cells: Array) -> tuple[Array, Array]:
        """Each cell's value, and its slopes by the vector."""
        slopes = np.vstack([self.weights, np.zeros((len(self.customary), vectors.shape[1]))])[cells]
        values = np.where(slopes, slopes * vectors, 0.0).sum(axis=1)  # a held link may be infinite
        specification = self.model.specification
        own = specification.layout.baselines[0, : len(specification.family.parameters)]
        for cell, derived in enumerate(self.customary, len(self.weights)):
            lanes = np.flatnonzero(cells == cell)
            values[lanes], slopes[lanes[:, None], own] = derived.link_and_gradient(vectors[lanes[:, None], own])
        return values, slopes
