"""Regression and censoring, against R's survreg and lifelines' own Weibull."""

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import FAMILIES, ROSSI, mixed_bounds, simulated
from numpy.testing import assert_allclose

import nhsurv
from nhsurv import DataError

WEIBULL = {"fixed": {"alpha": 1}}


def test_pgw_at_alpha_one_equals_survreg(rossi):
    truth, names = ROSSI["survreg_weibull"], ["fin", "age", "prio"]
    model = nhsurv.PGWModel.from_formula("week ~ fin + age + prio", rossi, status="arrest", **WEIBULL)
    results = model.fit()
    assert results.llf == pytest.approx(truth["loglik"], abs=1e-7)
    assert_allclose(results.params[names], list(truth["coef"].values()), rtol=1e-7)
    assert_allclose(results.bse[names], list(truth["se"].values()), rtol=1e-5)
    assert_allclose(model.fit(cov_type="HC0").bse[names], list(truth["robust_se"].values()), rtol=1e-5)
    assert_allclose(results.predict(rossi[:3]), truth["median_first_rows"], rtol=1e-7)
    fitter = nhsurv.PGWRegressionFitter(**WEIBULL).fit(rossi, "week", "arrest", formula=ROSSI["formula"], robust=True)
    assert_allclose(fitter.standard_errors_["scale_"], list(truth["robust_se"].values()), rtol=1e-5)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("kind", ["right", "left", "interval"])
def test_each_censoring_equals_lifelines_weibull(kind, late):
    table = mixed_bounds(simulated())
    # lifelines starts an interval at 0, not at entry, so compare where that makes no difference.
    table["entry"] *= late * {"right": 1, "left": table["e"], "interval": table["lower"] > 0}[kind]
    table["lower"] = table["lower"].clip(1e-12)
    columns, method = ["lower", "upper"] if kind == "interval" else ["t", "e"], f"fit_{kind}_censoring"
    ours, theirs = (
        getattr(fitter, method)(*(table[name] for name in columns), entry=table["entry"], weights=table["w"])
        for fitter in (nhsurv.PGWFitter(**WEIBULL), lifelines.WeibullFitter())
    )
    assert ours.log_likelihood_ == pytest.approx(theirs.log_likelihood_, abs=1e-4)
    assert_allclose([1 / ours.lambda_, ours.gamma_], [theirs.lambda_, theirs.rho_], rtol=1e-3)
    assert ours.summary.loc["gamma_", "se(coef)"] == pytest.approx(theirs.summary.loc["rho_", "se(coef)"], rel=1e-3)
    table = table[[*columns, "x", "g", "entry", "w"]].replace(np.inf, 1e25)  # lifelines warns of inf, and clips it
    ours, theirs = (
        getattr(fitter, method)(table, *columns, formula="x + g", entry_col="entry", weights_col="w")
        for fitter in (nhsurv.PGWRegressionFitter(**WEIBULL), lifelines.WeibullAFTFitter())
    )
    assert ours.log_likelihood_ == pytest.approx(theirs.log_likelihood_, abs=1e-3)
    names = ours.params_["scale_"].index
    assert_allclose(
        ours.summary.loc["scale_", ["coef", "se(coef)"]],
        theirs.summary.loc["lambda_"].loc[names, ["coef", "se(coef)"]],
        atol=1e-3,
    )


def test_an_interval_starts_at_entry():
    fitter = nhsurv.FamilyFitter("exponential").fit_left_censoring(
        [2] * 4 + [2, 3, 5, 8, 12], [0] * 4 + [1] * 5, entry=[1] * 9
    )
    assert (1 / fitter.lambda_, fitter.log_likelihood_) == pytest.approx((2.9876, -18.8689), abs=1e-4)


