"""Wrote format1_formulas.pickle, with nhsurv 0.1 on Python 3.11. A later release cannot write it again."""

import pickle
from pathlib import Path

import joblib  # noqa: F401  With it, 0.1 stored expit under the name of the script.
import numpy as np
import pandas as pd
from scipy.special import expit

import nhsurv

PATH = Path(__file__).with_suffix(".pickle")
TERMS = {
    "ordered": "I(o >= 'mid') + o:x",
    "transforms": "center(standardize(x)**2) + te(cr(x, df=3), cc(n, df=2), constraints='center')",
    "missing": "I(x > 0) + I(x / x.std())",
    "integers": "n^2 + C(n % 2)",
    "ufunc": "expit(x)",
    "code": "damped(x)",
}


def rows():
    steps = np.arange(60)
    grades = pd.Categorical.from_codes(steps % 3, ["low", "mid", "high"], ordered=True)
    x = np.where(steps == 4, np.nan, 2 * np.sin(steps))
    return pd.DataFrame({"t": 1.1 + np.cos(5.0 * steps), "x": x, "n": steps * 7 % 23, "o": grades})


if __name__ == "__main__":
    scope, stored = {"expit": expit, "damped": lambda x: np.tanh(x)}, {}
    for name, terms in TERMS.items():
        results = nhsurv.FamilyModel.from_formula(f"t ~ {terms}", rows(), family="weibull", eval_env=scope).fit()
        results.remove_data()
        stored[name] = pickle.dumps(results, protocol=4), results.predict(rows()[:9]).tolist()
    with PATH.open("xb") as file:
        pickle.dump(stored, file, protocol=4)
