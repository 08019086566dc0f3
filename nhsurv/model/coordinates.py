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
from nhsurv.model.layout import Layout
from nhsurv.model.specification import Specification

_STEP = 1e-5  # for a central difference


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The map between the user's vector and the optimiser's *point*."""

    specification: Specification
    centre: Array
    spread: Array

    @classmethod
    def of(cls, specification: Specification, sample: Sample) -> Coordinates:
        layout = specification.layout
        if not layout.first_slot:
            return cls(specification, np.empty(0), np.empty(0))
        centre, spread, _ = moments(sample.designs, Subjects(sample).over_follow_up)
        for block, span, loading in zip(specification.blocks, layout.spans, layout.loadings, strict=True):
            if block.strata:
                centre[span], spread[span] = 0.0, 1.0
            # Where the intercept is held, centring would change the model.
            elif not layout.absorbs_shift(loading):
                centre[span], spread[span] = 0.0, np.hypot(spread[span], centre[span])
        return cls(specification, centre, np.where(spread > 0, spread, 1.0))

    @property
    def layout(self) -> Layout:
        return self.specification.layout

    @property
    def scales(self) -> Array:
        """For each position, the spread of its covariate, or 1."""
        return np.r_[self.spread, np.ones(len(self.layout.law.parameters))]

    def standardise(self, designs: Sequence[Array], rows: Array | slice = slice(None)) -> list[Array]:
        result = []
        for design, span in zip(designs, self.layout.spans, strict=True):
            part = design[rows].copy() if isinstance(rows, slice) else design[rows]
            part -= self.centre[span]
            part *= 1 / self.spread[span]
            result.append(part)
        return result

    def _move_baselines(self, vector: Array, sign: int) -> None:
        """In place, from covariates 0 to their centre, or with sign −1 back."""
        layout = self.layout
        levels = [vector[..., span] @ self.centre[span] for span in layout.spans]
        shift = sign * np.stack(levels, axis=-1) @ layout.loadings
        links = vector[..., layout.baselines] + shift[..., None, :]  # … × strata × slots
        if layout.has_idle_factor and shift[..., layout.factor].any():
            links = np.stack(layout.times_hazard(list(np.moveaxis(links, -1, 0)), links[..., layout.factor]), axis=-1)
            links[..., layout.factor] = 0.0
        vector[..., layout.baselines] = links

    def _rotate(self, values: Array, forward: bool) -> Array:
        """A copy with each baseline in the links of the rebased family, or back."""
        values, rotation = np.array(values), self.specification.rebased.family.rotation
        if rotation is not None:
            positions = self.layout.baselines[:, : len(rotation)]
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
        return self.layout.held * self.scales

    @property
    def is_linear(self) -> bool:
        """It is, unless the family takes up a factor on its hazard."""
        return not (len(self.centre) and self.layout.has_idle_factor)

    def jacobian(self, points: Array) -> Array:
        """d(vector)/d(point), at one point or at each of several."""
        layout, size, whole = self.layout, len(self.centre), points.shape[-1]
        jacobian = np.diag(1 / self.scales)
        for span, loading in zip(layout.spans, layout.loadings, strict=True):
            jacobian[layout.baselines, span] -= np.outer(loading, self.centre[span] / self.spread[span])
        jacobian = np.broadcast_to(jacobian @ self._rotate(np.eye(whole), forward=False).T, (*points.shape, whole))
        if self.is_linear:
            return jacobian
        jacobian, moved = jacobian.copy(), layout.baselines[:, layout.level_slots].ravel()
        above, below = (self.to_vector(points[..., None, :] + step * np.eye(whole)) for step in (_STEP, -_STEP))
        jacobian[..., moved, :] = (above - below)[..., moved].mT / (2 * _STEP)
        jacobian[..., layout.baselines[:, layout.factor], :size] = 0.0
        return jacobian
