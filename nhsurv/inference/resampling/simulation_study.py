"""A simulation study: how samples from a known distribution are drawn and censored, and how their estimates behave."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import ConvergenceError, DataError
from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT, Sample, from_bounds
from nhsurv.distributions.law import Law
from nhsurv.estimation.fit import Fit
from nhsurv.families.definition import Definition
from nhsurv.inference.intervals.estimates import Estimate
from nhsurv.inference.intervals.parameters import ParameterIntervals, find_together
from nhsurv.inference.quantities.cohort import ANYONE
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.question import Question
from nhsurv.inference.resampling.bootstrap import bias_corrected
from nhsurv.inference.resampling.replicates import Replicates, is_usable, natural, quantiles, refit
from nhsurv.inference.resampling.simulate import lifetimes
from nhsurv.model.specification import Specification
from nhsurv.search.effort import Effort

Estimator = str | Callable[[Array, Array, Array], Any]  # a method's name, or (times, events, counts) → parameters
_CURVES = {"survival": "S", "hazard": "h"}
_LONGEST = 1e300  # a later time would overflow, so its row is censored


@dataclass(frozen=True, eq=False)
class Scheme:
    censoring: Any = 0.0  # a share, or a frozen distribution of censoring times
    removals: Array | None = None  # the survivors who leave at each failure
    stop: float = np.inf  # the time at which a test ends, if it has not before

    @property
    def censors(self) -> bool:
        return bool(self.censoring) or self.stop < np.inf or (self.removals is not None and bool(self.removals.any()))

    def _censoring_times(self, law: Law, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        if hasattr(self.censoring, "rvs"):
            return np.maximum(self.censoring.rvs(size=shape, random_state=rng), 0.0)
        if not self.censoring:
            return np.full(shape, np.inf)
        # A censoring hazard proportional to that of the subjects who fail (Koziol and Green) censors exactly the share.
        cured = law.cured_share
        odds = np.maximum(self.censoring - cured, 0.0) / (1 - self.censoring)
        with np.errstate(divide="ignore"):
            log_survival = np.logaddexp(np.log(cured), np.log1p(-cured) - rng.standard_exponential(shape) / odds)
            return np.exp(law.log_time(np.log(-log_survival)))

    def _progressive(self, law: Law, removals: Array, rng: np.random.Generator) -> Sample:
        """Between two failures, H rises by a unit exponential over the number on test (Thomas and Wilson 1972)."""
        on_test = np.cumsum((removals + 1)[::-1])[::-1]
        times = np.exp(law.log_time(np.log(np.cumsum(rng.standard_exponential(len(removals)) / on_test))))
        end = min(self.stop, _LONGEST)
        seen = np.maximum(times[times <= end], 1 / _LONGEST)
        counts = np.r_[np.ones(len(seen)), removals[: len(seen)], np.r_[on_test, 0][len(seen)]]
        rows = from_bounds(np.r_[seen, seen, end], np.r_[seen, np.full(len(seen) + 1, np.inf)])
        return replace(rows, weights=counts).take(counts > 0)

    def samples(self, law: Law, size: int, count: int, rng: np.random.Generator) -> list[Sample]:
        if self.removals is not None:
            with np.errstate(over="ignore"):
                return [self._progressive(law, self.removals, rng) for _ in range(count)]
        times = np.clip(lifetimes(law, (count, size), rng), 1 / _LONGEST, _LONGEST)
        limits = np.minimum(self._censoring_times(law, (count, size), rng), min(self.stop, _LONGEST / 2))
        ends = zip(np.minimum(times, limits), np.where(times > limits, np.inf, times), strict=True)
        return [from_bounds(*pair) for pair in ends]


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Of one estimator. Arrays are samples × targets, on their natural scale, with NaN for what a sample lacks."""

    status: Array  # for each sample. A fit that is nearly a limit counts as one
    estimates: Array  # one that ran off is at the end of its range
    lower: Array
    upper: Array
    corrected: Array


