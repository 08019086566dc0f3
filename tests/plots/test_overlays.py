"""A fit's curves over the data's: which rows they stand for, and what the options of a fit do to them."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from helpers import simulated
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import stats

import nhsurv
from nhsurv import plots

CHECKS = (plots.survival, plots.hazard, plots.density, plots.qq, plots.pp, plots.ttt, plots.probability)


def weibull(formula, table, **options):
    return nhsurv.FamilyModel.from_formula(formula, table, family="weibull", **options).fit()


def drawn(plot, *arguments, **keywords):
    """Each line's points, by label."""
    ax = plot(*arguments, **keywords, ax=plt.figure().gca())
    plt.close(ax.figure)
    return {line.get_label(): line.get_xydata() for line in ax.get_lines()}


def assert_same(one, two):
    assert one.keys() == two.keys()
    for label in one:
        assert_allclose(one[label], two[label], rtol=1e-4, atol=1e-9, err_msg=label)


def gap(lines, data="Kaplan-Meier", fit="weibull fit"):
    return np.abs(np.interp(lines[data][:, 0], *lines[fit].T) - lines[data][:, 1]).max()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_every_row_counts_whatever_their_order():
    rng, arm = np.random.default_rng(0), np.arange(4000) % 2
    table = pd.DataFrame({"t": rng.weibull(1.5, 4000) * np.exp(1.5 * arm), "arm": arm, "w": 1})
    table.loc[[1, 3], "w"] = 500
    fit, shuffled = (
        weibull("t ~ arm", rows, freq_weights="w") for rows in (table, table.sample(frac=1, random_state=0))
    )
    expected = np.average(fit.predict(table, which="survival", times=2.0), weights=table["w"])
    assert drawn(plots.survival, fit, times=[2])["weibull fit"][0, 1] == pytest.approx(expected)
    for plot in CHECKS:
        assert_same(drawn(plot, fit), drawn(plot, shuffled))


def test_inspection_counts_that_follow_the_law_lie_on_it():
    ends, truth = np.array([0, 12, 24, 36, 48, 60, np.inf]), stats.weibull_min(1.5, scale=40)
    shares = np.diff(truth.cdf(ends))
    fit = nhsurv.FamilyFitter("weibull").fit_interval_censoring(ends[:-1], ends[1:], weights=1000 * shares)
    assert_allclose(drawn(plots.qq, fit)["Data"].T, [ends[1:-1]] * 2, rtol=1e-4)
    assert_allclose(drawn(plots.pp, fit)["Data"].T, [truth.cdf(ends[1:-1])] * 2, rtol=1e-4)
    assert_allclose(drawn(plots.probability, fit)["Data"].T, [ends[1:-1], truth.cdf(ends[1:-1])])
    assert_allclose(drawn(plots.hazard, fit)["Data, by interval"][:-1, 1], -np.diff(truth.logsf(ends[:-1])) / 12)
    bars = [(bar.get_x(), bar.get_width(), bar.get_height()) for bar in plots.density(fit).patches]
    assert_allclose(np.transpose(bars), [ends[:-2], [12] * 5, shares[:-1] / 12])


def test_groups_keep_their_order_and_their_rows():
    table = simulated(90)
    table["dose"] = pd.Categorical.from_codes(np.arange(90) % 3, ["low", "mid", "high"], ordered=True)
    table.loc[[4, 50], "x"] = np.nan
    table.index = np.arange(90) // 2
    fit, complete = weibull("t ~ x", table, status="e"), table.dropna().reset_index(drop=True)
    assert legend(plots.survival(fit, by="dose"))[:3] == ["dose = low", "dose = mid", "dose = high"]
    expected = drawn(plots.survival, weibull("t ~ x", complete, status="e"), by="dose")
    for by in ("dose", table["dose"], table["dose"][table["x"].notna().to_numpy()]):
        assert_same(drawn(plots.survival, fit, by=by), expected)
    assert_allclose(
        drawn(plots.survival, fit, by=table["dose"].to_numpy())["mid: weibull fit"],
        expected["dose = mid: weibull fit"],
        rtol=1e-4,
    )
    with pytest.raises(nhsurv.DataError, match="different row labels"):
        plots.survival(fit, by=table["dose"][::-1])
    assert "missing" in legend(plots.survival(fit, by=np.where(table["z"] > 0, 1.0, np.nan)))


def test_times_is_a_horizon_or_the_times_themselves():
    table = simulated()
    ranked = nhsurv.compare(formula="t ~ g", data=table, status="e", families=["weibull", "loglogistic"])
    for plot in (plots.survival, plots.hazard, plots.density, plots.probability):
        assert drawn(plot, ranked.fits["weibull"], times=40)["weibull fit"][-1, 0] == pytest.approx(40)
    lines = drawn(ranked.plot, which="cdf", by="g", times=[0.5, 0.2])
    assert len(lines) == 3 * 3
    assert all(line[:, 0].max() == 0.5 for line in lines.values())
    label = next(label for label in lines if label.startswith("g = b: weibull"))
    assert_allclose(
        lines[label][:, 1], ranked.fits["weibull"].predict({"g": "b"}, which="cdf", times=[0.2, 0.5]).squeeze()
    )
    with pytest.raises(ValueError, match="times must be"):
        plots.survival(ranked.best, times=np.inf)


