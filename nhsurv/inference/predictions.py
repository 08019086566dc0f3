"""Predictions from the model itself, with intervals by the delta method."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from nhsurv._errors import DataError, check_level
from nhsurv._types import Array
from nhsurv.distributions.law import Law
from nhsurv.estimation.fit import Fit
from nhsurv.inference.quantities import Quantity
from nhsurv.model.blocks import row_chunks

_STEP = 1e-5  # for central differences in the links; one rule serves closed forms, roots and integrals alike


@dataclass(frozen=True, eq=False)
class Subjects:
    """Rows to predict for: a design for each block, as the user gave it."""

    designs: Sequence[Array]
    labels: pd.Index
    weights: Array | None = None  # for an average

    def __len__(self) -> int:
        return len(self.labels)

    @classmethod
    def of(cls, fit: Fit) -> Subjects:
        """The rows that were fitted."""
        return cls(fit.sample.designs, pd.RangeIndex(len(fit.sample)), fit.sample.weights)


ANYONE = Subjects((), pd.RangeIndex(1))  # of a model without covariates


def law_of(fit: Fit, designs: Sequence[Array], points: Array | None = None) -> Law:
    """The law of each row, with links of shape (…, rows). `points` replaces the fit's own estimates."""
    links = fit.specification.links(fit.point if points is None else points, fit.coordinates.standardise(designs))
    # A missing covariate spoils the row even if its slot happens not to matter.
    spoilt = sum(0 * design.sum(axis=1) for design in designs)
    return Law(fit.specification.slots, [link + spoilt for link in links])


