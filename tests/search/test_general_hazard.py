"""A covariate on both the hazard and a rate: H(t | x) = exp(c + βx)·H₀(t·exp(γx))."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import nhsurv


def sample(seed):
    """NH(0.4, 2) with β = 0.5 and γ = −0.5."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=500)
    life = nhsurv.distributions.nh.isf(rng.random(500) ** np.exp(-0.5 * x), 0.4, 2) * np.exp(0.5 * x)
    end = np.quantile(life, 0.8)
    return pd.DataFrame({"t": np.minimum(life, end), "e": life < end, "x": x})


def log_likelihood(table, intercept, beta, gamma, log_alpha, log_lambda):
    log_rate, log_factor = log_lambda + gamma * table["x"], intercept + beta * table["x"]
    alpha, log_base = np.exp(log_alpha), np.logaddexp(0, log_rate + np.log(table["t"]))
    log_hazard = log_factor + log_alpha + log_rate + (alpha - 1) * log_base
    return log_hazard[table["e"]].sum() - (np.exp(log_factor) * np.expm1(alpha * log_base)).sum()


def fitted(table):
    options = {"status": "e", "effect": "hazard", "param_formulas": {"lambda": "x"}}
    fit = nhsurv.NHModel.from_formula("t ~ x", table, **options).fit()
    estimates = fit.params[["Intercept", "x", "lambda_x", "log_alpha", "log_lambda"]]
    assert log_likelihood(table, *estimates) == pytest.approx(fit.llf, abs=1e-6)
    near_truth = optimize.minimize(lambda p: -log_likelihood(table, *p), [0, 0.5, -0.5, np.log(0.4), np.log(2)])
    return fit, -near_truth.fun


def test_a_moderate_maximum_is_found_and_not_called_certain():
    fit, near_truth = fitted(sample(2))
    assert fit.llf == pytest.approx(near_truth, abs=1e-4)
    assert "may not be the highest point" in fit.diagnosis.message


def test_a_higher_point_where_the_effects_cancel_is_found_and_described():
    fit, near_truth = fitted(sample(10))
    assert fit.llf > near_truth + 0.01
    assert fit.params["x"] * fit.params["lambda_x"] < -100
    assert "Do not interpret the effects of x" in fit.diagnosis.message
