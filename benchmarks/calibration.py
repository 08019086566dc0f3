"""Do 95% intervals cover? A seeded grid of laws, designs and predictions, with fits at a limit included.

It prints the tables of docs/calibration.md, and fails if a profile interval misses the bounds below. The first argument
sets the number of samples, and any further ones name the designs to run.
"""

import sys
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import stats

import nhsurv
from nhsurv.families.catalogue import definition_of

LAWS = {
    "nh": (2, 0.5),
    "nhl": (0.5, 1.8, 1.1),
    "enh": (1.5, 1, 0.6),
    "egee": (1, 2, 1.5, 0.8),
    "egnh": (0.8, 1, 1.5, 2),
    "wnh": (0.6, 1, 0.8, 1.5),
    "pgw": (0.5, 1, 1.8),
}
ROWS = {"complete": 50, "censored": 200, "regression": 200}
SHARES = np.array([0.05, 0.5, 0.95])
SLOPE, NEW_ROW = 0.5, 1.0
CURED, CURE_LAW = 0.3, "nh"
GRID = [(family, design, None) for family in LAWS for design in ROWS]
GRID += [(CURE_LAW, design, cure) for cure in ("mixture", "nonmixture") for design in ("censored", "regression")]
# These are the censored design, with sandwich errors.
SANDWICHES = ("weighted", "informative", "clustered")
GRID += [(family, design, None) for family in ("nh", "enh") for design in SANDWICHES]
SPREAD_OF_LOG_WEIGHTS, LEAST_CHANCE, CLUSTER_SIZE, CORRELATION = 0.7, 0.2, 5, 0.5
SAMPLES, LEAST, AVERAGE = 500, 91, (94, 97)


def law_at(family, x):
    """The covariate divides each rate by exp(SLOPE·x)."""
    pairs = zip(LAWS[family], definition_of(family).parameters, strict=True)
    return getattr(nhsurv.distributions, family)(*(value * np.exp(-SLOPE * x * each.rate) for value, each in pairs))


def lifetimes(law, cure, survival):
    """The times at which the survival function falls to these values."""
    if cure == "mixture":
        survival = (survival - CURED) / (1 - CURED)
    elif cure == "nonmixture":
        survival = 1 - np.log(survival) / np.log(CURED)
    return np.where(survival > 0, law.isf(np.maximum(survival, 0)), np.inf)


def fit_with_sandwich(family, design, rng):
    rows, weights, errors = ROWS["censored"], None, {}
    survival = rng.random(rows)
    if design == "weighted":
        weights = rng.lognormal(0, SPREAD_OF_LOG_WEIGHTS, rows)
    elif design == "informative":  # the earlier a unit fails, the likelier it is to be sampled
        population = rng.random(10 * rows)
        chance = LEAST_CHANCE + (1 - LEAST_CHANCE) * population
        sampled = np.flatnonzero(rng.random(len(population)) < chance)[:rows]
        survival, weights = population[sampled], 1 / chance[sampled]
    else:  # a Gaussian copula, which leaves each row its law
        groups = np.arange(rows) // CLUSTER_SIZE
        shared, own = rng.standard_normal(rows)[groups], rng.standard_normal(rows)
        survival = stats.norm.sf(np.sqrt(CORRELATION) * shared + np.sqrt(1 - CORRELATION) * own)
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    law = law_at(family, 0.0)
    time, limit = law.isf(survival), law.ppf(0.6)
    model = nhsurv.FamilyModel(np.minimum(time, limit), status=time <= limit, family=family, sample_weights=weights)
    return model.fit(**errors)


