"""Subjects, strata and shared frailty."""

import numpy as np
import pandas as pd
import pytest
from by_hand import study
from helpers import FAMILIES
from numpy.testing import assert_allclose
from scipy import integrate, stats

import nhsurv


def fit(formula, table, family="weibull", cov_type=None, **options):
    return nhsurv.FamilyModel.from_formula(formula, table, status="e", family=family, **options).fit(cov_type=cov_type)


def in_spells(table):
    """Half of the subjects cut in two, with nothing changed."""
    cut, split = (table["entry"] + table["t"]) / 2, table["id"] % 2 == 0
    pieces = [table[~split], table.assign(t=cut, e=0)[split], table.assign(entry=cut)[split]]
    return pd.concat(pieces).sample(frac=1, random_state=0)


@pytest.mark.parametrize("options", [{}, {"frailty": "ward"}, {"freq_weights": "count"}, {"sample_weights": "count"}])
def test_splitting_a_subject_changes_nothing(options):
    table = study(120)
    whole, split = (
        fit("t ~ x", rows, cov_type="HC0", entry="entry", subject="id", **options) for rows in (table, in_spells(table))
    )
    assert_allclose([split.llf, split.bic, split.nobs], [whole.llf, whole.bic, whole.nobs])
    assert_allclose(split.bse, whole.bse, rtol=1e-5)
    assert_allclose(*(nhsurv.bootstrap(each, 4, rng=0).samples for each in (split, whole)), rtol=1e-4, atol=1e-9)
    curves = (each.get_prediction(None, "survival", times=[1, 5], average=True).predicted for each in (split, whole))
    assert_allclose(*curves, rtol=1e-6)
    if "sample_weights" not in options:
        assert_allclose(*(nhsurv.goodness_of_fit(each, 0)["statistic"] for each in (split, whole)), rtol=1e-4)


def test_spells_are_simulated_as_whole_subjects():
    results = fit("t ~ x", in_spells(study()), entry="entry", subject="id")
    drawn = nhsurv.bootstrap(results, 100, "parametric", rng=0).samples
    assert drawn["x"].std() == pytest.approx(results.bse["x"], rel=0.25)
    assert np.log(drawn["alpha"]).mean() == pytest.approx(results.params["log_alpha"], abs=0.03)


def test_overlapping_spells_are_refused():
    table = pd.DataFrame({"id": ["a", "b", "a"], "entry": [0, 0, 1.5], "t": [2.0, 1, 3], "e": [0, 1, 1]})
    with pytest.raises(nhsurv.DataError, match="overlap in row 2"):
        fit("t ~ 1", table, entry="entry", subject="id")


@pytest.mark.parametrize("name", FAMILIES)
def test_strata_without_coefficients_are_separate_fits(name):
    table = study(100)
    apart = [fit("t ~ 1", rows, name) for _, rows in table.groupby("site")]
    together = fit("t ~ 1", table, name, strata="site")
    if any(each.diagnosis.status == "edge" for each in apart):
        assert together.diagnosis.status == "edge"
        return
    assert together.llf == pytest.approx(sum(each.llf for each in apart), abs=0.01)
    found = together.predict(pd.DataFrame({"site": ["north", "south"]}), which="survival", times=1.0)
    assert_allclose(found, [each.predict(which="survival", times=1.0).iloc[0] for each in apart], rtol=1e-2)


@pytest.mark.parametrize("effect", ["scale", "hazard"])
def test_strata_equal_a_formula_on_every_parameter(effect):
    table = study().eval("x = x + 3")
    stratified = fit("t ~ x", table, strata="site", effect=effect)
    spelt_out = fit("t ~ x", table, param_formulas={"alpha": "site", "lambda": "site"}, effect=effect)
    assert stratified.llf == pytest.approx(spelt_out.llf)
    for ours, theirs in (("x", "x"), ("log_alpha[site=north]", "log_alpha"), ("log_lambda[site=north]", "log_lambda")):
        assert_allclose(
            [stratified.params[ours], stratified.bse[ours]], [spelt_out.params[theirs], spelt_out.bse[theirs]], 1e-4
        )
    assert nhsurv.lr_test(fit("t ~ x", table, effect=effect), stratified).df == 2
    assert stratified.llnull == pytest.approx(fit("t ~ 1", table, strata="site").llf)


def test_one_stratum_spoils_no_other():
    table = study()
    alone = fit("t ~ x", table, "nh", strata="site")
    quiet = table[:20].assign(site="quiet", e=0)
    wearing = table[:30].assign(site="wearing", e=1, x=0.0, t=np.linspace(1, 10, 30))
    results = fit("t ~ x", pd.concat([table, quiet, wearing], ignore_index=True), "nh", strata="site")
    assert_allclose(results.params[alone.params.index], alone.params, atol=1e-4)
    assert_allclose(results.bse[alone.params.index], alone.bse, rtol=1e-3)
    assert results.diagnosis.limit == "Gompertz in site=wearing"
    assert "no events in the stratum site=quiet" in results.diagnosis.message


