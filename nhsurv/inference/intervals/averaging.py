"""Predictions averaged over models, with intervals that include the models' disagreement.

The interval is the model-averaged tail area of Fletcher and Turek (2011): a limit lies where the weighted mean of the
models' one-sided p-values is the share to leave outside. Each model contributes its own profile or Wald intervals.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.calculus.floats import LARGEST_SCORE, SAFE_LOG
from nhsurv.calculus.jets import Jet
from nhsurv.inference.estimands.sides import Side
from nhsurv.inference.intervals.estimates import Estimate, tail_share
from nhsurv.inference.parallel import Workers
from nhsurv.inference.quantities.lifetime import solve_for_rise

_HEAVY = 0.1  # a model's error reaches the average in proportion to its weight, so lighter ones are profiled roughly
_HALVINGS = 60
_NO_EFFECT = {"difference": 0.0, "ratio": 1.0}


def _share_below(level: Array, scores: Array, values: Array) -> Array:
    """Each model's confidence that the truth is below `level`, from its nodes (nodes × models × rows × times)."""
    segment = np.clip((values < level).sum(axis=0, keepdims=True) - 1, 0, len(values) - 2)
    start, end, first, last = (
        np.take_along_axis(nodes, segment + step, axis=0)[0] for nodes in (values, scores) for step in (0, 1)
    )
    # Toward an open end, the confidence stays at that of the last closed one.
    fraction = np.where(np.isneginf(start), 1.0, np.nan_to_num((level - start) / (end - start)))
    return special.ndtr(first + fraction * (last - first))


def _quantile(share: float, weights: Array, scores: Array, values: Array) -> Array:
    """Of the mixture of the models' confidence distributions, by bisection on a scale where they are nearly normal."""
    is_positive = (values >= 0).all(axis=(0, 1))
    unit = np.abs(values).max(axis=(0, 1), where=np.isfinite(values), initial=np.finfo(float).tiny)
    scaled = np.where(is_positive, np.log(values), np.arcsinh(values / unit))
    low, high = np.full(unit.shape, -SAFE_LOG), np.full(unit.shape, SAFE_LOG)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_short = np.tensordot(weights, _share_below(middle, scores, scaled), 1) < share
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    found = np.where(np.abs(high) > SAFE_LOG - 1, high * np.inf, high)
    quantile = np.where(is_positive, np.exp(found), unit * np.sinh(found))
    return np.clip(quantile, values.min(axis=(0, 1)), values.max(axis=(0, 1)))


def _quantile_of_mean_curve(sides: Sequence[Side], weights: Array) -> Array:
    """Rows × points, where each model's side asks for the same quantiles."""
    shape, given = sides[0].shape, np.broadcast_to(sides[0].scale.floor, sides[0].shape)
    few_rows = [side.condensed(None) for side in sides]

    def cumulative(times: Array) -> Array:
        curves = [side.of_quantity("survival", times) for side in few_rows]
        scale, z = curves[0].scale, Jet(np.array([each.at_estimates(0).value.reshape(shape) for each in curves]))
        log_weights = np.log(weights)[:, None, None]
        return np.exp(scale.from_averages([each.log_sum(0, log_weights) for each in scale.logs_to_average(z)]).value)

    shares = sides[0].query.at
    log_left = solve_for_rise(cumulative, -np.log1p(-shares), given)
    if not shares.all():  # failures set in with the earliest of the models' thresholds
        earliest = np.min([side.at_estimates(0).value.reshape(shape) for side in few_rows], axis=0)
        log_left = np.where(shares == 0, earliest, log_left)
    return given + np.exp(log_left)


