"""Store the result of each analysis, beside what it must still answer in every later release.

Run it once with each release that has a new format version, and never change the files of an earlier one.
"""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from lifelines.datasets import load_rossi

import nhsurv
from nhsurv._storage import FORMAT_VERSION

ROSSI = load_rossi()[::4]
NEW_ROWS = load_rossi()[:12:4].assign(year=2000)
SHORT_CHAINS = {"n_steps": 12, "n_burn": 20, "n_walkers": 12, "rng": 1}


def regression(terms, family="weibull", rows=ROSSI, **options):
    return nhsurv.FamilyModel.from_formula(f"week ~ {terms}", rows, status="arrest", family=family, **options).fit()


def of_every_release():
    floods = nhsurv.datasets.load_wheaton()["time"]
    plain, larger = nhsurv.NHFitter().fit(floods), nhsurv.ENHFitter().fit(floods)
    results = regression("np.log(age) + C(fin)")
    fitter = nhsurv.FamilyRegressionFitter("loglogistic").fit(ROSSI, "week", "arrest", formula="prio + fin")
    lomax = nhsurv.families.baseline("lomax", lambda t, a, rate: a * np.log1p(rate * t))
    return {
        "bootstrap": nhsurv.bootstrap(nhsurv.NHLFitter().fit(floods), 20, rng=1),
        "bootstrap_of_formula": nhsurv.bootstrap(results, 20, "parametric", rng=1),
        "bootstrap_of_own_family": nhsurv.bootstrap(nhsurv.FamilyFitter(lomax, fixed={"a": 3}).fit(floods), 20, rng=1),
        "posterior": nhsurv.posterior(plain, **SHORT_CHAINS),
        "posterior_of_fitter": nhsurv.posterior(fitter, **SHORT_CHAINS),
        "comparison": nhsurv.compare(floods, families=["weibull", "nh", "enh"]),
        "comparison_of_formula": nhsurv.compare("week", "arrest", ["weibull", "nh"], formula="fin", data=ROSSI),
        "study": nhsurv.simulation_study(nhsurv.distributions.nh(0.5, 1.8), [50, 100], 10, rng=1),
        "lr_test": nhsurv.lr_test(plain, larger),
        "diagnosis": nhsurv.NHFitter().fit(np.arange(1.0, 11)).diagnosis_,
        "prediction": results.get_prediction(NEW_ROWS, "survival", times=[5, 20]),
        "contrast": results.get_prediction(NEW_ROWS.assign(fin=1), "rmst", times=40, versus=NEW_ROWS.assign(fin=0)),
    }


def since_format_2():
    ages = np.arange(106)
    table = nhsurv.LifeTable(pd.DataFrame({"age": ages, "m": 2e-5 * np.exp(0.1 * ages)}), hazard="m", units_per_year=52)
    excess = regression("fin", rows=ROSSI.assign(population=1e-4), background="population")
    grouped = regression("prio", strata="fin", frailty="age")
    causes = ROSSI.assign(cause=ROSSI["arrest"] * (1 + (ROSSI["prio"] > 2)))
    risks = nhsurv.competing_risks("week ~ fin", causes, family="weibull")
    ranked = nhsurv.compare("week", "arrest", ["weibull", "lognormal"], formula="fin", data=ROSSI)
    return {
        "life_table": table,
        "bootstrap_of_groups": nhsurv.bootstrap(grouped, 5, rng=1),
        "posterior_with_cure": nhsurv.posterior(regression("fin", cure="mixture"), **SHORT_CHAINS),
        "all_cause_prediction": excess.get_prediction(NEW_ROWS, "mean", life_table=table, average=True),
        "ratio": regression("fin", "nh").get_prediction({"fin": [1]}, versus={"fin": [0]}, contrast="ratio"),
        "incidence": risks.get_prediction(NEW_ROWS, cause=1, times=[5, 20]),
        "model_average": ranked.get_prediction(NEW_ROWS, "survival", times=20),
    }


def since_format_3():
    joint, apart = regression("fin"), regression("1", strata="fin")
    causes = ROSSI.assign(cause=ROSSI["arrest"] * (1 + (ROSSI["prio"] > 2)))
    risks = nhsurv.competing_risks("week ~ fin", causes, family="weibull")
    gain = {"times": 200, "versus": {"fin": [0]}, "discount": 0.001, "waning": (50, 100)}
    truth = nhsurv.distributions.nh(0.5, 1.8)
    return {
        "comparison_of_fits": nhsurv.Comparison.from_fits({"joint": joint, "apart": apart}),
        "waned_gain": joint.get_prediction({"fin": [1]}, "rmst", **gain),
        "first_failure": risks.get_prediction(NEW_ROWS, "quantile", q=0.1),
        "bootstrap_of_risks": nhsurv.bootstrap(risks, 10, rng=1),
        "study_of_scheme": nhsurv.simulation_study(truth, None, 10, estimators=["mle"], removals=[5] * 20, rng=1),
    }


def results():
    later = (since_format_2, since_format_3)[: FORMAT_VERSION - 1]
    return {name: result for make in (of_every_release, *later) for name, result in make().items()}


def answers(result):
    """What a user would look at, as plain data."""

    def plain(table):
        return {"labels": [str(label) for label in table.index], "table": np.asarray(table, dtype=float).tolist()}

    kind = type(result).__name__
    if kind in ("Bootstrap", "Posterior"):
        rows = NEW_ROWS if any(name in str(list(result.samples.columns)) for name in ("fin", "prio")) else None
        survival = result.predict(rows, "survival", times=[5, 20])[["predicted", "ci_lower", "ci_upper"]]
        return {"samples": plain(result.samples.T), "limits": plain(result.conf_int()), "survival": plain(survival)}
    if kind == "Comparison":
        return {"ranking": plain(result.table[["k", "loglik", "aic", "weight"]]), "fits": list(result.fits)}
    if kind == "Study":
        return {"study": plain(result.table[["true", "mean", "median", "coverage"]])}
    if kind == "Prediction":
        return {"prediction": plain(result.summary_frame()[["predicted", "se", "ci_lower", "ci_upper"]])}
    if kind == "LifeTable":
        return {"hazards": plain(pd.Series(np.ravel(result.hazard(NEW_ROWS, 100))))}
    if kind == "Diagnosis":
        return {"status": result.status, "limit": result.limit, "unidentified": result.unidentified}
    return {"test": plain(pd.Series({"statistic": result.statistic, "df": result.df, "pvalue": result.pvalue}))}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, result in results().items():
        with (Path(__file__).parent / "analyses" / f"format{FORMAT_VERSION}-{name}.pickle").open("xb") as file:
            pickle.dump((result, answers(result)), file, protocol=4)
