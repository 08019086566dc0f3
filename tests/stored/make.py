"""Store a fit of each kind in the current format, beside what it must still answer in every later release.

Run it once for each new format version, and never change the files of an earlier one.
"""

import pickle
import warnings
from pathlib import Path

import numpy as np
from lifelines.datasets import load_rossi

import nhsurv
from nhsurv import families
from nhsurv._storage import FORMAT_VERSION


def fits():
    rossi = load_rossi()[::3]
    terms, lomax = (
        "np.log(age) + C(wexp) + bs(prio, df=3)",
        families.baseline("lomax", lambda t, a, rate: a * np.log1p(rate * t)),
    )
    bare = nhsurv.NHModel.from_formula(f"week ~ {terms}", rossi, status="arrest").fit()
    bare.remove_data()
    return {
        "fitter": nhsurv.NHLFitter().fit(nhsurv.datasets.load_wheaton()["time"], label="floods"),
        "limit": nhsurv.NHFitter().fit_interval_censoring(np.arange(10), np.arange(1, 11), weights=[2] * 10),
        "own_family": nhsurv.FamilyFitter(families.exponentiated(lomax), fixed={"b": 2}).fit(
            nhsurv.datasets.load_wheaton()["time"]
        ),
        "regression_fitter": nhsurv.ENHRegressionFitter().fit(rossi, "week", "arrest", formula=terms, robust=True),
        "formula_results": nhsurv.PGWModel.from_formula(
            f"week ~ {terms}",
            rossi,
            status="arrest",
            effect="hazard",
            param_formulas={"gamma": "fin"},
            offset="race",
            fixed={"alpha": 2},
        ).fit(cov_type="cluster", cov_kwds={"groups": "age"}),
        "array_results": nhsurv.NHModel(rossi["week"], rossi[["age", "prio"]], rossi["arrest"]).fit(),
        "without_data": bare,
    }


def answers(fit):
    """What a user would look at, as plain data."""
    is_univariate, is_lifelines = hasattr(fit, "distribution_"), hasattr(fit, "params_")
    table = fit.summary if is_lifelines else fit.conf_int().assign(aic=fit.aic, llnull=fit.llnull)
    rows = None if is_univariate else load_rossi()[:12:3]
    return {
        "class": type(fit if is_lifelines else fit.model).__name__,
        "labels": list(table.index),
        "status": (fit.diagnosis_ if is_lifelines else fit.diagnosis).status,
        "table": table.to_numpy().tolist(),
        "survival": fit.get_prediction(rows, "survival", times=[5, 20]).summary_frame().to_numpy().tolist(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", nhsurv.LimitWarning)
    for name, fit in fits().items():
        with (Path(__file__).parent / f"format{FORMAT_VERSION}-{name}.pickle").open("xb") as file:
            pickle.dump((fit, answers(fit)), file, protocol=4)
