"""What a newcomer reads: the warning, the printed summary and `help()`."""

import contextlib
import doctest
import inspect
import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from lifelines import WeibullFitter
from lifelines.datasets import load_waltons
from numpy.testing import assert_allclose

import nhsurv

TEN = np.arange(1.0, 11)


def printed(fitter, **options):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        fitter.print_summary(**options)
    return out.getvalue()


def row(text, name):
    return next(line for line in text.splitlines() if line.startswith(f"{name} ")).removeprefix(name).split()


def warning_of(fit):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit()
    return result, " ".join(str(each.message) for each in caught if each.category is nhsurv.LimitWarning)


@pytest.mark.parametrize("family", ["nhl", "enh", "egnh", "wnh", "egee"])
def test_the_warning_is_short_and_the_summary_has_no_nan(family):
    table = load_waltons()
    fitter, warning = warning_of(lambda: nhsurv.FamilyFitter(family).fit(table["T"], table["E"]))
    assert len(warning) < 300
    opening = {"converged": "$", "limit": r"This .*can be used.*\. The estimate.* cannot", "edge": "Do not use"}
    assert re.match(opening[fitter.diagnosis_.status], warning)
    for style in ("ascii", "html", "latex"):
        assert not re.search(r"\bnan\b", printed(fitter, style=style), re.IGNORECASE)


def test_advice_names_a_family_only_if_it_is_the_limit_and_can_be_followed(rossi):
    def fit(family, **options):
        return warning_of(
            nhsurv.FamilyModel.from_formula("week ~ fin", rossi, status="arrest", family=family, **options).fit
        )

    assert "gompertz" not in fit("nh")[1]
    at_limit, warning = fit("nh", effect="hazard")
    advised = fit(re.search(r"family='(\w+)'", warning)[1], effect="hazard")[0]
    assert (advised.llf, advised.diagnosis.status) == (pytest.approx(at_limit.llf, abs=1e-3), "converged")


def test_what_ran_off_shows_where_to_with_its_bound_and_what_is_identified():
    fitter = nhsurv.NHFitter().fit(TEN)
    text = printed(fitter, decimals=4)
    assert row(text, "alpha_")[:4] == ["->", "inf", f"{nhsurv.profile_interval(fitter, 'alpha')[0]:.4f}", "inf"]
    assert row(text, "lambda_")[:3] == ["->", "0", "0"]
    value, _, lower, upper = map(float, row(text, "alpha*lambda"))
    assert value == pytest.approx(0.1233, abs=1e-4) and lower < value < upper
    assert "from the profile likelihood" in text
    assert fitter.alpha_ > 1e5 and fitter.summary["se(coef)"].isna().all()  # what programs read keeps its meaning


def test_the_median_and_the_customary_parameters(floods):
    fitter, theirs = nhsurv.FamilyFitter("weibull").fit(floods), WeibullFitter().fit(floods)
    text = printed(fitter, decimals=4)
    life, error = map(float, row(text, "characteristic life")[:2])
    assert (life, error) == pytest.approx(tuple(theirs.summary.loc["lambda_"][:2]), rel=1e-3)
    assert_allclose([*map(float, row(text, "median"))], fitter.get_prediction().summary_frame().iloc[0], atol=1e-4)
    assert "characteristic life" in str(nhsurv.FamilyModel(floods, family="weibull").fit().summary())


def test_an_enlarged_family_says_so(rossi):
    options = {"data": rossi, "status": "arrest", "effect": "hazard"}
    ranked = nhsurv.compare(formula="week ~ fin", families=["loglogistic", "weibull"], **options)
    assert "Burr XII" in str(ranked) and "Burr XII" in str(ranked.fits["loglogistic"].summary())
    assert "enlarged" not in str(ranked.fits["weibull"].summary())


def test_the_culprit_is_named():
    table = pd.DataFrame({"t": np.tile(TEN, 3), "site": np.repeat(["east", "north", "west"], 10)})
    model = nhsurv.FamilyModel.from_formula("t ~ site", table, status=table["site"] != "east", family="weibull")
    assert "no events where site = east" in warning_of(model.fit)[1]
    table = pd.DataFrame({"t": [*TEN, 3.0, 3.0, 2.0], "e": [1] * 12 + [0], "site": [1] * 10 + [77] * 3})
    model = nhsurv.FamilyModel.from_formula("t ~ 1", table, status="e", family="weibull", strata="site")
    assert re.match("Do not use.*site=77", warning_of(model.fit)[1])


def test_a_weak_lasso_on_more_columns_than_rows_is_told_to_be_stronger():
    rng = np.random.default_rng(2)
    table = pd.DataFrame(rng.normal(size=(40, 70))).add_prefix("g")
    table["t"] = rng.weibull(1.5, 40) * np.exp(table["g0"])
    weak, strong = (nhsurv.FamilyRegressionFitter("weibull", penalizer=each, l1_ratio=1) for each in (0.1, 0.6))
    assert re.match("Do not use.*stronger penalty", warning_of(lambda: weak.fit(table, "t"))[1])
    assert strong.fit(table, "t").diagnosis_.status == "converged"


@pytest.mark.parametrize("kind", [nhsurv.ENHFitter, nhsurv.NHRegressionFitter, nhsurv.NHModel])
def test_help_gives_the_formula_the_source_and_an_example_that_runs(kind):
    text = inspect.getdoc(kind)
    assert all(part in text for part in ("S(t) =", "``lambda``", "Source:", "is not the shape"))
    example = doctest.DocTestParser().get_doctest(text, {}, kind.__name__, None, 0)
    assert doctest.DocTestRunner().run(example) == (0, len(example.examples))
