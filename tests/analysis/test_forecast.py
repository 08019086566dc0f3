"""Failures to come."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import EVENTS, TIMES, simulated
from numpy.testing import assert_allclose
from scipy import stats

import nhsurv


def test_with_known_parameters_the_count_is_a_sum_of_binomials():
    fit = nhsurv.FamilyFitter("weibull", fixed={"alpha": 2, "lambda": 0.1}).fit(TIMES, EVENTS)
    ages, counts = np.array([0, 5, 30]), np.array([300, 100, 50])
    chances = 1 - fit.distribution_.sf(ages + 2) / fit.distribution_.sf(ages)
    masses = [
        stats.binom.pmf(np.arange(count + 1), count, chance) for count, chance in zip(counts, chances, strict=True)
    ]
    below = np.cumsum(np.convolve(np.convolve(*masses[:2]), masses[2]))
    found = nhsurv.forecast(fit, [2, 0, np.inf], ages=ages, counts=counts, rng=0)
    assert found.loc[2, "expected"] == pytest.approx(counts @ chances)
    assert_allclose(found.loc[2, ["lower", "upper"]], np.searchsorted(below, [0.025, 0.975]), atol=1)
    assert found.loc[[0, np.inf]].to_numpy().tolist() == [[0, 0, 0], [450, 450, 450]]
    bound = nhsurv.forecast(fit, 2, ages=ages, counts=counts, side="upper", rng=0)
    assert_allclose(bound[["lower", "upper"]].iloc[0], [0, np.searchsorted(below, 0.95)], atol=1)


def test_the_interval_includes_the_uncertain_rate():
    # Rare failures in a large fleet, where the exact predictive law is nearly negative binomial.
    fit = nhsurv.FamilyFitter("exponential").fit([50, 100], [1, 0], weights=[20, 100_000])
    found = nhsurv.forecast(fit, 500, rng=0).iloc[0]
    assert found["expected"] == pytest.approx(100, rel=0.002)
    assert_allclose(found[["lower", "upper"]], stats.nbinom.ppf([0.025, 0.975], 20.3, 1 / 6), rtol=0.05)


def test_at_a_limit_the_interval_reaches_back_into_the_family():
    fit = nhsurv.NHFitter().fit(range(1, 11))
    found = nhsurv.forecast(fit, 15, ages=0, counts=10**6, rng=0).iloc[0]
    assert 1 - found["lower"] / 10**6 == pytest.approx(0.1212, rel=0.05)


def test_the_own_survivors_go_by_subject_with_counts_covariates_and_cure():
    table = simulated(120).assign(id=range(120), start=0.0)
    spells = pd.concat([table.assign(t=table["t"] / 2, e=0), table.assign(start=table["t"] / 2)], ignore_index=True)
    fit = nhsurv.FamilyModel.from_formula(
        "t ~ x", spells, status="e", entry="start", subject="id", freq_weights="w", family="exponential", cure="mixture"
    ).fit()
    alive = table[table["e"] == 0]
    values = fit._core.values()
    rate, cured = values["lambda"] * np.exp(-values["x"] * alive["x"]), values["cure"]
    now, later = (cured + (1 - cured) * np.exp(-rate * (alive["t"] + ahead)) for ahead in (0, 3))
    found = nhsurv.forecast(fit, 3, rng=0)
    assert found["expected"].item() == pytest.approx(alive["w"] @ (1 - later / now))
    pd.testing.assert_frame_equal(found, nhsurv.forecast(fit, 3, exog=alive[::-1], ages="t", counts="w", rng=0))


def test_what_cannot_be_forecast_is_refused_by_name():
    table = simulated(60).assign(group=np.arange(60) % 6, population=0.01)

    def fit(terms="1", **options):
        return nhsurv.FamilyModel.from_formula(f"t ~ {terms}", table, family="exponential", **options).fit()

    for fitted, options, message in (
        (fit(), {}, "Every subject"),
        (fit(status="e", frailty="group"), {}, "frailty"),
        (fit(status="e", background="population"), {}, "background"),
        (fit(status="e", sample_weights="w"), {}, "Sampling weights"),
        (nhsurv.NHRegressionFitter(penalizer=0.1).fit(table, "t", "e", formula="x"), {}, "penalty"),
        (fit("x"), {"ages": 1}, "exog="),
        (fit(), {"ages": [1, 2], "counts": [1, 2, 3]}, "ages has 2, counts has 3"),
        (fit(), {"ages": np.nan}, "ages must"),
        (fit(), {"ages": 1, "counts": 0.5}, "whole numbers"),
    ):
        with pytest.raises(ValueError, match=message):
            nhsurv.forecast(fitted, 1, **options)


def test_units_that_enter_later_and_a_warranty_that_ends():
    fit = nhsurv.FamilyFitter("weibull", fixed={"alpha": 2, "lambda": 0.02}).fit([10, 20, 30])
    coming = nhsurv.forecast(fit, [2, 12, 100], ages=[-3, 20, 40], counts=[500, 80, 7], until=36, rng=0)
    law = stats.weibull_min(2, scale=50)
    expected = 500 * law.cdf([0, 9, 36]) + 80 * (1 - law.sf([22, 32, 36]) / law.sf(20))
    assert_allclose(coming["expected"], expected)
    assert (coming["lower"] <= expected).all() and (expected <= coming["upper"]).all()


def test_competing_risks_in_total_and_by_cause():
    risks = nhsurv.competing_risks(np.arange(1.0, 13), cause=[0, 1, 1, 2] * 3, family="exponential")
    total, first = (nhsurv.forecast(risks, 5, cause=each, rng=0)["expected"].item() for each in (None, 1))
    assert (total, first) == pytest.approx(np.array([1, 2 / 3]) * 3 * -np.expm1(-5 * 9 / 78))
    for own_fit in (risks.fits[1], pickle.loads(pickle.dumps(risks.fits[1]))):
        with pytest.raises(nhsurv.DataError, match="competing_risks, with cause="):
            nhsurv.forecast(own_fit, 5, ages=0)
    for repair in ("new", "minimal"):  # the same, for constant hazards
        found = nhsurv.forecast(risks, 50, cause=1, repair=repair, rng=0)
        assert found["expected"].item() == pytest.approx(3 * 50 * 6 / 78, rel=1e-3)
    drawn = nhsurv.bootstrap(risks, 20, rng=0)
    rates = drawn.samples.dropna().sum(axis=1)
    assert_allclose(drawn.draws(which="mean").dropna().iloc[:, 0], 1 / rates, rtol=1e-6)


@pytest.mark.parametrize("family", ["lognormal", "frechet"])
def test_more_units_do_not_lower_the_limit_of_a_group_without_failures(family):
    rng = np.random.default_rng(0)
    life = 5 * rng.weibull(2, 60)
    table = pd.DataFrame({"t": np.r_[life.clip(max=6), rng.uniform(2, 6, 30)], "e": np.r_[life < 6, np.zeros(30)]})
    table["design"] = np.repeat(["old", "new"], [60, 30])
    fit = nhsurv.FamilyModel.from_formula("t ~ 1", table, status="e", family=family, strata="design").fit()
    alone, with_old = (
        nhsurv.forecast(fit, 3, ages=0, counts=[1000, old], exog={"design": ["new", "old"]}, rng=1)["upper"].item()
        for old in (0, 10)
    )
    assert 30 < alone <= with_old <= alone + 12


def test_units_that_fail_repeatedly_go_on_after_their_last_failure():
    spells = {"entry": [0, 1, 0, 2], "subject": [1, 1, 2, 2]}
    fit = nhsurv.FamilyFitter("weibull", fixed={"alpha": 2}).fit([1, 4, 2, 5], [1, 0, 1, 1], **spells)
    rate = 3 / (4**2 + 5**2)
    assert nhsurv.forecast(fit, 2, rng=0)["expected"].item() == pytest.approx(rate * (6**2 - 4**2 + 7**2 - 5**2))
    once = nhsurv.forecast(fit, 2, repair="none", rng=0)
    assert once["expected"].item() == pytest.approx(1 - np.exp(-rate * (6**2 - 4**2)))


def known(family, **values):
    return nhsurv.FamilyFitter(family, fixed=values).fit(TIMES, EVENTS)


def test_with_minimal_repair_the_count_is_poisson():
    fit = known("weibull", alpha=2, **{"lambda": 0.1})
    found = nhsurv.forecast(fit, [10, np.inf], ages=[-4, 20], counts=[30, 5], until=25, repair="minimal", rng=0)
    means = np.array([30 * 0.6**2 + 5 * (2.5**2 - 4), 30 * 2.5**2 + 5 * (2.5**2 - 4)])
    assert_allclose(found["expected"], means)
    assert_allclose(found[["lower", "upper"]], stats.poisson.ppf([0.025, 0.975], means[:, None]), atol=1)
    assert nhsurv.forecast(fit, 10, ages=0, repair="minimal", side="lower")["upper"].item() == np.inf


@pytest.mark.parametrize("shape", [0.6, 4])
def test_replacements_match_a_simulated_fleet(shape):
    rng, ages, horizons = np.random.default_rng(0), np.repeat([0.0, 1.5], 10), [0.3, 6]
    first = (ages**shape + rng.exponential(size=(4000, 20))) ** (1 / shape) - ages
    times = np.cumsum(np.concatenate([first[None], rng.weibull(shape, (30, 4000, 20))]), axis=0)
    counts = np.array([(times <= horizon).sum(axis=(0, 2)) for horizon in horizons])
    found = nhsurv.forecast(known("weibull", alpha=shape, **{"lambda": 1}), horizons, ages=ages, repair="new", rng=0)
    assert_allclose(found["expected"], counts.mean(axis=1), rtol=0.015)
    assert_allclose(found[["lower", "upper"]], np.quantile(counts, [0.025, 0.975], axis=1).T, atol=2)


def test_the_renewal_function_has_its_closed_form():
    times = np.array([0.01, 1, 40])
    fit = known("enh", alpha=1, beta=2, **{"lambda": 1})
    # The greater of two unit exponentials is the sum of two, with the rates 1 and 2.
    right = 2 / 3 * times - 2 / 9 * -np.expm1(-3 * times)
    assert_allclose(nhsurv.forecast(fit, times, ages=0, repair="new")["expected"], right, rtol=1e-3)
    for horizon, message in ((np.inf, "finite horizons"), (1e5, "at most 1,000")):
        with pytest.raises(nhsurv.DataError, match=message):
            nhsurv.forecast(fit, horizon, ages=0, repair="new")


@pytest.mark.parametrize("repair", ["new", "minimal"])
def test_the_interval_of_spares_includes_the_uncertain_rate(repair):
    fit = nhsurv.FamilyFitter("exponential").fit([50, 100], [1, 0], weights=[20, 10])
    found = nhsurv.forecast(fit, 1000, repair=repair, rng=0).iloc[0]
    assert_allclose(found, [100, *stats.nbinom.ppf([0.025, 0.975], 20.3, 1 / 6)], rtol=0.06)


def test_a_comparison_carries_the_disagreement_of_its_models():
    life = np.random.default_rng(3).weibull(1.5, 2000)
    ranked = nhsurv.compare(life.clip(max=0.25), life < 0.25, ["weibull", "loglogistic"])
    alone = pd.concat({name: nhsurv.forecast(fit, 3, rng=0) for name, fit in ranked.fits.items()})
    found = nhsurv.forecast(ranked, 3, rng=0).iloc[0]
    assert found["expected"] == pytest.approx(ranked.table["weight"].to_numpy() @ alone["expected"])
    assert found["lower"] < alone["expected"].min() < alone["expected"].max() < found["upper"]
    assert found["upper"] - found["lower"] > (alone["upper"] - alone["lower"]).max()


def test_frail_units_go_on_at_the_rate_that_their_histories_show():
    rng = np.random.default_rng(0)
    events = rng.poisson(40 * rng.gamma(1, 1, 8))
    ends = [np.linspace(0, 1, count + 2) for count in events]
    spells = pd.concat(pd.DataFrame({"id": unit, "a": each[:-1], "b": each[1:]}) for unit, each in enumerate(ends))
    fit = nhsurv.FamilyFitter("exponential", recurrent=True)
    fit.fit(spells["b"], spells["b"] < 1, entry=spells["a"], frailty=spells["id"])
    # The same units for as long again: the total is as uncertain as a Poisson count's rate, however they differ.
    found, total = nhsurv.forecast(fit, 1, rng=0).iloc[0], events.sum()
    assert_allclose(found, [total, *stats.nbinom.ppf([0.025, 0.975], total, 0.5)], rtol=0.02)
    others = nhsurv.forecast(fit, 1, ages=0, counts=8, rng=0).iloc[0]
    assert others["expected"] == pytest.approx(total, rel=1e-4) and others["upper"] > 1.8 * total


def test_before_an_uncertain_threshold_some_may_fail():
    life = 10 + 10 * np.random.default_rng(0).weibull(2.5, 40)
    fit = nhsurv.FamilyFitter(nhsurv.families.threshold("weibull")).fit(life)
    once, mended = (
        nhsurv.forecast(fit, 0.99 * fit.threshold_, ages=0, counts=10**5, repair=repair, rng=0).iloc[0]
        for repair in ("none", "minimal")
    )
    assert once["expected"] == 0 and once["upper"] > 100
    assert_allclose(mended, once, rtol=0.1)
