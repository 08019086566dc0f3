"""The posterior on ridges and limits, its summaries, and predictions over draws."""

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import EVENTS, TIMES, simulated
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import nhsurv
from nhsurv.inference.bayes.chains import mixing

EXPOSURE = TIMES.sum()


@pytest.fixture(scope="module")
def conjugate():
    """An exponential under a gamma prior, and its exact posterior."""
    fit = nhsurv.FamilyFitter("exponential").fit(TIMES, EVENTS)
    return nhsurv.posterior(fit, {"lambda": stats.gamma(2)}, rng=0), stats.gamma(12, scale=1 / (1 + EXPOSURE))


def test_the_highest_density_interval(conjugate):
    drawn, truth = conjugate
    below = optimize.minimize_scalar(lambda p: truth.ppf(p + 0.9) - truth.ppf(p), bounds=(0, 0.1)).x
    shortest = drawn.conf_int(0.1, "hdi").loc["lambda"]
    assert_allclose(shortest, truth.ppf([below, below + 0.9]), rtol=0.04)
    assert np.ptp(shortest) < np.ptp(drawn.conf_int(0.1).loc["lambda"])
    hazard = drawn.predict(which="hazard", times=1, alpha=0.1, method="hdi")
    assert_allclose(hazard[["ci_lower", "ci_upper"]].iloc[0], shortest, rtol=0.05)


def test_waic_has_a_closed_form_for_the_exponential(conjugate):
    drawn, truth = conjugate
    shape, rate = 12, 1 + EXPOSURE
    lppd = np.sum(EVENTS * np.log(shape / (rate + TIMES)) - shape * np.log1p(TIMES / rate))
    variance = np.sum(EVENTS * (special.polygamma(1, shape) - 2 * TIMES / rate) + TIMES**2 * truth.var())
    with pytest.warns(UserWarning, match="WAIC may be too low"):
        assert_allclose(drawn.waic[["lppd", "p_waic", "waic"]], [lppd, variance, 2 * (variance - lppd)], atol=0.15)


def test_waic_goes_by_subject():
    table = simulated(60).assign(id=range(60), start=0.0)
    spells = pd.concat([table.assign(t=table["t"] / 2, e=0), table.assign(start=table["t"] / 2)], ignore_index=True)
    options = {"family": "exponential", "status": "e"}
    fits = [
        nhsurv.FamilyModel.from_formula("t ~ 1", table.loc[table.index.repeat(table["w"])], **options),
        nhsurv.FamilyModel.from_formula("t ~ 1", spells, entry="start", subject="id", freq_weights="w", **options),
    ]
    whole, split = (nhsurv.posterior(each.fit(), n_steps=30, rng=0).waic for each in fits)
    assert_allclose(whole, split, rtol=1e-3)


def test_a_posterior_along_the_ridge_of_a_limit():
    times = np.arange(1.0, 11)
    drawn = nhsurv.posterior(nhsurv.NHFitter().fit(times), rng=0)
    alpha, rate = np.meshgrid(np.geomspace(0.02, 1e4, 350), np.geomspace(4e-6, 50, 350), indexing="ij")
    grown = np.log1p(rate[..., None] * times)
    powers = np.exp(np.minimum(alpha[..., None] * grown, 50))
    likelihood = (np.log(alpha * rate)[..., None] + (alpha[..., None] - 1) * grown - powers).sum(axis=-1)
    prior = -0.5 * np.log(alpha * rate) - 1.5 * np.log((1 + alpha / 20) * (1 + 5 * rate / 20))
    mass = special.softmax(likelihood + prior + np.log(alpha * rate)).sum(axis=1)
    quantiles = np.interp([0.025, 0.5, 0.975], np.cumsum(mass) - mass / 2, alpha[:, 0])
    assert_allclose(drawn.samples["alpha"].quantile([0.025, 0.5, 0.975]), quantiles, rtol=0.1)
    assert drawn.ess.min() >= 5000 > len(drawn.samples) / 4


def test_a_slow_limit_far_outside_the_priors():
    time = nhsurv.distributions.frechet(1, 1).ppf(np.linspace(0.01, 0.99, 60))
    fit = nhsurv.ENHFitter().fit(time)
    assert fit.lambda_ > 1e100
    lower, upper = nhsurv.posterior(fit, rng=1).predict(which="median").iloc[0, -2:]
    assert lower < np.median(time) < upper


def test_a_uniform_prior_that_excludes_the_estimate():
    fit = nhsurv.FamilyFitter("exponential").fit(TIMES, EVENTS)
    drawn = nhsurv.posterior(fit, {"lambda": stats.uniform(0.5, 0.2)}, n_steps=100, rng=0)
    moments = [integrate.quad(lambda x, k=k: x ** (10 + k) * np.exp(-EXPOSURE * x), 0.5, 0.7)[0] for k in (0, 1)]
    assert drawn.samples["lambda"].between(0.5, 0.7).all()
    assert drawn.mean["lambda"] == pytest.approx(moments[1] / moments[0], abs=0.003)


