"""Cure, excess hazard and right truncation."""

import numpy as np
import pandas as pd
import pytest
from by_hand import log_likelihood, study
from helpers import FAMILIES
from numpy.testing import assert_allclose
from scipy import optimize, stats

import nhsurv


def fit(formula, table, family="weibull", **options):
    return nhsurv.FamilyModel.from_formula(formula, table, status="e", family=family, **options).fit()


@pytest.mark.parametrize("name", FAMILIES)
def test_a_mixture_is_never_below_its_plain_family(name):
    table = study(80)
    plain, cured = (nhsurv.FamilyFitter(name, cure=cure).fit(table["t"], table["e"]) for cure in (None, "mixture"))
    if plain.diagnosis_.status != "edge":
        assert cured.log_likelihood_ >= plain.log_likelihood_ - 1e-4
    family = nhsurv.distributions.from_family(name)(*cured.params_.drop("cure_"))
    assert_allclose(cured.predict([0.5, 8.0]), cured.cure_ + (1 - cured.cure_) * family.sf([0.5, 8.0]), rtol=1e-7)


@pytest.mark.parametrize("cure", ["mixture", "nonmixture"])
def test_a_plateau_far_beyond_the_last_event_is_the_share_censored(cure):
    time = np.r_[stats.weibull_min(2).ppf(np.linspace(0.01, 0.99, 60)), np.full(40, 1e3)]
    fitter = nhsurv.FamilyFitter("weibull", cure=cure).fit(time, time < 1e3)
    assert fitter.cure_ == pytest.approx(0.4, abs=0.01 if cure == "nonmixture" else 1e-6)
    assert fitter.percentile(0.3) == fitter.mean_survival_time_ == np.inf
    assert np.isinf(fitter.simulate(size=4000, rng=0)).mean() == pytest.approx(0.4, abs=0.03)
    lower, upper = nhsurv.profile_interval(fitter, "cure")
    assert_allclose([lower, upper], [0.3075, 0.4976], atol=0.01 if cure == "nonmixture" else 2e-4)  # the binomial's


@pytest.mark.parametrize("cure", ["mixture", "nonmixture"])
def test_no_cure_is_a_limit_whose_model_is_the_plain_family(cure):
    table = pd.DataFrame({"t": stats.weibull_min(1.5).ppf(np.linspace(0.01, 0.99, 50)), "e": 1})
    plain, cured = fit("t ~ 1", table), fit("t ~ 1", table, cure=cure)
    assert (cured.diagnosis.status, cured.diagnosis.limit) == ("limit", "weibull without cure")
    assert "cure" in cured.diagnosis.unidentified
    assert cured.llf == pytest.approx(plain.llf, abs=1e-6)
    test = nhsurv.lr_test(plain, cured, n_resamples=19, rng=0)
    assert (test.method, test.pvalue) == ("bootstrap", 1.0)


def test_short_follow_up_is_called_so():
    table = study()
    short = table.assign(t=table["t"].clip(upper=0.3), e=table["e"] * (table["t"] < 0.3))
    assert "follow-up is too short" in " ".join(str(fit("t ~ x", short, cure="mixture").summary()).split())
    assert "too short" not in " ".join(str(fit("t ~ x", table, cure="mixture").summary()).split())


def test_covariates_on_the_cured_share():
    time = np.r_[np.tile(np.linspace(0.1, 2, 20), 2), np.full(30, 1e3)]
    table = pd.DataFrame({"t": time, "e": time < 1e3, "z": np.repeat([0, 1, 0, 1], [20, 20, 10, 20])})
    results = fit("t ~ 1", table, cure="mixture", param_formulas={"cure": "z"})
    # A logistic regression on a table of 10, 20, 20 and 20.
    assert_allclose([results.params["cure_z"], results.bse["cure_z"]], [np.log(2), np.sqrt(0.25)], rtol=1e-5)
    assert "larger cured share" in " ".join(str(results.summary()).split())
    with pytest.raises(ValueError, match="needs cure="):
        fit("t ~ 1", table, param_formulas={"cure": "z"})


def test_a_constant_background_comes_off_an_exponential_rate():
    table = study().assign(population=0.03)
    excess = fit("t ~ 1", table, "exponential", background="population")
    assert np.exp(excess.params["log_lambda"]) == pytest.approx(table["e"].sum() / table["t"].sum() - 0.03)
    assert excess.residuals("martingale").sum() == pytest.approx(0, abs=1e-6)
    with pytest.raises(nhsurv.DataError, match="different backgrounds"):
        nhsurv.lr_test(fit("t ~ 1", table, "exponential"), fit("t ~ 1", table, background="population"))
    for refused in (lambda: excess.residuals("cox_snell"), lambda: nhsurv.bootstrap(excess, 5, "parametric")):
        with pytest.raises(nhsurv.DataError, match="background"):
            refused()


def test_a_background_of_zero_changes_nothing():
    table = study().assign(population=0.0)
    plain, excess = fit("t ~ x", table), fit("t ~ x", table, background="population")
    assert_allclose(excess.params, plain.params)
    assert_allclose(excess.residuals("deviance"), plain.residuals("deviance"))


def truncated(size=300):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"t": rng.weibull(1.5, size), "limit": rng.uniform(0, 3, size), "e": 1, "x": 0.0, "z": 0})
    return table[table["t"] < table["limit"]].assign(id=lambda rows: range(len(rows)))


