"""The region where the log-likelihood is within some drop of its maximum, mapped once for each fit and drop.

The map is a set of *anchors*: the peaks, and points along the profile of each uncertain parameter. So it follows
each ridge out to a limit and back into the family.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from nhsurv._types import Array
from nhsurv.data.sample import RIGHT
from nhsurv.estimation.fit import Fit
from nhsurv.inference._ascent import Ascent, Box, Spots
from nhsurv.inference._jets import Jet
from nhsurv.inference._terms import Space
from nhsurv.model.groups import arrange, summarise
from nhsurv.model.likelihood import Likelihood
from nhsurv.search.edges import EdgeProbe

_SUMMARY_ROWS = 600  # of each kind, where rows without covariates can be summarised as in the search
_COEFFICIENT_REACH = 250.0
_LEAST_INFORMATION = 1.0  # an anchor's quadratic model is trusted for about two units of a link
# A parameter is traced if Wald's interval reaches further than this. Given the shapes, the likelihood is close to
# quadratic in the main coefficients, unless the data all but fail to bound one.
_UNCERTAIN_LINK, _UNCERTAIN_COEFFICIENT = 0.5, 2.0
_MOST_TRACED = 32
_TRACED_REACH = 25.0  # from the origin; beyond it a ridge holds no surprise
_TRACE_STRIDE, _TRACE_GROWTH, _TRACE_TOLERANCE, _TRACE_ITERATIONS = 0.4, 1.6, 0.01, 50
_NEAR_ORIGIN = 2.0  # no hard edge lies this close
_ABOVE_PEAK = 0.02  # a likelihood that passes the fit's by this much is on its way to an edge that was set aside
_MOST_COMBINED = 200  # anchors at which several fits are away from their estimates at once


@dataclass(frozen=True, eq=False)
class Anchors:
    """Points of the region with the log-likelihood's jet, less its maximum. The first is the estimate."""

    x: Array
    level: Jet
    previous: Array  # the anchor that each was reached from; a peak's is itself
    box: Box

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def axes(self) -> Array:
        """Square roots of each anchor's local covariance."""
        return axes_of(self.level)


def axes_of(level: Jet) -> Array:
    curvature, vectors = np.linalg.eigh(-level.hessian)
    return vectors / np.sqrt(np.maximum(np.abs(curvature), _LEAST_INFORMATION))[:, None]


def along(axes: Array, gradient: Array) -> Array:
    return (gradient[..., None, :] @ axes)[..., 0, :]


