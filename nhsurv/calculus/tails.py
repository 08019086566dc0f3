"""The tail of a log-concave density, with its derivatives by the argument and by the shapes.

scipy has no shape derivatives of the incomplete gamma and beta functions, and its values underflow. Both are tails of
densities that are log-concave on the right scale. A tail over the density at its start v is the integral of
exp(k(v + s) − k(v)) over s, where k is the log density. Gauss's rules integrate that function and its exact
derivatives to about 1e-13, at any depth and for any shapes. The tail is always the one away from the median, so its
complement never cancels.
"""

from collections.abc import Sequence
from functools import cache, partial
from operator import itemgetter

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus import _gauss
from nhsurv.calculus.densities import LogConcave
from nhsurv.calculus.expression import Operation, hessian_places

# A tail is nearly exponential where k″/k′² is below the first of these, and k falls by more than the second within a
# width; or past the knee, where k″ is lost to rounding.
_SLIGHT_BEND, _STEEP, _NO_BEND = 0.02, 20.0, 1e-16
_BLOCK = 8192  # points at once


def _jet_length(count: int) -> int:
    """A value, its gradient and its Hessian's upper triangle."""
    return 1 + count * (count + 3) // 2


def _curved(density: LogConcave, order: int, at: Array, surveyed: Array) -> Array:
    (side, slope, *slope_by), count = surveyed, len(at)
    if not order:
        return _gauss.log_ratios(density, at, 0)
    jets = np.empty((_jet_length(count), at.shape[1]))
    by_shapes = [0, *range(2, 1 + count), *range(1 + 2 * count, len(jets))]
    jets[by_shapes] = _gauss.log_ratios(density, at, count - 1)
    # The derivatives by v follow from d(tail)/dv = ∓density. Only in a nearly exponential tail would these cancel.
    rate = side * np.exp(-jets[0])
    jets[1] = -rate - slope
    for index in range(count):
        jets[hessian_places(count)[0, index]] = rate * jets[1 + index] - slope_by[index]
    return jets


def _block(density: LogConcave, order: int, at: Array) -> Array:
    side, lead, width, slope, *slope_by = _gauss.survey(density)(*at)
    bend, fall = -slope_by[0], np.abs(slope)
    steep = (bend < _SLIGHT_BEND * fall * fall) & (fall * width > _STEEP)
    straight = (lead < 0) & (bend * width * width < _NO_BEND)

    def compute(is_exponential: int, there: Array, surveyed: Array) -> Array:
        if is_exponential:
            return _gauss.nearly_exponential(density, there, len(at) if order else 0, surveyed[1])
        return _curved(density, order, there, surveyed)

    return _gauss.by_kind(steep | straight, compute, at, np.array([side, slope, *slope_by]))


def _flat(arguments: Sequence[Array]) -> tuple[Array, tuple[int, ...]]:
    """The arguments as the rows of one array, and their common shape."""
    shape = np.broadcast(*arguments).shape
    at = np.empty((len(arguments), *shape))
    for index, argument in enumerate(arguments):
        at[index] = argument
    return at.reshape(len(arguments), -1), shape


def _table(density: LogConcave, order: int, *arguments: Array) -> Array:
    """The log ratio, as a jet at order 2."""
    at, shape = _flat(arguments)
    if not at.size:
        return np.empty((_jet_length(len(at)), *shape))
    blocks = [_block(density, order, at[:, start : start + _BLOCK]) for start in range(0, at.shape[1], _BLOCK)]
    table = np.hstack(blocks) if len(blocks) > 1 else blocks[0]
    return table.reshape(len(table), *shape)


@cache
def log_ratio(density: LogConcave) -> Operation:
    """(v, *shapes) → log(the tail on `density.side`/the density)."""
    count = len(density.symbols)
    # Whatever reads an entry of the table supplies that entry's derivatives.
    table = Operation(f"{density.name}_table", partial(_table, density, 2), lambda y, *at: [0.0] * count)
    entries = [Operation.final(f"entry{row}", itemgetter(row)) for row in range(_jet_length(count))]

    def by(i: int) -> Operation:
        again = [entries[row] for row in hessian_places(count)[i]]
        return Operation(
            f"{density.name}_by{i}",
            lambda jets, *at: jets[1 + i],
            lambda y, jets, *at: [0.0, *(entry(jets) for entry in again)],
            cheaper=lambda jets, *at: entries[1 + i](jets),
        )

    firsts = [by(i) for i in range(count)]
    return Operation(
        f"{density.name}_ratio",
        lambda *at: _table(density, 0, *at)[0],
        lambda y, *at: [first(table(*at), *at) for first in firsts],
        cheaper=lambda *at: entries[0](table(*at)),
    )
