"""Values with their first and second derivatives, and the few operations that predictions are made of."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from nhsurv._types import Array

# Steps of central differences, which balance rounding against truncation for a first and a second derivative.
_STEPS = {1: 1e-5, 2: 1e-4}


def outer(first: Array, second: Array) -> Array:
    return first[..., :, None] * second[..., None, :]


def _times(factor: Array, derivative: Array) -> Array:
    """A factor of 0 wins over a derivative that has overflowed."""
    factor = factor.reshape(factor.shape + (1,) * (derivative.ndim - factor.ndim))
    return np.where(factor == 0, 0.0, factor * derivative)


class Jet:
    """A value (…), from order 1 its gradient (…, k), and at order 2 its Hessian (…, k, k).

    An infinite value has the derivatives 0. Callers silence numpy's warnings.
    """

    def __init__(self, *parts: Array) -> None:
        self.parts = parts

    @property
    def order(self) -> int:
        return len(self.parts) - 1

    @property
    def value(self) -> Array:
        return self.parts[0]

    @property
    def gradient(self) -> Array:
        return self.parts[1]

    @property
    def hessian(self) -> Array:
        return self.parts[2]

    @property
    def is_finite(self) -> Array:
        totals = (part.sum(axis=tuple(range(-rank, 0))) for rank, part in enumerate(self.parts))
        return np.isfinite(sum(totals))

    @classmethod
    def zeros(cls, shape: tuple[int, ...], size: int, order: int) -> Jet:
        return cls(*(np.zeros(shape + (size,) * rank) for rank in range(order + 1)))

    @classmethod
    def join(cls, jets: Sequence[Jet], axis: int = 0) -> Jet:
        return cls(*(np.concatenate(parts, axis) for parts in zip(*(jet.parts for jet in jets), strict=True)))

    def __getitem__(self, index: Any) -> Jet:
        return Jet(*(part[index] for part in self.parts))

    def __setitem__(self, index: Any, other: Jet) -> None:
        for part, new in zip(self.parts, other.parts, strict=True):
            part[index] = new

    def __add__(self, other: Jet) -> Jet:
        return Jet(*(one + two for one, two in zip(self.parts, other.parts, strict=True)))

    def __neg__(self) -> Jet:
        return Jet(*(-part for part in self.parts))

    def __sub__(self, other: Jet) -> Jet:
        return self + -other

    def reshape(self, *shape: int) -> Jet:
        return Jet(*(part.reshape(shape + part.shape[self.value.ndim :]) for part in self.parts))

    def with_value(self, value: Array) -> Jet:
        """The same derivatives, for a value that differs by a constant or by rounding."""
        endless = np.isinf(value)
        if not np.count_nonzero(endless):
            return Jet(value, *self.parts[1:])
        return Jet(value, *(_times(1.0 * ~endless, part) for part in self.parts[1:]))

    def plus(self, constant: Any) -> Jet:
        return Jet(self.value + constant, *self.parts[1:])

    def times(self, factor: Array) -> Jet:
        return Jet(*(part * factor[(..., *[None] * rank)] for rank, part in enumerate(self.parts)))

    def where(self, chosen: Array, other: Jet) -> Jet:
        pairs = enumerate(zip(self.parts, other.parts, strict=True))
        return Jet(*(np.where(chosen[(..., *[None] * rank)], one, two) for rank, (one, two) in pairs))

    def through(self, value: Array, slope: Array, curvature: Array) -> Jet:
        """A function of the jet, given that function's value and two derivatives."""
        parts = [_times(slope, part) for part in self.parts[1:]]
        if self.order == 2:
            parts[1] += _times(curvature, outer(self.gradient, self.gradient))
        return Jet(value, *parts).with_value(value)

    def exp(self) -> Jet:
        value = np.exp(self.value)
        return self.through(value, value, value)

    def log(self) -> Jet:
        return self.through(np.log(self.value), 1 / self.value, -1 / self.value**2)

    def log_one_minus_exp(self) -> Jet:
        odds = 1 / np.expm1(-self.value)
        value = np.where(self.value < -1, np.log1p(-np.exp(self.value)), np.log(-np.expm1(self.value)))
        return self.through(value, -odds, -odds * (1 + odds))

    def log_add(self, log_constant: Any) -> Jet:
        """log(e^jet + e^constant)."""
        value = np.logaddexp(self.value, log_constant)
        share = np.where(np.isinf(self.value), 0.0, np.exp(self.value - value))
        return self.through(value, share, share * (1 - share))

    def log_sum(self, axis: int, log_weights: Any = 0.0) -> Jet:
        """log Σ weight·e^jet along an axis, counted from the first."""
        terms = np.where(log_weights == -np.inf, -np.inf, self.value + log_weights)
        peak = terms.max(axis, keepdims=True)
        shares = np.where(np.isinf(peak), 1.0, np.exp(terms - peak))
        total = shares.sum(axis, keepdims=True)
        shares /= total
        parts = [_times(shares, part).sum(axis) for part in self.parts[1:]]
        if self.order == 2:
            deviations = np.moveaxis(_times(np.sqrt(shares), self.gradient - np.expand_dims(parts[0], axis)), axis, -1)
            parts[1] += deviations @ np.swapaxes(deviations, -1, -2)
        value = (peak + np.log(total)).squeeze(axis)
        return Jet(value, *parts).with_value(value)

    def pulled_back(self, slopes: Array) -> Jet:
        """A jet (…, rows, times) by k links as one by the parameters, given the links' slopes (…, rows, k, P)."""
        parts = [self.value, self.gradient @ slopes]
        if self.order == 2:
            parts.append(slopes.mT[..., None, :, :] @ self.hessian @ slopes[..., None, :, :])
        return Jet(*parts)


def differenced(function: Callable[[list[Array]], Array], inputs: Sequence[Array], order: int) -> Jet:
    """The jet of a function by central differences. It is called once, with a new first axis on every input."""
    size, step, axes = len(inputs), _STEPS[order], np.eye(len(inputs))
    pairs = list(combinations(range(size), 2)) if order == 2 else []
    # The centre, then a step up and down along each axis, and at order 2 along each diagonal.
    directions = np.vstack([axes, *(axes[i] + axes[j] for i, j in pairs)])
    moves = step * np.vstack([np.zeros(size), directions, -directions])
    values = function([np.add.outer(move, each) for each, move in zip(inputs, moves.T, strict=True)])
    centre = values[0]
    up, down = np.split(np.moveaxis(values[1:], 0, -1), 2, axis=-1)
    parts = [centre, (up - down)[..., :size] / (2 * step)]
    if order == 2:
        bends = (up + down - 2 * centre[..., None]) / step**2
        hessian = bends[..., :size, None] * axes
        for place, (i, j) in enumerate(pairs, size):
            hessian[..., i, j] = hessian[..., j, i] = (bends[..., place] - bends[..., i] - bends[..., j]) / 2
        parts.append(hessian)
    return Jet(*parts).with_value(centre)


def slopes_along(function: Callable[[Array], Any], point: Array, directions: Array) -> Array:
    """Directions × outputs, by central differences, for a function that takes one point at a time."""
    rises = [function(point + step) - function(point - step) for step in _STEPS[1] * directions]
    return np.array(rises) / (2 * _STEPS[1])
