"""Mixtures of two families, against scipy's laws."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import nhsurv
from nhsurv import families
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


def two_modes(seed, unit=1.0):
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=400)
    life = np.where(rng.random(400) < 0.25, rng.exponential(30, 400), 1000 * rng.weibull(4, 400))
    return pd.DataFrame({"t": unit * life * np.exp(x), "x": x})


@pytest.mark.parametrize("combine", [mixture, families.series])
@pytest.mark.parametrize("seed", [1, 3])
def test_a_weibull_without_a_rate_is_the_same_part_as_one_with(combine, seed):
    table, power = two_modes(seed, 10.0 ** (seed - 3)), families.baseline("power", lambda t, a, b: a * t**b)
    usual, *others = (
        nhsurv.FamilyModel.from_formula("t ~ x", table, family=combine(families.exponential, part)).fit()
        for part in (families.weibull, families.spline(k=0), power)
    )
    for fit in others:
        assert fit.llf == pytest.approx(usual.llf, abs=1e-5)
        assert_allclose(pickle.loads(pickle.dumps(fit)).predict({"x": [0, 1]}), usual.predict({"x": [0, 1]}), rtol=1e-4)
        assert "time ratio" in str(fit.summary())
        assert "unit of time" not in str(fit.summary())


def test_a_series_finds_a_sharp_wear_out():
    table = two_modes(3)
    time = (table["t"] / np.exp(table["x"])).to_numpy()

    def log_likelihood(p):
        rate, shape, scale = np.exp(p)
        return np.sum(np.log(rate + shape / time * (time / scale) ** shape) - rate * time - (time / scale) ** shape)

    best = optimize.minimize(lambda p: -log_likelihood(p), [-7, 1.5, 7])
    for parts in ((families.exponential, families.weibull), (families.weibull, families.exponential)):
        assert nhsurv.FamilyModel(time, family=families.series(*parts)).fit().llf == pytest.approx(-best.fun, abs=1e-4)


def test_a_steep_part_among_inspections_has_a_whole_profile():
    ends, counts = np.r_[np.arange(13.0), np.inf], np.array([2, 5, 5, 8, 14, 5, 10, 6, 7, 18, 23, 12, 35])

    def best_at(share):
        def log_likelihood(p):
            survival = np.array([share, 1 - share]) @ np.exp(-((ends * np.exp(p[1::2, None])) ** np.exp(p[::2, None])))
            return counts @ np.log(-np.diff(survival))

        return -optimize.minimize(lambda p: -log_likelihood(p), [0.5, -2.37, 2.8, -2.36], method="Nelder-Mead").fun

    def fit(**options):
        return nhsurv.FamilyFitter(TWO_WEIBULLS, **options).fit_interval_censoring(ends[:-1], ends[1:], weights=counts)

    free = fit()
    falls = [free.log_likelihood_ - best_at(end) for end in nhsurv.profile_interval(free, "share")]
    assert_allclose(falls, stats.chi2.isf(0.05, 1) / 2, atol=1e-3)
    assert fit(fixed={"share": 0.87}).log_likelihood_ == pytest.approx(best_at(0.87), abs=1e-3)


def test_profiles_and_posterior_draws_keep_the_parts_in_order():
    rng = np.random.default_rng(4)
    life = np.where(rng.random(150) < 0.2, 0.3 * rng.weibull(1.3, 150), 1.2 * rng.weibull(3.5, 150))
    fit = nhsurv.FamilyFitter(TWO_WEIBULLS).fit(np.minimum(life, 1), life <= 1)
    # With the order imposed, the deviance is 3.1 at a rate of 1, and 13.7 at 1.2.
    assert 1 < nhsurv.profile_interval(fit, "lambda_2")[1] < 1.2
    assert nhsurv.plots.profile(fit, "lambda_2").get_lines()[0].get_xdata().max() < 1.3
    draws = nhsurv.posterior(fit, n_steps=200, n_burn=100, rng=1, progress=False).samples
    first, second = (np.log(2) ** (1 / draws[f"alpha_{part}"]) / draws[f"lambda_{part}"] for part in (1, 2))
    assert (first <= second).all()


def test_parts_that_coincide_are_not_taken_for_a_vanished_share():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"life": 50 * rng.weibull(1.4, 150), "x": rng.normal(size=150)}).eval("e = life < 80")
    three, one = (
        nhsurv.FamilyModel.from_formula("np.minimum(life, 80) ~ x", table, status="e", family=family)
        for family in (mixture(mixture("exponential", "weibull"), "exponential"), "weibull")
    )
    with pytest.warns(nhsurv.LimitWarning):
        fit = three.fit()
    assert fit.llf > one.fit().llf + 1
    assert fit.diagnosis.limit != "Weibull"


@pytest.mark.parametrize(("scale", "life"), [(100, "longer"), (0.01, "shorter")])
def test_what_a_share_does_to_life_is_read_from_the_estimates(scale, life):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": np.arange(200) % 2})
    table["t"] = np.where(
        rng.random(200) < 0.3 + 0.4 * table["x"], scale * rng.weibull(4, 200), rng.exponential(1, 200)
    )
    family = nhsurv.families.mixture("weibull", "exponential")
    fit = nhsurv.FamilyModel.from_formula("t ~ 1", table, family=family, param_formulas={"share": "x"}).fit()
    assert f"raises share, which means a {life} life" in " ".join(str(fit.summary()).split())


def test_a_summary_says_when_a_fixed_value_has_put_the_longer_part_first():
    rng = np.random.default_rng(1)
    times = np.where(rng.random(400) < 0.3, 10 * rng.weibull(1.5, 400), 200 * rng.weibull(4, 400))
    for share, is_reversed in ((0.3, False), (0.7, True)):
        summary = str(nhsurv.FamilyModel(times, family=TWO_WEIBULLS, fixed={"share": share}).fit().summary())
        assert ("Part 1 has the longer median" in " ".join(summary.split())) == is_reversed


def test_the_way_to_make_one_is_named():
    with pytest.raises(ValueError, match="two parts"):
        mixture("weibull", "weibull", "lognormal")
    for family, call in (("mixture", "mixture"), ("Spline", "spline"), (families.spline, "spline")):
        with pytest.raises(ValueError, match=rf"nhsurv\.families\.{call}\("):
            nhsurv.FamilyFitter(family)
