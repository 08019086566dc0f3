"""What the univariate and the regression fitter share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import pandas as pd
from lifelines import exceptions
from lifelines.utils import CensoringType

from nhsurv import _errors, _text
from nhsurv._errors import DataError, check_choice, check_count
from nhsurv._types import Array
from nhsurv.data.columns import numbers
from nhsurv.data.rows.sample import EXACT, LEFT, RIGHT, Sample
from nhsurv.estimation.diagnosis import Diagnosis
from nhsurv.estimation.estimate import estimate
from nhsurv.estimation.fit import Fit
from nhsurv.families.definition import Family
from nhsurv.hosts.copying import Copied, derived_names
from nhsurv.hosts.lifelines.report import SummaryPrinter
from nhsurv.inference.permits import STANDARD_ERRORS
from nhsurv.inference.quantities.frailties import frailties
from nhsurv.model.specification import Specification
from nhsurv.results.fitted import Fitted
from nhsurv.search.effort import Effort
from nhsurv.storage.fitters import SETTINGS, FitterRecord, reduce_fitter

_Column = TypeVar("_Column")  # in which a fitter gives a value for each row
_OF_ONE_FIT = ("_core", "_table", "_source")


class ConvergenceError(_errors.ConvergenceError, exceptions.ConvergenceError):
    """Caught as either nhsurv's or lifelines' error."""


def run(specification: Specification, sample: Sample, start: Array | None, arguments: Mapping[str, Any]) -> Fit:
    """Estimate, under the `arguments` of lifelines' `fit` and with its kind of error."""
    options = arguments["fit_options"] or {}
    for name in options:
        check_choice("or unsupported fit option", name, ("maxiter", "disp"))
    if "maxiter" in options:
        check_count("maxiter", options["maxiter"], 0)
    effort = Effort(options.get("maxiter"), report=print if arguments["show_progress"] or options.get("disp") else None)
    try:
        return estimate(specification, sample, effort, start)
    except _errors.ConvergenceError as error:
        raise ConvergenceError(*error.args) from None


