"""The bootstrap: by rows or from the model, with percentile and BCa intervals and a bias correction."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from nhsurv._errors import DataError, check_choice, check_level
from nhsurv._types import Array, Seed
from nhsurv.data.sample import Sample
from nhsurv.estimation.fit import Fit
from nhsurv.estimation.sandwich import influences
from nhsurv.inference.parallel import Workers
from nhsurv.inference.replicates import Replicates, natural, quantiles, refit
from nhsurv.inference.simulate import replicas, template

MOST_UNCONVERGED = 0.2  # the share of replicates beyond which their mean says little about the bias


def _by_rows(sample: Sample, count: int, rng: np.random.Generator) -> list[Sample]:
    """Resamples as weights on whole rows. The unit drawn is a cluster, a sampled row, or one of a row's count."""
    if sample.clusters is not None or sample.sampling:
        codes = np.arange(len(sample)) if sample.clusters is None else sample.clusters
        units = int(codes.max()) + 1
        weights = rng.multinomial(units, np.full(units, 1 / units), count)[:, codes] * sample.counts
    else:
        weights = rng.multinomial(round(sample.size), sample.counts / sample.size, count).astype(float)
    plain = replace(sample, sampling=False, clusters=None)
    return [replace(plain, weights=each) for each in weights]


def batch(fit: Fit, rows: Sample | None, count: int, rng: np.random.Generator) -> Replicates:
    """Replicates from the model, given a template of `rows`; else by rows."""
    samples = _by_rows(fit.sample, count, rng) if rows is None else replicas(fit, rows, count, rng)
    return Replicates.of(fit.specification, refit(fit.specification, samples))


def resample(fit: Fit, count: int, method: str, rng: Seed, workers: Workers) -> Replicates:
    check_choice("bootstrap method", method, ("rows", "parametric"))
    if fit.size < 2:
        raise DataError("Weights are counts, and these add up to under 2. Pass sampling weights as such.")
    rows = template(fit.sample) if method == "parametric" else None
    return Replicates.join(
        workers.replicate(partial(batch, fit, rows), count, len(rows or fit.sample), rng, "Bootstrap")
    )


def bias_corrected(fit: Fit, replicates: Replicates) -> tuple[Array, str | None]:
    """2θ̂ − mean(θ̂*) over the converged replicates, with NaN where it means nothing, and the reason for that."""
    specification = fit.specification
    estimates = natural(specification, fit.vector)
    if fit.diagnosis.status != "converged":
        return estimates * np.nan, "the fit itself is not a regular maximum"
    if np.count_nonzero(~replicates.converged) > MOST_UNCONVERGED * len(replicates.status):
        return estimates * np.nan, f"over a fifth of the replicates did not converge ({replicates.tally()})"
    corrected = estimates - (natural(specification, replicates.vectors[replicates.converged]) - estimates).mean(axis=0)
    entries = [specification.entries[index] for index in specification.shown]
    valid = [
        not entry.parameter or bool(entry.parameter.allows(value))
        for entry, value in zip(entries, corrected, strict=True)
    ]
    outside = ", ".join(entry.name for entry, is_valid in zip(entries, valid, strict=True) if not is_valid)
    return np.where(valid, corrected, np.nan), f"it leaves the valid range of {outside}" if outside else None


def interval(fit: Fit, draws: Array, estimates: Array, gradients: Array, alpha: float, method: str) -> Array:
    """Limits (2 × columns) from draws (replicates × columns). `gradients` are the columns' by the point."""
    check_level(alpha)
    check_choice("interval method", method, ("percentile", "bca"))
    levels = np.array([[alpha / 2], [1 - alpha / 2]]) * np.ones(draws.shape[1])
    if method == "bca":
        # The acceleration comes from the empirical influence values, which need no refits, unlike the jackknife's.
        pulls, counts = influences(fit)
        with np.errstate(all="ignore"):
            influence = pulls @ gradients.T
            acceleration = np.nan_to_num(counts @ influence**3 / (6 * (counts @ influence**2) ** 1.5))
            below = ((draws < estimates).sum(axis=0) + (draws == estimates).sum(axis=0) / 2) / (~np.isnan(draws)).sum(
                axis=0
            )
            bias = special.ndtri(np.where(np.isnan(estimates), np.nan, below))
            shifted = bias + special.ndtri(levels)
            levels = special.ndtr(bias + shifted / np.maximum(1 - acceleration * shifted, 0.0))
    return quantiles(draws, levels)
