"""After a family is chosen by AIC, does its interval still cover beyond the data? And that of the model average?

Samples have 200 rows, censored at the 60% quantile. The cells are the survival and the hazard at the 95% quantile. It
fails if the average covers too seldom. An argument sets the number of samples.
"""

import sys
import warnings

import joblib
import numpy as np
import pandas as pd

import nhsurv

FAMILIES = ["exponential", "weibull", "lognormal", "loglogistic", "gamma", "gompertz", "nh", "enh", "pgw"]
LAWS = {"NH(2, 0.5)": nhsurv.distributions.nh(2, 0.5), "ENH(1.5, 1, 0.6)": nhsurv.distributions.enh(1.5, 1, 0.6)}
ROWS, SAMPLES, LEAST = 200, 300, 85


def covers(name, seed):
    warnings.simplefilter("ignore", nhsurv.LimitWarning)
    law = LAWS[name]
    time, limit, far = law.rvs(ROWS, random_state=seed), law.ppf(0.6), law.ppf(0.95)
    ranked = nhsurv.compare(np.minimum(time, limit), time <= limit, families=FAMILIES, progress=False)
    record = {"law": name}
    for source, predictor in (("winner", ranked.best), ("average", ranked)):
        for which, truth in (("survival", law.sf(far)), ("hazard", law.hazard(far))):
            lower, upper = predictor.get_prediction(which=which, times=far).conf_int()[0]
            record[f"{source}, {which}"] = lower <= truth <= upper
    return record


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else SAMPLES)
    records = joblib.Parallel(-1)(joblib.delayed(covers)(name, seed) for name in LAWS for seed in seeds)
    coverage = 100 * pd.DataFrame(records).groupby("law", sort=False).mean()
    print(coverage.round(1).to_string())
    sys.exit(bool(coverage.filter(like="average").min(axis=None) < LEAST))
