"""Does the default search find the best regular maximum? A seeded sweep against a much longer search.

Usage: python benchmarks/reliability.py [--cases 50] [--seed 3] [--jobs 2] [FAMILY ...]
"""

import argparse
import time
import warnings

import joblib
import numpy as np
import pandas as pd

import nhsurv
from nhsurv.model.coordinates import Coordinates
from nhsurv.model.groups import arrange
from nhsurv.search.effort import Effort
from nhsurv.search.peaks import find_peaks

# Each NH family, with the families that it contains at a point or as a limit.
NESTED = {
    "nh": ["exponential"],
    "pgw": ["nh", "weibull"],
    "mnh": ["nh"],
    "nhl": ["nh", "lindley"],
    "enh": ["nh", "expexp"],
    "egnh": ["enh", "e2nh", "expweibull"],
    "wnh": ["wexp", "gompertz", "weibull"],
    "egee": ["extexp", "egl", "expexp"],
    "e2nh": ["nh", "gompertz", "weibull"],
    "knh": ["enh", "e2nh"],
    "bnh": ["enh", "e2nh"],
    "gnh": ["nh"],
    "monh": ["nh"],
    "tnh": ["nh"],
    "epgw": ["pgw", "enh", "expweibull"],
    "kpgw": ["epgw", "knh", "pgw"],
    "lnh": ["loglogistic"],
    "pgnh": ["gnh"],
}
SLOW_LIMITS = ("Fréchet", "log-logistic", "generalized gamma-type", "Weibull-type")

LONG = Effort(
    scattered_starts=200,
    coarse_rows=80,
    subsample_rows=500,
    exploring_iterations=120,
    final_iterations=800,
    most_kept=20,
)


def simulate(family, rng):
    """A data set: mostly from the family itself, sometimes from elsewhere."""
    n, share = rng.choice([20, 50, 100, 300, 2000]), rng.choice([0.0, 0.0, 0.3, 0.6, 0.8])
    source = rng.choice([family, family, rng.choice(list(NESTED)), "mixture"])
    if source == "mixture":
        time = np.where(
            rng.random(n) < 0.3, rng.weibull(rng.uniform(0.6, 3), n), rng.lognormal(1.5, rng.uniform(0.3, 1), n)
        )
    else:
        names = nhsurv.families.get(str(source)).parameter_names
        values = np.exp(rng.uniform(-1.3, 1.3, len(names)))
        if source == "tnh":
            values[-1] = rng.uniform(-1, 1)
        time = getattr(nhsurv.distributions, str(source)).rvs(*values, size=n, random_state=rng)
    data = pd.DataFrame({"x": rng.standard_normal(n), "g": rng.integers(2, size=n)})
    effect = rng.choice(["none", "none", "none", "scale", "scale", "hazard"])
    time = time * 10 ** rng.uniform(-2, 3) * (np.exp(0.5 * data["x"] - 0.4 * data["g"]) if effect != "none" else 1)
    limit = np.inf
    if share:
        # Censoring at one fixed time, or at random times, set to give the share exactly.
        spread = rng.lognormal(0, 1, n) if rng.random() < 0.6 else np.ones(n)
        limit = spread * np.quantile(time / spread, 1 - share)
    data["event"], time = (time <= limit).astype(int), np.minimum(time, limit)
    ties = rng.random() < 0.3
    step = np.median(time) / 10
    data["time"] = np.ceil(time / step) * step if ties else time
    return data, {"n": n, "censored": share, "ties": ties, "effect": effect}


def model_for(family, data, effect):
    formula, effect = ("time ~ 1", "scale") if effect == "none" else ("time ~ x + g", effect)
    return nhsurv.FamilyModel.from_formula(formula, data, status="event", family=family, effect=effect)


def long_search(model):
    """The best regular log-likelihood of the longer search, and whether it lies far along a slow limit."""
    specification, coordinates = model._specification, Coordinates.of(model._specification, model._sample)
    with np.errstate(all="ignore"):
        peaks = find_peaks(specification, [arrange(model._sample, coordinates)], coordinates.held()[None], LONG)
    regular = peaks.lanes[peaks.lanes.at_peak]
    if not len(regular):
        return -np.inf, False
    return regular.value[0], bool(np.abs(regular.point[0] - peaks.origin[0]).max() > 50)


def run_case(family, number, seed):
    warnings.simplefilter("ignore", nhsurv.LimitWarning)
    data, row = simulate(family, np.random.default_rng([seed, number, list(NESTED).index(family)]))
    model = model_for(family, data, row["effect"])
    row |= {"family": family, "case": number, "long": np.nan, "loglik": np.nan, "nested": np.nan, "slow": False}
    try:
        start = time.perf_counter()
        fit = model.fit()
        row |= {"seconds": time.perf_counter() - start, "loglik": fit.llf, "status": fit.diagnosis.status}
        row["long"], far = long_search(model)
        row["slow"] = far or fit.diagnosis.limit in SLOW_LIMITS
        # With covariates on the scale, egee's beta moves too, so it no longer contains egl.
        names = [name for name in NESTED[family] if name != "egl" or row["effect"] != "scale"]
        smaller = (model_for(name, data, row["effect"]).fit() for name in names)
        row["nested"] = max((each.llf for each in smaller if each.diagnosis.status != "edge"), default=-np.inf)
    except nhsurv.DataError:
        row["status"] = "too few distinct times"
    except Exception as error:  # a crash is a result here
        row["status"] = f"crash: {error!r}"
    return row


def report(table):
    print(table["status"].value_counts().to_string())
    table = table[table["status"] != "too few distinct times"].copy()
    tolerance = np.where(table["slow"], 0.05, 0.01)
    # "edge" is right only if the longer search finds nothing regular either that fits as well as the special cases.
    is_edge = table["status"] == "edge"
    table["holds_long"] = np.where(
        is_edge,
        ~(table["long"] >= table["nested"] - 0.01) | np.isinf(table["long"]),
        table["long"] - table["loglik"] <= tolerance,
    )
    table["holds_nested"] = table["nested"] - table["loglik"] <= tolerance
    table["holds"] = table["holds_long"] & table["holds_nested"]
    print(table[~table["holds"]].drop(columns=["seconds", "holds"]).round(3).to_string(index=False))
    print(table.groupby("family", sort=False)["holds"].agg(["sum", "count"]).T.to_string())
    for name in ("holds_long", "holds_nested", "holds"):
        print(f"{name}: {table[name].sum()} of {len(table)} ({table[name].mean():.2%})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(NESTED))
    parser.add_argument("--cases", type=int, default=50, help="for each family")
    parser.add_argument("--seed", type=int, default=3, help="tune the search on other seeds than the reported one")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    cases = [(family, number, options.seed) for family in options.families for number in range(options.cases)]
    report(pd.DataFrame(joblib.Parallel(options.jobs)(joblib.delayed(run_case)(*case) for case in cases)))
