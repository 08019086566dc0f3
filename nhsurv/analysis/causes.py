"""Fit a hazard to each of several causes that compete."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from nhsurv import _text
from nhsurv._errors import ConvergenceError, DataError, LimitWarning, spell_checked, warn
from nhsurv._types import Array
from nhsurv.analysis._cause_column import Causes
from nhsurv.analysis._models import Model, either, fit_all, read_rows
from nhsurv.analysis.competing import CompetingRisks
from nhsurv.data.columns import aligned, as_frame, check_lengths, column_of, first_rows, listed
from nhsurv.families.catalogue import get
from nhsurv.inference.parallel import Workers

_NOT_APART = "the likelihood then does not split into one for each cause"
# The options of a fit that cannot be passed on, and why.
_REFUSED = {
    "upper": f"where an event is known only to an interval, {_NOT_APART}",
    "right_truncation": f"the chance of being seen depends on every cause, and {_NOT_APART}",
    "background": "a population's hazard is for deaths whose cause is not known",
    "recurrent": "the first failure ends a subject's follow-up",
    "sample_weights": "the causes' errors would be correlated, and the intervals take them as independent",
    "status": "cause= and censored= say how each row ended",
}


def _by_cause(keyword: str, value: Any, causes: list[Any], default: Any = None) -> list[Any]:
    """An option's value for each cause, from one value or a dict by cause. `fixed` is a dict even as one value."""
    if not isinstance(value, Mapping):
        return [value] * len(causes)
    if keyword in ("fixed", "param_formulas") and not any(isinstance(each, Mapping) for each in value.values()):
        return [value] * len(causes)
    for cause in value:
        if cause not in causes:
            raise DataError(
                f"{keyword} names the cause {cause!r}, which has no events. The causes are {listed(causes)}."
            )
    return [value.get(cause, default) for cause in causes]


@contextlib.contextmanager
def _naming(cause: Any) -> Iterator[None]:
    """Say which cause an error is about."""
    try:
        yield
    except ValueError as error:
        kind = next(each for each in (DataError, ConvergenceError, ValueError) if isinstance(error, each))
        raise kind(f"Cause {cause!r}: {error}") from error


def _check_enough_events(model: Model) -> None:
    events, needed = model.sample.events, len(model.specification.free)
    if events < max(needed, 1):
        raise DataError(
            f"There are too few events ({_text.count(events)}) for the {needed} parameters of its model. Merge it with "
            "another cause, or give it a simpler one, as with family={cause: 'exponential', ...} or fixed=."
        )


def _read_causes(cause: Any, censored: Any, data: Any) -> Causes:
    if data is None:
        if isinstance(cause, str):
            raise TypeError(
                "Pass data=, or each row's cause beside the times, as in competing_risks(times, cause=codes)."
            )
        return Causes.read(cause, censored)
    column = column_of(data, cause) if isinstance(cause, str) else aligned({"data": data, "cause": cause})[0]["cause"]
    check_lengths({"data": data, "cause": column})
    return Causes.read(column, censored)


def _with_known_cause(causes: Causes, may_drop: bool) -> Array:
    missing, advice = np.isnan(causes.codes), "If a blank means that the row is censored, pass censored=None."
    if missing.any() and not may_drop:
        raise DataError(f"cause is missing in {first_rows(missing, causes.labels)}. {advice} Else drop those rows.")
    if missing.any():
        warn(f"Left out {missing.sum()} rows in which cause is missing. {advice}")
    return ~missing


