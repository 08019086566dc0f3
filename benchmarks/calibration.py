"""Do intervals cover, and are goodness-of-fit p-values uniform? Both seeded, and with fits at a limit included."""

import warnings
from functools import partial

import joblib
import numpy as np
import pandas as pd
from scipy import stats

import nhsurv

TRUTHS = {"nh": (0.5, 1.8), "nhl": (0.5, 1.8, 1.1)}
SLOPE, CENSORED = 0.5, 0.3


def lifetimes(family, x, rng):
    alpha, *rates = TRUTHS[family]
    return getattr(nhsurv.distributions, family).rvs(
        alpha, *(rate * np.exp(-SLOPE * x) for rate in rates), random_state=rng
    )


def censoring_scale(family, spread):
    """The mean of exponential censoring times that censors the wanted share."""
    rng = np.random.default_rng(0)
    time = lifetimes(family, spread * rng.standard_normal(10**6), rng)
    return np.quantile(time / rng.standard_exponential(len(time)), 1 - CENSORED)


def covers(family, scale, seed):
    warnings.simplefilter("ignore", nhsurv.LimitWarning)
    rng, truth = np.random.default_rng([1, seed]), getattr(nhsurv.distributions, family)(*TRUTHS[family])
    x = rng.standard_normal(300)
    time, limit = lifetimes(family, x, rng), rng.exponential(scale, 300)
    model = partial(nhsurv.FamilyModel, np.minimum(time, limit), x, time <= limit, family=family)
    fit, held = model().fit(), model(fixed={"x1": SLOPE}).fit()
    shares = np.array([0.5, 0.1, 0.9])
    survival = fit.get_prediction([[0.0]], "survival", times=truth.ppf(shares)).conf_int()
    lower, upper = np.vstack([fit.conf_int().loc["x1"], fit.get_prediction([[0.0]], "median").conf_int(), survival]).T
    values = np.r_[SLOPE, truth.median(), 1 - shares]
    by_ratio = 2 * (fit.llf - held.llf) <= stats.chi2.ppf(0.95, 1)
    return [*((lower <= values) & (values <= upper)), by_ratio, fit.diagnosis.status == "limit"]


def pvalues(family, scale, seed):
    warnings.simplefilter("ignore", nhsurv.LimitWarning)
    rng = np.random.default_rng([2, seed])
    time, limit = lifetimes(family, np.zeros(60), rng), scale * rng.standard_exponential(60)
    fit = nhsurv.FamilyFitter(family).fit(np.minimum(time, limit), time <= limit)
    return nhsurv.goodness_of_fit(fit, 99, rng=rng, progress=False)["pvalue"]


def repeat(function, count, *arguments):
    return pd.DataFrame(joblib.Parallel(-1)(joblib.delayed(function)(*arguments, seed) for seed in range(count)))


if __name__ == "__main__":
    columns = ["coefficient", "median", "S at median", "S at 10%", "S at 90%", "coefficient by LR", "limits"]
    shares = {
        family: repeat(covers, 2000, family, censoring_scale(family, 1)).mean().set_axis(columns) for family in TRUTHS
    }
    print("Coverage of 95% intervals, in percent", (100 * pd.DataFrame(shares).T).round(1).to_string(), sep="\n")
    print("\nP-values: the share at or below 0.05, 0.1 and 0.5, and a KS test of their uniformity")
    for family in TRUTHS:
        for design, scale in (("complete", np.inf), ("censored", censoring_scale(family, 0))):
            for name, values in repeat(pvalues, 1000, family, scale).items():
                smoothed = values - np.random.default_rng(0).random(len(values)) / 100  # they are multiples of 0.01
                below = ", ".join(f"{np.mean(values <= level + 1e-9):.3f}" for level in (0.05, 0.1, 0.5))
                print(f"{family} {design} {name}: {below}; p = {stats.kstest(smoothed, 'uniform').pvalue:.2f}")
