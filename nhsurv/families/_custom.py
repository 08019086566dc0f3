"""A user's own baseline, from its cumulative hazard."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nhsurv._errors import check_choice
from nhsurv._types import Array
from nhsurv.calculus.expression import (
    ELEMENTARY,
    ONE,
    ZERO,
    Expression,
    Value,
    add,
    as_expression,
    derivative,
    exp,
    expm1,
    hold,
    in_order,
    log,
    log1p,
    power,
    subtract,
    symbol,
)
from nhsurv.families.definition import Definition, Family
from nhsurv.families.parameter import Parameter
from nhsurv.families.steps import Curve, Step, solve


@dataclass
class _Formula(Step):
    """H → f(H), for a formula recorded as rows of ("input", position), ("number", value) or (function, *rows)."""

    rows: Sequence[Sequence[Any]]
    links: Sequence[Value]

    def _cumulative(self, time: Value) -> Value:
        inputs = [time, *(exp(link) for link in self.links)]
        values: list[Value] = []
        for kind, *details in self.rows:
            if kind == "input":
                values.append(inputs[details[0]])
            elif kind == "number":
                values.append(details[0])
            else:
                values.append(ELEMENTARY[kind](*(values[row] for row in details)))
        return values[-1]

    def map(self, u: Value) -> Value:
        return log(self._cumulative(exp(u)))

    def apply(self, curve: Curve) -> Curve:
        time = hold(curve.cumulative)
        cumulative = self._cumulative(time)
        log_hazard = curve.log_hazard + log(derivative(cumulative, time))
        return Curve(log(cumulative), cumulative=cumulative, log_hazard=log_hazard)

    def undo(self, u: Array) -> Array:
        # Widening by degrees keeps the bracket away from times at which the user's formula overflows to NaN.
        lower, upper = np.full(u.shape, -1.0), np.full(u.shape, 1.0)
        for _ in range(10):
            lower = np.where(self.map(lower) > u, np.maximum(2 * lower, -740), lower)
            upper = np.where(self.map(upper) < u, np.minimum(2 * upper, 709), upper)
        return solve(self.map, u, lower, upper)


def _beside_one(node: Expression) -> Expression | None:
    """x, if the node is 1 + x, with the 1 anywhere in a sum."""
    if node is ONE:
        return ZERO
    if node.operation is add:
        for first, second in (node.arguments, node.arguments[::-1]):
            if (rest := _beside_one(first)) is not None:
                return rest + second
    return None


def _precise(node: Expression) -> Expression:
    """The formula with log1p and expm1 wherever it has log(1 + x), (1 + x)^a or exp(x) − 1.

    As written they lose x to rounding on the way to a limit, and the search would climb that noise.
    """
    if node.operation is None:
        return node
    first, *others = arguments = [_precise(argument) for argument in node.arguments]
    if node.operation in (log, power) and (rest := _beside_one(first)) is not None:
        return exp(others[0] * log1p(rest)) if others else log1p(rest)
    if node.operation is add:
        for constant, other in (arguments, arguments[::-1]):
            if constant.number == -1 and other.operation is exp:
                return expm1(*other.arguments)
    if node.operation is subtract and first is ONE and others[0].operation is exp:
        return -expm1(*others[0].arguments)
    return ELEMENTARY[node.operation.name](*arguments)


def _record(cumulative_hazard: Callable[..., Any], size: int) -> list[list[Any]]:
    inputs = [symbol(f"input{position}") for position in range(size + 1)]
    try:
        nodes = in_order([_precise(as_expression(cumulative_hazard(*inputs)))])
    except (TypeError, AttributeError) as error:
        raise TypeError(
            f"The cumulative hazard could not be differentiated ({error}). Write it without branches, from "
            f"arithmetic and these numpy or scipy.special functions: {', '.join(ELEMENTARY)}."
        ) from error
    return [
        [node.operation.name, *(nodes.index(argument) for argument in node.arguments)]
        if node.operation
        else ["input", inputs.index(node)]
        if node.name
        else ["number", node.number]
        for node in nodes
    ]


def from_recipe(recipe: Mapping[str, Any]) -> Definition:
    parameters = tuple(
        Parameter(name, (0.1, 1.0, 10.0) if rate else (0.3, 1.0, 3.0), rate) for name, rate in recipe["rates"].items()
    )
    rows = recipe["formula"]
    return Definition(recipe["name"], recipe["name"], parameters, lambda *links: [_Formula(rows, links)], dict(recipe))


def _find_rates(family: Definition) -> list[int]:
    """The powers with which the parameters absorb a change in the unit of time; zeros if there are none."""
    _, *by_links, by_time = family.evaluate("log_cumulative", np.linspace(-3, 0, 12), family.generic_links(), 1)
    if np.isfinite([*by_links, by_time]).all():
        powers: Array = np.linalg.lstsq(np.transpose(by_links), by_time)[0].round()
        if np.allclose(powers @ np.array(by_links), by_time):
            return [int(power) for power in powers]
    return [0] * len(by_links)


def _check_rises(family: Definition) -> None:
    log_times = np.r_[-np.inf, np.linspace(-12, 12, 97), 300, 600]
    cumulative = family.evaluate("cumulative", log_times, family.generic_links())[0]
    with np.errstate(invalid="ignore"):  # where the formula overflows, it has risen far enough
        falls = (np.diff(cumulative) < -1e-12).any()
    if abs(cumulative[0]) > 1e-12 or falls or not cumulative[49] > 0:
        raise ValueError(f"The cumulative hazard of {family.name!r} must start at 0 and increase with time.")


def baseline(name: str, cumulative_hazard: Callable[..., Any], rates: Sequence[str] | None = None) -> Family:
    """Make a family from its cumulative hazard. The density, quantiles and all derivatives follow from it.

    Parameters
    ----------
    name : str
        The name shown in summaries and comparisons.
    cumulative_hazard : callable
        ``H(t, first, second, ...)``, rising from 0 to infinity. Its argument names, less a trailing underscore, name
        the parameters, which are all positive. Write it with arithmetic and numpy functions, without branches.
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
    names = [each.removesuffix("_") for each in inspect.signature(cumulative_hazard).parameters][1:]
    if not names:
        raise TypeError("The cumulative hazard needs the time and at least one parameter: H(t, first, ...).")
    recipe = {"name": name, "formula": _record(cumulative_hazard, len(names)), "rates": dict.fromkeys(names, 0)}
    family = from_recipe(recipe)
    _check_rises(family)
    powers = _find_rates(family)
    if rates is not None:
        chosen = [each.removesuffix("_") for each in ([rates] if isinstance(rates, str) else rates)]
        for each in chosen:
            check_choice(f"{name} parameter", each, names)
        # A named parameter keeps the power that the formula gives it, which is −1 for a scale.
        powers = [(found or 1) * (each in chosen) for each, found in zip(names, powers, strict=True)]
    return from_recipe(recipe | {"rates": dict(zip(names, powers, strict=True))}).public
