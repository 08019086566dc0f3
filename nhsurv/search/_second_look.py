"""Where an edge draws the lanes away from the peaks, search again: more widely, and from the special cases."""

from dataclasses import replace

import numpy as np

from nhsurv._types import Array
from nhsurv.model.groups import reduced, summarise, thin
from nhsurv.search._pilot import PILOT_ROWS
from nhsurv.search._search import MANY_PARAMETERS, Search
from nhsurv.search._starts import rates_of
from nhsurv.search.effort import Effort
from nhsurv.search.newton import Lanes

# No lane is dropped for being behind, since the leader may turn out to be an edge.
_EXHAUSTIVE = Effort(margin=np.inf, exploring_iterations=80, final_iterations=120, most_kept=10)
_SCATTERED_STARTS = 64
_SUMMARY_ROWS, _SUMMARY_ERROR = 64, 0.1
_WORSE = 0.01  # the shortfall in log-likelihood from which a peak counts as worse than a special case


def _peaks(search: Search, owners: Array, *, shape: int | None = None, scattered_starts: int = 0) -> Lanes:
    """The peaks that another search finds for some samples, perhaps with a shape held at 1, as lanes of this one."""
    held = search.held[owners]
    if shape is not None:
        held[:, shape] = 0.0
    reduce, rows = (thin, PILOT_ROWS) if search.specification.blocks else (summarise, _SUMMARY_ROWS)
    samples = reduced([search.fine[owner] for owner in owners], reduce, rows)
    effort = replace(_EXHAUSTIVE, iterations=search.effort.iterations, scattered_starts=scattered_starts)
    lanes = Search(search.specification, samples, held, effort).run()
    close = lanes.value >= lanes.to_beat(lanes.at_peak) - search.effort.margin - _SUMMARY_ERROR
    lanes = lanes[lanes.at_peak & close]
    return search.begin(lanes.point, owners[lanes.owner])


def _shapes(search: Search) -> Array:
    """The estimated positions that are neither rates nor moved by covariates."""
    specification = search.specification
    is_shape = (rates_of(specification.slots) == 0) & ~specification.loadings.any(axis=0)
    return np.intersect1d(specification.free, specification.n_coefficients + np.flatnonzero(is_shape))


def _without_runaways(search: Search, lanes: Lanes, troubled: Array) -> Lanes:
    """Beside a known edge, a leader that still climbs fast after every iteration is bound for one too."""
    leads = lanes.value >= lanes.to_beat(~lanes.edge)
    runaway = leads & lanes.under_way & np.isin(lanes.owner, troubled)
    if not runaway.any() or search.effort.iterations is not None:
        return lanes
    lanes.edge |= ~lanes.converged & np.isin(lanes.owner, lanes.owner[runaway])
    return search.finish(lanes)


def reconsider(search: Search, lanes: Lanes) -> Lanes:
    """The search's lanes, with what a second look adds for the samples whose best lane is an edge.

    A peak that fits worse than a special case of the family is no answer: then nothing regular is left, and the edge
    stands.
    """
    specification, count = search.specification, len(search.samples)
    troubled = np.flatnonzero(lanes.best(lanes.edge, count) >= lanes.best(~lanes.edge, count))
    if not len(troubled) or len(specification.free) < 2:
        return lanes
    parts, best_special = [lanes], np.full(count, -np.inf)
    if len(specification.free) >= MANY_PARAMETERS:
        parts.append(_peaks(search, troubled, scattered_starts=_SCATTERED_STARTS))
    for shape in _shapes(search):
        case = _peaks(search, troubled, shape=shape)
        if specification.entries[shape].name not in specification.family.not_special:
            np.maximum.at(best_special, case.owner, case.value)
        parts.append(case)
    lanes = _without_runaways(search, search.finish(Lanes.join(parts)), troubled)
    peaks_are_worse = lanes.best(~lanes.edge, count) < best_special - _WORSE
    edge_stands = peaks_are_worse & (lanes.best(lanes.edge, count) > best_special)
    return lanes[lanes.edge | ~edge_stands[lanes.owner]]