@spell_checked
def competing_risks(
    formula: Any,
    data: Any = None,
    cause: Any = "cause",
    family: Any = "nh",
    *,
    censored: Any = 0,
    entry: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    subject: Any = None,
    strata: Any = None,
    frailty: Any = None,
    effect: Any = "scale",
    param_formulas: Mapping[Any, Any] | None = None,
    fixed: Mapping[Any, Any] | None = None,
    cure: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    upper: None = None,
    right_truncation: None = None,
    background: None = None,
    recurrent: bool = False,
    sample_weights: None = None,
    status: None = None,
) -> CompetingRisks:
    """Fit a family to the hazard of each cause of failure, or failure mode.

    The chance of having failed from cause k by time t is its cumulative incidence, the integral of hₖ·S from 0 to t,
    where S = exp(−ΣH) is the chance of no failure (Prentice et al. 1978). It does not assume independent causes.

    Parameters
    ----------
    formula : str or array
        Such as ``"time ~ x"``, which gives statsmodels results. The times alone, as an array or the name of a column,
        give lifelines fitters.
    data : DataFrame, optional
        Rows with a missing value are dropped from a regression, and counted.
    cause : column name or array
        How each row ended, in numbers or words.
    family : str, Family or dict
        One family for all the causes, or a dict with one for each.
    censored : label
        The value of `cause` in a censored row; None if that is left blank.
    entry, weights, offset, subject, strata, frailty
        As in `FamilyModel`. `weights`, or `freq_weights`, are counts. The causes' frailties are independent.
    effect, param_formulas, fixed, cure
        As in `FamilyModel`: one value for all the causes, or a dict by cause, as in ``fixed={2: {"alpha": 1}}``.
    n_jobs, progress
        As in `compare`.
    upper, right_truncation, background, recurrent, sample_weights, status
        Refused, with the reason.

    Examples
    --------
    >>> import nhsurv
    >>> modes = ["wear", "shock", "wear", "running"]
    >>> risks = nhsurv.competing_risks([1, 2, 3, 4], cause=modes, family="exponential", censored="running")
    >>> print(risks.get_prediction(cause="wear", times=float("inf")).predicted.round(3))
    [0.667]
    """
    arguments = locals()
    for keyword, reason in _REFUSED.items():
        if arguments[keyword] is not None and arguments[keyword] is not False:
            raise DataError(f"competing_risks cannot be combined with {keyword}: {reason}.")
    if isinstance(data, list | tuple) or (np.ndim(data) == 1 and not getattr(data.dtype, "names", None)):
        raise TypeError("data is a table. Pass the causes by name, as in competing_risks(times, cause=codes).")
    table = None if data is None else as_frame(data).copy(deep=False)
    causes = _read_causes(cause, censored, table)
    has_formula = isinstance(formula, str) and "~" in formula
    subset = _with_known_cause(causes, has_formula)
    columns = {role: arguments[role] for role in ("entry", "offset", "subject", "strata", "frailty")}
    columns |= {
        "time": None if has_formula else formula,
        "weights": either("weights", weights, "freq_weights", freq_weights),
    }
    defaults = {"family": None, "effect": "scale", "param_formulas": None, "fixed": None, "cure": None}
    by_cause = {name: _by_cause(name, arguments[name], causes.names, default) for name, default in defaults.items()}

    models = []
    for position, name in enumerate(causes.names):
        options: dict[str, Any] = {keyword: values[position] for keyword, values in by_cause.items()}
        own_family = options.pop("family")
        if own_family is None:
            raise ValueError(
                f"family has no entry for the cause {name!r}. Give one for each of {listed(causes.names)}."
            )
        rows = read_rows(
            columns | {"status": causes.status(position)}, formula if has_formula else None, table, options
        )
        with _naming(name):
            models.append(rows.model(get(own_family), options | {"subset": subset}))
            _check_enough_events(models[-1])
    if any((model.kept != models[0].kept).any() for model in models):
        raise DataError("A covariate in one cause's param_formulas has missing values. Drop those rows for all causes.")

    fits = {}
    results = fit_all(models, Workers(n_jobs, progress), "Causes")
    for name, model, fit in zip(causes.names, models, results, strict=True):
        with _naming(name):
            if isinstance(fit, Exception):
                raise fit
        if fit.diagnosis.status != "converged":
            warn(f"Cause {name!r}, {fit.specification.family.name}: {fit.diagnosis.message}", LimitWarning)
        fits[name] = model.present(fit)
    return CompetingRisks(fits, int((~models[0].kept).sum()), table)
