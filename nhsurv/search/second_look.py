"""Where an edge draws the lanes away from the peaks, search again: more widely, and from the special cases."""

from dataclasses import replace

import numpy as np

from nhsurv._types import Array
from nhsurv.model.groups import Samples, reduced, summarise, thin
from nhsurv.model.likelihood import Likelihood
from nhsurv.search._pilot import PILOT_ROWS
from nhsurv.search.newton import Lanes
from nhsurv.search.search import Search
from nhsurv.search.starts import rates_of, scattered

_SUMMARY_ROWS = 64


class _Wary(Search):
    """Drops no lane for being behind, since the leader may turn out to be an edge."""

    exploring_iterations, final_iterations, most_kept = 80, 120, 10


class _Wide(_Wary):
    """Adds scattered starts to the lattice."""

    more_starts = 64

    def starts(self, samples: Samples) -> Array:
        lattice = super().starts(samples)
        more = scattered(self.specification.slots, self.held[0], lattice, self.more_starts)
        return np.concatenate([lattice, more], axis=1)


def _regular(search: Search, kind: type[Search], owners: Array, position: int | None = None) -> tuple[Array, Array]:
    """The points and owners of the peaks that another search finds for some samples, with a shape held at 1."""
    held = search.held[owners]
    if position is not None:
        held[:, position] = 0.0
    reduce, rows = (thin, PILOT_ROWS) if search.specification.blocks else (summarise, _SUMMARY_ROWS)
    samples = reduced([search.essentials[owner] for owner in owners], reduce, rows)
    other = kind(search.specification, samples, held, replace(search.effort, margin=np.inf, report=None))
    lanes = other.run()
    lanes = lanes[lanes.converged & ~lanes.edge]
    lanes = lanes[lanes.value >= other.best_of(lanes, lanes.converged)[lanes.owner] - search.margin - 0.1]
    return lanes.point, owners[lanes.owner]


def reconsider(search: Search, lanes: Lanes) -> Lanes:
    """The search's lanes, with what a second look adds for the samples whose best lane is an edge.

    A peak that fits worse than a special case of the family is no answer: then nothing regular is left, and the edge
    stands.
    """
    specification = search.specification
    troubled = np.flatnonzero(search.best_of(lanes, lanes.edge) >= search.best_of(lanes, ~lanes.edge))
    if not len(troubled) or len(specification.free) < 2:
        return lanes
    is_shape = (rates_of(specification.slots) == 0) & ~specification.loadings.any(axis=0)
    shapes = np.intersect1d(specification.free, specification.n_coefficients + np.flatnonzero(is_shape))
    likelihood, floor = Likelihood(specification, search.samples), np.full(len(search.samples), -np.inf)
    parts = [lanes]
    if len(specification.free) > 4:  # with fewer, the lattice is dense enough
        parts.append(search.begin(likelihood, *_regular(search, _Wide, troubled)))
    for position in shapes:
        case = search.begin(likelihood, *_regular(search, _Wary, troubled, position))
        if specification.entries[position].name not in specification.family.not_special:
            np.maximum.at(floor, case.owner, case.value)
        parts.append(case)
    lanes = search.finish(likelihood, Lanes.join(parts))
    # Beside a known edge, a leader that still climbs fast after every iteration is bound for one too.
    leads = lanes.value >= search.best_of(lanes, ~lanes.edge)[lanes.owner]
    runaway = leads & ~lanes.converged & ~lanes.edge & np.isin(lanes.owner, troubled)
    if runaway.any() and search.effort.iterations is None:
        lanes.edge |= ~lanes.converged & np.isin(lanes.owner, lanes.owner[runaway])
        lanes = search.finish(likelihood, lanes)
    inferior = (search.best_of(lanes, ~lanes.edge) < floor - 0.01) & (search.best_of(lanes, lanes.edge) > floor)
    return lanes[lanes.edge | ~inferior[lanes.owner]]
