"""A forecast of the failures in a fleet."""

from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError, spell_checked
from nhsurv._types import Array, Seed
from nhsurv.data.columns import aligned, numbers
from nhsurv.estimation.fit import core_of
from nhsurv.inference.intervals.forecast import Fleet, forecast_failures
from nhsurv.inference.parallel import generator
from nhsurv.inference.permits import refuse_edge
from nhsurv.results.new_rows import per_row


def _read(values: Any, name: str) -> Array:
    column = numbers([values] if np.ndim(values) == 0 else values, name)
    if not len(column) or not (column >= 0).all():
        raise DataError(f"{name} must hold at least one number, and none that is negative or missing.")
    return column


def _given_fleet(fit: Any, ages: Any, counts: Any, exog: Any, offset: Any) -> Fleet:
    if exog is None and core_of(fit).specification.blocks:
        raise DataError("In a regression, units have covariates as well as ages. Pass them as exog=.")
    subjects, table = fit._subjects(exog, offset)
    given = {"ages": ages, "counts": 1 if counts is None else counts}
    for name, value in given.items():
        if isinstance(value, str) and table is None:
            raise DataError(f"{name}={value!r} names a column, which needs exog=. Pass the values instead.")
    columns = aligned({name: per_row(value, table, name) for name, value in given.items()})[0]
    ages, counts = (_read(value, name) for name, value in columns.items())
    lengths = {"ages": len(ages), "counts": len(counts), "exog": len(subjects)}
    size = max(lengths.values())
    if set(lengths.values()) - {1, size}:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items() if length != 1)
        raise DataError(f"ages, counts and exog need one row for all the units or one for each, but {found}.")
    if np.isinf(ages).any() or np.isinf(counts).any() or (counts % 1).any() or not counts.any():
        raise DataError("ages must be finite, and counts whole numbers of units that are not all 0.")
    if any(np.isnan(design).any() for design in subjects.designs):
        raise DataError("Some of the units have a missing covariate. Drop them or fill them in.")
    designs = [np.broadcast_to(design, (size, design.shape[1])) for design in subjects.designs]
    return Fleet(np.broadcast_to(ages, size), np.broadcast_to(counts, size), designs)


@spell_checked
def forecast(
    fit: Any,
    horizons: Any,
    *,
    ages: Any = None,
    counts: Any = None,
    exog: Any = None,
    offset: Any = None,
    alpha: float = 0.05,
    side: str = "two-sided",
    rng: Seed = None,
) -> pd.DataFrame:
    """The number of failures to come among units that are still working, with a prediction interval.

    A unit of age a fails within the horizon h with the chance 1 − S(a + h)/S(a), and is not replaced. The interval
    includes both the units' luck and the uncertainty of the parameters. That comes from the profile likelihood, so it
    holds at a limit too; a fit with sandwich errors uses those.

    Parameters
    ----------
    fit : fitter or results
        A fit from either host.
    horizons : float or array
        Further time in service, counted from each unit's own age.
    ages : float, array or column of `exog`, optional
        The units' ages, 0 for new ones. By default the units are the fit's own right-censored subjects, with their
        last ages, covariates and counts.
    counts : int, array or column of `exog`, optional
        The number of units of each age.
    exog, offset : optional
        In a regression, the units' covariates and offset: one row for all, or one for each age.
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
    core = core_of(fit)
    refuse_edge(core, "A forecast")
    core.refuse_penalty("A forecast")
    if core.specification.frailty is not None:
        raise DataError(
            "A forecast cannot be made with frailty=, since the units of a group do not fail independently. Use "
            "get_prediction for their chances, or fit the groups as strata or as a factor."
        )
    if core.specification.excess:
        raise DataError(
            "A forecast cannot be made with background=, since it would leave out the population's deaths. Use "
            "get_prediction with life_table= for the all-cause chances."
        )
    if ages is not None:
        fleet = _given_fleet(fit, ages, counts, exog, offset)
    elif counts is None and exog is None and offset is None:
        fleet = Fleet.surviving(core)
    else:
        raise TypeError(
            "counts, exog and offset describe units of given ages. Pass ages= too, which is 0 for new units."
        )
    times = _read(horizons, "horizons")
    distinct, places = np.unique(times, return_inverse=True)
    expected, lower, upper = forecast_failures(core, fleet, distinct, alpha, side, generator(rng))
    columns = {"expected": expected[places], "lower": lower[places].astype(int), "upper": upper[places].astype(int)}
    return pd.DataFrame(columns, index=pd.Index(times, name="horizon"))
