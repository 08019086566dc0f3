"""Everything that a statsmodels user reaches for."""

import io

import numpy as np
import pytest
from helpers import simulated
from numpy.testing import assert_allclose
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

import nhsurv


class PlainWeibull(GenericLikelihoodModel):
    """The independent truth: statsmodels' own machinery on a likelihood written by hand."""

    def loglikeobs(self, params):
        u = np.exp(params[-2]) * (np.log(self.endog) + params[-1] - self.exog @ params[:-2])
        return self.status * (u + params[-2] - np.log(self.endog)) - np.exp(u)


@pytest.fixture(scope="module")
def pair():
    table = simulated()
    ours = nhsurv.FamilyModel.from_formula("t ~ x + z", table, status="e", family="weibull").fit()
    plain = PlainWeibull(table["t"], table[["x", "z"]], extra_params_names=["log_alpha", "log_lambda"])
    plain.status, plain.df_model, plain.df_resid = table["e"].to_numpy(), 2, 196
    return ours, plain.fit(method="newton", disp=0)


def public(base):
    return {name for name in dir(base) if not name.startswith("_")}


def test_every_inherited_member_of_the_model(pair):
    ours, theirs = (fit.model for fit in pair)
    params = np.array([0.4, 0.1, -0.2, 0.3])
    same = {"loglike", "nloglike", "loglikeobs", "score", "score_obs", "hessian"}
    for name in same:
        assert_allclose(getattr(ours, name)(params), getattr(theirs, name)(params), rtol=1e-5, atol=1e-5, err_msg=name)
    held = nhsurv.NHModel(simulated()["t"], fixed={"alpha": 2})
    exact = {
        "endog_names": ours.endog_names == "t",
        "exog_names": ours.exog_names == theirs.exog_names,
        "information": np.allclose(ours.information(params), -theirs.hessian(params), atol=1e-3),
        "expandparams": np.allclose(held.expandparams([0.5]), [np.log(2), 0.5]),
        "reduceparams": np.allclose(held.reduceparams([np.log(2), 0.5]), [0.5]),
        "predict": np.allclose(ours.predict(pair[0].params), pair[0].predict()),
        "initialize": ours.initialize() is None and ours.df_model == 2,
        "fit": ours.fit().llf == pytest.approx(pair[1].llf),
        "from_formula": ours.formula == "t ~ x + z",
    }
    assert all(exact.values()), exact
    with pytest.raises(NotImplementedError, match="not supported"):
        ours.hessian_factor(params)
    assert {*same, *exact, "hessian_factor"} == public(GenericLikelihoodModel)


def test_every_inherited_member_of_the_results(pair):
    ours, theirs = pair
    values = {
        "aic",
        "bic",
        "llf",
        "bse",
        "bsejac",
        "bsejhj",
        "covjac",
        "covjhj",
        "df_modelwc",
        "hessv",
        "pvalues",
        "tvalues",
        "score_obsv",
        "use_t",
        "normalized_cov_params",
    }
    for name in (*values, "params", "nobs", "df_model", "df_resid"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-4, atol=1e-6, err_msg=name)
    same = {
        "conf_int": lambda r: r.conf_int(0.1),
        "cov_params": lambda r: [
            *np.ravel(r.cov_params()),
            *np.ravel(r.cov_params(np.ones((1, 4)))),
            r.cov_params(column=1),
        ],
        "t_test": lambda r: r.t_test("x = z, log_alpha = 0").summary_frame(),
        "f_test": lambda r: r.f_test("x = 0.5, z = 0").pvalue,
        "wald_test": lambda r: r.wald_test("x = 0.5, z = 0", scalar=True).pvalue,
    }
    for name, get in same.items():
        assert_allclose(get(ours), get(theirs), rtol=1e-3, atol=1e-6, err_msg=name)
    stream, copy = io.BytesIO(), ours.model.fit()
    copy.save(stream, remove_data=True)
    stream.seek(0)
    mean, spread, draws = ours.bootstrap(60, rng=0)
    exact = {
        "wald_test_terms": np.allclose(ours.wald_test_terms().table["pvalue"], ours.pvalues[:2]),
        "summary": f"{theirs.llf:.3f}" in str(ours.summary()),
        "predict": np.allclose(ours.predict(), ours.get_distribution().median()),
        "get_prediction": np.allclose(ours.get_prediction().predicted, ours.predict()),
        "bootstrap": draws.shape == (60, 4)
        and np.allclose(spread, ours.bse, rtol=0.4)
        and np.allclose(mean, ours.params, atol=0.06),
        "save": stream.getbuffer().nbytes < 5000,
        "load": type(ours).load(stream).aic == ours.aic,
        "remove_data": copy.endog is None,
    }
    assert all(exact.values()), exact
    refused = {"initialize": (None, None), "get_nlfun": (None,)}
    for name, arguments in refused.items():
        with pytest.raises(NotImplementedError, match="not supported"):
            getattr(ours, name)(*arguments)
    # t_test_pairwise is checked with the factors below.
    assert {*values, *same, *exact, *refused, "t_test_pairwise"} == public(GenericLikelihoodModelResults)
    assert isinstance(ours, GenericLikelihoodModelResults)


