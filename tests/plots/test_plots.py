"""Plots show the right numbers, with labels."""

import lifelines
import numpy as np
import pytest
from helpers import dataset, mixed_bounds, simulated
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import nhsurv
from nhsurv import plots


def fits():
    table = mixed_bounds(simulated(600))
    return {
        "right": nhsurv.ENHFitter().fit(table["t"], table["e"], weights=table["w"]),
        "interval": nhsurv.ENHFitter().fit_interval_censoring(table["lower"], table["upper"]),
        "regression": nhsurv.NHModel.from_formula("t ~ x + g", table, status="e").fit(),
        "late": nhsurv.NHRegressionFitter().fit(table, "t", "e", formula="x + g", entry_col="entry"),
    }


@pytest.mark.parametrize("kind", ["right", "interval", "regression", "late"])
def test_every_plot_is_labelled_and_a_good_fit_looks_good(kind):
    fit = fits()[kind]
    for plot in (plots.survival, plots.hazard, plots.density, plots.qq, plots.pp, plots.ttt):
        ax = plt.figure().gca()
        assert plot(fit, ax=ax) is ax
        assert all([ax.get_xlabel(), ax.get_ylabel(), ax.get_legend().get_texts()])
    points = plots.pp(fit, ax=plt.figure().gca()).get_lines()[0]
    assert np.abs(points.get_xdata() - points.get_ydata()).max() < 0.12
    panel = plots.diagnostics(fit)
    assert panel.shape == (2, 3)
    panel[0, 0].figure.canvas.draw()


def test_the_steps_are_kaplan_meiers_by_group():
    table = simulated().assign(t=lambda rows: rows["t"].round(1) + 0.1)
    fit = nhsurv.NHModel.from_formula("t ~ g + x", table, status="e", entry="entry", freq_weights="w").fit()
    lines = {line.get_label(): line for line in plots.survival(fit, by="g").get_lines()}
    rows = table[table["g"] == "b"]
    curve = lifelines.KaplanMeierFitter().fit(rows["t"], rows["e"], entry=rows["entry"], weights=rows["w"])
    times, heights = lines["g = b: Kaplan-Meier"].get_data()
    assert_allclose(heights, curve.predict(times), atol=1e-12)
    fit = nhsurv.NHModel.from_formula("t ~ g + x", table, status="e", freq_weights="w").fit()
    lines = {
        line.get_label(): line for line in plots.survival(fit, by="g", alpha=None, ax=plt.subplots()[1]).get_lines()
    }
    times, heights = lines["g = b: nh fit"].get_data()
    assert_allclose(heights, np.average(fit.predict(rows, which="survival", times=times), axis=0, weights=rows["w"]))


def test_turnbulls_steps_maximise_the_likelihood():
    # The innermost intervals are (0, 1], (1, 2] and (2, 3]; the likelihood p1 (p1 + p2) (p2 + p3) p3 peaks at p2 = 0.
    fit = nhsurv.FamilyFitter("exponential").fit_interval_censoring([0, 0, 1, 2], [1, 2, 3, 3])
    assert_allclose(plots.survival(fit).get_lines()[1].get_ydata()[:4], [1, 0.5, 0.5, 0], atol=1e-3)


def test_total_time_on_test_follows_its_definition():
    time = np.sort(dataset("kevlar49").unique())
    ranks = np.arange(1, len(time) + 1)
    x, y = plots.ttt(time).get_lines()[0].get_data()
    assert_allclose([x[1:], y[1:]], [ranks / len(time), (np.cumsum(time) + (len(time) - ranks) * time) / time.sum()])


def test_qq_and_density_of_complete_data():
    time = np.sort(dataset("kevlar49").unique())
    fit = nhsurv.ENHFitter().fit(time)
    expected, observed = plots.qq(fit).get_lines()[0].get_data()
    assert_allclose(
        [expected, observed], [fit.distribution_.ppf((np.arange(len(time)) + 0.5) / len(time)), time], rtol=1e-8
    )
    assert sum(
        bar.get_width() * bar.get_height() for bar in plots.density(fit, ax=plt.figure().gca()).patches
    ) == pytest.approx(1)


def test_curves_for_new_rows_follow_the_style():
    fit, rows = fits()["regression"], simulated()[:2].set_axis(["$5 or $6", "_two"])
    with plt.rc_context({"axes.prop_cycle": plt.cycler(color=["teal", "olive"])}):
        ax = fit.plot_survival(rows, times=[1, 2])
    assert [line.get_color() for line in ax.get_lines()] == ["teal", "olive"]
    assert_allclose([line.get_ydata() for line in ax.get_lines()], fit.predict(rows, which="survival", times=[1, 2]))
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == [r"\$5 or \$6", "_two"]
    ax = fit.plot_hazard(times=[1, 2], ax=plt.figure().gca())
    density, survival = (fit.predict(which=which, times=[1, 2]).mean() for which in ("density", "survival"))
    assert len(ax.collections) == 1
    assert_allclose(ax.get_lines()[0].get_ydata(), density / survival)


