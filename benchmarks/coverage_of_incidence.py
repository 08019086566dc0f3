"""Does the 95% interval of a cumulative incidence cover? Seeded, with fits at a limit included.

There are 200 rows, censored where 60% have failed. The incidence of the first cause is predicted where 30%, 60% and
90% have failed, so the last is an extrapolation. The number of samples and of workers may be given as arguments.
"""

import sys
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import integrate, optimize

import nhsurv
from nhsurv import distributions

# The laws of the two causes, and the effect of a standard normal covariate on the first one's log time.
CASES = {
    "NH(2, 0.5) against NH(0.5, 1.8)": ((distributions.nh(2, 0.5), distributions.nh(0.5, 1.8)), 0.0),
    "Weibull(2, 1) against Weibull(0.8, 0.5)": ((distributions.weibull(2, 1), distributions.weibull(0.8, 0.5)), 0.0),
    "NH(2, 0.5) against Weibull(0.8, 0.5), a regression": (
        (distributions.nh(2, 0.5), distributions.weibull(0.8, 0.5)),
        0.5,
    ),
}
ROWS, FAILED = 200, (0.3, 0.6, 0.9)


def truth(first, second):
    """The times, and the first cause's incidence there at covariate 0."""
    times = [optimize.brentq(lambda t, p=p: first.sf(t) * second.sf(t) - 1 + p, 1e-9, 1e3) for p in FAILED]
    return times, np.array([integrate.quad(lambda t: first.pdf(t) * second.sf(t), 0, end)[0] for end in times])


def covers(laws, slope, times, incidences, seed):
    warnings.simplefilter("ignore", nhsurv.LimitWarning)
    rng = np.random.default_rng([4, seed])
    x, (first, second) = rng.standard_normal(ROWS), (law.rvs(ROWS, random_state=rng) for law in laws)
    ends = [np.full(ROWS, times[1]), first * np.exp(slope * x), second]
    table = pd.DataFrame({"time": np.min(ends, axis=0), "cause": np.argmin(ends, axis=0), "x": x})
    families = {cause: law.dist.family for cause, law in enumerate(laws, 1)}
    risks = nhsurv.competing_risks("time ~ x" if slope else "time ~ 1", table, family=families)
    row = {("fits", "at a limit"): any(fit.diagnosis.status == "limit" for fit in risks.fits.values())}
    for name, interval in (("default", None), ("Wald", "wald")):
        lower, upper = risks.get_prediction({"x": [0.0]}, cause=1, times=times, interval=interval).conf_int().T
        covered = (lower <= incidences) & (incidences <= upper)
        row |= {(name, f"{share:.0%}"): each for share, each in zip(FAILED, covered, strict=True)}
    return pd.Series(row)


def main(samples=500, n_jobs=-1):
    rows = {}
    for name, (laws, slope) in CASES.items():
        known = truth(*laws)
        calls = (joblib.delayed(covers)(laws, slope, *known, seed) for seed in range(samples))
        rows[name] = 100 * pd.DataFrame(joblib.Parallel(n_jobs)(calls)).mean()
    print(f"Coverage of 95% intervals in percent, {samples} samples each")
    print(pd.DataFrame(rows).T.round(1).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
