"""A fit's parameters with errors, intervals and tests: as programs read them, and as a summary prints them."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from nhsurv._types import Array
from nhsurv.estimation.fit import Fit
from nhsurv.inference.intervals.estimates import Estimate
from nhsurv.inference.permits import BAND, PROFILE
from nhsurv.inference.profile.parameter_profile import link_intervals
from nhsurv.inference.quantities.cohort import ANYONE
from nhsurv.inference.quantities.frailties import kendalls_tau
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.question import Question
from nhsurv.model.entry import Entry
from nhsurv.model.specification import Specification

Limits = Mapping[str, tuple[float, float]]  # on the link scale, by name

COLUMNS = ["value", "se", "lower", "upper"]
MEDIAN = "median"
_MOST_PROFILED = 30  # parameters; of more, only the unidentified are, or a summary would take long
_CONSTANT = 0.01  # a combination of two links is identified if it moves less than this along a flat direction


def is_extension(specification: Specification, entry: Entry) -> bool:
    """Whether it is a cured share or a frailty variance, whose value of interest, 0, is the end of its range."""
    return entry.parameter is not None and entry.block not in specification.family.parameter_names


def _profiles(fit: Fit, weights: Mapping[str, Array], alpha: float) -> dict[str, tuple[float, float]]:
    if not weights or not PROFILE.permits(fit):
        return {}
    return dict(
        zip(weights, map(tuple, link_intervals(fit, np.array(list(weights.values())), alpha).tolist()), strict=True)
    )


def _links(fit: Fit, chosen: Sequence[bool] | Array) -> dict[str, Array]:
    """Some of the estimated parameters, as combinations of the vector."""
    units = np.eye(len(fit.point))[fit.specification.free]
    return {entry.name: unit for entry, unit, is_chosen in zip(fit.estimated, units, chosen, strict=True) if is_chosen}


def profiled_extensions(fit: Fit, alpha: float) -> Limits:
    """The profile limits of cured shares and of a frailty variance, because Wald's can never reach 0."""
    return _profiles(fit, _links(fit, [is_extension(fit.specification, each) for each in fit.estimated]), alpha)


def _identified_pairs(fit: Fit) -> dict[str, Array]:
    """The products and ratios of unidentified parameters that the data do determine, as combinations of the vector."""
    entries, units, pairs = fit.specification.entries, np.eye(len(fit.point)), {}
    flat, paired = fit.coordinates.jacobian(fit.point) @ fit.flat, set[int]()
    positive = [
        i for i in map(int, np.flatnonzero(fit.unidentified)) if getattr(entries[i].parameter, "link", "log") == "log"
    ]
    for one, two in combinations((i for i in positive if not entries[i].is_coefficient), 2):
        names = [f"exp({entries[i].name})" if entries[i].parameter is None else entries[i].name for i in (one, two)]
        for sign, operator in ((1, "*"), (-1, "/")):
            weights = units[one] + sign * units[two]
            is_constant = np.linalg.norm(weights @ flat) < _CONSTANT * np.linalg.norm(flat[one])
            if is_constant and two not in paired and BAND.permits(fit):
                pairs[operator.join(names)] = weights
                paired.add(two)
    return pairs


def _median(fit: Fit) -> Estimate | None:
    """Of a model without covariates, unless one of its own parameters has that name."""
    if fit.specification.blocks or MEDIAN in fit.specification.family.parameter_names or not BAND.permits(fit):
        return None
    interval = None if PROFILE.permits(fit) else "wald"
    return Estimate(Question([fit], [ANYONE], Query.read("median")), interval=interval)


def profiled(fit: Fit, alpha: float) -> dict[str, tuple[float, float]]:
    """Every limit that a summary takes from the profile likelihood. They are kept for when the data are removed."""
    chosen = np.array([is_extension(fit.specification, entry) for entry in fit.estimated], dtype=bool)
    if fit.is_near_limit:
        lost = fit.unidentified[fit.specification.free]
        chosen |= (lost & (lost.cumsum() <= _MOST_PROFILED)) | (fit.k <= _MOST_PROFILED)
    limits = _profiles(fit, _links(fit, chosen) | _identified_pairs(fit), alpha)
    if (median := _median(fit)) and median.method == "profile":
        lower, upper = median.limits(alpha)
        limits[MEDIAN] = lower.item(), upper.item()
    return limits


def _slopes(fit: Fit, positions: Sequence[int] | Array) -> Array:
    pairs = ((fit.specification.entries[index].parameter, fit.vector[index]) for index in positions)
    return np.array([1.0 if parameter is None else parameter.link_slope(link) for parameter, link in pairs])


def natural_covariance(fit: Fit, positions: Sequence[int]) -> Array:
    slopes = _slopes(fit, positions)
    with np.errstate(all="ignore"):
        return fit.covariance[np.ix_(positions, positions)] * np.outer(slopes, slopes)