def fit_sample(family, design, cure, seed, fixed=None):
    rng = np.random.default_rng([GRID.index((family, design, cure)), seed])
    if design in SANDWICHES:
        return fit_with_sandwich(family, design, rng)
    rows = ROWS[design]
    x = rng.standard_normal(rows) if design == "regression" else None
    time = lifetimes(law_at(family, 0.0 if x is None else x), cure, rng.random(rows))
    baseline, limit = law_at(family, 0.0), np.inf
    if cure:
        limit = rng.uniform(0.5, 1.5, rows) * baseline.ppf(0.95)
    elif design == "censored":
        limit = baseline.ppf(0.6)
    elif design == "regression":
        limit = rng.exponential(3 * baseline.median(), rows)
    return nhsurv.FamilyModel(np.minimum(time, limit), x, time <= limit, family=family, cure=cure, fixed=fixed).fit()


def questions(law, cure):
    """The labels of some cells, their request, and their true values."""
    if cure:
        return [(["cured share"], {"which": "cure"}, CURED)]
    times = law.ppf(SHARES)

    def labels(name):
        return [f"{name} {share:.0%}" for share in SHARES]

    return [
        (labels("S"), {"which": "survival", "times": times}, 1 - SHARES),
        (labels("h"), {"which": "hazard", "times": times}, law.hazard(times)),
        (labels("Q"), {"which": "quantile", "q": SHARES}, times),
        (["mean"], {"which": "mean"}, law.mean()),
    ]


def covers(family, design, cure, seeds):
    """A record for each sample and method. A hard edge has no interval, and counts as a miss."""
    warnings.simplefilter("ignore", nhsurv.LimitWarning)
    row = [[NEW_ROW]] if design == "regression" else None
    asked, records = questions(law_at(family, NEW_ROW if row else 0.0), cure), []
    for seed in seeds:
        fit = fit_sample(family, design, cure, seed)
        status = fit.diagnosis.status
        for method in ("profile", "wald"):
            record = {"law": f"{family} {cure or ''}".strip(), "design": design, "method": method, "status": status}
            for labels, request, truth in asked:
                interval = None if status == "edge" else method
                lower, upper = fit.get_prediction(row, interval=interval, **request).conf_int().T
                record.update(zip(labels, 1.0 * ((lower <= truth) & (truth <= upper)), strict=True))
            records.append(record)
    return records


def covers_coefficient(family, seeds):
    """The percentages of the regressions whose Wald and likelihood-ratio intervals hold the true coefficient."""
    warnings.simplefilter("ignore", nhsurv.LimitWarning)
    hits = []
    for seed in seeds:
        fit, held = (fit_sample(family, "regression", None, seed, fixed) for fixed in (None, {"x1": SLOPE}))
        lower, upper = fit.conf_int().loc["x1"]
        hits.append([lower <= SLOPE <= upper, 2 * (fit.llf - held.llf) <= stats.chi2.ppf(0.95, 1)])
    return 100 * np.mean(hits, axis=0)


def report(records):
    """Print the tables, and say whether the profile intervals met the bounds."""
    table, keys = pd.DataFrame(records), ["law", "design"]
    coverage = 100 * table.drop(columns="status").groupby(["method", *keys], sort=False).mean()
    statuses = table[table["method"] == "profile"].groupby(keys, sort=False)["status"].value_counts()
    print("Fits", statuses.unstack(fill_value=0).to_string(), sep="\n")
    for method in ("profile", "wald"):
        cells = coverage.loc[method]
        print(f"\nCoverage of {method} intervals, in percent", cells.round(1).to_string(na_rep=""), sep="\n")
        print(f"least {cells.min(axis=None):.1f}, average {cells.mean(axis=None):.1f}")
    profile = coverage.loc["profile"]
    return profile.min(axis=None) >= LEAST and AVERAGE[0] <= profile.mean(axis=None) <= AVERAGE[1]


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else SAMPLES)
    designs = sys.argv[2:] or [*ROWS, *SANDWICHES]
    for family in ("nh", "nhl") if "regression" in designs else ():
        print("{} coefficient: Wald {:.1f}, likelihood ratio {:.1f}".format(family, *covers_coefficient(family, seeds)))
    parts = joblib.Parallel(-1)(joblib.delayed(covers)(*case, seeds) for case in GRID if case[1] in designs)
    sys.exit(not report([record for part in parts for record in part]))
