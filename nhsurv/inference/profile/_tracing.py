"""The map of a region: its peaks, and points along the profile of each uncertain parameter.

So it follows each ridge out to a limit and back into the family, and stops at the saddle before a hard edge.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet, outer
from nhsurv.inference.profile._anchors import WELL_INSIDE, Anchors, along, axes_of
from nhsurv.inference.profile._ascent import ConstrainedAscent, Iterates, StepControl
from nhsurv.inference.profile.precision import Precision

# A parameter is traced if Wald's interval reaches further than this. Given the shapes, the likelihood is close to
# quadratic in the main coefficients, unless the data all but fail to bound one.
_UNCERTAIN_LINK, _UNCERTAIN_COEFFICIENT = 0.5, 1.0
_MOST_TRACED = 48  # pairs of a start and a position for each region, the most uncertain first
_TRACED_REACH = 25.0  # from the origin, where an ordinary limit has long been reached
_SHORT_STEPS = StepControl(stride=0.4, growth=1.6, tolerance=0.01)  # which leave many anchors
_FIRST_STEP = 1 / 3  # of Wald's interval
_SETTLING_STEPS, _SETTLED = 4, 1e-2  # the gain in log-likelihood below which a point is on its ridge
_ABOVE_PEAK = 0.02  # a likelihood that passes the fit's by this much is on its way to an edge that was set aside
_NEAR_FLOOR = 0.5  # a trace that ends below this share of the drop has left the peak for good
_SAME, _STRIDE = 0.15, 0.3  # the least distances between any two anchors, and between those of one trace
_ANOTHER_RIDGE = 1.0  # a point this far from every anchor is no mere continuation of a trace

Search = Callable[[Array, Array, Array], tuple[Array, Anchors]]  # see `Regions.best_with`


@dataclass(frozen=True, eq=False)
class Map:
    anchors: Anchors
    past_saddles: Anchors  # traced points on the way to a hard edge

    def is_past_a_saddle(self, x: Array, owners: Array) -> Array:
        past, before = (side.distances(x, owners) for side in (self.past_saddles, self.anchors))
        return past.min(axis=1, initial=np.inf) < before.min(axis=1)


@dataclass(frozen=True)
class Tracer:
    """The functions take points and the numbers of their regions."""

    level: Callable[[Array, Array], Jet]  # the log-likelihood less its maximum
    are_edges: Callable[[Array, Array], Array]
    is_main: Array  # for each position: whether it is a coefficient of the main formula
    concerns: Array  # and whether it may be traced
    drop: float
    precision: Precision

    def map(self, peaks: Anchors) -> Map:
        peaks = peaks[(peaks.level.value > -self.drop) & peaks.level.is_finite]
        first = self._extended(Map(peaks, peaks[np.arange(0)]), peaks)
        # On a plateau a parameter has no slope, so traces from there miss the ridges along which it moves. They start
        # once more from each region's anchor that is furthest from any limit.
        anchors = first.anchors
        is_fresh = (anchors.level.value > -WELL_INSIDE * self.drop) & ~anchors.near(np.arange(len(peaks))).any(axis=0)
        fresh = np.flatnonzero(is_fresh)
        fresh = fresh[np.argsort(np.linalg.norm(anchors.x[fresh] - anchors.box.origin, axis=1))]
        starts = fresh[np.unique(anchors.owner[fresh], return_index=True)[1]]
        return self._extended(first, anchors[starts]) if len(starts) and self.precision.is_thorough else first

    def confirmed(self, known: Map, searchable: Array, best_with: Search) -> Map:
        """With whatever a search finds in the region when a position is held just beyond its outermost anchor."""
        anchors, box = known.anchors, known.anchors.box
        outermost = np.full((len(box.lower), len(box.origin), 2), -np.inf)
        np.maximum.at(outermost, anchors.owner, box.compressed(anchors.x)[..., None] * [-1, 1])
        beyond = box.origin[:, None] + np.sinh(outermost + _STRIDE) * [-1, 1]
        is_open_to_doubt = (box.lower[..., None] < beyond) & (beyond < box.upper[..., None]) & searchable[:, None]
        is_open_to_doubt &= np.abs(beyond - box.origin[:, None]) < _TRACED_REACH
        if len(anchors) == len(box.lower) or not is_open_to_doubt.any():
            return known
        owners, positions, _ = np.nonzero(is_open_to_doubt)
        found = best_with(owners, positions, beyond[is_open_to_doubt])[1]
        found = found[(-self.drop < found.level.value) & (found.level.value < _ABOVE_PEAK) & found.level.is_finite]
        found = found[~known.is_past_a_saddle(found.x, found.owner)]
        anchors = anchors.joined([found])
        is_new = known.anchors.distances(found.x, found.owner).min(axis=1) > _ANOTHER_RIDGE
        return self._extended(Map(anchors, known.past_saddles), replace(found[is_new], box=box))

    def _extended(self, known: Map, starts: Anchors) -> Map:
        """With the traces from some starts, and with walls where those met an edge."""
        errors = np.linalg.norm(axes_of(starts.level.hessian, least_information=1.0), axis=2)
        start, positions = self._uncertain(errors, len(starts.box.lower))
        if not len(start):
            return known
        starts, signs = starts[start], np.resize([-1, 1], len(start))
        lanes, points = self._walk(starts, positions, signs, errors[start, positions])
        is_kept, wall = np.ones(len(points), bool), np.full(len(start), np.nan)
        paths = [np.flatnonzero(lanes == lane) for lane in range(len(start))]
        lengths = self._lengths_before_edges(points, paths)
        for lane, (position, own, length) in enumerate(zip(positions, paths, lengths, strict=True)):
            if length < len(own):
                is_kept[own[length:]] = False
                wall[lane] = points.x[own[length - 1], position] if length else starts.x[lane, position]
        anchors = known.anchors.joined([points[is_kept & (points.level.value >= -self.drop)]])
        anchors = _walled(anchors, starts.owner, positions, signs, wall)
        # Traces often share a ridge. Of new points that all but coincide, the highest is kept.
        height = np.r_[np.full(len(known.anchors), np.inf), anchors.level.value[len(known.anchors) :]]
        pairs = anchors.pairs_within(_SAME)
        is_repeat = np.isin(np.arange(len(anchors)), pairs[height[pairs] < height[pairs[:, ::-1]]])
        return Map(anchors[~is_repeat], known.past_saddles.joined([points[~is_kept]]))

    def _uncertain(self, errors: Array, regions: int) -> tuple[Array, Array]:
        """The starts and positions to trace, each twice: down and up."""
        uncertainty = np.sqrt(2 * self.drop) * errors * self.concerns
        uncertainty /= np.where(self.is_main, _UNCERTAIN_COEFFICIENT, _UNCERTAIN_LINK)
        count = min(np.count_nonzero(uncertainty > 1), _MOST_TRACED * regions)
        start, positions = np.unravel_index(np.argsort(-uncertainty, axis=None)[:count].repeat(2), uncertainty.shape)
        return start, positions

    def _walk(self, starts: Anchors, positions: Array, signs: Array, errors: Array) -> tuple[Array, Anchors]:
        """The steps of an ascent of each position itself, and the lane of each."""
        box = starts.box
        directions = signs[:, None] * np.eye(len(box.origin))[positions]

        def iterates(x: Array, level: Jet, lanes: Array) -> Iterates:
            target = Jet(np.vecdot(x, directions[lanes]), directions[lanes], np.zeros_like(level.hessian))
            return Iterates(x, level.plus(self.drop), target)

        first, none = iterates(starts.x, starts.level, np.arange(len(starts))), np.arange(0)
        path, last = [(none, first[none])], box.compressed(starts.x)

        def record(lanes: Array, at: Iterates) -> None:
            places = box.compressed(at.x)
            is_new = np.abs(places - last[lanes]).max(axis=1, initial=0.0) > _STRIDE
            last[lanes[is_new]] = places[is_new]
            path.append((lanes[is_new], at[is_new]))

        ascent = ConstrainedAscent(
            lambda x, lanes: iterates(x, self.level(x, starts.owner[lanes]), lanes),
            box[starts.owner],
            problem=np.arange(len(starts)),
            drop=np.full(len(starts), self.drop),
            base=first.target.value,
            ceiling=directions @ box.origin + np.minimum(_TRACED_REACH, 0.99 * box.reach[positions]),
            control=replace(_SHORT_STEPS, iterations=self.precision.tracing_steps),
            on_step=record,
        )
        ascent.run(first, np.sqrt(2 * first.slack.value) / errors, errors * np.sqrt(2 * self.drop) * _FIRST_STEP)
        lanes = np.concatenate([numbers for numbers, _ in path])
        x, slack = np.vstack([each.x for _, each in path]), Jet.join([each.slack for _, each in path])
        return lanes, self._settled(Anchors(x, starts.owner[lanes], slack.plus(-self.drop), box), positions[lanes])

    def _settled(self, points: Anchors, held: Array) -> Anchors:
        """The points moved to the crest of their ridge, where quadratic models are best. One position of each stays."""
        x, level, going = points.x, points.level, np.arange(len(points))
        for _ in range(_SETTLING_STEPS):
            moving = 1 - np.eye(x.shape[1])[held[going]]
            axes = axes_of(level.hessian[going] * outer(moving, moving))
            slopes = along(axes, level.gradient[going] * moving)
            unsettled = np.vecdot(slopes, slopes) / 2 > _SETTLED
            going = going[unsettled]
            if not len(going):
                break
            trial = points.box[points.owner[going]].clip(x[going] + (axes @ slopes[..., None])[unsettled, :, 0])
            there = self.level(trial, points.owner[going])
            better = there.is_finite & (there.value > level.value[going])
            going = going[better]
            x[going], level[going] = trial[better], there[better]
        return points

    def _lengths_before_edges(self, points: Anchors, paths: Sequence[Array]) -> list[int]:
        """How many of each trace's points to keep: all, or those up to the saddle that parts the peak from an edge."""
        heights = [points.level.value[path] for path in paths]
        ends = np.array([np.argmax(np.r_[each, np.inf] > _ABOVE_PEAK) for each in heights])
        lengths = np.array(list(map(len, paths)))
        # A trace that falls all the way passes no saddle, however steep the hazard grows.
        floor = -_NEAR_FLOOR * self.drop
        falls = np.array([(each[-1:] < floor).all() and (np.diff(each) < 0).all() for each in heights])
        ends, suspects = np.where(falls, lengths, ends), np.flatnonzero(~falls)
        while len(suspects := suspects[ends[suspects] > 0]):
            last = [paths[lane][ends[lane] - 1] for lane in suspects.tolist()]
            suspects = suspects[self.are_edges(points.x[last], points.owner[last])]
            ends[suspects] -= 1
        pairs = zip(ends.tolist(), heights, strict=True)
        return [end if end in (0, len(each)) else int(np.argmin(each[:end])) + 1 for end, each in pairs]


def _walled(anchors: Anchors, owners: Array, positions: Array, signs: Array, walls: Array) -> Anchors:
    """With a bound on the position of each trace that has a wall, and NaN marks those without.

    A bound stands beyond every anchor, so that other ridges, which lead to no edge, keep their whole length.
    """
    bounds = {}
    for sign, bound in ((-1, anchors.box.lower), (1, anchors.box.upper)):
        lanes, outermost = (signs == sign) & ~np.isnan(walls), np.full(bound.shape, np.nan)
        np.fmax.at(outermost, (owners[lanes], positions[lanes]), sign * walls[lanes])
        outermost = np.where(np.isnan(outermost), sign * bound, outermost)
        np.maximum.at(outermost, anchors.owner, sign * anchors.x)
        bounds[sign] = sign * outermost
    return replace(anchors, box=replace(anchors.box, lower=bounds[-1], upper=bounds[1]))