@pytest.mark.parametrize("cure", ["mixture", "nonmixture"])
def test_the_cured_share_has_a_uniform_prior(cure):
    # With the rate known and a long follow-up, the likelihood is a function of the share alone.
    time, event = np.r_[TIMES[:10], [1e3] * 5], np.r_[np.ones(10), np.zeros(5)]
    fit = nhsurv.FamilyFitter("exponential", cure=cure, fixed={"lambda": 0.5}).fit(time, event)
    share, failed = np.linspace(0, 1, 2001)[1:-1], -np.expm1(-0.5 * TIMES[:10]).sum()
    mass = share**5 * ((1 - share) ** 10 if cure == "mixture" else np.log(share) ** 10 * share**failed)
    assert nhsurv.posterior(fit, rng=0).mean["cure"] == pytest.approx(share @ mass / mass.sum(), abs=0.006)


@pytest.mark.parametrize(
    "options",
    [{"family": name} for name in ("gengamma", "apgw", "signedgompertz")]
    + [{"family": "weibull", "strata": "g"}, {"family": "exponential", "frailty": "group"}],
    ids=lambda options: "-".join(options.values()),
)
def test_default_priors_leave_the_data_to_speak(options):
    table = simulated(300, family="weibull", values=(1.0, 0.7)).assign(group=np.arange(300) % 30)
    fit = nhsurv.FamilyModel.from_formula("t ~ x", table, status="e", **options).fit()
    drawn = nhsurv.posterior(fit, n_steps=60, n_burn=40, rng=0)
    assert drawn.mean["x"] == pytest.approx(fit.params["x"], abs=fit.bse["x"] / 2)
    assert drawn.samples["x"].std() == pytest.approx(fit.bse["x"], rel=0.2)
    assert drawn.ess.min() > 400


@pytest.mark.parametrize("shape", [150, 1e5])
def test_a_default_prior_gives_way_to_a_huge_shape(shape):
    fit = nhsurv.FamilyFitter("gamma").fit(stats.gamma(shape).ppf((np.arange(20) + 0.5) / 20))
    lower, upper = nhsurv.posterior(fit, n_steps=60, n_burn=20, rng=1).conf_int().loc["a"]
    assert lower < 0.5 * fit.a_ < 1.25 * fit.a_ < upper


def test_a_default_prior_gives_way_to_a_huge_effect():
    x = np.linspace(-1.7, 1.7, 80)
    table = pd.DataFrame({"x": x, "t": np.exp(-x) * np.random.default_rng(0).weibull(40, 80)})
    fit = nhsurv.FamilyModel.from_formula("t ~ x", table, family="weibull", effect="hazard").fit()
    drawn = nhsurv.posterior(fit, n_steps=60, n_burn=20, rng=1)
    assert drawn.mean["x"] == pytest.approx(fit.params["x"], abs=0.7 * fit.bse["x"])


@pytest.mark.filterwarnings("ignore::nhsurv.LimitWarning")
@pytest.mark.parametrize("limit", [("_MOST_WORK", 1), ("_STEP_LIMITS", (200, 200))], ids=["many rows", "few rows"])
def test_chains_that_will_not_mix_within_a_default_length_are_refused(monkeypatch, limit):
    monkeypatch.setattr(f"nhsurv.inference.bayes.sampler.{limit[0]}", limit[1])
    table = simulated(300).assign(site=np.arange(300) % 30)
    fit = nhsurv.FamilyModel.from_formula("t ~ 1", table, status="e", family="nh", strata="site").fit()
    with pytest.raises(nhsurv.ConvergenceError, match=r"mix too slowly.*n_steps=\d+"):
        nhsurv.posterior(fit, n_burn=10, rng=1)
    with pytest.warns(UserWarning, match="mixed poorly"):
        nhsurv.posterior(fit, n_steps=20, n_burn=10, rng=1)


def test_size_takes_the_first_draws_and_chains_keep_their_order(conjugate):
    drawn, truth = conjugate
    few, usual = (drawn.draws(which="hazard", times=1, size=size) for size in (500, None))
    pd.testing.assert_frame_equal(few, usual[:500])
    assert_allclose(few.iloc[:, 0], drawn.samples["lambda"][:500])
    assert stats.kstest(few.iloc[:, 0], truth.cdf).pvalue > 0.01
    assert len(drawn.draws(size=len(drawn.samples))) == len(drawn.samples) > len(usual)
    with pytest.raises(nhsurv.DataError, match="n_steps"):
        drawn.draws(size=10**9)
    chains = drawn.chains["lambda"]
    assert len(chains) == 64
    assert_allclose(np.sort(chains.ravel()), np.sort(drawn.samples["lambda"]))
    assert (chains[:, 1:] == chains[:, :-1]).mean() > 0.01  # a walker stays put where a jump is rejected


