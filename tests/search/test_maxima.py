"""The search finds the real maximum and says what it found."""

import warnings

import lifelines
import numpy as np
import pytest
from by_hand import study
from helpers import EVENTS, FAMILIES, LOGLIK, ROSSI, TIMES, dataset, distribution, reference, simulated, stopped_early
from numpy.testing import assert_allclose

import nhsurv

STATUSES = {"interior": ["converged"], "limit": ["limit"], "flat": ["converged", "limit"]}


@pytest.mark.parametrize("name", FAMILIES)
def test_best_known_maxima(name):
    fits = {data: nhsurv.FamilyFitter(name).fit(dataset(data)) for data in reference("best_known")["data"].unique()}
    for data, fit in fits.items():
        # The reported parameters attain the reported likelihood, at a limit too.
        assert np.isfinite(fit.params_).all()
        assert fit.distribution_.logpdf(dataset(data)).sum() == pytest.approx(fit.log_likelihood_, abs=1e-4)
    for case in reference("best_known").query("family == @name").itertuples():
        fit = fits[case.data]
        assert fit.log_likelihood_ > case.loglik - case.tolerance, case.data
        is_higher = fit.log_likelihood_ > case.loglik + case.tolerance
        assert fit.diagnosis_.status in STATUSES["flat" if is_higher else case.where], case.data


@pytest.mark.parametrize("name", ROSSI["best"])
def test_best_known_regressions(name, rossi):
    best = ROSSI["best"][name]
    results = nhsurv.FamilyModel.from_formula(f"week ~ {ROSSI['formula']}", rossi, status="arrest", family=name).fit()
    assert results.llf == pytest.approx(best["loglik"], abs=0.01)
    assert results.diagnosis.status in STATUSES[best["where"]]
    assert_allclose(results.params[list(best["coef"])], list(best["coef"].values()), atol=1e-3)


def test_the_closed_form_conditions_of_a_maximum():
    time = dataset("aircon188")
    fit = nhsurv.EGNHFitter().fit(time)
    parent = distribution("nh", fit.alpha_, fit.lambda_)
    assert fit.b_ == pytest.approx(-len(time) / np.log1p(-(parent.sf(time) ** fit.a_)).sum(), rel=1e-7)
    fit = nhsurv.WNHFitter().fit(time)
    odds = np.expm1(distribution("nh", fit.alpha_, fit.lambda_).cumulative_hazard(time))
    assert fit.a_ == pytest.approx(len(time) / (odds**fit.b_).sum(), rel=1e-7)


def test_a_limit_is_named_once_and_has_no_standard_error(capsys):
    with pytest.warns(nhsurv.LimitWarning, match="can be used.*cannot.*Gompertz") as caught:
        fit = nhsurv.NHFitter().fit(range(1, 11))
    assert [warning.filename for warning in caught] == [__file__]
    assert fit.log_likelihood_ == pytest.approx(-25.1108, abs=1e-4)
    assert (fit.diagnosis_.status, fit.diagnosis_.limit) == ("limit", "Gompertz")
    assert fit.diagnosis_.unidentified == ["alpha", "lambda"]
    assert "0.1233" in fit.diagnosis_.message
    assert "instead" not in fit.diagnosis_.message  # the family gompertz is larger than this limit
    assert fit.summary["se(coef)"].isna().all()
    assert (fit.summary.loc["alpha_", "coef upper 95%"], fit.summary.loc["lambda_", "coef lower 95%"]) == (np.inf, 0)
    assert np.isfinite(fit.confidence_interval_hazard_).all(axis=None)
    fit.print_summary()
    assert "Gompertz" in capsys.readouterr().out
    assert "Gompertz" in str(nhsurv.NHModel(np.arange(1, 11)).fit().summary())


def test_wald_inference_at_a_limit_equals_a_fit_of_the_limiting_model(rossi):
    direct = nhsurv.families.baseline("gompertz1", lambda t, rate: np.expm1(rate * t))
    at_limit, limiting = (
        nhsurv.FamilyModel.from_formula(
            "week ~ fin + age", rossi, status="arrest", family=nhsurv.families.exponentiated(each)
        ).fit()
        for each in (nhsurv.families.nh, direct)
    )
    assert (at_limit.diagnosis.status, limiting.diagnosis.status) == ("limit", "converged")
    shared = ["fin", "age", "log_b"]
    assert_allclose(*(each.conf_int(interval="wald").loc[shared] for each in (at_limit, limiting)), atol=1e-5)
    assert at_limit.wald_test("fin = 0, age = 0").pvalue == pytest.approx(
        limiting.wald_test("fin = 0, age = 0").pvalue, rel=1e-4
    )
    for which, options in (("median", {}), ("hazard", {"times": [5, 50]}), ("rmst", {"times": 52})):
        predictions = (fit.get_prediction(rossi[:3], which, interval="wald", **options) for fit in (at_limit, limiting))
        assert_allclose(*(each.summary_frame() for each in predictions), rtol=1e-4)


