"""Profile-likelihood intervals and tests for any estimand.

An interval holds every value that the estimand takes where the log-likelihood is within score²/2 of its maximum.
Callers silence numpy's warnings.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.inference.estimands.estimand import Estimand
from nhsurv.inference.profile._anchors import Anchors
from nhsurv.inference.profile._extremes import SIDES, Extremes
from nhsurv.inference.profile._region import JointRegion
from nhsurv.inference.profile._waves import in_waves

_FIRST = np.array([0])
_WAVE_COST, _LEAST_WAVE = 25_000, 4  # rows of a likelihood, and cells
_AGREEMENT = 0.01  # of half the width; interpolated ends must have come this close for a whole wave
_WIDE = 4.0  # beyond this margin of z, an interval is all but open on the natural scale
_LEAST_STRETCH = 1e-12  # keeps the log finite where an end is the estimate itself
_USUAL_SCORE = float(special.ndtri(0.975))
_SCORE_TOLERANCE, _LARGEST_SCORE = 2e-3, 38.0  # beyond that score a p-value underflows
_ROUNDS, _FASTEST_GROWTH = 20, 4.0  # of the iteration on a score


class Profiler:
    def __init__(self, estimand: Estimand, centre: Jet) -> None:
        """`centre` has each cell's z at the estimates, with its gradient."""
        self._estimand, self._centre = estimand, centre
        self._region = JointRegion(estimand.space, estimand.concerns)
        self._extremes = Extremes(estimand, centre.value, self._region)
        self._wave = max(_WAVE_COST // (self._region.rows + estimand.rough.cost), _LEAST_WAVE)

    def ends(self, score: float) -> Array:
        """The least and the greatest z, as cells × 2."""
        z, drop = self._centre.value, score**2 / 2
        ends, is_solved = np.column_stack([z, z]), np.isnan(z)
        if not len(self._estimand.space) or not score or is_solved.all():
            return ends
        spread, features = self._features(self._region.anchors(drop))
        is_smooth = np.isfinite(features).all(axis=1)
        smooth = np.flatnonzero(is_smooth)
        centre, margin = z[smooth, None], score * spread[smooth, None]

        def solve(cells: Array) -> None:
            cells = cells[~is_solved[cells]]
            if len(cells):
                ends[cells], is_solved[cells] = self._both_ends(cells, drop), True

        def log_stretch(some: Array) -> Array:
            """Of each end's distance from the estimate, against Wald's."""
            solve(smooth[some])
            return np.log(np.maximum(SIDES * (ends[smooth[some]] - centre[some]) / margin[some], _LEAST_STRETCH))

        solve(np.flatnonzero(~is_smooth))
        # The natural scale is z's exponential, so a wide interval needs its ends to the same absolute precision.
        tolerance = _AGREEMENT / np.clip(margin[:, 0], 1.0, _WIDE)
        guesses = centre + SIDES * margin * np.exp(in_waves(log_stretch, features[smooth], tolerance, self._wave))
        ends[smooth] = np.where(is_solved[smooth, None], ends[smooth], guesses)
        if self._estimand.pivot:  # the sign of a contrast's end is a verdict, and is not left to a guess
            solve(np.flatnonzero(np.abs(ends).min(axis=1) < 2 * _AGREEMENT * np.abs(z)))
        return ends

    def scores(self) -> Array:
        """For each cell, the root of the likelihood-ratio statistic for z = 0: the score at which an end is 0."""
        z = self._centre.value
        differs = np.abs(z) > 0
        scores = np.where(differs, np.inf, np.abs(z))
        if not len(self._estimand.space) or not differs.any():
            return scores
        anchors = self._region.anchors(_USUAL_SCORE**2 / 2)
        spread, features = self._features(anchors)
        is_smooth = np.isfinite(features).all(axis=1)
        smooth, odd = np.flatnonzero(differs & is_smooth), np.flatnonzero(differs & ~is_smooth)
        first, start = self._at_pivot(anchors)
        wald = np.abs(z[smooth]) / spread[smooth]

        def log_stretch(some: Array) -> Array:
            return np.log(_scores_at_zero(self._extremes, smooth[some], anchors, first, start)[0] / wald[some])[:, None]

        if len(odd):
            scores[odd] = _scores_at_zero(self._extremes, odd, anchors, first, start)[0]
        if len(smooth):
            tolerance = np.full(len(smooth), _AGREEMENT)
            scores[smooth] = wald * np.exp(in_waves(log_stretch, features[smooth], tolerance, self._wave)[:, 0])
        return scores

    def _features(self, anchors: Anchors) -> tuple[Array, Array]:
        """Each cell's local standard error, and what tells it from other cells: above all its gradient's direction."""
        whitened = self._centre.gradient @ anchors.axes[0]
        spread = np.linalg.norm(whitened, axis=1)
        features = [whitened / spread[:, None], np.log(spread) / 2, np.arcsinh(self._centre.value) / 4]
        return spread, np.column_stack(features)

    def _both_ends(self, cells: Array, drop: float) -> Array:
        heights = self._extremes.of_cells(cells, drop).height.reshape(-1, 2)
        guidance = self._estimand.guide(cells, self._centre.value[cells], SIDES * heights)
        if guidance is not None and guidance[1].any():
            guide, stuck = guidance
            heights[stuck] = self._guided(guide, cells[stuck], drop, heights[stuck].ravel()).reshape(-1, 2)
        return SIDES * heights

    def _guided(self, guide: Estimand, cells: Array, drop: float, heights: Array) -> Array:
        pivot, hints = self._estimand.pivot, None
        if pivot:
            hints = np.tile(self._extremes.of(pivot).of_cells(_FIRST, drop).x, (len(cells), 1, 1))
        led = self._extremes.of(guide).of_cells(cells, drop, hints)
        heights = np.fmax(heights, self._extremes.of_cells(cells, drop, led.x.reshape(len(cells), 2, -1)).height)
        if not pivot:
            return heights
        # The guide's end tells more surely on which side of 0 a contrast's lies, and the p-value goes by the guide.
        there = self._estimand.fine.lanes(led.x, cells.repeat(2), 0).value
        return np.where((heights * led.height < 0) & np.isfinite(there), np.copysign(there, led.height), heights)

    def _at_pivot(self, anchors: Anchors) -> tuple[float, Array]:
        """The score and the point at which the two sides are alike. Often every cell is 0 there."""
        pivot = self._extremes.of(self._estimand.pivot or self._estimand)
        if not 0 < abs(pivot.estimates[0]) < np.inf:
            return _USUAL_SCORE, anchors.x[0]
        scores, points = _scores_at_zero(pivot, _FIRST, anchors, _USUAL_SCORE, anchors.x[0])
        return float(scores[0]), points[0]


def _scores_at_zero(
    extremes: Extremes, cells: Array, anchors: Anchors, first: float, start: Array
) -> tuple[Array, Array]:
    """Newton's iteration on the score, within a bracket, and the last round's points.

    Besides the anchors, each round starts from `start` and from its last point short of 0.
    """
    signs, count = -np.sign(extremes.estimates[cells]), len(cells)
    scores, low, high = np.full(count, first), np.zeros(count), np.full(count, np.inf)
    hints, points = np.tile([start, anchors.x[0]], (count, 1, 1)), np.tile(start, (count, 1))
    going = np.arange(count)
    for _ in range(_ROUNDS):
        score = scores[going]
        ends = extremes.of_lanes(cells[going], signs[going], score**2 / 2, anchors, hints[going])
        is_short = ends.height < 0
        points[going], hints[going[is_short], 1] = ends.x, ends.x[is_short]
        low[going[is_short]], high[going[~is_short]] = score[is_short], score[~is_short]
        newton = score - ends.height * ends.multiplier / score
        is_usable = (low[going] <= newton) & (newton <= high[going]) & (newton > 0)
        scores[going] = np.minimum(np.where(is_usable, newton, (low + high)[going] / 2), _FASTEST_GROWTH * score)
        going = going[(np.abs(scores[going] - score) > _SCORE_TOLERANCE) & (low[going] < _LARGEST_SCORE)]
        if not len(going):
            break
    return scores, points
