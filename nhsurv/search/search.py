"""The global search: many starts on a small summary of the data, then the best few on all of it."""

from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.families.catalogue import definition_of
from nhsurv.model.groups import Samples, reduced, summarise, thin
from nhsurv.model.likelihood import Likelihood
from nhsurv.search._pilot import PILOT_ROWS, along_predictor, pilot_coefficients, residual_times
from nhsurv.search.newton import Lanes
from nhsurv.search.race import Race
from nhsurv.search.starts import Landmarks, rates_of, starting_links


class Search(Race):
    # Rows of each kind in the coarse and the fine summary, and in the subsample that keeps its covariates.
    coarse_rows, fine_rows, subsample_rows = 32, 600, 250
    few_subjects = 150

    def run(self, start: Array | None = None) -> Lanes:
        """The distinct maxima found, by sample and best first. `start`, a point for each sample, joins last."""
        lanes = self._explore_with_covariates() if self.specification.blocks else self._explore()
        likelihood = Likelihood(self.specification, self.samples)
        lanes = self.carry(lanes, likelihood, self.margin)
        if start is not None:
            lanes = Lanes.join([lanes, self.begin(likelihood, start, np.arange(len(start)))])
        return self.finish(likelihood, lanes)

    def finish(self, likelihood: Likelihood, lanes: Lanes) -> Lanes:
        return self.stage(likelihood, lanes, self.essentials, self.margin, final=True)

    @cached_property
    def essentials(self) -> Samples:
        """The samples in the fewest rows that show all their detail."""
        return self.samples if self.specification.blocks else reduced(self.samples, summarise, self.fine_rows)

    def starts(self, samples: Samples) -> Array:
        """Samples × starts × slots, for a model without covariates."""
        landmarks = [Landmarks.of(groups) for groups in samples]
        self.origin = -np.outer([each.typical for each in landmarks], rates_of(self.specification.slots))
        return starting_links(self.specification.slots, self.held[0], landmarks)

    @cached_property
    def _outset(self) -> tuple[Samples, Array, Array]:
        """The coarse summary of samples without covariates, its starts, and the sample of each."""
        # Five parameters can follow detail that the usual summary smooths away.
        coarse = reduced(self.essentials, summarise, self.coarse_rows * (2 if len(self.specification.free) > 4 else 1))
        lattice = self.starts(coarse)
        return coarse, np.concatenate(lattice), np.repeat(np.arange(len(lattice)), lattice.shape[1])

    def _explore(self, slack: float = 0.0) -> Lanes:
        """For samples without covariates. `slack` allows for their being only a stand-in for the real ones."""
        coarse, starts, owners = self._outset
        fine, rough, margin = self.essentials, Likelihood(self.specification, coarse), self.margin + slack
        error = 0.0 if coarse is self.samples else 0.3 + 1e-3 * self.size
        lanes = self.stage(rough, self.begin(rough, starts, owners), coarse, margin + error + 0.2)
        if fine is not self.samples:
            # Ridges are walked to their end here, where a step is cheap.
            likelihood = Likelihood(self.specification, fine)
            lanes = self.stage(likelihood, self.carry(lanes, likelihood, margin), fine, margin + 0.1, final=True)
        return lanes

    def _explore_with_covariates(self) -> Lanes:
        """Candidates for the baseline from the pilot's residual times, then for everything from real rows."""
        specification, size = self.specification, self.specification.n_coefficients
        some = reduced(self.samples, thin, PILOT_ROWS)
        pilots = [pilot_coefficients(definition_of("weibull"), specification, some, self.held, self.samples)]
        residuals = [residual_times(specification, *pair) for pair in zip(self.samples, pilots[0], strict=True)]
        baseline = type(self)(specification.keeping([]), residuals, self.held[:, size:], self.effort)
        on_time_alone = specification.effect == "scale" and all(block.is_main for block in specification.blocks)
        is_exact = on_time_alone and specification.slots.is_scale_family
        lanes = baseline._explore(3 + (0.0 if is_exact else 0.002 * self.size))
        self.origin[:, size:] = baseline.origin
        lanes.point = np.hstack([pilots[0][lanes.owner], lanes.point])
        if on_time_alone and self.size <= self.few_subjects:
            # In a small sample the coefficients may peak elsewhere if the lower tail, not the upper, is the sharp one.
            pilots.append(pilot_coefficients(definition_of("frechet"), specification, some, self.held, self.samples))
        _, links, owners = baseline._outset
        starts = np.vstack([np.hstack([each[owners], links]) for each in pilots])
        rows, owners = reduced(some, thin, self.subsample_rows), np.tile(owners, len(pilots))
        rough = Likelihood(specification, rows)
        if rows is self.samples or not on_time_alone:
            # With few rows, or effects that residual times do not show, a peak may exist in the joint model alone.
            lanes = Lanes.join([self.begin(rough, lanes.point, lanes.owner), self.begin(rough, starts, owners)])
            error = 0.0 if rows is self.samples else 0.01 * self.size
            lanes = self.stage(rough, lanes, rows, self.margin + error + 0.2)
        elif not is_exact and some is not self.samples and np.isnan(self.held[:, :size]).all():
            lanes = self._stretched(lanes, pilots[0])
        return lanes

    def _stretched(self, lanes: Lanes, pilot: Array) -> Lanes:
        """Refit candidates of a Lindley-based family, whose coefficients grow or shrink together with its shapes."""
        size = self.specification.n_coefficients
        specification, samples = along_predictor(self.specification, self.samples, pilot)
        race = Race(specification, samples, np.hstack([self.held[:, :1], self.held[:, size:]]), self.effort)
        race.origin[:, 1:] = self.origin[:, size:]
        likelihood = Likelihood(specification, samples)
        fitted = race.begin(likelihood, np.column_stack([np.ones(len(lanes)), lanes.point[:, size:]]), lanes.owner)
        fitted.edge = lanes.edge
        fitted = race.stage(likelihood, fitted, samples, self.margin + 3 + 1e-5 * self.size, final=True)
        fitted.point = np.hstack([pilot[fitted.owner] * fitted.point[:, :1], fitted.point[:, 1:]])
        return fitted
