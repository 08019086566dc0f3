"""The one likelihood of rows, with its exact gradient and Hessian."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.model._frailty import event_rows, frailty_terms
from nhsurv.model._row_likelihood import formula_of
from nhsurv.model._sums import Derivatives, RowSums, Totals
from nhsurv.model.exposure import exposure_terms
from nhsurv.model.groups import Group, Samples, stack
from nhsurv.model.specification import Specification

# A part of one sample's log-likelihood that ties rows together: (points, order) → derivatives.
Tied = Callable[[Array, int], Derivatives]

_MOST_ROWS_WITH_PRODUCTS = 20_000  # on more, Newton's method takes few steps, and bending them is not worth its cost


def _split(sums: RowSums, groups: Sequence[Group]) -> tuple[Sequence[Group], Sequence[Tied]]:
    """One sample's rows that are simply added up, and the parts of its likelihood that tie rows together."""
    if groups and groups[0].frailty is not None:
        return event_rows(groups), frailty_terms(sums, groups)
    if groups and groups[0].history is not None:
        return (), [exposure_terms(sums, group) for group in groups]
    return groups, ()


class Likelihood:
    """The log-likelihoods of a batch of samples with the same forms of row, at a batch of points."""

    def __init__(self, specification: Specification, samples: Samples) -> None:
        self.specification, self.samples = specification, samples
        is_shared = any(group.frailty is not None for group in samples[0])
        self._sums = RowSums(specification, specification.without_frailty if is_shared else specification.slots)
        independent, self._tied = zip(*(_split(self._sums, groups) for groups in samples), strict=True)
        self._groups = [stack(versions) for versions in zip(*independent, strict=True)]
        self._formulas = [formula_of(group.form) for group in self._groups]
        self.rows = max(sum(map(len, groups)) for groups in samples)
        has_products = not any(self._tied) and self.rows <= _MOST_ROWS_WITH_PRODUCTS
        self.scored = self._sums.estimated_positions if has_products else np.zeros(0, int)

    @cached_property
    def weights(self) -> Array:
        """Each sample's total."""
        return np.array([sum(group.total for group in groups) for groups in self.samples])

    def __call__(self, points: Array, owners: Array, order: int) -> Derivatives:
        result = self._sums.result(self._totals(points, owners, order))
        for sample, parts in enumerate(self._tied):
            for part in parts:
                its = owners == sample if len(self.samples) > 1 else slice(None)
                for total, added in zip(result, part(points[its], order), strict=True):
                    total[its] += added
        return result

    def with_products(self, points: Array, owners: Array) -> tuple[Derivatives, Array]:
        """Also the `RowSums.covariances` of the rows' derivatives by the `scored` positions."""
        if not len(self.scored):
            return self(points, owners, 2), np.zeros((len(points), 0, 0))
        totals = self._totals(points, owners, 2, with_products=True)
        weights = self.weights[owners] if len(self.samples) > 1 else self.weights
        return self._sums.result(totals), self._sums.covariances(totals, weights[:, None])

    def _totals(self, points: Array, owners: Array, order: int, with_products: bool = False) -> Totals:
        totals = self._sums.zeros(points, order, with_products)
        for group, formula in zip(self._groups, self._formulas, strict=True):
            self._sums.add_group(totals, group, formula, points, owners, order)
        return totals
