"""What the search adds for a mixture of two families: starts from splits of the data, and the order of like parts."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT, RIGHT
from nhsurv.families.definition import Definition
from nhsurv.model.groups import Group, Samples
from nhsurv.model.likelihood import Likelihood
from nhsurv.model.specification import Specification
from nhsurv.search._starts import Landmarks, nelson_aalen, starting_links
from nhsurv.search.newton import Lanes, begin, climb

# One part starts with the events between two ranks, as shares of all events, and the other part with the rest.
_SPLITS = np.array(
    [
        *((-1, end) for end in (0.03, 0.1, 0.25, 0.5, 0.75, 0.92)),
        *((start, start + 0.2) for start in (0.05, 0.2, 0.35, 0.5, 0.65, 0.8)),
        *((0.1, 0.6), (0.2, 0.8), (0.4, 0.9), (0.6, 2), (0.93, 2)),
    ]
)
_SOFTNESS, _LEAST_SHARE = 0.015, 1e-5  # a split fades over so many ranks, so that no part starts as a spike
_REACH, _TOLERANCE, _ITERATIONS = 3.5, 0.02, 12  # for a part by itself, which need only come near its events
_LOG_MEDIAN = np.log(np.log(2))  # log H there


def _fitted(part: Definition, samples: Samples) -> Array:
    """Samples × links."""
    held = np.full(len(part.parameters), np.nan)
    starts = starting_links(part, held, [Landmarks.of(groups) for groups in samples])
    owners, middle = np.arange(len(samples)).repeat(starts.shape[1]), np.median(starts, axis=1)
    likelihood = Likelihood(Specification(part), samples)
    lanes = begin(likelihood, starts.reshape(len(owners), -1), owners, (middle - _REACH, middle + _REACH))
    climb(likelihood, lanes, _TOLERANCE, _ITERATIONS)
    return lanes.point.reshape(starts.shape)[range(len(samples)), lanes.value.reshape(len(samples), -1).argmax(axis=1)]


def split_starts(parts: Sequence[Definition], groups: Sequence[Group]) -> Array:
    """Starts × the mixture's links. Each split of the events has the parts that fit its two sides best."""
    times, deaths, cumulative = nelson_aalen(groups)
    masses, ranks = -np.diff(np.exp(-cumulative), prepend=1.0), (deaths.cumsum() - deaths / 2) / deaths.sum()
    last, failed, size = times[-1:], deaths > 0, deaths.sum() / masses.sum()
    times, masses, ranks = times[failed], masses[failed], ranks[failed]
    within = special.expit((ranks - _SPLITS[:, :1]) / _SOFTNESS) * special.expit((_SPLITS[:, 1:] - ranks) / _SOFTNESS)
    within = np.clip(within, _LEAST_SHARE, 1 - _LEAST_SHARE)
    survivors = Group(RIGHT, False, (last,), size * np.exp(-cumulative[-1:]))
    inside = [[Group(EXACT, False, (times,), size * masses * each)] for each in within]
    outside = [[Group(EXACT, False, (times,), size * masses * (1 - each)), survivors] for each in within]
    share, (one, two) = special.logit(within @ masses)[:, None], parts
    starts = [np.hstack([share, _fitted(one, inside), _fitted(two, outside)])]
    if one != two:
        starts.append(np.hstack([-share, _fitted(one, outside), _fitted(two, inside)]))
    return np.vstack(starts)


def _mirror(specification: Specification) -> tuple[Array, Array] | None:
    """The positions and signs that exchange two like parts, unless the model tells them apart."""
    parts, entries = specification.family.parts, specification.entries
    if not specification.family.has_like_parts:
        return None
    names, size = specification.family.parameter_names, len(parts[0].parameters)
    twins = dict(zip(names[1:], [*names[1 + size :], *names[1 : 1 + size]], strict=True))
    places = {(entry.block, entry.column): index for index, entry in enumerate(entries)}
    positions = [places.get((twins.get(entry.block, entry.block), entry.column)) for entry in entries]
    if None in positions:
        return None
    signs, held = np.array([-1 if entry.block == names[0] else 1 for entry in entries]), specification.held
    is_symmetric = np.array_equal(held, signs * held[np.array(positions)], equal_nan=True)
    return (np.array(positions), signs) if is_symmetric else None


def _by_part(family: Definition, links: Sequence[Array]) -> list[tuple[Definition, list[Array]]]:
    """Each part with its own links, from those of the mixture."""
    links = family.stated_links(links[: len(family.parameters)])
    one, two = family.parts
    return [(one, links[1:][: len(one.parameters)]), (two, links[-len(two.parameters) :])]


def are_in_order(family: Definition, links: Sequence[Array]) -> Array:
    """Whether the first of two like parts has the shorter median, as a fit's has."""
    first, second = (part.log_time(_LOG_MEDIAN, own) for part, own in _by_part(family, links))
    return ~(first > second)


def events_by_part(specification: Specification, groups: Sequence[Group], point: Array) -> Array:
    """The expected number of the events that came from each part, given their times."""
    totals = np.zeros(2)
    for group in (each for each in groups if each.kind != RIGHT):
        links = specification.links(point, group.designs)
        one, two = (
            part.evaluate("log_density", group.bounds[-1], own)[0]
            for part, own in _by_part(specification.family, links)
        )
        totals += special.expit(np.outer([1, -1], links[0] + one - two)) @ group.counts
    return totals


def put_parts_in_order(specification: Specification, lanes: Lanes) -> None:
    """In place: of two like parts, the first has the shorter median, in each stratum and at the average covariates."""
    if (mirror := _mirror(specification)) is None:
        return
    free, (twins, signs) = specification.free, mirror
    among_free = np.argsort(np.r_[free, np.setdiff1d(twins, free)])
    for lane, point in enumerate(lanes.point):
        is_reversed = ~are_in_order(specification.family, list(point[specification.baselines].T))
        is_swapped = np.full(len(point), is_reversed.all())
        is_swapped[specification.baselines[is_reversed]] = True
        # A coefficient that the strata share can follow only if they all change.
        if not is_swapped.all() and (twins != np.arange(len(point)))[specification.coefficients].any():
            continue
        source, sign = np.where(is_swapped, twins, np.arange(len(point))), np.where(is_swapped, signs, 1)
        lanes.point[lane] = sign * point[source]
        source, sign = among_free[source[free]], sign[free]
        lanes.gradient[lane] = sign * lanes.gradient[lane, source]
        lanes.hessian[lane] = np.outer(sign, sign) * lanes.hessian[lane][np.ix_(source, source)]
        lanes.lower[lane], lanes.upper[lane] = np.sort(sign * [lanes.lower[lane, source], lanes.upper[lane, source]], 0)
