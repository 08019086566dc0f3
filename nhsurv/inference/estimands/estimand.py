"""What is estimated: a table of numbers, each a smooth function of the parameters on a scale without bounds, z.

A *cell* is a position in the flattened table. Callers silence numpy's warnings.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.calculus.floats import LARGEST_LOG
from nhsurv.calculus.jets import Jet
from nhsurv.estimation.fit import Fit
from nhsurv.inference.estimands._condensing import finely, roughly, without_repeats
from nhsurv.inference.estimands.group_frailties import gauss_rule_of_posteriors
from nhsurv.inference.estimands.terms import Space, Term
from nhsurv.inference.quantities.lifetime import HazardCurve
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.question import Question, chunks
from nhsurv.inference.quantities.scales import LogScale, QuantityScale

_TINY, _FAR = 1e-100, 1e100  # times at which only a law's tails matter
_NOBODY_LEFT = 300.0  # a log H whose derivatives can still be squared
_COARSE_ROWS = 3


class Estimand(ABC):
    space: Space
    range = (-LARGEST_LOG, LARGEST_LOG)  # beyond it, z is as good as infinite
    rough_rows = 16  # that stand for those of an average, on the way to its extremes
    # z has no bound if it still grows by so much, for each factor of e in a link, where that link's range ends.
    unbounded_growth = 5.0
    is_smooth = True  # cells with like gradients have like intervals, so some can be interpolated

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

    def owners(self, cells: Array) -> Array:
        """The likelihood region of each cell, where there are several."""
        return np.zeros(len(cells), int)

    @abstractmethod
    def table(self, x: Array, order: int) -> Jet:
        """len(x) × rows × times."""

    @abstractmethod
    def lanes(self, x: Array, cells: Array, order: int) -> Jet:
        """One cell at each x."""

    def at_estimates(self, order: int) -> Jet:
        """The jet of every cell."""
        return self.fine.table(self.space.centre[None], order).reshape(self.shape[0] * self.shape[1])

    def condensed(self, size: int | None) -> Self:
        """With each average over about so many rows, or for None over as many as it needs near the estimates."""
        return self

    @cached_property
    def fine(self) -> Estimand:
        """As good near the estimates."""
        return self.condensed(None)

    @cached_property
    def rough(self) -> Estimand:
        """With its extremes at nearly the same points."""
        return self.fine.condensed(self.rough_rows)

    @cached_property
    def coarse(self) -> Estimand:
        """Good enough to choose where to look for them."""
        return self.rough.condensed(_COARSE_ROWS)

    @property
    def pivot(self) -> Estimand | None:
        """Of a contrast: one cell that is 0 where the two sides are most plainly alike, and has a slope there."""
        return None

    @property
    def may_vanish_together(self) -> bool:
        """Of a contrast: whether it is 0 also where both sides are, although their gap has not closed."""
        return False

    def guide(self, cells: Array, z: Array, ends: Array) -> tuple[Estimand, Array] | None:
        """An estimand whose extremes are starts for some of these cells, and which those are.

        Where z or an end (cells × 2) lies on a flat, no slope leads to what lies beyond it.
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

    def guide(self, cells: Array, z: Array, ends: Array) -> tuple[Estimand, Array] | None:
        query, columns = self.query, cells % self.term.times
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

    def table(self, x: Array, order: int) -> Jet:
        result, rows = Jet.zeros((len(x), *self.shape), len(self.space), order), np.arange(len(self.term))
        cells = self._cells_per_row(self.term.times, order)
        for some in chunks(len(x), len(rows) * cells):
            for part in chunks(len(rows), cells):
                result[some, part] = self.term.table(x[some], rows[part], order)
        return result

    def lanes(self, x: Array, cells: Array, order: int) -> Jet:
        rows, columns = np.divmod(cells, self.term.times)
        return self.term.lanes(x, rows[:, None], columns, order)[:, 0]


def shares_of(question: Question[Fit]) -> Array:
    """Of its rows in their average."""
    weights = next((each.weights for each in question.cohorts if each.weights is not None), np.ones(len(question)))
    if len(weights) != len(question) or not (weights >= 0).all() or not 0 < weights.sum() < np.inf:
        raise DataError("An average needs at least one row, and agg_weights one weight of 0 or more for each row.")
    return weights / weights.sum()


def _over_frailties(term: Term, shares: Array) -> tuple[Term, Array]:
    """Rows of several groups, each at a few frailties: the nodes of Gauss's rule for its posterior.

    Over many groups the errors of their estimates cancel, but the bias of a curve at the mean frailty would not.
    """
    groups = term.cohorts[0].groups
    if groups is None or not np.ptp(groups):
        return term, shares
    rules = [gauss_rule_of_posteriors(fit, each.groups) for fit, each in zip(term.fits, term.cohorts, strict=True)]
    rows = np.arange(len(term)).repeat(len(rules[0][0]))
    cohorts = [
        replace(cohort.take(rows), frailties=np.ravel(cohort.frailties * nodes, "F"))
        for cohort, (nodes, _) in zip(term.cohorts, rules, strict=True)
    ]
    at_nodes = replace(term, cohorts=cohorts, query=term.query.rows(rows))
    return without_repeats(at_nodes, shares[rows] * np.ravel(rules[0][1], "F"))


