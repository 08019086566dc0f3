"""The formulas, against mpmath and against each other."""

import pickle

import mpmath as mp
import numpy as np
import oracle
import pytest
from helpers import EVENTS, FAMILIES, TIMES, dataset, distribution, simulated, typical
from lifelines.datasets import load_gbsg2, load_kidney_transplant, load_rossi
from numpy.testing import assert_allclose
from scipy import special, stats

import nhsurv
from nhsurv import families
from nhsurv.calculus.expression import with_derivatives
from nhsurv.calculus.program import Program
from nhsurv.families.catalogue import definition_of
from nhsurv.families.definition import LOG_TIME


def test_the_catalogue_is_complete():
    assert set(FAMILIES) == set(oracle.SURVIVAL)
    assert len(FAMILIES) == 37
    prefixes = [name[: -len("Model")] for name in nhsurv.__all__ if name.endswith("Model") and name != "FamilyModel"]
    assert len(prefixes) == 19
    for prefix in prefixes:
        assert getattr(nhsurv, f"{prefix}Fitter")().family.name == prefix.lower()
        assert getattr(nhsurv, f"{prefix}RegressionFitter")().family.name == prefix.lower()
        assert getattr(nhsurv, f"{prefix}Model")(TIMES).family.name == prefix.lower()


@pytest.mark.parametrize("variant", [0, 1])
@pytest.mark.parametrize("name", FAMILIES)
def test_both_tails_agree_with_mpmath(name, variant):
    values = typical(name, variant)
    law = distribution(name, *values)
    failed, alive = np.array([1e-12, 1e-6, 0.01, 0.4]), np.array([0.3, 1e-3, 1e-12, 1e-30])
    times = np.r_[law.ppf(failed), law.isf(alive)]
    survival = [oracle.survival(name, t, values) for t in times]
    density = [oracle.density(name, t, values) for t in times]
    assert_allclose(law.logsf(times), [float(mp.log(s)) for s in survival], rtol=1e-10)
    assert_allclose(law.logcdf(times), [float(mp.log1p(-s)) for s in survival], rtol=1e-10)
    assert_allclose(law.logpdf(times), [float(mp.log(f)) for f in density], rtol=1e-10, atol=1e-10)
    # The relative error of a quantile is its miss in probability over t·f(t).
    wanted = [*(1 - mp.mpf(p) for p in failed), *map(mp.mpf, alive)]
    misses = [abs(s - w) / (t * f) for s, w, t, f in zip(survival, wanted, times, density, strict=True)]
    assert max(misses) < 1e-10


@pytest.mark.parametrize(
    ("name", "values", "times"),
    [
        ("gnh", (2, 1, 3.5), [1e-120, 40, 1e3]),
        ("bnh", (2, 1, 3.5, 0.01), [1e-100, 40, 200]),
        ("bnh", (1e-4, 2, 1.5, 1e5), [1e-3, 1, 50]),
        ("egl", (1e-6, 1e11, 0.4), [1e-3, 1, 30]),
        ("enh", (0.05, 1e24, 2e8), [1, 30, 1e4]),
        ("knh", (0.8, 1e12, 2, 1e-10), [0.01, 1, 30]),
        *(("apgw", (kappa, 2, 1.5), [1e-9, 0.3, 40]) for kappa in (-0.999, -0.3, -1e-9, 0, 1e-9)),
        *(("signedgompertz", (2, kappa), [1e-9, 0.3, 40]) for kappa in (-50, -0.3, -1e-9, 0, 1e-9)),
        ("lognormal", (0.2, 1), [1e-3, 1, 1e3]),
        ("nh", (1e10, 1e-10), [1e-5, 1, 6]),
    ],
)
def test_far_tails_and_limits_agree_with_mpmath(name, values, times):
    with mp.workdps(700):
        expected = [float(mp.log(oracle.survival(name, t, values))) for t in times]
        failed = [float(mp.log1p(-oracle.survival(name, t, values))) for t in times]
    law = distribution(name, *values)
    assert_allclose(law.logsf(times), expected, rtol=1e-9)
    assert_allclose(law.logcdf(times), failed, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "values"),
    [*(("gengamma", (0.8, 2, q)) for q in (-7, -1.5, -0.03, 0, 0.045, 0.06, 9)), ("gamma", (0.07, 1))],
)
def test_gamma_laws_agree_with_mpmath_at_any_shape(name, values):
    law = distribution(name, *values)
    times = np.r_[law.ppf([1e-12, 0.4]), law.isf([0.3, 1e-30])]
    survival = [oracle.survival(name, t, values) for t in times]
    assert_allclose(law.logsf(times), [float(mp.log(s)) for s in survival], rtol=1e-10)
    assert_allclose(law.logcdf(times), [float(mp.log1p(-s)) for s in survival], rtol=1e-10)
    assert_allclose(law.logpdf(times), [float(mp.log(oracle.density(name, t, values))) for t in times], rtol=1e-10)
    assert_allclose([float(1 - survival[0]), float(survival[-1])], [1e-12, 1e-30], rtol=1e-9)


