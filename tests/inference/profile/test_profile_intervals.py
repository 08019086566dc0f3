"""Profile intervals of predictions, against profiles that are written out by hand."""

import gc
import weakref
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, simulated, stopped_early
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats

import nhsurv

DROP = stats.chi2.ppf(0.95, 1) / 2


def by_hand(log_likelihood, quantity, starts, drop=DROP, bounds=None):
    """The range of a quantity over the region, by scipy's constrained optimiser from several starts."""
    with np.errstate(all="ignore"):
        peaks = [optimize.minimize(lambda p: -log_likelihood(p), start, method="Nelder-Mead") for start in starts]
        best = optimize.minimize(lambda p: -log_likelihood(p), min(peaks, key=lambda peak: peak.fun).x)
        inside = {"type": "ineq", "fun": lambda p: log_likelihood(p) + best.fun + drop}
        values, options = [], {"ftol": 1e-11, "maxiter": 300}
        for sign, start in product((1, -1), starts):
            # Its first step is as long as the gradient, so the quantity is scaled down.
            factor, bounds = 0.02 * sign / abs(quantity(start)), bounds or [(-10, 25)] * len(start)
            end = optimize.minimize(
                lambda p, by=factor: by * quantity(p), start, constraints=inside, bounds=bounds, options=options
            ).x
            if inside["fun"](end) > -1e-4:
                values.append(quantity(end))
    return np.array([min(values), max(values)])


def assert_agrees(interval, expected):
    assert_allclose(np.ravel(interval), expected, rtol=0, atol=0.01 * np.ptp(expected))


def nh_curves(time, alpha, rate):
    """H and log h, from log alpha and log(alpha·lambda), in which the Gompertz limit is a straight ridge."""
    alpha, log_base = np.exp(alpha), np.log1p(np.exp(rate - alpha) * time)
    return np.expm1(alpha * log_base), rate + (alpha - 1) * log_base


def enh_curves(time, alpha, rate, beta):
    cumulative, log_hazard = nh_curves(time, alpha, rate)
    log_failed = np.where(cumulative < 1, np.log(-np.expm1(-cumulative)), np.log1p(-np.exp(-cumulative)))
    powered = -np.log(-np.expm1(np.exp(beta) * log_failed))
    return powered, beta + log_hazard - cumulative + np.expm1(beta) * log_failed + powered


def censored(curves, time, event, *parameters):
    cumulative, log_hazard = curves(time, *parameters)
    return np.nan_to_num(np.sum(event * log_hazard - cumulative), nan=-1e9, neginf=-1e9)


@pytest.fixture(scope="module")
def at_limit():
    return nhsurv.NHModel(np.arange(1.0, 11)).fit()


@pytest.fixture(scope="module")
def trial():
    table = simulated(150, family="nh", values=(1.5, 0.5))
    return table, nhsurv.NHModel.from_formula("t ~ x + z", table, status="e").fit()


def trial_likelihood(table):
    time, event, x, z = (table[name].to_numpy(float) for name in "texz")
    return lambda p: censored(nh_curves, time, event, p[0], p[1] - p[2] * x - p[3] * z)


def test_an_interval_reaches_back_from_a_limit(at_limit):
    assert at_limit.diagnosis.status == "limit"
    prediction = at_limit.get_prediction(which="survival", times=15)
    assert_allclose(prediction.conf_int()[0], [6.72e-6, 0.1212], rtol=2e-3)
    assert at_limit.get_prediction(which="survival", times=15, interval="wald").conf_int()[0, 1] < 0.11


def enh_survival(time, p):
    return np.exp(-enh_curves(time, *p)[0])


ENH_QUANTITIES = {
    "survival": ({"times": 2.0}, lambda p: enh_survival(2.0, p)),
    "cdf": ({"times": 1.0, "given": 0.3}, lambda p: 1 - enh_survival(1.0, p) / enh_survival(0.3, p)),
    "hazard": ({"times": 2.0}, lambda p: np.exp(enh_curves(2.0, *p)[1])),
    "density": (
        {"times": 1.0, "given": 0.3},
        lambda p: np.exp(enh_curves(1.0, *p)[1]) * enh_survival(1.0, p) / enh_survival(0.3, p),
    ),
    "median": (
        {"given": 0.3},
        lambda p: (
            np.expm1(np.log1p(-np.log1p(-((1 - enh_survival(0.3, p) / 2) ** np.exp(-p[2])))) / np.exp(p[0]))
            / np.exp(p[1] - p[0])
        ),
    ),
    "rmst": (
        {"times": 3.0},
        lambda p: integrate.fixed_quad(lambda u: 2 * u * enh_survival(u * u, p), 0, 3**0.5, n=60)[0],
    ),
}


