"""A true frailty model passes its checks, with recurrent events and with groups that late entry has selected."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import nhsurv
from nhsurv import plots


def fitted(formula, table, **options):
    return nhsurv.FamilyModel.from_formula(formula, table, status="e", family="weibull", frailty="id", **options).fit()


def off_the_diagonal(fit):
    return np.abs(np.diff(plots.pp(fit).get_lines()[0].get_xydata())).max()


@pytest.fixture(scope="module")
def repairs():
    rng, rows = np.random.default_rng(0), []
    for unit in range(800):
        rate, start = rng.gamma(1, 1) * (0.2, 2)[unit % 2], 0.0
        while start < 3:
            stop = start + rng.exponential() / rate
            rows.append((unit, unit % 2, start, min(stop, 3), stop < 3))
            start = stop
    return pd.DataFrame(rows, columns=["id", "x", "start", "stop", "e"]).sample(frac=1, random_state=0)


@pytest.mark.parametrize("joined", [{"recurrent": True}, {"subject": "id"}])
def test_recurrent_events(repairs, joined):
    fit = fitted("stop ~ x", repairs, entry="start", **joined)
    by_arm = fit.get_prediction({"x": [0, 1]}, "survival", times=1).predicted
    assert_allclose(fit.get_prediction(which="survival", times=1, average=True).predicted, by_arm.mean())
    assert off_the_diagonal(fit) < 0.02


def test_pooled_gaps_are_shorter_in_the_fitted_curve_too(repairs):
    fit = fitted("I(stop - start) ~ x", repairs, recurrent=True)
    ours, theirs = (np.interp([0.1, 0.5, 2], *line.get_data()) for line in plots.survival(fit).get_lines())
    assert_allclose(ours, theirs, atol=0.015)
    plt.close()
    assert off_the_diagonal(fit) < 0.02


@pytest.mark.parametrize("joined", [{"recurrent": True}, {"subject": "id"}])
def test_the_mean_cumulative_count_is_of_every_event(repairs, joined):
    fit = fitted("stop ~ x", repairs, entry="start", **joined)
    ax = plots.cumhazard(fit, by="x")
    for arm, (ours, theirs) in enumerate(np.reshape(ax.get_lines(), (2, 2))):
        counted = repairs.loc[repairs["x"] == arm, "e"].sum() / 400
        assert theirs.get_ydata()[-1] == pytest.approx(counted)
        assert ours.get_ydata()[-1] == pytest.approx(counted, rel=0.01)
    assert (ax.get_ylabel(), len(ax.collections)) == ("Mean cumulative count", 2)


@pytest.fixture(scope="module")
def selected():
    rng, size = np.random.default_rng(0), 12_000
    life = (rng.exponential(size=size) / rng.gamma(1, 1, size // 4).repeat(4)) ** (1 / 1.5)
    table = pd.DataFrame({"id": np.arange(size) // 4, "t": np.minimum(life, 5), "e": life < 5})
    table["entry"] = rng.uniform(0, 1, size) * (rng.random(size) < 0.8)
    return fitted("t ~ 1", table[(table["t"] > table["entry"]).groupby(table["id"]).transform("all")], entry="entry")


def test_the_curve_of_selected_groups_follows_kaplan_meier(selected):
    ours, theirs = (np.interp([0.5, 1, 3], *line.get_data()) for line in plots.survival(selected).get_lines())
    assert_allclose(ours, theirs, atol=0.015)


def test_the_residuals_of_selected_groups_are_exponential(selected):
    assert off_the_diagonal(selected) < 0.02
