"""Cumulative exposure, and predictions along a schedule. `test_option_pairs` has the likelihood with each option."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import nhsurv

STEPS = pd.DataFrame({"start": [0.0, 2, 3, 4], "x": [0.0, 0.8, 0.5, 1.6]})
ENDS = np.array([2.0, 3, 4, 5])
TIMES = np.array([0.0, 1, 2, 2.5, 3.7, 6])


def clock(times, slope):
    return np.clip(np.subtract.outer(times, STEPS["start"].to_numpy()), 0, [2, 1, 1, np.inf]) @ np.exp(
        -slope * STEPS["x"]
    )


def spells(lives):
    rows = STEPS.assign(end=ENDS).merge(pd.DataFrame({"life": lives, "unit": range(len(lives))}), how="cross")
    rows = rows[rows["start"] < rows["life"]]
    return rows.assign(stop=np.minimum(rows["life"], rows["end"]), failed=rows["life"] <= rows["end"])


def lives(size=150, seed=0, slope=-1.5):
    grid = np.r_[STEPS["start"], 1e3]
    return np.interp(8 * np.random.default_rng(seed).weibull(1.7, size), clock(grid, slope), grid)


def fit(table=None, family="weibull", formula="stop ~ x", **options):
    options = {"status": "failed", "entry": "start", "subject": "unit", "effect": "exposure"} | options
    table = spells(lives()) if table is None else table
    return nhsurv.FamilyModel.from_formula(formula, table, family=family, **options).fit()


@pytest.fixture(scope="module")
def weibull():
    return fit()


@pytest.mark.filterwarnings("ignore::nhsurv.LimitWarning")
@pytest.mark.parametrize("family", ["lognormal", "enh", "lindley", nhsurv.families.spline(1)], ids=str)
def test_any_law_runs_on_the_clock_whatever_the_origin_of_the_stress(family):
    result, times = fit(family=family), np.minimum(lives(), 5)
    law, aged = result.get_distribution({"x": 0}), clock(times, result.params["x"])
    log_speeds = -result.params["x"] * STEPS["x"].to_numpy()[np.searchsorted(ENDS, times)]
    assert result.llf == pytest.approx(np.where(times < 5, law.logpdf(aged) + log_speeds, law.logsf(aged)).sum())
    assert fit(family=family, formula="stop ~ I(x + 30)").llf == pytest.approx(result.llf, abs=1e-4)
    predicted = result.predict(STEPS, which="survival", times=TIMES, schedule="start")
    assert_allclose(np.ravel(predicted), law.sf(clock(TIMES, result.params["x"])))


def test_at_a_constant_stress_it_is_the_effect_on_scale():
    table = spells(lives()).assign(x=lambda rows: rows["unit"] % 3)
    one, other = (fit(table, "gamma", effect=effect) for effect in ("exposure", "scale"))
    assert_allclose([*one.params, *one.bse], [*other.params, *other.bse], rtol=1e-5)


def test_failures_found_at_the_end_of_each_step():
    table = spells(lives())
    found = table.assign(stop=table["start"].where(table["failed"], table["end"]))
    result = fit(found.assign(upper=found["end"].where(found["failed"], np.inf)), status=None, upper="upper")
    alive = result.get_distribution({"x": 0}).sf(clock(np.r_[0, ENDS], result.params["x"]))
    counts = np.bincount(np.searchsorted(ENDS, lives()))
    assert result.llf == pytest.approx(counts @ np.log(-np.diff(alive, append=0)))


def test_residuals_are_the_hazard_on_the_clock(weibull):
    by_unit = weibull.residuals("cox_snell").groupby(spells(lives())["unit"]).sum()
    assert_allclose(
        by_unit, -weibull.get_distribution({"x": 0}).logsf(clock(np.minimum(lives(), 5), weibull.params["x"]))
    )


@pytest.mark.parametrize("effect", ["exposure", "scale", "hazard"])
def test_each_quantity_along_a_schedule_with_its_error(effect):
    result = fit(effect=effect)
    starts, x = STEPS["start"].to_numpy(), STEPS["x"].to_numpy()

    def survival(t, params=result.params):
        shape, slope, t = np.exp(params["log_alpha"]), params["x"], np.atleast_1d(t)
        if effect == "exposure":
            cumulative = clock(t, slope) ** shape
        else:
            rises = np.clip(t[:, None], starts, [2, 3, 4, np.inf]) ** shape - starts**shape
            cumulative = rises @ np.exp(slope * x * (1 if effect == "hazard" else -shape))
        return np.exp(-np.exp(shape * params["log_lambda"]) * cumulative)

    def asked(which, **options):
        return result.get_prediction(STEPS[::-1], which, schedule="start", interval="wald", **options)

    def mean(params):
        return sum(
            integrate.quad(lambda t: survival(t, params)[0], *ends)[0]
            for ends in zip(starts, [2, 3, 4, 60], strict=True)
        )

    def density(params):
        return (survival(3.7 - 1e-4, params) - survival(3.7 + 1e-4, params))[0] / 2e-4

    assert_allclose(asked("survival", times=TIMES).predicted, survival(TIMES))
    assert_allclose(survival(asked("quantile", q=[0.1, 0.9], given=2.5).predicted) / survival(2.5), [0.9, 0.1])
    for prediction, right in ((asked("mean"), mean), (asked("density", times=3.7), density)):
        slopes = (
            np.array([right(result.params + step) - right(result.params - step) for step in 1e-4 * np.eye(3)]) / 2e-4
        )
        assert_allclose(prediction.predicted, right(result.params), rtol=1e-6)
        assert_allclose(prediction.se, np.sqrt(slopes @ result.cov_params() @ slopes), rtol=1e-4)


def test_a_schedule_has_profile_intervals_contrasts_and_draws(weibull):
    steady = STEPS.assign(x=0.5)
    along, plain = (
        weibull.get_prediction(rows, "median", interval="profile", **options)
        for rows, options in ((steady.assign(x=[0.5, 0.5, 0.5, 0.5 + 1e-9]), {"schedule": "start"}), (steady[:1], {}))
    )
    assert_allclose(pickle.loads(pickle.dumps(along)).conf_int(), plain.conf_int(), rtol=1e-3)
    at_steps = weibull.predict(STEPS, schedule="start").item()
    gain = weibull.get_prediction(STEPS, versus={"x": 0.5}, schedule="start")
    assert gain.predicted == pytest.approx(at_steps - plain.predicted)
    drawn = weibull.simulate(STEPS, 2000, schedule="start", rng=0)
    assert stats.kstest(clock(drawn, weibull.params["x"]), weibull.get_distribution({"x": 0}).cdf).pvalue > 0.01
    assert weibull.plot_survival(STEPS, schedule="start").get_lines()[0].get_label() == "Along the schedule"


def test_each_competing_cause_has_its_own_clock():
    wear, shock = lives(), lives(seed=1, slope=-0.5)
    table = spells(np.minimum(wear, shock))
    table["cause"] = table["failed"] * (1 + (shock < wear)[table["unit"]])
    risks = nhsurv.competing_risks(
        "stop ~ x", table, family="weibull", entry="start", subject="unit", effect="exposure"
    )
    grid = np.linspace(0, 4.5, 9001)
    one, two = (each.get_distribution({"x": 0}).sf(clock(grid, each.params["x"])) for each in risks.fits.values())
    found = risks.get_prediction(STEPS, cause=1, times=4.5, schedule="start")
    assert found.predicted == pytest.approx(-np.trapezoid(two, one), rel=1e-4)
    assert 0.02 < found.se < 0.06


def test_what_the_clock_cannot_follow_is_refused(weibull):
    table = spells(lives())
    for message, rows, options in (
        ("a gap", table[table["start"] != 2], {}),
        ("dropped row", table.assign(x=table["x"].where(table["start"] > 0)), {"missing": "drop"}),
        ("Pass subject=", table, {"subject": None}),
        ("param_formulas do", table, {"param_formulas": {"alpha": "x"}}),
        ("threshold", table, {"family": nhsurv.families.threshold("weibull")}),
    ):
        with pytest.raises(nhsurv.DataError, match=message):
            fit(rows, **options)
    for message, rows, options in (
        ("first must be 0", STEPS[1:], {}),
        ("one history", pd.concat([STEPS, STEPS]), {}),
        ("as exog", None, {}),
        ("waning", STEPS, {"waning": (1, 2), "toward": STEPS}),
    ):
        with pytest.raises(nhsurv.DataError, match=message):
            weibull.get_prediction(rows, schedule="start", **options)
    with pytest.raises(nhsurv.DataError, match="pass ages= and exog="):
        nhsurv.forecast(weibull, 1)
    assert nhsurv.forecast(weibull, 1e3, ages=0, exog={"x": 0})["expected"].item() == pytest.approx(1)


def test_a_summary_says_how_covariates_that_change_act(weibull):
    carried, jumping = (" ".join(str(each.summary()).split()) for each in (weibull, fit(effect="scale")))
    assert "by cumulative exposure" in carried and "time ratio" in carried
    assert "pass effect='exposure'" in jumping and "time ratio" not in jumping


def test_with_a_known_shape_and_slope_the_rate_has_its_exact_interval():
    result = fit(fixed={"alpha": 2, "x": -1.5})
    events, total = (lives() < 5).sum(), (clock(np.minimum(lives(), 5), -1.5) ** 2).sum()
    right = stats.chi2.ppf([0.025, 0.975], [2 * events, 2 * events + 2]) / (2 * total)
    assert_allclose(np.exp(2 * result.conf_int().loc["log_lambda"]), right)


@pytest.mark.filterwarnings("ignore::nhsurv.LimitWarning")
def test_lindley_fits_no_worse_than_the_erlang_law_that_is_its_limit():
    stress, ends = np.log([1, 1.5, 2, 2.5]), np.array([0, 250, 350, 370, 400])
    aged = np.r_[0, np.cumsum(np.diff(ends) * np.exp(5 * stress))]
    lives = np.interp(1000 * np.random.default_rng(1).gamma(2, size=15), aged, ends, right=np.inf)
    rows = [
        (unit, x, start, min(life, end), life <= end)
        for unit, life in enumerate(lives)
        for x, start, end in zip(stress, ends, ends[1:], strict=False)
        if start < life
    ]
    table = pd.DataFrame(rows, columns=["unit", "x", "start", "stop", "failed"])
    options = {"status": "failed", "entry": "start", "subject": "unit", "effect": "exposure"}
    lindley = nhsurv.FamilyModel.from_formula("stop ~ x", table, family="lindley", **options).fit()
    erlang = nhsurv.FamilyModel.from_formula("stop ~ x", table, family="gamma", fixed={"a": 2}, **options).fit()
    assert lindley.llf > erlang.llf - 1e-4
