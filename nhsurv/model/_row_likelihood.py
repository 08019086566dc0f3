"""The log-likelihood of one row, for each form that a row can have."""

import numpy as np

from nhsurv.calculus.expression import ZERO, Expression, Operation, expm1, log, positive_part, symbol, with_derivatives
from nhsurv.calculus.floats import SAFE_LOG
from nhsurv.calculus.program import Program
from nhsurv.calculus.stable import log_share, logaddexp
from nhsurv.data.rows.sample import EXACT, INTERVAL, LEFT
from nhsurv.families.definition import LOG_TIME, SLACK_TOLERANCE, Definition
from nhsurv.families.steps import Curve, constraints_of
from nhsurv.model.distances import DISTANCES
from nhsurv.model.groups import HAZARD, Form

Slots = tuple[int, ...]

# Further kinds of group, each with a last column s. In the first, s is 1 for an exact row and 0 for a right-censored
# one. In the second, a row is the share s of a log hazard, and for the rest an exposure.
EITHER, POOLED = -1, -3
_SHARE = symbol("share")

# H(t) − H(entry) is rounding noise once H(entry) is this large, and an optimiser would climb the noise.
LARGEST_AT_ENTRY = 1e9
_barrier = Operation("barrier", lambda at: np.where(at < LARGEST_AT_ENTRY, 0.0, -np.inf), lambda y, a: (0.0,))
# Where H is about to overflow, S is 0 beyond doubt; the cap keeps its derivatives at 0 and not at 0·∞.
_capped = Operation("capped", lambda u: np.minimum(u, SAFE_LOG), lambda y, u: (1.0,))

# Where a constraint c falls below the margin, each row pays stiffness·(margin − c)²/2. So a maximum that would break
# the constraint ends within the margin of 0, and no other point is changed at all.
CONSTRAINT_MARGIN, STIFFNESS = SLACK_TOLERANCE / 10, 1e7


def _log_mass(lower: Curve | None, upper: Curve) -> Expression:
    """log P(lower < T ≤ upper | T > lower)."""
    u = upper.log_cumulative
    if lower is not None:
        u = u + log(-expm1(lower.log_cumulative - u))
    return _capped(u) + log_share(_capped(u))


def _from_time_zero(family: Definition, kind: int, columns: dict[str, Expression]) -> Expression:
    """The log probability, or density, of a row that is not left-censored."""
    at = family.curve(columns["time"])
    if kind == HAZARD:
        return at.log_hazard
    if kind == EITHER:
        return _SHARE * at.log_hazard - at.cumulative
    if kind == POOLED:
        return _SHARE * at.log_hazard - (1 - _SHARE) * at.cumulative
    if "background" in columns:
        return logaddexp(at.log_hazard, -columns["background"]) - at.cumulative
    if kind == EXACT:
        return at.log_density
    if kind != INTERVAL:
        return -at.cumulative
    upper = family.curve(columns["upper"])
    if "width" in columns:
        return logaddexp(at.log_density, upper.log_density) + (columns["width"] - np.log(2))
    return _log_mass(at, upper) - at.cumulative


def _columns(form: Form) -> dict[str, Expression]:
    """A symbol for each of `Group.times`."""
    names = ["upper", *form.extras] if form.kind == INTERVAL else list(form.extras)
    if form.late:
        names.append("entry")
    return {"time": LOG_TIME} | {name: symbol(f"log_{name}") for name in names}


def _log_likelihood(family: Definition, form: Form) -> Expression:
    columns = _columns(form)
    if form.extras and form.extras[0] in DISTANCES:
        distance = DISTANCES[form.extras[0]]
        return distance.scale * distance.term(family, *(columns[name] for name in form.extras))
    entry = family.curve(columns["entry"]) if form.late else None
    if form.kind == LEFT:
        value = _log_mass(entry, family.curve(columns["time"]))
    else:
        value = _from_time_zero(family, form.kind, columns)
        if entry is not None:
            value += entry.cumulative + _barrier(entry.cumulative)
    if "limit" in columns:
        value -= _log_mass(entry, family.curve(columns["limit"]))
    return value


def row_program(family: Definition, form: Form, slots: Slots, by_row: Slots, order: int) -> Program:
    """A row's log-likelihood and its derivatives by some slots, from the links and the group's columns.

    `by_row` lists the slots whose links differ from row to row.
    """

    def build() -> Program:
        outputs = with_derivatives(_log_likelihood(family, form), [family.symbols[slot] for slot in slots], order)
        steady = [each for slot, each in enumerate(family.symbols) if slot not in by_row]
        shares = [_SHARE] if form.kind in (EITHER, POOLED) else []
        return Program([*family.symbols, *_columns(form).values(), *shares], outputs, steady)

    return family.program((form, slots, by_row, order), build)


def constraint_program(family: Definition, slots: Slots, order: int) -> Program:
    """What a row pays at unit stiffness for the constraints that it breaks, with the outputs of `row_program`."""

    def build() -> Program:
        shortfalls = [positive_part(CONSTRAINT_MARGIN - each) for each in constraints_of(family.steps(*family.symbols))]
        value = -0.5 * sum((each * each for each in shortfalls), ZERO)
        return Program(family.symbols, with_derivatives(value, [family.symbols[slot] for slot in slots], order))

    return family.program(("constraints", slots, order), build)
