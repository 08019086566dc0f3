"""Bootstraps that share their resamples, that mix several models, and that cannot measure a level."""

import pickle
from enum import Enum

import numpy as np
import pandas as pd
import pytest
from helpers import simulated
from numpy.testing import assert_allclose

import nhsurv


def fit(formula, table, family="exponential", **options):
    return nhsurv.FamilyModel.from_formula(formula, table, family=family, **options).fit()


@pytest.fixture(scope="module")
def endpoints():
    rng = np.random.default_rng(0)
    progression = rng.exponential(4, 80)
    return pd.DataFrame({"id": range(80), "pfs": progression, "os": progression + rng.exponential(1, 80)})


def test_one_seed_pairs_two_endpoints(endpoints):
    # An exponential's mean is the sample's, so the paired difference is the mean of the differences.
    overall, free = (nhsurv.bootstrap(fit(f"{name} ~ 1", endpoints), 200, rng=1) for name in ("os", "pfs"))
    gap = overall.draws(which="mean", versus=pickle.loads(pickle.dumps(free)), paired=True)
    pd.testing.assert_frame_equal(gap, overall.draws(which="mean") - free.draws(which="mean"))
    assert gap.std().item() == pytest.approx((endpoints["os"] - endpoints["pfs"]).sem(), rel=0.15)
    apart = overall.predict(which="mean", versus=free, paired=False)["se"].item()
    assert apart == pytest.approx(np.hypot(*endpoints[["os", "pfs"]].sem()), rel=0.15)
    with pytest.raises(nhsurv.DataError, match="paired=True"):
        overall.predict(which="mean", versus=free)


def test_spells_are_resampled_as_their_subjects(endpoints):
    spells = pd.concat([endpoints.assign(start=0.0, os=0.001, e=0), endpoints.assign(start=0.001, e=1)])
    fits = fit("os ~ 1", endpoints), fit("os ~ 1", spells, status="e", entry="start", subject="id")
    whole, split = (nhsurv.bootstrap(each, 5, rng=1) for each in fits)
    assert_allclose(whole.draws(versus=split, paired=True), 0, atol=1e-5)


