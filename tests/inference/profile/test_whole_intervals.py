"""Profile intervals hold the whole region, for every kind of fit."""

import numpy as np
import pandas as pd
import pytest
from by_hand import log_likelihood, study
from lifelines.datasets import load_gbsg2
from numpy.testing import assert_allclose
from scipy import stats

import nhsurv

DROP = stats.chi2.ppf(0.95, 1) / 2
OPTIONS = [
    {"cure": "mixture"},
    {"cure": "mixture", "strata": "site"},
    {"cure": "nonmixture", "strata": "site"},
    {"frailty": "ward"},
    {"cure": "mixture", "frailty": "ward"},
]
ROWS = pd.DataFrame({"x": [1.0, -0.5], "site": ["north", "south"]})
TIMES = np.array([0.5, 3.0, 12.0])


def fitted(options, seed, rows=60):
    table = study(rows, seed)
    return table, nhsurv.NHModel.from_formula("t ~ x", table, status="e", **options).fit()


def region_sample(fit, table, options, rng, count=600):
    """Parameters that the likelihood by hand does not reject, from a random walk."""
    point, found, keywords = fit.params.clip(-12, 12), [], {"status": "e"} | options
    steps = np.nan_to_num(fit.bse.to_numpy(), nan=1.0).clip(max=1.0) * 0.4
    for move in rng.standard_normal((count, len(point))) * steps:
        with np.errstate(all="ignore"):
            if fit.llf - DROP < log_likelihood(point + move, table, keywords) <= fit.llf:
                found.append(point := point + move)
    return found


@pytest.mark.parametrize(("options", "seed"), [(each, seed) for each in OPTIONS for seed in (1, 2)], ids=str)
def test_contrasts_nest_and_hold_a_sample_of_the_region(options, seed):
    table, fit = fitted(options, seed)
    points = region_sample(fit, table, options, np.random.default_rng(seed))
    assert len(points) > 20
    for which, contrast, combine in (("hazard", "ratio", np.divide), ("survival", "difference", np.subtract)):
        prediction = fit.get_prediction(ROWS[:1], which, times=TIMES, versus=ROWS[1:], contrast=contrast)
        scale = np.log if contrast == "ratio" else np.asarray
        with np.errstate(divide="ignore"):
            narrow, usual, wide = (scale(prediction.conf_int(alpha)).clip(-30, 30) for alpha in (0.2, 0.05, 0.02))
        slack = 0.01 * np.ptp(usual, axis=1)
        for inner, outer in ((narrow, usual), (usual, wide)):
            assert (outer[:, 0] <= inner[:, 0] + slack).all() and (inner[:, 1] <= outer[:, 1] + slack).all()
        values = np.array([scale(combine(*fit.model.predict(each, ROWS, which, times=TIMES))) for each in points[::3]])
        assert (usual[:, 0] - slack <= values.clip(-30, 30)).all() and (
            values.clip(-30, 30) <= usual[:, 1] + slack
        ).all()
        pvalues, excludes = prediction.summary_frame()["pvalue"], usual.prod(axis=1) > 0
        assert ((pvalues < 0.05) == excludes)[(pvalues - 0.05).abs() > 0.003].all()


@pytest.mark.parametrize("options", [OPTIONS[1], OPTIONS[3], {"sample_weights": "count"}], ids=str)
def test_a_function_of_a_coefficient_has_its_interval(options):
    """The main formula stretches time, so a ratio of quantiles is exp(coefficient)."""
    fit, rows = fitted(options, 3, rows=120)[1], ROWS.assign(x=[1, 0], site="north")
    ratio = fit.get_prediction(rows[:1], "quantile", q=0.1, versus=rows[1:], contrast="ratio")
    assert_allclose(np.log(ratio.conf_int()[0]), nhsurv.profile_interval(fit, "x"), atol=0.005)


@pytest.mark.parametrize("kind", ["robust", "weights", "clusters"])
def test_in_a_large_sample_a_robust_profile_is_the_sandwich_interval(kind):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"t": rng.gamma(0.4, size=3000), "x": rng.normal(size=3000), "w": rng.lognormal(0, 0.5, 3000)})
    table = pd.concat([table, table]) if kind == "clusters" else table
    covariance = {
        "robust": {"cov_type": "HC0"},
        "clusters": {"cov_type": "cluster", "cov_kwds": {"groups": table.index}},
    }
    weights = {"sample_weights": "w"} if kind == "weights" else {}
    fit = nhsurv.FamilyModel.from_formula("t ~ x", table, family="exponential", **weights).fit(
        **covariance.get(kind, {})
    )
    wald = fit.conf_int().loc["x"].to_numpy()
    assert np.ptp(wald) > 1.4 * 2 * 1.96 * np.sqrt(fit.normalized_cov_params.loc["x", "x"])
    assert_allclose(nhsurv.profile_interval(fit, "x"), wald, atol=0.03 * np.ptp(wald))
    profile, delta = (
        fit.get_prediction({"x": 1}, "survival", times=1, interval=each).conf_int() for each in ("profile", "wald")
    )
    assert_allclose(profile, delta, atol=0.03 * np.ptp(delta))


