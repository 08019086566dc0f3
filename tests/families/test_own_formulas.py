"""Baselines and generators typed as papers print them."""

import pickle
import pickletools
import warnings
from types import SimpleNamespace

import mpmath as mp
import numpy as np
import oracle
import pytest
from helpers import EVENTS, TIMES, distribution, simulated
from numpy.testing import assert_allclose
from scipy import special

import nhsurv
from nhsurv import families
from nhsurv.distributions import from_family

MP = SimpleNamespace(**{name: getattr(mp, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "pi")})
MP.arcsin, MP.arctan = mp.asin, mp.atan

# Each takes the library, so that one text serves numpy and mpmath.
GENERATORS = {
    "sine": (lambda m: lambda F: m.sin(m.pi / 2 * F), ()),
    "cosine": (lambda m: lambda F: 1 - m.cos(m.pi / 2 * F), ()),
    "tangent": (lambda m: lambda F: m.tan(m.pi / 4 * F), ()),
    "arcsine": (lambda m: lambda F: 2 / m.pi * m.arcsin(m.sqrt(F)), ()),
    "arctangent": (lambda m: lambda F, a: m.arctan(a * F) / m.arctan(a), (3.0,)),
    "sine_power": (lambda m: lambda F, b: m.sin(m.pi / 2 * F**b), (2.5,)),
    "kumaraswamy": (lambda m: lambda F, a, b: 1 - (1 - F**a) ** b, (0.6, 3.0)),
    "topp_leone": (lambda m: lambda F, b: (1 - (1 - F) ** 2) ** b, (1.7,)),
    "marshall_olkin": (lambda m: lambda F, a: F / (a + (1 - a) * F), (1.0,)),
    "alpha_power": (lambda m: lambda F, a: (a**F - 1) / (a - 1), (0.3,)),
    "odd_loglogistic": (lambda m: lambda F, a: F**a / (F**a + (1 - F) ** a), (2.0,)),
    "odds_over_sum": (lambda m: lambda F, a: (F / (1 - F)) ** a / (1 + (F / (1 - F)) ** a), (0.7,)),
    "odd_lomax": (lambda m: lambda F, a, b: 1 - (b / (b + F / (1 - F))) ** a, (2.0, 0.4)),
    "logistic_x": (lambda m: lambda F, a: 1 / (1 + (-m.log(1 - F)) ** -a), (40.0,)),
    "dus": (lambda m: lambda F: (m.exp(F) - 1) / (m.exp(1) - 1), ()),
    "logarithmic": (lambda m: lambda F: 1 - m.log(2 - F) / m.log(2), ()),
    "hyperbolic": (lambda m: lambda F, a: m.tanh(a * F) / m.tanh(a), (2.0,)),
    "transmuted": (lambda m: lambda F, a: (1 + a) * F - a * F**2, (0.5,)),
    # The slopes of their terms cancel at an end.
    "smoothstep": (lambda m: lambda F: 3 * F**2 - 2 * F**3, ()),
    "smootherstep_power": (lambda m: lambda F, b: (F**3 * (10 - 15 * F + 6 * F * F)) ** b, (0.7,)),
    "smoothstep_of_survival": (lambda m: lambda F: 1 - (1 - F) ** 2 * (1 + 2 * F), ()),
    # With large powers, one tail of the new law lies where the parent has the other.
    "half_logistic": (lambda m: lambda F, c: 2 * F**c / (1 + F**c), (100.0,)),
    "steep_odds": (lambda m: lambda F, c: F**c / (F**c + (1 - F) ** c), (100.0,)),
    "steep_tangent": (lambda m: lambda F, c: m.tan(m.pi / 4 * F**c), (1e4,)),
    "early_half_logistic": (lambda m: lambda F, c: (1 - (1 - F) ** c) / (1 + (1 - F) ** c), (100.0,)),
    # These reach 1 through a term that has no bound.
    "half_cauchy": (lambda m: lambda F, c: 2 / m.pi * m.arctan(-m.log(1 - F) / c), (2.0,)),
    "odd_half_cauchy": (lambda m: lambda F, c: 2 / m.pi * m.arctan((F / (1 - F)) ** c), (0.7,)),
    "tanh_of_hazard": (lambda m: lambda F, c: m.tanh(-c * m.log(1 - F)), (0.4,)),
    "share_of_hazard": (lambda m: lambda F, c: -m.log(1 - F) / (c - m.log(1 - F)), (3.0,)),
}
TIMES_FOR = {
    "logistic_x": [1e-3, 0.5, 1.5, 30, 2e3, 3e5],
    "half_logistic": [1e-3, 0.5, 1.5, 30, 2e3, 3e5],
    "steep_odds": [1e-3, 0.5, 1.5, 30],
    "steep_tangent": [10, 30, 2e3, 3e5],
    "early_half_logistic": [1e-40, 1e-3, 0.5, 1.5, 30],
}


