"""Cure, strata, frailty, subjects, background and penalties, as each host shows them."""

import contextlib
import io
import pickle

import lifelines
import numpy as np
import pandas as pd
import pytest
from helpers import simulated
from numpy.testing import assert_allclose
from scipy import special

import nhsurv

TIMES = [0.5, 2.0]


@pytest.fixture(scope="module")
def table():
    """Weibull lifetimes in 30 groups with a gamma frailty, and a third that never fail."""
    rng, size = np.random.default_rng(3), 240
    rows = pd.DataFrame({"x": rng.normal(size=size), "arm": np.tile(["<a>", "b&c"], size // 2)})
    rows = rows.assign(site=[f"s{each}" for each in np.arange(size) // 8], population=0.02, age=60 + 5 * rows["x"])
    time = (rng.exponential(size=size) / rng.gamma(2, 0.5, 30).repeat(8)) ** (1 / 1.5) * np.exp(0.4 * rows["x"])
    time = np.where(rng.random(size) < 1 / 3, np.inf, time)
    return rows.assign(t=np.minimum(time, 12), e=(time < 12).astype(int))


def results(table, terms="x", **options):
    return nhsurv.FamilyModel.from_formula(f"t ~ {terms}", table, status="e", family="weibull", **options).fit()


def fitter(table, terms="x", **options):
    return nhsurv.FamilyRegressionFitter("weibull").fit(table, "t", "e", formula=terms, **options)


def printed(fit, style="ascii"):
    if not hasattr(fit, "print_summary"):
        return getattr(fit.summary(), f"as_{'text' if style == 'ascii' else style}")()
    with contextlib.redirect_stdout(io.StringIO()) as output:
        fit.print_summary(4, style)
    return output.getvalue()


def numbers_after(name, fit):
    """Those in the last row of a summary that starts with that name."""
    line = [line for line in printed(fit).splitlines() if line.startswith(f"{name} ")][-1]
    return [float(word) for word in line.removeprefix(name).replace("->", "").split()]


@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ({"cure": "mixture", "param_formulas": {"cure": "arm"}}, {}),
        ({"cure": "nonmixture"}, {"background": "population"}),
        ({"effect": "hazard"}, {"strata": ["arm"], "frailty": "site"}),
    ],
)
def test_the_hosts_agree(table, options, columns):
    one = results(table, **options, **columns)
    two = fitter(table, **options, **{f"{name}_col": value for name, value in columns.items()})
    rows = table[:3]
    assert one.llf == pytest.approx(two.log_likelihood_) == pytest.approx(two.score(table) * len(table))
    assert (
        one.model.loglikeobs(one.params).sum() == pytest.approx(one.model.loglike(one.params)) == pytest.approx(one.llf)
    )
    assert_allclose(one.model.score_obs(one.params + 0.1).sum(axis=0), one.model.score(one.params + 0.1), atol=1e-9)
    assert_allclose(np.sort(one.params), np.sort(two.params_), atol=1e-6)
    assert one.df_model == one.wald_test_terms().table["df_constraint"].sum() == 1 + ("param_formulas" in options)
    survival = one.predict(rows, which="survival", times=TIMES)
    assert_allclose(two.predict_survival_function(rows, TIMES).T, survival, rtol=1e-5)
    assert_allclose(one.model.predict(one.params, rows, "survival", times=TIMES), survival)
    assert_allclose(one.get_distribution(rows).sf(2.0), survival[2.0])
    assert_allclose((one.simulate(rows, 4000, rng=0) > 2).mean(axis=1), survival[2.0], atol=0.03)
    assert len(two.plot_partial_effects_on_outcome("x", [0, 1]).get_lines()) == 3
    assert 0.5 < two.concordance_index_ < 0.7
    for fit in (one, two):
        assert "<a>" not in printed(fit, "html")
        assert "b&c" not in printed(fit, "latex")
    expected = printed(one)
    one.remove_data()
    assert printed(pickle.loads(pickle.dumps(one))).startswith(expected)


@pytest.mark.parametrize("cure", ["mixture", "nonmixture"])
def test_the_cured_share_is_on_its_natural_scale(table, cure):
    fit = nhsurv.FamilyFitter("weibull", cure=cure).fit(table["t"], table["e"])
    plain, regression = results(table, "1", cure=cure), fitter(table, "1", cure=cure)
    link = plain.params.iloc[-1]
    assert list(fit.params_.index) == ["alpha_", "lambda_", "cure_"]
    assert fit.cure_ == pytest.approx(special.expit(link) if cure == "mixture" else np.exp(-np.exp(link)))
    assert fit.cure_ == pytest.approx(regression.cure_) == pytest.approx(fit.predict(1e6))
    assert fit.percentile(0.1) == fit.mean_survival_time_ == np.inf
    assert_allclose(fit._survival_function(fit.params_.to_numpy(), np.array(TIMES)), fit.predict(TIMES))
    expected = [fit.cure_, np.sqrt(fit.variance_matrix_.loc["cure_", "cure_"]), *nhsurv.profile_interval(fit, "cure")]
    assert_allclose(fit.summary.loc["cure_"].iloc[:4], expected)
    for each in (plain, regression):
        assert_allclose(numbers_after("cure", each), expected, atol=1e-4)
    assert fit.fit(table["t"], table["e"], initial_point=fit.params_.to_numpy()).cure_ == pytest.approx(expected[0])


def test_short_follow_up_is_noted_with_or_without_the_data(rossi):
    fit = nhsurv.FamilyModel(rossi["week"], status=rossi["arrest"], family="weibull", cure="mixture").fit()
    fit.remove_data()
    assert "follow-up is too short" in " ".join(printed(fit).split())
    assert numbers_after("cure", fit)[2] == 0


def test_a_mixture_is_lifelines_mixture(table):
    theirs = lifelines.MixtureCureFitter(lifelines.WeibullFitter()).fit(table["t"], table["e"])
    ours = nhsurv.FamilyFitter("weibull", cure="mixture").fit(table["t"], table["e"])
    assert_allclose(ours.summary.loc["cure_"].iloc[:2], theirs.summary.loc["cured_fraction_"].iloc[:2], rtol=1e-3)


def test_a_share_that_varies_is_no_attribute(table):
    with pytest.raises(AttributeError):
        _ = fitter(table, cure="mixture", param_formulas={"cure": "arm"}).cure_


def test_each_stratum_shows_its_own_parameters(table):
    alone = nhsurv.FamilyFitter("weibull").fit(*(table.query("arm == 'b&c'")[name] for name in "te"))
    for fit in (results(table, "1", strata=table["arm"]), fitter(table, "1", strata="arm")):
        assert_allclose(numbers_after("alpha[arm=b&c]", fit), alone.summary.loc["alpha_"].iloc[:4], atol=1e-4)
    by_array = nhsurv.FamilyModel(table["t"], status=table["e"], strata=table["arm"].to_numpy(), family="weibull").fit()
    assert by_array.predict(["b&c"]) == pytest.approx(alone.median_survival_time_)
    default = nhsurv.FamilyRegressionFitter("weibull").fit(table[["t", "e", "x", "arm"]], "t", "e", strata=["arm"])
    assert (default.regressors["scale_"], default.strata) == (["x"], ["arm"])
    assert len(default.plot().get_yticklabels()) == 1


def test_frailties_and_predictions_for_a_group(table):
    one, two = results(table, frailty="site", effect="hazard"), fitter(table, frailty_col="site", effect="hazard")
    variance, rows = two.frailty_variance_, table[:3]
    alpha, rate = np.exp(one.params[["log_alpha", "log_lambda"]])

    def cumulative(rows, time):
        return (rate * time) ** alpha * np.exp(one.params["x"] * rows["x"])

    totals = table.assign(H=cumulative(table, table["t"])).groupby("site")[["e", "H"]].sum()
    expected = (1 + variance * totals["e"]) / (1 + variance * totals["H"])
    for found in (one.frailties, two.frailties_):
        pd.testing.assert_series_equal(found, expected.rename("frailty"), rtol=1e-5)
    within = np.exp(-expected["s7"] * cumulative(rows, 2.0))
    assert_allclose(one.predict(rows, which="survival", times=2, group="s7"), within, rtol=1e-5)
    assert_allclose(two.predict_survival_function(rows, [2], group="s7").iloc[0], within, rtol=1e-5)
    assert_allclose(one.get_distribution(rows, group="s7").sf(2), within, rtol=1e-5)
    assert_allclose((one.simulate(rows, 4000, group="s7", rng=0) > 2).mean(axis=1), within, atol=0.03)
    assert_allclose(two.predict_median(table, group="site"), one.predict(group="site"), rtol=1e-4)
    drawn = one.plot_survival(rows, [1, 2], alpha=None, group="s7").get_lines()
    assert_allclose([line.get_ydata()[-1] for line in drawn], within, rtol=1e-5)
    limits = np.array(nhsurv.profile_interval(one, "frailty_variance"))
    for fit in (one, two):
        assert_allclose(numbers_after("frailty_variance", fit)[-2:], limits, atol=1e-4)
        tau = np.take(numbers_after("Kendall's tau", fit), [0, -2, -1])
        assert_allclose(tau, [each / (each + 2) for each in (variance, *limits)], atol=1e-4)
    assert not hasattr(results(table), "frailties")


def test_a_life_table_adds_the_population(table):
    life = nhsurv.LifeTable(pd.DataFrame({"age": [0], "rate": [0.02]}), hazard="rate")
    one, two, rows = results(table, background="population"), fitter(table, background_col="population"), table[:3]
    expected = one.predict(rows, which="survival", times=2) * np.exp(-0.04)
    assert_allclose(one.predict(rows, which="survival", times=2, life_table=life), expected)
    assert_allclose(one.predict(which="survival", times=2, life_table=life)[:3], expected)
    assert_allclose(two.predict_survival_function(rows, [2], life_table=life).iloc[0], expected, rtol=1e-5)
    assert_allclose(
        two.predict_expectation(rows, life_table=life), one.predict(rows, which="mean", life_table=life), 1e-4
    )
    drawn = one.plot_survival(rows, [1, 2], alpha=None, life_table=life).get_lines()
    assert_allclose([line.get_ydata()[-1] for line in drawn], expected)
    assert "net of the background" in " ".join(printed(two).split())


def test_subjects_are_counted_once(table):
    whole = table.assign(id=table.index, start=0.0)
    split = pd.concat([whole.assign(t=whole["t"] / 3, e=0), whole.assign(start=whole["t"] / 3)])
    one, two = fitter(whole), fitter(split, entry_col="start", id_col="id")
    assert repr(one) == repr(two)
    assert_allclose(
        [two.BIC_, two.score(split), two.median_survival_time_], [one.BIC_, one.score(whole), one.median_survival_time_]
    )
    assert "number of spells = 480" in printed(two)
    text = " ".join(printed(results(split, entry="start", subject="id")).split())
    assert "No. Subjects: 240" in text
    assert "No. Spells: 480" in text


def test_ridge_is_lifelines_ridge(rossi):
    rows = rossi.drop(columns="site")
    ours = nhsurv.FamilyRegressionFitter("weibull", penalizer=0.2).fit(rows, "week", "arrest")
    # lifelines would penalise the shape too, unless told otherwise.
    theirs = lifelines.WeibullAFTFitter(penalizer=np.r_[np.full(7, 0.2), 0]).fit(rows, "week", "arrest")
    assert_allclose(ours.params_["scale_"], theirs.params_["lambda_"][ours.regressors["scale_"]], atol=2e-4)
    assert ours.standard_errors_.isna().all()
    assert "nan" not in printed(ours)


def test_a_penalised_fit_refuses_what_would_be_wrong(table):
    model = nhsurv.FamilyModel.from_formula("t ~ x + I(2 * x) + arm", table, status="e", family="weibull")
    lasso = pickle.loads(pickle.dumps(model.fit_regularized(alpha=0.05)))
    ridge = nhsurv.FamilyRegressionFitter("weibull", penalizer=0.1).fit(table, "t", "e", formula="x")
    assert lasso.params["x"] == 0 < lasso.params["I(2 * x)"]
    assert lasso.llf == pytest.approx(model.loglike(lasso.params))
    assert "nan" not in printed(lasso)
    assert len(lasso.plot_survival(table[:2]).get_lines()) == 2
    for call in (
        lambda: lasso.aic,
        lambda: lasso.llr,
        lambda: lasso.t_test("x = 0"),
        lasso.wald_test_terms,
        lambda: ridge.AIC_,
        ridge.log_likelihood_ratio_test,
        lambda: ridge.fit(table, "t", "e", formula="x", robust=True),
    ):
        with pytest.raises(ValueError, match="penal"):
            call()
    with pytest.raises(nhsurv.DataError, match="linear combination"):
        model.fit()


def test_bands_are_the_default_intervals():
    fit = nhsurv.NHFitter().fit(np.arange(1, 11), timeline=[5, 15])
    assert_allclose(fit.confidence_interval_survival_function_.loc[15], [6.72e-6, 0.1212], rtol=0.02)
    assert_allclose(fit.confidence_interval_hazard_, fit.get_prediction(which="hazard", times=[5, 15]).conf_int())


def test_the_summarys_wald_test_follows_use_t_and_needs_enough_clusters():
    def fit(clusters):
        model = nhsurv.FamilyModel.from_formula("t ~ x + z", simulated(), status="e", family="weibull")
        return model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(200) % clusters}, use_t=True)

    many = fit(20)
    assert f"{many.wald_test('x = 0, z = 0', scalar=True).pvalue:.3g}" in str(many.summary())
    assert "Wald p-value" not in str(fit(2).summary())


def test_a_parameter_called_median_has_its_own_interval():
    family = nhsurv.families.baseline("own", lambda t, median, shape: np.log1p((t / median) ** shape))
    fit = nhsurv.FamilyModel(simulated()["t"], family=family).fit()
    (line,) = (each.split() for each in str(fit.summary()).splitlines() if each.startswith("median"))
    assert_allclose(np.array(line[-2:], float), np.exp(fit.conf_int().loc["log_median"]), rtol=1e-3)
