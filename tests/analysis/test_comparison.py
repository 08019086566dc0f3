"""compare, goodness_of_fit, lr_test and profile_interval."""

import pickle

import numpy as np
import pytest
from helpers import EVENTS, FAMILIES, TIMES, dataset, distribution, parameters, reference, simulated
from numpy.testing import assert_allclose
from scipy import stats

import nhsurv


def test_compare_ranks_every_family_and_an_edge_never_wins():
    ranked = nhsurv.compare(dataset("aarset"))
    table = ranked.table
    assert sorted(table.index) == sorted(FAMILIES)
    assert (table.index[0], type(ranked.best)) == ("wnh", nhsurv.WNHFitter)
    edges = table[table["status"] == "edge"]
    assert edges["aic"].min() < ranked.best.AIC_
    assert list(table.index[-len(edges) :]) == list(edges.index)
    assert (table["weight"].sum(), edges["weight"].sum()) == pytest.approx((1, 0))
    row, fit = table.loc["nhl"], ranked.fits["nhl"]
    expected = [fit.AIC_, fit.AIC_ + 24 / 46, fit.BIC_, 6 * np.log(np.log(50)) - 2 * fit.log_likelihood_]
    assert_allclose(row[["aic", "aicc", "bic", "hqic"]].astype(float), expected)
    assert row["ks"] == pytest.approx(stats.kstest(dataset("aarset"), fit.distribution_.cdf).statistic)
    assert "wnh" in repr(ranked)
    assert "<table" in ranked._repr_html_()
    assert len(ranked.plot().get_lines()) == 4


def test_a_failure_is_a_row_with_its_reason():
    ranked = nhsurv.compare([1, 2, 4, 4], families=["egnh", "exponential"])
    assert ranked.table["status"].to_dict() == {"exponential": "converged", "egnh": "failed"}
    assert "too few distinct times" in ranked.table.loc["egnh", "note"]
    assert "too few distinct times" in " ".join(repr(ranked).split())
    with pytest.raises(nhsurv.DataError, match="no events"):
        nhsurv.compare([1, 2, 4], [0, 0, 0])


def test_compare_with_a_formula_in_each_spelling():
    table, options = simulated(), {"families": ["nh", "weibull"], "entry": "entry", "weights": "w"}
    direct = nhsurv.NHModel.from_formula("t ~ x", table, status="e", entry="entry", freq_weights="w").fit()
    for ranked in (
        nhsurv.compare(formula="t ~ x", data=table, status="e", **options),
        nhsurv.compare("t", "e", formula="x", data=table, **options),
        nhsurv.compare(table["t"], table["e"], formula="x", data=table, n_jobs=2, **options),
    ):
        assert_allclose(ranked.fits["nh"].predict(table), direct.predict(table))
        assert ranked.table[["w_star", "a_star"]].isna().all(axis=None)
    assert len(ranked.plot(which="density").get_lines()) == 2


def test_statistics_at_the_printed_estimates():
    rows = reference("published_fits").dropna(subset="ks_at_printed")
    assert len(rows) == 41
    for row in rows.itertuples():
        fit = nhsurv.FamilyFitter(row.family, fixed=parameters(row.printed_params)).fit(dataset(row.data))
        assert fit.log_likelihood_ == pytest.approx(row.loglik_at_printed, abs=1e-3)
        found = nhsurv.goodness_of_fit(fit, n_resamples=0)["statistic"]
        assert_allclose(found, [row.ks_at_printed, row.w_star_at_printed, row.a_star_at_printed], atol=1e-4)


@pytest.mark.parametrize("design", ["complete", "censored", "regression"])
def test_p_values_are_uniform_under_the_true_model(design):
    rng, pvalues = np.random.default_rng(5), []
    for _ in range(40 if design == "regression" else 80):
        x = rng.normal(size=30) * (design == "regression")
        time, limit = rng.weibull(1.5, 30) * np.exp(x), np.inf if design == "complete" else rng.exponential(2.5, 30)
        fit = nhsurv.FamilyModel(np.minimum(time, limit), x if x.any() else None, time <= limit, family="weibull").fit()
        pvalues.append(nhsurv.goodness_of_fit(fit, 29, rng=rng)["pvalue"])
    assert list(pvalues[0].index) == (["ks", "w_star", "a_star"] if design == "complete" else ["ks", "cvm"])
    for column in np.transpose(pvalues):
        assert stats.kstest(column - rng.random(len(column)) / 30, "uniform").pvalue > 0.005


