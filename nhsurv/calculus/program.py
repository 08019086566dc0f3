"""A formula graph flattened into a list of numpy calls."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.expression import Expression, depending_on, in_order

# A function; the registers of its first argument and its second, or None; of an array to write into, or None if it is
# no ufunc; and of its result. A function of more arguments has the list of their registers in the place of the first.
_Call = tuple[Callable[..., Any], Any, int | None, int | None, int]


class Program:
    """Evaluates expressions on arrays. A dead value's register is reused, which keeps a block in the cache.

    With `steady`, the other inputs are arrays of one shape, and a dead value's array is written into again. New arrays
    are rows of one workspace, since many separate ones would cost page faults at each call. What depends only on the
    steady inputs, which are the same for a run of rows, is computed once for each run.
    Callers silence numpy's floating-point warnings: overflow and underflow are part of the formulas' design.
    """

    def __init__(
        self, inputs: Sequence[Expression], outputs: Sequence[Expression], steady: Collection[Expression] | None = None
    ) -> None:
        ordered = in_order(outputs)
        varying = depending_on(set(inputs).difference(steady or ()), ordered)
        ordered.sort(key=varying.__contains__)
        last_user = {argument: node for node in ordered for argument in node.arguments}
        last_user.update({output: output for output in outputs})
        spare = set() if steady is None else _unshared(ordered)
        register = {node: index for index, node in enumerate(inputs)}
        self._registers: list[Any] = [None] * len(inputs)
        self._nothing = self._allocate(None)
        self._steady_calls: list[_Call] = []
        self._calls: list[_Call] = []
        self._workspace: list[int] = []
        dead: list[Expression] = []
        for node in ordered:
            if node.number is not None:
                register[node] = self._allocate(np.asarray(node.number))
            elif node.operation is not None:
                sources = [register[argument] for argument in node.arguments]
                used_up = (each for each in dict.fromkeys(node.arguments) if each.operation and last_user[each] is node)
                dead += [each for each in used_up if each in varying]
                before = dead.pop() if dead else None
                register[node] = self._allocate(None) if before is None else register[before]
                out = register[node] if before in spare else self._nothing
                if out == self._nothing and node in spare and node in varying:
                    out = self._allocate(None)
                    self._workspace.append(out)
                calls = self._calls if node in varying else self._steady_calls
                calls.append(_as_call(node.operation.compute, sources, out, register[node]))
        self._outputs = [register[node] for node in outputs]
        needed = dict.fromkeys([*(each for node in ordered if node in varying for each in node.arguments), *outputs])
        self._handed_over = [register[node] for node in needed if node not in varying and node.number is None]

    def _allocate(self, value: Any) -> int:
        self._registers.append(value)
        return len(self._registers) - 1

    def __call__(self, *inputs: Any, run: int = 0) -> list[Array]:
        """The outputs. Inputs broadcast; or with `run`, each steady value stands for that many of the others.

        Repeating the steady values is quicker than broadcasting them: numpy is fastest on flat arrays of one length.
        """
        values = self._registers.copy()
        values[: len(inputs)] = inputs
        _execute(self._steady_calls, values)
        if run and self._handed_over:
            repeated = np.array([values[index] for index in self._handed_over]).repeat(run, axis=1)
            for index, value in zip(self._handed_over, repeated, strict=True):
                values[index] = value
        else:
            for index in self._handed_over:
                values[index] = np.asarray(values[index])  # numpy would convert a scalar at each use
        if self._workspace:
            for index, row in zip(self._workspace, np.empty((len(self._workspace), *inputs[-1].shape)), strict=True):
                values[index] = row
        _execute(self._calls, values)
        return [values[index] for index in self._outputs]


def _unshared(nodes: Sequence[Expression]) -> set[Expression]:
    """The nodes whose arrays nothing else can hold: a ufunc makes them, and only ufuncs read them."""
    by_ufunc = {node for node in nodes if node.operation and isinstance(node.operation.compute, np.ufunc)}
    return by_ufunc.difference(*(node.arguments for node in nodes if node not in by_ufunc))


def _as_call(compute: Callable[..., Any], sources: list[int], out: int, target: int) -> _Call:
    if len(sources) > 2:
        return compute, sources, None, None, target
    second = sources[1] if len(sources) == 2 else None
    return compute, sources[0], second, out if isinstance(compute, np.ufunc) else None, target


def _execute(calls: Sequence[_Call], values: list[Any]) -> None:
    """Calls are a tenth quicker with their arguments spelt out."""
    for compute, first, second, out, target in calls:
        if out is not None and second is not None:
            values[target] = compute(values[first], values[second], values[out])
        elif out is not None:
            values[target] = compute(values[first], values[out])
        elif second is not None:
            values[target] = compute(values[first], values[second])
        elif type(first) is int:
            values[target] = compute(values[first])
        else:
            values[target] = compute(*(values[index] for index in first))