def test_numbers_at_risk():
    table = simulated()
    fit = nhsurv.NHModel.from_formula("t ~ g", table, status="e", entry="entry", freq_weights="w").fit()
    ax = plots.survival(fit, by="g", alpha=None, at_risk=True)
    numbers = [(each.xy[0], int(each.get_text())) for each in ax.texts if each.get_text().isdigit()]
    rows = table[table["g"] == "a"]
    assert len(numbers) > 9
    for time, count in numbers[: len(numbers) // 3]:
        assert count == rows["w"][((rows["entry"] < time) | (rows["entry"] == 0)) & (rows["t"] >= time)].sum()


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_panels_with_numbers_at_risk_and_legends_beside_them_do_not_overlap(layout):
    fit = nhsurv.FamilyModel.from_formula("t ~ g", simulated(), status="e", family="weibull").fit()
    figure, grid = plt.subplots(2, 2, figsize=(8, 6), layout=layout)
    for ax in grid.flat:
        plots.survival(fit, by="g", at_risk=True, interval="wald", ax=ax)
    if layout is None:
        figure.tight_layout()
    figure.canvas.draw()
    boxes = [ax.get_tightbbox() for ax in grid.flat]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 4
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


@pytest.mark.parametrize(("draw", "method"), [(plots.survival, "sf"), (plots.hazard, "hazard"), (plots.density, "pdf")])
def test_distributions_are_drawn_by_themselves(draw, method):
    laws = [nhsurv.distributions.enh(0.5, 1, 2), nhsurv.distributions.signedgompertz(1, -0.5)]
    lines = draw(laws).get_lines()
    assert [line.get_label() for line in lines] == list(map(repr, laws))
    for line, law in zip(lines, laws, strict=True):
        assert_allclose(line.get_ydata(), getattr(law, method)(line.get_xdata()))
    assert draw({"mine": laws[0]}, times=7).get_lines()[-1].get_xdata()[-1] == 7
    with pytest.raises(ValueError, match="by describes a fit's data"):
        draw(laws[0], by="arm")


def test_a_log_logistic_is_straight_on_its_paper():
    ax = plots.probability(nhsurv.FamilyFitter("loglogistic").fit(dataset("wheaton")), paper="loglogistic")
    x, y = ax.transData.transform(ax.get_lines()[0].get_xydata()).T
    assert np.corrcoef(x, y)[0, 1] > 1 - 1e-12


def test_competing_risks_on_probability_paper():
    risks = nhsurv.competing_risks(np.arange(1.0, 13), cause=[0, 1, 2] * 4, family="exponential")
    times, failed = plots.probability(risks).get_lines()[0].get_data()
    assert_allclose(failed, -np.expm1(-8 / 78 * times))


def test_arms_that_were_fitted_apart_stack_their_numbers_at_risk():
    for arm, rows in simulated().groupby("g"):
        ax = plots.survival(nhsurv.NHFitter().fit(rows["t"], rows["e"], label=arm), at_risk=True, alpha=None)
    boxes = [each.get_window_extent() for each in ax.texts]
    assert {box.count_overlaps(boxes) for box in boxes} == {1}
    assert [each.get_text() for each in ax.texts if not each.get_text().isdigit()] == ["At risk", "a", "b", "c"]
    assert [each.get_text() for each in ax.get_legend().get_texts()][:2] == ["a: nh fit", "a: Kaplan-Meier"]


def test_a_group_without_failures_has_its_whole_band():
    life = 100 * np.random.default_rng(0).weibull(2, 100)
    life = np.r_[life, [np.inf] * 100]
    table = {"t": np.minimum(life, 150), "e": life < 150, "x": np.isinf(life) * 1}
    with pytest.warns(nhsurv.LimitWarning):
        fit = nhsurv.FamilyModel.from_formula("t ~ x", table, status="e", family="weibull").fit()
    band = plots.probability(fit, by="x", times=150).collections[1].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(1 - np.exp(-1.92 / 100), rel=0.01)


def test_inspections_that_differ_by_rounding_are_one():
    lower, counts = np.arange(13) / 10, np.array([2, 5, 5, 8, 14, 5, 10, 6, 7, 18, 23, 12, 35])
    fit = nhsurv.NHFitter().fit_interval_censoring(lower, np.r_[lower[:-1] + 0.1, np.inf], weights=counts)
    assert_allclose(plots.probability(fit, alpha=None).get_lines()[1].get_ydata(), counts.cumsum()[:-1] / 150)


def test_a_test_without_failures_shows_its_bound():
    with pytest.warns(nhsurv.LimitWarning):
        passed = nhsurv.FamilyFitter("weibull", fixed={"alpha": 2}).fit([1000], [0], weights=[10])
    times, shares = plots.probability(passed, alpha=0.1, ax=plt.figure().gca()).lines[0].get_data()
    assert_allclose(shares, 1 - 0.1 ** ((times / 1000) ** 2 / 10))
    highest = -np.log(0.025) * 2 / (10 * 1000)
    assert_allclose(plots.hazard(passed, ax=plt.figure().gca()).get_ylim(), [0, 1.05 * highest])


def test_a_mean_hazard_is_not_drawn_where_nobody_is_at_risk():
    table = simulated(200).assign(entry=0.0)
    gap = table["t"].max() + np.array([0.0, 2.0])
    table.loc[::2, ["entry", "t"]] += gap[1]
    fit = nhsurv.FamilyModel.from_formula("t ~ x", table, status="e", entry="entry", family="exponential").fit()
    times, hazards = plots.hazard(fit, ax=plt.figure().gca()).lines[0].get_data()
    assert np.nanmin(hazards) > 0
    assert np.isnan(hazards[np.abs(times - gap.mean()).argmin()])
