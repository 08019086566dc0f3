"""Every option of a fit with every public call: each holds these properties, or is refused by name."""

import io
import pickle
import re
import struct
from functools import cache

import numpy as np
import pandas as pd
import pytest
from crossing import (
    CALLS,
    CASES,
    DRAWN,
    FORMS,
    NEW,
    REFUSED,
    TIMES,
    UNKNOWN,
    answer,
    fit,
    fit_with_lifelines,
    keywords_of,
    rows_for,
)
from helpers import simulated
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import nhsurv
from nhsurv import families

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
each_case = pytest.mark.parametrize("case", CASES)
unpenalised = pytest.mark.parametrize(
    "case", [name for name, (_, options) in CASES.items() if "penalty" not in options]
)


@cache
def setting(case):
    family, options = CASES[case]
    return family, rows_for(options), keywords_of(options), "penalty" in options


@cache
def fitted(case):
    return fit(*setting(case))


@cache
def expected(case, call):
    return answer(case, call, fitted(case))


def assert_same_answers(case, other):
    for name in CALLS:
        if (found := answer(case, name, other)) is not None:
            # The ends of a profile are found to a thousandth of its width.
            assert_allclose(np.ravel(found), np.ravel(expected(case, name)), rtol=2e-3, atol=1e-5, err_msg=name)


def numbers_in(summary):
    return np.array(re.findall(r"(?<![\w.])-?\d+\.\d+(?:e[-+]\d+)?", str(summary)), dtype=float)


def test_each_listed_cell_is_one_of_the_grid():
    for listed in (REFUSED, UNKNOWN):
        assert listed.keys() <= CASES.keys()
        assert all(calls.keys() <= (CALLS | DRAWN).keys() for calls in listed.values())


@each_case
@pytest.mark.parametrize("call", CALLS)
def test_each_call_answers_or_is_refused_as_listed(case, call):
    assert (expected(case, call) is None) == (call in REFUSED.get(case, {}))


@each_case
def test_every_form_of_the_data_gives_the_same_answers(case):
    family, table, keywords, penalised = setting(case)
    for name, form in FORMS.items():
        if name == "cut" and "right_truncation" in keywords:
            with pytest.raises(nhsurv.DataError, match="subject cannot be combined"):
                fit(family, *form(table, keywords))
            continue
        other = fit(family, *form(table, keywords), penalised)
        assert other.llf == pytest.approx(fitted(case).llf, abs=1e-5), name
        assert_allclose(
            numbers_in(other.summary()), numbers_in(fitted(case).summary()), rtol=2e-2, atol=2e-3, err_msg=name
        )
        assert_same_answers(case, other)


@unpenalised
def test_the_hosts_agree(case):
    fitter, results = fit_with_lifelines(*setting(case)), fitted(case)
    assert_same_answers(case, fitter)
    theirs, ours = fitter.summary.sort_values("coef"), results.params.sort_values().index
    assert_allclose(theirs[["coef lower 95%", "coef upper 95%"]], results.conf_int().loc[ours], atol=1e-4)
    assert_allclose(theirs["p"], results.pvalues[ours].where(theirs["p"].notna().to_numpy()), atol=1e-4)


@unpenalised
def test_each_parameter_has_one_interval_which_agrees_with_its_pvalue(case):
    results = fitted(case)
    for alpha in (0.05, 0.3):
        lower, upper = results.conf_int(alpha).T.to_numpy()
        assert ((lower <= results.params) & (results.params <= upper)).all()
        assert ((results.pvalues < alpha) == ((lower > 0) | (upper < 0))).all()
    limits = results.conf_int().loc["x"].to_numpy()
    printed = next(line for line in str(results.summary()).splitlines() if line.startswith("x "))
    assert_allclose(
        np.array(printed.split(), dtype=object)[[5, 6, 8, 9]].astype(float), [*limits, *np.exp(limits)], atol=1e-4
    )
    is_profile = "from the profile" in str(results.summary())
    assert_allclose(expected(case, "profile"), limits, atol=0 if is_profile else 0.1 * np.ptp(limits))


