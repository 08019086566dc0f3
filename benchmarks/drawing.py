"""The seconds that plots of 100,000 rows take, rendering included: python benchmarks/drawing.py"""

import time

import matplotlib
import numpy as np
import pandas as pd
from bounds import at_most, conclude
from budgets import processor_seconds, weibull_regression
from workloads import enh_regression

import nhsurv

matplotlib.use("Agg")
ROWS = 100_000


def seconds(plot, fit):
    """For the call, and for rendering what it drew."""
    from matplotlib import pyplot as plt

    start = time.process_time()
    plot(fit)
    called = time.process_time()
    plt.gcf().canvas.draw()
    plt.close("all")
    return called - start, time.process_time() - called


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((ROWS, 5)), columns=list("abcde"))
    plain = nhsurv.distributions.enh(1.5, 1, 0.6).rvs(ROWS, random_state=rng)
    lifetime, limit = plain * np.exp(0.3 * table.sum(axis=1)), rng.exponential(1.2, ROWS)
    table = table.assign(time=np.minimum(lifetime, limit), event=lifetime <= limit)
    width = rng.uniform(0.05, 0.3, ROWS)
    lower = np.maximum(plain - width * rng.random(ROWS), 0.0)

    nhsurv.plots.survival(nhsurv.NHFitter().fit(plain[:100])).figure.canvas.draw()  # loads matplotlib and its fonts
    univariate = nhsurv.ENHFitter().fit(np.minimum(plain, limit), plain <= limit)
    regression = nhsurv.ENHModel.from_formula("time ~ a + b + c + d + e", table, status="event").fit()
    intervals = nhsurv.ENHFitter().fit_interval_censoring(lower, lower + width)
    _, weibull_fit = weibull_regression(enh_regression(1000)[0])
    unit = np.median([processor_seconds(weibull_fit) for _ in range(5)])
    for name, plot, fit, bound in (
        ("diagnostics, no covariates", nhsurv.plots.diagnostics, univariate, 15),
        ("diagnostics, five covariates", nhsurv.plots.diagnostics, regression, 100),
        ("survival over Turnbull's curve", nhsurv.plots.survival, intervals, 50),
    ):
        call, rendering = seconds(plot, fit)
        units = (call + rendering) / unit
        verdict = at_most(name, units, bound)
        print(f"{name}: {call:.2f} s, and {rendering:.2f} s to render: {units:.0f} units of at most {bound} {verdict}")
    conclude()
