"""Cumulative incidence and event-free survival, from the laws of causes that compete."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.distributions.law import Law, log_of
from nhsurv.inference.quantities._forms import cumulative_at, form_at
from nhsurv.inference.quantities.query import Query

# Each cause ends a panel of the integral where it has run through these shares of its cumulative hazard, so that no
# cause's features fall between the nodes.
_STAGES = np.log([1e-5, 1e-3, 0.01, 0.04, 0.12, 0.3, 0.6, 0.9, 0.99, 0.9999])
_NODES, _WEIGHTS = special.roots_sh_legendre(4)
_LOG_EXHAUSTED = np.log(25.0)  # by this H, one in 7e10 is left
_FIRST_PANEL = 7.0  # the fall in log H across a panel that starts at time 0
_LATEST = 700.0  # the largest log time


def _edges(laws: Sequence[Law], start: Array, times: Array) -> tuple[Array, Array]:
    """The panels' ends as log times, in order along the last axis, and which of them each time is."""
    spent = [law.family.log_cumulative(start, law.links) for law in laws]
    end = np.minimum(times.max(axis=-1, keepdims=True), _LATEST)
    for law, before in zip(laws, spent, strict=True):
        end = np.fmin(end, law.log_time(np.logaddexp(before, _LOG_EXHAUSTED)))
    end = np.maximum(end, start)
    parts = [times]
    for law, before in zip(laws, spent, strict=True):
        total = law.family.log_cumulative(end, law.links)
        parts.append(law.log_time(np.logaddexp(before + np.log(-np.expm1(_STAGES)), total + _STAGES)))
    edges = np.concatenate([np.fmin(np.fmax(part, start), end) for part in parts], axis=-1)
    order = np.argsort(edges, axis=-1)
    places = np.argsort(order, axis=-1)[..., : times.shape[-1]]
    first = np.broadcast_to(start, end.shape)
    return np.concatenate([first, np.take_along_axis(edges, order, axis=-1)], axis=-1), places


def _shares_of_failures(laws: Sequence[Law], start: Array, times: Array) -> Array:
    """Causes × … × times: each cause's share of the failures between `start` and each time."""
    edges, places = _edges(laws, start, times)
    cumulative = np.exp([law.family.log_cumulative(edges, law.links) for law in laws])
    total = cumulative.sum(axis=0)
    # A panel that starts at time 0 holds too little hazard for its nodes to matter.
    upper = edges[..., 1:]
    lower = np.where(np.isinf(edges[..., :-1]), upper, edges[..., :-1])
    nodes = lower + np.multiply.outer(_NODES, upper - lower)
    survival = np.exp(np.minimum(total[..., :-1] - sum(law.at("cumulative", nodes) for law in laws), 0.0))
    # In a panel, a cause takes its exact step in H, times the mean survival at the times when it strikes.
    strikes = special.softmax([law.at("log_hazard", nodes) + nodes for law in laws], axis=1)
    strikes *= _WEIGHTS.reshape(-1, *[1] * upper.ndim)
    mean_survival = np.nan_to_num((strikes * survival).sum(axis=1) / strikes.sum(axis=1), nan=1.0)
    claims = np.maximum(np.diff(cumulative), 0.0) * mean_survival
    failures = np.exp(total[..., :1] - total[..., :-1]) * -np.expm1(-np.maximum(np.diff(total), 0.0))
    by_cause = np.cumsum(np.nan_to_num(claims / claims.sum(axis=0) * failures), axis=-1)
    reached = np.take_along_axis(by_cause, places[None], axis=-1)
    return np.nan_to_num(reached / reached.sum(axis=0), nan=1 / len(laws))


def _side_by_side(jets: Sequence[Jet]) -> Jet:
    """The sum of jets that are each by another law's links, as one by the links of all."""
    gradient = np.concatenate([jet.gradient for jet in jets], axis=-1)
    parts = [np.sum([jet.value for jet in jets], axis=0), gradient]
    if jets[0].order == 2:
        hessian, first = np.zeros(gradient.shape + gradient.shape[-1:]), 0
        for jet in jets:
            own = slice(first, first + jet.gradient.shape[-1])
            hessian[..., own, own], first = jet.hessian, own.stop
        parts.append(hessian)
    return Jet(*parts)


def _integral(laws: Sequence[Law], cause: int, given: Array, times: Array, order: int) -> Jet:
    """The incidence by Gauss's rule alone, which is less precise than the shares are, but has exact derivatives."""
    edges, places = _edges(laws, log_of(given), log_of(times))
    starts_at_zero, upper = np.isinf(edges[..., :-1]), edges[..., 1:]
    # Near time 0, H is a power of time. That tells how far back the first panel must reach.
    power = laws[cause].family.evaluate("log_cumulative", upper, laws[cause].links, 1)[-1]
    width = np.where(starts_at_zero, _FIRST_PANEL / power, np.diff(edges))[..., None]
    nodes = (upper[..., None] - width * _NODES).reshape(*upper.shape[:-1], -1)
    terms = [cumulative_at(law, given, order) - form_at(law, "cumulative", nodes, order) for law in laws]
    terms[cause] += form_at(laws[cause], "log_hazard", nodes, order)
    log_density = _side_by_side(terms)
    masses = np.exp(log_density.value + nodes) * (width * _WEIGHTS).reshape(nodes.shape)
    sums = []
    for part in log_density.through(masses, masses, masses).parts:
        part[~(masses > 0)] = 0.0
        last_nodes = (len(_NODES) * (places + 1) - 1).reshape(places.shape + (1,) * (part.ndim - places.ndim))
        sums.append(np.take_along_axis(part.cumsum(nodes.ndim - 1), last_nodes, nodes.ndim - 1))
    return Jet(*sums)


@dataclass(frozen=True, eq=False)
class Competing(Query):
    """With which="cdf", the incidence of the cause at that position; with "survival", the chance of escaping all."""

    cause: int | None = None

    def unbounded(self, *laws: Law) -> Array:
        alone = Query("cumhazard", self.at, self.given, self.is_single)
        log_total = np.logaddexp.reduce(np.broadcast_arrays(*(alone.unbounded(law) for law in laws)))
        if self.cause is None:
            return log_total
        share = _shares_of_failures(laws, log_of(self.given), log_of(self.at))[self.cause]
        # As a share of the exact total, the incidences and the survival sum to 1.
        incidence = share * -np.expm1(-np.exp(log_total))
        return np.log(-np.log1p(-incidence))

    def jet(self, laws: Sequence[Law], order: int) -> Jet | None:
        z = self.unbounded(*laws)
        if self.cause is not None:
            log_incidence = _integral(laws, self.cause, self.given, self.at, order).log()
            return (-log_incidence.with_value(np.log(self.natural(z))).log_one_minus_exp()).log().with_value(z)
        if np.isinf(self.at).any():
            return None
        spent = [cumulative_at(law, self.at, order) - cumulative_at(law, self.given, order) for law in laws]
        return _side_by_side(spent).log().with_value(z)