def test_a_wrong_model_is_rejected_and_undefined_statistics_are_nan():
    time = dataset("aarset")
    for fit in (nhsurv.NHFitter().fit(time), nhsurv.FamilyFitter("exponential").fit(time.clip(upper=85), time < 85)):
        assert (nhsurv.goodness_of_fit(fit, 199, rng=0)["pvalue"] < 0.1).all()
    with pytest.raises(nhsurv.DataError, match="shared inspections"):
        nhsurv.goodness_of_fit(nhsurv.NHFitter().fit_interval_censoring(TIMES, TIMES + 1))


def test_a_regular_likelihood_ratio_is_chi_squared():
    table = simulated()
    small = nhsurv.FamilyFitter("exponential").fit(table["t"][::-1], table["e"])
    large = nhsurv.NHModel.from_formula("t ~ x + z", table, status="e").fit()
    test = nhsurv.lr_test(small, large)
    assert (test.method, test.df) == ("chi2", 3)
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * (large.llf - small.log_likelihood_), 3))
    together, apart = (
        nhsurv.NHLModel.from_formula(f"t ~ {terms}", table, status="e", param_formulas=formulas).fit()
        for terms, formulas in (("x", None), ("1", {"lambda": "x", "gamma": "x"}))
    )
    assert nhsurv.lr_test(together, apart).method == "chi2"


@pytest.mark.parametrize(("name", "fixed"), [("lindley", None), ("nh", None), ("nhl", {"gamma": 0})])
def test_a_boundary_gets_a_bootstrap(floods, name, fixed):
    test = nhsurv.lr_test(nhsurv.FamilyFitter(name, fixed=fixed).fit(floods), nhsurv.NHLFitter().fit(floods), 99, rng=0)
    assert (test.method, test.n_resamples) == ("bootstrap", 99)
    assert 0.01 <= test.pvalue < 0.1


def test_the_boundary_bootstrap_matches_theory():
    # The exponential lies on a plain boundary of the Gompertz, where the ratio is half 0 and half chi-squared.
    time = distribution("gompertz", 1, 0.05).rvs(300, random_state=1)
    test = nhsurv.lr_test(*(nhsurv.FamilyFitter(name).fit(time) for name in ("exponential", "gompertz")), 800, rng=0)
    assert 0.02 < test.pvalue < 0.4
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, abs=0.05)


def test_tests_that_would_be_wrong_are_refused():
    table = simulated()

    def fit(family, terms="1", rows=table, **options):
        return nhsurv.FamilyModel.from_formula(f"t ~ {terms}", rows, status="e", family=family, **options).fit()

    for small, large, message in (
        (fit("nh", rows=table[1:]), fit("enh"), "different data"),
        (fit("nh", rows=table.assign(e=1)), fit("enh"), "different data"),
        (fit("enh"), fit("nh"), "fewer parameters"),
        (fit("weibull"), fit("nhl"), "does not contain"),
        (fit("nh", "z"), fit("nh", "x + g"), "cannot match"),
    ):
        with pytest.raises(ValueError, match=message):
            nhsurv.lr_test(small, large)
    surveyed = fit("nh", "x", sample_weights="w")
    with pytest.raises(nhsurv.DataError, match="sampling weights"):
        nhsurv.compare(table["t"], sample_weights=table["w"])
    assert "Wald test" in str(surveyed.summary())


def test_profile_intervals():
    assert nhsurv.profile_interval(nhsurv.NHFitter(fixed={"alpha": 1}).fit(TIMES, EVENTS), "lambda_") == pytest.approx(
        (0.10730, 0.37557), abs=1e-5
    )
    table = simulated()
    fit = nhsurv.NHModel.from_formula("t ~ x", table, status="e").fit()
    for name in ("x", "alpha", "lambda"):
        for end in nhsurv.profile_interval(fit, name, alpha=0.1):
            held = nhsurv.NHModel.from_formula("t ~ x", table, status="e", fixed={name: end}).fit()
            assert 2 * (fit.llf - held.llf) == pytest.approx(stats.chi2.isf(0.1, 1), abs=1e-4)
    assert nhsurv.plots.profile(fit, "x").get_xlabel() == "x"


def test_an_end_that_never_closes(floods):
    at_limit = nhsurv.NHFitter().fit(range(1, 11))
    lower, upper = nhsurv.profile_interval(at_limit, "alpha")
    assert upper == np.inf
    assert at_limit.log_likelihood_ - nhsurv.NHFitter(fixed={"alpha": lower}).fit(
        range(1, 11)
    ).log_likelihood_ == pytest.approx(1.92073, abs=1e-4)
    assert nhsurv.profile_interval(at_limit, "lambda")[0] == 0
    assert nhsurv.profile_interval(nhsurv.ENHFitter().fit(floods), "alpha")[1] == np.inf
    assert nhsurv.profile_interval(nhsurv.TNHFitter().fit(floods), "a")[1] == 1
    assert nhsurv.plots.profile(at_limit, "alpha").get_xscale() == "log"


