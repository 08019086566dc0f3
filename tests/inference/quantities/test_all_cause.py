"""All-cause predictions against survival curves and integrals written by hand from the life table."""

import pickle
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import nhsurv
from nhsurv import DataError, LifeTable

US = nhsurv.datasets.load_us_life_table()
TABLE = LifeTable(US, probability="q", by=["sex"])
YEARLY = US.pivot(index=["sex", "year"], columns="age", values="q")
NEW = pd.DataFrame({"arm": [0, 1], "age": [55.25, 81.0], "year": [2001.5, 2014.0], "sex": ["female", "male"]})


def constant(hazard, **options):
    return LifeTable({"age": [0], "hazard": [hazard]}, hazard="hazard", **options)


@cache
def trial():
    rng = np.random.default_rng(3)
    rows = pd.DataFrame({"arm": np.arange(300) % 2, "age": rng.integers(50, 53, 300), "year": 2000, "sex": "male"})
    relapse = np.where(rng.random(300) < 0.3 + 0.2 * rows["arm"], np.inf, 2 * rng.weibull(1.5, 300))
    death = np.minimum(relapse, rng.exponential(100, 300))
    rows = rows.assign(t=np.minimum(death, 8), e=death < 8)
    return rows.assign(background=TABLE.hazard(rows, "t"))


@cache
def fitted(family, cure=None, formula="t ~ arm"):
    options = {"status": "e", "background": "background", "family": family, "cure": cure}
    return nhsurv.FamilyModel.from_formula(formula, trial(), **options).fit()


def by_hand(results, position):
    """The all-cause survival and hazard of a new row, and the times at which the hazard steps."""
    row, net = NEW.iloc[position], results.get_distribution(NEW.iloc[[position]])
    steps = np.unique([0, *(np.arange(1, 75) - row["age"] % 1), *(np.arange(1, 75) - row["year"] % 1)])
    cells = [(min(int(row["year"] + t), 2017), min(int(row["age"] + t), 119)) for t in steps + 0.01]
    rates = np.array([-np.log1p(-YEARLY.loc[(row["sex"], year), age]) for year, age in cells])
    cumulative = np.r_[0, np.cumsum(rates[:-1] * np.diff(steps))]

    def survival(t):
        return net.sf(t) * np.exp(-np.interp(t, steps, cumulative))

    def hazard(t):
        return net.pdf(t) / net.sf(t) + rates[np.searchsorted(steps, t, "right") - 1]

    return survival, hazard, steps


def area(survival, steps, start, end):
    edges = np.unique(np.clip([*steps, *np.geomspace(1e-6, 1, 12)], start, end))
    return sum(integrate.fixed_quad(survival, low, high, n=12)[0] for low, high in pairwise(edges))


def predicted(results, which, rows=NEW, life_table=TABLE, **options):
    values = results.get_prediction(rows, which, life_table=life_table, **options).predicted
    return values if options.get("average") or "versus" in options else values.reshape(len(rows), -1)


@pytest.mark.parametrize(
    ("family", "cure", "given"), [("nh", None, 0), ("weibull", "mixture", 0), ("nhl", "nonmixture", 2.6)]
)
def test_every_quantity_ages_its_subject(family, cure, given):
    results, times, shares = fitted(family, cure), np.array([3.1, 10.0, 27.7]), np.array([0.05, 0.5, 0.99])
    ours = {
        which: predicted(results, which, given=given, times=times)
        for which in ("survival", "cdf", "cumhazard", "hazard", "density", "rmst")
    }
    means, quantiles = predicted(results, "mean", given=given), predicted(results, "quantile", given=given, q=shares)
    for row in range(len(NEW)):
        survival, hazard, steps = by_hand(results, row)
        start = survival(given).item()
        alive = survival(times) / start
        expected = {"survival": alive, "cdf": 1 - alive, "cumhazard": -np.log(alive), "hazard": hazard(times)}
        for which, values in (expected | {"density": alive * hazard(times)}).items():
            assert_allclose(ours[which][row], values, rtol=1e-9)
        assert_allclose(survival(quantiles[row]) / start, 1 - shares, rtol=1e-9)
        areas = [given + area(survival, steps, given, end) / start for end in (*times, np.inf)]
        assert_allclose([*ours["rmst"][row], *means[row]], areas, rtol=1e-5)


