"""The calls that an analysis is made of, each against the most that it should take. drawing.py times the plots.

Usage: python benchmarks/budgets.py. speed.py prints this table too.
"""

import time
import warnings
from functools import partial
from itertools import product

import numpy as np
from lifelines import WeibullAFTFitter, WeibullFitter
from workloads import enh_regression, lifetimes, regression, with_errors

import nhsurv


def against(work, call, name, unit, bound, seconds=1.0):
    """A line of the table of budgets. Both are timed in turn, so that a change in the machine's load falls on both."""
    pairs = []
    while sum(map(sum, pairs)) < seconds:
        pairs.append((processor_seconds(call), processor_seconds(unit)))
    # A long call is timed once, and one timing of its short unit could hold a garbage collection.
    ours = np.median([each for each, _ in pairs])
    theirs = np.median([each for _, each in pairs] + [processor_seconds(unit) for _ in range(3 - len(pairs))])
    verdict = "" if ours <= bound * theirs else "over"
    print(f"| {work} | {ours:.3f} | {name} | {ours / theirs:.3g} | {bound:g} | {verdict} |", flush=True)


def processor_seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def single_fit_budgets():
    for n, count in ((100, 20), (10_000, 5)):
        samples = [lifetimes(n, seed) for seed in range(count)]

        def fit_all(fitter, samples=samples):
            return [with_errors(fitter().fit(*sample)) for sample in samples]

        for family, bound in (("nhl", 0.2), ("egnh", 0.5), ("wnh", 0.5)):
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


def incomplete_function_budgets():
    """The families that need the incomplete gamma or beta function, against one that needs neither."""
    samples = [enh_regression(1000, seed) for seed in range(4)]
    tables = [
        table.assign(lower=table["time"] * np.where(table["event"], 0.8, 1), upper=table["time"] / table["event"])
        for table, _ in samples
    ]
    terms = samples[0][1]
    modes = {
        "no covariates": ("time ~ 1", {"status": "event"}),
        "on the scale": (f"time ~ {terms}", {"status": "event"}),
        "on the hazard": (f"time ~ {terms}", {"status": "event", "effect": "hazard"}),
        "intervals": (f"lower ~ {terms}", {"upper": "upper"}),
    }

    def fit_all(family, formula, options):
        return [nhsurv.FamilyModel.from_formula(formula, table, family=family, **options).fit() for table in tables]

    for family, (mode, model) in product(("bnh", "gnh", "pgnh", "betalindley", "gengamma"), modes.items()):
        ours, plain = (partial(fit_all, name, *model) for name in (family, "knh"))
        ours(), plain()
        against(f"{family}, {mode}, {len(tables)} samples", ours, "knh", plain, 5)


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
    incomplete_function_budgets()
    cure_budgets()
    mean_budgets()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    report()
