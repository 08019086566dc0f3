"""The one censored likelihood, with its exact gradient and Hessian."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.expression import Expression, Operation, expm1, log, symbol, with_derivatives
from nhsurv.calculus.program import Program
from nhsurv.calculus.stable import log_share
from nhsurv.data.sample import EXACT, INTERVAL, LEFT, RIGHT, Sample
from nhsurv.families.definition import LOG_TIME, Definition
from nhsurv.families.steps import Curve
from nhsurv.model.blocks import row_chunks
from nhsurv.model.groups import Group, Samples, split, stack
from nhsurv.model.specification import Specification

_BLOCK = 8192  # values evaluated at once: enough to hide Python, few enough to stay in the cache
_FEW_ROWS = 160
_ONES = np.ones(_BLOCK)
_EITHER, _IS_EVENT = -1, symbol("is_event")  # a kind of group, whose second column tells exact from right-censored

# glibc hands freed memory back to the system until it has seen a large block freed, and then every block of rows pays
# for its pages again, which more than doubles its time. Freeing one array, never touched, raises that threshold.
np.empty(2**21)

Slots = tuple[int, ...]

# H(t) − H(entry) is rounding noise once H(entry) is this large, and an optimiser would climb the noise.
_barrier = Operation("barrier", lambda cumulative: np.where(cumulative < 1e9, 0.0, -np.inf), lambda y, a: (0.0,))
# Past H = e^700, S is 0 beyond doubt; the cap keeps its derivatives at 0 and not at 0·∞.
_capped = Operation("capped", lambda u: np.minimum(u, 700.0), lambda y, u: (1.0,))


@cache
def _second_derivatives(size: int) -> Array:
    """Where the second derivative by slots i and j lies among a program's outputs."""
    places, upper = np.zeros((size, size), dtype=int), np.triu_indices(size)
    places[upper] = places.T[upper] = 1 + size + np.arange(len(upper[0]))
    return places


def _log_mass(lower: Curve | None, upper: Curve) -> Expression:
    """log P(lower < T ≤ upper | T > lower)."""
    u = upper.log_cumulative
    if lower is not None:
        u = u + log(-expm1(lower.log_cumulative - u))
    return _capped(u) + log_share(_capped(u))


def _row_program(family: Definition, kind: int, late: bool, slots: Slots, by_row: Slots, order: int) -> Program:
    """A row's log-likelihood and its derivatives by some slots, from the links and the group's columns.

    `by_row` lists the slots whose links differ from row to row.
    """

    def build() -> Program:
        times = [LOG_TIME, *[symbol("log_upper")] * (kind == INTERVAL), *[symbol("log_entry")] * late]
        curves = [family.curve(time) for time in times]
        at, entry = curves[0], curves[-1] if late else None
        if kind == LEFT:
            value = _log_mass(entry, at)
        else:
            value = at.log_density if kind == EXACT else -at.cumulative
            if kind == _EITHER:
                value += _IS_EVENT * at.log_hazard
            if kind == INTERVAL:
                value += _log_mass(at, curves[1])
            if entry is not None:
                value += entry.cumulative + _barrier(entry.cumulative)
        outputs = with_derivatives(value, [family.symbols[slot] for slot in slots], order)
        steady = [each for slot, each in enumerate(family.symbols) if slot not in by_row]
        return Program([*family.symbols, *times, *[_IS_EVENT] * (kind == _EITHER)], outputs, steady)

    return family.program((kind, late, slots, by_row, order), build)


def _fused(family: Definition, groups: list[Group]) -> list[Group]:
    """With so few rows that calls cost more than arithmetic, exact and right-censored rows share one pass."""
    pair = [group for group in groups if group.kind in (EXACT, RIGHT) and not group.late]
    if len(pair) < 2 or sum(group.times[0].size for group in pair) > _FEW_ROWS or family.has_own_density:
        return groups
    columns = [
        (group.times[0], np.full(group.times[0].shape, float(group.kind == EXACT)), group.counts) for group in pair
    ]
    times, flags, weights = (np.hstack(each) for each in zip(*columns, strict=True))
    designs = tuple(np.hstack(each) for each in zip(*(group.designs for group in pair), strict=True))
    return [Group(_EITHER, False, (times, flags), weights, designs), *(group for group in groups if group not in pair)]


