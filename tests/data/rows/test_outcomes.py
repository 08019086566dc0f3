"""A blank outcome usually means censoring, so it never leaves in silence; and rounding makes no interval."""

import numpy as np
import pandas as pd
import pytest
from lifelines.datasets import load_gbsg2
from numpy.testing import assert_allclose

import nhsurv
from nhsurv import DataError

BOUNDS = pd.DataFrame({"lower": [0, 0, 1, 2, 3, 4, 5], "upper": [1, 2, 3, 2, 5, np.inf, 9]})


def test_a_blank_status_is_refused_unless_its_rows_are_to_be_dropped():
    table = load_gbsg2().replace({"cens": {0: np.nan}})
    calls = [
        lambda **option: nhsurv.NHModel.from_formula("time ~ horTh", table, status="cens", **option).fit(),
        lambda **option: nhsurv.compare("time", "cens", ["weibull"], formula="horTh", data=table, **option).best,
        lambda **option: nhsurv.compare(table["time"], table["cens"], ["weibull"], **option).best,
    ]
    for call in calls:
        with pytest.raises(DataError, match=r"is missing.*censored: write 0.*missing='drop'"):
            call()
        assert len(call(missing="drop").residuals()) == 299
    with pytest.raises(DataError, match=r"'cens' is missing.*censored: write 0"):
        nhsurv.NHRegressionFitter().fit(table, "time", "cens", formula="horTh")


def test_a_blank_time_counts_only_in_a_row_that_would_be_fitted():
    table = {"t": [None, 1, 2, 4, None], "x": [0, 1, 2, 1, None]}
    with pytest.raises(DataError, match=r"t is missing \(NaN\) in row 0\..*last known time"):
        nhsurv.NHModel.from_formula("t ~ x", table)
    assert len(nhsurv.NHModel.from_formula("t ~ x", table, subset=[1, 2, 3, 4]).endog) == 3


@pytest.mark.parametrize(("end", "message"), [(0, "lower is missing.*write 0"), (np.inf, "upper is missing.*to inf")])
def test_a_blank_bound_is_refused(end, message):
    with pytest.raises(DataError, match=message):
        nhsurv.NHModel.from_formula("lower ~ 1", BOUNDS.replace(end, np.nan), upper="upper")


def test_a_blank_background_never_drops_the_events_alone():
    table = pd.DataFrame({"t": np.arange(1.0, 13), "e": [1, 0, 0] * 4, "rate": [np.nan] * 3 + [0.01] * 9})

    def excess(rows, **option):
        model = nhsurv.FamilyModel.from_formula(
            "t ~ 1", rows, status="e", background="rate", family="exponential", **option
        )
        return np.exp(model.fit().params.item())

    with pytest.raises(DataError, match="background is missing"):
        excess(table)
    assert excess(table, missing="drop") == pytest.approx(3 / 72 - 0.01)
    for_events_alone = table.assign(rate=table["rate"].where(table["e"] == 1))
    assert excess(for_events_alone[1:]) == pytest.approx(3 / 77 - 0.01)
    assert excess(for_events_alone, missing="drop") == pytest.approx(3 / 77 - 0.01)


def test_times_meet_as_differences_of_calendar_years():
    days = np.arange(1.0, 21)
    exact, rounded = days / 365.25, (1998.7 + days / 365.25) - 1998.7
    first = pd.DataFrame({"id": range(20), "start": 0.0, "t": rounded, "e": 0})
    spells = pd.concat([first, first.assign(start=exact, t=days, e=1)], ignore_index=True)
    fitter = nhsurv.FamilyFitter("exponential")
    assert fitter.fit(spells["t"], spells["e"], entry=spells["start"], subject=spells["id"]).lambda_ == pytest.approx(
        20 / 210
    )
    assert fitter.fit_interval_censoring(rounded, exact).log_likelihood_ == pytest.approx(
        fitter.fit(exact).log_likelihood_
    )


def test_the_zero_of_a_sas_transport_file_is_zero():
    zero, fitter = 16.0**-65, nhsurv.FamilyFitter("exponential")
    assert fitter.fit([1, 2, 3], [1, zero, 1], entry=[zero, zero, 1]).lambda_ == pytest.approx(2 / 5)
    with pytest.raises(DataError, match="event at time 0"):
        fitter.fit([zero, 2, 3])


def test_propensity_weights_are_not_taken_for_counts_in_robust_errors():
    table, fitter = load_gbsg2().eval("w = 50 / age"), nhsurv.FamilyRegressionFitter("exponential")
    with pytest.raises(DataError, match="pass them as sample_weights_col"):
        fitter.fit(table, "time", "cens", formula="1", weights_col="w", robust=True)
    with pytest.raises(DataError, match="pass them as sample_weights"):
        nhsurv.NHModel(table["time"], freq_weights=table["w"]).fit(cov_type="HC0")
    fitter.fit(table, "time", "cens", formula="1", sample_weights_col="w", robust=True)
    events, exposure = table["w"] * table["cens"], table["w"] * table["time"]
    scores = events - exposure * events.sum() / exposure.sum()
    assert fitter.standard_errors_.item() == pytest.approx(np.linalg.norm(scores) / events.sum(), rel=1e-3)


def test_counts_beyond_what_floats_can_count_are_refused():
    with pytest.raises(DataError, match=r"weights adds up to more than 1e\+15"):
        nhsurv.NHFitter().fit([1, 2, 3], weights=[1, 1e19, 1])
    with pytest.raises(DataError, match=r"counts adds up to more than 1e\+15"):
        nhsurv.forecast(nhsurv.FamilyFitter("exponential").fit([1, 2, 3]), 1, ages=0, counts=1e19)


@pytest.mark.parametrize("open_end", [np.nan, -np.inf])
def test_an_open_lower_bound_is_to_be_written_as_0(open_end):
    lower = BOUNDS["lower"].replace(0, open_end)
    with pytest.raises(DataError, match=r"in rows 0, 1\..*lower bound"):
        nhsurv.NHFitter().fit_interval_censoring(lower, BOUNDS["upper"])


@pytest.mark.parametrize("first", [(0.3, 0.1 + 0.2), (0.1 + 0.2, 0.3)])
def test_bounds_that_are_equal_but_for_rounding_are_an_exact_time(first):
    lower, upper = np.transpose([first, (0.5, 0.5), (1, 2), (2, 2), (3, 5), (4, np.inf), (9, 9)])
    results = nhsurv.FamilyModel(lower, upper=upper, family="weibull").fit()
    assert_allclose([results.params, results.bse], [[-0.036, -1.253], [0.328, 0.431]], atol=1e-3)
    equal = nhsurv.FamilyFitter("weibull").fit_interval_censoring([0.3, *lower[1:]], [0.3, *upper[1:]])
    assert results.llf == pytest.approx(equal.log_likelihood_)
