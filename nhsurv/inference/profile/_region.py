"""The region where the log-likelihood is within some drop of its maximum, mapped once for each fit and drop."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import product
from weakref import WeakKeyDictionary

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.data.rows.sample import RIGHT
from nhsurv.estimation.fit import Fit
from nhsurv.inference.estimands.terms import Space
from nhsurv.inference.profile._anchors import Anchors
from nhsurv.inference.profile._constrained import Box
from nhsurv.inference.profile._surrogate import FarthestFirst
from nhsurv.inference.profile._tracing import Tracer
from nhsurv.inference.profile.precision import USUAL, Precision
from nhsurv.model.groups import arrange
from nhsurv.model.likelihood import Likelihood
from nhsurv.search.edges import is_edge
from nhsurv.search.summary_rows import summarise_patterns

_ROUNDED_LINK = 25.0  # stands for that of a share which was rounded to 0 or 1
_STIFFNESS = 1e3  # of a family's constraints: ascents can follow them, and break them by about 1e-4 at most
_SAMPLED_ROWS, _FEWEST_SAMPLED = 40_000, 16  # of the boundary: rows × points, and the fewest points
_NEAR_ORIGIN = 2.0  # no hard edge lies this close
_MOST_COMBINED = 200  # anchors at which several fits are away from their estimates at once
_SHARED_DROP = 0.7  # the share of the drop that one fit may use at those


class Region:
    """Of one fit. It holds no reference to that fit, so that the two are freed together."""

    def __init__(self, fit: Fit, precision: Precision) -> None:
        self._precision = precision
        specification = self._specification = fit.rebased
        self._point, self._free = fit.point, specification.free
        self._groups = arrange(fit.sample, fit.coordinates)
        rows = [summarise_patterns(each, precision.summary_rows) for each in self._groups]
        self._likelihood = Likelihood(specification, [rows]).softened(_STIFFNESS)
        self.rows = sum(map(len, rows))

        box = self._box = self._box_of(fit)
        peaks = np.clip([fit.point[self._free], *self._rivals(fit)], box.lower, box.upper)
        at_peaks = self._log_likelihood(peaks)
        self._maximum = at_peaks.value[0]
        self._peaks = Anchors(peaks, at_peaks.plus(-self._maximum), box)
        self._maps: dict[tuple[float, bytes], Anchors] = {}

    def _box_of(self, fit: Fit) -> Box:
        events = np.concatenate([group.times[0] for group in self._groups if group.kind != RIGHT])
        origin = -np.median(events) * np.array([each.parameter.rate if each.parameter else 0 for each in fit.estimated])
        centre, reach = fit.point[self._free], fit.specification.reaches[self._free]
        return Box(origin, np.minimum(origin - reach, centre), np.maximum(origin + reach, centre), reach)

    def _rivals(self, fit: Fit) -> list[Array]:
        rivals = []
        for rival in fit.diagnosis.other_maxima:
            links = [entry.to_link(rival.params[entry.name]) for entry in fit.estimated]
            vector = fit.vector.copy()
            vector[self._free] = np.nan_to_num(links, posinf=_ROUNDED_LINK, neginf=-_ROUNDED_LINK)
            rivals.append(fit.coordinates.to_point(vector)[self._free])
        return rivals

    def _points(self, x: Array) -> Array:
        points = np.tile(self._point, (len(x), 1))
        points[:, self._free] = x
        return points

    def _log_likelihood(self, x: Array) -> Jet:
        value, gradient, hessian = self._likelihood(self._points(x), np.zeros(len(x), dtype=int))
        return Jet(value, gradient[:, self._free], hessian[:, self._free[:, None], self._free])

    def level(self, x: Array) -> Jet:
        """The log-likelihood less its maximum."""
        return self._log_likelihood(x).plus(-self._maximum)

    def height(self, x: Array) -> Array:
        """The value of `level`, without derivatives."""
        return self._likelihood(self._points(x), np.zeros(len(x), dtype=int), order=0)[0] - self._maximum

    def is_edge(self, x: Array) -> bool:
        return bool(self._box.distance(x) >= _NEAR_ORIGIN) and self._jumps(x) and not self._estimate_jumps

    @cached_property
    def _estimate_jumps(self) -> bool:
        """A peak may be that steep and still regular. The sign then cannot tell an edge from the peak's own slopes."""
        return self._jumps(self._point[self._free])

    def _jumps(self, x: Array) -> bool:
        return is_edge(self._specification, self._likelihood.samples[0], self._points(x[None])[0])

    def anchors(self, drop: float, concerns: Array) -> Anchors:
        """With the ridges of the positions that a question concerns."""
        key = drop, concerns.tobytes()
        if key not in self._maps:
            entries = [self._specification.entries[index] for index in self._free]
            is_main = np.array([entry.is_coefficient and entry.block == "main" for entry in entries])
            tracer = Tracer(self.level, self.is_edge, is_main, concerns, self._box, drop, self._precision)
            self._maps[key] = tracer.map(self._peaks)
        return self._maps[key]


