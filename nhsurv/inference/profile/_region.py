"""The region where the log-likelihood is within some drop of its maximum, mapped once for each fit and drop."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, product
from weakref import WeakKeyDictionary

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.floats import LARGEST_SCORE
from nhsurv.calculus.jets import Jet
from nhsurv.data.rows.sample import RIGHT
from nhsurv.estimation.fit import Fit
from nhsurv.estimation.hazard_factor import lone_parameter
from nhsurv.estimation.sandwich import with_subjects_counted_once
from nhsurv.inference.profile._anchors import Anchors
from nhsurv.inference.profile._ascent import Box
from nhsurv.inference.profile._interpolation import FarthestFirst
from nhsurv.inference.profile._thinning import thinned
from nhsurv.inference.profile._threshold import short_of_the_spike
from nhsurv.inference.profile._tracing import Map, Tracer
from nhsurv.inference.profile.precision import Precision
from nhsurv.model.groups import Group, count_events
from nhsurv.model.objective import Objective
from nhsurv.search.edges import show_edges
from nhsurv.search.effort import BEST_ONLY
from nhsurv.search.peaks import find_peaks
from nhsurv.search.staged import needs_stages
from nhsurv.search.summary_rows import summarise_patterns

AT_ONCE = 25  # regions in a batch; each problem is weighed against every anchor, so work grows as the square of this
_FEW_EXPECTED = 0.01  # a number of events that lies within any region
_ROUNDED_LINK = 25.0  # stands for that of a share which was rounded to 0 or 1
_SAMPLED_ROWS, _FEWEST_SAMPLED, _MOST_SAMPLED = 40_000, 16, 256  # of the boundary: rows × points, and points
_NEAR_ORIGIN = 2.0  # no hard edge lies this close
_MANY_SHAPES = 4  # a law with so many parameters has ridges that no trace from its peaks leads to
_MOST_COMBINED = 200  # anchors at which several fits are away from their estimates at once
_SHARED_DROP = 0.7  # the share of the drop that one fit may use at those


class Regions:
    """Of one model on each sample of an objective. It holds no reference to a fit, so that the two are freed together.

    Functions take points x, which are the estimated positions, and the number of each one's sample, its *owner*.
    """

    def __init__(self, objective: Objective, peaks: Array, owners: Array, precision: Precision) -> None:
        """`peaks` are whole points. They start with each sample's estimate, in order."""
        self.objective, self._precision, self.rows = objective, precision, objective.rows
        self._specification, self._free = objective.specification, objective.specification.layout.free
        self.is_mixture = bool(self._specification.family.parts)
        self._estimates = peaks[: len(objective.samples)]
        box = self._box_around(self._estimates[:, self._free])
        box = self._box = short_of_the_spike(objective, self._estimates, box)
        x = box[owners].clip(peaks[:, self._free])
        at_peaks = self._log_likelihood(x, owners, 2)
        self._maxima = at_peaks.value[: len(self._estimates)]
        self.peaks = Anchors(x, owners, at_peaks.plus(-self._maxima[owners]), box)
        self._maps: dict[tuple[float, bytes], Map] = {}

    def upper_bound(self, position: int) -> float:
        """Of an estimated position of the point, in the first sample."""
        return float(self._box.upper[0, list(self._free).index(position)])

    def _box_around(self, estimates: Array) -> Box:
        groups = [group for groups in self.objective.samples for group in groups]
        events = [group for group in groups if group.kind != RIGHT] or groups
        entries = [self._specification.layout.entries[index] for index in self._free]
        rates = np.array([entry.parameter.rate if entry.parameter else 0 for entry in entries])
        origin = -np.median(np.concatenate([group.times[0] for group in events])) * rates
        reach = self._specification.layout.reaches[self._free]
        return Box(origin, reach, np.minimum(origin - reach, estimates), np.maximum(origin + reach, estimates))

    def points(self, x: Array, owners: Array) -> Array:
        points = self._estimates[owners]
        points[:, self._free] = x
        return points

    def _log_likelihood(self, x: Array, owners: Array, order: int) -> Jet:
        value, gradient, hessian = self.objective(self.points(x, owners), owners, order)
        return Jet(value, gradient[:, self._free], hessian[:, self._free[:, None], self._free]) if order else Jet(value)

    def level(self, x: Array, owners: Array) -> Jet:
        """The log-likelihood less its maximum."""
        return self._log_likelihood(x, owners, 2).plus(-self._maxima[owners])

    def height(self, x: Array, owners: Array) -> Array:
        """The value of `level`, without derivatives."""
        return self._log_likelihood(x, owners, 0).value - self._maxima[owners]

    def are_edges(self, x: Array, owners: Array) -> Array:
        result, is_far = np.zeros(len(x), bool), self._box.distance(x) >= _NEAR_ORIGIN
        for owner in np.unique(owners[is_far]).tolist():
            own = is_far & (owners == owner)
            points = self.points(np.vstack([self.peaks.x[owner], x[own]]), np.full(1 + own.sum(), owner))
            at_peak, *result[own] = show_edges(self._specification, self.objective.samples[owner], points)
            # A peak may be that steep and still regular. The sign then cannot tell an edge from the peak's own slopes.
            result[own] &= not at_peak
        return result

    @cached_property
    def searchable(self) -> Array:
        """For each position of x, whether `best_with` is of use: a slot of a law that may have further ridges."""
        specification, family = self._specification, self._specification.family
        needs_more = needs_stages(specification) or family.threshold is not None
        has_one_peak = not family.parents and (family.basis is not None or family.cuts)
        is_worthwhile = not (needs_more or specification.accumulates or has_one_peak)
        return (self._free >= specification.layout.first_slot) & is_worthwhile

    def best_with(self, owners: Array, positions: Array, values: Array) -> tuple[Array, Anchors]:
        """With each position of x held at its value: which holds have a peak, by the whole search, and the highest."""
        held = self.points(np.full((len(owners), len(self._free)), np.nan), owners)
        held[np.arange(len(owners)), self._free[positions]] = values
        samples = [self.objective.samples[owner] for owner in owners]
        found, x = np.flatnonzero(list(map(count_events, samples))), held[:0, self._free]
        if len(found):  # a stratum without events has no peak
            lanes = find_peaks(self._specification, [samples[each] for each in found], held[found], BEST_ONLY).lanes
            searched, best = np.unique(lanes.owner[~lanes.edge], return_index=True)
            found, x = found[searched], lanes.point[~lanes.edge][best][:, self._free]
        return found, Anchors(x, owners[found], self.level(x, owners[found]), self._box)

    def map(self, drop: float, concerns: Array) -> Map:
        """With the ridges of the positions that a question concerns."""
        key = drop, concerns.tobytes()
        if key not in self._maps:
            entries = [self._specification.layout.entries[index] for index in self._free]
            is_main = np.array([entry.is_coefficient and entry.block == "main" for entry in entries])
            tracer = Tracer(self.level, self.are_edges, is_main, concerns, drop, self._precision)
            found = tracer.map(self.peaks)
            if self._precision.is_thorough and np.count_nonzero(self.searchable) >= _MANY_SHAPES:
                found = tracer.confirmed(found, self.searchable & concerns, self.best_with)
            self._maps[key] = found
        return self._maps[key]