def _called(estimator: Callable[..., Any], family: Definition, sample: Sample) -> Array:
    """A user's estimates. They may be named, or be followed by scipy's loc and scale."""
    size = len(family.parameters)
    try:
        found = estimator(sample.time.copy(), (sample.kind == EXACT).astype(int), sample.counts.astype(int))
    except (ConvergenceError, DataError):
        return np.full(size, np.nan)
    if isinstance(found, Mapping) or (isinstance(found, pd.Series) and found.index.dtype.kind not in "iu"):
        found = list(family.by_index(dict(found)).values())
    values = np.atleast_1d(np.asarray(found, dtype=float))
    if values.shape != (size,) and values[size:].tolist() != [0, 1]:
        raise ValueError(f"An estimator must return {', '.join(family.parameter_names)}, not {found!r}.")
    return values[:size]


@dataclass(frozen=True, eq=False)
class Design:
    """Its *targets* are the parameters, then the survival at each of the times, and then the hazard at each."""

    truth: Law
    scheme: Scheme
    estimators: Mapping[str, Estimator]
    n_resamples: int  # for the bias correction, or 0
    alpha: float
    interval: str | None
    times: Array

    @property
    def names(self) -> list[str]:
        curves = (f"{letter}({time:.12g})" for letter in _CURVES.values() for time in self.times)
        return [*self.truth.family.parameter_names, *curves]

    def curves(self, links: Array) -> Array:
        """The targets besides the parameters, for each row of links."""
        law = Law(self.truth.family, list(links.T[..., None]))
        with np.errstate(all="ignore"):
            values = np.exp(np.hstack([-law.cumulative(self.times), law.log_hazard(self.times)]))
        return np.where(np.isnan(links).any(axis=1, keepdims=True), np.nan, values)

    def run(self, size: int, count: int, rng: np.random.Generator) -> list[Outcomes]:
        """Each estimator's, on the same samples."""
        samples = self.scheme.samples(self.truth, size, count, rng)
        return [
            self._by_method(each, samples, size, rng) if isinstance(each, str) else self._by_callable(each, samples)
            for each in self.estimators.values()
        ]

    def _by_callable(self, estimator: Callable[..., Any], samples: Sequence[Sample]) -> Outcomes:
        estimates = np.array([_called(estimator, self.truth.family, sample) for sample in samples])
        status = np.select(
            [np.isnan(estimates).any(axis=1), np.isinf(estimates).any(axis=1)], ["failed", "limit"], "converged"
        )
        pairs = zip(self.truth.family.parameters, estimates.T, strict=True)
        with np.errstate(all="ignore"):
            links = [parameter.to_link(values) for parameter, values in pairs]
        estimates = np.hstack([estimates, self.curves(np.transpose(links))])
        return Outcomes(status, estimates, *np.full((3, *estimates.shape), np.nan))

    def _curves_of(self, specification: Specification, replicates: Replicates) -> Array:
        vectors = np.where(replicates.usable[:, None], replicates.vectors, np.nan)
        return self.curves(vectors[:, specification.layout.shown])

    def _corrected(self, fit: Fit, size: int, rng: np.random.Generator) -> Array:
        specification, links = fit.specification, fit.vector[fit.layout.shown]
        resamples = self.scheme.samples(Law(self.truth.family, list(links)), size, self.n_resamples, rng)
        replicates = Replicates.of(specification, refit(specification, resamples))
        curves = 2 * self.curves(links[None])[0] - _mean(self._curves_of(specification, replicates))[0]
        is_valid = (curves >= 0) & (curves <= np.repeat([1, np.inf], len(self.times)))
        return np.r_[bias_corrected(fit, replicates)[0], np.where(is_valid, curves, np.nan)]

    def _limits(self, fit: Fit) -> Array:
        """2 × targets."""
        links = ParameterIntervals(fit, self.interval).limits(np.arange(len(fit.point)), self.alpha)
        limits = [np.sort(natural(fit.specification, links.T), axis=0)]
        for which in _CURVES if len(self.times) else ():
            asked = Question([fit], [ANYONE], Query.read(which, self.times))
            limits.append(np.vstack(Estimate(asked, interval=self.interval).limits(self.alpha)))
        return np.hstack(limits)

    def _by_method(self, method: str, samples: Sequence[Sample], size: int, rng: np.random.Generator) -> Outcomes:
        specification = Specification(self.truth.family, method=method)
        fits = refit(specification, samples, effort=Effort())  # an interval spans the rival peaks too
        replicates = Replicates.of(specification, fits)
        status = replicates.status.copy()
        lower, upper, corrected = np.full((3, len(samples), len(self.names)), np.nan)
        usable = {row: fit for row, fit in enumerate(fits) if fit is not None and replicates.usable[row]}
        if method == "mle":
            find_together(list(usable.values()), self.interval, self.alpha)
        for row, fit in usable.items():
            if method == "mle":
                lower[row], upper[row] = self._limits(fit)
            if fit.is_near_limit:
                status[row] = "limit"
            elif self.n_resamples:
                corrected[row] = self._corrected(fit, size, rng)
        estimates = [natural(specification, replicates.at_their_limits), self._curves_of(specification, replicates)]
        return Outcomes(status, np.hstack(estimates), lower, upper, corrected)


