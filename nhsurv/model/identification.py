"""Refuse covariates whose effects no data could tell apart."""

from dataclasses import replace

import numpy as np

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.rows.sample import Sample
from nhsurv.model.blocks import dependent_columns, moments
from nhsurv.model.entry import Entry
from nhsurv.model.specification import Specification


def _directions(specification: Specification) -> Array:
    """Positions before the slots × slots: the direction in which each coefficient moves the law."""
    layout, loadings = specification.layout, specification.layout.loadings.copy()
    if layout.has_idle_factor and len(layout.level_slots) == 1:
        loadings[:, layout.level_slots[0]] += loadings[:, layout.factor]
        loadings[:, layout.factor] = 0
    lengths = np.linalg.norm(loadings, axis=1, keepdims=True)
    loadings /= np.where(lengths > 0, lengths, 1.0)
    return layout.by_column(loadings)


def _problem(entry: Entry, partners: list[Entry], has_effect: bool) -> str:
    hold = f"hold its coefficient with fixed={{{entry.name!r}: 0}}"
    names = ", ".join(repr(partner.label) for partner in partners)
    if not has_effect:
        return f"{entry.label!r} has no effect: its parameter is fixed at the end of its range."
    if not partners:
        return f"The covariate {entry.column!r} is 0 in every row, so it has no effect to fit. Drop it, or {hold}."
    if any(partner.stratum for partner in partners):
        return (
            f"The covariate {entry.column!r} does not vary within strata, other than with earlier covariates, so the "
            "strata's baselines already hold its effect. Drop it from the formula."
        )
    if any(partner.block != entry.block for partner in partners):
        return (
            f"The term {entry.label!r} duplicates the effect of {names}, because the main formula already acts on "
            f"{entry.block}. Drop it from one of the formulas."
        )
    return (
        f"The covariate {entry.label!r} is a linear combination of {names} (and a constant), so their effects cannot "
        f"be told apart. Drop one of them, {hold}, or use a penalty."
    )


def identified(specification: Specification, sample: Sample) -> Specification:
    """The model, once checked. Collinear columns of one formula are only noted, since a penalty may yet be added."""
    collinearity = None
    layout = specification.layout
    coefficients = layout.coefficients
    if specification.penalty:
        is_penalised = np.add(specification.penalty.ridge, specification.penalty.lasso) > 0
        coefficients = coefficients[~is_penalised[coefficients]]
    if not len(coefficients):
        return replace(specification, collinearity=None)
    # The first stratum is the constant, which a correlation leaves out.
    by_stratum = np.unique(layout.baselines[1:])
    positions = np.r_[by_stratum[by_stratum < layout.first_slot], coefficients]
    directions = _directions(specification)[positions]
    correlation = moments(sample.designs, sample.counts)[2][np.ix_(positions, positions)]
    for column, others in dependent_columns(correlation * (directions @ directions.T)):
        entry, *partners = (layout.entries[positions[each]] for each in (column, *others))
        is_collinear = bool(partners) and all(each.is_coefficient and each.block == entry.block for each in partners)
        if entry.is_coefficient:
            problem = _problem(entry, partners, bool(directions[column].any()))
            if not is_collinear:
                raise DataError(problem)
            collinearity = collinearity or problem
    return replace(specification, collinearity=collinearity)
