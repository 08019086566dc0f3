"""What resampling cannot measure: a level that a resample lacks, and one that has no events to resample.

A *twin* of a replicate differs from it in just those. A prediction that differs between the two is unknown.
"""

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import RIGHT
from nhsurv.estimation.fit import Fit
from nhsurv.model.blocks import dependent_columns, moments

_DRIFT = 0.05  # a flat direction with a smaller share in some positions belongs to another limit
_ALIKE = 1e-3  # flat directions are known well enough to keep what is determined within this share


def are_alike(values: Array, at_twins: Array, atol: float = _ALIKE) -> Array:
    return np.isclose(values, at_twins, rtol=_ALIKE, atol=atol)


def _lacking(fit: Fit, rows: Array | bool) -> Array:
    """Which estimated positions belong to a level or a stratum that has none of the marked rows."""
    layout, sample = fit.specification.layout, fit.sample
    weights, lacking = sample.counts * rows, np.zeros(len(fit.point), bool)
    for block, span, design in zip(layout.blocks, layout.spans, sample.designs, strict=True):
        if block.strata:
            lacking[span] = weights @ design == 0
        elif fit.unidentified[span].any():
            for column, others in dependent_columns(moments([design], weights)[2]):
                lacking[span][[column, *others]] = fit.unidentified[span][[column, *others]]
    return lacking & np.isnan(layout.held)


def without_events(fit: Fit) -> Array:
    """The positions of the levels and strata without events, and of such pieces of a piecewise exponential."""
    lacking, family = _lacking(fit, fit.sample.kind != RIGHT), fit.specification.family
    if family.cuts:
        rates = fit.specification.layout.baselines[:, : len(family.parameters)]
        lacking[rates] |= fit.unidentified[rates]
    return lacking


def twin(fit: Fit, never_known: Array | bool) -> Array:
    """The vector of a resample's fit, moved where that lacks rows, and in the positions that no resample can know."""
    lacking = _lacking(fit, True) | never_known
    if not lacking.any():
        return fit.vector
    layout, point = fit.specification.layout, fit.point.copy()
    steps = np.log(np.arange(len(point)) + 2.5) / 10  # no two cancel
    # A coefficient goes back to near 0, along the directions that leave the likelihood as it is.
    chosen = layout.coefficients[lacking[layout.coefficients]]
    point += fit.flat @ np.linalg.lstsq(fit.flat[chosen], (steps - point)[chosen], _DRIFT)[0]
    # A link of the baseline goes near the largest of the others: in its slot if any stratum has that, or else in any.
    links = np.where(lacking[layout.baselines], -np.inf, point[layout.baselines])
    others = np.where(lacking[layout.baselines].all(axis=0), links.max(), links.max(axis=0))
    point[layout.baselines] = np.where(lacking[layout.baselines], others + steps[layout.baselines], links)
    return fit.coordinates.to_vector(point)
