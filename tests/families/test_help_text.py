"""What a family says of itself must be true of it."""

import numpy as np
import pytest
from scipy import special, stats

import nhsurv
from nhsurv import distributions, families
from nhsurv.families.catalogue import definition_of
from nhsurv.families.help_text import help_text

TIMES = np.array([0.2, 0.9, 2.5])
NAMED_MODELS = [name for name in nhsurv.__all__ if name.endswith("Model") and name != "FamilyModel"]
FUNCTIONS = {"exp": np.exp, "log": np.log, "Phi": special.ndtr, "P": special.gammainc, "I": special.betainc}


def generic_values(family):
    return [each.from_link(link) for each, link in zip(family.parameters, family.generic_links(), strict=True)]


@pytest.mark.parametrize("name", [name for name in families.names() if definition_of(name).survival])
def test_the_printed_survival_function_is_the_familys(name):
    family = definition_of(name)
    values = generic_values(family)
    known = FUNCTIONS | {"t": TIMES} | dict(zip(family.parameter_names, values, strict=True))
    known["lambda_"] = known.get("lambda")
    formula, *terms = family.survival.replace("^", "**").replace("lambda", "lambda_").split("; ")
    for term in reversed([term for term in terms if " = " in term]):
        exec(term, known)
    np.testing.assert_allclose(eval(formula, known), getattr(distributions, name).sf(TIMES, *values), rtol=1e-10)


@pytest.mark.parametrize("prefix", [name.removesuffix("Model") for name in NAMED_MODELS])
def test_a_family_with_named_classes_has_its_whole_text(prefix):
    family = definition_of(prefix)
    text = help_text(family)
    assert "S(t) = " in text
    assert "Source: " in text
    for each in family.parameters:
        assert f"``{each.name}``, {each.range}: " in text


@pytest.mark.parametrize(
    ("name", "in_scipy"),
    [
        ("exponential", lambda ours, mean: stats.expon(scale=mean)),
        ("weibull", lambda ours, life, shape: stats.weibull_min(shape, scale=life)),
        ("loglogistic", lambda ours, scale, shape: stats.fisk(shape, scale=scale)),
        ("frechet", lambda ours, scale, shape: stats.invweibull(shape, scale=scale)),
        ("birnbaumsaunders", lambda ours, scale: stats.fatiguelife(ours[0], scale=scale)),
        ("lognormal", lambda ours, meanlog, sdlog: stats.lognorm(sdlog, scale=np.exp(meanlog))),
        ("gamma", lambda ours, shape, scale: stats.gamma(shape, scale=scale)),
    ],
)
def test_customary_parameters_are_those_of_scipy(name, in_scipy):
    family = definition_of(name)
    values, links = generic_values(family), family.generic_links()
    customary = [
        each.parameter.from_link(each.link_and_gradient(np.array([links]))[0].item()) for each in family.customary
    ]
    np.testing.assert_allclose(in_scipy(values, *customary).sf(TIMES), getattr(distributions, name).sf(TIMES, *values))


def test_the_gradient_of_a_customary_parameter():
    (shape,) = definition_of("signedgompertz").customary
    (link,), (gradient,) = shape.link_and_gradient(np.array([[np.log(3.0), np.arcsinh(-0.75)]]))
    np.testing.assert_allclose([link, *gradient], [-2.25, -2.25, 3 * 1.25])


def test_what_a_factor_on_the_hazard_makes_of_a_family():
    assert definition_of("loglogistic").enlarged_title == "Burr XII"
    assert definition_of("nh").enlarged_title == definition_of("e2nh").title
    assert definition_of("enh").enlarged_title == definition_of("knh").title
