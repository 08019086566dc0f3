"""Up to format 2, the results of analyses were pickled as objects. This turns their attributes into stored states."""

from collections.abc import Callable
from dataclasses import asdict
from types import SimpleNamespace
from typing import Any

import numpy as np

from nhsurv._storage import load
from nhsurv.data.formulas.formula import Formula
from nhsurv.families.catalogue import definition_of
from nhsurv.families.definition import Family
from nhsurv.model.specification import Specification
from nhsurv.storage import fits
from nhsurv.storage.formulas import restore_formula
from nhsurv.storage.old_formulas import formula_from_format_1
from nhsurv.storage.tables import State, store_labels, store_table


def formula_of_format_1(state: State) -> Formula:
    return restore_formula(formula_from_format_1(state))


def specification_of_format_1(family: Family, *others: Any) -> Specification:
    return Specification(definition_of(family), *others)


def _diagnosis(old: Any) -> State:
    return {"barely_bounded": []} | vars(old) | {"other_maxima": [asdict(each) for each in old.other_maxima]}


def _fit(old: Any) -> State:
    return fits.store(SimpleNamespace(**vars(old), is_one_cause=False, kept=None))


def _life_table(old: Any) -> State:
    state = {name.lstrip("_"): value for name, value in vars(old).items()}
    return state | {"levels": [each.tolist() for each in old._levels]}


def _fitted_model(old: Any) -> Any:
    state = {
        "fit": old._core,
        "table": store_table(old._table),
        "kept": getattr(old, "_kept", None),
        "offset_column": old._offset_column,
        "outcome_columns": getattr(old, "_roles", {}),
        "cause": None,
    }
    return load("fitted_model", 2, state)


def _bootstrap(old: Any) -> State:
    return {"models": [_fitted_model(old._fit)], "replicates": [vars(old._replicates)], "method": old._method}


def _posterior(old: Any) -> State:
    evenly = np.linspace(0, len(old.samples) - 1, len(old._points)).astype(int)  # format 1's choice of draws
    labels = np.asarray(getattr(old, "_labels", evenly))
    return {"model": _fitted_model(old._fit), "chains": old._chains, "points": old._points, "labels": labels}


def _comparison(old: Any) -> State:
    dropped = getattr(old, "dropped", 0)
    return {"table": store_table(old.table), "fits": old.fits, "criterion": old._criterion, "dropped": dropped}


def _study(old: Any) -> State:
    return {"table": store_table(old.table), "heading": old._heading, "alpha": old._alpha}


def _question(estimand: Any) -> State:
    """Of each row, or of an average, whose rows have shares."""
    term, old = estimand.term, estimand.term.quantity
    weights, cause, population = getattr(estimand, "shares", None), getattr(old, "cause", None), None
    if hasattr(old, "population"):
        population = {name: value for name, value in vars(old.population).items() if name not in ("steps", "_passed")}
    query = {"which": old.which if cause is None else "incidence", "at": old.at, "given": old.given, "cause": cause}
    query |= {"is_single": old.is_single, "discount_rate": 0.0, "waning": None, "population": population}
    cohorts = [
        {"designs": each.designs, "labels": store_labels(each.labels), "weights": weights, "frailties": each.frailties}
        for each in term.subjects
    ]
    return {"fits": list(term.fits), "cohorts": cohorts, "query": query}


def _estimate(old: Any) -> State:
    if hasattr(old, "estimates"):
        return {"estimates": [_estimate(each) for each in old.estimates], "weights": old.weights, "null": old.null}
    if hasattr(old, "spread"):
        return {
            "wald": {"z": old.z, "spread": old.spread} | {k: vars(old.quantity)[k] for k in ("which", "at", "given")}
        }
    if hasattr(old, "span"):
        return {"wald": {"value": old.value, "se": old.se, "span": old.span}}
    estimand, is_contrast = old._estimand, hasattr(old._estimand, "first")
    return {
        "question": _question(estimand.first if is_contrast else estimand),
        "average": hasattr(estimand, "shares"),
        "versus": _question(estimand.second) if is_contrast else None,
        "contrast": "ratio" if is_contrast and not hasattr(estimand, "unit") else "difference",
        "interval": old.method if old._is_chosen else None,
    }


def _prediction(old: Any) -> State:
    return {"estimate": _estimate(old._estimate), "index": store_labels(old._index), "alpha": old._alpha}


_STATES: dict[str, Callable[[Any], State]] = {
    "bootstrap": _bootstrap,
    "compare": _comparison,
    "diagnosis": _diagnosis,
    "fit": _fit,
    "life_table": _life_table,
    "lr_test": vars,
    "posterior": _posterior,
    "prediction": _prediction,
    "simulation_study": _study,
}


def state_in_format_2(kind: str, attributes: dict[str, Any]) -> State:
    return _STATES[kind](SimpleNamespace(**attributes))
