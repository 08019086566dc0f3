"""Do the intervals of a contrast between two endpoints of the same patients cover?

Progression and death are Weibull times joined by a normal copula, so each model is true. The contrast is the time after
progression within five years. It fails if a paired interval covers too seldom.

Usage: python benchmarks/coverage_of_pairs.py [--samples 500] [--jobs 2]
"""

import argparse
import sys
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import integrate, stats

import nhsurv

LAWS = {"os": stats.weibull_min(1.3, scale=4), "pfs": stats.weibull_min(1.1, scale=2)}
HORIZON, CORRELATION, RESAMPLES, LEAST = 5, 0.8, 200, 91
TRUTH = integrate.quad(lambda time: LAWS["os"].sf(time) - LAWS["pfs"].sf(time), 0, HORIZON)[0]
DESIGNS = [("weibull", 60), ("weibull", 300), ("pgw", 300)]


def endpoints(rows, seed):
    rng = np.random.default_rng(seed)
    shares = stats.norm.cdf(rng.multivariate_normal([0, 0], [[1, CORRELATION], [CORRELATION, 1]], rows))
    table, end = pd.DataFrame(), rng.uniform(2, 5, rows)
    for (name, law), share in zip(LAWS.items(), shares.T, strict=True):
        table[name], table[f"{name}_event"] = np.minimum(law.ppf(share), end), law.ppf(share) <= end
    return table


def covers(family, rows, seed):
    warnings.simplefilter("ignore", nhsurv.LimitWarning)
    table, asked = endpoints(rows, seed), {"which": "rmst", "times": HORIZON}
    overall, free = (nhsurv.FamilyFitter(family).fit(table[name], table[f"{name}_event"]) for name in LAWS)
    limits = {
        name: overall.get_prediction(versus=free, paired=paired, **asked).conf_int()[0]
        for name, paired in (("paired fits", True), ("independent", False))
    }
    first, second = (nhsurv.bootstrap(fit, RESAMPLES, rng=seed, progress=False) for fit in (overall, free))
    limits["paired bootstraps"] = first.predict(versus=second, paired=True, **asked)[["ci_lower", "ci_upper"]].iloc[0]
    covered = {name: lower <= TRUTH <= upper for name, (lower, upper) in limits.items()}
    return {"family": family, "rows": rows} | covered


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    calls = (joblib.delayed(covers)(*design, seed) for design in DESIGNS for seed in range(options.samples))
    coverage = 100 * pd.DataFrame(joblib.Parallel(options.jobs)(calls)).groupby(["family", "rows"], sort=False).mean()
    print(coverage.round(1).to_string())
    sys.exit(bool(coverage.filter(like="paired").min(axis=None) < LEAST))
