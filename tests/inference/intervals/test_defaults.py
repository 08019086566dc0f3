"""Which interval is the default, and that each is right where it is."""

import numpy as np
import pandas as pd
import pytest
from helpers import simulated
from lifelines import WeibullAFTFitter
from lifelines.datasets import load_lung, load_rossi
from numpy.testing import assert_allclose
from scipy import stats

import nhsurv
from nhsurv import FamilyFitter, FamilyModel


def method(fit, rows=None, **request):
    ends = fit.get_prediction(rows, **request).conf_int()
    return "wald" if (ends == fit.get_prediction(rows, **request, interval="wald").conf_int()).all() else "profile"


def test_a_weibull_on_rossi_and_on_lung_has_walds_numbers():
    lung = load_lung()[["time", "status", "age", "sex", "ph.ecog"]].dropna().rename(columns={"ph.ecog": "ecog"})
    for table, columns in ((load_rossi(), ("week", "arrest")), (lung, ("time", "status"))):
        ours = nhsurv.FamilyRegressionFitter("weibull").fit(table, *columns)
        theirs = WeibullAFTFitter().fit(table, *columns).summary.loc["lambda_"].drop("Intercept")
        shown = ["coef lower 95%", "coef upper 95%", "z", "p"]
        assert_allclose(ours.summary.loc["scale_"].loc[theirs.index, shown], theirs[shown], rtol=2e-3, atol=1e-4)
        assert method(ours, table[:1]) == "wald"


@pytest.mark.parametrize("family", ["weibull", "lognormal", "nh", "enh"])
@pytest.mark.parametrize("size", [10, 40, 200, 3000])
def test_walds_interval_stands_in_only_where_it_is_close(family, size):
    fit = FamilyModel(np.random.default_rng(size).weibull(0.8, size), family=family).fit()
    default, wald, profile = (fit.conf_int(interval=each).to_numpy() for each in (None, "wald", "profile"))
    is_wald = np.array_equal(default, wald)
    assert is_wald or np.array_equal(default, profile)
    assert not is_wald or (np.abs(wald - profile) < 0.1 * np.diff(profile)).all()
    assert is_wald == (size > 10) or size in (40, 200)


def test_predictions_of_other_families_and_models_keep_the_profile():
    table = simulated(1000)

    def model(family, **options):
        return FamilyModel.from_formula("t ~ x", table, status="e", family=family, **options)

    for family in ("exponential", "weibull", "loglogistic", "frechet", "lognormal"):
        assert method(model(family).fit(), table[:1]) == "wald"
    for fit in (model("gompertz").fit(), model("weibull", cure="mixture").fit(), model("nh").fit(cov_type="HC0")):
        assert method(fit, table[:1]) == "profile"
    assert method(model("loglogistic").fit(), table[:1], which="mean") == "profile"
    with pytest.raises(ValueError, match="profile, wald"):
        fit.get_prediction(interval="likelihood")
    with pytest.raises(ValueError, match="profile, wald"):
        fit.conf_int(interval="likelihood")


def test_a_weibull_with_one_failure_is_profiled():
    fitter = FamilyFitter("weibull").fit([900, 1000], [1, 0], weights=[1, 19])
    assert fitter.get_prediction(which="survival", times=500).conf_int()[0, 0] == pytest.approx(0.94, abs=0.005)


@pytest.mark.parametrize("last_status", [0, 1])
@pytest.mark.parametrize("shape", [1.0, 2.5])
def test_a_lone_factor_on_the_hazard_has_chi_squared_limits(shape, last_status):
    time, status, entry = np.array([3.0, 5, 6, 8, 9]), np.array([1, 1, 0, 1, last_status]), np.array([0, 1.0, 0, 2, 0])
    events, total = status.sum(), (time**shape - entry**shape).sum()
    factors = stats.chi2.ppf([0.05, 0.95], [2 * events, 2 * events + 2 * (1 - last_status)]) / (2 * total)
    fit = FamilyModel(time, status=status, entry=entry, family="weibull", fixed={"alpha": shape}).fit()
    assert_allclose(np.exp(shape * fit.conf_int(0.1).iloc[0]), factors)
    assert_allclose(fit.get_prediction(which="survival", times=4).conf_int(0.1)[0], np.exp(-factors[::-1] * 4**shape))
    assert_allclose(np.abs(fit.conf_int(fit.pvalues.item())).min(axis=None), 0, atol=1e-6)
    assert "chi-squared" in str(fit.summary())


def test_the_lower_bound_of_an_exponential_mean_after_one_failure():
    fitter = FamilyFitter("exponential").fit([400, 1000], [1, 0], weights=[1, 19])
    assert fitter.get_prediction(which="mean").conf_int(0.1, side="lower")[0] == pytest.approx([4987.5, np.inf], 1e-4)


