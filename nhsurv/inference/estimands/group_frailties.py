"""The unknown frailty of a fitted group, as a function of the parameters and of a standard normal *score*.

Given d events and the exposure A, a frailty w is gamma with the shape a = 1/θ + d and the mean (1 + θd)/(1 + θA). With
δ = log(w/mean), its log density falls by a(e^δ − 1 − δ) from the peak. The score is the signed root of twice that fall,
scaled to a variance of 1. A profile then takes the frailty as one more parameter, with the log-likelihood −score²/2.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.floats import SAFE_LOG
from nhsurv.calculus.jets import Jet, outer
from nhsurv.estimation.fit import Fit
from nhsurv.inference.quantities.frailties import group_events, of_groups

_SERIES = 1e-3  # below this root, Newton's method for δ loses more digits than its series does
_NEWTON_STEPS = 6
_NODES = 4  # of Gauss's rule, which then gives a mean survival to about four digits


def _log_share_of_mean(root: Jet) -> Jet:
    """δ, where e^δ − 1 − δ = root²/2."""
    v, half_square = root.value, root.value**2 / 2
    delta = np.where(v > 0, np.log1p(v + half_square), v - half_square)
    for _ in range(_NEWTON_STEPS):
        delta -= (np.expm1(delta) - delta - half_square) / np.expm1(delta)
    slope = v / np.expm1(delta)
    exact = delta, slope, (1 - slope**2 * np.exp(delta)) / np.expm1(delta)
    series = v - v**2 / 6, 1 - v / 3, np.full(v.shape, -1 / 3)
    return root.through(*np.where(np.abs(v) < _SERIES, series, exact))


def _product(one: Jet, two: Jet) -> Jet:
    product = (one.times(two.value) + two.times(one.value)).with_value(one.value * two.value)
    if product.order == 2:
        product.hessian[...] += outer(one.gradient, two.gradient) + outer(two.gradient, one.gradient)
    return product


@dataclass(frozen=True, eq=False)
class GroupFrailties:
    """Of one fit. Each group's score is one of a few shared ones, times a loading. Arrays are by group."""

    fit: Fit
    columns: Array
    loadings: Array

    @classmethod
    def apart(cls, fit: Fit) -> GroupFrailties:
        """With a score for each group."""
        count = len(group_events(fit))
        return cls(fit, np.arange(count), np.ones(count))

    @classmethod
    def row_by_row(cls, fit: Fit, groups: Sequence[Array]) -> GroupFrailties:
        """Each row is a prediction of its own, so groups need different scores only if they meet in one row."""
        columns = np.zeros(len(group_events(fit)), dtype=int)
        rows = np.unique(np.column_stack(groups), axis=0)
        rows = rows[np.ptp(rows, axis=1) > 0]
        for group in np.unique(rows):
            met = rows[(rows == group).any(axis=1)]
            columns[group] = np.setdiff1d(np.arange(met.size), columns[met[met < group]])[0]
        return cls(fit, columns, np.ones(len(columns)))

    @classmethod
    def averaged(cls, fit: Fit, first: Array, second: Array) -> GroupFrailties:
        """From each group's share in an average, and in that of the other side of a contrast.

        The groups that weigh more on one side move together, in the direction in which they move it the most.
        """
        net = np.where(np.isclose(first, second, atol=0), 0.0, first - second)
        pulls = np.where(net, np.abs(net), first) * of_groups(fit, fit.sample) * np.sqrt(_inverse_shapes(fit))
        columns = np.zeros(len(pulls), dtype=int)
        columns[pulls > 0] = np.unique(np.sign(net[pulls > 0]), return_inverse=True)[1]
        pulls /= pulls.max()
        return cls(fit, columns, pulls / np.sqrt(np.bincount(columns, pulls**2))[columns])

    @property
    def count(self) -> int:
        """Of the scores."""
        return int(self.columns.max()) + 1

    @cached_property
    def at_estimates(self) -> Array:
        """The logs of the posterior means."""
        return np.log(of_groups(self.fit, self.fit.sample))

    @cached_property
    def _log_events(self) -> Array:
        return np.log(group_events(self.fit))

    @cached_property
    def _rows_in_order(self) -> tuple[Array, Array]:
        """The rows that count, by group, and where each group's begin."""
        sample = self.fit.sample
        assert sample.frailty_groups is not None
        rows = np.flatnonzero(sample.counts > 0)
        rows = rows[np.argsort(sample.frailty_groups[rows], kind="stable")]
        return rows, np.searchsorted(sample.frailty_groups[rows], np.arange(len(self.columns) + 1))

    def members(self, groups: Array) -> tuple[Array, Array]:
        """The fitted rows of each of those groups in turn, and for each row its group's place among them."""
        rows, starts = self._rows_in_order
        sizes = np.diff(starts)[groups]
        places = np.repeat(np.arange(len(groups)), sizes)
        return rows[np.arange(sizes.sum()) + (starts[groups] + sizes - sizes.cumsum())[places]], places

    def log_frailties(self, groups: Array, log_variance: Jet, exposure: Jet, shared_score: Jet) -> Jet:
        """Of those groups, from a jet of each input for each."""
        log_variance = log_variance.with_value(np.maximum(log_variance.value, -SAFE_LOG))
        log_gain = log_variance.plus(self._log_events[groups]).log_add(0.0)
        log_mean = log_gain - (log_variance + exposure.log()).log_add(0.0)
        log_inverse_shape = log_variance - log_gain
        # Twice the fall has the mean 2a(log a − ψ(a)), which is close to (3 + 1/a)/(3 + 1/2a).
        log_excess = log_inverse_shape.log_add(np.log(3)) - log_inverse_shape.plus(-np.log(2)).log_add(np.log(3))
        spread = (log_inverse_shape + log_excess).times(np.array(0.5)).exp()
        return log_mean + _log_share_of_mean(_product(shared_score.times(self.loadings[groups]), spread))

    def drawn_scores(self, points: Array) -> Array:
        """Points × groups. Each point is its own seed, so that a draw has the same frailties in every prediction."""
        seeds = np.ascontiguousarray(points).view(np.uint64)
        normal = np.array([np.random.default_rng(seed).standard_normal(self.count) for seed in seeds])
        return normal - np.sqrt(_inverse_shapes(self.fit)) / 3  # the mean of the signed root


def _inverse_shapes(fit: Fit) -> Array:
    """1/a for each group at the estimates, which is the variance of its frailty over the square of its mean."""
    return 1 / (np.exp(min(-fit.log_frailty_variance, SAFE_LOG)) + group_events(fit))


def gauss_rule_of_posteriors(fit: Fit, groups: Array | None) -> tuple[Array, Array]:
    """Nodes × groups: multiples of the mean frailty, and their weights (Golub and Welsch 1969)."""
    inverse_shape, k = _inverse_shapes(fit)[:, None], np.arange(_NODES)
    jacobi = np.zeros((len(inverse_shape), _NODES, _NODES))
    jacobi[:, k, k] = 1 + 2 * k * inverse_shape
    jacobi[:, k[1:], k[:-1]] = np.sqrt(k[1:] * inverse_shape * (1 + k[:-1] * inverse_shape))
    nodes, vectors = np.linalg.eigh(jacobi)
    return nodes[groups].T, vectors[groups, 0].T ** 2