def test_an_arm_without_events_is_profiled_in_a_classical_family():
    table = pd.DataFrame({"t": np.r_[np.linspace(0.3, 4.8, 30), np.full(173, 5.0)], "arm": [0] * 200 + [1] * 3})
    large, small = (
        nhsurv.FamilyModel.from_formula(formula, table, status=table["t"] < 5, family="weibull").fit()
        for formula in ("t ~ arm", "t ~ 1")
    )
    gain = large.get_prediction({"arm": [1]}, "survival", times=5, versus={"arm": [0]}).summary_frame()
    assert gain["pvalue"].item() == pytest.approx(stats.chi2.sf(2 * (large.llf - small.llf), 1), rel=0.01)


def test_a_gain_in_the_mean_may_have_no_bound_or_no_value():
    table = load_gbsg2().eval("t = time / 365.25")
    arms = {"exog": {"horTh": ["yes"]}, "which": "mean", "versus": {"horTh": ["no"]}}
    heavy = nhsurv.FamilyModel.from_formula("t ~ horTh", table, status="cens", family="gengamma").fit()
    assert heavy.get_prediction(**arms).conf_int()[0, 1] == np.inf
    cured = nhsurv.FamilyModel.from_formula("t ~ horTh", table, status="cens", family="weibull", cure="mixture").fit()
    with pytest.warns(UserWarning, match="Both sides are infinite"):
        assert np.isnan(cured.get_prediction(**arms).predicted).all()


@pytest.mark.parametrize("options", [OPTIONS[1], OPTIONS[3], {"sample_weights": "count"}], ids=str)
def test_a_plotted_band_has_the_limits_of_the_predictions(options):
    table, fit = fitted(options, 4, rows=150)
    sides, times = (table.assign(x=1), table.assign(x=0)), np.linspace(0.1, 12, 61)
    outline = nhsurv.plots.contrast(fit, *sides, times=times).collections[0].get_paths()[0].vertices
    drawn = [np.log(np.unique(outline[outline[:, 0] == time, 1])[[0, -1]]) for time in times[3::8]]
    solved = fit.get_prediction(sides[0], "marginal_hazard", times=times[3::8], versus=sides[1], contrast="ratio")
    expected = np.log(solved.conf_int())
    assert (np.abs(drawn - expected) < 0.02 * np.ptp(expected, axis=1, keepdims=True)).all()


def test_an_average_of_light_models_has_the_tail_areas_of_their_own_intervals():
    families = ["nh", "pgw", "apgw", "e2nh", "monh", "lnh", "loglogistic", "lognormal"]
    ranked = nhsurv.compare(formula="t ~ z", data=study(150, 2), status="e", families=families, cure=[None, "mixture"])
    weights = ranked.table["weight"][lambda each: each > 1e-4]
    assert weights[weights < 0.1].sum() > 0.5
    request, scores = ({"z": [1]}, "rmst"), np.array([0.5, 1.2, 2.0, 2.8])
    limits, below = ranked.get_prediction(*request, times=40).conf_int()[0], 0.0
    for name, weight in weights.items():
        own = ranked.fits[name].get_prediction(*request, times=40)
        nodes = np.sort([own.conf_int(2 * stats.norm.sf(score)) for score in scores], axis=None)
        below += weight * stats.norm.cdf(np.interp(limits, nodes, np.r_[-scores[::-1], scores]))
    assert_allclose(below, [0.025, 0.975], atol=0.003)


def test_an_end_is_open_along_a_narrow_ridge_to_a_limit_that_fits():
    """WNH tends to a Weibull as b grows with the log of lambda."""
    times = nhsurv.datasets.load_kevlar373()["time"]
    fit, limit = (nhsurv.FamilyModel(times, family=name).fit() for name in ("wnh", "weibull"))
    assert fit.llf - limit.llf < DROP
    assert nhsurv.profile_interval(fit, "b")[1] == np.inf
