"""Estimators other than maximum likelihood, as sums over the rows of a sample without covariates.

Each distance is negated and scaled like a log-likelihood, so that the one search can maximise it and judge its peak.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.calculus.expression import Expression, Operation, Value, derivative, exp, expm1, substituted
from nhsurv.data.rows.sample import EXACT, RIGHT, Sample, from_bounds
from nhsurv.families.definition import LOG_TIME, Definition
from nhsurv.families.steps import log_failed, spent
from nhsurv.model.groups import Group, merge_ties, split


def _log_cumulative(family: Definition) -> Expression:
    return spent(family.curve(LOG_TIME).log_cumulative)


def _squared_gap(family: Definition, share: Value, weight: Value) -> Expression:
    return -weight * (expm1(-exp(_log_cumulative(family))) + share) ** 2


def _anderson_darling(family: Definition, early: Value, late: Value) -> Expression:
    return early * log_failed(_log_cumulative(family)) - late * exp(_log_cumulative(family))


def _right_tail(family: Definition, early: Value, late: Value) -> Expression:
    return -early * expm1(-exp(_log_cumulative(family))) - late * exp(_log_cumulative(family))


def _squared_time_gap(family: Definition, level: Value, weight: Value) -> Expression:
    """The log quantile x solves u(x, θ) = level, with u = log H, so that dx/dθ = −u_θ/u_x."""
    curve = family.curve(LOG_TIME)
    u = curve.log_cumulative
    u_x = exp(curve.log_slope + LOG_TIME)

    def partials(x: Value, level: Value, *links: Value) -> list[Value]:
        at = dict(zip([LOG_TIME, *family.symbols], [x, *links], strict=True))
        return [0.0, *(substituted(-derivative(u, each) / u_x, at) for each in family.symbols)]

    log_quantile = Operation("log_quantile", lambda level, *links: family.log_time(level, links), partials)
    return -weight * (exp(LOG_TIME) - exp(log_quantile(level, *family.symbols))) ** 2


@dataclass(frozen=True)
class Distance:
    term: Callable[[Definition, Value, Value], Expression]  # of one row, from its two constants
    constants: Callable[[Array, int, Array], Sequence[Array | float]]  # from the ranks i, their number n and the times
    scale: float  # gives it about the likelihood's curvature along a third parameter, which is where limits lie


def _levels(i: Array, n: int, times: Array) -> tuple[Array, float]:
    return np.log(-np.log1p(-i / (n + 1))), 1 / (times.var() or 1.0)


DISTANCES = {
    "ls": Distance(_squared_gap, lambda i, n, times: (i / (n + 1), 1.0), 60.0),
    "wls": Distance(_squared_gap, lambda i, n, times: (i / (n + 1), (n + 1) ** 2 / (i * (n - i + 1))), 6.0),
    "cvm": Distance(_squared_gap, lambda i, n, times: ((2 * i - 1) / (2 * n), 1.0), 60.0),
    "ad": Distance(_anderson_darling, lambda i, n, times: ((2 * i - 1) / n, (2 * (n - i) + 1) / n), 6.0),
    "rad": Distance(_right_tail, lambda i, n, times: (2.0, (2 * (n - i) + 1) / n), 15.0),
    "percentile": Distance(_squared_time_gap, _levels, 10.0),
}
METHODS = ("mle", "mps", *DISTANCES)


def _spacings(sample: Sample) -> Sample:
    """Rows whose likelihood is the product of spacings (Cheng and Amin 1983).

    Each spacing is an interval-censored row. A tie counts its density, and a censored row its survival.
    """
    failed = (sample.kind == EXACT) & (sample.counts > 0)
    times, places = np.unique(sample.time[failed], return_inverse=True)
    ties, censored = np.maximum(np.bincount(places, sample.counts[failed]) - 1, 0.0), sample.take(sample.kind == RIGHT)
    lower, upper = np.r_[0.0, times, times, censored.time], np.r_[times, np.inf, times, np.full(len(censored), np.inf)]
    return replace(from_bounds(lower, upper), weights=np.r_[np.ones(len(times) + 1), ties, censored.counts])


def rows_for(method: str, sample: Sample) -> list[Group]:
    """The rows whose sum that method maximises."""
    if not sample.is_right_censored:
        raise DataError(f"method={method!r} has no meaning for left- or interval-censored data. Use 'mle'.")
    if method == "mps":
        spacings = _spacings(sample)
        return [merge_ties(group) for _, group in split(spacings, spacings.counts > 0)]
    if ((sample.kind == RIGHT) & (sample.counts > 0)).any():
        raise DataError(f"method={method!r} needs every time's rank, which censoring hides. Use 'mle' or 'mps'.")
    times = np.sort(sample.one_row_each().time)
    constants = DISTANCES[method].constants(np.arange(1.0, len(times) + 1), len(times), times)
    columns = (np.log(times), *(each + np.zeros(len(times)) for each in constants))
    return [Group(EXACT, False, columns, None, extras=(method, "weight"))]
