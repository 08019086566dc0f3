"""The seconds that plots of 100,000 rows take, rendering included: python benchmarks/drawing.py"""

import time

import matplotlib
import numpy as np
import pandas as pd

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
    for name, plot, fit in (
        ("diagnostics, no covariates", nhsurv.plots.diagnostics, univariate),
        ("diagnostics, five covariates", nhsurv.plots.diagnostics, regression),
        ("survival over Turnbull's curve", nhsurv.plots.survival, intervals),
    ):
        print("{}: {:.2f} s, and {:.2f} s to render".format(name, *seconds(plot, fit)))
