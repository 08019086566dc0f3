"""Estimates in flexsurv's and survreg's terms, against those packages' likelihoods written with scipy's laws."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_hess

import nhsurv

exp = np.exp
# name → the parameter that covariates act on, and the law from the estimated parameters
LAWS = {
    "flexsurv": {
        "exp": ("rate", lambda p: stats.expon(scale=exp(-p["rate"]))),
        "weibull": ("scale", lambda p: stats.weibull_min(exp(p["shape"]), scale=exp(p["scale"]))),
        "weibullPH": ("scale", lambda p: stats.weibull_min(exp(p["shape"]), scale=exp(-p["scale"] / exp(p["shape"])))),
        "llogis": ("scale", lambda p: stats.fisk(exp(p["shape"]), scale=exp(p["scale"]))),
        "lnorm": ("meanlog", lambda p: stats.lognorm(exp(p["sdlog"]), scale=exp(p["meanlog"]))),
        "gamma": ("rate", lambda p: stats.gamma(exp(p["shape"]), scale=exp(-p["rate"]))),
        "gompertz": ("rate", lambda p: stats.gompertz(exp(p["rate"]) / p["shape"], scale=1 / p["shape"])),
        "gengamma": (
            "mu",
            lambda p: stats.gengamma(
                p["Q"] ** -2, p["Q"] / exp(p["sigma"]), scale=exp(p["mu"]) * (p["Q"] ** 2) ** (exp(p["sigma"]) / p["Q"])
            ),
        ),
    },
    "survreg": {
        "exponential": ("(Intercept)", lambda p: stats.expon(scale=exp(p["(Intercept)"]))),
        "weibull": ("(Intercept)", lambda p: stats.weibull_min(exp(-p["Log(scale)"]), scale=exp(p["(Intercept)"]))),
        "loglogistic": ("(Intercept)", lambda p: stats.fisk(exp(-p["Log(scale)"]), scale=exp(p["(Intercept)"]))),
        "lognormal": ("(Intercept)", lambda p: stats.lognorm(exp(p["Log(scale)"]), scale=exp(p["(Intercept)"]))),
    },
}
STANDARD = [(name, {}) for name in ("exponential", "weibull", "loglogistic", "lognormal")]
STANDARD += [(name, {"effect": "hazard"}) for name in ("exponential", "weibull")]
FURTHER = [
    ("gamma", {}),
    ("gengamma", {}),
    ("weibull", {"strata": "race"}),
    ("weibull", {"param_formulas": {"alpha": "fin"}}),
    ("weibull", {"param_formulas": {"alpha": "fin"}, "effect": "hazard"}),
]
FURTHER += [(name, {"effect": "hazard"}) for name in ("gompertz", "signedgompertz")]


def fitted(rossi, family, formula="week ~ fin + age", **options):
    return nhsurv.FamilyModel.from_formula(formula, rossi, status="arrest", family=family, **options).fit()


@pytest.mark.parametrize(
    ("package", "family", "options"),
    [*(("flexsurv", *each) for each in STANDARD + FURTHER), *(("survreg", *each) for each in STANDARD)],
    ids=str,
)
def test_their_likelihood_has_the_same_maximum_and_curvature(package, family, options, rossi):
    fit = fitted(rossi, family, **options)
    params, cov = nhsurv.translate(fit, package)
    (location, law), columns = LAWS[package][params.name], rossi.assign(race1=rossi["race"])

    def log_likelihood(values):
        links = dict(zip(params.index, values, strict=True))
        for name in params.index:
            target, _, column = name.rstrip(")").rpartition("(")
            if column in columns:
                links[target or location] = links[target or location] + links[name] * columns[column].to_numpy()
        return np.where(rossi["arrest"], law(links).logpdf(rossi["week"]), law(links).logsf(rossi["week"])).sum()

    assert log_likelihood(params) == pytest.approx(fit.llf)
    assert_allclose(np.linalg.inv(-approx_hess(params.to_numpy(), log_likelihood)), cov, rtol=0.02, atol=1e-5)


def test_names_and_order_are_rs(rossi):
    fit = fitted(rossi, "weibull", "week ~ site + np.log(age)")
    assert list(nhsurv.translate(fit, "survreg")[0].index) == [
        "(Intercept)",
        "sitesouth",
        "sitewest",
        "log(age)",
        "Log(scale)",
    ]
    fit = fitted(rossi, nhsurv.families.spline(1), effect="hazard", param_formulas={"gamma1": "fin"})
    params, cov = nhsurv.translate(fit, "flexsurv")
    assert list(params.index) == ["gamma0", "gamma1", "gamma2", "fin", "age", "gamma1(fin)"]
    assert_allclose(
        np.sqrt(np.diag(cov)), fit.bse[["gamma0", "gamma1", "gamma2", "fin", "age", "gamma1_fin"]], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("package", "family", "options", "reason"),
    [
        ("flexsurv", "nh", {}, "no NH family"),
        ("survreg", "gamma", {}, "no gamma family"),
        ("flexsurv", "gompertz", {}, "other effect"),
        ("flexsurv", "loglogistic", {"effect": "hazard"}, "Burr XII"),
        ("flexsurv", "weibull", {"cure": "mixture"}, "cure"),
        ("flexsurv", "exponential", {"offset": "race"}, "offset"),
        ("flexsurv", "weibull", {"offset": "race"}, "offset"),
        ("survreg", "exponential", {"offset": "race", "effect": "hazard"}, "offset"),
        ("flexsurv", "weibull", {"param_formulas": {"alpha": "age"}, "effect": "hazard"}, "act in this way"),
        ("flexsurv", "weibull", {"param_formulas": {"alpha": "race"}, "effect": "hazard"}, "act in this way"),
        ("survreg", "weibull", {"strata": "race"}, "strata"),
        ("flexsurv", nhsurv.families.spline(1), {"effect": "scale"}, "other effect"),
    ],
)
def test_other_models_are_refused(package, family, options, reason, rossi):
    with pytest.raises(ValueError, match=f"{reason}.*draws"):
        nhsurv.translate(fitted(rossi, family, **options), package)


def test_a_weibull_with_strata_on_the_hazard_has_a_shape_and_a_scale_for_each(rossi):
    fit = nhsurv.FamilyModel.from_formula(
        "week ~ prio",
        rossi.assign(aid=rossi["fin"] == 1),
        status="arrest",
        family="weibull",
        effect="hazard",
        strata="aid",
    ).fit()
    theirs = nhsurv.translate(fit)[0]
    shape = exp(theirs["shape"] + theirs["shape(aidTRUE)"])
    cumulative = exp(theirs["scale"] + theirs["aidTRUE"] + 3 * theirs["prio"]) * 20**shape
    assert fit.predict({"aid": [True], "prio": [3]}, which="survival", times=20).item() == pytest.approx(
        exp(-cumulative)
    )


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("age + care + np.log(prio + 1)", ["age", "careinp. care", "log(prio + 1)"]),
        ("age * care + fin", ["age", "careinp. care", "fin", "age:careinp. care"]),
        (
            "age + fin + care + care:fin + age:fin",
            ["age", "fin", "careinp. care", "fin:careinp. care", "age:fin"],
        ),
        ("I(age ** 2 / 1e5) + I(prio>2.0) + Q('a b')", ["I(age^2/1e+05)", "I(prio > 2)TRUE", "`a b`"]),
        ("C(fin) + C(care, Treatment('inp. care'))", ["factor(fin)1", 'relevel(factor(care), ref = "inp. care")home']),
    ],
)
def test_terms_are_written_and_ordered_as_in_r(formula, names, rossi):
    table = rossi.assign(care=np.where(rossi["wexp"], "inp. care", "home"), **{"a b": rossi["mar"]})
    fit = pickle.loads(pickle.dumps(fitted(table, "weibull", f"week ~ {formula}")))
    params = nhsurv.translate(fit)[0]
    assert list(params.index[2:]) == names
    assert_allclose(sorted(params[2:]), sorted(fit.params[:-2]))


@pytest.mark.parametrize("term", ["bs(age, 3)", "C(site, Sum)", "center(age)"])
def test_a_term_that_r_lacks_is_refused(term, rossi):
    with pytest.raises(nhsurv.DataError, match="into columns"):
        nhsurv.translate(fitted(rossi, "weibull", f"week ~ {term}"))


def test_names_may_not_clash_even_without_the_data(rossi):
    fit = fitted(rossi.assign(dose=rossi["fin"].astype(str), dose1=rossi["age"]), "weibull", "week ~ dose + dose1")
    fit.remove_data()
    with pytest.raises(nhsurv.DataError, match="both be called 'dose1'"):
        nhsurv.translate(fit)


@pytest.mark.parametrize(("arm", "value", "suffix", "coded"), [("site", "west", "west", 1), ("sex", 2, "", 2)])
def test_a_shape_for_each_arm_on_the_hazard(arm, value, suffix, coded, rossi):
    table = rossi.assign(sex=1 + rossi["fin"])
    fit = fitted(table, "weibull", f"week ~ {arm} + age", effect="hazard", param_formulas={"alpha": arm})
    theirs = nhsurv.translate(fit)[0]
    shape = exp(theirs["shape"] + coded * theirs[f"shape({arm}{suffix})"])
    cumulative = exp(theirs["scale"] + coded * theirs[arm + suffix] + 30 * theirs["age"]) * 20**shape
    survival = fit.predict({arm: [value], "age": [30]}, which="survival", times=20).item()
    assert survival == pytest.approx(exp(-cumulative))
