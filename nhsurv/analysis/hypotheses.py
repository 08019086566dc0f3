"""Goodness of fit, likelihood-ratio tests and profile intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nhsurv._errors import ConvergenceError, spell_checked, warn
from nhsurv._types import Seed
from nhsurv.estimation.fit import core_of
from nhsurv.inference import goodness, nested
from nhsurv.inference.parallel import Workers
from nhsurv.inference.profile import Profile
from nhsurv.inference.refusals import refuse_edge, require_likelihood

_RESAMPLES = 499
_TIE = 1e-5  # on a boundary the ratio is often 0, up to the optimiser's tolerance


@spell_checked
def goodness_of_fit(
    fit: Any,
    n_resamples: int = _RESAMPLES,
    *,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Test whether the data could have come from the fitted family.

    Complete data give the rows `ks`, `w_star` and `a_star`. Right-censored or late-entry data give `ks` and `cvm`
    (Cramér-von Mises) against Kaplan-Meier. A regression is tested through its Cox-Snell residuals. With left- or
    interval-censored rows the statistics are undefined, and NaN.

    The p-values come from a parametric bootstrap that reproduces the censoring and fits each sample again. The column
    `n_resamples` counts the samples that could be fitted. With ``n_resamples=0`` there are no p-values.

    Examples
    --------
    >>> import nhsurv
    >>> fit = nhsurv.NHLFitter().fit(nhsurv.datasets.load_wheaton()["time"])
    >>> list(nhsurv.goodness_of_fit(fit, n_resamples=19, rng=1).index)
    ['ks', 'w_star', 'a_star']
    """
    core = core_of(fit)
    require_likelihood(core, "A goodness-of-fit test")
    observed = pd.Series(goodness.statistics(core) or {"ks": np.nan, "cvm": np.nan})
    simulated = np.empty((0, len(observed)))
    if not core.sample.is_right_censored:
        warn(
            "These statistics are undefined for left- or interval-censored rows. Look at nhsurv.plots.survival instead."
        )
    elif n_resamples != 0:
        simulated = goodness.simulate_statistics(core, n_resamples, rng, Workers(n_jobs, progress))
    pvalues = goodness.monte_carlo_pvalue(simulated, observed.to_numpy())
    return pd.DataFrame({"statistic": observed, "pvalue": pvalues, "n_resamples": len(simulated)})


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """The result of `lr_test`.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    df : int
        The number of parameters gained.
    pvalue : float
        The p-value.
    method : str
        ``"chi2"`` or ``"bootstrap"``.
    n_resamples : int
        The simulated samples on which both models had a usable fit.
    """

    statistic: float
    df: int
    pvalue: float
    method: str
    n_resamples: int

    def __str__(self) -> str:
        source = f"bootstrap, {self.n_resamples} samples" if self.n_resamples else "chi-squared"
        return f"Likelihood ratio {self.statistic:.3f} on {self.df} df, p = {self.pvalue:.3g} ({source})"


@spell_checked
def lr_test(
    small: Any,
    large: Any,
    n_resamples: int | None = None,
    *,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> LikelihoodRatioTest:
    """Test a fit against a larger model that contains it.

    The p-value is chi-squared's where that is valid. Where the smaller model lies on the boundary of the larger, as
    Lindley and NH do in NHL, it comes from a parametric bootstrap of `n_resamples` samples, 499 by default. Fits to
    different data, and models that are not nested, are refused.

    Examples
    --------
    >>> import nhsurv
    >>> time = nhsurv.datasets.load_kevlar373()["time"]
    >>> print(nhsurv.lr_test(nhsurv.NHFitter().fit(time), nhsurv.ENHFitter().fit(time)))
    Likelihood ratio 5.098 on 1 df, p = 0.0239 (chi-squared)
    """
    one, two = core_of(small), core_of(large)
    for core in (one, two):
        require_likelihood(core, "A likelihood-ratio test")
        refuse_edge(core, "A likelihood-ratio test")
    nested.check_same_data(one, two)
    if one.k >= two.k:
        raise ValueError(
            f"The first fit must have fewer parameters than the second, but they have {one.k} and {two.k}."
        )
    on_boundary = nested.lies_on_boundary(one.specification, two.specification)
    nested.check_covariates(one, two)
    gain, df = two.log_likelihood - one.log_likelihood, two.k - one.k
    if gain < -0.05:
        raise ConvergenceError(
            "The larger model fits worse than the smaller: from the smaller's maximum its likelihood leads to a hard "
            "edge, which was set aside. There is no valid test; use nhsurv.compare."
        )
    statistic = 2 * max(gain, 0.0)
    if not on_boundary:
        return LikelihoodRatioTest(statistic, df, float(special.chdtrc(df, statistic)), "chi2", 0)
    ratios = nested.simulate_ratios(
        one, two, _RESAMPLES if n_resamples is None else n_resamples, rng, Workers(n_jobs, progress)
    )
    pvalue = goodness.monte_carlo_pvalue(np.maximum(ratios, 0.0), statistic - _TIE)
    return LikelihoodRatioTest(statistic, df, float(pvalue), "bootstrap", len(ratios))


@spell_checked
def profile_interval(fit: Any, name: str, alpha: float = 0.05) -> tuple[float, float]:
    """The profile-likelihood interval of a parameter, on its natural scale, or of a coefficient.

    An end that never closes is the end of the parameter's range, such as 0 or inf.

    Examples
    --------
    >>> import nhsurv
    >>> fit = nhsurv.NHFitter().fit(nhsurv.datasets.load_aircon188()["time"])
    >>> print("{:.2f} to {:.2f}".format(*nhsurv.profile_interval(fit, "alpha")))
    0.55 to 0.91
    """
    profile = Profile(core_of(fit), name)
    lower, upper = profile.entry.natural(np.array(profile.interval(alpha)))
    return float(lower), float(upper)
