"""Profile-likelihood intervals and tests for any estimand.

An interval holds every value that the estimand takes where the log-likelihood is within c·score²/2 of its maximum.
The factor c is 1, unless the fit has a sandwich covariance: see `Space.inflation`. Callers silence numpy's warnings.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.calculus.floats import LARGEST_SCORE
from nhsurv.calculus.jets import Jet
from nhsurv.estimation.fit import Fit
from nhsurv.inference.estimands.estimand import Estimand
from nhsurv.inference.profile._extremes import SIDES, Extremes, Problems
from nhsurv.inference.profile._interpolation import interpolated
from nhsurv.inference.profile._region import MappedRegion, NormalScores, Regions, region_of
from nhsurv.inference.profile._subspaces import ExtremesInSubspaces, has_very_many_coefficients
from nhsurv.inference.profile.precision import USUAL, Precision

SCORE_DIGITS = 9  # a score that has been through a level and back is the same to so many
USUAL_SCORE = round(float(special.ndtri(0.975)), SCORE_DIGITS)
_COMMON_SCORES = special.ndtri([0.75, 0.9, 0.95, 0.975, 0.99, 0.995]).round(SCORE_DIGITS)
_FIRST = np.array([0])
_BATCH_COST, _BATCH_SIZES = 6000, (5, 10)  # rows of a likelihood, and the fewest and most cells
_WIDE = 4.0  # beyond this margin of z, an interval is all but open on the natural scale
_APART = 3.0  # between the features of cells in different regions, which say nothing of each other
_LEAST_STRETCH = 1e-12  # keeps the log finite where an end is the estimate itself
_UNDERFLOWED = 1e-300  # stands for a contrast that is too small for a float, and yet not 0
_SCORE_TOLERANCE, _DECISIVE = 2e-3, 4.0
_SLOPE_ERROR = 0.015  # the relative error of a multiplier
_ROUNDS, _FASTEST_GROWTH = 20, 4.0  # of the iteration on a score


class Profiler:
    def __init__(
        self,
        estimand: Estimand,
        centre: Jet,
        inflation: Array,
        precision: Precision = USUAL,
        regions: Regions | None = None,
        concerns: Array | bool = True,
    ) -> None:
        """`centre` has each cell's z at the estimates, with its gradient, and `inflation` its factor c.

        A batch of `regions` takes the place of those of the estimand's fits. `concerns` narrows the estimand's own.
        """
        self._estimand, self._centre, self._inflation, self._precision = estimand, centre, inflation, precision
        self._concerns = estimand.concerns & concerns
        self._parts: list[tuple[Regions | NormalScores, slice]] = (
            [(regions, slice(None))]
            if regions
            else [(region_of(fit, precision), span) for fit, span in estimand.space.spans.items() if fit.k]
        )
        if scores := estimand.space.scores:
            self._parts.append((NormalScores(scores), slice(-scores, None)))
        only = self._parts[0][0] if len(self._parts) == 1 else None
        self._is_wide = isinstance(only, Regions) and has_very_many_coefficients(only)
        if self._is_wide:
            self._precision = precision.in_subspaces()
        rows = sum(regions.rows for regions, _ in self._parts)
        self._batch = int(np.clip(_BATCH_COST // (rows + estimand.rough.cost), *_BATCH_SIZES))
        self._is_defined = ~np.isnan(centre.value + inflation)

    def _extremes(self, score: float) -> Extremes:
        """Every level up to the usual one shares a map, so that their intervals nest."""
        drop = self._inflation[self._is_defined].max() * max(score, USUAL_SCORE) ** 2 / 2
        region = MappedRegion(self._parts, self._concerns, drop, self._precision)
        if self._is_wide:
            return ExtremesInSubspaces(self._estimand, self._centre, replace(region, concerns=region.concerns & False))
        return Extremes(self._estimand, self._centre, region)

    def _are_many(self, cells: Array) -> bool:
        """Whether some can be interpolated from others. Those of different regions cannot."""
        regions = len(np.unique(self._estimand.owners(np.arange(len(self._inflation)))))
        return not self._estimand.are_parameters and len(cells) > 2 * max(self._batch, regions)

    def ends(self, scores: Array) -> Array:
        """The least and the greatest z, as scores × cells × 2."""
        z = np.where(self._is_defined, self._centre.value, np.nan)
        if not self._parts or not self._is_defined.any():
            return np.tile(z[:, None], (len(scores), 1, 2))
        # Among edges, the ascents of one level may miss what those of a lower one find.
        is_rugged = self._precision.is_thorough and not self._are_many(z)
        is_rugged = is_rugged and self._extremes(scores.max()).region.has_edges
        solved = np.union1d(scores, _COMMON_SCORES[(scores.max() > _COMMON_SCORES) & is_rugged])
        ends = np.tile(z[:, None], (len(solved), 1, 2))
        shares_a_map = (solved <= USUAL_SCORE) & is_rugged
        for levels in (np.flatnonzero(shares_a_map & (solved > 0)), np.flatnonzero(~shares_a_map & (solved > 0))):
            if len(levels):
                ends[levels] = self._ends_on_one_map(solved[levels])
        # A point of a smaller region lies in every larger one.
        return (SIDES * np.maximum.accumulate(SIDES * ends))[np.searchsorted(solved, scores)]

    def _ends_on_one_map(self, scores: Array) -> Array:
        extremes, ends = self._extremes(scores.max()), np.full((len(scores), len(self._is_defined), 2), np.nan)
        if self._are_many(self._is_defined):
            return np.array([self._interpolated_ends(extremes, score) for score in scores])
        levels, cells = np.nonzero(np.tile(self._is_defined, (len(scores), 1)))
        ends[levels, cells] = _both_ends(extremes, cells, self._inflation[cells] * scores[levels] ** 2 / 2)
        return ends

    def level(self, x: Array) -> Array:
        """The log-likelihood less its maximum."""
        return self._extremes(USUAL_SCORE).region.height(x, np.zeros(len(x), int))

    def _interpolated_ends(self, extremes: Extremes, score: float) -> Array:
        z, drops = self._centre.value, self._inflation * score**2 / 2
        ends, is_solved = np.full((len(z), 2), np.nan), ~self._is_defined
        spread, features = self._features(extremes)
        is_smooth = np.isfinite(features).all(axis=1) & self._is_defined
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
        tolerance = self._precision.interpolation / np.clip(margin[:, 0], 1.0, _WIDE)
        guesses = centre + SIDES * margin * np.exp(interpolated(log_stretch, features[smooth], tolerance, self._batch))
        ends[smooth] = np.where(is_solved[smooth, None], ends[smooth], guesses)
        # The sign of a contrast's end is a verdict, and is not left to a guess.
        if self._estimand.is_contrast:
            solve(np.flatnonzero(np.abs(ends).min(axis=1) < 2 * self._precision.interpolation * np.abs(z)))
        return ends

    def scores(self) -> Array:
        """For each cell, the score at which an end is 0: the root of the likelihood-ratio statistic over c."""
        z = np.where(self._is_defined, self._centre.value, np.nan)
        differs = np.flatnonzero(np.abs(z) > 0)
        scores = np.where(np.abs(z) > 0, np.inf, np.abs(z))
        if not self._parts or not len(differs):
            return scores
        extremes = self._extremes(USUAL_SCORE)
        spread, features = self._features(extremes)
        wald = np.abs(z) / spread
        first, start = _first_roots(extremes, wald * np.sqrt(self._inflation))
        searched, roots, points = _roots_by_search(extremes, differs)
        first[searched], start[searched], high = roots, points, np.full(len(z), np.inf)
        if self._estimand.are_parameters:  # an interval spans the valley before a rival peak, however deep it is at 0
            high = extremes.first_anchor_past_zero()
        first = np.minimum(first, high)
        # Where a test is that decisive, no interval of an ordinary level has to agree with it.
        is_settled = np.isin(np.arange(len(z)), searched) & (first > _DECISIVE * np.sqrt(self._inflation))
        mapped = searched[~is_settled[searched]]
        mapped = mapped[extremes.is_on_the_map(start[mapped], mapped)]
        high[mapped] = first[mapped]

        def solve(cells: Array) -> Array:
            rest = cells[~is_settled[cells]]
            if len(rest):
                first[rest] = _roots_at_zero(extremes, rest, first[rest], high[rest], start[rest])[0]
            return first[cells] / np.sqrt(self._inflation[cells])

        def log_stretch(some: Array) -> Array:
            return np.log(solve(smooth[some]) / wald[smooth[some]])[:, None]

        smooth = differs[np.isfinite(features[differs]).all(axis=1) & self._are_many(differs)]
        if len(others := np.setdiff1d(differs, smooth)):
            scores[others] = solve(others)
        if len(smooth):
            tolerance = np.full(len(smooth), self._precision.interpolation)
            stretch = np.exp(interpolated(log_stretch, features[smooth], tolerance, self._batch)[:, 0])
            scores[smooth] = wald[smooth] * stretch
        return scores

    def _features(self, extremes: Extremes) -> tuple[Array, Array]:
        """Each cell's local standard error, and what tells it from other cells: above all its gradient's direction."""
        anchors, owners = extremes.region.anchors, self._estimand.owners(np.arange(len(self._inflation)))
        whitened = np.empty_like(self._centre.gradient)
        for owner, axes in enumerate(anchors.axes[anchors.estimates]):
            whitened[owners == owner] = self._centre.gradient[owners == owner] @ axes
        spread = np.linalg.norm(whitened, axis=1)
        features = [whitened / spread[:, None], np.log(spread) / 2, np.arcsinh(self._centre.value) / 4, _APART * owners]
        return spread * np.sqrt(self._inflation), np.column_stack(features)


def highest_threshold(fit: Fit) -> float:
    """The log of the greatest one that its profiles go to, less rounding."""
    assert fit.layout.threshold is not None
    return region_of(fit, USUAL).upper_bound(fit.layout.threshold) - 1e-12


def _both_ends(extremes: Extremes, cells: Array, drops: Array) -> Array:
    problems = Problems.at_both_ends(cells, drops)
    heights, z = extremes.solve(problems).height, extremes.centre.value[problems.cells]
    surrogate, stuck = extremes.estimand.surrogate(problems.cells, z, heights) or (None, cells[:0])
    if surrogate is not None and np.any(stuck):
        heights[stuck] = _from_surrogate(extremes, surrogate, problems[stuck], heights[stuck])
    return SIDES * heights.reshape(-1, 2)


def _from_surrogate(extremes: Extremes, surrogate: Estimand, problems: Problems, heights: Array) -> Array:
    """The heights, or those of ascents that start from the surrogate's ends if they are higher."""
    is_contrast, in_survival, starts = extremes.estimand.is_contrast, extremes.estimand.in_survival, None
    if in_survival:
        both_ends = Problems.at_both_ends(_FIRST, problems.drops.min(keepdims=True))
        starts = np.tile(extremes.of(in_survival).solve(both_ends).x, (len(problems), 1, 1))
    led = extremes.of(surrogate).solve(problems, starts)
    # At a flat end the surrogate may run the other way than the estimand, so each end starts from both of its cell's.
    starts = led.x[:, None] if is_contrast else led.x.reshape(-1, 2, led.x.shape[1]).repeat(2, axis=0)
    heights = np.fmax(heights, extremes.solve(problems, starts, explore=False).height)
    if not is_contrast:
        return heights
    # The surrogate's end tells more surely on which side of 0 a contrast's lies, and the p-value goes by the surrogate.
    there = extremes.estimand.fine.lanes(led.x, problems.cells, 0).value
    is_wrong = (np.sign(heights) != np.sign(led.height)) & np.isfinite(there + led.height)
    if extremes.estimand.may_vanish_together:
        is_wrong &= heights != 0
    heights = np.where(is_wrong, np.copysign(np.maximum(np.abs(there), _UNDERFLOWED), led.height), heights)
    return np.fmax(heights, problems.signs * extremes.centre.value[problems.cells])


