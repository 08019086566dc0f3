"""The likelihood and its derivatives, against mpmath and differences."""

import mpmath as mp
import numpy as np
import oracle
import pytest
from helpers import FAMILIES, mixed_bounds, simulated, typical
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

import nhsurv
from nhsurv.families.catalogue import definition_of

INVERSE_LINKS = {"log": mp.exp, "atanh": mp.tanh, "log1p": mp.expm1, "asinh": mp.sinh, "identity": mp.mpf}


def assert_agrees_along(direction, model, links, exact, tolerances):
    """The value, slope and curvature against differences of `exact`, a function of the step along the direction."""
    step = mp.mpf(10) ** -12
    below, at, above = exact(-step), exact(0), exact(step)
    found = model.loglike(links), model.score(links) @ direction, direction @ model.hessian(links) @ direction
    expected = at, (above - below) / (2 * step), (above - 2 * at + below) / step**2
    for value, truth, tolerance in zip(found, expected, tolerances, strict=True):
        assert value == pytest.approx(float(truth), rel=tolerance)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_kind_of_row_agrees_with_mpmath(name):
    rows = mixed_bounds(simulated(8, seed=3))
    entry = np.r_[np.zeros(4), 0.4 * rows["t"][4:]]
    model = nhsurv.FamilyModel(rows["lower"], upper=rows["upper"], entry=entry, family=name)
    values = typical(name)
    parameters = definition_of(name).parameters
    links = np.array([parameter.to_link(value) for parameter, value in zip(parameters, values, strict=True)])
    direction = np.linspace(1, -0.7, len(links))

    def exact(step):
        moved = [mp.mpf(link) + step * each for link, each in zip(links, direction, strict=True)]
        natural = [INVERSE_LINKS[parameter.link](link) for parameter, link in zip(parameters, moved, strict=True)]
        return oracle.log_likelihood(name, natural, rows["lower"], rows["upper"], entry)

    assert_agrees_along(direction, model, links, exact, tolerances=(1e-11, 1e-8, 1e-7))


@pytest.mark.parametrize("effect", ["scale", "hazard"])
@pytest.mark.parametrize("name", FAMILIES)
def test_regression_derivatives_agree_with_differences(name, effect):
    first = nhsurv.families.get(name).parameter_names[0]
    table = mixed_bounds(simulated(40))
    model = nhsurv.FamilyModel.from_formula(
        "lower ~ x + g",
        table,
        upper="upper",
        entry="entry",
        freq_weights="w",
        offset=0.1 * table["w"],
        family=name,
        effect=effect,
        param_formulas={first: "z"},
    )
    params = np.linspace(-0.3, 0.2, model.nparams)
    assert_allclose(
        model.score(params), approx_fprime(params, model.loglike, 1e-5, centered=True), rtol=1e-6, atol=1e-6
    )
    assert_allclose(
        model.hessian(params), approx_fprime(params, model.score, 1e-4, centered=True), rtol=1e-5, atol=1e-5
    )
    assert_allclose(model.score_obs(params).sum(axis=0), model.score(params), rtol=1e-9)
    assert model.loglikeobs(params).sum() == pytest.approx(model.loglike(params))


def test_a_large_sample_is_finished_on_all_its_rows():
    law = nhsurv.distributions.nhl(0.5, 1.8, 1.1)
    time = law.rvs(60_000, random_state=0)
    results = nhsurv.NHLModel(np.minimum(time, 1.5), status=time < 1.5).fit()
    fitted = results.get_distribution()
    assert results.llf == pytest.approx(np.where(time < 1.5, fitted.logpdf(time), fitted.logsf(1.5)).sum(), abs=1e-6)
    assert np.abs(results.model.score(results.params) * results.bse).max() < 1e-4


@pytest.mark.parametrize(
    ("name", "values", "intercept"),
    [
        ("gnh", (2.0, 1e3, 400.0), -15.0),  # far in the upper tail, where the terms of the hazard's slope cancel
        ("bnh", (1.5, 20.0, 5e6, 500.0), -11.0),
        ("bnh", (0.8, 3e3, 5e5, 2e-13), 23.0),  # S underflows, and S^b is all but 1
    ],
)
def test_a_factor_on_the_hazard_can_take_a_fit_far_into_a_tail(name, values, intercept):
    times = np.array([0.5, 0.9, 1.4, 2.2, 3.0])
    model = nhsurv.FamilyModel(times, status=[1, 1, 0, 1, 1], family=name, effect="hazard")
    links = np.r_[intercept, np.log(values)]
    direction = np.linspace(1, -0.7, len(links))

    def exact(step):
        factor, *natural = (mp.exp(mp.mpf(link) + step * each) for link, each in zip(links, direction, strict=True))

        def cumulative(t):
            return -factor * mp.log(oracle.survival(name, t, natural))

        hazards = (mp.diff(cumulative, t, h=mp.mpf(10) ** -30) for t in times[model.status == 1])
        return sum(map(mp.log, hazards)) - sum(map(cumulative, times))

    assert_agrees_along(direction, model, links, exact, tolerances=(1e-10, 1e-7, 1e-5))


def test_the_lower_tail_of_a_beta_with_a_huge_shape_is_a_gamma_tail():
    a, b, times = 1e24, 200.0, np.array([35.0, 42.0, 47.0])
    expected = [float(mp.log(mp.gammainc(b, a * mp.exp(-t), mp.inf, regularized=True))) for t in times]
    assert_allclose(nhsurv.distributions.bnh(1, 1, a, b).logcdf(times), expected, rtol=1e-9)
