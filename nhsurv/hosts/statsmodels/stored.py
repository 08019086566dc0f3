"""statsmodels models and results as plain data and back. The keys here are the stored format."""

from dataclasses import asdict, replace
from typing import Any

from nhsurv._storage import class_from, class_name
from nhsurv.hosts.statsmodels.inputs import Inputs
from nhsurv.hosts.statsmodels.model import FamilyModel
from nhsurv.hosts.statsmodels.results import FamilyResults
from nhsurv.inference.null_model import CovariateTest
from nhsurv.storage import fits, tables
from nhsurv.storage.fits import State

_INPUT_KEYS = ("endog_name", "formula", "offset_column", "is_labelled", "size", "dropped", "kept")


def store_model(model: FamilyModel) -> State:
    inputs = model._inputs
    return {key: getattr(inputs, key) for key in _INPUT_KEYS} | {
        "class": class_name(model),
        "specification": fits.store_specification(inputs.specification),
        "sample": fits.store_sample(inputs.sample),
        "table": tables.store_table(inputs.table),
    }


def store_results(results: FamilyResults) -> State:
    test = vars(results).get("_covariate_test")
    usual = vars(FamilyResults(results.model, results._core))
    return {
        "model": store_model(results.model),
        "fit": fits.store_fit(replace(results._core, data=None)),  # the model holds the rows
        "df_resid_inference": results.df_resid_inference,
        "use_t": results.use_t,
        "covariate_test": test and asdict(test),
        "public": {name: value for name, value in vars(results).items() if name[0] != "_" and name not in usual},
    }


def restore(state: State) -> Any:
    saved = state["model"]
    inputs = Inputs(
        specification=fits.restore_specification(saved["specification"]),
        sample=fits.restore_sample(saved["sample"]),
        table=tables.restore_table(saved["table"]),
        source=None,
        **{key: saved[key] for key in _INPUT_KEYS},
    )
    model = object.__new__(class_from(saved["class"]))
    model._set_up(inputs)
    if "fit" not in state:
        return model
    results = FamilyResults(model, replace(fits.restore_fit(state["fit"]), data=inputs.sample), state["use_t"])
    results.__dict__.update(state["public"], df_resid_inference=state["df_resid_inference"])
    if state["covariate_test"] is not None:
        results._covariate_test = CovariateTest(**state["covariate_test"])
    return results
