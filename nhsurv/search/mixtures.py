"""What the search adds for a mixture or a series: starts from splits of the data, and the order of like parts."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT, RIGHT
from nhsurv.families.definition import Definition
from nhsurv.families.mixing import spans
from nhsurv.model.exposure import without_histories
from nhsurv.model.groups import Group, Samples
from nhsurv.model.objective import Objective
from nhsurv.model.specification import Specification
from nhsurv.search._starts import Landmarks, nelson_aalen, starting_links
from nhsurv.search.effort import NEGLIGIBLE_GAIN
from nhsurv.search.newton import Lanes, begin, climb

# One part starts with the events between two ranks, as shares of all events, and the other part with the rest.
_SPLITS = np.array(
    [
        *((-1, end) for end in (0.03, 0.1, 0.25, 0.5, 0.75, 0.92)),
        *((start, start + 0.2) for start in (0.05, 0.2, 0.35, 0.5, 0.65, 0.8)),
        *((0.1, 0.6), (0.2, 0.8), (0.4, 0.9), (0.6, 2), (0.93, 2)),
    ]
)
_SOFTNESS = 0.015  # a split fades over so many ranks, so that no part starts as a spike
_LEAST_SHARE = 1e-5  # of any event, that each part keeps
_ITERATIONS = 12  # for a part by itself, which need only come near its events
_REACH = 3.5  # how far its links may go from their starts
_SPLINE_REACH = 40.0  # a spline's links are no logs, so they must go further
_LOG_MEDIAN = np.log(np.log(2))  # log H there


def _fitted(part: Definition, samples: Samples) -> Array:
    """Samples × links."""
    specification = Specification(part).rebased  # a part without rates has a factor on time too, which is held
    layout = specification.layout
    starts = starting_links(specification.slots, layout.held, [Landmarks.of(groups) for groups in samples])
    owners = np.arange(len(samples)).repeat(starts.shape[1])
    middle = np.median(starts, axis=1)[:, layout.free]
    reach = np.array([_REACH if each.generic is None else _SPLINE_REACH for each in part.parameters])
    objective = Objective(specification, samples)
    lanes = begin(objective, starts.reshape(len(owners), -1), owners, (middle - reach, middle + reach))
    climb(objective, lanes, NEGLIGIBLE_GAIN, _ITERATIONS)
    best = lanes.value.reshape(len(samples), -1).argmax(axis=1)
    links = lanes.point.reshape(starts.shape)[range(len(samples)), best, : len(part.parameters)]
    return np.transpose(specification.family.stated_links(list(links.T)))


def _split(family: Definition, groups: Sequence[Group]) -> tuple[Samples, Samples, Array]:
    """For each of the `_SPLITS`: the rows within it, the other rows, and the logit of its share.

    In a series, each part has survived until the other's events.
    """
    times, deaths, cumulative = nelson_aalen(groups)
    masses, ranks = -np.diff(np.exp(-cumulative), prepend=1.0), (deaths.cumsum() - deaths / 2) / deaths.sum()
    last, failed, size = times[-1:], deaths > 0, deaths.sum() / masses.sum()
    times, masses, ranks = times[failed], masses[failed], ranks[failed]
    within = special.expit((ranks - _SPLITS[:, :1]) / _SOFTNESS) * special.expit((_SPLITS[:, 1:] - ranks) / _SOFTNESS)
    within = np.clip(within, _LEAST_SHARE, 1 - _LEAST_SHARE)
    survivors = Group(RIGHT, False, (last,), size * np.exp(-cumulative[-1:]))

    def side(shares: Array, has_survivors: bool) -> list[Group]:
        own = Group(EXACT, False, (times,), size * masses * shares)
        if family.parts:
            return [own, survivors] if has_survivors else [own]
        return [own, Group(RIGHT, False, (np.r_[times, last],), np.r_[size * masses * (1 - shares), survivors.counts])]

    inside, outside = [side(each, False) for each in within], [side(1 - each, True) for each in within]
    return inside, outside, special.logit(within @ masses)


def split_starts(family: Definition, samples: Samples) -> Array:
    """Samples × starts × the links of a mixture or a series: for each split, the parts that fit its two sides best."""
    insides, outsides, shares = zip(*(_split(family, groups) for groups in samples), strict=True)
    inside, outside = list(chain(*insides)), list(chain(*outsides))
    share, (one, two) = np.concatenate(shares)[:, None], family.parents
    starts = [np.hstack([share, _fitted(one, inside), _fitted(two, outside)])]
    if one != two:
        starts.append(np.hstack([-share, _fitted(one, outside), _fitted(two, inside)]))
    links = np.hstack([each.reshape(len(samples), len(_SPLITS), -1) for each in starts])
    links = links[..., -len(family.parameters) :]  # a series has no share
    return links if family.rotation is None else links @ family.rotation.T


def _mirror(specification: Specification) -> tuple[Array, Array] | None:
    """The positions and signs that exchange two like parts, unless the model tells them apart."""
    parts, entries = specification.family.parts, specification.layout.entries
    if not specification.family.has_like_parts:
        return None
    names, size = specification.family.parameter_names, len(parts[0].parameters)
    partners = dict(zip(names[1:], [*names[1 + size :], *names[1 : 1 + size]], strict=True))
    places = {(entry.block, entry.column): index for index, entry in enumerate(entries)}
    positions = [places.get((partners.get(entry.block, entry.block), entry.column)) for entry in entries]
    if None in positions:
        return None
    signs, held = np.array([-1 if entry.block == names[0] else 1 for entry in entries]), specification.layout.held
    is_symmetric = np.array_equal(held, signs * held[np.array(positions)], equal_nan=True)
    return (np.array(positions), signs) if is_symmetric else None


def _by_part(family: Definition, links: Sequence[Array]) -> list[tuple[Definition, list[Array]]]:
    """Each part with its own links, from those of the mixture."""
    links = family.stated_links(links[: len(family.parameters)])
    return [(part, links[span]) for part, span in zip(family.parts, spans(family.parts), strict=True)]


def are_in_order(family: Definition, links: Sequence[Array]) -> Array:
    """Whether the first of two like parts has the shorter median, as a fit's has."""
    first, second = (part.log_time(_LOG_MEDIAN, own) for part, own in _by_part(family, links))
    return ~(first > second)


