"""Bad input gets a clear error, and ordinary forms of the same data give the same fit."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import EVENTS, LOGLIK, TIMES, simulated
from numpy.testing import assert_allclose

import nhsurv
from nhsurv import DataError


def by_fitter(time, status=None, entry=None, weights=None):
    return nhsurv.NHFitter().fit(time, status, entry=entry, weights=weights).log_likelihood_


def by_model(time, status=None, entry=None, weights=None):
    return nhsurv.NHModel(time, status=status, entry=entry, freq_weights=weights).fit().llf


both_hosts = pytest.mark.parametrize("fit", [by_fitter, by_model])

FORMS = {
    "list": lambda x: x.tolist(),
    "tuple": tuple,
    "float32": lambda x: x.astype(np.float32),
    "nullable": lambda x: pd.Series(x).convert_dtypes(),
    "categorical": lambda x: pd.Series(x, dtype="category"),
    "frame": pd.DataFrame,
    "polars": pl.Series,
    "strings": lambda x: [str(value) for value in x],
    "bytes": lambda x: [str(value).encode() for value in x],
    "arrow": pa.array,
    "objects": lambda x: x.astype(object),
}


@both_hosts
@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms_give_the_same_fit(fit, form):
    assert fit(FORMS[form](TIMES), FORMS[form](EVENTS)) == pytest.approx(LOGLIK, abs=1e-5)


@both_hosts
def test_booleans_integers_labels_and_idle_rows(fit):
    assert fit(TIMES, EVENTS == 1) == fit(TIMES, pd.Series(EVENTS == 1, dtype="boolean")) == pytest.approx(LOGLIK)
    assert fit((10 * TIMES).round().astype(int), EVENTS) == pytest.approx(LOGLIK - 10 * np.log(10))
    assert fit(pd.Series(TIMES), pd.Series(EVENTS)[::-1]) == pytest.approx(LOGLIK)
    assert fit([*TIMES, 0], [*EVENTS, 0]) == pytest.approx(LOGLIK)
    assert fit([*TIMES, 99], [*EVENTS, 1], weights=[1] * 12 + [0]) == pytest.approx(LOGLIK)


@both_hosts
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((TIMES, EVENTS + 1), "holds 1, 2.*status == "),
        ((TIMES, EVENTS / 2), "holds 0, 0.5"),
        ((TIMES, np.arange(12) % 3), "holds 0, 1, 2"),
        ((TIMES, np.where(EVENTS, "dead", "alive")), "'dead', 'alive'"),
        ((pd.to_timedelta(TIMES, unit="D"), EVENTS), r"pd.Timedelta\(days=1\)"),
        (([*TIMES, 0], [*EVENTS, 1]), "event at time 0 in row 12.*no maximum.*interval from 0"),
        (([*TIMES, -1], [*EVENTS, 1]), "(durations|endog) is negative in row 12"),
        (([*TIMES, np.inf], [*EVENTS, 0]), "infinite in row 12"),
        ((pd.Series([1, None, 3, 4], index=list("abcd")),), "missing.* in row b"),
        ((np.ma.array(TIMES, mask=EVENTS == 0),), "missing.* in rows 10, 11"),
        ((TIMES, EVENTS, None, -EVENTS), "weights is negative in rows 0, 1, 2, 3, 4 and 5 more"),
        ((TIMES, EVENTS, np.full(12, 0.4)), "entry is not before the exit time in rows 0, 1"),
        ((TIMES, EVENTS[1:]), "has 12.*has 11"),
        (([],), "no rows"),
        ((np.ones((4, 2)),), "one column"),
        ((TIMES, 0 * EVENTS), "no events"),
        (([3, 3, 3],), "too few distinct times"),
        ((pd.Series(TIMES), pd.Series(EVENTS, index=range(5, 17))), "different row labels"),
    ],
)
def test_bad_input_names_its_cause(fit, arguments, message):
    with pytest.raises(DataError, match=message):
        fit(*arguments)


def test_bad_intervals():
    with pytest.raises(DataError, match="lower_bound is above upper_bound in row 1"):
        nhsurv.NHFitter().fit_interval_censoring([1, 5, 2], [2, 4, 3])
    with pytest.raises(DataError, match="event_observed contradicts the bounds in row 0"):
        nhsurv.NHFitter().fit_interval_censoring([1, 3, 2], [2, 4, 3], [1, 0, 0])
    with pytest.raises(DataError, match="upper or status, not both"):
        nhsurv.NHModel(TIMES, upper=TIMES, status=EVENTS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nhsurv.NHModel(TIMES, stauts=EVENTS), "'stauts'. Did you mean 'status'"),
        (lambda: nhsurv.NHModel.from_formula("t ~ x", simulated(), stauts="e"), "Did you mean 'status'"),
        (lambda: nhsurv.NHModel.from_formula("t ~ x", simulated(), status="ee"), "Did you mean 'e'"),
        (lambda: nhsurv.NHModel.from_formula("t ~ x", simulated(), status="1-entry"), "'1-entry'. Valid names"),
        (lambda: nhsurv.NHFitter().fit(TIMES, wieghts=EVENTS), "Did you mean 'weights'"),
        (lambda: nhsurv.NHFitter(fixed={"lamda": 1}), "Did you mean 'lambda'"),
        (lambda: nhsurv.NHFitter(fixed={"alpha": 0}), "positive"),
        (lambda: nhsurv.NHLFitter(fixed={"lambda": 0, "gamma": 0}), "nothing would ever fail"),
        (lambda: nhsurv.FamilyFitter("wiebull"), "Did you mean 'weibull'"),
        (lambda: nhsurv.NHModel(TIMES, effect="hazards"), "Did you mean 'hazard'"),
        (lambda: nhsurv.NHModel.from_formula("t ~ x", simulated(), param_formulas={"alpah": "z"}), "mean 'alpha'"),
        (lambda: nhsurv.NHModel(TIMES).fit().predict(which="survivl", times=1), "Did you mean 'survival'"),
        (lambda: nhsurv.NHModel(TIMES).fit().predict(which="survival"), "needs times="),
        (lambda: nhsurv.bootstrap(nhsurv.NHFitter()), r"Call .fit\(\) first"),
    ],
)
def test_misspellings_get_the_nearest_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + zero", "'zero' is 0 in every row"),
        ("x + z + sum_of_both", "'sum_of_both' is a linear combination of 'x', 'z'"),
        ("e + I(1 - e)", r"'I\(1 - e\)' is a linear combination"),
        ("C(key)", "about 2,500 columns.*'C\\(key\\)'"),
        ("np.log(zero)", "'np.log\\(zero\\)' is infinite in rows 0"),
        ("x + absent", "absent"),
        ("log_alpha", "both be called 'log_alpha'"),
    ],
)
def test_bad_designs_name_the_column(terms, message):
    table = (
        simulated(2500)
        .eval("sum_of_both = x + 2 * z + 1")
        .assign(zero=0.0, key=range(2500), log_alpha=lambda t: t["z"])
    )
    with pytest.raises(DataError, match=message):
        nhsurv.NHModel.from_formula(f"t ~ {terms}", table, status="e").fit()
    with pytest.raises(DataError, match=message):
        nhsurv.NHRegressionFitter().fit(table, "t", "e", formula=terms)


def test_a_missing_value_leaves_every_array():
    table = simulated().assign(site=np.arange(200) // 5)
    table.loc[3, "x"], table.loc[7, "e"], table.loc[9, "w"], table.loc[11, "g"] = np.nan, np.nan, np.nan, None
    fits = [
        nhsurv.NHModel.from_formula(
            "t ~ x + g", rows, status=rows["e"].tolist(), entry="entry", freq_weights=rows["w"][::-1], missing="drop"
        ).fit(cov_type="cluster", cov_kwds={"groups": rows["site"].to_numpy()})
        for rows in (table, table.dropna())
    ]
    assert_allclose(fits[0].conf_int(), fits[1].conf_int())
    assert "Rows dropped (missing): 4" in " ".join(str(fits[0].summary()).split())
    with pytest.raises(DataError, match=r"'x' is missing.* in row 3"):
        nhsurv.NHRegressionFitter().fit(table, "t", formula="x")


def test_other_kinds_of_table_and_subsets():
    table = simulated()
    expected = nhsurv.NHModel.from_formula("t ~ x + g + w", table, status="e").fit()
    others = [table.convert_dtypes(), table.astype({"g": "category", "x": object}), table.to_dict("list")]
    for other in [*others, pa.table(table), pl.DataFrame(table.to_dict("list")), table.set_axis([7] * 200)]:
        results = nhsurv.NHModel.from_formula("t ~ x + g + w", other, status="e").fit()
        assert_allclose(results.params, expected.params)
        assert_allclose(results.predict(other), expected.predict(table))
    chosen = table["z"] > 0
    part = nhsurv.NHModel.from_formula("t ~ x", table[chosen], status="e").fit()
    for subset in (chosen, table.index[chosen]):
        assert (
            nhsurv.NHModel.from_formula("t ~ x", table, subset=subset, status=table["e"].to_numpy()).fit().llf
            == part.llf
        )


def test_users_names_stay_text(capsys):
    odd = {"x": "<b>âge</b> & co", "z": "alpha", "w": "50% $_cost"}
    table, terms = simulated().rename(columns=odd), 'Q("<b>âge</b> & co") + alpha + `50% $_cost`'
    results = nhsurv.NHModel.from_formula(f"t ~ {terms}", table, status="e").fit()
    plain = nhsurv.NHModel.from_formula("t ~ x + z + w", simulated(), status="e").fit()
    assert_allclose(results.params, plain.params)
    assert list(nhsurv.bootstrap(results, 3, rng=0).samples.columns[[1, 3]]) == ["scale_alpha", "alpha"]
    fitter = nhsurv.NHRegressionFitter().fit(table, "t", "e", formula=terms)
    fitter.print_summary(style="html")
    for html in (capsys.readouterr().out, results.summary().as_html(), results.summary()._repr_html_()):
        assert "&lt;b&gt;âge" in html
        assert "<b>" not in html
    fitter.print_summary(style="latex")
    for latex in (capsys.readouterr().out, results.summary().as_latex()):
        assert r"\& co" in latex
        assert r"50\% \$\_cost" in latex


def test_the_callers_data_are_neither_changed_nor_shared():
    table = simulated().astype({"w": float})
    before = table.copy(deep=True)
    results = nhsurv.NHModel.from_formula("t ~ x + g", table, status="e", sample_weights="w", entry="entry").fit()
    fitter = nhsurv.NHRegressionFitter().fit(table.drop(columns="g"), "t", "e", weights_col="w", entry_col="entry")
    pd.testing.assert_frame_equal(table, before)
    answers = results.residuals(), fitter.residuals()
    table.loc[:, ["t", "x", "w"]] *= 2
    assert_allclose([results.residuals(), fitter.residuals()], answers)
