"""bootstrap, posterior and simulation_study, and how they share out their work."""

import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from by_hand import study
from helpers import EVENTS, TIMES, dataset, distribution, simulated
from numpy.testing import assert_allclose
from scipy import stats

import nhsurv
from nhsurv.data.rows.sample import from_bounds
from nhsurv.estimation.estimate import usual_peaks
from nhsurv.families.catalogue import definition_of
from nhsurv.inference.intervals.parameters import ParameterIntervals, find_together
from nhsurv.inference.resampling.bootstrap import Units
from nhsurv.inference.resampling.replicates import refit
from nhsurv.model.specification import Specification


def test_whole_rows_are_resampled():
    # The exponential's estimate is events over exposure, so scipy's paired bootstrap is an independent answer.
    table = simulated(60)
    fit = nhsurv.FamilyFitter("exponential").fit(table["t"], table["e"], entry=table["entry"], weights=table["w"])
    rows = table.loc[table.index.repeat(table["w"])]
    drawn = nhsurv.bootstrap(fit, 4000, rng=0)
    for method in ("percentile", "bca"):
        truth = stats.bootstrap(
            (rows["e"], rows["t"] - rows["entry"]),
            lambda e, t, axis: e.sum(axis) / t.sum(axis),
            paired=True,
            method=method,
            rng=np.random.default_rng(1),
        )
        assert_allclose(drawn.conf_int(method=method).loc["lambda"], truth.confidence_interval, rtol=0.025)
        means = drawn.predict(which="mean", method=method)
        assert_allclose(
            1 / means[["ci_upper", "ci_lower"]].iloc[0], drawn.conf_int(method=method).loc["lambda"], rtol=1e-4
        )
        survival = drawn.predict(which="survival", times=[1.0], method=method)
        assert_allclose(
            -np.log(survival[["ci_upper", "ci_lower"]].iloc[0]), drawn.conf_int(method=method).loc["lambda"], rtol=1e-4
        )


def test_the_parametric_bias_correction_matches_theory():
    # From n exponential lifetimes, the estimated rate has mean rate·n/(n − 1).
    fit = nhsurv.FamilyFitter("exponential").fit(TIMES)
    drawn = nhsurv.bootstrap(fit, 1500, "parametric", rng=0)
    assert drawn.bias_corrected["lambda"] == pytest.approx(fit.lambda_ * (2 - 12 / 11), rel=0.02)


@pytest.mark.parametrize("method", ["fit", "fit_left_censoring"])
def test_the_parametric_bootstrap_reproduces_the_censoring(method):
    time = np.random.default_rng(0).exponential(size=300)
    limit = 0.4 if method == "fit" else 2.0
    seen = time < limit if method == "fit" else time > limit
    fit = getattr(nhsurv.FamilyFitter("weibull"), method)(np.where(seen, time, limit), seen)
    spread = np.log(nhsurv.bootstrap(fit, 400, "parametric", rng=0).samples).std()
    assert_allclose(spread, fit.summary["se(coef)"] / fit.params_, rtol=0.15)


def test_each_replicate_gets_the_full_search(floods):
    core = nhsurv.NHLFitter().fit(floods)._core
    samples = [Units.of(core.sample).resample(0, number) for number in range(25)]
    alone = [nhsurv.NHLFitter().fit(each.time, weights=each.weights).log_likelihood_ for each in samples]
    assert_allclose([fit.log_likelihood for fit in refit(core.specification, samples)], alone, atol=1e-4)


def test_both_hosts_give_the_same_samples():
    table = simulated(80)
    results = nhsurv.NHModel.from_formula("t ~ x", table, status="e", fixed={"alpha": 1}).fit()
    fitter = nhsurv.NHRegressionFitter(fixed={"alpha": 1}).fit(table, "t", "e", formula="x")
    one, two = (nhsurv.bootstrap(fit, 30, rng=3) for fit in (results, fitter))
    pd.testing.assert_frame_equal(one.samples, two.samples)
    assert list(one.samples.columns) == ["x", "alpha", "lambda"]
    assert (one.samples["alpha"] == 1).all()
    assert_allclose(results.bootstrap(30, rng=3)[2][:, 0], one.samples["x"])
    assert len(one.plot_survival(table[:2]).get_lines()) == 2


