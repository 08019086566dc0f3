"""The optimiser's coordinates: covariates centred and scaled, so that shifting or rescaling one changes nothing.

A point is evaluated with `Specification.rebased` and standardised designs.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import Sample
from nhsurv.data.rows.subjects import Subjects
from nhsurv.model.blocks import moments
from nhsurv.model.specification import Specification

_STEP = 1e-5  # for a central difference


def _is_factor_absorbed(specification: Specification) -> bool:
    """Whether the hazard factor is held at 1, because the family's own parameters can take it up."""
    return specification.effect == "hazard" and specification.factor is not None and not specification.has_intercept


def _absorbs_shift(specification: Specification, loading: Array) -> bool:
    free = np.array([np.isnan(specification.held[positions]).all() for positions in specification.baselines.T])
    if _is_factor_absorbed(specification) and loading[specification.factor]:
        # Covariates on the family's parameters would make the shift differ from row to row.
        targets = {block.target for block in specification.blocks if not block.strata}
        can_move = all(free[slot] for slot in specification.absorption.slots)
        return can_move and targets.isdisjoint(specification.family.parameter_names)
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
        centre, covariance = moments(sample.designs, Subjects(sample).over_follow_up)
        variance = np.maximum(np.diag(covariance), 0.0)
        for block, span, loading in zip(specification.blocks, specification.spans, specification.loadings, strict=True):
            if block.strata:
                centre[span], variance[span] = 0.0, 1.0
            # Where the intercept is held, centring would change the model.
            elif not _absorbs_shift(specification, loading):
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

    def _move_baselines(self, vector: Array, sign: int) -> None:
        """In place, from covariates 0 to their centre, or with sign −1 back."""
        specification, factor = self.specification, self.specification.factor
        levels = [vector[..., span] @ self.centre[span] for span in specification.spans]
        shift = sign * np.stack(levels, axis=-1) @ specification.loadings
        links = vector[..., specification.baselines] + shift[..., None, :]  # … × strata × slots
        if _is_factor_absorbed(specification) and shift[..., factor].any():
            own = list(np.moveaxis(links[..., :factor], -1, 0))
            absorbed = specification.absorption.absorb(specification.family, own, links[..., factor])
            links[..., :factor], links[..., factor] = np.stack(absorbed, axis=-1), 0.0
        vector[..., specification.baselines] = links

    def _rotate(self, values: Array, forward: bool) -> Array:
        """A copy with each baseline in the links of the rebased family, or back."""
        values, rotation = np.array(values), self.specification.rebased.family.rotation
        if rotation is not None:
            positions = self.specification.baselines[:, : len(rotation)]
            values[..., positions] = values[..., positions] @ (rotation if forward else np.linalg.inv(rotation)).T
        return values

    def to_vector(self, point: Array) -> Array:
        vector, size = self._rotate(point, forward=False), len(self.centre)
        if size:
            vector[..., :size] /= self.spread
            self._move_baselines(vector, -1)
        return vector

    def to_point(self, vector: Array) -> Array:
        point, size = np.array(vector), len(self.centre)
        if size:
            self._move_baselines(point, 1)
            point[..., :size] *= self.spread
        return self._rotate(point, forward=True)

    def held(self) -> Array:
        """The point's fixed values, with NaN where it is estimated. A shift never moves a held slot."""
        held = self.specification.held.copy()
        held[: len(self.spread)] *= self.spread
        return held

    def jacobians(self, points: Array) -> Array:
        """`jacobian` at each point. It is the same at all, unless the family takes up a factor on its hazard."""
        if len(self.centre) and _is_factor_absorbed(self.specification):
            return np.array([self.jacobian(point) for point in points])
        return np.broadcast_to(self.jacobian(points[0]), (*points.shape, points.shape[1]))

    def jacobian(self, point: Array) -> Array:
        """d(vector)/d(point)."""
        specification, size = self.specification, len(self.centre)
        jacobian = np.diag(np.r_[1 / self.spread, np.ones(len(point) - size)])
        for span, loading in zip(specification.spans, specification.loadings, strict=True):
            jacobian[specification.baselines, span] -= np.outer(loading, self.centre[span] / self.spread[span])
        jacobian = jacobian @ self._rotate(np.eye(len(point)), forward=False).T
        if size and _is_factor_absorbed(specification):
            steps, moved = _STEP * np.eye(len(point)), specification.baselines[:, specification.absorption.slots]
            jacobian[moved] = (self.to_vector(point + steps) - self.to_vector(point - steps)).T[moved] / (2 * _STEP)
            jacobian[specification.baselines[:, specification.factor], :size] = 0.0
        return jacobian
