"""Codings, labels and blanks that once gave a wrong number in silence."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import simulated
from lifelines.utils import k_fold_cross_validation
from numpy.testing import assert_allclose

import nhsurv

TIMES = np.arange(1.0, 13)


def model(formula, table, family="exponential", **options):
    return nhsurv.FamilyModel.from_formula(formula, table, family=family, **options)


def in_two_spells(table):
    first = table.assign(start=0.0, t=table["t"] / 2, e=0)
    return pd.concat([first, table.assign(start=table["t"] / 2)], ignore_index=True)


@pytest.mark.parametrize("codes", [["in service", "a", "b"], [9, 1, 2], [-1, 1, 2]])
def test_an_unknown_code_for_censoring_is_refused(codes):
    with pytest.raises(nhsurv.DataError, match="pass what means no failure as censored="):
        nhsurv.competing_risks(TIMES, cause=codes * 4, family="exponential")
    risks = nhsurv.competing_risks(TIMES, cause=codes * 4, family="exponential", censored=codes[0])
    assert risks.get_prediction(cause=codes[1], times=np.inf).predicted == pytest.approx(0.5)


def test_two_spellings_of_a_label_are_refused_unless_both_mean_censored():
    def risks(labels, **options):
        return nhsurv.competing_risks(TIMES, cause=labels * 3, family="exponential", **options)

    for labels in (["wear", "Wear ", "shock", "ok"], ["wear", "shock", "ok", "OK"]):
        with pytest.raises(nhsurv.DataError, match=r"spelt almost alike.*list them in censored="):
            risks(labels, censored="ok")
    assert risks(["wear", "shock", "ok", "OK"], censored=["ok", "OK"]).fits["wear"].lambda_ == pytest.approx(3 / 78)
    with pytest.raises(nhsurv.DataError, match=r"cause is missing.*list None.*missing='drop'"):
        risks([1, 2, 0, None])
    assert risks([1, 2, 0, None], censored=[0, None]).fits[1].lambda_ == pytest.approx(3 / 78)
    dropped = risks([1, 2, 0, None], missing="drop")
    assert (dropped.fits[1].lambda_, dropped.dropped) == pytest.approx((3 / 54, 3))


def test_a_cause_in_every_spell_is_refused():
    table = in_two_spells(pd.DataFrame({"t": TIMES, "cause": [0, 1, 2] * 4, "id": range(12)}))
    with pytest.raises(nhsurv.DataError, match="last spell only"):
        nhsurv.competing_risks("t ~ 1", table, family="exponential", entry="start", subject="id")


def test_blanks():
    table = pd.DataFrame({"t": TIMES, "e": [1, 0, 0] * 4, "rate": [0.01, np.nan, np.nan] * 4})
    assert np.exp(model("t ~ 1", table, status="e", background="rate").fit().params.item()) == pytest.approx(
        4 / 78 - 0.01
    )
    with pytest.raises(nhsurv.DataError, match="write 0"):
        model("t ~ 1", table, entry="rate")


def test_one_number_for_all_rows_and_several_columns_for_a_group():
    assert nhsurv.FamilyFitter("exponential").fit([1, 2, 3, 4], background=0.1).lambda_ == pytest.approx(0.3)
    table = simulated().assign(ward=np.arange(200) % 7)
    one, two = (
        model("t ~ x", table, frailty=each).fit() for each in (["g", "ward"], table["g"] + table["ward"].astype(str))
    )
    assert one.llf == pytest.approx(two.llf)


def test_times_that_meet_to_rounding():
    assert nhsurv.FamilyFitter("exponential").fit(
        [1, 2, 0.3], [1, 1, 0], entry=[0, 0, 0.1 + 0.2]
    ).lambda_ == pytest.approx(2 / 3)
    table = in_two_spells(pd.DataFrame({"t": TIMES / 7, "e": 1, "id": range(12)})).astype({"start": "float32"})
    assert model("t ~ 1", table, status="e", entry="start", subject="id").fit().params.item() == pytest.approx(
        np.log(84 / 78)
    )


def test_a_series_is_not_the_column_whose_name_it_bears():
    table = pd.DataFrame({"t": [9.0, 10, 11, 0.5, 1, 1.5], "stage": [0, 0, 0, 1, 1, 1]})
    fit = model("t ~ 1", table, strata=table["stage"] == 0).fit()
    assert_allclose(fit.predict(which="mean"), [10, 10, 10, 1, 1, 1])
    with pytest.raises(nhsurv.DataError, match="column 'strata'"):
        fit.predict(table)


def test_penalties_are_matched_by_label():
    regression = model("t ~ z + x", simulated(), "weibull")
    params = regression.fit_regularized(alpha=pd.Series({"x": 99.0, "z": 0.0})).params
    assert params["x"] == 0 != params["z"]
    with pytest.raises(ValueError, match="Unknown coefficient 'y'"):
        regression.fit_regularized(alpha={"y": 1})
    with pytest.raises(nhsurv.DataError, match="Name them instead"):
        nhsurv.FamilyRegressionFitter("weibull", penalizer=[5.0, 0, 0]).fit(simulated(), "t", "e", formula="x + g")
    named = nhsurv.FamilyRegressionFitter("weibull", penalizer={"x": 5.0}, l1_ratio=1)
    assert named.fit(simulated(), "t", "e", formula="x + g").params_["scale_", "x"] == 0


def test_recurrent_rows_without_recurrent():
    ends = np.random.default_rng(0).exponential(size=(20, 3)).cumsum(axis=1)
    table = pd.DataFrame(
        {"t": ends.ravel(), "start": np.c_[np.zeros(20), ends[:, :-1]].ravel(), "unit": np.arange(60) // 3}
    )
    with_pauses, in_pairs = table.assign(start=table["start"] * 1.0001), table.assign(unit=table["unit"] // 2)
    for rows in (table, with_pauses, in_pairs):
        with pytest.raises(nhsurv.DataError, match=r"recurrent=True.*subject=.*recurrent=False"):
            model("t ~ 1", rows, entry="start", frailty="unit")
    with pytest.raises(nhsurv.DataError, match="recurrent=True"):
        nhsurv.FamilyFitter("exponential").fit(table["t"], entry=table["start"], frailty=table["unit"])
    recurrent, joined, apart = (
        model("t ~ 1", table, entry="start", frailty="unit", **way).loglike([0, 0])
        for way in ({"recurrent": True}, {"subject": "unit"}, {"recurrent": False})
    )
    # With a rate and a variance of 1, a unit's three events by time t contribute log 3! - 4 log(1 + t).
    assert recurrent == pytest.approx(joined) == pytest.approx(np.sum(np.log(6) - 4 * np.log1p(ends[:, -1])))
    assert apart != pytest.approx(recurrent)
    model("t ~ 1", table.assign(start=table["t"] / 9), entry="start", frailty="unit")  # rows that overlap


def test_spells_are_one_subject_in_the_event_table_and_in_cross_validation():
    whole = simulated(60).assign(id=range(60))
    table = in_two_spells(whole)
    cut = nhsurv.FamilyFitter("weibull").fit(table["t"], table["e"], entry=table["start"], subject=table["id"])
    assert_allclose(cut.event_table, nhsurv.FamilyFitter("weibull").fit(whole["t"], whole["e"]).event_table)
    fitter, columns = nhsurv.FamilyRegressionFitter("weibull"), {"formula": "x", "entry_col": "start", "id_col": "id"}
    with pytest.warns(UserWarning, match="Split the data by 'id'"):
        k_fold_cross_validation(fitter, table, "t", "e", fitter_kwargs=columns, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fitter.fit(table[table["id"] < 40], "t", "e", **columns)
        assert np.isfinite([fitter.score(table[table["id"] >= 40]), fitter.score(table[table["id"] < 40])]).all()


def test_advice_that_fits_the_call():
    with pytest.raises(nhsurv.DataError, match="event at time 0") as refusal:
        nhsurv.competing_risks(TIMES - 1, cause=[1, 2, 0] * 4, family="exponential")
    assert "upper=" not in str(refusal.value)
    with pytest.raises(nhsurv.DataError, match=r"no events.*fixed="):
        nhsurv.NHFitter().fit(TIMES, 0 * TIMES)
    with pytest.warns(nhsurv.LimitWarning, match="no events"):
        held = nhsurv.NHModel(TIMES, status=0 * TIMES, fixed={"alpha": 1}).fit()
    assert np.exp(held.conf_int(0.1).loc["log_lambda", 1]) == pytest.approx(-np.log(0.05) / TIMES.sum())
    for formula, keyword in (("Surv(t, e) ~ x", "status="), ("t ~ strata(g)", "strata=")):
        with pytest.raises(ValueError, match=keyword):
            model(formula, simulated())


def test_formulas_in_threads_leave_the_warning_filters_alone():
    table, before = simulated(60), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: model("t ~ np.log(w) + I(z**2)", table), range(40)))
    assert warnings.filters == before
