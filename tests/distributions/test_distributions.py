"""The scipy objects and their properties."""

import pickle
from math import factorial

import mpmath as mp
import numpy as np
import pytest
from helpers import EVENTS, FAMILIES, TIMES, distribution, parameters, reference, typical
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import nhsurv
from nhsurv import distributions
from nhsurv.families.catalogue import definition_of


def light_tailed(name):
    """Parameters at which the third moment exists, and plain quadrature can find it."""
    chosen = {"loglogistic": [5, 0.4], "frechet": [5, 0.4], "lognormal": [0.8, 0.4], "gengamma": [1.2, 0.4, 0.8]}
    return chosen.get(name, typical(name, 1))


def test_the_papers_tables_of_properties():
    table = reference("published_properties")
    assert len(table) == 123
    for row in table.itertuples():
        value = eval(f"law.{row.quantity}", {"law": distribution(row.family, **parameters(row.params))})
        assert value == pytest.approx(row.quadrature, rel=1e-8, abs=1e-9)
        assert value == pytest.approx(row.printed, abs=1e-4)


@pytest.mark.parametrize("name", FAMILIES)
def test_properties_agree_with_adaptive_quadrature(name):
    law = distribution(name, *light_tailed(name))
    median, mean = law.median(), law.mean()

    def integral(function, lower=1e-40, upper=1e12):
        def on_log_scale(x):
            return np.nan_to_num(function(np.exp(x))) * np.exp(x)

        edges = np.log(
            np.unique(np.clip([lower, *law.ppf([1e-4, 0.1, 0.9]), *law.isf([1e-4, 1e-13]), upper], lower, upper))
        )
        with np.errstate(all="ignore"):
            return integrate.tanhsinh(on_log_scale, edges[:-1], edges[1:], minlevel=5).integral.sum()

    expected = {
        "mean": (mean, integral(law.sf)),
        "variance": (law.var(), integral(lambda t: (t - mean) ** 2 * law.pdf(t))),
        "third cumulant": (law.cumulant(3), integral(lambda t: (t - mean) ** 3 * law.pdf(t))),
        "residual life": (law.mean_residual_life(median), 2 * integral(law.sf, median)),
        "inactivity": (law.mean_inactivity_time(median), 2 * integral(law.cdf, upper=median)),
        "lorenz": (law.lorenz(0.5), integral(lambda t: t * law.pdf(t), upper=median) / mean),
        "bonferroni": (law.bonferroni(0.5), 2 * law.lorenz(0.5)),
        "about mean": (law.mean_deviation(), 2 * mean * law.cdf(mean) - 2 * law.incomplete_moment(1, mean)),
        "about median": (law.mean_deviation(about="median"), mean - 2 * law.incomplete_moment(1, median)),
        "mgf": (law.mgf(-1.5), integral(lambda t: np.exp(-1.5 * t) * law.pdf(t))),
        "shannon": (law.entropy(), integral(lambda t: -law.logpdf(t) * law.pdf(t))),
        "renyi": (law.renyi_entropy(0.7), np.log(integral(lambda t: law.pdf(t) ** 0.7)) / 0.3),
        "stress": (law.stress_strength(stats.expon()), 1 - law.mgf(-1)),
        "order": (law.order_statistic(2, 5).cdf(median), special.betainc(2, 4, 0.5)),
        "reversed": (law.reversed_hazard(median), 2 * law.pdf(median)),
    }
    for what, (value, truth) in expected.items():
        assert value == pytest.approx(truth, rel=1e-8), what
    assert law.pdf(law.mode()) >= law.pdf(law.ppf(np.linspace(0.001, 0.99, 500))).max()
    assert stats.kstest(law.rvs(3000, random_state=2), law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("rate", [1e-7, 1e7])
@pytest.mark.parametrize("name", FAMILIES)
def test_properties_hold_at_any_rate(name, rate):
    family = nhsurv.families.get(name)
    values = np.array(light_tailed(name))
    law = distribution(name, *values * rate ** np.array([each.rate for each in definition_of(family).parameters]))
    median = law.median()
    # Identities that tie separate integrals together, and hold for the Lindley families too.
    assert law.incomplete_moment(0, median) == pytest.approx(0.5, rel=1e-9)
    assert law.moment(2) == pytest.approx(law.var() + law.mean() ** 2, rel=1e-9, abs=0)
    both_sides = (law.mean_residual_life(median) - law.mean_inactivity_time(median)) / 2
    assert law.mean() == pytest.approx(median + both_sides, rel=1e-9, abs=0)
    if family.is_scale_family:
        unit = distribution(name, *values)
        assert_allclose(
            [law.mean() * rate, law.mode() * rate, law.mgf(-rate)], [unit.mean(), unit.mode(), unit.mgf(-1)], rtol=1e-8
        )
        assert_allclose(law.renyi_entropy([0.7, 1]) + np.log(rate), unit.renyi_entropy([0.7, 1]), atol=1e-9)


def test_the_enh_moment_series():
    alpha, rate, beta = 0.7, 2.0, 3
    for r in (1, 2):
        terms = (
            (-1) ** j
            * mp.binomial(beta - 1, j)
            * mp.e ** (j + 1)
            * (j + 1) ** -(r / alpha + 1)
            * mp.gammainc(r / alpha + 1, j + 1)
            for j in range(beta)
        )
        law = distribution("enh", alpha, rate, beta)
        moment = sum(special.comb(r, i) * rate**i * law.moment(i) for i in range(r + 1))
        assert moment == pytest.approx(float(beta * sum(terms)), rel=1e-10)


@pytest.mark.parametrize(("name", "parent"), [("egnh", "nh"), ("egee", "extexp")])
def test_the_exponentiated_generalized_density_series(name, parent):
    a, b, t = 2, 3, np.array([0.1, 0.7, 2.0])
    base = distribution(parent, 0.7, 2)
    weights = [
        sum((-1) ** (j + m + 1) * special.comb(b, m) * special.comb(m * a, j + 1) for m in range(1, b + 1))
        for j in range(a * b)
    ]
    series = sum(w * (j + 1) * base.pdf(t) * base.cdf(t) ** j for j, w in enumerate(weights))
    assert_allclose(distribution(name, 0.7, 2, a, b).pdf(t), series, rtol=1e-9)


def test_the_wnh_distribution_series():
    a, b, parent = 0.8, 1.5, distribution("nh", 2, 0.5).cdf(0.3)
    series = sum(
        (-1) ** i
        * b
        * a ** (i + 1)
        * mp.rf((i + 1) * b + 1, j)
        / (factorial(i) * factorial(j) * ((i + 1) * b + j))
        * parent ** ((i + 1) * b + j)
        for i in range(15)
        for j in range(60)
    )
    assert distribution("wnh", 2, 0.5, a, b).cdf(0.3) == pytest.approx(float(series), rel=1e-10)


def test_the_nhl_residual_life_series():
    alpha, rate, gamma, t = mp.mpf(2.5), mp.mpf(1.5), mp.mpf(0.5), 1
    u, ratio = (1 + rate * t) ** alpha, gamma / rate
    tails = [mp.gammainc((j + 1) / alpha, u) for j in range(27)]
    series = sum(
        ratio**i
        * (-1) ** j
        / (factorial(i - j) * factorial(j))
        * (ratio * tails[j + 1] + (1 + gamma - ratio) * tails[j])
        for i in range(25)
        for j in range(i + 1)
    )
    expected = mp.exp(gamma * t + u) / (alpha * rate * (1 + gamma + gamma * t)) * series
    assert distribution("nhl", 2.5, 1.5, 0.5).mean_residual_life(1) == pytest.approx(float(expected), rel=1e-10)


def test_what_does_not_exist_is_not_finite():
    heavy = distribution("loglogistic", [0.5, 1, 1.001, 3], 1)
    assert_allclose(heavy.mean(), [np.inf, np.inf, *(np.pi / a / np.sin(np.pi / a) for a in (1.001, 3))], rtol=1e-8)
    assert_array_equal(
        np.isfinite([heavy.moment(3), heavy.var(), heavy.mean_residual_life(2)]), [[0] * 4, [0, 0, 0, 1], [0, 0, 1, 1]]
    )
    assert np.isnan(heavy.lorenz(0.5)[0])
    assert np.isinf(distribution("lnh", 0.5, 1, 2).mean())
    assert np.isinf(distribution("nh", [0.5, 0.999], 1).mgf(1e-3)).all()
    assert_allclose(
        distribution("exponential", 2).mgf([-1e6, 0, 1.99, 2, 3]), [2 / (2 + 1e6), 1, 200, np.inf, np.inf], rtol=1e-9
    )
    assert distribution("weibull", 0.5, 1).renyi_entropy(2) == -np.inf
    assert np.isinf(distribution("exponential", 1).incomplete_moment(-1, 1))


def test_extreme_shapes_and_ages():
    assert distribution("weibull", 1000, 1).var() == pytest.approx(
        float(mp.gamma("1.002") - mp.gamma("1.001") ** 2), rel=1e-8
    )
    assert distribution("nh", 0.02, 1).mean() == pytest.approx(float(mp.e * mp.gammainc(51, 1) - 1), rel=1e-9)
    ages = np.array([10, 1e3, 1e6])
    exact = np.sqrt(np.pi) / 2 * special.erfcx(1 + ages)
    assert_allclose(distribution("nh", 2, 1).mean_residual_life(ages), exact, rtol=1e-8)
    assert distribution("weibull", 2, 1).mean_inactivity_time(1e-30) == pytest.approx(1e-30 / 3, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("law", "shape"),
    [
        (("nh", 1, 2), "constant"),
        (("egnh", 1.5, 1, 2, 1.2), "increasing"),
        (("egnh", 0.8, 1, 2, 0.9), "decreasing"),
        (("enh", 2, 1, 0.5), "bathtub"),
        (("enh", 0.5, 1, 3), "upside-down bathtub"),
        (("nhl", 0.5, 5, 0.3), "decreasing"),
        (("wnh", 0.3, 1, 1, 1.2), "other"),
    ],
)
def test_hazard_shapes(law, shape):
    assert distribution(*law).hazard_shape() == shape


def test_scipys_conventions():
    law = distributions.nhl(alpha=[[0.5], [2]], lambda_=[1, 2, 3], gamma=1.1)
    for value in (law.pdf(1), law.ppf(0.3), law.mean(), law.mode(), law.lorenz(0.4), law.hazard_shape(), law.rvs()):
        assert value.shape == (2, 3)
    assert law.mean()[1, 2] == pytest.approx(distributions.nhl.mean(2, 3, 1.1))
    assert distributions.nh.hazard(1, 2, lambda_=1) == distributions.nh(**{"alpha_": 2, "lambda": 1}).hazard(1)
    assert_array_equal(law.rvs(random_state=1), pickle.loads(pickle.dumps(law)).rvs(random_state=1))
    assert pickle.loads(pickle.dumps(distributions.nh)).sf(1, 2, 1) == pytest.approx(np.exp(-3))
    assert_array_equal(distributions.nh(2, 1).ppf([0, 1]), [0, np.inf])
    assert distributions.nh(2, 1, scale=4).mean_residual_life(1) == pytest.approx(
        distributions.nh(2, 0.25).mean_residual_life(1)
    )
    assert stats.probplot(distributions.nh(2, 1).rvs(200, random_state=0), dist=distributions.nh(2, 1))[1][2] > 0.99
    assert stats.make_distribution(distributions.nh)(alpha=2, lambda_=1).ccdf(1) == pytest.approx(np.exp(-3))


@pytest.mark.parametrize(
    "law", [("nh", -1, 1), ("nh", 1, 0), ("nhl", 1, 0, 0), ("tnh", 1, 1, 1.1), ("gnh", 1, np.inf, 1)]
)
def test_invalid_parameters_give_nan(law):
    law = distribution(*law)
    values = [
        law.pdf(1),
        law.ppf(0.5),
        law.mean(),
        law.moment(2),
        law.hazard(1),
        law.mode(),
        law.mgf(-1),
        law.mean_residual_life(1),
    ]
    assert np.isnan(values).all()
    with pytest.raises(ValueError, match="Domain error"):
        law.rvs()


def test_fit_uses_our_optimiser():
    data = stats.CensoredData.right_censored(TIMES, EVENTS == 0)
    assert_allclose(distributions.nh.fit(data), [0.3467, 1.684, 0, 1], rtol=1e-3)
    assert_allclose(distributions.nh.fit(data, 1, 1, falpha=1, floc=0), [1, 0.21413, 0, 1], rtol=1e-4)
    mixed = stats.CensoredData(TIMES[:6], left=[0.4], right=[3, 9], interval=[[1, 2], [2, 7]])
    shape, _, scale = stats.weibull_min.fit(mixed, floc=0)
    assert_allclose(distributions.weibull.fit(mixed)[:2], [shape, 1 / scale], rtol=1e-3)
    with pytest.raises(ValueError, match="floc=1 is not supported"):
        distributions.nh.fit(TIMES, floc=1)


@pytest.mark.parametrize("rate", [1e-7, 1, 1e7])
def test_expect_does_not_depend_on_the_unit(rate):
    law = distributions.nh(1, rate)
    assert_allclose(law.expect(), 1 / rate, rtol=1e-8)
    assert_allclose(law.expect(lambda t: t > 1 / rate), np.exp(-1), rtol=1e-6)
    assert_allclose(law.expect(lb=2 / rate, conditional=True), 3 / rate, rtol=1e-8)


def test_properties_at_the_ends_of_their_arguments():
    exponential, orders = distributions.nh(1, 2), np.array([0.5, 1 - 1e-9, 1 + 1e-5, 3])
    assert_allclose(exponential.renyi_entropy(orders), np.log(orders) / (orders - 1) - np.log(2), rtol=1e-8)
    assert_allclose(exponential.renyi_entropy(np.inf), -np.log(2))
    assert exponential.lorenz([0, 1]).tolist() == [0, 1]
    assert exponential.mgf(2) == np.inf
    assert_allclose(distributions.expexp(1, 1e12).reversed_hazard(1e-3), 1e12 / np.expm1(1e-3), rtol=1e-9)


def test_scipys_methods_take_either_spelling():
    assert distributions.nh.sf(1, alpha=2, **{"lambda": 0.5}) == distributions.nh.sf(1, 2, lambda_=0.5)
    assert_array_equal(distributions.nh(2, 1).rvs(3, rng=1), distributions.nh(2, 1).rvs(3, np.random.default_rng(1)))
    with pytest.raises(TypeError, match="Did you mean 'lambda_'"):
        distributions.nh.sf(1, alpha=2, lamda=0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"weight": "cos", "wvar": 2, "ub": 5},
        {"weight": "alg", "wvar": (-0.5, 0.5), "lb": 1, "ub": 2, "scale": 2},
        {"lb": 2, "ub": 1},
        {"lb": 2, "ub": 1, "conditional": True},
        {"lb": 4, "ub": 9, "loc": 3, "scale": 2, "points": [5]},
    ],
)
def test_expect_takes_scipys_options(options):
    scipys = dict(options)
    if "weight" in options:  # scipy splits the range, which moves a weight that depends on its ends
        weight = {name: scipys.pop(name) for name in ("weight", "wvar")}
        law = stats.weibull_min(1.7, scale=scipys.get("scale", 1))
        expected = integrate.quad(lambda x: x * law.pdf(x), scipys.get("lb", 0), scipys["ub"], **weight)[0]
    else:
        expected = stats.weibull_min.expect(args=(1.7,), **scipys)
    assert distributions.weibull.expect(args=(1.7, 1), **options) == pytest.approx(expected, rel=1e-7)