_REGIONS: WeakKeyDictionary[Fit, dict[Precision, Region]] = WeakKeyDictionary()
_BOUNDARIES: WeakKeyDictionary[Anchors, Array] = WeakKeyDictionary()


def _region_of(fit: Fit, precision: Precision) -> Region:
    known = _REGIONS.setdefault(fit, {})
    if precision not in known:
        known[precision] = Region(fit, precision)
    return known[precision]


class JointRegion:
    """Of independent fits, whose log-likelihoods add."""

    def __init__(self, space: Space, concerns: Array, precision: Precision = USUAL) -> None:
        self._parts = [(_region_of(fit, precision), span) for fit, span in space.spans.items() if fit.k]
        self._concerns, self._precision = concerns, precision
        self._maps: dict[float, Anchors] = {}
        self.rows = sum(region.rows for region, _ in self._parts)

    def level(self, x: Array) -> Jet:
        return self._added([region.level(x[:, span]) for region, span in self._parts])

    def is_edge(self, x: Array) -> bool:
        return any(region.is_edge(x[span]) for region, span in self._parts)

    def anchors(self, drop: float) -> Anchors:
        if drop not in self._maps:
            maps = [region.anchors(drop, self._concerns[span]) for region, span in self._parts]
            self._maps[drop] = maps[0] if len(maps) == 1 else self._combined(maps, drop)
        return self._maps[drop]

    def boundary(self, anchors: Anchors, drop: float) -> Array:
        """A sample of it, which shows where else an estimand is high."""

        def height(x: Array) -> Array:
            return np.sum([region.height(x[:, span]) for region, span in self._parts], axis=0)

        if anchors not in _BOUNDARIES:
            count = int(np.clip(_SAMPLED_ROWS // self.rows, _FEWEST_SAMPLED, self._precision.boundary_points))
            _BOUNDARIES[anchors] = anchors.boundary(height, drop, count)
        return _BOUNDARIES[anchors]

    def _added(self, levels: list[Jet]) -> Jet:
        if len(levels) == 1:
            return levels[0]
        total = Jet.zeros(levels[0].value.shape, len(self._concerns), 2)
        for level, (_, span) in zip(levels, self._parts, strict=True):
            total.value[:] += level.value
            total.gradient[:, span], total.hessian[:, span, span] = level.gradient, level.hessian
        return total

    def _combined(self, maps: list[Anchors], drop: float) -> Anchors:
        """Each fit's own anchors with the others at their estimates, and combinations of a few from each."""
        units, few = np.eye(len(maps), dtype=int), int(_MOST_COMBINED ** (1 / len(maps)))
        alone = [np.outer(np.arange(len(each)), unit) for each, unit in zip(maps, units, strict=True)]
        together = list(product(*(_landmarks(each, few, drop) for each in maps)))
        choices = np.unique(np.vstack([*alone, together]), axis=0)
        chosen = [each[numbers] for each, numbers in zip(maps, choices.T, strict=True)]
        box = Box(*(np.concatenate(parts) for parts in zip(*(vars(each.box).values() for each in maps), strict=True)))
        spans = (span for _, span in self._parts)
        divides = tuple(replace(one, span=span) for each, span in zip(maps, spans, strict=True) for one in each.divides)
        level = self._added([each.level for each in chosen])
        anchors = Anchors(np.hstack([each.x for each in chosen]), level, box, divides)
        return anchors[anchors.level.value > -drop]


def _landmarks(anchors: Anchors, count: int, drop: float) -> Array:
    """The estimate and the anchors most unlike it and each other, in place and in height."""
    roomy = np.flatnonzero(anchors.level.value > -_SHARED_DROP * drop)
    places = np.column_stack([anchors.box.compressed(anchors.x), 3 * np.sqrt(np.abs(anchors.level.value))])
    return roomy[FarthestFirst(places[roomy]).take(count, first=0)]
