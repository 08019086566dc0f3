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


def put_parts_in_order(specification: Specification, lanes: Lanes) -> None:
    """In place: of two like parts, the first has the shorter median, in each stratum and at the average covariates."""
    if (mirror := _mirror(specification)) is None:
        return
    part, free, (twins, signs) = specification.family.parts[0], specification.free, mirror
    size, among_free = len(part.parameters), np.argsort(np.r_[free, np.setdiff1d(twins, free)])
    for lane, point in enumerate(lanes.point):
        links = point[specification.baselines[:, : len(specification.family.parameters)]].T
        if specification.family.rotation is not None:
            links = np.linalg.solve(specification.family.rotation, links)
        first, second = (part.log_time(_LOG_MEDIAN, list(links[start:][:size])) for start in (1, 1 + size))
        is_swapped = np.full(len(point), (first > second).all())
        is_swapped[specification.baselines[first > second]] = True
        # A coefficient that the strata share can follow only if they all change.
        if not is_swapped.all() and (twins != np.arange(len(point)))[specification.coefficients].any():
            continue
        source, sign = np.where(is_swapped, twins, np.arange(len(point))), np.where(is_swapped, signs, 1)
        lanes.point[lane] = sign * point[source]
        source, sign = among_free[source[free]], sign[free]
        lanes.gradient[lane] = sign * lanes.gradient[lane, source]
        lanes.hessian[lane] = np.outer(sign, sign) * lanes.hessian[lane][np.ix_(source, source)]
        lanes.lower[lane], lanes.upper[lane] = np.sort(sign * [lanes.lower[lane, source], lanes.upper[lane, source]], 0)
