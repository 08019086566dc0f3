"""The one entry point for a prediction with its uncertainty."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from nhsurv._errors import check_choice, check_level
from nhsurv._types import Array
from nhsurv.inference import predictions
from nhsurv.inference.quantities import Quantity


@dataclass(frozen=True, eq=False)
class Estimate:
    """Predicted values, rows × times, or 1 × times for an average or a contrast. All is computed on demand."""

    first: tuple[Any, ...]
    average: bool
    second: tuple[Any, ...] | None
    contrast: str
    method: str = "wald"

    @cached_property
    def _wald(self) -> Any:
        if self.second is not None:
            return predictions.difference(self.first[:2], self.second[:2], self.first[2])
        return (predictions.averaged if self.average else predictions.with_errors)(*self.first)

    @property
    def value(self) -> Array:
        return self._wald.value

    @property
    def se(self) -> Array:
        return self._wald.se

    @property
    def gradient(self) -> Array:
        """Of each value by the point, up to a positive factor: rows × times × P."""
        steps = 1e-5 * np.eye(len(self.first[0].point))
        return np.moveaxis(self.at(self.first[0].point + steps) - self.at(self.first[0].point - steps), 0, -1)

    @property
    def pvalue(self) -> Array | None:
        if self.second is None:
            return None
        with np.errstate(all="ignore"):
            return 2 * special.ndtr(-np.abs(self.value / self.se))

    def limits(self, alpha: float, side: str = "two-sided") -> tuple[Array, Array]:
        check_level(alpha)
        check_choice("side", side, ("two-sided", "lower", "upper"))
        return self._wald.limits(alpha if side == "two-sided" else 2 * alpha)

    def at(self, points: Array, other_points: Array | None = None) -> Array:
        """The values at other points (draws × P), as draws × rows × times."""

        def mean(side: tuple[Any, ...], points: Array) -> Array:
            values = predictions.predict(side[0], side[1], side[2], points)
            return np.average(values, axis=1, weights=side[1].weights, keepdims=True)

        if self.second is None:
            fit, subjects, quantity = self.first
            return mean(self.first, points) if self.average else predictions.predict(fit, subjects, quantity, points)
        one, two = mean(self.first, points), mean(self.second, points if other_points is None else other_points)
        return one - two if self.contrast == "difference" else one / two


def prediction(
    fit: Any,
    subjects: Any,
    quantity: Quantity,
    *,
    average: bool = False,
    versus: tuple[Any, ...] | None = None,
    contrast: str = "difference",
    interval: str | None = None,
) -> Estimate:
    """A prediction for each row, their average, or its contrast with `versus`, a pair of a fit and its subjects."""
    check_choice("contrast", contrast, ("difference", "ratio"))
    if interval is not None:
        check_choice("interval", interval, ("profile", "wald"))
    second = None if versus is None else (*versus, quantity)[:3]
    return Estimate((fit, subjects, quantity), average, second, contrast)