def test_values_that_break_other_libraries():
    law = distribution("nh", 2, 1)
    assert law.hazard(100) == pytest.approx(202)
    assert law.cumulative_hazard(1e-18) == pytest.approx(2e-18, rel=1e-12, abs=0)
    assert law.sf(-0.5) == 1
    assert nhsurv.NHModel([30.0], upper=[31.0], fixed={"alpha": 2, "lambda": 1}).fit().llf == pytest.approx(-960)


@pytest.mark.parametrize(
    ("large", "small"),
    [
        (("nh", 1, 2), ("exponential", 2)),
        (("pgw", 0.6, 2, 1), ("nh", 0.6, 2)),
        (("pgw", 1, 2, 1.7), ("weibull", 1.7, 2)),
        (("egnh", 0.6, 2, 1, 3), ("enh", 0.6, 2, 3)),
        (("egnh", 0.6, 2, 3, 1), ("e2nh", 0.6, 2, 3)),
        (("wnh", 1, 2, 0.3, 1.4), ("wexp", 2, 0.3, 1.4)),
        (("wnh", 1, 2, 0.3, 1), ("gompertz", 0.6, 2)),
        (("nhl", 0.6, 2, 0), ("nh", 0.6, 2)),
        (("nhl", 0.6, 0, 1.3), ("lindley", 1.3)),
        (("egee", 0.6, 2, 1, 1), ("extexp", 0.6, 2)),
        (("egee", 0.6, 1, 2, 3), ("egl", 0.6, 2, 3)),
        (("egee", 0.6, 0, 2, 3), ("expexp", 1.2, 3)),
        (("extexp", 0.6, 1), ("lindley", 0.6)),
        (("tnh", 0.6, 2, -1), ("enh", 0.6, 2, 2)),
        (("tnh", 0.6, 2, 1), ("e2nh", 0.6, 2, 2)),
        (("nh", 1e12, 0.7e-12), ("gompertz", 0.7, 0.7)),
        (("bnh", 0.6, 2, 3, 1), ("enh", 0.6, 2, 3)),
        (("gamma", 1, 2), ("exponential", 2)),
        (("gengamma", 0.5, 2, 0), ("lognormal", 0.5, 2)),
        (("gengamma", 0.5, 2, 1e-13), ("lognormal", 0.5, 2)),
        (("gengamma", 0.5, 2, 1), ("weibull", 2, 2)),
        (("gengamma", 0.25, 2, -1), ("frechet", 4, 2)),
        (("gengamma", 0.5, 2, 0.5), ("gamma", 4, 8)),
        (("signedgompertz", 2, 0), ("exponential", 2)),
        (("signedgompertz", 2, 0.3), ("gompertz", 2, 0.6)),
        (("apgw", 0, 2, 4), ("loglogistic", 4, 2)),
        (("apgw", 1, 2, 1.7), ("weibull", 1.7, 2)),
        (("apgw", 1e12, 0.7, 1), ("gompertz", 0.7, 0.7)),
    ],
)
def test_special_cases(large, small):
    one, two = distribution(*large), distribution(*small)
    times, shares = [0, 1e-4, 0.3, 2], [1e-9, 0.5, 0.999]
    for method, at in (("pdf", times), ("logsf", times), ("hazard", times), ("ppf", shares), ("moment", 2)):
        assert_allclose(getattr(one, method)(at), getattr(two, method)(at), rtol=1e-9)
    assert_allclose([one.entropy(), one.mode()], [two.entropy(), two.mode()], rtol=1e-7)
    assert stats.kstest(one.rvs(2000, random_state=0), two.cdf).pvalue > 1e-3


