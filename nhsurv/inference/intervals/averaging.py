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
from nhsurv.inference.intervals.confidence import confidence_nodes, tail_share
from nhsurv.inference.intervals.estimates import Estimate
from nhsurv.inference.parallel import Workers

_IMMATERIAL = 0.02  # the lightest models, with this much of a tail's share between them, cannot move a limit much
_HEAVY = 0.1  # a model's error reaches the average in proportion to its weight, so lighter ones are profiled roughly
_HALVINGS = 60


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


@dataclass(frozen=True, eq=False)
class Averaged:
    """Reads like an `Estimate`. The weights are positive, sum to 1 and come heaviest first."""

    estimates: Sequence[Estimate]
    weights: Array
    null: float | None  # the value of a contrast that means no effect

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
        with np.errstate(invalid="ignore"):
            return np.tensordot(self.weights, self.values, 1)

    @cached_property
    def se(self) -> Array:
        """From the variance within the models and that between them (Burnham and Anderson 2004)."""
        with np.errstate(all="ignore"):
            variances = self._of_each("se") ** 2 + (self.values - self.value) ** 2
            return np.where(np.isinf(self.value), np.inf, np.sqrt(np.tensordot(self.weights, variances, 1)))

    @cached_property
    def _below_null(self) -> Array:
        """Each model's confidence that the contrast is below its null value."""
        halves = self._of_each("pvalue") / 2
        return np.where(self.values > self.null, halves, 1 - halves)

    @property
    def pvalue(self) -> Array | None:
        if self.null is None:
            return None
        below = np.tensordot(self.weights, self._below_null, 1)
        return np.clip(2 * np.minimum(below, 1 - below), 0.0, 1.0)

    def _nodes(self, tail: float) -> tuple[Array, Array, Array]:
        """The weights of the models that matter, and their scores and values: nodes × models × rows × times."""
        count = int(np.count_nonzero(np.cumsum(self.weights[::-1]) > _IMMATERIAL * tail))
        tasks = [(estimate, tail) for estimate in self._by_weight[:count]]
        nodes = Workers(1, None).map(confidence_nodes, tasks, [1] * count, "Families")
        values = np.stack([each for _, each in nodes], axis=1)
        scores = np.broadcast_to(nodes[0][0][:, None, None, None], values.shape)
        if self.null is not None:
            # With a node there, the interval and the p-value agree.
            at_null = np.clip(special.ndtri(self._below_null[:count]), -LARGEST_SCORE, LARGEST_SCORE)[None]
            scores = np.sort(np.concatenate([scores, at_null]), axis=0)
            values = np.sort(np.concatenate([values, np.full(at_null.shape, self.null)]), axis=0)
        return self.weights[:count] / self.weights[:count].sum(), scores, values

    def limits(self, alpha: float, side: str = "two-sided") -> tuple[Array, Array]:
        tail = tail_share(alpha, side)
        nodes = self._nodes(tail)
        with np.errstate(all="ignore"):
            lower, upper = _quantile(tail, *nodes), _quantile(1 - tail, *nodes)
        if side != "two-sided":
            floor, ceiling = self._by_weight[0].limits(alpha, side)
            return (lower, ceiling) if side == "lower" else (floor, upper)
        # A light model with an extreme value can pull the mean beyond the tails.
        return np.minimum(lower, self.value), np.maximum(upper, self.value)
