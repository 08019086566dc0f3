"""Whole public calls, with default settings and standard errors, against the same work in other libraries.

Usage: python benchmarks/speed.py [PART ...] [--families nhl egnh wnh] [--quick]

The parts are compare, univariate, regression, bootstrap and draws. nhsurv must be faster than lifelines in each.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import peers
from bounds import at_most, conclude
from lifelines import WeibullAFTFitter, WeibullFitter
from lifelines.utils import find_best_parametric_model
from workloads import lifetimes, regression, with_errors

import nhsurv


def timed(call, budget=1.0):
    """The median seconds of as many calls as fit the budget, and the result: NaN if it raises."""
    seconds = []
    while sum(seconds) < budget:
        start = time.perf_counter()
        try:
            result = call()
        except Exception:  # a peer that gives up has still used the time
            result = np.nan
        seconds.append(time.perf_counter() - start)
    return np.median(seconds), result


def line(work, ours, name, theirs, remark=""):
    verdict = "" if name in ("plain statsmodels", "SurPyval") else at_most(f"{work}, against {name}", ours, theirs)
    cells = [work, f"{1e3 * ours:,.1f}", name, f"{1e3 * theirs:,.0f}", f"{theirs / ours:,.1f}×", remark, verdict]
    print(f"| {' | '.join(cells)} |", flush=True)


def univariate(families, quick=False):
    plain = {
        family: {
            "plain lifelines": peers.plain_lifelines(family),
            "plain statsmodels": peers.plain_statsmodels(family),
            "SurPyval": peers.plain_surpyval(family),
        }
        for family in families
    }
    # Small samples differ a lot in difficulty, so times are totals over several.
    for n, count in ((100, 20), (10_000, 5), (1_000_000, 1)):
        samples = [lifetimes(n, seed) for seed in range(count)]

        def run(fit, samples=samples):
            seconds, values = np.transpose([timed(partial(fit, *sample), 1.0 / len(samples)) for sample in samples])
            return seconds.mean(), values

        weibull, _ = run(lambda *sample: with_errors(WeibullFitter().fit(*sample)))
        for family in families:
            nhsurv.FamilyFitter(family).fit(*lifetimes(min(n, 10_000)))  # the first fit builds the family's programs
            ours, reached = run(lambda *sample, family=family: with_errors(nhsurv.FamilyFitter(family).fit(*sample)))
            line(f"{family}, {n:,} rows", ours, "WeibullFitter", weibull)
            if quick and n == 1_000_000:
                continue
            for name, fit in plain[family].items():
                theirs, values = run(fit)
                gaps = reached - values
                counts = {"failed": np.isnan(gaps), "lower": gaps > 0.01, "higher": gaps < -1e-4}
                remark = ", ".join(f"{word} in {rows.sum()} of {count}" for word, rows in counts.items() if rows.any())
                line(f"{family}, {n:,} rows", ours, name, theirs, remark or "the same")


def with_covariates(families):
    table, terms = regression(100_000, 10)
    theirs, _ = timed(lambda: WeibullAFTFitter().fit(table, "time", "event", formula=terms), 5)
    for family in families:
        model = partial(nhsurv.FamilyModel.from_formula, f"time ~ {terms}", table, status="event", family=family)
        line(
            f"{family}, 100,000 rows × 10",
            timed(lambda model=model: model().fit().bse, 3)[0],
            "WeibullAFTFitter",
            theirs,
        )


def bootstrap(families):
    floods = nhsurv.datasets.load_wheaton()["time"].to_numpy()
    for family in families:
        fit, plain = nhsurv.FamilyFitter(family).fit(floods), peers.plain_lifelines(family)
        ours, _ = timed(partial(nhsurv.bootstrap, fit, 1000, rng=0, progress=False), 3)
        resamples = np.random.default_rng(0).choice(floods, (100, len(floods)))
        theirs = 10 * sum(timed(partial(plain, each, None), 1e-9)[0] for each in resamples)
        line(f"{family}, 1,000 bootstrap fits", ours, "plain lifelines (100 fits × 10)", theirs)


def compare(_):
    samples = [lifetimes(500, seed) for seed in range(5)]
    ours = np.mean([timed(partial(nhsurv.compare, *sample, progress=False), 1e-9)[0] for sample in samples])
    theirs = np.mean([timed(partial(find_best_parametric_model, *sample), 1e-9)[0] for sample in samples])
    line("compare, 500 rows", ours, "find_best_parametric_model", theirs)


def draws(_):
    seconds = {}
    for name in nhsurv.families.names():
        distribution = getattr(nhsurv.distributions, name)
        seconds[name] = timed(partial(distribution.rvs, *[0.8] * distribution.numargs, size=10**6), 0.3)[0]
    print("\nSeconds for a million draws:", ", ".join(f"{name} {value:.2f}" for name, value in seconds.items()))


if __name__ == "__main__":
    parts = {
        "compare": compare,
        "univariate": univariate,
        "regression": with_covariates,
        "bootstrap": bootstrap,
        "draws": draws,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--families", nargs="+", default=list(peers.FORMULAS))
    parser.add_argument("--quick", action="store_true", help="skip the plain peers on a million rows")
    options = parser.parse_args()
    parts["univariate"] = partial(univariate, quick=options.quick)
    warnings.simplefilter("ignore")
    print("| work | nhsurv, ms | peer | peer, ms | ratio | peer's log-likelihood | |\n|---|--:|---|--:|--:|---|---|")
    for part in options.parts:
        parts[part](options.families)
    conclude()
