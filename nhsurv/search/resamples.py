"""A shortcut for resamples, whose peaks lie in the same few places: they climb from there, and skip the whole search.

Callers silence numpy's floating-point warnings.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nhsurv._types import Array
from nhsurv.model.groups import Group, Samples, count_events
from nhsurv.model.objective import Objective
from nhsurv.model.specification import Specification
from nhsurv.search._starts import FAR_ALONG, Landmarks, origins
from nhsurv.search.effort import BEST_ONLY, NEGLIGIBLE_GAIN, Effort
from nhsurv.search.newton import Lanes
from nhsurv.search.peaks import Peaks, find_peaks, finish_from

TRIALS = 24  # reweighted copies of the sample that get the whole search, to show those places
_FEWEST_EVENTS = 100  # with fewer, a resample's ties can raise a peak of their own
_SAME_PLACE = 6.0  # on the link scale: Newton's method crosses such a distance along a ridge
_MOST_STARTS = 8  # with more, the peaks are too scattered for the trials to have shown them all


def _climb_from(specification: Specification, samples: Samples, held: Array, effort: Effort, starts: Array) -> Peaks:
    origin, owners = np.zeros(held.shape), np.arange(len(samples)).repeat(starts.shape[1])
    origin[:, specification.layout.first_slot :] = origins(specification.slots, list(map(Landmarks.of, samples)))
    return finish_from(Objective(specification, samples), starts.reshape(len(owners), -1), owners, held, origin, effort)


def starts_for_resamples(specification: Specification, groups: Sequence[Group], held: Array) -> Array | None:
    """Points from which every trial reaches its maximum, or None if resamples need the whole search."""
    if count_events(groups) < _FEWEST_EVENTS:
        return None
    rng, held = np.random.default_rng(0), np.tile(held, (1 + TRIALS, 1))
    trials = [groups, *([replace(each, weights=rng.gamma(each.counts)) for each in groups] for _ in range(TRIALS))]
    searched = find_peaks(specification, trials, held, Effort())
    peaks = searched.lanes[searched.lanes.at_peak]
    places = np.clip(peaks.point - searched.origin[peaks.owner], -FAR_ALONG, FAR_ALONG)
    chosen: list[int] = []
    for lane, place in enumerate(places):
        if (np.abs(places[chosen] - place).max(axis=1) > _SAME_PLACE).all():
            chosen.append(lane)
    starts, best = peaks.point[chosen], peaks.best(peaks.at_peak, len(trials))
    if (np.abs(places[chosen]) == FAR_ALONG).any(axis=1).all():  # a limit is too flat to show a peak inside it
        starts = np.vstack([starts, np.where(np.isnan(held[0]), searched.origin[0], held[0])])
    while len(starts) <= _MOST_STARTS:
        reached = _climb_from(specification, trials, held, BEST_ONLY, np.tile(starts, (len(held), 1, 1))).lanes
        missed = np.flatnonzero(reached.best(reached.at_peak, len(trials)) < best - NEGLIGIBLE_GAIN)
        if not len(missed):
            return starts
        starts = np.vstack([starts, peaks.point[np.searchsorted(peaks.owner, missed[0])]])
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
