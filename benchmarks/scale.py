"""Time and working memory on large data. Memory is tracemalloc's peak over the whole call, the fit included."""

import time
import tracemalloc
from functools import partial

import numpy as np
from workloads import lifetimes, regression

import nhsurv


def measure(call):
    """The median seconds of three calls, and the peak bytes of a fourth."""
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.median(seconds), peak


def line(work, call, size, what):
    seconds, peak = measure(call)
    print(f"| {work} | {seconds:.2f} | {peak / 1e6:,.0f} | {peak / size:.1f}× {what} |", flush=True)
    return seconds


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
