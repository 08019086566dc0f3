"""Studies of several estimators and censoring schemes, against the exponential's exact theory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nhsurv

EXPONENTIAL, REMOVALS = nhsurv.distributions.exponential(2.0), [5, 0, 0, 3, 0, 1, 0, 0, 0, 4]


def total_time(times, events, counts):
    return times @ counts


def failures(times, events, counts):
    return events @ counts


def test_progressive_censoring():
    """The total time on test is gamma with shape m, so the estimate m/T has the mean m/(m − 1) times the rate."""
    estimators = {"mle": "mle", "by hand": lambda *rows: failures(*rows) / total_time(*rows), "time": total_time}
    estimators |= {"units": lambda times, events, counts: counts.sum(), "first": lambda times, *_: times.min()}
    table = nhsurv.simulation_study(
        EXPONENTIAL, n_replications=600, removals=REMOVALS, estimators=estimators, interval="wald", rng=0
    ).table
    rows = table.xs((23, "lambda"), level=("n", "parameter"))
    assert_allclose(
        rows.loc["mle", ["mean", "rmse", "median"]], rows.loc["by hand", ["mean", "rmse", "median"]], rtol=1e-6
    )
    for name, mean in {"mle": 2 * 10 / 9, "time": 10 / 2, "first": 1 / (2 * 23), "units": 23}.items():
        assert abs(rows.loc[name, "mean"] - mean) <= 3 * rows.loc[name, "bias_mcse"]
    assert (
        abs(rows.loc["mle", "median"] - 10 / stats.gamma(10, scale=0.5).median()) < 3 * rows.loc["mle", "median_mcse"]
    )
    assert rows.loc["mle", "median_length"] == pytest.approx(
        rows.loc["mle", "median"] * 2 * np.sinh(1.96 / 10**0.5), rel=1e-3
    )


@pytest.mark.parametrize("scheme", [{"sizes": [12]}, {"removals": [0, 0, 0, 0, 7]}])
def test_a_test_that_is_stopped(scheme):
    """The failures by the stop are binomial, and a hybrid test ends at its last failure at the latest."""
    last = {"last": lambda times, *_: times.max()}
    study = nhsurv.simulation_study(
        EXPONENTIAL, n_replications=2000, stop=0.3, estimators={"failures": failures} | last, rng=0, **scheme
    )
    rows, most = study.table.droplevel(["n", "parameter"]), len(scheme.get("removals", range(12)))
    expected = stats.binom(12, EXPONENTIAL.cdf(0.3)).expect(lambda count: np.minimum(count, most))
    assert abs(rows.loc["failures", "mean"] - expected) < 3 * rows.loc["failures", "bias_mcse"]
    assert rows.loc["last", "mean"] <= 0.3 + 1e-12


def test_fits_that_are_nearly_a_limit_are_left_out_of_the_moments():
    law = nhsurv.distributions.enh(0.7, 1.5, 2)
    study = nhsurv.simulation_study(law, [50], 200, estimators=["mle", "cvm"], interval="wald", rng=1)
    assert study.table["bias"].abs().max() < 100
    assert study.table["share_limit"].between(0.01, 0.5).all()
    assert np.isfinite(study.table["median_abs_error"]).all()
    assert "leave out the fits at or near a limit" in " ".join(str(study).split())
    assert "nan" not in str(study).lower()
    assert [text.get_text() for text in study.plot()[-1].get_legend().get_texts()] == ["mle", "cvm"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"removals": [1, -1]}, "whole number"),
        ({"removals": [1, 1], "sizes": [5]}, "4 units"),
        ({"removals": [1, 1], "censoring": 0.2}, "combined"),
        ({"stop": 1, "estimators": ["cvm"]}, "rank"),
        ({"estimators": ["cmv"]}, "Did you mean"),
        ({"estimators": lambda *rows: (1, 2)}, "must return lambda"),
        ({"stop": 0}, "above 0"),
    ],
)
def test_what_makes_no_sense_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        nhsurv.simulation_study(EXPONENTIAL, n_replications=2, **options)


def test_the_truth_may_be_a_spline_or_a_mixture_in_order():
    spline = nhsurv.distributions.from_family(nhsurv.families.spline(knots=[0.2, 1, 3]))(0, 1.5, 0)
    options = {"sizes": [2000], "n_replications": 4, "estimators": ["mle", "mps"], "rng": 1}
    assert (nhsurv.simulation_study(spline, bias_correction=True, n_resamples=5, **options).table["rmse"] < 0.3).all()
    mixed = nhsurv.distributions.from_family(nhsurv.families.mixture("weibull", "weibull"))
    assert (nhsurv.simulation_study(mixed(0.7, 2, 1, 4, 0.1), **options).table["rmse"] < 0.3).all()
    with pytest.raises(ValueError, match="shorter median"):
        nhsurv.simulation_study(mixed(0.3, 4, 0.1, 2, 1), **options)


def test_the_survival_and_the_hazard_at_given_times():
    # From n exponential lifetimes the estimated rate is inverse gamma, and the chi-squared interval is exact.
    def by_hand(times, events, counts):
        return len(times) / times.sum()

    law, rate = nhsurv.distributions.exponential(2), stats.invgamma(8, scale=16)
    study = nhsurv.simulation_study(law, [8], 150, estimators=["mle", by_hand], times=[0.5, 1], alpha=0.3, rng=0)
    table = study.table.loc[8].loc["mle"]
    assert list(table.index) == ["lambda", "S(0.5)", "S(1)", "h(0.5)", "h(1)"]
    assert_allclose(table["true"], [2, np.exp(-1), np.exp(-2), 2, 2])
    assert abs(table.loc["S(1)", "mean"] - rate.expect(lambda x: np.exp(-x))) < 3 * table.loc["S(1)", "bias_mcse"]
    assert_allclose(table["rmse"], study.table.loc[8].loc["by_hand"]["rmse"], rtol=1e-4)
    assert_allclose(table["coverage"], table["coverage"].iloc[0])
    assert abs(table["coverage"].iloc[0] - 0.7) < 3 * table["coverage_mcse"].iloc[0]


def test_a_limit_has_a_default_interval_and_counts_for_the_curves():
    law = nhsurv.distributions.nh(3, 1)
    usual, wald = (nhsurv.simulation_study(law, [30], 12, times=0.2, interval=each, rng=0) for each in (None, "wald"))
    assert usual.table["share_limit"].iloc[0] > 0.2
    assert (usual.table["coverage"] > 0.8).all()
    assert_allclose(12 * usual.table["coverage"], (12 * usual.table["coverage"]).round())
    assert usual.table.loc[(30, "S(0.2)"), "rmse"] < 0.15
    assert ("Wald" in str(usual), "Wald" in str(wald)) == (False, True)