def _chunks(subjects: Subjects, quantity: Quantity, copies: int) -> Iterator[tuple[slice, list[Array], Quantity]]:
    if len(quantity.given) not in (1, len(subjects)):
        raise DataError(f"given has {len(quantity.given)} values for {len(subjects)} rows. Pass one, or one for each.")
    for rows in row_chunks(len(subjects), max(100_000 // max(quantity.at.shape[1] * copies, 1), 1)):
        yield rows, [design[rows] for design in subjects.designs], quantity.rows(rows)


def predict(fit: Fit, subjects: Subjects, quantity: Quantity, points: Array | None = None) -> Array:
    """Rows × times, or with `points` (draws × P), draws × rows × times."""
    leading = () if points is None else (len(points),)
    result = np.empty((*leading, len(subjects), quantity.at.shape[1]))
    with np.errstate(all="ignore"):
        for rows, designs, part in _chunks(subjects, quantity, 1 if points is None else len(points)):
            result[..., rows, :] = part.natural(part.unbounded(law_of(fit, designs, points)[..., None]))
    return result


def linearised(fit: Fit, designs: Sequence[Array], quantity: Quantity) -> tuple[Array, Array]:
    """The unbounded value (rows × times) and its gradient by the point (rows × times × P)."""
    law = law_of(fit, designs)
    size = len(law.links)
    moves = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    links = [link[:, None] + move[:, None, None] for link, move in zip(law.links, moves.T, strict=True)]
    z = quantity.unbounded(Law(law.family, links))
    slopes = np.where(np.isinf(z[0]), 0.0, (z[1 : 1 + size] - z[1 + size :]) / (2 * _STEP))
    standardised = [design[:, None] for design in fit.coordinates.standardise(designs)]
    return z[0], fit.specification.chain(list(slopes), standardised)


def _spread(fit: Fit, gradient: Array, unit: Array | float = 1.0) -> Array:
    """The standard error; infinite for what moves along an unidentified direction, as in a level without events."""
    spread = np.sqrt(np.maximum(np.vecdot(gradient @ fit.point_covariance, gradient), 0.0))
    return np.where(np.linalg.norm(gradient @ fit.flat, axis=-1) > 0.05 * np.maximum(spread, unit), np.inf, spread)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Predicted values (rows × times), with standard errors on the quantity's unbounded scale."""

    quantity: Quantity
    z: Array
    spread: Array

    @property
    def value(self) -> Array:
        with np.errstate(all="ignore"):
            return self.quantity.natural(self.z)

    @property
    def se(self) -> Array:
        with np.errstate(all="ignore"):
            return np.where(np.isinf(self.spread), np.inf, np.abs(self.quantity.slope(self.z)) * self.spread)

    def limits(self, alpha: float) -> tuple[Array, Array]:
        check_level(alpha)
        with np.errstate(all="ignore"):
            return self.quantity.limits(self.z, special.ndtri(1 - alpha / 2) * self.spread)


@dataclass(frozen=True, eq=False)
class Difference:
    """The difference of two averages (1 × times), which lies within ± `span`."""

    value: Array
    se: Array
    span: Array | float

    def limits(self, alpha: float) -> tuple[Array, Array]:
        check_level(alpha)
        margin = special.ndtri(1 - alpha / 2) * self.se
        with np.errstate(all="ignore"):
            share = self.value / self.span
            ends = [
                self.span * np.tanh(np.arctanh(share) + side * margin / self.span / (1 - share**2)) for side in (-1, 1)
            ]
        bounded = np.isfinite(self.span) & (np.abs(share) < 1)
        return np.where(bounded, ends[0], self.value - margin), np.where(bounded, ends[1], self.value + margin)


def with_errors(fit: Fit, subjects: Subjects, quantity: Quantity) -> Estimate:
    z, spread = np.empty((2, len(subjects), quantity.at.shape[1]))
    with np.errstate(all="ignore"):
        for rows, designs, part in _chunks(subjects, quantity, 2 * len(fit.point)):
            z[rows], gradient = linearised(fit, designs, part)
            spread[rows] = _spread(fit, gradient)
    return Estimate(quantity, z, spread)


def _average(fit: Fit, subjects: Subjects, quantity: Quantity) -> tuple[Array, Array]:
    """The mean over the rows on the natural scale (1 × times), and its gradient."""
    if len(quantity.given) > 1:
        raise ValueError("An average takes one value of given for all its rows.")
    shares = np.ones(len(subjects)) if subjects.weights is None else subjects.weights
    if len(shares) != len(subjects) or not (shares >= 0).all() or not 0 < shares.sum() < np.inf:
        raise DataError("An average needs at least one row, and agg_weights one weight of 0 or more for each row.")
    if any(np.isnan(design).any() for design in subjects.designs):
        raise DataError("Some of the rows to average over have a missing covariate. Drop them or fill them in.")
    value, slope = np.zeros(quantity.at.shape), np.zeros((*quantity.at.shape, len(fit.point)))
    with np.errstate(all="ignore"):
        for rows, designs, part in _chunks(subjects, quantity, 2 * len(fit.point)):
            z, gradient = linearised(fit, designs, part)
            share = (shares[rows] / shares.sum())[:, None]
            value += (share * part.natural(z)).sum(axis=0)
            slope += ((share * part.slope(z))[..., None] * gradient).sum(axis=0)
    return np.minimum(value, quantity.floor + quantity.span), slope


def averaged(fit: Fit, subjects: Subjects, quantity: Quantity) -> Estimate:
    """The mean prediction over the subjects, who are taken as given: its error is the parameters' alone."""
    value, gradient = _average(fit, subjects, quantity)
    with np.errstate(all="ignore"):
        z = quantity.from_natural(value)
        return Estimate(quantity, z, np.where(np.isinf(z), 0.0, _spread(fit, gradient / quantity.slope(z)[..., None])))


def difference(first: tuple[Fit, Subjects], second: tuple[Fit, Subjects], quantity: Quantity) -> Difference:
    """The first average less the second. Two different fits are taken to be independent."""
    (one, slope_one), (two, slope_two) = (_average(*side, quantity) for side in (first, second))
    with np.errstate(all="ignore"):
        unit = np.abs(one) + np.abs(two)
        if first[0] is second[0]:
            return Difference(one - two, _spread(first[0], slope_one - slope_two, unit), quantity.span)
        spread = np.hypot(_spread(first[0], slope_one, unit), _spread(second[0], slope_two, unit))
        return Difference(one - two, spread, quantity.span)


def remaining(quantity: Quantity) -> Quantity:
    """The quantity with its times counted from `given`, as lifelines' `conditional_after` does."""
    return replace(quantity, at=quantity.at + quantity.given)