class Region:
    """Of one fit. It holds no reference to that fit, so that the two are freed together."""

    def __init__(self, fit: Fit) -> None:
        specification = self._specification = fit.specification
        self._point, self._free = fit.point, specification.free
        self._groups = arrange(fit.sample, fit.coordinates)
        if not specification.blocks and fit.sample.frailty_groups is None:
            self._groups = [summarise(each, _SUMMARY_ROWS) if len(each.times) == 1 else each for each in self._groups]
        self._likelihood = Likelihood(specification, [self._groups])
        self.rows = sum(map(len, self._groups))

        self._box = self._box_of(fit)
        self._peaks = np.vstack([fit.point[self._free], self._rivals(fit)])
        self._box = replace(
            self._box,
            lower=np.minimum(self._box.lower, self._peaks[0]),
            upper=np.maximum(self._box.upper, self._peaks[0]),
        )
        self._maximum = 0.0
        self._at_peaks = self.level(self._peaks)
        self._maximum = float(self._at_peaks.value[0])
        self._at_peaks.value[:] -= self._maximum
        self._maps: dict[float, Anchors] = {}

    def _box_of(self, fit: Fit) -> Box:
        events = np.concatenate([group.times[0] for group in self._groups if group.kind != RIGHT])
        parameters = [entry.parameter for entry in fit.estimated]
        origin = -np.median(events) * np.array([each.rate if each else 0 for each in parameters])
        reach = np.array([each.reach if each else _COEFFICIENT_REACH for each in parameters])
        return Box(origin, origin - reach, origin + reach, reach)

    def _rivals(self, fit: Fit) -> Array:
        specification, points = self._specification, []
        for rival in fit.diagnosis.other_maxima:
            vector = fit.vector.copy()
            for index in self._free:
                entry = specification.entries[index]
                vector[index] = entry.to_link(rival.params[entry.name])
            # A share of exactly 0 or 1 is a large link that was rounded.
            vector[self._free] = np.nan_to_num(vector[self._free], posinf=_TRACED_REACH, neginf=-_TRACED_REACH)
            points.append(fit.coordinates.to_point(vector)[self._free])
        return np.clip(np.reshape(points, (len(points), len(self._free))), self._box.lower, self._box.upper)

    def _points(self, x: Array) -> Array:
        points = np.tile(self._point, (len(x), 1))
        points[:, self._free] = x
        return points

    def level(self, x: Array) -> Jet:
        """The log-likelihood less its maximum."""
        value, gradient, hessian = self._likelihood(self._points(x), np.zeros(len(x), dtype=int))
        free = self._free
        return Jet(value - self._maximum, gradient[:, free], hessian[:, free[:, None], free])

    def is_edge(self, x: Array) -> bool:
        if self._box.distance(x) < _NEAR_ORIGIN:
            return False
        return EdgeProbe(self._specification, self._groups, self._points(x[None])[0]).jumps()

    def anchors(self, drop: float) -> Anchors:
        if drop not in self._maps:
            self._maps[drop] = self._map(drop)
        return self._maps[drop]

    def _map(self, drop: float) -> Anchors:
        inside = np.flatnonzero((self._at_peaks.value > -drop) & self._at_peaks.is_finite)
        peaks, at_peaks = self._peaks[inside], self._at_peaks[inside]
        x, levels, previous = [peaks], [at_peaks], [np.arange(len(peaks))]
        cuts: list[tuple[int, int, float]] = []
        for peak, position, sign, trace in self._traces(peaks, at_peaks, drop):
            kept = self._before_edge(trace, drop)
            if kept < len(trace.x):
                cuts.append((position, sign, trace.x[kept - 1, position] if kept else peaks[peak, position]))
            chosen = np.flatnonzero(trace.slack.value[:kept] >= 0)
            first = sum(map(len, x))
            previous.append(np.r_[peak, first + np.arange(len(chosen))][:-1])
            x.append(trace.x[chosen])
            levels.append(trace.slack[chosen].with_value(trace.slack.value[chosen] - drop))
        points, lower, upper = np.vstack(x), self._box.lower.copy(), self._box.upper.copy()
        for position, sign, _ in cuts:
            # Other ridges, which lead to no edge, keep their whole length.
            ends = [*points[:, position], *(end for *side, end in cuts if side == [position, sign])]
            (upper if sign > 0 else lower)[position] = sign * np.max(sign * np.array(ends))
        return Anchors(points, Jet.join(levels), np.concatenate(previous), replace(self._box, lower=lower, upper=upper))

    def _traces(self, peaks: Array, at_peaks: Jet, drop: float) -> list[tuple[int, int, int, Spots]]:
        """From each peak, the way along each uncertain position's profile, up and down."""
        variances = (axes_of(at_peaks) ** 2).sum(axis=2)
        entries = [self._specification.entries[index] for index in self._free]
        is_main = np.array([entry.is_coefficient and entry.block == "main" for entry in entries])
        # The floor on the information keeps every error within 1, so a flat direction is told by its share of that.
        reaches = np.sqrt(2 * max(drop, 2.0) * variances)
        uncertainty = reaches / np.where(is_main, _UNCERTAIN_COEFFICIENT / 2, _UNCERTAIN_LINK)
        ranked = np.argsort(-uncertainty, axis=None)[: min(np.count_nonzero(uncertainty > 1), _MOST_TRACED)]
        if not len(ranked):
            return []
        peak, position = np.unravel_index(ranked.repeat(2), uncertainty.shape)
        signs = np.tile([-1, 1], len(ranked))
        directions = signs[:, None] * np.eye(len(self._free))[position]

        def spots(x: Array, level: Jet, lanes: Array) -> Spots:
            target = Jet(np.vecdot(x, directions[lanes]), directions[lanes], np.zeros_like(level.hessian))
            return Spots(x, Jet(level.value + drop, *level.parts[1:]), target)

        start = spots(peaks[peak], at_peaks[peak], np.arange(len(peak)))
        path: list[tuple[Array, Spots]] = []
        errors = np.sqrt(variances[peak, position])
        Ascent(
            lambda x, lanes: spots(x, self.level(x), lanes),
            self._box,
            np.full(len(peak), drop),
            start.target.value,
            directions @ self._box.origin + np.minimum(_TRACED_REACH, 0.99 * self._box.reach[position]),
            _TRACE_STRIDE,
            _TRACE_GROWTH,
            _TRACE_TOLERANCE,
            _TRACE_ITERATIONS,
            path,
        ).run(start, np.sqrt(2 * start.slack.value) / errors, errors * np.sqrt(2 * drop) / 3)
        if not path:
            return []
        lanes, steps = np.concatenate([each for each, _ in path]), [each for _, each in path]
        x = np.vstack([each.x for each in steps])
        taken = Spots(x, Jet.join([each.slack for each in steps]), Jet.join([each.target for each in steps]))
        return [(peak[lane], position[lane], signs[lane], taken[lanes == lane]) for lane in range(len(peak))]

    def _before_edge(self, trace: Spots, drop: float) -> int:
        """How many of a trace's points to keep: all, or those up to the saddle that parts the peak from a hard edge."""
        heights = trace.slack.value - drop
        above = np.flatnonzero(heights > _ABOVE_PEAK)
        end = above[0] if len(above) else len(heights)
        while end and self.is_edge(trace.x[end - 1]):
            end -= 1
        if end in (0, len(heights)):
            return int(end)
        # A point beside the ridge is lower than the ridge itself by what a Newton step would gain.
        beside = along(axes_of(trace.slack[:end]), trace.slack.gradient[:end])
        return int(np.argmin(heights[:end] + np.vecdot(beside, beside) / 2)) + 1