class Fitter(Copied, Fitted, Generic[_Column]):
    """A fitter's life: unfitted, fitted, refitted, stored. All that a fit leaves behind is derived from `_core`."""

    family: Family
    alpha: float
    _censoring_type: CensoringType | None
    _family_name: ClassVar[str]  # set by the named classes
    _timeline: Array | None = None  # the user's
    # Each kind of fitter has its own:
    _set_up: Callable[..., None]  # constructor, whatever arguments that of a subclass needs
    _named_values: Callable[..., dict[str, float]]  # parameters that are attributes too, such as `cure_`
    _default_timeline: Callable[..., Array]
    _by_row: Callable[..., _Column]  # form for the rows' values, given those and lifelines' name for them

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            return object.__getattribute__(self, name)
        if "_core" not in vars(self) and (name.endswith("_") or hasattr(type(self), name) or name == "_core"):
            raise AttributeError(f"{type(self).__name__} has no {name!r} until it is fitted. Call fit first.")
        if name.endswith("_") and not hasattr(type(self), name) and name[:-1] in self._named_values():
            return self._named_values()[name[:-1]]
        return object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        names = self._named_values() if "_core" in vars(self) else ()
        return [*super().__dir__(), *(f"{name}_" for name in names)]

    @classmethod
    def _blank(cls, family: Family) -> Self:
        """An unfitted fitter with the default options."""
        fitter = cls.__new__(cls)
        fitter._set_up(family)
        return fitter

    def _record(self) -> FitterRecord:
        blank, derived = vars(self._blank(self.family)), derived_names(type(self))
        # A blank fitter rebuilds its own private attributes, other than the settings.
        rebuilt = {name for name in blank if name.startswith("_")} - set(SETTINGS.values())
        left_out = {"family", *_OF_ONE_FIT, *derived, *rebuilt}
        attributes = {name: value for name, value in vars(self).items() if name not in left_out}
        censoring = None if self._censoring_type is None else self._censoring_type.value
        return FitterRecord(self.family, censoring, vars(self).get("_core"), self._table, self._source, attributes)

    @classmethod
    def _from_record(cls, record: FitterRecord) -> Self:
        fitter = cls._blank(record.family)
        fitter.__dict__.update(record.attributes)
        fitter._censoring_type = None if record.censoring is None else CensoringType(record.censoring)
        if record.fit is not None:
            fitter._core, fitter._table, fitter._source = record.fit, record.table, record.source
        return fitter

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_fitter(type(self), self._record())

    def __repr__(self) -> str:
        label = getattr(self, "_label", None)
        head = f"<nhsurv.{type(self).__name__}" + (f':"{label}",' if label else "")
        if "_core" not in vars(self):
            return head.rstrip(",") + ">"
        kinds = [kind for kind in ("left", "interval", "right") if self._tally[kind]]
        censored = ", ".join(
            f"{_text.count(self._tally[kind])} {kind}-censored"
            for kind in kinds or [CensoringType.str_censoring_type(self)]
        )
        return f"{head} fitted with {_text.count(self._core.size)} total observations, {censored} observations>"

    def _forget(self, *names: str) -> None:
        """Drop what was derived from the fit, and these attributes too."""
        for name in (*derived_names(type(self)), *names):
            self.__dict__.pop(name, None)

    def _start_afresh(self, censoring: CensoringType, timeline: Any) -> None:
        self._censoring_type = censoring
        self._forget(*_OF_ONE_FIT, "_offset_column", "_kept")
        self._timeline = None
        if timeline is not None:
            self.timeline = timeline

    @property
    def timeline(self) -> Array:
        """The times at which curves are tabulated by default. Assign to it to change them."""
        return self._default_timeline() if self._timeline is None else self._timeline

    @timeline.setter
    def timeline(self, times: Any) -> None:
        times = np.sort(numbers(np.atleast_1d(times), "timeline"))
        if not len(times) or np.isnan(times).any():
            raise DataError("timeline must hold at least one time, and no missing value.")
        self._timeline = times
        self._forget()

    @property
    def _censored_kind(self) -> int:
        return LEFT if self._censoring_type is CensoringType.LEFT else RIGHT

    def _bounds_of_intervals(self) -> tuple[Array, Array]:
        if self._censoring_type is not CensoringType.INTERVAL:
            raise AttributeError("Only a fit to interval-censored data has bounds.")
        return self._core.sample.bounds()

    @property
    def durations(self) -> _Column:
        return self._by_row(self._core.sample.time, getattr(self, "duration_col", None))

    @property
    def event_observed(self) -> _Column:
        return self._by_row(self._core.sample.kind == EXACT, "E")

    @property
    def entry(self) -> _Column:
        return self._by_row(self._core.sample.entries, "entry")

    @property
    def weights(self) -> _Column:
        return self._by_row(self._core.sample.counts, "weights")

    @property
    def lower_bound(self) -> _Column:
        return self._by_row(self._bounds_of_intervals()[0], "lower_bound")

    @property
    def upper_bound(self) -> _Column:
        return self._by_row(self._bounds_of_intervals()[1], "upper_bound")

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
        STANDARD_ERRORS.require(self._core, "AIC")
        return self._core.aic

    @property
    def BIC_(self) -> float:
        """With the number of subjects, so that weights and repeated rows agree."""
        STANDARD_ERRORS.require(self._core, "BIC")
        return self._core.bic

    @property
    def frailties_(self) -> pd.Series:
        """In a fit with a frailty, each group's posterior mean, by its label."""
        return frailties(self._core)

    def print_summary(
        self,
        decimals: int = 2,
        style: str | None = None,
        columns: Sequence[str] | None = None,
        *,
        interval: str | None = None,
        **kwargs: Any,
    ) -> None:
        """Print the estimates and diagnosis.

        `style` is "ascii", "html" or "latex", and `interval` may name "profile" or "wald". Other keywords are headers.
        """
        SummaryPrinter(self, self._intervals(interval), decimals, columns, kwargs).print(style)
