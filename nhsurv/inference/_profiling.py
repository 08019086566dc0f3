"""Profile-likelihood intervals and tests for any estimand.

An interval holds every value that the estimand takes where the log-likelihood is within score²/2 of its maximum.
Callers silence numpy's warnings.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.inference._anchors import Anchors, along, axes_of
from nhsurv.inference._ascent import Ascent, Ends, Pace, Spots
from nhsurv.inference._estimands import Estimand
from nhsurv.inference._jets import Jet
from nhsurv.inference._region import JointRegion
from nhsurv.inference._waves import in_waves
from nhsurv.inference.predictions import chunks

_SIDES = np.array([-1.0, 1.0])
_MOST_STARTS = 8  # for each end
_CONTENDS = 0.7  # an anchor is a start if it promises this share of the furthest that any anchor has come
_NEARLY_INSIDE = 1.05  # times the drop; a hint is the end of an ascent, which lies on the floor
_OFF_THE_MAP = 0.3  # the distance from every anchor at which an end is tested for an edge
_WAVE_COST, _LEAST_WAVE = 25_000, 4  # rows of a likelihood, and cells
_AGREEMENT = 0.005  # of the width; interpolated ends must have come this close for a whole wave
_LEAST_STRETCH, _WIDE = 1e-12, 4.0  # beyond that margin, an interval is all but open on the natural scale
_USUAL_SCORE = float(special.ndtri(0.975))
_SCORE_TOLERANCE, _LARGEST_SCORE, _ROUNDS = 2e-3, 38.0, 20  # beyond that score a p-value underflows


@dataclass(frozen=True, eq=False)
class Profiler:
    estimand: Estimand
    centre: Jet  # each cell's z at the estimates, with its gradient
    pace: Pace = field(default_factory=Pace)

    @cached_property
    def region(self) -> JointRegion:
        return JointRegion(self.estimand.space, self.estimand.concerns)

    def ends(self, score: float) -> Array:
        """The least and the greatest z, as cells × 2."""
        z, drop = self.centre.value, score**2 / 2
        ends, is_solved = np.column_stack([z, z]), np.isnan(z)
        if not len(self.estimand.space) or not score or is_solved.all():
            return ends
        spread, features = self._features(self.region.anchors(drop))
        smooth = np.flatnonzero(np.isfinite(features).all(axis=1))
        centre, margin = z[smooth, None], score * spread[smooth, None]

        def solve(cells: Array) -> None:
            cells = cells[~is_solved[cells]]
            if len(cells):
                ends[cells], is_solved[cells] = self._both_ends(cells, drop), True

        def log_stretch(some: Array) -> Array:
            """Of each end's distance from the estimate, against Wald's."""
            solve(smooth[some])
            return np.log(np.maximum(_SIDES * (ends[smooth[some]] - centre[some]) / margin[some], _LEAST_STRETCH))

        solve(np.setdiff1d(np.arange(len(z)), smooth, assume_unique=True))
        # The natural scale is z's exponential, so a wide interval needs its ends to the same absolute precision.
        tolerance = 2 * _AGREEMENT / np.clip(margin[:, 0], 1.0, _WIDE)
        guesses = centre + _SIDES * margin * np.exp(in_waves(log_stretch, features[smooth], tolerance, self._wave))
        ends[smooth] = np.where(is_solved[smooth, None], ends[smooth], guesses)
        if self.estimand.shares_sign_with_guide:  # then the sign of an end is a verdict, and is not left to a guess
            solve(np.flatnonzero(np.abs(ends).min(axis=1) < 4 * _AGREEMENT * np.abs(z)))
        return ends

    def scores(self) -> Array:
        """For each cell, the root of the likelihood-ratio statistic for z = 0: the score at which an end is 0."""
        z = self.centre.value
        scores = np.where(z == 0, 0.0, np.nan)
        if not len(self.estimand.space) or not (np.abs(z) > 0).any():
            return np.where(np.abs(z) > 0, np.inf, scores)
        anchors = self.region.anchors(_USUAL_SCORE**2 / 2)
        spread, features = self._features(anchors)
        is_smooth = np.isfinite(features).all(axis=1) & (z != 0)
        smooth, odd = np.flatnonzero(is_smooth), np.flatnonzero(~is_smooth & (np.abs(z) > 0))
        if len(odd):
            scores[odd] = self._score_at_zero(odd, anchors)
        wald = np.abs(z[smooth]) / spread[smooth]

        def log_stretch(some: Array) -> Array:
            return np.log(self._score_at_zero(smooth[some], anchors) / wald[some])[:, None]

        if len(smooth):
            tolerance = np.full(len(smooth), 2 * _AGREEMENT)
            scores[smooth] = wald * np.exp(in_waves(log_stretch, features[smooth], tolerance, self._wave)[:, 0])
        return scores

    @property
    def _wave(self) -> int:
        return max(_WAVE_COST // (self.region.rows + self.estimand.rough.cost), _LEAST_WAVE)

    def _features(self, anchors: Anchors) -> tuple[Array, Array]:
        """Each cell's local standard error, and what tells it from other cells: above all its gradient's direction."""
        whitened = self.centre.gradient @ anchors.axes[0]
        spread = np.linalg.norm(whitened, axis=1)
        features = [whitened / spread[:, None], np.log(spread) / 2, np.arcsinh(self.centre.value) / 4]
        return spread, np.column_stack(features)

    def extremes(self, cells: Array, drop: float, hints: Array | None = None) -> Ends:
        """The greatest −z and the greatest z of each cell in turn. `hints` holds further starts for each cell."""
        signs, drops = np.tile(_SIDES, len(cells)), np.full(2 * len(cells), drop)
        hints = None if hints is None else hints.repeat(2, axis=0)
        return self._extremes(cells.repeat(2), signs, drops, self.region.anchors(drop), hints)

    def _both_ends(self, cells: Array, drop: float) -> Array:
        heights = self.extremes(cells, drop).height.reshape(-1, 2)
        guide, stuck = self.estimand.guide(cells, self.centre.value[cells], _SIDES * heights) or (None, np.array(False))
        if guide is not None and stuck.any():
            heights[stuck] = self._guided(guide, cells[stuck], drop, heights[stuck].ravel()).reshape(-1, 2)
        return _SIDES * heights

    def _guided(self, guide: Estimand, cells: Array, drop: float, heights: Array) -> Array:
        led = replace(self, estimand=guide, centre=at_estimates(guide, 0)).extremes(cells, drop)
        heights = np.fmax(heights, self.extremes(cells, drop, led.x.reshape(len(cells), 2, -1)).height)
        if not self.estimand.shares_sign_with_guide:
            return heights
        # The guide's end tells more surely on which side of 0 this one lies, and the p-value goes by the guide.
        there = np.tile(_SIDES, len(cells)) * self.estimand.fine.lanes(led.x, cells.repeat(2), 0).value
        return np.where((heights * led.height < 0) & np.isfinite(there), np.copysign(there, led.height), heights)

    def _score_at_zero(self, cells: Array, anchors: Anchors) -> Array:
        """Newton's iteration on the score, within a bracket. Each round starts from the last one's point as well."""
        signs, count = -np.sign(self.centre.value[cells]), len(cells)
        scores, low, high = np.full(count, _USUAL_SCORE), np.zeros(count), np.full(count, np.inf)
        inside, going = np.tile(anchors.x[0], (count, 1)), np.arange(count)
        for _ in range(_ROUNDS):
            score = scores[going]
            ends = self._extremes(cells[going], signs[going], score**2 / 2, anchors, inside[going, None])
            short = -ends.height  # of 0
            inside[going[short > 0]] = ends.x[short > 0]
            low[going], high[going] = np.where(short > 0, [score, high[going]], [low[going], score])
            newton = np.minimum(score + short * ends.multiplier / score, 4 * score)
            halfway = np.minimum((low[going] + high[going]) / 2, 4 * score)
            scores[going] = np.where((low[going] <= newton) & (newton <= high[going]) & (newton > 0), newton, halfway)
            going = going[(np.abs(scores[going] - score) > _SCORE_TOLERANCE) & (low[going] < _LARGEST_SCORE)]
            if not len(going):
                break
        return scores

    def _extremes(self, cells: Array, signs: Array, drops: Array, anchors: Anchors, hints: Array | None = None) -> Ends:
        """The greatest of sign·z for each lane. `hints` holds further starts, as lanes × starts × x."""
        parts = [
            self._some_extremes(cells[some], signs[some], drops[some], anchors, None if hints is None else hints[some])
            for some in chunks(len(cells), anchors.x.size + anchors.x.shape[1] ** 2)
        ]
        return Ends(*(np.concatenate(each) for each in zip(*(vars(part).values() for part in parts), strict=True)))

    def _some_extremes(self, cells: Array, signs: Array, drops: Array, anchors: Anchors, hints: Array | None) -> Ends:
        ends = self._ascend(cells, signs, drops, anchors, hints, self.region.level)
        # The map's walls keep nearly every ascent from a hard edge. One that slips past them is made again, warily.
        unmapped = np.flatnonzero(anchors.distances(ends.x).min(axis=1) > _OFF_THE_MAP)
        astray = np.array([lane for lane in unmapped if self.region.is_edge(ends.x[lane])], dtype=int)
        if len(astray):
            ends[astray] = self._ascend(cells[astray], signs[astray], drops[astray], anchors, None, self._clear_level)
        fine, rough = self.estimand.fine, self.estimand.rough
        if rough is not fine:
            error = fine.lanes(ends.x, cells, 0).value - rough.lanes(ends.x, cells, 0).value
            ends.height += np.where(np.isfinite(error), signs * error, 0.0)
        ends.height = np.fmax(ends.height, signs * self.centre.value[cells])
        return ends

    def _clear_level(self, x: Array) -> Jet:
        """The region's level, with every hard edge outside it."""
        return self.region.level(x).plus([-np.inf if self.region.is_edge(each) else 0.0 for each in x])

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
        ascent = Ascent(
            lambda x, lanes: spots(x, level_at(x), lanes),
            anchors.box,
            team=owners,
            drop=drops[owners],
            base=(signs * self.centre.value[cells])[owners],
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


def at_estimates(estimand: Estimand, order: int) -> Jet:
    """The jet of every cell."""
    return estimand.fine.table(estimand.space.centre[None], order).reshape(int(np.prod(estimand.shape)))
