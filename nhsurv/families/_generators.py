"""Generators: each turns a parent family (S₀, F₀, H₀) into a new one, whose own parameters come last.

A stored family names the function that made it, so these keep their names.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from nhsurv._errors import DataError
from nhsurv.calculus.expression import Value
from nhsurv.data.rows.sample import Sample
from nhsurv.families import mixing
from nhsurv.families._incomplete import IncompleteBeta, IncompleteGamma
from nhsurv.families._special_steps import PoissonMinimum, Transmute
from nhsurv.families.definition import Definition, Family, Limit, Runoff
from nhsurv.families.parameter import Parameter
from nhsurv.families.steps import FromOdds, Mirror, Odds, Power, Scale, Series, Step, around

_EXPONENT_STARTS = (0.6, 4.0)
_FACTOR_STARTS = (0.02, 0.4, 8.0)
# Of one family. Its formulas are walked by recursion, and each row's Hessian grows as the square of the parameters.
_MOST_COMPOSITIONS, _MOST_PARAMETERS = 10, 50
_MOST_REMOTE_STARTS = 120  # each generator multiplies them, so beyond this they are thinned


def _early_shape(name: str, reach: float = Parameter.reach) -> Parameter:
    """Near time 0, F is proportional to this power of F₀."""
    meaning = "the early shape; below 1 it adds early failures, and above 1 it delays them"
    return Parameter(name, _EXPONENT_STARTS, meaning=meaning, reach=reach)


def _hazard_factor(name: str, which: str = "the hazard", reach: float = Parameter.reach) -> Parameter:
    return Parameter(name, _FACTOR_STARTS, meaning=f"a factor on {which}", reach=reach)


def _joined(first: Sequence[Parameter], second: Sequence[Parameter]) -> tuple[Parameter, ...]:
    """Both lists, with a number added to a name that is already taken."""
    joined = list(first)
    for parameter in second:
        taken = {each.name for each in joined}
        names = (parameter.name, *(f"{parameter.name}{number}" for number in range(2, len(taken) + 3)))
        joined.append(replace(parameter, name=next(name for name in names if name not in taken)))
    return tuple(joined)


def _checked(parent: object, name: object) -> Definition:
    if not isinstance(name, str | None):
        raise TypeError(f"name must be a string, not {name!r}. For three parts in series, nest two calls.")
    if not isinstance(parent, Family):
        raise TypeError(f"A generator takes a family, not {parent!r}. Get one with nhsurv.families.get(name).")
    return parent._definition


def _checked_part(part: object, name: object) -> Definition:
    """Of a series or a mixture."""
    family = _checked(part, name)
    if family.threshold is not None:
        raise DataError("A threshold is common to all parts. Put it outside, as in threshold(mixture(first, second)).")
    if family.cuts:
        raise DataError("piecewise cannot be a part of a series or a mixture. Use a spline, or more cuts.")
    return family


def _count_compositions(family: Definition) -> int:
    return 1 + sum(map(_count_compositions, family.parents)) if family.parents else 0


def _inheriting(
    family: Definition, parents: Sequence[Definition], again: Callable[..., Family], first: int = 0
) -> Family:
    """With what its parents learn from the data. `again` makes it of other parents, whose links begin at `first`."""

    def learn(sample: Sample) -> Definition:
        return again(*(parent.for_data(sample).public for parent in parents))._definition

    family = replace(family, parents=tuple(parents))
    if _count_compositions(family) > _MOST_COMPOSITIONS or len(family.parameters) > _MOST_PARAMETERS:
        raise DataError(
            f"A family can be composed of at most {_MOST_COMPOSITIONS} generators, series and mixtures, with at most "
            f"{_MOST_PARAMETERS} parameters in all. Use fewer."
        )
    if any(parent.learn for parent in parents):
        return replace(family, learn=learn).public
    if all(parent.basis is None for parent in parents):
        return family.public
    basis = np.eye(len(family.parameters))
    for parent in parents:
        own = slice(first, first := first + len(parent.parameters))
        basis[own, own] = basis[own, own] if parent.basis is None else parent.basis
    return replace(family, basis=basis, remark=" ".join(parent.remark for parent in parents).strip()).public


def generated(
    generator: str,
    adjective: str,
    family: Family,
    name: str | None,
    parameters: Sequence[Parameter],
    steps: Callable[..., Sequence[Step]],
    own_recipe: Mapping[str, Any] | None = None,
) -> Family:
    """The parent followed by a generator's steps. `own_recipe` is what must be stored of a user's generator."""
    parent = _checked(family, name)
    size = len(parent.parameters)

    def limit(runoff: Runoff) -> Limit | None:
        inner = parent.limit(runoff.part(slice(size)))
        return inner and replace(inner, model=f"{adjective} {inner.model}", instead="")

    name = name or f"{generator}({parent.name})"
    own_starts = list(product(*(each.starts for each in parameters)))
    remote = tuple((*values, *own) for values in parent.more_starts for own in own_starts)
    definition = Definition(
        name,
        f"{adjective} {parent.title}",
        _joined(parent.parameters, parameters),
        lambda *links: around([], parent.steps(*links[:size]), steps(*links[size:])),
        {"generator": generator, "parents": [parent.recipe], "name": name, **(own_recipe or {})},
        limit,
        remote[:: 1 + len(remote) // _MOST_REMOTE_STARTS],
    )
    again = partial(
        generated, generator, adjective, name=name, parameters=parameters, steps=steps, own_recipe=own_recipe
    )
    if parent.without_threshold:
        plain = again(parent.without_threshold.public)._definition
        definition = replace(definition, threshold=parent.threshold, without_threshold=plain, has_edges=False)
    if parent.cuts:
        definition = replace(definition, cuts=parent.cuts, has_edges=False)
    return _inheriting(definition, [parent], again)


def _lehmann_one(exponent: Value) -> list[Step]:
    return [Mirror(), Scale(exponent), Mirror()]


def exponentiated(parent: Family, name: str | None = None) -> Family:
    """F = F₀^b (Lehmann type I): the longest of b lifetimes.

    Examples
    --------
    >>> from nhsurv import families
    >>> families.exponentiated(families.gompertz, name="expgompertz")
    <Family expgompertz(theta, lambda, b)>
    """
    family = generated("exponentiated", "exponentiated", parent, name, [_early_shape("b")], _lehmann_one)
    return replace(family._definition, with_hazard_factor=f"Kumaraswamy {parent._definition.title}").public


def proportional_hazard(parent: Family, name: str | None = None) -> Family:
    """S = S₀^a (Lehmann type II): the shortest of a lifetimes."""
    parameters = [_hazard_factor("a")]
    return generated("proportional_hazard", "Lehmann II", parent, name, parameters, lambda a: [Scale(a)])


def exponentiated_generalized(parent: Family, name: str | None = None) -> Family:
    """F = (1 − S₀^a)^b: Lehmann II, then Lehmann I."""
    return generated(
        "exponentiated_generalized",
        "exponentiated generalized",
        parent,
        name,
        [_hazard_factor("a", "the hazard before b acts"), _early_shape("b")],
        lambda a, b: [Scale(a), *_lehmann_one(b)],
    )


def kumaraswamy(parent: Family, name: str | None = None) -> Family:
    """S = (1 − F₀^a)^b: Lehmann I, then Lehmann II."""
    parameters = [_early_shape("a"), _hazard_factor("b")]
    return generated("kumaraswamy", "Kumaraswamy", parent, name, parameters, lambda a, b: [*_lehmann_one(a), Scale(b)])


def weibull_g(parent: Family, name: str | None = None) -> Family:
    """H = a (F₀/S₀)^b, the Weibull-G generator."""
    parameters = [_hazard_factor("a"), replace(_early_shape("b"), starts=(0.6, 2.0))]
    return generated("weibull_g", "Weibull-G", parent, name, parameters, lambda a, b: [Odds(), Power(b), Scale(a)])


def beta(parent: Family, name: str | None = None) -> Family:
    """F = I(F₀; a, b), the regularised incomplete beta function."""
    # With both shapes huge, the terms of the log density would cancel to noise.
    parameters = [_early_shape("a"), _hazard_factor("b", "the late hazard", reach=30.0)]
    return generated("beta", "beta", parent, name, parameters, lambda a, b: [Odds(), IncompleteBeta(a, b)])


def gamma(parent: Family, name: str | None = None) -> Family:
    """F = P(a, H₀), the regularised lower incomplete gamma function (Zografos-Balakrishnan)."""
    # Beyond this reach the terms of the log density cancel to noise.
    parameters = [_early_shape("a", reach=13.0)]
    return generated("gamma", "gamma", parent, name, parameters, lambda a: [IncompleteGamma(a)])


def marshall_olkin(parent: Family, name: str | None = None) -> Family:
    """S = a S₀/(1 − (1 − a) S₀): the parent's odds of failure, divided by a."""
    parameters = [Parameter("a", (0.05, 1.0, 50.0), meaning="a factor on the odds of survival")]
    return generated(
        "marshall_olkin", "Marshall-Olkin", parent, name, parameters, lambda a: [Odds(), Scale(-a), FromOdds()]
    )