def test_right_truncation_reaches_the_maximum_of_a_general_optimiser():
    table, keywords = truncated(), {"right_truncation": "limit"}
    results = fit("t ~ 1", table, "nh", fixed={"alpha": 2}, **keywords)
    best = optimize.minimize_scalar(
        lambda link: -log_likelihood({"x": 0, "log_alpha": np.log(2), "log_lambda": link}, table, keywords), (-2, 0)
    )
    assert results.llf == pytest.approx(-best.fun, abs=1e-7)


def test_right_truncated_residuals_and_replicates_keep_their_limits():
    results = fit("t ~ 1", truncated(), right_truncation="limit")
    assert stats.kstest(results.residuals("cox_snell"), "expon").pvalue > 0.1
    drawn = nhsurv.bootstrap(results, 100, "parametric", rng=0).samples
    assert_allclose(np.log(drawn).mean(), results.params, atol=0.03)
    assert_allclose(np.log(drawn).std(), results.bse, rtol=0.25)


def test_right_truncation_without_a_finite_maximum_is_a_limit():
    table = pd.DataFrame({"t": np.linspace(0.02, 0.98, 40) ** 0.4, "limit": 1.0, "e": 1})
    diagnosis = fit("t ~ 1", table, "exponential", right_truncation="limit").diagnosis
    assert (diagnosis.status, diagnosis.unidentified) == ("limit", ["lambda"])


def test_a_row_beyond_its_limit_is_refused():
    table = pd.DataFrame({"t": [1.0, 2, 3], "limit": [2, 1.5, 4], "e": 1})
    with pytest.raises(nhsurv.DataError, match=r"right_truncation.* row 1\."):
        fit("t ~ 1", table, right_truncation="limit")


def test_a_background_that_explains_everything_is_called_so():
    diagnosis = fit("t ~ x", study().assign(population=5.0), background="population").diagnosis
    assert (diagnosis.status, "unit of the times" in diagnosis.message) == ("limit", True)


def test_the_two_cure_models_are_not_nested():
    with pytest.raises(ValueError, match="not a special case"):
        nhsurv.lr_test(fit("t ~ 1", study(), cure="mixture"), fit("t ~ 1", study(), "pgw", cure="nonmixture"))


def test_a_limit_that_truncation_causes_is_not_blamed_on_a_covariate():
    table = pd.DataFrame({"z": np.arange(200) % 2, "limit": np.linspace(1, 6, 200), "e": 1})
    table["t"] = table["limit"] * np.random.default_rng(2).random(200) ** 0.5
    for formula in ("t ~ z", "t ~ 1"):
        with pytest.warns(nhsurv.LimitWarning, match="Right truncation hides"):
            assert "Drop that term" not in fit(formula, table, right_truncation="limit").diagnosis.message


def with_registry():
    """A small trial, and a registry's counts for three later years."""
    rng, start = np.random.default_rng(0), np.array([5.0, 6, 7])
    life = 6 * rng.weibull(1.2, 80)
    trial = pd.DataFrame({"start": 0.0, "lower": np.minimum(life, 4), "upper": np.where(life < 4, life, np.inf)})
    deaths = pd.DataFrame({"start": start, "lower": start, "upper": start + 1, "n": [60, 50, 35]})
    survivors = deaths.assign(lower=start + 1, upper=np.inf, n=[240, 190, 155])
    rows = pd.concat([trial.assign(n=1, age=rng.uniform(60, 80, 80)), deaths, survivors], ignore_index=True)
    return rows.fillna({"age": 70.5}).assign(year=2000.25, sex="male")


def test_a_registrys_counts_are_binomial_in_the_all_cause_survival():
    rows = with_registry()
    table = nhsurv.LifeTable(nhsurv.datasets.load_us_life_table(), probability="q", by=["sex"])
    rows["b"] = table.hazard(rows, "lower", upper="upper")
    fine = table.hazard(rows.loc[[80] * 1000], 5 + (np.arange(1000) + 0.5) / 1000)
    assert_allclose(rows["b"][80], fine.mean())
    assert_allclose(rows["b"][:80], table.hazard(rows[:80], "lower"))

    options = {"upper": "upper", "entry": "start", "freq_weights": "n", "background": "b", "family": "weibull"}
    results = nhsurv.FamilyModel.from_formula("lower ~ 1", rows, **options).fit()
    law, trial, deaths = results.get_distribution(), rows[:80], rows[80:83]
    net = law.sf(deaths["upper"]) / law.sf(deaths["lower"])
    of_registry = deaths["n"] @ np.log(1 - net * np.exp(-deaths["b"])) + rows["n"][83:] @ np.log(net)
    hazard = law.pdf(trial["lower"]) / law.sf(trial["lower"]) + trial["b"]
    of_trial = law.logsf(trial["lower"]).sum() + np.log(hazard[trial["upper"] < 4]).sum()
    assert_allclose(results.llf, of_trial + of_registry)

    # A Weibull takes up any factor on its hazard, so the scores for one add up to 0.
    assert abs(rows["n"] @ results.residuals("martingale")) < 1e-3
    assert np.isfinite(results.residuals("deviance")).all()
    assert "Left-censored" not in str(results.summary())
    with pytest.raises(nhsurv.DataError, match="Pass the patients"):
        results.get_prediction(which="mean", average=True, life_table=table)
    average = results.get_prediction(trial, "mean", average=True, life_table=table).predicted
    assert_allclose(average, results.predict(trial, which="mean", life_table=table).mean())
