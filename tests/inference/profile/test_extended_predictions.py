"""Predictions of cure, frailty and spell models, and of very many rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import simulated
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate
from test_profile_intervals import assert_agrees, by_hand, nh_curves

import nhsurv


def cure_sample(cured, rows=200):
    rng = np.random.default_rng(5)
    lifetime = np.where(
        rng.random(rows) < cured, np.inf, nhsurv.distributions.nh.rvs(2, 0.5, size=rows, random_state=rng)
    )
    limit = rng.uniform(1, 4, rows)
    return np.minimum(lifetime, limit), lifetime <= limit


@pytest.mark.parametrize("cure", ["mixture", "nonmixture"])
def test_the_cured_share_and_the_quantiles_beyond_it(cure):
    time, event = cure_sample(0.3)

    def log_likelihood(p):
        (cumulative, log_hazard), share = nh_curves(time, p[0], p[1]), p[2]
        if cure == "mixture":
            failing = np.log1p(-share) + log_hazard - cumulative
            terms = np.where(event, failing, np.log(share + (1 - share) * np.exp(-cumulative)))
        else:
            terms = event * (np.log(-np.log(share)) + log_hazard - cumulative) - np.log(share) * np.expm1(-cumulative)
        return np.nan_to_num(terms.sum(), nan=-1e9, neginf=-1e9)

    fit = nhsurv.NHModel(time, status=event, cure=cure).fit()
    share, _, least, most = fit.get_prediction(which="cure").summary_frame().loc["cure"]
    assert_agrees([least, most], by_hand(log_likelihood, lambda p: p[2], [(1, -0.2, 0.3), (6, -0.3, 0.3)]))
    assert_agrees([least, most], nhsurv.profile_interval(fit, "cure"))
    shares = 1 - np.array([most + 0.01, most - 0.01, least + 0.01, least - 0.01])
    frame = fit.get_prediction(which="quantile", q=shares).summary_frame()
    assert least + 0.01 < share < most - 0.01
    assert_array_equal(np.isinf(frame[["ci_lower", "predicted", "ci_upper"]]).sum(axis=1), [0, 1, 2, 3])
    assert np.isinf(fit.get_prediction(which="mean").conf_int()).all()
    assert_array_equal(fit.get_prediction(which="quantile", q=0.9, interval="wald").conf_int(), [[0, np.inf]])


def test_a_share_that_runs_to_0_leaves_the_plain_mean():
    time = nhsurv.distributions.nh.ppf(np.linspace(0.01, 0.99, 50), 0.8, 1)
    plain, cured = (nhsurv.NHModel(time, cure=cure).fit() for cure in (None, "mixture"))
    expected, mean = (fit.get_prediction(which="mean").summary_frame().iloc[0] for fit in (plain, cured))
    assert_allclose(mean[["predicted", "ci_lower", "ci_upper"]], [*expected[["predicted", "ci_lower"]], np.inf], 2e-3)
    assert_allclose(cured.get_prediction(which="cure").conf_int(), [[0, 1 - np.exp(-1.92073 / 50)]], atol=2e-4)
    assert_array_equal(plain.get_prediction(which="cure").summary_frame(), [[0, 0, 0, 0]])


def test_a_fitted_group_has_its_own_frailty():
    rng = np.random.default_rng(2)
    group = np.arange(240) % 20
    table = pd.DataFrame({"ward": [f"w{code}" for code in group], "x": rng.standard_normal(240)})
    table["t"] = rng.exponential(np.exp(0.4 * table["x"]) / rng.gamma(1.5, 1 / 1.5, 20)[group])
    fit = nhsurv.NHModel.from_formula("t ~ x", table, frailty="ward").fit()
    variance, rows = np.exp(fit.params["log_frailty_variance"]), table[:3]
    # The population's H is log(1 + variance·H₁)/variance, where H₁ is that of a frailty of 1.
    unit = np.expm1(variance * fit.get_prediction(rows, "cumhazard", times=1).predicted) / variance
    for named, labels in (("w7", ["w7"] * 3), ("ward", rows["ward"]), (["w5", "w1", "w2"], ["w5", "w1", "w2"])):
        frame = fit.get_prediction(rows, "cumhazard", times=1, group=named).summary_frame()
        assert_allclose(frame["predicted"], unit * fit.frailties[labels])
        assert ((frame["ci_lower"] < frame["predicted"]) & (frame["predicted"] < frame["ci_upper"])).all()
    with pytest.raises(nhsurv.DataError, match="'w99'"):
        fit.get_prediction(rows, group="w99")
    with pytest.raises(ValueError, match="no frailty"):
        nhsurv.NHModel.from_formula("t ~ x", table).fit().get_prediction(rows, group="w7")


def test_an_average_counts_subjects_and_not_spells():
    table = simulated(100).assign(id=range(100), start=0.0)
    long = table[table["t"] > 0.5]
    spells = pd.concat([table.drop(long.index), long.assign(t=0.5, e=0), long.assign(start=0.5)], ignore_index=True)
    whole, split = (
        nhsurv.NHModel.from_formula("t ~ x", rows, status="e", entry="start", subject="id")
        .fit()
        .get_prediction(which="survival", times=[0.5, 2], average=True)
        for rows in (table, spells)
    )
    assert_allclose(split.summary_frame(), whole.summary_frame(), rtol=1e-3)


@pytest.fixture(scope="module")
def results():
    table = simulated(400, family="nhl", values=(0.3, 4, 0.7))
    return nhsurv.NHLModel.from_formula("t ~ x + z", table, status="e").fit()


@pytest.mark.parametrize("request_", [{"which": "mean"}, {"which": "rmst", "times": 2.0, "given": 0.5}])
def test_means_of_many_rows_are_those_of_each(results, request_):
    rows = simulated(600)
    rows.loc[7, "x"] = np.nan
    together = results.get_prediction(rows, **request_)
    assert_array_equal(np.flatnonzero(np.isnan(together.predicted + together.se)), [7])
    for row in (0, rows["x"].idxmax(), rows["x"].idxmin()):
        law, start = results.get_distribution(rows[row : row + 1]), request_.get("given", 0)
        area = integrate.quad(lambda t, law=law: law.sf(t)[0], start, request_.get("times", np.inf))[0]
        assert together.predicted[row] == pytest.approx(start + area / law.sf(start)[0], rel=1e-8)
        assert together.se[row] == pytest.approx(
            results.get_prediction(rows[row : row + 1], **request_).se[0], rel=1e-5
        )


def test_a_large_average_is_accurate_whatever_the_order_of_its_rows(results):
    rng, times = np.random.default_rng(0), [0.1, 1, 5]
    rows = pd.DataFrame({"x": rng.standard_normal(20_000), "z": np.arange(20_000) % 2, "w": rng.pareto(1.5, 20_000)})
    one, two = (
        results.get_prediction(each, "survival", times=times, average=True, agg_weights="w").summary_frame()
        for each in (rows, rows.sample(frac=1, random_state=1))
    )
    exact = np.average(results.predict(rows, which="survival", times=times), axis=0, weights=rows["w"])
    assert_allclose(one["predicted"], exact, rtol=2e-6)
    assert_allclose(one, two, rtol=1e-6)


def test_the_marginal_hazard_is_that_of_the_average_curve(results):
    rows, step = simulated(40), 1e-5
    survival = results.get_prediction(rows, "survival", times=[2 - step, 2 + step], average=True).predicted
    marginal = results.get_prediction(rows, "marginal_hazard", times=2.0).predicted
    assert marginal == pytest.approx(-np.diff(np.log(survival)) / (2 * step), rel=1e-6)
    steep = nhsurv.NHModel(np.arange(1.0, 11)).fit()  # H(400) is about 1e21
    hazards = [steep.get_prediction(which=which, times=400).summary_frame() for which in ("marginal_hazard", "hazard")]
    assert_allclose(*hazards, rtol=1e-6)
    with pytest.raises(ValueError, match="versus="):
        results.get_prediction(rows, contrast="ratio")


def test_a_stratum_at_a_limit_has_the_interval_of_its_own_fit():
    other = nhsurv.distributions.nh.rvs(0.5, 1, size=60, random_state=1)
    table = pd.DataFrame({"t": np.r_[1:11, other], "site": ["a"] * 10 + ["b"] * 60})
    fit = nhsurv.NHModel.from_formula("t ~ 1", table, strata="site").fit()
    assert_allclose(fit.get_prediction(table[:1], "survival", times=15).conf_int(), [[6.72e-6, 0.1212]], rtol=3e-3)
    assert_agrees(
        fit.get_prediction(table[-1:], "mean").conf_int(),
        nhsurv.NHModel(other).fit().get_prediction(which="mean").conf_int()[0],
    )
    assert_allclose(
        nhsurv.profile_interval(fit, "alpha[site=b]"),
        nhsurv.profile_interval(nhsurv.NHModel(other).fit(), "alpha"),
        rtol=1e-4,
    )


def test_a_prediction_keeps_the_rows_that_it_was_given():
    table = simulated()
    fit, rows, times = nhsurv.NHModel(table["t"], table[["x"]].to_numpy()).fit(), np.array([[1.0]]), np.array([1.0])
    first, second = (fit.get_prediction(rows, "survival", times=times) for _ in range(2))
    expected = first.summary_frame().to_numpy()
    rows += 1
    times += 1
    assert_array_equal(second.summary_frame(), expected)
