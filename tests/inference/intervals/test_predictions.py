"""Predictions, their intervals, simulation and residuals."""

import numpy as np
import pandas as pd
import pytest
from helpers import EVENTS, FAMILIES, TIMES, dataset, mixed_bounds, simulated
from lifelines.datasets import load_gbsg2
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from statsmodels.tools.numdiff import approx_fprime

import nhsurv

QUERIES = [
    ("median", {}),
    ("mean", {}),
    ("quantile", {"q": [0.1, 0.9]}),
    *((which, {"times": [1.5, 4]}) for which in ("survival", "cdf", "density", "hazard", "cumhazard", "rmst")),
]


@pytest.fixture(scope="module")
def results():
    table = simulated(400, family="nhl", values=(0.3, 4, 0.7))
    return nhsurv.NHLModel.from_formula("t ~ x + g", table, status="e", param_formulas={"alpha": "z"}).fit()


def test_values_come_from_the_model_and_not_a_grid():
    fit = nhsurv.NHFitter().fit(TIMES, EVENTS)
    assert fit.mean_survival_time_ == pytest.approx(7.605, abs=1e-3)
    assert (
        fit.percentile(0.01) == fit.get_prediction(which="quantile", q=0.99).predicted == pytest.approx(85.04, abs=0.01)
    )
    restricted = fit.get_prediction(which="rmst", times=5)
    assert (restricted.predicted[0], restricted.se[0] ** 2) == pytest.approx((2.566, 0.280), abs=1e-3)
    band = fit.get_prediction(which="survival", times=[0, 0.1, 30]).conf_int()
    assert_array_equal(band[0], 1)
    assert ((band[1:] > 0) & (band[1:] < 1)).all()
    assert (fit.summary["coef lower 95%"] > 0).all()


@pytest.mark.parametrize("given", [None, 1.0])
@pytest.mark.parametrize(("which", "options"), QUERIES)
def test_values_and_errors_agree_with_scipy_and_the_delta_method(results, which, options, given):
    row = simulated()[:1]
    law, start, times = results.get_distribution(row.iloc[0]), given or 0.0, np.array([1.5, 4])
    alive = law.sf(start)[0]

    def area(end):
        return start + integrate.quad(lambda t: law.sf(t)[0], start, end)[0] / alive

    expected = {
        "median": lambda: law.isf(alive / 2),
        "mean": lambda: [area(np.inf)],
        "quantile": lambda: law.isf(alive * np.array([0.9, 0.1])),
        "survival": lambda: law.sf(times) / alive,
        "cdf": lambda: 1 - law.sf(times) / alive,
        "density": lambda: law.pdf(times) / alive,
        "hazard": lambda: law.pdf(times) / law.sf(times),
        "cumhazard": lambda: np.log(alive) - law.logsf(times),
        "rmst": lambda: [area(end) for end in times],
    }[which]()
    frame = results.get_prediction(row, which, given=given, **options).summary_frame()
    assert list(frame.columns) == ["predicted", "se", "ci_lower", "ci_upper"]
    assert_allclose(frame["predicted"], expected, rtol=1e-7)
    slopes = np.atleast_2d(
        approx_fprime(
            results.params.to_numpy(),
            lambda p: results.model.predict(p, row, which, given=given, **options).ravel(),
            1e-5,
            centered=True,
        )
    )
    assert_allclose(frame["se"] ** 2, np.diag(slopes @ results.cov_params().to_numpy() @ slopes.T), rtol=1e-5)
    assert ((frame["ci_lower"] < frame["predicted"]) & (frame["predicted"] < frame["ci_upper"])).all()


@pytest.mark.parametrize("name", FAMILIES)
def test_intervals_respect_their_range(name):
    fit, times = nhsurv.FamilyFitter(name).fit(dataset("kevlar373")), np.array([0, 1e-9, 1, 2, 40, 1e4])
    for given in (0, 1):
        survival = fit.get_prediction(which="survival", times=times, given=given).conf_int()
        assert ((survival >= 0) & (survival <= 1)).all()
        assert (survival[times <= given] == 1).all()
        restricted = fit.get_prediction(which="rmst", times=times, given=given).conf_int()
        assert ((restricted >= np.minimum(times, given)[:, None]) & (restricted <= times[:, None] * (1 + 1e-15))).all()
        assert (fit.get_prediction(which="quantile", q=[0, 0.01, 0.999], given=given).conf_int() >= given).all()
    assert (fit.get_prediction(which="hazard", times=times[:-1]).conf_int() >= 0).all()