def test_the_posteriors_of_two_arms_are_independent_under_one_seed():
    fits = [nhsurv.FamilyFitter("exponential").fit(scale * TIMES) for scale in (1, 2)]
    one, two = (nhsurv.posterior(fit, n_steps=steps, rng=0) for fit, steps in zip(fits, (20, 30), strict=True))
    assert abs(one.draws(size=1000).corrwith(two.draws(size=1000)).item()) < 0.1
    waned = one.draws(which="hazard", times=3, waning=(1, 2), toward=two, size=1000)
    pd.testing.assert_frame_equal(waned, two.draws(which="hazard", times=3, size=1000))


def test_a_plotted_average_is_that_of_all_the_rows_and_draws():
    fit = nhsurv.FamilyModel.from_formula("t ~ x + z + g", simulated(1500), status="e", family="weibull").fit()
    drawn = nhsurv.posterior(fit, n_steps=20, n_burn=10, rng=0)
    for plot, which in ((drawn.plot_survival, "survival"), (drawn.plot_hazard, "marginal_hazard")):
        ax = plot(times=[1, 3], ax=plt.subplots()[1])
        exact = drawn.predict(which=which, times=[1, 3], average=True)
        assert_allclose(ax.get_lines()[0].get_ydata(), exact["predicted"], atol=0.2 * exact["se"].min())
        band = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])
        ends = np.sort(exact[["ci_lower", "ci_upper"]].to_numpy().ravel())
        assert_allclose(band, ends, atol=0.25 * exact["se"].max())


def test_the_effective_size_of_a_known_chain():
    rng, chain = np.random.default_rng(0), np.empty((600, 32, 1))
    chain[0] = rng.standard_normal((32, 1))
    for step in range(1, 600):
        chain[step] = 0.6 * chain[step - 1] + 0.8 * rng.standard_normal((32, 1))
    assert mixing(chain)[1] == pytest.approx(chain.size * 0.4 / 1.6, rel=0.1)
    chain[:, :16] += 3
    assert mixing(chain)[0] > 1.3
    assert mixing(chain)[1] < 200


def test_draws_of_averages_and_contrasts():
    table = simulated(80)
    fit = nhsurv.FamilyModel.from_formula("t ~ x", table, status="e", family="exponential").fit()
    high, low = table.assign(x=table["x"] + 1), table
    for drawn in (nhsurv.bootstrap(fit, 60, rng=0), nhsurv.posterior(fit, n_steps=30, rng=0)):
        ratios = drawn.draws(high, "mean", versus=low, contrast="ratio")
        samples = drawn.samples.loc[ratios.index]
        assert_allclose(ratios.iloc[:, 0], np.exp(samples["x"]), rtol=1e-5)
        rates = samples[["lambda"]].to_numpy() * np.exp(-np.outer(samples["x"], table["x"]))
        survival = drawn.draws(which="survival", times=[1, 2], average=True)
        assert_allclose(survival[2], np.exp(-2 * rates).mean(axis=1), rtol=1e-5)
        summary = drawn.predict(which="survival", times=[1, 2], average=True)
        assert_allclose(summary["ci_upper"], survival.quantile(0.975))
    assert drawn.plot_survival(table[:2], times=50).get_lines()[0].get_xdata().max() == pytest.approx(50)


def test_two_bootstraps_with_one_seed_are_contrasted_as_independent():
    fits = [nhsurv.FamilyFitter("exponential").fit(scale * np.arange(1.0, 41)) for scale in (1, 2)]
    one, two = (nhsurv.bootstrap(fit, 400, "parametric", rng=0) for fit in fits)
    ratios = two.draws(which="mean", versus=one, contrast="ratio").iloc[:, 0]
    assert (np.log(ratios).mean(), np.log(ratios).std()) == pytest.approx((np.log(2), np.sqrt(2 / 40)), rel=0.12)
    with pytest.raises(TypeError, match="another fit's draws"):
        two.predict(versus=fits[0])


