"""The map of a region: its peaks, and points along the profile of each uncertain parameter.

So it follows each ridge out to a limit and back into the family, and stops at the saddle before a hard edge.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet, outer
from nhsurv.inference.profile._anchors import ROOMY, Anchors, Divide, along, axes_of
from nhsurv.inference.profile._constrained import Box, ConstrainedAscent, Iterates, StepControl
from nhsurv.inference.profile.precision import Precision

# A parameter is traced if Wald's interval reaches further than this. Given the shapes, the likelihood is close to
# quadratic in the main coefficients, unless the data all but fail to bound one.
_UNCERTAIN_LINK, _UNCERTAIN_COEFFICIENT = 0.5, 1.0
_LEAST_DROP = 2.0  # for that test; a plateau may lie within a small drop, however far it leads
_MOST_TRACED = 48  # pairs of a start and a position, the most uncertain first
_TRACED_REACH = 25.0  # from the origin; beyond it a ridge holds no surprise
_SHORT_STEPS = StepControl(stride=0.4, growth=1.6, tolerance=0.01)  # which leave many anchors
_FIRST_STEP = 1 / 3  # of Wald's interval
_SETTLING_STEPS, _SETTLED = 4, 1e-2  # the gain in log-likelihood below which a point is on its ridge
_ABOVE_PEAK = 0.02  # a likelihood that passes the fit's by this much is on its way to an edge that was set aside
_NEAR_FLOOR = 0.5  # a trace that ends below this share of the drop has left the peak for good
_SAME, _STRIDE = 0.15, 0.3  # the least distances between any two anchors, and between those of one trace


@dataclass(frozen=True)
class _Trace:
    """The way from a start along one position's profile, up (sign 1) or down."""

    start: Array
    position: int
    sign: int
    points: Anchors


