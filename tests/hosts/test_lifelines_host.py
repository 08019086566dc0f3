"""Everything that a lifelines user reaches for."""

import contextlib
import io
import subprocess
import sys

import lifelines
import numpy as np
import pandas as pd
import pytest
from helpers import EVENTS, LOGLIK, TIMES, dataset
from lifelines import plotting, utils
from lifelines.calibration import survival_probability_calibration
from lifelines.fitters import ParametricRegressionFitter, ParametricUnivariateFitter
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import nhsurv

CURVES = ("survival_function", "hazard", "cumulative_hazard", "density", "cumulative_density")
COVARIATES = ["fin", "age", "prio"]


def public(base):
    return {name for name in dir(base) if not name.startswith("_")}


def printed(call):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        call()
    return output.getvalue()


def drawn(plot):
    return plot(ax=plt.figure().gca()).get_lines()[0].get_ydata()


@pytest.mark.filterwarnings("ignore:The `plot` function is deprecated")
def test_every_inherited_member_of_the_univariate_fitter():
    """Each member equals that of lifelines' own Weibull, or else the exact value that lifelines approximates."""
    grid, inside = np.linspace(0.5, 10, 20), [0.7, 3.0]
    ours = nhsurv.FamilyFitter("weibull").fit(TIMES, EVENTS, timeline=grid, label="w")
    theirs = lifelines.WeibullFitter().fit(TIMES, EVENTS, timeline=grid, label="w")
    other = lifelines.ExponentialFitter().fit(TIMES, EVENTS, timeline=grid)
    same = {
        "AIC_": lambda f: f.AIC_,
        "BIC_": lambda f: f.BIC_,
        "event_table": lambda f: f.event_table,
        "median_survival_time_": lambda f: f.median_survival_time_,
        "percentile": lambda f: f.percentile(0.01),
        "predict": lambda f: [f.predict(2.0), *f.predict(inside)],
        "subtract": lambda f: f.subtract(other),
        "divide": lambda f: f.divide(other),
        "plot": lambda f: drawn(f.plot),
        "fit": lambda f: f.fit(TIMES, EVENTS, grid).log_likelihood_,
        "fit_right_censoring": lambda f: f.fit_right_censoring(TIMES, EVENTS, grid).log_likelihood_,
        "fit_left_censoring": lambda f: f.fit_left_censoring(TIMES, EVENTS[::-1], grid).log_likelihood_,
        "fit_interval_censoring": lambda f: f.fit_interval_censoring(TIMES, 2 * TIMES).log_likelihood_,
    }
    law = ours.distribution_
    exact = {
        "label": lambda: ours.label == "w",
        "params_": lambda: np.allclose(ours.params_, [theirs.rho_, 1 / theirs.lambda_], rtol=1e-4),
        "summary": lambda: list(ours.summary.columns) == list(theirs.summary.columns),
        "print_summary": lambda: f"{theirs.AIC_:.2f}" in printed(ours.print_summary),
        "conditional_time_to_event_": lambda: np.allclose(
            ours.conditional_time_to_event_.iloc[:, 0], law.isf(law.sf(grid) / 2) - grid
        ),
        "confidence_interval_": lambda: ours.confidence_interval_.equals(ours.confidence_interval_cumulative_hazard_),
    }
    checked = {*same, *exact}
    for name, check in exact.items():
        assert check(), name
    for curve in CURVES:
        names = [f"{curve}_at_times", f"plot_{curve}", f"confidence_interval_{curve}_"]
        checked.update(names)
        assert_allclose(*(getattr(f, names[0])(np.array(inside)) for f in (ours, theirs)), rtol=1e-3)
        assert_allclose(*(drawn(getattr(f, names[1])) for f in (ours, theirs)), rtol=1e-3)
        assert_allclose(*(f._compute_variance_of_transform(getattr(f, f"_{curve}")) for f in (ours, theirs)), rtol=1e-2)
        band, values = getattr(ours, names[2]), getattr(ours, f"{curve}_")["w"]
        assert list(band.columns) == list(getattr(theirs, names[2]).columns)
        assert ((band.iloc[:, 0] > 0) & (band.iloc[:, 0] < values) & (values < band.iloc[:, 1])).all()
    for name, get in same.items():
        assert_allclose(get(ours), get(theirs), rtol=1e-3, atol=1e-4, err_msg=name)
    assert checked == public(ParametricUnivariateFitter)


