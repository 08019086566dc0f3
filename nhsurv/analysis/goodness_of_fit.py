"""Tests of goodness of fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from nhsurv._errors import check_count, spell_checked
from nhsurv._types import Seed
from nhsurv.inference.checks.goodness_of_fit import by_counts, by_distances
from nhsurv.inference.parallel import MOST_REPLICATES, Workers
from nhsurv.inference.permits import LIKELIHOOD, MODEL_FREE_CHECK
from nhsurv.results.fitted_model import core_of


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
    core = core_of(fit)
    check_count("n_resamples", n_resamples, 0, MOST_REPLICATES)
    MODEL_FREE_CHECK.require(core, "A goodness-of-fit test")
    LIKELIHOOD.require(core, "A goodness-of-fit test")
    core = replace(core, data=core.sample.take(core.sample.counts > 0))
    test = by_distances if core.sample.is_right_censored else by_counts
    return test(core, n_resamples, rng, Workers(n_jobs, progress))
