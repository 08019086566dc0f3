"""Does the default search find the best regular maximum? A seeded sweep against a much longer search.

Usage: python benchmarks/reliability.py [--cases 30] [--seed 6] [--jobs 2] [--results FILE] [MODEL ...]

A model is a family; or, for a random family, "mixture", "nonmixture", "threshold", a key of `designs.DESIGNS`, or
extensions such as "strata+cure". With `--references FILE` the long searches are kept, so that a changed search
is soon judged.
"""

import argparse
import json
import time
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from bounds import at_most, conclude
from designs import DESIGNS, EXTENSIONS
from scipy import stats

import nhsurv
from nhsurv.model.coordinates import Coordinates
from nhsurv.model.objective import Objective
from nhsurv.search.effort import Effort
from nhsurv.search.peaks import find_peaks, finish_from
from nhsurv.search.staged import StagedSearch, needs_stages

# Each family, with the families that it contains at a point or as a limit.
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
    "lognormal": [],
    "gamma": ["exponential"],
    "gengamma": ["lognormal", "weibull", "gamma", "frechet"],
    "signedgompertz": ["exponential", "gompertz"],
    "apgw": ["loglogistic", "weibull"],
}
CURES = ["mixture", "nonmixture"]
EXTENDED = ["strata", "frailty", "strata+cure", "frailty+cure", "strata+frailty+cure"]
MIXTURES = {"weibull_weibull": ("weibull", "weibull"), "nh_weibull": ("nh", "weibull")}
# A model's place seeds its samples, so add new ones at the end.
MODELS = [*NESTED, *CURES, *DESIGNS, *EXTENDED, *MIXTURES, "threshold"]
SAMPLES_PER_CASE = 4  # of a cure model or a design, which stands for all the families
COMMON_FAMILIES = ["weibull", "loglogistic", "lognormal", "gengamma", "nh", "pgw", "apgw", "nhl", "enh", "egnh", "wnh"]
# The parameters that may be negative, and the ranges that they are drawn from.
SIGNED = {"tnh": ("a", -1, 1), "gengamma": ("q", -2, 2), "signedgompertz": ("kappa", -1, 4), "apgw": ("kappa", -0.7, 3)}
# The share of fits that may miss. A sweep fails if it has more misses than that share would give 19 times in 20.
MOST_MISSED = defaultdict(lambda: 0.03, plain=0.01, cure=0.01, threshold=0.05, general_hazard=0.15)
HUGE_EFFECT = 3.0  # a factor of 20 for each standard deviation of a covariate, whose true factor is 1.6 at most
SLOW_LIMITS = ("Fréchet", "log-logistic", "log-normal", "generalized gamma-type", "Weibull-type")

# 200 more starts, of which none is stopped early, on finer summaries, with more iterations and more candidates kept.
LONG = Effort(
    shortcuts=False,
    scattered_starts=200,
    coarse_rows=80,
    subsample_rows=500,
    exploring_iterations=80,
    final_iterations=800,
    most_kept=20,
)
# With strata or a frailty: so many more starts for each baseline, and then for all parameters at once.
BASELINE_STARTS, JOINT_STARTS = 40, 40
# With a threshold: its gaps to the first failure, as shares of that time, at each of which the plain family is fitted.
GAPS = np.r_[1, 0.999, np.linspace(0.95, 0.35, 7), np.geomspace(0.28, 1e-5, 35)]


def lifetimes(family, n, rng):
    """Mostly from the family itself, sometimes from elsewhere."""
    source = str(rng.choice([family, family, rng.choice(list(NESTED)), "two laws"]))
    if source == "two laws":
        early, late = rng.weibull(rng.uniform(0.6, 3), n), rng.lognormal(1.5, rng.uniform(0.3, 1), n)
        return np.where(rng.random(n) < 0.3, early, late)
    values = {name: np.exp(rng.uniform(-1.3, 1.3)) for name in nhsurv.families.get(source).parameter_names}
    if source in SIGNED:
        name, low, high = SIGNED[source]
        values[name] = rng.uniform(low, high)
    return getattr(nhsurv.distributions, source).rvs(*values.values(), size=n, random_state=rng)