def test_strata_refuse_what_they_cannot_know():
    table = study()
    with pytest.raises(nhsurv.DataError, match="does not vary within strata"):
        fit("t ~ x + site", table, strata="site")
    with pytest.raises(nhsurv.DataError, match="no stratum 'east'"):
        fit("t ~ x", table, strata="site").predict(pd.DataFrame({"x": [0], "site": ["east"]}))


def clustered(groups, variance, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"ward": np.repeat(np.arange(groups), 4), "x": rng.normal(size=4 * groups)})
    frailty = rng.gamma(1 / variance, variance, groups)[table["ward"]]
    life = (rng.exponential(size=len(table)) / frailty / np.exp(0.5 * table["x"])) ** (1 / 1.3)
    return table.assign(t=np.minimum(life, 2.0), e=(life < 2).astype(int))


def test_a_frailty_is_integrated_out():
    table = clustered(12, 0.8)
    results = fit("t ~ x", table, effect="hazard", frailty="ward")
    beta, alpha, rate, variance = results.params["x"], *np.exp(results.params.iloc[1:])
    cumulative = (rate * table["t"]) ** alpha * np.exp(beta * table["x"])
    prior, total = stats.gamma(1 / variance, scale=variance), np.log(alpha * cumulative / table["t"]) @ table["e"]
    for ward, rows in table.groupby("ward"):
        events, exposure = rows["e"].sum(), cumulative[rows.index].sum()
        mass, moment = (
            integrate.quad(lambda z, power, a: z**power * np.exp(-z * a) * prior.pdf(z), 0, np.inf, (power, exposure))[
                0
            ]
            for power in (events, events + 1)
        )
        total += np.log(mass)
        assert results.frailties[ward] == pytest.approx(moment / mass, rel=1e-6)
    assert results.llf == pytest.approx(total)
    assert results.predict({"x": 0.0}, which="survival", times=1.0).iloc[0] == pytest.approx(
        (1 + variance * rate**alpha) ** (-1 / variance)
    )


def test_a_large_sample_recovers_its_frailty():
    results = fit("t ~ x", clustered(3000, 0.8), effect="hazard", frailty="ward")
    truth = [0.5, np.log(1.3), 0.0, np.log(0.8)]
    assert (np.abs(results.params - truth) < 3 * results.bse).all()
    assert results.bse.max() < 0.05


@pytest.mark.parametrize("name", FAMILIES)
def test_a_frailty_is_never_below_its_plain_family(name):
    table = clustered(20, 0.8)
    plain, shared = fit("t ~ 1", table, name), fit("t ~ 1", table, name, frailty="ward")
    assert shared.llf >= plain.llf - 1e-3 or plain.diagnosis.status == "edge"


def test_no_frailty_is_a_limit_and_a_boundary():
    table = clustered(30, 0.8)
    plain = fit("t ~ x", table)
    test = nhsurv.lr_test(plain, fit("t ~ x", table, frailty="ward"))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    # Each group gets one row from every quarter of the times, so its rows are less alike than chance makes them.
    mixed = fit("t ~ x", table.assign(ward=table["t"].rank(method="first") % 30), frailty="ward")
    assert (mixed.diagnosis.limit, mixed.diagnosis.unidentified) == ("weibull without frailty", ["frailty_variance"])
    assert_allclose(mixed.bse.iloc[:-1], plain.bse, rtol=1e-4)
    assert nhsurv.lr_test(plain, mixed).pvalue == 1
    assert nhsurv.profile_interval(mixed, "frailty_variance")[0] == 0


@pytest.mark.parametrize("method", ["rows", "parametric"])
def test_the_bootstrap_draws_whole_groups(method):
    results = fit("t ~ x", clustered(100, 0.8), frailty="ward")
    drawn = np.log(nhsurv.bootstrap(results, 40, method, rng=0).samples["frailty_variance"])
    assert drawn.mean() == pytest.approx(results.params["log_frailty_variance"], abs=0.12)
    assert drawn.std() == pytest.approx(results.bse["log_frailty_variance"], rel=0.4)


def test_a_mixture_contains_its_plain_model_though_some_groups_outlive_the_baseline():
    rng, groups = np.random.default_rng(0), np.arange(200) // 10
    time = rng.exponential(size=200) / rng.gamma(0.8, 1.25, 20)[groups]
    plain, cured = (
        nhsurv.FamilyModel(time, family="weibull", frailty=groups, cure=cure).fit() for cure in (None, "mixture")
    )
    assert (cured.diagnosis.status, cured.llf) == ("limit", pytest.approx(plain.llf, abs=1e-6))


def test_a_stratum_within_one_cluster_has_no_robust_error(rossi):
    model = nhsurv.FamilyModel.from_formula("week ~ fin", rossi, status="arrest", family="weibull", strata="site")
    within, across = (model.fit(cov_type="cluster", cov_kwds={"groups": each}).bse for each in ("site", "age"))
    assert list(within.index[within.notna()]) == ["fin"]
    assert (across > 0).all()
