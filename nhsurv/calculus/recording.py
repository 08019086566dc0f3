"""A user's formula as plain data: rows of ("input", position), ("number", value) or (function, *earlier rows)."""

from collections.abc import Callable, Sequence
from typing import Any

from nhsurv.calculus.expression import ELEMENTARY, Expression, as_expression, in_order, symbol

Rows = Sequence[Sequence[Any]]


def record(function: Callable[..., Any], n_inputs: int, what: str) -> Rows:
    inputs = [symbol(f"input{position}") for position in range(n_inputs)]
    try:
        nodes = in_order([as_expression(function(*inputs))])
    except (TypeError, AttributeError) as error:
        raise TypeError(
            f"{what} could not be differentiated ({error}). Write it without branches, from arithmetic and these "
            f"numpy or scipy.special functions: {', '.join(ELEMENTARY)}."
        ) from error

    def row(node: Expression) -> list[Any]:
        if node.operation:
            return [node.operation.name, *(nodes.index(argument) for argument in node.arguments)]
        return ["input", inputs.index(node)] if node.name else ["number", node.number]

    return [row(node) for node in nodes]


def replay(rows: Rows, inputs: Sequence[Expression]) -> Expression:
    values: list[Expression] = []
    for kind, *details in rows:
        if kind == "input":
            values.append(inputs[details[0]])
        elif kind == "number":
            values.append(as_expression(details[0]))
        else:
            values.append(ELEMENTARY[kind](*(values[row] for row in details)))
    return values[-1]
