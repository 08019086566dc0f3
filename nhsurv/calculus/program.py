"""A formula graph flattened into a list of numpy calls."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.expression import Expression, in_order

_Call = tuple[Callable[..., Any], int, int, int]  # function, first register, second register or −1, result register


class Program:
    """Evaluates expressions on arrays. A dead value's register is reused, which keeps a block in the cache.

    What depends only on the `steady` inputs, which are the same for a run of rows, is computed once for each run.
    Callers silence numpy's floating-point warnings: overflow and underflow are part of the formulas' design.
    """

    def __init__(
        self, inputs: Sequence[Expression], outputs: Sequence[Expression], steady: Collection[Expression] = ()
    ) -> None:
        ordered, varying = in_order(outputs), set(inputs).difference(steady)
        for node in ordered:
            if not varying.isdisjoint(node.arguments):
                varying.add(node)
        ordered.sort(key=varying.__contains__)
        last_user = {argument: node for node in ordered for argument in node.arguments}
        last_user.update({output: output for output in outputs})
        register = {node: index for index, node in enumerate(inputs)}
        self._registers: list[Any] = [None] * len(inputs)
        self._steady_calls: list[_Call] = []
        self._calls: list[_Call] = []
        free: list[int] = []
        for node in ordered:
            if node.number is not None:
                register[node] = self._allocate(np.asarray(node.number))
            elif node.operation is not None:
                sources = [register[argument] for argument in node.arguments]
                dead = (each for each in dict.fromkeys(node.arguments) if each.operation and last_user[each] is node)
                free += [register[each] for each in dead if each in varying]
                register[node] = free.pop() if free else self._allocate(None)
                calls = self._calls if node in varying else self._steady_calls
                self._record(calls, node.operation.compute, sources, register[node])
        self._outputs = [register[node] for node in outputs]
        needed = dict.fromkeys([*(each for node in ordered if node in varying for each in node.arguments), *outputs])
        self._handed_over = [register[node] for node in needed if node not in varying and node.number is None]

    def _allocate(self, value: Any) -> int:
        self._registers.append(value)
        return len(self._registers) - 1

    def _record(self, calls: list[_Call], compute: Callable[..., Any], sources: list[int], target: int) -> None:
        if len(sources) <= 2:
            calls.append((compute, sources[0], sources[1] if len(sources) == 2 else -1, target))
            return
        # The loop knows one and two arguments only, which is what makes it quick. More are gathered in a tuple.
        gathered = self._allocate(None)
        calls.append((lambda first: (first,), sources[0], -1, gathered))
        calls.extend((lambda some, more: (*some, more), gathered, source, gathered) for source in sources[1:])
        calls.append((lambda arguments: compute(*arguments), gathered, -1, target))

    def __call__(self, *inputs: Any, run: int = 0) -> list[Array]:
        """The outputs. Inputs broadcast; or with `run`, each steady value stands for that many of the others.

        Repeating the steady values is quicker than broadcasting them: numpy is fastest on flat arrays of one length.
        """
        values = self._registers.copy()
        values[: len(inputs)] = inputs
        for calls in (self._steady_calls, self._calls):
            for compute, first, second, target in calls:
                values[target] = compute(values[first]) if second < 0 else compute(values[first], values[second])
            if run and calls is self._steady_calls and self._handed_over:
                repeated = np.array([values[index] for index in self._handed_over]).repeat(run, axis=1)
                for index, value in zip(self._handed_over, repeated, strict=True):
                    values[index] = value
        return [values[index] for index in self._outputs]
