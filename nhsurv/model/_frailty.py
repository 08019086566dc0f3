"""The likelihood of rows that share a gamma frailty with mean 1 and variance θ.

Integrating the frailty out leaves Σ log h over the events, and for each group with d events and exposure A = Σ H:

    log Γ(1/θ + d) − log Γ(1/θ) + d log θ − (1/θ + d) log(1 + θA).

A late entry that continues an earlier spell takes H(entry) off A. Those that truncate form a second sum for the group,
without events, whose term is subtracted.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.expression import Expression, exp, log1p, symbol, with_derivatives
from nhsurv.calculus.program import Program
from nhsurv.calculus.stable import log_beta, log_gamma
from nhsurv.data.rows.sample import EXACT
from nhsurv.families.definition import Definition
from nhsurv.model._group_sums import GroupSums, Level
from nhsurv.model._row_likelihood import barrier
from nhsurv.model._sums import Derivatives, RowSums
from nhsurv.model.groups import HAZARD, Group

_LOG_VARIANCE, _EXPOSURE, _EVENTS = symbol("log_variance"), symbol("exposure"), symbol("events")


def _of_exposure(log_variance: Expression, exposure: Expression, events: Expression) -> Expression:
    return -(exp(-log_variance) + events) * log1p(exp(log_variance) * exposure)


@cache
def _exposure_program() -> Program:
    value = _of_exposure(_LOG_VARIANCE, _EXPOSURE, _EVENTS)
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


def _cumulative(law: Definition, log_time: Expression, is_entry: Expression) -> Expression:
    cumulative = law.curve(log_time).cumulative
    return cumulative - barrier(is_entry * cumulative)


def _of_group(law: Definition, exposure: Expression, events: Expression) -> Expression:
    return _of_exposure(law.symbols[-1], exposure, events)


def _exposures(sums: RowSums, groups: Sequence[Group]) -> GroupSums:
    """The exits and late entries, sorted into the sums that they belong to. An odd key is a sum of truncations."""
    parts = []  # keys, log times, shares, events, whether they are entries, then the designs
    for group in groups:
        assert group.frailty is not None and group.continues is not None
        counts, zeros = group.counts, np.zeros(len(group))
        parts.append((2 * group.frailty, group.times[0], counts, counts * (group.kind == EXACT), zeros, *group.designs))
        if group.late:
            keys, shares = 2 * group.frailty + ~group.continues, np.where(group.continues, -counts, counts)
            parts.append((keys, group.times[-1], shares, zeros, zeros + 1, *group.designs))
    order = np.argsort(np.concatenate([part[0] for part in parts]), kind="stable")
    keys, log_times, shares, events, is_entry, *designs = (
        np.concatenate(column)[order] for column in zip(*parts, strict=True)
    )
    firsts, law = np.flatnonzero(np.diff(keys, prepend=-1)), sums.specification.slots
    by_variance = RowSums(sums.specification, law, reads=[len(law.parameters) - 1])
    inner = Level(sums, _cumulative, (log_times, is_entry), tuple(designs))
    outer = Level(by_variance, _of_group, (np.add.reduceat(events, firsts),), tuple(each[firsts] for each in designs))
    return GroupSums(inner, shares[None], firsts, outer, np.where(keys[firsts] % 2, -1.0, 1.0))


def _of_groups(exposures: GroupSums, events: Array, counts: Array, points: Array, order: int) -> Derivatives:
    """So many groups have each number of `events`. The log variance is the last position."""
    value, gradient, hessian = exposures(points, order)
    constant, slope, curvature = events_term(points[:, -1:], events) @ counts
    if order:
        gradient[:, -1] += slope
        hessian[:, -1, -1] += curvature
    return np.where(np.isfinite(value), value + constant, -np.inf), gradient, hessian


def frailty_terms(sums: RowSums, groups: Sequence[Group]) -> list[Callable[[Array, int], Derivatives]]:
    """What the groups add to the `event_rows`."""
    exposures = _exposures(sums, groups)
    return [partial(_of_groups, exposures, *np.unique(exposures.outer.columns[0], return_counts=True))]