_REGIONS: WeakKeyDictionary[Fit, Region] = WeakKeyDictionary()


class JointRegion:
    """Of independent fits, whose log-likelihoods add."""

    def __init__(self, space: Space) -> None:
        self.spans = [(_region_of(fit), span) for fit, span in space.spans.items() if span.stop > span.start]
        self.rows = sum(region.rows for region, _ in self.spans)

    def level(self, x: Array) -> Jet:
        return self._added([region.level(x[:, span]) for region, span in self.spans])

    def is_edge(self, x: Array) -> bool:
        return any(region.is_edge(x[span]) for region, span in self.spans)

    def _added(self, levels: list[Jet]) -> Jet:
        if len(levels) == 1:
            return levels[0]
        total = Jet.zeros(levels[0].value.shape, self.spans[-1][1].stop, 2)
        for level, (_, span) in zip(levels, self.spans, strict=True):
            total.value[:] += level.value
            total.gradient[:, span], total.hessian[:, span, span] = level.gradient, level.hessian
        return total

    def anchors(self, drop: float) -> Anchors:
        """Each fit's own with the others at their estimates, and combinations of a few from each."""
        maps = [region.anchors(drop) for region, _ in self.spans]
        if len(maps) == 1:
            return maps[0]
        few = int(_MOST_COMBINED ** (1 / len(maps)))
        alone = [
            np.outer(np.arange(len(each)), unit) for each, unit in zip(maps, np.eye(len(maps), dtype=int), strict=True)
        ]
        choices = np.unique(np.vstack([*alone, list(product(*(_landmarks(each, few, drop) for each in maps)))]), axis=0)
        level = self._added([each.level[chosen] for each, chosen in zip(maps, choices.T, strict=True)])
        inside = level.value > -drop
        x = np.hstack([each.x[chosen] for each, chosen in zip(maps, choices[inside].T, strict=True)])
        box = Box(*(np.concatenate(parts) for parts in zip(*(vars(each.box).values() for each in maps), strict=True)))
        return Anchors(x, level[inside], np.arange(len(x)), box)


def _landmarks(anchors: Anchors, count: int, drop: float) -> Array:
    """The estimate and the anchors most unlike it and each other, among those that leave slack for other fits."""
    roomy = np.flatnonzero(anchors.level.value > -0.7 * drop)
    places = np.column_stack([np.arcsinh(anchors.x - anchors.box.origin), 3 * np.sqrt(np.abs(anchors.level.value))])[
        roomy
    ]
    chosen, distance = [0], linalg.norm(places - places[0], axis=1)
    while len(chosen) < count and distance.any():
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, linalg.norm(places - places[chosen[-1]], axis=1))
    return roomy[chosen]


def _region_of(fit: Fit) -> Region:
    if fit not in _REGIONS:
        _REGIONS[fit] = Region(fit)
    return _REGIONS[fit]
