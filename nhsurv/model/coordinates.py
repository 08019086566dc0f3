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


def _absorbs_alike(specification: Specification) -> bool:
    """Whether a factor on the hazard moves the links of all rows alike, whatever covariates act on them."""
    family, targets = specification.family, {block.target for block in specification.blocks if not block.strata}
    # A column for each of two rows, which differ in those links.
    links = np.array(family.generic_links())[:, None] + np.outer(
        [name in targets for name in family.parameter_names], [0, 1]
    )
    moves = np.array(specification.absorption.absorb(family, list(links), np.ones(2))) - links
    return bool(np.allclose(moves[:, 0], moves[:, 1], rtol=1e-9, atol=0))


def absorbs_shift(specification: Specification, loading: Array) -> bool:
    """Whether the baseline can make up for a constant that is added to a linear predictor with that loading."""
    free = np.array([np.isnan(specification.held[positions]).all() for positions in specification.baselines.T])
    if _is_factor_absorbed(specification) and loading[specification.factor]:
        return all(free[slot] for slot in specification.absorption.slots) and _absorbs_alike(specification)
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
            elif not absorbs_shift(specification, loading):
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

    @property
    def is_linear(self) -> bool:
        """It is, unless the family takes up a factor on its hazard."""
        return not (len(self.centre) and _is_factor_absorbed(self.specification))

    def jacobian(self, points: Array) -> Array:
        """d(vector)/d(point), at one point or at each of several."""
        specification, size, whole = self.specification, len(self.centre), points.shape[-1]
        jacobian = np.diag(np.r_[1 / self.spread, np.ones(whole - size)])
        for span, loading in zip(specification.spans, specification.loadings, strict=True):
            jacobian[specification.baselines, span] -= np.outer(loading, self.centre[span] / self.spread[span])
        jacobian = np.broadcast_to(jacobian @ self._rotate(np.eye(whole), forward=False).T, (*points.shape, whole))
        if self.is_linear:
            return jacobian
        jacobian, moved = jacobian.copy(), specification.baselines[:, specification.absorption.slots].ravel()
        above, below = (self.to_vector(points[..., None, :] + step * np.eye(whole)) for step in (_STEP, -_STEP))
        jacobian[..., moved, :] = (above - below)[..., moved].mT / (2 * _STEP)
        jacobian[..., specification.baselines[:, specification.factor], :size] = 0.0
        return jacobian
