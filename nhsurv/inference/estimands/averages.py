"""A quantity averaged over rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.estimation.fit import Fit
from nhsurv.inference.estimands._condensing import finely, roughly, without_repeats
from nhsurv.inference.estimands.group_frailties import gauss_rule_of_posteriors
from nhsurv.inference.estimands.sides import Side
from nhsurv.inference.estimands.terms import Term
from nhsurv.inference.quantities.lifetime import HazardCurve
from nhsurv.inference.quantities.question import Question, chunks
from nhsurv.inference.quantities.scales import LogScale, QuantityScale

_NOBODY_LEFT = 300.0  # a log H whose derivatives can still be squared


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

    @property
    def strata(self) -> Array:
        first, *others = np.unique(self.term.strata())
        return np.full(self.term.times, -1 if others else first)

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
            jet = _AverageCurve(self, x).log_time_left(rise, given, order)[:, 0]
            if rise.all():
                return jet
            # The rows share any threshold, so failures set in with the row that has survived least.
            youngest = np.full((1, 1), self.query.given.argmin())
            return self.term.lanes(x, youngest, cells, order)[:, 0].where(rise[:, 0] == 0, jet)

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
