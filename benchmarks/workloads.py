"""The benchmarks' data: distinct times from NHL(0.5, 1.8, 1.1), about 30% of them censored."""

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
