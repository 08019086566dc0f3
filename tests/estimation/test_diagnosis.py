"""What a fit says of itself, on data that used to mislead it."""

import numpy as np
import pandas as pd
import pytest
from helpers import simulated
from lifelines.datasets import load_gbsg2
from numpy.testing import assert_allclose

import nhsurv


def notes(results):
    return " ".join(str(results.summary()).split())


def weibull(formula, table, **options):
    return nhsurv.FamilyModel.from_formula(formula, table, status="e", family="weibull", **options).fit()


def test_a_slow_limit_gives_its_limiting_model():
    table = load_gbsg2()
    slow, limiting = (
        nhsurv.FamilyFitter(name).fit(table["time"] / 365.25, table["cens"]) for name in ("monh", "loglogistic")
    )
    assert limiting.log_likelihood_ > slow.log_likelihood_ + 0.01
    assert f"{limiting.log_likelihood_:.2f}" in slow.diagnosis_.message
    assert "valid" not in slow.diagnosis_.message


def test_a_regular_maximum_may_be_nearly_a_limit():
    table = load_gbsg2().eval("years = time / 365.25")
    near, clear = (
        nhsurv.FamilyModel.from_formula("years ~ horTh", table, status="cens", family=name).fit().diagnosis
        for name in ("enh", "weibull")
    )
    assert (near.status, "lambda" in near.barely_bounded) == ("converged", True)
    assert "nearly a limit" in near.message
    assert (clear.barely_bounded, "limit" in clear.message) == ([], False)


@pytest.mark.parametrize("width", [1e-12, 1e-8, 1e-4, 0.02, 0.05])
def test_narrow_intervals_keep_their_precision(width):
    time = 300 + 20 * np.sin(np.arange(40.0))
    upper = time + width
    exact = nhsurv.FamilyModel((time + upper) / 2, family="weibull").fit()
    narrow = nhsurv.FamilyModel(time, upper=upper, family="weibull").fit()
    assert_allclose([narrow.params, narrow.bse], [exact.params, exact.bse], rtol=1e-5)


def test_an_empty_cell_can_be_held():
    table = simulated().assign(a=lambda rows: rows["x"] > 0, b=lambda rows: rows["z"] > 0).query("not (a and b)")
    cell = "a[T.True]:b[T.True]"
    with pytest.raises(nhsurv.DataError, match="fixed=") as refusal:
        weibull("t ~ a * b", table)
    assert repr(cell) in str(refusal.value)
    assert weibull("t ~ a * b", table, fixed={cell: 0}).llf == pytest.approx(weibull("t ~ a + b", table).llf)


def test_a_constant_term_is_said_to_be_absorbed():
    table = simulated().assign(dose=5.0, arm="drug")
    assert "as a constant: dose" in notes(weibull("t ~ dose", table))
    results = weibull("t ~ arm", table)
    assert "as a constant: arm" in notes(results)
    with pytest.raises(nhsurv.DataError, match="placebo"):
        results.predict(pd.DataFrame({"arm": ["placebo"]}))


def test_a_covariate_on_a_shape_has_no_time_ratio():
    said = notes(weibull("t ~ x", simulated(), param_formulas={"alpha": "x"}))
    assert "For x, exp(coef) is not a time ratio" in said
    assert "is a time ratio" not in said


def test_a_billion_survivors_are_not_spelt_out():
    fitter = nhsurv.FamilyFitter("weibull").fit([3, 8, 20, 41, 60], [1, 1, 1, 1, 0], weights=[1, 1, 1, 1, 1e9])
    with pytest.raises(nhsurv.DataError, match="too many to hold"):
        nhsurv.bootstrap(fitter, 5, "parametric")
