"""The calls that an analysis is made of, each against the most that it should take. drawing.py times the plots.

Usage: python benchmarks/budgets.py. It exits with an error if a budget is passed.
"""

import gc
import pickle
import time
import warnings
from functools import partial
from itertools import cycle, product

import numpy as np
from bounds import at_most, conclude, peak_bytes
from lifelines import WeibullAFTFitter, WeibullFitter, datasets
from matplotlib import pyplot as plt
from workloads import (
    TRUTH,
    enh_regression,
    lifetimes,
    many_causes,
    regression,
    step_stress,
    trial,
    two_causes,
    wide,
    with_background,
    with_errors,
)

import nhsurv

MOST_MEGABYTES = 500

model = partial(nhsurv.FamilyModel.from_formula, status="event")


def against(work, call, name, unit, bound, seconds=1.0):
    """A line of the table of budgets. Both are timed in turn, so that a change in the machine's load falls on both."""
    pairs = []
    while sum(map(sum, pairs)) < seconds:
        pairs.append((processor_seconds(call), processor_seconds(unit)))
    # A long call is timed once, and one timing of its short unit could hold a garbage collection.
    ours = np.median([each for each, _ in pairs])
    theirs = np.median([each for _, each in pairs] + [processor_seconds(unit) for _ in range(3 - len(pairs))])
    record(work, ours, name, theirs, bound)


def worst(work, calls, unit, bound):
    """The same for the slowest of several calls, each of which can be made only once."""
    pairs = []
    for call in calls:
        gc.collect()  # or the call may pay for a collection of all that came before it
        pairs.append((processor_seconds(call), processor_seconds(unit[1])))
    record(work, max(each for each, _ in pairs), unit[0], np.median([each for _, each in pairs]), bound)


def record(work, ours, name, theirs, bound):
    verdict = at_most(work, ours / theirs, bound)
    print(f"| {work} | {ours:.3f} | {name} | {ours / theirs:.3g} | {bound:g} | {verdict} |", flush=True)


def processor_seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def single_fit_budgets():
    """Each bound is a fifth above the ratio that version 0.3.0 has by this function."""
    for n, count, bounds in ((100, 20, (0.26, 0.64, 0.4)), (10_000, 5, (0.3, 0.67, 0.57))):
        samples = [lifetimes(n, seed) for seed in range(count)]

        def fit_all(fitter, samples=samples):
            return [with_errors(fitter().fit(*sample)) for sample in samples]

        for family, bound in zip(("nhl", "egnh", "wnh"), bounds, strict=True):
            ours = partial(fit_all, partial(nhsurv.FamilyFitter, family))
            ours()
            against(
                f"{count} {family} fits, {n:,} rows", ours, "WeibullFitter", partial(fit_all, WeibullFitter), bound, 4
            )


def weibull_regression(table):
    """The name and the call of a unit."""
    return "WeibullAFTFitter", lambda: WeibullAFTFitter().fit(table, "time", "event")


def regression_budgets():
    table, terms = enh_regression(1000)
    formula, unit = f"time ~ {terms}", weibull_regression(table)
    unit[1]()
    steps = partial(model, "time ~ np.log(volts)", step_stress(1000), entry="start", subject="unit", effect="exposure")
    steps(family="weibull").fit()
    against("step stress, 1,000 units of five spells", lambda: steps(family="weibull").fit(), *unit, 2)
    ranked = partial(nhsurv.compare, formula=formula, data=table, status="event", effect="hazard", progress=False)
    against("compare, all families, on the hazard", ranked, *unit, 100)
    fit = nhsurv.ENHModel.from_formula(formula, table, status="event").fit()
    against("1,000 bootstrap fits", partial(nhsurv.bootstrap, fit, 1000, rng=0, progress=False), *unit, 40)

    def sample_posterior():
        assert nhsurv.posterior(fit, rng=1, progress=False).ess.min() >= 3700

    against("posterior, effective size 3,700", sample_posterior, *unit, 60)


