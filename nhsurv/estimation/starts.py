"""Where the search begins: a lattice over the shapes, each point moved to the data's own time scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from nhsurv._types import Array
from nhsurv.estimation.groups import Group
from nhsurv.estimation.sample import INTERVAL, LEFT, RIGHT
from nhsurv.families._family import Family

_MOST_STARTS = 36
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
def _lattice(family: Family, estimated: tuple[bool, ...]) -> Array:
    axes = [
        parameter.to_link(parameter.starts) if free else [0.0]
        for parameter, free in zip(family._parameters, estimated, strict=True)
    ]
    points = np.array(list(product(*axes)))
    if len(points) > _MOST_STARTS:
        points = points[np.sort(np.random.default_rng(0).permutation(len(points))[:_MOST_STARTS])]
    return np.vstack([points, *(family._to_links(values) for values in family._more_starts)])


def rates_of(family: Family) -> Array:
    return np.array([parameter.rate for parameter in family._parameters], dtype=float)


def starting_links(family: Family, held: Array, landmarks: Sequence[Landmarks]) -> Array:
    """Samples × starts × slots. `held` has the fixed links, and NaN for the others."""
    estimated = np.isnan(held)
    typical, level, last, ceiling = np.transpose([list(vars(each).values()) for each in landmarks])[..., None, None]
    rates = rates_of(family) * estimated
    links = np.where(estimated, _lattice(family, tuple(estimated)) - typical * rates, held)
    if not rates.any():
        return links
    # Speed every start up or down until its H meets the data's, but never so far that the longest time is absurd.
    moved = [links[..., slot, None] + _SHIFTS * rate for slot, rate in enumerate(rates)]
    heights = family._evaluate("log_cumulative", np.stack([typical, last]), moved)[0]
    miss = np.arcsinh(np.nan_to_num(np.maximum(heights[0] - level, heights[1] - ceiling), nan=1e300))
    above = np.clip(np.count_nonzero(miss < 0, axis=-1, keepdims=True), 1, len(_SHIFTS) - 1)
    low, high = (np.take_along_axis(miss, index, -1) for index in (above - 1, above))
    share = np.clip(np.nan_to_num(low / (low - high)), 0, 1)
    return links + (_SHIFTS[above - 1] + share * (_SHIFTS[above] - _SHIFTS[above - 1])) * rates
