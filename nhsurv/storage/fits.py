"""Fits as plain data and back. The keys here are the stored format: change them only with a migration."""

from collections.abc import Callable
from typing import Any

from nhsurv._types import Array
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
from nhsurv.storage.codec import Codec, fields, listed
from nhsurv.storage.formulas import restore_formula, store_formula
from nhsurv.storage.tables import VALUE, State


def _specification(absorption: Absorption, **others: Any) -> Specification:
    return Specification(settled_absorption=absorption, **others)


def _fit(specification: Specification, centre: Array, spread: Array, sample: Sample | None, **others: Any) -> Fit:
    return Fit(Coordinates(specification, centre, spread), data=sample, **others)


_LABELS = fields(Labels, "columns", levels=VALUE)
_BLOCK = fields(
    Block,
    *("target", "columns", "source_columns", "empty_terms", "origin"),
    terms=Codec(dict),
    formula=Codec(store_formula, restore_formula),
    strata=_LABELS,
)
SPECIFICATION = fields(
    _specification,
    *("effect", "cure", "excess", "collinearity", "covariates_change", "fails_repeatedly"),
    family=Codec(lambda family: family.recipe, lambda recipe: definition_of(from_recipe(recipe))),
    fixed=Codec(dict),
    blocks=listed(_BLOCK),
    absorbed=listed(_BLOCK),
    frailty=fields(Frailty, "recurrent", groups=_LABELS),
    penalty=fields(Shrinkage, "ridge", "lasso", given=fields(Penalty, "strength", "l1_share", "standardised")),
    absorption=fields(Absorption, "slots", "is_proportional", "lacks_rates"),
    paths={"absorption": "layout.absorption"},
)
SAMPLE = fields(
    Sample,
    *("time", "kind", "upper", "entry", "weights", "sampling", "designs", "clusters"),
    *("background", "right_truncation", "subjects", "frailty_groups", "gone"),
)
_FIT = fields(
    _fit,
    *("point", "log_likelihood", "inverse_information", "point_covariance", "covariance_type", "flat", "runoff"),
    *("iterations", "size", "events", "sampling", "longest", "is_one_cause", "centre", "spread"),
    specification=SPECIFICATION,
    diagnosis=Codec(diagnosis.store, diagnosis.restore),
    sample=SAMPLE,
    kept=fields(KeptIntervals, "method", "limits", "scores"),
    paths={"sample": "data"} | {key: f"coordinates.{key}" for key in ("specification", "centre", "spread")},
)
store: Callable[[Any], State] = _FIT.store
restore: Callable[[State], Fit] = _FIT.restore