def interval_budgets(seed):
    """Each request has a fresh fit, so each pays for the map of the likelihood."""
    table, terms = enh_regression(1000, seed)
    times = np.linspace(0, table["time"].max(), 100)
    requests = {
        "fit and profile band of one row": ({"exog": table[:1], "which": "survival", "times": times}, 5),
        "fit and profile band of the average": ({"which": "survival", "times": times, "average": True}, 5),
        "fit and profile intervals of all medians": ({}, 20),
    }

    def intervals(request):
        fit = nhsurv.ENHModel.from_formula(f"time ~ {terms}", table, status="event").fit()
        return fit.get_prediction(**request).conf_int()

    for work, (request, bound) in requests.items():
        against(f"{work}, sample {seed}", partial(intervals, request), *weibull_regression(table), bound)


def waits(unit, seeds):
    """Bands, model averages and competing risks. Each request has a fresh fit, whose own time is left out."""
    designs = {
        "two strata": ({}, "time ~ x", {"strata": "arm"}),
        "a frailty": ({"variance": 0.5}, "time ~ arm + x", {"frailty": "group"}),
        "cure": ({"cured": 0.3}, "time ~ arm + x", {"cure": "mixture"}),
    }
    for family, (name, (truth, formula, options)), rows in product(("enh", "egnh"), designs.items(), (200, 1000)):
        tables = [trial(rows, seed, **truth) for seed in seeds]
        fits = [model(formula, table, family=family, **options).fit() for table in tables]
        bound = 25 if family == "egnh" or "strata" in options else 12
        for plot, draw in (("survival", survival_by_arm), ("contrast", contrast_of_arms)):
            calls = [
                partial(draw, pickle.loads(pickle.dumps(fit)), table) for fit, table in zip(fits, tables, strict=True)
            ]
            worst(f"plots.{plot}, {family} with {name}, {rows} rows", calls, unit, bound)

    def averaged(ranked):
        return ranked.get_prediction({"arm": [1]}, "rmst", times=5).conf_int()

    every_way = partial(nhsurv.compare, formula="time ~ arm", status="event", cure=[None, "mixture"], progress=False)
    calls = [partial(averaged, every_way(data=trial(1000, seed, cured=0.3))) for seed in seeds]
    worst("a restricted mean averaged over all families, with and without cure", calls, unit, 30)

    def incidences(risks, table):
        arms = {"exog": table.assign(arm=1), "versus": table.assign(arm=0)}
        return risks.get_prediction(cause=1, times=[0.25, 0.5, 1], **arms).summary_frame()

    tables = [two_causes(3000, seed) for seed in seeds]
    calls = [partial(incidences, nhsurv.competing_risks("time ~ arm + stage + band", each), each) for each in tables]
    worst("a contrast of average incidences at three times", calls, unit, 20)


def long_waits():
    """Default calls on 2,000 rows with many causes or levels, or that evaluate or fit a model very many times."""
    nh, weibull = nhsurv.distributions.nh, nhsurv.distributions.weibull
    three = nhsurv.competing_risks("time ~ x + arm", many_causes(2000, [nh(2, 0.2), nh(0.5, 1), nh(1.2, 0.3)]))
    yield "the plot of three NH causes", [lambda: plt.close(three.plot().figure)], 25

    table = many_causes(2000, [weibull(0.9 + k / 50, 0.04 + k / 500) for k in range(30)])
    thirty = nhsurv.competing_risks("time ~ x + arm", table, family="weibull")
    incidence = thirty.get_prediction(cause=1, times=1, average=True)
    yield "one average incidence among 30 Weibull causes", [incidence.summary_frame], 25

    table, terms = enh_regression(2000)
    levels = model("time ~ x0 + C(level)", table.assign(level=np.arange(2000) % 200), family="enh").fit()
    yield "intervals of all medians, enh with 200 levels", [levels.get_prediction().summary_frame], 25

    sampled = nhsurv.posterior(model(f"time ~ {terms}", table, family="enh").fit(), rng=1, progress=False)
    yield "plot_survival of an ENH regression's posterior", [lambda: plt.close(sampled.plot_survival().figure)], 12

    rng, mixture = np.random.default_rng(0), nhsurv.families.mixture("weibull", "weibull")
    samples = rng.weibull(1.3, 300), rng.weibull(2, 300) * rng.choice([1, 5], 300)  # one part, and two
    fits = [[nhsurv.FamilyFitter(family).fit(each) for family in ("weibull", mixture)] for each in samples]
    calls = [partial(nhsurv.lr_test, *pair, rng=1, progress=False) for pair in fits]
    yield "lr_test of a Weibull against a mixture of two, 300 rows", calls, 100