def test_a_regressions_hazard_is_that_of_its_population():
    rng, x = np.random.default_rng(1), np.arange(20_000) % 2
    fit = weibull("t ~ x", pd.DataFrame({"t": rng.exponential(np.exp(2.0 * x)), "x": x}))
    lines = drawn(plots.hazard, fit, times=8, alpha=None)
    times, rates = lines["weibull fit"].T[0], np.exp([[0.0], [-2.0]])
    truth = np.average(rates + 0 * times, axis=0, weights=np.exp(-rates * times))
    assert_allclose(lines["weibull fit"][:, 1], truth, rtol=0.06)
    assert gap(lines, "Data, smoothed") < 0.04


def test_late_entry_starts_both_curves_at_the_first_entry():
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"t": 70 * rng.weibull(4, 4000), "entry": rng.choice([60.0, 65.0], 4000)}).query("t > entry")
    lines = drawn(plots.survival, weibull("t ~ 1", table, entry="entry"))
    assert_allclose(lines["weibull fit"][0], [60, 1])
    assert gap(lines) < 0.03


@pytest.mark.parametrize("formula", ["t ~ 1", "t ~ x"])
def test_right_truncation_is_allowed_for_by_both_curves(formula):
    rng, x = np.random.default_rng(3), np.arange(8000) % 2 * ("x" in formula)
    table = pd.DataFrame({"t": 2 * rng.weibull(2, 8000) * np.exp(x), "limit": rng.uniform(0, 3, 8000), "x": x})
    fit = weibull(formula, table.query("t <= limit"), right_truncation="limit")
    assert gap(drawn(plots.survival, fit), "Lynden-Bell") < 0.06
    assert list(drawn(plots.hazard, fit, alpha=None)) == ["weibull fit"]
    assert np.abs(np.diff(drawn(plots.pp, fit)["Events"])).max() < 0.04


def split(table, cut):
    """Each row as two spells, where it lasts beyond the cut."""
    table = table.assign(id=np.arange(len(table)), start=0.0)
    long = table[table["t"] > cut]
    return pd.concat([table.drop(long.index), long.assign(t=cut, e=0), long.assign(start=cut)], ignore_index=True)


@pytest.mark.parametrize("formula", ["t ~ 1", "t ~ x"])
@pytest.mark.parametrize("censored", [True, False])
def test_splitting_follow_up_changes_nothing(formula, censored):
    table = simulated(80).assign(e=lambda rows: rows["e"] if censored else 1)
    whole = weibull(formula, table, status="e")
    spells = weibull(formula, split(table, 0.4), status="e", entry="start", subject="id")
    for one, two in zip(plots.diagnostics(whole).flat, plots.diagnostics(spells).flat, strict=True):
        assert legend(one) == legend(two)
        for first, second in zip(one.get_lines(), two.get_lines(), strict=True):
            assert_allclose(*(np.sort(line.get_xydata(), axis=0) for line in (first, second)), rtol=1e-3, atol=1e-5)
    assert_allclose(*(nhsurv.goodness_of_fit(fit, 0)["statistic"] for fit in (whole, spells)), rtol=1e-3)


def test_the_curve_follows_covariates_that_change():
    rng = np.random.default_rng(4)
    hazard_met = rng.standard_exponential(3000)  # at the rate 0.2 until time 1, and 2 from then on
    spells = split(pd.DataFrame({"t": np.minimum(hazard_met / 0.2, 1 + np.abs(hazard_met - 0.2) / 2), "e": 1}), 1.0)
    spells["t"] = np.where(spells["start"] == 0, np.minimum(spells["t"], 1.0), spells["t"])
    fit = weibull("t ~ start", spells, status="e", entry="start", subject="id", effect="hazard")
    assert gap(drawn(plots.survival, fit)) < 0.03


