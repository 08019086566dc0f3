"""Packed jets: arrays whose rows are a value, its gradient and its Hessian's upper triangle."""

from functools import cache

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.expression import hessian_places


def length(count: int) -> int:
    return 1 + count * (count + 3) // 2


@cache
def _seconds(count: int) -> list[tuple[int, int, int]]:
    """Each second derivative's two arguments, and its row."""
    return [(i, j, int(row)) for (i, j), row in np.ndenumerate(hessian_places(count)) if i <= j]


def rows_without_first(count: int) -> list[int]:
    """The rows that make the jet by all but the first argument."""
    return [0, *range(2, 1 + count), *(row for i, _, row in _seconds(count) if i)]


def take_log(jet: Array, count: int) -> Array:
    """In place."""
    jet[1:] *= 1 / jet[0]
    jet[0] = np.log(jet[0])
    for i, j, row in _seconds(count):
        jet[row] -= jet[1 + i] * jet[1 + j]
    return jet


def take_exp(jet: Array, count: int) -> Array:
    """In place."""
    for i, j, row in _seconds(count):
        jet[row] += jet[1 + i] * jet[1 + j]
    jet[0] = np.exp(jet[0])
    jet[1:] *= jet[0]
    return jet
