"""Store a fit of each kind in the current format, beside what it must still answer in every later release.

Run it once for each new format version, and never change the files of an earlier one.
"""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from lifelines.datasets import load_rossi

import nhsurv
from nhsurv import families
from nhsurv._storage import FORMAT_VERSION


def with_options(rossi):
    """A fit for each option of a model and each kind of row. Few rows keep the files small."""
    table = rossi.assign(population=rossi["age"] / 1e4, limit=60.0)
    table = table.set_axis(pd.period_range("2020-01", periods=len(table), freq="M"))
    table["band"] = pd.cut(table["age"], [0, 22, 99])
    spells = pd.concat(
        [table.assign(start=0.0, week=table["week"] / 2, arrest=0), table.assign(start=table["week"] / 2)]
    )
    spells["id"] = np.tile(np.arange(len(table)), 2)
    arrests, floods = table[table["arrest"] == 1], nhsurv.datasets.load_wheaton()["time"]

    def weibull(terms, rows=table, **options):
        return nhsurv.FamilyModel.from_formula(f"week ~ {terms}", rows, status="arrest", family="weibull", **options)

    def regression(family, **options):
        return nhsurv.FamilyRegressionFitter(family, **options)

    causes = table.assign(cause=np.where(table["arrest"] == 1, np.where(table["prio"] > 2, "repeat", "first"), "free"))
    sine = families.generator("sine", lambda F: np.sin(np.pi / 2 * F))
    return {
        "apgw": nhsurv.APGWFitter().fit(floods),
        "spline": regression(families.spline(1), effect="hazard").fit(table, "week", "arrest", formula="fin + prio"),
        "mixture": nhsurv.FamilyFitter(families.mixture("exponential", "weibull")).fit(floods),
        "gengamma": nhsurv.FamilyFitter("gengamma").fit(floods),
        "own_generator": nhsurv.FamilyFitter(sine(families.get("weibull"))).fit(floods),
        "cure_fitter": nhsurv.FamilyFitter("weibull", cure="nonmixture").fit(floods.clip(upper=40), floods < 15),
        "cure_and_background": weibull(
            "center(age)",
            cure="mixture",
            param_formulas={"cure": "fin"},
            background="population",
            fixed={"lambda": 0.03},
        ).fit(),
        "truncated": regression("gamma").fit(arrests, "week", formula="fin", right_truncation_col="limit"),
        "strata": weibull("standardize(prio)", strata=["fin", "band"], effect="hazard").fit(),
        "subjects": regression("lognormal").fit(
            spells, "week", "arrest", formula="prio", entry_col="start", id_col="id", robust=True
        ),
        "frailty": weibull("fin", frailty="age").fit(),
        "competing_risks": nhsurv.competing_risks(
            "week ~ fin", causes, cause="cause", censored="free", family={"first": "weibull", "repeat": "lognormal"}
        ),
        "lasso": weibull("age + prio + fin").fit_regularized(alpha=0.03),
        "ridge_fitter": regression("signedgompertz", penalizer=0.1).fit(table, "week", "arrest", formula="age + band"),
    }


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
        "part_without_rate": nhsurv.FamilyModel.from_formula(
            "week ~ fin",
            rossi[rossi["arrest"] == 1],
            status="arrest",
            family=families.series(families.exponential, families.baseline("power", lambda t, a, b: a * t**b)),
        ).fit(),
        **with_options(rossi),
    }


def answers(fit):
    """What a user would look at, as plain data."""
    if isinstance(fit, nhsurv.CompetingRisks):
        incidence = fit.get_prediction(
            load_rossi()[:12:3], cause="first", times=[5, 20], interval="wald"
        ).summary_frame()
        return answers(fit.fits["repeat"]) | {"labels": list(fit.fits), "survival": incidence.to_numpy().tolist()}
    is_univariate, is_lifelines = hasattr(fit, "distribution_"), hasattr(fit, "params_")
    is_penalised = fit._core.specification.penalty is not None
    if is_lifelines:
        table = fit.summary.iloc[:, : 2 if is_univariate else 3]  # the estimates and errors
    else:
        table = (
            fit.params.to_frame()
            if is_penalised
            else fit.conf_int(interval="wald").assign(aic=fit.aic, llnull=fit.llnull)
        )
    rows = None if is_univariate else load_rossi()[:12:3].assign(band=lambda rows: pd.cut(rows["age"], [0, 22, 99]))
    survival = fit.get_prediction(rows, "survival", times=[5, 20], interval="wald")
    return {
        "class": type(fit if is_lifelines else fit.model).__name__,
        "labels": list(table.index),
        "status": (fit.diagnosis_ if is_lifelines else fit.diagnosis).status,
        "table": table.to_numpy().tolist(),
        "survival": survival.summary_frame().to_numpy().tolist(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", nhsurv.LimitWarning)
    for name, fit in fits().items():
        with (Path(__file__).parent / f"format{FORMAT_VERSION}-{name}.pickle").open("xb") as file:
            pickle.dump((fit, answers(fit)), file, protocol=4)
