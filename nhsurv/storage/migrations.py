"""From each older format to the next. Every other module here reads the current format alone."""

from collections.abc import Callable

import pandas as pd

from nhsurv.storage.fits import State
from nhsurv.storage.formulas import formula_from_format_1
from nhsurv.storage.tables import store_table


def _table_from_1(state: State | None) -> State | None:
    if state is None:
        return None
    labels, names = state["index"], state["index_names"]
    index = pd.MultiIndex.from_tuples(labels, names=names) if len(names) > 1 else pd.Index(labels, name=names[0])
    kinds = {name: pd.CategoricalDtype(*levels) for name, levels in state["levels"].items()}
    return store_table(pd.DataFrame(state["columns"], index=index).astype(kinds))


def _specification_from_1(state: State) -> State:
    blocks = [
        block | {"formula": block["formula"] and formula_from_format_1(block["formula"])} for block in state["blocks"]
    ]
    return state | {"blocks": blocks}


def _sample_from_1(state: State | None) -> State | None:
    return state


def _fit_from_1(state: State | None) -> State | None:
    if state is None:
        return None
    return state | {
        "specification": _specification_from_1(state["specification"]),
        "sample": _sample_from_1(state["sample"]),
    }


def _model_from_1(state: State) -> State:
    return state | {
        "specification": _specification_from_1(state["specification"]),
        "sample": _sample_from_1(state["sample"]),
        "table": _table_from_1(state["table"]),
        "outcome_columns": {state["endog_name"]: "time"},
        "parameter_names": None,
        "attributes": {},
    }


def _from_1(kind: str, state: State) -> State:
    if kind == "lifelines":
        changed = {"fit": _fit_from_1(state["fit"]), "table": _table_from_1(state["table"])}
        return state | changed | {"attributes": state["public"]}
    if kind != "statsmodels":
        return state
    model = {"model": _model_from_1(state["model"])}
    if "fit" not in state:
        return model
    attributes = state["public"] | {name: state[name] for name in ("use_t", "df_resid_inference")}
    # Format 1 did not keep the clusters of a statsmodels fit.
    return state | model | {"clusters": None, "tally": {}, "fit": _fit_from_1(state["fit"]), "attributes": attributes}


# Entry n turns a state of format n into one of format n + 1, given its kind.
MIGRATIONS: dict[int, Callable[[str, State], State]] = {1: _from_1}
