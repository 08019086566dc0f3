"""A shortcut for resamples, whose peaks lie in the same few places: they climb from there, and skip the whole search.

Callers silence numpy's floating-point warnings.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nhsurv._types import Array
from nhsurv.model.groups import Group, Samples, count_events, where
from nhsurv.model.objective import Objective
from nhsurv.model.specification import Specification
from nhsurv.search._starts import FAR_ALONG, Landmarks, origins
from nhsurv.search.effort import BEST_ONLY, NEGLIGIBLE_GAIN, RIVAL_MARGIN, Effort
from nhsurv.search.newton import Lanes
from nhsurv.search.peaks import Peaks, find_peaks, finish_from
from nhsurv.search.staged import StagedSearch, needs_stages

TRIALS = 24  # random variants of the sample that get the whole search, to show those places
_FEWEST_EVENTS = 100  # with fewer, a resample's ties can raise a peak of their own
_SAME_PLACE = 6.0  # on the link scale: Newton's method crosses such a distance along a ridge
_MOST_STARTS = 8  # with more, the peaks are too scattered for the trials to have shown them all


def _climb_from(specification: Specification, samples: Samples, held: Array, effort: Effort, starts: Array) -> Peaks:
    origin, owners = np.zeros(held.shape), np.arange(len(samples)).repeat(starts.shape[1])
    origin[:, specification.layout.first_slot :] = origins(specification.slots, list(map(Landmarks.of, samples)))
    return finish_from(Objective(specification, samples), starts.reshape(len(owners), -1), owners, held, origin, effort)


def _trial(groups: Sequence[Group], rng: np.random.Generator) -> Sequence[Group]:
    """Rows with random weights; or half of the frailty groups, whose estimates vary as much as a resample's."""
    codes = [each.frailty for each in groups if each.frailty is not None]
    if not codes:
        return [replace(each, weights=rng.gamma(each.counts)) for each in groups]
    is_taken = rng.permutation(1 + max(map(np.max, codes))) % 2 == 0
    half = where(groups, [is_taken[each] for each in codes])
    return half if count_events(half) else groups


def _on_trials(objective: Objective, trials: Samples, held: Array, start: Array | None = None) -> Peaks:
    """By the whole search, or by climbing from a start."""
    specification = objective.specification
    if needs_stages(specification):
        searches = [StagedSearch(objective.on([each]), held) for each in trials]
        found = [
            each.run(Effort(), None) if start is None else each.climb_from(BEST_ONLY, start[None]) for each in searches
        ]
        lanes = Lanes.join([replace(each.lanes, owner=each.lanes.owner + owner) for owner, each in enumerate(found)])
        return replace(found[0], lanes=lanes, origin=np.vstack([each.origin for each in found]))
    held = np.tile(held, (len(trials), 1))
    if start is None:
        return find_peaks(specification, trials, held, Effort())
    return _climb_from(specification, trials, held, BEST_ONLY, np.tile(start, (len(trials), 1, 1)))


def _distinct_places(searched: Peaks, held: Array) -> list[Array]:
    """A point in each place where some trial has a peak."""
    peaks = searched.lanes[searched.lanes.at_peak]
    places = np.clip(peaks.point - searched.origin[peaks.owner], -FAR_ALONG, FAR_ALONG)
    limits = (np.abs(places) == FAR_ALONG).sum(axis=1)
    chosen: list[int] = []
    for lane in np.argsort(limits, kind="stable").tolist():
        if (np.abs(places[chosen] - places[lane]).max(axis=1) > _SAME_PLACE).all():
            chosen.append(lane)
    # A limit is too flat to show a peak inside it.
    inside = [np.where(np.isnan(held), searched.origin[0], held)] if limits.all() else []
    return [*peaks.point[chosen], *inside]


def _needed(values: Array, steps: Array, best: Array) -> list[int]:
    """The starts that reach a high peak in some trial which no quicker start does. `values` are starts × trials."""
    kept: list[int] = []
    for start in np.argsort(steps).tolist():
        is_new = ~(np.abs(values[kept] - values[start]) < NEGLIGIBLE_GAIN).any(axis=0)
        if not kept or (is_new & (values[start] > best - RIVAL_MARGIN)).any():
            kept.append(start)
    return kept


def starts_for_resamples(objective: Objective, held: Array) -> Array | None:
    """Points from which every trial reaches its maximum, or None if resamples need the whole search."""
    (groups,), rng = objective.samples, np.random.default_rng(0)
    if count_events(groups) < _FEWEST_EVENTS:
        return None
    trials = [groups, *(_trial(groups, rng) for _ in range(TRIALS))]
    searched, reached = _on_trials(objective, trials, held), list[Lanes]()
    peaks, starts = searched.lanes[searched.lanes.at_peak], _distinct_places(searched, held)
    best = peaks.best(peaks.at_peak, len(trials))
    while len(starts) <= _MOST_STARTS:
        reached += [_on_trials(objective, trials, held, start).lanes for start in starts[len(reached) :]]
        values = np.array([lanes.best(lanes.at_peak, len(trials)) for lanes in reached])
        missed = np.flatnonzero(values.max(axis=0) < best - NEGLIGIBLE_GAIN)
        if not len(missed):
            return np.array(starts)[_needed(values, np.array([lanes.iterations.sum() for lanes in reached]), best)]
        starts.append(peaks.point[np.searchsorted(peaks.owner, missed[0])])
    return None


def follow_peaks(specification: Specification, samples: Samples, held: Array, effort: Effort, starts: Array) -> Peaks:
    """As `find_peaks`, from samples × starts × P. One that ends at an edge, or nowhere, gets the whole search."""
    peaks = _climb_from(specification, samples, held, effort, starts)
    lanes = peaks.lanes
    lost = np.flatnonzero(lanes.best(lanes.at_peak, len(samples)) <= lanes.best(~lanes.at_peak, len(samples)))
    if not len(lost):
        return peaks
    searched = find_peaks(specification, [samples[each] for each in lost.tolist()], held[lost], effort)
    searched.lanes.owner, peaks.origin[lost] = lost[searched.lanes.owner], searched.origin
    lanes = Lanes.join([lanes[~np.isin(lanes.owner, lost)], searched.lanes])
    return replace(peaks, lanes=lanes[np.argsort(lanes.owner, kind="stable")])
