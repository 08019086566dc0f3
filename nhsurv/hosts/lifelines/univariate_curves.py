"""The curves of a univariate fitter, computed from the model on first use."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from lifelines.fitters import ParametricUnivariateFitter

from nhsurv._types import Array
from nhsurv.distributions.law import with_jumps
from nhsurv.hosts.lifelines.base import Fitter
from nhsurv.inference.intervals.estimates import Estimate
from nhsurv.inference.quantities.cohort import ANYONE, Cohort, law_of
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.question import Question, predict


def _table_of(at_times: Callable[..., pd.Series]) -> cached_property[pd.DataFrame]:
    def table(self: Curves) -> pd.DataFrame:
        """The curve on the `timeline`."""
        return at_times(self, self.timeline).to_frame()

    return cached_property(table)


def _band_of(which: str) -> Any:
    return property(lambda self: self._band(which), doc="The pointwise limits of the curve on the `timeline`.")


def _plot_of(name: str) -> Any:
    def plot(self: Any, **options: Any) -> Any:
        """lifelines' plot, with its arguments."""
        from nhsurv.plots.axes import plain

        # matplotlib would read a label with dollar signs as mathematics.
        escaped = copy(self)
        escaped._label, escaped._bands = plain(options.pop("label", self.label)), self._bands
        return getattr(ParametricUnivariateFitter, name)(escaped, **options)

    return plot


class Curves(Fitter[Array]):
    label: str
    _ci_labels: list[str] | None

    def _default_timeline(self) -> Array:
        """It starts just above 0, where a hazard may be infinite. It has both sides of each jump in the hazard."""
        times, longest = self._core.sample.time, self._core.longest
        even = np.linspace(times.min(where=times > 0, initial=longest / 500), longest, 500)
        return with_jumps(even, self._core.specification.family.cuts)

    def _at_times(self, which: str, times: Any, label: str | None) -> pd.Series:
        quantity = Query.read(which, times)
        is_known = which == "hazard" or not self._core.diagnosis.known_from
        values = np.where(is_known, predict(self._core, ANYONE, quantity)[0], np.nan)
        return pd.Series(values, index=quantity.at[0], name=self.label if label is None else label)

    def survival_function_at_times(self, times: Any, label: str | None = None) -> pd.Series:
        return self._at_times("survival", times, label)

    def cumulative_density_at_times(self, times: Any, label: str | None = None) -> pd.Series:
        return self._at_times("cdf", times, label)

    def density_at_times(self, times: Any, label: str | None = None) -> pd.Series:
        return self._at_times("density", times, label)

    def hazard_at_times(self, times: Any, label: str | None = None) -> pd.Series:
        return self._at_times("hazard", times, label)

    def cumulative_hazard_at_times(self, times: Any, label: str | None = None) -> pd.Series:
        return self._at_times("cumhazard", times, label)

    survival_function_ = _table_of(survival_function_at_times)
    cumulative_density_ = _table_of(cumulative_density_at_times)
    density_ = _table_of(density_at_times)
    hazard_ = _table_of(hazard_at_times)
    cumulative_hazard_ = _table_of(cumulative_hazard_at_times)

    @cached_property
    def _bands(self) -> dict[tuple[str, float], Array]:
        """Those found so far: a profile takes time, and lifelines asks for the band with every plot."""
        return {}

    def _band(self, which: str) -> pd.DataFrame:
        if (which, self.alpha) not in self._bands:
            estimate = Estimate(Question([self._core], [ANYONE], Query.read(which, self.timeline)))
            self._bands[which, self.alpha] = np.vstack(estimate.limits(self.alpha)).T
        names = self._ci_labels or [f"{self.label}_{side}_{1 - self.alpha:g}" for side in ("lower", "upper")]
        return pd.DataFrame(self._bands[which, self.alpha], self.timeline, list(names), copy=True)

    confidence_interval_ = confidence_interval_cumulative_hazard_ = _band_of("cumhazard")
    confidence_interval_survival_function_ = _band_of("survival")
    confidence_interval_cumulative_density_ = _band_of("cdf")
    confidence_interval_density_ = _band_of("density")
    confidence_interval_hazard_ = _band_of("hazard")

    plot = _plot_of("plot")
    plot_cumulative_hazard = _plot_of("plot_cumulative_hazard")
    plot_survival_function = _plot_of("plot_survival_function")
    plot_cumulative_density = _plot_of("plot_cumulative_density")
    plot_density = _plot_of("plot_density")
    plot_hazard = _plot_of("plot_hazard")

    def predict(self, times: Any, interpolate: bool = False) -> Any:
        """The survival function. It is exact at any time, so there is nothing to interpolate."""
        survival = self.survival_function_at_times(times)
        return float(survival.iloc[0]) if np.ndim(times) == 0 else survival

    def percentile(self, p: Any) -> Any:
        """The time at which the share `p` still survives."""
        shares = np.asarray(p, dtype=float)
        if ((shares < 0) | (shares > 1)).any():
            raise ValueError(f"p is the share that survives, so it must lie between 0 and 1, not {p!r}.")
        with np.errstate(all="ignore"):
            law = law_of(self._core, ())[0]
            times = np.maximum(np.exp(law.log_time(np.log(-np.log(shares)))), law.threshold)
        times = times * np.nan if self._core.diagnosis.known_from else times
        return float(times) if shares.ndim == 0 else times

    @property
    def mean_survival_time_(self) -> float:
        """The mean lifetime; inf where the tail is too heavy for one."""
        return np.nan if self._core.diagnosis.known_from else predict(self._core, ANYONE, Query.read("mean")).item()

    @property
    def conditional_time_to_event_(self) -> pd.DataFrame:
        """The median time left, at each age on the timeline."""
        ages = Cohort((), pd.Index(self.timeline))
        medians = predict(self._core, ages, Query.read("median", given=self.timeline))
        name = f"{self.label} - Conditional median duration remaining to event"
        return pd.DataFrame(medians - self.timeline[:, None], index=self.timeline, columns=[name])

    def _beside(self, other: Any) -> tuple[pd.Series, Array]:
        """The curve that the other fitter estimates, from both, on both timelines."""
        times, method = np.union1d(self.timeline, other.timeline), f"{other._estimate_name}at_times"
        return getattr(self, method)(times), getattr(other, method)(times).to_numpy()

    def subtract(self, other: Any) -> pd.DataFrame:
        """The difference in the curve that `other` estimates: survival for Kaplan-Meier, else the cumulative hazard."""
        mine, theirs = self._beside(other)
        return (mine - theirs).to_frame("diff")

    def divide(self, other: Any) -> pd.DataFrame:
        """The ratio, as in `subtract`."""
        mine, theirs = self._beside(other)
        return (mine / theirs).to_frame("ratio")