def test_new_rows(results):
    table = simulated()[:3].set_axis(list("abc"))
    full = results.predict(table, which="survival", times=[1, 2])
    assert (list(full.index), list(full.columns)) == (list("abc"), [1, 2])
    assert_allclose(results.predict(table[1:2], which="survival", times=[1, 2]), full[1:2])
    assert results.predict(table.iloc[1].to_dict()).item() == pytest.approx(results.predict(table)["b"])
    for name in ("x", "g", "z"):
        holed = table.assign(**{name: table[name].where([True, False, True])})
        for which, options in QUERIES:
            values = np.reshape(results.predict(holed, which=which, **options).to_numpy(), (3, -1))
            assert_array_equal(np.isnan(values).all(axis=1), [False, True, False])
    with pytest.raises(nhsurv.DataError, match="'mars'"):
        results.predict(table.assign(g="mars"))
    with pytest.raises(nhsurv.DataError, match="lack the column 'x'"):
        results.predict(table.drop(columns="x"))
    assert_allclose(
        results.predict(table, given="t"),
        [results.predict(table[i : i + 1], given=table["t"].iloc[i]).item() for i in range(3)],
    )
    assert results.predict(table[:0]).empty


@pytest.mark.parametrize("which", ["survival", "rmst"])
def test_averages_and_their_difference(results, which):
    one, two = simulated(30).assign(x=1.0), simulated(30).assign(x=-1.0)

    def gap(params):
        return np.subtract(*(results.model.predict(params, rows, which, times=2.0).mean() for rows in (one, two)))

    average = results.get_prediction(one, which, times=2.0, average=True, agg_weights="w")
    assert average.predicted == pytest.approx(
        np.average(results.predict(one, which=which, times=2.0), weights=one["w"])
    )
    single = results.get_prediction(one[:1], which, times=2.0)
    assert_allclose(results.get_prediction(one[:1], which, times=2.0, average=True).conf_int(), single.conf_int())
    frame = results.get_prediction(one, which, times=2.0, versus=two).summary_frame().iloc[0]
    slope = approx_fprime(results.params.to_numpy(), gap, 1e-5, centered=True)
    assert (frame["predicted"], frame["se"] ** 2) == pytest.approx(
        (gap(results.params), slope @ results.cov_params() @ slope), rel=1e-5
    )
    assert 0 < frame["ci_lower"] < frame["predicted"] < frame["ci_upper"]


def test_two_independent_fits_at_one_time():
    one, two = (nhsurv.NHFitter().fit(rows["t"], rows["e"]) for rows in (simulated(seed=1), simulated(seed=2)))
    first, second, gap = (
        fit.get_prediction(which="survival", times=1, versus=other, interval="wald").summary_frame().iloc[0]
        for fit, other in ((one, None), (two, None), (one, two))
    )
    z = (first["predicted"] - second["predicted"]) / np.hypot(first["se"], second["se"])
    assert gap["pvalue"] == pytest.approx(2 * stats.norm.sf(abs(z)))


def test_simulated_lifetimes_follow_the_fit(results):
    rows = simulated()[:2]
    draws = results.simulate(rows, size=4000, given=0.5, rng=1)
    assert draws.shape == (2, 4000)
    law = results.get_distribution(rows[1:])
    assert stats.kstest(law.sf(draws[1]) / law.sf(0.5), "uniform").pvalue > 0.01
    assert_array_equal(results.simulate(rng=3), results.simulate(rng=np.random.default_rng(3)))
    fitter = nhsurv.NHFitter().fit(TIMES, EVENTS)
    assert (fitter.simulate().shape, fitter.simulate(size=7).shape) == ((12,), (7,))


def test_residuals():
    table = simulated().set_axis(range(500, 700))
    fit = nhsurv.FamilyModel.from_formula("t ~ x", table, status="e", entry="entry", family="weibull").fit()
    law = fit.get_distribution(table)
    cox_snell = pd.Series(law.logsf(table["entry"]) - law.logsf(table["t"]), table.index)
    martingale = table["e"] - cox_snell
    pd.testing.assert_series_equal(fit.residuals("cox_snell"), cox_snell, check_names=False)
    assert_allclose(fit.residuals("martingale"), martingale)
    assert_allclose(fit.residuals(), np.sign(martingale) * np.sqrt(-2 * (martingale + table["e"] * np.log(cox_snell))))
    # The score equation of a factor on the hazard says that martingale residuals sum to 0, under any censoring.
    mixed = nhsurv.FamilyModel.from_formula("lower ~ x", mixed_bounds(table), upper="upper", family="weibull").fit()
    assert mixed.residuals("martingale").sum() == pytest.approx(0, abs=1e-6)
    assert np.isfinite(mixed.residuals("deviance")).all()


def test_a_level_without_events_has_no_false_certainty():
    table = simulated()
    table.loc[table["g"] == "c", "e"] = 0
    with pytest.warns(nhsurv.LimitWarning):
        fit = nhsurv.NHModel.from_formula("t ~ g", table, status="e").fit()
    rows = pd.DataFrame({"g": ["a", "c"]})
    frame = fit.get_prediction(rows, "survival", times=1, interval="wald").summary_frame()
    assert np.isfinite(frame["se"]).tolist() == [True, False]
    assert frame.iloc[1][["ci_lower", "ci_upper"]].tolist() == [0, 1]
    with pytest.raises(ValueError, match="do not identify"):
        fit.wald_test("g[T.c] = 0")


