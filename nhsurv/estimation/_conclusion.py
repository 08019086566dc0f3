"""From where the search ended to a fit with its diagnosis. `conclude` follows "The diagnosis" in docs/method.md."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nhsurv._errors import ConvergenceError
from nhsurv._types import Array
from nhsurv.estimation._at_limit import Ending
from nhsurv.estimation._problem import Problem
from nhsurv.estimation.diagnosis import Findings, Maximum, describe
from nhsurv.estimation.fit import Fit
from nhsurv.families.definition import Limit
from nhsurv.model.specification import Specification
from nhsurv.search.effort import NEGLIGIBLE_GAIN, RIVAL_MARGIN, Effort
from nhsurv.search.mixtures import events_by_part
from nhsurv.search.peaks import Peaks

_DISTINCT = 1e-3  # peaks closer than this in log-likelihood are not told apart
_EVENTS_PER_PARAMETER = 5  # with fewer, chance clusters of times often outrank a true part
_BARELY_BOUNDED = 4.0  # a standard error of a link, at which a Wald interval spans a factor of six million
_HUGE_EFFECT = 3.0  # a factor of 20 for each standard deviation of a covariate
_SLOW = 40.0  # a distance on the link scale by which an ordinary limit has long been reached
_JUST_UPHILL = 1e-3  # on the link scale; a search that a border has stopped is far nearer to it

_TOUCHES_ZERO = Limit("a spline whose hazard touches 0", "without that constraint its hazard would be negative there")

# The log-likelihood of a limiting model, or None if it cannot be fitted.
LimitFitter = Callable[[Problem, Limit], float | None]


def _failure(family: str, effort: Effort, found_a_start: bool) -> ConvergenceError:
    if not found_a_start:
        return ConvergenceError(
            f"The likelihood of {family} is zero or undefined at every start. Check the fixed values and the offset "
            "against the unit of time, or pass a start."
        )
    if effort.iterations is not None:
        return ConvergenceError(
            f"The fit of {family} did not converge in {effort.iterations} iterations. Raise maxiter, or leave it out."
        )
    return ConvergenceError(
        f"The fit of {family} did not converge. Look for extreme times or covariates, hold a shape with fixed=, or "
        "use a family with fewer parameters."
    )


def _maximum(problem: Problem, peaks: Peaks, lane: int) -> tuple[str, Array, float, Array, Array]:
    """The status, point and value; the inverse information; and the unidentified directions, as columns."""
    lanes, free = peaks.lanes, problem.specification.layout.free
    point, value = lanes.point[lane].copy(), float(lanes.value[lane])
    model, is_on_constraint = peaks.quadratic, problem.is_on_constraint(point)
    if is_on_constraint:  # which bears what is left of the slope, so that it is no sign of a ridge
        model = replace(model, newton=0 * model.newton, gains=0 * model.gains)
    within, outward = model.split(lane, lanes.hessian[lane], peaks.tolerance)
    if lanes.edge[lane]:
        status, within, outward = "edge", np.full_like(within, np.nan), np.eye(len(free))
    elif outward.size:
        status = "limit"
    else:
        # The last Newton step is far too short to need checking, and it squares the error.
        status, step = "converged", within @ lanes.gradient[lane] * (not is_on_constraint)
        point[free] += step
        value += float(step @ lanes.gradient[lane]) / 2
    inverse = np.zeros((len(point), len(point)))
    inverse[free[:, None], free] = within / problem.unit
    return status, point, value * problem.unit, inverse, np.eye(len(point))[:, free] @ outward


def _is_at_a_border(problem: Problem, point: Array, gradient: Array, is_stalled: bool) -> bool:
    """Whether the law or its likelihood is undefined just uphill, as a user's generator is where it stops rising."""
    model, uphill = problem.objective.specification, point.copy()
    uphill[model.layout.free] += _JUST_UPHILL * np.sign(gradient)
    if problem.is_on_constraint(uphill):  # the family's own border, as a spline's, up to which a fit may go
        return False
    laws = (
        model.slots.log_cumulative(rows.times[0], model.layout.links(uphill, rows.designs)) for rows in problem.groups
    )
    is_blocked = is_stalled and np.isnan(problem.objective(uphill[None], order=0)[0][0])
    return bool(is_blocked) or any(np.isnan(each).any() for each in laws)


def _rivals(problem: Problem, peaks: Peaks, own: range) -> list[Maximum]:
    lanes = peaks.lanes
    return [
        Maximum(
            float(lanes.value[lane] * problem.unit),
            problem.specification.layout.values(problem.coordinates.to_vector(lanes.point[lane])),
            "limit" if peaks.quadratic[lane].irregular(peaks.tolerance) else "converged",
        )
        for lane in own[1:]
        if lanes.at_peak[lane]
        and lanes.value[own[0]] - RIVAL_MARGIN <= lanes.value[lane] < lanes.value[lane - 1] - _DISTINCT
    ]


def _barely_bounded(problem: Problem, inverse: Array) -> dict[str, float]:
    """The parameters whose links have a huge standard error, at the centre of the covariates."""
    layout = problem.specification.layout
    errors = {layout.entries[index]: np.sqrt(inverse[index, index]) for index in layout.free}
    # A parameter that is its own link has a scale that we cannot know.
    linked = (entry for entry in errors if entry.parameter and entry.parameter.link != "identity")
    return {entry.name: float(errors[entry]) for entry in linked if errors[entry] > _BARELY_BOUNDED}