@pytest.mark.parametrize("errors", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}])
def test_labelled_subjects_are_paired_in_any_order(endpoints, errors):
    table = endpoints.assign(site=endpoints["id"] // 4)
    models = (
        nhsurv.FamilyModel.from_formula("os ~ 1", rows, family="exponential", subject="id")
        for rows in (table, table[::-1])
    )
    fits = (model.fit(**errors) for model in models)
    one, other = (nhsurv.bootstrap(each, 5, rng=1) for each in fits)
    assert_allclose(one.draws(versus=other, paired=True), 0, atol=1e-5)


@pytest.mark.filterwarnings("ignore::nhsurv.LimitWarning")
@pytest.mark.parametrize("role", ["cluster", "frailty", "strata"])
def test_labels_without_an_order_are_resampled_by_their_text(endpoints, role):
    sites = list(Enum("Site", "d c b a"))

    def draws(rows, labels):
        table = rows.assign(site=[labels[each % 4] for each in rows["id"]])
        if role == "cluster":
            model = nhsurv.FamilyModel.from_formula("os ~ 1", table, family="exponential")
            results = model.fit(cov_type="cluster", cov_kwds={"groups": "site"})
        else:
            results = fit("os ~ 1", table, subject="id", **{role: "site"})
        return nhsurv.bootstrap(results, 3, rng=1).draws(table.loc[[0, 1]], which="median")

    assert_allclose(draws(endpoints[::-1], sites), draws(endpoints, [each.name for each in sites]), rtol=1e-4)


def test_draws_that_do_not_share_resamples_cannot_be_paired(endpoints):
    overall, free = fit("os ~ 1", endpoints), fit("pfs ~ 1", endpoints)
    drawn = nhsurv.bootstrap(overall, 5, rng=1)
    for other in (
        nhsurv.bootstrap(free, 5, rng=2),
        nhsurv.bootstrap(free, 5, "parametric", rng=1),
        nhsurv.bootstrap(fit("pfs ~ 1", endpoints[::-1]), 5, rng=1),
    ):
        with pytest.raises(nhsurv.DataError, match="same resamples"):
            drawn.draws(versus=other, paired=True)
    with pytest.raises(nhsurv.DataError, match="another rng="):
        drawn.draws(waning=(1, 2), toward=nhsurv.bootstrap(free, 5, rng=1), paired=False)


def test_the_models_of_a_comparison_share_out_the_resamples(endpoints):
    ranked = nhsurv.compare(endpoints["os"], families=["exponential", "weibull", "lognormal"])
    drawn = pickle.loads(pickle.dumps(nhsurv.bootstrap(ranked, 60, rng=1)))
    weights, means = ranked.table["weight"], drawn.draws(which="mean")
    assert_allclose(drawn.model.value_counts().reindex(weights.index, fill_value=0), 60 * weights, atol=1)
    assert drawn.model.nunique() > 1
    for name, own in drawn.model.groupby(drawn.model):
        alone = nhsurv.bootstrap(ranked.fits[name], 60, rng=1)
        assert_allclose(means.loc[own.index], alone.draws(which="mean").loc[own.index], rtol=1e-4)
        assert_allclose(drawn.samples[name].dropna(), alone.samples.loc[own.index], rtol=1e-4)
    assert drawn.predict()["predicted"].item() == pytest.approx(ranked.get_prediction().predicted.item())
    assert "the model average" in str(drawn)
    assert len(drawn.plot_survival().get_lines()) == 1
    with pytest.raises(nhsurv.DataError, match="share no parameters"):
        drawn.conf_int()


def test_two_comparisons_are_paired(endpoints):
    ranked = (
        nhsurv.compare(formula=f"{name} ~ 1", data=endpoints, families=["gamma", "weibull"]) for name in ("os", "pfs")
    )
    overall, free = (nhsurv.bootstrap(each, 30, rng=1) for each in ranked)
    gap = overall.draws(which="mean", versus=free, paired=True)
    pd.testing.assert_frame_equal(gap, overall.draws(which="mean") - free.draws(which="mean"))
    assert len(set(zip(overall.model, free.model, strict=True))) == 4


CODINGS = [("g", None), ("C(g, Treatment('rare'))", None), ("C(g, Sum)", None), ("1", "g")]
NEW = pd.DataFrame({"g": ["usual", "rare"]})


def with_a_rare_level(rows, events):
    table = simulated(60, family="weibull", values=(1.0, 1.2))
    return table.assign(g=np.where(table.index < rows, "rare", "usual"), e=table["e"].mask(table.index < rows, events))


@pytest.mark.parametrize(("terms", "strata"), CODINGS)
@pytest.mark.parametrize(("rows", "events", "method"), [(8, 0, "rows"), (8, 0, "parametric"), (1, 1, "rows")])
def test_a_level_without_events_or_of_one_subject_has_no_interval(terms, strata, rows, events, method):
    results = fit(f"t ~ {terms}", with_a_rare_level(rows, events), status="e", strata=strata)
    drawn = nhsurv.bootstrap(results, 30, method, rng=1)
    table = drawn.predict(NEW, "survival", times=1)
    assert table.isna().to_numpy().tolist() == [[False] * 4, [False, True, True, True]]
    assert drawn.draws(NEW[:1]).notna().all(axis=None)
    assert drawn.predict(NEW[1:], "survival", times=1, versus=NEW[:1])["ci_lower"].isna().all()
    assert drawn.conf_int().iloc[0].isna().all()


@pytest.mark.parametrize("options", [{"family": "nh"}, {"family": "weibull", "effect": "hazard"}, {"entry": "entry"}])
def test_a_reference_level_without_events_leaves_the_other_as_it_is(options):
    table = with_a_rare_level(8, 0)
    drawn = nhsurv.bootstrap(fit("t ~ g + x", table, status="e", **options), 12, rng=1)
    assert drawn.draws(NEW.assign(x=0.5), "survival", times=1).isna().mean().tolist() == [0, 1]


def test_a_piece_without_events_has_no_interval():
    fitter = nhsurv.FamilyFitter(nhsurv.families.piecewise([10, 20])).fit(range(1, 31), np.arange(1, 31) <= 20)
    drawn = nhsurv.bootstrap(fitter, 20, rng=1)
    assert drawn.predict(which="survival", times=[15, 25])["se"].isna().tolist() == [False, True]
    assert drawn.conf_int()["upper"].isna().tolist() == [False, False, True]


def test_many_failed_replicates_leave_no_interval():
    fitter = nhsurv.FamilyFitter("weibull").fit(range(1, 21), [1] + [0] * 19)
    with pytest.warns(nhsurv.LimitWarning, match="no usable fit"):
        drawn = nhsurv.bootstrap(fitter, 30, rng=1)
    assert drawn.predict()["ci_upper"].isna().all()
    assert drawn.conf_int().isna().all(axis=None)


def test_huge_counts_are_refused_at_once(endpoints):
    small, large = fit("os ~ 1", endpoints), fit("os ~ 1", endpoints, "weibull")
    law = nhsurv.distributions.exponential(1)
    for call in (
        lambda: nhsurv.bootstrap(small, 10**9),
        lambda: small.bootstrap(10**9),
        lambda: nhsurv.goodness_of_fit(small, 10**9),
        lambda: nhsurv.lr_test(small, large, 10**9),
        lambda: nhsurv.simulation_study(law, [10**9]),
        lambda: nhsurv.simulation_study(law, [10], 10**9),
        lambda: nhsurv.simulation_study(law, [10], bias_correction=True, n_resamples=10**9),
        lambda: nhsurv.posterior(small, n_steps=10**9),
        lambda: nhsurv.posterior(small, n_burn=10**9),
        lambda: nhsurv.posterior(small, n_walkers=10**9),
        lambda: small.simulate(size=10**9),
    ):
        with pytest.raises(nhsurv.DataError, match="the limit is"):
            call()
