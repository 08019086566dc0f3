"""A forecast of the failures in a fleet."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError, check_choice, is_number, spell_checked
from nhsurv._types import Array, Seed
from nhsurv.analysis.compare import weighted_models
from nhsurv.data.columns import aligned, numbers
from nhsurv.data.rows.sample import check_total
from nhsurv.estimation.fit import Fit
from nhsurv.inference.intervals.forecast import REPAIRS, forecast_failures, predictive
from nhsurv.inference.parallel import generator
from nhsurv.inference.permits import FORECAST
from nhsurv.inference.quantities.fleet import Fleet
from nhsurv.results.fitted_model import FittedModel
from nhsurv.results.new_rows import per_row
from nhsurv.results.questions import position_of_cause


def _read(values: Any, name: str, *, least: float = 0.0) -> Array:
    column = numbers([values] if np.ndim(values) == 0 else values, name)
    if not len(column) or not (column >= least).all():
        raise DataError(
            f"{name} must hold at least one number, and none that is {'' if least else 'negative or '}missing."
        )
    return column


def _given_fleet(models: Sequence[FittedModel], ages: Any, counts: Any, exog: Any, offset: Any) -> Fleet:
    if exog is None and any(model.fit.specification.blocks for model in models):
        raise DataError("In a regression, units have covariates as well as ages. Pass them as exog=.")
    cohorts, tables = zip(*(model.cohort(exog, offset) for model in models), strict=True)
    given = {"ages": ages, "counts": 1 if counts is None else counts}
    for name, value in given.items():
        if isinstance(value, str) and exog is None:
            raise DataError(f"{name}={value!r} names a column, which needs exog=. Pass the values instead.")
    columns = aligned({name: per_row(value, tables[0], name) for name, value in given.items()})[0]
    ages, counts = _read(columns["ages"], "ages", least=-np.inf), _read(columns["counts"], "counts")
    lengths = {"ages": len(ages), "counts": len(counts), "exog": len(cohorts[0])}
    size = max(lengths.values())
    if set(lengths.values()) - {1, size}:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items() if length != 1)
        raise DataError(f"ages, counts and exog need one row for all the units or one for each, but {found}.")
    if np.isinf(ages).any() or np.isinf(counts).any() or (counts % 1).any() or not counts.any():
        raise DataError("ages must be finite, and counts whole numbers of units that are not all 0.")
    check_total(np.broadcast_to(counts, size), "counts")
    designs = [cohort.spread_over(pd.RangeIndex(size)).designs for cohort in cohorts]
    if any(np.isnan(design).any() for each in designs for design in each):
        raise DataError("Some of the units have a missing covariate. Drop them or fill them in.")
    return Fleet([model.fit for model in models], np.broadcast_to(ages, size), np.broadcast_to(counts, size), designs)


def _checked_repair(fits: Sequence[Fit], repair: str | None) -> str:
    if repair is None:
        repair = "minimal" if fits[0].has_recurrent_events else "none"
    check_choice("repair", repair, REPAIRS)
    for fit in fits:
        FORECAST.require(fit, "A forecast")
        is_mended = repair == "minimal" and fit.has_recurrent_events
        if fit.specification.frailty and (not is_mended or fit.has_gap_times):
            raise DataError(
                "A forecast with frailty= needs recurrent events, timed by the unit's age, and repair='minimal'. "
                "Otherwise use get_prediction for the units' chances, or fit the groups as strata or as a factor."
            )
    return repair


@spell_checked
def forecast(
    fit: Any,
    horizons: Any,
    *,
    ages: Any = None,
    counts: Any = None,
    exog: Any = None,
    offset: Any = None,
    until: float | None = None,
    repair: str | None = None,
    cause: Any = None,
    alpha: float = 0.05,
    side: str = "two-sided",
    rng: Seed = None,
) -> pd.DataFrame:
    """The number of failures to come among units that are still working, with a prediction interval.

    A unit of age a fails within the horizon h with the chance 1 − S(a + h)/S(a). The interval includes both chance
    variation and the uncertainty of the parameters. That comes from the profile likelihood, so it holds at a limit too.

    Parameters
    ----------
    fit : fitter, results, CompetingRisks or Comparison
        A fit from either host. Under competing risks a unit fails from whichever cause comes first. The models of a
        comparison count by their weights, and the interval includes their disagreement.
    horizons : float or array
        The time from now.
    ages : float, array or column of `exog`, optional
        The units' ages: 0 for new ones, and −3 for those that enter service 3 units of time from now. By default the
        units are the fit's own subjects that still work, with their last ages, covariates and counts.
    counts : int, array or column of `exog`, optional
        The number of units of each age.
    exog, offset : optional
        In a regression, the units' covariates: one row for all, or one for each age. The offset is of those rows.
    until : float, optional
        The age at which failures stop counting, as at the end of a warranty. A replacement has what is left of it.
    repair : str, optional
        What becomes of a failed unit. With ``"none"`` only its next failure counts. With ``"new"`` a new unit takes its
        place, and with ``"minimal"`` it goes on at its age; every failure then counts. The default is ``"minimal"``
        for a fit to recurrent events, and otherwise ``"none"``.
    cause : label, optional
        Of competing risks, count the failures from this cause alone. By default all are counted.
    alpha : float
        The chance that the number falls outside the interval.
    side : str
        ``"two-sided"``, or ``"lower"`` or ``"upper"`` for that bound alone.
    rng : int or Generator, optional
        The seed of the simulation behind the limits.

    Returns
    -------
    DataFrame
        By horizon: the `expected` number at the estimates, and the limits `lower` and `upper`. All are cumulative.

    Examples
    --------
    >>> import nhsurv
    >>> fit = nhsurv.FamilyFitter("exponential").fit([200, 500, 800, 1000], [1, 1, 1, 0], weights=[4, 3, 3, 90])
    >>> coming = nhsurv.forecast(fit, [500, 2000], rng=1)
    >>> print("{expected:.1f} expected, and at least {lower:g}".format(**coming.loc[2000]))
    17.1 expected, and at least 7
    """
    named, weights = weighted_models(fit)
    candidates = list(named.values())
    if any(len(models) == 1 and models[0].fit.is_one_cause for models in candidates):
        raise DataError(
            "This is the fit of one cause among competing risks, and it would count units that another cause takes "
            "first. Pass the result of competing_risks, with cause=."
        )
    repair = _checked_repair([model.fit for models in candidates for model in models], repair)
    if cause is not None and len(candidates[0]) == 1:
        raise ValueError("cause= is for the result of competing_risks. One fit forecasts its own failures.")
    if until is not None and not (is_number(until) and until > 0):
        raise ValueError(f"until is the age at which failures stop counting, one number above 0, not {until!r}.")
    if ages is None and not (counts is None and exog is None and offset is None):
        raise TypeError(
            "counts, exog and offset describe units of given ages. Pass ages= too, which is 0 for new units."
        )
    position = None if cause is None else position_of_cause(candidates[0], "incidence", cause)
    times, last_age = _read(horizons, "horizons"), np.inf if until is None else until
    if repair != "none" and np.isinf(np.minimum(times, last_age)).any():
        raise DataError(f"With repair={repair!r} the failures never end. Pass finite horizons, or until=.")
    distinct, places = np.unique(times, return_inverse=True)

    predictives = []
    for models in candidates:
        if ages is None:
            fleet = Fleet.surviving([model.fit for model in models], are_repaired=repair != "none")
        else:
            fleet = _given_fleet(models, ages, counts, exog, offset)
        predictives.append(predictive(fleet, distinct, last_age, position, repair))
    expected, *limits = (each[places] for each in forecast_failures(predictives, weights, alpha, side, generator(rng)))
    lower, upper = (each.astype(int) if np.isfinite(each).all() else each for each in limits)
    return pd.DataFrame({"expected": expected, "lower": lower, "upper": upper}, index=pd.Index(times, name="horizon"))
