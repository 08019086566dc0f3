"""A shortcut for resamples: where a sample has one clear peak, each resample has one close by.

Callers silence numpy's floating-point warnings.
"""

from collections.abc import Sequence

import numpy as np

from nhsurv._types import Array
from nhsurv.model.groups import Group, Samples, count_events
from nhsurv.model.objective import Objective
from nhsurv.model.specification import Specification
from nhsurv.search.effort import Effort
from nhsurv.search.newton import Lanes
from nhsurv.search.peaks import Peaks, find_peaks, finish_from

# Resampling changes the lead D of one peak over another by about √(2D), so this one is lost once in 140 times or less.
_CLEAR_LEAD = 12.0
_FEWEST_EVENTS = 100  # with fewer, a resample's ties can raise a peak of their own
_LARGEST_ERROR = 1.0  # of any combination of links; a flatter peak can split, or run into a limit
_FARTHEST = 3.0  # on the link scale; a resample whose peak is further from its parent's gets the whole search


def is_lone_peak(specification: Specification, groups: Sequence[Group], held: Array) -> bool:
    """Whether a sample's best peak is regular, well determined and far above any other."""
    if count_events(groups) < _FEWEST_EVENTS:
        return False
    peaks = find_peaks(specification, [groups], held[None], Effort(margin=_CLEAR_LEAD, shortcuts=False))
    if len(peaks.lanes) != 1 or not _is_regular(peaks)[0]:
        return False
    return bool(peaks.quadratic.curvature.min() > _LARGEST_ERROR**-2)


def _is_regular(peaks: Peaks) -> Array:
    return peaks.lanes.at_peak & ~peaks.quadratic.irregular(peaks.tolerance)


def follow_peak(specification: Specification, samples: Samples, held: Array, effort: Effort, start: Array) -> Peaks:
    """As `find_peaks`, for resamples whose parent's lone peak is at `start`, in each one's own coordinates."""
    owners = np.arange(len(samples))
    peaks = finish_from(Objective(specification, samples), start, owners, held, start, effort)
    moved = np.abs(peaks.lanes.point - start[peaks.lanes.owner])[:, specification.layout.free].max(axis=1)
    close = peaks.lanes[_is_regular(peaks) & (moved < _FARTHEST)]
    strayed = np.setdiff1d(owners, close.owner)
    if not len(strayed):
        return peaks
    searched = find_peaks(specification, [samples[each] for each in strayed], held[strayed], effort, start[strayed])
    searched.lanes.owner = strayed[searched.lanes.owner]
    lanes, origin = Lanes.join([close, searched.lanes]), start.copy()
    origin[strayed] = searched.origin
    return Peaks(specification, lanes[np.argsort(lanes.owner, kind="stable")], origin, peaks.tolerance)
