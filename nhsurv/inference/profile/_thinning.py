"""A weighted subsample of many rows with covariates, whose likelihood is that of all the rows to a few hundredths.

Rows are picked evenly along their cumulative hazard, and more densely where they tell more. Their weights are then
calibrated (Deville and Särndal 1992) to give the whole likelihood's value, slopes and main curvatures at the estimate.
"""

from dataclasses import replace

import numpy as np

from nhsurv._types import Array
from nhsurv.model.groups import Group
from nhsurv.model.objective import Objective
from nhsurv.search.summary_rows import in_order

_FEWEST_ROWS, _ROWS_PER_PARAMETER = 700, 80  # of each form
_FEW = 25  # parameters. With more, the curvature that two coefficients share is left to the many rows
_WORTHWHILE = 3  # the factor by which the rows must become fewer
_LEAST_FACTOR = 0.05  # by which calibration may multiply a weight, which must stay positive
_COLLINEAR = 1e-12  # a share of the largest singular value. On the way to a limit, far smaller ones than usual matter


def _picked(objective: Objective, point: Array, group: Group, size: int) -> tuple[Group, Array]:
    """A systematic sample with unequal chances, and the chance of each of its rows."""
    if len(group) <= size:
        return group, np.ones(len(group))
    specification = objective.specification
    links = specification.layout.links(point, group.designs)
    order = in_order(group, np.nan_to_num(specification.slots.log_cumulative(group.times[0], links)))
    ranks = np.arange(len(order)) + 0.5
    in_the_tails = 1 / ranks + 1 / ranks[::-1]
    squares = np.hstack(group.designs)[order] ** 2
    leverages = squares @ (1 / np.maximum(squares.sum(axis=0), np.finfo(float).tiny))
    importance = sum(each / each.sum() for each in (group.counts[order], in_the_tails, 2 * leverages)) / 3
    chances = np.minimum(size * importance, 1.0)
    is_picked = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
    return group.rows(order[is_picked]), chances[is_picked]


def _matched(objective: Objective, point: Array) -> Array:
    """For each sample, the sums that the weights are calibrated on."""
    layout, count = objective.specification.layout, len(objective.samples)
    value, gradient, hessian = objective(np.tile(point, (count, 1)), np.arange(count))
    rows, columns = (layout.free[each] for each in np.triu_indices(len(layout.free)))
    is_matched = (rows == columns) | (np.maximum(rows, columns) >= layout.first_slot) | (len(layout.free) <= _FEW)
    return np.column_stack([value, gradient[:, layout.free], hessian[:, rows[is_matched], columns[is_matched]]])


def _calibrated(counts: Array, chances: Array, by_row: Array, totals: Array) -> Array:
    """The weights nearest to counts/chances that give those totals. A row that was sure to be picked keeps its own."""
    weights = counts / chances
    spread = weights * np.sqrt(1 - chances)
    scales = np.linalg.norm(spread[:, None] * by_row, axis=0) + np.finfo(float).tiny
    while True:
        changes = np.linalg.lstsq(spread * (by_row / scales).T, (totals - weights @ by_row) / scales, _COLLINEAR)[0]
        calibrated = weights + spread * changes
        if not (is_too_light := calibrated < _LEAST_FACTOR * weights).any():
            return calibrated
        weights[is_too_light], spread[is_too_light] = _LEAST_FACTOR * weights[is_too_light], 0.0


def thinned(objective: Objective, point: Array) -> Objective:
    """Or the same objective, where its rows are few or depend on each other."""
    specification, groups = objective.specification, objective.samples[0]
    size = max(_FEWEST_ROWS, _ROWS_PER_PARAMETER * len(specification.layout.free))
    are_tied = specification.frailty or specification.accumulates
    are_few = objective.rows < _WORTHWHILE * sum(min(len(each), size) for each in groups)
    # A subsample could lose the first failure, or all the events between two cuts.
    needs_each = specification.family.threshold is not None or specification.family.cuts
    if are_tied or are_few or needs_each or not specification.blocks:
        return objective
    picked, chances = zip(*(_picked(objective, point, group, size) for group in groups), strict=True)
    singly = ([[group.take(np.array([row]), None)] for row in range(len(group))] for group in picked)
    by_row = np.vstack([_matched(objective.on(samples), point) for samples in singly])
    counts = np.concatenate([group.counts for group in picked])
    weights = _calibrated(counts, np.concatenate(chances), by_row, _matched(objective, point)[0])
    parts = np.split(weights, np.cumsum([len(group) for group in picked[:-1]]))
    return objective.on([[replace(group, weights=own) for group, own in zip(picked, parts, strict=True)]])
