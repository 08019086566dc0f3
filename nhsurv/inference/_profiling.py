"""Profile-likelihood intervals and tests for any estimand.

An interval holds every value that the estimand takes where the log-likelihood is within score²/2 of its maximum.
Callers silence numpy's warnings.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.inference._ascent import Ascent, Spots
from nhsurv.inference._estimands import Estimand
from nhsurv.inference._jets import Jet
from nhsurv.inference._region import Anchors, JointRegion, along, axes_of
from nhsurv.inference._waves import in_waves
from nhsurv.inference.predictions import chunks

_SIDES = np.array([-1.0, 1.0])
_MOST_STARTS = 3  # for each end
_CONTENDS = 0.6  # an anchor is a start if it promises this share of the best one's distance from the estimate
_APART = 1.0  # starts that are nearer than this in every link lead to the same end
_WAVE_COST, _LEAST_WAVE = 25_000, 4  # rows of a likelihood, and cells
_AGREEMENT = 0.005  # of the width; interpolated ends must have come this close for a whole wave
_USUAL_SCORE = float(special.ndtri(0.975))
_SCORE_TOLERANCE, _LARGEST_SCORE, _ROUNDS = 2e-3, 38.0, 20  # beyond that score a p-value underflows


@dataclass
class _Ends:
    """For each lane: the extreme z, its point, and the slope of the profile log-likelihood there."""

    z: Array
    x: Array
    slope: Array


@dataclass(frozen=True, eq=False)
class Profiler:
    estimand: Estimand
    centre: Jet  # each cell's z at the estimates, with its gradient
    tolerance: float = Ascent.tolerance

    @cached_property
    def _region(self) -> JointRegion:
        return JointRegion(self.estimand.space)

    def ends(self, score: float) -> Array:
        """The least and the greatest z, as cells × 2."""
        z, drop = self.centre.value, score**2 / 2
        ends = np.column_stack([z, z])
        if not len(self.estimand.space) or not score or np.isnan(z).all():
            return ends
        anchors = self._region.anchors(drop)
        spread, features = self._features(anchors)
        is_smooth = np.isfinite(features).all(axis=1)
        smooth, odd = np.flatnonzero(is_smooth), np.flatnonzero(~is_smooth & ~np.isnan(z))
        if len(odd):
            ends[odd] = self._both_ends(odd, anchors, drop)
        z, margin = z[smooth, None], score * spread[smooth, None]

        def log_stretch(some: Array) -> Array:
            """Of each end's distance from the estimate, against Wald's."""
            distance = _SIDES * (self._both_ends(smooth[some], anchors, drop) - z[some])
            return np.log(np.maximum(distance / margin[some], 1e-12))

        if len(smooth):
            # The natural scale is z's exponential, so a wide interval needs its ends to the same absolute precision.
            tolerance = 2 * _AGREEMENT / np.clip(margin[:, 0], 1.0, 4.0)
            ends[smooth] = z + _SIDES * margin * np.exp(in_waves(log_stretch, features[smooth], tolerance, self._wave))
        return ends

    def scores(self) -> Array:
        """For each cell, the root of the likelihood-ratio statistic for z = 0: the score at which an end is 0."""
        z = self.centre.value
        scores = np.where(z == 0, 0.0, np.nan)
        if not len(self.estimand.space) or not (np.abs(z) > 0).any():
            return np.where(np.abs(z) > 0, np.inf, scores)
        anchors = self._region.anchors(_USUAL_SCORE**2 / 2)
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
        return max(_WAVE_COST // (self._region.rows + self.estimand.rough.cost), _LEAST_WAVE)

    def _features(self, anchors: Anchors) -> tuple[Array, Array]:
        """Each cell's local standard error, and what tells it from other cells: above all its gradient's direction."""
        whitened = self.centre.gradient @ anchors.axes[0]
        spread = np.linalg.norm(whitened, axis=1)
        features = [whitened / spread[:, None], np.log(spread) / 2, np.arcsinh(self.centre.value) / 4]
        return spread, np.column_stack(features)

    def _both_ends(self, cells: Array, anchors: Anchors, drop: float) -> Array:
        signs, drops = np.tile(_SIDES, len(cells)), np.full(2 * len(cells), drop)
        ends = self._extremes(cells.repeat(2), signs, drops, anchors).z.reshape(-1, 2)
        guide, stuck = self.estimand.guide(cells, self.centre.value[cells], ends) or (self.estimand, np.array(False))
        if stuck.any():
            cells, signs, drops = cells[stuck].repeat(2), signs[: 2 * stuck.sum()], drops[: 2 * stuck.sum()]
            guiding = replace(self, estimand=guide, centre=at_estimates(guide, 1))
            starts = guiding._extremes(cells, signs, drops * (1 - 1e-2), anchors).x.reshape(-1, 2, anchors.x.shape[1])
            again = self._extremes(cells, signs, drops, anchors, starts.repeat(2, axis=0)).z.reshape(-1, 2)
            ends[stuck] = _SIDES * np.fmax(_SIDES * ends[stuck], _SIDES * again)
        return ends

    def _score_at_zero(self, cells: Array, anchors: Anchors) -> Array:
        """Newton's iteration on the score, within a bracket. Each round starts from the last one's point as well."""
        signs, count = -np.sign(self.centre.value[cells]), len(cells)
        scores, low, high = np.full(count, _USUAL_SCORE), np.zeros(count), np.full(count, np.inf)
        inside, going = np.tile(anchors.x[0], (count, 1)), np.arange(count)
        for _ in range(_ROUNDS):
            score = scores[going]
            ends = self._extremes(cells[going], signs[going], score**2 / 2, anchors, inside[going, None])
            short = -signs[going] * ends.z  # of 0
            inside[going[short > 0]] = ends.x[short > 0]
            low[going], high[going] = np.where(short > 0, [score, high[going]], [low[going], score])
            newton = np.minimum(score + short * ends.slope / score, 4 * score)
            halfway = np.minimum((low[going] + high[going]) / 2, 4 * score)
            scores[going] = np.where((low[going] <= newton) & (newton <= high[going]) & (newton > 0), newton, halfway)
            going = going[(np.abs(scores[going] - score) > _SCORE_TOLERANCE) & (low[going] < _LARGEST_SCORE)]
            if not len(going):
                break
        return scores

    def _extremes(
        self, cells: Array, signs: Array, drops: Array, anchors: Anchors, hints: Array | None = None
    ) -> _Ends:
        """The greatest of sign·z for each lane. `hints` holds further starts, as lanes × starts × x."""
        parts = [
            self._some_extremes(cells[some], signs[some], drops[some], anchors, None if hints is None else hints[some])
            for some in chunks(len(cells), anchors.x.size + anchors.x.shape[1] ** 2)
        ]
        return _Ends(*(np.concatenate(each) for each in zip(*(vars(part).values() for part in parts), strict=True)))

    def _some_extremes(self, cells: Array, signs: Array, drops: Array, anchors: Anchors, hints: Array | None) -> _Ends:
        rough = self.estimand.rough
        owners, chosen = self._starts(cells, signs, drops, anchors)
        x, level = anchors.x[chosen], anchors.level[chosen]
        if hints is not None:
            more = np.clip(hints.reshape(-1, x.shape[1]), anchors.box.lower, anchors.box.upper)
            owners = np.r_[owners, np.arange(len(cells)).repeat(hints.shape[1])]
            x, level = np.vstack([x, more]), Jet.join([level, self._region.level(more)])
            usable = level.is_finite & (level.value > -drops[owners])
            owners, x, level = owners[usable], x[usable], level[usable]

        def spots(x: Array, level: Jet, lanes: Array) -> Spots:
            mine = owners[lanes]
            target = rough.lanes(x, cells[mine], 2).times(signs[mine])
            return Spots(x, Jet(level.value + drops[mine], *level.parts[1:]), target)

        start = spots(x, level, np.arange(len(x)))
        multiplier = _outlook(axes_of(level), level.gradient, start.slack.value, start.target.gradient)[1]
        ascent = Ascent(
            lambda x, lanes: spots(x, self._region.level(x), lanes),
            anchors.box,
            drops[owners],
            (signs * self.centre.value[cells])[owners],
            np.where(signs > 0, rough.range[1], -rough.range[0])[owners],
            tolerance=self.tolerance,
        )
        heights, points, slopes = ascent.run(start, multiplier, np.ones(len(x)))
        order = np.lexsort((-np.nan_to_num(heights, nan=-np.inf), owners))
        best = order[np.searchsorted(owners[order], np.arange(len(cells)))]
        z = signs * heights[best]
        if rough is not self.estimand.fine:
            z = np.where(np.isfinite(z), self.estimand.fine.lanes(points[best], cells, 0).value, z)
        return _Ends(signs * np.fmax(signs * z, signs * self.centre.value[cells]), points[best], slopes[best])

    def _starts(self, cells: Array, signs: Array, drops: Array, anchors: Anchors) -> tuple[Array, Array]:
        """Pairs of a lane and an anchor to start it from: the most promising, and its rivals on other ridges."""
        if len(anchors) == 1:
            return np.arange(len(cells)), np.zeros(len(cells), dtype=int)
        distinct, of_lane = np.unique(cells, return_inverse=True)
        jets = self.estimand.rough.lanes(np.tile(anchors.x, (len(distinct), 1)), distinct.repeat(len(anchors)), 1)
        jets = jets.reshape(len(distinct), len(anchors))[of_lane].times(signs[:, None])
        slack = anchors.level.value + drops[:, None]
        promise = jets.value + np.nan_to_num(_outlook(anchors.axes, anchors.level.gradient, slack, jets.gradient)[0])
        promise = np.where((slack >= 0) & ~np.isnan(promise), promise, -np.inf)

        outdone = promise < promise[:, anchors.previous]
        np.logical_or.at(outdone.T, anchors.previous, (promise > promise[:, anchors.previous]).T)
        best, base = promise.max(axis=1, keepdims=True), jets.value[:, :1]
        is_close = promise >= np.where(np.isfinite(base), base + _CONTENDS * (best - base), best - 1)
        promise = np.where((promise == best) | (is_close & ~outdone), promise, -np.inf)
        is_near = np.abs(anchors.x[:, None] - anchors.x).max(axis=2) < _APART
        owners, chosen = [np.arange(len(cells))], [promise.argmax(axis=1)]
        for _ in range(_MOST_STARTS - 1):
            promise[owners[-1]] = np.where(is_near[chosen[-1]], -np.inf, promise[owners[-1]])
            owners.append(np.flatnonzero(np.isfinite(promise.max(axis=1))))
            chosen.append(promise[owners[-1]].argmax(axis=1))
        return np.concatenate(owners), np.concatenate(chosen)


def _outlook(axes: Array, uphill: Array, slack: Array, wanted: Array) -> tuple[Array, Array]:
    """How far a linear target can rise within a quadratic model of the region, and the multiplier at its end."""
    uphill, wanted = along(axes, uphill), along(axes, wanted)
    radius, error = np.sqrt(2 * slack + np.vecdot(uphill, uphill)), np.linalg.norm(wanted, axis=-1)
    return np.vecdot(uphill, wanted) + radius * error, radius / error


def at_estimates(estimand: Estimand, order: int) -> Jet:
    """The jet of every cell."""
    return estimand.fine.table(estimand.space.centre[None], order).reshape(int(np.prod(estimand.shape)))
