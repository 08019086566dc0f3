"""Mixtures of two families, against scipy's laws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import nhsurv
from nhsurv.families import mixture

TWO_WEIBULLS = mixture("weibull", "weibull")


def fleet(seed, n=2000, weak=0.04, end=0.45):
    rng = np.random.default_rng(seed)
    life = np.where(rng.random(n) < weak, 0.03 * rng.weibull(1.4, n), rng.weibull(3, n))
    return np.minimum(life, end), life < end


def test_the_law():
    law = nhsurv.distributions.from_family(mixture("weibull", "lognormal"))(0.2, 3, 10, 0.5, 0.25)
    parts, times = [stats.weibull_min(3, scale=0.1), stats.lognorm(0.5, scale=4)], np.geomspace(1e-3, 100, 9)
    for name in ("sf", "cdf", "pdf"):
        assert_allclose(getattr(law, name)(times), np.dot([0.2, 0.8], [getattr(each, name)(times) for each in parts]))
    assert_allclose(law.isf(law.sf(times[1:])), times[1:], rtol=1e-6)
    assert law.mean() == pytest.approx(0.2 * parts[0].mean() + 0.8 * parts[1].mean())
    assert stats.kstest(law.rvs(2000, rng=0), law.cdf).pvalue > 0.01


@pytest.mark.parametrize("seed", range(3))
def test_a_small_weak_share_is_found(seed):
    time, event = fleet(seed)

    def log_likelihood(p):
        parts = stats.weibull_min(np.exp(p[1::2, None]), scale=np.exp(-p[2::2, None]))
        return np.log(special.expit([p[0], -p[0]]) @ np.where(event, parts.pdf(time), parts.sf(time))).sum()

    best = optimize.minimize(lambda p: -log_likelihood(p), [-3.2, 0.3, 3.5, 1.1, 0])
    fit = nhsurv.FamilyModel(time, status=event, family=TWO_WEIBULLS).fit()
    assert fit.llf == pytest.approx(-best.fun, abs=1e-4)
    assert_allclose(fit.params, best.x, atol=0.01)
    assert_allclose(fit.cov_params(), np.linalg.inv(-fit.model.hessian(fit.params)), rtol=1e-3)
    lower, upper = nhsurv.profile_interval(fit, "share")
    assert 0.02 < lower < upper < 0.08


def test_like_parts_are_ordered_by_their_medians_in_every_stratum_and_resample():
    time = np.r_[fleet(0, 300, 0.3, 9)[0], fleet(1, 300, 0.8, 9)[0]]
    table = pd.DataFrame({"t": time, "site": np.repeat([0, 1], 300)})
    model = nhsurv.FamilyModel.from_formula("t ~ 1", table, family=TWO_WEIBULLS, strata="site")
    fit = model.fit()
    assert_allclose(special.expit(fit.params.filter(like="share")), [0.3, 0.8], atol=0.07)
    assert_allclose(fit.cov_params(), np.linalg.inv(-model.hessian(fit.params)), rtol=1e-3, atol=1e-10)
    mirrored = nhsurv.FamilyFitter(TWO_WEIBULLS).fit(time[:300], initial_point=[0.7, 3, 1, 1.4, 30])
    drawn = nhsurv.bootstrap(mirrored, 8, rng=0).samples
    assert mirrored.share_ < 0.4 and (drawn["lambda_1"] > 10 * drawn["lambda_2"]).all()
    held = nhsurv.FamilyFitter(TWO_WEIBULLS, fixed={"alpha_1": 3}).fit(time[:300])
    assert held.share_ > 0.6  # a held value tells the parts apart


def test_a_spike_on_tied_times_is_set_aside():
    time = np.ceil(np.random.default_rng(0).weibull(1.5, 80) * 8)
    fit = nhsurv.FamilyFitter(TWO_WEIBULLS).fit(time)
    assert fit.diagnosis_.status != "edge"
    assert 0 <= fit.log_likelihood_ - nhsurv.FamilyFitter("weibull").fit(time).log_likelihood_ < 10


@pytest.mark.parametrize("one", ["weibull", "nh"])
def test_the_test_against_one_part_uses_the_bootstrap(one):
    time, event = fleet(0, 200, 0.2, 1.0)
    small, large = (nhsurv.FamilyFitter(each).fit(time, event) for each in (one, mixture(one, "weibull")))
    test = nhsurv.lr_test(small, large, 9, rng=0)
    assert (test.method, test.pvalue) == ("bootstrap", 1 / (1 + test.n_resamples))
    assert test.n_resamples >= 7


def test_the_summary_says_when_a_part_rests_on_few_events():
    rng = np.random.default_rng(6)
    time = np.where(rng.random(100) < 0.3, rng.weibull(1.5, 100), 3 * rng.weibull(2.5, 100))
    fitter = nhsurv.FamilyFitter(nhsurv.families.mixture("weibull", "weibull")).fit(np.minimum(time, 4), time < 4)
    assert f"Part 1 accounts for only about {100 * fitter.share_:.0f} of the events" in fitter.diagnosis_.message


@pytest.mark.parametrize("seed", [2, 3])
def test_spacings_set_a_spike_aside_too(seed):
    law = nhsurv.distributions.from_family(nhsurv.families.mixture("weibull", "weibull"))
    _, first_shape, _, second_shape, *_ = law.fit(300 * np.random.default_rng(seed).weibull(1.5, 40), method="mps")
    assert max(first_shape, second_shape) < 200
