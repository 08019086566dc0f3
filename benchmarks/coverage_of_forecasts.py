"""How often does the number of failures fall within `forecast`'s 95% interval? Seeded, with fits at a limit included.

Each sample's coverage is the share of 2,000 true futures that its interval holds. Beside it stands that of the interval
which takes the estimates as known. The number of samples and of workers may be given as arguments.
"""

import sys
import warnings

import joblib
import numpy as np
import pandas as pd

import nhsurv
from nhsurv import distributions

# The truth, the number of units, and as quantiles of the truth: their least and greatest age, and the horizon.
CASES = {
    "Weibull, 2,000 units of staggered age, 8 failures": (distributions.weibull(1.5, 1), 2000, 0, 0.01, 0.03),
    "NH(2, 0.5), 200 units, 60% failed": (distributions.nh(2, 0.5), 200, 0.6, 0.6, 0.5),
    "NH(2, 0.5), 1,000 units, 10% failed": (distributions.nh(2, 0.5), 1000, 0.1, 0.1, 0.4),
    "ENH(1.5, 1, 0.6), 200 units, 60% failed": (distributions.enh(1.5, 1, 0.6), 200, 0.6, 0.6, 0.7),
}
FUTURES = 2000


def coverage(truth, size, youngest, oldest, ahead, seed):
    warnings.simplefilter("ignore", nhsurv.LimitWarning)
    rng, horizon = np.random.default_rng([3, seed]), truth.ppf(ahead)
    time, age = truth.rvs(size, random_state=rng), rng.uniform(*truth.ppf([youngest, oldest]), size)
    if not (time <= age).any():
        return {}
    fit = nhsurv.FamilyFitter(truth.dist.family).fit(np.minimum(time, age), time <= age)
    if fit.diagnosis_.status == "edge":
        return {}

    def futures(law):
        chances = -np.expm1(law.logsf(age + horizon) - law.logsf(age))[time > age]
        return (rng.random((FUTURES, len(chances))) < chances).sum(axis=1)

    def held(lower, upper):
        return np.mean((lower <= counts) & (counts <= upper))

    counts, found = futures(truth), nhsurv.forecast(fit, horizon, rng=rng).iloc[0]
    covered, at_limit = held(found["lower"], found["upper"]), fit.diagnosis_.status == "limit"
    return {
        "forecast": covered,
        "above upper": np.mean(counts > found["upper"]),
        "estimates as known": held(*np.quantile(futures(fit.distribution_), [0.025, 0.975], method="inverted_cdf")),
        "fits at a limit": at_limit,
        "forecast at a limit": covered if at_limit else np.nan,
    }


def main(samples=500, n_jobs=-1):
    rows = {}
    for name, case in CASES.items():
        calls = (joblib.delayed(coverage)(*case, seed) for seed in range(samples))
        shares = pd.DataFrame(joblib.Parallel(n_jobs)(calls)).astype(float)
        rows[name] = {
            **(100 * shares.mean()),
            "its error": 100 * shares["forecast"].sem(),
            "fits": shares["forecast"].count(),
        }
    print(f"Coverage of 95% prediction intervals in percent, {samples} samples each")
    print(pd.DataFrame(rows).T.round(1).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