def _rivals(fit: Fit) -> list[Array]:
    """The other peaks. A fit without events has none, and lies too far out to climb back from."""
    if not fit.events and (factor := lone_parameter(fit.objective, fit.point, events=0)):
        return [np.where(fit.runoff, factor.link_for(np.log(_FEW_EXPECTED)), fit.point)]
    rivals = []
    for rival in fit.diagnosis.other_maxima:
        links = [entry.to_link(rival.params[entry.name]) for entry in fit.estimated]
        vector = fit.vector.copy()
        vector[fit.layout.free] = np.nan_to_num(links, posinf=_ROUNDED_LINK, neginf=-_ROUNDED_LINK)
        rivals.append(fit.coordinates.to_point(vector))
    return rivals


def rows_of(fit: Fit) -> Sequence[Group]:
    if fit.sampling and fit.flat.size:
        return Objective.of(fit.coordinates, with_subjects_counted_once(fit)).samples[0]
    return fit.objective.samples[0]


def regions_of(fits: Sequence[Fit], precision: Precision) -> Regions:
    """Of one fit; or of one model without covariates on several samples, which have the same forms of row."""
    first, rivals = fits[0], list(map(_rivals, fits))
    cuts = first.specification.family.cuts
    samples = [[summarise_patterns(each, precision.summary_rows, cuts) for each in rows_of(fit)] for fit in fits]
    peaks, owners = np.array([*(fit.point for fit in fits), *chain(*rivals)]), np.arange(len(fits))
    owners = np.r_[owners, owners.repeat(list(map(len, rivals)))]
    return Regions(thinned(first.objective.on(samples), first.point), peaks, owners, precision)


_REGIONS: WeakKeyDictionary[Fit, dict[Precision, Regions]] = WeakKeyDictionary()


def region_of(fit: Fit, precision: Precision) -> Regions:
    known = _REGIONS.setdefault(fit, {})
    if precision not in known:
        known[precision] = regions_of([fit], precision)
    return known[precision]


