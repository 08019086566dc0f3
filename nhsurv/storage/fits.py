"""Fits as plain data and back. The keys here are the stored format: change them only with a migration."""

from dataclasses import asdict
from typing import Any

from nhsurv.data.rows.labels import Labels
from nhsurv.data.rows.sample import Sample
from nhsurv.estimation import diagnosis
from nhsurv.estimation.fit import Fit, KeptIntervals
from nhsurv.families.catalogue import definition_of, from_recipe
from nhsurv.model.absorption import Absorption
from nhsurv.model.blocks import Block
from nhsurv.model.coordinates import Coordinates
from nhsurv.model.options import Penalty, Shrinkage
from nhsurv.model.specification import Frailty, Specification
from nhsurv.storage.formulas import restore_formula, store_formula
from nhsurv.storage.tables import State, attributes, restore_value, store_value

_SAMPLE_KEYS = (
    *("time", "kind", "upper", "entry", "weights", "sampling", "designs", "clusters"),
    *("background", "right_truncation", "subjects", "frailty_groups", "gone"),
)
_FIT_KEYS = (
    *("point", "log_likelihood", "inverse_information", "point_covariance", "covariance_type", "flat", "runoff"),
    *("iterations", "size", "events", "sampling", "longest", "is_one_cause"),
)
_BLOCK_KEYS = ("target", "columns", "source_columns", "empty_terms", "origin")
_SPECIFICATION_KEYS = ("effect", "cure", "excess", "collinearity", "covariates_change", "fails_repeatedly")


def _store_labels(labels: Labels) -> State:
    return {"columns": labels.columns, "levels": store_value(labels.levels)}


def _restore_labels(state: State) -> Labels:
    return Labels(state["columns"], restore_value(state["levels"]))


def _store_block(block: Block) -> State:
    return attributes(block, _BLOCK_KEYS) | {
        "terms": dict(block.terms),
        "formula": block.formula and store_formula(block.formula),
        "strata": block.strata and _store_labels(block.strata),
    }


def _restore_block(state: State) -> Block:
    formula, strata = state["formula"], state["strata"]
    restored: State = {"formula": formula and restore_formula(formula), "strata": strata and _restore_labels(strata)}
    return Block(**state | restored)


def store_specification(specification: Specification) -> State:
    frailty, penalty = specification.frailty, specification.penalty
    return attributes(specification, _SPECIFICATION_KEYS) | {
        "family": specification.family.recipe,
        "fixed": dict(specification.fixed),
        "blocks": [_store_block(block) for block in specification.blocks],
        "frailty": frailty and {"groups": _store_labels(frailty.groups), "recurrent": frailty.recurrent},
        "penalty": penalty and asdict(penalty),
        "absorbed": [_store_block(block) for block in specification.absorbed],
        "absorption": asdict(specification.layout.absorption),
    }


def restore_specification(state: State) -> Specification:
    frailty, penalty = state["frailty"], state["penalty"]
    return Specification(
        family=definition_of(from_recipe(state["family"])),
        fixed=state["fixed"],
        blocks=tuple(map(_restore_block, state["blocks"])),
        frailty=frailty and Frailty(_restore_labels(frailty["groups"]), frailty["recurrent"]),
        penalty=penalty and Shrinkage(Penalty(**penalty["given"]), penalty["ridge"], penalty["lasso"]),
        absorbed=tuple(map(_restore_block, state["absorbed"])),
        settled_absorption=Absorption(**state["absorption"]),
        **{key: state[key] for key in _SPECIFICATION_KEYS},
    )


def store_sample(sample: Sample | None) -> State | None:
    return None if sample is None else attributes(sample, _SAMPLE_KEYS)


def restore_sample(state: State | None) -> Sample | None:
    return None if state is None else Sample(**state)


def store(fit: Any) -> State:
    return attributes(fit, _FIT_KEYS) | {
        "specification": store_specification(fit.specification),
        "centre": fit.coordinates.centre,
        "spread": fit.coordinates.spread,
        "diagnosis": diagnosis.store(fit.diagnosis),
        "sample": store_sample(fit.data),
        "kept": fit.kept and asdict(fit.kept),
    }


def restore(state: State) -> Fit:
    return Fit(
        coordinates=Coordinates(restore_specification(state["specification"]), state["centre"], state["spread"]),
        diagnosis=diagnosis.restore(state["diagnosis"]),
        data=restore_sample(state["sample"]),
        kept=state["kept"] and KeptIntervals(**state["kept"]),
        **{key: state[key] for key in _FIT_KEYS},
    )