def test_each_side_of_a_difference_has_its_own_weights():
    table = simulated()
    fit = nhsurv.NHModel.from_formula("t ~ x + g", table, status="e").fit()
    first, second, query = table[:50], table[50:], {"which": "survival", "times": 1}
    means = [np.average(np.ravel(fit.predict(rows, **query)), weights=rows["w"]) for rows in (first, second)]
    difference = fit.get_prediction(first, versus=second, agg_weights="w", **query)
    assert_allclose(difference.summary_frame()["predicted"], means[0] - means[1])


def test_misplaced_arguments_are_not_taken_for_rows(results):
    with pytest.raises(TypeError, match="which='mean'"):
        results.predict(None, "mean")
    with pytest.raises(TypeError, match="by name"):
        results.get_prediction("mean")


def test_means_where_a_share_fails_at_once():
    # As a -> 0, knh can put an atom at time 0, here in the first interval. Its lowest quantiles are then e^-1e100.
    ends = [0, 6.12, 19.92, 29.64, 35.4, 39.72, 45.24, 52.32, 63.48, np.inf]
    counts = [5, 16, 12, 18, 18, 2, 6, 17, 73]
    fit = nhsurv.FamilyFitter("knh").fit_interval_censoring(ends[:-1], ends[1:], weights=counts)
    law = fit.get_distribution()
    assert law.cdf(1e-300) > 0.005
    assert fit.diagnosis_.limit is None
    mean, restricted = (integrate.quad(law.sf, 0, end)[0] for end in (1e3, 100))
    assert [law.mean(), fit.mean_survival_time_] == pytest.approx([mean, mean], rel=1e-6)
    assert fit.get_prediction(which="rmst", times=100).predicted[0] == pytest.approx(restricted, rel=1e-6)
    assert fit.get_prediction(which="mean").conf_int()[0, 0] > 50


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)], ids=["as fitted", "reversed"])
def test_a_changed_copy_of_the_fitted_table_has_its_counts(order):
    table = simulated(80)
    table.loc[3, "x"] = np.nan
    repeated = table.loc[table.index.repeat(table["w"])].dropna().reset_index(drop=True)
    counted = nhsurv.NHModel.from_formula("t ~ x + g", table, status="e", freq_weights="w").fit()
    in_full = nhsurv.NHModel.from_formula("t ~ x + g", repeated, status="e").fit()
    assert_allclose(counted.get_prediction(None, "survival", times=1, versus=table[order]).predicted, 0, atol=1e-12)
    for options in ({}, {"waning": (0.5, 1)}):
        found, expected = (
            fit.get_prediction(None, "rmst", times=2, versus=rows.assign(g="b"), **options)
            for fit, rows in ((counted, table[order]), (in_full, repeated))
        )
        assert_allclose([found.predicted, found.se], [expected.predicted, expected.se], rtol=1e-4)


def test_a_column_of_the_fitted_table_may_hold_the_rows_that_were_dropped():
    table = simulated(60)
    table.loc[[0, 7], "x"] = np.nan
    fit = nhsurv.NHModel.from_formula("t ~ x", table, status="e").fit()
    for keyword, name in (("given", "t"), ("agg_weights", "w")):
        expected = fit.get_prediction(average=True, **{keyword: name}).predicted
        for column in (table[name], table[name][::-1], table[name].to_numpy()):
            assert_allclose(fit.get_prediction(average=True, **{keyword: column}).predicted, expected)


def test_versus_takes_no_comparison():
    weibull, gamma = (nhsurv.FamilyFitter(name).fit(TIMES, EVENTS) for name in ("weibull", "gamma"))
    with pytest.raises(TypeError, match=r"not Comparison\. .*\.best"):
        weibull.get_prediction(versus=nhsurv.Comparison.from_fits({"gamma": gamma}))


def test_average_takes_no_column(results):
    with pytest.raises(TypeError, match="True or False"):
        results.get_prediction(average="g")


@pytest.mark.parametrize("family", [nhsurv.families.spline(2), "loglogistic"])
def test_survival_to_the_first_entry_may_be_unidentified(family):
    women = load_gbsg2().eval("exit = age + time / 365.25")
    with pytest.warns(nhsurv.LimitWarning, match="no curve from time 0.*given=21"):
        fitter = nhsurv.FamilyFitter(family).fit(women["exit"], women["cens"], entry=women["age"])
    with pytest.raises(nhsurv.DataError, match="given=21"):
        fitter.get_prediction()
    assert np.isnan(fitter.median_survival_time_)
    assert 22 < fitter.get_prediction(given=21).predicted.item() < 25
    assert fitter.get_prediction(which="hazard", times=50).predicted == fitter.hazard_at_times(50).item() > 0


def test_a_limit_that_fixes_the_early_hazard_keeps_its_curve():
    fitter = nhsurv.NHFitter().fit(np.arange(1, 11), entry=np.full(10, 0.5))
    assert (fitter.diagnosis_.limit, fitter.diagnosis_.known_from) == ("Gompertz", 0)
    assert 3 < fitter.median_survival_time_ < 6
