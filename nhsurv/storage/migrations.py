"""From each older format to the next, so that `restore` reads the current format alone.

A key that was added later needs no migration if its default is right for the older formats; see `codec.fields`.
"""

import re
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from nhsurv.data.rows.sample import EXACT
from nhsurv.data.rows.spells import changing
from nhsurv.data.rows.subjects import Subjects
from nhsurv.families.catalogue import definition_of, from_recipe
from nhsurv.model.absorption import Absorption
from nhsurv.storage.fits import SAMPLE
from nhsurv.storage.old_formulas import formula_from_format_1
from nhsurv.storage.tables import State, store_table

_HOSTS = ("lifelines", "statsmodels")  # the kinds that hold a fit or a model as plain data


def _with_parts(state: State, **migrations: Callable[[State], State | None]) -> State:
    """The state with each of these parts migrated, where it has one."""
    return state | {key: migrate(state[key]) for key, migrate in migrations.items() if state.get(key) is not None}


def _table_from_1(state: State) -> State | None:
    labels, names = state["index"], state["index_names"]
    index = pd.MultiIndex.from_tuples(labels, names=names) if len(names) > 1 else pd.Index(labels, name=names[0])
    kinds = {name: pd.CategoricalDtype(*levels) for name, levels in state["levels"].items()}
    return store_table(pd.DataFrame(state["columns"], index=index).astype(kinds))


def _specification_from_1(state: State) -> State:
    return state | {"blocks": [_with_parts(block, formula=formula_from_format_1) for block in state["blocks"]]}


def _diagnosis_from_1(state: State) -> State:
    # Its message at a limit called intervals valid that take the limit as known.
    message = re.sub(r"The other estimates are valid[^.]*", "The others take the limit as known", state["message"])
    return state | {"message": message, "barely_bounded": []}


def _fit_from_1(state: State) -> State:
    return _with_parts(state, specification=_specification_from_1, diagnosis=_diagnosis_from_1)


def _model_from_1(state: State) -> State:
    state = _with_parts(state, specification=_specification_from_1, table=_table_from_1)
    return state | {"outcome_columns": {state["endog_name"]: "time"}, "parameter_names": None, "attributes": {}}


def _from_1(kind: str, state: State) -> State:
    if kind not in _HOSTS:
        return state
    state = _with_parts(state, fit=_fit_from_1, model=_model_from_1, table=_table_from_1)
    if kind == "lifelines":
        return state | {"attributes": state["public"]}
    if "fit" not in state:
        return state
    attributes = state["public"] | {"df_resid_inference": state["df_resid_inference"]}
    # Format 1 did not keep the clusters of a statsmodels fit.
    return state | {"clusters": None, "tally": {}, "profiled": {}, "attributes": attributes}


def _specification_from_2(state: State) -> State:
    """Format 2 gave an intercept also where a fixed value or a formula touched what would have absorbed it."""
    family, fixed = definition_of(from_recipe(state["family"])), state["fixed"]
    absorption = Absorption.of(family, fixed)
    touched = set(fixed) if absorption != Absorption.of(family, {}) else set()
    if len(absorption.slots) > 1:
        touched = {*fixed, *(block["target"] for block in state["blocks"] if not block.get("strata"))}
    if any(family.parameter_names[slot] in touched for slot in absorption.slots):
        absorption = Absorption()
    # Its covariates moved the rates alone, even where a part had none.
    return state | {"absorption": asdict(absorption) | {"lacks_rates": False}}


def _holder_from_2(state: State) -> State:
    """A fit or a model, each of which holds a specification and a sample."""
    return _with_parts(state, specification=_specification_from_2)


def _mark_failures_of_other_causes(fits: list[Any]) -> None:
    """Format 2 did not say that a row which one cause's fit censors may have failed from another."""
    known = [fit for fit in fits if fit._core.data is not None]
    gone = np.any([fit._core.sample.kind == EXACT for fit in known], axis=0)
    for fit in known:
        fit._core = replace(fit._core, data=replace(fit._core.sample, gone=gone), is_one_cause=True)


