"""The log-likelihood of one row, for each form that a row can have."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from nhsurv.calculus.expression import Expression, Operation, expm1, log, symbol, with_derivatives
from nhsurv.calculus.floats import SAFE_LOG
from nhsurv.calculus.program import Program
from nhsurv.calculus.stable import log_share, logaddexp
from nhsurv.data.rows.sample import EXACT, INTERVAL, LEFT
from nhsurv.families.definition import LOG_TIME, Definition
from nhsurv.families.steps import Curve
from nhsurv.model.distances import DISTANCES
from nhsurv.model.groups import HAZARD, Form

Slots = tuple[int, ...]
# (law, *columns) → a row's value, in terms of the law's symbols. Programs are cached by the function's identity.
Formula = Callable[..., Expression]

# H(t) − H(entry) is rounding noise once H(entry) is this large, and an optimiser would climb the noise.
_LARGEST_AT_ENTRY = 1e9
barrier = Operation("barrier", lambda at: np.where(at < _LARGEST_AT_ENTRY, 0.0, -np.inf), lambda y, a: (0.0,))
# Where H is about to overflow, S is 0 beyond doubt; the cap keeps its derivatives at 0 and not at 0·∞.
_capped = Operation("capped", lambda u: np.minimum(u, SAFE_LOG), lambda y, u: (1.0,))


def _log_mass(lower: Curve | None, upper: Curve, columns: dict[str, Expression] | None = None) -> Expression:
    """log P(lower < T ≤ upper | T > lower). With a background among the row's `columns`, of a death from any cause."""
    u = upper.log_cumulative
    if lower is not None:
        u = u + log(-expm1(lower.log_cumulative - u))
    if columns and "background" in columns:
        u = logaddexp(u, columns["length"] - columns["background"])
    return _capped(u) + log_share(_capped(u))


def _from_time_zero(family: Definition, kind: int, columns: dict[str, Expression]) -> Expression:
    """The log probability, or density, of a row that is not left-censored."""
    at = family.curve(columns["time"])
    if kind == HAZARD:
        return at.log_hazard
    if kind == EXACT and "background" in columns:
        return logaddexp(at.log_hazard, -columns["background"]) - at.cumulative
    if kind == EXACT:
        return at.log_density
    if kind != INTERVAL:
        return -at.cumulative
    upper = family.curve(columns["upper"])
    if "width" in columns:
        return logaddexp(at.log_density, upper.log_density) + (columns["width"] - np.log(2))
    return _log_mass(at, upper, columns) - at.cumulative


def _column_names(form: Form) -> list[str]:
    """Of `Group.times`."""
    return ["time", *["upper"] * (form.kind == INTERVAL), *form.extras, *["entry"] * form.late]


def _log_likelihood(form: Form, family: Definition, *logs: Expression) -> Expression:
    columns = dict(zip(_column_names(form), logs, strict=True))
    if form.extras and form.extras[0] in DISTANCES:
        distance = DISTANCES[form.extras[0]]
        return distance.scale * distance.term(family, *(columns[name] for name in form.extras))
    entry = family.curve(columns["entry"]) if form.late else None
    if form.kind == LEFT:
        value = _log_mass(entry, family.curve(columns["time"]), columns)
    else:
        value = _from_time_zero(family, form.kind, columns)
        if entry is not None:
            value += entry.cumulative + barrier(entry.cumulative)
    if "limit" in columns:
        value -= _log_mass(entry, family.curve(columns["limit"]))
    return value


@cache
def formula_of(form: Form) -> Formula:
    """The log-likelihood of such a row, from the columns of `Group.times`."""
    return partial(_log_likelihood, form)


def poisson_form(family: Definition, time: Expression, events: Expression, exposure: Expression) -> Expression:
    """That of exact and right-censored rows alike. It is NaN where a row without events has a hazard of 0."""
    at = family.curve(time)
    return events * at.log_hazard - exposure * at.cumulative


def row_program(
    law: Definition, formula: Formula, columns: int, slots: Slots, by_row: Slots, order: int, by_columns: int = 0
) -> Program:
    """From the links and so many columns: a formula, and its derivatives by some slots and by the first `by_columns`.

    `by_row` lists the slots whose links differ from row to row.
    """

    def build() -> Program:
        symbols = [LOG_TIME, *(symbol(f"column{index}") for index in range(1, columns))]
        variables = [*(law.symbols[slot] for slot in slots), *symbols[:by_columns]]
        steady = [each for slot, each in enumerate(law.symbols) if slot not in by_row]
        return Program([*law.symbols, *symbols], with_derivatives(formula(law, *symbols), variables, order), steady)

    return law.program((formula, columns, slots, by_row, order, by_columns), build)