def events_by_part(specification: Specification, groups: Sequence[Group], point: Array) -> Array:
    """The expected number of the events that came from each part, given their times."""
    totals = np.zeros(2)
    for group in (each for each in without_histories(specification, groups, point) if each.kind != RIGHT):
        links = specification.layout.links(point, group.designs)
        one, two = (
            part.evaluate("log_density", group.bounds[-1], own)[0]
            for part, own in _by_part(specification.family, links)
        )
        totals += special.expit(np.outer([1, -1], links[0] + one - two)) @ group.counts
    return totals


def reordering(specification: Specification, points: Array) -> tuple[Array, Array]:
    """For each point (L × P), the positions and signs that put two like parts in order. Done twice, they undo it.

    The first part then has the shorter median, in each stratum and at the average covariates.
    """
    unmoved, is_swapped = np.arange(points.shape[1]), np.zeros(points.shape, bool)
    mirror = _mirror(specification)
    partners, signs = mirror or (unmoved, 1)
    layout = specification.layout
    if mirror is not None:
        is_reversed = ~are_in_order(specification.family, list(points[:, layout.baselines].transpose(2, 0, 1)))
        # A coefficient that the strata share can follow only if they all change.
        if (partners == unmoved)[layout.coefficients].all():
            is_swapped[:, layout.baselines] = is_reversed[..., None]
        is_swapped |= is_reversed.all(axis=1, keepdims=True)
    return np.where(is_swapped, partners, unmoved), np.where(is_swapped, signs, 1)


def put_parts_in_order(specification: Specification, lanes: Lanes) -> None:
    """In place."""
    if not specification.family.has_like_parts:
        return
    free = specification.layout.free
    among_free = np.argsort(np.r_[free, np.setdiff1d(range(lanes.point.shape[1]), free)])
    for lane, (source, sign) in enumerate(zip(*reordering(specification, lanes.point), strict=True)):
        lanes.point[lane] = sign * lanes.point[lane, source]
        source, sign = among_free[source[free]], sign[free]
        lanes.gradient[lane] = sign * lanes.gradient[lane, source]
        lanes.hessian[lane] = np.outer(sign, sign) * lanes.hessian[lane][np.ix_(source, source)]
        lanes.lower[lane], lanes.upper[lane] = np.sort(sign * [lanes.lower[lane, source], lanes.upper[lane, source]], 0)