@pytest.mark.filterwarnings("ignore:This method name is deprecated")
def test_every_inherited_member_of_the_regression_fitter(rossi):
    table = rossi[["week", "arrest", *COVARIATES]]
    ours, theirs = (
        fitter.fit(table, "week", "arrest")
        for fitter in (nhsurv.FamilyRegressionFitter("weibull"), lifelines.WeibullAFTFitter())
    )
    rows, later, times = table[:3], np.array([0, 10, 30.0]), np.array([5.0, 40])
    intervals = table.assign(upper=np.where(table["arrest"], table["week"] + 2, 1e6)).drop(columns="arrest")

    def effects(method):
        return lambda f: drawn(lambda ax: getattr(f, method)("prio", [0, 5], ax=ax, times=times))

    same = {
        "AIC_": lambda f: f.AIC_,
        "concordance_index_": lambda f: f.concordance_index_,
        "log_likelihood_ratio_test": lambda f: f.log_likelihood_ratio_test().summary[["test_statistic"]],
        "median_survival_time_": lambda f: f.median_survival_time_,
        "mean_survival_time_": lambda f: f.mean_survival_time_,
        "predict_survival_function": lambda f: f.predict_survival_function(rows, times=times, conditional_after=later),
        "predict_cumulative_hazard": lambda f: f.predict_cumulative_hazard(rows.iloc[0], times=times),
        "predict_hazard": lambda f: f.predict_hazard(rows, times=times),
        "predict_median": lambda f: f.predict_median(rows, conditional_after=later),
        "predict_percentile": lambda f: f.predict_percentile(rows, p=0.01),
        "predict_expectation": lambda f: f.predict_expectation(rows),
        "score": lambda f: [f.score(table[::2]), f.score(table[::2], "concordance_index")],
        "plot_partial_effects_on_outcome": effects("plot_partial_effects_on_outcome"),
        "plot_covariate_groups": effects("plot_covariate_groups"),
        "fit": lambda f: f.fit(table, "week", "arrest", formula="age").log_likelihood_,
        "fit_right_censoring": lambda f: f.fit_right_censoring(table, "week", "arrest").log_likelihood_,
        "fit_left_censoring": lambda f: f.fit_left_censoring(table, "week", "arrest").log_likelihood_,
        "fit_interval_censoring": lambda f: f.fit_interval_censoring(intervals, "week", "upper").log_likelihood_,
    }
    exact = {
        "BIC_": lambda: np.isclose(ours.BIC_, 5 * np.log(432) - 2 * theirs.log_likelihood_),
        "summary": lambda: np.allclose(
            ours.summary.loc["scale_"], theirs.summary.loc["lambda_"].loc[COVARIATES], rtol=1e-2
        ),
        "print_summary": lambda: "time ratio" in printed(ours.print_summary),
        "plot": lambda: len(drawn(ours.plot)) == 3,
        "compute_residuals": lambda: abs(ours.compute_residuals(table, "martingale")["martingale"].sum()) < 1e-6,
        "regressors": lambda: (
            ours.regressors == {"scale_": COVARIATES, "alpha_": ["Intercept"], "lambda_": ["Intercept"]}
        ),
        "label": lambda: ours.label is None,
        "strata": lambda: ours.strata is None,
        "fit_intercept": lambda: not ours.fit_intercept,
        "force_no_intercept": lambda: not ours.force_no_intercept,
    }
    for name, check in exact.items():
        assert check(), name
    for name, get in same.items():
        assert_allclose(get(ours), get(theirs), rtol=2e-3, err_msg=name)
    assert {*same, *exact} == public(ParametricRegressionFitter)


def test_the_wheaton_floods(floods):
    fit = nhsurv.NHLFitter().fit(floods)
    assert isinstance(fit, ParametricUnivariateFitter)
    assert fit.log_likelihood_ == pytest.approx(-249.858, abs=1e-3)
    assert list(fit.params_) == [fit.alpha_, fit.lambda_, fit.gamma_]
    assert "depends on the unit of time" in printed(fit.print_summary)
    assert "unit of time" not in printed(nhsurv.NHFitter().fit(floods).print_summary)


def test_small_rates_stay_visible():
    assert "1.01e-04" in printed(nhsurv.FamilyFitter("weibull").fit(dataset("kevlar49")).print_summary)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:autograd", "ignore::RuntimeWarning:scipy")
