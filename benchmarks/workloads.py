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


def trial(n, seed=0, cured=0.0, variance=0.0):
    """Two arms of ENH(1.5, 1, 0.6) with a covariate x, in groups of five that share a frailty of that variance."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"arm": np.arange(n) % 2, "x": rng.standard_normal(n), "group": np.arange(n) // 5})
    frailty = rng.gamma(1 / variance, variance, n)[table["group"]] if variance else 1.0
    time = nhsurv.distributions.enh.isf(rng.random(n) ** (1 / frailty), 1.5, 1, 0.6)
    time *= np.exp(0.4 * table["arm"].to_numpy() + 0.3 * table["x"].to_numpy())
    time[rng.random(n) < cured] = np.inf
    limit = rng.uniform(0.3, 2.0, n)
    return table.assign(time=np.minimum(time, limit), event=(time <= limit).astype(int))


def with_background(table, seed=0):
    """With deaths from other causes, at each row's own `rate`."""
    rng = np.random.default_rng(seed)
    rate = rng.lognormal(-3, 0.7, len(table))
    other = rng.exponential(1 / rate)
    return table.assign(time=table["time"].clip(upper=other), event=table["event"] | (other < table["time"]), rate=rate)


def two_causes(n, seed=0):
    """Causes of NH(2, 0.5) and NH(0.5, 1.8), with 24 distinct rows of an arm, a stage and an age band."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"arm": rng.integers(2, size=n), "stage": rng.integers(3, size=n)})
    table["band"] = rng.integers(4, size=n)
    slower = np.exp(table.to_numpy() @ [0.3, -0.2, -0.1])
    first = nhsurv.distributions.nh.rvs(2, 0.5, size=n, random_state=rng) * slower
    second = nhsurv.distributions.nh.rvs(0.5, 1.8, size=n, random_state=rng) * np.exp(-0.2 * table["band"])
    times = np.column_stack([rng.exponential(1.0, n), first, second])
    return table.assign(time=times.min(axis=1), cause=times.argmin(axis=1))


def step_stress(n, seed=0):
    """Spells of Weibull units under an inverse square law, most of which reach the last of five voltages."""
    steps = pd.DataFrame({"start": np.arange(5.0), "volts": [1, 1.4, 1.8, 2.3, 3]})
    clock = np.r_[0, np.cumsum(steps["volts"] ** 2)]
    life = np.interp(25 * np.random.default_rng(seed).weibull(3, n), clock, np.arange(6.0), right=np.inf)
    rows = steps.merge(pd.DataFrame({"unit": range(n), "life": life}), how="cross").query("start < life")
    return rows.assign(time=np.minimum(rows["life"], rows["start"] + 1), event=rows["life"] <= rows["start"] + 1)


def many_causes(n, laws, seed=0):
    """A cause for each law, with its own effects of a continuous and a binary covariate."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.standard_normal(n), "arm": np.arange(n) % 2})
    lives = [law.rvs(n, random_state=rng) * np.exp(table.to_numpy() @ rng.normal(0, 0.3, 2)) for law in laws]
    times = np.column_stack([rng.exponential(2.0, n), *lives])
    return table.assign(time=times.min(axis=1), cause=times.argmin(axis=1))


def wide(n, columns, seed=0):
    """Weibull times that depend on the first of many columns."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.standard_normal((n, columns))).add_prefix("g")
    return table.assign(time=rng.weibull(1.5, n) * np.exp(table["g0"]), event=rng.random(n) < 0.7)


def with_errors(fitter):
    assert fitter.variance_matrix_ is not None
    return fitter.log_likelihood_
