"""Given the values that all rows share, each stratum's baseline is an ordinary problem with its own peaks."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import itemgetter

import numpy as np

from nhsurv._types import Array
from nhsurv.model.blocks import Block
from nhsurv.model.exposure import without_histories
from nhsurv.model.groups import Group, Samples, batches, by_stratum, count_events, merge_ties
from nhsurv.model.objective import Objective
from nhsurv.model.specification import Specification
from nhsurv.search.effort import Effort
from nhsurv.search.newton import Lanes, begin, climb
from nhsurv.search.peaks import find_peaks

BASELINE_MARGIN = 4.0  # a baseline's peak this far below its best may still lead once the shared values follow it
SETTLED = 1e-3  # a round of searching the baselines that gains no more than this is the last
MANY_STRATA = 10  # from here on, one stratum's choice of peak hardly moves the coefficients
_MOST_RIVALS = 3  # of each stratum's baseline
_NO_EVENTS = 12.0  # a stratum without events starts at the others' baseline, this much slower in log time
_TOLERANCE, _ITERATIONS = 1e-8, 20  # of a climb after a step of the coefficients, whose gain it must resolve


class Baselines:
    """Each stratum as an ordinary sample, with independent rows and no penalty. A model without strata has one."""

    def __init__(self, specification: Specification, groups: Sequence[Group], held: Array, effort: Effort) -> None:
        self.specification, self.held = specification, held
        self.effort = replace(effort, margin=BASELINE_MARGIN, report=None)
        self.strata = by_stratum(specification, groups)
        self._origins = np.zeros(specification.layout.baselines.shape)
        self._lanes: dict[int, Lanes] = {}  # where each batch of strata last ended, by its first

    def _given(self, shared: Array) -> tuple[Specification, list[list[Group]]]:
        """The model, and each stratum's rows, in which each linear predictor is one known covariate."""
        whole, spans = self.specification, self.specification.layout.spans
        acting = [i for i, block in enumerate(whole.blocks) if not block.strata and shared[spans[i]].any()]
        model = whole.with_blocks([Block(whole.blocks[i].target, ("(known)",), ("(known)",), {}) for i in acting])
        known = {entry.name: 1.0 for entry in model.layout.entries if entry.is_coefficient and entry.block != "offset"}

        def independent(group: Group) -> Group:
            predictors = tuple(group.designs[i] @ shared[spans[i], None] for i in acting)
            rows = replace(group, designs=predictors, frailty=None, continues=None)
            return rows if predictors else merge_ties(rows)

        samples = [list(map(independent, without_histories(whole, groups, shared))) for groups in self.strata]
        return replace(model, fixed={**model.fixed, **known}), samples

    def _searched(self, model: Specification, samples: Samples, strata: list[int], held: Array) -> Lanes:
        """`held` has each stratum's slots."""
        size = model.layout.first_slot
        peaks = find_peaks(model, samples, np.hstack([np.ones((len(strata), size)), held]), self.effort)
        self._origins[strata] = peaks.origin[:, size:]
        return peaks.lanes

    @staticmethod
    def _climbed(model: Specification, samples: Samples, last: Lanes) -> Lanes:
        """The peaks of the last search, once they have followed the shared values. They are not probed for edges."""
        objective, slots = Objective(model, samples), last.point[:, -len(model.slots.parameters) :]
        lower, upper = np.zeros((2, len(samples), len(model.layout.free)))
        lower[last.owner], upper[last.owner] = last.lower, last.upper
        points = np.hstack([np.ones((len(last), model.layout.first_slot)), slots])
        lanes = replace(begin(objective, points, last.owner, (lower, upper)), edge=last.edge)
        climb(objective, lanes, _TOLERANCE, _ITERATIONS)
        return lanes[np.argsort(-lanes.value)]

    def _peaks(self, shared: Array, anew: bool) -> Iterator[tuple[int, Array, Array]]:
        """For each stratum with events: its number, and the links and values of its best baselines."""
        held, (model, samples) = self.held[self.specification.layout.baselines], self._given(shared)
        if self.specification.frailty:
            held[:, -1] = shared[-1]
        is_known = np.isnan(held).sum(axis=1) == 0
        for stratum in np.flatnonzero(is_known).tolist():
            yield stratum, held[[stratum]], np.zeros(1)
        for strata in batches({i: rows for i, rows in enumerate(samples) if count_events(rows) and not is_known[i]}):
            rows, first = [samples[each] for each in strata], strata[0]
            if anew:
                self._lanes[first] = self._searched(model, rows, strata, held[strata])
            else:
                self._lanes[first] = self._climbed(model, rows, self._lanes[first])
            for owner, stratum in enumerate(strata):
                lanes = self._lanes[first][self._lanes[first].owner == owner]
                lanes = (lanes if lanes.edge.all() else lanes[~lanes.edge])[: 1 + _MOST_RIVALS]
                if len(lanes):
                    yield stratum, lanes.point[:, model.layout.first_slot :], lanes.value

    def starts(self, shared: Array, anew: bool = True) -> tuple[Array, Array]:
        """Points with every stratum at its best baseline, or one at a rival, the nearest first; and the origin.

        Among many strata there is one rival at most. Unless they are searched `anew`, the baselines climb from those
        of the last call.
        """
        baselines, found = self.specification.layout.baselines, list(self._peaks(shared, anew))
        best, origin, rivals = shared.copy(), np.zeros_like(shared), []
        if not found:
            return np.empty((0, len(shared))), origin
        first, links, _ = found[0]
        best[baselines] = links[0] - _NO_EVENTS * self.specification.slots.rates
        origin[baselines] = self._origins[first]
        for stratum, links, values in found:
            best[baselines[stratum]], origin[baselines[stratum]] = links[0], self._origins[stratum]
            rivals += [(values[0] - value, stratum, rival) for value, rival in zip(values[1:], links[1:], strict=True)]
        rivals = sorted(rivals, key=itemgetter(0))[: 1 if len(baselines) >= MANY_STRATA else None]
        points = np.tile(np.where(np.isnan(self.held), best, self.held), (1 + len(rivals), 1))
        for point, (_, stratum, rival) in zip(points[1:], rivals, strict=True):
            point[baselines[stratum]] = rival
        return points, origin
