"""How the estimates behave on samples from a known distribution."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import Sample, from_bounds
from nhsurv.distributions.law import Law
from nhsurv.inference.resampling import bootstrap
from nhsurv.inference.resampling.replicates import Replicates, natural, quantiles, refit
from nhsurv.inference.resampling.simulate import lifetimes
from nhsurv.model.specification import Specification

_LONGEST = 1e300  # a later time would overflow, so its row is censored


@dataclass(frozen=True, eq=False)
class Design:
    specification: Specification
    truth: Array  # the links
    censoring: Any  # a share, or a frozen distribution of censoring times
    n_resamples: int  # for the bias correction, or 0
    alpha: float

    def _censoring_times(self, law: Law, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        if hasattr(self.censoring, "rvs"):
            return np.maximum(self.censoring.rvs(size=shape, random_state=rng), 0.0)
        if not self.censoring:
            return np.full(shape, np.inf)
        # A censoring hazard proportional to that of the subjects who fail (Koziol and Green) censors exactly the share.
        cured = law.cured_share
        odds = (self.censoring - cured) / (1 - self.censoring)
        with np.errstate(divide="ignore"):
            log_survival = np.logaddexp(np.log(cured), np.log1p(-cured) - rng.standard_exponential(shape) / odds)
        return np.exp(law.log_time(np.log(-log_survival)))

    def _samples(self, size: int, count: int, rng: np.random.Generator) -> list[Sample]:
        law, shape = Law(self.specification.family, list(self.truth)), (count, size)
        times = np.clip(lifetimes(law, shape, rng), 1 / _LONGEST, _LONGEST)
        limits = np.minimum(self._censoring_times(law, shape, rng), _LONGEST / 2)
        ends = zip(np.minimum(times, limits), np.where(times > limits, np.inf, times), strict=True)
        return [from_bounds(*pair) for pair in ends]

    def run(self, size: int, count: int, rng: np.random.Generator) -> tuple[Replicates, Array, Array]:
        """The fits; whether each interval covers (NaN without one); the bias-corrected estimates (NaN without them)."""
        fits = refit(self.specification, self._samples(size, count, rng))
        covers, corrected = np.full((2, count, len(self.truth)), np.nan)
        for row, fit in enumerate(fits):
            if fit is None:
                continue
            lower, upper = fit.interval(self.alpha).T
            has_interval = ~np.isnan(lower) & np.isfinite(self.truth)
            covers[row, has_interval] = ((lower <= self.truth) & (self.truth <= upper))[has_interval]
            if self.n_resamples and fit.diagnosis.status == "converged":
                (replicates,) = bootstrap.batch([fit], [fit.sample], self.n_resamples, rng)
                corrected[row] = bootstrap.bias_corrected(fit, replicates)[0]
        return Replicates.of(self.specification, fits), covers, corrected


def _mean(values: Array) -> tuple[Array, Array]:
    """The mean of each column's known values, and its Monte Carlo error."""
    known = np.count_nonzero(~np.isnan(values), axis=0)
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


def summarise(design: Design, replicates: Replicates, covers: Array, corrected: Array) -> dict[str, Any]:
    """The columns of one sample size, with a value for each parameter."""
    specification = design.specification
    truth, ranked = natural(specification, design.truth), natural(specification, replicates.at_their_limits)
    with np.errstate(all="ignore"):
        estimates = np.where(replicates.converged[:, None], ranked, np.nan)
        # The order statistics one binomial standard deviation from the middle bracket the median's error.
        reach = np.minimum(0.5 / np.sqrt(np.count_nonzero(~np.isnan(ranked), axis=0)), 0.5)
        low, median, high = quantiles(ranked, 0.5 + np.outer([-1, 0, 1], reach))
        columns: dict[str, Any] = {
            "true": truth,
            **_accuracy(estimates, truth),
            "median": median,
            "median_mcse": (high - low) / 2,
        }
        columns["coverage"], columns["coverage_mcse"] = _mean(covers)
        columns["share_limit"], columns["share_limit_mcse"] = map(float, _mean((replicates.status == "limit") * 1.0))
        columns["share_unusable"] = float(np.mean(~replicates.usable))
        if design.n_resamples:
            columns |= _accuracy(corrected, truth, "corrected_") | {
                "share_corrected": np.mean(~np.isnan(corrected), axis=0)
            }
    return columns