@dataclass(frozen=True)
class NormalScores:
    """The region of some standard normal coordinates. It reads like `Regions`."""

    count: int
    rows = 1
    is_mixture = False

    def height(self, x: Array, owners: Array) -> Array:
        return -np.vecdot(x, x) / 2

    def level(self, x: Array, owners: Array) -> Jet:
        return Jet(self.height(x, owners), -x, np.tile(-np.eye(self.count), (len(x), 1, 1)))

    def are_edges(self, x: Array, owners: Array) -> Array:
        return np.zeros(len(x), bool)

    def map(self, drop: float, concerns: Array) -> Map:
        axes, reach = np.eye(self.count), np.full(self.count, LARGEST_SCORE)
        x = np.vstack([np.zeros(self.count), axes, -axes]) * np.sqrt(drop)
        owners = np.zeros(len(x), int)
        anchors = Anchors(x, owners, self.level(x, owners), Box(0 * reach, reach, -reach[None], reach[None]))
        return Map(anchors, anchors[np.arange(0)])


@dataclass(frozen=True, eq=False)
class MappedRegion:
    """The region of independent fits, whose log-likelihoods add, down to one drop. Or one batch of `Regions`."""

    parts: Sequence[tuple[Regions | NormalScores, slice]]  # with the place of each in x
    concerns: Array
    drop: float
    precision: Precision

    @property
    def rows(self) -> int:
        return sum(regions.rows for regions, _ in self.parts)

    def level(self, x: Array, owners: Array) -> Jet:
        return self._added([regions.level(x[:, span], owners) for regions, span in self.parts])

    def height(self, x: Array, owners: Array) -> Array:
        return np.sum([regions.height(x[:, span], owners) for regions, span in self.parts], axis=0)

    @property
    def has_edges(self) -> bool:
        """Whether a trace has met one. A mixture has a spike beside every cluster of times."""
        return any(len(each.past_saddles) for each in self._maps) or any(each.is_mixture for each, _ in self.parts)

    def is_astray(self, x: Array, owners: Array) -> Array:
        """Whether each point is on a hard edge, or past the saddle before one."""
        astray = np.zeros(len(x), bool)
        for (regions, span), its_map in zip(self.parts, self._maps, strict=True):
            astray |= its_map.is_past_a_saddle(x[:, span], owners)
            astray[~astray] = regions.are_edges(x[~astray, span], owners[~astray])
        return astray

    @cached_property
    def _maps(self) -> list[Map]:
        return [regions.map(self.drop, self.concerns[span]) for regions, span in self.parts]

    @cached_property
    def anchors(self) -> Anchors:
        return self._maps[0].anchors if len(self._maps) == 1 else self._combined([each.anchors for each in self._maps])

    @cached_property
    def boundary(self) -> tuple[Array, Array]:
        """A sample of it, with the owners, which shows where else an estimand is high."""
        affordable = _SAMPLED_ROWS // (self.rows * len(self.anchors.estimates))
        count = int(np.clip(affordable, _FEWEST_SAMPLED, _MOST_SAMPLED))
        return self.anchors.boundary(self.height, self.drop, count)

    def _added(self, levels: list[Jet]) -> Jet:
        if len(levels) == 1:
            return levels[0]
        total = Jet.zeros(levels[0].value.shape, len(self.concerns), 2)
        for level, (_, span) in zip(levels, self.parts, strict=True):
            total.value[:] += level.value
            total.gradient[:, span], total.hessian[:, span, span] = level.gradient, level.hessian
        return total

    def _combined(self, maps: list[Anchors]) -> Anchors:
        """Each fit's own anchors with the others at their estimates, and combinations of a few from each."""
        units, few = np.eye(len(maps), dtype=int), int(_MOST_COMBINED ** (1 / len(maps)))
        alone = [np.outer(np.arange(len(each)), unit) for each, unit in zip(maps, units, strict=True)]
        together = list(product(*(most_unlike(each, few, self.drop) for each in maps)))
        choices = np.unique(np.vstack([*alone, together]), axis=0)
        chosen = [each[numbers] for each, numbers in zip(maps, choices.T, strict=True)]
        box = Box(*(np.hstack(parts) for parts in zip(*(vars(each.box).values() for each in maps), strict=True)))
        level = self._added([each.level for each in chosen])
        anchors = Anchors(np.hstack([each.x for each in chosen]), chosen[0].owner, level, box)
        return anchors[anchors.level.value > -self.drop]


def most_unlike(anchors: Anchors, count: int, drop: float) -> Array:
    """The estimate and the anchors most unlike it and each other, in place and in height."""
    inner = np.flatnonzero(anchors.level.value > -_SHARED_DROP * drop)
    places = np.column_stack([anchors.box.compressed(anchors.x), 3 * np.sqrt(np.abs(anchors.level.value))])
    return inner[FarthestFirst(places[inner]).take(count, first=0)]
