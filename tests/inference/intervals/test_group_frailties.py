"""Predictions for a fitted group, whose frailty is known only by its posterior."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import nhsurv

RNG = np.random.default_rng(0)
FRAILTIES, GROUPS = RNG.gamma(2, 0.5, 200), np.repeat(np.arange(200), 5)
TABLE = pd.DataFrame({"g": GROUPS, "x": RNG.normal(size=1000)})
TABLE["t"] = RNG.exponential(np.exp(0.4 * TABLE["x"]) / FRAILTIES[GROUPS])
AT_ZERO = pd.DataFrame({"g": range(200), "x": 0.0})


def fit(formula="t ~ x", table=TABLE, **options):
    return nhsurv.FamilyModel.from_formula(formula, table, family="exponential", frailty="g", **options).fit()


@pytest.fixture(scope="module")
def results():
    return fit()


def test_with_known_parameters_the_interval_is_the_posteriors():
    """The shortest on the scale of the log frailty, whose density is equal at its two ends."""
    known = fit("t ~ 1", fixed={"lambda": 1, "frailty_variance": 0.5})
    lower, upper = known.get_prediction(which="hazard", times=1, group=7).conf_int()[0]
    posterior = stats.gamma(2 + 5, scale=1 / (2 + TABLE["t"][GROUPS == 7].sum()))
    assert_allclose(posterior.cdf(upper) - posterior.cdf(lower), 0.95, atol=1e-3)
    assert_allclose(lower * posterior.pdf(lower), upper * posterior.pdf(upper), rtol=1e-3)


def test_the_interval_is_the_extreme_of_the_joint_likelihood():
    table = TABLE[:40]
    few = fit("t ~ 1", table, fixed={"frailty_variance": 0.5})
    exposures, shape = table.groupby("g")["t"].sum().to_numpy(), 7

    def deviance(hazard):
        def at(log_rate):
            rate = np.exp(log_rate)
            own = 40 * log_rate - shape * np.log1p(rate * exposures / 2).sum() + 8 * np.log(special.poch(2, 5) / 2**5)
            share = hazard / rate * (2 + rate * exposures[3]) / shape
            mean_fall = np.log(shape) - special.digamma(shape)
            return 2 * (few.llf - own) + (share - 1 - np.log(share)) / mean_fall

        return optimize.minimize_scalar(at, (-1, 1)).fun

    ends = few.get_prediction(which="hazard", times=1, group=3).conf_int()[0]
    assert_allclose([deviance(end) for end in ends], stats.chi2.ppf(0.95, 1), rtol=2e-3)


def test_the_intervals_hold_the_groups_own_survival(results):
    prediction = results.get_prediction(AT_ZERO, "survival", times=1, group="g")
    lower, upper = prediction.conf_int().T
    assert 0.91 < np.mean((lower <= np.exp(-FRAILTIES)) & (np.exp(-FRAILTIES) <= upper)) < 0.99
    assert_allclose(pickle.loads(pickle.dumps(prediction)).se, prediction.se)


def test_an_average_over_groups_is_over_their_posteriors(results):
    rate, variance = np.exp(results.params[["log_lambda", "log_frailty_variance"]])
    shape = 1 / variance + 5
    expected = np.mean((1 + rate * results.frailties / shape) ** -shape)
    average = results.get_prediction(AT_ZERO, "survival", times=1, group="g", average=True)
    assert_allclose(average.predicted, expected, rtol=1e-4)
    assert average.conf_int()[0, 0] < np.exp(-FRAILTIES).mean() < average.conf_int()[0, 1]


def test_a_frailty_cancels_within_its_group_but_not_between_two(results):
    rows, options = pd.DataFrame({"g": [1, 2], "x": 1.0}), {"times": 1, "group": "g", "contrast": "ratio"}
    ratios = results.get_prediction(rows, "hazard", versus={"g": 1, "x": 0.0}, average=False, **options)
    assert_allclose(np.log(ratios.conf_int()[0]), -np.flip(nhsurv.profile_interval(results, "x")), rtol=1e-3)
    between = results.get_prediction(rows[1:], "hazard", versus={"g": 1, "x": 0.0}, **options)
    assert_allclose(between.conf_int()[0], ratios.conf_int()[1], rtol=1e-3)
    assert_allclose(between.se / between.predicted, np.sqrt(2 / 7), rtol=0.06)


def test_each_draw_has_its_own_frailties():
    known = fit("t ~ 1", TABLE[:200], fixed={"frailty_variance": 0.5})
    sampled = nhsurv.posterior(known, n_steps=40, n_burn=20, rng=0)
    first, second = (np.log(sampled.draws(which="hazard", times=1, group=each, size=400).squeeze()) for each in (0, 1))
    assert_allclose([first.std(), second.std()], np.sqrt(special.polygamma(1, 7)), rtol=0.15)
    assert abs(first.corr(second)) < 0.25
    assert_allclose(np.log(sampled.draws(which="hazard", times=1, group=[0, 1], size=400)), np.c_[first, second])