def test_lifelines_tools_accept_our_fitters():
    fit, curve = nhsurv.NHFitter().fit(TIMES, EVENTS), lifelines.KaplanMeierFitter().fit(TIMES, EVENTS)
    ax = curve.plot_survival_function()
    assert fit.plot_survival_function(ax=ax, show_censors=True) is ax
    plotting.add_at_risk_counts(fit, curve, ax=ax)
    assert len(ax.figure.axes) == 2
    plotting.rmst_plot(fit, t=5, ax=plt.figure().gca())
    assert utils.restricted_mean_survival_time(fit, 5) == pytest.approx(2.566, abs=1e-3)
    assert fit.subtract(curve).abs().max().item() < 0.15
    best, score = utils.find_best_parametric_model(
        dataset("aarset").to_numpy()[::2], additional_models=[nhsurv.WNHFitter()]
    )
    assert score <= nhsurv.WNHFitter().fit(dataset("aarset")[::2]).AIC_
    assert score == best.AIC_


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.ApproximationWarning")
def test_cross_validation_and_calibration(rossi):
    scores = utils.k_fold_cross_validation(
        [nhsurv.FamilyRegressionFitter("weibull"), lifelines.WeibullAFTFitter()],
        rossi.drop(columns="site"),
        "week",
        "arrest",
        k=3,
        seed=0,
        fitter_kwargs={"formula": "fin + age"},
    )
    assert_allclose(*scores, rtol=1e-3)
    fit = nhsurv.WNHRegressionFitter().fit(rossi, "week", "arrest", formula="age + prio + C(site)")
    assert survival_probability_calibration(fit, rossi, 25)[1] < 0.05
    assert len(fit.plot_partial_effects_on_outcome("site", ["north", "west"]).get_lines()) >= 3


def test_a_refit_keeps_nothing(floods, rossi):
    fitter = nhsurv.NHFitter().fit(floods, label="first", alpha=0.2, timeline=[1, 2], ci_labels=["a", "b"])
    assert (len(fitter.event_table), len(fitter.hazard_), fitter.distribution_.mean()) > (0, 0, 0)
    fitter.fit(TIMES, EVENTS)
    fresh = nhsurv.NHFitter().fit(TIMES, EVENTS)
    for name in ("summary", "event_table", "hazard_", "confidence_interval_"):
        pd.testing.assert_frame_equal(getattr(fitter, name), getattr(fresh, name))
    assert fitter.distribution_.mean() == fresh.distribution_.mean()
    assert fitter.log_likelihood_ == pytest.approx(LOGLIK)
    with pytest.raises(nhsurv.DataError):
        fitter.fit([-1])
    with pytest.raises(AttributeError, match="Call fit first"):
        _ = fitter.params_
    regression = nhsurv.NHRegressionFitter().fit(rossi, "week", "arrest", formula="age", robust=True, effect="hazard")
    before = regression.concordance_index_, printed(regression.print_summary)
    regression.fit(rossi[:300], "week", "arrest", formula="prio")
    fresh = nhsurv.NHRegressionFitter().fit(rossi[:300], "week", "arrest", formula="prio")
    assert (
        (regression.concordance_index_, printed(regression.print_summary))
        == (fresh.concordance_index_, printed(fresh.print_summary))
        != before
    )


def test_unsupported_options_are_refused(rossi):
    fit = nhsurv.NHRegressionFitter().fit(rossi, "week", "arrest", formula="age")
    for call in (
        lambda: nhsurv.NHRegressionFitter(fit_intercept=False),
        lambda: nhsurv.NHRegressionFitter().fit_interval_censoring(rossi, "week", "week", ancillary=True),
        lambda: nhsurv.NHFitter().fit(rossi["week"], strata=rossi["fin"]),
        lambda: nhsurv.NHFitter().fit(TIMES, fit_options={"gtol": 1}),
        lambda: fit.compute_residuals(rossi, "schoenfeld"),
    ):
        with pytest.raises((ValueError, TypeError, NotImplementedError), match="supported"):
            call()


def test_a_regression_takes_its_own_estimates_as_a_start(rossi):
    def fit(**options):
        return nhsurv.WNHRegressionFitter().fit(rossi, "week", "arrest", formula="age + prio", **options)

    best = fit()
    by_param = {name: best.params_[name].to_numpy() for name in best.regressors}
    for start in (best.params_, best.params_.to_numpy(), by_param):
        assert fit(initial_point=start, fit_options={"maxiter": 1}).log_likelihood_ == pytest.approx(
            best.log_likelihood_
        )


@pytest.mark.parametrize(
    ("name", "call", "other"),
    [
        ("NHLFitter", "().fit([1, 2, 4, 9]).summary", "statsmodels"),
        ("NHLModel", "([1, 2, 4, 9]).fit().summary()", "lifelines"),
    ],
)
def test_one_host_does_not_import_the_other(name, call, other):
    code = f"import sys; from nhsurv import {name}; {name}{call}; sys.exit({other!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=False).returncode == 0