@each_case
def test_a_summary_has_no_nan_and_outlives_the_data(case):
    stripped = pickle.loads(pickle.dumps(fitted(case)))
    stripped.remove_data()
    summary = fitted(case).summary()
    assert str(pickle.loads(pickle.dumps(stripped)).summary()) == str(summary)
    assert not re.search(r"\bnan\b", f"{summary} {summary.as_html()} {summary.as_latex()}", re.IGNORECASE)


@each_case
def test_a_pickle_without_data_holds_no_rows_value_or_label(case):
    family, table, keywords, penalised = setting(case)
    names = [f"Person{number}" for number in range(len(table))]
    stretch = dict.fromkeys({"t", "entry", "upper", "limit"} & set(table), np.pi / 3)
    table = table.assign(**{name: table[name] * factor for name, factor in stretch.items()}).set_axis(names)
    table = table.assign(ward=[f"Person{ward}" for ward in table["ward"]], name=pd.Categorical(names))
    results, file = fit(family, table, keywords, penalised), io.BytesIO()
    results.save(file, remove_data=True)
    values = table[["t", "x"]].to_numpy().ravel()
    traces = [struct.pack(order, value) for order in ("<d", ">d") for value in values[values % 1 != 0]]
    assert not [trace for trace in (b"Person", *traces) if trace in file.getvalue()]


@each_case
def test_the_keywords_for_statsmodels_tools_build_the_model_again(case):
    model = fitted(case).model
    if "param_formulas" in setting(case)[2]:
        with pytest.raises(NotImplementedError, match="param_formulas"):
            model._get_init_kwds()
        return
    again, params = type(model)(model.endog, model.exog, **model._get_init_kwds()), fitted(case).params.to_numpy()
    assert again.loglike(params) == pytest.approx(model.loglike(params))


@each_case
def test_draws_lie_about_the_estimate_and_spread_as_its_error(case):
    family, table, keywords, penalised = setting(case)
    with_errors = fit(family, table, keywords) if penalised else fitted(case)
    error = np.ravel(with_errors.get_prediction(NEW, "survival", times=2, interval="wald").se)
    estimate = np.ravel(fitted(case).predict(NEW, which="survival", times=2))
    for name in DRAWN:
        if (draws := expected(case, name)) is not None:
            # Each bound is 3.5 Monte Carlo errors of 16 draws.
            assert_allclose(((draws - estimate) / error).mean(axis=0), 0, atol=0.9, err_msg=name)
            assert_allclose(np.log(draws.std(axis=0, ddof=1) / error), 0, atol=0.65, err_msg=name)


@each_case
def test_no_model_fits_worse_than_one_that_it_contains(case):
    family, table, keywords, penalised = setting(case)
    smaller = [keywords | {name: None} for name in ("cure", "strata", "frailty", "param_formulas") if name in keywords]
    for each in [*smaller, keywords | {"fixed": {"x": 0}}]:
        assert fit(family, table, each, penalised).llf <= fitted(case).llf + 1e-5


@unpenalised
def test_no_option_makes_a_fit_depend_on_a_covariates_origin_or_unit(case):
    family, table, keywords, _ = setting(case)

    def moved(rows):
        return rows.assign(x=1985 - 12 * rows["x"], z=7 + 2 * rows["z"], known=rows["known"] + 3)

    found = fit(family, moved(table), keywords).predict(moved(NEW), which="survival", times=TIMES)
    assert_allclose(np.ravel(found), np.ravel(expected(case, "survival")), atol=1e-5)


_NO_SCALE = families.baseline("power", lambda t, a: t**a)
# A family with four or more parameters is slow to fit, and its covariates act through the rates of its baseline.
_CODED = [(name, {}) for name in families.names() if len(families.get(name).parameter_names) < 4]
_CODED += [(name, {"effect": "hazard"}) for name in ("nh", "weibull", "gompertz", "signedgompertz", "lindley")]
_CODED += [(families.spline(2, scale), {}) for scale in ("hazard", "odds", "normal")]
_CODED += [(families.spline(2), {"effect": effect}) for effect in ("scale", "exposure")]
_CODED += [
    (_NO_SCALE, {}),
    (families.marshall_olkin(families.spline(1)), {}),
    ("weibull", {"effect": "hazard", "param_formulas": {"alpha": "z"}}),
    ("weibull", {"effect": "hazard", "param_formulas": {"alpha": "z", "lambda": "z"}}),
    ("signedgompertz", {"effect": "hazard", "param_formulas": {"kappa": "z"}}),
]


