"""Given the values that all rows share, each stratum's baseline is an ordinary problem with its own peaks."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import itemgetter

import numpy as np

from nhsurv._types import Array
from nhsurv.model.blocks import Block
from nhsurv.model.exposure import without_histories
from nhsurv.model.groups import Group, batches, by_stratum, count_events, merge_ties
from nhsurv.model.specification import Specification
from nhsurv.search.effort import Effort
from nhsurv.search.peaks import find_peaks

BASELINE_MARGIN = 4.0  # a baseline's peak this far below its best may still lead once the shared values follow it
_MOST_RIVALS = 3  # of each stratum's baseline
_NO_EVENTS = 12.0  # a stratum without events starts at the others' baseline, this much slower in log time


class Baselines:
    """Each stratum as an ordinary sample, with independent rows and no penalty. A model without strata has one."""

    def __init__(self, specification: Specification, groups: Sequence[Group], held: Array, effort: Effort) -> None:
        self.specification, self.held = specification, held
        self.effort = replace(effort, margin=BASELINE_MARGIN, report=None)
        self.strata = by_stratum(specification, groups)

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

    def _peaks(self, shared: Array) -> Iterator[tuple[int, Array, Array, Array]]:
        """For each stratum with events: its number, the links and values of its best baselines, and its origin."""
        held, (model, samples) = self.held[self.specification.layout.baselines], self._given(shared)
        if self.specification.frailty:
            held[:, -1] = shared[-1]
        is_known, size = np.isnan(held).sum(axis=1) == 0, model.layout.first_slot
        for stratum in np.flatnonzero(is_known).tolist():
            yield stratum, held[[stratum]], np.zeros(1), np.zeros(held.shape[1])
        for strata in batches({i: rows for i, rows in enumerate(samples) if count_events(rows) and not is_known[i]}):
            all_held = np.hstack([np.ones((len(strata), size)), held[strata]])
            peaks = find_peaks(model, [samples[each] for each in strata], all_held, self.effort)
            for owner, stratum in enumerate(strata):
                lanes = peaks.lanes[peaks.lanes.owner == owner]
                lanes = (lanes if lanes.edge.all() else lanes[~lanes.edge])[: 1 + _MOST_RIVALS]
                if len(lanes):
                    yield stratum, lanes.point[:, size:], lanes.value, peaks.origin[owner, size:]

    def starts(self, shared: Array, most_rivals: int | None = None) -> tuple[Array, Array]:
        """Points with every stratum at its best baseline, or one at a rival, the nearest first; and the origin."""
        baselines, found = self.specification.layout.baselines, list(self._peaks(shared))
        best, origin, rivals = shared.copy(), np.zeros_like(shared), []
        if not found:
            return np.empty((0, len(shared))), origin
        _, links, _, origin[baselines] = found[0]
        best[baselines] = links[0] - _NO_EVENTS * self.specification.slots.rates
        for stratum, links, values, its_origin in found:
            best[baselines[stratum]], origin[baselines[stratum]] = links[0], its_origin
            rivals += [(values[0] - value, stratum, rival) for value, rival in zip(values[1:], links[1:], strict=True)]
        rivals = sorted(rivals, key=itemgetter(0))[:most_rivals]
        points = np.tile(np.where(np.isnan(self.held), best, self.held), (1 + len(rivals), 1))
        for point, (_, stratum, rival) in zip(points[1:], rivals, strict=True):
            point[baselines[stratum]] = rival
        return points, origin
