"""The global search: many starts on a small summary of the data, then the best few on all of it."""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.model.groups import Samples
from nhsurv.model.likelihood import Likelihood
from nhsurv.model.specification import Specification
from nhsurv.search._multistart import Multistart
from nhsurv.search._pilot import PILOT_ROWS, along_predictor, pilot_coefficients, shows_all_effects, without_covariates
from nhsurv.search._starts import Landmarks, origins, scattered, starting_links
from nhsurv.search.effort import Effort
from nhsurv.search.geodesic import likelihood_of
from nhsurv.search.newton import Lanes
from nhsurv.search.summaries import reduced, summarise, thin

MANY_PARAMETERS = 5  # these can follow detail that the usual summary smooths away, into basins between the starts
_STARTS_FOR_CURE = (
    3  # scattered, for each parameter: a plateau opens basins that a family's lattice is not laid out for
)
_FEW_EVENTS = 150  # with no more, the coefficients can have several peaks

# A stand-in for the likelihood may misjudge a peak, so each stage keeps the peaks within its margin plus these.
_UNFINISHED_ERROR = 0.2  # of a lane that has only explored
_COARSE_ERROR, _COARSE_ERROR_PER_ROW = 0.3, 1e-3
_FINE_ERROR = 0.1
_SUBSAMPLE_ERROR_PER_ROW = 0.01
_PILOT_ERROR = 3.0  # of residual times, whose coefficients are not quite the peak's own
_PILOT_ERROR_PER_ROW = 2e-3  # where they do not show the covariates' effects in full
_STRATA_ERROR_PER_ROW = 1e-5


