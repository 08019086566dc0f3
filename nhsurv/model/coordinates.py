"""The optimiser's coordinates: covariates centred and scaled, so that shifting or rescaling one changes nothing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nhsurv._types import Array
from nhsurv.data.sample import Sample
from nhsurv.model.blocks import moments
from nhsurv.model.specification import Specification


def _moved_to(specification: Specification) -> int | None:
    """The parameter that takes up a shift of the hazard factor, where that factor is not itself estimated."""
    if specification.effect != "hazard" or specification.slots is specification.family:
        return None
    return specification.hazard_absorber[0]


def _absorbs_shift(specification: Specification, loading: Array) -> bool:
    free = np.isnan(specification.held[specification.n_coefficients :])
    target = _moved_to(specification)
    if target is not None and loading[-1]:
        return bool(free[target]) and all(block.is_main for block in specification.blocks)
    return bool(free[loading != 0].all())


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The map between the user's vector and the optimiser's *point*."""

    specification: Specification
    centre: Array
    spread: Array

    @classmethod
    def of(cls, specification: Specification, sample: Sample) -> Coordinates:
        if not specification.n_coefficients:
            return cls(specification, np.empty(0), np.empty(0))
        centre, covariance = moments(sample.designs, sample.counts)
        variance = np.maximum(np.diag(covariance), 0.0)
        for span, loading in zip(specification.spans, specification.loadings, strict=True):
            # Where the intercept is held, centring would change the model.
            if not _absorbs_shift(specification, loading):
                variance[span] += centre[span] ** 2
                centre[span] = 0.0
        return cls(specification, centre, np.where(variance > 0, np.sqrt(variance), 1.0))

    def standardise(self, designs: Sequence[Array], rows: Array | slice = slice(None)) -> list[Array]:
        result = []
        for design, span in zip(designs, self.specification.spans, strict=True):
            part = design[rows].copy() if isinstance(rows, slice) else design[rows]
            part -= self.centre[span]
            part *= 1 / self.spread[span]
            result.append(part)
        return result

    def _shift(self, vector: Array) -> Array:
        """The slots' links at the centre of the covariates, less their values at 0."""
        specification = self.specification
        levels = [vector[..., span] @ self.centre[span] for span in specification.spans]
        shift = np.stack(levels, axis=-1) @ specification.loadings
        target = _moved_to(specification)
        if target is not None:
            links = np.moveaxis(vector[..., specification.n_coefficients : -1], -1, 0).copy()
            links[target] = 0.0  # H is a power of this parameter, and the power depends on the others alone
            power = specification.family.evaluate("log_cumulative", 0.0, list(links), 1)[1 + target]
            shift[..., target] += shift[..., -1] / power
            shift[..., -1] = 0.0
        return shift

    def to_vector(self, point: Array) -> Array:
        vector, size = np.array(point), len(self.centre)
        if size:
            vector[..., :size] /= self.spread
            vector[..., size:] -= self._shift(vector)
        return vector

    def to_point(self, vector: Array) -> Array:
        point, size = np.array(vector), len(self.centre)
        if size:
            point[..., size:] += self._shift(vector)
            point[..., :size] *= self.spread
        return point

    def held(self) -> Array:
        """The point's fixed values, with NaN where it is estimated. A shift never moves a held slot."""
        held = self.specification.held.copy()
        held[: len(self.spread)] *= self.spread
        return held

    def jacobian(self, point: Array) -> Array:
        """d(vector)/d(point)."""
        specification, size = self.specification, len(self.centre)
        jacobian = np.diag(np.r_[1 / self.spread, np.ones(len(point) - size)])
        for span, loading in zip(specification.spans, specification.loadings, strict=True):
            jacobian[size:, span] = -np.outer(loading, self.centre[span] / self.spread[span])
        target = _moved_to(specification)
        if size and target is not None:
            steps = 1e-5 * np.eye(len(point))
            jacobian[size + target] = (self.to_vector(point + steps) - self.to_vector(point - steps))[
                :, size + target
            ] / 2e-5
            jacobian[-1, :size] = 0.0
        return jacobian