def test_clusters_are_resampled_whole():
    table = simulated(60)
    copies = table.loc[table.index.repeat(4)]
    fit = nhsurv.FamilyModel.from_formula("t ~ x", copies, status="e", family="weibull").fit(
        cov_type="cluster", cov_kwds={"groups": copies.index}
    )
    assert nhsurv.bootstrap(fit, 200, rng=0).samples["x"].std() == pytest.approx(fit.bse["x"], rel=0.3)


def test_limits_are_counted_and_not_averaged():
    drawn = nhsurv.bootstrap(nhsurv.NHFitter().fit(dataset("kevlar373")[::4]), 200, rng=0)
    assert drawn.counts["limit"] > 40
    assert drawn.counts.sum() == len(drawn.samples) == 200
    assert f"{drawn.counts['limit']} limit" in repr(drawn)
    assert (drawn.conf_int().loc["alpha", "upper"], drawn.conf_int().loc["lambda", "lower"]) == (np.inf, 0)
    assert np.isfinite(drawn.predict()).all(axis=None)
    with pytest.warns(nhsurv.LimitWarning, match="over a fifth"):
        assert drawn.bias_corrected.isna().all()


def test_a_correction_outside_the_range_is_nan():
    drawn = nhsurv.bootstrap(nhsurv.FamilyFitter("exponential").fit([0.01, 0.02, 5]), 300, rng=0)
    with pytest.warns(nhsurv.LimitWarning, match="valid range of lambda"):
        assert drawn.bias_corrected.isna().all()


def long_work(n_jobs):
    table = simulated(400)
    fit = nhsurv.NHModel.from_formula("t ~ C(g)", table, status="e").fit()
    return [
        nhsurv.bootstrap(fit, 60, rng=1, n_jobs=n_jobs).samples,
        nhsurv.goodness_of_fit(nhsurv.NHFitter().fit(table["t"], table["e"]), 60, rng=1, n_jobs=n_jobs),
        nhsurv.simulation_study(distribution("nh", 0.5, 1.8), [20, 40], 6, rng=1, n_jobs=n_jobs).table,
        nhsurv.compare(TIMES, EVENTS, ["nh", "weibull"], n_jobs=n_jobs).table,
    ]


def test_a_seed_gives_the_same_result_on_any_workers():
    from distributed import Client

    alone, local = long_work(1), long_work(2)
    with (
        Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client,
        joblib.parallel_config(backend="dask"),
    ):
        clustered = long_work(None)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    for one, two, three in zip(alone, local, clustered, strict=True):
        pd.testing.assert_frame_equal(one, two, check_exact=True)
        pd.testing.assert_frame_equal(one, three, check_exact=True)


def test_the_progress_bar(capsys, monkeypatch):
    monkeypatch.setattr("nhsurv.inference.parallel._BAR_DELAY", 0)
    fit = nhsurv.NHFitter().fit(TIMES, EVENTS)
    nhsurv.bootstrap(fit, 5, rng=0, progress=False)
    nhsurv.bootstrap(fit, 5, rng=0)  # the output is no terminal
    assert not capsys.readouterr().err
    nhsurv.bootstrap(fit, 5, rng=0, progress=True)
    assert "5/5" in capsys.readouterr().err


