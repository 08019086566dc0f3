"""The exact limits of a factor on H that is a fit's only estimated parameter, or of any lone rate without events.

With r events, the number that the rows expect lies between χ²(α/2; 2r)/2 and χ²(1 − α/2; 2r + 2)/2. A test that
ends at a failure has 2r in both. Callers silence numpy's warnings.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT
from nhsurv.estimation.fit import Fit
from nhsurv.estimation.hazard_factor import LoneParameter, lone_parameter
from nhsurv.inference.estimands.estimand import Estimand

# Logs of the expected number that stand for 0. What still moves between them has no bound.
_VANISHING = np.array([-100.0, -200.0])


@dataclass(frozen=True)
class PoissonCount:
    factor: LoneParameter
    shapes: tuple[float, float]  # half the degrees of freedom of the two limits

    @classmethod
    def of(cls, fit: Fit) -> PoissonCount | None:
        is_eligible = fit.k == 1 and fit.covariance_type == "nonrobust"
        if not (factor := is_eligible and lone_parameter(fit.objective, fit.point, fit.events)):
            return None
        sample = fit.sample
        ends_at_a_failure = sample.counts[(sample.time == fit.longest) & (sample.kind == EXACT)].any()
        return cls(factor, (fit.events, fit.events + (not ends_at_a_failure)))

    def ends(self, estimand: Estimand, score: float) -> Array:
        """The least and the greatest z, as cells × 2."""
        tail, (fewer, more) = special.ndtr(-score), self.shapes
        least = np.log([special.gammaincinv(fewer, tail)]) if fewer else _VANISHING
        links = self.factor.link_for(np.r_[least, np.log(special.gammainccinv(more, tail))])
        z = estimand.fine.table(np.reshape(links, (-1, 1)), 0).value.reshape(len(least) + 1, -1)
        if not fewer:
            z[1] = np.where(np.abs(z[1] - z[0]) > 1, (z[1] - z[0]) * np.inf, z[1])
        return np.sort(z[-2:].T)

    def score(self, link: float) -> float:
        """The score at which a limit reaches that link."""
        expected, (fewer, more) = np.exp(self.factor.log_expected(link)), self.shapes
        tail = special.gammaincc(more, expected) if expected > fewer else special.gammainc(fewer, expected)
        return float(max(-special.ndtri(tail), 0.0))
