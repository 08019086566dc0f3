"""The tails of many points with the same shapes, from those on a grid and a short integral to the next grid point."""

from functools import cache

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus import _gauss, _packed
from nhsurv.calculus._gauss import STEP
from nhsurv.calculus.log_concave import LogConcave
from nhsurv.calculus.program import Program

_FEWEST_POINTS, _SHORTEST_RUN = 400, 50  # below either, the grid costs more than it saves
# The grid is even within `_EVEN` spreads of the knee, and geometric beyond, with `_DENSITY` points to each factor e.
_EVEN, _DENSITY, _LAST_INDEX = 3.0, 8.0, 250.0
# This many nodes integrate to 1e-13 over a gap in which k changes by no more than that.
_NODES, _LARGEST_CHANGE = 8, 3.3


@cache
def _layout(density: LogConcave) -> Program:
    shapes = density.symbols[1:]
    return Program(shapes, [density.knee(*shapes), _EVEN * density.spread(*shapes)])


@cache
def _change(density: LogConcave, case: int, count: int) -> Program:
    at = density.symbols
    return Program([STEP, *at], _gauss.jet(density.changes[case](STEP, *at), at, count))


def _next_grid_points(
    density: LogConcave, at: Array, starts: Array, side: Array, slope: Array, curvature: Array
) -> tuple[Array, Array, Array]:
    """The distinct grid points, which of them lies next outward from each point, and the step to it.

    A point where the density is too steep for the grid is its own grid point.
    """
    lengths = np.diff(starts, append=at.shape[1])
    knee, scale = (each.repeat(lengths) for each in _layout(density)(*at[1:, starts]))
    index = side * np.ceil(side * _DENSITY * np.arcsinh((at[0] - knee) / scale))
    target = knee + scale * np.sinh(index / _DENSITY)
    step = target - at[0]
    served = (np.abs(step * (slope + step * curvature)) < _LARGEST_CHANGE) & (np.abs(index) < _LAST_INDEX)
    served &= side * step >= 0  # else rounding could put the grid point across the median
    index = np.where(served, index, 0).astype(int)
    index -= index.min()
    n_keys = len(starts) * (index.max() + 1)
    keys = index + np.arange(0, n_keys, n_keys // len(starts)).repeat(lengths)
    alone = np.flatnonzero(~served)
    keys[alone], target[alone], step[alone] = n_keys + np.arange(len(alone)), at[0, alone], 0.0
    owners = np.full(n_keys + len(alone), -1)
    owners[keys] = np.arange(len(keys))
    used = owners >= 0
    grid = at.take(owners[used], axis=1)
    grid[0] = target[owners[used]]
    return grid, (np.cumsum(used) - 1)[keys], step


def log_ratios(density: LogConcave, at: Array, count: int, side: Array, slope: Array, curvature: Array) -> Array:
    """As `_gauss.log_ratios`, by the shapes or by nothing."""
    if at.shape[1] < _FEWEST_POINTS:
        return _gauss.log_ratios(density, at, count)
    starts = np.flatnonzero(np.append(True, (at[1:, 1:] != at[1:, :-1]).any(axis=0)))
    if len(starts) * _SHORTEST_RUN > at.shape[1]:
        return _gauss.log_ratios(density, at, count)
    grid, places, step = _next_grid_points(density, at, starts, side, slope, curvature)

    def compute(case: int, there: Array, steps: Array, beyond: Array) -> Array:
        for row, change in zip(beyond, _change(density, case, count)(*steps, *there), strict=True):
            row += change
        integrand = _gauss.scaled_integrand(density, case, count)
        between = _gauss.integrate(integrand, *_gauss.rule(_NODES), np.concatenate([steps, there]))
        return _packed.take_exp(beyond, count) + between * np.abs(steps)

    on_grid = _gauss.log_ratios(density, grid, count).take(places, axis=1)
    return _packed.take_log(_gauss.by_case(density, compute, at, step[None], on_grid), count)
