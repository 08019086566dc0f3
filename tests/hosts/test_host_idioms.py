"""Calls that users bring from lifelines and statsmodels, and the arguments that the hosts share."""

import inspect
import pydoc
import warnings

import lifelines
import numpy as np
import pandas as pd
import pytest
from helpers import EVENTS, TIMES, simulated
from numpy.testing import assert_allclose
from statsmodels.imputation import mice
from statsmodels.iolib.summary2 import summary_col

import nhsurv


def weibull(formula, table, **options):
    return nhsurv.FamilyModel.from_formula(formula, table, family="weibull", **options)


@pytest.mark.parametrize("method", ["fit", "fit_left_censoring", "fit_interval_censoring"])
def test_positions_are_those_of_lifelines(method):
    def by_position(kind):
        parameters = inspect.signature(getattr(kind, method)).parameters.values()
        return [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]

    assert by_position(nhsurv.NHFitter) == by_position(lifelines.fitters.ParametricUnivariateFitter)
    assert by_position(nhsurv.NHRegressionFitter)[-8:] == [
        *("regressors", "show_progress", "timeline", "weights_col", "robust", "initial_point", "entry_col"),
        "fit_options",
    ]


@pytest.mark.parametrize(
    ("call", "names"),
    [
        (nhsurv.NHModel, ["status", "cure", "background", "right_truncation", "subject", "strata", "frailty"]),
        (nhsurv.NHModel.from_formula, ["subset", "freq_weights", "cure", "strata", "frailty", "recurrent"]),
        (nhsurv.NHFitter, ["fixed", "cure", "recurrent"]),
        (nhsurv.NHFitter.fit, ["entry", "background", "right_truncation", "subject", "frailty"]),
        (nhsurv.NHRegressionFitter, ["penalizer", "effect", "cure", "recurrent"]),
        (nhsurv.NHRegressionFitter.fit, ["formula", "background_col", "id_col", "strata_col", "frailty_col"]),
    ],
)
def test_help_shows_every_option(call, names):
    assert set(names) <= inspect.signature(call).parameters.keys()
    assert all(name in pydoc.render_doc(call) for name in names)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nhsurv.NHFitter(cuer="mixture"), "Did you mean 'cure'"),
        (lambda: nhsurv.NHFitter(cure="mixtrue"), "Did you mean 'mixture'"),
        (lambda: nhsurv.NHFitter().fit(), "durations"),
        (lambda: nhsurv.NHFitter().fit(TIMES, strata=EVENTS), "strata.*regression fitter"),
        (lambda: nhsurv.NHRegressionFitter(penalizer=-1), "penalizer must be 0 or more"),
        (lambda: nhsurv.NHRegressionFitter().fit(simulated(), "t", fraility_col="g"), "mean 'frailty_col'"),
        (lambda: nhsurv.NHRegressionFitter().fit(simulated(), "t", strata="g", strata_col="g"), "mean the same"),
        (lambda: nhsurv.NHRegressionFitter().fit(simulated(), "t", ancillary=True), "param_formulas"),
        (lambda: nhsurv.NHModel.from_formula("t ~ x", simulated(), subste=[1]), "Did you mean 'subset'"),
        (lambda: nhsurv.NHModel.from_formula("t ~ x", simulated(), strata=["g", "ee"]), "Did you mean 'e'"),
    ],
)
def test_a_wrong_argument_gets_a_hint(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_lifelines_arguments_that_change_nothing(rossi):
    def fit(fitter, **options):
        return fitter.fit(rossi, "week", "arrest", formula="age", **options)

    plain = fit(nhsurv.FamilyRegressionFitter("weibull"))
    spelt_out = fit(nhsurv.FamilyRegressionFitter("weibull", fit_intercept=True), ancillary=False, fit_intercept=True)
    assert spelt_out.params_.equals(plain.params_)
    assert plain.predict_expectation(df=rossi[:2]).equals(plain.predict_expectation(X=rossi[:2]))


def test_statsmodels_idioms(rossi):
    model = weibull("week ~ age + site", rossi, status="arrest")
    results = model.fit(tol=1e-10)
    ahead = results.predict(rossi, given=rossi["week"])
    assert_allclose(results.get_prediction(given="week").predicted, ahead)
    assert_allclose(results.predict(given="week"), ahead)
    pairs = results.t_test_pairwise("site", factor_labels=np.array(["N", "S", "W"])).result_frame
    assert list(pairs.index) == ["S-N", "W-N", "W-S"]
    chosen = weibull("week ~ age", rossi, status="arrest", subset=lambda rows: rows["fin"] == 1).fit()
    assert chosen.llf == pytest.approx(weibull("week ~ age", rossi.query("fin == 1"), status="arrest").fit().llf)
    before = str(summary_col([results, chosen], info_dict={"N": lambda each: str(each.nobs)}))
    results.remove_data()
    assert str(summary_col([results, chosen], info_dict={"N": lambda each: str(each.nobs)})) == before
    with pytest.raises(ValueError, match="offset= applies to new rows"):
        weibull("week ~ age", rossi, offset="fin").predict([0, 0, -4], offset=5)


def test_the_time_survived_is_a_column_without_covariates_too(rossi):
    results = weibull("week ~ 1", rossi, status="arrest").fit()
    assert_allclose(results.get_prediction(given="week").predicted, results.predict(given=rossi["week"]))


def test_one_column_is_rows(rossi):
    results = weibull("week ~ age", rossi, status="arrest").fit()
    fitter = nhsurv.FamilyRegressionFitter("weibull").fit(rossi, "week", "arrest", formula="age")
    assert results.predict(rossi["age"]).equals(results.predict(rossi))
    assert fitter.predict_median(rossi["age"]).equals(fitter.predict_median(rossi))


def test_from_formula_runs_the_constructor_of_a_subclass(rossi):
    class Exponential(nhsurv.NHModel):
        def __init__(self, endog, exog=None, *, note=None, **options):
            super().__init__(endog, exog, fixed={"alpha": 1}, **options)
            self.note = note

    model = Exponential.from_formula("week ~ C(site)", rossi, status="arrest", note="kept")
    expected = nhsurv.FamilyModel.from_formula("week ~ C(site)", rossi, status="arrest", family="exponential")
    assert model.note == "kept"
    assert model.fit().llf == pytest.approx(expected.fit().llf)


def test_multiple_imputation():
    table = simulated(120)[["t", "e", "x", "z"]].astype(float)
    table.loc[::10, "z"] = np.nan
    np.random.seed(0)
    options = {"status": "e", "family": "weibull"}
    imputation = mice.MICE("t ~ x + z", nhsurv.FamilyModel, mice.MICEData(table), n_skip=0, init_kwds=options)
    pooled = imputation.fit(1, 3)
    each = np.array([results.params for results in imputation.results_list])
    within = np.mean([results.bse**2 for results in imputation.results_list], axis=0)
    assert_allclose(pooled.params, each.mean(axis=0))
    assert_allclose(pooled.bse**2, within + 4 / 3 * each.var(axis=0, ddof=1))
    assert "log_alpha" in str(pooled.summary())


def test_fractional_counts_warn(rossi):
    table, fitter = rossi.assign(w=np.linspace(4, 9, len(rossi))), nhsurv.FamilyRegressionFitter("weibull")
    with pytest.warns(UserWarning, match="sample_weights_col"):
        fitter.fit(table, "week", "arrest", formula="age", weights_col="w")
    with pytest.warns(UserWarning, match="as sample_weights,"):
        weibull("week ~ age", table, status="arrest", freq_weights="w").fit()
    with warnings.catch_warnings(action="error"):
        fitter.fit(table, "week", "arrest", formula="age", sample_weights_col="w", robust=True)
        fitter.fit(table.round(), "week", "arrest", formula="age", weights_col="w", robust=True)


def test_an_inspection_summary_counts_each_kind(capsys):
    lower, upper, counts = [0, 12, 24, 30, 48], [12, 24, 48, 30, np.inf], [9, 11, 17, 2, 61]
    fitter = nhsurv.FamilyFitter("weibull").fit_interval_censoring(lower, upper, weights=counts)
    assert "9 left-censored, 28 interval-censored, 61 right-censored" in repr(fitter)
    fitter.print_summary()
    text = capsys.readouterr().out
    assert all(part in text for part in ("left-censored = 9", "interval-censored = 28", "right-censored = 61"))
    assert f"{fitter.lambda_:.3g}" in text
    results = nhsurv.FamilyModel(pd.Series(lower), upper=upper, freq_weights=counts, family="weibull").fit()
    results.remove_data()
    text = " ".join(str(results.summary()).split())
    assert all(part in text for part in ("Left-censored: 9", "Interval-censored: 28", "Right-censored: 61"))
