"""A fit's parameters with errors, intervals and tests: as programs read them, and as a summary prints them."""

from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from nhsurv._types import Array
from nhsurv.estimation.fit import Fit, KeptIntervals
from nhsurv.families.parameter import Parameter
from nhsurv.inference.intervals.estimates import Estimate
from nhsurv.inference.intervals.parameters import ParameterIntervals, Positions, Target
from nhsurv.inference.permits import BAND
from nhsurv.inference.quantities.cohort import ANYONE
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.question import Question
from nhsurv.model.entry import Entry
from nhsurv.model.specification import Specification

COLUMNS = ["value", "se", "lower", "upper"]
_MEDIAN = "median"
_USUAL_ALPHA = 0.05
_CONSTANT = 0.01  # a combination of two links is identified if it moves less than this along a flat direction


def is_extension(specification: Specification, entry: Entry) -> bool:
    """Whether it is a cured share or a frailty variance, whose value of interest, 0, is the end of its range."""
    return entry.parameter is not None and entry.block not in specification.family.parameter_names


def _has_a_null(specification: Specification, entry: Entry) -> bool:
    """Whether a link of 0 is a hypothesis of interest. That of a rate or of a spline depends on the unit of time."""
    depends_on_unit = entry.parameter is not None and (entry.parameter.rate or entry.parameter.generic is not None)
    return not (depends_on_unit or is_extension(specification, entry))


def printed_tests(intervals: ParameterIntervals, positions: Positions) -> tuple[Array, Array]:
    """z and the log of its p-value, or NaN for a parameter that has no null value."""
    specification = intervals.fit.specification
    entries = (specification.layout.entries[index] for index in positions)
    is_tested = [_has_a_null(specification, each) for each in entries]
    tests, tested = np.full((2, len(positions)), np.nan), np.compress(is_tested, positions)
    tests[:, is_tested] = intervals.scores(tested), intervals.log_pvalues(tested)
    return tests[0], tests[1]


def _slopes(fit: Fit, positions: Positions) -> Array:
    pairs = ((fit.layout.entries[index].parameter, fit.vector[index]) for index in positions)
    return np.array([1.0 if parameter is None else parameter.link_slope(link) for parameter, link in pairs])


def natural_covariance(fit: Fit, positions: Sequence[int]) -> Array:
    slopes = _slopes(fit, positions)
    with np.errstate(all="ignore"):
        return fit.covariance[np.ix_(positions, positions)] * np.outer(slopes, slopes)


def natural_estimates(intervals: ParameterIntervals, positions: Positions, alpha: float) -> pd.DataFrame:
    """The `COLUMNS` by name."""
    fit = intervals.fit
    entries, values = [fit.layout.entries[index] for index in positions], fit.values()
    ends = zip(entries, intervals.limits(positions, alpha), strict=True)
    limits = np.reshape([np.sort(entry.natural(links)) for entry, links in ends], (-1, 2))
    with np.errstate(all="ignore"):
        errors = fit.standard_errors[list(positions)] * np.abs(_slopes(fit, positions))
    names = [entry.name for entry in entries]
    return pd.DataFrame(np.column_stack([[values[name] for name in names], errors, limits]), names, COLUMNS)


def _in_words(fit: Fit, positions: Positions, values: pd.Series, ends: Iterable[float]) -> Array:
    """Estimates as a summary prints them. One that ran off shows its end, on the same scale."""
    words = ["not identified" if np.isnan(end) else f"-> {end:g}" for end in ends]
    return np.where(fit.unidentified[positions], np.array(words, dtype=object), values)


def runoff_ends(fit: Fit) -> Array:
    """The infinity to which each link ran off, or NaN."""
    return np.where(fit.runoff, np.copysign(np.inf, fit.runoff), np.nan)


def printed_estimates(intervals: ParameterIntervals, positions: Positions, alpha: float) -> pd.DataFrame:
    """`natural_estimates`, with words for those that are not identified."""
    fit, table, links = intervals.fit, natural_estimates(intervals, positions, alpha), runoff_ends(intervals.fit)
    ends = [float(fit.layout.entries[index].natural(links[index])) for index in positions]
    return table.assign(value=_in_words(fit, positions, table["value"], ends))