def test_expect_is_nan_for_invalid_parameters():
    assert np.isnan([distributions.weibull(1.7, 1, scale=-1).expect(), distributions.weibull(-1, 1).expect()]).all()


def test_properties_take_what_fit_returns():
    nh, fitted = distributions.nh, distributions.nh.fit(TIMES)
    law = nh(*fitted[:2])
    assert nh.hazard(1, *fitted) == nh.hazard(1, *fitted[:2]) == law.hazard(1)
    assert nh.mode(*fitted) == law.mode()
    assert nh.incomplete_moment(1, 2, *fitted) == law.incomplete_moment(1, 2)
    assert nh.mean_deviation(*fitted) == law.mean_deviation()
    assert nh.mean_deviation("median", *fitted) == nh.mean_deviation(*fitted, about="median")
    assert nh.order_statistic(1, 3, *fitted).sf(1) == pytest.approx(law.sf(1) ** 3)


def test_gengammas_q_does_not_clash_with_scipys():
    gengamma, named = distributions.gengamma, {"sigma": 0.8, "lambda_": 2, "q": -0.5}
    law = gengamma(**named)
    assert gengamma.median(**named) == gengamma.isf(0.5, **named) == law.ppf(q=0.5)
    assert gengamma.ppf(q=0.3, sigma=0.8, lambda_=2, q_=-0.5) == law.ppf(0.3)
    assert gengamma.interval(0.9, **named) == law.interval(0.9)


def test_the_mean_of_the_earliest_failures():
    assert nhsurv.distributions.weibull(3, 1).expect(ub=1e-6, conditional=True) == pytest.approx(0.75e-6, rel=1e-6)
