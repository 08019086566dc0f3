"""Packed jets: arrays whose rows are a value, its gradient and its Hessian's upper triangle."""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from nhsurv._types import Array


@cache
def seconds(count: int) -> dict[tuple[int, int], int]:
    """The row of each second derivative, in a jet by `count` arguments."""
    return {pair: row for row, pair in enumerate(combinations_with_replacement(range(count), 2), 1 + count)}


def length(count: int) -> int:
    return 1 + count + len(seconds(count))


def rows_without_first(count: int) -> list[int]:
    """The rows that make the jet by all but the first argument."""
    return [0, *range(2, 1 + count), *(row for (i, _), row in seconds(count).items() if i)]


def take_log(jet: Array, count: int) -> Array:
    """In place."""
    jet[1:] *= 1 / jet[0]
    jet[0] = np.log(jet[0])
    for (i, j), row in seconds(count).items():
        jet[row] -= jet[1 + i] * jet[1 + j]
    return jet


def take_exp(jet: Array, count: int) -> Array:
    """In place."""
    for (i, j), row in seconds(count).items():
        jet[row] += jet[1 + i] * jet[1 + j]
    jet[0] = np.exp(jet[0])
    jet[1:] *= jet[0]
    return jet