def censoring_times(time, share, rng):
    """One fixed time, or random times, that censor that share of those who can fail, and all who cannot."""
    can_fail = np.isfinite(time)
    if not share:
        return np.inf if can_fail.all() else 1.5 * time[can_fail].max()
    spread = rng.lognormal(0, 1, len(time)) if rng.random() < 0.6 else np.ones(len(time))
    return spread * np.quantile((time / spread)[can_fail], 1 - share)


def simulate(family, cure, rng, sizes):
    """A data set, and what kind it is."""
    n = int(rng.choice(sizes))
    share = float(rng.choice([0.0, 0.1, 0.3] if cure else [0.0, 0.0, 0.3, 0.6, 0.8]))
    effect = str(rng.choice(["none", "none", "none", "scale", "scale", "hazard"]))
    data = pd.DataFrame({"x": rng.standard_normal(n), "g": rng.integers(2, size=n)})
    time = lifetimes(family, n, rng) * 10 ** rng.uniform(-2, 3)
    if effect != "none":
        time *= np.exp(0.5 * data["x"] - 0.4 * data["g"]).to_numpy()
    cure_by_x = bool(cure) and effect != "none" and rng.random() < 0.5
    if cure:
        odds = rng.choice([0.0, 0.1, 0.4, 1.5]) * np.exp(0.5 * cure_by_x * data["x"].to_numpy())
        time[rng.random(n) < odds / (1 + odds)] = np.inf
    limit = censoring_times(time, share, rng)
    data["event"], time = (time <= limit).astype(int), np.minimum(time, limit)
    ties = rng.random() < 0.3
    step = np.median(time[data["event"] == 1]) / 10
    data["time"] = np.ceil(time / step) * step if ties else time
    return data, {"n": n, "censored": share, "ties": ties, "effect": effect, "cure_by_x": cure_by_x}


def two_populations(rng):
    """Half of the samples are heavily censored fleets, of which a small share fails early."""
    is_fleet = rng.random() < 0.5
    n = int(rng.choice([300, 1000, 5000] if is_fleet else [50, 100, 300, 1000]))
    weak = rng.uniform(0.02, 0.08) if is_fleet else rng.uniform(0.15, 0.85)
    share = float(rng.choice([0.7, 0.85, 0.92] if is_fleet else [0.0, 0.2, 0.5]))
    early = rng.weibull(rng.uniform(0.6, 3), n) / rng.choice([10, 30, 100] if is_fleet else [2, 5, 20])
    time = np.where(rng.random(n) < weak, early, rng.weibull(rng.uniform(1, 5), n)) * 10 ** rng.uniform(-2, 3)
    limit = censoring_times(time, share, rng)
    data = pd.DataFrame({"time": np.minimum(time, limit), "event": (time <= limit).astype(int)})
    return data, {"n": n, "censored": share, "effect": "none"}


def model_for(family, data, effect, **options):
    family = nhsurv.families.mixture(*MIXTURES[family]) if family in MIXTURES else family
    formula, effect = ("time ~ 1", "scale") if effect == "none" else ("time ~ x + g", effect)
    return nhsurv.FamilyModel.from_formula(formula, data, family=family, effect=effect, **{"status": "event"} | options)


def long_staged_search(objective, held):
    """Then the leaders are jolted in all their parameters at once, which owes nothing to the search's stages."""
    effort = replace(LONG, scattered_starts=BASELINE_STARTS, final_iterations=200)
    peaks = StagedSearch(objective, held).run(effort, None)
    rng, leaders = np.random.default_rng(0), peaks.lanes.point
    if not len(leaders):
        return peaks
    jolts = rng.standard_normal((JOINT_STARTS, len(held))) * rng.choice([0.3, 1.0, 2.0], (JOINT_STARTS, 1))
    points = np.vstack([leaders, np.resize(leaders, jolts.shape) + jolts * np.isnan(held)])
    owners, effort = np.zeros(len(points), int), replace(effort, final_iterations=400, most_kept=8)
    return finish_from(objective, points, owners, held[None], peaks.origin, effort)


