"""Every quantity of every law, against hazards that are written out by hand and integrated by scipy."""

import numpy as np
import pandas as pd
import pytest
from helpers import simulated
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import nhsurv
from nhsurv.calculus.jets import differenced
from nhsurv.distributions.law import Law
from nhsurv.families.catalogue import definition_of
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.records import QUANTITIES

AGES = np.arange(106)
TABLE = nhsurv.LifeTable(pd.DataFrame({"age": AGES, "m": 2e-5 * np.exp(0.1 * AGES)}), hazard="m")
TREATED, UNTREATED = ({"arm": [arm], "age": [70]} for arm in (1, 0))


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(3)
    arm = np.arange(240) % 2
    ends = [np.full(240, 6.0), 4 * rng.weibull(0.8, 240) * np.exp(0.6 * arm), 7 * rng.weibull(2.5, 240)]
    return pd.DataFrame({"t": np.min(ends, axis=0), "cause": np.argmin(ends, axis=0), "arm": arm, "none": 0.0})


def fitted(trial, family="weibull", formula="t ~ arm", **options):
    return nhsurv.FamilyModel.from_formula(formula, trial, status=trial["cause"] > 0, family=family, **options).fit()


def weibull_hazard(results, arm):
    params = results.params
    shape, rate = np.exp(params["log_alpha"]), np.exp(params["log_lambda"] - params.get("arm", 0.0) * arm)
    return lambda t: shape * rate * (rate * t) ** (shape - 1)


def waned(treated, untreated, start, end):
    def hazard(t):
        weight = float(t < end) if start == end else np.clip((end - t) / (end - start), 0, 1)
        return treated(t) ** weight * untreated(t) ** (1 - weight)

    return hazard


def by_hand(hazard, given, discount, kinks=()):
    """The answer to each of `asked`. H and the areas solve a differential equation in the root of time."""
    knots = np.unique(np.clip([0, *kinks, *range(36), 400], given, None)) ** 0.2

    def slopes(root, state):
        t, pace = max(root**5, 1e-300), 5 * root**4
        return [hazard(t) * pace, np.exp(-state[0]) * (1 + discount) ** (given - t) * pace]

    pieces, state = [], [0.0, 0.0]
    for span in zip(knots[:-1], knots[1:] * (1 - 1e-13), strict=True):
        pieces.append(integrate.solve_ivp(slopes, span, state, "DOP853", rtol=1e-9, atol=1e-12, dense_output=True).sol)
        state = pieces[-1](span[1])

    def at(t):
        return pieces[min(np.searchsorted(knots, t**0.2, "right") - 1, len(pieces) - 1)](t**0.2)

    def quantile(q):
        return optimize.brentq(lambda t: at(t)[0] + np.log1p(-q), given, 399, xtol=1e-12)

    survival = np.exp(-at(4.5)[0])
    return {
        "survival": survival,
        "cdf": 1 - survival,
        "cumhazard": at(4.5)[0],
        "hazard": hazard(4.5),
        "marginal_hazard": hazard(4.5),
        "density": hazard(4.5) * survival,
        "quantile": quantile(0.8),
        "median": quantile(0.5),
        "rmst": given + at(4.5)[1],
        "mean": given + state[1],
    }


def assert_every_quantity(fit, rows, hazard, given, discount, kinks=(), **options):
    truth = by_hand(hazard, given, discount, kinks)
    assert {*truth, "cure", "incidence"} == set(QUANTITIES)
    for which, right in truth.items():
        quantity = QUANTITIES[which]
        asked = {"times": {"times": 4.5}, "q": {"q": 0.8}, None: {}}[quantity.argument]
        asked |= {"discount": discount} if quantity.is_integral else {}
        found = fit.get_prediction(rows, which, given=given, **asked, **options).predicted
        assert_allclose(found, right, rtol=3e-6, err_msg=which)


@pytest.mark.parametrize(("given", "discount"), [(0.0, 0.0), (0.0, 0.035), (3.5, 0.1)])
@pytest.mark.parametrize("waning", [None, (3, 7), (0, 5), (4, 4)])
@pytest.mark.parametrize("life_table", [None, TABLE])
def test_waning_discounting_and_a_life_table(trial, life_table, waning, given, discount):
    results = fitted(trial, background="none")
    net = weibull_hazard(results, 1)
    if waning:
        net = waned(net, weibull_hazard(results, 0), *waning)

    def hazard(t):
        return net(t) + (2e-5 * np.exp(0.1 * min(70 + np.floor(t), 105)) if life_table else 0.0)

    options = {"waning": waning, "toward": UNTREATED if waning else None, "life_table": life_table}
    assert_every_quantity(results, TREATED, hazard, given, discount, waning or (), **options)


