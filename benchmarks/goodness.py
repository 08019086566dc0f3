"""Are goodness-of-fit p-values uniform under the true model? Seeded, and with fits at a limit included."""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import stats

import nhsurv

TRUTHS = {"nh": (0.5, 1.8), "nhl": (0.5, 1.8, 1.1)}
SAMPLES = {"nh": 500, "nhl": 300}
ROWS, CENSORED = 60, 0.3
INSPECTED = {"counts": 300, "sparse counts": 45}  # units, inspected when each tenth is expected to have failed
RESAMPLES = 39  # so that the p-values are multiples of 0.025
LEVELS = (0.05, 0.1, 0.5)


def censoring_scale(truth):
    """The mean of exponential censoring times that censors the wanted share."""
    rng = np.random.default_rng(0)
    return np.quantile(truth.rvs(10**5, random_state=rng) / rng.standard_exponential(10**5), 1 - CENSORED)


def pvalues(family, design, scale, seed):
    warnings.simplefilter("ignore")
    rng, truth = np.random.default_rng([2, seed]), getattr(nhsurv.distributions, family)(*TRUTHS[family])
    fitter = nhsurv.FamilyFitter(family)
    if design in INSPECTED:
        ends = truth.ppf(np.linspace(0, 1, 11))
        fitter.fit_interval_censoring(ends[:-1], ends[1:], weights=rng.multinomial(INSPECTED[design], [0.1] * 10))
    else:
        time = truth.rvs(ROWS, random_state=rng)
        limit = scale * rng.standard_exponential(ROWS) if design == "censored" else np.inf
        fitter.fit(np.minimum(time, limit), time <= limit)
    table = nhsurv.goodness_of_fit(fitter, RESAMPLES, rng=rng, progress=False)
    # A simulated p-value is spread over its step, for the test of uniformity.
    step = np.where(table["n_resamples"] > 0, 1 / (1 + table["n_resamples"]), 0.0)
    return table["pvalue"] - step * rng.random(len(table))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, help=f"by default {SAMPLES}")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--families", nargs="+", choices=list(TRUTHS), default=list(TRUTHS))
    parser.add_argument("--designs", nargs="+", default=["complete", "censored", *INSPECTED])
    options = parser.parse_args()
    print(f"The share of p-values at or below {LEVELS}, and a KS test of their uniformity")
    for family in options.families:
        scale = censoring_scale(getattr(nhsurv.distributions, family)(*TRUTHS[family]))
        for design in options.designs:
            calls = (
                joblib.delayed(pvalues)(family, design, scale, seed)
                for seed in range(options.samples or SAMPLES[family])
            )
            for name, values in pd.DataFrame(joblib.Parallel(options.jobs)(calls)).items():
                known = values.dropna()
                below = ", ".join(f"{np.mean(known <= level):.3f}" for level in LEVELS)
                uniform = stats.kstest(known, "uniform").pvalue
                print(f"{family} {design} {name}: {below}; p = {uniform:.2f} ({len(known)} samples)", flush=True)
