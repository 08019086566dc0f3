"""The piecewise exponential, against a Poisson regression on the split follow-up and against closed forms."""

import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import simulated
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy.integrate import quad

import nhsurv
from nhsurv.distributions import from_family
from nhsurv.families import piecewise

CUTS = [10, 25, 40]  # rossi has failures at each


def fitted(rossi, formula="week ~ fin + age", cuts=CUTS, **options):
    return nhsurv.FamilyModel.from_formula(formula, rossi, status="arrest", family=piecewise(cuts), **options).fit()


def split(table, cuts):
    pieces = (
        table.assign(piece=number, start=start, end=table["week"].clip(upper=end))
        for number, (start, end) in enumerate(pairwise([0, *cuts, np.inf]))
    )
    return pd.concat(pieces, ignore_index=True).query("end > start").eval("arrest = arrest * (week == end)")


def poisson(rossi, terms):
    rows = split(rossi, CUTS)
    return smf.poisson(f"arrest ~ 0 + C(piece) + {terms}", rows, exposure=rows["end"] - rows["start"]).fit(disp=0)


def restricted_mean(rates, cuts, horizon):
    spent = np.diff(np.minimum([0, *cuts, np.inf], horizon))
    alive = np.exp(-np.r_[0, np.cumsum(rates * spent)[:-1]])
    return alive @ (-np.expm1(-rates * spent) / rates)


def test_it_equals_a_poisson_regression_in_both_hosts(rossi):
    ours, theirs = fitted(rossi), poisson(rossi, "fin + age")
    assert (ours.diagnosis.status, ours.model.effect) == ("converged", "hazard")
    assert_allclose([ours.params, ours.bse], np.roll([theirs.params, theirs.bse], 2, axis=1), rtol=1e-5)
    fitter = nhsurv.FamilyRegressionFitter(piecewise(CUTS)).fit(rossi, "week", "arrest", formula="fin + age")
    assert_allclose(fitter.params_["hazard_"], theirs.params[["fin", "age"]], rtol=1e-5)
    assert pickle.loads(pickle.dumps(fitter)).log_likelihood_ == pytest.approx(ours.llf)


def test_a_formula_on_one_rate_changes_the_effect_in_that_piece(rossi):
    ours = fitted(rossi, param_formulas={"lambda_1": "fin"})
    theirs = poisson(rossi, "fin + age + I(fin * (piece == 0))")
    assert_allclose(ours.params[:3], theirs.params[4:], rtol=1e-5)
    assert ours.diagnosis.message == "The fit is a regular maximum of the likelihood."


def test_many_narrow_pieces_on_many_rows_have_their_occurrence_rates():
    time, cuts = np.random.default_rng(0).weibull(0.7, 3000), np.geomspace(0.002, 8, 12)
    rows = split(pd.DataFrame({"week": time, "arrest": 1}), cuts).eval("spent = end - start").groupby("piece").sum()
    fitter, events = nhsurv.FamilyFitter(piecewise(cuts)).fit(time), rows["arrest"].to_numpy()
    assert_allclose(fitter.params_, events / rows["spent"], rtol=1e-6)
    ratios = np.divide(nhsurv.profile_interval(fitter, "lambda_4"), fitter.lambda_4_)
    assert_allclose(2 * events[3] * (ratios - 1 - np.log(ratios)), 3.8415, atol=2e-3)


def test_a_steep_jump_is_no_edge_and_a_piece_without_events_is_a_limit():
    time = np.r_[np.linspace(0.1, 1, 5), 50 + np.linspace(0.001, 0.02, 40)]
    assert nhsurv.FamilyFitter(piecewise(50)).fit(time).diagnosis_.status == "converged"
    with pytest.warns(nhsurv.LimitWarning, match="no hazard from 1 to 50"):
        fitter = nhsurv.FamilyFitter(piecewise([1, 50])).fit(time)
    assert fitter.diagnosis_.unidentified == ["lambda_2"]
    # The deviance of a rate without events is twice the number that it expects.
    assert_allclose(nhsurv.profile_interval(fitter, "lambda_2"), [0, 3.8415 / 2 / (40 * 49)], rtol=1e-3)