@pytest.mark.parametrize(("waning", "given", "discount"), [(None, 0.0, 0.0), (None, 2.0, 0.05), ((1, 5), 0.0, 0.0)])
def test_the_first_failure_of_competing_risks(trial, waning, given, discount):
    risks = nhsurv.competing_risks("t ~ arm", trial, family="weibull")
    causes = [weibull_hazard(fit, 1) for fit in risks.fits.values()]
    if waning:
        causes = [
            waned(own, weibull_hazard(fit, 0), *waning) for own, fit in zip(causes, risks.fits.values(), strict=True)
        ]
    options = {"waning": waning, "toward": UNTREATED if waning else None}

    def total(t):
        return causes[0](t) + causes[1](t)

    assert_every_quantity(risks, TREATED, total, given, discount, waning or (), **options)
    times = np.linspace(given**0.25, 4.5**0.25, 2001)[1:] ** 4
    survival = risks.get_prediction(TREATED, "survival", times=times, given=given, **options).predicted
    right = integrate.simpson(
        np.r_[causes[1](given or 1e-300), [causes[1](t) for t in times] * survival], x=np.r_[given, times]
    )
    assert_allclose(risks.get_prediction(TREATED, cause=2, times=4.5, given=given, **options).predicted, right, 1e-4)


def test_arms_that_were_fitted_apart_wane_as_strata_do(trial):
    one, zero = (fitted(trial[trial["arm"] == arm], formula="t ~ 1") for arm in (1, 0))
    options = {"times": 20, "waning": (3, 7), "discount": 0.035, "interval": "profile"}
    apart = one.get_prediction(None, "rmst", versus=zero, **options).summary_frame()
    strata = fitted(trial, formula="t ~ 1", strata="arm").get_prediction(TREATED, "rmst", versus=UNTREATED, **options)
    assert_allclose(apart, strata.summary_frame(), rtol=5e-3)
    hazards = [weibull_hazard(each, 0) for each in (one, zero)]
    gain = by_hand(waned(*hazards, 3, 7), 0, 0.035, (3, 7))["mean"] - by_hand(hazards[1], 0, 0.035)["mean"]
    assert_allclose(one.get_prediction(None, "mean", versus=zero, waning=(3, 7), discount=0.035).predicted, gain, 1e-5)


def test_no_effect_is_left_after_waning(trial):
    ratio = fitted(trial, "nh").get_prediction(
        TREATED, "hazard", times=9, versus=UNTREATED, waning=(3, 7), contrast="ratio"
    )
    assert_allclose(ratio.summary_frame().iloc[0], [1, 0, 1, 1, 1], atol=1e-9)


def test_heavy_tails_add_up_under_competing_risks():
    """Two Lomax laws with the same scale make a third, whose mean is 1/(rate·(a − 1))."""
    lomax = definition_of(nhsurv.families.baseline("lomax", lambda t, a, rate: a * np.log1p(rate * t)))
    shapes = np.array([[0.4], [0.505], [0.6], [3.0]])
    with np.errstate(all="ignore"):
        found = np.exp(Query.read("mean").unbounded([Law(lomax, [np.log(shapes), 0 * shapes])] * 2).value)
    assert_allclose(found.ravel(), [np.inf, 100, 5, 0.2], rtol=1e-5)


@pytest.mark.parametrize("which", ["survival", "hazard", "density", "quantile", "rmst"])
@pytest.mark.parametrize("options", [{}, {"waning": (0.5, 2.0)}, {"waning": (0.0, 1.0), "given": 0.4}])
def test_derivatives_agree_with_differences(which, options):
    families = [definition_of(nhsurv.families.get(name)) for name in ("nh", "weibull")]
    links = [np.full((1, 1), link) for link in (0.7, -1.0, -0.5, -0.3)]
    at = {"q": [0.3, 0.9]} if which == "quantile" else {"times": [0.7, 3], "discount": 0.1 if which == "rmst" else None}
    query = Query.read(which, **at, **options)

    def jet(links, order=0):
        return query.unbounded([Law(families[0], links[:2]), Law(families[1], links[2:])], order)

    with np.errstate(all="ignore"):
        exact, rough = jet(links, 2), differenced(lambda links: jet(links).value, links, 2)
    for ours, theirs in zip(exact.parts, rough.parts, strict=True):
        assert_allclose(ours, theirs, atol=1e-4)


def test_an_average_takes_a_given_for_each_row(trial):
    results, rows = fitted(trial), trial[:9].assign(lived=np.linspace(0, 6, 9))
    for which, options in (("survival", {"times": 5}), ("rmst", {"times": 5}), ("mean", {})):
        average = results.get_prediction(rows, which, given="lived", average=True, interval="profile", **options)
        assert_allclose(average.predicted, results.predict(rows, which=which, given="lived", **options).mean())
        assert average.conf_int()[0, 0] < average.predicted[0] < average.conf_int()[0, 1]
    median = results.get_prediction(rows, given="lived", average=True).predicted.item()
    assert_allclose(results.predict(rows, which="survival", times=median, given="lived").mean(), 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"which": "median", "discount": 0.03}, "applies to 'mean' and 'rmst'"),
        ({"which": "mean", "discount": 3.5}, "0.035 for 3.5%"),
        ({"waning": (7, 3), "toward": UNTREATED}, "two finite times"),
        ({"waning": (3, 7)}, "toward="),
        ({"toward": UNTREATED}, "waning="),
        ({"waning": (3, 7), "toward": {"arm": [0, 0]}}, "pairs 1 rows with 2"),
        ({"which": "incidence", "times": 1}, "competing risks"),
    ],
)
def test_what_makes_no_sense_is_refused(trial, options, message):
    with pytest.raises(ValueError, match=message):
        fitted(trial).get_prediction(TREATED, **options)