@pytest.mark.parametrize("which", ENH_QUANTITIES)
def test_extrapolations_agree_with_a_profile_by_hand(which):
    lifetime, limit = nhsurv.distributions.enh.rvs(1.5, 1, 0.6, size=200, random_state=3), 0.35
    time, event = np.minimum(lifetime, limit), lifetime <= limit
    starts = [(-2.3, 14.3, 3.5), (-1, 1.5, 0), (0.5, 0.6, -0.4)]  # along the ridge that leads to the Fréchet
    request, quantity = ENH_QUANTITIES[which]
    expected = by_hand(lambda p: censored(enh_curves, time, event, *p), quantity, starts)
    assert_agrees(nhsurv.ENHFitter().fit(time, event).get_prediction(which=which, **request).conf_int(), expected)


@pytest.mark.parametrize("contrast", [None, "difference", "ratio"])
@pytest.mark.parametrize("which", ["survival", "marginal_hazard"])
def test_averages_and_contrasts_agree_with_a_profile_by_hand(trial, which, contrast):
    table, fit = trial
    z = table["z"].to_numpy(float)

    def average(p, x):
        cumulative, log_hazard = nh_curves(2.0, p[0], p[1] - p[2] * x - p[3] * z)
        survival = np.exp(-cumulative)
        return survival.mean() if which == "survival" else survival @ np.exp(log_hazard) / survival.sum()

    combine = {None: lambda one, two: one, "difference": np.subtract, "ratio": np.divide}[contrast]
    expected = by_hand(trial_likelihood(table), lambda p: combine(average(p, 1), average(p, 0)), [(0.4, -0.3, 0.3, 0)])
    other = {"versus": table.assign(x=0), "contrast": contrast} if contrast else {"average": True}
    assert_agrees(fit.get_prediction(table.assign(x=1), which, times=2.0, **other).conf_int(), expected)


def test_two_fits_at_limits_share_one_drop(at_limit):
    first, second = np.arange(1.0, 11), np.arange(2.0, 20, 1.5)
    expected = by_hand(
        lambda p: censored(nh_curves, first, 1, *p[:2]) + censored(nh_curves, second, 1, *p[2:]),
        lambda p: nh_curves(14.0, *p[:2])[1] - nh_curves(14.0, *p[2:])[1],
        [(one, -2, two, -2.7) for one in (1, 8) for two in (1, 8)],
    )
    other = nhsurv.NHModel(second).fit()
    ratio = at_limit.get_prediction(which="hazard", times=14, versus=other, contrast="ratio")
    assert_agrees(np.log(ratio.conf_int()), expected)


@pytest.mark.parametrize("interval", ["profile", "wald"])
@pytest.mark.parametrize(("contrast", "null"), [("difference", 0), ("ratio", 1)])
def test_a_pvalue_is_the_level_at_which_the_interval_reaches_no_effect(trial, interval, contrast, null):
    rows = pd.DataFrame({"x": [0.3, 0.0], "z": [-0.5, 0.5]})
    prediction = trial[1].get_prediction(
        rows[:1], "rmst", times=2, versus=rows[1:], contrast=contrast, interval=interval
    )
    ends = prediction.conf_int(prediction.summary_frame()["pvalue"].item())[0]
    assert np.abs(ends - null).min() < 0.003 * np.ptp(ends)


def test_cured_shares_do_not_differ_where_no_one_is_cured():
    x = np.arange(300) % 2
    life = nhsurv.distributions.signedgompertz(theta=1, kappa=-0.15).ppf((np.arange(300) + 0.5) / 300)
    table = pd.DataFrame({"t": np.minimum(life * (1 + x), 3), "e": life * (1 + x) < 3, "x": x})
    fit = nhsurv.FamilyModel.from_formula("t ~ x", table, status="e", family="signedgompertz", effect="hazard").fit()
    difference = fit.get_prediction({"x": 1}, "cure", versus={"x": 0})
    pvalue = difference.summary_frame()["pvalue"].item()
    assert fit.pvalues["x"] < 0.001 and pvalue > 0.1
    assert difference.conf_int(0.9 * pvalue)[0, 0] == 0 < difference.conf_int(1.1 * pvalue)[0, 0]