def test_means_are_exact_across_the_jumps(rossi):
    fit, row = fitted(rossi), {"fin": [1], "age": [20]}
    rates = np.exp(fit.params.to_numpy()[2:] + fit.params["fin"] + 20 * fit.params["age"])
    horizons = [5, 10, 26, 200]
    expected = [restricted_mean(rates, CUTS, horizon) for horizon in [*horizons, np.inf]]
    found = [*np.ravel(fit.predict(row, which="rmst", times=horizons)), fit.predict(row, which="mean").item()]
    assert_allclose(found, expected, rtol=1e-10)
    assert fit.get_distribution(row).mean() == pytest.approx(expected[-1], rel=1e-10)

    def blended(t):
        return rates[np.searchsorted(CUTS, t)] * np.exp(-fit.params["fin"] * np.clip((t - 5) / 25, 0, 1))

    waned = fit.get_prediction(row, "cumhazard", times=45, waning=(5, 30), toward={"fin": [0], "age": [20]})
    assert waned.predicted.item() == pytest.approx(quad(blended, 0, 45, points=[5, 30, *CUTS])[0], rel=1e-7)


def test_incidences_are_exact_across_each_causes_own_jumps():
    table = simulated().assign(cause=lambda rows: rows["e"] * np.where(rows["z"] > 0, 1, 2))
    risks = nhsurv.competing_risks(
        "t ~ 1", table.assign(e=table["cause"]), cause="cause", family={1: piecewise(0.3), 2: piecewise(1)}
    )
    one, two = (each.get_distribution() for each in risks.fits.values())
    expected = quad(lambda t: two.pdf(t) * one.sf(t), 0, 2, points=[0.3, 1])[0]
    assert risks.get_prediction(which="incidence", cause=2, times=2).predicted.item() == pytest.approx(
        expected, rel=1e-7
    )


def test_its_distribution_has_the_shape_and_the_mode_of_its_steps():
    law = from_family(piecewise([1, 3]))
    assert list(law([1, 0.1, 1], [0.5, 2, 0.1], [0.2, 0.3, 1]).hazard_shape()) == [
        "decreasing",
        "upside-down bathtub",
        "bathtub",
    ]
    assert law(0.1, 0.2, 3).mode() == pytest.approx(3)
    assert_allclose(law(0.1, 0.2, 3).hazard([0, 1, 1.001, 3, np.inf]), [0.1, 0.1, 0.2, 0.2, 3])
    assert_allclose(law(0.1, 0.2, 3).ppf(law(0.1, 0.2, 3).cdf([1e-200, 1, 2, 4])), [1e-200, 1, 2, 4])
    assert law(0.1, 0.2, 3, scale=7).mean_residual_life(0) == pytest.approx(
        7 * restricted_mean(np.r_[0.1, 0.2, 3], [1, 3], np.inf)
    )


def test_a_plot_of_the_hazard_jumps_at_the_cuts(rossi):
    times, heights = (
        nhsurv.plots.hazard(fitted(rossi, "week ~ 1"), alpha=None, ax=plt.subplots()[1]).lines[0].get_data()
    )
    jumps = np.flatnonzero(np.abs(np.diff(heights)) > 1e-12)
    assert_allclose([times[jumps], times[jumps + 1]], [CUTS, CUTS])


def test_refusals_name_their_way_out(rossi):
    for effect in ("scale", "exposure"):
        with pytest.raises(nhsurv.DataError, match=f"effect='{effect}' cannot be combined"):
            fitted(rossi, effect=effect)
    with pytest.raises(nhsurv.DataError, match=r"Nobody is at risk after 52.*fixed=\{'lambda_3'"):
        fitted(rossi, cuts=[20, 52])
    beyond = fitted(rossi, "week ~ 1", cuts=[20, 52], fixed={"lambda_3": 0.1})
    assert beyond.predict(which="hazard", times=60).iloc[0] == pytest.approx(0.1)
    for cuts in ([], [0, 1], [2, 1], [1, np.inf], np.arange(1, 42)):
        with pytest.raises(nhsurv.DataError, match="cuts"):
            piecewise(cuts)
    for compose in (nhsurv.families.threshold, lambda family: nhsurv.families.mixture(family, "nh")):
        with pytest.raises(nhsurv.DataError, match="piecewise"):
            compose(piecewise(1))