def test_nesting_is_judged_by_what_the_covariates_do():
    table = simulated(values=(0.5, 1.8))

    def fit(family, effect):
        return nhsurv.FamilyModel.from_formula("t ~ x", table, status="e", family=family, effect=effect).fit()

    # For the Weibull alone, a factor on the hazard is a factor on time.
    assert nhsurv.lr_test(fit("weibull", "hazard"), fit("pgw", "scale")).df == 1
    with pytest.raises(ValueError, match="cannot match"):
        nhsurv.lr_test(fit("wexp", "hazard"), fit("wnh", "scale"))


def test_a_profile_takes_lifelines_labels():
    fit = nhsurv.NHRegressionFitter().fit(simulated(), "t", "e", formula="x")
    assert nhsurv.profile_interval(fit, fit.params_.index[0]) == nhsurv.profile_interval(fit, "x")


def test_finished_fits_are_ranked_and_predict_side_by_side(rossi):
    def fit(formula, table=rossi, **options):
        return nhsurv.FamilyModel.from_formula(formula, table, status="arrest", family="weibull", **options).fit()

    fits = {"joint": fit("week ~ fin"), "apart": fit("week ~ 1", strata="fin")}
    fits["other host"] = nhsurv.FamilyRegressionFitter("nh").fit(rossi[::-1], "week", "arrest", formula="fin")
    ranked = nhsurv.Comparison.from_fits(fits)
    assert ranked.table.loc["apart", "aic"] == pytest.approx(fits["apart"].aic)
    landmarks = ranked.predict({"fin": [1]}, "survival", times=[10, 100])
    assert_allclose(
        landmarks.loc["apart"], fits["apart"].predict({"fin": [1]}, which="survival", times=[10, 100]).iloc[0]
    )
    averaged = ranked.get_prediction({"fin": [1]}, "survival", times=[10, 100]).predicted
    assert_allclose(averaged, ranked.table["weight"] @ landmarks)
    for other, reason in (
        (fit("week ~ fin", rossi[1:]), "different data.*432 and 431"),
        (fit("I(7 * week) ~ fin"), "different data.*same unit"),
        (fit("week ~ fin", background=1e-3), "backgrounds"),
    ):
        with pytest.raises(nhsurv.DataError, match=reason):
            nhsurv.Comparison.from_fits({"one": fits["joint"], "two": other})
    shuffled = fit("week ~ fin", rossi.sort_values("age", ignore_index=True))
    mixed = nhsurv.Comparison.from_fits({"one": fits["joint"], "two": shuffled})
    assert_allclose(*mixed.predict(average=True).to_numpy())
    for options in ({}, {"average": True, "agg_weights": rossi["fin"].to_numpy()}):
        with pytest.raises(nhsurv.DataError, match="different orders"):
            mixed.predict(**options)
    held = [fit("week ~ 1", strata="fin", fixed=each) for each in ({"alpha": 1}, {"alpha[fin=0]": 2})]
    with pytest.raises(ValueError, match="not a special case"):
        nhsurv.lr_test(*held)


ON_HAZARD, BY_ARM, UNIT_SHAPE = {"effect": "hazard"}, {"strata": "arm"}, {"fixed": {"alpha": 1}}


def weibull_test(small, large):
    table = simulated().assign(arm=np.arange(200) % 2)
    fits = (
        nhsurv.FamilyModel.from_formula(f"t ~ {terms}", table, status="e", family="weibull", **options).fit()
        for terms, options in (small, large)
    )
    return nhsurv.lr_test(*fits)


@pytest.mark.parametrize(
    ("small", "large"),
    [
        (("x", ON_HAZARD | BY_ARM), ("x + z", BY_ARM)),
        (("x", BY_ARM), ("x + z", ON_HAZARD | BY_ARM)),
        (("x", ON_HAZARD | {"param_formulas": {"alpha": "arm"}}), ("x + z", {"param_formulas": {"alpha": "arm"}})),
        (("1", ON_HAZARD | {"offset": "x"}), ("z", {"offset": "x"})),
        (("1", ON_HAZARD | BY_ARM | {"offset": "x"}), ("x", BY_ARM)),
        (("x", {"param_formulas": {"alpha": "z"}}), ("x + x:z", ON_HAZARD | {"param_formulas": {"alpha": "z"}})),
        (("1", UNIT_SHAPE | {"param_formulas": {"alpha": "arm"}}), ("x", UNIT_SHAPE | BY_ARM)),
        (
            ("x", UNIT_SHAPE | {"param_formulas": {"alpha": "I(1 - arm)"}}),
            ("x + z", UNIT_SHAPE | {"param_formulas": {"alpha": "arm"}}),
        ),
    ],
)
def test_effects_that_match_one_by_one_but_not_together_are_not_nested(small, large):
    with pytest.raises(ValueError, match="not a special case"):
        weibull_test(small, large)