def test_draws_with_a_life_table():
    table = nhsurv.LifeTable(pd.DataFrame({"age": ["0", "1+"], "h": 0.1}), hazard="h")
    fit = nhsurv.FamilyFitter("exponential").fit(TIMES, EVENTS, background=np.full(12, 0.1))
    drawn = nhsurv.bootstrap(fit, 20, rng=0)
    means = drawn.draws({"age": [50]}, "mean", life_table=table).iloc[:, 0]
    assert_allclose(means, 1 / (0.1 + drawn.samples["lambda"][means.index]), rtol=1e-4)
    rows = pd.DataFrame({"t": TIMES, "e": EVENTS, "age": 50, "population": 0.1})
    results = nhsurv.FamilyModel.from_formula(
        "t ~ 1", rows, status="e", background="population", family="exponential"
    ).fit()
    (line,) = nhsurv.bootstrap(results, 20, rng=0).plot_hazard(times=[1, 2], life_table=table).get_lines()
    assert_allclose(line.get_ydata(), 0.1 + fit.lambda_, rtol=1e-5)


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.filterwarnings("ignore:.*multi-threaded, use of fork:DeprecationWarning")
def test_the_multiprocessing_backend(n_jobs):
    fit = nhsurv.FamilyFitter("exponential").fit(TIMES, EVENTS)

    def work(**options):
        return nhsurv.bootstrap(fit, 300, rng=0, **options), nhsurv.posterior(fit, n_steps=30, rng=0, **options)

    with joblib.parallel_config(backend="multiprocessing"):
        shared = work(n_jobs=n_jobs)
    for one, two in zip(shared, work(), strict=True):
        pd.testing.assert_frame_equal(one.samples, two.samples)


def test_a_study_of_a_law_with_a_share_that_never_fails():
    law = nhsurv.distributions.signedgompertz(1, -0.8)
    with pytest.raises(ValueError, match="287 never fails"):
        nhsurv.simulation_study(law, [100], 10, censoring=0.2)
    table = nhsurv.simulation_study(law, [400], 60, censoring=0.4, interval="wald", rng=0).table
    assert_allclose(table["median"], [1, -0.8], rtol=0.05)
    assert (table["coverage"] > 0.85).all()


def test_bca_knows_that_the_nonmixture_link_falls():
    time, event = np.r_[TIMES[:10], [1e3] * 25], np.r_[np.ones(10), np.zeros(25)]
    fit = nhsurv.FamilyFitter("exponential", cure="nonmixture", fixed={"lambda": 0.5}).fit(time, event)
    drawn = nhsurv.bootstrap(fit, 200, rng=0)
    share = drawn.predict(which="cure", method="bca")[["ci_lower", "ci_upper"]].iloc[0]
    assert_allclose(drawn.conf_int(method="bca").loc["cure"], share, rtol=1e-4)


def test_priors_are_on_the_stated_parameters_where_a_family_absorbs_the_intercept():
    x, rng = np.repeat([1.0, 2.0], [12, 13]), np.random.default_rng(2)
    life = rng.weibull(1.3, 25) * np.exp(-0.5 * x)
    table = pd.DataFrame({"t": np.minimum(life, 0.8), "e": life < 0.8, "x": x})
    priors = {"x": stats.norm(0, 1), "theta": stats.gamma(2), "kappa": stats.norm(0, 3)}
    grid = np.meshgrid(np.linspace(-2, 2, 41), np.linspace(0.01, 10, 100), np.linspace(-6.05, 11, 60), sparse=True)
    slope, theta, kappa = grid
    height = sum(prior.logpdf(values) for prior, values in zip(priors.values(), grid, strict=True))
    for t, event, own in table.to_numpy(float):
        height += event * (np.log(theta) + kappa * theta * t + slope * own)
        height -= np.expm1(kappa * theta * t) / kappa * np.exp(slope * own)
    weights = special.softmax(height)
    fit = nhsurv.FamilyModel.from_formula("t ~ x", table, status="e", family="signedgompertz", effect="hazard").fit()
    drawn = nhsurv.posterior(fit, priors, rng=1).samples
    assert_allclose(drawn.mean(), [np.sum(weights * values) for values in grid], atol=0.05)


def test_default_priors_ignore_a_covariates_origin_beside_a_formula_on_the_rate():
    table, options = simulated(60), {"status": "e", "effect": "hazard", "param_formulas": {"lambda": "z"}}
    fits = (
        nhsurv.FamilyModel.from_formula("t ~ x", table.assign(x=table["x"] + origin), family="weibull", **options).fit()
        for origin in (0, 60)
    )
    assert_allclose(*(nhsurv.posterior(fit, rng=1).samples["x"].mean() for fit in fits), atol=0.02)


def test_a_prior_that_treats_the_parts_alike_leaves_them_in_order():
    rng = np.random.default_rng(1)
    fit = nhsurv.FamilyFitter(nhsurv.families.mixture("exponential", "exponential"))
    fit.fit(np.r_[rng.exponential(1, 15), rng.exponential(8, 15)])
    drawn = nhsurv.posterior(fit, {"share": stats.uniform()}, rng=1, n_steps=100).samples
    assert (drawn["lambda_1"] >= drawn["lambda_2"]).all()
