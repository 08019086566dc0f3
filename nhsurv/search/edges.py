"""Telling a hard edge from a peak or a true limit.

Some families gain likelihood by moving the end of their support onto an observation, or by a spike in the hazard.
Either way the hazard all but jumps, or grows ever steeper on the way out. At a true limit the whole curve settles.

Distances are in log time, as shares of its standard deviation among the events. Changes are in log hazard.
"""

from collections.abc import Sequence

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT, RIGHT
from nhsurv.model.exposure import equivalent_times
from nhsurv.model.groups import HAZARD, Group, by_stratum, count_events
from nhsurv.model.specification import Specification
from nhsurv.search.newton import Lanes

_PROBES = 400  # the events next to which the hazard is looked at, the first and the last among them
_TIED, _TIED_SPREAD = 1e-12, 0.01  # events closer than the first are given the second as their spread

_NEAR, _JUMP = 0.001, 0.3  # no smooth law changes by so much over so short a distance

# A corner is a second difference this large, over a distance that the events cannot resolve: one over the number of
# their distinct times, within these bounds. A Weibull has none, and a Fréchet at its first event a tenth of it.
_CORNER, _RESOLUTIONS = 0.5, (0.01, 0.1)
_MOST_GRID_POINTS = 4000
_NEGLIGIBLE = 7.0  # where t·h is under a thousandth of its largest value, its shape does not matter

_OUTSIDE = 0.25  # how far beyond the first and the last event the hazard is followed
# Falls before the first event, over that distance and over a whole spread, beyond those of a Fréchet law.
_STEEP_FALL, _DEEP_FALL = 5.0, 200.0
_STEEP = 1.0  # a smaller change outside the events is harmless, whether or not it grows
# On the way out a settled change grows by less than half of itself. Where the hazard stops short and does not shoot up,
# an edge's grows only as the log of the distance, so a large change may grow by no more than a half and a twentieth.
_SETTLED_SHARE, _SETTLED_GROWTH, _SETTLED_SHARE_OF_LARGE = 0.5, 0.5, 0.05

NEAREST_EDGE = 3.0  # from the origin, on the link scale
_FAR_OUT = 40.0  # from the origin, on the link scale: here a lane's way out is clear before it has converged
_POOR_START = 1e3  # a lane that still promises this gain for each event is a poor start: steep too, but no edge


def _log_background(group: Group) -> Array:
    return -group.extra("background") if "background" in group.extras else np.full(len(group), -np.inf)


def _time_shift(specification: Specification, links: Sequence[Array], centre: Sequence[Array]) -> Array | float:
    """How much longer each row lives than one with the average covariates, in log time."""
    loading = specification.layout.main_loading * [np.isfinite(link).all() for link in centre]
    if not specification.is_on_time or not loading.any():
        return 0.0
    rate = np.abs(loading).argmax()
    return (links[rate] - centre[rate]) / loading[rate]


def _without_factor(specification: Specification, links: Sequence[Array], centre: Sequence[Array]) -> Sequence[Array]:
    """The links that shape a row's hazard in time. A factor on it brings the row no closer to the support's end."""
    is_factor = (specification.layout.main_loading != 0) & (not specification.is_on_time)
    return [middle if flag else link for link, middle, flag in zip(links, centre, is_factor, strict=True)]


