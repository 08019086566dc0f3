"""Fits as plain data and back. The keys here are the stored format: change them only with a migration."""

from dataclasses import asdict
from typing import Any

from nhsurv.data.formula import StoredFormula
from nhsurv.data.sample import Sample
from nhsurv.estimation.diagnosis import Diagnosis, Maximum
from nhsurv.estimation.fit import Fit
from nhsurv.families.catalogue import definition_of, from_recipe
from nhsurv.model.blocks import Block
from nhsurv.model.coordinates import Coordinates
from nhsurv.model.specification import Specification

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
    family = specification.family.recipe
    return {"family": family, "fixed": dict(specification.fixed), "effect": specification.effect, "blocks": blocks}


def restore_specification(state: State) -> Specification:
    blocks = tuple(
        Block(**block | {"formula": block["formula"] and StoredFormula(block["formula"])}) for block in state["blocks"]
    )
    return Specification(definition_of(from_recipe(state["family"])), state["fixed"], state["effect"], blocks)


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
