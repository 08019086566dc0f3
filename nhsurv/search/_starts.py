"""Where the search begins: a lattice over the shapes, each point moved to the data's own time scale."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.data.rows.sample import INTERVAL, LEFT, RIGHT
from nhsurv.families.definition import Definition, Runoff
from nhsurv.families.extensions import CURE
from nhsurv.model.groups import HAZARD, Group

_MOST_STARTS = 36  # a larger lattice is sampled
_HEADROOM = 3.0  # H at the longest time may start at this multiple of the Nelson-Aalen estimate, plus as much

# The moves in log time among which a start's is looked for: fine near 0, and out to a factor of e^33.
_SHIFTS = 1.5 * np.sinh(np.linspace(-3.8, 3.8, 25))
_LONE_MOVE = 4.0  # a shape moves H less than a rate does, so alone it is moved this many times as far
_PROBED_TIMES, _EXACT = np.linspace(-3, 0, 9), 1e-8  # where, and how closely, a move must equal a change of time

FAR_ALONG = 8.0  # a link this far from its origin is nearly at its limit

_SCATTERS = (1.0, 2.5)  # standard deviations on the link scale: within a start's basin, and beyond it
_QUARTILE = np.log(np.log(4 / 3))  # its log H
_LONGEST_SHIFT = 200.0  # within a rate's reach


def _guessed_times(group: Group) -> Array:
    """The middle of an event's interval, in log time."""
    if group.kind == INTERVAL:
        return (group.times[0] + group.times[1]) / 2
    return group.times[0] - np.log(2) if group.kind == LEFT else group.times[0]


def nelson_aalen(groups: Sequence[Group]) -> tuple[Array, Array, Array]:
    """The rows' log times in order, the events at each, and a rough estimate of H there. Late entry is ignored."""
    times = np.concatenate([_guessed_times(group) for group in groups])
    order = np.argsort(times, kind="stable")  # among ties the events come first, as their groups do
    leaving = np.concatenate([group.counts * (group.kind != HAZARD) for group in groups])[order]
    deaths = np.concatenate([group.counts * (group.kind != RIGHT) for group in groups])[order]
    return times[order], deaths, (deaths / np.maximum(leaving[::-1].cumsum()[::-1], deaths)).cumsum()


class Landmarks(NamedTuple):
    """A rough picture of a sample."""

    typical: float  # the log of the median event time
    level: float  # log H there
    last: float  # the log of the longest time
    total: float  # H there

    @classmethod
    def of(cls, groups: Sequence[Group]) -> "Landmarks":
        times, deaths, cumulative = nelson_aalen(groups)
        middle = deaths.cumsum().searchsorted(deaths.sum() / 2)
        last = max(group.times[0].max() for group in groups)
        return cls(times[middle], np.log(cumulative[middle]), last, cumulative[-1])


def origins(family: Definition, landmarks: Sequence[Landmarks]) -> Array:
    """Samples × slots: the links of a typical law on each sample's time scale."""
    return -np.outer([each.typical for each in landmarks], family.rates)


@lru_cache(maxsize=256)
def _lattice(family: Definition, estimated: tuple[bool, ...]) -> tuple[Array, Array]:
    """The starts for a typical time of 1, and their directions in time."""
    axes = [
        parameter.to_link(parameter.starts) if free else [0.0]
        for parameter, free in zip(family.parameters, estimated, strict=True)
    ]
    shape = [len(axis) for axis in axes]
    chosen = np.random.default_rng(0).choice(prod(shape), min(prod(shape), _MOST_STARTS), replace=False)
    places = np.unravel_index(np.sort(chosen), shape)
    points = np.column_stack([np.take(axis, place) for axis, place in zip(axes, places, strict=True)])
    remote = [np.where(estimated, family.to_links(values), 0.0) for values in family.more_starts]
    points = np.vstack([points, *remote])
    return points, _time_directions(family, points, np.array(estimated))


def _time_directions(family: Definition, links: Array, estimated: Array) -> Array:
    """For each start, the move of its links that speeds time up by a factor e.

    These are the rates' powers, unless other parameters join in, as a does in H = a·t^b.
    """
    rates = np.broadcast_to(family.rates * estimated, links.shape)
    if family.is_scale_family and rates.any():
        return rates
    *by_links, by_time = family.evaluate("log_cumulative", _PROBED_TIMES, list(links.T[..., None]), 1)[1:]
    slopes, wanted = np.nan_to_num(np.stack(by_links, axis=-1)), by_time[..., None]
    directions = rates
    for moving in (estimated, *np.diag(estimated)[::-1]):  # a parameter that can do it alone is preferred
        moves = np.linalg.pinv(slopes * moving) @ wanted * moving[:, None]
        directions = np.where((np.abs(slopes @ moves - wanted) < _EXACT).all(axis=1), moves[..., 0], directions)
    return directions