class _Hazards:
    """The hazards of some points among the events of one stratum. Arrays are points × events.

    An interval's event is put at its upper end.
    """

    def __init__(self, specification: Specification, groups: Sequence[Group], points: Array) -> None:
        self.specification, self.family, self.points = specification, specification.slots, points
        events = [group for group in groups if group.kind != RIGHT]
        ends = [equivalent_times(specification, group, points)[len(group.bounds) - 1] for group in events]
        rank = residual = times = np.hstack(ends)
        counts = np.concatenate([group.counts for group in events])
        shares = counts / counts.sum()
        designs = [np.concatenate(each) for each in zip(*(group.designs for group in events), strict=True)]
        self.centre = specification.layout.links(points, [(shares @ design)[None] for design in designs])
        if designs:
            links = specification.layout.links(points, designs)
            rank = self.family.log_cumulative(rank, _without_factor(specification, links, self.centre))
            residual = residual - _time_shift(specification, links, self.centre)
        self.first, self.last = residual.min(axis=1), residual.max(axis=1)
        deviation = np.sqrt((residual - (residual @ shares)[:, None]) ** 2 @ shares)
        self.spread = np.where(self.last - self.first > _TIED, deviation, _TIED_SPREAD)

        rows = np.argsort(rank, axis=1)
        if len(counts) > _PROBES:
            rows = rows[:, np.linspace(0, len(counts) - 1, _PROBES).astype(int)]
        self.times, self.designs = np.take_along_axis(times, rows, 1), [design[rows] for design in designs]
        self.is_exact = np.repeat([group.kind in (EXACT, HAZARD) for group in events], list(map(len, events)))[rows]
        # An excess hazard may fade away as steeply as it likes where the background explains the events.
        self.background = np.concatenate([_log_background(group) for group in events])[rows]

    def _log_hazards(self, events: list[int] | slice, offsets: Array, order: int = 0) -> list[Array]:
        """At some events and then at offsets from them: the whole hazard's log, and at order 1 its derivatives."""
        links = self.specification.layout.links(self.points, [design[:, events] for design in self.designs])
        offsets = np.vstack([np.zeros(offsets.shape[1]), offsets])[:, None]
        times = self.times[:, events] + self.spread[:, None] * offsets
        own, *slopes = self.family.evaluate("log_hazard", times, links, order)
        if not self.specification.excess:
            return [own, *slopes]
        whole = np.logaddexp(own, self.background[:, events])
        share = np.exp(own - whole)
        return [whole, *(np.where(share > 0, share * slope, 0.0) for slope in slopes)]

    def jumps(self) -> Array:
        """Whether the hazard all but jumps: next to an event, or at a corner between them."""
        result = self._jumps_at_an_event()
        if not result.all():
            result[~result] = self._have_corners(np.flatnonzero(~result))
        return result

    def _jumps_at_an_event(self) -> Array:
        heights = self._log_hazards(slice(None), np.array([[-_NEAR], [_NEAR]]))[0]
        relative = (heights + self.times).max(axis=0)
        matters = self.is_exact | ~(relative < relative.max(axis=1, keepdims=True) - _NEGLIGIBLE)
        return ~(np.abs(heights[1:] - heights[0]).max(axis=(0, 2), where=matters, initial=0.0) < _JUMP)

    def _have_corners(self, points: Array) -> Array:
        """Whether, anywhere among the events, the hazard turns down more sharply than they can show."""
        first, last = self.first[points, None], self.last[points, None]
        distinct = 1 + np.count_nonzero(np.diff(np.sort(self.times[points])), axis=1, keepdims=True)
        distance = self.spread[points, None] * np.clip(1 / distinct, *_RESOLUTIONS)
        step = np.maximum(distance / 2, (last - first) / _MOST_GRID_POINTS)
        ends = np.ceil((last - first) / step) + 4
        places = np.arange(-3, ends.max())  # a point with a shorter grid repeats its last
        grid = first + step * np.minimum(places, ends - 1)
        heights = self.family.evaluate("log_hazard", grid, [link[points] for link in self.centre])[0]
        if self.specification.excess:
            heights = np.logaddexp(heights, np.median(self.background[points], axis=1, keepdims=True))
        heights = heights + grid
        heights = np.maximum(heights, heights.max(axis=1, keepdims=True) - _NEGLIGIBLE)
        bends = 2 * heights[:, 2:-2] - heights[:, :-4] - heights[:, 4:]
        return bends.max(axis=1, where=places[4:] < ends, initial=0.0) > _CORNER

    def has_threshold(self) -> Array:
        """Whether the hazard sets in abruptly before the first event, far more so than a Fréchet law's does."""
        at, *before = self._log_hazards([0], np.array([[-_OUTSIDE], [-1.0]]))[0][..., 0]
        return ~((at - before[0] < _STEEP_FALL) & (at - before[1] < _DEEP_FALL))

    def is_steepening(self, ways_out: Array, arrived: Array) -> Array:
        """Whether the hazard just outside the events would keep changing if the point went as far again.

        A point that has not `arrived` may still be crossing to its ridge, so only a larger change marks an edge.
        """
        ends = [0, -1]
        outputs = self._log_hazards(ends, np.array([[-_OUTSIDE, _OUTSIDE]]), order=1)
        change, *by_links, _ = (outside - at for at, outside in outputs)
        slopes = self.specification.layout.chain(by_links, [design[:, ends] for design in self.designs])
        growth, size = np.vecdot(slopes, ways_out[:, None]), np.abs(change)
        allowed = np.minimum(_SETTLED_SHARE * size, _SETTLED_GROWTH + _SETTLED_SHARE_OF_LARGE * size)
        settled = growth * np.sign(change) < allowed
        harmless = size < np.where(arrived, _STEEP, _STEEP_FALL)[:, None]
        # Rounding spoils the growth of a very deep fall.
        return (change[:, 0] < -_DEEP_FALL) | ~(settled | harmless).all(axis=1)


