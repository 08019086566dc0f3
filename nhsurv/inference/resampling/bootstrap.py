"""The bootstrap: by rows or from the model, with percentile and BCa intervals and a bias correction."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from nhsurv._errors import DataError, check_choice, check_level
from nhsurv._types import Array, Seed
from nhsurv.data.rows.sample import Sample, compact
from nhsurv.estimation.estimate import lone_peak
from nhsurv.estimation.fit import Fit
from nhsurv.estimation.sandwich import influences
from nhsurv.inference.parallel import Workers
from nhsurv.inference.resampling.replicates import Replicates, natural, quantiles, refit, tally
from nhsurv.inference.resampling.simulate import competing_replicas, replicas, template

MOST_UNCONVERGED = 0.2  # the share of replicates beyond which their mean says little about the bias


def _by_rows(sample: Sample, count: int, rng: np.random.Generator) -> list[Sample]:
    """Resamples of the independent units: clusters, frailty groups, subjects or rows."""
    sample = sample if sample.counts.all() else sample.take(sample.counts > 0)
    plain = replace(sample, sampling=False, clusters=None, fitted_designs=sample.designs)
    codes = np.arange(len(sample)) if sample.units is None else compact(sample.units)
    if sample.clusters is None and sample.frailty_groups is None and not sample.sampling:
        # A count stands for that many units.
        counts = sample.counts[np.unique(codes, return_index=True)[1]]
        drawn = rng.multinomial(round(sample.size), counts / sample.size, count).astype(float)
        return [replace(plain, weights=each[codes]) for each in drawn]
    units = int(codes.max()) + 1
    drawn = rng.multinomial(units, np.full(units, 1 / units), count)[:, codes]
    if sample.frailty_groups is not None:
        # A group that is drawn twice is two groups, each with a frailty of its own.
        return [plain.repeated(each, ("subjects", "frailty_groups")) for each in drawn]
    return [replace(plain, weights=each * sample.counts) for each in drawn]


def _batch(
    fits: Sequence[Fit],
    templates: Sequence[Sample] | None,
    count: int,
    rng: np.random.Generator,
    parents: Sequence[Array | None],
) -> list[Replicates]:
    """Replicates of one fit, or of each cause's on the same resamples: from the model given templates, else by rows."""
    if templates is None:
        resamples = [_by_rows(fit.sample, count, deepcopy(rng)) for fit in fits]
    elif len(fits) == 1:
        resamples = [replicas(fits[0], templates[0], count, rng)]
    else:
        resamples = competing_replicas(fits, templates, count, rng)
    return [
        Replicates.of(fit.specification, refit(fit.specification, samples, parent))
        for fit, samples, parent in zip(fits, resamples, parents, strict=True)
    ]


def resample(fits: Sequence[Fit], count: int, method: str, rng: Seed, workers: Workers) -> list[Replicates]:
    check_choice("bootstrap method", method, ("rows", "parametric"))
    first = fits[0]
    if first.size < 2:
        raise DataError("Weights are counts, and these add up to under 2. Pass sampling weights as such.")
    if method == "rows" and first.covariance_type == "cluster" and first.sample.clusters is None:
        raise ValueError("This fit was stored by nhsurv 0.1, without the clusters to resample. Fit the model again.")
    templates = [template(fit) for fit in fits] if method == "parametric" else None
    task = partial(_batch, fits, templates, parents=[lone_peak(fit) for fit in fits])
    batches = workers.replicate(task, count, len(templates[0] if templates else first.sample), rng, "Bootstrap")
    return [Replicates.join(parts) for parts in zip(*batches, strict=True)]


def bias_corrected(fit: Fit, replicates: Replicates) -> tuple[Array, str | None]:
    """2θ̂ − mean(θ̂*) over the converged replicates, with NaN where it means nothing, and the reason for that."""
    specification = fit.specification
    estimates = natural(specification, fit.vector)
    if fit.diagnosis.status != "converged":
        return estimates * np.nan, "the fit itself is not a regular maximum"
    if np.count_nonzero(~replicates.converged) > MOST_UNCONVERGED * len(replicates.status):
        return estimates * np.nan, f"over a fifth of the replicates did not converge ({tally(replicates.status)})"
    corrected = estimates - (natural(specification, replicates.vectors[replicates.converged]) - estimates).mean(axis=0)
    entries = [specification.entries[index] for index in specification.shown]
    valid = [
        not entry.parameter or bool(entry.parameter.allows(value))
        for entry, value in zip(entries, corrected, strict=True)
    ]
    outside = ", ".join(entry.name for entry, is_valid in zip(entries, valid, strict=True) if not is_valid)
    return np.where(valid, corrected, np.nan), f"it leaves the valid range of {outside}" if outside else None


def interval(fits: Sequence[Fit], draws: Array, estimates: Array, gradients: Array, alpha: float, method: str) -> Array:
    """Limits (2 × columns) from draws (replicates × columns). `gradients` are the columns' by the fits' points."""
    check_level(alpha)
    check_choice("interval method", method, ("percentile", "bca"))
    levels = np.array([[alpha / 2], [1 - alpha / 2]]) * np.ones(draws.shape[1])
    if method == "bca":
        # The acceleration comes from the empirical influence values, which need no refits, unlike the jackknife's.
        of_each = [influences(fit) for fit in fits]
        pulls, counts = np.hstack([each for each, _ in of_each]), of_each[0][1]
        with np.errstate(all="ignore"):
            influence = pulls @ gradients.T
            acceleration = np.nan_to_num(counts @ influence**3 / (6 * (counts @ influence**2) ** 1.5))
            known = np.count_nonzero(~np.isnan(draws), axis=0)
            below = ((draws < estimates) + (draws == estimates) / 2).sum(axis=0) / known
            bias = special.ndtri(np.where(np.isnan(estimates), np.nan, below))
            shifted = bias + special.ndtri(levels)
            levels = special.ndtr(bias + shifted / np.maximum(1 - acceleration * shifted, 0.0))
    return quantiles(draws, levels)


def parameter_limits(fit: Fit, replicates: Replicates, alpha: float, method: str) -> Array:
    """2 × parameters, on their natural scale. One that ran off in a replicate counts at the end of its range."""
    specification = fit.specification
    estimates = natural(specification, np.where(fit.unidentified, np.nan, fit.vector))
    # BCa needs each value's gradient only up to a positive factor, but the loglog link falls.
    signs = np.sign(natural(specification, np.ones_like(fit.point)) - natural(specification, np.zeros_like(fit.point)))
    gradients = signs[:, None] * fit.coordinates.jacobian(fit.point)[specification.shown]
    return interval([fit], natural(specification, replicates.at_their_limits), estimates, gradients, alpha, method)
