"""Formulas read columns as their users mean them, in both hosts, in new rows and in a copy."""

import math
import pickle
import warnings
from decimal import Decimal

import lifelines
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import simulated
from numpy.testing import assert_allclose
from scipy import stats

import nhsurv
from nhsurv import DataError

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::nhsurv.LimitWarning")

ORDER = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
GRADED = pd.DataFrame(
    {"t": [8, 9, 10, 4, 5, 6, 1, 2, 3], "o": pd.Categorical(np.repeat(ORDER.categories, 3), dtype=ORDER)}
)
GAPPY = pd.DataFrame({"t": [3.0, 1, 4, 1.5, 9, 2, 6, 5], "x": [1, np.nan, 2, np.nan, 0.5, 4, np.nan, 3]})


def fit(formula, table, family="exponential", scope=None, **options):
    return nhsurv.FamilyModel.from_formula(formula, table, family=family, eval_env=scope or {}, **options).fit()


def stored(results):
    return pickle.loads(pickle.dumps(results))


def assert_same_fit(one, two):
    assert_allclose(one.params, two.params, rtol=1e-6, atol=1e-12)
    assert one.nobs == two.nobs


def test_ordered_categories_compare_by_their_order():
    results = fit('t ~ I(o >= "mid")', GRADED)
    assert results.params.iloc[0] == pytest.approx(np.log(3.5 / 9))
    fitter = nhsurv.FamilyRegressionFitter("exponential").fit(GRADED, "t", formula='I(o >= "mid")')
    reordered = pd.Categorical(["high", "low"], ["high", "low"], ordered=True)
    for rows in ({"o": ["high", "low"]}, {"o": reordered}, pl.DataFrame({"o": ["high", "low"]})):
        for each in (results, stored(results), fitter, stored(fitter)):
            assert_allclose(each.get_prediction(rows, "mean").predicted, [3.5, 9])
    with pytest.raises(DataError, match="'o' has the value 'top'"):
        results.predict({"o": ["top"]})


def test_codes_count_levels_that_no_row_has():
    results = fit("t ~ o.cat.codes", GRADED[GRADED["o"] != "mid"])
    assert_allclose(stored(results).predict({"o": ["high", "mid"]}, which="mean"), [2, 18**0.5])


def test_intervals_and_periods_are_levels(rossi):
    bands = pd.cut(rossi["age"], [0, 20, 30, 99])
    table = rossi.assign(band=bands, period=pd.PeriodIndex([f"2020Q{code + 1}" for code in bands.cat.codes], freq="Q"))
    for term in ("band", "C(band)", "pd.cut(age, [0, 20, 30, 99])", "period"):
        results = fit(f"week ~ {term}", table, "weibull", {"pd": pd}, status="arrest")
        assert_allclose(results.params[:2], [0.5126, 0.9753], atol=1e-4)
        assert_allclose(stored(results).predict(table[5:6]), results.predict()[5:6])


def test_a_polars_enum_keeps_its_order():
    table = pl.DataFrame({"t": [1.0, 2, 3, 4, 5], "arm": ["drug", "placebo", "drug", None, "placebo"]})
    results = fit("t ~ arm", table.cast({"arm": pl.Enum(["placebo", "drug"])}))
    assert results.params["arm[T.drug]"] == pytest.approx(np.log(2 / 3.5))


@pytest.mark.parametrize("kind", ["int8", "Int8", "uint8", "UInt16", "float16"])
def test_small_numbers_do_not_overflow(rossi, kind):
    formula, small = (
        "I(week * 7) ~ I(age**3 / 1e4) + I((prio - age) / 9) + C(wexp + 1)",
        rossi.iloc[:, :-1].astype(kind),
    )
    expected, results = (
        fit(formula, rossi.astype({"age": float}), status="arrest"),
        fit(formula, small, status="arrest"),
    )
    assert_same_fit(results, expected)
    assert kind == "float16" or results.params.index[0] == "C(wexp + 1)[T.2]"
    assert_allclose(expected.predict(small), results.predict(rossi))


def test_large_integers_do_not_overflow_and_integer_operators_work(rossi):
    table, scope = rossi.assign(income=rossi["age"] * 200_000), {"risk": np.array([0.3, 0.9])}
    assert_same_fit(fit("week ~ I(income**3 / 8e18)", table), fit("week ~ I(age**3 / 1e3)", table))
    whole = fit("week ~ I(fin & wexp) + risk[mar] + I(paro.astype(str) == '1')", table, scope=scope)
    assert whole.llf == pytest.approx(fit("week ~ fin:wexp + mar + paro", table).llf)
    assert_allclose(stored(whole).predict(rossi[:5].astype({"fin": float, "mar": float})), whole.predict()[:5])