def transmuted(parent: Family, name: str | None = None) -> Family:
    """F = (1 + a) F₀ − a F₀², for a in [−1, 1]."""
    meaning = "the transmutation: the longer of two lifetimes at -1, one at 0, and the shorter of two at 1"
    parameters = [Parameter("a", (-0.85, 0.0, 0.85), link="atanh", closed=True, reach=17.0, meaning=meaning)]
    return generated("transmuted", "transmuted", parent, name, parameters, lambda a: [Odds(), Transmute(a), FromOdds()])


def logistic_x(parent: Family, name: str | None = None) -> Family:
    """S = 1/(1 + H₀^a), the logistic-X generator."""
    parameters = [_early_shape("a")]
    return generated("logistic_x", "logistic-X", parent, name, parameters, lambda a: [Power(a), FromOdds()])


def poisson_minimum(parent: Family, name: str | None = None) -> Family:
    """S = (e^{b S₀} − 1)/(e^b − 1): the shortest of a zero-truncated Poisson number of lifetimes."""
    meaning = "the Poisson mean of the number of lifetimes, of which the shortest counts"
    parameters = [Parameter("b", (0.5, 3.0, 20.0), meaning=meaning)]
    return generated("poisson_minimum", "Poisson minimum", parent, name, parameters, lambda b: [PoissonMinimum(b)])


