"""Likelihood-ratio tests with clusters and sampling weights."""

import numpy as np
import pandas as pd
import pytest
from helpers import simulated
from scipy import stats

import nhsurv

TABLE = simulated(120, family="weibull", values=(1.0, 1.1)).assign(id=range(120), ward=np.arange(120) // 4)


def fit(terms, family="weibull", table=TABLE, cluster=None, **options):
    model = nhsurv.FamilyModel.from_formula(f"t ~ {terms}", table, status="e", family=family, **options)
    return model.fit(cov_type="cluster", cov_kwds={"groups": cluster}) if cluster else model.fit()


@pytest.mark.parametrize(
    ("small", "large", "tested"),
    [
        (("x",), ("x + z",), [[0, 1, 0, 0]]),
        (("1",), ("g",), [[1, 0, 0, 0], [0, 1, 0, 0]]),
        (("I(x + z)",), ("x + z",), [[1, -1, 0, 0]]),
        (("x", "exponential"), ("x",), [[0, 1, 0]]),
    ],
)
def test_the_design_effects_are_those_of_what_is_tested(small, large, tested):
    one, two = fit(*small, cluster="ward"), fit(*large, cluster="ward")
    plain, sandwich = (tested @ each.cov_params().to_numpy() @ np.transpose(tested) for each in (fit(*large), two))
    effects, ratio = np.linalg.eigvals(np.linalg.solve(plain, sandwich)), 2 * (two.llf - one.llf)
    df, test = effects.sum() ** 2 / np.sum(effects**2), nhsurv.lr_test(one, two)
    assert (test.method, test.df) == ("Rao-Scott", len(tested))
    assert test.statistic == pytest.approx(ratio / effects.mean(), rel=1e-4)
    scores = pd.DataFrame(two.model.score_obs(two.params)).groupby(TABLE["ward"]).sum().to_numpy()
    pulls = scores @ np.linalg.solve(-two.model.hessian(two.params), np.transpose(tested))
    squares = np.diag(pulls @ np.linalg.solve(plain, pulls.T))
    welch = squares.sum() ** 2 / np.sum(squares**2)
    assert test.pvalue == pytest.approx(stats.f.sf(ratio / effects.sum(), df, welch), rel=1e-3)


def test_a_few_heavy_rows_give_the_evidence_of_a_few():
    """Rows of next to no weight must not lend their number to the degrees of freedom."""
    few, weights = TABLE[:15], np.where(TABLE["id"] < 15, 1.0, 1e-9)
    alone = nhsurv.lr_test(*(fit(terms, table=few, sample_weights=[1] * 15) for terms in ("1", "x")))
    among_many = nhsurv.lr_test(*(fit(terms, sample_weights=weights) for terms in ("1", "x")))
    assert among_many.pvalue == pytest.approx(alone.pvalue, rel=1e-3)


def test_in_a_large_sample_the_law_is_chi_squared():
    table = simulated(20_000, family="weibull", values=(1.0, 1.1)).assign(noise=np.sin(np.arange(20_000)))
    test = nhsurv.lr_test(*(fit(terms, table=table, sample_weights="w") for terms in ("x", "x + noise")))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1), rel=1e-2)


def test_copies_within_a_cluster_are_no_new_evidence():
    copies = pd.concat([TABLE] * 5, ignore_index=True)
    once, often = (
        nhsurv.lr_test(fit("x", table=table, cluster="id"), fit("x + z", table=table, cluster="id"))
        for table in (TABLE, copies)
    )
    weighted = nhsurv.lr_test(fit("x", sample_weights=[5] * 120), fit("x + z", sample_weights=[5] * 120))
    assert (often.pvalue, weighted.pvalue) == pytest.approx((once.pvalue,) * 2, rel=0.03)


def test_both_hosts_tests_against_no_covariates_are_adjusted():
    null = fit("1", table=TABLE[::-1], sample_weights="w")
    results = fit("z + g", sample_weights="w")
    fitter = nhsurv.FamilyRegressionFitter("weibull").fit(TABLE, "t", "e", formula="z + g", sample_weights_col="w")
    test, theirs = nhsurv.lr_test(null, results), fitter.log_likelihood_ratio_test()
    for pair in ((results.llr, results.llr_pvalue), (theirs.test_statistic, theirs.p_value)):
        assert pair == pytest.approx((test.statistic, test.pvalue), rel=1e-4)


def test_what_cannot_be_adjusted_is_refused():
    idle = TABLE.assign(e=TABLE["e"] * (TABLE["g"] != "a"))
    for small, large, message in (
        (fit("1", cluster="ward"), fit("x"), "Only the first"),
        (fit("1", cluster="ward"), fit("1", cluster="ward", cure="mixture"), "on the boundary"),
        (fit("1", cluster="ward"), fit("I(ward == 0)", cluster="ward"), "single cluster"),
        (fit("1", table=idle, cluster="ward"), fit("g", table=idle, cluster="ward"), "do not bound"),
    ):
        with pytest.raises(nhsurv.DataError, match=message):
            nhsurv.lr_test(small, large)