def _mean(values: Array) -> tuple[Array, Array]:
    """The mean of each column's known values, and its Monte Carlo error."""
    known = np.count_nonzero(~np.isnan(values), axis=0)
    with np.errstate(all="ignore"):
        mean = np.nansum(values, axis=0) / known
        return mean, np.sqrt(np.nansum((values - mean) ** 2, axis=0) / (known - 1) / known) + 0 * mean


def _accuracy(estimates: Array, truth: Array, prefix: str = "") -> dict[str, Array]:
    (mean, error), (square, square_error) = _mean(estimates), _mean((estimates - truth) ** 2)
    rmse = np.sqrt(square)
    columns = {
        "mean": mean,
        "bias": mean - truth,
        "bias_mcse": error,
        "rmse": rmse,
        "rmse_mcse": square_error / (2 * rmse),
    }
    return {prefix + name: values for name, values in columns.items()}


def _median(values: Array) -> tuple[Array, Array]:
    """The same for the median. The order statistics one binomial standard deviation from the middle give its error."""
    reach = np.minimum(0.5 / np.sqrt(np.count_nonzero(~np.isnan(values), axis=0)), 0.5)
    low, median, high = quantiles(values, 0.5 + np.outer([-1, 0, 1], reach))
    return median, (high - low) / 2


def summarise(design: Design, outcomes: Outcomes) -> dict[str, Any]:
    """The columns of one sample size and estimator, with a value for each target."""
    status, lower, upper = outcomes.status, outcomes.lower, outcomes.upper
    links = np.array(design.truth.links)
    truth = np.r_[natural(Specification(design.truth.family), links), design.curves(links[None])[0]]
    is_curve = np.arange(len(truth)) >= len(links)  # which a limit determines as well as any fit
    with np.errstate(all="ignore"):
        columns: dict[str, Any] = {"true": truth}
        columns |= _accuracy(np.where((status[:, None] == "converged") | is_curve, outcomes.estimates, np.nan), truth)
        columns["median"], columns["median_mcse"] = _median(outcomes.estimates)
        columns["median_abs_error"], columns["median_abs_error_mcse"] = _median(np.abs(outcomes.estimates - truth))
        has_interval = ~np.isnan(lower)
        has_interval[:, ~is_curve] &= np.isfinite(links)
        covers = np.where(has_interval, (lower <= truth) & (truth <= upper), np.nan)
        columns["coverage"], columns["coverage_mcse"] = _mean(covers)
        # Where a parameter ran off, Wald's interval has no end.
        is_endless = (status[:, None] == "limit") & np.isnan(lower) & has_interval.any()
        columns["median_length"], columns["median_length_mcse"] = _median(np.where(is_endless, np.inf, upper - lower))
        columns["share_limit"], columns["share_limit_mcse"] = map(float, _mean((status == "limit") * 1.0))
        columns["share_unusable"] = float(np.mean(~is_usable(status)))
        if design.n_resamples:
            columns |= _accuracy(outcomes.corrected, truth, "corrected_")
            columns["share_corrected"] = np.mean(~np.isnan(outcomes.corrected), axis=0)
    return columns
