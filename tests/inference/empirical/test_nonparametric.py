"""Model-free curves against their definitions, lifelines and a general optimiser."""

import lifelines
import numpy as np
import pytest
from helpers import mixed_bounds, simulated
from numpy.testing import assert_allclose
from scipy import optimize, special

from nhsurv.data.rows.sample import Sample, from_bounds
from nhsurv.inference.empirical.nonparametric import aalen_johansen, product_limit
from nhsurv.inference.empirical.smoothing import smoothed_hazard


def height(curve, times):
    return np.r_[1.0, curve.survival][np.searchsorted(curve.times, times, side="right")]


@pytest.mark.parametrize("truncation", ["none", "left", "right", "both"])
def test_no_masses_on_the_upper_ends_have_a_higher_likelihood(truncation):
    table = mixed_bounds(simulated(40, seed=3))
    lower, upper, weights = (table[name].to_numpy(float) for name in ("lower", "upper", "w"))
    entry = np.minimum(table["entry"], lower).to_numpy() * (truncation in ("left", "both"))
    limit = np.where(np.arange(40) % 3 * (truncation in ("right", "both")), 4 * table["t"], np.inf)
    rows = from_bounds(lower, upper, entry)
    given_limit = limit if np.isfinite(limit).any() else None
    curve = product_limit(Sample(rows.time, rows.kind, rows.upper, entry, weights, right_truncation=given_limit))

    support = np.unique(np.r_[np.minimum(upper, limit), np.inf])
    seen = (support > entry[:, None]) & (support <= limit[:, None])
    holds = seen & (support <= upper[:, None]) & ((support > lower[:, None]) | (support == upper[:, None]))

    def loss(logits):
        masses = special.softmax(logits)
        slope = masses * ((weights / (seen @ masses)) @ seen - (weights / (holds @ masses)) @ holds)
        return -weights @ np.log((holds @ masses) / (seen @ masses)), slope

    ours = -np.diff(np.r_[1.0, height(curve, support[:-1]), 0.0])
    best = optimize.minimize(loss, np.zeros(len(support)), jac=True).fun
    assert loss(np.log(np.maximum(ours, 1e-300)))[0] == pytest.approx(best, abs=2e-3)


def test_right_truncation_gives_kaplan_meier_in_reverse_time():
    rng = np.random.default_rng(0)
    time, limit = rng.weibull(1.5, 300), rng.uniform(0, 3, 300)
    time, limit = time[time <= limit], limit[time <= limit]
    curve = product_limit(Sample(time, np.zeros(len(time), int), right_truncation=limit))
    reverse = lifelines.KaplanMeierFitter().fit(3 - time, entry=3 - limit)
    assert_allclose(1 - curve.before, reverse.predict(3 - curve.times), atol=1e-5)


def test_a_few_failures_among_very_many_keep_their_precision():
    curve = product_limit(Sample(np.array([3.0, 8, 60]), np.array([0, 0, 1]), weights=np.array([1, 1, 1e9])))
    assert_allclose(1 - curve.survival, np.array([1, 2]) / (1e9 + 2), rtol=1e-6)


def test_aalen_johansen_is_lifelines():
    table = simulated()
    causes = np.where(table["e"], np.arange(len(table)) % 2, -1)
    sample = Sample(table["t"].to_numpy(), 1 - table["e"].to_numpy(), weights=table["w"].to_numpy(float))
    times, incidence = aalen_johansen(sample, causes, 1)
    theirs = lifelines.AalenJohansenFitter(calculate_variance=False).fit(table["t"], causes + 1, 2, weights=table["w"])
    assert_allclose(incidence, theirs.cumulative_density_.loc[times].iloc[:, 0], atol=1e-12)


@pytest.mark.parametrize("shape", [0.7, 1.0, 2.5])
def test_the_smoothed_hazard_finds_the_truth_under_censoring_and_late_entry(shape):
    rng = np.random.default_rng(1)
    time, entry = rng.weibull(shape, 40_000), rng.uniform(-0.5, 0.5, 40_000).clip(0)
    time, entry = time[time > entry], entry[time > entry]
    limit = entry + rng.uniform(0, 1.2, len(time))
    sample = Sample(np.minimum(time, limit), (time > limit).astype(int), entry=entry)
    times, rates = smoothed_hazard(sample, product_limit(sample))
    inside = (times > 0.1) & (times < 1.3)
    assert_allclose(rates[inside], shape * times[inside] ** (shape - 1), rtol=0.12)
