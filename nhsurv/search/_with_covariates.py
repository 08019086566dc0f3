"""The search with covariates: the baseline's peaks on a pilot's rows, then everything on real rows."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.model.groups import Samples
from nhsurv.model.objective import Objective
from nhsurv.model.specification import Specification
from nhsurv.search._general_hazard import cancelling_starts
from nhsurv.search._pilot import PILOT_ROWS, pilot_coefficients, shows_all_effects, without_covariates
from nhsurv.search._search import Search
from nhsurv.search.effort import ROUGH_ERROR_PER_EVENT, Effort
from nhsurv.search.newton import Lanes
from nhsurv.search.summary_rows import reduced, summarise_patterns, thin

_FEW_EVENTS_ON_HAZARD = 30  # with more, the pilot's hazard ratio is close to that at every peak
_FEW_EVENTS = 150  # with no more, the coefficients can have several peaks

# Stand-ins for the real rows may misjudge a peak, so a stage on them keeps the peaks within the margin plus these.
_PILOT_ERROR = 3.0  # the pilot's coefficients are not quite the peak's own
_SUBSAMPLE_ERROR_PER_EVENT = 0.01


class _RegressionSearch(Search):
    def leaders(self, margin: float) -> Lanes:
        if not len(self._baseline.specification.layout.free):
            return self.begin(np.hstack([self._pilot, self._baseline.held]), np.arange(len(self.samples)))
        lanes = self._leading_baselines(margin)
        rows = reduced(self._pilot_rows, thin, self.effort.subsample_rows)
        if (rows is self.samples and not self._has_clear_coefficients) or not self._pilot_suffices:
            return self._explore_jointly(lanes, rows, margin)
        return lanes

    @cached_property
    def origin(self) -> Array:
        return np.hstack([np.zeros_like(self._pilot), self._baseline.origin])

    @cached_property
    def fine(self) -> Samples:
        return self.samples

    @cached_property
    def _on_time_alone(self) -> bool:
        return self.specification.is_on_time and all(block.is_main for block in self.specification.blocks)

    @property
    def _pilot_suffices(self) -> bool:
        """Whether, with enough rows, every peak of the model shows as one of the baseline."""
        if self._on_time_alone:
            return True
        return self.effort.shortcuts and shows_all_effects(self.specification, self.samples[0])

    @property
    def _has_clear_coefficients(self) -> bool:
        """Whether they are known, or are one hazard ratio, in which the likelihood is concave given the baseline.

        With several of those, skipping the joint search loses peaks.
        """
        model = self.specification
        if not len(model.layout.coefficients) and (model.slots.is_scale_family or not model.is_on_time):
            return self.effort.shortcuts
        is_alone = model.effect == "hazard" and not model.cure and len(model.layout.coefficients) == 1
        return is_alone and self.stages.events > _FEW_EVENTS_ON_HAZARD

    @cached_property
    def _pilot_rows(self) -> Samples:
        return reduced(self.samples, thin, PILOT_ROWS)

    def _pilot_by(self, family: str) -> Array:
        return pilot_coefficients(family, self.specification, self._pilot_rows, self.held, self.samples)

    @cached_property
    def _pilot(self) -> Array:
        return self._pilot_by("weibull")

    @cached_property
    def _baseline(self) -> Search:
        """The search without covariates, on rows from which the pilot's effects have been taken."""
        specification = self.specification
        rows = [without_covariates(specification, *pair) for pair in zip(self.samples, self._pilot, strict=True)]
        return Search(specification.keeping([]), rows, self.held[:, specification.layout.first_slot :], self.effort)

    def _leading_baselines(self, margin: float) -> Lanes:
        """With the pilot's coefficients in their points."""
        is_exact = self._on_time_alone and self.specification.slots.is_scale_family
        error = _PILOT_ERROR if is_exact else _PILOT_ERROR + ROUGH_ERROR_PER_EVENT * self.stages.events
        lanes = self._baseline.leaders(margin + error)
        lanes.point = np.hstack([self._pilot[lanes.owner], lanes.point])
        return lanes

    def _explore_jointly(self, baselines: Lanes, rows: Samples, margin: float) -> Lanes:
        """The baselines and all starts climb in the whole model, which may have peaks that the pilot's rows lack."""
        stages, pilots = self.stages, [self._pilot]
        if self._on_time_alone and stages.events <= _FEW_EVENTS:
            # The coefficients may peak elsewhere if the lower tail, not the upper, is the sharp one.
            pilots.append(self._pilot_by("frechet"))
        links, owners = self._baseline.starts
        points = np.vstack([baselines.point, *(np.hstack([pilot[owners], links]) for pilot in pilots)])
        owners = np.concatenate([baselines.owner, np.tile(owners, len(pilots))])
        if self.specification.is_general_hazard and self.effort.scattered_starts:
            for owner, groups in enumerate(rows):
                more = cancelling_starts(
                    self.specification, groups, self.held[owner], points[owners == owner], self.effort
                )
                points, owners = np.vstack([points, more]), np.r_[owners, np.full(len(more), owner)]
        if rows is self.samples:
            rows = reduced(rows, summarise_patterns, self.effort.coarse_rows)
        else:
            margin += _SUBSAMPLE_ERROR_PER_EVENT * stages.events
        # The coefficients have peaks that lie close together, so no lane is stopped early.
        stages = replace(stages, effort=replace(self.effort, shortcuts=False))
        objective = Objective(self.specification, rows)
        return stages.explore(objective, stages.begin(objective, points, owners), margin)


def search_for(specification: Specification, samples: Samples, held: Array, effort: Effort) -> Search:
    """The search that suits the model."""
    kind = _RegressionSearch if specification.blocks else Search
    return kind(specification, samples, held, effort)
