"""The named families, and the limits that only a particular composition has."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from nhsurv._errors import unknown_name
from nhsurv.families import _generators as generate
from nhsurv.families import _limits as limits
from nhsurv.families._baselines import BASELINES, INCOMPLETE_GAMMA, exponential, extexp, lindley, nh, pgw, weibull
from nhsurv.families._custom import baseline_from, generated_from
from nhsurv.families._piecewise import with_cuts
from nhsurv.families._spline import with_knots
from nhsurv.families._threshold import with_threshold
from nhsurv.families.definition import Definition, Family, Limit
from nhsurv.families.extensions import extended, rebased
from nhsurv.families.parameter import THRESHOLD

# What R, Stata and scipy call the families, where the nearest spelling would point to another one.
_OTHER_NAMES = {
    "exponential": ("exp", "expon"),
    "weibull": ("weib", "weibull_min", "weibullph"),
    "lognormal": ("lnorm", "lognorm", "lnormal", "log-normal"),
    "loglogistic": ("llogis", "llog", "fisk"),
    "gengamma": ("ggamma", "gg", "generalizedgamma", "generalisedgamma"),
    "frechet": ("invweibull",),
    "birnbaumsaunders": ("fatiguelife", "bisa"),
    "gnh": ("zbnh",),
}
_MADE_BY_A_CALL = {
    "spline": "spline(k=2)",
    "mixture": "mixture('weibull', 'nh')",
    "threshold": "threshold('weibull')",
    "piecewise": "piecewise([6, 12])",
}

# The first is on the way to the Fréchet; the others are two power laws, joined at an early or a late time.
_EPGW_STARTS = ((0.1, 1, 1, 1e4), (0.08, 1, 12, 0.3), (0.08, 1, 12, 0.08), (0.4, 1, 12, 0.05), (0.02, 1, 50, 0.02))
# Basins that need several parameters to be extreme at once. Rates count only in ratio to each other.
_MORE_STARTS: dict[str, tuple[tuple[float, ...], ...]] = {
    # The NH part explains only the very first failures.
    "nhl": ((0.003, 1, 0.002),),
    # On the way to a slow limit.
    "enh": ((0.1, 1, 1e4),),
    "egnh": ((0.1, 1, 1, 1e4), (0.002, 1, 500, 100)),
    "knh": ((0.1, 1, 1e4, 1),),
    "bnh": ((0.1, 1, 1e4, 1),),
    "monh": ((0.1, 1, 1e4),),
    "gnh": ((0.1, 1, 15),),
    # The parent is a gamma with shape 2.
    "egee": ((1, 1e5, 0.002, 0.6), (1, 1e5, 1, 0.4), (1, 1e5, 1e3, 0.6)),
    "epgw": _EPGW_STARTS,
    "kpgw": (
        (1e-3, 1, 20, 2, 1e4),
        *((*values, 1) for values in _EPGW_STARTS),
        *((0.8 / gamma, 1, gamma, 0.8 / gamma, b) for gamma in (12, 60) for b in (0.003, 0.01, 0.02, 0.05, 0.15, 0.4)),
    ),
}


def _named(
    name: str,
    composition: Family,
    by_signs: Mapping[str, Limit] | None = None,
    *,
    last: str | None = None,
    closed: bool = False,
    not_special: tuple[str, ...] = (),
    survival: str = "",
    source: str = "",
) -> Family:
    """Give a composition its name in the literature.

    `by_signs` has its own limits. `last` renames the last parameter, and `closed` makes 0 a legal value of the rates.
    """
    family = composition._definition
    parameters = [replace(each, closed=True) if closed and each.rate else each for each in family.parameters]
    parameters[-1] = replace(parameters[-1], name=last or parameters[-1].name)

    own_limit = limits.by_signs(by_signs or {})
    return replace(
        family,
        name=name,
        parameters=tuple(parameters),
        recipe=name,
        limit=lambda runoff: own_limit(runoff) or family.limit(runoff),
        not_special=not_special,
        survival=survival,
        source=source,
        more_starts=_MORE_STARTS.get(name, family.more_starts),
    ).public


_EGNH_PAPER = (
    "VedoVatto, Nascimento, Miranda Filho, Lima, Pinho and Cordeiro (2016). Some computational and theoretical aspects "
    "of the exponentiated generalized Nadarajah-Haghighi distribution. arXiv:1610.08876"
)
_WNH_PAPER = (
    "Peña-Ramírez, Guerra and Cordeiro (2023). A new Nadarajah-Haghighi generalization with five different shapes for "
    "the hazard function. Revista Colombiana de Estadística 46, 93-119"
)
_EGEE_PAPER = (
    "Andrade, Bourguignon and Cordeiro (accepted 2015). The exponentiated generalized extended exponential distribution"
)
_ENH_PAPER = (
    "Abdul-Moniem (2015). Exponentiated Nadarajah and Haghighi's exponential distribution. International Journal of "
    "Mathematical Analysis and Applications 2(5), 68-73"
)
_NHL_PAPER = (
    "Peña-Ramírez, Guerra and Cordeiro (2019). The Nadarajah-Haghighi Lindley distribution. Anais da Academia "
    "Brasileira de Ciências 91(1), e20170856"
)
_COMPARED_WITH_EGNH = f"one of the models compared in {_EGNH_PAPER}"
_ONLY_NAMED_IN = "the definition follows from the name, which is given without a formula in"
_NH, _PGW = "H = (1 + lambda*t)^alpha - 1", "H = (1 + (lambda*t)^gamma)^alpha - 1"

_gnh = _named(
    "gnh",
    generate.gamma(nh),
    {"-++": limits.LOGNORMAL, "-+?": Limit("generalized gamma-type")},
    survival=f"1 - P(a, H); {_NH}; {INCOMPLETE_GAMMA}",
    source=_COMPARED_WITH_EGNH,
)
_COMPOSED = (
    _named(
        "nhl",
        generate.series(nh, lindley),
        closed=True,
        survival=f"(1 + gamma*t/(1 + gamma))*exp(-gamma*t - H); {_NH}",
        source=_NHL_PAPER,
    ),
    _named(
        "enh",
        generate.exponentiated(nh),
        {"?++": limits.FRECHET},
        last="beta",
        survival=f"1 - (1 - exp(-H))^beta; {_NH}",
        source=f"{_ENH_PAPER}; also Lemonte (2013)",
    ),
    _named(
        "egnh",
        generate.exponentiated_generalized(nh),
        {"-+?+": limits.FRECHET, "0+-0": limits.EXPWEIBULL, "-0+0": Limit("exponentiated Lomax")},
        survival=f"1 - (1 - exp(-a*H))^b; {_NH}",
        source=_EGNH_PAPER,
    ),
    _named(
        "wnh",
        generate.weibull_g(nh),
        {"-0+0": limits.LOMAX, "-+??": Limit("Weibull-type")},
        survival=f"exp(-a*(exp(H) - 1)^b); {_NH}",
        source=_WNH_PAPER,
    ),
    _named(
        "egee",
        generate.exponentiated_generalized(extexp),
        {"-?+0": limits.RAYLEIGH, "?-?0": limits.EXPEXP, "+?-0": limits.EXPEXP},
        survival="1 - (1 - G^a)^b; G = (1 + alpha*beta*t/(alpha + beta))*exp(-alpha*t)",
        source=_EGEE_PAPER,
    ),
    _named(
        "e2nh",
        generate.proportional_hazard(nh),
        {"+-0": limits.GOMPERTZ, "0+-": limits.WEIBULL, "-0+": Limit("Lomax")},
        survival=f"exp(-a*H); {_NH}",
        source=_COMPARED_WITH_EGNH,
    ),
    _named(
        "knh",
        generate.kumaraswamy(nh),
        {"-00+": limits.LOMAX, "0+?-": limits.WEIBULL},
        not_special=("alpha",),
        survival=f"(1 - (1 - exp(-H))^a)^b; {_NH}",
        source=_COMPARED_WITH_EGNH,
    ),
    _named(
        "bnh",
        generate.beta(nh),
        {"-00+": limits.LOMAX, "0+?-": limits.WEIBULL},
        not_special=("alpha",),
        survival=f"1 - I(a, b, 1 - exp(-H)); {_NH}; I is the regularised incomplete beta function",
        source=_COMPARED_WITH_EGNH,
    ),
    _gnh,
    _named(
        "monh",
        generate.marshall_olkin(nh),
        {"?++": limits.LOGLOGISTIC},
        survival=f"a/(exp(H) - 1 + a); {_NH}",
        source=_COMPARED_WITH_EGNH,
    ),
    _named(
        "tnh",
        generate.transmuted(nh),
        {
            "00-": Limit("exponentiated NH with beta = 2", "it is tnh at a = -1", "enh"),
            "00+": Limit("Lehmann II NH with a = 2", "it is tnh at a = 1", "e2nh"),
        },
        survival=f"1 - (1 + a)*F + a*F^2; F = 1 - exp(-H); {_NH}",
        source=_COMPARED_WITH_EGNH,
    ),
    _named(
        "epgw",
        generate.exponentiated(pgw),
        {"??-+": limits.FRECHET, "-+?+": limits.FRECHET},
        last="beta",
        survival=f"1 - (1 - exp(-H))^beta; {_PGW}",
        source=f"{_ONLY_NAMED_IN} {_WNH_PAPER}",
    ),
    _named(
        "kpgw",
        generate.kumaraswamy(pgw),
        {"-000+": limits.LOMAX},
        not_special=("alpha", "a"),
        survival=f"(1 - (1 - exp(-H))^a)^b; {_PGW}",
        source=f"{_ONLY_NAMED_IN} {_EGNH_PAPER}",
    ),
    _named(
        "lnh",
        generate.logistic_x(nh),
        {"0+0": limits.LOGLOGISTIC, "-++": limits.LOGLOGISTIC},
        survival=f"1/(1 + H^a); {_NH}",
        source=f"{_ONLY_NAMED_IN} {_WNH_PAPER}",
    ),
    _named(
        "pgnh",
        generate.poisson_minimum(_gnh),
        {"000-": Limit("gamma NH", instead="gnh"), "-00+": limits.LOMAX},
        survival=f"(exp(b*(1 - P(a, H))) - 1)/(exp(b) - 1); {_NH}; {INCOMPLETE_GAMMA}",
        source=f"{_ONLY_NAMED_IN} {_EGNH_PAPER}",
    ),
    _named("expexp", generate.exponentiated(exponential), last="beta"),
    _named("expweibull", generate.exponentiated(weibull), {"-++": limits.FRECHET}, last="beta"),
    _named("wexp", generate.weibull_g(exponential), {"-+0": limits.WEIBULL}),
    _named("explindley", generate.exponentiated(lindley), last="beta"),
    _named("egl", generate.exponentiated_generalized(lindley), {"-+0": limits.RAYLEIGH, "+-0": limits.EXPEXP}),
    _named("betalindley", generate.beta(lindley), {"-0+": limits.RAYLEIGH, "+?-": limits.EXPONENTIAL}),
)
_FAMILIES = {family.name: family for family in (*BASELINES, *_COMPOSED)}


def names() -> list[str]:
    """The names of the built-in families."""
    return list(_FAMILIES)


def unknown_family(name: object, kind: str = "family") -> str:
    """The message for a name that is not in the catalogue."""
    word = str(getattr(name, "__name__", name)).lower()
    if word in _MADE_BY_A_CALL:
        return f"{word!r} is no family's name. Make one with nhsurv.families.{_MADE_BY_A_CALL[word]}, and pass that."
    for ours, others in _OTHER_NAMES.items():
        if word in others:
            return f"Unknown {kind} {name!r}. Did you mean {ours!r}? Valid names: {', '.join(_FAMILIES)}."
    return unknown_name(kind, name, _FAMILIES)


def get(name: str | Family) -> Family:
    """The built-in family of that name. A family is returned as it is.

    Examples
    --------
    >>> from nhsurv import families
    >>> families.get("nhl")
    <Family nhl(alpha, lambda, gamma)>
    """
    if isinstance(name, Family):
        return name
    if not isinstance(name, str) or name.lower() not in _FAMILIES:
        raise ValueError(unknown_family(name))
    return _FAMILIES[name.lower()]


def mixture(first: str | Family, second: str | Family, name: str | None = None) -> Family:
    """Two populations: S = share·S₁ + (1 − share)·S₂.

    The parameters are ``share``, then the first family's with ``_1`` and the second's with ``_2``. If the two families
    are the same, a fit calls the part with the shorter median the first, unless `fixed` or a formula tells them apart.
    A fit is the best regular maximum: the spikes that one part can put on a few times are set aside.

    Examples
    --------
    >>> from nhsurv import families
    >>> families.mixture("weibull", "nh")
    <Family mixture(weibull, nh)(share, alpha_1, lambda_1, alpha_2, lambda_2)>
    """
    if isinstance(name, str) and name.lower() in _FAMILIES:
        raise ValueError(
            f"A mixture has two parts, and its name cannot be that of the family {name!r}. For a third part, write "
            f"mixture(mixture(first, second), {name!r})."
        )
    return generate.mixed(get(first), get(second), name)


def threshold(family: str | Family) -> Family:
    """The family delayed by a time before which nothing fails: T = threshold + T₀.

    The parameter ``threshold`` comes last. It is common to all rows, and covariates act on T₀. The likelihood often has
    no bound as the threshold nears the first failure, so a fit is the highest peak short of that. At 0 it is a limit,
    the plain family. Without such a peak it is an edge; then hold the threshold with ``fixed=``.

    Examples
    --------
    >>> from nhsurv import families
    >>> families.threshold("weibull")
    <Family threshold(weibull)(alpha, lambda, threshold)>
    """
    return with_threshold(definition_of(family)).public


def definition_of(family: str | Family) -> Definition:
    return get(family)._definition


def from_recipe(recipe: Any) -> Family:
    """Rebuild any family from the plain data that stored fits hold."""
    if isinstance(recipe, str):
        return get(recipe)
    if "spline" in recipe:
        return with_knots(recipe["k"], recipe["spline"], recipe["knots"]).public
    if "cuts" in recipe:
        return with_cuts(recipe["cuts"]).public
    if THRESHOLD in recipe:
        return threshold(from_recipe(recipe[THRESHOLD]))
    if "held" in recipe:
        return rebased(definition_of(from_recipe(recipe["parent"])), recipe["held"]).public
    if "extension" in recipe:
        return extended(definition_of(from_recipe(recipe["parent"])), recipe["extension"]).public
    if "parents" not in recipe:
        return baseline_from(recipe).public
    parents = [from_recipe(parent) for parent in recipe["parents"]]
    if "formula" in recipe:
        return generated_from(recipe, parents[0], recipe["name"])
    return getattr(generate, recipe["generator"])(*parents, name=recipe["name"])


def restore(state: Mapping[str, Any]) -> Family:
    return from_recipe(state["recipe"])
