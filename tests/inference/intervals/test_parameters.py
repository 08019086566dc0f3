"""Each parameter has one interval and one test, which are those of fits with the parameter held."""

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, simulated
from lifelines.datasets import load_gbsg2, load_leukemia, load_rossi
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import stats

import nhsurv
from nhsurv import FamilyFitter, FamilyModel, families

CUTOFF = stats.chi2.ppf(0.95, 1)


def fit(formula, table, family, cov=None, **options):
    return FamilyModel.from_formula(formula, table, family=family, **options).fit(**cov or {})


@pytest.fixture(scope="module")
def both_hosts():
    rossi, formula = load_rossi(), "fin + age + prio"
    fitter = nhsurv.NHLRegressionFitter().fit(rossi, "week", "arrest", formula=formula)
    return fitter, fit(f"week ~ {formula}", rossi, "nhl", status="arrest")


def test_every_table_has_the_same_numbers(both_hosts):
    fitter, results = both_hosts
    limits, frame = results.conf_int(), fitter.summary
    assert_allclose(frame[["coef lower 95%", "coef upper 95%"]], limits)
    assert_allclose(fitter.confidence_intervals_, limits)
    assert_allclose(frame.loc["scale_", ["z", "p"]], np.column_stack([results.tvalues, results.pvalues])[:3])
    assert_allclose(nhsurv.profile_interval(fitter, "fin"), limits.loc["fin"])
    assert_allclose(
        nhsurv.Comparison.from_fits({"one": fitter}).estimates.xs("fin", level=-1)[["lower", "upper"]],
        limits.loc[["fin"]],
    )
    summary, ends = results.summary(), limits.loc["age"].to_numpy()
    for text in (str(summary), summary.as_html(), summary.as_latex()):
        assert all(f"{abs(each):.4f}" in text for each in (*ends, *np.exp(ends)))


def test_a_pvalue_is_the_likelihood_ratios_and_the_level_at_which_the_interval_reaches_zero(both_hosts):
    results = both_hosts[1]
    for name, held in (("fin", {"fin": 0}), ("prio", {"prio": 0}), ("log_alpha", {"alpha": 1})):
        without = fit("week ~ fin + age + prio", load_rossi(), "nhl", status="arrest", fixed=held)
        assert results.tvalues[name] ** 2 == pytest.approx(2 * (results.llf - without.llf), rel=0.01, abs=1e-3)
        below, above = (results.conf_int(results.pvalues[name] * each).loc[name].prod() for each in (0.97, 1.03))
        assert below < 0 < above


def test_near_a_limit_a_shape_has_the_likelihood_ratios_pvalue():
    free, held = (fit("time ~ horTh", load_gbsg2(), "enh", status="cens", fixed=each) for each in (None, {"beta": 1}))
    assert free.pvalues["log_beta"] == pytest.approx(stats.chi2.sf(2 * (free.llf - held.llf), 1), rel=0.01)


def test_walds_can_be_asked_for(both_hosts, capsys):
    fitter, results = both_hosts
    expected = results.params["fin"] + np.array([-1, 1]) * stats.norm.ppf(0.975) * results.bse["fin"]
    assert_allclose(results.conf_int(interval="wald").loc["fin"], expected)
    fitter.print_summary(decimals=4, interval="wald")
    for text in (str(results.summary(interval="wald")), capsys.readouterr().out):
        assert f"{expected[1]:.4f}" in text and "Wald's" in text


def test_no_printed_test_depends_on_the_unit_of_time():
    hours, days = (nhsurv.ENHFitter().fit(dataset("wheaton") / unit).summary for unit in (1, 24))
    assert hours["p"].isna().tolist() == [False, True, False]
    assert_allclose(hours["p"], days["p"], rtol=1e-3)


def test_an_interval_takes_in_a_ridge_that_no_peak_leads_to():
    table = pd.DataFrame({"t": dataset("kevlar373")})
    free = fit("t ~ 1", table, "wnh")
    lower, upper = np.exp(free.conf_int().loc["log_b"])
    for value in (1e-3, 1.0, 200.0):
        assert 2 * (free.llf - fit("t ~ 1", table, "wnh", fixed={"b": value}).llf) < CUTOFF
        assert lower < value < upper


