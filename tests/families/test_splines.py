"""Royston-Parmar splines, against their likelihood written out by hand."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import simulated
from numpy.testing import assert_allclose
from scipy import optimize, stats

import nhsurv
from nhsurv.families import spline

SURVIVAL = {"hazard": stats.gumbel_l, "odds": stats.logistic, "normal": stats.norm}  # the law whose sf is S(g)


def basis(x, knots, slope=False):
    x, weights = np.asarray(x)[:, None], (knots[-1] - knots[1:-1]) / np.ptp(knots)

    def cubic(knot):
        return 3 * np.maximum(x - knot, 0) ** 2 if slope else np.maximum(x - knot, 0) ** 3

    curved = cubic(knots[1:-1]) - weights * cubic(knots[0]) - (1 - weights) * cubic(knots[-1])
    return np.hstack([0 * x + (not slope), 0 * x + 1 if slope else x, curved])


def log_likelihood(gammas, time, event, knots, scale, shift=0.0):
    x, law = np.log(time), SURVIVAL[scale]
    g, slope = basis(x, knots) @ gammas + shift, np.maximum(basis(x, knots, slope=True) @ gammas, 1e-12)
    return np.sum(np.where(event, law.logpdf(g) + np.log(slope) - x, law.logsf(g)))


def knots_of(fit):
    return np.array(nhsurv.translate(fit)[0].attrs["knots"])


def model(formula, table, family, **options):
    return nhsurv.FamilyModel.from_formula(formula, table, status="e", family=family, **options)


def two_clumps(seed, n=120):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(n) < 0.4, rng.weibull(6, n), 20 * rng.weibull(8, n))


@pytest.mark.parametrize("scale", SURVIVAL)
def test_the_fit_is_the_maximum_of_the_likelihood_by_hand(scale):
    table = simulated(300)
    fit = model("t ~ 1", table, spline(3, scale), param_formulas={"gamma0": "x"}).fit()
    knots = np.quantile(np.log(table["t"][table["e"] == 1]), np.linspace(0, 1, 5))
    assert_allclose(knots_of(fit), knots)

    def by_hand(p):
        return log_likelihood(p[1:], table["t"], table["e"], knots, scale, p[0] * table["x"])

    assert by_hand(fit.params.to_numpy()) == pytest.approx(fit.llf)
    assert -optimize.minimize(lambda p: -by_hand(p), fit.params).fun < fit.llf + 1e-6
    assert_allclose(fit.cov_params(), np.linalg.inv(-fit.model.hessian(fit.params)), rtol=1e-5)
    times = np.array([1e-6, 0.3, 2.0, 1e3])
    expected = SURVIVAL[scale].sf(basis(np.log(times), knots) @ fit.params[1:] + fit.params["gamma0_x"])
    assert_allclose(fit.get_distribution({"x": [1]}).sf(times[:, None]).ravel(), expected, rtol=1e-8)
    assert_allclose(fit.predict({"x": [1]}, which="quantile", q=1 - expected[:3]).iloc[0], times[:3], rtol=1e-6)


@pytest.mark.parametrize(("scale", "same"), [("hazard", "weibull"), ("odds", "loglogistic"), ("normal", "lognormal")])
@pytest.mark.parametrize("effect", ["scale", "hazard"])
def test_without_interior_knots_it_is_a_standard_family(scale, same, effect):
    table = simulated(300, family="loglogistic", values=(1.5, 1))
    one, two = (model("t ~ x", table, each, effect=effect).fit() for each in (spline(0, scale), same))
    assert (one.llf, one.params["x"], one.bse["x"]) == pytest.approx((two.llf, two.params["x"], two.bse["x"]), rel=1e-5)


@pytest.mark.parametrize(("power", "unit"), [(1, 1e7), (0.02, 80), (4, 1e-3)])
def test_neither_the_unit_nor_the_spread_of_the_times_matters(power, unit):
    table = simulated(300)
    one, two = (
        model("t ~ x", each, spline(5), effect="hazard").fit()
        for each in (table, table.assign(t=unit * table["t"] ** power))
    )
    assert two.diagnosis.status == "converged"
    assert (two.params["x"], two.bse["x"]) == pytest.approx((one.params["x"], one.bse["x"]), rel=1e-6)
    assert "unit of time" not in str(two.summary())


@pytest.mark.parametrize(("k", "scale"), [(2, "hazard"), (3, "odds"), (5, "normal")])
def test_a_maximum_that_needs_a_negative_hazard_stops_at_the_constraint(k, scale):
    time = two_clumps(k)
    with pytest.warns(nhsurv.LimitWarning, match="touches 0"):
        fit = nhsurv.FamilyFitter(spline(k, scale)).fit(time)
    knots = np.quantile(np.log(time), np.linspace(0, 1, k + 2))
    grid = np.linspace(knots[0], knots[-1], 2000)
    slopes, rotation = basis(grid, knots, slope=True), np.linalg.inv(np.linalg.qr(basis(grid, knots))[1] / 45)
    assert 0 <= (slopes @ fit.params_).min() < 1e-4
    best = optimize.minimize(
        lambda z: -log_likelihood(rotation @ z, time, True, knots, scale) / len(time),
        np.linalg.solve(rotation, np.r_[-1.5, 0.7, np.zeros(k)]),
        constraints={"type": "ineq", "fun": lambda z: slopes @ rotation @ z, "jac": lambda z: slopes @ rotation},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert fit.log_likelihood_ == pytest.approx(-best.fun * len(time), abs=2e-3)
    lower, upper = fit.get_prediction(which="cdf", times=8, given=2).conf_int()[0]
    assert 0 <= lower < upper < 0.2


@pytest.mark.parametrize("scale", SURVIVAL)
def test_covariates_act_on_its_own_scale_by_default(scale):
    table = simulated(300)
    default, named = (
        model("t ~ x", table, spline(2, scale)),
        model("t ~ 1", table, spline(2, scale), param_formulas={"gamma0": "x"}),
    )
    assert_allclose(default.fit().params, named.fit().params, rtol=1e-5)
    fitter = nhsurv.FamilyRegressionFitter(spline(2, scale)).fit(table, "t", "e", formula="x")
    assert fitter.params_[f"{default.effect}_", "x"] == pytest.approx(named.fit().params["gamma0_x"], rel=1e-5)
    ranked = nhsurv.compare(formula="t ~ x", data=table, events="e", families=["weibull", spline(2, scale)])
    assert ranked.fits[default.family.name].llf == pytest.approx(default.fit().llf)


def test_on_time_its_knots_belong_to_the_average_subject():
    table = simulated(300).eval("x = x + 1985")
    fit = pickle.loads(pickle.dumps(model("t ~ x", table, spline(2), effect="scale").fit()))
    knots = knots_of(model("t ~ 1", table, spline(2)).fit())
    shift = fit.params["x"] * (table["x"] - table["x"].mean())
    by_hand = (
        log_likelihood(fit.params[1:], table["t"] * np.exp(-shift), table["e"], knots, "hazard") - shift @ table["e"]
    )
    assert fit.llf == pytest.approx(by_hand)
    average = fit.predict({"x": [table["x"].mean()]}, which="cumhazard", times=2).item()
    assert np.log(average) == pytest.approx((basis([np.log(2)], knots) @ fit.params[1:]).item())
    assert_allclose(fit.model.exog[:, 0], table["x"])


def test_a_new_row_with_a_negative_hazard_is_refused():
    fit = model("t ~ x", simulated(300), spline(1), effect="hazard", param_formulas={"gamma1": "x"}).fit()
    far = -2 * fit.params["gamma1"] / fit.params["gamma1_x"]
    for call in (fit.predict, fit.get_prediction, fit.simulate, lambda rows: fit.model.predict(fit.params, rows)):
        with pytest.raises(nhsurv.DataError, match="negative"):
            call(pd.DataFrame({"x": [0.0, far]}))
    assert np.isnan(fit.get_distribution({"x": [0]}).dist.sf(1, 0, -1, 0))


def test_knots_come_from_counts_intervals_and_ties():
    table = simulated()
    counted, repeated = model("t ~ 1", table, spline(3), freq_weights="w"), table.loc[table.index.repeat(table["w"])]
    assert_allclose(knots_of(counted.fit()), knots_of(model("t ~ 1", repeated, spline(3)).fit()))
    visits = np.ceil(table["t"].clip(upper=5))
    assert (visits == 1).mean() > 0.5
    inspected = nhsurv.FamilyModel(visits - 1, upper=visits.where(table["e"] == 1, np.inf), family=spline(2))
    assert_allclose(knots_of(inspected.fit())[[0, -1]], np.log([0.5, 4.5]))
    with pytest.raises(nhsurv.DataError, match="k=3 or less"):
        nhsurv.FamilyFitter(spline(4)).fit(visits)


def test_a_fit_keeps_its_knots_and_a_fitter_learns_them_again():
    table, fitter = simulated(), nhsurv.FamilyFitter(spline(1))
    fit = fitter.fit(table["t"], table["e"])
    knots, drawn = knots_of(fit), nhsurv.bootstrap(fit, 5, rng=0)
    assert_allclose(knots_of(pickle.loads(pickle.dumps(fit))), knots)
    expected = np.exp(-np.exp(basis([0.0], knots) @ drawn.samples.to_numpy().T))
    assert_allclose(drawn.draws(which="survival", times=1).T, expected)
    given = nhsurv.FamilyFitter(spline(knots=np.exp(knots))).fit(table["t"], table["e"])
    assert_allclose(given.params_, fit.params_, rtol=1e-7)
    assert_allclose(knots_of(fitter.fit(2 * table["t"], table["e"])), knots + np.log(2))


def test_holding_testing_and_composing():
    table = simulated(300).eval("t = 1e5 * t")
    full, straight, weibull, held = (
        model("t ~ x", table, family, effect="hazard", fixed=fixed).fit()
        for family, fixed in (
            (spline(1), None),
            (spline(1), {"gamma2": 0}),
            ("weibull", None),
            (spline(1), {"gamma1": 1}),
        )
    )
    assert straight.llf == pytest.approx(weibull.llf)
    test = nhsurv.lr_test(weibull, full)
    assert (test.method, test.df) == ("chi2", 1)
    assert nhsurv.lr_test(held, full).method == "chi2"
    for end in nhsurv.profile_interval(full, "gamma2"):
        at_end = model("t ~ x", table, spline(1), effect="hazard", fixed={"gamma2": end}).fit()
        assert 2 * (full.llf - at_end.llf) == pytest.approx(3.8415, abs=0.01)
    larger = model("t ~ x", table, nhsurv.families.marshall_olkin(spline(1)), effect="hazard").fit()
    assert larger.llf > full.llf - 1e-6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": -1}, "whole number"),
        ({"scale": "hazards"}, "Did you mean"),
        ({"knots": [2, 1]}, "increasing"),
        ({"k": 3, "knots": [1, 2]}, "leave k out"),
        ({"k": 2, "knots": [1.5, 3]}, "needs 4 knots"),
        ({"knots": np.arange(1, 62)}, "at most 30"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        spline(**arguments)


def slope_regression(seed, **options):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=60)
    table = pd.DataFrame({"t": rng.weibull(1.2 * np.exp(0.4 * z)), "z": z})
    return nhsurv.FamilyModel.from_formula("t ~ z", table, family=spline(1), param_formulas={"gamma1": "z"}, **options)


@pytest.mark.parametrize("seed", [0, 5, 6])
def test_nothing_runs_off_where_the_hazard_touches_zero(seed):
    with pytest.warns(nhsurv.LimitWarning, match="touches 0"):
        fit = slope_regression(seed, effect="hazard").fit()
    assert fit.diagnosis.unidentified == []
    lower, upper = nhsurv.profile_interval(fit, "gamma1_z")
    assert lower < fit.params["gamma1_z"] < upper < np.inf
    if seed == 6:  # by SLSQP, with the slope held at 0 or above
        assert_allclose([lower, upper], [0.2184, 0.7047], atol=2e-3)


@pytest.mark.parametrize(("effect", "depends"), [("hazard", False), ("scale", True)])
def test_a_formula_on_the_slope_alone_is_said_to_depend_on_the_unit(effect, depends):
    assert ("unit of time" in " ".join(str(slope_regression(1, effect=effect).fit().summary()).split())) == depends


@pytest.mark.parametrize(("seed", "shape", "unit"), [(4, 8, 1.0), ([4, 9], 1.5, 100.0)])
def test_a_coefficient_held_at_its_estimate_changes_nothing(seed, shape, unit):
    time = unit * np.random.default_rng(seed).weibull(shape, 100)
    free = nhsurv.FamilyModel(time, family=spline(3, "odds")).fit()
    for name, value in free.params.items():
        held = nhsurv.FamilyModel(time, family=spline(3, "odds"), fixed={name: value}).fit()
        assert held.llf == pytest.approx(free.llf, abs=1e-5)


def test_a_region_that_reaches_a_first_slope_of_zero_still_bounds_the_median_and_the_mean():
    time = np.random.default_rng(2).weibull(2, 40)
    limit = np.quantile(time, 0.3)
    fit = nhsurv.FamilyModel(np.where(time < limit, 0, time), upper=np.maximum(time, limit), family=spline(2)).fit()
    # By SLSQP on the likelihood written out, with the slope held at 0 or above.
    assert fit.get_prediction(which="median").conf_int()[0, 1] == pytest.approx(1.011, abs=2e-3)
    assert fit.get_prediction(which="mean").conf_int()[0, 0] == pytest.approx(0.68, abs=5e-3)


def test_a_spline_in_each_stratum_contains_the_weibull():
    small, large = (
        nhsurv.FamilyModel.from_formula(
            "t ~ x", simulated(), status="e", family=family, effect="scale", strata="g"
        ).fit()
        for family in ("weibull", spline(1))
    )
    assert nhsurv.lr_test(small, large).pvalue == pytest.approx(stats.chi2.sf(2 * (large.llf - small.llf), 3))


def test_no_draw_gives_a_fitted_row_a_rising_survival():
    rng = np.random.default_rng(0)
    z = rng.normal(size=50)
    table = pd.DataFrame({"t": rng.weibull(1.2 * np.exp(0.6 * z)), "z": z})
    options = {"family": spline(1), "effect": "hazard", "param_formulas": {"gamma1": "z"}}
    with warnings.catch_warnings(action="ignore"):
        fit = nhsurv.FamilyModel.from_formula("t ~ z", table, **options).fit()
        runs = nhsurv.bootstrap(fit, 20, rng=0), nhsurv.posterior(fit, n_steps=5, n_burn=30, rng=0)
    for run in runs:
        curves = run.draws({"z": [z.min()]}, "survival", times=np.geomspace(1e-6, 100, 40))
        assert len(curves) >= 20
        assert np.diff(curves).max() < 1e-9
