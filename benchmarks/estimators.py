"""Does each estimator reach its optimum? A seeded sweep against many runs of scipy's optimiser on the plain formulas.

Usage: python benchmarks/estimators.py [SAMPLES]
"""

import sys
import warnings
from itertools import product

import joblib
import numpy as np
import pandas as pd
from bounds import at_most, conclude
from reliability import lifetimes
from scipy import optimize

import nhsurv
from nhsurv.families.catalogue import definition_of

FAMILIES = ["weibull", "nh", "pgw", "nhl", "enh", "egnh", "wnh", "egee"]
METHODS = ["mps", "ls", "wls", "cvm", "ad", "rad", "percentile"]
STARTS, REACH = 16, 15.0
TOLERANCE = 0.01  # of the distance from a perfect fit, or for spacings in their log
MOST_MISSED = 0.01  # share of the fits


def distance(links, family, method, times):
    n, i = len(times), np.arange(1, len(times) + 1)
    if method == "percentile":
        return np.sum((times - np.exp(family.log_time(np.log(-np.log1p(-i / (n + 1))), links))) ** 2) / times.var()
    cumulative = np.exp(family.log_cumulative(np.log(times), links))
    failed = -np.expm1(-cumulative)
    return {
        "mps": lambda: -np.log(np.diff(failed, prepend=0, append=1)).sum(),
        "ls": lambda: np.sum((failed - i / (n + 1)) ** 2),
        "wls": lambda: np.sum((n + 1) ** 2 * (n + 2) / (i * (n - i + 1)) * (failed - i / (n + 1)) ** 2),
        "cvm": lambda: np.sum((failed - (2 * i - 1) / (2 * n)) ** 2),
        "ad": lambda: -n - np.sum((2 * i - 1) * (np.log(failed) - cumulative[::-1])) / n,
        "rad": lambda: n / 2 - 2 * failed.sum() + np.sum((2 * i - 1) * cumulative[::-1]) / n,
    }[method]()


def run_case(name, method, number):
    warnings.simplefilter("ignore")
    rng, family = np.random.default_rng([number, FAMILIES.index(name), METHODS.index(method)]), definition_of(name)
    times = lifetimes(name, int(rng.choice([30, 100])), rng)
    times = np.sort(times[np.isfinite(times)])
    ours = distance(
        family.to_links(getattr(nhsurv.distributions, name).fit(times, method=method)[:-2]), family, method, times
    )
    origin, best = -np.log(np.median(times)) * family.rates, np.inf
    for start in origin + rng.normal(0, 1.5, (STARTS, len(origin))):
        found = optimize.minimize(
            lambda links: np.log1p(np.nan_to_num(distance(links, family, method, times), nan=1e300, posinf=1e300)),
            start,
            method="L-BFGS-B",
            bounds=np.column_stack([origin - REACH, origin + REACH]),
            options={"maxfun": 300},
        )
        best = min(best, np.expm1(found.fun))
    allowed = TOLERANCE * (1 if method == "mps" else best)
    return {
        "family": name,
        "method": method,
        "case": number,
        "ours": ours,
        "best": best,
        "holds": ours <= best + allowed,
    }


if __name__ == "__main__":
    cases = product(FAMILIES, METHODS, range(int(sys.argv[1]) if len(sys.argv) > 1 else 7))
    table = pd.DataFrame(joblib.Parallel(-1)(joblib.delayed(run_case)(*case) for case in cases))
    print(table[~table["holds"]].to_string(index=False))
    print(table.groupby("method", sort=False)["holds"].agg(["sum", "count"]).T.to_string())
    at_most("the share of misses", 1 - table["holds"].mean(), MOST_MISSED)
    conclude()
