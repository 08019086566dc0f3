"""Each of the search's savings gives the answer of the long way round."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import distribution, simulated
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import nhsurv
from nhsurv.model.coordinates import Coordinates
from nhsurv.model.groups import arrange
from nhsurv.model.objective import Objective
from nhsurv.search._pilot import without_covariates
from nhsurv.search.effort import Effort
from nhsurv.search.geodesic import Geodesics
from nhsurv.search.newton import begin, climb
from nhsurv.search.peaks import find_peaks
from nhsurv.search.resamples import follow_peaks, starts_for_resamples
from nhsurv.search.staged import StagedSearch
from nhsurv.search.summary_rows import thin


@pytest.fixture(autouse=True)
def _as_the_search_is_called():
    with np.errstate(all="ignore"):
        yield


def arranged(table, terms="x + g", family="nh", **options):
    """The specification, the rows and what is held."""
    model = nhsurv.FamilyModel.from_formula(f"t ~ {terms}", table, status="e", family=family, **options)
    coordinates = Coordinates.of(model._specification, model._sample)
    return model._specification, arrange(model._sample, coordinates), coordinates.held()


def test_subsamples_ignore_the_order_of_tied_rows():
    table = simulated(900).assign(t=lambda rows: np.ceil(4 * rows["t"]))
    drawn = []
    for rows in (table, table.sample(frac=1, random_state=0)):
        drawn.append([thin(group, 40) for group in arranged(rows, freq_weights="w")[1]])
    for one, two in zip(*drawn, strict=True):
        assert_allclose([one.times[0], one.weights], [two.times[0], two.weights], atol=1e-9)
        assert_allclose(one.designs[0], two.designs[0], atol=1e-9)


@pytest.mark.parametrize(
    "options", [{"effect": "hazard", "entry": "entry"}, {"cure": "nonmixture", "param_formulas": {"cure": "z"}}]
)
def test_rows_without_covariates_have_the_baselines_likelihood(options):
    specification, groups, _ = arranged(simulated(), freq_weights="w", **options)
    size, rng = specification.layout.first_slot, np.random.default_rng(0)
    points = 0.3 * rng.normal(size=(3, len(specification.layout.entries)))
    points[:, :size] = points[0, :size]
    rows, owners = without_covariates(specification, groups, points[0, :size]), np.zeros(3, int)
    _, whole, _ = Objective(specification, [groups])(points, owners)
    _, baseline, _ = Objective(specification.keeping([]), [rows])(points[:, size:], owners)
    assert_allclose(baseline, whole[:, size:], rtol=1e-9)


def test_a_singular_lane_leaves_the_others_bends_alone():
    specification, groups, _ = arranged(simulated(40), "1")
    objective = Objective(specification, [groups])
    _, products = objective.with_products(np.zeros((2, 2)), np.zeros(2, int))
    products[1, :, :2] = [[0.0, 1.0], [1.0, 0.0]]  # with the damping, both rows are alike
    symbols = Geodesics(objective).symbols(products, np.zeros((2, 2), bool))
    assert np.isfinite(symbols).all()
    assert_allclose((products[0, :, :2] + np.eye(2)) @ symbols[0], products[0, :, 2:], atol=1e-9)


def test_bent_steps_walk_a_ridge_sooner(monkeypatch):
    table = simulated(40).assign(t=distribution("frechet", 1.5, 1).rvs(40, random_state=4), e=1)
    specification, groups, _ = arranged(table, "1", "enh")
    heights = []
    for most_rows in (0, 40):
        monkeypatch.setattr("nhsurv.model._likelihood._MOST_ROWS_WITH_PRODUCTS", most_rows)
        likelihood, reach = Objective(specification, [groups]), np.full((1, 3), 250.0)
        lanes = begin(likelihood, np.array([[-2.0, 15.0, 7.0]]), np.zeros(1, int), (-reach, reach))
        climb(likelihood, lanes, 1e-9, 25)
        heights.append(lanes.value[0])
    top = nhsurv.ENHFitter().fit(table["t"]).log_likelihood_
    assert top - heights[1] < (top - heights[0]) / 3


@pytest.mark.parametrize("family", ["nhl", "egnh", "wnh", "monh", "apgw"])
@pytest.mark.parametrize(("n", "terms", "effect"), [(80, "1", "scale"), (900, "x", "hazard")])
def test_stopping_early_loses_no_peak(family, n, terms, effect):
    specification, groups, held = arranged(simulated(n, seed=1), terms, family, effect=effect)
    short, long = (find_peaks(specification, [groups], held[None], Effort(shortcuts=each)) for each in (True, False))
    assert short.lanes.value[0] == pytest.approx(long.lanes.value[0], abs=0.01)


@pytest.mark.parametrize(("family", "cure"), [("nh", None), ("enh", "mixture")])
def test_resamples_that_follow_the_trials_find_their_own_maxima(family, cure):
    specification, groups, held = arranged(simulated(200), "1", family, cure=cure)
    starts, rng = starts_for_resamples(Objective(specification, [groups]), held), np.random.default_rng(1)
    samples = [[replace(each, weights=rng.poisson(1, len(each)) + 1e-9) for each in groups] for _ in range(6)]
    samples.append([replace(each, times=(each.times[0] / 3,)) for each in groups])  # it strays to the Gompertz limit
    held = np.tile(held, (7, 1))
    followed = follow_peaks(specification, samples, held, Effort(margin=0.0), np.tile(starts, (7, 1, 1)))
    searched = find_peaks(specification, samples, held, Effort(margin=0.0))
    assert_array_equal(followed.lanes.owner, range(7))
    assert_allclose(followed.lanes.value, searched.lanes.value, atol=1e-3)


def test_resamples_of_few_events_get_the_whole_search():
    specification, groups, held = arranged(simulated(40))
    assert starts_for_resamples(Objective(specification, [groups]), held) is None


@pytest.mark.parametrize(
    ("family", "cure", "effect"),
    [
        ("nhl", "mixture", "scale"),
        ("egnh", "mixture", "scale"),
        ("weibull", "nonmixture", "scale"),
        ("signedgompertz", "nonmixture", "scale"),
        ("loglogistic", "nonmixture", "hazard"),
    ],
)
def test_a_cure_fit_is_never_below_the_family_that_it_contains(family, cure, effect):
    table = simulated(60, seed=2).assign(e=1)
    plain, cured = (
        nhsurv.FamilyModel.from_formula("t ~ x", table, status="e", family=family, effect=effect, cure=each).fit()
        for each in (None, cure)
    )
    assert cured.llf > plain.llf - 1e-6


def test_survivors_far_out_on_a_plateau_leave_the_likelihood_finite():
    time = np.append(np.random.default_rng(0).weibull(2, 30), [1e4] * 10)
    fit = nhsurv.FamilyFitter("gompertz", cure="nonmixture").fit(time, time < 1e4)
    assert fit.diagnosis_.status == "converged"
    assert fit.cure_ == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize("survivors", [1e8, 1e9])
def test_a_few_events_among_countless_survivors(survivors):
    events = np.array([3.0, 8, 20, 41])
    fit = nhsurv.FamilyFitter("weibull").fit([*events, 60], [1, 1, 1, 1, 0], weights=[1, 1, 1, 1, survivors])
    shape = 1 / np.log(60 / events).mean()  # the events follow a power law
    assert fit.diagnosis_.status == "converged"
    assert list(fit.summary.loc["alpha_", ["coef", "se(coef)"]]) == pytest.approx([shape, shape / 2], rel=1e-4)


@pytest.mark.parametrize("effect", ["scale", "hazard"])
def test_a_regression_whose_baseline_is_all_held(effect):
    table = simulated(120)
    model = nhsurv.FamilyModel.from_formula(
        "t ~ x", table, status="e", family="exponential", effect=effect, fixed={"lambda": 0.7}
    )
    factor = np.exp(model.fit().params["x"] * table["x"] * (1 if effect == "hazard" else -1))
    assert table["x"] @ (table["e"] - 0.7 * factor * table["t"]) == pytest.approx(0, abs=1e-6)


def test_a_peak_just_above_a_limit_is_not_taken_for_it():
    rng = np.random.default_rng(9)
    time, limit = nhsurv.distributions.nhl(0.5, 1.8, 1.1).rvs(100, random_state=rng), rng.exponential(1.55, 100)
    time, event = np.minimum(time, limit), time <= limit
    fit, at_limit = nhsurv.NHLFitter().fit(time, event), nhsurv.NHFitter().fit(time, event)

    def log_likelihood(links):
        alpha, rate, gamma = np.exp(links)
        hazard = alpha * rate * (1 + rate * time) ** (alpha - 1) + gamma**2 * (1 + time) / (1 + gamma + gamma * time)
        cumulative = (1 + rate * time) ** alpha - 1 + gamma * time - np.log1p(gamma * time / (1 + gamma))
        return np.sum(event * np.log(hazard) - cumulative)

    starts = [np.log([at_limit.alpha_, at_limit.lambda_, gamma]) for gamma in (0.1, 0.5, 1.0)]
    options = {"method": "Nelder-Mead", "options": {"fatol": 1e-9, "xatol": 1e-6}}
    best = max(-optimize.minimize(lambda links: -log_likelihood(links), start, **options).fun for start in starts)
    assert at_limit.log_likelihood_ + 1e-4 < best < at_limit.log_likelihood_ + 0.01
    assert (fit.diagnosis_.status, fit.log_likelihood_) == ("converged", pytest.approx(best, abs=1e-6))


def test_a_frailty_search_tries_the_known_limits_whatever_the_baselines_show(monkeypatch):
    rng, group = np.random.default_rng(3), np.arange(64) // 4
    time = np.log1p(rng.exponential(size=64) / rng.gamma(0.5, 2, 16)[group]) ** 2
    table = pd.DataFrame({"t": time, "e": 1, "group": group})
    at_limit = (
        nhsurv.FamilyModel.from_formula("t ~ 1", table, family="pgw", frailty="group", fixed={"alpha": 1e6}).fit().llf
    )
    # With no iterations in its rounds, only a start at the limit can get there.
    finish = StagedSearch._finish
    monkeypatch.setattr(StagedSearch, "_finish", lambda *given: finish(*given[:-1], Effort(iterations=0)))
    specification, groups, held = arranged(table, "1", "pgw", frailty="group")
    found = StagedSearch(Objective(specification, [groups]), held).run(Effort(), None).lanes
    assert found.value[found.point[:, 0] > 7].max() == pytest.approx(at_limit, abs=0.01)


@pytest.mark.parametrize(("terms", "options"), [("x", {}), ("1", {}), ("x + g", {"effect": "hazard"})])
def test_many_strata_reach_the_maximum_of_the_alternation(terms, options, monkeypatch):
    table = simulated(480).assign(site=np.arange(480) % 12)
    model = nhsurv.FamilyModel.from_formula(f"t ~ {terms}", table, status="e", family="nh", strata="site", **options)
    quick = model.fit()
    for module in ("staged", "_baselines"):
        monkeypatch.setattr(f"nhsurv.search.{module}.MANY_STRATA", 100)
    assert quick.llf == pytest.approx(model.fit().llf, abs=1e-4)


@pytest.mark.parametrize("effect", ["scale", "hazard"])
def test_the_poisson_form_is_the_sum_of_its_two_groups(effect):
    specification, groups, held = arranged(simulated(60).assign(t=lambda rows: np.ceil(4 * rows["t"])), effect=effect)
    if effect == "hazard":
        coefficients = np.full(specification.layout.first_slot, 0.3)
        groups = without_covariates(specification, groups, coefficients)
        specification, held = specification.keeping([]), held[len(coefficients) :]
    points = np.random.default_rng(0).normal(0, 0.3, (3, len(held)))
    events, others = (Objective(specification, [[group]])(points) for group in groups)
    for together, *apart in zip(Objective(specification, [groups])(points), events, others, strict=True):
        assert_allclose(together, sum(apart), rtol=1e-10, atol=1e-10)