def test_wide_intervals():
    fitter = nhsurv.NHFitter().fit_interval_censoring([0, 1, 10, 100, 1000], [1, 10, 100, 1000, np.inf])
    assert (fitter.alpha_, fitter.lambda_, fitter.log_likelihood_) == pytest.approx(
        (0.11112, 4.821, -8.07486), rel=1e-4
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_both_hosts_give_the_same_numbers(name):
    table = mixed_bounds(simulated(48))
    results = nhsurv.FamilyModel.from_formula("lower ~ x", table, upper="upper", freq_weights="w", family=name).fit()
    fitter = nhsurv.FamilyRegressionFitter(name).fit_interval_censoring(
        table, "lower", "upper", weights_col="w", formula="x"
    )
    assert_allclose([fitter.params_, fitter.standard_errors_], [results.params, results.bse])
    assert (results.aic, results.bic) == (fitter.AIC_, fitter.BIC_)
    assert_allclose(
        fitter.predict_survival_function(table[:3], [0.5, 2]).T,
        results.predict(table[:3], which="survival", times=[0.5, 2]),
    )
    null = nhsurv.FamilyFitter(name).fit(table["t"], table["e"])
    assert nhsurv.FamilyModel.from_formula("t ~ 1", table, status="e", family=name).fit().llf == null.log_likelihood_


def test_only_some_families_need_a_hazard_intercept():
    table = simulated(30)
    without = {
        name
        for name in FAMILIES
        if "Intercept" not in nhsurv.FamilyModel.from_formula("t ~ x", table, family=name, effect="hazard").exog_names
    }
    assert without == {"exponential", "weibull", "gompertz", "signedgompertz", "e2nh", "knh", "kpgw", "wnh", "wexp"}


def test_proportional_hazards(rossi):
    def fit(family, effect):
        return nhsurv.FamilyModel.from_formula(
            "week ~ fin + age", rossi, status="arrest", family=family, effect=effect
        ).fit()

    scale, hazard = fit("weibull", "scale"), fit("weibull", "hazard")
    assert_allclose(hazard.params[:2], -np.exp(scale.params["log_alpha"]) * scale.params[:2], rtol=1e-6)
    assert_allclose(hazard.conf_int()[2:], scale.conf_int()[2:], rtol=1e-4)
    assert_allclose(-np.linalg.inv(hazard.model.hessian(hazard.params)), hazard.cov_params(), rtol=1e-3)
    with_intercept, absorbing = fit("nh", "hazard"), fit("e2nh", "hazard")
    assert (with_intercept.aic, with_intercept.df_model) == (pytest.approx(absorbing.aic), 2)
    assert with_intercept.llnull == pytest.approx(absorbing.llnull, abs=1e-5)
    curves = with_intercept.predict(pd.DataFrame({"fin": [0, 1], "age": 20}), which="hazard", times=[5, 40])
    assert_allclose(curves.iloc[1] / curves.iloc[0], np.exp(with_intercept.params["fin"]))


def test_the_exponential_equals_a_poisson_glm_with_offset_weights_and_clusters():
    table = simulated().assign(site=np.arange(200) // 4)
    model = nhsurv.FamilyModel.from_formula(
        "t ~ x", table, status="e", family="exponential", effect="hazard", offset="z"
    )
    glm = sm.GLM.from_formula("e ~ x", table, family=sm.families.Poisson(), offset=np.log(table["t"]) + table["z"])
    for options in ({}, {"cov_type": "HC0"}, {"cov_type": "cluster", "cov_kwds": {"groups": table["site"]}}):
        assert_allclose(model.fit(**options).conf_int(), glm.fit(**options).conf_int()[::-1], rtol=1e-5)
    fitter = nhsurv.FamilyRegressionFitter("exponential", effect="hazard").fit(
        table, "t", "e", formula="x", offset_col="z", cluster_col="site"
    )
    assert_allclose(fitter.standard_errors_, model.fit(cov_type="cluster", cov_kwds={"groups": "site"}).bse)
    surveyed = nhsurv.FamilyModel.from_formula(
        "t ~ x", table, status="e", family="exponential", effect="hazard", sample_weights="w"
    ).fit()
    glm = sm.GLM.from_formula("e ~ x", table, family=sm.families.Poisson(), exposure=table["t"], var_weights=table["w"])
    assert_allclose(surveyed.conf_int(), glm.fit(cov_type="HC0").conf_int()[::-1], rtol=1e-5)


def test_an_offset_is_a_coefficient_of_one():
    table = simulated()
    free = nhsurv.NHLModel.from_formula("t ~ x + z", table, status="e").fit()
    table["known"] = free.params["z"] * table["z"]
    held = nhsurv.NHLModel.from_formula("t ~ x", table, status="e", offset="known").fit()
    assert held.llf == pytest.approx(free.llf)
    assert_allclose(held.predict(table), free.predict(table), rtol=1e-5)
    from_arrays = nhsurv.NHLModel(table["t"], table[["x"]], table["e"], offset=table["known"]).fit()
    assert_allclose(from_arrays.predict(table, offset=table["known"]), held.predict())
    with pytest.raises(DataError, match="Pass offset="):
        from_arrays.predict(table)


@pytest.mark.parametrize(
    ("terms", "same"),
    [("0 + C(g) + x", "C(g) + x"), ("cr(x, df=4)", "cr(x, df=3, constraints='center')"), ("x + five", "x")],
)
def test_a_constant_is_absorbed(terms, same):
    one, two = (
        nhsurv.NHModel.from_formula(f"t ~ {each}", simulated().assign(five=5), status="e").fit()
        for each in (terms, same)
    )
    assert one.aic == pytest.approx(two.aic)
    assert "Intercept" not in one.params


def test_arrays_with_or_without_a_constant():
    table = simulated()
    plain = table[["x", "z"]].to_numpy()
    expected = nhsurv.NHModel.from_formula("t ~ x + z", table, status="e").fit()
    for exog in (plain, sm.add_constant(plain), plain.tolist()):
        results = nhsurv.NHModel(table["t"].to_numpy(), exog, table["e"].to_numpy()).fit()
        assert list(results.params.index) == ["x1", "x2", "log_alpha", "log_lambda"]
        assert_allclose(results.predict(exog[:4]), expected.predict(table[:4]))
        assert_allclose(results.predict(plain[0]), expected.predict(table[:1]))


def test_formulas_on_parameters():
    table = simulated(1500, family="nhl", values=(0.3, 4, 0.7))

    def fit(terms, formulas):
        return nhsurv.NHLModel.from_formula(f"t ~ {terms}", table, status="e", param_formulas=formulas).fit()

    one, two = fit("1", {"lambda_": "x", "gamma": "x + z"}), fit("1", {"gamma": "x + z", "lambda": "x"})
    pd.testing.assert_frame_equal(one.conf_int(), two.conf_int())
    assert list(one.params.index[:3]) == ["lambda_x", "gamma_x", "gamma_z"]
    other = fit("x", {"gamma": "x + z"})
    assert (other.llf, other.params["x"]) == pytest.approx((one.llf, -one.params["lambda_x"]), rel=1e-5)
    assert "raises gamma, which means a shorter life" in str(other.summary())
    assert "time ratio" not in str(other.summary())
    fitter = nhsurv.NHLRegressionFitter().fit(
        table, "t", "e", regressors={"gamma_": ["x", "z"], "lambda_": "x", "alpha_": "1"}
    )
    assert fitter.params_["gamma_", "z"] == pytest.approx(one.params["gamma_z"])
    with pytest.raises(DataError, match="'gamma_x' duplicates"):
        fit("x", {"lambda": "x", "gamma": "x"})
    with pytest.raises(DataError, match="duplicates"):
        nhsurv.FamilyModel.from_formula(
            "t ~ x", table, family="weibull", effect="hazard", param_formulas={"lambda": "I(2 * x)"}
        )


def test_a_factor_on_every_parameter_equals_separate_fits():
    table = simulated(600)
    joint = nhsurv.NHModel.from_formula("t ~ g", table, status="e", param_formulas={"alpha": "g"}).fit()
    assert joint.llf == pytest.approx(
        sum(nhsurv.NHFitter().fit(rows["t"], rows["e"]).log_likelihood_ for _, rows in table.groupby("g"))
    )


def test_a_large_regression_recovers_its_truth():
    results = nhsurv.NHModel.from_formula(
        "t ~ x + g", simulated(30_000), status="e", param_formulas={"alpha": "z"}
    ).fit()
    truth = [-0.3, 0, 0.5, 0, np.log(0.5), np.log(1.8)]
    assert (np.abs(results.params - truth) < 4 * results.bse).all()
    assert np.abs(results.model.score(results.params) * results.bse).max() < 1e-4


def test_weibull_proportional_hazards_need_no_intercept(rossi):
    scale, hazard = (
        nhsurv.PGWModel.from_formula("week ~ fin + age", rossi, status="arrest", effect=effect, **WEIBULL).fit()
        for effect in ("scale", "hazard")
    )
    assert list(hazard.params.index) == list(scale.params.index)
    assert_allclose(hazard.aic, scale.aic)
    assert_allclose(hazard.params[:2], -np.exp(scale.params["log_gamma"]) * scale.params[:2], rtol=1e-5)


def test_clusters_get_wald_tests():
    model = nhsurv.NHModel.from_formula("t ~ x + z", simulated(), status="e")
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(200) // 20}, use_t=True)
    assert "Wald test" in str(fit.summary())
    assert fit.t_test("x = 0").df_denom == 9


def test_a_formula_on_an_outside_table_is_not_applied_to_new_rows():
    table, outside = simulated(), simulated(seed=1)
    fit = nhsurv.NHModel.from_formula("t ~ x + outside.z", table, status="e").fit()
    assert_allclose(fit.llf, nhsurv.NHModel.from_formula("t ~ x + z", table.assign(z=outside.z), status="e").fit().llf)
    with pytest.raises(DataError, match="outside the table"):
        fit.predict(table[::-1])


def test_a_covariate_may_be_called_like_a_parameter_without_a_link():
    table = simulated().eval("q = x")
    named, plain = (
        nhsurv.FamilyModel.from_formula(f"t ~ {x}", table, status="e", family="gengamma").fit() for x in "qx"
    )
    assert_allclose(named.params[["scale_q", "q"]], plain.params[["x", "q"]])