def _shifts(family: Definition, links: Array, direction: Array, marks: Array) -> tuple[Array, Array]:
    """How far to move each start until its H meets the data's, and whether that can be done.

    It is never moved so far that the longest time becomes absurd.
    """
    typical, level, last, total = marks
    moved = [links[..., slot, None] + _SHIFTS * direction[..., slot, None] for slot in range(links.shape[-1])]
    heights = family.evaluate("log_cumulative", np.array([typical, last]), moved)[0]
    excess = np.maximum(heights[0] - level, heights[1] - np.log(_HEADROOM * (total + 1)))
    miss = np.arcsinh(np.fmax(np.fmin(excess, 1e300), -1e300))  # NaN has overflowed
    crossed = (miss[..., 1:] < 0) != (miss[..., :-1] < 0)
    met = crossed.any(axis=-1, keepdims=True)
    # The crossing nearest to no move at all, or else the least miss.
    nearness = np.where(crossed, np.abs(_SHIFTS[1:] + _SHIFTS[:-1]), np.inf)
    cell = np.where(met, nearness, np.abs(miss[..., 1:])).argmin(axis=-1, keepdims=True)
    low, high = (np.take_along_axis(miss, index, -1) for index in (cell, cell + 1))
    share = np.fmin(np.fmax(low / (low - high), 0.0), 1.0)
    return _SHIFTS[cell] + share * (_SHIFTS[cell + 1] - _SHIFTS[cell]), met


def _fit_to_plateau(family: Definition, links: Array, total: Array) -> None:
    """Multiply the odds of each start's cured share by those of surviving the whole follow-up, in place."""
    slot = family.index(CURE)
    parameter = family.parameters[slot]
    log_odds = special.logit(parameter.from_link(links[..., slot])) - np.log(np.expm1(total))
    links[..., slot] = parameter.to_link(special.expit(log_odds))


def starting_links(
    family: Definition, held: Array, landmarks: Sequence[Landmarks], cure: bool = False, also_unmoved: bool = False
) -> Array:
    """Samples × starts × slots. `held` has the fixed links, and NaN for the others.

    Each start is moved to the data's level. A fixed value can put that out of reach, and the move then ends on a
    plateau, so `also_unmoved` keeps the starts as they were too.
    """
    estimated = np.isnan(held)
    marks = np.transpose(landmarks)[..., None, None]
    lattice, directions = _lattice(family, tuple(estimated))
    links = lattice - marks[0] * directions
    if cure:
        _fit_to_plateau(family, links, marks[-1, ..., 0])
    links = np.where(estimated, links, held)
    shift, met = _shifts(family, links, directions, marks)
    moved = links + shift * directions
    variants = [moved]
    if not (directions.any() and met.any(axis=1).all()):
        # With no rate to turn, as when it is fixed, each other parameter in turn tries to reach the data's level alone.
        for direction in _LONE_MOVE * np.eye(len(held))[estimated]:
            variants.append(moved + _shifts(family, moved, direction, marks)[0] * direction)
    return np.concatenate([*variants, links] if also_unmoved else variants, axis=1)


def limit_starts(law: Definition, family: Definition, held: Array, landmarks: Landmarks, cure: bool) -> Array:
    """Starts × the slots of the `law`: far along each shape of its `family`, wherever that leads to a known limit."""
    size, origin, starts = len(family.parameters), origins(law, [landmarks])[0], []
    for slot, link in product(np.flatnonzero(np.isnan(held[:size]) & (family.rates == 0)), (-FAR_ALONG, FAR_ALONG)):
        for links in starting_links(law, np.where(np.arange(len(held)) == slot, link, held), [landmarks], cure)[0]:
            # A rate that has gone half as far has run off with the shape.
            directions = np.clip(2 * (links - origin)[:size] / FAR_ALONG, -1, 1).astype(int)
            if family.limit(Runoff(list(links[:size]), list(directions), landmarks.last)):
                starts.append(links)
    return np.reshape(starts, (-1, len(held)))


def scattered(family: Definition, held: Array, lattice: Array, landmarks: Sequence[Landmarks], count: int) -> Array:
    """`count` more starts for each sample, strewn about its own by a fixed seed. Each keeps an early quantile."""
    rng, estimated = np.random.default_rng(0), np.isnan(held)
    centres = lattice[:, np.arange(count) % lattice.shape[1]]
    strewn = centres + rng.standard_normal(centres.shape[1:]) * rng.choice(_SCATTERS, (count, 1)) * estimated
    level = np.minimum([[each.level] for each in landmarks], _QUARTILE)
    before, after = (family.log_time(level, list(np.moveaxis(each, -1, 0))) for each in (centres, strewn))
    # A law with a plateau may never reach that level.
    shift = np.clip(np.nan_to_num(after - before, posinf=0.0, neginf=0.0), -_LONGEST_SHIFT, _LONGEST_SHIFT)
    return strewn + shift[..., None] * family.rates * estimated
