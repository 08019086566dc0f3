"""What is estimated: a table of numbers, each a smooth function of the parameters on a scale without bounds, z.

A *cell* is a position in the flattened table. Callers silence numpy's warnings.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.floats import LARGEST_LOG
from nhsurv.calculus.jets import Jet
from nhsurv.inference.estimands.terms import Space

_COARSE_ROWS = 3


class Estimand(ABC):
    space: Space
    range = (-LARGEST_LOG, LARGEST_LOG)  # beyond it, z is as good as infinite
    rough_rows = 16  # that stand for those of an average, on the way to its extremes
    # z has no bound if it still grows by so much, for each factor of e in a link, where that link's range ends.
    unbounded_growth = 5.0
    is_contrast = False
    are_parameters = False  # whether the cells are. Those of a prediction are alike, so some can be interpolated

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    def cost(self) -> int:
        """Of one cell, in rows of a likelihood."""
        return 1

    @property
    def concerns(self) -> Array:
        """For each position of x, whether its ridges matter. Those of a stratum without any of the rows do not."""
        return np.ones(len(self.space), dtype=bool)

    @property
    def strata(self) -> Array:
        """For each cell, the one stratum whose baseline it depends on, or −1."""
        return np.full(self.shape[0] * self.shape[1], -1)

    def owners(self, cells: Array) -> Array:
        """The likelihood region of each cell, where there are several."""
        return np.zeros(len(cells), int)

    @abstractmethod
    def table(self, x: Array, order: int) -> Jet:
        """len(x) × rows × times."""

    @abstractmethod
    def lanes(self, x: Array, cells: Array, order: int) -> Jet:
        """One cell at each x."""

    def lanes_along(self, bases: Array, x: Array, cells: Array, order: int) -> Jet:
        """The same, with derivatives along each lane's own few directions."""
        jet = self.lanes(x, cells, order)
        return jet[:, None].pulled_back(bases)[:, 0] if order else jet

    def at_estimates(self, order: int) -> Jet:
        """The jet of every cell."""
        return self.fine.table(self.space.centre[None], order).reshape(self.shape[0] * self.shape[1])

    @cached_property
    def rough_centre(self) -> Jet:
        """The same with the gradient, which is only that of the `rough` rows."""
        jet = self.rough.at_estimates(1)
        return jet if self.rough is self.fine else jet.with_value(self.at_estimates(0).value)

    def condensed(self, size: int | None) -> Self:
        """With each average over about so many rows, or for None over as many as it needs near the estimates."""
        return self

    def with_fixed_panels(self) -> Self:
        """With each restricted mean integrated on the panels that suit the estimates."""
        return self

    @cached_property
    def fine(self) -> Estimand:
        """As good near the estimates."""
        return self.condensed(None)

    @cached_property
    def rough(self) -> Estimand:
        """With its extremes at nearly the same points."""
        return self.fine.condensed(self.rough_rows).with_fixed_panels()

    @cached_property
    def coarse(self) -> Estimand:
        """Good enough to choose where to look for them."""
        return self.rough.condensed(_COARSE_ROWS)

    @property
    def in_survival(self) -> Estimand | None:
        """Of a contrast: one cell that compares the sides' survival. It has a slope where they are alike."""
        return None

    @property
    def may_vanish_together(self) -> bool:
        """Of a contrast: whether it is 0 also where both sides are, although their links still differ."""
        return False

    def surrogate(self, cells: Array, z: Array, ends: Array) -> tuple[Estimand, Array] | None:
        """An estimand whose extremes are starts for some of these ends, and which those are.

        Each cell is listed twice, with the size of either end. Where z or an end lies on a flat, no slope leads beyond.
        """
        return None


class Predicted(Estimand):
    """An estimand with a natural scale."""

    falls = False  # as z rises

    @abstractmethod
    def natural(self, z: Array) -> Array: ...

    @abstractmethod
    def slope(self, z: Array) -> Array:
        """d(natural)/dz."""

    @abstractmethod
    def around(self, z: Array, spread: Array, score: float) -> tuple[Array, Array]:
        """Wald's limits of z, at so many standard errors."""
