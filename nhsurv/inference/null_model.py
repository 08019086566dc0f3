"""The test of a regression against no covariates."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.estimation.estimate import estimate
from nhsurv.estimation.fit import Fit


@dataclass(frozen=True)
class CovariateTest:
    """A likelihood-ratio test; or a Wald test, which has no null log-likelihood."""

    statistic: float
    df: int
    null_log_likelihood: float

    @property
    def pvalue(self) -> float:
        return float(special.chdtrc(self.df, self.statistic)) if self.df else np.nan


def _tested(fit: Fit) -> Array:
    return fit.specification.free[fit.specification.free < fit.specification.n_coefficients]


def wald_test_of_covariates(fit: Fit) -> CovariateTest:
    tested = _tested(fit)
    values, covariance = fit.point[tested], fit.point_covariance[np.ix_(tested, tested)]
    valid = np.isfinite(fit.standard_errors[tested]).all()
    return CovariateTest(float(values @ np.linalg.pinv(covariance) @ values) if valid else np.nan, len(tested), np.nan)


def against_no_covariates(fit: Fit) -> CovariateTest:
    specification, tested = fit.specification, _tested(fit)
    if not len(tested):
        return CovariateTest(0.0, 0, fit.log_likelihood)
    if any(entry.name in specification.fixed for entry in specification.entries[: specification.n_coefficients]):
        null, sample = specification.holding({specification.entries[index].name: 0 for index in tested}), fit.sample
    else:
        designs = tuple(compress(fit.sample.designs, [block.target == "offset" for block in specification.blocks]))
        null, sample = specification.keeping(["offset"]), replace(fit.sample, designs=designs)
    try:
        value = estimate(null, sample).log_likelihood
    except ValueError:
        return CovariateTest(np.nan, len(tested), np.nan)
    return CovariateTest(max(2 * (fit.log_likelihood - value), 0.0), len(tested), value)
