"""Fits as plain data and back. The keys here are the stored format: change them only with a migration."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from nhsurv.estimation.blocks import Block
from nhsurv.estimation.coordinates import Coordinates
from nhsurv.estimation.diagnosis import Diagnosis, Maximum
from nhsurv.estimation.fit import Fit
from nhsurv.estimation.formula import StoredFormula
from nhsurv.estimation.sample import Sample
from nhsurv.estimation.specification import Specification
from nhsurv.families._catalogue import from_recipe

State = dict[str, Any]

_SAMPLE_KEYS = ("time", "kind", "upper", "entry", "weights", "sampling", "designs", "clusters")
_FIT_KEYS = (
    "point",
    "log_likelihood",
    "inverse_information",
    "point_covariance",
    "covariance_type",
    "flat",
    "runoff",
    "iterations",
    "size",
    "events",
    "sampling",
    "longest",
)


def store_specification(specification: Specification) -> State:
    blocks = [
        {
            "target": block.target,
            "columns": block.columns,
            "source_columns": block.source_columns,
            "terms": dict(block.terms),
            "formula": block.formula and block.formula.state(),
        }
        for block in specification.blocks
    ]
    family = specification.family._recipe
    return {"family": family, "fixed": dict(specification.fixed), "effect": specification.effect, "blocks": blocks}


def restore_specification(state: State) -> Specification:
    blocks = tuple(
        Block(**block | {"formula": block["formula"] and StoredFormula(block["formula"])}) for block in state["blocks"]
    )
    return Specification(from_recipe(state["family"]), state["fixed"], state["effect"], blocks)


def store_sample(sample: Sample | None) -> State | None:
    return None if sample is None else {key: getattr(sample, key) for key in _SAMPLE_KEYS}


def restore_sample(state: State | None) -> Sample | None:
    return None if state is None else Sample(**state)


def store_fit(fit: Fit) -> State:
    return {key: getattr(fit, key) for key in _FIT_KEYS} | {
        "specification": store_specification(fit.specification),
        "centre": fit.coordinates.centre,
        "spread": fit.coordinates.spread,
        "diagnosis": asdict(fit.diagnosis),
        "sample": store_sample(fit.data),
    }


def restore_fit(state: State) -> Fit:
    rivals = [Maximum(**rival) for rival in state["diagnosis"]["other_maxima"]]
    return Fit(
        coordinates=Coordinates(restore_specification(state["specification"]), state["centre"], state["spread"]),
        diagnosis=Diagnosis(**state["diagnosis"] | {"other_maxima": rivals}),
        data=restore_sample(state["sample"]),
        **{key: state[key] for key in _FIT_KEYS},
    )


def store_table(table: pd.DataFrame | None) -> State | None:
    """Without pandas objects, whose pickles do not last across pandas versions."""
    if table is None:
        return None
    levels = {
        name: (column.cat.categories.tolist(), bool(column.cat.ordered))
        for name, column in table.items()
        if column.dtype == "category"
    }
    columns = {name: np.asarray(column) for name, column in table.items()}
    return {
        "columns": columns,
        "levels": levels,
        "index": table.index.to_numpy(),
        "index_names": list(table.index.names),
    }


def restore_table(state: State | None) -> pd.DataFrame | None:
    if state is None:
        return None
    labels, names = state["index"], state["index_names"]
    index = pd.MultiIndex.from_tuples(labels, names=names) if len(names) > 1 else pd.Index(labels, name=names[0])
    kinds = {name: pd.CategoricalDtype(*levels) for name, levels in state["levels"].items()}
    return pd.DataFrame(state["columns"], index=index).astype(kinds)
