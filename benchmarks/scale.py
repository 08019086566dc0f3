"""Time and working memory on large data. Memory is tracemalloc's peak over the whole call, the fit included."""

import time
from functools import partial

import numpy as np
from bounds import at_most, conclude, peak_bytes
from coverage_of_frailty import clustered
from workloads import lifetimes, regression

import nhsurv

MOST_MEMORY = 4  # times the data
MOST_GROWTH = 15  # in time or memory, for ten times the rows


def measure(call):
    """The median seconds of three calls, and the peak bytes of a fourth."""
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return np.median(seconds), peak_bytes(call)


def line(work, call, size, what):
    seconds, peak = measure(call)
    verdict = at_most(work, peak / size, MOST_MEMORY)
    print(f"| {work} | {seconds:.2f} | {peak / 1e6:,.0f} | {peak / size:.1f}× {what} {verdict}|", flush=True)
    return seconds


def with_options(n):
    """The calls for each option, on rows in groups of ten, a quarter of them cured."""
    table, rng = clustered(n, 10, 0.5), np.random.default_rng(1)
    is_cured = rng.random(n) < 0.25
    cured = table.assign(time=table["time"].mask(is_cured, rng.exponential(6, n)), event=table["event"] * ~is_cured)
    models = {
        "plain": (table, {}),
        "`frailty=`": (table, {"frailty": "group"}),
        "`cure=`": (cured, {"cure": "mixture"}),
        "`background=`": (table.assign(population=rng.uniform(0, 0.05, n)), {"background": "population"}),
    }

    def fit(rows, options):
        return nhsurv.NHModel.from_formula("time ~ x", rows, status="event", **options).fit()

    return {name: partial(fit, *model) for name, model in models.items()}


def growth():
    print("\n| NH regression | 100,000 rows | 1,000,000 rows | growth in time, memory |\n|---|--:|--:|--:|")
    small, large = ({name: measure(call) for name, call in with_options(n).items()} for n in (100_000, 1_000_000))
    for name in small:
        cells = " | ".join(f"{seconds:.2f} s, {peak / 1e6:.0f} MB" for seconds, peak in (small[name], large[name]))
        ratios = np.divide(large[name], small[name])
        print(f"| {name} | {cells} | {ratios[0]:.1f}×, {ratios[1]:.1f}× {at_most(name, ratios.max(), MOST_GROWTH)}|")


if __name__ == "__main__":
    print("| work | seconds | peak, MB | relative to |\n|---|--:|--:|---|")
    times = []
    for n in (1_000_000, 10_000_000):
        durations, events = lifetimes(n)
        events = events.astype(bool)  # the smallest form of the input, which is the hardest to stay near
        size = durations.nbytes + events.nbytes
        times.append(
            line(f"`NHLFitter`, {n:,} rows", partial(nhsurv.NHLFitter().fit, durations, events), size, "the input")
        )
    table, terms = regression(1_000_000, 20)
    calls = {
        "`NHLModel.from_formula`": lambda: nhsurv.NHLModel.from_formula(f"time ~ {terms}", table, status="event").fit(),
        "the same, with a transform and HC0": lambda: nhsurv.NHLModel.from_formula(
            f"time ~ {terms} - x0 + np.tanh(x0)", table, status="event"
        ).fit(cov_type="HC0"),
        "`NHLRegressionFitter`": lambda: nhsurv.NHLRegressionFitter().fit(table, "time", "event"),
    }
    for name, call in calls.items():
        line(f"{name}, 1,000,000 × 20", call, 8 * 20 * len(table), "the design")
    print(f"\nTen million rows take {times[1] / times[0]:.1f} times as long as one million.")
    at_most("ten million rows", times[1] / times[0], MOST_GROWTH)
    growth()
    conclude()