def link_limits(fit: Fit, positions: Sequence[int] | Array, wald: Array, known: Limits) -> Array:
    """`wald` has these positions' limits, which `known` replace."""
    names = (fit.specification.entries[index].name for index in positions)
    return np.reshape([known.get(name, ends) for name, ends in zip(names, wald, strict=True)], (-1, 2))


def natural_estimates(fit: Fit, positions: Sequence[int] | Array, wald: Array, known: Limits) -> pd.DataFrame:
    """The `COLUMNS` by name, with the limits of `link_limits`."""
    entries, values = [fit.specification.entries[index] for index in positions], fit.values()
    ends = zip(entries, link_limits(fit, positions, wald, known), strict=True)
    limits = np.reshape([np.sort(entry.natural(links)) for entry, links in ends], (-1, 2))
    with np.errstate(all="ignore"):
        errors = fit.standard_errors[list(positions)] * np.abs(_slopes(fit, positions))
    names = [entry.name for entry in entries]
    return pd.DataFrame(np.column_stack([[values[name] for name in names], errors, limits]), names, COLUMNS)


def in_words(fit: Fit, positions: Sequence[int] | Array, values: Array, *, scale: str = "natural") -> list[float | str]:
    """Estimates as a summary prints them. One that ran off shows where to, on the "natural", "link" or "exp" scale."""
    cells: list[float | str] = []
    for index, value in zip(positions, values, strict=True):
        end = fit.runoff[index] * np.inf if fit.runoff[index] else np.nan
        if scale == "natural":
            end = fit.specification.entries[index].natural(end)
        elif scale == "exp":
            end = np.exp(end)
        cells.append(value if not fit.unidentified[index] else "not identified" if np.isnan(end) else f"-> {end:g}")
    return cells


def _derived_rows(fit: Fit, alpha: float, known: Limits, law: Any) -> dict[str, list[float]]:
    specification, rows, score = fit.specification, {}, law.ppf([alpha / 2, 1 - alpha / 2])
    for name, weights in _identified_pairs(fit).items():
        value, slopes = np.exp(weights @ fit.vector), weights @ fit.coordinates.jacobian(fit.point)
        error = np.sqrt(slopes @ fit.point_covariance @ slopes)
        rows[name] = [value, value * error, *np.exp(known.get(name, np.log(value) + score * error))]
    own = specification.baselines[0, : len(specification.family.parameters)]
    has_one_law = len(specification.baselines) == 1 and not specification.has_intercept
    is_plain = has_one_law and not (fit.is_near_limit or fit.flat.size)
    for derived in specification.family.customary if is_plain else ():
        link, gradient = derived.link_and_gradient(list(fit.vector[own]))
        error = np.sqrt(fit.covariance_of((gradient @ np.eye(len(fit.point))[own])[None]).item()) or np.nan
        natural = derived.parameter.from_link
        rows[derived.parameter.name] = [
            natural(link),
            error * derived.parameter.link_slope(link),
            *natural(link + score * error),
        ]
    if median := _median(fit):
        limits = known[MEDIAN] if MEDIAN in known else np.ravel(median.limits(alpha))
        rows[MEDIAN] = [median.value.item(), np.nan_to_num(median.se.item(), nan=np.nan, posinf=np.nan), *limits]
    return rows


def printed_estimates(fit: Fit, positions: Sequence[int] | Array, wald: Array, known: Limits) -> pd.DataFrame:
    """`natural_estimates` with their values `in_words`."""
    table = natural_estimates(fit, positions, wald, known)
    return table.assign(value=pd.Series(in_words(fit, positions, table["value"].to_numpy()), table.index, dtype=object))


def derived_estimates(fit: Fit, alpha: float, known: Limits, law: Any = stats.norm) -> pd.DataFrame:
    """What a summary adds to the parameters, in the same columns.

    That is: the combinations that are identified where the parameters are not; the family's customary parameters; the
    median of a model without covariates; and Kendall's tau under a frailty. `law` is that of Wald's statistics.
    """
    with np.errstate(all="ignore"):
        rows: dict[str, list] = _derived_rows(fit, alpha, known, law)
    if fit.specification.frailty:
        ((value, error, *limits),) = natural_estimates(fit, [-1], fit.interval(alpha)[-1:], known).to_numpy()
        tau = kendalls_tau(value) if not fit.unidentified[-1] else "-> 0" if fit.runoff[-1] < 0 else "not identified"
        rows["Kendall's tau"] = [tau, 2 * error / (value + 2) ** 2, *map(kendalls_tau, limits)]
    return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS)


def stacked(*tables: pd.DataFrame) -> pd.DataFrame:
    """Tables with the `COLUMNS`, one under the other."""
    names = [name for table in tables for name in table.index]
    return pd.DataFrame(np.vstack([table.to_numpy(object) for table in tables]), names, COLUMNS)


def wald_tests(fit: Fit, positions: Sequence[int] | Array) -> tuple[Array, Array]:
    """z and the log of its p-value, for the hypotheses that each of these links is 0."""
    with np.errstate(all="ignore"):
        z = fit.vector[positions] / fit.standard_errors[positions]
    return z, np.log(2) + special.log_ndtr(-np.abs(z))