@pytest.mark.parametrize("options", [{}, {"effect": "hazard"}], ids=str)
def test_each_of_many_strata_has_the_interval_of_the_whole_likelihood(options):
    table = simulated(480, 3).assign(site=np.arange(480) % 8)
    options = options | {"status": "e", "strata": "site"}
    free = fit("t ~ x", table, "nh", **options)
    limits = free.conf_int()
    assert not limits.isna().any(axis=None)
    for label in ("x", "log_lambda[site=2]", "log_alpha[site=5]"):
        for end in limits.loc[label][np.isfinite]:
            fixed = {label.removeprefix("log_"): end if label == "x" else np.exp(end)}
            held = fit("t ~ x", table, "nh", **options, fixed=fixed)
            assert 2 * (free.llf - held.llf) == pytest.approx(CUTOFF, abs=0.08)
    held = fit("t ~ x", table, "nh", **options, fixed={"alpha[site=5]": 1})
    assert free.tvalues["log_alpha[site=5]"] ** 2 == pytest.approx(2 * (free.llf - held.llf), abs=0.05)


def test_a_customary_parameter_has_the_interval_of_ours():
    fitter = FamilyFitter("weibull").fit(np.random.default_rng(0).weibull(2, 8))
    line = next(
        each
        for each in str(FamilyModel(fitter.durations, family="weibull").fit().summary()).splitlines()
        if "life" in each
    )
    expected = 1 / np.array(nhsurv.profile_interval(fitter, "lambda"))
    assert_allclose([float(each) for each in line.split()[-2:]], expected[::-1], atol=2e-4)


def test_the_intervals_of_a_mixture_nest():
    time = np.random.default_rng(8).weibull(1.5, 40)
    results = FamilyModel(time, family=families.mixture("weibull", "weibull")).fit()
    for limits in (results.conf_int, results.get_prediction(which="survival", times=[0.3, 1, 2]).conf_int):
        narrow, wide = (np.asarray(limits(alpha)) * [-1, 1] for alpha in (0.1, 0.05))
        assert (narrow <= wide).all()


def test_a_mean_is_unbounded_where_the_region_holds_a_law_without_one():
    finite, infinite = (
        FamilyFitter("loglogistic").fit(stats.fisk(1.1, scale=20).rvs(30, random_state=n)) for n in (3, 1)
    )
    assert nhsurv.profile_interval(finite, "alpha")[0] < 1 < finite.alpha_
    assert finite.get_prediction(which="mean").conf_int()[0, 1] == np.inf
    assert infinite.get_prediction(which="mean").conf_int()[0] == pytest.approx([50.6, np.inf], abs=0.1)


def test_the_region_takes_in_a_slow_limit():
    time = nhsurv.distributions.frechet(0.9, 1).rvs(2000, random_state=2)
    request = {"which": "quantile", "q": 0.9999, "interval": "profile"}
    enh, frechet = (FamilyFitter(each).fit(time) for each in ("enh", "frechet"))
    assert enh.get_prediction(which="mean").conf_int()[0, 1] == np.inf
    assert enh.get_prediction(**request).conf_int()[0, 1] == pytest.approx(
        frechet.get_prediction(**request).conf_int()[0, 1]
    )


def test_heavy_subjects_without_events_count_once():
    time = np.r_[np.random.default_rng(0).exponential(4, 200), np.full(5, 9.0)]
    table = pd.DataFrame({"t": np.minimum(time, 1), "e": time < 1, "arm": np.arange(205) >= 200}).astype(float)
    plain = fit("t ~ arm", table, "exponential", status="e")
    weighted = fit("t ~ arm", table.assign(w=1 + 19 * table["arm"]), "exponential", status="e", sample_weights="w")
    assert weighted.pvalues["arm"] == pytest.approx(plain.pvalues["arm"], abs=0.02)
    gain = weighted.get_prediction({"arm": [1.0]}, "survival", times=1, versus={"arm": [0.0]})
    assert gain.summary_frame()["pvalue"].item() == pytest.approx(weighted.pvalues["arm"], rel=0.01)


