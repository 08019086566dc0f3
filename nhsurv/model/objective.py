"""What a fit maximises: the log-likelihood of its rows, plus extra terms such as a penalty, a constraint or a prior."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.expression import ZERO, Expression, positive_part
from nhsurv.data.rows.sample import RIGHT, Sample
from nhsurv.families.definition import SLACK_TOLERANCE, Definition
from nhsurv.families.steps import constraints_of
from nhsurv.model._likelihood import Likelihood
from nhsurv.model._sums import Derivatives, RowSums
from nhsurv.model.coordinates import Coordinates
from nhsurv.model.distances import rows_for
from nhsurv.model.groups import Group, Samples, arrange, stack
from nhsurv.model.specification import Specification

# A smooth function that is added to the log-likelihood: (points, order) → derivatives.
Term = Callable[[Array, int], Derivatives]

# Where a constraint c falls below the margin, each row pays stiffness·(margin − c)²/2. So a maximum that would break
# the constraint ends within the margin of 0, and no other point is changed at all.
_CONSTRAINT_MARGIN, _STIFFNESS = SLACK_TOLERANCE / 10, 1e7
_ROUNDING = 1e-12  # how far from 0 the rounding of a step may leave a coefficient that rests there


def _shortfall(law: Definition, *columns: Expression) -> Expression:
    """What a row pays at unit stiffness."""
    shortfalls = [positive_part(_CONSTRAINT_MARGIN - each) for each in constraints_of(law.steps(*law.symbols))]
    return -0.5 * sum((each * each for each in shortfalls), ZERO)


class _Constraint:
    """What the rows pay at unit stiffness where the family's constraints are broken, as by a negative hazard."""

    def __init__(self, specification: Specification, samples: Samples) -> None:
        self._sums = RowSums(specification, specification.slots)
        self._groups = [stack(versions) for versions in zip(*samples, strict=True)]

    def __call__(self, points: Array, owners: Array, order: int) -> Derivatives:
        totals = self._sums.zeros(points, order)
        for group in self._groups:
            self._sums.add_group(totals, group, _shortfall, points, owners, order)
        return self._sums.result(totals)


@dataclass(frozen=True, eq=False)
class ElasticNet:
    """The penalty Σ ridge·x²/2 + lasso·|x| over the positions x of a point."""

    ridge: Array
    lasso: Array

    def times(self, factor: float) -> ElasticNet:
        return ElasticNet(factor * self.ridge, factor * self.lasso)

    def snapped(self, points: Array) -> Array:
        """With exact zeros where the lasso rests."""
        return np.where((self.lasso > 0) & (np.abs(points) < _ROUNDING), 0.0, points)

    def ridge_term(self, points: Array, order: int) -> Derivatives:
        x = np.where(self.ridge > 0, points, 0.0)  # a held link may be infinite
        return -(x**2) @ self.ridge / 2, -self.ridge * x, -np.diag(self.ridge)

    def less_lasso(self, points: Array, order: int, smooth: Derivatives) -> Derivatives:
        """The lasso has a corner at 0. A coefficient there has the slope of the side that it would gain on.

        If it gains on neither, it is shown as a peak of its own, so that Newton's steps leave it at exactly 0.
        """
        (value, gradient, hessian), x = smooth, np.where(self.lasso > 0, self.snapped(points), 0.0)
        if order:
            resting = (x == 0) & (np.abs(gradient) <= self.lasso) & (self.lasso > 0)
            gradient = gradient - np.where(x == 0, np.clip(gradient, -self.lasso, self.lasso), self.lasso * np.sign(x))
            hessian = hessian * ~(resting[:, None] | resting[..., None]) - resting[:, None] * np.eye(x.shape[1])
        return value - np.abs(x) @ self.lasso, gradient, hessian