@pytest.mark.parametrize(
    ("data", "name", "limit"),
    [
        ("kevlar373", "nhl", "lindley"),
        ("kevlar373", "wexp", "weibull"),
        ("aarset", "e2nh", "gompertz"),
        ("wheaton", "egl", "expexp"),
    ],
)
def test_other_limits_point_to_their_family(data, name, limit):
    at_limit, limiting = (nhsurv.FamilyFitter(each).fit(dataset(data)) for each in (name, limit))
    assert repr(limit) in at_limit.diagnosis_.message
    bands = (fit.get_prediction(which="survival", times=fit.timeline, interval="wald") for fit in (at_limit, limiting))
    assert_allclose(*(each.conf_int() for each in bands), atol=1e-4, equal_nan=False)
    assert at_limit.log_likelihood_ == pytest.approx(limiting.log_likelihood_, abs=1e-4)


def test_a_slow_limit_comes_close_to_its_model():
    time = distribution("frechet", 1.5, 1).rvs(40, random_state=4)
    fit = nhsurv.ENHFitter().fit(time)
    assert (fit.diagnosis_.status, fit.diagnosis_.limit) == ("limit", "Fréchet")
    assert fit.diagnosis_.unidentified == ["alpha", "lambda", "beta"]
    assert fit.log_likelihood_ == pytest.approx(nhsurv.FamilyFitter("frechet").fit(time).log_likelihood_, abs=0.05)


def test_a_hard_edge_is_called_an_artefact():
    with pytest.warns(nhsurv.LimitWarning, match="artefact"):
        fit = nhsurv.FamilyFitter("expweibull").fit(dataset("aarset"))
    assert fit.diagnosis_.status == "edge"
    assert fit.summary["se(coef)"].isna().all()
    assert fit.confidence_interval_survival_function_.isna().all(axis=None)


def test_a_long_climb_toward_an_edge_is_an_edge_and_not_a_failure():
    rng = np.random.default_rng(1)
    model = nhsurv.KNHModel(1 + rng.pareto(2, 1200), rng.normal(size=1200))  # the support starts at 1
    with pytest.warns(nhsurv.LimitWarning, match="artefact"):
        assert model.fit().diagnosis.status == "edge"


def test_a_regular_maximum_is_preferred_to_an_edge():
    diagnosis = nhsurv.KNHFitter().fit(dataset("wheaton")).diagnosis_
    assert diagnosis.status != "edge"
    assert "hard edge" in diagnosis.message


def test_rival_peaks_are_listed_and_real():
    time = dataset("aircon188")
    fit = nhsurv.PGNHFitter().fit(time)
    assert fit.diagnosis_.other_maxima
    for rival in fit.diagnosis_.other_maxima:
        assert distribution("pgnh", **rival.params).logpdf(time).sum() == pytest.approx(rival.log_likelihood)
        assert 0 < fit.log_likelihood_ - rival.log_likelihood <= 2


@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_without_events_is_unidentified(level):
    table = simulated()
    table.loc[table["g"] == level, "e"] = 0
    results = nhsurv.NHModel.from_formula("t ~ x + g", table, status="e").fit()
    lost = ["g[T.c]"] if level == "c" else ["g[T.b]", "g[T.c]", "lambda"]
    assert (results.diagnosis.status, results.diagnosis.unidentified, results.diagnosis.limit) == ("limit", lost, None)
    rest = nhsurv.NHModel.from_formula("t ~ x + g", table[table["g"] != level], status="e").fit()
    assert_allclose(*(each.conf_int(interval="wald").loc[["x", "log_alpha"]] for each in (results, rest)), atol=1e-4)


def test_a_model_that_cannot_be_identified_says_so(floods):
    fit = nhsurv.EGNHFitter(fixed={"alpha": 1}).fit(floods)
    assert fit.diagnosis_.unidentified == ["lambda", "a"]
    direct = nhsurv.FamilyFitter("expexp").fit(floods)
    assert fit.summary.loc["b_", "se(coef)"] == pytest.approx(direct.summary.loc["beta_", "se(coef)"], rel=1e-4)


def test_fixed_parameters_are_counted_in_both_hosts():
    fit, results = (
        nhsurv.NHFitter(fixed={"alpha_": 1}).fit(TIMES, EVENTS),
        nhsurv.NHModel(TIMES, status=EVENTS, fixed={"alpha": 1}).fit(),
    )
    assert (fit.alpha_, fit.lambda_) == pytest.approx((1, 0.21413), rel=1e-4)
    assert [fit.AIC_, results.aic] == pytest.approx([52.823] * 2, abs=1e-3)
    assert list(results.params.index) == ["log_lambda"]
    assert (results.df_modelwc, results.df_resid) == (1, 11)
    held = nhsurv.NHModel(TIMES, status=EVENTS, fixed={"alpha": 0.3467, "lambda": 1.684}).fit()
    assert (len(held.params), held.aic) == (0, pytest.approx(-2 * LOGLIK, abs=1e-4))
    assert "Fixed: alpha = 0.3467" in str(held.summary())
    assert held.get_prediction(which="median").se == 0