@pytest.mark.parametrize("kind", ["subject", "cluster"])
def test_a_level_that_rests_on_one_unit_has_no_robust_interval(kind):
    table = simulated(200).assign(ward=np.arange(200) // 5, e=1)
    table["rare"] = 1.0 * (np.arange(200) < (1 if kind == "subject" else 5))
    cov = {"cov_type": "HC0"} if kind == "subject" else {"cov_type": "cluster", "cov_kwds": {"groups": "ward"}}
    results = fit("t ~ x + rare", table, "weibull", cov, status="e")
    for values in (results.bse, results.pvalues, results.conf_int()[0]):
        assert values.isna().tolist() == [False, True, False, False]
    limits = results.get_prediction({"x": [0, 0], "rare": [0, 1]}).conf_int()
    assert np.isfinite(limits[0]).all() and np.isnan(limits[1]).all()
    assert "single subject or cluster" in " ".join(str(results.summary()).split())


def test_the_forest_plot_shows_the_summarys_intervals(both_hosts):
    fitter = both_hosts[0]
    for as_ratios, prefix, title in ((False, "coef", "coef"), (True, "exp(coef)", "exp(coef)")):
        ax = fitter.plot(hazard_ratios=as_ratios, ax=plt.figure().gca())
        drawn = np.array(ax.containers[0].lines[2][0].get_segments())[..., 0]
        assert_allclose(drawn, fitter.summary.loc["scale_", [f"{prefix} lower 95%", f"{prefix} upper 95%"]])
        assert [label.get_text() for label in ax.get_yticklabels()] == ["fin", "age", "prio"]
        assert ax.get_xlabel() == f"{title} (95% CI)"
    for effect, title in (("scale", "Time ratio"), ("hazard", "Hazard ratio")):
        weibull = nhsurv.FamilyRegressionFitter("weibull", effect=effect).fit(load_rossi(), "week", "arrest")
        assert weibull.plot(hazard_ratios=True, ax=plt.figure().gca()).get_xlabel() == f"{title} (95% CI)"


def test_extra_text_is_in_every_format(both_hosts):
    summary = both_hosts[1].summary()
    summary.add_extra_txt(["Mine <&>"])
    assert "Mine <&>" in str(summary) and "Mine &lt;&amp;&gt;" in summary.as_html() and "Mine" in summary.as_latex()


def test_left_censored_failures_are_events(capsys):
    FamilyFitter("weibull").fit_interval_censoring([0, 0, 1, 2, 3], [2, 3, 4, 5, np.inf]).print_summary()
    assert "number of events observed = 4" in capsys.readouterr().out


def assert_on_the_cutoff(free, refit, name, tolerance):
    for end in free.conf_int(interval="profile").loc[name]:
        held = refit({name.removeprefix("log_"): np.exp(end) if name.startswith("log_") else end})
        assert 2 * (free.llf - held.llf) == pytest.approx(CUTOFF, abs=tolerance)


def test_a_subsample_of_many_rows_gives_the_intervals_of_them_all():
    table = simulated(12_000, 1).assign(rare=lambda rows: 1.0 * (np.arange(len(rows)) < 4), e=1)

    def refit(fixed=None):
        return fit("t ~ x + rare", table, "gamma", status="e", fixed=fixed)

    for name in ("x", "rare", "log_a"):
        assert_on_the_cutoff(refit(), refit, name, 0.02)


def test_a_few_directions_among_many_levels_give_the_intervals_of_them_all():
    table = simulated(360, 2).assign(level=np.arange(360) % 45)

    def refit(fixed=None):
        return fit("t ~ x + C(level)", table, "gamma", status="e", fixed=fixed)

    free = refit()
    for name in ("x", "C(level)[T.7]", "log_a"):
        assert_on_the_cutoff(free, refit, name, 0.02)


def test_the_saddle_before_an_edge_is_no_limit_of_a_parameter():
    free = fit("t ~ Rx", load_leukemia(), "pgw", status="status")
    held = fit("t ~ Rx", load_leukemia(), "pgw", status="status", fixed={"gamma": 25})
    assert 2 * (free.llf - held.llf) < 1
    assert free.conf_int().loc["log_gamma", 1] == np.inf