def _small_part(problem: Problem, point: Array) -> tuple[int, float] | None:
    """The number of a mixture's part that rests on few events, and how many those are."""
    parts = problem.specification.family.parts
    if not parts or problem.specification.method != "mle":
        return None
    events = events_by_part(problem.objective.specification, problem.groups, point)
    part = int(np.argmin(events))
    return (part + 1, events[part]) if events[part] < _EVENTS_PER_PARAMETER * len(parts[part].parameters) else None


def _cancelling(specification: Specification, point: Array) -> list[str]:
    """The covariates with huge effects both on the hazard and on a rate."""
    if not specification.is_general_hazard:
        return []
    layout = specification.layout
    huge = [layout.entries[index] for index in layout.coefficients if abs(point[index]) > _HUGE_EFFECT]
    rates = {specification.blocks[block].target for block in specification.blocks_on_rates}
    on_rates = {entry.column for entry in huge if entry.block in rates}
    return [entry.column for entry in huge if entry.block == "main" and entry.column in on_rates]


def _what_ran_off(findings: Findings, ending: Ending) -> Findings:
    specification, moves, coefficients = ending.problem.specification, {}, []
    layout = specification.layout
    for index in layout.free[ending.unidentified[layout.free]]:
        entry, side = layout.entries[index], ending.runoff[index]
        if entry.is_coefficient:
            coefficients.append(entry.name)
        else:
            moves[entry.name] = f"{entry.natural(side * np.inf):g}" if side else ""
    return replace(
        findings,
        moves=moves,
        coefficients=coefficients,
        limit=ending.limit() if findings.status == "limit" else None,
        vanished=ending.vanished(),
        no_excess=ending.has_no_excess(),
        is_truncated=ending.is_lost_in_truncation(),
        empty_strata=ending.strata_without_events(),
        empty_levels=ending.levels_without_events() if findings.status == "limit" else [],
    )


def _has_checked_name(problem: Problem) -> bool:
    """Whether the family's table of limits holds as it stands. It was drawn up for plain rows and plain models."""
    specification = problem.specification
    is_changed = specification.layout.has_intercept or specification.is_extended or specification.fixed
    # In a mixture, parts that coincide can pass for a share of 0.
    is_plain = not (is_changed or specification.family.parts) and all(block.is_main for block in specification.blocks)
    return is_plain and not any(group.late or group.extras for group in problem.groups)


def _with_limiting_fit(findings: Findings, log_likelihood: float | None, is_slow: bool) -> Findings:
    """Check the model that is named for the fit's direction against that model's own fit."""
    assert findings.limit is not None
    gain = None if log_likelihood is None else log_likelihood - findings.log_likelihood
    if gain is not None and gain < -NEGLIGIBLE_GAIN:
        return replace(findings, limit=None)  # the fit tends to some other model, which has no name
    if gain is None or (gain > NEGLIGIBLE_GAIN and not is_slow):  # the named family is larger than the limit
        findings = replace(findings, limit=replace(findings.limit, instead=""))
    return replace(findings, limiting_log_likelihood=log_likelihood, is_slow=is_slow)


def conclude(problem: Problem, peaks: Peaks, sample: int, effort: Effort, fit_limit: LimitFitter) -> Fit | ValueError:
    """The fit from one sample's lanes, which come best first."""
    specification, lanes, own = problem.specification, peaks.lanes, peaks.of(sample)
    if not own or lanes.under_way[own[0]]:
        return _failure(specification.family.name, effort, bool(own))
    status, point, value, inverse, flat = _maximum(problem, peaks, own[0])
    is_stalled = peaks.quadratic.stalled(peaks.tolerance)[own[0]]
    if status == "limit" and _is_at_a_border(problem, point, lanes.gradient[own[0]], is_stalled):
        return ConvergenceError(
            f"The likelihood of {specification.family.name} rises up to parameters beyond which its formula is no "
            "distribution function. Write a bounded parameter through a positive one, such as a/(1 + a), or hold it."
        )
    edge_above = status != "edge" and bool(lanes.edge[own[-1]] and lanes.value[own[-1]] > lanes.value[own[0]])
    rivals, cancelling = _rivals(problem, peaks, own), _cancelling(specification, point)
    findings = Findings(specification, status, value, rivals, edge_above, cancelling=cancelling)

    runoff, origin = np.zeros(len(point), int), peaks.origin[sample]
    if status == "converged":
        findings = replace(
            findings, barely_bounded=_barely_bounded(problem, inverse), small_part=_small_part(problem, point)
        )
    else:
        ending = Ending.at(problem, point, flat, origin)
        findings, runoff = _what_ran_off(findings, ending), ending.runoff
        distance = np.abs(point - origin)[specification.layout.free].max()
        is_slow = distance > _SLOW or peaks.quadratic.pinned[own[0]].any()
        if findings.limit and (is_slow or not _has_checked_name(problem)):
            findings = _with_limiting_fit(findings, fit_limit(problem, findings.limit), is_slow)
        if status == "edge":
            findings = replace(findings, edge_strata=ending.strata_with_edges(origin))
        else:
            findings = replace(findings, known_from=ending.known_from(flat))
    if status != "edge" and problem.is_on_constraint(point):
        findings = replace(findings, status="limit", limit=findings.limit or _TOUCHES_ZERO, is_on_constraint=True)
        findings = replace(findings, known_from=Ending.at(problem, point, flat, origin).known_from(flat))

    if problem.objective.penalty:
        # A penalty biases the estimates, so the curvature gives no standard errors.
        point = problem.objective.penalty.snapped(point)
        value = problem.log_likelihood(problem.coordinates.to_vector(point))
        inverse, findings = inverse * np.nan, replace(findings, rivals=[], barely_bounded={})
    return problem.fit(point, value, inverse, flat, describe(findings), runoff, int(lanes.iterations[own[0]]))
