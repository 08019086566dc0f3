"""Peña-Ramírez, Guerra and Cordeiro (2019): the NH Lindley distribution."""

import common
import pandas as pd

import nhsurv
from nhsurv.distributions import nhl

DESIGNS = [
    (0.5, 1.8, 1.1),
    (0.1, 0.2, 0.3),
    (0.5, 2.5, 0.1),
    (0.7, 2.8, 0.1),
    (0.7, 4, 0.5),
    (0.8, 0.4, 0.1),
    (0.9, 0.5, 0.1),
    (1.3, 0.4, 0.1),
]
options = common.start(__doc__, "reinfection")

common.shapes(options, [nhl(1.5, 0.5, 0.5), nhl(0.6, 5, 0.1), nhl(0.1, 15, 1.5), nhl(1, 1, 0)])
laws = [nhl(1.2, 1.5, 0.5), nhl(1.5, 2, 1.5), nhl(2.5, 1.5, 0.5)]
common.moments(laws)
partial_moments = {
    repr(law): {"residual life at 1": law.mean_residual_life(1)}
    | {f"m{r}({upper})": law.incomplete_moment(r, upper) for r in (1, 2) for upper in (0.5, 1)}
    for law in laws
}
common.show("Mean residual life and incomplete moments", pd.DataFrame(partial_moments).T.round(5))

fit = common.refit(options, "wheaton", nhsurv.datasets.load_wheaton()["time"]).fits["nhl"]
print(
    "\nThe paper's NHL estimates for these floods are bias-corrected: alpha = 0.1693, lambda = 0.9332, gamma = 0.0898."
)
common.show("Our correction", nhsurv.bootstrap(fit, 10_000 if options.full else 500, rng=1))

source = "Klein and Moeschberger (1997); `std` in R's KMsurv, whose column `rinfct` is the event"
if (table := common.read(options, "reinfection", source, ("time", "event"))) is not None:
    print("\nThe paper takes every reinfection time as an event. First its analysis, then one with the censoring.")
    as_printed = common.refit(options, "reinfection", table["time"])
    honoured = nhsurv.compare(table["time"], table["event"], [*as_printed.table.index, "wnh"])
    common.show("With the censoring honoured", honoured)
    common.save(options, "reinfection-censored", honoured.plot())

for number, values in enumerate(DESIGNS[: None if options.full else 1]):
    common.study(options, f"nhl-simulation-{number}", nhl(*values), [50, 100, 300, 500])
    corrected = common.study(
        options,
        f"nhl-correction-{number}",
        nhl(*values),
        [20, 50, 100],
        1_000,
        bias_correction=True,
        n_resamples=200 if options.full else 40,
    ).table
    relative = corrected[["bias", "corrected_bias"]].abs().div(corrected["true"], axis="index")
    common.show("Total relative bias", relative.groupby("n").sum(min_count=3))