def quietly(make, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return make(*arguments)


@pytest.mark.parametrize("name", GENERATORS)
def test_a_generator_is_precise_in_both_tails(name):
    formula, own = GENERATORS[name]
    law = from_family(quietly(families.generator, name, formula(np))(families.nh))(0.5, 2, *own)
    times = np.array(TIMES_FOR.get(name, [1e-40, 1e-3, 0.5, 1.5, 30, 2e3, 3e5]))
    with mp.workdps(1100):

        def survival(t):
            return 1 - formula(MP)(1 - oracle.nh(mp.mpf(t), mp.mpf(0.5), 2), *map(mp.mpf, own))

        step = mp.mpf(10) ** -30
        expected = [
            [mp.log(survival(t)), mp.log1p(-survival(t)), mp.log((survival(t) - survival(t + t * step)) / (t * step))]
            for t in times
        ]
    found = np.column_stack([law.logsf(times), law.logcdf(times), law.logpdf(times)])
    expected = np.array(expected, dtype=float)
    assert_allclose(found[:, :2], expected[:, :2], rtol=1e-10, atol=1e-300)
    assert_allclose(found[:, 2], expected[:, 2], rtol=1e-10, atol=1e-10)
    assert_allclose(law.cdf(law.ppf([1e-12, 0.4])), [1e-12, 0.4], rtol=1e-10)
    assert_allclose(law.sf(law.isf([1e-30, 0.4, 1])), [1e-30, 0.4, 1], rtol=1e-10)
    assert law.sf(np.inf) == 0


def test_a_generated_family_gets_every_feature():
    own = families.generator("power", lambda F, beta: F**beta)(families.nh, name="own")
    table = simulated(family="enh", values=(0.6, 1.5, 2.0))
    mine, theirs = (
        nhsurv.FamilyModel.from_formula("t ~ x", table, status="e", entry="entry", family=each).fit()
        for each in (own, "enh")
    )
    assert_allclose([mine.params, mine.bse], [theirs.params, theirs.bse], rtol=1e-5)
    stored = pickle.loads(pickle.dumps(mine))
    assert_allclose(stored.predict(table[:2], which="mean"), theirs.predict(table[:2], which="mean"), rtol=1e-5)


def test_a_generated_family_is_stored_as_plain_data():
    sine = families.generator("sine", lambda F, b: np.sin(np.pi / 2 * F**b))
    family = families.exponentiated(sine(families.apgw))
    stored = pickle.dumps(family)
    assert [op.name for op, *_ in pickletools.genops(stored)].count("STACK_GLOBAL") == 1
    assert pickle.loads(stored) == family
    assert family.parameter_names == ("kappa", "lambda", "gamma", "b", "b2")
    share = 1 - np.sin(np.pi / 2 * (1 - np.exp(-1)) ** 2) ** 3
    assert from_family(pickle.loads(stored))(-0.5, 1, 1, 2, 3).sf(np.inf) == pytest.approx(share)


def test_parameters_at_which_a_generator_is_no_law_give_nan():
    for name, value in (("transmuted", 1.5), ("alpha_power", 1.0)):
        law = from_family(families.generator(name, GENERATORS[name][0](np))(families.nh))(0.5, 2, value)
        assert np.isnan([law.pdf(0.1), law.sf(0.1), law.median(), law.mean()]).all()


def test_a_slight_dip_makes_a_generator_no_law():
    wave = from_family(
        families.generator("wave", lambda F, a: F + a * np.sin(2 * np.pi * F) / (2 * np.pi))(families.nh)
    )
    assert np.isnan(wave.sf(1, 1, 1, [0.99, 1.01])).tolist() == [False, True]


def test_a_border_is_no_limit_until_its_parameter_is_rewritten():
    def fit(bounded):
        blend = families.generator("blend", lambda F, a: F + bounded(a) * (F * F - F))
        return nhsurv.FamilyFitter(blend(families.exponential)).fit(np.r_[5:12:10j])

    with pytest.raises(nhsurv.ConvergenceError, match=r"a/\(1 \+ a\)"):
        fit(lambda a: a)
    with pytest.warns(nhsurv.LimitWarning):
        assert fit(lambda a: a / (1 + a)).diagnosis_.status == "limit"


@pytest.mark.parametrize("formula", [lambda F: np.sin(F), lambda F: 1 - F, lambda F: F + np.sin(2 * np.pi * F)])
def test_a_formula_that_is_no_generator_is_refused(formula):
    with pytest.raises(ValueError, match="must rise from 0 at F = 0 to 1 at F = 1"):
        families.generator("wrong", formula)


@pytest.mark.parametrize("formula", [lambda t, a: 0 * t, lambda t, a: 2.0, lambda t, a: a, lambda t, a: -a * t])
def test_a_formula_that_is_no_cumulative_hazard_is_refused(formula):
    with pytest.raises(ValueError, match="must start at 0 and increase"):
        quietly(families.baseline, "wrong", formula)


def test_a_fit_reaches_a_large_power():
    time = distribution("frechet", 2, 1).rvs(200, random_state=1)
    fit = nhsurv.FamilyFitter(families.generator("own", GENERATORS["half_logistic"][0](np))(families.nh)).fit(time)
    assert (fit.diagnosis_.status, fit.c_ > 1e3) == ("converged", True)
    parent, density = (getattr(distribution("nh", fit.alpha_, fit.lambda_), each)(time) for each in ("cdf", "pdf"))
    by_hand = np.log(2 * fit.c_ * density * parent ** (fit.c_ - 1) / (1 + parent**fit.c_) ** 2).sum()
    assert fit.log_likelihood_ == pytest.approx(by_hand)


def test_compositions_have_a_stated_limit():
    family = families.nh
    for _ in range(10):
        family = families.exponentiated(family)
    assert from_family(family)(1, 1, *[1.1] * 10).cdf(2) == pytest.approx((1 - np.exp(-2)) ** 1.1**10)
    with pytest.raises(nhsurv.DataError, match="at most 10 generators"):
        families.exponentiated(family)


def test_bad_calls_of_generator_are_explained():
    with pytest.raises(TypeError, match="a name and then a function"):
        families.generator(lambda F: F, "identity")
    with pytest.raises(TypeError, match="without branches"):
        families.generator("capped", lambda F: np.minimum(2 * F, 1))


@pytest.mark.parametrize(
    ("name", "values", "formula"),
    [
        ("enh", (0.5, 1, 2), lambda t, a, r, b: -np.log(1 - (1 - np.exp(1 - (1 + r * t) ** a)) ** b)),
        ("knh", (0.5, 1, 2, 3), lambda t, a, r, c, b: -np.log((1 - (1 - np.exp(1 - (1 + r * t) ** a)) ** c) ** b)),
        ("frechet", (4, 2), lambda t, a, r: -np.log(1 - np.exp(-((r * t) ** -a)))),
        ("lognormal", (0.7, 2), lambda t, s, r: -np.log(1 - special.ndtr(np.log(r * t) / s))),
        ("extexp", (0.7, 2), lambda t, a, b: -np.log((1 + a * b * t / (a + b)) * np.exp(-a * t))),
    ],
)
def test_a_baseline_typed_from_its_distribution_function(name, values, formula):
    typed, built_in = from_family(quietly(families.baseline, "typed", formula))(*values), distribution(name, *values)
    times = [1e-3, 1, 1e4, 1e9]
    assert_allclose(typed.hazard(times), built_in.hazard(times), rtol=1e-9)
    assert_allclose([typed.var(), typed.isf(1e-100)], [built_in.var(), built_in.isf(1e-100)], rtol=1e-8)


def test_a_formula_that_still_cancels_says_where():
    with pytest.warns(UserWarning, match="loses precision where survival is below about 1e-1"):
        families.baseline("typed", lambda t, r: -np.log(1 - np.sin(np.pi / 2 * (1 - np.exp(-r * t)))))


@pytest.mark.parametrize(
    "formula", [lambda t, a, r: a * (1 - np.exp(-r * t)), lambda t, a, r: a * (r * t) ** 2 / (1 + (r * t) ** 2)]
)
def test_a_baseline_may_level_off(formula):
    family = quietly(families.baseline, "bounded", formula)
    law = from_family(family)(1.5, 2)
    assert_allclose(law.sf([1e300, np.inf]), np.exp(-1.5), rtol=1e-10)
    assert_allclose(formula(law.median(), 1.5, 2), np.log(2))
    assert [law.ppf(0.8), law.mean()] == [np.inf, np.inf]
    fit = nhsurv.FamilyFitter(family).fit(TIMES, EVENTS)
    step, cumulative = 1e-6, lambda t: formula(t, fit.a_, fit.r_)
    hazard = (cumulative(TIMES + step) - cumulative(TIMES - step)) / (2 * step)
    assert fit.log_likelihood_ == pytest.approx(EVENTS @ np.log(hazard) - cumulative(TIMES).sum())


@pytest.mark.filterwarnings("ignore:The formula of")
def test_a_law_with_a_last_time_has_moments():
    uniform = nhsurv.families.baseline("uniform", lambda t, rate: -np.log1p(-rate * t))
    law = nhsurv.distributions.from_family(uniform)(0.25)
    assert (law.mean(), law.var(), law.entropy()) == pytest.approx((2, 16 / 12, np.log(4)), rel=1e-6)
