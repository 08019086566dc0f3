"""Seeded property tests: changes to the data that must not change the fit."""

import numpy as np
import pytest
from helpers import EVENTS, TIMES, simulated
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nhsurv

seeds = st.integers(0, 10_000)
scale_families = st.sampled_from(["nh", "enh", "wnh", "monh", "mnh", "tnh", "weibull", "gompertz"])
any_families = scale_families | st.sampled_from(["nhl", "explindley"])
effects = st.sampled_from(["scale", "hazard"])


def fit(family, table, terms="x", **options):
    return nhsurv.FamilyModel.from_formula(f"t ~ {terms}", table, status="e", family=family, **options).fit()


def slope_limits(results):
    return results.conf_int(interval="wald").loc["x"]


@given(seeds, any_families, st.sampled_from(["1", "x + g"]))
def test_row_order(seed, family, terms):
    table = simulated(120, seed)
    one, two = (fit(family, rows, terms, entry="entry") for rows in (table, table.sample(frac=1, random_state=seed)))
    assert one.llf == pytest.approx(two.llf, abs=1e-4)
    assert_allclose(one.predict(table), two.predict(table), rtol=1e-3)


@given(seeds, scale_families, st.sampled_from([1e-9, 1 / 365, 60, 1e9]))
def test_unit_of_time(seed, family, factor):
    table = simulated(120, seed)
    one, two = fit(family, table), fit(family, table.assign(t=table["t"] * factor))
    assert two.llf + table["e"].sum() * np.log(factor) == pytest.approx(one.llf, abs=1e-4)
    assert_allclose(slope_limits(two), slope_limits(one), atol=1e-3)


@given(seeds, any_families, effects, st.sampled_from([(2e6, 1), (0, 1e6), (-50, 1e-3)]))
def test_shifted_and_rescaled_covariates(seed, family, effect, change):
    table, (shift, factor) = simulated(120, seed), change
    moved = table.assign(x=table["x"] * factor + shift)
    one, two = fit(family, table, effect=effect), fit(family, moved, effect=effect)
    assert two.llf == pytest.approx(one.llf, abs=1e-4)
    assert_allclose(slope_limits(two) * factor, slope_limits(one), atol=1e-3)
    assert_allclose(
        two.get_prediction(moved[:2]).summary_frame(), one.get_prediction(table[:2]).summary_frame(), rtol=1e-2
    )


@given(seeds, any_families, st.sampled_from(["1", "x"]))
def test_weights_against_repeats(seed, family, terms):
    table = simulated(80, seed)
    one, two = (
        fit(family, table, terms, freq_weights="w"),
        fit(family, table.loc[table.index.repeat(table["w"])], terms),
    )
    assert (one.llf, one.bic, one.nobs) == pytest.approx((two.llf, two.bic, two.nobs), abs=1e-4)
    assert_allclose(
        one.get_prediction(table[:1]).summary_frame(), two.get_prediction(table[:1]).summary_frame(), rtol=1e-2
    )


@pytest.mark.parametrize("factor", [1e9, 1e-9])
def test_extreme_units(factor):
    fitter = nhsurv.NHFitter().fit(TIMES * factor, EVENTS)
    assert (fitter.alpha_, fitter.lambda_ * factor) == pytest.approx((0.34673, 1.68405), rel=1e-4)


def test_counts_equal_repeats_in_everything():
    weighted = nhsurv.NHFitter().fit(TIMES, EVENTS, weights=[5] * 12)
    repeated = nhsurv.NHFitter().fit(np.tile(TIMES, 5), np.tile(EVENTS, 5))
    assert_allclose(weighted.summary, repeated.summary)
    assert pytest.approx([245.179] * 2, abs=1e-3) == [weighted.BIC_, repeated.BIC_]
    assert_allclose(*(nhsurv.goodness_of_fit(each, 0)["statistic"] for each in (weighted, repeated)))
    robust = nhsurv.NHModel(TIMES, status=EVENTS, freq_weights=[5] * 12).fit(cov_type="HC0")
    assert_allclose(robust.bse, nhsurv.NHModel(np.tile(TIMES, 5), status=np.tile(EVENTS, 5)).fit(cov_type="HC0").bse)


@pytest.mark.parametrize("weight", [1e-8, 1e9])
def test_extreme_counts(weight):
    fitter, plain = nhsurv.NHFitter().fit(TIMES, EVENTS, weights=[weight] * 12), nhsurv.NHFitter().fit(TIMES, EVENTS)
    assert_allclose(fitter.params_, plain.params_, rtol=1e-6)
    assert_allclose(fitter.variance_matrix_ * weight, plain.variance_matrix_, rtol=1e-4)


def test_sampling_weights_have_no_scale():
    ones, fives = (nhsurv.NHModel(TIMES, status=EVENTS, sample_weights=[each] * 12).fit() for each in (1, 5))
    assert_allclose(ones.bse, fives.bse)
    assert_allclose(fives.bse, np.sqrt(np.diag(fives.cov_params())))
    assert_allclose(fives.bse, nhsurv.NHModel(TIMES, status=EVENTS).fit(cov_type="HC0").bse)


@pytest.mark.parametrize("size", [1e-170, 1e170])
def test_a_covariate_whose_square_is_no_float(size):
    table = simulated(120)
    extreme = table.assign(x=size * table["x"])
    one, two = fit("nh", table, "x + z"), fit("nh", extreme, "x + z")
    units = np.where(one.params.index == "x", size, 1.0)
    assert_allclose([two.params * units, two.bse * units], [one.params, one.bse], rtol=1e-6)
    assert_allclose(two.conf_int() * units[:, None], one.conf_int(), rtol=1e-3)
    with pytest.raises(nhsurv.DataError, match="too large or too small for a penalty"):
        two.model.fit_regularized(alpha=0.1)
