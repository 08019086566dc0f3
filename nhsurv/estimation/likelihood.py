"""The one censored likelihood, with its exact gradient and Hessian."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.estimation.blocks import row_chunks
from nhsurv.estimation.groups import Group, split, stack
from nhsurv.estimation.sample import EXACT, INTERVAL, LEFT, Sample
from nhsurv.estimation.specification import Specification
from nhsurv.families._expression import Expression, Operation, expm1, log, symbol, with_derivatives
from nhsurv.families._family import LOG_TIME, Family
from nhsurv.families._program import Program
from nhsurv.families._stable import log_share
from nhsurv.families._steps import Curve

_BLOCK = 8192  # values evaluated at once: enough to hide Python, few enough to stay in the cache

# H(t) − H(entry) is rounding noise once H(entry) is this large, and an optimiser would climb the noise.
_barrier = Operation("barrier", lambda cumulative: np.where(cumulative < 1e9, 0.0, -np.inf), lambda y, a: (0.0,))
# Past H = e^700, S is 0 beyond doubt; the cap keeps its derivatives at 0 and not at 0·∞.
_capped = Operation("capped", lambda u: np.minimum(u, 700.0), lambda y, u: (1.0,))


def _log_mass(lower: Curve | None, upper: Curve) -> Expression:
    """log P(lower < T ≤ upper | T > lower)."""
    u = upper.log_cumulative
    if lower is not None:
        u = u + log(-expm1(lower.log_cumulative - u))
    return _capped(u) + log_share(_capped(u))


def _row_program(family: Family, kind: int, late: bool, slots: tuple[int, ...], order: int) -> Program:
    """A row's log-likelihood and its derivatives by some slots, from the links and the group's times."""

    def build() -> Program:
        times = [LOG_TIME, *[symbol("log_upper")] * (kind == INTERVAL), *[symbol("log_entry")] * late]
        curves = [family._curve(time) for time in times]
        at, entry = curves[0], curves[-1] if late else None
        if kind == LEFT:
            value = _log_mass(entry, at)
        else:
            value = at.log_density if kind == EXACT else -at.cumulative
            if kind == INTERVAL:
                value += _log_mass(at, curves[1])
            if entry is not None:
                value += entry.cumulative + _barrier(entry.cumulative)
        by = [family._symbols[slot] for slot in slots]
        return Program([*family._symbols, *times], with_derivatives(value, by, order))

    return family._program((kind, late, slots, order), build)


class Likelihood:
    """The log-likelihoods of a batch of samples with the same kinds of row, at a batch of points."""

    def __init__(self, specification: Specification, samples: Sequence[Sequence[Group]]) -> None:
        self.specification, self.samples = specification, samples
        self.groups = [stack(versions) for versions in zip(*samples, strict=True)]
        self.rows = sum(len(group) for group in self.groups)
        estimated = np.isnan(specification.held)
        self._blocks = [index for index, span in enumerate(specification.spans) if estimated[span].any()]
        moving = estimated[specification.n_coefficients :] | specification.loadings[self._blocks].any(axis=0)
        self._slots = tuple(np.flatnonzero(moving).tolist())
        self._positions = specification.n_coefficients + np.flatnonzero(moving)
        # Where the second derivative by slots i and j lies among a program's outputs.
        size = len(self._slots)
        self._second = np.zeros((size, size), dtype=int)
        upper = np.triu_indices(size)
        self._second[upper] = self._second.T[upper] = 1 + size + np.arange(len(upper[0]))

    @cached_property
    def sizes(self) -> Array:
        return np.array([sum(group.total for group in groups) for groups in self.samples])

    def __call__(self, points: Array, owners: Array, order: int = 2) -> tuple[Array, Array, Array]:
        """Values (L), gradients (L, P) and Hessians (L, P, P) at points (L, P), each for the sample that owns it."""
        count, size = points.shape
        sums = np.zeros((1 + (order > 0) * (len(self._slots) + len(self._slots) * (len(self._slots) + 1) // 2), count))
        gradient, hessian = np.zeros((count, size * (order > 0))), np.zeros((count, *[size * (order > 0)] * 2))
        for group in self.groups:
            program = _row_program(self.specification.slots, group.kind, group.late, self._slots, order)
            for lanes in row_chunks(count, max(_BLOCK // len(group), 1)):
                owner = owners[lanes] if len(self.samples) > 1 else slice(None)
                for rows in row_chunks(len(group), _BLOCK):
                    designs = [design[owner, rows] for design in group.designs]
                    links = self.specification.links(points[lanes], designs)
                    times = [each[owner, rows] for each in group.times]
                    terms = np.empty((len(sums), len(links[0]), times[0].shape[1]))
                    for index, output in enumerate(program(*links, *times)):
                        terms[index] = output
                    if group.weights is not None:
                        terms *= group.weights[owner, rows]
                    sums[:, lanes] += terms @ np.ones(terms.shape[-1])
                    if order and self._blocks:
                        self._add_covariates(terms, designs, gradient[lanes], hessian[lanes])
        if order:
            gradient[:, self._positions] = sums[1 : 1 + len(self._slots)].T
            hessian[:, self._positions[:, None], self._positions] = sums.T[:, self._second]
        return sums[0], gradient, hessian

    def _add_covariates(self, terms: Array, designs: Sequence[Array], gradient: Array, hessian: Array) -> None:
        """Carry the rows' derivatives by the slots over to the coefficients, as X′w and X′WX."""
        spans, loadings = self.specification.spans, self.specification.loadings[:, self._slots]
        outputs = np.vstack([1 + np.arange(len(self._slots)), self._second])
        for block in self._blocks:
            span, design = spans[block], designs[block]
            # The derivative by this block's predictor: of the value, then of each slot's own derivative.
            mixed = sum(loadings[block, slot] * terms[outputs[:, slot]] for slot in np.flatnonzero(loadings[block]))
            totals = np.swapaxes(mixed, 0, 1) @ design
            gradient[:, span] += totals[:, 0]
            hessian[:, self._positions, span] += totals[:, 1:]
            hessian[:, span, self._positions] += np.swapaxes(totals[:, 1:], 1, 2)
            for other in self._blocks:
                curvature = np.tensordot(loadings[other], mixed[1:], 1)
                hessian[:, span, spans[other]] += np.swapaxes(design * curvature[..., None], 1, 2) @ designs[other]


def by_row(specification: Specification, sample: Sample, vector: Array, order: int = 0) -> tuple[Array, Array]:
    """Each row's unweighted log-likelihood, and at order 1 its gradient."""
    family = specification.slots
    slots = tuple(np.flatnonzero(~np.isinf(specification.held[specification.n_coefficients :])).tolist())
    values, by_links = np.zeros(len(sample)), np.zeros((len(family._parameters), len(sample) * order))
    links = [np.broadcast_to(link, len(sample)) for link in specification.links(vector, sample.designs)]
    with np.errstate(all="ignore"):
        for mask, group in split(sample):
            program, positions = _row_program(family, group.kind, group.late, slots, order), np.flatnonzero(mask)
            for part in row_chunks(len(group), _BLOCK):
                rows = positions[part]
                values[rows], *slopes = program(*(link[rows] for link in links), *(each[part] for each in group.times))
                for slot, slope in zip(slots, slopes, strict=False):
                    by_links[slot, rows] = slope
    return values, specification.chain(list(by_links), sample.designs) if order else by_links
