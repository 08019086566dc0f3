"""A quantity for some rows, as an estimand."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.floats import LARGEST_LOG
from nhsurv.calculus.jets import Jet
from nhsurv.inference.estimands.estimand import Estimand, Predicted
from nhsurv.inference.estimands.terms import Term
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.question import chunks
from nhsurv.inference.quantities.scales import QuantityScale

_FIRST_SHARE = 1e-12  # whose quantile is all but the threshold
_MOST_FIXED = 500  # rows. Of more, only a few are profiled, so the panels of all are not worth finding
_TINY, _FAR = 1e-100, 1e100  # times at which only a law's tails matter


@dataclass(frozen=True, eq=False)
class Side(Predicted):
    """A quantity for some rows, alone or as one side of a contrast."""

    term: Term

    def __post_init__(self) -> None:
        object.__setattr__(self, "space", self.term.space)
        object.__setattr__(self, "falls", self.scale.falls)
        object.__setattr__(self, "range", (-LARGEST_LOG, self.scale.largest_z))

    @property
    def query(self) -> Query:
        return self.term.query

    @cached_property
    def scale(self) -> QuantityScale:
        return self.query.scale

    @property
    def cost(self) -> int:
        return self.query.cost(len(self.term.fits))

    @cached_property
    def concerns(self) -> Array:
        return self.term.concerns()

    def natural(self, z: Array) -> Array:
        return self.scale.natural(z)

    def slope(self, z: Array) -> Array:
        return self.scale.slope(z)

    def of_quantity(self, which: str, at: Array | None = None) -> Self:
        """Another quantity of the same rows."""
        return replace(self, term=self.term.of(which, at))

    def with_fixed_panels(self) -> Self:
        term = self.term
        if not self.query.may_fix_panels or len(term) > _MOST_FIXED:
            return self
        laws = [law[0, :, None] for law in term.laws(self.space.centre[None], np.arange(len(term)))]
        return replace(self, term=replace(term, query=self.query.with_fixed_panels(laws)))

    def _cells_per_row(self, times: int, order: int) -> int:
        """For the memory that a row takes."""
        return times * (1 + len(self.space) ** order // 4) + self.term.working_cells

    def log_natural(self, z: Jet, cells: Array) -> Jet:
        floor = np.broadcast_to(self.scale.floor, self.shape)[np.divmod(cells, self.term.times)]
        return self.scale.log_above_floor(z).log_add(np.log(floor))

    def around(self, z: Array, spread: Array, score: float) -> tuple[Array, Array]:
        low, high = self.scale.around(z, score * spread)
        # An infinite time has no standard error, and other parameters might make it finite.
        return np.where((z == np.inf) & self._may_be_finite, -np.inf, low), high

    @property
    def _may_be_finite(self) -> Array:
        """For each point, whether it is a time that is infinite under some laws only."""
        quantity, at = self.query.quantity, self.query.at[0]
        return quantity.is_time & (quantity.is_integral | (at < 1))

    def surrogate(self, cells: Array, z: Array, ends: Array) -> tuple[Estimand, Array] | None:
        query, columns = self.query, cells % self.term.times
        is_too_early = (z == -np.inf) & (query.at[0, columns] > 0) & (not query.quantity.is_time)
        if is_too_early.any() and any(fit.specification.family.threshold is not None for fit in self.term.fits):
            return self.of_quantity("quantile", np.full(query.at.shape, _FIRST_SHARE)), is_too_early
        if query.quantity.is_rate:
            stand_in = self.of_quantity(query.which, np.clip(query.at, _TINY, _FAR))
            return stand_in, np.isinf(z) & np.isin(query.at[0, columns], (0.0, np.inf))
        if query.quantity.is_time:
            stand_in = self.of_quantity("cumhazard", np.full(query.at.shape, _FAR))
            return stand_in, (z == np.inf) & self._may_be_finite[columns]
        return None


class EachRow(Side):
    @property
    def shape(self) -> tuple[int, int]:
        return len(self.term), self.term.times

    @property
    def strata(self) -> Array:
        return self.term.strata().repeat(self.term.times)

    def table(self, x: Array, order: int) -> Jet:
        result, rows = Jet.zeros((len(x), *self.shape), len(self.space), order), np.arange(len(self.term))
        cells = self._cells_per_row(self.term.times, order)
        for some in chunks(len(x), len(rows) * cells):
            for part in chunks(len(rows), cells):
                result[some, part] = self.term.table(x[some], rows[part], order)
        return result

    def lanes(self, x: Array, cells: Array, order: int) -> Jet:
        return self.lanes_along(None, x, cells, order)

    def lanes_along(self, bases: Array | None, x: Array, cells: Array, order: int) -> Jet:
        rows, columns = np.divmod(cells, self.term.times)
        return self.term.lanes(x, rows[:, None], columns, order, bases)[:, 0]
