"""The nonparametric maximum likelihood for rows whose events are each known to lie in a run of cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from nhsurv._types import Array

_MOST_ITERATIONS = 2000
_SETTLED = 1e-7  # a change in the curve, as a share of its whole fall, that no picture or statistic would show
_HALVINGS = 8  # of a convex-minorant step; the self-consistency step moves on if all of them fail
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Runs:
    """For each row, the cells from `first` up to but not including `last`."""

    first: Array
    last: Array
    weights: Array
    cells: int

    @cached_property
    def are_single(self) -> bool:
        return bool((self.last - self.first == 1).all())

    def at(self, ends: Array, amounts: Array) -> Array:
        """The amounts added up at each of the cells + 1 boundaries."""
        return np.bincount(ends, amounts, self.cells + 1)

    def covering(self, amounts: Array) -> Array:
        """For each cell, the amounts of the rows whose run holds it."""
        # Summed from the far end, where few rows are left and rounding would otherwise swamp them.
        net = self.at(self.last, amounts) - self.at(self.first, amounts)
        return np.maximum(np.cumsum(net[::-1])[::-1][1:], 0.0)

    def spanned(self, cumulative: Array) -> Array:
        """The rise over each row's run of something given at the boundaries."""
        return cumulative[self.last] - cumulative[self.first]

    def per_mass(self, masses: Array) -> Array:
        """For each cell, Σ weight / probability over the rows whose run holds it."""
        return self.covering(self.weights / np.maximum(self.spanned(np.r_[0.0, np.cumsum(masses)]), _TINY))

    def deaths(self, masses: Array) -> Array:
        """The events in each cell, where each row's is shared among its cells in proportion to their masses."""
        if self.are_single:
            return self.at(self.first, self.weights)[:-1]
        return masses * self.per_mass(masses)

    def within(self, cells: int) -> "Runs":
        """The rows whose runs end within that many cells, with equal runs merged."""
        inside = self.last <= cells
        keys, rows = np.unique(self.first[inside] * (cells + 1) + self.last[inside], return_inverse=True)
        return Runs(keys // (cells + 1), keys % (cells + 1), np.bincount(rows, self.weights[inside]), cells)


def _log_likelihood(events: Runs, outlived: Array, cumulative: Array) -> float:
    with np.errstate(divide="ignore"):
        return float(events.weights @ np.log(-np.expm1(-events.spanned(cumulative))) - outlived @ np.diff(cumulative))


def _self_consistent_step(events: Runs, outlived: Array, cumulative: Array) -> Array:
    """Share each event among its cells, and take the product-limit estimate of that (Turnbull 1976)."""
    deaths = events.deaths(np.diff(-np.expm1(-cumulative)))
    still_to_die = np.maximum(np.cumsum(events.at(events.first, events.weights)[:-1] - deaths), 0.0)
    return np.r_[0.0, np.cumsum(np.log1p(deaths / (outlived + still_to_die)))]


def _convex_minorant_step(events: Runs, outlived: Array, cumulative: Array) -> Array:
    """A Newton step with the Hessian's diagonal, kept increasing (Wellner and Zhan 1997). It empties cells quickly."""
    rise = events.spanned(cumulative)
    odds = np.exp(-rise) / -np.expm1(-rise)
    pull, bend = events.weights * odds, events.weights * odds * (1 + odds)
    slope = (events.at(events.last, pull) - events.at(events.first, pull))[1:] + np.diff(outlived, append=0.0)
    curvature = np.maximum((events.at(events.last, bend) + events.at(events.first, bend))[1:], 1e-12 * outlived)
    target = np.r_[0.0, np.maximum(isotonic_regression(cumulative[1:] + slope / curvature, weights=curvature).x, 0.0)]
    reached = _log_likelihood(events, outlived, cumulative)
    for _ in range(_HALVINGS):
        if _log_likelihood(events, outlived, target) >= reached:
            return target
        target = (target + cumulative) / 2
    return cumulative


def survival_with_entry(events: Runs, outlived: Array) -> Array:
    """The survival after each cell. `outlived` is the weight that was seen to live through each."""
    if events.are_single:
        at_risk = outlived + events.deaths(np.ones(events.cells))
        return np.cumprod(np.divide(outlived, at_risk, out=np.ones(events.cells), where=at_risk > 0))
    # The curve falls to 0 in the first cell that nobody is known to have outlived.
    finite = int(np.argmax(np.r_[outlived, 0.0] <= 1e-12 * events.weights.min()))
    survival = np.zeros(events.cells)
    if not finite:
        return survival
    events, outlived = events.within(finite), outlived[:finite]
    cumulative = -np.log1p(-np.arange(finite + 1) / (finite + 1))
    for _ in range(_MOST_ITERATIONS):
        previous = np.expm1(-cumulative)
        cumulative = _convex_minorant_step(events, outlived, _self_consistent_step(events, outlived, cumulative))
        if np.abs(np.expm1(-cumulative) - previous).max() <= _SETTLED * -previous[-1]:
            break
    survival[:finite] = np.exp(-cumulative[1:])
    return survival


def masses_within_windows(events: Runs, windows: Runs) -> Array:
    """Each cell's probability, from rows seen only because their events fell in their windows.

    Without late entry this is Lynden-Bell's estimate, and with it the iteration of Efron and Petrosian (1999).
    """
    if not windows.first.any():
        # In reverse time, right truncation is late entry.
        outlived = Runs(events.last, windows.last, events.weights, events.cells).covering(events.weights)
        backward = Runs(events.cells - events.last, events.cells - events.first, events.weights, events.cells)
        return -np.diff(survival_with_entry(backward, outlived[::-1]), prepend=1.0)[::-1]
    masses = np.full(events.cells, 1 / events.cells)
    events, windows = events.within(events.cells), windows.within(events.cells)
    for _ in range(_MOST_ITERATIONS):
        previous = masses
        masses = events.deaths(masses) / np.maximum(windows.per_mass(masses), _TINY)
        masses /= masses.sum()
        if np.abs(masses - previous).sum() <= _SETTLED:
            break
    return masses
