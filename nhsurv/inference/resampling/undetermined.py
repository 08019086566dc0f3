"""What resampling cannot measure: a level that a resample lacks, and one that has no events to resample.

An *alternative* of a replicate differs from it in just those. A prediction that differs between the two is unknown.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from nhsurv._types import Array
from nhsurv.data.rows.sample import RIGHT
from nhsurv.estimation.fit import Fit
from nhsurv.model.coordinates import Coordinates

_LOOSE = 5.0  # a standard error, for each standard deviation of a covariate, that leaves its coefficient all but free
_COLLINEAR = 1e-9  # a share of the standardised columns' greatest variance
_ALIKE = 1e-5


def are_alike(values: Array, at_alternatives: Array, atol: float = _ALIKE) -> Array:
    return np.isclose(values, at_alternatives, rtol=_ALIKE, atol=atol)


def _steps(size: int) -> Array:
    """Small moves, no two of which cancel."""
    return np.log(np.arange(size) + 2.5) / 10


def _loose(fit: Fit) -> Array:
    return fit.unidentified | (np.diag(fit.inverse_information) > _LOOSE**2)


def _strata_without(fit: Fit, rows: Array | bool) -> Array:
    """Which estimated positions belong to a stratum that has none of the marked rows."""
    layout, sample, lacking = fit.layout, fit.sample, np.zeros(len(fit.point), bool)
    for block, span, design in zip(layout.blocks, layout.spans, sample.designs, strict=True):
        if block.strata:
            lacking[span] = (sample.counts * rows) @ design == 0
    return lacking & np.isnan(layout.held)


def without_events(fit: Fit) -> Array:
    """The positions that may have run off for want of events: coefficients, strata, and a piecewise law's pieces."""
    layout, family = fit.layout, fit.specification.family
    lacking = _strata_without(fit, fit.sample.kind != RIGHT)
    lacking[layout.coefficients] = _loose(fit)[layout.coefficients]
    if family.cuts:
        rates = layout.baselines[:, : len(family.parameters)]
        lacking[rates] |= fit.unidentified[rates]
    return lacking


def _move_coefficients(fit: Fit, vector: Array, rows: Array | bool, movable: Array | bool) -> Array:
    """To near 0, in every direction that leaves the laws of the marked rows as they are."""
    layout, sample = fit.layout, fit.sample
    may_move = np.isin(np.arange(len(vector)), layout.coefficients) & movable
    if not may_move.any():
        return vector
    weights = sample.counts * rows
    coordinates = Coordinates.of(fit.specification, replace(sample, weights=weights))
    point, wanted = coordinates.to_point(vector), _steps(len(vector))
    for span, design in zip(layout.spans, coordinates.standardise(sample.designs, weights > 0), strict=True):
        columns, chosen = design[:, may_move[span]], np.arange(len(vector))[span][may_move[span]]
        if len(chosen):
            free = linalg.null_space(columns.T @ columns, _COLLINEAR)
            point[chosen] += free @ free.T @ (wanted - point)[chosen]
    return coordinates.to_vector(point)


def _move_baselines(fit: Fit, vector: Array, lacking: Array) -> Array:
    """Each lacking link goes near the largest of the others: in its slot if any stratum has that, or else in any."""
    baselines, vector = fit.layout.baselines, vector.copy()
    links = np.where(lacking[baselines], -np.inf, vector[baselines])
    others = np.where(lacking[baselines].all(axis=0), links.max(), links.max(axis=0))
    vector[baselines] = np.where(lacking[baselines], others + _steps(len(vector))[baselines], links)
    return vector


def alternative(fit: Fit, never_known: Array | bool) -> Array:
    """The vector of a resample's fit, moved where that lacks rows, and where its parent is `without_events`."""
    vector = _move_coefficients(fit, fit.vector, True, _loose(fit))
    if fit.events:
        vector = _move_coefficients(fit, vector, fit.sample.kind != RIGHT, never_known)
    return _move_baselines(fit, vector, _strata_without(fit, True) | never_known)
