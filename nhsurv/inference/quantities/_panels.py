"""Gauss's rule over log time, in panels."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from nhsurv._types import Array

_rule = cache(legendre.leggauss)


def gauss_rule(ends: Array, count: int) -> tuple[Array, Array]:
    """Times and weights for ∫ f(t) dt, with `count` nodes in each panel between some log times.

    The ends are in order along the last axis. So are the nodes, panel after panel.
    """
    nodes, weights = _rule(count)
    half_widths = np.diff(ends)[..., None] / 2
    times = np.exp(ends[..., :-1, None] + half_widths * (1 + nodes))
    return times.reshape(*ends.shape[:-1], -1), (times * (half_widths * weights)).reshape(*ends.shape[:-1], -1)


def without_empty_panels(ends: Array) -> Array:
    """Rows of ends, less the panels that have no width in any row. One panel always stays."""
    is_used = np.count_nonzero(np.diff(ends), axis=tuple(range(ends.ndim - 1))) > 0
    return ends[..., np.r_[True, True, is_used[1:]]]


@cache
def to_legendre(count: int) -> Array:
    """Nodes × degrees: from a panel's terms, weight·f, to the Legendre series of its integrand on (−1, 1)."""
    return legendre.legvander(_rule(count)[0], count - 1) * (np.arange(count) + 0.5)


def partial_weights(ends: Array, count: int, log_times: Array) -> Array:
    """… × nodes: the share of each term of `gauss_rule` that belongs to the integral up to each of some log times.

    Within a panel, it integrates the polynomial through that panel's nodes. `ends` is one row, or has the times' rows.
    """
    starts, widths = ends[..., None, :-1], np.diff(ends)[..., None, :]
    places = np.clip(2 * (log_times[..., None] - starts) / np.where(widths > 0, widths, 1.0) - 1, -1.0, 1.0)
    integrals = legendre.legint(to_legendre(count).T, lbnd=-1)
    return (legendre.legvander(places, count) @ integrals).reshape(*log_times.shape, -1)
