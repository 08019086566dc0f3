"""A user's own baseline, from its cumulative hazard, and own generator, from its formula."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from nhsurv._errors import check_choice, warn
from nhsurv.calculus.recording import record
from nhsurv.families._formula_steps import baseline_step, generator_step, legal_links
from nhsurv.families._generators import generated
from nhsurv.families.definition import Definition, Family
from nhsurv.families.parameter import Parameter
from nhsurv.families.steps import Step

_RATE_STARTS, _SHAPE_STARTS = (0.1, 1.0, 10.0), (0.3, 1.0, 3.0)
_GENERATOR_STARTS = (0.3, 0.9, 3.0)  # many printed generators are 0/0 at 1
# The tails in which a formula's precision is tried, from the nearer to the further, as log H; and the miss allowed.
_TRIED = {
    "F is below about 1e-9": np.log(1e-9),
    "survival is below about 1e-12": np.log(-np.log(1e-12)),
    "F is below about 1e-14": np.log(1e-14),
    "survival is below about 1e-16": np.log(-np.log(1e-30)),
}
_IMPRECISE = 1e-5
_WHOLE = 1e-5  # how near a rate's power of time must come to a whole number


def _parameter_names(name: object, function: Callable[..., Any], example: str) -> list[str]:
    """The names of a formula's arguments after the first."""
    if not isinstance(name, str) or not callable(function):
        raise TypeError(f"Give a name and then a function, as in {example}.")
    return [each.removesuffix("_") for each in inspect.signature(function).parameters][1:]


def _warn_if_imprecise(name: str, step: Step) -> None:
    """Where rounding has made steps of a formula, its inverse no longer leads back to the level asked for."""
    levels = np.array(list(_TRIED.values()))
    with np.errstate(all="ignore"):
        roots = step.undo(levels)
        missed = np.isfinite(roots) & ~(np.abs(step.map(roots) - levels) < _IMPRECISE)
    if missed.any():
        warn(
            f"The formula of {name!r} loses precision where {list(_TRIED)[missed.argmax()]}, so the hazard, quantiles "
            "and moments that depend on that tail may be wrong, inf or NaN. Rewrite it without subtracting nearly "
            "equal terms."
        )


def baseline_from(recipe: Mapping[str, Any]) -> Definition:
    rates = recipe["rates"]
    parameters = tuple(Parameter(name, _RATE_STARTS if rate else _SHAPE_STARTS, rate) for name, rate in rates.items())
    step = baseline_step(recipe["formula"], len(parameters))
    return Definition(recipe["name"], recipe["name"], parameters, step.at, dict(recipe))


def _find_rates(family: Definition) -> list[int]:
    """The powers with which the parameters absorb a change in the unit of time; zeros if there are none."""
    powers = family.time_direction()
    if powers is None or not np.allclose(powers, powers.round(), atol=_WHOLE):
        return [0] * len(family.parameters)
    return [int(power) for power in powers.round()]


def _check_rises(family: Definition) -> None:
    log_times = np.r_[-np.inf, np.linspace(-12, 12, 97)]
    cumulative = family.evaluate("cumulative", log_times, family.generic_links())[0]
    with np.errstate(invalid="ignore"):  # where the formula overflows, it has risen far enough
        falls = (np.diff(cumulative) < -1e-12).any()
    # After a law's last time the formula has no value.
    up_to_one = cumulative[log_times <= 0]
    if abs(cumulative[0]) > 1e-12 or falls or not (up_to_one > 0).any():
        raise ValueError(f"The cumulative hazard of {family.name!r} must start at 0 and increase with time.")


def baseline(name: str, cumulative_hazard: Callable[..., Any], rates: Sequence[str] | None = None) -> Family:
    """Make a family from its cumulative hazard. The density, quantiles and all derivatives follow from it.

    Parameters
    ----------
    name : str
        The name shown in summaries and comparisons.
    cumulative_hazard : callable
        ``H(t, first, second, ...)``, rising from 0. If it levels off, a share never fails. Its argument names, less a
        trailing underscore, name the parameters, which are all positive. Write it with arithmetic and numpy functions,
        without branches.
    rates : list of str, optional
        The parameters that a regression formula multiplies by exp(−x′β). By default, those that absorb a change in
        the unit of time. If there are none, the formula multiplies time itself.

    Examples
    --------
    >>> import numpy as np
    >>> from nhsurv import families
    >>> families.baseline("lomax", lambda t, alpha, lambda_: alpha * np.log1p(lambda_ * t))
    <Family lomax(alpha, lambda)>
    """
    names = _parameter_names(name, cumulative_hazard, 'baseline("linear", lambda t, rate: rate * t)')
    if not names:
        raise TypeError("The cumulative hazard needs the time and at least one parameter: H(t, first, ...).")
    rows = record(cumulative_hazard, len(names) + 1, "The cumulative hazard")
    recipe = {"name": name, "formula": rows, "rates": dict.fromkeys(names, 0)}
    family = baseline_from(recipe)
    _check_rises(family)
    _warn_if_imprecise(name, *family.steps(*family.generic_links()))
    powers = _find_rates(family)
    if rates is not None:
        chosen = [each.removesuffix("_") for each in ([rates] if isinstance(rates, str) else rates)]
        for each in chosen:
            check_choice(f"{name} parameter", each, names)
        # A named parameter keeps the power that the formula gives it, which is −1 for a scale.
        powers = [(found or 1) * (each in chosen) for each, found in zip(names, powers, strict=True)]
    return baseline_from(recipe | {"rates": dict(zip(names, powers, strict=True))}).public


def generated_from(recipe: Mapping[str, Any], parent: Family, name: str | None) -> Family:
    """Apply a user's generator, given as the plain data that its families store."""
    title, names = recipe["generator"], recipe["parameters"]
    parameters = [Parameter(each, _GENERATOR_STARTS) for each in names]
    own = {"formula": recipe["formula"], "parameters": names}
    return generated(title, title, parent, name, parameters, generator_step(recipe["formula"], len(names)).at, own)


def generator(name: str, formula: Callable[..., Any]) -> Callable[..., Family]:
    """Make a generator from its formula. Like the built-in ones, it takes a family and optionally a name.

    Parameters
    ----------
    name : str
        The families that it makes are called ``name(parent)``.
    formula : callable
        ``G(F, first, second, ...)``: the new distribution function in terms of the parent's, rising from 0 at F = 0 to
        1 at F = 1. Further arguments, if any, name its parameters, which are all positive. Write it as papers print
        it, with arithmetic and numpy functions, without branches.

    Examples
    --------
    >>> import numpy as np
    >>> from nhsurv import families
    >>> sine = families.generator("sine", lambda F: np.sin(np.pi / 2 * F))
    >>> sine(families.nh)
    <Family sine(nh)(alpha, lambda)>
    """
    names = _parameter_names(name, formula, 'generator("power", lambda F, b: F**b)')
    rows = record(formula, len(names) + 1, "The generator")
    legal = legal_links(rows, len(names))
    if not len(legal):
        raise ValueError(
            f"The generator {name!r} must rise from 0 at F = 0 to 1 at F = 1, for positive parameters. For a share "
            "that never fails, fit with cure=."
        )
    _warn_if_imprecise(name, *generator_step(rows, len(names)).at(*legal[0]))
    recipe = {"generator": name, "formula": rows, "parameters": names}

    def generate(parent: Family, name: str | None = None) -> Family:
        return generated_from(recipe, parent, name)

    generate.__name__ = generate.__qualname__ = name
    return generate