def test_a_table_without_deaths_gives_the_net_predictions():
    for results in (fitted("weibull"), fitted("weibull", "mixture")):
        for which, options in (("mean", {"given": 1}), ("rmst", {"times": 5}), ("quantile", {"q": [0, 0.2, 0.9, 1]})):
            net = predicted(results, which, life_table=None, **options)
            assert_allclose(predicted(results, which, life_table=constant(0), **options), net, rtol=1e-6)


def test_the_ends_of_time_and_missing_values():
    results = fitted("weibull", "mixture")
    assert predicted(results, "survival", times=[-1, 0, np.inf])[0].tolist() == [1, 1, 0]
    assert predicted(results, "density", times=[-1, np.inf])[0].tolist() == [0, 0]
    assert predicted(results, "quantile", q=[0, 1])[0].tolist() == [0, np.inf]
    assert predicted(results, "rmst", times=[0, 1], given=2)[0].tolist() == [0, 1]
    for name in ("arm", "age", "sex"):
        rows = NEW.assign(**{name: [None, NEW[name][1]]})
        for which, options in (("mean", {}), ("median", {}), ("hazard", {"times": 1}), ("survival", {"times": 1})):
            assert np.isnan(predicted(results, which, rows, **options)).ravel().tolist() == [True, False]


@pytest.mark.parametrize("interval", ["wald", "profile"])
def test_an_exponential_with_a_constant_table_has_closed_form_intervals(interval):
    results = fitted("exponential", formula="t ~ 1")
    rate = results.get_prediction(which="hazard", times=1, interval=interval)
    mean = results.get_prediction(NEW, "mean", life_table=constant(0.24, units_per_year=12), interval=interval)
    assert_allclose(mean.predicted, [1 / (rate.predicted[0] + 0.02)] * 2, rtol=1e-6)
    assert_allclose(mean.se[0], rate.se[0] * mean.predicted[0] ** 2, rtol=1e-4)
    assert_allclose(mean.conf_int()[1], 1 / (rate.conf_int()[0, ::-1] + 0.02), rtol=2e-3)


def test_averages_contrasts_and_draws():
    results, treated, untreated = fitted("weibull", "mixture"), NEW.assign(arm=1), NEW.assign(arm=0, age=60)
    alive, hazard = (predicted(results, which, times=9) for which in ("survival", "hazard"))
    assert_allclose(predicted(results, "marginal_hazard", times=9, average=True), np.average(hazard, weights=alive))
    gain = results.get_prediction(treated, "mean", versus=untreated, life_table=TABLE)
    expected = predicted(results, "mean", treated).mean() - predicted(results, "mean", untreated).mean()
    ((low, high),) = gain.conf_int()
    assert -np.inf < low < gain.predicted[0] == pytest.approx(expected) and expected < high < np.inf
    draws = nhsurv.bootstrap(results, 40, rng=0).draws(treated, "mean", versus=untreated, life_table=TABLE)
    assert draws.to_numpy().std() == pytest.approx(gain.se[0], rel=0.4)


def test_the_fitted_rows_serve_while_their_table_is_at_hand():
    results = fitted("exponential", formula="t ~ 1")
    expected = predicted(results, "mean", trial(), average=True)
    assert_allclose(predicted(results, "mean", None, average=True), expected)
    with pytest.raises(DataError, match="lack the column"):
        predicted(pickle.loads(pickle.dumps(results)), "mean", None, average=True)


def test_the_unit_of_time_and_the_host_change_nothing():
    days = LifeTable(US, probability="q", by="sex", units_per_year=365.25)
    rows = trial().assign(t=trial()["t"] * 365.25)
    rows["background"] = days.hazard(rows, "t")
    fitter = nhsurv.NHRegressionFitter().fit(rows, "t", "e", formula="arm", background_col="background")
    for which in ("mean", "median"):
        assert_allclose(predicted(fitter, which, life_table=days) / 365.25, predicted(fitted("nh"), which), rtol=1e-4)
    with pytest.raises(DataError, match="units_per_year"):
        predicted(fitter, "mean")


@pytest.mark.parametrize(
    ("rows", "which", "life_table", "message"),
    [
        (NEW, "cure", TABLE, "which='cure'.*life_table="),
        (NEW, "mean", US, "must be an nhsurv.LifeTable"),
        (NEW.drop(columns="sex"), "mean", TABLE, "lack the column 'sex'"),
    ],
)
def test_what_cannot_be_predicted_is_refused(rows, which, life_table, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fitted("exponential", formula="t ~ 1").get_prediction(rows, which, life_table=life_table)
