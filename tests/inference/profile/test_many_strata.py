"""Predictions of fits with many strata, against the likelihood of the whole model."""

import numpy as np
import pytest
from helpers import simulated
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import nhsurv

CUTOFF = stats.chi2.ppf(0.95, 1)


def fit(strata, family="weibull", **options):
    table = simulated(640, 3).assign(site=np.arange(640) % strata)
    return nhsurv.FamilyModel.from_formula("t ~ x", table, status="e", family=family, strata="site", **options).fit()


@pytest.mark.parametrize("strata", [8, 32])
def test_the_limits_of_a_stratum_s_quantile_lower_the_whole_likelihood_by_the_cutoff(strata):
    free, sites = fit(strata), [5, 2]
    # At x = 0 this quantile is 1/lambda, whatever the shape.
    lives = free.get_prediction({"x": [0, 0], "site": sites}, "quantile", q=1 - np.exp(-1), interval="profile")
    for site, ends in zip(sites, lives.conf_int(), strict=True):
        for end in ends:
            held = fit(strata, fixed={f"lambda[site={site}]": 1 / end})
            assert 2 * (free.llf - held.llf) == pytest.approx(CUTOFF, abs=0.05)


def test_among_very_many_strata_a_coefficient_and_its_contrast_have_the_whole_likelihood_s_interval():
    free = fit(32)
    ends = free.conf_int(interval="profile").loc["x"]
    for end in ends:
        assert 2 * (free.llf - fit(32, fixed={"x": end}).llf) == pytest.approx(CUTOFF, abs=0.2)
    rows, versus = ({"x": [x, x], "site": [3, 30]} for x in (1, 0))
    ratio = free.get_prediction(rows, "median", versus=versus, contrast="ratio", average=False, interval="profile")
    assert_allclose(np.log(ratio.conf_int()), [ends, ends], atol=0.02 * np.ptp(ends))


def test_a_ratio_between_two_of_very_many_strata_has_the_whole_likelihood_s_interval():
    free, (rows, versus) = fit(32), ({"x": [0], "site": [site]} for site in (5, 20))
    ratio = free.get_prediction(rows, "quantile", q=1 - np.exp(-1), versus=versus, contrast="ratio", interval="profile")
    one, other = (free.params.index.get_loc(f"log_lambda[site={site}]") for site in (5, 20))
    # The ratio is that of the two rates. With it held, Newton's method maximises over the rest.
    along = np.delete(np.eye(len(free.params)), other, axis=1)
    along[other] = along[one]
    for end in ratio.conf_int()[0]:
        start = free.params.to_numpy(copy=True)
        start[other] = start[one] + np.log(end)
        held = optimize.minimize(
            lambda move, start=start: -free.model.loglike(start + along @ move),
            np.zeros(along.shape[1]),
            jac=lambda move, start=start: -free.model.score(start + along @ move) @ along,
            hess=lambda move, start=start: -along.T @ free.model.hessian(start + along @ move) @ along,
            method="trust-exact",
        )
        assert 2 * (free.llf + held.fun) == pytest.approx(CUTOFF, abs=0.05)


def test_a_mean_over_very_many_strata_is_unbounded_if_one_has_no_events():
    mean = with_an_eventless_stratum(32).get_prediction(which="mean", average=True)
    (lower, upper), others = mean.conf_int()[0], fit(32).get_prediction(which="mean", average=True).predicted[0]
    assert 0.5 * others < lower < others
    assert upper == np.inf


def test_wald_s_interval_serves_an_average_to_which_many_strata_add_a_bounded_part():
    results = fit(16, "nh")

    def limits(interval, rows=None, **request):
        return results.get_prediction(rows, average=True, interval=interval, **request).conf_int()

    survival = {"which": "survival", "times": [0.3, 2]}
    default, profile = limits(None, **survival), limits("profile", **survival)
    assert_array_equal(default, limits("wald", **survival))
    assert (np.abs(default - profile) < 0.05 * np.diff(profile)).all()
    for request in ({"which": "cumhazard", "times": 2}, {"rows": {"x": [0, 0], "site": [1, 2]}, **survival}):
        assert_array_equal(limits(None, **request), limits("profile", **request))


def with_an_eventless_stratum(strata, **options):
    table = simulated(640, 3).assign(site=np.arange(640) % strata)
    table.loc[table["site"] == 0, ["t", "e"]] = 0.05, 0
    with pytest.warns(nhsurv.LimitWarning):
        return nhsurv.FamilyModel.from_formula(
            "t ~ x", table, status="e", family="weibull", strata="site", **options
        ).fit()


def test_a_stratum_without_events_has_tests_on_the_hazard():
    results = with_an_eventless_stratum(8, effect="hazard")
    assert results.pvalues.notna().all()
    assert results.pvalues["log_alpha[site=0]"] > 0.99


def test_an_average_allows_that_a_briefly_followed_stratum_may_fail_later():
    results = with_an_eventless_stratum(16)
    survival = results.get_prediction(which="survival", times=200, average=True)
    assert survival.predicted[0] == pytest.approx(1 / 16, abs=0.01)
    assert survival.conf_int()[0, 0] < 0.01
    hazard = results.get_prediction(which="marginal_hazard", times=1)
    wald = results.get_prediction(which="marginal_hazard", times=1, interval="wald")
    assert hazard.conf_int()[0, 1] > wald.conf_int()[0, 1]


def test_a_contrast_in_a_stratum_without_events_lies_within_its_interval():
    one, other = ({"x": [x], "site": [0]} for x in (1, 0))
    frame = with_an_eventless_stratum(8).get_prediction(one, "survival", times=0.04, versus=other).summary_frame()
    assert frame["ci_lower"].item() <= frame["predicted"].item() <= frame["ci_upper"].item()


def test_an_average_far_in_the_tail_has_the_ends_that_all_its_rows_give():
    table = simulated(360, 0).assign(site=np.arange(360) % 30)
    free = nhsurv.FamilyModel.from_formula("t ~ x", table, status="e", family="weibull", strata="site").fit()
    time, centre, root = table["t"].max(), free.params.to_numpy(), np.linalg.cholesky(free.cov_params())
    shape, rate = (
        free.params.index.get_indexer([f"log_{name}[site={site}]" for site in table["site"]])
        for name in ("alpha", "lambda")
    )

    def log_survival(scores):
        links = centre + root @ scores
        scaled = time * np.exp(links[rate] - links[free.params.index.get_loc("x")] * table["x"].to_numpy())
        return np.log(np.exp(-(scaled ** np.exp(links[shape]))).mean())

    within = {
        "type": "ineq",
        "fun": lambda scores: CUTOFF - 2 * (free.llf - free.model.loglike(centre + root @ scores)),
    }
    ends = [
        sign * optimize.minimize(lambda z, sign=sign: sign * log_survival(z), 0 * centre, constraints=within).fun
        for sign in (1, -1)
    ]
    found = free.get_prediction(which="survival", times=time, average=True, interval="profile").conf_int()[0]
    assert_allclose(np.log(found), ends, atol=0.01 * np.ptp(ends))