class Objective:
    """Of a batch of samples with the same forms of row. Only a single sample can have a penalty.

    Callers silence numpy's floating-point warnings.
    """

    def __init__(self, specification: Specification, samples: Samples, penalty: ElasticNet | None = None) -> None:
        self.specification, self.samples, self.penalty = specification, samples, penalty
        self._likelihood = Likelihood(specification, samples)
        self._constraint = _Constraint(specification, samples) if specification.slots.is_constrained else None
        self._stiffness = _STIFFNESS
        self._terms: Sequence[Term] = ()

    @classmethod
    def of(cls, coordinates: Coordinates, sample: Sample) -> Objective:
        """What the model maximises on those rows, as a function of the point."""
        specification, penalty = coordinates.specification, None
        if specification.penalty:
            units = coordinates.scales
            ridge, lasso = specification.penalty.ridge / units / units, specification.penalty.lasso / units
            penalty = ElasticNet(ridge, lasso).times(sample.size)
        method = specification.method
        groups = arrange(sample, coordinates) if method == "mle" else rows_for(method, sample)
        return cls(specification.rebased, [groups], penalty)

    @property
    def rows(self) -> int:
        """How many one evaluation sums, for each point."""
        return self._likelihood.rows

    @property
    def scored(self) -> Array:
        """The positions that `with_products` covers. There are none if rows are tied together, or are very many."""
        return self._likelihood.scored

    def on(self, samples: Samples) -> Objective:
        """The same on other rows, such as a summary. A penalty keeps its proportion to their weight."""
        other = Objective(self.specification, samples)
        other._stiffness, other._terms = self._stiffness, self._terms
        if self.penalty:
            other.penalty = self.penalty.times(other._likelihood.weights[0] / self._likelihood.weights[0])
        return other

    def plus(self, term: Term) -> Objective:
        other = copy(self)
        other._terms = (*self._terms, term)
        return other

    def constrained_at(self, designs: Sequence[Array]) -> Objective:
        """With the family's constraints imposed on other rows than its own."""
        other, rows = copy(self), Group(RIGHT, False, (np.zeros(len(designs[0])),), None, tuple(designs))
        other._constraint = _Constraint(self.specification, [[rows]])
        return other

    def softened(self, stiffness: float) -> Objective:
        """With another price for breaking the family's constraints, as in the stages on the way to the real one."""
        other = copy(self)
        other._stiffness = stiffness
        return other

    def __call__(self, points: Array, owners: Array | None = None, order: int = 2) -> Derivatives:
        """Values (L), and at order 2 gradients (L, P) and Hessians (L, P, P), at points (L, P).

        `owners` has each point's sample, where there are several.
        """
        return self._less_lasso(points, order, self.smooth_part(points, owners, order))

    def smooth_part(self, points: Array, owners: Array | None = None, order: int = 2) -> Derivatives:
        """All but the lasso."""
        owners = np.zeros(len(points), int) if owners is None else owners
        return self._with_terms(points, owners, order, self._likelihood(points, owners, order))

    def with_products(self, points: Array, owners: Array) -> tuple[Derivatives, Array]:
        """Also the centred products of the rows' scores with their scores and Hessians, by the `scored` positions."""
        of_rows, products = self._likelihood.with_products(points, owners)
        return self._less_lasso(points, 2, self._with_terms(points, owners, 2, of_rows)), products

    def _with_terms(self, points: Array, owners: Array, order: int, total: Derivatives) -> Derivatives:
        terms = [term(points, order) for term in self._terms]
        if self.penalty:
            terms.append(self.penalty.ridge_term(points, order))
        if self._constraint and self._constraint(points, owners, 0)[0].any():
            value, gradient, hessian = self._constraint(points, owners, order)
            terms.append((self._stiffness * value, self._stiffness * gradient, self._stiffness * hessian))
        for term in terms:
            for part, added in zip(total[: order + 1], term, strict=False):
                part += added
        return total

    def _less_lasso(self, points: Array, order: int, smooth: Derivatives) -> Derivatives:
        return self.penalty.less_lasso(points, order, smooth) if self.penalty else smooth
