"""Distances between a fit and its data, and their p-values by the parametric bootstrap."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from nhsurv._errors import DataError
from nhsurv._types import Array, Seed
from nhsurv.data.rows.sample import Sample
from nhsurv.estimation.estimate import usual_peaks
from nhsurv.estimation.fit import Fit
from nhsurv.inference.checks.inspection import FEWEST_EXPECTED, Counts, pearson
from nhsurv.inference.checks.residuals import on_exponential_scale
from nhsurv.inference.empirical.nonparametric import is_seen_in_full, product_limit
from nhsurv.inference.parallel import Workers
from nhsurv.inference.permits import SIMULATION
from nhsurv.inference.resampling.replicates import monte_carlo_pvalue, refit
from nhsurv.inference.resampling.simulate import replicas, template


def _cramer_von_mises(fitted: Array, before: Array, weights: Array | float = 1.0) -> float:
    """∫ weight · (Fₙ − u)² du from 0 to the last of `fitted`, where Fₙ is `before` on the way up to each."""
    return float(np.sum(weights * ((fitted - before) ** 3 - (np.r_[0.0, fitted[:-1]] - before) ** 3)) / 3)


def _starred(residuals: Array, empirical: Array, size: float) -> dict[str, float]:
    """W* and A* of Chen and Balakrishnan (1995), written with the steps of Fₙ so that ties and counts need no care."""
    before = np.r_[0.0, empirical[:-1]]
    shares = empirical - before
    scores = -special.ndtri_exp(-residuals)
    scores -= shares @ scores
    scores /= np.sqrt(shares @ scores**2 * size / np.float64(size - 1))
    tails = (empirical + before) * special.log_ndtr(scores) + (2 - empirical - before) * special.log_ndtr(-scores)
    w_squared = size * _cramer_von_mises(np.r_[special.ndtr(scores), 1.0], np.r_[0.0, empirical])
    return {
        "w_star": w_squared * (1 + 0.5 / size),
        "a_star": float(-size * (1 + shares @ tails) * (1 + 0.75 / size + 2.25 / size**2)),
    }


def statistics(fit: Fit, complete: bool | None = None) -> dict[str, float]:
    """ks, w_star and a_star for complete data; ks and cvm under right censoring or truncation; else none.

    Censoring makes the end of Kaplan-Meier's curve noisy, so each gap is multiplied by √G, where G is the share that
    censoring has spared so far. A gap then varies no more than it would in complete data, for which G is 1.
    """
    if not fit.sample.is_right_censored or fit.sample.background is not None:
        return {}
    residuals = on_exponential_scale(fit)
    curve, counted = product_limit(residuals), residuals.counts > 0
    times, rows = np.unique(residuals.time[counted], return_inverse=True)
    at_risk = np.cumsum(np.bincount(rows, residuals.counts[counted])[::-1])[::-1]
    size, survival = float(at_risk[0]), np.r_[1.0, curve.survival]
    before, after = (1 - survival[np.searchsorted(curve.times, times, side)] for side in ("left", "right"))
    with np.errstate(all="ignore"):
        fitted, spared = -np.expm1(-times), np.minimum(at_risk / size / (1 - before), 1.0)
        ks = float(np.max(np.sqrt(spared) * np.maximum(after - fitted, fitted - before)))
        if is_seen_in_full(fit.sample) if complete is None else complete:
            return {"ks": ks} | _starred(curve.times, 1 - curve.survival, size)
        return {"ks": ks, "cvm": size * _cramer_von_mises(fitted, before, spared)}


def _simulated_distances(fit: Fit, rows: Sample, parent: Array | None, count: int, rng: np.random.Generator) -> Array:
    """A row for each refit that succeeded."""
    fits, complete = refit(fit.specification, replicas([fit], [rows], count, rng)[0], parent), is_seen_in_full(rows)
    values = [list(statistics(each, complete).values()) for each in fits if each]
    return np.reshape(values, (len(values), 3 if complete else 2))


def by_distances(fit: Fit, count: int, rng: Seed, workers: Workers) -> pd.DataFrame:
    """The tests of exact and right-censored rows."""
    observed = pd.Series(statistics(fit))
    simulated = np.empty((0, len(observed)))
    if count:
        if obstacle := SIMULATION.obstacle(fit):
            raise DataError(
                f"The p-values come from simulated data, which are not available {obstacle.reason}. For the statistics "
                "alone, pass n_resamples=0."
            )
        rows = template(fit)
        batch = partial(_simulated_distances, fit, rows, usual_peaks(fit, count))
        simulated = workers.replicate(batch, count, len(rows), rng, "Goodness of fit")
    pvalues = monte_carlo_pvalue(simulated, observed.to_numpy())
    return pd.DataFrame({"statistic": observed, "pvalue": pvalues, "n_resamples": len(simulated)})


def _simulated_pearson(fit: Fit, counts: Counts, count: int, rng: np.random.Generator) -> Array:
    tables = [counts.draw(fit, rng) for _ in range(count)]
    fits = refit(fit.specification, [table.as_sample() for table in tables])
    return np.array([pearson(table, each).statistic for table, each in zip(tables, fits, strict=True) if each])


def by_counts(fit: Fit, count: int, rng: Seed, workers: Workers) -> pd.DataFrame:
    """Pearson's test of inspection counts."""
    if (counts := Counts.of(fit.sample)) is None:
        raise DataError(
            "A goodness-of-fit test is not available for left- or interval-censored rows, unless all are counts from "
            "shared inspections. Look at nhsurv.plots.survival instead."
        )
    found = pearson(counts, fit)
    df, pvalue, simulated = found.cells - fit.k, np.nan, np.empty(0)
    if df < 1:
        raise DataError(
            f"The counts fill too few cells with {FEWEST_EXPECTED} expected in each to test a model with {fit.k} "
            "parameters. Look at nhsurv.plots.probability instead."
        )
    if fit.diagnosis.status == "converged" and found.is_classical:
        pvalue = special.chdtrc(df, found.statistic)
    elif count:
        batch = partial(_simulated_pearson, fit, counts)
        simulated = workers.replicate(batch, count, len(fit.sample), rng, "Goodness of fit")
        pvalue = float(monte_carlo_pvalue(simulated, found.statistic))
    row = {"statistic": found.statistic, "pvalue": pvalue, "n_resamples": len(simulated), "df": df}
    return pd.DataFrame(row, index=["chi2"])