def series(first: Family, second: Family, name: str | None = None) -> Family:
    """S = S₁ S₂: a system that fails with the first of two independent parts."""
    one, two = _checked_part(first, name), _checked_part(second, name)
    size = len(one.parameters)
    parts = ((one, slice(size)), (two, slice(size, None)))

    def limit(runoff: Runoff) -> Limit | None:
        shares = [family.log_cumulative(runoff.log_time, runoff.links[where]) for family, where in parts]
        inner = [family.limit(runoff.part(where)) for family, where in parts]
        for index, (family, _) in enumerate(parts):
            if shares[index] > shares[1 - index] + 9:  # the other part causes under one failure in 8,000
                return inner[index] or family.as_limit
        if not any(inner):
            return None
        models = (found.model if found else family.title for found, (family, _) in zip(inner, parts, strict=True))
        known = [found for found in inner if found]
        remark, quotes = "; ".join(each.remark for each in known), any(each.quotes_values for each in known)
        return Limit(" and ".join(models) + " in series", remark, quotes_values=quotes)

    # Either part may dominate, so the second's rates start on both sides of the first's.
    spread = [
        replace(each, starts=tuple(ratio**each.rate for ratio in (0.003, 0.1, 1.0, 20.0))) if each.rate else each
        for each in two.parameters
    ]
    name = name or f"series({one.name}, {two.name})"
    definition = Definition(
        name,
        f"{one.title} and {two.title} in series",
        _joined(one.parameters, spread),
        lambda *links: [Series(one.steps(*links[:size]), two.steps(*links[size:]))],
        {"generator": "series", "parents": [one.recipe, two.recipe], "name": name},
        limit,
    )
    return _inheriting(definition, [one, two], partial(series, name=name))


def mixed(first: Family, second: Family, name: str | None = None) -> Family:
    """`catalogue.mixture` of two families."""
    parts = one, two = _checked_part(first, name), _checked_part(second, name)
    early, late = mixing.spans(parts)
    numbered = [replace(each, name=f"{each.name}_{n}") for n, part in enumerate(parts, 1) for each in part.parameters]
    name = name or f"mixture({one.name}, {two.name})"
    definition = Definition(
        name,
        f"mixture of {one.title} and {two.title}",
        (mixing.SHARE, *numbered),
        lambda *links: [mixing.Mixed(links[0], one.steps(*links[early]), two.steps(*links[late]))],
        {"generator": "mixed", "parents": [one.recipe, two.recipe], "name": name},
        partial(mixing.limit_of, parts),
        parts=parts,
        survival=f"share*S1 + (1 - share)*S2; S1 is the survival of the {one.title}, and S2 of the {two.title}",
    )
    return _inheriting(definition, parts, partial(mixed, name=name), first=1)