def _first_roots(extremes: Extremes, wald: Array) -> tuple[Array, Array]:
    """For each cell, a guess at its root and a point to start from.

    A contrast's is where its two sides are alike, since often every cell is 0 there. Another cell's is Wald's root.
    """
    anchors, estimand = extremes.region.anchors, extremes.estimand
    estimates = anchors.x[anchors.estimates[estimand.owners(np.arange(len(wald)))]]
    first = np.clip(np.nan_to_num(wald, nan=USUAL_SCORE), _SCORE_TOLERANCE, _FASTEST_GROWTH * USUAL_SCORE)
    in_survival = estimand.in_survival and extremes.of(estimand.in_survival)
    if not in_survival or not 0 < abs(in_survival.centre.value[0]) < np.inf:
        return first, estimates * np.nan
    root, point = _roots_at_zero(in_survival, _FIRST, np.array([USUAL_SCORE]), np.array([np.inf]), estimates[:1])
    return root.repeat(len(wald)), point.repeat(len(wald), axis=0)


def _roots_by_search(extremes: Extremes, cells: Array) -> tuple[Array, Array, Array]:
    """The cells that are one of the law's links, with the root and the point of a whole search where each is 0.

    That point often lies far outside the map, in a basin that no ascent from there would find.
    """
    region, estimand, centre = extremes.region, extremes.estimand, extremes.centre[cells]
    regions, positions = region.parts[0][0], np.abs(centre.gradient).argmax(axis=1)
    if not (estimand.are_parameters and isinstance(regions, Regions)):
        return cells[:0], np.empty(0), region.anchors.x[:0]
    is_link = np.count_nonzero(centre.gradient, axis=1) == 1
    is_link[is_link] = regions.searchable[positions[is_link]]
    if not is_link.any() or len(region.anchors) == len(region.anchors.estimates):
        return cells[:0], np.empty(0), region.anchors.x[:0]
    cells, positions, centre = cells[is_link], positions[is_link], centre[is_link]
    owners = estimand.owners(cells)
    nulls = region.anchors.x[region.anchors.estimates[owners], positions] - centre.value / centre.gradient.sum(axis=1)
    holds, found = regions.best_with(owners, positions, nulls)
    is_usable = (found.level.value < 0) & (np.abs(estimand.lanes(found.x, cells[holds], 0).value) < _SCORE_TOLERANCE)
    return cells[holds[is_usable]], np.sqrt(-2 * found.level.value[is_usable]), found.x[is_usable]


