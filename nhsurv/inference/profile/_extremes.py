"""The least and greatest values of an estimand over the likelihood's region.

Ascents start from the anchors that predict the highest values. Each ends at a local extreme, so a sample of the
region's boundary is then searched for high points that a valley parts from that end, and further ascents start there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.inference.estimands.estimand import Estimand
from nhsurv.inference.profile._anchors import Anchors, along, axes_of
from nhsurv.inference.profile._constrained import ConstrainedAscent, Iterates, Solutions
from nhsurv.inference.profile._region import JointRegion
from nhsurv.inference.profile.precision import Precision
from nhsurv.inference.quantities.question import chunks

SIDES = np.array([-1.0, 1.0])
_CONTENDS = 0.7  # an anchor is a start if it predicts this share of the furthest that any anchor has come
_NEARLY_INSIDE = 1.05  # times the drop; a hint is the end of an ascent, which lies on the floor
_OFF_THE_MAP = 0.3  # the distance from every anchor at which an end is tested for an edge
# So many of the boundary's highest points are looked at, if they have come this share of the way to the end.
_LOOKED_AT, _HIGH, _MOST_RESTARTS = 10, 0.35, 2


@dataclass(frozen=True, eq=False)
class Problems:
    """For each: the greatest sign·z of a cell, where the log-likelihood is within a drop of its maximum."""

    cells: Array
    signs: Array
    drops: Array

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, which: Array | slice) -> Problems:
        return Problems(self.cells[which], self.signs[which], self.drops[which])


@dataclass(frozen=True, eq=False)
class Extremes:
    estimand: Estimand
    estimates: Array  # each cell's z
    region: JointRegion
    drop: float  # to which the region is mapped
    precision: Precision

    @property
    def anchors(self) -> Anchors:
        return self.region.anchors(self.drop)

    def of(self, other: Estimand) -> Extremes:
        """Of another estimand, over the same region."""
        return replace(self, estimand=other, estimates=other.at_estimates(0).value)

    def both_ends(self, cells: Array, drops: Array, hints: Array | None = None) -> Solutions:
        """The greatest −z and the greatest z of each cell in turn. `hints` holds further starts for each cell."""
        problems = Problems(cells.repeat(2), np.tile(SIDES, len(cells)), drops.repeat(2))
        return self.solve(problems, None if hints is None else hints.repeat(2, axis=0))

    def solve(self, problems: Problems, hints: Array | None = None) -> Solutions:
        """`hints` holds further starts, as problems × starts × x."""
        size = self.anchors.x.size + self.anchors.x.shape[1] ** 2
        parts = [
            self._solve(problems[some], None if hints is None else hints[some]) for some in chunks(len(problems), size)
        ]
        return Solutions(*(np.concatenate(each) for each in zip(*(vars(part).values() for part in parts), strict=True)))

    def _solve(self, problems: Problems, hints: Array | None) -> Solutions:
        anchors, cells, signs = self.anchors, problems.cells, problems.signs

        def is_astray(x: Array) -> bool:
            return any(each.is_crossed(x) for each in anchors.divides) or self.region.is_edge(x)

        def level_short_of_edges(x: Array) -> Jet:
            return self.region.level(x).plus([-np.inf if is_astray(each) else 0.0 for each in x])

        def astray(ends: Solutions) -> Array:
            is_unmapped = anchors.distances(ends.x).min(axis=1) > _OFF_THE_MAP
            return np.array([far and is_astray(x) for far, x in zip(is_unmapped, ends.x, strict=True)], dtype=bool)

        ends = self._from_anchors(problems, hints, self.region.level)
        # The map's walls keep nearly every ascent from a hard edge. One that slips past them is made again.
        if (again := astray(ends)).any():
            ends[again] = self._from_anchors(problems[again], None, level_short_of_edges)
        owners, x = self._restarts(problems, ends)
        if len(owners):
            owners, others = self._ascend(problems, owners, x, self.region.level(x), self.region.level)
            is_higher = others.height > ends.height[owners]
            is_higher[is_higher] = ~astray(others[is_higher])
            ends[owners[is_higher]] = others[is_higher]
        fine, rough = self.estimand.fine, self.estimand.rough
        if rough is not fine:
            error = fine.lanes(ends.x, cells, 0).value - rough.lanes(ends.x, cells, 0).value
            ends.height += np.where(np.isfinite(error), signs * error, 0.0)
        ends.height = np.fmax(ends.height, signs * self.estimates[cells])
        return ends

    def _from_anchors(self, problems: Problems, hints: Array | None, level_at: Callable[[Array], Jet]) -> Solutions:
        anchors, (owners, chosen) = self.anchors, self._starts(problems)
        x, level = anchors.x[chosen], anchors.level[chosen]
        if hints is not None:
            more = np.clip(hints.reshape(-1, x.shape[1]), anchors.box.lower, anchors.box.upper)
            owners = np.r_[owners, np.arange(len(problems)).repeat(hints.shape[1])]
            x, level = np.vstack([x, more]), Jet.join([level, level_at(more)])
        return self._ascend(problems, owners, x, level, level_at)[1]

    def _ascend(
        self, problems: Problems, owners: Array, x: Array, level: Jet, level_at: Callable[[Array], Jet]
    ) -> tuple[Array, Solutions]:
        """The problems that own a start within their region, and the best of the ascents from those."""
        is_inside = level.is_finite & (level.value > -_NEARLY_INSIDE * problems.drops[owners])
        owners, x, level, rough = owners[is_inside], x[is_inside], level[is_inside], self.estimand.rough
        if not len(owners):
            return owners, Solutions(np.empty(0), x, np.empty(0))
        own = problems[owners]

        def iterates(x: Array, level: Jet, lanes: Array) -> Iterates:
            return Iterates(
                x, level.plus(own.drops[lanes]), rough.lanes(x, own.cells[lanes], 2).times(own.signs[lanes])
            )

        start, axes = iterates(x, level, np.arange(len(x))), axes_of(level.hessian)
        multiplier = _predicted_rise(axes, level.gradient, start.slack.value, start.target.gradient)[1]
        ascent = ConstrainedAscent(
            lambda x, lanes: iterates(x, level_at(x), lanes),
            self.anchors.box,
            problem=np.unique(owners, return_inverse=True)[1],
            drop=own.drops,
            base=own.signs * self.estimates[own.cells],
            ceiling=np.where(own.signs > 0, rough.range[1], -rough.range[0]),
            control=self.precision.ascent,
        )
        ends = ascent.run(start, multiplier, np.ones(len(x)))
        order = np.lexsort((-np.nan_to_num(ends.height, nan=-np.inf), owners))
        solved, best = np.unique(owners[order], return_index=True)
        return solved, ends[order[best]]

    def _at_points(self, problems: Problems, x: Array, order: int) -> Jet:
        """Each problem's target, coarsely, at the same points: problems × points."""
        distinct, places = np.unique(problems.cells, return_inverse=True)
        jets = self.estimand.coarse.lanes(np.tile(x, (len(distinct), 1)), distinct.repeat(len(x)), order)
        return jets.reshape(len(distinct), len(x))[places].times(problems.signs[:, None])

    def _starts(self, problems: Problems) -> tuple[Array, Array]:
        """Pairs of a problem and an anchor to start it from: the most promising, and its rivals on other ridges."""
        anchors = self.anchors
        if len(anchors) == 1:
            return np.arange(len(problems)), np.zeros(len(problems), dtype=int)
        jets, slack = self._at_points(problems, anchors.x, 1), anchors.level.value + problems.drops[:, None]
        rise = _predicted_rise(anchors.axes, anchors.level.gradient, slack, jets.gradient)[0]
        predicted = jets.value + np.nan_to_num(rise)
        predicted = np.where((slack >= 0) & ~np.isnan(predicted), predicted, -np.inf)

        # On a curved ridge a prediction may be far too high, so each is measured against what an anchor has attained.
        attained = np.where(predicted > -np.inf, jets.value, -np.inf).max(axis=1, keepdims=True)
        base = np.where(np.isfinite(jets.value[:, :1]), jets.value[:, :1], attained - 1)
        contends = predicted >= base + _CONTENDS * (attained - base)
        predicted = np.where(contends | (predicted == predicted.max(axis=1, keepdims=True)), predicted, -np.inf)
        owners, chosen = [np.arange(len(problems))], [predicted.argmax(axis=1)]
        for _ in range(self.precision.starts - 1):
            predicted[owners[-1]] = np.where(anchors.are_near[chosen[-1]], -np.inf, predicted[owners[-1]])
            owners.append(np.flatnonzero(np.isfinite(predicted.max(axis=1))))
            chosen.append(predicted[owners[-1]].argmax(axis=1))
        return np.concatenate(owners), np.concatenate(chosen)

    def _restarts(self, problems: Problems, ends: Solutions) -> tuple[Array, Array]:
        """Pairs of a problem and a high point of the boundary, from which the way to its end leads downhill first."""
        if not self.precision.boundary_points:
            return np.empty(0, int), ends.x[:0]
        centre, sample = self.anchors.x[0], self.region.boundary(self.anchors, self.drop)
        values = np.nan_to_num(
            self._at_points(problems, np.vstack([centre, sample]), 0).value, nan=-np.inf, posinf=np.inf, neginf=-np.inf
        )
        base, values = values[:, :1], values[:, 1:]
        highest = np.argsort(-values, axis=1)[:, :_LOOKED_AT]
        values = np.take_along_axis(values, highest, axis=1)
        reached = self.estimand.coarse.lanes(ends.x, problems.cells, 0).value[:, None] * problems.signs[:, None]
        is_high = (values > reached) | (values - base > _HIGH * (reached - base))
        owners, ranks = np.nonzero(is_high & (ends.height[:, None] < np.inf))
        x, values = sample[highest[owners, ranks]], values[owners, ranks]
        if not len(owners):
            return owners, x
        halfway = self.estimand.coarse.lanes((x + ends.x[owners]) / 2, problems.cells[owners], 0).value
        is_apart = ~(halfway * problems.signs[owners] >= values) | (values > reached[owners, 0])
        owners, x = owners[is_apart], x[is_apart]
        is_kept = np.arange(len(owners)) - np.searchsorted(owners, owners) < _MOST_RESTARTS
        shrinkage = np.sqrt(np.minimum(problems.drops[owners] / self.drop, 1.0))[:, None]
        return owners[is_kept], (centre + shrinkage * (x - centre))[is_kept]


def _predicted_rise(axes: Array, uphill: Array, slack: Array, wanted: Array) -> tuple[Array, Array]:
    """How far a linear target can rise within a quadratic model of the region, and the multiplier at its end."""
    uphill, wanted = along(axes, uphill), along(axes, wanted)
    radius, error = np.sqrt(np.maximum(2 * slack + np.vecdot(uphill, uphill), 0.0)), np.linalg.norm(wanted, axis=-1)
    return np.vecdot(uphill, wanted) + radius * error, radius / error
