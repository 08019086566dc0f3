"""Sums over rows: from each row's derivatives by the slots to the gradient and Hessian by the vector.

Matrix products are stacks of small ones. BLAS would spread one large product over threads, which on a busy machine
wait for each other: a profile band then took three times as long.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.expression import hessian_places
from nhsurv.families.definition import Definition
from nhsurv.model._row_likelihood import Formula, row_program
from nhsurv.model.blocks import row_chunks
from nhsurv.model.groups import Group
from nhsurv.model.specification import Specification

Derivatives = tuple[Array, Array, Array]  # values (L), and at order 2 gradients (L, P) and Hessians (L, P, P)

BLOCK = 8192  # values evaluated at once: enough to hide Python, few enough to stay in the cache
_ONES = np.ones(BLOCK)


@dataclass(frozen=True)
class Totals:
    """For each lane: the sums of a program's outputs, and the derivatives by the coefficients."""

    sums: Array  # outputs × lanes
    gradient: Array
    hessian: Array
    products: Array | None  # lanes × slots × outputs: the sums of each score times each output


class RowSums:
    """Evaluates rows under one law, whose links are the first of the model's slots, and adds them up."""

    def __init__(self, specification: Specification, law: Definition, reads: Sequence[int] | None = None) -> None:
        """`reads` lists the slots that the formulas depend on, if that is not all of the law's."""
        self.specification, self.law = specification, law
        layout = specification.layout
        estimated, slots = np.isnan(layout.held), range(len(specification.slots.parameters))
        is_read = np.array([slot < len(law.parameters) if reads is None else slot in reads for slot in slots])
        loadings = layout.loadings * is_read
        spans = enumerate(layout.spans)
        self._blocks = [index for index, span in spans if estimated[span].any() and loadings[index].any()]
        by_covariates = loadings[self._blocks].any(axis=0)
        moving = np.flatnonzero((estimated[layout.first_slot :] & is_read) | by_covariates)
        self.slots, self.positions = tuple(moving.tolist()), layout.first_slot + moving
        self._by_row = tuple(np.flatnonzero(layout.loadings.any(axis=0)).tolist())
        self._second = hessian_places(len(self.slots))
        own = np.flatnonzero(estimated[self.positions])
        self.estimated_positions = self.positions[own]
        self._outputs = 1 + len(moving) * (len(moving) + 3) // 2  # at order 2
        self._estimated_products = own[:, None] * self._outputs + np.append(1 + own, self._second[own[:, None], own])

    def zeros(self, points: Array, order: int, with_products: bool = False) -> Totals:
        count, size, slots = (len(points), points.shape[1], len(self.slots)) if order else (len(points), 0, 0)
        outputs = self._outputs if order else 1
        products = np.zeros((count, slots, outputs)) if with_products else None
        return Totals(np.zeros((outputs, count)), np.zeros((count, size)), np.zeros((count, size, size)), products)

    def terms(
        self,
        formula: Formula,
        order: int,
        points: Array,
        columns: list[Array],
        designs: list[Array],
        by_columns: int = 0,
    ) -> Array:
        """Outputs × lanes × rows: each row's value, then its derivatives by the slots and the first `by_columns`."""
        lanes, rows = len(points), columns[0].shape[1]
        by_lane = self.specification.layout.links(points, designs)[: len(self.law.parameters)]
        links = [link.ravel() for link in by_lane]
        if lanes == 1:
            links = [link if slot in self._by_row else link[0, ...] for slot, link in enumerate(links)]
        flat = [(column if len(column) == lanes else column.repeat(lanes, axis=0)).ravel() for column in columns]
        program = row_program(self.law, formula, len(columns), self.slots, self._by_row, order, by_columns)
        outputs = program(*links, *flat, run=rows * (lanes > 1))
        terms = np.empty((len(outputs), lanes * rows))
        for index, output in enumerate(outputs):
            terms[index] = output
        return terms.reshape(-1, lanes, rows)

    def add_group(
        self, totals: Totals, group: Group, formula: Formula, points: Array, owners: Array, order: int
    ) -> None:
        """Add a group's rows, which are stacked by sample."""
        for lanes in row_chunks(len(points), max(BLOCK // len(group), 1)):
            owner = owners[lanes] if len(group.times[0]) > 1 else slice(None)
            for rows in row_chunks(len(group), BLOCK):
                designs = [design[owner, rows] for design in group.designs]
                terms = self.terms(formula, order, points[lanes], [each[owner, rows] for each in group.times], designs)
                self.add(totals, lanes, terms, None if group.weights is None else group.weights[owner, rows], designs)

    def add(self, totals: Totals, lanes: slice, terms: Array, weights: Array | None, designs: Sequence[Array]) -> None:
        totals.sums[:, lanes] += np.vecdot(terms, _ONES[: terms.shape[-1]] if weights is None else weights)
        if totals.products is not None:
            scores = terms[1 : 1 + len(self.slots)]
            scores = scores if weights is None else scores * weights
            totals.products[lanes] += scores.transpose(1, 0, 2) @ terms.transpose(1, 2, 0)
        if len(terms) > 1 and self._blocks:
            weighted = terms if weights is None else terms * weights
            self._add_covariates(weighted, designs, totals.gradient[lanes], totals.hessian[lanes])

    def result(self, totals: Totals) -> Derivatives:
        sums, gradient, hessian, slots = totals.sums, totals.gradient, totals.hessian, len(self.slots)
        if len(sums) == 1:
            return sums[0], gradient, hessian
        if slots == gradient.shape[1]:
            return sums[0], sums[1 : 1 + slots].T, sums.T[:, self._second]
        gradient[:, self.positions] = sums[1 : 1 + slots].T
        hessian[:, self.positions[:, None], self.positions] = sums.T[:, self._second]
        return sums[0], gradient, hessian

    def covariances(self, totals: Totals, subjects: Array) -> Array:
        """Lanes × S × (S + S²), by the estimated slots: the scores' centred products with scores and Hessian."""
        assert totals.products is not None
        sums = totals.sums.T
        means = sums[:, 1 : 1 + len(self.slots)] / subjects
        centred = totals.products - means[..., None] * sums[:, None]
        return centred.reshape(len(sums), len(self.slots) * self._outputs).take(self._estimated_products, axis=1)

    def row_gradients(self, slopes: Array, designs: Sequence[Array]) -> Array:
        """Derivatives by the slots (slots × lanes × rows) as derivatives by the vector (lanes × P × rows)."""
        layout = self.specification.layout
        gradients = np.zeros((slopes.shape[1], len(layout.entries), slopes.shape[2]))
        gradients[:, self.positions] = np.swapaxes(slopes, 0, 1)
        for block in self._blocks:
            by_predictor = np.tensordot(layout.loadings[block, self.slots], slopes, 1)
            gradients[:, layout.spans[block]] = by_predictor[:, None] * np.swapaxes(designs[block], 1, 2)
        return gradients

    def _add_covariates(self, terms: Array, designs: Sequence[Array], gradient: Array, hessian: Array) -> None:
        """Carry the rows' derivatives by the slots over to the coefficients, as X′w and X′WX."""
        spans, loadings = self.specification.layout.spans, self.specification.layout.loadings[:, self.slots]
        blocks, size, by_lane = self.specification.blocks, len(self.slots), np.swapaxes(terms, 0, 1)
        places = np.eye(len(terms))[np.vstack([1 + np.arange(size), self._second])]
        for position, block in enumerate(self._blocks):
            span, design = spans[block], designs[block]
            # By this block's predictor: the derivative of the value, of each slot's slope, and of each block's.
            picks = loadings[block] @ places
            picks = np.vstack([picks, loadings[self._blocks[: position + 1]] @ picks[1:]])
            mixed = picks @ by_lane
            totals = mixed[:, : 1 + size] @ design
            gradient[:, span] += totals[:, 0]
            hessian[:, self.positions, span] += totals[:, 1:]
            hessian[:, span, self.positions] += np.swapaxes(totals[:, 1:], 1, 2)
            for other, curvature in zip(self._blocks, np.swapaxes(mixed[:, 1 + size :], 0, 1), strict=False):
                if blocks[block].strata and blocks[other].strata:  # no row lies in two strata
                    product = curvature[:, None] @ design * np.eye(design.shape[-1])
                else:
                    product = np.swapaxes(design, 1, 2) @ (designs[other] * curvature[..., None])
                hessian[:, span, spans[other]] += product
                if other != block:
                    hessian[:, spans[other], span] += np.swapaxes(product, 1, 2)
