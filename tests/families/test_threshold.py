"""Families with a threshold, against likelihoods written with scipy's shifted laws."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import nhsurv
from nhsurv import families
from nhsurv.distributions import from_family
from nhsurv.families import threshold

LAWS = {
    "weibull": lambda shape, rate, start: stats.weibull_min(shape, start, 1 / rate),
    "lognormal": lambda sigma, rate, start: stats.lognorm(sigma, start, 1 / rate),
    "gamma": lambda shape, rate, start: stats.gamma(shape, start, 1 / rate),
}


def fatigue(size=80, shape=1.8, seed=0, start=20.0):
    """Some units are withdrawn, and some enter, before the threshold."""
    rng = np.random.default_rng(seed)
    x, end = rng.normal(size=size), rng.uniform(10, 120, size)
    life = start + 10 * rng.weibull(shape, size) * np.exp(0.3 * x)
    table = pd.DataFrame({"t": np.minimum(life, end), "e": 1 * (life <= end), "x": x})
    return table.assign(entry=table["t"] * rng.random(size) * (rng.random(size) < 0.3))


def fitted(table, family="weibull", formula="t ~ 1", **options):
    return nhsurv.FamilyModel.from_formula(formula, table, family=threshold(family), **{"status": "e"} | options).fit()


def by_hand(law, table):
    return np.where(table["e"], law.logpdf(table["t"]), law.logsf(table["t"])).sum()


def profile(table, start):
    """The Weibull's log-likelihood at that threshold, with the rate solved for."""
    time, failed = (table["t"] - start).clip(lower=0), table["e"] == 1

    def at(shape):
        return by_hand(LAWS["weibull"](shape, (failed.sum() / (time**shape).sum()) ** (1 / shape), start), table)

    return -optimize.minimize_scalar(lambda shape: -at(shape), bounds=(0.1, 40), options={"xatol": 1e-7}).fun


@pytest.mark.parametrize("family", LAWS)
def test_the_fit_is_a_peak_of_the_likelihood_by_hand(family):
    table = fatigue()
    fit = fitted(table, family, "t ~ x", entry="entry")

    def log_likelihood(values):
        shape, rate, start = np.exp(values[1:])
        law = LAWS[family](shape, rate * np.exp(-values[0] * table["x"].to_numpy()), start)
        return by_hand(law, table) - law.logsf(table["entry"]).sum()

    assert (fit.diagnosis.status, fit.llf) == ("converged", pytest.approx(log_likelihood(fit.params.to_numpy())))
    assert_allclose(approx_fprime(fit.params.to_numpy(), log_likelihood, centered=True), 0, atol=1e-3)
    curvature = approx_hess(fit.params.to_numpy(), log_likelihood, epsilon=1e-4)
    assert_allclose(fit.cov_params(), np.linalg.inv(-curvature), rtol=2e-2, atol=1e-6)
    fitter = nhsurv.FamilyRegressionFitter(threshold(family)).fit(table, "t", "e", formula="x", entry_col="entry")
    assert pickle.loads(pickle.dumps(fitter)).log_likelihood_ == pytest.approx(fit.llf)


def test_a_weibull_has_the_same_fit_with_its_covariates_on_the_hazard():
    on_time, on_hazard = (fitted(fatigue(), formula="t ~ x", effect=effect) for effect in ("scale", "hazard"))
    ratio = -on_time.params["x"] * np.exp(on_time.params["log_alpha"])
    assert_allclose(on_hazard.params, [ratio, *on_time.params[1:]], rtol=1e-5)
    assert_allclose(on_hazard.bse[1:], on_time.bse[1:], rtol=1e-3)


