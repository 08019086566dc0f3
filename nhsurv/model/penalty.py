"""Penalties on the coefficients: their weights in one model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import patsy

from nhsurv._errors import DataError, unknown_name
from nhsurv._types import Array
from nhsurv.data.rows.sample import Sample
from nhsurv.data.rows.subjects import Subjects
from nhsurv.model.blocks import moments
from nhsurv.model.identification import identified
from nhsurv.model.options import Penalty, Shrinkage
from nhsurv.model.specification import Specification

_MOST_DIGITS = 150  # of a covariate's standard deviation or its reciprocal, whose square must be a float


def _deviations(sample: Sample) -> Array:
    """Each covariate's standard deviation among the subjects, as lifelines takes it."""
    deviations = moments(sample.designs, Subjects(sample).over_follow_up)[1]
    deviations *= np.sqrt(sample.size / max(sample.size - 1, 1.0))
    return np.where(deviations > 0, deviations, 1.0)


def _positions_by_label(specification: Specification) -> dict[Any, list[int]]:
    """Each host's labels of the coefficients and parameters, and the terms that stand for several coefficients."""
    labels: dict[Any, list[int]] = {}
    layout = specification.layout
    for block, span in zip(specification.blocks, layout.spans, strict=True):
        for term, columns in block.terms.items():
            positions = [span.start + block.columns.index(column) for column in columns]
            labels[term if block.target == "main" else f"{block.target}_{term}"] = positions
            labels[specification.lifelines_label(block.target, term)] = positions
    for position in layout.shown:
        entry = layout.entries[position]
        labels[entry.label] = labels[specification.lifelines_label(entry.block, entry.column)] = [position]
    return labels


def _listed(specification: Specification, strengths: Mapping[Any, float]) -> tuple[float, ...]:
    """Strengths by label, as one for each estimated coefficient. One that is not named has none."""
    layout = specification.layout
    positions, result = _positions_by_label(specification), np.zeros(len(layout.entries))
    for label in strengths:
        if label not in positions:
            coefficients = (layout.entries[index].label for index in layout.coefficients)
            raise ValueError(f"The penalty cannot be applied. {unknown_name('coefficient', label, coefficients)}")
    for label in sorted(strengths, key=lambda label: -len(positions[label])):  # a level's own outranks its term's
        result[positions[label]] = strengths[label]
    return tuple(result[layout.coefficients].tolist())


def _strengths(specification: Specification, penalty: Penalty) -> Array:
    """For each place in the vector. Users give one for all, or list them in the order of their host's parameters."""
    layout = specification.layout
    coefficients, given = layout.coefficients, np.array(penalty.strength)
    strengths = np.zeros(len(layout.entries))
    if given.ndim == 0 or len(given) == len(coefficients):
        strengths[coefficients] = given
    elif len(given) == len(layout.free):
        strengths[layout.by_parameter if penalty.standardised else layout.free] = given
    else:
        raise ValueError(
            f"The penalty has {len(given)} strengths. Give one, or one for each of the {len(coefficients)} "
            f"coefficients, or for each of the {len(layout.free)} estimated parameters."
        )
    return strengths * np.isin(np.arange(len(strengths)), coefficients)


def penalised(specification: Specification, sample: Sample, penalty: Penalty | None) -> Specification:
    """The model with that penalty, if it has a coefficient to act on, and with its covariates checked."""
    if penalty is not None and isinstance(penalty.strength, Mapping):
        penalty = replace(penalty, strength=_listed(specification, penalty.strength))
    if penalty is None or not (strengths := _strengths(specification, penalty)).any():
        return identified(replace(specification, penalty=None), sample)
    deviations = np.r_[_deviations(sample), np.ones(len(specification.slots.parameters))]
    if len(extreme := np.flatnonzero((np.abs(np.log10(deviations)) > _MOST_DIGITS) & (strengths > 0))):
        name = specification.layout.entries[extreme[0]].column
        raise DataError(f"The covariate {name!r} is too large or too small for a penalty. Rescale it.")
    units = np.where((strengths > 0) & penalty.standardised, deviations, 1.0)
    ridge, lasso = strengths * (1 - penalty.l1_share) * units**2, strengths * penalty.l1_share * units
    shrinkage = Shrinkage(penalty, tuple(ridge.tolist()), tuple(lasso.tolist()))
    return identified(replace(specification, penalty=shrinkage), sample)


def check_order(
    specification: Specification, penalty: Penalty | None, sides: Mapping[str, list[patsy.Term] | None]
) -> None:
    """patsy moves factors to the front, where lifelines keeps the written order but for putting interactions last."""
    if penalty is None or not isinstance(penalty.strength, tuple):
        return
    strengths = _strengths(specification, penalty)
    layout = specification.layout
    for block, span in zip(specification.blocks, layout.spans, strict=True):
        if block.formula is None:
            continue
        terms = sorted(sides[block.target] or [], key=lambda term: len(term.factors))
        written = [block.columns.index(column) for term in terms for column in block.terms.get(term.name(), ())]
        if not np.array_equal(strengths[span], strengths[span][written]):
            labels = [layout.entries[index].label for index in layout.coefficients]
            raise DataError(
                f"A list of penalties would be applied in the order {', '.join(labels)}, which is not the formula's. "
                f"Name them instead, as in {{{labels[0]!r}: {strengths[layout.coefficients[0]]:g}, ...}}."
            )
