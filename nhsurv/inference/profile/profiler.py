"""Profile-likelihood intervals and tests for any estimand.

An interval holds every value that the estimand takes where the log-likelihood is within c·score²/2 of its maximum.
The factor c is 1, unless the fit has a sandwich covariance: see `Space.inflation`. Callers silence numpy's warnings.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.calculus.floats import LARGEST_SCORE
from nhsurv.calculus.jets import Jet
from nhsurv.inference.estimands.estimand import Estimand
from nhsurv.inference.profile._extremes import SIDES, Extremes, Problems
from nhsurv.inference.profile._region import JointRegion
from nhsurv.inference.profile._surrogate import FarthestFirst, interpolated
from nhsurv.inference.profile.precision import Precision

_FIRST = np.array([0])
_BATCH_COST, _BATCH_SIZES = 6000, (5, 10)  # rows of a likelihood, and the fewest and most cells
_CURVES = 16  # of the cells of a plotted band, so many are solved
_AGREEMENT = 0.01  # of half the width; interpolated ends must have come this close for a whole batch
_WIDE = 4.0  # beyond this margin of z, an interval is all but open on the natural scale
_LEAST_STRETCH = 1e-12  # keeps the log finite where an end is the estimate itself
_UNDERFLOWED = 1e-300  # stands for a contrast that is too small for a float, and yet not 0
_USUAL_SCORE = float(special.ndtri(0.975))
_SCORE_TOLERANCE = 2e-3
_ROUNDS, _FASTEST_GROWTH = 20, 4.0  # of the iteration on a score


class Profiler:
    def __init__(self, estimand: Estimand, centre: Jet, inflation: Array, precision: Precision) -> None:
        """`centre` has each cell's z at the estimates, with its gradient, and `inflation` its factor c."""
        self._estimand, self._centre, self._inflation, self._precision = estimand, centre, inflation, precision
        self._region = JointRegion(estimand.space, estimand.concerns, precision)
        self._batch = int(np.clip(_BATCH_COST // (self._region.rows + estimand.rough.cost), *_BATCH_SIZES))

    def _extremes(self, score: float) -> Extremes:
        drop = self._inflation.max() * score**2 / 2
        return Extremes(self._estimand, self._centre.value, self._region, drop, self._precision)

    def ends(self, scores: Array) -> Array:
        """The least and the greatest z, as scores × cells × 2. The scores share one map of the region."""
        z, ends = self._centre.value, np.tile(self._centre.value[:, None], (len(scores), 1, 2))
        levels, cells = np.nonzero((scores[:, None] > 0) & ~np.isnan(z))
        if not len(self._estimand.space) or not len(cells):
            return ends
        extremes = self._extremes(scores.max())
        if len(z) <= 2 * self._batch:
            ends[levels, cells] = _both_ends(extremes, cells, self._inflation[cells] * scores[levels] ** 2 / 2)
        else:
            ends[scores > 0] = [self._interpolated_ends(extremes, score) for score in scores[scores > 0]]
        # A point of a smaller region lies in every larger one.
        order = np.argsort(scores)
        ends[order] = SIDES * np.maximum.accumulate(SIDES * ends[order])
        return ends

    def _interpolated_ends(self, extremes: Extremes, score: float) -> Array:
        z, drops = self._centre.value, self._inflation * score**2 / 2
        ends, is_solved = np.column_stack([z, z]), np.isnan(z)
        spread, features = self._features(extremes)
        is_smooth = np.isfinite(features).all(axis=1)
        smooth = np.flatnonzero(is_smooth)
        centre, margin = z[smooth, None], score * spread[smooth, None]

        def solve(cells: Array) -> None:
            cells = cells[~is_solved[cells]]
            if len(cells):
                ends[cells], is_solved[cells] = _both_ends(extremes, cells, drops[cells]), True

        def log_stretch(some: Array) -> Array:
            """Of each end's distance from the estimate, against Wald's."""
            solve(smooth[some])
            return np.log(np.maximum(SIDES * (ends[smooth[some]] - centre[some]) / margin[some], _LEAST_STRETCH))

        solve(np.flatnonzero(~is_smooth))
        # The natural scale is z's exponential, so a wide interval needs its ends to the same absolute precision.
        tolerance = _AGREEMENT / np.clip(margin[:, 0], 1.0, _WIDE)
        guesses = centre + SIDES * margin * np.exp(interpolated(log_stretch, features[smooth], tolerance, self._batch))
        ends[smooth] = np.where(is_solved[smooth, None], ends[smooth], guesses)
        # The sign of a contrast's end is a verdict, and is not left to a guess.
        if self._estimand.pivot:
            solve(np.flatnonzero(np.abs(ends).min(axis=1) < 2 * _AGREEMENT * np.abs(z)))
        return ends

    def envelope(self, score: float) -> Array:
        """Nearly the `ends` along a curve, as cells × 2: the envelope of the curves that are extreme at a few cells.

        Each of those curves belongs to a point of the region, so the envelope lies within the exact band.
        """
        z, estimand, extremes = self._centre.value, self._estimand, self._extremes(score)
        features = self._features(extremes)[1]
        smooth = np.flatnonzero(np.isfinite(features).all(axis=1))
        if len(smooth) <= _CURVES:
            return self.ends(np.array([score]))[0]
        cells = smooth[FarthestFirst(features[smooth]).take(_CURVES, first=len(smooth) - 1)]
        solved = extremes.both_ends(cells, self._inflation[cells] * score**2 / 2)
        # Points × cells. Each point was found for the inflation of its own cell.
        stretch = np.sqrt(self._inflation / self._inflation[cells].repeat(2)[:, None])
        curves = estimand.rough.table(np.vstack([estimand.space.centre, solved.x]), 0).value.reshape(-1, len(z))
        rises = SIDES * ((curves[1:] - curves[0]) * stretch)[..., None]
        best, every = np.nan_to_num(rises, nan=-np.inf).argmax(axis=0).ravel(), np.arange(len(z)).repeat(2)
        moves = (estimand.fine.lanes(solved.x[best], every, 0).value - z[every]) * stretch[best, every]
        rise = np.where(solved.height[best].reshape(-1, 2) == np.inf, np.inf, np.fmax(SIDES * moves.reshape(-1, 2), 0))
        return np.where(np.isfinite(z[:, None]), z[:, None] + SIDES * rise, z[:, None])

    def scores(self) -> Array:
        """For each cell, the score at which an end is 0: the root of the likelihood-ratio statistic over c."""
        z = self._centre.value
        differs = np.abs(z) > 0
        scores = np.where(differs, np.inf, np.abs(z))
        if not len(self._estimand.space) or not differs.any():
            return scores
        extremes = self._extremes(_USUAL_SCORE)
        spread, features = self._features(extremes)
        is_smooth = np.isfinite(features).all(axis=1)
        smooth, odd = np.flatnonzero(differs & is_smooth), np.flatnonzero(differs & ~is_smooth)
        first, start = _at_pivot(extremes)
        wald = np.abs(z[smooth]) / spread[smooth]

        def solve(cells: Array) -> Array:
            return _roots_at_zero(extremes, cells, first, start)[0] / np.sqrt(self._inflation[cells])

        def log_stretch(some: Array) -> Array:
            return np.log(solve(smooth[some]) / wald[some])[:, None]

        if len(odd):
            scores[odd] = solve(odd)
        if len(smooth):
            tolerance = np.full(len(smooth), _AGREEMENT)
            scores[smooth] = wald * np.exp(interpolated(log_stretch, features[smooth], tolerance, self._batch)[:, 0])
        return scores

    def _features(self, extremes: Extremes) -> tuple[Array, Array]:
        """Each cell's local standard error, and what tells it from other cells: above all its gradient's direction."""
        whitened = self._centre.gradient @ extremes.anchors.axes[0]
        spread = np.linalg.norm(whitened, axis=1)
        features = [whitened / spread[:, None], np.log(spread) / 2, np.arcsinh(self._centre.value) / 4]
        return spread * np.sqrt(self._inflation), np.column_stack(features)


def _both_ends(extremes: Extremes, cells: Array, drops: Array) -> Array:
    heights = extremes.both_ends(cells, drops).height.reshape(-1, 2)
    guidance = extremes.estimand.guide(cells, extremes.estimates[cells], SIDES * heights)
    if guidance is not None and guidance[1].any():
        guide, stuck = guidance
        heights[stuck] = _guided(extremes, guide, cells[stuck], drops[stuck], heights[stuck].ravel()).reshape(-1, 2)
    return SIDES * heights


def _guided(extremes: Extremes, guide: Estimand, cells: Array, drops: Array, heights: Array) -> Array:
    """The heights, or those of ascents that start from the guide's ends if they are higher."""
    pivot, hints = extremes.estimand.pivot, None
    if pivot:
        hints = np.tile(extremes.of(pivot).both_ends(_FIRST, drops.min(keepdims=True)).x, (len(cells), 1, 1))
    led = extremes.of(guide).both_ends(cells, drops, hints)
    heights = np.fmax(heights, extremes.both_ends(cells, drops, led.x.reshape(len(cells), 2, -1)).height)
    if not pivot:
        return heights
    # The guide's end tells more surely on which side of 0 a contrast's lies, and the p-value goes by the guide.
    there = extremes.estimand.fine.lanes(led.x, cells.repeat(2), 0).value
    is_wrong = (np.sign(heights) != np.sign(led.height)) & np.isfinite(there + led.height)
    if extremes.estimand.may_vanish_together:
        is_wrong &= heights != 0
    return np.where(is_wrong, np.copysign(np.maximum(np.abs(there), _UNDERFLOWED), led.height), heights)


def _at_pivot(extremes: Extremes) -> tuple[float, Array]:
    """The root of the likelihood-ratio statistic, and the point, at which the two sides are alike.

    Often every cell is 0 there.
    """
    pivot, estimate = extremes.of(extremes.estimand.pivot or extremes.estimand), extremes.anchors.x[0]
    if not 0 < abs(pivot.estimates[0]) < np.inf:
        return _USUAL_SCORE, estimate
    roots, points = _roots_at_zero(pivot, _FIRST, _USUAL_SCORE, estimate)
    return float(roots[0]), points[0]


def _roots_at_zero(extremes: Extremes, cells: Array, first: float, start: Array) -> tuple[Array, Array]:
    """The r at which each cell's end reaches 0 for the drop r²/2, and the last round's points.

    It is Newton's iteration within a bracket, with d(end)/dr = r/multiplier. Besides the anchors, each round starts
    from `start` and from its last point short of 0.
    """
    signs, count = -np.sign(extremes.estimates[cells]), len(cells)
    roots, low, high = np.full(count, first), np.zeros(count), np.full(count, np.inf)
    hints, points = np.tile([start, extremes.anchors.x[0]], (count, 1, 1)), np.tile(start, (count, 1))
    going = np.arange(count)
    for _ in range(_ROUNDS):
        root = roots[going]
        ends = extremes.solve(Problems(cells[going], signs[going], root**2 / 2), hints[going])
        is_short = ends.height < 0
        points[going], hints[going[is_short], 1] = ends.x, ends.x[is_short]
        low[going[is_short]], high[going[~is_short]] = root[is_short], root[~is_short]
        newton = root - ends.height * ends.multiplier / root
        is_usable = (low[going] <= newton) & (newton <= high[going]) & (newton > 0)
        roots[going] = np.minimum(np.where(is_usable, newton, (low + high)[going] / 2), _FASTEST_GROWTH * root)
        going = going[(np.abs(roots[going] - root) > _SCORE_TOLERANCE) & (low[going] < LARGEST_SCORE)]
        if not len(going):
            break
    return roots, points
