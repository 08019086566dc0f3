"""Where the search begins: a lattice over the shapes, each point moved to the data's own time scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from nhsurv._types import Array
from nhsurv.data.sample import INTERVAL, LEFT, RIGHT
from nhsurv.families.definition import Definition
from nhsurv.model.groups import Group

_MOST_STARTS = 36
_QUARTILE = np.log(np.log(4 / 3))  # its log H
_SHIFTS = np.sinh(np.linspace(-3.8, 3.8, 25)) * 1.5


@dataclass(frozen=True)
class Landmarks:
    """A rough picture of a sample."""

    typical: float  # the log of the median event time
    level: float  # log H there
    last: float  # the log of the longest time
    ceiling: float  # the largest plausible log H there

    @classmethod
    def of(cls, groups: Sequence[Group]) -> "Landmarks":
        def guess(group: Group) -> Array:
            if group.kind == INTERVAL:
                return (group.times[0] + group.times[1]) / 2
            return group.times[0] - (np.log(2) if group.kind == LEFT else 0)

        times = np.concatenate([guess(group) for group in groups])
        order = np.argsort(times)
        counts = np.concatenate([group.counts for group in groups])[order]
        deaths = np.concatenate([group.counts * (group.kind != RIGHT) for group in groups])[order]
        middle = np.searchsorted(np.cumsum(deaths), deaths.sum() / 2)
        nelson_aalen = np.cumsum(deaths / np.cumsum(counts[::-1])[::-1])
        last = max(group.times[0].max() for group in groups)
        return cls(times[order[middle]], np.log(nelson_aalen[middle]), last, np.log(3 * nelson_aalen[-1] + 3))


@lru_cache(maxsize=256)
def _lattice(family: Definition, estimated: tuple[bool, ...]) -> tuple[Array, Array]:
    """The starts for a typical time of 1, and their directions in time."""
    axes = [
        parameter.to_link(parameter.starts) if free else [0.0]
        for parameter, free in zip(family.parameters, estimated, strict=True)
    ]
    points = np.array(list(product(*axes)))
    if len(points) > _MOST_STARTS:
        points = points[np.sort(np.random.default_rng(0).permutation(len(points))[:_MOST_STARTS])]
    points = np.vstack([points, *(family.to_links(values) for values in family.more_starts)])
    return points, _time_directions(family, points, np.array(estimated))


def rates_of(family: Definition) -> Array:
    return np.array([parameter.rate for parameter in family.parameters], dtype=float)


def origins(family: Definition, landmarks: Sequence[Landmarks]) -> Array:
    """Samples × slots: the links of a typical law on each sample's time scale."""
    return -np.outer([each.typical for each in landmarks], rates_of(family))


def _time_directions(family: Definition, links: Array, estimated: Array) -> Array:
    """For each start, the move of its links that speeds time up by a factor e.

    These are the rates' powers, unless other parameters join in, as a does in H = a·t^b.
    """
    rates = np.broadcast_to(rates_of(family) * estimated, links.shape)
    if family.is_scale_family and rates.any():
        return rates
    *by_links, by_time = family.evaluate("log_cumulative", np.linspace(-3, 0, 9), list(links.T[..., None]), 1)[1:]
    slopes, wanted = np.nan_to_num(np.stack(by_links, axis=-1)) * estimated, by_time[..., None]
    moves = np.linalg.pinv(slopes) @ wanted
    return np.where((np.abs(slopes @ moves - wanted) < 1e-8).all(axis=1), moves[..., 0] * estimated, rates)


def _shifts(family: Definition, links: Array, direction: Array, marks: Array) -> tuple[Array, Array]:
    """How far to move each start until its H meets the data's, and whether that can be done.

    It is never moved so far that the longest time becomes absurd.
    """
    typical, level, last, ceiling = marks
    moved = [links[..., slot, None] + _SHIFTS * direction[..., slot, None] for slot in range(links.shape[-1])]
    heights = family.evaluate("log_cumulative", np.stack([typical, last]), moved)[0]
    miss = np.arcsinh(np.nan_to_num(np.maximum(heights[0] - level, heights[1] - ceiling), nan=1e300))
    crossed = (miss[..., 1:] < 0) != (miss[..., :-1] < 0)
    cell = np.argmin(
        np.where(crossed, np.abs(_SHIFTS[1:] + _SHIFTS[:-1]), 1e3 + np.abs(miss[..., 1:])), -1, keepdims=True
    )
    low, high = (np.take_along_axis(miss, index, -1) for index in (cell, cell + 1))
    share = np.clip(np.nan_to_num(low / (low - high)), 0, 1)
    return _SHIFTS[cell] + share * (_SHIFTS[cell + 1] - _SHIFTS[cell]), crossed.any(axis=-1, keepdims=True)


def starting_links(family: Definition, held: Array, landmarks: Sequence[Landmarks]) -> Array:
    """Samples × starts × slots. `held` has the fixed links, and NaN for the others."""
    estimated = np.isnan(held)
    marks = np.transpose([list(vars(each).values()) for each in landmarks])[..., None, None]
    lattice, directions = _lattice(family, tuple(estimated))
    links = np.where(estimated, lattice - marks[0] * directions, held)
    shift, met = _shifts(family, links, directions, marks)
    links += shift * directions
    if directions.any() and met.any(axis=1).all():
        return links
    # With no rate to turn, as when it is fixed, each other parameter in turn tries to reach the data's level alone.
    variants = [links]
    for direction in 4 * np.eye(len(held))[estimated]:
        variants.append(links + _shifts(family, links, direction, marks)[0] * direction)
    return np.concatenate(variants, axis=1)


def scattered(family: Definition, held: Array, lattice: Array, count: int) -> Array:
    """`count` more starts for each sample, strewn about its own by a fixed seed. Each keeps its lower quartile."""
    rng, estimated = np.random.default_rng(0), np.isnan(held)
    origins = lattice[:, np.arange(count) % lattice.shape[1]]
    strewn = origins + rng.standard_normal(origins.shape[1:]) * rng.choice([1.0, 2.5], (count, 1)) * estimated
    before, after = (family.log_time(_QUARTILE, list(np.moveaxis(each, -1, 0))) for each in (origins, strewn))
    return strewn + np.clip(np.nan_to_num(after - before), -200, 200)[..., None] * rates_of(family) * estimated
