"""A fit's parameters on their natural scale, with errors, intervals and tests."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from nhsurv._types import Array
from nhsurv.estimation.fit import Fit
from nhsurv.families.extensions import FRAILTY_VARIANCE
from nhsurv.inference.permits import PROFILE
from nhsurv.inference.profile.parameter_profile import Profile
from nhsurv.inference.quantities.frailties import kendalls_tau
from nhsurv.model.specification import Entry, Specification

Limits = Mapping[str, tuple[float, float]]  # on the link scale, by parameter


def is_extension(specification: Specification, entry: Entry) -> bool:
    """Whether it is a cured share or a frailty variance, whose value of interest, 0, is the end of its range."""
    return entry.parameter is not None and entry.block not in specification.family.parameter_names


def profiled(fit: Fit, alpha: float) -> dict[str, tuple[float, float]]:
    """The profile limits of cured shares and of a frailty variance, because Wald's can never reach 0."""
    if not PROFILE.permits(fit):
        return {}
    names = [entry.name for entry in fit.estimated if is_extension(fit.specification, entry)]
    return {name: Profile(fit, name).interval(alpha) for name in names}


def _slopes(fit: Fit, positions: Sequence[int]) -> Array:
    pairs = ((fit.specification.entries[index].parameter, fit.vector[index]) for index in positions)
    return np.array([1.0 if parameter is None else parameter.link_slope(link) for parameter, link in pairs])


def natural_covariance(fit: Fit, positions: Sequence[int]) -> Array:
    slopes = _slopes(fit, positions)
    with np.errstate(all="ignore"):
        return fit.covariance[np.ix_(positions, positions)] * np.outer(slopes, slopes)


def natural_estimates(fit: Fit, positions: Sequence[int], wald: Array, known: Limits) -> pd.DataFrame:
    """The columns value, se, lower and upper, by name. `wald` has these positions' limits, which `known` replace."""
    entries, values = [fit.specification.entries[index] for index in positions], fit.values()
    limits = [
        np.sort(entry.natural(np.asarray(known.get(entry.name, ends))))
        for entry, ends in zip(entries, wald, strict=True)
    ]
    table = pd.DataFrame(np.reshape(limits, (-1, 2)), [entry.name for entry in entries], ["lower", "upper"])
    with np.errstate(all="ignore"):
        errors = fit.standard_errors[list(positions)] * np.abs(_slopes(fit, positions))
    return table.assign(value=[values[name] for name in table.index], se=errors)[["value", "se", "lower", "upper"]]


def tau_estimate(estimates: pd.DataFrame) -> pd.DataFrame:
    """Kendall's tau as a row like those of `natural_estimates`, if they hold a frailty variance."""
    variance = estimates.filter([FRAILTY_VARIANCE], axis=0)
    tau = variance.apply(kendalls_tau).assign(se=variance["se"] * 2 / (variance["value"] + 2) ** 2)
    return tau.rename({FRAILTY_VARIANCE: "Kendall's tau"})


def wald_tests(fit: Fit, positions: Sequence[int] | Array) -> tuple[Array, Array]:
    """z and the log of its p-value, for the hypotheses that each of these links is 0."""
    with np.errstate(all="ignore"):
        z = fit.vector[positions] / fit.standard_errors[positions]
    return z, np.log(2) + special.log_ndtr(-np.abs(z))
