"""Tests of goodness of fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nhsurv._errors import DataError, check_count, spell_checked
from nhsurv._types import Seed
from nhsurv.estimation.fit import Fit
from nhsurv.inference.checks import goodness_of_fit as goodness
from nhsurv.inference.checks.inspection import FEWEST_EXPECTED, Counts, pearson
from nhsurv.inference.parallel import MOST_REPLICATES, Workers
from nhsurv.inference.permits import LIKELIHOOD, MODEL_FREE_CHECK, SIMULATION
from nhsurv.results.fitted_model import core_of


def _by_distances(fit: Fit, n_resamples: int, rng: Seed, workers: Workers) -> pd.DataFrame:
    observed = pd.Series(goodness.statistics(fit))
    if n_resamples and (obstacle := SIMULATION.obstacle(fit)):
        raise DataError(
            f"The p-values come from simulated data, which are not available {obstacle.reason}. For the statistics "
            "alone, pass n_resamples=0."
        )
    simulated = np.empty((0, len(observed)))
    if n_resamples:
        simulated = goodness.simulate_statistics(fit, n_resamples, rng, workers)
    pvalues = goodness.monte_carlo_pvalue(simulated, observed.to_numpy())
    return pd.DataFrame({"statistic": observed, "pvalue": pvalues, "n_resamples": len(simulated)})


def _by_counts(fit: Fit, counts: Counts, n_resamples: int, rng: Seed, workers: Workers) -> pd.DataFrame:
    found = pearson(counts, fit)
    df, pvalue, simulated = found.cells - fit.k, np.nan, np.empty(0)
    if df < 1:
        raise DataError(
            f"The counts fill too few cells with {FEWEST_EXPECTED} expected in each to test a model with {fit.k} "
            "parameters. Look at nhsurv.plots.probability instead."
        )
    if fit.diagnosis.status == "converged" and found.is_classical:
        pvalue = special.chdtrc(df, found.statistic)
    elif n_resamples:
        simulated = goodness.simulate_pearson(fit, counts, n_resamples, rng, workers)
        pvalue = float(goodness.monte_carlo_pvalue(simulated, found.statistic))
    row = {"statistic": found.statistic, "pvalue": pvalue, "n_resamples": len(simulated), "df": df}
    return pd.DataFrame(row, index=["chi2"])


@spell_checked
def goodness_of_fit(
    fit: Any,
    n_resamples: int = 499,
    *,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Test whether the data could have come from the fitted family.

    Complete data give the rows `ks`, `w_star` and `a_star`. Right-censored or truncated data give `ks` and `cvm`
    (Cramér-von Mises) against Kaplan-Meier, with each gap multiplied by the root of the share not yet censored. A
    regression is tested through its Cox-Snell residuals. The p-values come from a parametric bootstrap that reproduces
    the censoring and fits each sample again. The column `n_resamples` counts the samples that could be fitted. With
    ``n_resamples=0`` none are drawn, and their p-values are NaN.

    Inspection counts give the row `chi2`, Pearson's statistic, with its `df`. Neighbouring intervals are pooled until
    each expects five failures. The p-value is chi-squared's if that leaves two thirds of the cells and the fit is a
    regular maximum, and otherwise the bootstrap's. Other left- or interval-censored rows are refused.

    Examples
    --------
    >>> import nhsurv
    >>> fit = nhsurv.NHLFitter().fit(nhsurv.datasets.load_wheaton()["time"])
    >>> list(nhsurv.goodness_of_fit(fit, n_resamples=19, rng=1).index)
    ['ks', 'w_star', 'a_star']
    """
    core, workers = core_of(fit), Workers(n_jobs, progress)
    check_count("n_resamples", n_resamples, 0, MOST_REPLICATES)
    MODEL_FREE_CHECK.require(core, "A goodness-of-fit test")
    LIKELIHOOD.require(core, "A goodness-of-fit test")
    core = replace(core, data=core.sample.take(core.sample.counts > 0))
    if core.sample.is_right_censored:
        return _by_distances(core, n_resamples, rng, workers)
    if (counts := Counts.of(core.sample)) is None:
        raise DataError(
            "A goodness-of-fit test is not available for left- or interval-censored rows, unless all are counts from "
            "shared inspections. Look at nhsurv.plots.survival instead."
        )
    return _by_counts(core, counts, n_resamples, rng, workers)