class Search:
    """The search for one model's maxima, on a batch of samples with the same kinds of row."""

    def __init__(self, specification: Specification, samples: Samples, held: Array, effort: Effort) -> None:
        self.specification, self.samples, self.held, self.effort = specification, samples, held, effort

    def run(self, *more: Lanes) -> Lanes:
        """The distinct maxima found, by sample and best first. `more` lanes, from `begin`, join for the last stage."""
        leaders = self._explore_with_covariates() if self.specification.blocks else self._explore()
        if self.specification.blocks or self._coarse is not self.samples:
            lanes = self.stages.carry(leaders, self.likelihood, self.effort.margin)
        else:
            lanes = replace(leaders, converged=np.zeros(len(leaders), bool))
        return self.finish(Lanes.join([lanes, *more]) if more else lanes)

    def begin(self, points: Array, owners: Array) -> Lanes:
        return self.stages.begin(self.likelihood, points, owners)

    def finish(self, lanes: Lanes) -> Lanes:
        return self.stages.finish(self.likelihood, lanes, self.effort.margin)

    @cached_property
    def likelihood(self) -> Likelihood:
        return likelihood_of(self.specification, self.samples)

    @cached_property
    def stages(self) -> Multistart:
        if self.specification.blocks:
            origin = np.hstack([np.zeros_like(self._pilot), self._baseline.stages.origin])
        else:
            origin = origins(self.specification.slots, self._landmarks)
        return Multistart(self.specification, self.samples, self.fine, self.held, origin, self.effort)

    @cached_property
    def fine(self) -> Samples:
        """The samples in the fewest rows that show all their detail."""
        if self.specification.blocks:
            return self.samples
        return reduced(self.samples, summarise, self.effort.fine_rows)

    @cached_property
    def _coarse(self) -> Samples:
        rows = self.effort.coarse_rows
        if len(self.specification.free) >= MANY_PARAMETERS:
            rows *= 2
        return reduced(self.fine, summarise, rows)

    @cached_property
    def _landmarks(self) -> list[Landmarks]:
        return [Landmarks.of(groups) for groups in self._coarse]

    def _starts_for(self, held: Array, owners: Array) -> tuple[Array, Array]:
        family, landmarks = self.specification.slots, [self._landmarks[owner] for owner in owners]
        links = starting_links(family, held, landmarks, cure=bool(self.specification.cure))
        more = self.effort.scattered_starts
        if self.specification.cure:
            more += _STARTS_FOR_CURE * np.count_nonzero(np.isnan(held))
        if more:
            links = np.hstack([links, scattered(family, held, links, landmarks, more)])
        return links.reshape(-1, len(held)), owners.repeat(links.shape[1])

    @cached_property
    def _starts(self) -> tuple[Array, Array]:
        """The points and their owners, for a model without covariates. Samples may hold different slots."""
        alike = defaultdict(list)
        for owner, held in enumerate(self.held):
            alike[held.tobytes()].append(owner)
        parts = [self._starts_for(self.held[owners[0]], np.array(owners)) for owners in alike.values()]
        points, owners = zip(*parts, strict=True)
        return np.concatenate(points), np.concatenate(owners)

    def _explore(self, slack: float = 0.0) -> Lanes:
        """For samples without covariates. `slack` allows for their being only a stand-in for the real ones."""
        stages, margin = self.stages, self.effort.margin + slack
        coarse = self.likelihood if self._coarse is self.samples else likelihood_of(self.specification, self._coarse)
        error = 0.0 if self._coarse is self.samples else _COARSE_ERROR + _COARSE_ERROR_PER_ROW * stages.size
        lanes = stages.begin(coarse, *self._starts)
        lanes = stages.explore(coarse, lanes, margin + error + _UNFINISHED_ERROR)
        if self.fine is self.samples:
            return lanes
        # Ridges are walked to their end here, where a step is cheap.
        fine = likelihood_of(self.specification, self.fine)
        return stages.finish(fine, stages.carry(lanes, fine, margin), margin + _FINE_ERROR)

    @cached_property
    def _pilot_rows(self) -> Samples:
        return reduced(self.samples, thin, PILOT_ROWS)

    def _pilot_by(self, family: str) -> Array:
        return pilot_coefficients(family, self.specification, self._pilot_rows, self.held, self.samples)

    @cached_property
    def _pilot(self) -> Array:
        return self._pilot_by("weibull")

    @cached_property
    def _baseline(self) -> "Search":
        """The search without covariates, on rows from which the pilot's effects have been taken."""
        specification = self.specification
        residuals = [without_covariates(specification, *pair) for pair in zip(self.samples, self._pilot, strict=True)]
        return Search(specification.keeping([]), residuals, self.held[:, specification.n_coefficients :], self.effort)

    def _explore_with_covariates(self) -> Lanes:
        """Candidates for the baseline from the pilot's rows, then for everything from real rows."""
        specification, stages, owners = self.specification, self.stages, np.arange(len(self.samples))
        if not len(self._baseline.specification.free):
            return self.begin(np.hstack([self._pilot, self._baseline.held]), owners)
        on_time_alone = specification.effect == "scale" and all(block.is_main for block in specification.blocks)
        is_exact = on_time_alone and specification.slots.is_scale_family
        lanes = self._baseline._explore(_PILOT_ERROR if is_exact else _PILOT_ERROR + _PILOT_ERROR_PER_ROW * stages.size)
        lanes.point = np.hstack([self._pilot[lanes.owner], lanes.point])
        rows = reduced(self._pilot_rows, thin, self.effort.subsample_rows)
        shows_effects = on_time_alone or (self.effort.shortcuts and shows_all_effects(specification, self.samples[0]))
        if rows is self.samples or not shows_effects:
            # With few rows, or effects that the pilot's rows do not show, a peak may exist in the joint model alone.
            return self._explore_jointly(lanes, rows, on_time_alone)
        all_estimated = np.isnan(self.held[:, : specification.n_coefficients]).all()
        if on_time_alone and not is_exact and self._pilot_rows is not self.samples and all_estimated:
            return self._stretched(lanes)
        return lanes

    def _explore_jointly(self, candidates: Lanes, rows: Samples, on_time_alone: bool) -> Lanes:
        """The candidates and all starts climb in the whole model, on some of its rows."""
        stages, pilots = self.stages, [self._pilot]
        if on_time_alone and stages.size <= _FEW_EVENTS:
            # The coefficients may peak elsewhere if the lower tail, not the upper, is the sharp one.
            pilots.append(self._pilot_by("frechet"))
        links, owners = self._baseline._starts
        points = np.vstack([candidates.point, *(np.hstack([pilot[owners], links]) for pilot in pilots)])
        owners = np.concatenate([candidates.owner, np.tile(owners, len(pilots))])
        likelihood = likelihood_of(self.specification, rows)
        error = 0.0 if rows is self.samples else _SUBSAMPLE_ERROR_PER_ROW * stages.size
        margin = self.effort.margin + error + _UNFINISHED_ERROR
        return stages.explore(likelihood, stages.begin(likelihood, points, owners), margin)

    def _stretched(self, lanes: Lanes) -> Lanes:
        """Refit candidates of a Lindley-based family, whose coefficients grow or shrink together with its shapes."""
        size = self.specification.n_coefficients
        specification, samples = along_predictor(self.specification, self.samples, self._pilot)
        kept = np.r_[0, size : self.held.shape[1]]  # one coefficient stands for them all
        stages = Multistart(
            specification, samples, samples, self.held[:, kept], self.stages.origin[:, kept], self.effort
        )
        likelihood = likelihood_of(specification, samples)
        fitted = stages.begin(likelihood, np.column_stack([np.ones(len(lanes)), lanes.point[:, size:]]), lanes.owner)
        fitted.edge = lanes.edge
        margin = self.effort.margin + _PILOT_ERROR + _STRATA_ERROR_PER_ROW * self.stages.size
        fitted = stages.finish(likelihood, fitted, margin)
        fitted.point = np.hstack([self._pilot[fitted.owner] * fitted.point[:, :1], fitted.point[:, 1:]])
        return fitted