def test_the_posterior_agrees_with_numerical_integration():
    priors = {"alpha": stats.gamma(2, scale=0.5), "lambda_": stats.lognorm(1)}
    drawn = nhsurv.posterior(
        nhsurv.NHFitter().fit(TIMES, EVENTS), priors, n_steps=1000, n_burn=200, rng=0, progress=False
    )
    alpha, rate = np.meshgrid(np.geomspace(0.02, 20, 400), np.geomspace(0.003, 100, 400), indexing="ij")
    grown = 1 + rate[..., None] * TIMES
    hazards = EVENTS * np.log((alpha * rate)[..., None] * grown ** (alpha[..., None] - 1))
    mass = (
        np.exp((hazards + 1 - grown ** alpha[..., None]).sum(axis=-1))
        * priors["alpha"].pdf(alpha)
        * priors["lambda_"].pdf(rate)
        * alpha
        * rate
    )
    mass /= mass.sum()
    assert_allclose(drawn.mean, [(mass * alpha).sum(), (mass * rate).sum()], rtol=0.03)
    assert_allclose(
        drawn.conf_int().loc["alpha"], np.interp([0.025, 0.975], np.cumsum(mass.sum(axis=1)), alpha[:, 0]), rtol=0.05
    )
    survival = drawn.predict(which="survival", times=5)["predicted"].item()
    assert survival == pytest.approx((mass * np.exp(1 - (1 + 5 * rate) ** alpha)).sum(), abs=0.007)
    assert (drawn.summary()["r_hat"] < 1.05).all()
    assert (drawn.summary()["ess"] > 1000).all()
    assert len(drawn.plot_trace()) == 2
    assert len(drawn.plot_hazard(ax=drawn.plot_trace()[0].figure.add_subplot()).collections) == 1


def test_a_regression_posterior_with_defaults_and_a_tight_prior():
    table = simulated(300).eval("x = x + 1000")
    fit = nhsurv.FamilyModel.from_formula("t ~ x + z", table, status="e", family="weibull").fit()
    drawn = nhsurv.posterior(fit, {"z": stats.norm(0.1, 0.001)}, n_steps=400, n_burn=200, rng=0, progress=False)
    assert drawn.mean["z"] == pytest.approx(0.1, abs=0.002)
    assert drawn.mean["x"] == pytest.approx(fit.params["x"], abs=fit.bse["x"] / 2)
    assert drawn.samples["x"].std() == pytest.approx(fit.bse["x"], rel=0.2)


def test_poor_mixing_warns_and_a_missing_extra_names_its_command(monkeypatch):
    fit = nhsurv.NHFitter().fit(range(1, 11))
    with pytest.warns(UserWarning, match="mixed poorly"):
        nhsurv.posterior(fit, n_steps=4, n_burn=0, rng=0)
    monkeypatch.setitem(sys.modules, "emcee", None)
    with pytest.raises(ImportError, match=r"pip install \"\.\[bayes\]\""):
        nhsurv.posterior(fit)


def test_a_study_matches_the_exponentials_theory():
    study = nhsurv.simulation_study(distribution("exponential", 2), [10, 40], 1000, interval="wald", rng=0)
    for n in (10, 40):
        row, law = study.table.loc[(n, "lambda")], stats.invgamma(n, scale=2 * n)
        coverage = np.diff(law.cdf(2 * np.exp(np.array([-1.96, 1.96]) / np.sqrt(n)))).item()
        truth = {
            "bias": law.mean() - 2,
            "median": law.median(),
            "rmse": np.hypot(law.std(), law.mean() - 2),
            "coverage": coverage,
        }
        for name, value in truth.items():
            assert abs(row[name] - value) < 3.5 * row[f"{name}_mcse"] < 0.15, name
    assert len(study.plot()) == 4
    assert "coverage" in repr(study)


@pytest.mark.parametrize(("family", "values"), [("weibull", (1.5, 2)), ("nhl", (0.5, 1.8, 1.1))])
def test_fits_that_are_profiled_side_by_side_get_their_own_intervals(family, values):
    times = [distribution(family, *values).rvs(size, random_state=size) for size in (15, 30, 60, 400, 3000)]
    samples = [from_bounds(each, np.where(np.arange(len(each)) % 7 == len(each) % 8, np.inf, each)) for each in times]
    together, alone = (refit(Specification(definition_of(family)), samples) for _ in range(2))
    find_together(together, None, 0.05)
    for pair in zip(together, alone, strict=True):
        found, expected = map(ParameterIntervals, pair)
        assert found.method == expected.method
        assert_allclose(*(each.limits(range(len(values)), 0.05) for each in (found, expected)), rtol=0.01, atol=0.005)
    assert family != "weibull" or {ParameterIntervals(fit).method for fit in together} == {"profile", "wald"}