def link_estimates(intervals: ParameterIntervals, positions: Array, alpha: float, *, printed: bool) -> pd.DataFrame:
    """The `COLUMNS` on the link scale, and as ratios "exp value", "exp lower" and "exp upper"."""
    fit, ends = intervals.fit, runoff_ends(intervals.fit)[positions]
    columns = fit.vector[positions], fit.standard_errors[positions], intervals.limits(positions, alpha)
    table = pd.DataFrame(np.column_stack(columns), columns=COLUMNS)
    with np.errstate(over="ignore"):
        table = table.join(table.drop(columns="se").apply(np.exp).add_prefix("exp "))
    if printed:
        table["value"] = _in_words(fit, positions, table["value"], ends)
        table["exp value"] = _in_words(fit, positions, table["exp value"], np.exp(ends))
    return table


def _identified_pairs(fit: Fit) -> dict[str, Array]:
    """The products and ratios of unidentified parameters that the data do determine, as combinations of the vector."""
    entries, units, pairs = fit.layout.entries, np.eye(len(fit.point)), {}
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


def _functions_of_parameters(intervals: ParameterIntervals, alpha: float) -> dict[str, list]:
    fit, layout = intervals.fit, intervals.fit.layout
    has_one_law = len(layout.baselines) == 1 and not layout.has_intercept
    customary = layout.family.customary if has_one_law and not (fit.is_near_limit or fit.flat.size) else ()
    pairs = _identified_pairs(fit)
    # A covariate may be called like a customary parameter.
    targets: dict[str, Target] = pairs | {f"customary {each.parameter.name}": each for each in customary}
    parameters = [*map(Parameter, pairs), *(each.parameter for each in customary)]
    estimates = zip(parameters, *intervals.wald(targets.values()), intervals.limits_of(targets, alpha), strict=True)
    return {
        each.name: [each.from_link(link), error * each.link_slope(link), *each.from_link(limits)]
        if error != 0
        else [each.from_link(link), np.nan, np.nan, np.nan]
        for each, link, error, limits in estimates
    }


def _median(intervals: ParameterIntervals, alpha: float) -> list[float]:
    median = Estimate(Question([intervals.fit], [ANYONE], Query.read("median")), interval=intervals.interval)
    known = intervals.found.limits.setdefault(intervals.score_for(alpha), {})
    if _MEDIAN not in known:
        known[_MEDIAN] = np.ravel(median.limits(alpha)).tolist()
    return [median.value.item(), np.nan_to_num(median.se.item(), nan=np.nan, posinf=np.nan), *known[_MEDIAN]]


def _kendalls_tau(intervals: ParameterIntervals, alpha: float) -> list:
    """Between two lifetimes of one group, θ/(θ + 2)."""
    fit = intervals.fit
    ((variance, error, *limits),) = natural_estimates(intervals, [len(fit.point) - 1], alpha).to_numpy()
    tau, lower, upper = (1 - 2 / (each + 2) for each in (variance, *limits))
    if fit.unidentified[-1]:
        tau = "-> 0" if fit.runoff[-1] < 0 else "not identified"
    return [tau, 2 * error / (variance + 2) ** 2, lower, upper]


def printed_baseline(intervals: ParameterIntervals, positions: Positions, alpha: float) -> pd.DataFrame:
    """`printed_estimates`, and under them what a summary adds.

    That is: the combinations that are identified where the parameters are not; the family's customary parameters; the
    median of a model without covariates; and Kendall's tau under a frailty.
    """
    fit, specification = intervals.fit, intervals.fit.specification
    parameters = printed_estimates(intervals, positions, alpha).astype(object)
    with np.errstate(all="ignore"):
        rows = _functions_of_parameters(intervals, alpha)
    has_a_median = BAND.permits(fit) and not (specification.blocks or fit.diagnosis.known_from)
    if has_a_median and _MEDIAN not in specification.family.parameter_names:
        rows[_MEDIAN] = _median(intervals, alpha)
    if specification.frailty:
        rows["Kendall's tau"] = _kendalls_tau(intervals, alpha)
    return pd.concat([parameters, pd.DataFrame(rows.values(), list(rows), COLUMNS, dtype=object)])


def worth_keeping(intervals: ParameterIntervals) -> KeptIntervals:
    """The tests and the 95% intervals of a summary, and any others that were asked for, for when the data are gone."""
    free = intervals.fit.layout.free
    intervals.limits(free, _USUAL_ALPHA)
    intervals.scores(free)
    printed_baseline(intervals, [], _USUAL_ALPHA)
    return intervals.found