def test_decimals_are_numbers():
    table = simulated()
    exact = table.assign(x=[Decimal(f"{x:.3f}") for x in table["x"]])
    assert_same_fit(fit("t ~ x + np.tanh(x)", exact), fit("t ~ x + np.tanh(x)", table.round({"x": 3})))


@pytest.mark.parametrize(
    "text",
    [
        lambda age: age.astype(str),
        lambda age: age.astype(str) + ",5",
        lambda age: age.astype(object).mask(age == 20, "."),
    ],
)
def test_numbers_as_text_are_a_factor_only_if_marked(rossi, text):
    table = rossi.assign(age=text(rossi["age"]))
    with pytest.raises(DataError, match=r"'age' holds numbers as text.*28 values.*C\(\).*decimal=.*na_values="):
        nhsurv.NHModel.from_formula("week ~ age", table)
    assert nhsurv.NHModel.from_formula("week ~ C(age) + fin", table.astype({"fin": str})).df_model == 28


def test_times_as_text_get_the_usual_causes():
    with pytest.raises(DataError, match=r"'1,419', '78\+'.*decimal=.*thousands=.*censoring"):
        nhsurv.NHFitter().fit(["55", "1,419", "78+"])


def test_a_caret_is_no_power(rossi):
    for terms in ("age + prio^2", "np.log(1 + prio^2)", "prio^2:fin", "I(prio^2)"):
        with pytest.raises(DataError, match=r"I\(.*prio\*\*2\)"):
            nhsurv.NHRegressionFitter().fit(rossi, "week", formula=terms)
    assert fit("week ~ I(fin ^ wexp)", rossi).llf == pytest.approx(fit("week ~ I(fin != wexp)", rossi).llf)


def test_arithmetic_between_terms_is_refused(rossi):
    for terms, advice in (("age + age**2", r"I\(age\*\*2\)"), ("age-group", "hyphen in backticks")):
        with pytest.raises(DataError, match=advice):
            fit(f"week ~ {terms}", rossi)
    for formula in ("week/12 ~ age", "week ~ ."):
        with pytest.raises(DataError, match=r"I\(t / 12\).*list the columns"):
            fit(formula, rossi)
    assert len(fit("week ~ (age + fin + prio)**2 - prio - age:fin - 1", rossi).params) == 5


def test_the_words_of_lifelines_formulas_mean_the_same(rossi):
    table, terms = rossi.rename(columns={"fin": "ph.ecog"}), "log(age) + poly(prio, 2) + {age**2 / 100} + ph.ecog"
    ours = fit(f"week ~ {terms}", table, "weibull", {"log": math.log}, status="arrest")
    theirs = lifelines.WeibullAFTFitter().fit(table, "week", "arrest", formula=terms)
    assert_allclose(ours.params[:5], theirs.params_["lambda_"][1:], rtol=5e-3)
    assert ours.params.index[4] == "ph.ecog"
    assert_allclose(stored(ours).predict(table[3:4]), ours.predict()[3:4])
    assert fit("week ~ poly(prio, 2, raw=True)", table).llf == pytest.approx(fit("week ~ poly(prio, 2)", table).llf)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("Trial arm", "backticks"),
        ("I(dose-mg)", "backticks"),
        ("agee", "Did you mean 'age'"),
        ("lg(age)", "calls 'lg'"),
        ("I(age.mean())", "a value for each of the 432 rows"),
        ("day", "dates or time differences"),
        *[(term, "at most 2,000 columns") for term in ("cr(age, df=10000)", "bs(age, 10**9)", "poly(age, 9999, True)")],
        ("te(cr(age, df=50), cr(prio, df=50))", "at most 2,000 columns"),
        pytest.param(":".join(f"C(age > {age})" for age in range(20, 45)), "at most 2,000", id="25 factors"),
        pytest.param(" * ".join(f"I(age > {age})" for age in range(20, 60)), "at most 2,000", id="40 crossed"),
        pytest.param(f"({' + '.join(f'I(age > {age})' for age in range(60))})**9", "at most 2,000", id="power"),
        pytest.param(f"I({' + '.join(['age'] * 2000)})", "too long", id="long term"),
        ("poly(fin, 2)", "more than 2 distinct values"),
        ("C(fin, levels=[0, 2])", "value 1, which its levels= lack"),
    ],
)
def test_terms_that_cannot_be_read_get_advice(rossi, terms, message):
    table = rossi.assign(**{"Trial arm": 1, "dose-mg": 2, "day": pd.Timestamp("2020-01-01")})
    with pytest.raises(DataError, match=message):
        fit(f"week ~ {terms}", table)