def test_a_study_of_a_mixture_measures_the_intervals_that_its_fits_give():
    family, fits = nhsurv.families.mixture("weibull", "weibull"), []

    def fitted(times, events, counts):
        fits.append(nhsurv.FamilyFitter(family).fit(times, events))
        return fits[-1].params_.to_numpy()

    truth = nhsurv.distributions.from_family(family)(0.7, 1.3, 0.6, 3.8, 0.34)
    study = nhsurv.simulation_study(truth, [120], 3, estimators=["mle", fitted], rng=0)
    assert any(fit.diagnosis_.other_maxima for fit in fits)
    lengths = [fit.summary["coef upper 95%"] - fit.summary["coef lower 95%"] for fit in fits]
    assert_allclose(study.table.xs("mle", level="estimator")["median_length"], np.median(lengths, axis=0), rtol=0.01)


def test_a_study_with_censoring_limits_and_the_correction():
    law = distribution("exponential", 2)
    for censoring in (0.75, stats.expon(scale=1 / 6)):
        row = nhsurv.simulation_study(law, [400], 250, censoring=censoring, interval="wald", rng=0).table.iloc[0]
        assert row["rmse"] == pytest.approx(2 / np.sqrt(100), rel=0.12)
    corrected = nhsurv.simulation_study(law, [6], 60, bias_correction=True, n_resamples=30, interval="wald", rng=0)
    row = corrected.table.iloc[0]
    assert row["corrected_mean"] == pytest.approx(0.8 * row["mean"], rel=0.03)
    row = nhsurv.simulation_study(distribution("nh", 3, 1), [30], 100, interval="wald", rng=0).table.iloc[0]
    assert 0.2 < row["share_limit"] < 0.8
    assert row["mean"] < 100


def test_the_draws_of_a_waned_arm_belong_with_those_of_the_other():
    rng = np.random.default_rng(0)
    treated, control = (
        nhsurv.bootstrap(nhsurv.FamilyFitter("weibull").fit(scale * rng.weibull(1.3, 100)), 20, rng=scale)
        for scale in (8, 5)
    )
    waned = treated.draws(which="hazard", times=3, waning=(1, 2), toward=control)
    pd.testing.assert_frame_equal(waned, control.draws(which="hazard", times=3))


@pytest.mark.parametrize(
    ("terms", "strata"), [("g", None), ("C(g, Treatment('rare'))", None), ("C(g, Sum)", None), ("1", "g")]
)
def test_a_resample_without_a_level_predicts_nothing_for_it(terms, strata):
    table = pd.DataFrame({"g": np.repeat(["usual", "rare"], [57, 3]), "t": np.r_[np.linspace(0.1, 2, 57), 15, 20, 30]})
    fit = nhsurv.FamilyModel.from_formula(f"t ~ {terms}", table, family="exponential", strata=strata).fit()
    drawn = nhsurv.bootstrap(fit, 100, rng=1)
    means = drawn.draws({"g": ["rare"]}, "mean").iloc[:, 0]
    assert 0 < means.isna().sum() == drawn.counts["limit"]
    assert means.dropna().between(15 - 1e-3, 30 + 1e-3).all()


@pytest.mark.filterwarnings("ignore::nhsurv.LimitWarning")
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("weibull", {"strata": "g"}),
        ("weibull", {"frailty": "ward"}),
        ("weibull", {"frailty": "idle"}),  # at the limit of no variance
        ("enh", {"strata": "g"}),
        ("nh", {"strata": "g", "frailty": "ward", "cure": "mixture"}),
        ("nh", {"strata": "many"}),
    ],
)
def test_resamples_that_start_from_a_staged_fit_find_their_own_maxima(family, options):
    table = study(240).assign(g=np.arange(240) % 2, many=np.arange(240) % 10)
    table["idle"] = table["t"].argsort().argsort() % 40
    core = nhsurv.FamilyModel.from_formula("t ~ x", table, status="e", family=family, **options).fit()._core
    samples, parent = [Units.of(core.sample).resample(0, number) for number in range(4)], usual_peaks(core, 100)
    assert parent is not None
    followed, searched = (refit(core.specification, samples, each) for each in (parent, None))
    assert all(one.log_likelihood > two.log_likelihood - 1e-4 for one, two in zip(followed, searched, strict=True))
