"""The likelihood of rows that share a gamma frailty with mean 1 and variance θ.

Integrating the frailty out leaves Σ log h over the events, and for each group with d events and exposure A = Σ H:

    log Γ(1/θ + d) − log Γ(1/θ) + d log θ − (1/θ + d) log(1 + θA).

A late entry that continues an earlier spell takes H(entry) off A. Those that truncate form a second sum for the group,
without events, whose term is subtracted.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.expression import exp, log1p, symbol, with_derivatives
from nhsurv.calculus.program import Program
from nhsurv.calculus.stable import log_beta, log_gamma
from nhsurv.data.rows.sample import EXACT, RIGHT
from nhsurv.model._row_likelihood import LARGEST_AT_ENTRY
from nhsurv.model._sums import BLOCK, RowSums, Totals
from nhsurv.model.blocks import row_chunks
from nhsurv.model.groups import HAZARD, Form, Group

_LOG_VARIANCE, _EXPOSURE, _EVENTS = symbol("log_variance"), symbol("exposure"), symbol("events")


@cache
def _exposure_program() -> Program:
    value = -(exp(-_LOG_VARIANCE) + _EVENTS) * log1p(exp(_LOG_VARIANCE) * _EXPOSURE)
    return Program([_LOG_VARIANCE, _EXPOSURE, _EVENTS], with_derivatives(value, [_LOG_VARIANCE, _EXPOSURE], 2))


@cache
def _events_program() -> Program:
    log_events = symbol("log_events")
    value = log_gamma(log_events) - log_beta(-_LOG_VARIANCE, log_events) + exp(log_events) * _LOG_VARIANCE
    return Program([_LOG_VARIANCE, log_events], with_derivatives(value, [_LOG_VARIANCE], 2))


def exposure_term(log_variance: Array, exposure: Array, events: Array) -> list[Array]:
    """−(1/θ + d) log(1 + θA), then its derivatives by s = log θ and A: s, A, ss, sA, AA."""
    return _exposure_program()(log_variance, exposure, events)


def events_term(log_variance: Array, events: Array) -> Array:
    """log Γ(1/θ + d) − log Γ(1/θ) + d log θ, then its first and second derivative by log θ."""
    terms = _events_program()(log_variance, np.log(np.where(events > 0, events, 1.0)))
    return np.where(events > 0, np.broadcast_arrays(*terms), 0.0)


def event_rows(groups: Sequence[Group]) -> list[Group]:
    """The rows whose log hazards are summed."""
    exact = (group for group in groups if group.kind == EXACT)
    return [replace(group, kind=HAZARD, late=False, times=group.times[:1]) for group in exact]


@dataclass(frozen=True, eq=False)
class _Chunk:
    """Some whole sums. Arrays by row have a leading axis for the lanes."""

    log_times: Array
    weights: Array  # negative for an entry that continues a spell
    is_entry: Array
    designs: list[Array]
    firsts: Array  # each sum's first row
    events: Array
    signs: Array  # −1 for a sum of truncating entries

    @property
    def lengths(self) -> Array:
        return np.diff(self.firsts, append=len(self.weights))


class Exposures:
    """One sample's exits and late entries, sorted into the sums that they belong to."""

    def __init__(self, groups: Sequence[Group]) -> None:
        parts = []  # keys, log times, weights, events, whether they are entries, then the designs
        for group in groups:
            assert group.frailty is not None and group.continues is not None
            counts, no = group.counts, np.zeros(len(group), dtype=bool)
            parts.append(
                (2 * group.frailty, group.times[0], counts, counts * (group.kind == EXACT), no, *group.designs)
            )
            if group.late:
                keys, weights = 2 * group.frailty + ~group.continues, np.where(group.continues, -counts, counts)
                parts.append((keys, group.times[-1], weights, 0 * counts, ~no, *group.designs))
        order = np.argsort(np.concatenate([part[0] for part in parts]), kind="stable")
        keys, log_times, weights, events, is_entry, *designs = (
            np.concatenate(column)[order] for column in zip(*parts, strict=True)
        )
        firsts = np.flatnonzero(np.diff(keys, prepend=-1))
        events, signs = np.add.reduceat(events, firsts), 1.0 - 2.0 * (keys[firsts] % 2)
        self.rows = len(keys)
        self._event_counts = np.unique(events, return_counts=True)
        cuts = np.unique(np.r_[np.searchsorted(firsts, np.arange(0, len(keys), BLOCK)), len(firsts)])
        self._chunks = []
        for start, stop in pairwise(cuts):
            rows = slice(firsts[start], firsts[stop] if stop < len(firsts) else None)
            by_row = log_times[None, rows], weights[rows], is_entry[rows], [design[None, rows] for design in designs]
            sums = slice(start, stop)
            self._chunks.append(_Chunk(*by_row, firsts[sums] - firsts[start], events[sums], signs[sums]))

    def __call__(self, rows: RowSums, points: Array, order: int) -> tuple[Array, Array, Array]:
        """The groups' terms, summed, with their derivatives. The log variance is the last position."""
        through_rows, direct = rows.zeros(points, order), rows.zeros(points, order)
        for chunk in self._chunks:
            for lanes in row_chunks(len(points), max(BLOCK // len(chunk.weights), 1)):
                self._add(chunk, rows, points[lanes], order, lanes, through_rows, direct)
        events, counts = self._event_counts
        constant, slope, curvature = events_term(points[:, -1:], events) @ counts
        _, gradient, hessian = rows.result(through_rows)
        if order:
            direct.gradient[:, -1] += slope
            direct.hessian[:, -1, -1] += curvature
        return direct.sums[0] + constant, gradient + direct.gradient, hessian + direct.hessian

    @staticmethod
    def _add(
        chunk: _Chunk, rows: RowSums, points: Array, order: int, lanes: slice, through_rows: Totals, direct: Totals
    ) -> None:
        # A censored row's log-likelihood is −H.
        terms = rows.terms(Form(RIGHT, False), order, points, [chunk.log_times], chunk.designs)
        exposure = -np.add.reduceat(terms[0] * chunk.weights, chunk.firsts, axis=-1)
        value, by_s, by_a, by_ss, by_sa, by_aa = (
            chunk.signs * each for each in exposure_term(points[:, -1:], exposure, chunk.events)
        )
        is_noise = (terms[0][:, chunk.is_entry] < -LARGEST_AT_ENTRY).any(axis=-1)
        direct.sums[0, lanes] += np.where(is_noise, -np.inf, value.sum(axis=-1))
        if not order:
            return
        rows.add(through_rows, lanes, terms, -np.repeat(by_a, chunk.lengths, axis=-1) * chunk.weights, chunk.designs)
        slopes = -np.add.reduceat(rows.row_gradients(terms, chunk.designs) * chunk.weights, chunk.firsts, axis=-1)
        mixed = np.vecdot(slopes, by_sa[:, None])
        direct.gradient[lanes, -1] += by_s.sum(axis=-1)
        direct.hessian[lanes] += (slopes * by_aa[:, None]) @ np.swapaxes(slopes, 1, 2)
        direct.hessian[lanes, -1] += mixed
        direct.hessian[lanes, :, -1] += mixed
        direct.hessian[lanes, -1, -1] += by_ss.sum(axis=-1)
