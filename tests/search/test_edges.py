"""A hazard that all but jumps is an edge. One that is only steep is not."""

import numpy as np
import pandas as pd
import pytest
from helpers import distribution, simulated

import nhsurv

UPPER = np.array([6.12, 19.92, 29.64, 35.4, 39.72, 45.24, 52.32, 63.48, np.inf])
LOWER, COUNTS = np.append(0, UPPER[:-1]), [5, 16, 12, 18, 18, 2, 6, 17, 73]


def test_a_spike_inside_an_inspection_interval_is_an_edge():
    with pytest.warns(nhsurv.LimitWarning, match="artefact"):
        fit = nhsurv.KPGWFitter().fit_interval_censoring(LOWER, UPPER, weights=COUNTS)
    assert fit.diagnosis_.status == "edge"
    assert nhsurv.EPGWFitter().fit_interval_censoring(LOWER, UPPER, weights=COUNTS).diagnosis_.status == "converged"


@pytest.mark.parametrize("seed", range(3))
def test_a_handful_of_failures_gets_no_spike(seed):
    time = np.append(np.random.default_rng(seed).uniform(5, 100, 7), 100)
    fit = nhsurv.KPGWFitter().fit(time, time < 100, weights=[1] * 7 + [2000])
    grid = np.geomspace(time.min(), time[:-1].max(), 300)  # steps of about 1%
    change = np.abs(np.diff(np.log(fit.hazard_at_times(grid))))
    assert fit.diagnosis_.status == "edge" or change.max() < 0.3


@pytest.mark.parametrize(("name", "values", "n"), [("pgw", (0.05, 1, 20), 1000), ("weibull", (300, 1), 8)])
def test_a_steep_law_that_the_data_show_is_regular(name, values, n):
    fit = nhsurv.FamilyFitter(name).fit(distribution(name, *values).rvs(n, random_state=0))
    assert fit.diagnosis_.status == "converged"


def test_a_hazard_may_vanish_on_a_plateau_within_a_wide_interval():
    lower, upper = [0, 1, 1.1, 1.2, 1.3, 1.4, 90], [1, 1.1, 1.2, 1.3, 1.4, 90, np.inf]
    fitter = nhsurv.FamilyFitter("weibull", cure="mixture")
    fitter.fit_interval_censoring(lower, upper, weights=[5, 9, 20, 30, 18, 3, 40])
    assert fitter.diagnosis_.status == "converged"
    assert fitter.cure_ == pytest.approx(40 / 125, abs=1e-6)


def test_an_excess_hazard_may_vanish_where_the_background_explains_the_events():
    rng = np.random.default_rng(0)
    disease = np.where(rng.random(600) < 0.5, 0.1 * rng.weibull(3, 600), np.inf)
    time = np.minimum(disease, rng.exponential(20, 600))
    model = nhsurv.FamilyModel(time, family="weibull", cure="mixture", background=np.full(600, 1 / 20))
    results = model.fit()
    assert results.diagnosis.status == "converged"
    assert np.exp(results.params["log_alpha"]) == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize("unit", [1, 1.4])
def test_an_edge_in_one_stratum_is_blamed_on_that_stratum_in_any_unit(unit):
    """Four of site 0's eleven events are tied at its first time. The likelihood rises from every limit to that edge."""
    rng = np.random.default_rng(59)
    table = pd.DataFrame({"x": rng.normal(size=60), "site": rng.integers(2, size=60)})
    life = rng.weibull(1.5, 60) * np.exp(0.5 * table["x"])
    end = np.quantile(life, 0.35)
    table = table.assign(t=np.minimum(np.ceil(life * 20) / 20, end), e=life < end, x=unit * table["x"])
    fit = nhsurv.EGNHModel.from_formula("t ~ x", table, status="e", effect="hazard", strata="site").fit()
    assert fit.diagnosis.status == "edge"
    assert "in the stratum site=0." in fit.diagnosis.message


@pytest.mark.parametrize("shift", [0, 2e6])
def test_a_wall_at_the_last_time_is_an_edge_though_a_factor_on_the_hazard_ranks_that_row_lower(shift):
    table = simulated(120, 222)
    model = nhsurv.NHLModel.from_formula("t ~ x", table.assign(x=table["x"] + shift), status="e", effect="hazard")
    fit = model.fit()
    assert "higher on a hard edge" in fit.diagnosis.message
    hazard = fit.predict(model.data.frame[:1], which="hazard", times=table["t"].max() * np.array([0.99, 1.0]))
    assert np.abs(np.diff(np.log(np.ravel(hazard)))) < 0.3