def _by_stratum(specification: Specification, groups: Sequence[Group], points: Array, away: Array) -> list[_Hazards]:
    """It is enough that one stratum shows the signs of an edge. Only one that is far enough `away` can."""
    layout, is_far = specification.layout, np.zeros(points.shape[1], bool)
    is_far[layout.free] = np.abs(away).max(axis=0) > NEAREST_EDGE
    may_be_edge = is_far[layout.baselines].any(axis=1) | is_far[layout.coefficients].any()
    strata = by_stratum(specification, groups, np.flatnonzero(may_be_edge))
    return [_Hazards(specification, rows, points) for rows in strata if count_events(rows)]


def show_edges(specification: Specification, groups: Sequence[Group], points: Array) -> Array:
    """Whether each point alone shows a hard edge, wherever the likelihood leads from there."""
    result = np.zeros(len(points), bool)
    for rows in by_stratum(specification, groups) if specification.has_edges else ():
        if count_events(rows) and not result.all():
            result[~result] = _Hazards(specification, rows, points[~result]).jumps()
    return result


def are_edges(
    specification: Specification, groups: Sequence[Group], lanes: Lanes, away: Array, tolerance: float, final: bool
) -> Array:
    """Which of one sample's lanes are at an edge or bound for one. `away` is how far they are from the origin."""
    free, strata = specification.layout.free, _by_stratum(specification, groups, lanes.point, away)
    if not strata:
        return np.zeros(len(lanes), bool)
    model, can_move = lanes.quadratic(free), lanes.lower < lanes.upper
    model.pinned &= can_move  # what is held is not on its way out
    is_irregular, arrived = model.irregular(tolerance), lanes.converged & final
    edges = np.any([each.jumps() for each in strata], axis=0)
    # A mixture's hazard has a corner wherever a narrow part dies out. Only an exact time can reward a spike there.
    if specification.family.parts and not any(each.is_exact.any() for each in strata):
        edges &= ~lanes.converged | is_irregular
    if (stalled := ~edges & arrived & model.stalled(tolerance)).any():  # short of a peak, so the way out is unknown
        edges |= stalled & np.any([each.has_threshold() for each in strata], axis=0)
    if (leaving := ~edges & is_irregular & (arrived | (np.abs(away).max(axis=1) > _FAR_OUT))).any():
        ways_out = np.zeros(lanes.point.shape)
        for lane in np.flatnonzero(leaving).tolist():
            outward = model.split(lane, lanes.hessian[lane], tolerance)[1]
            ways_out[lane, free] = outward @ (away[lane] @ outward) * can_move[lane]
        edges |= leaving & np.any([each.is_steepening(ways_out, arrived) for each in strata], axis=0)
    return edges & (model.promise < _POOR_START * count_events(groups))
