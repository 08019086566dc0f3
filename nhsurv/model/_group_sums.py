"""Terms that depend on sums over a group's rows, such as the Σ H of rows that share a frailty.

Each group contributes f(A₁, …, A_K), where A_k = Σ share_k·g over its rows. Both f and g may depend on the links and on
columns of their own, and the chain rule gives the derivatives by the vector.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.expression import hessian_places
from nhsurv.model._row_likelihood import Formula
from nhsurv.model._sums import BLOCK, Derivatives, RowSums
from nhsurv.model.blocks import row_chunks


@dataclass(frozen=True, eq=False)
class Level:
    """The rows that are summed, or one row for each group; and the formula that they are put into."""

    sums: RowSums
    formula: Formula
    columns: tuple[Array, ...]  # the summed rows need at least one
    designs: tuple[Array, ...]

    def designs_of(self, rows: slice) -> list[Array]:
        return [design[None, rows] for design in self.designs]

    def terms(self, points: Array, order: int, rows: slice, sums: Array | tuple[()] = ()) -> Array:
        """As `RowSums.terms`. The formula takes the `sums` before its columns, and is differentiated by them too."""
        columns = [*sums, *(column[None, rows] for column in self.columns)]
        return self.sums.terms(self.formula, order, points, columns, self.designs_of(rows), len(sums))


@dataclass(frozen=True, eq=False)
class GroupSums:
    """One sample's Σ weight·f over its groups."""

    inner: Level  # g, with its rows sorted by group
    shares: Array  # K × rows
    firsts: Array  # each group's first row
    outer: Level  # f
    weights: Array  # of the groups

    def __call__(self, points: Array, order: int) -> Derivatives:
        inner, outer = self.inner.sums, self.outer.sums
        through_sums, direct = inner.zeros(points, order), outer.zeros(points, order)
        products = np.zeros_like(direct.hessian)
        size, places = len(outer.slots), hessian_places(len(outer.slots) + len(self.shares))
        # The outputs of f that do not involve the sums.
        by_slots = np.r_[: 1 + size, places[np.triu_indices(size)]] if order else [0]
        for groups, rows, lanes in self._chunks(len(points)):
            summands, terms = self._terms(points[lanes], order, groups, rows)
            designs = self.outer.designs_of(groups)
            outer.add(direct, lanes, terms[by_slots], self.weights[groups], designs)
            if not order:
                continue
            terms *= self.weights[groups]
            lengths = np.diff(self.firsts[groups], append=rows.stop)
            by_summand = np.repeat(terms[1 + size : 1 + len(places)], lengths, axis=-1) * self.shares[:, None, rows]
            inner.add(through_sums, lanes, summands, by_summand.sum(axis=0), self.inner.designs_of(rows))
            slopes = self._slopes(summands, groups, rows)
            for slope, by_sum in zip(slopes, places[size:], strict=True):
                # Half of the second derivative by this sum and another, since the transpose is added.
                mixed = (terms[by_sum[size:], :, None] * slopes).sum(axis=0) / 2
                products[lanes] += (mixed + outer.row_gradients(terms[by_sum[:size]], designs)) @ slope.mT
        (value, gradient, hessian), through = outer.result(direct), inner.result(through_sums)
        return value, gradient + through[1], hessian + through[2] + products + products.mT

    def by_group(self, point: Array) -> tuple[Array, Array]:
        """Each group's unweighted f, and its gradient: groups × P."""
        values, gradients, size = [], [], len(self.outer.sums.slots)
        for groups, rows, _ in self._chunks(1):
            summands, terms = self._terms(point[None], 1, groups, rows)
            direct = self.outer.sums.row_gradients(terms[1 : 1 + size], self.outer.designs_of(groups))
            through_sums = (terms[1 + size :, :, None] * self._slopes(summands, groups, rows)).sum(axis=0)
            values.append(terms[0, 0])
            gradients.append((direct + through_sums)[0].T)
        return np.concatenate(values), np.concatenate(gradients)

    def _chunks(self, lanes: int) -> Iterator[tuple[slice, slice, slice]]:
        """Some whole groups, their rows, and some lanes: about a `BLOCK` of values."""
        ends = np.append(self.firsts, self.shares.shape[1])
        cuts = np.unique(np.append(np.searchsorted(ends, np.arange(0, ends[-1], BLOCK)), len(self.firsts)))
        for start, stop in pairwise(cuts):
            for some in row_chunks(lanes, max(BLOCK // (ends[stop] - ends[start]), 1)):
                yield slice(start, stop), slice(ends[start], ends[stop]), some

    def _summed(self, values: Array, groups: slice, rows: slice) -> Array:
        """K × … × groups, from … × rows."""
        firsts = self.firsts[groups] - rows.start
        return np.array([np.add.reduceat(values * share, firsts, axis=-1) for share in self.shares[:, rows]])

    def _terms(self, points: Array, order: int, groups: slice, rows: slice) -> tuple[Array, Array]:
        """Those of g and of f."""
        summands = self.inner.terms(points, order, rows)
        return summands, self.outer.terms(points, order, groups, self._summed(summands[0], groups, rows))

    def _slopes(self, summands: Array, groups: slice, rows: slice) -> Array:
        """K × lanes × P × groups: the gradient of each sum."""
        by_slots = summands[1 : 1 + len(self.inner.sums.slots)]
        return self._summed(self.inner.sums.row_gradients(by_slots, self.inner.designs_of(rows)), groups, rows)
