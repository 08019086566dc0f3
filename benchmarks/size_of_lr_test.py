"""How often does the likelihood-ratio test reject a true null at 5%, with clusters or sampling weights?

For one parameter, the column `summary` has the same for the p-value that the larger fit prints.

Usage: python benchmarks/size_of_lr_test.py [--samples 600] [--jobs 2]
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import special

import nhsurv

LEVEL, LARGEST_SIZE = 0.05, 0.09
CORRELATION = 0.5  # within a cluster, in a Gaussian copula
DESIGNS = {"40 clusters of 5": (40, 5), "12 clusters of 15": (12, 15), "200 weighted rows": (200, 1)}
# What is tested → the smaller model and the larger. The truth is an exponential law that depends on x alone.
TESTS = {
    "an arm": (("weibull", "x"), ("weibull", "x + arm")),
    "three terms": (("weibull", "x"), ("weibull", "x + arm + size + z")),
    "the shape": (("exponential", "x"), ("weibull", "x")),
}
PARAMETERS = {"an arm": "arm", "the shape": "log_alpha"}


def sample(clusters, size, rng):
    """`arm` and `size` belong to a cluster, `x` and `z` to a row. Single rows get log-normal sampling weights."""
    group, rows = np.repeat(np.arange(clusters), size), clusters * size
    table = pd.DataFrame({"x": rng.normal(size=rows), "z": rng.normal(size=rows), "group": group, "arm": group % 2})
    shared, own = rng.normal(size=clusters)[group], rng.normal(size=rows)
    life = -special.log_ndtr(np.sqrt(CORRELATION) * shared + np.sqrt(1 - CORRELATION) * own) * np.exp(table["x"] / 2)
    end = rng.exponential(3, rows)
    table = table.assign(size=rng.normal(size=clusters)[group], weight=rng.lognormal(0, 0.7, rows))
    return table.assign(time=np.minimum(life, end), event=life <= end)


def rejections(design, seed):
    warnings.simplefilter("ignore")
    table, is_weighted = sample(*DESIGNS[design], np.random.default_rng([3, seed])), DESIGNS[design][1] == 1

    def fit(family, terms):
        weights = "weight" if is_weighted else None
        errors = {} if is_weighted else {"cov_type": "cluster", "cov_kwds": {"groups": "group"}}
        options = {"family": family, "status": "event", "sample_weights": weights}
        return nhsurv.FamilyModel.from_formula(f"time ~ {terms}", table, **options).fit(**errors)

    fits, rejected = {model: fit(*model) for model in set().union(*TESTS.values())}, {}
    for name, (small, large) in TESTS.items():
        test = nhsurv.lr_test(fits[small], fits[large])
        rejected[name, "adjusted"] = test.pvalue < LEVEL
        rejected[name, "plain"] = special.chdtrc(test.df, 2 * (fits[large].llf - fits[small].llf)) < LEVEL
        if name in PARAMETERS:
            rejected[name, "summary"] = fits[large].pvalues[PARAMETERS[name]] < LEVEL
    return pd.Series(rejected)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=600)
    parser.add_argument("--jobs", type=int, default=-1)
    options, rows = parser.parse_args(), {}
    for design in DESIGNS:
        calls = (joblib.delayed(rejections)(design, seed) for seed in range(options.samples))
        rows[design] = pd.DataFrame(joblib.Parallel(options.jobs)(calls)).mean()
    sizes = pd.DataFrame(rows).T
    print((100 * sizes).round(1).to_string())
    if (sizes.xs("adjusted", axis=1, level=1) > LARGEST_SIZE).any(axis=None):
        raise SystemExit(f"An adjusted test rejects over {LARGEST_SIZE:.0%} of true nulls.")
