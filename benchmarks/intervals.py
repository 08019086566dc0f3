"""What predictions and their intervals cost, as ratios of processor time within this run. It fails past a bound."""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from lifelines import WeibullAFTFitter
from workloads import regression

import nhsurv

SEEDS = range(6)  # some of these samples end at a limit
TIMES = 100


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def enh_table(rows, seed):
    """ENH(1.5, 1, 0.6) with five covariates, about 30% censored."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.standard_normal((rows, 5)), columns=list("abcde"))
    lifetime = nhsurv.distributions.enh.rvs(1.5, 1, 0.6, size=rows, random_state=rng)
    lifetime *= np.exp(table.to_numpy() @ np.linspace(-0.4, 0.4, 5))
    limit = rng.exponential(0.95, rows)
    return table.assign(time=np.minimum(lifetime, limit), event=lifetime <= limit)


def enh_fit(table):
    return nhsurv.ENHModel.from_formula("time ~ a + b + c + d + e", table, status="event").fit()


def profile_costs(seed):
    """In fits of WeibullAFTFitter. Each request has a fresh fit, so each pays for the map of the likelihood."""
    table = enh_table(1000, seed)
    unit = min(seconds(lambda: WeibullAFTFitter().fit(table, "time", "event")) for _ in range(2))
    times = np.linspace(0, table["time"].max(), TIMES)
    requests = {
        "band of one row": {"exog": table[:1], "which": "survival", "times": times},
        "band of the average": {"which": "survival", "times": times, "average": True},
        "medians of all rows": {},
    }
    return {name: seconds(enh_fit(table).get_prediction(**each).conf_int) / unit for name, each in requests.items()}


def mean_costs():
    """Values and errors of 20,000 rows of NHL, against the medians'."""
    table, formula = regression(20_000, 5)
    fit = nhsurv.NHLModel.from_formula(f"time ~ {formula}", table, status="event").fit()

    def cost(**request):
        return min(seconds(lambda: fit.get_prediction(**request).se) for _ in range(3))

    return {"means": cost(which="mean") / cost(), "restricted means": cost(which="rmst", times=1.0) / cost()}


def large_costs():
    """On 100,000 rows, in fits of the same model."""
    table = enh_table(100_000, 0)
    unit, times = seconds(lambda: enh_fit(table)), np.linspace(0, 3, TIMES)
    requests = {"average band": {"which": "survival", "times": times, "average": True}, "all medians": {}}
    return {name: seconds(enh_fit(table).get_prediction(**each).conf_int) / unit for name, each in requests.items()}


def report(title, ratios, bounds):
    print(title)
    for name, ratio in ratios.items():
        print(f"  {name}: {ratio:.2f}" + (f" (at most {bounds[name]})" if name in bounds else ""))
    return all(ratios[name] <= bound for name, bound in bounds.items())


if __name__ == "__main__":
    warnings.simplefilter("ignore", nhsurv.LimitWarning)
    profile_costs(0)  # builds the family's programs
    worst = pd.DataFrame(map(profile_costs, SEEDS)).max()
    bounds = {"band of one row": 5, "band of the average": 5, "medians of all rows": 20}
    held = [
        report(f"Profile intervals of ENH, in WeibullAFTFitter fits; the worst of {len(SEEDS)} samples", worst, bounds),
        report("NHL, 20,000 rows, against the medians", mean_costs(), {"means": 4, "restricted means": 4}),
        report("Profile intervals of ENH on 100,000 rows, in its own fits", large_costs(), {}),
    ]
    sys.exit(not all(held))
