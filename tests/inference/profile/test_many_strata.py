"""Predictions of fits with many strata, against the likelihood of the whole model."""

import numpy as np
import pytest
from helpers import simulated
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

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
