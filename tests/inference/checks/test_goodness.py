"""Censored distances, and Pearson's test of inspection counts."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from helpers import simulated
from lifelines.datasets import load_gbsg2
from numpy.testing import assert_allclose
from scipy import stats

import nhsurv
from nhsurv import goodness_of_fit

ENDS = np.array([0, 12, 24, 36, 48, 60, np.inf])


def weibull():
    return nhsurv.FamilyFitter("weibull")


def inspected(counts):
    return weibull().fit_interval_censoring(ENDS[:-1], ENDS[1:], weights=counts)


def test_the_noisy_end_of_kaplan_meier_does_not_decide_the_distance():
    table = load_gbsg2().query("horTh == 'no'")
    ks = nhsurv.compare(table["time"], table["cens"], ["pgw", "weibull"]).table["ks"]
    assert ks["pgw"] < 0.025 < 0.05 < ks["weibull"] < 0.065


def test_censored_distances_follow_their_definitions():
    table = simulated(60)
    fit = weibull().fit(table["t"], table["e"])
    shares = np.linspace(0, fit.distribution_.cdf(table["t"].max()), 200_001)[1:-1]
    times = fit.distribution_.ppf(shares)
    alive, spared = (
        lifelines.KaplanMeierFitter().fit(table["t"], events).predict(times).to_numpy()
        for events in (table["e"], 1 - table["e"])
    )
    gaps = np.sqrt(spared) * (1 - alive - shares)
    expected = [np.abs(gaps).max(), 60 * np.trapezoid(gaps**2, shares)]
    assert_allclose(goodness_of_fit(fit, 0)["statistic"], expected, rtol=1e-3)


def test_inspection_counts_give_pearsons_test_in_any_form():
    counts = np.array([30, 52, 31, 35, 20, 32])
    fit = inspected(counts)
    expected = stats.chisquare(counts, counts.sum() * np.diff(fit.distribution_.cdf(ENDS)), ddof=2)
    rows = np.random.default_rng(0).permutation(np.repeat(np.arange(6), counts))
    for each in (fit, weibull().fit_interval_censoring(ENDS[rows], ENDS[rows + 1])):
        assert_allclose(goodness_of_fit(each).loc["chi2"], [*expected, 0, 3], rtol=1e-4)


def test_a_wrong_family_is_rejected_by_counts_and_the_true_one_is_not():
    counts = 1000 * np.diff(stats.weibull_min(1.5, scale=40).cdf(ENDS))
    wrong = nhsurv.FamilyFitter("exponential").fit_interval_censoring(ENDS[:-1], ENDS[1:], weights=counts)
    assert goodness_of_fit(wrong).loc["chi2", "pvalue"] < 1e-10
    assert goodness_of_fit(inspected(counts)).loc["chi2", "statistic"] == pytest.approx(0, abs=1e-5)


def test_units_inspected_once_give_the_binomial_statistic():
    ages, sizes, failed = np.array([4.0, 8, 12, 16, 20]), np.full(5, 80), np.array([9, 14, 35, 41, 60])
    fit = weibull().fit_interval_censoring(
        np.r_[0 * ages, ages], np.r_[ages, ages * np.inf], weights=np.r_[failed, sizes - failed]
    )
    chance = fit.distribution_.cdf(ages)
    statistic = np.sum((failed - sizes * chance) ** 2 / (sizes * chance * (1 - chance)))
    assert_allclose(goodness_of_fit(fit).loc["chi2", ["statistic", "df"]], [statistic, 3])


def staggered(rng, size, x):
    """Inspections at 1, 2, …, 6, for units that are withdrawn after any of them."""
    time, last = 5 * np.exp(0.4 * x) * rng.weibull(1.5, size), rng.choice([2, 3, 4, 6, 6], size)
    failed = time <= last
    lower = np.where(failed, np.floor(time), last)
    return pd.DataFrame({"lower": lower, "upper": np.where(failed, lower + 1, np.inf), "x": x})


def test_p_values_are_uniform_with_withdrawals_and_stress_levels():
    rng, tables = np.random.default_rng(2), []
    for _ in range(50):
        counts = staggered(rng, 1200, np.arange(1200) % 2).value_counts().reset_index()
        model = nhsurv.FamilyModel.from_formula(
            "lower ~ x", counts, upper="upper", freq_weights="count", family="weibull"
        )
        tables.append(goodness_of_fit(model.fit()))
    found = pd.concat(tables)
    assert set(found["df"]) == {2 * 6 - 3}
    assert stats.kstest(found["pvalue"], "uniform").pvalue > 0.01


def test_a_continuous_covariate_takes_the_bootstrap():
    rng = np.random.default_rng(3)
    table = staggered(rng, 300, rng.normal(size=300))
    found = {
        family: goodness_of_fit(
            nhsurv.FamilyModel.from_formula("lower ~ x", table, upper="upper", family=family).fit(), 39, rng=0
        ).loc["chi2"]
        for family in ("weibull", "exponential")
    }
    assert found["weibull"]["n_resamples"] == 39
    assert found["exponential"]["pvalue"] < 0.05 < found["weibull"]["pvalue"]


def test_too_few_failures_give_no_p_value():
    with pytest.raises(nhsurv.DataError, match="too few cells"):
        goodness_of_fit(inspected([1, 0, 2, 1, 2, 500]))


def test_fractional_counts_have_statistics_but_no_p_values():
    fit = nhsurv.FamilyFitter("weibull").fit(range(1, 21), weights=[1.5] * 20)
    with pytest.raises(nhsurv.DataError, match="n_resamples=0"):
        goodness_of_fit(fit)
    assert goodness_of_fit(fit, n_resamples=0)["statistic"].notna().all()