def long_search(model):
    """Its best regular log-likelihood, whether that lies far along a slow limit, and the largest effect on a rate."""
    coordinates = Coordinates.of(model._specification, model._sample)
    objective = Objective.of(coordinates, model._sample)
    specification = objective.specification
    with np.errstate(all="ignore"):
        if needs_stages(specification):
            peaks = long_staged_search(objective, coordinates.held())
        else:
            peaks = find_peaks(specification, objective.samples, coordinates.held()[None], LONG)
    regular = peaks.lanes[peaks.lanes.at_peak]
    if not len(regular):
        return -np.inf, False, 0.0
    away = np.abs(regular.point[0] - peaks.origin[0])
    on_rate = max(
        (away[specification.layout.spans[block]].max() for block in specification.blocks_on_rates), default=0.0
    )
    return regular.value[0], bool(away.max() > 50), on_rate


def long_threshold_search(family, data, effect):
    """As `long_search`, from the peaks of a fine profile that is made of plain fits to shifted times."""
    first, values = data["time"][data["event"] == 1].min(), []
    for threshold in first * (1 - GAPS):
        later = data[data["time"] > threshold].assign(time=lambda rows, threshold=threshold: rows["time"] - threshold)
        fit = model_for(family, later, effect).fit()
        values.append(np.nan if fit.diagnosis.status == "edge" else fit.llf)
    values = np.array(values)
    is_peak = (values >= np.r_[-np.inf, values[:-1]]) & (values > np.r_[values[1:], np.inf])
    return values[is_peak].max(initial=-np.inf), False, 0.0


def contained_models(name, family, effect, options):
    """The families and options of the models whose fits this one must reach."""
    if name in NESTED:
        # With covariates on the scale, egee's beta moves too, so it no longer contains egl.
        yield from ((each, {}) for each in NESTED[family] if each != "egl" or effect != "scale")
    if name == "threshold":
        yield family, {}
    yield from ((each, {}) for each in MIXTURES.get(name, ()))
    # A non-mixture contains its family only if that can take up a factor on the hazard.
    if options.get("cure") == "mixture" or (
        options.get("cure") and (effect == "hazard" or family in ("weibull", "wnh"))
    ):
        yield family, options | {"cure": None, "param_formulas": None}
    yield from ((family, options | {each: None}) for each in EXTENSIONS if each in options)


def draw_case(name, number, seed):
    """The family, the rows, what kind they are, and the options that fit them."""
    rng, parts = np.random.default_rng([seed, number, MODELS.index(name)]), name.split("+")
    if name in MIXTURES:
        return name, *two_populations(rng), {}
    family = name if name in NESTED else str(rng.choice(COMMON_FAMILIES))
    cure = str(rng.choice(CURES)) if "cure" in parts else name if name in CURES else None
    sizes = [60, 100, 200, 500] if name in EXTENDED else [20, 50, 100, 300, 2000][bool(cure) :]
    data, kind = simulate(family, cure, rng, sizes)
    if name == "threshold":  # a root of the times delays the early failures, without which most samples have no peak
        data["time"] **= rng.choice([1 / 2, 1 / 4])
        data["time"] += data["time"][data["event"] == 1].median() * rng.choice([0, 0.3, 1, 5])
    options = {"cure": cure, "param_formulas": {"cure": "x"} if kind["cure_by_x"] else None}
    for design in filter(None, map((DESIGNS | EXTENSIONS).get, parts)):
        data, more = design(data, family, rng)
        kind |= {"n": len(data), "effect": more.pop("effect", kind["effect"])}
        options |= more
    return family, data, kind, options