@dataclass(frozen=True)
class Tracer:
    level: Callable[[Array], Jet]  # the log-likelihood less its maximum
    is_edge: Callable[[Array], bool]
    is_main: Array  # for each position: whether it is a coefficient of the main formula
    concerns: Array  # and whether it may be traced
    box: Box
    drop: float
    precision: Precision

    def map(self, peaks: Anchors) -> Anchors:
        peaks = peaks[(peaks.level.value > -self.drop) & peaks.level.is_finite]
        anchors = self._extended(peaks, peaks)
        # On a plateau a parameter has no slope, so traces from there miss the ridges along which it moves. They start
        # once more from the anchor that is furthest from any limit.
        is_fresh = (anchors.level.value > -ROOMY * self.drop) & ~anchors.are_near[: len(peaks)].any(axis=0)
        if not (self.precision.retraces and is_fresh.any()):
            return anchors
        remoteness = np.where(is_fresh, np.linalg.norm(anchors.x - self.box.origin, axis=1), np.inf)
        return self._extended(anchors, anchors[np.array([remoteness.argmin()])])

    def _extended(self, anchors: Anchors, starts: Anchors) -> Anchors:
        """With the traces from some starts, and with walls where those met an edge."""
        parts, walls, past = [anchors], [], [each.past for each in anchors.divides]
        for trace in self._traces(starts):
            kept = trace.points[np.arange(self._length_before_edge(trace.points))]
            if len(kept) < len(trace.points):
                walls.append((trace.position, trace.sign, kept.x[-1] if len(kept) else trace.start))
                past.append(trace.points.x[len(kept) :])
            parts.append(kept[kept.level.value >= -self.drop])
        x = np.vstack([each.x for each in parts])
        # A wall stands beyond every anchor, so that other ridges, which lead to no edge, keep their whole length.
        lower, upper = np.minimum(anchors.box.lower, x.min(axis=0)), np.maximum(anchors.box.upper, x.max(axis=0))
        for position, sign, _ in walls:
            ends = [*x[:, position], *(end[position] for *side, end in walls if side == [position, sign])]
            (upper if sign > 0 else lower)[position] = sign * np.max(sign * np.array(ends))
        box = replace(self.box, lower=lower, upper=upper)
        divides = (Divide(x, np.vstack(past), box, slice(None)),) if past else ()
        more = Anchors(x, Jet.join([each.level for each in parts]), box, divides)
        # Traces often share a ridge. Of new points that all but coincide, the highest is kept.
        height = np.r_[np.full(len(anchors), np.inf), more.level.value[len(anchors) :]]
        return more[~((more.distances(x) < _SAME) & (height > height[:, None])).any(axis=1)]

    def _traces(self, starts: Anchors) -> list[_Trace]:
        errors = np.linalg.norm(axes_of(starts.level.hessian, least_information=1.0), axis=2)
        uncertainty = np.sqrt(2 * max(self.drop, _LEAST_DROP)) * errors * self.concerns
        uncertainty /= np.where(self.is_main, _UNCERTAIN_COEFFICIENT, _UNCERTAIN_LINK)
        ranked = np.argsort(-uncertainty, axis=None)[: min(np.count_nonzero(uncertainty > 1), _MOST_TRACED)]
        start, positions = np.unravel_index(ranked.repeat(2), uncertainty.shape)
        signs = np.tile([-1, 1], len(ranked))
        path = self._walk(starts[start], positions, signs, errors[start, positions])
        if not path:
            return []
        lanes = np.concatenate([numbers for numbers, _ in path])
        x, slack = np.vstack([iterates.x for _, iterates in path]), Jet.join([iterates.slack for _, iterates in path])
        points = self._settled(x, slack.plus(-self.drop), positions[lanes])
        return [
            _Trace(starts.x[start[lane]], positions[lane], signs[lane], points[lanes == lane])
            for lane in range(len(start))
        ]

    def _walk(self, starts: Anchors, positions: Array, signs: Array, errors: Array) -> list[tuple[Array, Iterates]]:
        """The steps of an ascent of each position itself."""
        directions = signs[:, None] * np.eye(len(self.box.origin))[positions]

        def iterates(x: Array, level: Jet, lanes: Array) -> Iterates:
            target = Jet(np.vecdot(x, directions[lanes]), directions[lanes], np.zeros_like(level.hessian))
            return Iterates(x, level.plus(self.drop), target)

        first = iterates(starts.x, starts.level, np.arange(len(starts)))
        path: list[tuple[Array, Iterates]] = []
        last = self.box.compressed(starts.x)

        def record(lanes: Array, at: Iterates) -> None:
            places = self.box.compressed(at.x)
            is_new = np.abs(places - last[lanes]).max(axis=1, initial=0.0) > _STRIDE
            last[lanes[is_new]] = places[is_new]
            path.append((lanes[is_new], at[is_new]))

        ascent = ConstrainedAscent(
            lambda x, lanes: iterates(x, self.level(x), lanes),
            self.box,
            problem=np.arange(len(starts)),
            drop=np.full(len(starts), self.drop),
            base=first.target.value,
            ceiling=directions @ self.box.origin + np.minimum(_TRACED_REACH, 0.99 * self.box.reach[positions]),
            control=replace(_SHORT_STEPS, iterations=self.precision.tracing_steps),
            on_step=record,
        )
        ascent.run(first, np.sqrt(2 * first.slack.value) / errors, errors * np.sqrt(2 * self.drop) * _FIRST_STEP)
        return path

    def _settled(self, x: Array, level: Jet, held: Array) -> Anchors:
        """The points moved to the crest of their ridge, where quadratic models are best. One position of each stays."""
        going = np.arange(len(x))
        for _ in range(_SETTLING_STEPS):
            moving = 1 - np.eye(x.shape[1])[held[going]]
            axes = axes_of(level.hessian[going] * outer(moving, moving))
            slopes = along(axes, level.gradient[going] * moving)
            unsettled = np.vecdot(slopes, slopes) / 2 > _SETTLED
            going = going[unsettled]
            if not len(going):
                break
            trial = np.clip(x[going] + (axes @ slopes[..., None])[unsettled, :, 0], self.box.lower, self.box.upper)
            there = self.level(trial)
            better = there.is_finite & (there.value > level.value[going])
            going = going[better]
            x[going], level[going] = trial[better], there[better]
        return Anchors(x, level, self.box)

    def _length_before_edge(self, points: Anchors) -> int:
        """How many of a trace's points to keep: all, or those up to the saddle that parts the peak from a hard edge."""
        heights = points.level.value
        if len(heights) and heights[-1] < -_NEAR_FLOOR * self.drop and (np.diff(heights) < 0).all():
            return len(heights)  # it falls all the way, so it passes no saddle, however steep the hazard grows
        above = np.flatnonzero(heights > _ABOVE_PEAK)
        end = int(above[0]) if len(above) else len(heights)
        while end and self.is_edge(points.x[end - 1]):
            end -= 1
        return end if end in (0, len(heights)) else int(np.argmin(heights[:end])) + 1
