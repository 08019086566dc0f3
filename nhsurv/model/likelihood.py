"""The one likelihood, with its exact gradient and Hessian."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT, RIGHT
from nhsurv.families.definition import Definition
from nhsurv.model._frailty import Exposures, event_rows
from nhsurv.model._row_likelihood import EITHER, POOLED, STIFFNESS
from nhsurv.model._sums import BLOCK, RowSums, Totals
from nhsurv.model.blocks import row_chunks
from nhsurv.model.groups import HAZARD, Form, Group, Samples, stack
from nhsurv.model.specification import Specification

_FEW_VALUES = 3000  # lanes × rows; below this, numpy's calls cost more than its arithmetic


def _fused(family: Definition, groups: list[Group]) -> list[Group]:
    """The groups with the exact and the right-censored as one, which takes fewer calls and more arithmetic."""
    pair = [group for group in groups if group.form in (Form(EXACT, False), Form(RIGHT, False))]
    if len(pair) < 2 or family.has_own_density:
        return groups
    columns = [
        (group.times[0], np.full(group.times[0].shape, float(group.kind == EXACT)), group.counts) for group in pair
    ]
    times, flags, weights = (np.concatenate(each, axis=1) for each in zip(*columns, strict=True))
    designs = tuple(np.concatenate(each, axis=1) for each in zip(*(group.designs for group in pair), strict=True))
    either = replace(pair[0], kind=EITHER, times=(times, flags), weights=weights, designs=designs)
    return [either, *(group for group in groups if group not in pair)]


def _pooled(hazards: Group, exposures: Group) -> Group:
    """Σ log h and −Σ H as one group, in which a time that both have is evaluated once."""
    times, places = np.unique(np.r_[hazards.times[0], exposures.times[0]], return_inverse=True)
    weights = np.bincount(places, np.r_[hazards.counts, exposures.counts])
    of_hazards = np.bincount(places[: len(hazards)], hazards.counts, len(times))
    return Group(POOLED, False, (times, of_hazards / weights), weights)


class Likelihood:
    """The log-likelihoods of a batch of samples with the same forms of row, at a batch of points."""

    def __init__(self, specification: Specification, samples: Samples) -> None:
        self.specification, self.samples = specification, samples
        is_shared = specification.frailty is not None and any(group.frailty is not None for group in samples[0])
        law = specification.without_frailty if is_shared else specification.slots
        self._sums = RowSums(specification, law, STIFFNESS)
        self._exposures = [Exposures(groups) for groups in samples] if is_shared else []
        summed = [event_rows(groups) for groups in samples] if is_shared else samples
        self.groups = [stack(versions) for versions in zip(*summed, strict=True)]
        self.rows = sum(len(group) for group in self.groups) + max((each.rows for each in self._exposures), default=0)
        self._can_pool = [group.form for group in self.groups] == [Form(HAZARD, False), Form(RIGHT, False)]

    def __call__(self, points: Array, owners: Array, order: int = 2) -> tuple[Array, Array, Array]:
        """Values (L), and at order 2 gradients (L, P) and Hessians (L, P, P), at points (L, P) on their own samples."""
        result = self._sums.result(self._totals(points, owners, order))
        for sample, exposures in enumerate(self._exposures):
            its = owners == sample if len(self.samples) > 1 else slice(None)
            for total, part in zip(result, exposures(self._sums, points[its], order), strict=True):
                total[its] += part
        return result

    def softened(self, stiffness: float) -> Self:
        """With a gentler penalty for breaking the family's constraints, which allows long steps along them."""
        twin = copy(self)
        twin._sums = RowSums(self.specification, self._sums.law, stiffness)
        return twin

    def with_products(self, points: Array, owners: Array) -> tuple[Array, Array, Array, Array]:
        """For independent rows, also the `RowSums.covariances` of their derivatives by the `moving` slots."""
        totals = self._totals(points, owners, 2, with_products=True)
        subjects = self._subjects[owners] if len(self.samples) > 1 else self._subjects
        return *self._sums.result(totals), self._sums.covariances(totals, subjects)

    @property
    def moving(self) -> Array:
        """The positions of the slots that are estimated, or that covariates act on."""
        return self._sums.positions

    @cached_property
    def _subjects(self) -> Array:
        return np.array([[sum(group.total for group in groups)] for groups in self.samples])

    @cached_property
    def _fused(self) -> list[Group]:
        if self._can_pool:
            return [stack([_pooled(*groups) for groups in self.samples])]
        return _fused(self._sums.law, self.groups)

    def _totals(self, points: Array, owners: Array, order: int, with_products: bool = False) -> Totals:
        if (self._can_pool or len(points) * self.rows < _FEW_VALUES) and self._fused is not self.groups:
            totals = self._add_rows(self._sums.zeros(points, order, with_products), self._fused, points, owners, order)
            # Fused, a censored row whose hazard is 0, as on a plateau, gives 0·∞.
            if not np.isnan(totals.sums.sum()):
                return totals
        return self._add_rows(self._sums.zeros(points, order, with_products), self.groups, points, owners, order)

    def _add_rows(self, totals: Totals, groups: list[Group], points: Array, owners: Array, order: int) -> Totals:
        for group in groups:
            for lanes in row_chunks(len(points), max(BLOCK // len(group), 1)):
                owner = owners[lanes] if len(self.samples) > 1 else slice(None)
                for rows in row_chunks(len(group), BLOCK):
                    designs = [design[owner, rows] for design in group.designs]
                    columns = [each[owner, rows] for each in group.times]
                    terms = self._sums.terms(group.form, order, points[lanes], columns, designs)
                    weights = None if group.weights is None else group.weights[owner, rows]
                    self._sums.add(totals, lanes, terms, weights, designs)
        return totals
