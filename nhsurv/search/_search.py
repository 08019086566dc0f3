"""The global search: many starts on a small summary of the data, then the best few on all of it.

The numbered steps are those of "The search" in docs/method.md.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.model.groups import Samples
from nhsurv.model.objective import Objective
from nhsurv.model.specification import Specification
from nhsurv.search._multistart import Multistart
from nhsurv.search._starts import Landmarks, origins, scattered, starting_links
from nhsurv.search.effort import MANY_PARAMETERS, ROUGH_ERROR_PER_EVENT, SUMMARY_ERROR, Effort
from nhsurv.search.mixtures import split_starts
from nhsurv.search.newton import Lanes
from nhsurv.search.summary_rows import reduced, summarise

# A plateau opens basins that a family's lattice does not cover. So do a factor on the hazard and right truncation,
# unless the events are many enough to pin the shapes down.
_MORE_STARTS = 3  # scattered ones, for each parameter
_MANY_EVENTS = 400


class Search:
    """The search for the maxima of a model without covariates, on a batch of samples with the same forms of row."""

    def __init__(self, specification: Specification, samples: Samples, held: Array, effort: Effort) -> None:
        self.specification, self.samples, self.held, self.effort = specification, samples, held, effort

    def run(self, *more: Lanes) -> Lanes:
        """The distinct maxima found, by sample and best first. `more` lanes, from `begin`, join for the last step."""
        leaders = self.leaders(self.effort.margin)  # 1 to 4
        return self.finish(Lanes.join([self._onto_all_rows(leaders), *more]))  # 5

    def leaders(self, margin: float) -> Lanes:
        """The lanes that may end within `margin` of the best, as far as the summaries can take them."""
        lanes = self.stages.begin(self._coarse_objective, *self.starts)  # 1 and 2
        lanes = self._explore(lanes, margin)  # 3
        return self._walk_ridges(lanes, margin)  # 4

    def begin(self, points: Array, owners: Array) -> Lanes:
        """Lanes on all rows."""
        return self.stages.begin(self.objective, points, owners)

    def finish(self, lanes: Lanes) -> Lanes:
        return self.stages.finish(self.objective, lanes, self.effort.margin)

    def _explore(self, lanes: Lanes, margin: float) -> Lanes:
        error = 0.0 if self._coarse is self.samples else ROUGH_ERROR_PER_EVENT * self.stages.events
        return self.stages.explore(self._coarse_objective, lanes, margin + error)

    def _walk_ridges(self, lanes: Lanes, margin: float) -> Lanes:
        """To their end, on the fine summary, where a step is cheap."""
        if self.fine is self.samples:
            return lanes
        objective = Objective(self.specification, self.fine)
        return self.stages.finish(objective, self.stages.carry(lanes, objective, margin), margin + SUMMARY_ERROR)

    def _onto_all_rows(self, lanes: Lanes) -> Lanes:
        if not self.specification.blocks and self._coarse is self.samples:  # they are there already
            return replace(lanes, converged=np.zeros(len(lanes), bool))
        return self.stages.carry(lanes, self.objective, self.effort.margin)

    @cached_property
    def objective(self) -> Objective:
        return Objective(self.specification, self.samples)

    @cached_property
    def stages(self) -> Multistart:
        return Multistart(self.specification, self.samples, self.fine, self.held, self.origin, self.effort)

    @cached_property
    def origin(self) -> Array:
        return origins(self.specification.slots, self._landmarks)

    @cached_property
    def fine(self) -> Samples:
        """The samples in the fewest rows that show all their detail."""
        return reduced(self.samples, summarise, self.effort.fine_rows)

    @cached_property
    def _coarse(self) -> Samples:
        rows = self.effort.coarse_rows
        if np.isnan(self.held).sum(axis=1).min() >= MANY_PARAMETERS:
            rows *= 2
        return reduced(self.fine, summarise, rows)

    @cached_property
    def _coarse_objective(self) -> Objective:
        return self.objective if self._coarse is self.samples else Objective(self.specification, self._coarse)

    @cached_property
    def _landmarks(self) -> list[Landmarks]:
        return [Landmarks.of(groups) for groups in self._coarse]

    @cached_property
    def starts(self) -> tuple[Array, Array]:
        """The points and their owners. Samples may hold different slots."""
        alike = defaultdict(list)
        for owner, held in enumerate(self.held):
            alike[held.tobytes()].append(owner)
        parts = [self._starts_for(self.held[owners[0]], np.array(owners)) for owners in alike.values()]
        points, owners = zip(*parts, strict=True)
        return np.concatenate(points), np.concatenate(owners)

    @cached_property
    def _splits(self) -> Array:
        return split_starts(self.specification.family, self._coarse)

    @property
    def _fixes_a_parameter(self) -> bool:
        """Whether the model does. The family's starts were chosen with all of them free."""
        return not np.isnan(self.specification.layout.held[: len(self.specification.family.parameters)]).all()

    @property
    def _has_more_basins(self) -> bool:
        if self.specification.cure or self.specification.family.is_users_pair or self._fixes_a_parameter:
            return True
        is_truncated = any("limit" in group.extras for group in self.samples[0])
        return (self.specification.layout.has_intercept or is_truncated) and self.stages.events < _MANY_EVENTS

    def _starts_for(self, held: Array, owners: Array) -> tuple[Array, Array]:
        family, landmarks = self.specification.slots, [self._landmarks[owner] for owner in owners]
        links = starting_links(family, held, landmarks, bool(self.specification.cure), self._fixes_a_parameter)
        if self.specification.family.is_users_pair:
            splits = self._splits[owners]
            extensions = links[:, :1, splits.shape[-1] :].repeat(splits.shape[1], axis=1)
            links = np.hstack([np.where(np.isnan(held), np.dstack([splits, extensions]), held), links])
        # In a batch with special cases, the effort's starts go to the whole model.
        is_whole = np.isnan(held).sum() == np.isnan(self.held).sum(axis=1).max()
        more = self.effort.scattered_starts * is_whole
        if self._has_more_basins:
            more += _MORE_STARTS * int(np.isnan(held).sum())
        if more:
            links = np.hstack([links, scattered(family, held, links, landmarks, more)])
        return links.reshape(-1, len(held)), owners.repeat(links.shape[1])