def _from_2(kind: str, state: State) -> State:
    if kind == "fit":
        return _holder_from_2(state)
    if kind == "competing_risks":
        _mark_failures_of_other_causes(list(state["fits"].values()))
    return _with_parts(state, fit=_holder_from_2, model=_holder_from_2) | {"gone": None} if kind in _HOSTS else state


def _holder_from_3(state: State) -> State:
    """Format 3 left these facts to be read from the rows. Only the fits of competing risks marked failures as gone."""
    sample = SAMPLE.restore(state["sample"])
    specification = state["specification"] | {
        "covariates_change": sample is not None and any(changing(sample, each).any() for each in sample.designs),
        "fails_repeatedly": sample is not None and Subjects(sample).fail_repeatedly,
    }
    is_one_cause = sample is not None and sample.gone is not None and bool(sample.gone[sample.kind == EXACT].all())
    return state | {"specification": specification, "is_one_cause": is_one_cause}


def _estimate_from_3(state: State) -> State:
    """Format 3 averaged every contrast and marginal hazard, and took all fits as independent."""
    if "estimates" in state:
        return state | {"estimates": [_estimate_from_3(each) for each in state["estimates"]]}
    if "wald" in state:
        return state
    is_implied = state["versus"] is not None or state["question"]["query"]["which"] == "marginal_hazard"
    fits = [*state["question"]["fits"], *(state["versus"]["fits"] if state["versus"] else ())]
    interval = state["interval"] or ("wald" if _had_walds_by_default(fits) else None)
    return state | {"average": state["average"] or is_implied, "paired": [], "interval": interval}


def _had_walds_by_default(fits: list[Any]) -> bool:
    """A stored prediction keeps its intervals. Format 3 chose them by the family's name."""
    names = ("exponential", "weibull", "loglogistic", "frechet", "lognormal")
    are_classical = all(fit.specification.family.recipe in names for fit in fits)
    are_regular = not any(fit.specification.is_extended or fit.is_near_limit for fit in fits)
    return (are_classical and are_regular) or any(fit.data is None for fit in fits)


def _replicates_from_3(model: Any, state: State) -> State:
    """Format 3 kept no alternatives. They move what is undetermined where a replicate lacks a level or a stratum."""
    is_open = ~state["identified"] & (state["runoff"] == 0)
    is_of_rows = [entry.is_coefficient or bool(entry.stratum) for entry in model.fit.layout.entries]
    lacks_rows = is_open[:, is_of_rows].any(axis=1, keepdims=True)
    return state | {
        "alternatives": state["vectors"] + (is_open & lacks_rows) * np.log(np.arange(len(is_of_rows)) + 2.5)
    }


def _from_3(kind: str, state: State) -> State:
    if kind == "bootstrap":
        replicates = list(map(_replicates_from_3, state["models"], state["replicates"]))
        run = {"models": state["models"], "replicates": replicates, "name": None, "weight": 1.0}
        numbers = np.arange(len(replicates[0]["status"]))
        return {"runs": [run | {"numbers": numbers}], "method": state["method"], "seed": None}
    if kind == "simulation_study":
        return state | {"interval": "wald"}
    if kind == "posterior":
        return state | {"order": np.arange(state["chains"][..., 0].size)}
    if kind == "prediction":
        return state | {"estimate": _estimate_from_3(state["estimate"])}
    if kind == "life_table":
        return state | {"end": np.inf}  # format 3 did not keep whether the last age is open
    if kind == "fit":
        return _holder_from_3(state)
    if kind not in _HOSTS:
        return state
    state = _with_parts(state, fit=_holder_from_3, model=_holder_from_3)
    if "profiled" in state and state["model"]["sample"] is None:
        # Results without their data showed Wald's intervals, but for these limits.
        limits = {round(float(norm.isf(alpha / 2)), 9): dict(ends) for alpha, ends in state["profiled"].items()}
        state["fit"]["kept"] = {"method": "wald", "limits": limits, "scores": {}}
    return state


# Entry n turns a state of format n into one of format n + 1, given its kind.
MIGRATIONS: dict[int, Callable[[str, State], State]] = {1: _from_1, 2: _from_2, 3: _from_3}
