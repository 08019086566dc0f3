"""Where an edge draws the lanes away from the peaks, search again: more widely, and from the special cases."""

from dataclasses import replace

import numpy as np

from nhsurv._types import Array
from nhsurv.families.extensions import INTERCEPT
from nhsurv.search._pilot import PILOT_ROWS
from nhsurv.search._search import Search
from nhsurv.search._with_covariates import search_for
from nhsurv.search.effort import MANY_PARAMETERS, NEGLIGIBLE_GAIN, SUMMARY_ERROR, Effort
from nhsurv.search.newton import Lanes
from nhsurv.search.summary_rows import reduced, summarise, thin

_SCATTERED_STARTS = 64  # in a large model; in a smaller one, the lattice was dense enough
_NO_POSITION = -1
_ITERATIONS = 60  # these peaks are only starts, so a slow limit need not be walked to its end


def _peaks(search: Search, owners: Array, held: Array, scattered_starts: int) -> tuple[Lanes, Array]:
    """The peaks of one more search for each of the `owners`, as lanes of this one, and which search found each."""
    reduce, rows = (thin, PILOT_ROWS) if search.specification.blocks else (summarise, 2 * search.effort.coarse_rows)
    samples = reduced([search.fine[owner] for owner in owners], reduce, rows)
    margin = search.effort.margin + SUMMARY_ERROR if search.effort.shortcuts else np.inf
    effort = Effort(search.effort.iterations, margin, shortcuts=search.effort.shortcuts)
    effort = replace(effort, final_iterations=_ITERATIONS, scattered_starts=scattered_starts)
    lanes = search_for(search.specification, samples, held, effort).run()
    lanes = lanes[lanes.at_peak]
    return search.begin(lanes.point, owners[lanes.owner]), lanes.owner


def _shapes(search: Search) -> Array:
    """The estimated positions of the family's shapes that no covariate moves, and of a factor on the hazard."""
    specification, size = search.specification, len(search.specification.family.parameters)
    layout = specification.layout
    is_shape = (specification.slots.rates == 0) & ~layout.loadings.any(axis=0)
    slots = np.flatnonzero(is_shape[:size]).tolist()
    if layout.has_intercept and layout.factor is not None:
        slots.append(layout.factor)
    positions = layout.first_slot + np.array(slots, dtype=int)
    return positions[np.isnan(search.held[0, positions])]


def _further_peaks(search: Search, led_by_edge: Array) -> tuple[Lanes, Array]:
    """The peaks with each shape in turn held at a link of 0, and in a large model those from scattered starts.

    All climb side by side. The second result says which of them belong to a known family.
    """
    entries, not_special = search.specification.layout.entries, (*search.specification.family.not_special, INTERCEPT)
    is_large = len(search.specification.layout.free) >= MANY_PARAMETERS
    cases = [*_shapes(search), *[_NO_POSITION] * is_large]
    if not cases:
        return search.begin(search.origin[:0], led_by_edge[:0]), np.zeros(0, bool)
    owners, positions = np.repeat(led_by_edge, len(cases)), np.tile(cases, len(led_by_edge))
    held = np.where(positions[:, None] == np.arange(len(entries)), 0.0, search.held[owners])
    lanes, found_by = _peaks(search, owners, held, _SCATTERED_STARTS * is_large)
    is_special = [each != _NO_POSITION and entries[each].name not in not_special for each in positions]
    return lanes, np.array(is_special)[found_by]


def _without_runaways(search: Search, lanes: Lanes, led_by_edge: Array) -> Lanes:
    """Beside a known edge, a leader that still climbs fast after every iteration is bound for one too."""
    leads = lanes.value >= lanes.to_beat(~lanes.edge)
    runaway = leads & lanes.under_way & np.isin(lanes.owner, led_by_edge)
    if not runaway.any() or search.effort.iterations is not None:
        return lanes
    lanes.edge |= ~lanes.converged & np.isin(lanes.owner, lanes.owner[runaway])
    return search.finish(lanes)


def reconsider(search: Search, lanes: Lanes, floor: Array | float = -np.inf) -> Lanes:
    """The search's lanes, with what a second look adds for the samples whose best lane is an edge.

    A peak that fits worse than a special case of the family is no answer: then nothing regular is left, and the edge
    stands. `floor` is each sample's best special case so far.
    """
    count, estimated = len(search.samples), len(search.specification.layout.free)
    if not lanes.edge.any() or estimated < 2:
        return lanes
    led_by_edge = np.flatnonzero(lanes.best(lanes.edge, count) >= lanes.best(~lanes.edge, count))
    if not len(led_by_edge):
        return lanes
    further, is_special = _further_peaks(search, led_by_edge)
    floor = np.maximum(floor, further.best(is_special, count))
    lanes = _without_runaways(search, search.finish(Lanes.join([lanes, further])), led_by_edge)
    peaks_are_worse = lanes.best(~lanes.edge, count) < floor - NEGLIGIBLE_GAIN
    edge_stands = peaks_are_worse & (lanes.best(lanes.edge, count) > floor)
    return lanes[lanes.edge | ~edge_stands[lanes.owner]]