@dataclass(frozen=True, eq=False)
class Averaged:
    """Reads like an `Estimate`. The weights are positive, sum to 1 and come heaviest first."""

    estimates: Sequence[Estimate]
    weights: Array

    @property
    def _null(self) -> float | None:
        """The value of a contrast that means no effect."""
        target = self.estimates[0].target
        return None if target.versus is None else _NO_EFFECT[target.contrast]

    @cached_property
    def _by_weight(self) -> list[Estimate]:
        pairs = zip(self.estimates, self.weights, strict=True)
        return [each if weight >= _HEAVY else each.roughly() for each, weight in pairs]

    def _of_each(self, name: str) -> Array:
        with Workers(progress=None).bar(len(self.estimates), "Families") as bar:
            values = []
            for estimate in self._by_weight:
                values.append(getattr(estimate, name))
                bar.update()
        return np.array(values)

    @cached_property
    def values(self) -> Array:
        return self._of_each("value")

    @cached_property
    def value(self) -> Array:
        target = self.estimates[0].target
        with np.errstate(all="ignore"):
            if not target.question.query.quantity.is_quantile or len(self.estimates) == 1:
                return np.tensordot(self.weights, self.values, 1)
            sides = zip(*(each.target.sides for each in self.estimates), strict=True)
            first, *others = (_quantile_of_mean_curve(each, self.weights) for each in sides)
            if not others:
                return first
            return first / others[0] if target.contrast == "ratio" else first - others[0]

    @cached_property
    def _is_undefined(self) -> Array:
        """Where a model has no contrast, as between two infinite medians, although the average has one."""
        return np.isnan(self.values) & ~np.isnan(self.value)

    @cached_property
    def se(self) -> Array:
        """From the variance within the models and that between them (Burnham and Anderson 2004)."""
        with np.errstate(all="ignore"):
            variances = np.where(self._is_undefined, np.inf, self._of_each("se") ** 2 + (self.values - self.value) ** 2)
            return np.where(np.isinf(self.value), np.inf, np.sqrt(np.tensordot(self.weights, variances, 1)))

    @cached_property
    def _below_null(self) -> Array:
        """Each model's confidence that the contrast is below its null value."""
        halves = np.where(self._is_undefined, 0.5, self._of_each("pvalue") / 2)
        return np.where(self.values > self._null, halves, 1 - halves)

    @property
    def pvalue(self) -> Array | None:
        """A model by which there is no effect at all, as one without the covariate, counts fully in either tail."""
        if self._null is None:
            return None
        shares = self._below_null, 1 - self._below_null
        tails = [np.tensordot(self.weights, np.where(self.values == self._null, 1.0, each), 1) for each in shares]
        return np.clip(2 * np.minimum(*tails), 0.0, 1.0)

    def _nodes(self, tail: float) -> tuple[Array, Array]:
        """The models' scores and values, as nodes × models × rows × times."""
        tasks = [(estimate, tail) for estimate in self._by_weight]
        nodes = Workers(1, None).map(Estimate.confidence_nodes, tasks, [1] * len(tasks), "Families")
        values = np.stack([each for _, each in nodes], axis=1)
        scores = np.broadcast_to(nodes[0][0][:, None, None, None], values.shape)
        if self._null is None:
            return scores, values
        # A model without a contrast leaves every value open.
        lowest = 0.0 if self._null else -np.inf
        values = np.where(self._is_undefined, np.select([scores < 0, scores > 0], [lowest, np.inf], self._null), values)
        # With a node at the null value, the interval and the p-value agree.
        at_null = np.clip(special.ndtri(self._below_null), -LARGEST_SCORE, LARGEST_SCORE)[None]
        scores = np.sort(np.concatenate([scores, at_null]), axis=0)
        return scores, np.sort(np.concatenate([values, np.full(at_null.shape, self._null)]), axis=0)

    def limits(self, alpha: float, side: str = "two-sided") -> tuple[Array, Array]:
        tail = tail_share(alpha, side)
        scores, values = self._nodes(tail)
        with np.errstate(all="ignore"):
            lower, upper = (_quantile(share, self.weights, scores, values) for share in (tail, 1 - tail))
        if (null := self._null) is not None:  # bisection only comes near a value at which confidence piles up
            holds_null = np.asarray(self.pvalue) >= 2 * tail
            lower, upper = np.where(holds_null, [np.minimum(lower, null), np.maximum(upper, null)], [lower, upper])
        if side != "two-sided":
            floor, ceiling = self._by_weight[0].limits(alpha, side)
            return (lower, ceiling) if side == "lower" else (floor, upper)
        # A light model with an extreme value can pull the mean beyond the tails.
        return np.minimum(lower, self.value), np.maximum(upper, self.value)
