"""Fitted rows with their model-free curve, and the fit's curve of the very same thing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

from nhsurv._types import Array
from nhsurv.data.life_tables.population import Population
from nhsurv.data.rows.sample import Sample
from nhsurv.data.rows.spells import differs_within
from nhsurv.data.rows.subjects import Subjects
from nhsurv.estimation.fit import Fit
from nhsurv.inference.empirical.nonparametric import StepCurve, product_limit
from nhsurv.inference.intervals.estimates import Estimate
from nhsurv.inference.quantities.cohort import ANYONE, Cohort, law_of
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.question import Question
from nhsurv.model.blocks import row_chunks

_PATH_STEPS = 200  # of the grid on which hazards are added up along changing covariates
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
        rows = zip(estimate.value, *estimate.limits(alpha), strict=True)
        return [cls(times, value, (lower, upper)) for value, lower, upper in rows]


@dataclass(frozen=True, eq=False)
class Overlay:
    """Truncated rows speak only of lifetimes between `start` and `end`, so both curves are conditional on that."""

    fit: Fit
    rows: Array  # positions in the fit's sample
    population: Population | None = None  # of all the fitted rows. Its hazard is added to the fit's

    @classmethod
    def of(cls, fit: Fit, chosen: Array | bool = True, population: Population | None = None) -> Overlay:
        """For the fit's rows, or those that a mask chooses. A survival curve ends at a unit's first event."""
        frailty = fit.specification.frailty
        units = fit.sample.frailty_groups if frailty and frailty.recurrent else None
        return cls(fit, np.flatnonzero(chosen & Subjects(fit.sample).until_first_event(units)), population)

    @cached_property
    def sample(self) -> Sample:
        return self.fit.sample.take(self.rows)

    @cached_property
    def observed(self) -> StepCurve:
        return product_limit(self.sample)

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
    def follows_paths(self) -> bool:
        """Whether covariates change within subjects, so that no average over fixed covariates matches the data."""
        sample = self.sample
        has_plain_risk_sets = sample.background is None and sample.right_truncation is None and self.population is None
        if sample.subjects is None or not has_plain_risk_sets:
            return False
        return any(differs_within(sample.subjects, column).any() for design in sample.designs for column in design.T)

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
            at_start, at_entry, at_limit = (
                np.exp(law.log_cumulative(end)) for end in (self.start, sample.entries, limits)
            )
            log_seen = at_start - at_entry + np.where(np.isinf(limits), 0.0, np.log(-np.expm1(at_entry - at_limit)))
            return sample.counts * np.exp(log_seen.min() - log_seen)

    def fitted(
        self, which: str, times: Array, alpha: float | None = None, interval: str | None = None
    ) -> CurveWithBand:
        """The survival, cdf, density, hazard or cumhazard of these subjects as one population.

        Given failure by the last limit, and along changing covariates, it has no band.
        """
        times = times[times >= self.start]
        with np.errstate(all="ignore"):
            if self.follows_paths:
                return CurveWithBand(times, _from_cumulative(which, *self._along_paths(times)))
            if self.is_given_failure(which):
                times = times[times <= self.end]
                return CurveWithBand(times, self._given_failure(which, times))
            if which == "cumhazard":
                return CurveWithBand(times, -np.log1p(-self.fitted("cdf", times).value))
        if which == "hazard" and (self.sample.designs or self.population is not None):
            which = "marginal_hazard"
        return CurveWithBand.of(times, self._average(which, times, interval), alpha)[0]

    def _average(self, which: str, times: Array, interval: str | None = None) -> Any:
        first = np.flatnonzero(self.sample.first_spells)
        quantity = Query.read(which, times, given=self.start or None)
        if self.population is not None:
            quantity = replace(quantity, population=self.population.take(self.rows[first]))
        elif not self.sample.designs:
            return Estimate(Question([self.fit], [ANYONE], quantity), interval=interval)
        designs = [design[first] for design in self.sample.designs]
        subjects = Cohort(designs, pd.RangeIndex(len(first)), self._weights[first])
        return Estimate(Question([self.fit], [subjects], quantity), average=True, interval=interval)

    def _given_failure(self, which: str, times: Array) -> Array:
        failed = self._average("cdf", np.r_[times, self.end]).value[0]
        if which == "density":
            return self._average("density", times).value[0] / failed[-1]
        return _from_cumulative(which, -np.log1p(-np.minimum(failed[:-1] / failed[-1], 1.0)), np.nan)

    def _along_paths(self, times: Array) -> tuple[Array, Array]:
        """The cumulative hazard and the hazard, from the mean of those at risk; NaN after the last has left."""
        sample = self.sample
        grid = self.start + (sample.time.max() - self.start) * np.linspace(0, 1, _PATH_STEPS + 1) ** 2
        met, lived = np.zeros((2, _PATH_STEPS))
        for rows in row_chunks(len(sample), _ROWS_AT_ONCE):
            part = sample.take(rows)
            within = np.clip(grid, part.entries[:, None], part.time[:, None])
            met += part.counts @ np.diff(np.exp(law_of(self.fit, part.designs)[..., None].log_cumulative(within)))
            lived += part.counts @ np.diff(within)
        hazard = np.where(lived > 0, met / lived, 0.0)
        cumulative = np.interp(times, grid, np.r_[0.0, np.cumsum(hazard * np.diff(grid))], right=np.nan)
        return cumulative, np.interp(times, (grid[:-1] + grid[1:]) / 2, hazard) + 0 * cumulative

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