def _roots_at_zero(extremes: Extremes, cells: Array, first: Array, high: Array, start: Array) -> tuple[Array, Array]:
    """The r at which each cell's end reaches 0 for the drop r²/2, and the last round's points. It is at most `high`.

    It is Newton's iteration within a bracket, with d(end)/dr = r/multiplier. Besides the anchors, each round starts
    from `start` and from its last point short of 0.
    """
    z, count = extremes.centre.value[cells], len(cells)
    # The bound is most often the root itself, which one round just below it confirms.
    roots = np.minimum(first, np.maximum(high - _SCORE_TOLERANCE, high / 2))
    low, high = np.zeros(count), high.copy()
    starts, points, going = np.stack([start, start * np.nan], axis=1), start.copy(), np.arange(count)
    for _ in range(_ROUNDS):
        root = roots[going]
        ends = extremes.solve(Problems(cells[going], -np.sign(z[going]), root**2 / 2), starts[going])
        is_short = ends.height < 0
        points[going], starts[going[is_short], 1] = ends.x, ends.x[is_short]
        low[going[is_short]], high[going[~is_short]] = root[is_short], root[~is_short]
        newton = root - ends.height * ends.multiplier / root
        is_usable = (low[going] <= newton) & (newton <= high[going]) & (newton > 0)
        roots[going] = np.minimum(np.where(is_usable, newton, (low + high)[going] / 2), _FASTEST_GROWTH * root)
        # Newton's step errs by its square times the bend, which shows in the slope against the chord from the estimate.
        step = np.abs(roots[going] - root)
        bend = np.abs(np.log(root**2 / ends.multiplier / (ends.height + np.abs(z[going])))) / root
        error = step * np.where(is_usable, np.fmin(_SLOPE_ERROR + 4 * bend * step, 1.0), 1.0)
        going = going[(error > _SCORE_TOLERANCE) & (low[going] < LARGEST_SCORE)]
        if not len(going):
            break
    return roots, points
