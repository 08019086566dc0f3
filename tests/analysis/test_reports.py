"""compare with the options of a fit, what the families predict together, and tables for a paper."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import EVENTS, TIMES, simulated
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import optimize, stats

import nhsurv
from nhsurv import _text

FAMILIES = ["exponential", "weibull"]


@pytest.fixture(scope="module")
def table():
    return simulated(120).assign(group=np.arange(120) % 15, id=range(120), population=0.02, limit=1e3, one=1)


@pytest.mark.parametrize(
    "options",
    [
        {"cure": "nonmixture"},
        {"background": "population"},
        {"right_truncation": "limit", "status": "one"},
        {"subject": "id", "entry": "entry"},
        {"strata": "g"},
        {"frailty": "group", "recurrent": True, "entry": "entry"},
        {"fixed": {"lambda": 0.7}},
    ],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.parametrize("terms", [None, "x"])
def test_compare_takes_each_option_with_and_without_a_formula(table, options, terms):
    options = {"status": "e"} | options
    ranked = nhsurv.compare("t", families=FAMILIES, formula=terms, data=table, **options)
    for family in FAMILIES:
        alone = nhsurv.FamilyModel.from_formula(f"t ~ {terms or 1}", table, family=family, **options).fit()
        assert_allclose(ranked.table.loc[family, ["loglik", "bic"]].astype(float), [alone.llf, alone.bic])
    if terms is None and "cure" in options:
        assert ranked.best.cure == "nonmixture"


def test_a_list_of_cure_models_shares_its_rows(table):
    rows = table.assign(z=table["z"].mask(table.index < 4))
    ranked = nhsurv.compare(
        formula="t ~ x", data=rows, status="e", families=FAMILIES, cure=[None, "mixture"], param_formulas={"cure": "z"}
    )
    assert ranked.table["k"].to_dict() == {
        "exponential": 2,
        "weibull": 3,
        "exponential (mixture)": 4,
        "weibull (mixture)": 5,
    }
    assert {fit.nobs for fit in ranked.fits.values()} == {116}
    assert ranked.dropped == 4
    assert "missing values: 4" in repr(ranked)
    with pytest.raises(ValueError, match="Did you mean 'mixture'"):
        nhsurv.compare(TIMES, cure=[None, "mixtrue"])


def test_the_design_is_built_once(table):
    calls = []

    def counted(values):
        calls.append(len(values))
        return values

    nhsurv.compare(formula="t ~ counted(x)", data=table, status="e", families="weibull")
    for_one = len(calls)
    nhsurv.compare(formula="t ~ counted(x)", data=table, status="e", families=[*FAMILIES, "lognormal"])
    assert len(calls) == 2 * for_one


def test_the_average_over_families_solves_for_the_mean_tail_area():
    ranked = nhsurv.compare(TIMES, EVENTS, ["exponential", "weibull", "loglogistic"])
    weights = ranked.table["weight"].to_numpy()
    asked = {"which": "quantile", "q": 0.9, "interval": "wald"}
    each = pd.concat([fit.get_prediction(**asked).summary_frame() for fit in ranked.fits.values()])
    centres, spreads = np.log(each["predicted"]), each["se"] / each["predicted"]
    ends = [
        np.exp(optimize.brentq(lambda x, p=p: weights @ stats.norm.cdf(x, centres, spreads) - p, -9, 9))
        for p in (0.025, 0.975, 0.05)
    ]
    found = ranked.get_prediction(**asked)
    failed = [fit.get_distribution().cdf(found.predicted.item()) for fit in ranked.fits.values()]
    assert weights @ failed == pytest.approx(0.9)
    assert_allclose(found.conf_int()[0], ends[:2], rtol=1e-3)
    assert_allclose(found.conf_int(side="lower")[0], [ends[2], np.inf], rtol=1e-3)


def test_one_family_keeps_its_own_interval_and_a_contrast_its_p_value(table):
    alone = nhsurv.compare(range(1, 11), families="nh")
    both = (each.get_prediction(which="survival", times=[0, 5, 15]).conf_int() for each in (alone, alone.best))
    assert_allclose(*both, rtol=1e-4)  # the ends are found to a thousandth of the width, from two maps of the region
    ranked = nhsurv.compare(formula="t ~ z", data=table, status="e", families=["weibull", "lognormal", "nh"])
    contrast = ranked.get_prediction({"z": [1]}, "survival", times=2, versus={"z": [0]})
    pvalue = contrast.summary_frame()["pvalue"].item()
    assert np.abs(contrast.conf_int(pvalue)).min() < 1e-3 * np.ptp(contrast.conf_int())


def test_an_infinite_average_names_its_cause():
    with pytest.warns(UserWarning, match="prediction of frechet"):
        mean = nhsurv.compare(TIMES, EVENTS, ["weibull", "frechet"]).get_prediction(which="mean")
    assert mean.predicted == np.inf == mean.conf_int()[0, 1]


def test_estimates_and_the_plot_to_a_horizon(table):
    ranked = nhsurv.compare("t", "e", FAMILIES, data=table)
    summary = ranked.fits["weibull"].summary
    assert_allclose(ranked.estimates.loc["weibull"], summary.iloc[:, :4])
    panels = ranked.plot(which="cdf", by="g", times=90)
    assert [panel.get_title() for panel in panels] == [f"g = {level}" for level in sorted(set(table["g"]))]
    colours = [[line.get_color() for line in each.get_lines() if line.get_xdata().max() == 90] for each in panels]
    assert colours[0] == colours[1] and len(set(colours[0])) == len(FAMILIES)
    ax = ranked.plot(which="cdf", by="g", times=90, ax=pyplot.subplots()[1])
    assert sum(line.get_xdata().max() == pytest.approx(90) for line in ax.get_lines()) == 6


def test_three_significant_digits():
    values = (0.012345, 1.234, 123.456, 0.9996, 1e-5, 0)
    assert [_text.significant(value, 2) for value in values] == ["0.0123", "1.23", "123.46", "1.00", "1.00e-05", "0"]


@pytest.fixture(scope="module")
def latex(table):
    name = "*[a]_< & 50% #é {~^\\"
    ranked = nhsurv.compare(formula="t ~ g", data=table.replace({"g": {"b": name}}), status="e", families=FAMILIES)
    study = nhsurv.simulation_study(nhsurv.distributions.nh(0.5, 1.8), [20, 30], 5, rng=0)
    return "\n".join(
        [ranked.to_latex(caption=name, label="tab:a_b"), ranked.to_latex(estimates=True), study.to_latex()]
    )


def test_latex_keeps_names_as_text(latex):
    assert r"{*}{[}a{]}\_\textless{} \& 50\% \#é" in latex
    assert latex.count(r"\begin{table}") == latex.count(r"\end{table}") == 3
    assert all(head in latex for head in (r"$-\ell$", "AICc", "RMSE", "At a limit"))
    assert "$W^*$ & $A^*$" in nhsurv.compare(TIMES, families="nh").to_latex()
    assert "loglik" not in latex and "star" not in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
def test_latex_compiles_without_a_package(latex, tmp_path):
    (tmp_path / "paper.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{latex}\end{{document}}", "utf-8")
    run = subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, capture_output=True, check=False)
    assert run.returncode == 0, run.stdout[-2000:]


def test_estimates_have_the_limits_of_a_fit_that_uses_t():
    fit = nhsurv.FamilyModel(TIMES, status=EVENTS, family="weibull").fit(use_t=True)
    estimates = nhsurv.Comparison.from_fits({"weibull": fit}).estimates
    assert_allclose(estimates[["lower", "upper"]], np.exp(fit.conf_int()))