def time_and_memory_budgets(unit):
    """Tracing the memory slows a call, so each is made again on a fresh fit."""
    for work, calls, bound in long_waits():
        worst(work, calls, unit, bound)
    for work, calls, _ in long_waits():
        megabytes = max(map(peak_bytes, calls)) / 1e6
        verdict = at_most(f"the memory of {work}", megabytes, MOST_MEGABYTES)
        print(f"| {work} | | MB | {megabytes:.0f} | {MOST_MEGABYTES} | {verdict} |", flush=True)


def survival_by_arm(fit, table):
    plt.close(nhsurv.plots.survival(fit, by="arm").figure)


def contrast_of_arms(fit, table):
    plt.close(nhsurv.plots.contrast(fit, table.assign(arm=1), table.assign(arm=0)).figure)


def resamples_with_cure(unit):
    """gbsg2 is at ENH's slow Fréchet limit, where a third of its resamples walk a ridge for 100 iterations."""
    real = datasets.load_gbsg2().eval("time = time / 365.25").rename(columns={"horTh": "arm", "cens": "event"})
    real["rate"] = np.exp(0.09 * (real["age"] + real["time"]) - 10.5)
    tables = {f"{rows} simulated rows": with_background(trial(rows, cured=0.3)) for rows in (400, 700)}
    for name, table in (tables | {"gbsg2": real}).items():
        fit = model("time ~ arm", table, family="enh", cure="mixture", background="rate").fit()
        calls = [partial(nhsurv.bootstrap, fit, 1000, rng=0, progress=False)]
        worst(f"1,000 resamples of enh with cure and a background, {name}", calls, unit, 250)


def hard_searches(unit, seeds):
    """On real data too, whose ties and small numbers of events simulated data lack."""
    real = [
        ("week ~ fin", datasets.load_rossi(), "arrest"),
        ("time ~ sex", datasets.load_lung(), "status"),
        ("time ~ horTh", datasets.load_gbsg2()[:500], "cens"),
        ("T ~ group", datasets.load_waltons(), "E"),
        ("duration ~ democracy", datasets.load_dd()[::4], "observed"),
        ("gap ~ TREAT", datasets.load_recur()[::3].eval("gap = TIME1 - TIME0"), "CENSOR"),
        ("time ~ black_male", datasets.load_kidney_transplant()[::2], "death"),
    ]
    simulated = [("time ~ arm", trial(rows, seed), "event") for seed, rows in zip(seeds, cycle((200, 500)))]
    ranked = partial(nhsurv.compare, effect="hazard", progress=False)
    calls = [partial(ranked, formula=formula, data=table, status=status) for formula, table, status in real + simulated]
    calls[0]()  # each family's formulas are built once in a process
    worst("compare, all families, one binary covariate on the hazard", calls, unit, 60)
    lasso = nhsurv.FamilyRegressionFitter("weibull", penalizer=0.2, l1_ratio=1)
    calls = [partial(lasso.fit, wide(100, 200, seed), "time", "event") for seed in seeds]
    worst("a Weibull lasso on 100 rows and 200 columns", calls, unit, 20)