@dataclass(frozen=True, eq=False)
class Average(Side):
    """The mean over rows, or a quantile of their mean survival curve.

    The rows are taken as given, so its error is the parameters' alone.
    """

    shares: Array

    @classmethod
    def of(cls, term: Term) -> Average:
        if any(np.isnan(design).any() for each in term.cohorts for design in each.designs):
            raise DataError("Some of the rows to average over have a missing covariate. Drop them or fill them in.")
        return cls(*_over_frailties(*without_repeats(term, shares_of(term))))

    @property
    def shape(self) -> tuple[int, int]:
        return 1, self.term.times

    @cached_property
    def scale(self) -> QuantityScale:
        if self.query.quantity.is_quantile:
            return LogScale(floor=self.query.given.min())
        return self.query.scale.of_average(self.shares)

    @property
    def cost(self) -> int:
        return super().cost * len(self.term)

    def condensed(self, size: int | None) -> Average:
        term, shares = finely(self.term, self.shares) if size is None else roughly(self.term, self.shares, size)
        return self if term is self.term else Average(term, shares)

    @property
    def _is_quantile_of_several(self) -> bool:
        return self.query.quantity.is_quantile and len(self.term) > 1

    def table(self, x: Array, order: int) -> Jet:
        if self._is_quantile_of_several:
            times = self.term.times
            return self.lanes(x.repeat(times, axis=0), np.tile(np.arange(times), len(x)), order).reshape(-1, 1, times)

        def at(some: slice, cells: int) -> Jet:
            return self._mean(lambda term, rows: term.table(x[some], rows, order), cells)[:, None]

        cells = self._cells_per_row(self.term.times, order)
        return Jet.join([at(some, cells) for some in chunks(len(x), len(self.term) * cells)])

    def lanes(self, x: Array, cells: Array, order: int) -> Jet:
        if self._is_quantile_of_several:
            rise, given = -np.log1p(-self.query.at[0, cells, None]), np.full((len(x), 1), self.scale.floor)
            return _AverageCurve(self, x).log_time_left(rise, given, order)[:, 0]

        def at(some: slice, size: int) -> Jet:
            return self._mean(lambda term, rows: term.lanes(x[some], rows[None], cells[some], order), size)

        size = self._cells_per_row(1, order)
        return Jet.join([at(some, size) for some in chunks(len(x), len(self.term) * size)])

    def _mean(self, evaluate: Callable[[Term, Array], Jet], cells_each: int) -> Jet:
        """From jets with the rows on their second axis."""
        pool = _pool_hazards if self.query.quantity.among_survivors else _pool
        rows, pooled = np.arange(len(self.term)), []
        for part in chunks(len(rows), cells_each):
            logs = self._logs_to_average(evaluate, rows[part])
            pooled.append(pool(logs, np.log(self.shares[part]).reshape(-1, *[1] * (logs[0].value.ndim - 2))))
        means = pooled[0]
        if len(pooled) > 1:
            means = pool([Jet.join([each[:, None] for each in parts], 1) for parts in zip(*pooled, strict=True)], 0.0)
        return self.scale.from_averages(means)

    def _logs_to_average(self, evaluate: Callable[[Term, Array], Jet], rows: Array) -> list[Jet]:
        if self.query.quantity.among_survivors:
            z = evaluate(self.term.of("survival"), rows)
            log_survival = -z.with_value(np.minimum(z.value, _NOBODY_LEFT)).exp()
            return [evaluate(self.term, rows), log_survival]
        return self.scale.logs_to_average(evaluate(self.term, rows))


@dataclass(frozen=True, eq=False)
class _AverageCurve(HazardCurve):
    """That of a subject who is drawn from the rows of an average. Each row of `x` is a lane with its own time."""

    rows: Average
    x: Array

    def _lanes(self, which: str, time: Array, order: int) -> Jet:
        return self.rows.of_quantity(which, time.T).lanes(self.x, np.arange(len(self.x)), order)[:, None]

    def cumulative(self, time: Array, given: Array, order: int = 0) -> Jet:
        return self._lanes("survival", time, order).exp()

    def log_hazard(self, time: Array, order: int = 0) -> Jet:
        return self._lanes("marginal_hazard", time, order)


def _pool(logs: list[Jet], log_shares: Array | float) -> list[Jet]:
    return [each.log_sum(1, log_shares) for each in logs]


def _pool_hazards(logs: list[Jet], log_shares: Array | float) -> list[Jet]:
    """The logs of Σ S·h / Σ S and of Σ S. Survival is measured against the greatest, lest a huge H swamp log h."""
    log_hazard, log_survival = logs
    row = log_survival.value.argmax(axis=1, keepdims=True)
    greatest = Jet(
        *(
            np.take_along_axis(part, row.reshape(row.shape + (1,) * rank), 1)
            for rank, part in enumerate(log_survival.parts)
        )
    )
    relative = log_survival - greatest
    failing, alive = _pool([log_hazard + relative, relative], log_shares)
    return [failing - alive, alive + greatest[:, 0]]
