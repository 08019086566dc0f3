"""Quantiles of averages, contrasts by row, and fits that share their subjects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import simulated
from numpy.testing import assert_allclose
from scipy import optimize, stats

import nhsurv

TABLE = simulated()


def fit(formula, table=TABLE, family="weibull", **options):
    return nhsurv.FamilyModel.from_formula(formula, table, family=family, **{"status": "e"} | options).fit()


@pytest.fixture(scope="module")
def results():
    return fit("t ~ x + g")


def endpoints(size=150, seed=0):
    """Deaths that follow progression, without censoring."""
    rng = np.random.default_rng(seed)
    progression = rng.exponential(2, size)
    return pd.DataFrame({"pfs": progression, "os": progression + rng.exponential(1, size), "x": rng.normal(size=size)})


def mean_gain(first, second, **options):
    return first.get_prediction(which="mean", versus=second, interval="wald", **options)


def exponential(column, table, **options):
    return fit(f"{column} ~ 1", table, "exponential", status=None, **options)


def test_a_quantile_of_an_average_is_that_of_the_averaged_curve(results):
    law = results.get_distribution(TABLE)
    expected = [optimize.brentq(lambda t, q=q: law.cdf(t).mean() - q, 1e-6, 1e3) for q in (0.1, 0.5)]
    assert_allclose(results.get_prediction(TABLE, "quantile", q=[0.1, 0.5], average=True).predicted, expected)
    ends = results.get_prediction(which="quantile", q=[0, 1], average=True).predicted
    assert ends.tolist() == [0, np.inf]


def test_the_interval_of_an_averaged_median_inverts_that_of_the_curve(results):
    lower, upper = results.get_prediction(average=True, interval="profile").conf_int()[0]
    curve = results.get_prediction(which="survival", times=[lower, upper], average=True, interval="profile")
    assert_allclose(np.diag(curve.conf_int()), 0.5, atol=2e-3)


def test_a_contrast_of_medians_compares_those_of_the_averaged_curves(results):
    sides = [TABLE.assign(g=level) for level in "ab"]
    first, second = (results.get_prediction(side, average=True).predicted for side in sides)
    assert_allclose(results.get_prediction(sides[0], versus=sides[1]).predicted, first - second)
    ratio = results.get_prediction(sides[1], versus=sides[0], contrast="ratio", interval="profile")
    assert_allclose(ratio.conf_int()[0], np.exp(nhsurv.profile_interval(results, "g[T.b]")), rtol=1e-3)


def test_an_averaged_median_is_finite_though_some_rows_have_none():
    table = TABLE.assign(e=TABLE["e"] * ((TABLE["g"] != "a") | (TABLE.index % 4 == 0)))
    table["t"] = np.where(table["e"] == TABLE["e"], table["t"], 50.0)
    cured = fit("t ~ 1", table, cure="mixture", param_formulas={"cure": "g"})
    assert np.isinf(cured.predict(table)).any()
    median = cured.get_prediction(average=True).predicted.item()
    assert_allclose(cured.predict(table, which="survival", times=median).mean(), 0.5)


def test_a_quantile_of_a_model_average_is_that_of_the_averaged_curve():
    ranked = nhsurv.compare(formula="t ~ x", data=TABLE, status="e", families=["weibull", "lognormal", "loglogistic"])
    rows = pd.DataFrame({"x": [-1.0, 2.0]})
    quantiles = ranked.get_prediction(rows, "quantile", q=0.99, given=1).predicted
    assert_allclose(np.diag(ranked.get_prediction(rows, "cdf", times=quantiles, given=1).predicted.reshape(2, 2)), 0.99)
    ratio = ranked.get_prediction(rows[:1], "quantile", q=0.99, given=1, versus=rows[1:], contrast="ratio")
    assert_allclose(ratio.predicted, quantiles[0] / quantiles[1])
    pooled = ranked.get_prediction(rows, average=True).predicted
    assert_allclose(ranked.get_prediction(rows, "cdf", times=pooled, average=True).predicted, 0.5)


@pytest.mark.filterwarnings("ignore:Both sides are infinite")
def test_a_model_with_two_infinite_quantiles_leaves_the_contrast_of_an_average_open():
    cured = fit("t ~ x", cure="mixture", fixed={"cure": 0.02})
    ranked = nhsurv.Comparison.from_fits({"plain": fit("t ~ x"), "cured": cured})
    assert 0.1 < ranked.table.loc["cured", "weight"] < 0.75
    sides = [ranked.get_prediction({"x": x}, "quantile", q=0.985).predicted.item() for x in (1.0, 0.0)]
    gain = ranked.get_prediction({"x": 1.0}, "quantile", q=0.985, versus={"x": 0.0})
    assert_allclose(gain.predicted, sides[0] - sides[1])
    assert gain.conf_int().tolist() == [[-np.inf, np.inf]]


def test_a_model_of_negligible_weight_is_left_out():
    ranked = nhsurv.compare(TABLE["t"][:130], TABLE["e"][:130], families=["weibull", "frechet"])
    assert 1e-9 < ranked.table.loc["frechet", "weight"] < 5e-4
    assert np.isinf(ranked.predict(which="mean").loc["frechet"].item())
    assert_allclose(ranked.get_prediction(which="mean").predicted, ranked.best.get_prediction(which="mean").predicted)


def test_an_average_with_a_model_of_no_effect_has_an_interval_that_agrees_with_its_pvalue():
    ranked = nhsurv.Comparison.from_fits({"with": fit("t ~ x + g"), "without": fit("t ~ x")})
    gain = ranked.get_prediction(TABLE.assign(g="a"), "survival", times=1, versus=TABLE.assign(g="b"))
    p = gain.summary_frame()["pvalue"].item()
    for alpha in (0.01, 0.9 * p, min(1.1 * p, 0.999)):
        lower, upper = gain.conf_int(alpha)[0]
        assert (lower <= 0 <= upper) == (alpha <= p)


@pytest.mark.parametrize("interval", ["wald", "profile"])
def test_rounding_is_no_evidence(results, interval):
    """After waning has ended, the arms have one hazard."""
    treated = TABLE[:1].assign(g="a")
    options = {"versus": treated.assign(g="b"), "given": 4, "waning": (1, 3), "interval": interval}
    table = results.get_prediction(treated, "rmst", times=[8, 20], **options).summary_frame()
    assert_allclose(table[["predicted", "ci_lower", "ci_upper", "pvalue"]], [[0, 0, 0, 1]] * 2, atol=1e-7)


@pytest.mark.parametrize("interval", ["wald", "profile"])
@pytest.mark.parametrize("contrast", ["difference", "ratio"])
def test_each_row_has_its_own_contrast(results, interval, contrast):
    rows, reference = pd.DataFrame({"x": [0.0, 1, np.nan, 2], "g": "a"}, list("pqrs")), {"x": 0.0, "g": "a"}
    options = {"times": [1, 2], "versus": reference, "contrast": contrast, "interval": interval}
    table = results.get_prediction(rows, "survival", average=False, **options).summary_frame()
    for label in "pqs":
        alone = results.get_prediction(rows.loc[[label]], "survival", **options).summary_frame()
        assert_allclose(table.loc[label], alone, rtol=2e-3, atol=1e-6)
    assert table.loc["r"].isna().all(axis=None)


def test_rows_of_a_contrast_are_one_or_one_for_each(results):
    one_against_all = results.get_prediction(TABLE[:1], versus=TABLE[:3], average=False).predicted
    assert_allclose(one_against_all, results.predict(TABLE[:1]).item() - results.predict(TABLE[:3]))
    with pytest.raises(nhsurv.DataError, match="pairs 2 rows with 3"):
        results.get_prediction(TABLE[:2], versus=TABLE[:3], average=False)


def test_sorting_one_table_changes_no_waned_gain(results):
    def gain(rows, other):
        return results.get_prediction(rows.assign(g="a"), "rmst", times=9, waning=(1, 2), versus=other.assign(g="b"))

    rows = TABLE[:30]
    right, by_x = gain(rows, rows).predicted, rows.sort_values("x")
    for pair in ((by_x, rows), (rows, by_x), (by_x, by_x.reset_index(drop=True))):
        assert_allclose(gain(*pair).predicted, right)
    with pytest.raises(nhsurv.DataError, match="different orders"):
        gain(by_x.reset_index(drop=True), rows)


def test_paired_means_have_the_error_of_a_paired_test():
    table = endpoints()
    overall, progression = exponential("os", table), exponential("pfs", table)
    with pytest.raises(nhsurv.DataError, match="paired=True"):
        mean_gain(overall, progression)
    paired = mean_gain(overall, progression, paired=True)
    assert_allclose(paired.se, stats.sem(table["os"] - table["pfs"], ddof=0), rtol=0.02)
    assert_allclose(pickle.loads(pickle.dumps(paired)).se, paired.se)
    profile = overall.get_prediction(which="mean", versus=progression, paired=True, interval="profile")
    assert_allclose(profile.conf_int(), paired.conf_int(), rtol=0.02)
    independent = np.hypot(table["os"].mean(), table["pfs"].mean()) / np.sqrt(len(table))
    assert_allclose(mean_gain(overall, progression, paired=False).se, independent, rtol=1e-5)


def test_subjects_are_paired_in_any_ordinary_form():
    table = endpoints().assign(count=lambda rows: 1 + rows.index % 3)
    whole = table.loc[table.index.repeat(table["count"])].reset_index(drop=True)
    overall = exponential("os", whole)
    right = mean_gain(overall, exponential("pfs", whole), paired=True).se
    early = whole.assign(start=0.0, pfs=whole["pfs"] / 2, e=0)
    spells = pd.concat([early, whole.assign(start=early["pfs"], e=1)]).assign(id=lambda rows: rows.index)
    pairs = [
        (overall, exponential("pfs", whole.sample(frac=1, random_state=0))),
        (overall, fit("pfs ~ 1", spells, "exponential", entry="start", subject="id")),
        [exponential(column, table, freq_weights="count") for column in ("os", "pfs")],
        [nhsurv.FamilyFitter("exponential").fit(whole[column]) for column in ("os", "pfs")],
    ]
    for pair in pairs:
        assert_allclose(mean_gain(*pair, paired=True).se, right, rtol=0.01)
    for pair in (pairs[0], pairs[2], pairs[3]):
        with pytest.raises(nhsurv.DataError, match="different outcomes of one table"):
            mean_gain(*pair)


def test_fits_to_the_same_rows_are_paired_and_other_arms_are_not():
    weibull, plain = fit("t ~ 1"), fit("t ~ 1", family="exponential")
    right = mean_gain(weibull, plain, paired=True).se
    assert right < 0.7 * mean_gain(weibull, plain, paired=False).se
    for table in (TABLE, TABLE[::-1], TABLE[::-1].reset_index(drop=True)):
        assert_allclose(mean_gain(weibull, fit("t ~ 1", table, "exponential")).se, right, rtol=1e-5)
    for arms in ((TABLE[:100], TABLE[100:]), (TABLE, simulated(seed=1))):
        one, two = (fit("t ~ x", arm) for arm in arms)
        assert_allclose(mean_gain(one, two).se, mean_gain(one, two, paired=False).se)
        with pytest.raises(nhsurv.DataError, match="their rows do not match"):
            mean_gain(one, two, paired=True)
    plain.remove_data()
    with pytest.raises(nhsurv.DataError, match="paired=False"):
        mean_gain(weibull, plain)


def test_two_copies_of_a_fit_do_not_differ_and_a_penalised_one_has_no_errors():
    one, two = (fit("t ~ x", family="nh") for _ in range(2))
    table = one.get_prediction(which="survival", times=1, versus=two).summary_frame()
    assert_allclose(table, [[0, 0, 0, 0, 1]], atol=1e-5)
    penalised = one.model.fit_regularized(alpha=0.01)
    assert np.isnan(one.get_prediction(which="survival", times=1, versus=penalised).conf_int()).all()


def test_a_yearly_discount_on_days_is_refused():
    table = nhsurv.LifeTable(nhsurv.datasets.load_us_life_table(), probability="q", by=["sex"], units_per_year=365.25)
    rows = TABLE.assign(t=100 * TABLE["t"], age=55, year=2005, sex="female")
    excess = fit("t ~ 1", rows, background=table.hazard(rows, "t"))
    with pytest.raises(nhsurv.DataError, match=r"discount=9\.41904e-05"):
        excess.predict(rows[:1], which="mean", life_table=table, discount=0.035)
    undiscounted = excess.predict(rows[:1], which="mean", life_table=table).item()
    discounted = excess.predict(rows[:1], which="mean", life_table=table, discount=9.41904e-05).item()
    assert 0.9 * undiscounted < discounted < undiscounted


def test_transform_and_row_labels_are_those_of_statsmodels(results):
    expected = results.get_prediction(TABLE[:2]).summary_frame()
    design = results.model.exog[:2]
    for rows in (design, np.c_[np.ones(2), design]):
        table = results.get_prediction(rows, transform=False, row_labels=["p", "q"]).summary_frame()
        assert list(table.index) == ["p", "q"]
        assert_allclose(table, expected)
    assert_allclose(results.predict(design, transform=False), expected["predicted"])
    with pytest.raises(nhsurv.DataError, match="row_labels has 1"):
        results.get_prediction(TABLE[:2], row_labels=["p"])


def test_the_quantile_at_0_of_an_average_is_the_earliest_threshold():
    table = TABLE.assign(t=5 + TABLE["t"] ** 0.5)
    families = [nhsurv.families.threshold(name) for name in ("weibull", "lognormal")]
    ranked = nhsurv.compare(formula="t ~ x", data=table, status="e", families=families)
    fits = list(ranked.fits.values())
    thresholds = [np.exp(each.params["log_threshold"]) for each in fits]
    over_rows = fits[0].get_prediction(which="quantile", q=[0, 0.5], average=True, interval="wald")
    assert over_rows.predicted[0] == pytest.approx(thresholds[0])
    assert over_rows.predicted[1] > thresholds[0] > 0
    assert ranked.table["weight"].min() > 0.001
    assert_allclose(ranked.get_prediction({"x": [0]}, "quantile", q=0).predicted, min(thresholds))


def test_two_endpoints_under_one_name_are_in_doubt_after_storing_too():
    one, two = (pickle.loads(pickle.dumps(fit("t ~ x", each))) for each in (TABLE, TABLE.assign(t=TABLE["t"] ** 0.9)))
    with pytest.raises(nhsurv.DataError, match="different outcomes of one table"):
        one.get_prediction(which="survival", times=1, versus=two)
