"""Competing risks."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import nhsurv
from nhsurv.calculus.jets import differenced
from nhsurv.distributions.law import Law
from nhsurv.families.catalogue import definition_of
from nhsurv.inference.quantities.query import Query

NEW = pd.DataFrame({"x": [-1.0, 0.5]})


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x = rng.normal(size=150)
    ends = [rng.exponential(4, 150), rng.weibull(2, 150) * 2 * np.exp(0.4 * x), rng.weibull(0.7, 150) * 5]
    cause = np.argmin(ends, axis=0)
    words = np.array(["running", "wear", "shock"])[cause]
    return pd.DataFrame({"t": np.min(ends, axis=0), "x": x, "cause": cause, "mode": words, "arm": x > 0})


@pytest.fixture(scope="module")
def risks(table):
    return nhsurv.competing_risks("t ~ x", table, family={1: "weibull", 2: "nh"})


@pytest.mark.parametrize(
    "members",
    [
        {"weibull": (0.3, 1), "lognormal": (0.1, 1)},
        {"nh": (3, 0.01), "loglogistic": (0.8, 2), "gamma": (20, 5)},
        {"signedgompertz": (2, -1), "apgw": (-0.5, 0.1, 6)},
        {"enh": (2, 0.2, 0.3), "exponential": (1e-6,)},
    ],
    ids="-".join,
)
@pytest.mark.parametrize("given", [0.0, 0.4])
def test_incidences_agree_with_a_fine_grid(members, given):
    frozen = [getattr(nhsurv.distributions, name)(*values) for name, values in members.items()]
    families = [definition_of(nhsurv.families.get(name)) for name in members]
    laws = [
        Law(family, [np.reshape(link, (1, 1)) for link in family.to_links(values)])
        for family, values in zip(families, members.values(), strict=True)
    ]
    times, grid = np.array([0.5, 1.05, 4, 1e4]), np.linspace(np.log(given or 1e-40), np.log(1e4), 200_001)
    survival = np.prod([law.sf(np.exp(grid)) / law.sf(given) for law in frozen], axis=0)
    for cause, law in enumerate(frozen):
        with np.errstate(all="ignore"):
            density = np.nan_to_num(law.hazard(np.exp(grid)) * np.exp(grid) * survival)
            truth = np.interp(np.log(times), grid, integrate.cumulative_simpson(density, x=grid, initial=0))
            for at in (times[None], times[:, None]):
                quantity = Query("incidence", at, np.array([[given]]), False, cause=cause)
                assert_allclose(
                    quantity.scale.natural(quantity.unbounded(laws).value).ravel(), truth, rtol=1e-4, atol=1e-7
                )


@pytest.mark.parametrize("cause", [0, 1, None])
@pytest.mark.parametrize("given", [0.0, 0.4])
def test_the_derivatives_agree_with_differences(cause, given):
    families = [definition_of(nhsurv.families.get(name)) for name in ("nh", "weibull")]
    links = [np.full((1, 1), link) for link in (0.7, -1.0, -0.5, -0.3)]
    quantity = Query(
        "survival" if cause is None else "incidence",
        np.array([[1.5, 0.5, 20]]),
        np.array([[given]]),
        False,
        cause=cause,
    )

    def laws(links):
        return [Law(families[0], links[:2]), Law(families[1], links[2:])]

    with np.errstate(all="ignore"):
        exact, rough = (
            quantity.unbounded(laws(links), 2),
            differenced(lambda links: quantity.unbounded(laws(links)).value, links, 2),
        )
    for ours, theirs in zip(exact.parts, rough.parts, strict=True):
        assert_allclose(ours, theirs, atol=1e-3)


def test_each_cause_is_fitted_with_the_others_censored(table, risks):
    alone = nhsurv.NHModel.from_formula("t ~ x", table, status=table["cause"] == 2).fit()
    assert_allclose(risks.fits[2].params, alone.params)
    assert risks.llf == risks.log_likelihood_ == pytest.approx(risks.fits[1].llf + alone.llf)
    assert risks.aic == pytest.approx(12 - 2 * risks.llf)
    words = nhsurv.competing_risks("t ~ x", table, "mode", {"wear": "weibull", "shock": "nh"}, censored="running")
    assert words.llf == pytest.approx(risks.llf)
    assert "shock: nh" in " ".join(str(words.summary()).split())
    assert risks.estimates.loc[(2, "x"), "se"] == pytest.approx(alone.bse["x"])


def test_incidences_and_survival_sum_to_one(risks):
    for options in ({}, {"given": 0.7}, {"average": True}):
        options |= {"times": [0, 0.3, 1, 5, 1e6, np.inf]}
        parts = [risks.get_prediction(NEW, cause=cause, **options).predicted for cause in (1, 2)]
        assert_allclose(sum(parts) + risks.get_prediction(NEW, "survival", **options).predicted, 1, atol=1e-12)
        assert (np.diff(np.reshape(parts, (-1, 6))) >= 0).all()


def test_the_profile_interval_agrees_with_one_written_by_hand(table):
    risks = nhsurv.competing_risks(table["t"], cause=table["cause"], family="exponential")
    assert isinstance(risks.fits[1], nhsurv.FamilyFitter)
    events, exposure = table["cause"].value_counts()[[1, 2]].to_numpy(), table["t"].sum()

    def incidence(rates):
        return rates[0] / rates.sum() * -np.expm1(-2 * rates.sum())

    def room(links):
        return stats.chi2.ppf(0.95, 1) / 2 - risks.llf + events @ links - exposure * np.exp(links).sum()

    ends = [
        side
        * optimize.minimize(
            lambda links, side=side: side * incidence(np.exp(links)),
            np.log(events / exposure),
            constraints={"type": "ineq", "fun": room},
            tol=1e-10,
        ).fun
        for side in (1, -1)
    ]
    found = risks.get_prediction(cause=1, times=2, interval="profile")
    assert found.predicted == pytest.approx(incidence(events / exposure))
    assert_allclose(found.conf_int()[0], ends, atol=0.01 * np.ptp(ends))


def test_averages_and_contrasts(table, risks):
    each = risks.get_prediction(NEW, cause=1, times=2).predicted
    assert risks.get_prediction(NEW, cause=1, times=2, average=True, agg_weights=[1, 3]).predicted == pytest.approx(
        each @ [0.25, 0.75]
    )
    for contrast, value, null in (("difference", each[0] - each[1], 0), ("ratio", each[0] / each[1], 1)):
        row = risks.get_prediction(NEW[:1], cause=1, times=2, versus=NEW[1:], contrast=contrast).summary_frame().iloc[0]
        assert row["predicted"] == pytest.approx(value)
        assert null < row["ci_lower"] < value < row["ci_upper"]
        assert row["pvalue"] < 0.05


def test_options_are_passed_on_for_all_causes_or_by_cause(table):
    rows = table.assign(start=table["t"] / 3, w=1 + np.arange(150) % 2)
    options = {"entry": "start", "freq_weights": "w", "strata": "arm", "family": "weibull"}
    risks = nhsurv.competing_risks("t ~ x", rows, effect={1: "hazard"}, fixed={2: {"x": 0}}, **options)
    for cause, own in ((1, {"effect": "hazard"}), (2, {"fixed": {"x": 0}})):
        alone = nhsurv.FamilyModel.from_formula("t ~ x", rows, status=rows["cause"] == cause, **options, **own).fit()
        pd.testing.assert_series_equal(risks.fits[cause].params, alone.params)


def test_blank_causes(table):
    blank = table.assign(mode=table["mode"].where(table["cause"] > 0))
    whole = nhsurv.competing_risks("t ~ x", blank, "mode", "exponential", censored=None)
    assert whole.llf == pytest.approx(nhsurv.competing_risks("t ~ x", table, family="exponential").llf)
    with pytest.raises(nhsurv.DataError, match=r"censored=None if that is a blank.*censored=\[\]"):
        nhsurv.competing_risks("t ~ x", blank, "mode", "exponential")
    dropped = nhsurv.competing_risks("t ~ x", blank, "mode", "exponential", censored=[], missing="drop")
    assert dropped.dropped == (table["cause"] == 0).sum()


def test_what_would_be_wrong_is_refused_by_name(table, risks):
    rare = table.assign(mode=["leak", *table["mode"][1:]])
    for rows, options, message in (
        (rare, {"cause": "mode", "censored": "running"}, "Cause 'leak': There are too few events"),
        (table, {"cause": "mode"}, "censored="),
        (table.assign(cause=1), {"censored": None}, "at least two causes"),
        (table, {"family": {1: "nh"}}, "no entry for the cause 2"),
        (table, {"family": {1: "nh", 2: "nh", 3: "nh"}}, "cause 3"),
        *((table, {name: "t"}, f"combined with {name}") for name in ("upper", "right_truncation", "background")),
    ):
        with pytest.raises(ValueError, match=message):
            nhsurv.competing_risks("t ~ x", rows, **options)
    with pytest.raises(ValueError, match="needs cause="):
        risks.get_prediction(NEW, times=1)


def test_a_stored_fit_is_plain_data_and_predicts(risks):
    stored = pickle.dumps(risks)
    ours = {each for _, each, _ in pickletools.genops(stored) if str(each).startswith(("nhsurv", "pandas"))}
    assert ours == {"nhsurv._storage"}
    before, after = (
        each.get_prediction(NEW, cause=2, times=1).summary_frame() for each in (risks, pickle.loads(stored))
    )
    pd.testing.assert_frame_equal(before, after)


def test_the_plot_averages_each_group(table, risks):
    line = risks.plot(by="arm", times=[0.5, 2.0], alpha=None).get_lines()[0]
    average = risks.get_prediction(table[~table["arm"]], cause=1, times=[0.5, 2.0], average=True)
    assert_allclose(line.get_ydata(), average.predicted, rtol=1e-5)


def test_a_cause_fitted_again_still_knows_who_failed_of_the_others(risks, table):
    robust = risks.fits[1].model.fit(cov_type="HC0")
    assert nhsurv.forecast(robust, np.inf, rng=0)["expected"].item() == pytest.approx((table["cause"] == 0).sum())


def test_causes_wane_toward_their_namesakes_in_any_order(table):
    def fit(rows, order):
        return nhsurv.competing_risks("t ~ x", rows, cause=pd.Categorical(rows["mode"], order), censored="running")

    order = ["running", "shock", "wear"]
    treated, options = fit(table[:75], order), {"cause": "wear", "times": 3, "waning": (1, 2)}
    one, two = (treated.get_prediction(NEW, toward=fit(table[75:], each), **options) for each in (order, order[::-1]))
    assert_allclose(one.predicted, two.predicted)


def test_the_incidences_of_many_causes_are_those_of_quadrature():
    rng, shapes = np.random.default_rng(0), np.r_[np.linspace(0.6, 2, 7), 12]
    lives = rng.weibull(shapes, (600, 8)) * np.r_[np.full(7, 4.0), 1]
    risks = nhsurv.competing_risks(lives.min(axis=1), cause=lives.argmin(axis=1), family="weibull", censored=[])
    laws = [fit.get_distribution() for fit in risks.fits.values()]
    predictions = [risks.get_prediction(cause=cause, times=1.1, interval="wald") for cause in risks.fits]
    for cause in (0, 7):
        others = laws[:cause] + laws[cause + 1 :]
        times = np.linspace(0, 1, 4001)[1:] ** 4 * 1.1
        failed = np.r_[0, laws[cause].cdf(times)]
        spared = np.r_[1, np.prod([law.sf(times) for law in others], axis=0)]
        assert_allclose(predictions[cause].predicted, np.trapezoid(spared, failed), rtol=1e-5)
    total = sum(each.predicted for each in predictions)
    assert_allclose(total, risks.get_prediction(which="cdf", times=1.1).predicted, rtol=1e-12)


def test_a_comparison_of_one_causes_fits_gives_no_forecast(risks):
    with pytest.raises(nhsurv.DataError, match="one cause among competing risks"):
        nhsurv.forecast(nhsurv.Comparison.from_fits({"alone": risks.fits[1]}), 1)
