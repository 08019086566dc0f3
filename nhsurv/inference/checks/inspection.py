"""Inspection counts as a table, and Pearson's chi-squared statistic of a fit to them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT, INTERVAL, RIGHT, Sample, from_bounds
from nhsurv.data.rows.spells import differs_within
from nhsurv.data.rows.subjects import Subjects
from nhsurv.estimation.fit import Fit
from nhsurv.inference.quantities.cohort import law_of

FEWEST_EXPECTED = 5  # the usual rule; neighbouring cells are pooled until they expect this many
_FEWEST_IN_COHORT = 2 * FEWEST_EXPECTED  # on average; smaller cohorts could not fill two cells, so they are added up
# Estimates from finer cells than the test's make chi-squared's p-value too small (Chernoff and Lehmann 1954).
_LEAST_KEPT = 2 / 3
_MOST_CELLS = 5_000_000  # beyond this, the rows are individual records and no table


def _holds_no_inspection(lower: Array, upper: Array, cohorts: Array | int) -> bool:
    """Whether no interval has, inside it, an end of another row of its cohort. Ends are positions in the schedule."""
    shift = cohorts * (max(lower.max(), upper.max()) + 1)
    failed, lower, upper = upper > lower, lower + shift, upper + shift
    ends = np.unique(np.r_[lower, upper])
    return bool((np.searchsorted(ends, upper[failed]) - np.searchsorted(ends, lower[failed]) == 1).all())


@dataclass(frozen=True, eq=False)
class Counts:
    """Cohorts × inspections. A cohort is the rows that share covariates, entry and right truncation."""

    cohorts: Sample  # a row of each
    ends: Array  # each inspection's time, or the cohort's previous one where it had none then
    failed: Array  # found failed since the inspection before
    withdrawn: Array  # found working and not seen again
    is_added_up: bool  # whether the cohorts are too small to be tested apart

    @classmethod
    def of(cls, sample: Sample) -> Counts | None:
        """None unless the rows are intervals between inspections that whole cohorts share."""
        subjects, columns = sample.subjects, (column for design in sample.designs for column in design.T)
        has_changes = subjects is not None and any(differs_within(subjects, column).any() for column in columns)
        if (sample.kind == EXACT).any() or has_changes:
            return None
        sample = Subjects(sample).joined
        lower, upper = sample.bounds()
        failed = sample.kind != RIGHT
        schedule = np.unique(np.r_[lower, upper[failed]])
        first, last = np.searchsorted(schedule, lower), np.searchsorted(schedule, np.where(failed, upper, lower))
        is_shared = _holds_no_inspection(first, last, 0)
        keys = [sample.entries, *sample.designs]
        if sample.right_truncation is not None:
            keys.append(sample.right_truncation)
        if not is_shared and not (sample.kind == INTERVAL).any():
            keys.append(sample.time)  # each unit was inspected once, so those of one age are a cohort
        _, leaders, cohort = np.unique(np.column_stack(keys), axis=0, return_index=True, return_inverse=True)
        cohort, shape = cohort.ravel(), (len(leaders), len(schedule))
        is_added_up = sample.counts.sum() < _FEWEST_IN_COHORT * len(leaders)
        has_own = not is_added_up and _holds_no_inspection(first, last, cohort)
        if not (is_shared or has_own) or shape[0] * shape[1] > _MOST_CELLS:
            return None

        inspected = np.full(shape, is_shared)
        inspected[cohort, first] = inspected[cohort, last] = True
        cohorts = sample.take(leaders)
        ends = np.maximum.accumulate(np.maximum(schedule * inspected, cohorts.entries[:, None]), axis=1)
        tallies = np.zeros((2, *shape))
        np.add.at(tallies, (np.where(failed, 0, 1), cohort, last), sample.counts)
        return cls(cohorts, ends, tallies[0], tallies[1], is_added_up)

    @property
    def sizes(self) -> Array:
        return (self.failed + self.withdrawn).sum(axis=1)

    def _withdrawal_shares(self) -> Array:
        """Of those found working at each inspection, the share that left. At the last one, all do."""
        leaving = self.failed + self.withdrawn
        entered = self.ends > self.cohorts.entries[:, None]
        working = (np.cumsum(leaving[:, ::-1], axis=1)[:, ::-1] - self.failed) * entered
        withdrawn = self.withdrawn * entered
        if self.is_added_up:
            working, withdrawn = working.sum(axis=0), withdrawn.sum(axis=0)
        shares = np.divide(withdrawn, working, out=np.zeros(working.shape), where=working > 0) * entered
        shares[:, -1] = 1.0
        return shares

    def _risks(self, fit: Fit) -> Array:
        """The chance of failing by each inspection, having worked at the one before."""
        law, entries = law_of(fit, self.cohorts.designs)[..., None], self.cohorts.entries[:, None]
        with np.errstate(all="ignore"):
            cumulative = law.cumulative(np.column_stack([entries, self.ends]))
            risks = -np.expm1(-np.diff(cumulative, axis=1))
            if self.cohorts.right_truncation is not None:
                limits = self.cohorts.right_truncation[:, None]
                by_limit = -np.expm1(cumulative[:, :-1] - law.cumulative(limits))
                risks = np.where(np.isinf(limits), risks, risks / by_limit)
        return np.clip(np.nan_to_num(risks, nan=1.0), 0.0, 1.0)

    def expected(self, fit: Fit) -> Counts:
        """The counts that the fit expects, with the observed shares withdrawn."""
        risks, shares = self._risks(fit), self._withdrawal_shares()
        staying = np.cumprod((1 - risks) * (1 - shares), axis=1)
        present = self.sizes[:, None] * np.column_stack([np.ones(len(risks)), staying[:, :-1]])
        return replace(self, failed=present * risks, withdrawn=present * (1 - risks) * shares)

    def draw(self, fit: Fit, rng: np.random.Generator) -> Counts:
        """Counts from the fit, for the same cohorts, inspections and shares withdrawn."""
        expected = self.expected(fit)
        chances = np.hstack([expected.failed, expected.withdrawn]) + np.finfo(float).tiny
        drawn = rng.multinomial(np.rint(self.sizes).astype(np.int64), chances / chances.sum(axis=1, keepdims=True))
        failed, withdrawn = np.hsplit(drawn.astype(float), 2)
        return replace(self, failed=failed, withdrawn=withdrawn)

    def as_sample(self) -> Sample:
        """A row for each cell that has a count."""
        previous = np.column_stack([self.cohorts.entries, self.ends[:, :-1]])
        lower, upper = np.hstack([previous, self.ends]), np.hstack([self.ends, np.full(self.ends.shape, np.inf)])
        counts = np.hstack([self.failed, self.withdrawn])
        rows = self.cohorts.take(np.nonzero(counts)[0])
        outcome = from_bounds(lower[counts > 0], upper[counts > 0], rows.entry)
        return replace(
            outcome, weights=counts[counts > 0], designs=rows.designs, right_truncation=rows.right_truncation
        )


def _pools(expected: Array) -> Array:
    """The pool of each of a run of cells. A remainder that expects too few joins the pool before it."""
    pools, pool, held = np.zeros(len(expected), int), 0, 0.0
    for cell, count in enumerate(expected):
        pools[cell], held = pool, held + count
        if held >= FEWEST_EXPECTED:
            pool, held = pool + 1, 0.0
    return np.minimum(pools, max(pool - 1, 0))


@dataclass(frozen=True)
class Pearson:
    statistic: float
    cells: int  # that are free to vary; less the parameters, these are the degrees of freedom
    is_classical: bool  # whether the cells are nearly those that were fitted, as the chi-squared law assumes


def pearson(counts: Counts, fit: Fit) -> Pearson:
    """Σ (observed − expected)² / expected, over each cohort's failures by inspection, withdrawals and last survivors.

    The shares withdrawn are estimated with the cells that they add, so those cells bring no degrees of freedom.
    """
    tables = np.array([[each.failed, each.withdrawn] for each in (counts, counts.expected(fit))])
    if counts.is_added_up:
        tables = tables.sum(axis=2, keepdims=True)
    statistic, cells, unpooled = 0.0, 0, 0
    for failed, withdrawn in np.moveaxis(tables, (2, 1), (0, 1)):  # each is (observed, expected) × inspections
        left = np.flatnonzero(withdrawn[1])
        in_order = np.hstack([failed, withdrawn[:, left[-1:]]])
        in_order = in_order[:, in_order.any(axis=0)]
        if not in_order.size:
            continue
        pools = _pools(in_order[1])
        observed, expected = np.hstack([[np.bincount(pools, each) for each in in_order], withdrawn[:, left[:-1]]])
        statistic += float(np.sum((observed - expected) ** 2 / expected))
        cells += int(pools[-1])
        unpooled += len(pools) - 1
    return Pearson(statistic, cells, not counts.is_added_up and cells >= _LEAST_KEPT * unpooled)