@pytest.mark.parametrize(("family", "options"), _CODED, ids=str)
def test_no_family_depends_on_how_covariates_are_coded_or_fits_worse_than_its_null(family, options):
    table = simulated(100)
    one, two = (
        nhsurv.FamilyModel.from_formula(f"t ~ {terms}", table, status="e", family=family, **options).fit()
        for terms in ("x + g", "I(1985 - 12 * x) + C(g, Treatment('c'))")
    )
    assert two.llf == pytest.approx(one.llf, abs=1e-3)
    assert_allclose(*(each.predict(table[:5], which="survival", times=1) for each in (one, two)), atol=2e-3)
    assert one.llf >= one.llnull - 1e-6


@each_case
def test_a_forecast_never_exceeds_the_units_that_work(case):
    found, table = expected(case, "forecast"), setting(case)[1]
    assert found is None or found.max() <= table["count"][table["e"] == 0].sum() + 1e-6


def large_sample(case, size=6000):
    """Rows from the fitted model. Those with a large x enter later, so the risk sets keep changing."""
    rng, (_, _, keywords, _), truth = np.random.default_rng(1), setting(case), fitted(case)
    table = rows_for(CASES[case][1], size, 1, may_change=False).assign(
        count=1, x=rng.normal(0, 2, size), ward=np.arange(size) // 2
    )
    life, end = truth.simulate(table, rng=rng), rng.integers(12, 80, size) / 4
    entry = rng.integers(8, size=size) / 4 * (table["x"] > -1) * ("entry" in keywords)
    table = table.assign(t=np.minimum(life, end), e=life <= end, entry=entry, limit=np.inf)
    table["upper"] = np.where(table["e"], np.ceil(4 * table["t"]) / 4, np.inf)
    if "right_truncation" in keywords:
        return table.assign(t=life, e=True, limit=end)[life < end]
    if "upper" in keywords:
        table["t"] = np.where(table["e"], table["upper"] - 0.25, table["t"])
    return table[life > entry]


@pytest.mark.parametrize("case", [name for name, (_, options) in CASES.items() if "background" not in options])
def test_on_a_large_sample_the_fitted_curve_lies_on_the_model_free_one(case):
    family, _, keywords, _ = setting(case)
    result = fit(family, large_sample(case), keywords)
    curve, steps = (line.get_xydata().T for line in nhsurv.plots.survival(result, alpha=None).get_lines())
    times = np.arange(0.25, 10, 0.5)
    assert_allclose(np.interp(times, *curve), np.interp(times, *steps), atol=0.035)
    points = nhsurv.plots.pp(result, ax=plt.subplots()[1]).get_lines()[0].get_xydata()
    assert np.abs(np.diff(points)).max() < 0.035  # so the residuals are unit exponential


def test_competing_risks_lie_on_their_model_free_curves_under_late_entry():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=8000)
    lives = np.array([rng.weibull(1.5, 8000) * np.exp(2 * x), rng.exponential(5, 8000)])
    table = pd.DataFrame({"t": lives.min(axis=0), "cause": 1 + lives.argmin(axis=0), "x": x})
    table = table.assign(entry=0.3 + rng.uniform(0, 4, 8000) * (rng.random(8000) < 0.7)).query("t > entry")
    for formula, rows in (("t ~ x", table), ("t ~ 1", table[table["x"] == 0])):
        risks = nhsurv.competing_risks(formula, rows, family="weibull", entry="entry", censored=[])
        lines = [line.get_xydata().T for line in risks.plot(alpha=None, ax=plt.subplots()[1]).lines]
        for curve, steps in (lines[:2], lines[2:]):
            assert curve[0, 0] == steps[0, 0] == 0.3
            assert_allclose(*(np.interp([0.5, 1, 2], *each) for each in (curve, steps)), atol=0.035)
