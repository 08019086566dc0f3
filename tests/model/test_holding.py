"""A held value is a position in the model's vector, and nothing in the model undoes it."""

import numpy as np
import pandas as pd
import pytest
from helpers import FAMILIES
from lifelines.datasets import load_rossi
from numpy.testing import assert_allclose

import nhsurv
from nhsurv.estimation.estimate import estimate
from nhsurv.search.effort import BEST_ONLY


def model(family, terms="fin", effect="hazard", **options):
    table = load_rossi()
    return nhsurv.FamilyModel.from_formula(
        f"week ~ {terms}", table, status="arrest", family=family, effect=effect, **options
    )


@pytest.mark.parametrize("effect", ["scale", "hazard"])
def test_holding_a_link_keeps_the_layout(effect):
    for family in FAMILIES:
        whole = model(family, effect=effect)._specification
        for position in whole.layout.free:
            held = whole.holding_links({position: 0.0}).layout  # a link of 0 gives most special cases
            assert (held.entries, held.shown) == (whole.layout.entries, whole.layout.shown)
            assert list(held.free) == [each for each in whole.layout.free if each != position]


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("signedgompertz", {}),
        ("signedgompertz", {"strata": "wexp"}),
        ("signedgompertz", {"param_formulas": {"theta": "age"}}),
        ("pgw", {"fixed": {"alpha": 1}}),
        ("nh", {"fixed": {"alpha": 1}, "strata": "wexp"}),
        ("weibull", {}),
    ],
)
def test_the_profile_falls_away_from_a_regular_maximum(family, options):
    """A tenth of a standard error away it has fallen by 0.1²/2, whether the user or a profile holds the value."""
    fit = model(family, **options).fit()._core
    assert fit.diagnosis.status == "converged"
    for position, entry in zip(fit.specification.layout.free, fit.estimated, strict=True):
        link = fit.vector[position] + 0.1 * fit.standard_errors[position]
        profiled = estimate(fit.specification.holding_links({position: link}), fit.sample, BEST_ONLY)
        fixed = options.get("fixed", {}) | {entry.name: float(entry.natural(link))}
        assert fit.log_likelihood - profiled.log_likelihood == pytest.approx(0.005, rel=0.3)
        assert model(family, **options | {"fixed": fixed}).fit().llf == pytest.approx(profiled.log_likelihood, abs=1e-6)


def test_a_fixed_intercept_stays():
    free, held = (model("pgw", fixed={"alpha": 1, **more}).fit() for more in ({}, {"Intercept": 0.5}))
    gamma = np.exp(free.params["log_gamma"])
    assert held.params["log_lambda"] == pytest.approx(free.params["log_lambda"] - 0.5 / gamma)


def test_hazards_stay_proportional_where_a_formula_moves_a_fixed_shape():
    fit = model("nh", fixed={"alpha": 1}, param_formulas={"alpha": "prio"}).fit()
    curves = fit.predict(pd.DataFrame({"fin": [0, 1], "prio": 8}), which="hazard", times=[5, 40])
    assert_allclose(curves.iloc[1] / curves.iloc[0], np.exp(fit.params["fin"]))


@pytest.mark.parametrize(("family", "fixed"), [("weibull", {"lambda": 0.05}), ("loglogistic", {"Intercept": 0.0})])
def test_a_nonmixture_leaves_a_fixed_value_alone(family, fixed):
    fit = model(family, cure="nonmixture", fixed=fixed).fit()
    assert fit.model.loglike(fit.params) == pytest.approx(fit.llf)