def test_the_contrast_of_one_covariate_has_its_likelihood_ratio_test(trial):
    table, fit = trial
    without = nhsurv.NHModel.from_formula("t ~ z", table, status="e").fit()
    pvalue = stats.chi2.sf(2 * (fit.llf - without.llf), 1)
    contrast = fit.get_prediction(table.assign(x=1), "survival", times=[0, 1, 12], versus=table.assign(x=0))
    assert_allclose(contrast.summary_frame()["pvalue"], [1, pvalue, pvalue], rtol=0.02)
    assert (contrast.conf_int(1.3 * pvalue)[1:].prod(axis=1) > 0).all()
    assert (contrast.conf_int(0.7 * pvalue)[1:].prod(axis=1) < 0).all()


@pytest.mark.parametrize("interval", ["profile", "wald"])
def test_one_sided_bounds(at_limit, interval):
    for request, most in (({"which": "quantile", "q": 0.1}, np.inf), ({"which": "survival", "times": 5}, 1)):
        prediction = at_limit.get_prediction(**request, interval=interval)
        lower, upper = prediction.conf_int(0.2)[0]
        assert_allclose(prediction.conf_int(0.1, side="lower")[0], [lower, most])
        assert_allclose(prediction.summary_frame(0.1, side="upper").iloc[0, 2:], [0, upper])
        assert_allclose(prediction.conf_int(0.9, side="lower")[0, 0], upper)
    with pytest.raises(ValueError, match="lower, upper"):
        prediction.conf_int(side="left")


def test_a_level_without_events_is_bounded_on_one_side():
    table = simulated()
    table.loc[table["g"] == "c", "e"] = 0
    fit = nhsurv.FamilyModel.from_formula("t ~ g", table, status="e", family="exponential").fit()
    lower, upper = fit.get_prediction(pd.DataFrame({"g": ["c"]}), "mean", interval="profile").conf_int()[0]
    assert (lower, upper) == (pytest.approx(table.loc[table["g"] == "c", "t"].sum() / DROP, rel=3e-3), np.inf)


def test_an_interval_spans_rival_peaks():
    time = nhsurv.distributions.nhl.rvs(0.5, 1.8, 1.1, size=50, random_state=np.random.default_rng([1, 0]))
    fit, times = nhsurv.NHLModel(time).fit(), np.array([0.001, 0.5, 8])
    lower, upper = fit.get_prediction(which="hazard", times=times).conf_int().T
    assert fit.diagnosis.other_maxima
    for rival in fit.diagnosis.other_maxima:
        hazard = nhsurv.distributions.nhl.hazard(times, *rival.params.values())
        assert ((lower < hazard) & (hazard < upper)).all()


def test_an_interval_stays_clear_of_a_hard_edge():
    time = dataset("components")
    fit = nhsurv.FamilyModel(time, family="kpgw").fit()
    assert "hard edge" in fit.diagnosis.message
    hazard = fit.get_prediction(which="hazard", times=[time.min(), time.max()])
    # On the edge the hazard jumps by many orders of magnitude.
    assert (np.abs(np.log10(hazard.conf_int().T / hazard.predicted)) < 3).all()


@pytest.mark.parametrize("shift", [0, 1, 2e6])
def test_an_end_does_not_leap_the_saddle_before_an_edge(shift):
    """The edge lies where beta is huge. By hand, the end is found among the laws on the peak's side of it."""
    table = simulated(120, 521)
    time, event, x = (table[name].to_numpy(float) for name in "tex")

    def log_likelihood(p):
        cumulative, log_hazard = enh_curves(time, *p[:3])
        predictor = p[3] + p[4] * x
        return np.nan_to_num(np.sum(event * (log_hazard + predictor) - cumulative * np.exp(predictor)), nan=-1e9)

    def median(p):
        log_failed = np.log1p(-np.exp(-np.log(2) * np.exp(-p[3] - p[4] * x[0])))
        cumulative = -np.log(-np.expm1(log_failed * np.exp(-p[2])))
        return np.expm1(np.log1p(cumulative) / np.exp(p[0])) / np.exp(p[1] - p[0])

    fit = nhsurv.ENHModel.from_formula("t ~ x", table.assign(x=x + shift), status="e", effect="hazard").fit()
    assert "hard edge" in fit.diagnosis.message
    starts, bounds = [(-0.2, 4.37, 1.3, -3.85, -0.37)], [(-1, 1), (3, 6), (0.5, 3), (-7, -2), (-2, 2)]
    expected = by_hand(log_likelihood, median, starts, bounds=bounds)
    assert fit.get_prediction({"x": x[0] + shift}).conf_int()[0, 1] == pytest.approx(
        expected[1], abs=0.02 * np.ptp(expected)
    )