def test_without_its_data_a_fit_keeps_its_summary_and_refuses_other_profiles():
    time = np.r_[np.random.default_rng(0).exponential(4, 200), np.full(5, 9.0)]
    table = pd.DataFrame({"t": np.minimum(time, 1), "e": time < 1, "arm": np.arange(205) >= 200}).astype(float)
    fit = FamilyModel.from_formula("t ~ arm", table, status="e", family="weibull").fit()
    before = str(fit.summary()), fit.conf_int(), fit.pvalues
    fit.remove_data()
    assert str(fit.summary()) == before[0] and fit.conf_int().equals(before[1]) and fit.pvalues.equals(before[2])
    request = {"exog": {"arm": [0.0]}, "which": "survival", "times": 1}
    for call in (fit.get_prediction(**request).conf_int, lambda: fit.conf_int(0.2)):
        with pytest.raises(nhsurv.DataError, match="interval='wald'"):
            call()
    assert np.isfinite(fit.get_prediction(**request, interval="wald").conf_int()).all()
    assert np.isfinite(fit.conf_int(0.2, interval="wald").iloc[1:]).all(axis=None)
    assert not fit.plot_survival({"arm": [0.0]}).collections


def test_without_its_data_a_quadratic_fit_has_every_interval():
    table = simulated(2000)
    fit = FamilyModel.from_formula("t ~ x", table, status="e", family="gamma").fit()
    profile = fit.get_prediction(table[:1]).conf_int(0.2)
    fit.remove_data()
    assert_allclose(fit.get_prediction(table[:1]).conf_int(0.2), profile, atol=0.1 * np.ptp(profile))


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_a_test_without_failures_demonstrates_a_bound(unit):
    hours, units = unit * np.array([1000.0, 1200.0]), np.array([10, 5])
    with pytest.warns(nhsurv.LimitWarning, match="no events"):
        fitter = FamilyFitter("weibull", fixed={"alpha": 2}).fit(hours, [0, 0], weights=units)
    scale = np.sqrt(units @ hours**2 / -np.log(0.1))  # Abernethy's Weibayes bound, at 90%
    for request, expected in (
        ({"which": "quantile", "q": 0.1}, [np.inf, scale * np.sqrt(-np.log(0.9)), np.inf]),
        ({"which": "mean"}, [np.inf, scale * np.sqrt(np.pi) / 2, np.inf]),
        ({"which": "survival", "times": 500 * unit}, [1, np.exp(-((500 * unit / scale) ** 2)), 1]),
    ):
        prediction = fitter.get_prediction(**request)
        assert_allclose([*prediction.predicted, *prediction.conf_int(0.1, side="lower")[0]], expected, rtol=1e-6)
    assert fitter.diagnosis_.status == "limit" and fitter.lambda_ == 0
    assert_allclose(fitter.summary.loc["lambda_"].iloc[2:4], [0, np.sqrt(-np.log(0.025) / (units @ hours**2))])
    drop = stats.chi2.ppf(0.95, 1) / 2
    assert_allclose(nhsurv.profile_interval(fitter, "lambda"), [0, np.sqrt(drop / (units @ hours**2))], rtol=1e-4)


@pytest.mark.parametrize(
    ("family", "fixed", "cumulative"),
    [
        ("nh", {"alpha": 2}, lambda scaled: (1 + scaled) ** 2 - 1),
        ("lognormal", {"sigma": 0.5}, lambda scaled: -stats.lognorm(0.5).logsf(scaled)),
    ],
)
def test_without_failures_any_known_shape_bounds_the_rate(family, fixed, cumulative):
    hours, entry, units = np.array([1000.0, 1200.0]), np.array([0.0, 300.0]), np.array([10, 5])
    with pytest.warns(nhsurv.LimitWarning, match="no events"):
        fitter = FamilyFitter(family, fixed=fixed).fit(hours, [0, 0], entry=entry, weights=units)
    rate = fitter.summary.loc["lambda_", "coef upper 95%"]
    assert_allclose(np.exp(-units @ (cumulative(rate * hours) - cumulative(rate * entry))), 0.025)  # the chance to pass
    survival = fitter.get_prediction(which="survival", times=500)
    assert_allclose([*survival.predicted, *survival.conf_int()[0]], [1, np.exp(-cumulative(500 * rate)), 1])


def test_without_failures_an_unknown_shape_must_be_held():
    with pytest.raises(nhsurv.DataError, match=r"no events.*fixed=\{'alpha': 2\}"):
        FamilyFitter("weibull").fit([1000, 1200], [0, 0])
