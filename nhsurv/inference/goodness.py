"""Distances between a fit and its data, and their p-values by the parametric bootstrap."""

from functools import partial

import numpy as np
from scipy import special

from nhsurv._types import Array, Seed
from nhsurv.data.sample import Sample
from nhsurv.estimation.fit import Fit
from nhsurv.inference.nonparametric import product_limit
from nhsurv.inference.parallel import Workers
from nhsurv.inference.replicates import refit
from nhsurv.inference.residuals import on_exponential_scale
from nhsurv.inference.simulate import replicas, template


def _cramer_von_mises(fitted: Array, empirical: Array, end: float, size: float) -> float:
    """n ∫ (Fₙ − u)² du from 0 to `end`, where Fₙ steps up to `empirical` at `fitted`."""
    edges, heights = np.r_[0.0, fitted, end], np.r_[0.0, empirical]
    return float(size * np.sum((edges[1:] - heights) ** 3 - (edges[:-1] - heights) ** 3) / 3)


def _starred(residuals: Array, empirical: Array, size: float) -> dict[str, float]:
    """W* and A* of Chen and Balakrishnan (1995), written with the steps of Fₙ so that ties and counts need no care."""
    before = np.r_[0.0, empirical[:-1]]
    shares = empirical - before
    scores = -special.ndtri_exp(-residuals)
    scores -= shares @ scores
    scores /= np.sqrt(shares @ scores**2 * size / np.float64(size - 1))
    tails = (empirical + before) * special.log_ndtr(scores) + (2 - empirical - before) * special.log_ndtr(-scores)
    return {
        "w_star": _cramer_von_mises(special.ndtr(scores), empirical, 1.0, size) * (1 + 0.5 / size),
        "a_star": float(-size * (1 + shares @ tails) * (1 + 0.75 / size + 2.25 / size**2)),
    }


def statistics(fit: Fit, complete: bool | None = None) -> dict[str, float]:
    """ks, w_star and a_star for complete data; ks and cvm under right censoring or late entry; else none."""
    if not fit.sample.is_right_censored:
        return {}
    residuals = on_exponential_scale(fit)
    curve = product_limit(residuals)
    with np.errstate(all="ignore"):
        fitted, empirical = -np.expm1(-curve.times), 1 - curve.survival
        end = -np.expm1(-residuals.time[residuals.counts > 0].max())
        gaps = np.r_[empirical - fitted, np.r_[fitted, end] - np.r_[0.0, empirical]]
        if fit.sample.is_complete if complete is None else complete:
            return {"ks": float(gaps.max())} | _starred(curve.times, empirical, fit.size)
        return {"ks": float(gaps.max()), "cvm": _cramer_von_mises(fitted, empirical, end, fit.size)}


def _simulated(fit: Fit, rows: Sample, count: int, rng: np.random.Generator) -> Array:
    fits = refit(fit.specification, replicas(fit, rows, count, rng))
    values = [list(statistics(each, rows.is_complete).values()) for each in fits if each]
    return np.reshape(values, (len(values), 3 if rows.is_complete else 2))


def monte_carlo_pvalue(simulated: Array, observed: Array | float) -> Array:
    """The share of simulated values that are at least as large, with the observed one counted among them."""
    known = np.count_nonzero(~np.isnan(simulated), axis=0)
    pvalue = (1 + np.count_nonzero(simulated >= observed, axis=0)) / (1 + known)
    return np.where(np.isnan(observed) | (known == 0), np.nan, pvalue)


def simulate_statistics(fit: Fit, count: int, rng: Seed, workers: Workers) -> Array:
    """The statistics of refits to data drawn from the fit, one row for each refit that succeeded."""
    rows = template(fit.sample)
    return np.vstack(workers.replicate(partial(_simulated, fit, rows), count, len(rows), rng, "Goodness of fit"))