def test_egnh_is_the_life_of_parallel_groups_of_parts_in_series():
    parts = distribution("nh", 0.7, 2).rvs((20_000, 3, 2), random_state=1)
    assert stats.kstest(parts.min(axis=2).max(axis=1), distribution("egnh", 0.7, 2, a=2, b=3).cdf).pvalue > 0.01


def test_only_the_lindley_families_depend_on_the_unit():
    by_unit = {name for name in FAMILIES if not families.get(name).is_scale_family}
    assert by_unit == {"lindley", "nhl", "egl", "explindley", "betalindley"}


def test_a_composition_equals_the_family_of_that_name(floods):
    composed = families.exponentiated(families.proportional_hazard(families.nh))
    assert composed.parameter_names == ("alpha", "lambda", "a", "b")
    assert pytest.approx(nhsurv.EGNHFitter().fit(floods).AIC_) == nhsurv.FamilyFitter(composed).fit(floods).AIC_
    assert families.series(families.weibull, families.weibull).parameter_names == (
        "alpha",
        "lambda",
        "alpha2",
        "lambda2",
    )


def test_a_users_baseline_gets_every_feature():
    own = families.baseline("own", lambda t, alpha, lambda_: (1 + lambda_ * t) ** alpha - 1)
    table = simulated()
    for effect in ("scale", "hazard"):
        mine, theirs = (
            nhsurv.FamilyModel.from_formula("t ~ x", table, status="e", entry="entry", family=each, effect=effect).fit()
            for each in (own, "nh")
        )
        assert_allclose([mine.params, mine.bse], [theirs.params, theirs.bse], rtol=1e-5)
    mine, theirs = (nhsurv.FamilyFitter(each).fit(TIMES, EVENTS) for each in (own, "nh"))
    for which in ("median", "mean"):
        assert_allclose(*(fit.get_prediction(which=which).summary_frame() for fit in (mine, theirs)), rtol=1e-5)
    assert_allclose(nhsurv.profile_interval(mine, "alpha"), nhsurv.profile_interval(theirs, "alpha"), rtol=1e-5)
    assert_allclose(*(nhsurv.bootstrap(fit, 20, rng=0).conf_int() for fit in (mine, theirs)), rtol=1e-3)
    assert pickle.loads(pickle.dumps(mine)).distribution_.var() == pytest.approx(theirs.distribution_.var(), rel=1e-5)
    assert nhsurv.compare(TIMES, EVENTS, [families.exponentiated(own, name="mine")]).table.loc["mine", "k"] == 3


def test_a_baseline_without_rates_is_accelerated_in_time():
    lognormal = families.baseline("lognormal", lambda t, m, s: -special.log_ndtr((np.log(m) - np.log(t)) / s))
    weibull = families.baseline("weibull2", lambda t, k, c: c * t**k)
    table = simulated().assign(e=1)
    fit = nhsurv.FamilyModel.from_formula("t ~ x", table, family=lognormal).fit()
    assert fit.params["x"] == pytest.approx(np.polyfit(table["x"], np.log(table["t"]), 1)[0], rel=1e-6)
    fits = [nhsurv.FamilyModel.from_formula("t ~ x", table, family=each).fit() for each in (weibull, "weibull")]
    assert fits[0].params["x"] == pytest.approx(fits[1].params["x"], rel=1e-6)
    assert_allclose(fits[0].get_distribution(table[:3]).mean(), fits[1].predict(table[:3], which="mean"), rtol=1e-6)


def test_bad_families_are_explained():
    with pytest.raises(ValueError, match="Did you mean 'egnh'"):
        families.get("egnhh")
    with pytest.raises(TypeError, match="without branches"):
        families.baseline("steps", lambda t, a: a * t if t > 1 else t)
    with pytest.raises(ValueError, match="start at 0 and increase"):
        families.baseline("falling", lambda t, a: np.exp(-a * t))
    with pytest.raises(TypeError, match="takes a family"):
        families.exponentiated("nh")


@pytest.mark.parametrize(("usual", "ours"), [("exp", "exponential"), ("lnorm", "lognormal"), ("llogis", "loglogistic")])
def test_other_packages_names_lead_to_ours(usual, ours):
    with pytest.raises(ValueError, match=f"Did you mean '{ours}'"):
        families.get(usual)
    with pytest.raises(AttributeError, match=f"Did you mean '{ours}'"):
        getattr(nhsurv.distributions, usual)


