"""The test of a regression against no covariates."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy import special

from nhsurv.estimation.estimate import estimate
from nhsurv.estimation.fit import Fit
from nhsurv.search.effort import BEST_ONLY

# With no more clusters than coefficients, some variances are only what the search left of the scores' sum.
_SINGULAR = 1e-9


@dataclass(frozen=True)
class CovariateTest:
    """A likelihood-ratio test; or a Wald test, which has no null log-likelihood."""

    statistic: float
    df: int
    null_log_likelihood: float

    @property
    def pvalue(self) -> float:
        return float(special.chdtrc(self.df, self.statistic)) if self.df else np.nan


def wald_test_of_covariates(fit: Fit) -> CovariateTest:
    tested = fit.layout.coefficients
    values, covariance = fit.point[tested], fit.point_covariance[np.ix_(tested, tested)]
    is_known = len(tested) and np.isfinite(fit.standard_errors[tested]).all()
    if not is_known or np.linalg.matrix_rank(covariance, rtol=_SINGULAR) < len(tested):
        return CovariateTest(np.nan, len(tested), np.nan)
    return CovariateTest(float(values @ np.linalg.solve(covariance, values)), len(tested), np.nan)


def against_no_covariates(fit: Fit) -> CovariateTest:
    specification, tested = fit.specification, fit.layout.coefficients
    if not len(tested):
        return CovariateTest(0.0, 0, fit.log_likelihood)
    if specification.penalty:
        return CovariateTest(np.nan, len(tested), np.nan)
    if any(entry.is_coefficient and entry.name in specification.fixed for entry in specification.layout.entries):
        null, sample = specification.holding_links(dict.fromkeys(tested, 0.0)), fit.sample
    else:
        stays = [block.target == "offset" or block.strata is not None for block in specification.blocks]
        null = specification.with_blocks(list(compress(specification.blocks, stays)))
        sample = replace(fit.sample, designs=tuple(compress(fit.sample.designs, stays)))
    try:
        value = estimate(null, sample, BEST_ONLY).log_likelihood
    except ValueError:
        return CovariateTest(np.nan, len(tested), np.nan)
    return CovariateTest(max(2 * (fit.log_likelihood - value), 0.0), len(tested), value)
