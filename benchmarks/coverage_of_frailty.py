"""Does a shared frailty fit recover its variance, its coefficient and its groups' survival, with intervals that cover?

Usage: python benchmarks/coverage_of_frailty.py [--samples 500] [--jobs 2]
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd

import nhsurv

GROUPS, SIZE, COEFFICIENT = 60, 5, 0.5


def clustered(n, size, variance, seed=0):
    """NH(0.7, 1) lifetimes in groups that share a gamma frailty, with a time ratio of exp(0.5) for x."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.standard_normal(n), "group": np.arange(n) // size})
    level = rng.exponential(size=n)
    table["frailty"] = rng.gamma(1 / variance, variance, n // size)[table["group"]]
    level = level / table["frailty"]
    time, limit = ((1 + level) ** (1 / 0.7) - 1) * np.exp(0.5 * table["x"]), rng.exponential(6, n)
    return table.assign(time=np.minimum(time, limit), event=(time <= limit).astype(int))


def covered(limits, truth):
    lower, upper = np.transpose(limits)
    return np.mean((lower <= truth) & (truth <= upper))


def one_sample(variance, seed):
    warnings.simplefilter("ignore", nhsurv.LimitWarning)
    table = clustered(GROUPS * SIZE, SIZE, variance, seed)
    fit = nhsurv.NHModel.from_formula("time ~ x", table, status="event", frailty="group").fit()
    groups = table.drop_duplicates("group").assign(x=0.0)
    survival = np.exp(-groups["frailty"] * (2**0.7 - 1))
    asked = {"exog": groups, "which": "survival", "times": 1, "group": "group"}
    own, pooled = fit.get_prediction(**asked), fit.get_prediction(**asked, average=True)
    return {
        "median variance": np.exp(fit.params["log_frailty_variance"]),
        "variance covered": covered([nhsurv.profile_interval(fit, "frailty_variance")], variance),
        "coefficient covered": covered([nhsurv.profile_interval(fit, "x")], COEFFICIENT),
        "S(1) of a group covered": covered(own.conf_int(), survival),
        "their mean covered": covered(pooled.conf_int(), survival.mean()),
        "variance at 0": "frailty_variance" in fit.diagnosis.unidentified,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    options, rows = parser.parse_args(), {}
    for variance in (0.1, 1.0):
        calls = (joblib.delayed(one_sample)(variance, seed) for seed in range(options.samples))
        table = pd.DataFrame(joblib.Parallel(options.jobs)(calls))
        rows[variance] = {**100 * table.iloc[:, 1:].mean(), "median variance": table["median variance"].median()}
    print(pd.DataFrame(rows).T.rename_axis("true variance").round(2).to_string())
