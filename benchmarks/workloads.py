"""The benchmarks' data: distinct times, about 30% of them censored, from NHL(0.5, 1.8, 1.1) unless stated."""

import numpy as np
import pandas as pd

import nhsurv

TRUTH = nhsurv.distributions.nhl(0.5, 1.8, 1.1)


def lifetimes(n, seed=0):
    rng = np.random.default_rng(seed)
    time, limit = TRUTH.rvs(n, random_state=rng), rng.exponential(1.55, n)
    return np.minimum(time, limit), (time <= limit).astype(int)


def regression(n, covariates, seed=0):
    """A table, and the formula of all its covariates."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.standard_normal((n, covariates)), columns=[f"x{index}" for index in range(covariates)])
    slower = np.exp(table.to_numpy() @ np.linspace(-0.2, 0.2, covariates))
    time = nhsurv.distributions.nhl.rvs(0.5, 1.8 / slower, 1.1 / slower, random_state=rng)
    limit = rng.exponential(1.6, n)
    return table.assign(time=np.minimum(time, limit), event=(time <= limit).astype(int)), " + ".join(table.columns)


def enh_regression(n, seed=0, cured=0.0):
    """Rows of ENH(1.5, 1, 0.6) with five covariates, and their formula. 30% of those who can fail are censored."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.standard_normal((n, 5)), columns=[f"x{index}" for index in range(5)])
    time = nhsurv.distributions.enh.rvs(1.5, 1, 0.6, size=n, random_state=rng)
    time *= np.exp(table.to_numpy() @ np.linspace(-0.3, 0.3, 5))
    limit = rng.exponential(1, n)
    limit *= np.quantile(time / limit, 0.7)
    time[rng.random(n) < cured] = np.inf
    return table.assign(time=np.minimum(time, limit), event=(time <= limit).astype(int)), " + ".join(table.columns)


def with_errors(fitter):
    assert fitter.variance_matrix_ is not None
    return fitter.log_likelihood_
