"""Any family as a lifelines univariate fitter."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import pandas as pd
from lifelines.fitters import ParametricUnivariateFitter
from lifelines.utils import CensoringType, survival_table_from_events
from numpy.typing import ArrayLike

from nhsurv._errors import check_level, spell_checked
from nhsurv._text import level
from nhsurv._types import Array
from nhsurv.calculus.jets import slopes_along
from nhsurv.data.rows.observations import ROLES, Observations
from nhsurv.data.rows.sample import EXACT
from nhsurv.data.rows.subjects import Subjects
from nhsurv.distributions.law import Law
from nhsurv.estimation.fit import Fit
from nhsurv.families.catalogue import definition_of, get
from nhsurv.families.definition import Definition, Family
from nhsurv.families.extensions import FRAILTY_VARIANCE
from nhsurv.hosts.lifelines.base import run
from nhsurv.hosts.lifelines.column_arguments import without_interval_status
from nhsurv.hosts.lifelines.report import columns_of_tests
from nhsurv.hosts.lifelines.univariate_curves import Curves
from nhsurv.hosts.naming import adopt_family
from nhsurv.inference.intervals.parameters import ParameterIntervals
from nhsurv.inference.reporting.parameters import (
    natural_covariance,
    natural_estimates,
    printed_baseline,
    printed_estimates,
)
from nhsurv.model.assembly import assemble_plain
from nhsurv.model.options import ModelOptions
from nhsurv.model.specification import Specification
from nhsurv.results.keywords import MODEL_OPTIONS, PlainOptions, arguments_of, keywords, model_options, takes

if TYPE_CHECKING:
    from nhsurv.distributions import FrozenDistribution

_OPTIONS = {name: default for name, default in MODEL_OPTIONS.items() if name not in ("effect", "param_formulas")}
# role → argument, for the columns beside the times. Offsets and sampling weights are the regression fitter's.
_COLUMNS = {role: role for role in ROLES if role not in ("time", "upper", "offset", "sample_weights")}
_COLUMNS["status"] = "event_observed"


def _checked_fixed(family: Definition, options: ModelOptions) -> dict[str, float]:
    """The held values under their own names. Only a fit knows whether there is a frailty, so its variance waits."""
    fixed, waiting = options.fixed, {}
    if isinstance(fixed, Mapping):
        waiting = {name: value for name, value in fixed.items() if str(name).removesuffix("_") == FRAILTY_VARIANCE}
        fixed = {name: value for name, value in fixed.items() if name not in waiting}
    return {**Specification(family, cure=options.cure).holding(fixed).fixed, **waiting}


class FamilyFitter(Curves, ParametricUnivariateFitter):
    """Fit a family to lifetimes, as a lifelines `ParametricUnivariateFitter`.

    Parameters
    ----------
    family : str or Family
        A name from `nhsurv.families.names()`, or a family of your own.
    alpha : float
        The share outside confidence intervals. This is lifelines' argument, not the NH shape, which is `alpha_`.
    label : str, optional
        The name of the estimate in tables and legends.
    fixed : dict, optional
        Parameters to hold, such as ``{"alpha": 1}``.
    cure : str, optional
        ``"mixture"`` or ``"nonmixture"``: a share `cure_` never fails. `FamilyModel` defines both. Under a
        frailty it is the share at a frailty of 1.
    recurrent : bool, optional
        Whether the rows of a `frailty` group are successive spells of one unit, as in `FamilyModel`.

    Attributes
    ----------
    params_ : Series
        Every parameter on its natural scale. Each is an attribute too, such as `lambda_`.
    diagnosis_ : Diagnosis
        What kind of maximum was found.
    distribution_ : frozen distribution
        The fitted scipy distribution.

    Examples
    --------
    >>> from nhsurv import FamilyFitter, datasets
    >>> fitter = FamilyFitter("nhl").fit(datasets.load_wheaton()["time"])
    >>> print(f"{fitter.log_likelihood_:.3f} {fitter.diagnosis_.status}")
    -249.858 converged
    """

    _KNOWN_MODEL = True
    cure: str | None
    _time_name: str | None = None  # that of the fitted Series, which tells another outcome from another sample

    @takes(keywords(**_OPTIONS))
    def __init__(
        self, family: str | Family, alpha: float = 0.05, label: str | None = None, **options: Unpack[PlainOptions]
    ) -> None:
        check_level(alpha)
        self.family = get(family)
        self.__dict__.update(options)
        self.fixed = _checked_fixed(definition_of(self.family), model_options(options))
        self._replaced: dict[str, Any] = {}  # settings that the last call of `fit` overrode for that fit alone
        self._ci_labels = None
        ParametricUnivariateFitter.__init__(self, alpha=alpha, label=label)

    _set_up = __init__

    @property
    def _specification(self) -> Specification:
        if "_core" in vars(self):
            return self._core.specification
        return Specification(definition_of(self.family), cure=self.cure)

    @property
    def _fitted_parameter_names(self) -> list[str]:
        return [f"{parameter.name}_" for parameter in self._specification.layout.parameters]

    @property
    def _outcome_columns(self) -> Mapping[str, str]:
        return {} if self._time_name is None else {self._time_name: "durations"}

    def _named_values(self) -> dict[str, float]:
        return self._core.values()

    @spell_checked
    def fit(
        self,
        durations: ArrayLike,
        event_observed: ArrayLike | None = None,
        timeline: ArrayLike | None = None,
        label: str | None = None,
        alpha: float | None = None,
        ci_labels: Sequence[str] | None = None,
        show_progress: bool = False,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        initial_point: ArrayLike | Mapping[str, float] | None = None,
        fit_options: Mapping[str, Any] | None = None,
        *,
        background: ArrayLike | None = None,
        right_truncation: ArrayLike | None = None,
        subject: ArrayLike | None = None,
        strata: None = None,
        frailty: ArrayLike | None = None,
    ) -> Self:
        """Fit exact and right-censored lifetimes.

        `event_observed` is 1 for an event and 0 for a censored row, and `weights` are counts. `initial_point`, the
        parameters in order or by name, is tried along with the search's own starts. `fit_options` takes ``maxiter``,
        a limit on each stage of the search.

        `background`, `right_truncation`, `subject` and `frailty` hold a value for each row, as in `FamilyModel`.
        """
        return self._fit_columns(CensoringType.RIGHT, {"time": durations}, locals())

    @takes(arguments_of(fit, 2))
    def fit_left_censoring(self, durations: ArrayLike, *as_for_fit: Any, **arguments: Any) -> Self:
        """As `fit`, but a row whose `event_observed` is 0 failed at or before its duration."""
        return self._fit_columns(CensoringType.LEFT, {"time": durations}, arguments)

    @takes(arguments_of(fit, 2))
    def fit_interval_censoring(
        self, lower_bound: ArrayLike, upper_bound: ArrayLike, *as_for_fit: Any, **arguments: Any
    ) -> Self:
        """As `fit`, for events in (lower, upper]: 0 below for left censoring, inf above for right, equal for exact."""
        times = {"time": lower_bound, "upper": np.nan if upper_bound is None else upper_bound}
        return self._fit_columns(CensoringType.INTERVAL, times, arguments)

    def _fit_columns(self, censoring: CensoringType, times: dict[str, Any], arguments: Mapping[str, Any]) -> Self:
        self._start_afresh(censoring, arguments["timeline"])
        self.__dict__.update(self._replaced)
        self._replaced = {}
        if arguments["strata"] is not None:
            raise ValueError(
                "strata is not supported by a univariate fitter, which has one curve. Fit each level by itself, or use "
                "the regression fitter: fit(df, duration_col, event_col, formula='1', strata_col=...)."
            )
        if arguments["alpha"] is not None:
            check_level(arguments["alpha"])
        if arguments["ci_labels"] is not None and len(arguments["ci_labels"]) != 2:
            raise ValueError("ci_labels must hold two names: for the lower and the upper limit.")
        self._ci_labels = None if arguments["ci_labels"] is None else list(arguments["ci_labels"])
        names = _COLUMNS | {"time": "lower_bound" if "upper" in times else "durations", "upper": "upper_bound"}
        columns = times | {role: arguments[name] for role, name in _COLUMNS.items()}
        observations = without_interval_status(Observations.read(columns, names))
        options = model_options({name: getattr(self, name) for name in _OPTIONS})
        specification, sample = assemble_plain(definition_of(self.family), observations, options, self._censored_kind)
        core = run(specification, sample, self._start(specification, arguments["initial_point"]), arguments)
        self._adopt(core, observations, arguments["label"], arguments["alpha"])
        core.warn()
        return self

    def _adopt(self, core: Fit, rows: Observations, label: str | None = None, alpha: float | None = None) -> None:
        self._core, self._time_name = core, None if "upper" in rows.columns else rows.sources.get("time")
        self._table = None if rows.labels is None else pd.DataFrame(index=rows.labels)
        default = f"{getattr(self, '_family_name', '').upper() or self.family.name}_estimate"
        for name, value in (("_label", label or self._label or default), ("alpha", alpha or self.alpha)):
            if value != getattr(self, name):
                self._replaced[name] = getattr(self, name)
                setattr(self, name, value)

    def _start(self, specification: Specification, initial_point: Any) -> Array | None:
        if initial_point is None:
            return None
        if isinstance(initial_point, Mapping | pd.Series):
            return specification.layout.start_from(dict(initial_point))
        values, names = np.ravel(initial_point), [each.name for each in specification.layout.parameters]
        free = [name for name in names if name not in specification.fixed]
        if len(values) not in (len(names), len(free)):
            raise ValueError(f"initial_point has {len(values)} values, but needs one for each of {', '.join(names)}.")
        given = names if len(values) == len(names) else free
        return specification.layout.start_from(dict(zip(given, values, strict=True)))

    def _by_row(self, values: Array, name: str | None) -> Array:
        """A copy, with the events as 0 and 1."""
        return values.astype(int if values.dtype == bool else values.dtype)

    @cached_property
    def event_table(self) -> pd.DataFrame | None:
        """lifelines' table of entries, events and censoring. A subject's adjoining spells count as one."""
        if self._censoring_type is not CensoringType.RIGHT:
            return None
        rows = Subjects(self._core.sample).unbroken
        return survival_table_from_events(
            rows.time, (rows.kind == EXACT).astype(int), rows.entries, weights=rows.counts.copy()
        )

    @cached_property
    def distribution_(self) -> FrozenDistribution:
        return self.get_distribution()

    @property
    def _fitted_parameters_(self) -> Array:
        return np.array(list(self._core.values().values()))

    @property
    def params_(self) -> pd.Series:
        return pd.Series(self._fitted_parameters_, index=self._fitted_parameter_names, name="coef")

    @property
    def variance_matrix_(self) -> pd.DataFrame:
        """On the natural scale, with NaN for parameters that are fixed or unidentified."""
        names = pd.Index(self._fitted_parameter_names)
        return pd.DataFrame(natural_covariance(self._core, self._core.layout.shown), names, names)

    def _summary_by(self, intervals: ParameterIntervals, estimates: Callable[..., pd.DataFrame]) -> pd.DataFrame:
        layout, ends = self._core.layout, level(self.alpha)
        table = estimates(intervals, layout.shown, self.alpha)
        table = table.set_axis(["coef", "se(coef)", f"coef lower {ends}", f"coef upper {ends}"], axis=1)
        nulls = [layout.entries[index].natural(0.0) for index in layout.shown]
        tests = columns_of_tests(intervals, layout.shown, nulls)
        return table.assign(**tests).set_axis(self._fitted_parameter_names)

    @property
    def summary(self) -> pd.DataFrame:
        """Intervals and tests are the profile likelihood's, or Wald's on the link scale where that is nearly the same.

        A rate has no test, since its value depends on the unit. For a cured share or a frailty use `nhsurv.lr_test`.
        """
        return self._summary_by(self._intervals(), natural_estimates)

    def _printed_tables(self, intervals: ParameterIntervals) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self._summary_by(intervals, printed_estimates), printed_baseline(intervals, [], self.alpha)

    # The hooks from which lifelines derives curves at any parameters, here without autograd.

    def _law_at(self, params: Array) -> Law:
        specification = self._specification
        links = np.zeros(len(specification.layout.entries))
        links[specification.layout.shown] = [
            each.to_link(value) for each, value in zip(specification.layout.parameters, params, strict=True)
        ]
        return Law(specification.slots, list(links))

    def _compute_variance_of_transform(
        self, transform: Callable[[Array, Array], Array], timeline: Any = None
    ) -> pd.Series:
        """By the delta method, in the optimiser's coordinates, where it holds at a limit too."""
        core = self._core
        times = np.atleast_1d(np.asarray(self.timeline if timeline is None else timeline, dtype=float))

        def at(point: Array) -> Array:
            return transform(np.array([*core.layout.values(core.coordinates.to_vector(point)).values()]), times)

        with np.errstate(all="ignore"):
            slopes = slopes_along(at, core.point, np.eye(len(core.point)))
            return pd.Series((core.point_covariance @ slopes * slopes).sum(axis=0), index=times)

    def _cumulative_hazard(self, params: Array, times: Any) -> Array:
        with np.errstate(all="ignore"):
            return self._law_at(params).cumulative(times)

    def _hazard(self, params: Array, times: Any) -> Array:
        with np.errstate(all="ignore"):
            return np.exp(self._law_at(params).log_hazard(times))

    def _density(self, params: Array, times: Any) -> Array:
        return self._hazard(params, times) * self._survival_function(params, times)


class NamedFitter(FamilyFitter):
    """A `FamilyFitter` whose class names its family."""

    def __init_subclass__(cls) -> None:
        example = f'fitter = nhsurv.{cls.__name__}().fit(nhsurv.datasets.load_wheaton()["time"])'
        adopt_family(cls, "FamilyFitter", example, has_level=True)

    @takes(keywords(**_OPTIONS))
    def __init__(self, alpha: float = 0.05, label: str | None = None, **options: Unpack[PlainOptions]) -> None:
        super().__init__(self._family_name, alpha, label, **options)
