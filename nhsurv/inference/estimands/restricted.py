"""An estimand as a function of the coordinates of small subspaces."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.inference.estimands.estimand import Estimand


@dataclass(frozen=True, eq=False)
class Restricted(Estimand):
    """Some cells of an estimand, each in one subspace of x."""

    whole: Estimand
    cells: Array
    bases: Array  # subspaces × x × coordinates
    subspaces: Array  # that of each cell

    def __post_init__(self) -> None:
        for name in ("space", "range", "unbounded_growth", "is_contrast", "are_parameters"):
            object.__setattr__(self, name, getattr(self.whole, name))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cells), 1

    @property
    def cost(self) -> int:
        return self.whole.cost

    @property
    def concerns(self) -> Array:
        return np.ones(self.bases.shape[2], bool)

    @property
    def may_vanish_together(self) -> bool:
        return self.whole.may_vanish_together

    def owners(self, cells: Array) -> Array:
        return self.subspaces[cells]

    def condensed(self, size: int | None) -> Restricted:
        whole = self.whole.condensed(size)
        return self if whole is self.whole else replace(self, whole=whole)

    def at_estimates(self, order: int) -> Jet:
        jet = self.whole.at_estimates(order)
        return self.own_part(jet) if order else jet[self.cells]

    def table(self, x: Array, order: int) -> Jet:
        raise NotImplementedError

    def lanes(self, x: Array, cells: Array, order: int) -> Jet:
        bases = self.bases[self.owners(cells)]
        return self.whole.lanes_along(bases, (bases @ x[..., None])[..., 0], self.cells[cells], order)

    def own_part(self, centre: Jet) -> Jet:
        """From the value and gradient of all the whole estimand's cells."""
        return centre[self.cells][:, None].pulled_back(self.bases[self.subspaces])[:, 0]

    @cached_property
    def rough_centre(self) -> Jet:
        return self.own_part(self.whole.rough_centre)

    def surrogate(self, cells: Array, z: Array, ends: Array) -> tuple[Estimand, Array] | None:
        found = self.whole.surrogate(self.cells[cells], z, ends)
        return found and (replace(self, whole=found[0]), found[1])
