"""Probability paper and contrasts, and what makes any plot fit to print."""

import numpy as np
import pandas as pd
import pytest
from helpers import simulated
from matplotlib import colors
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import nhsurv
from nhsurv import plots


def assert_legend_covers_nothing(ax):
    ax.figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    assert box.x1 <= ax.figure.bbox.x1
    for line in ax.get_lines():
        path = line.get_transform().transform_path(line.get_path())
        assert not (path.intersects_bbox(box, filled=False) and box.overlaps(ax.bbox)), line.get_label()


@pytest.mark.parametrize("family", ["weibull", "lognormal", "loglogistic"])
def test_a_law_is_straight_on_its_own_paper(family):
    time = np.sort(nhsurv.datasets.load_kevlar49()["time"].unique())
    ax = plots.probability(nhsurv.FamilyFitter(family).fit(time))
    line, points = ax.get_lines()
    assert_allclose(points.get_data(), [time, (np.arange(len(time)) + 0.5) / len(time)])
    on_screen = ax.transData.transform(line.get_xydata()[line.get_ydata() < 0.9999])
    assert np.corrcoef(on_screen.T)[0, 1] == pytest.approx(1, abs=1e-10)
    assert {"1%", "10%", "50%", "90%"} <= {label.get_text() for label in ax.get_yticklabels()}
    assert len(ax.collections) == 1


def test_a_stress_level_without_failures_has_its_line():
    table = pd.DataFrame(
        {"t": [9, 9, 9, 4, 7, 9, 1, 2, 4], "e": [0, 0, 0, 1, 1, 0, 1, 1, 1], "volts": np.repeat([1, 2, 3], 3)}
    )
    ax = plots.probability(
        nhsurv.FamilyModel.from_formula("t ~ volts", table, status="e", family="weibull").fit(), "volts"
    )
    lines = {line.get_label(): line.get_ydata() for line in ax.get_lines()}
    assert [len(lines[f"volts = {volts}: Data"]) for volts in (1, 2, 3)] == [0, 2, 3]
    assert lines["volts = 1: weibull fit"][-1] > ax.get_ylim()[0]


def test_the_use_stress_has_its_line_within_the_frame():
    table = simulated().assign(level=lambda rows: rows["x"].round().clip(-1, 1))
    fit = nhsurv.FamilyModel.from_formula("t ~ level", table, status="e", family="lognormal").fit()
    ax = plots.probability(fit, "level", exog={"level": 9})
    times, shares = ax.get_lines()[-1].get_data()
    assert_allclose(shares, fit.get_distribution({"level": 9}).cdf(times))
    assert shares[0] < 0.02 and shares[-1] > 0.6 and ax.get_xlim() == (times[0], times[-1])
    assert (ax.get_legend().get_texts()[-1].get_text(), len(ax.collections)) == ("level = 9", 4)


def test_a_contrast_draws_the_prediction():
    table = simulated()
    fit = nhsurv.FamilyModel.from_formula("t ~ x", table, status="e", family="weibull", effect="hazard").fit()
    ax = plots.contrast(fit, {"x": 1}, {"x": 0}, times=5)
    assert_allclose(ax.get_lines()[0].get_ydata(), np.exp(fit.params["x"]))
    limits = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([limits.min(), limits.max()], np.exp(fit.conf_int().loc["x"]), rtol=1e-4)
    assert (ax.get_ylabel(), ax.get_yscale()) == ("Hazard ratio", "log")
    assert ax.get_ylim()[0] < limits.min() < 1 < ax.get_ylim()[1]

    higher = table.assign(x=table["x"] + 1)
    ax = plots.contrast(fit, higher, table, "rmst", contrast="difference", times=[1, 2], ax=plt.figure().gca())
    assert_allclose(
        ax.get_lines()[0].get_ydata(), fit.get_prediction(higher, "rmst", times=[1, 2], versus=table).predicted
    )


