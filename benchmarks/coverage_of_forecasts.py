"""How often does the number of failures fall within `forecast`'s 95% interval? Seeded, with fits at a limit included.

Each sample's coverage is the share of 2,000 true futures that its interval holds. Beside it stands that of the interval
which takes the estimates as known. The number of samples and of workers may be given as arguments.
"""

import sys
import warnings
from itertools import pairwise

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
# With every failure counted: the truth, the number of units, their least and greatest age, the horizon, the repair,
# and the variance of their frailties.
SPARES = {
    "Weibull, 200 units, 10% failed, 4 lives ahead": (distributions.weibull(2, 1), 200, 0.1, 0.5, 3.5, "new", 0),
    "Weibull, 2,000 units, 8 failures": (distributions.weibull(1.5, 1), 2000, 0, 0.047, 0.1, "new", 0),
    "NH(2, 0.5), 100 units, 60% failed, 4 lives ahead": (distributions.nh(2, 0.5), 100, 0.77, 0.77, 3, "new", 0),
    "Weibull, 20 units, 60 recurrent failures": (distributions.weibull(1.5, 1), 20, 1, 3, 1, "minimal", 0),
    "NH(2, 0.5), 20 units, 60 recurrent failures": (distributions.nh(2, 0.5), 20, 1, 3, 1, "minimal", 0),
    "Weibull, 20 frail units, 60 recurrent failures": (distributions.weibull(1.5, 1), 20, 1, 3, 1, "minimal", 1),
}
FUTURES, REPLACED_FUTURES = 2000, 200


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


def replaced(truth, ages, horizon, rng):
    """The true futures of units that are replaced by new ones."""
    first = truth.isf(truth.sf(ages) * rng.random((REPLACED_FUTURES, len(ages)))) - ages
    future, clock, counts = np.nonzero(first <= horizon)[0], first[first <= horizon], 0
    while len(clock):
        counts = counts + np.bincount(future, minlength=REPLACED_FUTURES)
        clock = clock + truth.rvs(len(clock), random_state=rng)
        future, clock = future[clock <= horizon], clock[clock <= horizon]
    return counts


def mended(truth, ages, frailties, rng):
    """A fit to every failure of units that go on at their age."""
    spells = []
    for unit, (age, frailty) in enumerate(zip(ages, frailties, strict=True)):
        times = np.sort(truth.isf(truth.sf(age) ** rng.random(rng.poisson(-frailty * truth.logsf(age)))))
        spells += [(unit, start, stop, stop < age) for start, stop in pairwise([0, *times, age])]
    units, starts, stops, failed = np.transpose(spells)
    joined = {"subject": units, "frailty": units if np.ptp(frailties) else None}
    return nhsurv.FamilyFitter(truth.dist.family).fit(stops, failed, entry=starts, **joined)


def coverage_of_spares(truth, size, youngest, oldest, horizon, repair, variance, seed):
    warnings.simplefilter("ignore", nhsurv.LimitWarning)
    rng = np.random.default_rng([4, seed])
    time, age = truth.rvs(size, random_state=rng), rng.uniform(youngest, oldest, size)
    if repair == "minimal":
        frailties = rng.gamma(1 / variance, variance, size) if variance else np.ones(size)
        fit, mean = mended(truth, age, frailties, rng), frailties @ (truth.logsf(age) - truth.logsf(age + horizon))
        counts = rng.poisson(mean, FUTURES)
    elif (time <= age).any():
        fit = nhsurv.FamilyFitter(truth.dist.family).fit(np.minimum(time, age), time <= age)
        counts = replaced(truth, age[time > age], horizon, rng)
    else:
        return {}
    if fit.diagnosis_.status == "edge":
        return {}
    found = nhsurv.forecast(fit, horizon, repair=repair, rng=rng).iloc[0]
    return {
        "forecast": np.mean((found["lower"] <= counts) & (counts <= found["upper"])),
        "above upper": np.mean(counts > found["upper"]),
        "fits at a limit": fit.diagnosis_.status == "limit",
    }


def report(cases, measure, samples, n_jobs):
    rows = {}
    for name, case in cases.items():
        calls = (joblib.delayed(measure)(*case, seed) for seed in range(samples))
        shares = pd.DataFrame(joblib.Parallel(n_jobs)(calls)).astype(float)
        rows[name] = {
            **(100 * shares.mean()),
            "its error": 100 * shares["forecast"].sem(),
            "fits": shares["forecast"].count(),
        }
    print(pd.DataFrame(rows).T.round(1).to_string())


def main(samples=500, n_jobs=-1):
    print(f"Coverage of 95% prediction intervals in percent, {samples} samples each")
    report(CASES, coverage, samples, n_jobs)
    report(SPARES, coverage_of_spares, samples, n_jobs)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
