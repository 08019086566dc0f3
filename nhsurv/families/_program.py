"""A formula graph flattened into a list of numpy calls."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nhsurv._types import Array
from nhsurv.families._expression import Expression, in_order


class Program:
    """Evaluates expressions on arrays. A dead value's register is reused, which keeps a block in the cache.

    Callers silence numpy's floating-point warnings: overflow and underflow are part of the formulas' design.
    """

    def __init__(self, inputs: Sequence[Expression], outputs: Sequence[Expression]) -> None:
        ordered = in_order(outputs)
        last_user = {argument: node for node in ordered for argument in node.arguments}
        kept = set(outputs)
        register = {node: index for index, node in enumerate(inputs)}
        self._registers: list[Any] = [None] * len(inputs)
        self._calls: list[tuple[Callable[..., Any], int, int, int]] = []
        free: list[int] = []
        for node in ordered:
            if node.number is not None:
                register[node] = self._allocate(np.asarray(node.number))
            elif node.operation is not None:
                sources = [register[argument] for argument in node.arguments]
                for argument in dict.fromkeys(node.arguments):
                    if argument.operation and last_user[argument] is node and argument not in kept:
                        free.append(register[argument])
                register[node] = free.pop() if free else self._allocate(None)
                self._record(node, sources, register[node])
        self._outputs = [register[node] for node in outputs]

    def _allocate(self, value: Any) -> int:
        self._registers.append(value)
        return len(self._registers) - 1

    def _record(self, node: Expression, sources: list[int], target: int) -> None:
        assert node.operation is not None
        compute = node.operation.compute
        if len(sources) <= 2:
            self._calls.append((compute, sources[0], sources[1] if len(sources) == 2 else -1, target))
            return
        # The loop knows one and two arguments only, which is what makes it quick. More are gathered in a tuple.
        gathered = self._allocate(None)
        self._calls.append((lambda first: (first,), sources[0], -1, gathered))
        self._calls.extend((lambda some, more: (*some, more), gathered, source, gathered) for source in sources[1:])
        self._calls.append((lambda arguments: compute(*arguments), gathered, -1, target))

    def __call__(self, *inputs: Any) -> list[Array]:
        """The outputs, each with the broadcast shape of the inputs it depends on."""
        values = self._registers.copy()
        values[: len(inputs)] = inputs
        for compute, first, second, target in self._calls:
            values[target] = compute(values[first]) if second < 0 else compute(values[first], values[second])
        return [values[index] for index in self._outputs]