@pytest.mark.parametrize(("name", "slot"), [("gengamma", 2), ("apgw", 0), ("signedgompertz", 1)])
def test_derivatives_are_smooth_through_zero(name, slot):
    family = definition_of(name)
    curve, links = family.curve(LOG_TIME), family.generic_links()
    links[slot], times = np.array([[-1e-6], [0.0], [1e-6]]), np.array([-4.0, -0.5, 0.3, 2.0])
    for form in (curve.log_cumulative, curve.log_hazard):
        program = Program([*family.symbols, LOG_TIME], with_derivatives(form, [family.symbols[slot]], 2))
        with np.errstate(all="ignore"):
            value, slope, bend = (np.broadcast_to(each, (3, 4)) for each in program(*map(np.asarray, links), times))
        assert_allclose((value[2] - value[0]) / 2e-6, slope[1], rtol=1e-6, atol=1e-7)
        assert_allclose([(slope[2] - slope[0]) / 2e-6, (bend[0] + bend[2]) / 2], [bend[1]] * 2, rtol=1e-6, atol=1e-7)


def test_the_rivals_reach_their_known_likelihoods():
    cancer, kidney = load_gbsg2(), load_kidney_transplant()
    for name, expected in (("lognormal", -854.611), ("gengamma", -849.805)):
        fit = nhsurv.FamilyFitter(name).fit(cancer["time"] / 365.25, cancer["cens"])
        assert fit.log_likelihood_ == pytest.approx(expected, abs=1e-3)
    falling = nhsurv.FamilyFitter("signedgompertz").fit(kidney["time"] / 365.25, kidney["death"])
    assert_allclose(falling.AIC_, 1142.0, atol=0.05)


def test_the_rivals_limits_are_named():
    with pytest.warns(nhsurv.LimitWarning):
        assert nhsurv.FamilyFitter("apgw").fit(dataset("aarset")).diagnosis_.limit == "power Gompertz"
    rossi = nhsurv.FamilyModel.from_formula(
        "week ~ fin + age + prio", load_rossi(), status="arrest", family="lognormal", effect="hazard"
    )
    # It runs off toward the Weibull, but lies above that model's maximum, so it must not be called one.
    weibull = nhsurv.FamilyModel.from_formula(
        "week ~ fin + age + prio", load_rossi(), status="arrest", family="weibull"
    )
    assert rossi.fit().llf > weibull.fit().llf + 0.02
    assert (rossi.fit().diagnosis.status, rossi.fit().diagnosis.limit) == ("limit", None)


def test_a_baseline_written_naively_still_finds_its_limit():
    naive = families.baseline("naive", lambda t, a, rate: (1 + rate * t) ** a - 1)
    time = np.arange(1.0, 21)
    with pytest.warns(nhsurv.LimitWarning):
        ours, built_in = (nhsurv.FamilyFitter(family).fit(time).log_likelihood_ for family in (naive, "nh"))
    assert_allclose(ours, built_in, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_a_baseline_without_a_plain_rate_fits_in_any_unit(unit):
    modified = families.baseline("modified_weibull", lambda t, a, b, lam: a * t**b * np.exp(lam * t))
    time = distribution("wnh", 1, 1, 0.5, 0.6).rvs(100, random_state=0)
    one, two = (nhsurv.FamilyFitter(modified).fit(time * factor).log_likelihood_ for factor in (1, unit))
    assert_allclose(two + 100 * np.log(unit), one, atol=1e-5)


def test_extexp_with_beta_held_at_its_boundary_is_the_exponential():
    held = nhsurv.FamilyFitter("extexp", fixed={"beta": 0}).fit(TIMES, EVENTS)
    assert_allclose(held.alpha_, EVENTS.sum() / TIMES.sum(), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::nhsurv.LimitWarning")
def test_a_birnbaum_saunders_without_failures_has_no_hazard():
    model = nhsurv.FamilyModel([1.0, 2, 3, 5], status=[0] * 4, family="birnbaumsaunders", fixed={"alpha": 0.5})
    assert not model.fit().get_prediction(which="hazard", times=[0.001, 1, 10]).predicted.any()
