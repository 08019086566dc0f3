"""The mean time lived between two times, for many laws at once and with exact derivatives.

A fixed Gauss rule in panels between each law's own quantiles serves nearly every law. A value that it does not
resolve is left to the adaptive integral.
"""

import numpy as np
from numpy.polynomial import legendre

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.distributions.integrals import log_time_alive
from nhsurv.distributions.law import Law, log_of
from nhsurv.families.extensions import CURE
from nhsurv.inference.quantities._forms import cumulative_at, form_at
from nhsurv.inference.quantities._interpolation import over_rows
from nhsurv.model.blocks import row_chunks

# log H at the panels' ends, among those who are alive at the start and will fail. Before the first, S is 1.
_LEVELS = np.array([-25.0, -13, -7.5, -4, -2, -0.6, 0.5, 1.4, 2.2, 3, 3.8, 4.7, 5.7, 7, 9, 13, 20])
_BEFORE_END = np.array([22.0, 14.0, 6.0, 2.0, 0.0])  # more ends, in log time before the horizon and the peak of t·S
_VALUE_RULE, _DERIVATIVE_RULE = legendre.leggauss(12), legendre.leggauss(8)
# A panel's last two Legendre coefficients. The rule's error is about the square of their share of the integral.
_LAST_COEFFICIENTS = legendre.legvander(_VALUE_RULE[0], 11)[:, -2:] * [10.5, 11.5]
_RESOLVED = 3e-5
_DIED_OUT = 25.0  # a fall in the log of the integrand
_REMOTE = 1e4  # from this H at the start, H(t) − H(start) loses digits that the derivatives need
_NONE_CURED = np.log(1e-6)  # a smaller cured share is a fit's way to say 0, and leaves the plain family's mean
_LARGEST_LOG = 709.0
_LAWS_AT_ONCE = 64  # keeps the nodes in the cache


def time_alive(law: Law, start: Array, end: Array, order: int) -> Jet:
    """log ∫ S(t)/S(start) dt from start to end, for links (…, rows, 1). Derivatives that it cannot give are NaN."""
    if len(start) == 1 and len(end) == 1:
        return over_rows(lambda some: _for_each(some, start, end, order), law)
    return _for_each(law, start, end, order)


def _for_each(law: Law, start: Array, end: Array, order: int) -> Jet:
    shape = np.broadcast(start, end, *law.links).shape
    start, end, *links = (np.broadcast_to(each, shape).reshape(-1, 1) for each in (start, end, *law.links))
    law = Law(law.family, links)
    spent = np.exp(law.log_cumulative(start))
    log_cured = spent - np.exp(law.log_cumulative(np.inf))
    none_cured = _NONE_CURED if CURE in law.family.parameter_names else -np.inf
    vanishing = np.isinf(end) & np.isfinite(log_cured) & (log_cured < none_cured)
    if vanishing.any():
        end = np.where(vanishing, np.exp(law.log_time(np.log(spent - log_cured - np.log(2)))), end)

    result, resolved = Jet.zeros((len(start),), len(links), order), np.ones(len(start), dtype=bool)
    endless = (np.isinf(end) & (log_cured > none_cured))[:, 0]
    result.value[:] = np.select([np.isnan(spent + end)[:, 0], endless], [np.nan, np.inf], -np.inf)
    wanted = np.flatnonzero((end > start)[:, 0] & (result.value == -np.inf))
    ends = _panel_ends(law[wanted], start[wanted], end[wanted], spent[wanted])
    for chunk in row_chunks(len(wanted), _LAWS_AT_ONCE):
        cells = wanted[chunk]
        result[cells], resolved[cells] = _integrate(law[cells], start[cells], end[cells], ends[chunk], order)
    remote = (spent > _REMOTE)[:, 0]
    for part in result.parts[1:]:
        part[remote] = np.nan
    redo = remote | ~resolved
    if redo.any():
        result.value[redo] = log_time_alive(law[redo], start[redo], end[redo])[:, 0]
    return result.reshape(*shape)


def _panel_ends(law: Law, start: Array, end: Array, spent: Array) -> Array:
    quantiles = law.log_time_of_failures(_LEVELS, np.log(spent))
    # A user's formula ends where time overflows; so do the quantiles of its tail.
    quantiles = np.nan_to_num(quantiles, nan=_LARGEST_LOG, posinf=_LARGEST_LOG, neginf=-_LARGEST_LOG)
    last = np.where(np.isinf(end), quantiles.max(axis=1, keepdims=True), log_of(end))
    first = np.clip(quantiles[:, :1], log_of(start), last)
    near_end = last - _BEFORE_END * np.isfinite(end)
    # Where a share fails all but at once, the quantiles before the peak are too far off to bound its rising side.
    quantiles = np.minimum(quantiles, last)
    peak = np.take_along_axis(quantiles, (quantiles - np.exp(_LEVELS)).argmax(axis=1, keepdims=True), axis=1)
    return np.clip(np.sort(np.hstack([quantiles, near_end, peak - _BEFORE_END]), axis=1), first, last)


def _integrate(law: Law, start: Array, end: Array, ends: Array, order: int) -> tuple[Jet, Array]:
    """The jet for a column of laws, and whether each value is resolved. Derivatives need less, and always are."""
    nodes, weights = _DERIVATIVE_RULE if order else _VALUE_RULE
    half_widths = np.diff(ends) / 2
    used = np.union1d([0], np.flatnonzero(half_widths.any(axis=0)))
    lefts, half_widths = ends[:, :-1][:, used, None], half_widths[:, used, None]
    log_times = (lefts + half_widths * (1 + nodes)).reshape(len(ends), -1)
    log_survival = -form_at(law, "cumulative", log_times, order)
    if start.any():
        log_survival += cumulative_at(law, start, order)
    log_weights = np.log(half_widths * weights).reshape(log_times.shape) + log_times
    head = np.log(np.maximum(np.exp(ends[:, 0]) - start[:, 0], 0.0))
    total = log_survival.log_sum(1, log_weights).log_add(head)
    if order:
        return total.with_value(np.where(total.value > _LARGEST_LOG, np.inf, total.value)), np.ones(len(ends), bool)
    log_shares = log_survival.value + log_weights - total.value[:, None]
    roughness = np.abs(np.exp(log_shares).reshape(len(ends), -1, len(nodes)) @ _LAST_COEFFICIENTS).sum(axis=(1, 2))
    last_height = ends[:, -1] - law.at("cumulative", ends[:, -1:])[:, 0]
    has_ended = np.isfinite(end[:, 0]) | (last_height < total.value - _DIED_OUT)
    return total, (roughness < _RESOLVED) & has_ended