def test_terms_and_factors():
    results = nhsurv.NHModel.from_formula(
        "t ~ g * x + bs(z, df=3)", simulated(500), status="e", param_formulas={"alpha": "g"}
    ).fit()
    table = results.wald_test_terms().table
    assert table["df_constraint"].to_dict() == {"g": 2, "x": 1, "g:x": 2, "bs(z, df=3)": 3, "alpha_g": 2}
    assert table.loc["alpha_g", "pvalue"] == pytest.approx(
        results.wald_test("alpha_g[T.b] = 0, alpha_g[T.c] = 0").pvalue
    )
    pairs = results.t_test_pairwise("g").result_frame
    assert pairs.loc["c-b", "coef"] == pytest.approx(results.params["g[T.c]"] - results.params["g[T.b]"])


def test_the_summary_reads_like_a_survival_summary(rossi):
    results = nhsurv.WNHModel.from_formula("week ~ fin + age", rossi, status="arrest").fit()
    text = " ".join(str(results.summary()).split())
    gain = 2 * (results.llf - nhsurv.WNHFitter().fit(rossi["week"], rossi["arrest"]).log_likelihood_)
    assert results.llr == pytest.approx(gain)
    for part in (
        "Subjects: 432",
        "Events: 114",
        f"{gain:.2f} on 2 df",
        f"{np.exp(results.params['fin']):.4f}",
        f"b {np.exp(results.params['log_b']):.4f}",
        "time ratio",
    ):
        assert part in text
    columns = str(
        summary_col([results, nhsurv.NHModel.from_formula("week ~ fin", rossi, status="arrest").fit()], stars=True)
    )
    assert f"({results.bse['age']:.4f})" in columns
    assert "fin" in results.summary().as_csv()


def test_formulas_see_the_callers_variables():
    table, knots = simulated(), [-0.5, 0.5]
    outside = table["z"].to_numpy()

    def halved(x):
        return x / 2

    one = nhsurv.NHModel.from_formula(
        "I(2 * t) ~ bs(halved(x), knots=knots, degree=1) + outside", table, status="e"
    ).fit()
    two = nhsurv.NHModel.from_formula("t ~ bs(x, knots=[-1, 1], degree=1) + z", table, status="e").fit()
    assert_allclose(one.params[:4], two.params[:4], rtol=1e-6)
    assert (len(knots), len(outside), halved(2)) == (2, 200, 1)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "bfgs"},
        {"cov_type": "HC3"},
        {"callback": print},
        {"skip_hessian": True},
        {"cov_kwds": {"maxlags": 2}},
    ],
)
def test_unsupported_options_are_refused(pair, options):
    with pytest.raises((ValueError, TypeError), match="supported"):
        pair[0].model.fit(**options)


def test_t_tests_and_the_small_sample_factor(pair):
    model = pair[0].model
    assert_allclose(model.fit(cov_type="HC1").bse, model.fit(cov_type="HC0").bse * np.sqrt(200 / 196))
    with_t = model.fit(use_t=True)
    assert with_t.pvalues["z"] == pytest.approx(with_t.t_test("z").pvalue)
    assert with_t.pvalues["z"] > pair[0].pvalues["z"]