def test_a_hazard_ratio_lies_within_a_time_ratio_for_each_shape():
    across, within = (weibull_test(("x", ON_HAZARD | BY_ARM), ("x + x:arm", each | BY_ARM)) for each in ({}, ON_HAZARD))
    assert across.statistic == pytest.approx(within.statistic, abs=1e-5)


def test_a_formula_on_a_splines_constant_lies_within_proportional_hazards():
    def fit(terms, **options):
        family = nhsurv.families.spline(1)
        return nhsurv.FamilyModel.from_formula(f"t ~ {terms}", simulated(), status="e", family=family, **options).fit()

    large = fit("x + z", effect="hazard")
    one, two = (
        nhsurv.lr_test(each, large) for each in (fit("1", param_formulas={"gamma0": "x"}), fit("x", **ON_HAZARD))
    )
    assert one.pvalue == pytest.approx(two.pvalue, rel=1e-4)


def test_a_family_is_nested_only_if_both_its_signs_are():
    small = nhsurv.FamilyFitter("signedgompertz").fit(TIMES, EVENTS)
    with pytest.raises(ValueError, match="does not contain"):
        nhsurv.lr_test(small, nhsurv.FamilyFitter("weibull", cure="nonmixture").fit(TIMES, EVENTS))


@pytest.mark.parametrize("cut_at", [lambda lower: lower, lambda lower: np.minimum(lower, 7)])
def test_inspection_counts_are_tested_alike_in_spells(cut_at):
    counts, ends = [30, 52, 31, 35, 20, 32], np.array([0, 12, 24, 36, 48, 60, np.inf])
    lower, upper, units = np.repeat(ends[:-1], counts), np.repeat(ends[1:], counts), np.arange(sum(counts))
    whole, cuts = nhsurv.FamilyFitter("weibull").fit_interval_censoring(lower, upper), cut_at(lower)
    is_cut = cuts > 0
    in_spells = nhsurv.FamilyFitter("weibull").fit_interval_censoring(
        np.r_[lower, cuts[is_cut]],
        np.r_[upper, np.inf + cuts[is_cut]],
        entry=np.r_[cuts, 0 * cuts[is_cut]],
        subject=np.r_[units, units[is_cut]],
    )
    assert_allclose(*(nhsurv.goodness_of_fit(fit, 0).to_numpy(float) for fit in (whole, in_spells)), rtol=1e-4)


def test_a_censored_row_of_weight_zero_leaves_the_data_complete():
    ones = np.r_[np.ones(len(TIMES)), 0]
    fits = (
        nhsurv.FamilyFitter("weibull").fit(TIMES),
        nhsurv.FamilyFitter("weibull").fit(np.r_[TIMES, 3], ones, weights=ones),
    )
    assert_allclose(*(nhsurv.goodness_of_fit(fit, 9, rng=1)["statistic"] for fit in fits), rtol=1e-5)


def test_fits_with_rows_in_different_orders_are_each_split_by_their_own_column(rossi):
    def fit(formula, table):
        return nhsurv.FamilyModel.from_formula(formula, table, status="arrest", family="weibull").fit()

    one, shuffled = fit("week ~ fin", rossi), fit("week ~ fin", rossi.sample(frac=1, random_state=0, ignore_index=True))
    ranked = nhsurv.Comparison.from_fits({"one": one, "shuffled": shuffled})
    for arm, panel in enumerate(ranked.plot(by="fin")):
        for times, survival in (line.get_data() for line in panel.lines[:2]):
            assert_allclose(survival, one.predict({"fin": [arm]}, which="survival", times=times).iloc[0], rtol=1e-6)
    with pytest.raises(nhsurv.DataError, match="different orders"):
        ranked.plot(by=rossi["fin"].to_numpy())
    stored = pickle.loads(pickle.dumps(nhsurv.Comparison.from_fits({"one": one, "none": fit("week ~ 1", rossi)})))
    assert [panel.get_title() for panel in stored.plot(by="fin")] == ["fin = 0", "fin = 1"]


@pytest.mark.parametrize("terms", ["1", "x"])
def test_piecewise_models_are_nested_by_their_cuts(terms):
    table = simulated(120).eval("t = 365 * t")

    def fit(*cuts):
        family = nhsurv.families.piecewise(cuts) if cuts else "exponential"
        return nhsurv.FamilyModel.from_formula(f"t ~ {terms}", table, status="e", family=family).fit()

    for small, df in ((fit(), 2), (fit(200), 1)):
        test = nhsurv.lr_test(small, fit(200, 260))
        assert (test.method, test.df) == ("chi2", df)
    with pytest.raises(ValueError, match="a cut that the second lacks"):
        nhsurv.lr_test(fit(201), fit(200, 260))
