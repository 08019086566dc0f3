"""A blank outcome usually means censoring, so it never leaves in silence; and rounding makes no interval."""

import numpy as np
import pandas as pd
import pytest
from lifelines.datasets import load_gbsg2
from numpy.testing import assert_allclose

import nhsurv
from nhsurv import DataError

BOUNDS = pd.DataFrame({"lower": [0, 0, 1, 2, 3, 4, 5], "upper": [1, 2, 3, 2, 5, np.inf, 9]})


def test_a_blank_status_is_counted_and_explained():
    table = load_gbsg2().replace({"cens": {0: np.nan}})
    message = "387 rows in which status is missing.*censored: write 0"
    with pytest.warns(UserWarning, match=message):
        assert nhsurv.NHModel.from_formula("time ~ horTh", table, status="cens").fit().nobs == 299
    with pytest.warns(UserWarning, match=message):
        nhsurv.compare(formula="time ~ horTh", data=table, status="cens", families=["weibull"])
    with pytest.raises(DataError, match=r"'cens' is missing.*censored: write 0"):
        nhsurv.NHRegressionFitter().fit(table, "time", "cens", formula="horTh")


def test_a_blank_time_is_counted_within_the_subset():
    with pytest.warns(UserWarning, match="1 row in which t is missing.*last known time"):
        nhsurv.NHModel.from_formula("t ~ 1", {"t": [None, 1, 2, 4, None]}, subset=[0, 1, 2, 3])


@pytest.mark.parametrize(
    ("end", "message"),
    [(0, "2 rows in which lower is missing.*write 0.*inf"), (np.inf, "1 row in which upper.*inf.*0")],
)
def test_a_blank_bound_is_counted_and_explained(end, message):
    with pytest.warns(UserWarning, match=message):
        nhsurv.NHModel.from_formula("lower ~ 1", BOUNDS.replace(end, np.nan), upper="upper")


@pytest.mark.parametrize("open_end", [np.nan, -np.inf])
def test_an_open_lower_bound_is_to_be_written_as_0(open_end):
    lower = BOUNDS["lower"].replace(0, open_end)
    with pytest.raises(DataError, match=r"in rows 0, 1\..* 0.* inf"):
        nhsurv.NHFitter().fit_interval_censoring(lower, BOUNDS["upper"])


@pytest.mark.parametrize("first", [(0.3, 0.1 + 0.2), (0.1 + 0.2, 0.3)])
def test_bounds_that_are_equal_but_for_rounding_are_an_exact_time(first):
    lower, upper = np.transpose([first, (0.5, 0.5), (1, 2), (2, 2), (3, 5), (4, np.inf), (9, 9)])
    results = nhsurv.FamilyModel(lower, upper=upper, family="weibull").fit()
    assert_allclose([results.params, results.bse], [[-0.036, -1.253], [0.328, 0.431]], atol=1e-3)
    equal = nhsurv.FamilyFitter("weibull").fit_interval_censoring([0.3, *lower[1:]], [0.3, *upper[1:]])
    assert results.llf == pytest.approx(equal.log_likelihood_)
