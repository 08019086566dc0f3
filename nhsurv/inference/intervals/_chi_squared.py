"""The exact limits of a factor on H that is a fit's only estimated parameter.

With r events where the fit expects E, the factor lies between χ²(α/2; 2r)/2E and χ²(1 − α/2; 2r + 2)/2E times its
estimate. A test that ends at a failure has 2r in both. Callers silence numpy's warnings.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT
from nhsurv.estimation.fit import Fit
from nhsurv.estimation.hazard_factor import power_of_factor
from nhsurv.inference.estimands.estimand import Estimand

# Logs of the factor that stand for 0. What still moves between them has no bound.
_VANISHING = np.array([-50.0, -100.0])


@dataclass(frozen=True)
class PoissonCount:
    events: float
    expected: float
    ends_at_a_failure: bool
    power: float  # of the factor, by the link

    @classmethod
    def of(cls, fit: Fit) -> PoissonCount | None:
        if fit.k != 1 or fit.covariance_type != "nonrobust" or not (power := power_of_factor(fit.objective, fit.point)):
            return None
        sample = fit.sample
        ends_at_a_failure = bool((sample.counts[(sample.time == fit.longest) & (sample.kind == EXACT)] > 0).any())
        return cls(fit.events, fit.events or -fit.log_likelihood, ends_at_a_failure, power)

    @property
    def _shapes(self) -> Array:
        """Half the degrees of freedom of the two limits."""
        return self.events + np.array([0, not self.ends_at_a_failure])

    def ends(self, estimand: Estimand, score: float) -> Array:
        """The least and the greatest z, as cells × 2."""
        tail, (fewer, more) = special.ndtr(-score), self._shapes
        means = np.array([special.gammaincinv(fewer, tail), special.gammainccinv(more, tail)])
        log_factors = np.log(means / self.expected)
        if not self.events:
            log_factors = np.r_[_VANISHING, log_factors[1]]
        z = estimand.fine.table(estimand.space.centre + log_factors[:, None] / self.power, 0).value
        z = z.reshape(len(log_factors), -1)
        if not self.events:
            z = np.array([np.where(np.abs(z[1] - z[0]) > 1, (z[1] - z[0]) * np.inf, z[1]), z[2]])
        return np.sort(z.T)

    def score(self, move: float) -> float:
        """The score at which a limit has moved the link by so much."""
        expected, (fewer, more) = self.expected * np.exp(self.power * move), self._shapes
        tail = special.gammaincc(more, expected) if expected > self.expected else special.gammainc(fewer, expected)
        return float(max(-special.ndtri(tail), 0.0))