class Likelihood:
    """The log-likelihoods of a batch of samples with the same kinds of row, at a batch of points."""

    def __init__(self, specification: Specification, samples: Samples) -> None:
        self.specification, self.samples = specification, samples
        self.groups = _fused(specification.slots, [stack(versions) for versions in zip(*samples, strict=True)])
        self.rows = sum(len(group) for group in self.groups)
        estimated = np.isnan(specification.held)
        self._blocks = [index for index, span in enumerate(specification.spans) if estimated[span].any()]
        moving = estimated[specification.n_coefficients :] | specification.loadings[self._blocks].any(axis=0)
        self._slots = tuple(np.flatnonzero(moving).tolist())
        self._by_row = tuple(np.flatnonzero(specification.loadings.any(axis=0)).tolist())
        self._positions = specification.n_coefficients + np.flatnonzero(moving)
        self._second = _second_derivatives(len(self._slots))

    def __call__(self, points: Array, owners: Array, order: int = 2) -> tuple[Array, Array, Array]:
        """Values (L), and at order 2 gradients (L, P) and Hessians (L, P, P), at points (L, P) on their own samples."""
        count, size = len(points), points.shape[1] * (order > 0)
        slots = len(self._slots) * (order > 0)
        sums = np.zeros((1 + slots * (slots + 3) // 2, count))
        gradient, hessian = np.zeros((count, size)), np.zeros((count, size, size))
        for group in self.groups:
            program = _row_program(self.specification.slots, group.kind, group.late, self._slots, self._by_row, order)
            for lanes in row_chunks(count, max(_BLOCK // len(group), 1)):
                owner = owners[lanes] if len(self.samples) > 1 else slice(None)
                for rows in row_chunks(len(group), _BLOCK):
                    designs = [design[owner, rows] for design in group.designs]
                    terms = self._terms(program, points[lanes], [each[owner, rows] for each in group.times], designs)
                    weights = _ONES[: terms.shape[-1]] if group.weights is None else group.weights[owner, rows]
                    sums[:, lanes] += np.vecdot(terms, weights)
                    if order and self._blocks:
                        weighted = terms if group.weights is None else terms * weights
                        self._add_covariates(weighted, designs, gradient[lanes], hessian[lanes])
        if order and slots == size:
            return sums[0], sums[1 : 1 + size].T, sums.T[:, self._second]
        if order:
            gradient[:, self._positions] = sums[1 : 1 + slots].T
            hessian[:, self._positions[:, None], self._positions] = sums.T[:, self._second]
        return sums[0], gradient, hessian

    def _terms(self, program: Program, points: Array, columns: list[Array], designs: list[Array]) -> Array:
        """The program's outputs × lanes × rows."""
        lanes, rows = len(points), columns[0].shape[1]
        links = [link.ravel() for link in self.specification.links(points, designs)]
        if lanes == 1:
            links = [link if slot in self._by_row else link[0, ...] for slot, link in enumerate(links)]
        flat = [(column if len(column) == lanes else column.repeat(lanes, axis=0)).ravel() for column in columns]
        outputs = program(*links, *flat, run=rows * (lanes > 1))
        terms = np.empty((len(outputs), lanes * rows))
        for index, output in enumerate(outputs):
            terms[index] = output
        return terms.reshape(-1, lanes, rows)

    def _add_covariates(self, terms: Array, designs: Sequence[Array], gradient: Array, hessian: Array) -> None:
        """Carry the rows' derivatives by the slots over to the coefficients, as X′w and X′WX."""
        spans, loadings = self.specification.spans, self.specification.loadings[:, self._slots]
        size, (_, lanes, rows) = len(self._slots), terms.shape
        places = np.eye(len(terms))[np.vstack([1 + np.arange(size), self._second])]
        for position, block in enumerate(self._blocks):
            span, design = spans[block], designs[block]
            # By this block's predictor: the derivative of the value, of each slot's slope, and of each block's.
            picks = loadings[block] @ places
            picks = np.vstack([picks, loadings[self._blocks[: position + 1]] @ picks[1:]])
            mixed = (picks @ terms.reshape(len(terms), -1)).reshape(-1, lanes, rows)
            totals = np.swapaxes(mixed[: 1 + size], 0, 1) @ design
            gradient[:, span] += totals[:, 0]
            hessian[:, self._positions, span] += totals[:, 1:]
            hessian[:, span, self._positions] += np.swapaxes(totals[:, 1:], 1, 2)
            for other, curvature in zip(self._blocks, mixed[1 + size :], strict=False):
                product = np.swapaxes(design * curvature[..., None], 1, 2) @ designs[other]
                hessian[:, span, spans[other]] += product
                if other != block:
                    hessian[:, spans[other], span] += np.swapaxes(product, 1, 2)


def by_row(specification: Specification, sample: Sample, vector: Array, order: int = 0) -> tuple[Array, Array]:
    """Each row's unweighted log-likelihood, and at order 1 its gradient."""
    family = specification.slots
    slots = tuple(np.flatnonzero(~np.isinf(specification.held[specification.n_coefficients :])).tolist())
    every = tuple(range(len(family.parameters)))
    values, by_links = np.zeros(len(sample)), np.zeros((len(family.parameters), len(sample) * order))
    links = [np.broadcast_to(link, len(sample)) for link in specification.links(vector, sample.designs)]
    with np.errstate(all="ignore"):
        for mask, group in split(sample):
            program, positions = _row_program(family, group.kind, group.late, slots, every, order), np.flatnonzero(mask)
            for part in row_chunks(len(group), _BLOCK):
                rows = positions[part]
                values[rows], *slopes = program(*(link[rows] for link in links), *(each[part] for each in group.times))
                for slot, slope in zip(slots, slopes, strict=False):
                    by_links[slot, rows] = slope
    return values, specification.chain(list(by_links), sample.designs) if order else by_links
