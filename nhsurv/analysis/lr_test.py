"""`lr_test`: the likelihood-ratio test of nested fits."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from nhsurv._errors import ConvergenceError, DataError, check_count, spell_checked
from nhsurv._storage import Stored
from nhsurv._types import Array, Seed
from nhsurv.data.rows.sample import Sample
from nhsurv.estimation.fit import Fit
from nhsurv.inference.checks import nested, rao_scott
from nhsurv.inference.checks.same_data import check_same_data
from nhsurv.inference.parallel import MOST_REPLICATES, Workers
from nhsurv.inference.permits import LIKELIHOOD_RATIO, SIMULATION
from nhsurv.inference.resampling.replicates import monte_carlo_pvalue, refit
from nhsurv.inference.resampling.simulate import replicas, template
from nhsurv.model.specification import Specification
from nhsurv.results.fitted_model import core_of
from nhsurv.search.staged import needs_stages

_RESAMPLES, _SLOW_RESAMPLES = 499, 199  # the second where each takes a long search; it still reaches p = 0.005
_TIE = 1e-5  # on a boundary the ratio is often 0, up to the optimiser's tolerance


@dataclass(frozen=True)
class LikelihoodRatioTest(Stored):
    """The result of `lr_test`.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood. With clusters or sampling weights, it is divided by the mean design effect.
    df : int
        The number of parameters gained.
    pvalue : float
        The p-value.
    method : str
        ``"chi2"``, ``"chi2 mixture"``, ``"bootstrap"`` or ``"Rao-Scott"``.
    n_resamples : int
        The simulated samples on which both models had a usable fit.
    """

    _kind = "lr_test"

    statistic: float
    df: int
    pvalue: float
    method: str
    n_resamples: int

    def __str__(self) -> str:
        source = (
            f"bootstrap, {self.n_resamples} samples" if self.n_resamples else self.method.replace("chi2", "chi-squared")
        )
        return f"Likelihood ratio {self.statistic:.3f} on {self.df} df, p = {self.pvalue:.3g} ({source})"


def store(test: LikelihoodRatioTest) -> dict[str, Any]:
    return asdict(test)


def restore(state: dict[str, Any]) -> LikelihoodRatioTest:
    return LikelihoodRatioTest(**state)


def _adjusted(small: Fit, large: Fit, statistic: float, on_boundary: bool) -> LikelihoodRatioTest:
    refusal = "With clusters or sampling weights, a likelihood-ratio test is not available {}. Use profile_interval."
    if not rao_scott.needs_adjustment(large):
        raise DataError("Only the first fit has clusters or sampling weights. Give the second the same.")
    if on_boundary:
        raise DataError(refusal.format("where the first model lies on the boundary of the second"))
    if tested := [name for name in large.diagnosis.unidentified if name not in small.values()]:
        raise DataError(refusal.format(f"for {', '.join(tested)}, which the data do not bound"))
    statistic, pvalue = rao_scott.adjusted(statistic, large, rao_scott.tested_contrasts(small, large))
    if np.isnan(pvalue):
        raise DataError(
            "What is tested has no robust variance. Either it rests on a single cluster or subject, and that level "
            "must be merged; or there are no more clusters than parameters, and the model must be smaller."
        )
    return LikelihoodRatioTest(statistic, large.k - small.k, pvalue, "Rao-Scott", 0)


def _half_boundary_pvalue(statistic: float, df: int) -> float:
    """With one parameter on its boundary: an even mixture of two chi-squared laws (Self and Liang 1987, JASA 82)."""
    if statistic <= _TIE:
        return 1.0
    return float(special.chdtrc(df, statistic) + (special.chdtrc(df - 1, statistic) if df > 1 else 0.0)) / 2


def _simulated_ratios(
    small: Fit, large: Specification, rows: Sample, designs: tuple[Array, ...], count: int, rng: np.random.Generator
) -> Array:
    """Of data drawn from the smaller fit, where both refits are usable. `designs` are the larger model's."""
    (samples,) = replicas([small], [rows], count, rng)
    refits = refit(small.specification, samples), refit(large, [replace(each, designs=designs) for each in samples])
    return np.array(
        [
            2 * max(two.log_likelihood - one.log_likelihood, 0.0)
            for one, two in zip(*refits, strict=True)
            if one and two and "edge" not in (one.diagnosis.status, two.diagnosis.status)
        ]
    )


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

    The p-value is chi-squared's where the smaller model is a regular point of the larger, whatever `n_resamples` is.
    Where it lies on the boundary, as Lindley and NH do in NHL and no cure does in a cure model, the p-value comes from
    a parametric bootstrap of `n_resamples` samples. The default is 499, or 199 where each fit is slow, as with a
    mixture, strata or a frailty. Unless `n_resamples` is given, an even mixture of two chi-squared laws serves for a
    frailty variance of 0, and for no cure in data that cannot be simulated again.

    With clusters or sampling weights, the test has the adjustment of Rao and Scott, and a boundary is refused. So are
    fits to different data, and models that are not nested.

    Examples
    --------
    >>> import nhsurv
    >>> time = nhsurv.datasets.load_kevlar373()["time"]
    >>> print(nhsurv.lr_test(nhsurv.NHFitter().fit(time), nhsurv.ENHFitter().fit(time)))
    Likelihood ratio 5.098 on 1 df, p = 0.0239 (chi-squared)
    """
    one, two = core_of(small), core_of(large)
    usual = _SLOW_RESAMPLES if two.specification.family.parts or needs_stages(two.specification) else _RESAMPLES
    count = usual if n_resamples is None else n_resamples
    check_count("n_resamples", count, most=MOST_REPLICATES)
    for core in (one, two):
        LIKELIHOOD_RATIO.require(core, f"A likelihood-ratio test of {core.specification.family.name}")
    check_same_data(one, two)
    if one.k >= two.k:
        raise ValueError(
            f"The first fit must have fewer parameters than the second, but they have {one.k} and {two.k}."
        )
    adds_frailty = nested.adds_frailty(one, two)
    on_boundary = nested.lies_on_boundary(one, two)
    nested.check_covariates(one, two)
    gain, df = two.log_likelihood - one.log_likelihood, two.k - one.k
    if gain < -0.05:
        raise ConvergenceError(
            "The larger model fits worse than the smaller: from the smaller's maximum its likelihood leads to a hard "
            "edge, which was set aside. There is no valid test; use nhsurv.compare."
        )
    statistic = 2 * max(gain, 0.0)
    if rao_scott.needs_adjustment(one) or rao_scott.needs_adjustment(two):
        return _adjusted(one, two, statistic, on_boundary or adds_frailty)
    if not on_boundary and not adds_frailty:
        return LikelihoodRatioTest(statistic, df, float(special.chdtrc(df, statistic)), "chi2", 0)
    adds_share = nested.only_adds_a_share(one.specification, two.specification)
    has_one_boundary = not on_boundary if adds_frailty else adds_share and not SIMULATION.permits(two)
    if has_one_boundary and n_resamples is None:
        return LikelihoodRatioTest(statistic, df, _half_boundary_pvalue(statistic, df), "chi2 mixture", 0)
    theirs = template(two)
    rows = replace(theirs, designs=template(one).designs)
    batch = partial(_simulated_ratios, one, two.specification, rows, theirs.designs)
    ratios = Workers(n_jobs, progress).replicate(batch, count, len(rows), rng, "Likelihood ratio")
    pvalue = float(monte_carlo_pvalue(ratios, statistic - _TIE))
    return LikelihoodRatioTest(statistic, df, pvalue, "bootstrap", len(ratios))
