"""Ridge and lasso."""

import numpy as np
import pytest
from by_hand import study
from helpers import FAMILIES
from lifelines import WeibullAFTFitter
from numpy.testing import assert_allclose

import nhsurv

TERMS = "fin + age + race + wexp + mar + paro + prio"


def model(formula, table, family="weibull"):
    return nhsurv.FamilyModel.from_formula(formula, table, status="e", family=family)


def test_ridge_equals_lifelines(rossi):
    ours = nhsurv.FamilyRegressionFitter("weibull", penalizer=0.1).fit(rossi, "week", "arrest", formula=TERMS)
    # lifelines would shrink the lone intercept of its shape too.
    strengths = np.r_[np.full(7, 0.1), 0.0]
    theirs = WeibullAFTFitter(penalizer=strengths).fit(rossi, "week", "arrest", formula=TERMS)
    assert_allclose(ours.params_["scale_"], theirs.params_["lambda_"][ours.params_["scale_"].index], atol=2e-4)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_lasso_meets_its_optimality_conditions(name):
    table = study(100).assign(noise=np.cos(np.arange(100.0)))
    built = model("t ~ x + z + known + noise", table, name)
    results = built.fit_regularized(alpha=0.04)
    if results.diagnosis.status == "edge":
        assert built.fit().diagnosis.status != "converged"
        return
    slopes, scores = results.params.iloc[:4], built.score(results.params)[:4] / 100
    assert (slopes == 0).any()
    assert_allclose(scores[slopes != 0], 0.04 * np.sign(slopes[slopes != 0]), atol=1e-3)
    assert (np.abs(scores[slopes == 0]) <= 0.04).all()


def test_a_penalty_fits_what_the_likelihood_cannot():
    table = study().eval("twin = x").assign(quiet=lambda rows: (rows["e"] == 0) & (rows["id"] < 40))
    built = model("t ~ x + twin + quiet", table)
    with pytest.raises(nhsurv.DataError, match=r"linear combination.*penalty"):
        built.fit()
    results = built.fit_regularized(alpha=0.01, L1_wt=0)
    assert results.diagnosis.status == "converged"
    assert results.params["x"] == pytest.approx(results.params["twin"])
    assert 0 < results.params["quiet[T.True]"] < 5


def test_more_covariates_than_rows():
    rng, table = np.random.default_rng(0), study(30)
    wide = np.column_stack([table["x"], rng.normal(size=(30, 40))])
    built = nhsurv.FamilyModel(table["t"], wide, table["e"], family="exponential")
    results = built.fit_regularized(alpha=0.2)
    assert 0 < np.count_nonzero(results.params.iloc[:-1]) < 25
    assert np.abs(built.score(results.params)).max() / 30 == pytest.approx(0.2)


def test_what_a_penalty_spoils_is_refused():
    built = model("t ~ x + z", study())
    results = built.fit_regularized(alpha=0.05, L1_wt=0.5)
    assert results.llf == pytest.approx(built.loglike(results.params))
    assert results.bse.isna().all()
    for refused in (lambda: results.aic, lambda: nhsurv.lr_test(model("t ~ x", study()).fit(), results)):
        with pytest.raises(ValueError, match="penalty"):
            refused()
    drawn = nhsurv.bootstrap(results, 20, rng=0).samples
    assert (drawn["z"] == 0).any()
    assert_allclose(built.fit_regularized(alpha=0).bse, built.fit().bse)


@pytest.mark.parametrize("terms", ["0 + site", "0 + north + south + west", "0 + west + south + north"])
def test_a_full_set_of_dummies_has_no_reference_level(rossi, terms):
    table = rossi.join(rossi["site"].str.get_dummies()).rename(columns={"arrest": "e"})
    spread = table["north"].std()  # the same for all three
    theirs = WeibullAFTFitter(penalizer=np.array([0.1, 0.1, 0.1, 0])).fit(
        table[["north", "south", "west", "week", "e"]], "week", "e"
    )
    unfitted = model(f"week ~ {terms}", table)
    for start in (None, unfitted.fit().params):
        ours = unfitted.fit_regularized(alpha=0.1 * spread**2, L1_wt=0, start_params=start)
        assert_allclose(ours.predict(table[:3]), theirs.predict_median(table[:3]), rtol=1e-3)
    assert len(unfitted.fit_regularized(alpha=[0.1, 0.1], L1_wt=0).params) == unfitted.nparams


def test_a_formula_that_reads_another_table_can_be_penalised(rossi):
    table, options = rossi.assign(one=1), {"status": "arrest", "family": "weibull"}
    outside = nhsurv.FamilyModel.from_formula("week ~ one + np.log(rossi.age)", table, **options)
    inside = nhsurv.FamilyModel.from_formula("week ~ one + np.log(age)", table, **options)
    assert_allclose(*(each.fit_regularized(alpha=0.01).params for each in (outside, inside)), rtol=1e-6)
