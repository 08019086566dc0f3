"""The least and greatest values of an estimand over the likelihood's region, by ascents from the map's anchors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.inference.estimands.estimand import Estimand
from nhsurv.inference.profile._anchors import Anchors, along, axes_of
from nhsurv.inference.profile._ascent import ConstrainedAscent, Ends, Pace, Spots
from nhsurv.inference.profile._region import JointRegion
from nhsurv.inference.quantities.question import chunks

SIDES = np.array([-1.0, 1.0])
_MOST_STARTS = 8  # for each end
_CONTENDS = 0.7  # an anchor is a start if it promises this share of the furthest that any anchor has come
_NEARLY_INSIDE = 1.05  # times the drop; a hint is the end of an ascent, which lies on the floor
_OFF_THE_MAP = 0.3  # the distance from every anchor at which an end is tested for an edge


@dataclass(frozen=True, eq=False)
class Extremes:
    estimand: Estimand
    estimates: Array  # each cell's z
    region: JointRegion
    pace: Pace = field(default_factory=Pace)

    def of(self, other: Estimand) -> Extremes:
        """Of another estimand, over the same region."""
        return replace(self, estimand=other, estimates=other.at_estimates(0).value)

    def of_cells(self, cells: Array, drop: float, hints: Array | None = None) -> Ends:
        """The greatest −z and the greatest z of each cell in turn. `hints` holds further starts for each cell."""
        signs, drops = np.tile(SIDES, len(cells)), np.full(2 * len(cells), drop)
        hints = None if hints is None else hints.repeat(2, axis=0)
        return self.of_lanes(cells.repeat(2), signs, drops, self.region.anchors(drop), hints)

    def of_lanes(self, cells: Array, signs: Array, drops: Array, anchors: Anchors, hints: Array | None = None) -> Ends:
        """The greatest of sign·z for each lane. `hints` holds further starts, as lanes × starts × x."""
        parts = [
            self._of_some(cells[some], signs[some], drops[some], anchors, None if hints is None else hints[some])
            for some in chunks(len(cells), anchors.x.size + anchors.x.shape[1] ** 2)
        ]
        return Ends(*(np.concatenate(each) for each in zip(*(vars(part).values() for part in parts), strict=True)))

    def _of_some(self, cells: Array, signs: Array, drops: Array, anchors: Anchors, hints: Array | None) -> Ends:
        def is_astray(x: Array) -> bool:
            return any(each.is_crossed(x) for each in anchors.divides) or self.region.is_edge(x)

        def wary_level(x: Array) -> Jet:
            return self.region.level(x).plus([-np.inf if is_astray(each) else 0.0 for each in x])

        ends = self._ascend(cells, signs, drops, anchors, hints, self.region.level)
        # The map's walls keep nearly every ascent from a hard edge. One that slips past them is made again, warily.
        unmapped = np.flatnonzero(anchors.distances(ends.x).min(axis=1) > _OFF_THE_MAP)
        astray = np.array([lane for lane in unmapped if is_astray(ends.x[lane])], dtype=int)
        if len(astray):
            ends[astray] = self._ascend(cells[astray], signs[astray], drops[astray], anchors, None, wary_level)
        fine, rough = self.estimand.fine, self.estimand.rough
        if rough is not fine:
            error = fine.lanes(ends.x, cells, 0).value - rough.lanes(ends.x, cells, 0).value
            ends.height += np.where(np.isfinite(error), signs * error, 0.0)
        ends.height = np.fmax(ends.height, signs * self.estimates[cells])
        return ends

    def _ascend(
        self,
        cells: Array,
        signs: Array,
        drops: Array,
        anchors: Anchors,
        hints: Array | None,
        level_at: Callable[[Array], Jet],
    ) -> Ends:
        """The best of several ascents for each lane."""
        rough = self.estimand.rough
        owners, chosen = self._starts(cells, signs, drops, anchors)
        x, level = anchors.x[chosen], anchors.level[chosen]
        if hints is not None:
            more = np.clip(hints.reshape(-1, x.shape[1]), anchors.box.lower, anchors.box.upper)
            owners = np.r_[owners, np.arange(len(cells)).repeat(hints.shape[1])]
            x, level = np.vstack([x, more]), Jet.join([level, level_at(more)])
            usable = level.is_finite & (level.value > -_NEARLY_INSIDE * drops[owners])
            owners, x, level = owners[usable], x[usable], level[usable]

        def spots(x: Array, level: Jet, lanes: Array) -> Spots:
            mine = owners[lanes]
            return Spots(x, level.plus(drops[mine]), rough.lanes(x, cells[mine], 2).times(signs[mine]))

        start = spots(x, level, np.arange(len(x)))
        multiplier = _outlook(axes_of(level.hessian), level.gradient, start.slack.value, start.target.gradient)[1]
        ascent = ConstrainedAscent(
            lambda x, lanes: spots(x, level_at(x), lanes),
            anchors.box,
            team=owners,
            drop=drops[owners],
            base=(signs * self.estimates[cells])[owners],
            ceiling=np.where(signs > 0, rough.range[1], -rough.range[0])[owners],
            pace=self.pace,
        )
        ends = ascent.run(start, multiplier, np.ones(len(x)))
        order = np.lexsort((-np.nan_to_num(ends.height, nan=-np.inf), owners))
        return ends[order[np.searchsorted(owners[order], np.arange(len(cells)))]]

    def _starts(self, cells: Array, signs: Array, drops: Array, anchors: Anchors) -> tuple[Array, Array]:
        """Pairs of a lane and an anchor to start it from: the most promising, and its rivals on other ridges."""
        if len(anchors) == 1:
            return np.arange(len(cells)), np.zeros(len(cells), dtype=int)
        distinct, of_lane = np.unique(cells, return_inverse=True)
        jets = self.estimand.sketch.lanes(np.tile(anchors.x, (len(distinct), 1)), distinct.repeat(len(anchors)), 1)
        jets = jets.reshape(len(distinct), len(anchors))[of_lane].times(signs[:, None])
        slack = anchors.level.value + drops[:, None]
        promise = jets.value + np.nan_to_num(_outlook(anchors.axes, anchors.level.gradient, slack, jets.gradient)[0])
        promise = np.where((slack >= 0) & ~np.isnan(promise), promise, -np.inf)

        # A promise may be far too high on a curved ridge, so each is measured against what an anchor has attained.
        attained = np.where(promise > -np.inf, jets.value, -np.inf).max(axis=1, keepdims=True)
        base = np.where(np.isfinite(jets.value[:, :1]), jets.value[:, :1], attained - 1)
        contends = promise >= base + _CONTENDS * (attained - base)
        promise = np.where(contends | (promise == promise.max(axis=1, keepdims=True)), promise, -np.inf)
        owners, chosen = [np.arange(len(cells))], [promise.argmax(axis=1)]
        for _ in range(_MOST_STARTS - 1):
            promise[owners[-1]] = np.where(anchors.are_near[chosen[-1]], -np.inf, promise[owners[-1]])
            owners.append(np.flatnonzero(np.isfinite(promise.max(axis=1))))
            chosen.append(promise[owners[-1]].argmax(axis=1))
        return np.concatenate(owners), np.concatenate(chosen)


def _outlook(axes: Array, uphill: Array, slack: Array, wanted: Array) -> tuple[Array, Array]:
    """How far a linear target can rise within a quadratic model of the region, and the multiplier at its end."""
    uphill, wanted = along(axes, uphill), along(axes, wanted)
    radius, error = np.sqrt(np.maximum(2 * slack + np.vecdot(uphill, uphill), 0.0)), np.linalg.norm(wanted, axis=-1)
    return np.vecdot(uphill, wanted) + radius * error, radius / error
