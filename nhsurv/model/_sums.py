"""Sums over rows: from each row's derivatives by the slots to the gradient and Hessian by the vector.

Matrix products are stacks of small ones. BLAS would spread one large product over threads, which on a busy machine
wait for each other: a profile band then took three times as long.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.expression import hessian_places
from nhsurv.families.definition import Definition
from nhsurv.model._row_likelihood import CONSTRAINT_MARGIN, constraint_program, row_program
from nhsurv.model.groups import Form
from nhsurv.model.specification import Specification

BLOCK = 8192  # values evaluated at once: enough to hide Python, few enough to stay in the cache
_ONES = np.ones(BLOCK)
_FEW_COLUMNS = 3  # with one block, and by the root of their number with more: up to here, their products are cheap


@dataclass(frozen=True)
class Totals:
    """For each lane: the sums of a program's outputs, and the derivatives by the coefficients."""

    sums: Array  # outputs × lanes
    gradient: Array
    hessian: Array
    products: Array | None  # lanes × slots × outputs: the sums of each score times each output


class RowSums:
    """Evaluates rows under one law, whose links are the first of the model's slots, and adds them up."""

    def __init__(self, specification: Specification, law: Definition, stiffness: float) -> None:
        self.specification, self.law, self._stiffness = specification, law, stiffness
        estimated, size = np.isnan(specification.held), len(law.parameters)
        self._blocks = [index for index, span in enumerate(specification.spans) if estimated[span].any()]
        moving = estimated[specification.n_coefficients :] | specification.loadings[self._blocks].any(axis=0)
        self.slots = tuple(np.flatnonzero(moving[:size]).tolist())
        self._by_row = tuple(np.flatnonzero(specification.loadings.any(axis=0)).tolist())
        self.positions = specification.n_coefficients + np.flatnonzero(moving[:size])
        # The strata's blocks share one design.
        first_strata = next((index for index in self._blocks if specification.blocks[index].strata), 0)
        self._designs = {index: first_strata if specification.blocks[index].strata else index for index in self._blocks}
        columns = sum(len(specification.blocks[index].columns) for index in set(self._designs.values()))
        self._products_pay = columns <= _FEW_COLUMNS * len(self._blocks) ** 0.5
        self._second = hessian_places(len(self.slots))
        self._derivatives = np.concatenate([1 + np.arange(len(self.slots)), self._second.ravel()])

    def zeros(self, points: Array, order: int, with_products: bool = False) -> Totals:
        count, size, slots = (len(points), points.shape[1], len(self.slots)) if order else (len(points), 0, 0)
        outputs = 1 + slots * (slots + 3) // 2
        products = np.zeros((count, slots, outputs)) if with_products else None
        return Totals(np.zeros((outputs, count)), np.zeros((count, size)), np.zeros((count, size, size)), products)

    def terms(self, form: Form, order: int, points: Array, columns: list[Array], designs: list[Array]) -> Array:
        """Outputs × lanes × rows: each row's value, then its derivatives by the slots that move."""
        lanes, rows = len(points), columns[0].shape[1]
        by_lane = self.specification.links(points, designs)[: len(self.law.parameters)]
        links = [link.ravel() for link in by_lane]
        if lanes == 1:
            links = [link if slot in self._by_row else link[0, ...] for slot, link in enumerate(links)]
        flat = [(column if len(column) == lanes else column.repeat(lanes, axis=0)).ravel() for column in columns]
        program = row_program(self.law, form, self.slots, self._by_row, order)
        outputs = program(*links, *flat, run=rows * (lanes > 1))
        terms = np.empty((len(outputs), lanes * rows))
        for index, output in enumerate(outputs):
            terms[index] = output
        terms = terms.reshape(-1, lanes, rows)
        if self.law.is_constrained and (self.law.slack(by_lane) < CONSTRAINT_MARGIN).any():
            for term, cost in zip(terms, constraint_program(self.law, self.slots, order)(*by_lane), strict=True):
                term += self._stiffness * cost
        return terms

    def add(self, totals: Totals, lanes: slice, terms: Array, weights: Array | None, designs: Sequence[Array]) -> None:
        totals.sums[:, lanes] += np.vecdot(terms, _ONES[: terms.shape[-1]] if weights is None else weights)
        if totals.products is not None:
            scores = terms[1 : 1 + len(self.slots)]
            scores = scores if weights is None else scores * weights
            totals.products[lanes] += scores.transpose(1, 0, 2) @ terms.transpose(1, 2, 0)
        if len(terms) > 1 and self._blocks:
            weighted = terms if weights is None else terms * weights
            is_shared = len(designs[0]) == 1 < terms.shape[1]
            add = self._add_by_products if is_shared and self._products_pay else self._add_covariates
            add(weighted, designs, totals.gradient[lanes], totals.hessian[lanes])

    def result(self, totals: Totals) -> tuple[Array, Array, Array]:
        sums, gradient, hessian, slots = totals.sums, totals.gradient, totals.hessian, len(self.slots)
        if len(sums) == 1:
            return sums[0], gradient, hessian
        if slots == gradient.shape[1]:
            return sums[0], sums[1 : 1 + slots].T, sums.T[:, self._second]
        gradient[:, self.positions] = sums[1 : 1 + slots].T
        hessian[:, self.positions[:, None], self.positions] = sums.T[:, self._second]
        return sums[0], gradient, hessian

    def covariances(self, totals: Totals, subjects: Array) -> Array:
        """Lanes × slots × (slots + slots²): the scores' centred products with themselves and with the Hessian."""
        assert totals.products is not None
        sums = totals.sums.T
        means = sums[:, 1 : 1 + len(self.slots)] / subjects
        return (totals.products - means[..., None] * sums[:, None]).take(self._derivatives, axis=2)

    def row_gradients(self, terms: Array, designs: Sequence[Array]) -> Array:
        """Lanes × P × rows."""
        specification, slopes = self.specification, terms[1 : 1 + len(self.slots)]
        gradients = np.zeros((terms.shape[1], len(specification.entries), terms.shape[2]))
        gradients[:, self.positions] = np.swapaxes(slopes, 0, 1)
        for block in self._blocks:
            by_predictor = np.tensordot(specification.loadings[block, self.slots], slopes, 1)
            gradients[:, specification.spans[block]] = by_predictor[:, None] * np.swapaxes(designs[block], 1, 2)
        return gradients

    @cached_property
    def _layout(self) -> tuple[Array, Array]:
        """For each position: its column among a constant and the distinct designs, and how it moves the slots."""
        specification, size = self.specification, len(self.specification.entries)
        columns, loadings, firsts, count = np.zeros(size, int), np.zeros((size, len(self.slots))), {}, 1
        loadings[self.positions] = np.eye(len(self.slots))
        for block, design in self._designs.items():
            span, width = specification.spans[block], len(specification.blocks[block].columns)
            if design not in firsts:
                firsts[design], count = count, count + width
            columns[span], loadings[span] = firsts[design] + np.arange(width), specification.loadings[block, self.slots]
        return columns, loadings

    def _add_by_products(self, terms: Array, designs: Sequence[Array], gradient: Array, hessian: Array) -> None:
        """`_add_covariates` as the terms times every product of two columns."""
        (columns, loadings), (outputs, lanes, rows) = self._layout, terms.shape
        table = np.vstack([np.ones(rows), *(designs[each][0].T for each in dict.fromkeys(self._designs.values()))])
        products = (table[:, None] * table).reshape(-1, rows)
        sums = (terms @ products.T).reshape(outputs, lanes, len(table), len(table))
        gradient += np.einsum("slp,ps->lp", sums[1 : 1 + len(self.slots), :, 0][..., columns], loadings)
        hessian += np.einsum("stlpq,ps,qt->lpq", sums[self._second][..., columns[:, None], columns], loadings, loadings)

    def _add_covariates(self, terms: Array, designs: Sequence[Array], gradient: Array, hessian: Array) -> None:
        """Carry the rows' derivatives by the slots over to the coefficients, as X′w and X′WX."""
        spans, loadings = self.specification.spans, self.specification.loadings[:, self.slots]
        size, by_lane = len(self.slots), np.swapaxes(terms, 0, 1)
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
                product = np.swapaxes(design * curvature[..., None], 1, 2) @ designs[other]
                hessian[:, span, spans[other]] += product
                if other != block:
                    hessian[:, spans[other], span] += np.swapaxes(product, 1, 2)
