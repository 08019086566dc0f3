"""What draws from a posterior say: how well they mixed, their shortest intervals, and WAIC."""

import numpy as np
from scipy import fft, special, stats

from nhsurv._types import Array
from nhsurv.data.rows.sample import Sample
from nhsurv.estimation.fit import Fit
from nhsurv.inference.parallel import Workers
from nhsurv.model.contributions import by_row

WORST_R_HAT, FEWEST_EFFECTIVE = 1.1, 400  # of chains that have mixed
_UNSTEADY = 0.4  # the variance of a unit's log-likelihood beyond which WAIC is unreliable (Vehtari et al. 2017)


def _mixing(chains: Array) -> tuple[float, float]:
    """Of one quantity, steps × walkers."""
    scores = special.ndtri((stats.rankdata(chains).reshape(chains.shape) - 0.375) / (chains.size + 0.25))
    half = len(chains) // 2
    split = np.hstack([scores[:half], scores[-half:]])
    spectrum = np.abs(fft.rfft(split - split.mean(axis=0), 2 * half, axis=0)) ** 2
    autocovariance = fft.irfft(spectrum.mean(axis=1))[:half] / half
    within = autocovariance[0] * half / (half - 1)
    total = autocovariance[0] + split.mean(axis=0).var(ddof=1)
    correlation = np.r_[1.0, 1 - (within - autocovariance[1:]) / total]
    # Geyer's rule: sums of neighbouring lags are positive and fall, so whatever does not is noise.
    pairs = np.minimum.accumulate(correlation[: half // 2 * 2].reshape(-1, 2).sum(axis=1))
    return np.sqrt(total / within), split.size / np.maximum(2 * np.maximum(pairs, 0.0).sum() - 1, 1.0)


def mixing(chains: Array) -> tuple[Array, Array]:
    """Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021), of steps × walkers × columns.

    Both count the disagreement between walkers, which emcee's own autocorrelation time leaves out.
    """
    with np.errstate(all="ignore"):
        r_hat, effective = np.transpose([_mixing(column) for column in np.moveaxis(chains, -1, 0)])
    return r_hat, effective


def highest_density(draws: Array, alpha: float) -> Array:
    """The shortest interval that holds 1 − alpha of each column's draws: 2 × columns. NaN draws do not count."""
    ends = np.full((2, draws.shape[1]), np.nan)
    for column, values in enumerate(draws.T):
        known = np.sort(values[~np.isnan(values)])
        if len(known):
            inside = int(np.ceil((1 - alpha) * len(known)))
            lower, upper = known[: len(known) - inside + 1], known[inside - 1 :]
            widths = np.subtract(upper, lower, out=np.zeros(len(lower)), where=upper != lower)
            ends[:, column] = lower[widths.argmin()], upper[widths.argmin()]
    return ends


def _units(sample: Sample) -> tuple[Array, Array, Array]:
    """WAIC's units, which are frailty groups or subjects: each row's code and weight in its own, and their copies."""
    if sample.frailty_groups is not None:
        return sample.frailty_groups, sample.counts, 1.0 * (np.bincount(sample.frailty_groups, sample.counts) > 0)
    codes = np.arange(len(sample)) if sample.subjects is None else sample.subjects
    return codes, 1.0 * (sample.counts > 0), np.bincount(codes, sample.counts * sample.first_spells)


def waic(fit: Fit, points: Array, workers: Workers) -> tuple[dict[str, float], float]:
    """Watanabe's criterion on the scale of AIC, with its parts; and the number of units that make it unreliable."""
    codes, weights, copies = _units(fit.sample)
    log_total, mean, squares = np.full(len(copies), -np.inf), np.zeros(len(copies)), np.zeros(len(copies))
    with workers.bar(len(points), "WAIC") as bar:
        # One draw at a time, by Welford's update, so that memory grows with the rows alone.
        for seen, vector in enumerate(fit.coordinates.to_vector(points), 1):
            of_rows = by_row(fit.specification, fit.sample, vector)[0]
            values = np.bincount(codes, weights * np.where(weights > 0, of_rows, 0.0))
            log_total = np.logaddexp(log_total, values)
            step = values - mean
            mean += step / seen
            squares += step * (values - mean)
            bar.update()
    predictive, variance = log_total - np.log(len(points)), squares / (len(points) - 1)
    pointwise = -2 * (predictive - variance)
    spread = copies @ (pointwise - np.average(pointwise, weights=copies)) ** 2
    parts = {
        "waic": copies @ pointwise,
        "se": np.sqrt(spread),
        "p_waic": copies @ variance,
        "lppd": copies @ predictive,
    }
    return parts, float(copies @ (variance > _UNSTEADY))
