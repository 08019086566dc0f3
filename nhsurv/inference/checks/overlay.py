"""Fitted rows with their model-free curve, and the fit's curve of the very same thing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

from nhsurv._types import Array
from nhsurv.data.life_tables.population import Population
from nhsurv.data.rows.sample import EXACT, RIGHT, Sample
from nhsurv.data.rows.spells import differs_within
from nhsurv.data.rows.subjects import Subjects
from nhsurv.estimation.fit import Fit
from nhsurv.inference.checks.residuals import expected_exposure
from nhsurv.inference.empirical.nonparametric import StepCurve, aalen_johansen, mean_cumulative_count, product_limit
from nhsurv.inference.estimands.target import with_fewer_rows
from nhsurv.inference.intervals.estimates import Estimate
from nhsurv.inference.quantities.cohort import ANYONE, Cohort, law_of
from nhsurv.inference.quantities.frailties import AtEntry
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.question import Question
from nhsurv.model.blocks import row_chunks

_PATH_STEPS = 200  # of the grid on which hazards are added up along changing covariates
# Rows × causes that stand for all in a drawn incidence, and the fewest rows. Each needs an integral at every time.
_LAWS_OF_INCIDENCE, _FEWEST_ROWS = 1200, 32
_ROWS_AT_ONCE = 500  # so that rows × steps stays in the processor's cache


@dataclass(frozen=True, eq=False)
class CurveWithBand:
    times: Array
    value: Array
    limits: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, times: Array, estimate: Any, alpha: float | None) -> list[CurveWithBand]:
        """One for each row of an estimate. `alpha=None` leaves the band out."""
        if alpha is None:
            return [cls(times, value) for value in estimate.value]
        rows = zip(estimate.value, *estimate.band(alpha), strict=True)
        return [cls(times, value, (lower, upper)) for value, lower, upper in rows]


@dataclass(frozen=True, eq=False)
class Overlay:
    """Truncated rows speak only of lifetimes between `start` and `end`, so both curves are conditional on that."""

    fits: tuple[Fit, ...]  # one for each cause of failure
    rows: Array  # positions in their samples
    population: Population | None = None  # of all the fitted rows. Its hazard is added to the fit's
    counts_events: bool = False  # the rows are whole histories of recurrent events, and H is their mean count

    @classmethod
    def of(cls, fits: Sequence[Fit], chosen: Array | bool = True, population: Population | None = None) -> Overlay:
        """For the fits' rows, or those that a mask chooses. A survival curve ends at a unit's first event."""
        sample = fits[0].sample
        units = sample.frailty_groups if fits[0].specification.is_recurrent else None
        return cls(tuple(fits), np.flatnonzero(chosen & Subjects(sample).until_first_event(units)), population)

    @classmethod
    def of_all_events(cls, fits: Sequence[Fit], chosen: Array | bool, population: Population | None) -> Overlay:
        """For a cumulative hazard, which goes on through a unit's recurrent events."""
        if not fits[0].has_recurrent_events or fits[0].has_gap_times:
            return cls.of(fits, chosen, population)
        return cls(tuple(fits), np.flatnonzero(chosen & (fits[0].sample.counts > 0)), population, counts_events=True)

    @property
    def fit(self) -> Fit:
        return self.fits[0]

    @cached_property
    def _samples(self) -> list[Sample]:
        return [fit.sample.take(self.rows) for fit in self.fits]

    @cached_property
    def sample(self) -> Sample:
        """With the failures from every cause."""
        return replace(self._samples[0], kind=np.min([each.kind for each in self._samples], axis=0))

    def observed_incidence(self, cause: int) -> tuple[Array, Array]:
        causes = np.select([each.kind == EXACT for each in self._samples], list(range(len(self.fits))), -1)
        return aalen_johansen(self.sample, causes, cause)

    @cached_property
    def observed(self) -> StepCurve:
        return product_limit(self.sample if self.sample.subjects is None else Subjects(self.sample).unbroken)

    def observed_count(self) -> tuple[Array, Array]:
        return mean_cumulative_count(replace(self.sample, time=self._exits))

    @property
    def is_net(self) -> bool:
        """Whether the fit's curves leave out the population's deaths, which the data include."""
        return self.sample.background is not None and self.population is None

    @property
    def start(self) -> float:
        return 0.0 if self.is_net else float(self.sample.entries.min())

    @property
    def end(self) -> float:
        limits = self.sample.right_truncation
        return np.inf if limits is None or self.is_net else float(limits.max())

    @cached_property
    def _owners(self) -> Array | None:
        """A code for the rows that follow one another."""
        histories = self.fit.histories if self.counts_events else self.fit.sample.subjects
        return None if histories is None else histories[self.rows]

    @cached_property
    def _starts(self) -> Array:
        """Whether each row is the first of those."""
        return replace(self.sample, subjects=self._owners).first_spells

    @cached_property
    def follows_paths(self) -> bool:
        """Whether no average over fixed covariates matches the data.

        That is so where they change within subjects, where subjects with different ones enter at different times,
        where late entry has selected the groups of a frailty, and where frail units have more gaps between events.
        """
        sample = self.sample
        columns = [column for own in self._samples for design in own.designs for column in design.T]
        if self.is_net or sample.right_truncation is not None:
            return False
        is_selected = sample.frailty_groups is not None and sample.has_late_entry
        if self.fit.has_gap_times or (is_selected and not self.counts_events):
            return True
        are_unlike = self.population is not None or any(np.ptp(column) for column in columns)
        if are_unlike and np.ptp(sample.entries[self._starts]):
            return True
        return self._owners is not None and any(differs_within(self._owners, each).any() for each in columns)

    def is_given_failure(self, which: str) -> bool:
        """A hazard is not: under right truncation the data have none to show, and the conditional one has a pole."""
        return bool(np.isfinite(self.end)) and which != "hazard"

    @cached_property
    def _weights(self) -> Array:
        """Of the rows in an average. One that is right-truncated stands also for those that its limit hid."""
        sample, limits = self.sample, self.sample.right_truncation
        if limits is None:
            return sample.counts
        law = law_of(self.fit, sample.designs)
        with np.errstate(all="ignore"):
            at_start, at_entry, at_limit = (law.cumulative(end) for end in (self.start, sample.entries, limits))
            log_seen = at_start - at_entry + np.where(np.isinf(limits), 0.0, np.log(-np.expm1(at_entry - at_limit)))
            return sample.counts * np.exp(log_seen.min() - log_seen)

    def fitted(
        self,
        which: str,
        times: Array,
        alpha: float | None = None,
        interval: str | None = None,
        cause: int | None = None,
    ) -> CurveWithBand:
        """The survival, cdf, density, hazard, cumhazard or a cause's incidence, of these subjects as one population.

        Given failure by the last limit, and where it `follows_paths`, it has no band.
        """
        times = times[times >= self.start]
        with np.errstate(all="ignore"):
            if self.follows_paths:
                return CurveWithBand(times, self._along_paths(which, times, cause))
            if self.is_given_failure(which):
                times = times[times <= self.end]
                return CurveWithBand(times, self._given_failure(which, times))
            if which == "cumhazard" and not self.counts_events:
                alive = self.fitted("survival", times, alpha, interval)
                limits = alive.limits and (-np.log(alive.limits[1]), -np.log(alive.limits[0]))
                return CurveWithBand(times, -np.log(alive.value), limits)
        if which == "hazard" and not self._are_alike:
            which = "marginal_hazard"
        return CurveWithBand.of(times, self._average(which, times, interval, cause), alpha)[0]

    @property
    def _are_alike(self) -> bool:
        return self.population is None and not any(each.designs for each in self._samples)

    def _average(self, which: str, times: Array, interval: str | None = None, cause: int | None = None) -> Estimate:
        first = np.flatnonzero(self._starts)
        query = replace(Query.read(which, times, given=self.start or None), cause=cause)
        if self.population is not None:
            query = replace(query, population=self.population.take(self.rows[first]))
        labels, weights = pd.RangeIndex(len(first)), self._weights[first]
        cohorts = [Cohort([design[first] for design in each.designs], labels, weights) for each in self._samples]
        if self._are_alike:
            cohorts = [ANYONE] * len(self.fits)
        if self.counts_events and self.fit.specification.frailty:  # whose mean is 1
            cohorts = [replace(each, frailties=np.ones(len(each))) for each in cohorts]
        asked = Question(self.fits, cohorts, query)
        if cause is not None:
            asked = with_fewer_rows(asked, max(_LAWS_OF_INCIDENCE // len(self.fits), _FEWEST_ROWS))
        return Estimate(asked, average=not self._are_alike, interval=interval)

    def _given_failure(self, which: str, times: Array) -> Array:
        failed = self._average("cdf", np.r_[times, self.end]).value[0]
        if which == "density":
            return self._average("density", times).value[0] / failed[-1]
        return _from_cumulative(which, -np.log1p(-np.minimum(failed[:-1] / failed[-1], 1.0)), np.nan)

    @cached_property
    def _exits(self) -> Array:
        """An event that is known only to an interval is put where the row has met the hazard that it is expected to."""
        sample = self.sample
        if sample.is_right_censored:
            return sample.time
        law, shifts = law_of(self.fit, sample.designs), self._shifts[0]
        met = expected_exposure(self.fit)[self.rows]
        expected = np.exp(law.log_time(np.log(law.cumulative(sample.entries + shifts) + met))) - shifts
        return np.where(sample.kind > RIGHT, np.clip(expected, *sample.bounds()), sample.time)

    @cached_property
    def _shifts(self) -> list[Array]:
        """For each cause, from the rows' times to their equivalent ones."""
        return [(fit.equivalent(fit.sample).entries - fit.sample.entries)[self.rows] for fit in self.fits]

    def _hazards_of_those_at_risk(self, grid: Array) -> Array:
        """Causes × steps of the grid: the hazard that they meet, over the time that they live. NaN if nobody is."""
        met, lived = np.zeros((len(self.fits), len(grid) - 1)), np.zeros(len(grid) - 1)
        at_entry = [AtEntry(fit) for fit in self.fits]
        for rows in row_chunks(len(self.sample), _ROWS_AT_ONCE):
            parts = [each.take(rows) for each in self._samples]
            within, counts = np.clip(grid, parts[0].entries[:, None], self._exits[rows, None]), parts[0].counts
            for total, laws, part, shifts in zip(met, at_entry, parts, self._shifts, strict=True):
                own = laws.own_law(part.designs).cumulative(within.T + shifts[rows])
                # The mean count is over all units, whose frailties average 1.
                passed = own if self.counts_events else laws.met(own - own[0], self.rows[rows])
                total += np.diff(passed, axis=0) @ counts
            if self.population is not None:
                met[0] += counts @ np.diff(self.population.take(self.rows[rows]).cumulative(within))
            lived += counts @ np.diff(within)
        return np.where(lived > 0, met / lived, np.nan)

    def _along_paths(self, which: str, times: Array, cause: int | None) -> Array:
        """The curve whose hazard is the mean of those at risk, as the model-free one's is. It ends with them."""
        sample = self.sample
        even = self.start + (sample.time.max() - self.start) * np.linspace(0, 1, _PATH_STEPS + 1) ** 2
        failures = np.unique(np.r_[self.start, self._exits[sample.kind != RIGHT]])
        grid = np.union1d(even, np.quantile(failures, np.linspace(0, 1, _PATH_STEPS // 2)))
        hazards = self._hazards_of_those_at_risk(grid)
        hazard = hazards.sum(axis=0)
        cumulative = np.r_[0.0, np.nancumsum(hazard * np.diff(grid))]
        if cause is not None:
            failed = -np.diff(np.exp(-cumulative)) * np.nan_to_num(hazards[cause] / hazard)
            return np.interp(times, grid, np.r_[0.0, np.cumsum(failed)], right=np.nan)
        cumulative = np.interp(times, grid, cumulative, right=np.nan)
        return _from_cumulative(
            which, cumulative, np.interp(times, (grid[:-1] + grid[1:]) / 2, hazard) + 0 * cumulative
        )

    def fitted_time_on_test(self, times: Array) -> tuple[Array, Array]:
        """The fit's share failed and area under its survival curve, both scaled to end at 1."""
        failed = self.fitted("cdf", times).value
        area = cumulative_trapezoid(1 - failed, times, initial=0)
        return failed / failed[-1], area / area[-1]


def _from_cumulative(which: str, cumulative: Array, hazard: Array | float) -> Array:
    forms: dict[str, Any] = {
        "survival": np.exp(-cumulative),
        "cdf": -np.expm1(-cumulative),
        "cumhazard": cumulative,
        "hazard": hazard,
        "density": hazard * np.exp(-cumulative),
    }
    return forms[which]
