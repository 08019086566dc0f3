"""Do the default 95% intervals cover? A seeded grid of laws, designs, parameters and predictions, limits included.

It prints the tables of docs/calibration.md, and fails if a default interval misses the bounds below. The first argument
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
CLASSICAL = {"weibull": (2, 1), "lognormal": (0.8, 1)}
ROWS = {"complete": 50, "censored": 200, "regression": 200}
SMALL = {"ten times": 10, "fleet": 2000}
FLEET_FAILURES = 6
SHARES = np.array([0.05, 0.5, 0.95])
SLOPE, NEW_ROW = 0.5, 1.0
CURED, CURE_LAW = 0.3, "nh"
GRID = [(family, design, None) for family in LAWS for design in ROWS]
GRID += [(CURE_LAW, design, cure) for cure in ("mixture", "nonmixture") for design in ("censored", "regression")]
# These are the censored design, with sandwich errors.
SANDWICHES = ("weighted", "informative", "clustered")
GRID += [(family, design, None) for family in ("nh", "enh") for design in SANDWICHES]
GRID += [(family, design, None) for family in CLASSICAL for design in SMALL]
SPREAD_OF_LOG_WEIGHTS, LEAST_CHANCE, CLUSTER_SIZE, CORRELATION = 0.7, 0.2, 5, 0.5
SAMPLES, LEAST, AVERAGE = 500, 91, (94, 97)


def law_at(family, x):
    """The covariate divides each rate by exp(SLOPE·x)."""
    pairs = zip((LAWS | CLASSICAL)[family], definition_of(family).parameters, strict=True)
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


def fit_sample(family, design, cure, seed):
    rng = np.random.default_rng([GRID.index((family, design, cure)), seed])
    if design in SANDWICHES:
        return fit_with_sandwich(family, design, rng)
    rows = (ROWS | SMALL)[design]
    x = rng.standard_normal(rows) if design == "regression" else None
    time = lifetimes(law_at(family, 0.0 if x is None else x), cure, rng.random(rows))
    baseline, limit = law_at(family, 0.0), np.inf
    if cure:
        limit = rng.uniform(0.5, 1.5, rows) * baseline.ppf(0.95)
    elif design == "censored":
        limit = baseline.ppf(0.6)
    elif design == "fleet":
        limit = baseline.ppf(FLEET_FAILURES / rows)
    elif design == "regression":
        limit = rng.exponential(3 * baseline.median(), rows)
    return nhsurv.FamilyModel(np.minimum(time, limit), x, time <= limit, family=family, cure=cure).fit()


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


def true_links(family, design):
    parameters = zip(definition_of(family).parameters, (LAWS | CLASSICAL)[family], strict=True)
    links = {each.label: each.to_link(value) for each, value in parameters}
    return links | ({"x1": SLOPE} if design == "regression" else {})


def covers(family, design, cure, seeds):
    """A record for each sample, method and cell. A fit without intervals, as on a hard edge, counts as a miss."""
    warnings.simplefilter("ignore", nhsurv.LimitWarning)
    row = [[NEW_ROW]] if design == "regression" else None
    asked, records = questions(law_at(family, NEW_ROW if row else 0.0), cure), []
    links = pd.Series(true_links(family, design), dtype=float)
    for seed in seeds:
        try:
            fit = fit_sample(family, design, cure, seed)
        except nhsurv.DataError:  # a fleet without failures
            continue
        for method, interval in (("default", None), ("wald", "wald")):
            limits = fit.conf_int(interval=interval).loc[links.index]
            cells = [("parameter", *each) for each in ((limits[0] <= links) & (links <= limits[1])).items()]
            for labels, request, truth in asked:
                lower, upper = fit.get_prediction(row, interval=interval, **request).conf_int().T
                cells += [
                    ("prediction", *each) for each in zip(labels, (lower <= truth) & (truth <= upper), strict=True)
                ]
            law, is_limit = f"{family} {cure or ''}".strip(), fit.diagnosis.status == "limit"
            records += [(law, design, method, is_limit, *cell) for cell in cells]
    return records


def report(records):
    """Print the tables, and say whether the default intervals met the bounds."""
    table = pd.DataFrame(records, columns=["law", "design", "method", "at a limit", "kind", "cell", "covers"])
    print(
        "Fits at a limit, in percent", (100 * table.groupby(["law", "design"], sort=False)["at a limit"].mean()).round()
    )
    coverage = 100 * table.groupby(["method", "kind", "law", "design", "cell"], sort=False)["covers"].mean()
    for (method, kind), cells in coverage.groupby(["method", "kind"], sort=False):
        own = cells.droplevel(["method", "kind"])
        wide = own.unstack().reindex(index=own.index.droplevel("cell").unique(), columns=own.index.unique("cell"))
        print(f"\nCoverage of {kind}s by {method} intervals, in percent", wide.round(1).to_string(na_rep=""), sep="\n")
        print(f"least {cells.min():.1f}, average {cells.mean():.1f}, {(cells < LEAST).sum()} of {len(cells)} too low")
    default = coverage.loc["default"]
    return default.min() >= LEAST and AVERAGE[0] <= default.loc["prediction"].mean() <= AVERAGE[1]


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else SAMPLES)
    designs = sys.argv[2:] or [*ROWS, *SANDWICHES, *SMALL]
    parts = joblib.Parallel(-1)(joblib.delayed(covers)(*case, seeds) for case in GRID if case[1] in designs)
    sys.exit(not report([record for part in parts for record in part]))