def spline_and_threshold_budgets(unit, seeds):
    tables = [enh_regression(1000, seed)[0] for seed in seeds]
    for effect in ("hazard", "scale"):
        fitter = nhsurv.FamilyRegressionFitter(nhsurv.families.spline(5), effect=effect)
        calls = [partial(fitter.fit, table, "time", "event") for table in tables]
        worst(f"a spline with k=5, on the {effect}", calls, unit, 2)
    delayed = [table.assign(time=1 + table["time"] ** 0.3) for table in tables]
    for family in ("weibull", "lognormal"):
        fitter = nhsurv.FamilyRegressionFitter(nhsurv.families.threshold(family))
        worst(f"{family} with a threshold", [partial(fitter.fit, table, "time", "event") for table in delayed], unit, 2)


def summary_budgets(unit, seeds):
    """With its intervals and p-values as frames. Each fit's own time is left out."""

    def summarise(fit):
        return fit.summary(), fit.conf_int(), fit.pvalues

    for rows, some_seeds in ((1000, seeds), (100_000, seeds[:1])):
        tables = [enh_regression(rows, seed)[0] for seed in some_seeds]
        for family in ("nh", "nhl", "enh", "egnh", "wnh", "egee"):
            fits = [model("time ~ x0 + x1 + x2 + x3 + x4", table, family=family).fit() for table in tables]
            bound = 15 if rows > 1000 else 10 if family == "egnh" else 5
            worst(f"a summary, {family}, {rows:,} rows", [partial(summarise, fit) for fit in fits], unit, bound)
    table = enh_regression(2000)[0].assign(site=np.arange(2000) % 50)
    fit = model("time ~ x0", table, family="enh", strata="site").fit()
    worst("a summary, enh with 50 strata", [partial(summarise, fit)], unit, 50)


def estimator_budgets(seeds):
    samples = [TRUTH.rvs(100, random_state=seed) for seed in seeds]
    unit = "WeibullFitter", lambda: with_errors(WeibullFitter().fit(samples[0]))
    for family, method in product(("nh", "enh", "nhl", "egnh"), ("mps", "wls", "ad")):
        calls = [partial(getattr(nhsurv.distributions, family).fit, each, method=method) for each in samples]
        calls[0]()
        worst(f"{family} by {method}, 100 rows", calls, unit, 1)


def cure_budgets():
    table, terms = enh_regression(1000, cured=0.3)

    def fit(family, **options):
        return nhsurv.FamilyModel.from_formula(f"time ~ {terms}", table, status="event", family=family, **options).fit()

    for family, cure, shared in product(("weibull", "enh"), ("mixture", "nonmixture"), (None, {"cure": terms})):
        cured = partial(fit, family, cure=cure, param_formulas=shared)
        cured()
        work = f"{family} {cure}, {'covariates on the share too' if shared else 'one share'}"
        against(work, cured, "its plain fit", partial(fit, family), 5, 0.5)


def mean_budgets():
    table, terms = regression(20_000, 5)
    fit = nhsurv.NHLModel.from_formula(f"time ~ {terms}", table, status="event").fit()

    def errors(which, **options):
        return fit.get_prediction(table, which, **options).se

    errors("median")
    for which, options in (("mean", {}), ("rmst", {"times": 1.0})):
        call = partial(errors, which, **options)
        against(f"NHL {which} of 20,000 rows, with errors", call, "the medians", partial(errors, "median"), 4)


def report():
    print("\n| work | seconds | unit | units | at most | |\n|---|--:|---|--:|--:|---|")
    single_fit_budgets()
    regression_budgets()
    for seed in range(6):  # some of these samples end at a limit, and each must hold
        interval_budgets(seed)
    cure_budgets()
    mean_budgets()
    unit, seeds = weibull_regression(enh_regression(1000)[0]), range(4)
    waits(unit, seeds)
    time_and_memory_budgets(unit)
    resamples_with_cure(unit)
    hard_searches(unit, seeds)
    spline_and_threshold_budgets(unit, seeds)
    summary_budgets(unit, seeds)
    estimator_budgets(seeds)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    plt.switch_backend("Agg")
    report()
    conclude()