def test_failures_found_at_inspections():
    table = fatigue(200).query("e == 1").assign(lower=lambda rows: rows["t"] // 3 * 3).eval("upper = lower + 3")
    fit = fitted(table, formula="lower ~ 1", upper="upper", status=None)

    def log_likelihood(values):
        law = LAWS["weibull"](*np.exp(values))
        return np.log(law.sf(table["lower"]) - law.sf(table["upper"])).sum()

    assert table["lower"].min() < np.exp(fit.params["log_threshold"]) < table["upper"].min()
    assert (fit.diagnosis.status, fit.llf) == ("converged", pytest.approx(log_likelihood(fit.params)))
    assert_allclose(approx_fprime(fit.params.to_numpy(), log_likelihood, centered=True), 0, atol=1e-3)


def test_inspections_can_put_the_peak_in_a_corner():
    lower = (10 + 5 * np.random.default_rng(0).weibull(0.7, 100)) // 2 * 2
    table, options = pd.DataFrame({"t": lower, "upper": lower + 2}), {"upper": "upper", "status": None}
    fit = fitted(table, **options)
    at, before, after = (fitted(table, fixed={"threshold": each}, **options) for each in (10, 9.99, 10.01))
    assert fit.llf == pytest.approx(at.llf) and at.llf > max(before.llf, after.llf)
    assert_allclose(fit.params, [*at.params, np.log(10)], rtol=1e-4)
    for end in nhsurv.profile_interval(fit, "threshold"):
        assert 2 * (fit.llf - fitted(table, fixed={"threshold": end}, **options).llf) == pytest.approx(3.8415, abs=0.05)


@pytest.mark.parametrize(
    ("size", "seed", "closed"), [(80, 0, [True, True]), (15, 2, [True, False]), (15, 5, [False, False])]
)
def test_its_interval_is_the_profiles_and_else_ends_at_zero_or_the_first_failure(size, seed, closed):
    table = pd.DataFrame({"t": 10 + 5 * np.random.default_rng(seed).weibull(1.8, size), "e": 1})
    fit = fitted(table)
    ends = nhsurv.profile_interval(fit, "threshold")
    assert_allclose(np.exp(fit.conf_int().loc["log_threshold"]), ends)
    for end, is_closed, bound in zip(ends, closed, (0, table["t"].min()), strict=True):
        if is_closed:
            assert 2 * (fit.llf - profile(table, end)) == pytest.approx(3.8415, abs=0.02)
        else:
            assert end == pytest.approx(bound, rel=1e-12)
    assert nhsurv.profile_interval(fit, "alpha")[0] > 0.6  # beyond the trough, any shape below 1 would do
    drawn = nhsurv.plots.profile(fit, "threshold", ax=plt.subplots()[1]).lines[0].get_xydata()[::10]
    assert_allclose(drawn[:, 1], [profile(table, start) - fit.llf for start in drawn[:, 0]], atol=1e-4)


def test_at_zero_it_is_a_limit_whose_model_is_the_plain_family():
    time = 50 - 8 * np.random.default_rng(0).weibull(1.2, 60)
    with pytest.warns(nhsurv.LimitWarning, match="family='weibull'"):
        fitter = nhsurv.FamilyFitter(threshold("weibull")).fit(time)
    assert (fitter.diagnosis_.limit, fitter.diagnosis_.unidentified) == ("Weibull", ["threshold"])
    assert fitter.log_likelihood_ == pytest.approx(nhsurv.FamilyFitter("weibull").fit(time).log_likelihood_)


def test_without_a_peak_it_is_an_edge_and_the_advice_works():
    table = fatigue(shape=0.7)
    with pytest.warns(nhsurv.LimitWarning, match="Hold the threshold"):
        assert fitted(table).diagnosis.status == "edge"
    for start in (0, 19.5):
        held = fitted(table, fixed={"threshold": start})
        assert (held.diagnosis.status, held.llf) == ("converged", pytest.approx(profile(table, start)))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_time_does_not_matter(unit):
    one, two = (fitted(fatigue().eval(f"t = t * {each}"), "lognormal").params for each in (1, unit))
    assert_allclose(two, one + np.log(unit) * np.array([0, -1, 1]), atol=1e-6)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("weibull", {"cure": "mixture", "effect": "hazard"}),
        ("loglogistic", {"effect": "hazard", "strata": "g"}),
        ("weibull", {"frailty": "g4"}),
        (families.spline(knots=[1, 8, 30]), {"effect": "scale"}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::nhsurv.LimitWarning")
def test_every_option_acts_on_the_time_from_the_threshold_on(family, options):
    table = fatigue(120).query("t > 20").assign(g=lambda rows: rows.index % 2, g4=lambda rows: rows.index // 4)
    later, new = table.eval("t = t - 19"), {"x": [1.0], "g": [0]}
    held = fitted(table, family, "t ~ x", fixed={"threshold": 19}, **options)
    plain = nhsurv.FamilyModel.from_formula("t ~ x", later, status="e", family=family, **options).fit()
    assert held.llf == pytest.approx(plain.llf)
    assert held.get_distribution(new).median() == pytest.approx(19 + plain.predict(new).item(), rel=1e-5)
    found, expected = (fit.predict(new, which="rmst", times=time).item() for fit, time in ((held, 40), (plain, 21)))
    assert found == pytest.approx(19 + expected, rel=1e-5)


@pytest.mark.parametrize("shape", [0.2, 1, 2.5])
def test_its_distribution_is_scipys_shifted_one(shape):
    ours, theirs = from_family(threshold("weibull"))(shape, 0.5, 10), LAWS["weibull"](shape, 0.5, 10)
    for name in ("mean", "var", "entropy", "median", "support"):
        assert getattr(ours, name)() == pytest.approx(getattr(theirs, name)(), rel=1e-8), name
    for name in ("pdf", "sf", "logcdf"):
        assert_allclose(*(getattr(law, name)([0, 5, 10.5, 30]) for law in (ours, theirs)), rtol=1e-10)
    assert ours.mode() == pytest.approx(10 + 2 * max(1 - 1 / shape, 0) ** (1 / shape))
    assert ours.mean_residual_life(4) == pytest.approx(theirs.mean() - 4)
    assert ours.order_statistic(1, 3).sf(11) == pytest.approx(theirs.sf(11) ** 3)
    assert ours.dist(shape, 0.5, 10, scale=3).mean_residual_life(0) == pytest.approx(3 * theirs.mean())
    assert stats.kstest(ours.rvs(500, rng=0), theirs.cdf).pvalue > 0.01


def test_a_generator_may_come_before_or_after():
    time, orders = (
        fatigue().query("e == 1")["t"],
        (families.exponentiated(threshold("exponential")), threshold("expexp")),
    )
    outside, inside = (nhsurv.FamilyFitter(family).fit(time) for family in orders)
    assert_allclose(outside.params_.iloc[[0, 2, 1]], inside.params_, rtol=1e-5)


def test_refusals():
    table = fatigue()
    with pytest.raises(nhsurv.DataError, match="first failure"):
        fitted(table, fixed={"threshold": table.query("e == 1")["t"].min()})
    with pytest.raises(nhsurv.DataError, match="param_formulas cannot act on the threshold"):
        fitted(table, param_formulas={"threshold": "x"})
    with pytest.raises(nhsurv.DataError, match="effect='exposure' cannot be combined"):
        fitted(table, formula="t ~ x", effect="exposure")
    with pytest.raises(nhsurv.DataError, match=r"threshold\(mixture"):
        families.mixture(threshold("weibull"), "weibull")
    with pytest.raises(nhsurv.DataError, match="already"):
        threshold(threshold("weibull"))


def test_just_after_the_least_threshold_some_may_have_failed():
    time = 90 + 90 * np.random.default_rng(0).weibull(1.6, 60)
    fitter = nhsurv.FamilyFitter(families.threshold("weibull")).fit(time)
    least = nhsurv.profile_interval(fitter, "threshold")[0]
    times = least + (fitter.threshold_ - least) * np.array([-0.02, 0.02, 0.5])
    before, just_after, later = fitter.get_prediction(which="cdf", times=times).conf_int()[:, 1]
    assert before == 0 < just_after < later < 0.1


def test_the_quantile_at_0_is_the_threshold():
    life = 90 + 100 * np.random.default_rng(3).weibull(1.6, 70)
    fitter = nhsurv.FamilyFitter(nhsurv.families.threshold("weibull")).fit(life)
    first = fitter.get_prediction(which="quantile", q=0)
    assert_allclose([*first.predicted, fitter.percentile(1.0)], fitter.threshold_)
    assert_allclose(first.conf_int()[0], nhsurv.profile_interval(fitter, "threshold"), rtol=1e-3)
    assert_allclose(fitter.get_prediction(which="quantile", q=0, given=150).predicted, 150)
