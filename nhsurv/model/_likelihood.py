"""The one likelihood of rows, with its exact gradient and Hessian."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT, RIGHT
from nhsurv.model._frailty import event_rows, frailty_terms
from nhsurv.model._row_likelihood import formula_of, poisson_form
from nhsurv.model._sums import Derivatives, RowSums, Totals
from nhsurv.model.exposure import exposure_terms
from nhsurv.model.groups import HAZARD, Form, Group, Samples, stack
from nhsurv.model.specification import Specification

# A part of one sample's log-likelihood that ties rows together: (points, order) → derivatives.
Tied = Callable[[Array, int], Derivatives]

_MOST_ROWS_WITH_PRODUCTS = 20_000  # on more, Newton's method takes few steps, and bending them is not worth its cost
_FEW_VALUES = 3000  # lanes × rows; with fewer, numpy's calls cost more than its arithmetic


def _split(sums: RowSums, groups: Sequence[Group]) -> tuple[Sequence[Group], Sequence[Tied]]:
    """One sample's rows that are simply added up, and the parts of its likelihood that tie rows together."""
    if groups and groups[0].frailty is not None:
        return event_rows(groups), frailty_terms(sums, groups)
    if groups and groups[0].history is not None:
        return (), [exposure_terms(sums, group) for group in groups]
    return groups, ()


def _in_poisson_form(events: Group, others: Group) -> Group:
    """Both as one group. Hazards without covariates share a row with the exposure at their time."""
    times, counts = np.r_[events.times[0], others.times[0]], np.r_[events.counts, others.counts]
    is_event = np.arange(len(times)) < len(events)
    designs = tuple(map(np.vstack, zip(events.designs, others.designs, strict=True)))
    if events.kind == EXACT:
        return Group(EXACT, False, (times, 1.0 * is_event, np.ones(len(times))), counts, designs)
    times, places = np.unique(times, return_inverse=True)
    weights = np.bincount(places, counts)
    shares = np.bincount(places, counts * is_event) / weights
    return Group(HAZARD, False, (times, shares, 1 - shares), weights)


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

    @cached_property
    def _has_poisson_form(self) -> bool:
        """One formula for two groups halves the calls. It is no gain where the density needs no H."""
        forms = [group.form for group in self._groups]
        if any(self._tied) or forms[1:] != [Form(RIGHT, False)]:
            return False
        return forms[0] == Form(HAZARD, False) or (
            forms[0] == Form(EXACT, False) and not self._sums.law.has_own_density
        )

    @cached_property
    def _poisson_rows(self) -> Group:
        return stack([_in_poisson_form(*groups) for groups in self.samples])

    def _totals(self, points: Array, owners: Array, order: int, with_products: bool = False) -> Totals:
        if self._has_poisson_form and (self._groups[0].kind == HAZARD or len(points) * self.rows < _FEW_VALUES):
            totals = self._sums.zeros(points, order, with_products)
            self._sums.add_group(totals, self._poisson_rows, poisson_form, points, owners, order)
            if not np.isnan(totals.sums.sum()):
                return totals
        totals = self._sums.zeros(points, order, with_products)
        for group, formula in zip(self._groups, self._formulas, strict=True):
            self._sums.add_group(totals, group, formula, points, owners, order)
        return totals