def test_a_life_table_needs_a_background(trial):
    with pytest.raises(nhsurv.DataError, match="count them twice"):
        fitted(trial).get_prediction(TREATED, life_table=TABLE)
    net = fitted(trial, background=0.0)
    assert net.predict(TREATED, life_table=TABLE).item() < net.predict(TREATED).item()
    assert_allclose(net.params, fitted(trial).params, rtol=1e-5)


def test_rows_wane_toward_those_with_their_own_labels():
    table = simulated()
    fit = nhsurv.FamilyModel.from_formula("t ~ x + g", table, status="e", family="weibull").fit()
    treated, untreated, weights = table.assign(g="a"), table.assign(g="b"), np.exp(table["x"].to_numpy())
    gains = [
        fit.get_prediction(treated, "rmst", times=5, versus=other, waning=(0.2, 0.5), agg_weights=weights).predicted
        for other in (untreated, untreated.sort_values("x"))
    ]
    assert_allclose(*gains)


def test_rows_that_were_numbered_afresh_are_paired_by_position():
    table = simulated()
    fit = nhsurv.FamilyModel.from_formula("t ~ x + g", table, status="e", family="weibull").fit()
    treated = table[:4].sort_values("x").assign(g="a")
    untreated, options = treated.assign(g="b"), {"times": 1, "agg_weights": [10, 1, 1, 1]}
    afresh = fit.get_prediction(treated, "survival", versus=untreated.reset_index(drop=True), **options)
    assert_allclose(afresh.predicted, fit.get_prediction(treated, "survival", versus=untreated, **options).predicted)


def test_the_restricted_mean_of_more_causes_than_numpy_broadcasts_at_once():
    times = np.random.default_rng(0).exponential(size=210)
    risks = nhsurv.competing_risks(times, cause=1 + np.arange(210) % 70, family="exponential", censored=[])
    found = risks.get_prediction(which="rmst", times=2.0, interval="wald").predicted
    assert_allclose(found, times.mean() * -np.expm1(-2 / times.mean()), rtol=1e-6)


@pytest.mark.parametrize(
    ("thresholds", "options", "onset"),
    [
        ((2, 5), {}, 2),
        ((5, 2), {"given": 1}, 2),
        ((5, 2), {"given": 3}, 3),
        ((2, 5), {"waning": (3, 7)}, 2),
        ((4, 5), {"waning": (3, 7)}, 5),
        ((9, 5), {"waning": (3, 7)}, 7),
        ((2, 5), {"waning": (3, 7), "given": 4}, 5),
    ],
)
def test_the_quantile_at_0_is_where_a_composed_hazard_sets_in(thresholds, options, onset):
    family = definition_of(nhsurv.families.threshold("weibull"))
    laws = [Law(family, list(np.log([2.0, 0.5, each]).reshape(3, 1, 1))) for each in thresholds]
    query = Query.read("quantile", q=[0, 1e-14], **options)
    with np.errstate(all="ignore"):
        jet = query.unbounded(laws, 1)
    assert_allclose(query.scale.natural(jet.value), onset, rtol=1e-4)
    by_thresholds = np.exp(jet.value[0, 0]) * jet.gradient[0, 0, [2, 5]]
    assert_allclose(by_thresholds, [each * (each == onset) for each in thresholds], atol=1e-6)


def test_the_quantile_at_0_along_a_schedule_is_the_threshold():
    stress = np.arange(80) % 2
    table = pd.DataFrame({"t": 90 + 100 * np.random.default_rng(3).weibull(1.6, 80) / (1 + stress), "stress": stress})
    fit = nhsurv.FamilyModel.from_formula("t ~ stress", table, family=nhsurv.families.threshold("weibull")).fit()
    first = fit.get_prediction({"stress": [0, 1]}, "quantile", q=0, schedule=[0, 50])
    assert_allclose(first.predicted, np.exp(fit.params["log_threshold"]))


@pytest.mark.parametrize("waning", [(0, 200), (60, 120), (91, 150), (20, 50)])
def test_a_hazard_with_a_threshold_that_wanes_toward_itself_stays_as_it_is(waning):
    life = 90 + 100 * np.random.default_rng(3).weibull(1.6, 70)
    fitter = nhsurv.FamilyFitter(nhsurv.families.threshold("weibull")).fit(life)
    for options in ({"which": "cumhazard", "times": [85, 95, 110, 300]}, {"which": "mean"}):
        plain = fitter.get_prediction(**options)
        waned = fitter.get_prediction(waning=waning, toward=fitter, **options)
        assert_allclose(waned.predicted, plain.predicted, rtol=1e-5)
    assert_allclose(waned.conf_int(), plain.conf_int(), rtol=1e-3)