def run_case(name, number, seed, reference=None):
    warnings.simplefilter("ignore", nhsurv.LimitWarning)
    family, data, kind, options = draw_case(name, number, seed)
    row = {"model": name, "case": number, "seed": seed, "family": family, **kind}
    row |= {"long": np.nan, "loglik": np.nan, "nested": np.nan, "slow": False}
    try:
        fitted = nhsurv.families.threshold(family) if name == "threshold" else family
        model = model_for(fitted, data, row["effect"], **options)
        start = time.process_time()
        fit = model.fit()
        row |= {"seconds": time.process_time() - start, "loglik": fit.llf, "status": fit.diagnosis.status}
        known = reference and (reference["long"], reference["slow"], reference.get("on_rate"))
        if name == "threshold":
            known = known or long_threshold_search(family, data, row["effect"])
        row["long"], far, row["on_rate"] = known or long_search(model)
        row["slow"] = far or fit.diagnosis.limit in SLOW_LIMITS
        contained = contained_models(name, family, row["effect"], options)
        smaller = (model_for(each, data, row["effect"], **its).fit() for each, its in contained)
        row["nested"] = max((each.llf for each in smaller if each.diagnosis.status != "edge"), default=-np.inf)
    except nhsurv.DataError:
        row["status"] = "refused"
    except Exception as error:  # a crash is a result here
        row["status"] = f"crash: {error!r}"
    return row


def read_rows(path):
    lines = path.read_text().splitlines() if path and path.exists() else []
    return {(row["model"], row["case"], row["seed"]): row for row in map(json.loads, lines)}


def sweep(cases, jobs, results, references):
    """A row for each case. Those in the file `results` are not run again, and new ones are added to it."""
    rows, known = read_rows(results), read_rows(references)
    missing = [case for case in cases if case not in rows]
    calls = (joblib.delayed(run_case)(*case, known.get(case)) for case in missing)
    for case, row in zip(missing, joblib.Parallel(jobs, return_as="generator")(calls), strict=True):
        rows[case] = row
        if results:
            with results.open("a") as file:
                print(json.dumps(row), file=file)
    return pd.DataFrame([rows[case] for case in cases])


def report(table):
    print(table["status"].value_counts().to_string())
    table = table[table["status"] != "refused"].copy()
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
    print(table[~table["holds"]].drop(columns=["seconds", "holds", "seed"]).round(3).to_string(index=False))
    print(table.groupby("model", sort=False)["holds"].agg(["sum", "count"]).T.to_string())
    kinds = table["model"].replace(dict.fromkeys(NESTED, "plain") | dict.fromkeys(CURES, "cure"))
    for kind, part in table.groupby(kinds, sort=False):
        for name in ("holds_long", "holds_nested", "holds"):
            held = f"{part[name].sum()} of {len(part)} ({part[name].mean():.2%})"
            print(f"{kind}, {name}: {held}")
        at_most(kind, (~part["holds"]).sum(), stats.binom.isf(0.05, len(part), MOST_MISSED[kind]))
        if kind == "general_hazard":
            is_moderate = ~part["holds"] & ~(part["on_rate"] > HUGE_EFFECT)
            print(f"{kind}, misses where the higher point has no huge effect on the rate: {is_moderate.sum()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=MODELS)
    parser.add_argument("--cases", type=int, default=30, help="for each family")
    parser.add_argument("--seed", type=int, default=202, help="tune the search on other seeds than the reported one")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--results", type=Path, help="a file that keeps the cases, so that a sweep can be resumed")
    parser.add_argument("--references", type=Path, help="the results of an earlier sweep, whose long searches stand")
    options = parser.parse_args()
    cases = []
    for number in range(options.cases):
        for name in options.models:
            count = 1 if name in NESTED else SAMPLES_PER_CASE
            cases += [(name, count * number + each, options.seed) for each in range(count)]
    report(sweep(cases, options.jobs, options.results, options.references))
    conclude()
