"""Integrals over a lifetime, for many laws at once.

They run over x = log t, in panels between the law's own quantiles, so neither the unit of time nor a heavy tail
matters. A divergent integral is inf and a failed one NaN.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.integrate import tanhsinh

from nhsurv._types import Array
from nhsurv.calculus.floats import LARGEST_LOG
from nhsurv.distributions.law import Law
from nhsurv.model.blocks import row_chunks

# log H at the panels' ends. The last is far enough out to show how a power-law tail behaves.
_LEVELS = np.array([-36.0, -10, -3, -0.5, 1, 2, 3, 4, 5, 6.5, 9, 13, 20])
_BELOW = np.array([-1e6, -3e3, -200.0, -30.0])  # further ends, in log time before the first
_BEYOND = np.array([1.0, 4.0, 20.0])  # and after the last, in its widths, where the law levels off
_RULE = {"minlevel": 3, "maxlevel": 8, "rtol": 1e-12, "atol": 1e-20}  # of tanh-sinh quadrature on one panel
_NEGLIGIBLE = 45.0
_SAME_TIME = 1e-13  # in log time, for the last two levels
# Where a share fails all but at once, a panel is too wide for the rule to see its last stretch, so it is split there.
_TOO_WIDE, _LAST_STRETCH = 1e3, 100.0

# (law, x, *arguments) → the log of the integrand with respect to x, or a factor on it
Integrand = Callable[..., Array]


def integrate(
    law: Law,
    log_integrand: Integrand,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    arguments: Sequence[Any] = (),
    *,
    given: Any = -np.inf,
    breaks: Array | None = None,
    factor: Integrand | None = None,
) -> tuple[Array, Array]:
    """(s, v), where the integral from log time `lower` to `upper` is v·e^s.

    `given` is log H at a time that the law is conditioned on; `breaks` holds more panel ends along its last axis.
    """
    extra = [] if breaks is None else list(np.moveaxis(breaks, -1, 0))
    parts = np.broadcast_arrays(lower, upper, given, *law.links, *arguments, *extra)
    columns = [np.asarray(part, dtype=float).reshape(-1, 1) for part in parts]
    n_links, n_inputs = len(law.links), len(law.links) + len(arguments)

    def call(function: Integrand, x: Array, inputs: Sequence[Array]) -> Array:
        return function(Law(law.family, inputs[:n_links]), x, *inputs[n_links:])

    def integrand(x: Array, peak: Array, *inputs: Array) -> Array:
        height = np.exp(call(log_integrand, x, inputs) - peak)
        value = height if factor is None else height * call(factor, x, inputs)
        return np.where((height > 0) & (height < np.inf), value, 0.0)

    scale, total = np.empty((2, len(columns[0])))
    for cells in row_chunks(len(scale), 512):
        low, high, start, *rest = (column[cells] for column in columns)
        inputs = rest[:n_inputs]
        ends, high = _panel_ends(Law(law.family, inputs[:n_links]), low, high, start, rest[n_inputs:])
        heights = call(log_integrand, ends, inputs)
        heights = np.where(heights == np.inf, np.nan, heights)  # a user's formula, where time underflows to 0
        known = np.where(np.isnan(heights), -np.inf, heights)
        peak = known.max(axis=1, keepdims=True)
        wanted = (np.maximum(known[:, 1:], known[:, :-1]) > peak - _NEGLIGIBLE) & (
            np.diff(ends) > 1e-14 * np.abs(ends[:, 1:])
        )
        verdict = np.where(np.isinf(low[:, 0]), _open_end(ends[:, ::-1], heights[:, ::-1], peak), 0.0)
        verdict += np.where(np.isinf(high[:, 0]), _open_end(ends, heights, peak), 0.0)
        cell, panel = np.nonzero(wanted & (verdict == 0)[:, None])
        value: Array = np.zeros(len(ends))
        error: Array = np.zeros(len(ends))
        if len(cell):
            args = peak[cell, 0], *(each[cell, 0] for each in inputs)
            result = tanhsinh(integrand, ends[cell, panel], ends[cell, panel + 1], args=args, **_RULE)
            value, error = (np.bincount(cell, each, len(ends)) for each in (result.integral, result.error))
        failed = ~(error <= 1e-7 * np.maximum(np.abs(value), factor is not None)) | np.isnan(heights).all(axis=1)
        invalid = np.isnan(np.abs(np.hstack([low, high, *inputs]))).any(axis=1)
        total[cells] = np.where(
            invalid, np.nan, np.where((low >= high)[:, 0], 0.0, np.where(failed, np.nan, value + verdict))
        )
        scale[cells] = np.where(np.isfinite(peak[:, 0]), peak[:, 0], 0.0)
    return scale.reshape(parts[0].shape), total.reshape(parts[0].shape)


def log_integral(*arguments: Any, **options: Any) -> Array:
    """The log of `integrate`'s integral."""
    scale, value = integrate(*arguments, **options)
    return scale + np.log(value)


def _panel_ends(law: Law, lower: Array, upper: Array, given: Array, more: Sequence[Array]) -> tuple[Array, Array]:
    """The ends in order, and `upper`, which is brought down to the law's last time if it has one."""
    quantiles = law.log_time_of_failures(_LEVELS, given)
    has_last_time = (np.diff(quantiles[:, -2:]) < _SAME_TIME) & ~law.levels_off
    upper = np.where(has_last_time, np.minimum(upper, quantiles[:, -1:]), upper)
    if law.levels_off.any():
        # Survival is lost in its plateau long before the density is negligible, so the last panel is repeated, wider.
        before, last = np.sort(np.where(np.isfinite(quantiles), quantiles, -740.0), axis=1)[:, -2:].T[..., None]
        quantiles = np.hstack([quantiles, last + (last - before) * _BEYOND * law.levels_off])
    # A user's formula ends where time overflows; so do the quantiles of its tail.
    quantiles = np.nan_to_num(quantiles, nan=LARGEST_LOG, posinf=LARGEST_LOG, neginf=-740.0)
    first = np.minimum(quantiles[:, :1], upper)
    limits = (np.where(np.isfinite(limit), limit, first) for limit in (lower, upper, *more, *law.log_corners))
    ends = np.clip(np.sort(np.hstack([first + _BELOW, quantiles, *limits]), axis=1), lower, np.maximum(upper, lower))
    is_cut = (np.diff(ends) > _TOO_WIDE) & (ends[:, 1:] > first)
    return np.sort(np.hstack([ends, ends[:, 1:] - _LAST_STRETCH * is_cut]), axis=1) if is_cut.any() else ends, upper


def _open_end(ends: Array, heights: Array, peak: Array) -> Array:
    """0 where the integrand has died out by the last end, inf where it no longer falls there, and else NaN."""
    rows, columns = np.arange(len(ends)), np.arange(ends.shape[1])
    last = np.max(np.where(np.isnan(heights), 0, columns), axis=1)
    before = np.max(np.where((columns < last[:, None]) & (ends != ends[rows, last, None]), columns, 0), axis=1)
    height = heights[rows, last]
    dead = (height < peak[:, 0] - 25) | (height == -np.inf)
    return np.where(dead, 0.0, np.where(height >= heights[rows, before] - 1e-4, np.inf, np.nan))