def test_dates_may_be_turned_into_numbers_in_a_term(rossi):
    start = pd.Timestamp("2020-01-01")
    table = rossi.assign(start=start, end=start + pd.to_timedelta(rossi["age"], unit="D"))
    assert_same_fit(fit("week ~ I((end - start).dt.days)", table), fit("week ~ age", table))
    with pytest.raises(DataError, match="'end' holds dates"):
        nhsurv.NHModel.from_formula("week ~ end", table.assign(end=table["end"].dt.date))


def test_hundreds_of_terms():
    table = pd.DataFrame(np.random.default_rng(0).random((520, 501))).add_prefix("x")
    names = list(table.columns[1:])
    model = nhsurv.NHModel.from_formula(f"x0 ~ {' + '.join(names)} - x7", table)
    assert_allclose(model.exog, table[names].drop(columns="x7"))


def test_long_ids_stay_apart(rossi):
    assert_same_fit(fit("week ~ C(site)", rossi.assign(site=rossi["fin"] + 2**62)), fit("week ~ fin", rossi))


def test_values_from_outside_the_table_are_not_given_to_new_rows():
    table = simulated()
    for term in ("other['z']", "matrix"):
        results = fit(f"t ~ {term}", table, scope={"other": {"z": table["z"]}, "matrix": table[["x", "z"]].to_numpy()})
        with pytest.raises(DataError, match="cannot be applied to new"):
            results.predict(table[::-1])


def test_missing_values_are_judged_on_the_terms():
    results = fit("t ~ x.fillna(0) + x.isna()", GAPPY)
    filled = GAPPY.assign(x=GAPPY["x"].fillna(0), blank=GAPPY["x"].isna())
    assert_same_fit(results, fit("t ~ x + blank", filled))
    assert_allclose(stored(results).predict({"x": [None]}), results.predict()[1:2])
    fitter = nhsurv.FamilyRegressionFitter("exponential").fit(GAPPY, "t", formula="x.fillna(0) + x.isna()")
    assert fitter.log_likelihood_ == pytest.approx(results.llf)


@pytest.mark.parametrize(
    "term", ["center(x)", "scale(x)", "bs(x, df=2, degree=1)", "poly(x, 2)", "zscore(x)",
             "x.astype(int)", "I(x > np.median(x))"]
)  # fmt: skip
def test_a_missing_value_spoils_no_other_row(term):
    results = fit(f"t ~ {term}", GAPPY, scope={"zscore": stats.zscore})
    assert_same_fit(results, fit(f"t ~ {term}", GAPPY.dropna(), scope={"zscore": stats.zscore}))


def above_one(x):
    return (x > 1).astype(int)


def filled(x):
    return np.where(np.isnan(x), 0, x)


@pytest.mark.parametrize(
    "term",
    [
        "I(x > 1)",
        "np.where(x > 1, 1, 0)",
        "x.gt(1)",
        "np.digitize(x, [1.5])",
        "above_one(x)",
        "I(t.fillna(0) * 0 + 1 < x)",
    ],
)
def test_a_comparison_with_a_missing_value_is_missing(term):
    results = fit(f"t ~ {term}", GAPPY, scope={"above_one": above_one})
    assert_same_fit(results, fit("t ~ I(x > 1)", GAPPY.dropna()))
    assert np.isnan(stored(results).predict({"x": [None], "t": [1]})).all()
    with pytest.raises(DataError, match="'x' is missing"):
        nhsurv.NHRegressionFitter().fit(GAPPY, "t", formula=term)


@pytest.mark.parametrize("term", ["filled(x)", "np.where(dosed == 1, x, 0)", "x.where(dosed == 1, 0)"])
def test_a_term_that_does_without_a_missing_value_keeps_its_row(term):
    table = GAPPY.assign(dosed=GAPPY["x"].notna() * 1)
    assert_same_fit(fit(f"t ~ {term}", table, scope={"filled": filled}), fit("t ~ x", table.fillna(0)))