def test_recurrent_events_are_drawn_to_the_first():
    rng = np.random.default_rng(5)
    ends = np.cumsum(rng.exponential(size=(800, 6)) / rng.gamma(2, 0.5, (800, 1)), axis=1)
    table = pd.DataFrame({"start": np.c_[np.zeros(800), ends[:, :-1]].ravel(), "end": ends.ravel()})
    table = table.assign(id=table.index // 6, e=table["end"] < 3, t=table["end"].clip(upper=3)).query("start < 3")
    lines = drawn(
        plots.survival, weibull("t ~ 1", table, status="e", entry="start", frailty="id", recurrent=True), alpha=None
    )
    first = lifelines.KaplanMeierFitter().fit(ends[:, 0].clip(max=3), ends[:, 0] < 3)
    assert_allclose(lines["Kaplan-Meier"][:, 1], first.predict(lines["Kaplan-Meier"][:, 0]), atol=1e-12)
    assert gap(lines) < 0.04


@pytest.mark.parametrize("options", [{"cure": "mixture"}, {"strata": "g"}, {"frailty": "site"}, {}], ids=str)
def test_every_check_takes_the_options_of_a_fit(options):
    rng = np.random.default_rng(6)
    table = simulated(500).assign(site=np.arange(500) // 5)
    time = rng.weibull(1.5, 500) * np.exp(0.5 * table["x"])
    if "cure" in options:
        time[:300] = np.inf
    if "frailty" in options:
        time /= rng.gamma(1, 1, 100)[table["site"]] ** (1 / 1.5)
    model = nhsurv.FamilyModel.from_formula(
        "t ~ x", table.assign(t=time.clip(upper=6), e=time < 6), family="weibull", status="e", **options
    )
    fit = model.fit() if options else model.fit_regularized(alpha=0.01)
    panel = plots.diagnostics(fit)
    assert len(panel[0, 0].collections) == bool(options)  # a penalised fit has no band
    assert all(len(ax.get_lines()[0].get_xdata()) > 50 for ax in panel.flat)
    name = f"weibull with {options['cure']} cure fit" if "cure" in options else "weibull fit"
    assert gap(drawn(plots.survival, fit, alpha=None), fit=name) < 0.06
    assert np.abs(np.diff(drawn(plots.pp, fit)["Events"])).max() < 0.06


def test_an_excess_hazard_is_never_drawn_over_all_cause_data():
    fit = weibull("t ~ x", simulated().assign(population=0.1), status="e", background="population")
    for plot in (plots.survival, plots.hazard, plots.density):
        with pytest.warns(UserWarning, match="background=.*life_table="):
            assert list(drawn(plot, fit)) == ["weibull fit"]
    for check in (plots.pp, plots.qq, plots.ttt, plots.probability, plots.diagnostics, nhsurv.goodness_of_fit):
        with pytest.raises(nhsurv.DataError, match="background"):
            check(fit)


def test_a_life_table_brings_the_fit_back_to_the_data():
    rng, age = np.random.default_rng(7), np.repeat([40, 80], 1000)
    table = nhsurv.LifeTable({"age": [0, 70], "rate": [0.02, 0.5]}, hazard="rate")
    time = np.minimum(3 * rng.weibull(1.5, 2000), rng.exponential(np.where(age < 70, 50, 2)))
    rows = pd.DataFrame({"t": time, "age": age})
    fitter = nhsurv.FamilyFitter("weibull").fit(rows["t"], background=table.hazard(rows, "t"))
    lines = drawn(plots.survival, fitter, by="age", life_table=table, data=rows, alpha=None)
    for group in ("age = 40", "age = 80"):
        assert gap(lines, f"{group}: Kaplan-Meier", f"{group}: weibull fit") < 0.04
    with pytest.raises(nhsurv.DataError, match="age"):
        plots.survival(fitter, life_table=table)


def test_incidences_are_drawn_over_aalen_johansen():
    times = np.random.default_rng(8).exponential([3, 1, 2], (2000, 3))
    rows = pd.DataFrame({"t": times.min(axis=1), "cause": times.argmin(axis=1), "g": np.arange(2000) % 2})
    lines = drawn(nhsurv.competing_risks("t ~ g", rows, cause="cause", family="exponential").plot, by="g")
    assert len(lines) == 2 * 2 * 2
    for name in ("g = 0: 1", "g = 1: 2"):
        assert gap(lines, f"{name}: Aalen-Johansen", f"{name}: fit") < 0.04


def test_groups_of_two_columns_and_a_hazard_without_the_data():
    fit = weibull("t ~ 1", simulated(), status="e")
    assert legend(plots.survival(fit, by=["g", "w"]))[:2] == ["g, w = a, 1", "g, w = a, 2"]
    whole = drawn(plots.hazard, fit)["weibull fit"]
    fit.remove_data()  # which rounds the longest time up to three digits
    assert_allclose(drawn(plots.hazard, fit)["weibull"], whole, rtol=0.01)
    assert_allclose(drawn(plots.hazard, fit, times=whole[:, 0])["weibull"], whole)


def test_a_table_that_does_not_match_the_fitted_rows_is_noticed():
    table = simulated(60)
    fit = weibull("t ~ x", table.set_axis(np.arange(60) % 30), status="e")
    for options in ({"by": "g", "data": table}, {"by": table["g"]}):
        with pytest.raises(nhsurv.DataError, match="different row labels"):
            plots.survival(fit, **options)
    with pytest.raises(nhsurv.DataError, match="differs from the fitted times"):
        plots.survival(weibull("t ~ x", table, status="e"), by="g", data=table.sort_values("t", ignore_index=True))