def test_the_hazard_at_time_0_is_open_if_its_shape_is_in_doubt():
    for beta, expected in ((0.3, [np.inf, np.inf]), (1.0, [0, np.inf]), (4.0, [0, 0])):
        fit = nhsurv.ENHFitter().fit(nhsurv.distributions.enh.ppf(np.linspace(0.005, 0.995, 100), 1, 1, beta))
        assert_array_equal(fit.get_prediction(which="hazard", times=0).conf_int()[0], expected)


def test_many_rows_get_the_intervals_that_each_would_get_alone():
    table = simulated(1500, family="enh", values=(1.5, 1, 0.6))
    fit = nhsurv.ENHModel.from_formula("t ~ x + z + g", table, status="e").fit()
    together = fit.get_prediction(table, "quantile", q=0.99).conf_int()
    for row in range(0, 1500, 250):
        assert_agrees(together[row], fit.get_prediction(table[row : row + 1], "quantile", q=0.99).conf_int()[0])


def test_the_map_is_freed_with_its_fit():
    fit = nhsurv.NHModel(np.arange(1.0, 11)).fit()
    fit.get_prediction().conf_int()
    nhsurv.profile_interval(fit, "alpha")
    core = weakref.ref(fit._core)
    del fit
    gc.collect()
    assert core() is None


@pytest.mark.parametrize("horizon", [1e-7, 500.0])
def test_a_restricted_mean_far_from_the_data_agrees_with_a_profile_by_hand(horizon):
    time = nhsurv.distributions.nh.rvs(0.6, 1.0, size=80, random_state=1)

    def share_lost(p):
        shares, weights = np.polynomial.legendre.leggauss(80)
        shares = (shares + 1) / 2
        return -np.expm1(-nh_curves(horizon * shares**3, *p)[0]) @ (1.5 * shares**2 * weights)

    expected = by_hand(lambda p: censored(nh_curves, time, 1, *p), share_lost, [(-0.5, -0.5)])
    found = 1 - nhsurv.NHModel(time).fit().get_prediction(which="rmst", times=horizon).conf_int()[0, ::-1] / horizon
    assert_allclose(found, expected, atol=0.01 * np.ptp(expected))


def test_a_discounted_average_of_short_lives_agrees_with_a_profile_by_hand(trial):
    table, fit = trial
    x, z = (table[name].to_numpy(float)[:40, None] for name in "xz")
    roots, weights = np.polynomial.legendre.leggauss(60)
    times = 15 * (roots + 1)  # nobody lives beyond 30

    def average(p):
        cumulative = nh_curves(times, p[0], p[1] - p[2] * x - p[3] * z)[0]
        return (np.exp(-cumulative) * 1.0001**-times).mean(axis=0) @ (15 * weights)

    expected = by_hand(trial_likelihood(table), average, [(0.4, -0.3, 0.3, 0)])
    assert_agrees(fit.get_prediction(table[:40], "rmst", times=3000, discount=1e-4, average=True).conf_int(), expected)


def test_a_profile_that_passes_through_edges_still_has_an_end():
    def fit(fixed=None):
        options = {"status": "e", "effect": "hazard", "fixed": fixed}
        return nhsurv.ENHModel.from_formula("t ~ x", stopped_early(1), **options).fit()

    free = fit()
    assert free.llf - fit({"x": -1.6}).llf < DROP < free.llf - fit({"x": -1.8}).llf
    assert -1.8 < nhsurv.profile_interval(free, "x")[0] < -1.6


def test_the_mean_of_a_level_without_events_is_infinite():
    table = stopped_early(8).assign(e=lambda table: table["e"] & (table["g"] == 0))
    fit = nhsurv.FamilyModel.from_formula("t ~ x + g", table, status="e", family="pgw", effect="hazard").fit()
    with_events, without = fit.get_prediction(table[:2], "mean", interval="wald").predicted
    assert 0 < with_events < without == np.inf