def test_a_term_that_makes_a_missing_value_drops_rows_only_if_asked():
    with pytest.raises(DataError, match=r"'log\(x - 0.7\)' is NaN.* in row 4.*missing='drop'"):
        fit("t ~ log(x - 0.7)", GAPPY)
    assert fit("t ~ log(x - 0.7)", GAPPY, missing="drop").nobs == 4
    with pytest.raises(DataError, match=r"'log\(x - 0.7\)' is missing \(NaN\) in row 4"):
        nhsurv.NHRegressionFitter().fit(GAPPY.dropna(), "t", formula="log(x - 0.7)")


@pytest.mark.parametrize("name", ["C", "Q", "I", "Intercept", "log", "scale"])
def test_a_column_or_variable_may_share_a_functions_name(name):
    table = simulated().rename(columns={"z": "z z"})
    terms = "t ~ C(g) + I(log(w) * {0}) + scale(`z z`) + {0}"
    expected, renamed = fit(terms.format("x"), table), table.rename(columns={"x": name})
    results = fit(terms.format(name), renamed)
    assert_same_fit(results, expected)
    assert_allclose(stored(results).predict(renamed[:2]), expected.predict(table[:2]))
    assert_same_fit(fit(terms.format("x"), table, scope={name: 5}), expected)
    assert_same_fit(fit(terms.format(name), table, scope={name: table["x"].to_numpy()}), expected)


@pytest.mark.parametrize(
    "term",
    ["I(x - x.mean())", "I(x / np.std(x))", "I(x > x.median())", "np.digitize(x, np.quantile(x, [0.2, 0.7]))",
     "I(np.ones(len(x)) * x)", "x.map(lambda v: max(v, 0))", "center(center(x)**2)"],
)  # fmt: skip
def test_a_summary_of_the_fitted_rows_is_remembered(term):
    table = simulated()
    results = fit(f"t ~ {term}", table)
    for row in (0, 7):
        assert_allclose(stored(results).predict(table[row : row + 1]), results.predict()[row : row + 1])


@pytest.mark.parametrize(
    "term", ["zscore(x)", "pd.qcut(x, 3)", "pd.cut(x, 3)", "x.rank()", "x.cumsum()", "trimmed(x)",
             "x.groupby(g).transform('mean')", "g.astype('category').cat.codes"],
)  # fmt: skip
def test_a_term_that_depends_on_other_rows_predicts_for_the_fitted_table_alone(term):
    table = simulated()
    scope = {"zscore": stats.zscore, "pd": pd, "trimmed": lambda x: x.clip(upper=x.quantile(0.9))}
    results = fit(f"t ~ {term}", table, scope=scope)
    for each in (results, stored(results)):
        assert_allclose(each.predict(table), results.predict())
        with pytest.raises(DataError, match="depends on the other rows") as caught:
            each.predict(table[:1])
        assert term in str(caught.value)


def test_a_level_that_was_not_fitted_is_refused():
    table = simulated().astype({"g": "category"})
    for kept in (["a"], ["a", "b"]):
        results = fit("t ~ g + x", table[table["g"].isin(kept)])
        with pytest.raises(DataError, match="'g' has the value 'c'"):
            results.predict({"g": ["c"], "x": [0]})
    assert np.isnan(results.predict({"g": ["c", None], "x": [np.nan, 0]})).all()


def test_a_constant_term_is_noted_and_an_empty_cell_can_be_held(rossi):
    table = rossi.assign(dose=5.0, arm="a")
    for term in ("dose", "arm"):
        assert term in str(fit(f"week ~ age + {term}", table).summary()).partition("bsorbed")[2]
    sparse = table[~((table["fin"] == 1) & (table["mar"] == 1))]
    with pytest.raises(DataError, match="fixed="):
        fit("week ~ C(fin) * C(mar)", sparse)
    held = fit("week ~ C(fin) * C(mar)", sparse, fixed={"C(fin)[T.1]:C(mar)[T.1]": 0})
    assert_same_fit(held, fit("week ~ C(fin) + C(mar)", sparse))


def test_one_column_serves_as_the_new_rows():
    table = simulated()
    results = fit("t ~ x", table)
    for rows in (table["x"], table["x"].rename(None), pl.Series("x", table["x"].to_numpy())):
        assert_allclose(results.predict(rows), results.predict(table))
    assert_allclose(results.predict(table.iloc[3]), results.predict(table[3:4]))


def test_a_function_cannot_change_the_callers_table():
    def floored(x):
        with warnings.catch_warnings(action="ignore"):
            x[x < 0] = 0
        return x

    table = simulated()
    fit("t ~ floored(x) + x", table, scope={"floored": floored}).predict(table)
    pd.testing.assert_frame_equal(table, simulated())


def weibull(formula, table, **options):
    return nhsurv.FamilyModel.from_formula(formula, table, status="e", family="weibull", **options).fit()