@pytest.mark.parametrize(
    ("name", "fixed", "same"), [("nhl", {"gamma": 0}, "nh"), ("nhl", {"lambda": 0, "alpha": 1}, "lindley")]
)
def test_a_parameter_can_be_fixed_on_its_boundary(name, fixed, same):
    one, two = (
        nhsurv.FamilyModel.from_formula("t ~ x", simulated(), status="e", family=family, fixed=held).fit(cov_type="HC0")
        for family, held in ((name, fixed), (same, None))
    )
    assert_allclose([one.params, one.bse], [two.params, two.bse], rtol=1e-6)
    assert_allclose(*(fit.get_prediction(simulated()[:2]).summary_frame() for fit in (one, two)), rtol=1e-6)


def test_a_fixed_rate_is_the_rate_at_covariates_zero(rossi):
    free = nhsurv.FamilyModel.from_formula("week ~ age + prio", rossi, status="arrest", family="weibull").fit()
    for fixed in ({"lambda": np.exp(free.params["log_lambda"])}, {"age": free.params["age"]}):
        held = nhsurv.FamilyModel.from_formula(
            "week ~ age + prio", rossi, status="arrest", family="weibull", fixed=fixed
        ).fit()
        assert_allclose(held.params, free.params[held.params.index], rtol=1e-6)


def test_starts_limits_and_progress_are_honoured(floods, capsys):
    best = nhsurv.NHLFitter().fit(floods)
    with pytest.raises(lifelines.exceptions.ConvergenceError, match="Raise maxiter") as caught:
        nhsurv.NHLFitter().fit(floods, fit_options={"maxiter": 1})
    assert isinstance(caught.value, nhsurv.ConvergenceError)
    with pytest.raises(nhsurv.ConvergenceError):
        nhsurv.NHLModel(floods).fit(maxiter=1)
    started = nhsurv.NHLFitter().fit(floods, initial_point=best.params_.to_numpy(), fit_options={"maxiter": 1})
    assert started.log_likelihood_ == pytest.approx(best.log_likelihood_)
    assert nhsurv.NHLModel(floods).fit(np.log(best.params_.to_numpy()), maxiter=1).llf == pytest.approx(
        best.log_likelihood_
    )
    assert nhsurv.NHLFitter().fit(floods, initial_point=[50, 1e-4, 3]).log_likelihood_ == pytest.approx(
        best.log_likelihood_
    )
    assert not capsys.readouterr().out
    nhsurv.NHLFitter().fit(floods, show_progress=True)
    nhsurv.NHLModel(floods).fit(disp=True)
    assert capsys.readouterr().out.count("-249.858") >= 2


@pytest.mark.parametrize("name", FAMILIES)
def test_awkward_samples_leak_no_warning(name):
    rng = np.random.default_rng(1)
    samples = [1000 + rng.random(15), np.exp(8 * rng.normal(size=25)), np.repeat([1.0, 2, 3, 4, 5], [30, 1, 1, 1, 9])]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", nhsurv.LimitWarning)
        for time in samples:
            fit = nhsurv.FamilyFitter(name).fit(time, np.arange(len(time)) % 4 > 0)
            assert np.isfinite([fit.log_likelihood_, *fit.params_]).all()
            if fit.diagnosis_.status != "edge":
                assert not (fit.get_prediction(which="survival", times=np.sort(time)[[0, 7, -1]]).conf_int() > 1).any()
            else:
                assert not (fit.confidence_interval_survival_function_ > 1).any(axis=None)


@pytest.mark.parametrize("seed", range(4))
def test_strata_with_cure_fit_no_worse_than_one_baseline(seed):
    options = {"data": study(60, seed), "status": "e", "cure": "mixture", "param_formulas": {"cure": "x"}}
    apart, pooled = (nhsurv.NHModel.from_formula("t ~ x + z", strata=each, **options).fit() for each in ("site", None))
    assert apart.llf > pooled.llf - 1e-4


@pytest.mark.parametrize("seed", [0, 10, 54])
def test_a_parameter_fixed_at_its_estimate_changes_nothing_under_late_entry(seed):
    table = stopped_early(seed)

    def fit(fixed=None):
        return nhsurv.FamilyFitter("gompertz", fixed=fixed).fit(table["t"], table["e"], entry=table["entry"])

    free = fit()
    for name, value in free.params_.items():
        assert fit({name: value}).log_likelihood_ == pytest.approx(free.log_likelihood_, abs=1e-6)


@pytest.mark.parametrize("seed", [4, 6, 19, 23])
def test_a_small_level_without_events_is_unidentified_beside_a_ridge_of_the_family(seed):
    rng = np.random.default_rng(seed)
    x, time = rng.normal(size=120), nhsurv.distributions.gompertz(1, 1).rvs(120, rng=rng)
    is_rare = np.arange(120) < 6
    results = nhsurv.NHModel(time * np.exp(0.3 * x), np.column_stack([x, is_rare]), ~is_rare).fit()
    assert "x2" in results.diagnosis.unidentified
