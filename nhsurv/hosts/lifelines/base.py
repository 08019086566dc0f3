"""What the univariate and the regression fitter share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from lifelines import exceptions
from lifelines.utils import CensoringType
from scipy import special

from nhsurv import _errors, _text
from nhsurv._errors import DataError, check_count, unknown_name
from nhsurv._storage import reduce_to
from nhsurv._types import Array
from nhsurv.data.columns import numbers
from nhsurv.data.observations import Observations
from nhsurv.data.sample import EXACT, LEFT, RIGHT, Sample
from nhsurv.estimation.diagnosis import Diagnosis
from nhsurv.estimation.estimate import estimate
from nhsurv.estimation.fit import Fit
from nhsurv.families.catalogue import definition_of
from nhsurv.families.definition import Definition, Family
from nhsurv.hosts.fitted import Fitted
from nhsurv.model.specification import Specification
from nhsurv.search.effort import Effort


class ConvergenceError(_errors.ConvergenceError, exceptions.ConvergenceError):
    """Caught as either nhsurv's or lifelines' error."""


def run(
    specification: Specification, sample: Sample, start: Array | None, progress: bool, options: Mapping[str, Any] | None
) -> Fit:
    """Estimate, under lifelines' options and with its kind of error."""
    options = options or {}
    for name in options.keys() - {"maxiter", "disp"}:
        raise ValueError(unknown_name("or unsupported fit option", name, ("maxiter", "disp")))
    if "maxiter" in options:
        check_count("maxiter", options["maxiter"], 0)
    effort = Effort(options.get("maxiter"), report=print if progress or options.get("disp") else None)
    try:
        return estimate(specification, sample, effort, start)
    except _errors.ConvergenceError as error:
        raise ConvergenceError(*error.args) from None


def without_interval_status(observations: Observations) -> Observations:
    """lifelines takes event flags beside intervals, where they can only repeat what the bounds say."""
    if not {"upper", "status"} <= observations.columns.keys():
        return observations
    columns = dict(observations.columns)
    disagree = columns.pop("status") != (columns["time"] == columns["upper"])
    observations.refuse(
        disagree & ~np.isnan(columns["time"]) & ~np.isnan(columns["upper"]),
        f"{observations.name('status')} contradicts the bounds",
        "It must be 1 exactly where they are equal; you can leave it out.",
    )
    return replace(observations, columns=columns)


class Fitter(Fitted):
    """Everything that a fit leaves behind is derived from `_core`, so a refit has little to forget."""

    family: Family
    alpha: float
    _censoring_type: CensoringType | None
    _family_name: ClassVar[str]  # set by the named classes
    _table: pd.DataFrame | None = None
    _offset_column: str | None = None

    def __getattr__(self, name: str) -> Any:
        if "_core" not in vars(self) and (name.endswith("_") or hasattr(type(self), name) or name == "_core"):
            raise AttributeError(f"{type(self).__name__} has no {name!r} until it is fitted. Call fit first.")
        return object.__getattribute__(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        from nhsurv.hosts.lifelines.stored import store

        return reduce_to("lifelines", store(self))

    def __repr__(self) -> str:
        label = getattr(self, "_label", None)
        head = f"<nhsurv.{type(self).__name__}" + (f':"{label}",' if label else "")
        if "_core" not in vars(self):
            return head.rstrip(",") + ">"
        censored = _text.count(self._core.size - self._exact_events)
        kind = CensoringType.str_censoring_type(self)
        size = _text.count(self._core.size)
        return f"{head} fitted with {size} total observations, {censored} {kind}-censored observations>"

    @classmethod
    def _derived(cls) -> set[str]:
        """The attributes that are computed from the fit on first use."""
        return {name for base in cls.__mro__ for name, each in vars(base).items() if isinstance(each, cached_property)}

    def _forget(self) -> None:
        for name in (*self._derived(), "_core", "_table", "_offset_column", "_event_table"):
            vars(self).pop(name, None)

    @property
    def _definition(self) -> Definition:
        return definition_of(self.family)

    @property
    def _censored_kind(self) -> int:
        return LEFT if self._censoring_type is CensoringType.LEFT else RIGHT

    @property
    def _exact_events(self) -> float:
        sample = self._core.sample
        exact = sample.kind == EXACT
        return float(exact.sum() if sample.sampling else sample.counts @ exact)

    def _bounds_of_intervals(self) -> tuple[Array, Array]:
        if self._censoring_type is not CensoringType.INTERVAL:
            raise AttributeError("Only a fit to interval-censored data has bounds.")
        return self._core.sample.bounds()

    @property
    def diagnosis_(self) -> Diagnosis:
        """What kind of maximum was found."""
        return self._core.diagnosis

    @property
    def log_likelihood_(self) -> float:
        return self._core.log_likelihood

    @property
    def AIC_(self) -> float:
        """Fixed parameters are not counted."""
        return self._core.aic

    @property
    def BIC_(self) -> float:
        """With the number of subjects, so that weights and repeated rows agree."""
        return self._core.bic

    def _wald_columns(self, positions: Any) -> dict[str, Array]:
        """The tests that each link is 0."""
        with np.errstate(all="ignore"):
            z = self._core.vector[positions] / self._core.standard_errors[positions]
        log_p = np.log(2) + special.log_ndtr(-np.abs(z))
        return {"z": z, "p": np.exp(log_p), "-log2(p)": -log_p / np.log(2)}

    @property
    def _level(self) -> str:
        return f"{100 * (1 - self.alpha):g}%"

    def _summary_headers(self, decimals: int) -> list[tuple[str, Any]]:
        inexact = round(self._core.events - self._exact_events, 9)
        return [
            ("family", self.family.name),
            ("number of observations", _text.count(self._core.size)),
            ("number of events observed", _text.count(self._exact_events)),
            *[("events within an interval", _text.count(inexact))] * (inexact > 0),
            ("log-likelihood", f"{self.log_likelihood_:.{decimals}f}"),
            ("status", self.diagnosis_.status),
        ]


def read_timeline(timeline: Any) -> Array:
    times = np.sort(numbers(np.atleast_1d(timeline), "timeline"))
    if not len(times) or np.isnan(times).any():
        raise DataError("timeline must hold at least one time, and no missing value.")
    return times