def test_polars_keeps_its_time_zone_and_serves_as_subset_and_strata():
    table = simulated(80)[["t", "e", "z", "g"]].assign(arm=np.arange(80) % 2)
    table["date"] = pd.date_range("2020-01-01", periods=80, freq="5h", tz="Asia/Tokyo")
    other = pl.DataFrame({name: table[name].tolist() for name in ("t", "e", "z", "g", "arm")})
    instants = pl.Series(table["date"].dt.tz_convert(None).to_numpy()).dt.replace_time_zone("UTC")
    other = other.with_columns(date=instants.dt.convert_time_zone("Asia/Tokyo"))
    one, two = (
        weibull("t ~ I(date.dt.hour >= 18)", each, subset=each["z"] < 1, strata=[each["g"], each["arm"]])
        for each in (table, other)
    )
    assert two.llf == pytest.approx(one.llf)


def test_a_later_change_to_a_variable_leaves_the_fit_as_it_was():
    table, high = simulated(), ["b"]
    fit = nhsurv.FamilyModel.from_formula("t ~ g.isin(high)", table, status="e", family="weibull").fit()
    high.append("c")
    assert_allclose(fit.predict(table), fit.predict())


@pytest.mark.parametrize("term", ["x.ffill()", "x.interpolate()"])
def test_filling_from_other_rows_is_not_applied_to_new_ones(term):
    table = simulated().assign(x=lambda table: table["x"].mask(table.index % 7 == 0))
    with pytest.raises(DataError, match="depends on the other rows"):
        weibull(f"t ~ {term}", table).predict(table[1:9])


@pytest.mark.parametrize(("terms", "strata"), [("g", None), ("I(g != 'a')", None), ("1", "g")])
@pytest.mark.parametrize("weights", ["freq_weights", "sample_weights"])
def test_rows_of_weight_zero_are_as_if_absent(terms, strata, weights):
    table = simulated().assign(w=lambda rows: rows["w"] * (rows["g"] != "a"), site=np.arange(200) // 4)
    present, formula = table[table["w"] > 0], f"scale(x) + {terms}"
    results, expected = (weibull(f"t ~ {formula}", rows, strata=strata, **{weights: "w"}) for rows in (table, present))
    assert str(results.summary()) == str(expected.summary())
    with pytest.raises(DataError, match=r"'a'|False"):
        results.predict({"g": ["a"], "x": [0]})
    columns = {"formula": formula, "strata_col": strata, "weights_col": "w", "cluster_col": "site"}
    one, two = (nhsurv.FamilyRegressionFitter("weibull").fit(rows, "t", "e", **columns) for rows in (table, present))
    assert_allclose([one.score(table), *one.standard_errors_], [two.score(present), *two.standard_errors_])
    assert_allclose(*(each.get_prediction(average=True, agg_weights="site").predicted for each in (one, two)))


def test_a_listed_level_without_rows_is_refused():
    with pytest.raises(DataError, match=r"has no rows.*levels="):
        weibull("t ~ C(g, levels=['none', 'a', 'b', 'c'])", simulated())


def test_columns_from_stata_sas_and_arrow_are_the_clean_ones():
    table = simulated().assign(dose=np.tile([0, 0.1, 0.7, 12345.6], 50))
    table["o"] = pd.Categorical.from_codes(np.arange(200) % 3, dtype=ORDER)
    sas = table.assign(dose=table["dose"].replace(0, 16.0**-65), g=table["g"].str.encode("utf-8"))
    arrow = pa.table(table).to_pandas(types_mapper=pd.ArrowDtype)
    single = [table.astype({"dose": kind}) for kind in ("float32", "Float32")]
    for terms, strata in (("C(dose) + C(o, Poly)", "g"), ("I(dose <= 0.1) + g + I(o > 'low')", None), ("x", "dose")):
        expected = weibull(f"t ~ {terms}", table, strata=strata)
        for other in (sas, arrow, *single):
            results = weibull(f"t ~ {terms}", other, strata=strata)
            pd.testing.assert_series_equal(results.params, expected.params)
            assert_allclose([results.predict(table), expected.predict(other)], [expected.predict()] * 2)


def test_a_tilde_within_a_term_is_no_left_side():
    table = simulated().assign(arm=np.arange(200) % 2 == 0)
    ranked = nhsurv.compare("t", "e", ["weibull"], data=table, formula="I(~arm)")
    assert ranked.best.llf == pytest.approx(weibull("t ~ arm", table).llf)