@pytest.mark.parametrize("groups", [2, 12])
def test_legends_cover_nothing_and_colours_do_not_repeat(groups):
    table = simulated(300)
    fit = nhsurv.FamilyModel.from_formula("t ~ x", table, status="e", family="weibull").fit()
    ax = plots.survival(fit, by=pd.qcut(table["x"], groups))
    assert len({colors.to_hex(line.get_color()) for line in ax.get_lines()}) == groups
    assert_legend_covers_nothing(ax)


def test_a_comparison_of_many_families_is_legible():
    families = [
        "weibull",
        "nh",
        "exponential",
        "loglogistic",
        "frechet",
        "gompertz",
        "lindley",
        "expexp",
        "enh",
        "pgw",
        "nhl",
    ]
    ax = nhsurv.compare(nhsurv.datasets.load_kevlar373()["time"], families=families).plot(11)
    assert len({colors.to_hex(line.get_color()) for line in ax.get_lines()}) == 12
    assert_legend_covers_nothing(ax)


def test_few_failures_fill_the_frame():
    fit = nhsurv.FamilyFitter("weibull").fit([3, 8, 20, 41, 60], [1, 1, 1, 1, 0], weights=[1, 1, 1, 1, 1e5])
    ax = plots.survival(fit)
    assert np.ptp(ax.get_lines()[1].get_ydata()) > 0.4 * np.ptp(ax.get_ylim())


def test_one_parameter_of_a_study_does_not_flatten_the_rest():
    study = nhsurv.simulation_study(nhsurv.distributions.nh(0.5, 1.8), [50, 200], 10, interval="wald", rng=1)
    study.table.loc[(50, "lambda"), ["bias", "rmse"]] = 1e4
    for ax in study.plot()[:2]:
        heights = ax.transData.transform(ax.containers[0][0].get_xydata())[:, 1]
        assert np.ptp(heights) > 0.01 * ax.bbox.height


@pytest.mark.parametrize("options", [{}, {"which": "rmst", "contrast": "difference"}])
def test_a_band_about_no_effect_is_shown_whole(options, rossi):
    table = rossi.assign(coin=np.random.default_rng(13).integers(2, size=len(rossi)))
    fit = nhsurv.FamilyModel.from_formula("week ~ coin", table, status="arrest", family="weibull").fit()
    ax = plots.contrast(fit, {"coin": 1}, {"coin": 0}, **options)
    limits, (bottom, top) = ax.collections[0].get_paths()[0].vertices[:, 1], ax.get_ylim()
    assert bottom < limits.min() < limits.max() < top < bottom + 1.5 * np.ptp(limits)


def test_the_panels_of_a_comparison_share_a_legend_that_covers_none(rossi):
    families = ["weibull", "nh", "exponential", "loglogistic", "frechet", "gompertz", "lognormal"]
    left, right = nhsurv.compare("week", "arrest", families, data=rossi).plot(7, by="fin")
    right.figure.canvas.draw()
    box = right.get_legend().get_window_extent()
    assert left.get_legend() is None and len(right.get_legend().get_texts()) == 8
    assert right.bbox.x1 <= box.x0 < box.x1 <= right.figure.bbox.x1


def test_dollar_signs_stay_text_in_the_plots_of_lifelines():
    text, table = "$5_a_b$", simulated(60)
    fitter = nhsurv.FamilyFitter("weibull").fit(table["t"], table["e"], label=text)
    fitter.plot_survival_function(at_risk_counts=True, ci_only_lines=True, ci_legend=True)
    ax = fitter.plot_hazard(label=text * 3, ax=plt.figure().gca())
    assert fitter.label == fitter.hazard_.columns[0] == text
    priced = table.assign(price=np.where(table["x"] > 0, text, "free"))
    regression = nhsurv.FamilyRegressionFitter("weibull").fit(priced, "t", "e", formula="price")
    regression.plot_partial_effects_on_outcome("price", [text, "free"], ax=ax).figure.canvas.draw()
    shown = [each.get_text().replace(r"\$", "$") for each in ax.get_legend().get_texts()]
    assert shown[:2] == [text * 3, f"price={text}"]
