"""Any family as a lifelines univariate fitter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from lifelines.fitters import ParametricUnivariateFitter
from lifelines.utils import CensoringType

from nhsurv._errors import check_level
from nhsurv._types import Array
from nhsurv.data.observations import ROLES, Observations
from nhsurv.data.sample import EXACT
from nhsurv.distributions.law import Law
from nhsurv.estimation.fit import Fit
from nhsurv.families.catalogue import get
from nhsurv.families.definition import Definition, Family
from nhsurv.hosts.fitted import Fitted
from nhsurv.hosts.keywords import MODEL_OPTIONS, keywords, model_options, positional, takes
from nhsurv.hosts.lifelines.base import Fitter, run, without_interval_status
from nhsurv.hosts.lifelines.curves import Curves
from nhsurv.hosts.lifelines.report import Report
from nhsurv.model.assembly import assemble_plain
from nhsurv.model.options import ModelOptions
from nhsurv.model.specification import Specification

if TYPE_CHECKING:
    from nhsurv.distributions import FrozenDistribution

_OPTIONS = {name: default for name, default in MODEL_OPTIONS.items() if name not in ("effect", "param_formulas")}
# role → argument, for the columns beside the times. Offsets and sampling weights are the regression fitter's.
_COLUMNS = {role: role for role in ROLES if role not in ("time", "upper", "offset", "sample_weights")}
_COLUMNS["status"] = "event_observed"
_LIFELINES_ARGUMENTS = {
    "event_observed": None,
    "timeline": None,
    "label": None,
    "alpha": None,
    "ci_labels": None,
    "show_progress": False,
    "entry": None,
    "weights": None,
    "initial_point": None,
    "fit_options": None,
}
_FIT_ARGUMENTS = [
    *positional(**_LIFELINES_ARGUMENTS),
    *keywords(name for name in _COLUMNS.values() if name not in _LIFELINES_ARGUMENTS),
]


def checked_fixed(family: Definition, options: ModelOptions) -> dict[str, float]:
    """The held values, checked now where they are the family's own. Only the fit knows a cure's or a frailty's."""
    if options.fixed is None:
        return {}
    if not isinstance(options.fixed, Mapping):
        raise TypeError(f"fixed must be a dict such as {{'alpha': 1}}, not {options.fixed!r}.")
    later = {
        name: value
        for name, value in options.fixed.items()
        if str(name).removesuffix("_") in ("cure", "frailty_variance")
    }
    own = {name: value for name, value in options.fixed.items() if name not in later}
    return {
        **Specification(family).holding(own).fixed,
        **{name.removesuffix("_"): value for name, value in later.items()},
    }


class FamilyFitter(Curves, Fitter, Fitted, ParametricUnivariateFitter):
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
        ``"mixture"`` or ``"nonmixture"``: a share `cure_` never fails. `FamilyModel` defines both.
    recurrent : bool
        The rows of a `frailty` group are successive spells of one unit.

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

    @takes(keywords(**_OPTIONS))
    def __init__(self, family: str | Family, alpha: float = 0.05, label: str | None = None, **options: Any) -> None:
        check_level(alpha)
        self.family = get(family)
        self.__dict__.update(options)
        self.fixed = checked_fixed(self._definition, model_options(options))
        self._fitted_parameter_names = [f"{name}_" for name in self.family.parameter_names]
        self._replaced: dict[str, Any] = {}  # settings that the last call of `fit` overrode for that fit alone
        self._timeline = self._ci_labels = None
        ParametricUnivariateFitter.__init__(self, alpha=alpha, label=label)

    @classmethod
    def _blank(cls, family: Family) -> Self:
        fitter = cls.__new__(cls)
        FamilyFitter.__init__(fitter, family)
        return fitter

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_fitted_parameter_names", ()) and "_core" in vars(self):
            return self._core.values()[name[:-1]]
        return super().__getattr__(name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._fitted_parameter_names * ("_core" in vars(self))]

    @CensoringType.right_censoring
    @takes(_FIT_ARGUMENTS)
    def fit(self, durations: Any, **arguments: Any) -> Self:
        """Fit exact and right-censored lifetimes. The arguments are lifelines'.

        `event_observed` is 1 for an event and 0 for a censored row, and `weights` are counts. `initial_point`, the
        parameters in order or by name, is tried along with the search's own starts. `fit_options` takes ``maxiter``,
        a limit on each stage of the search.

        `background`, `right_truncation`, `subject` and `frailty` hold a value for each row, as in `FamilyModel`.
        """
        return self._fit_columns({"time": durations}, arguments)

    @CensoringType.left_censoring
    @takes(_FIT_ARGUMENTS)
    def fit_left_censoring(self, durations: Any, **arguments: Any) -> Self:
        """As `fit`, but a row whose `event_observed` is 0 failed at or before its duration."""
        return self._fit_columns({"time": durations}, arguments)

    @CensoringType.interval_censoring
    @takes(_FIT_ARGUMENTS)
    def fit_interval_censoring(self, lower_bound: Any, upper_bound: Any, **arguments: Any) -> Self:
        """As `fit`, for events in (lower, upper]: 0 below for left censoring, inf above for right, equal for exact."""
        return self._fit_columns(
            {"time": lower_bound, "upper": np.nan if upper_bound is None else upper_bound}, arguments
        )

    def _fit_columns(self, times: dict[str, Any], arguments: Mapping[str, Any]) -> Self:
        self._start_afresh(arguments["timeline"])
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
        specification, sample = assemble_plain(self._definition, observations, options, self._censored_kind)
        start = self._start(specification, arguments["initial_point"])
        core = run(specification, sample, start, arguments["show_progress"], arguments["fit_options"])
        self._adopt(core, observations.labels, arguments["label"], arguments["alpha"])
        core.warn()
        return self

    def _adopt(self, core: Fit, labels: pd.Index | None, label: str | None = None, alpha: float | None = None) -> None:
        self._core = core
        self._table = None if labels is None else pd.DataFrame(index=labels)
        default = f"{getattr(self, '_family_name', '').upper() or self.family.name}_estimate"
        for name, value in (("_label", label or self._label or default), ("alpha", alpha or self.alpha)):
            if value != getattr(self, name):
                self._replaced[name] = getattr(self, name)
                setattr(self, name, value)

    def _start(self, specification: Specification, initial_point: Any) -> Array | None:
        if initial_point is None:
            return None
        if isinstance(initial_point, Mapping | pd.Series):
            return specification.start_from(dict(initial_point))
        values, names = np.ravel(initial_point), self.family.parameter_names
        free = [name for name in names if name not in self.fixed]
        if len(values) not in (len(names), len(free)):
            raise ValueError(f"initial_point has {len(values)} values, but needs one for each of {', '.join(names)}.")
        return specification.start_from(dict(zip(names if len(values) == len(names) else free, values, strict=True)))

    @property
    def durations(self) -> Array:
        return self._core.sample.time.copy()

    @property
    def event_observed(self) -> Array:
        return (self._core.sample.kind == EXACT).astype(int)

    @property
    def entry(self) -> Array:
        return self._core.sample.entries.copy()

    @property
    def weights(self) -> Array:
        return self._core.sample.counts.copy()

    @property
    def lower_bound(self) -> Array:
        return self._bounds_of_intervals()[0]

    @property
    def upper_bound(self) -> Array:
        return self._bounds_of_intervals()[1]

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
        names, size = self._fitted_parameter_names, len(self._fitted_parameter_names)
        slopes = [
            each.link_slope(link) for each, link in zip(self._definition.parameters, self._core.vector, strict=False)
        ]
        with np.errstate(all="ignore"):
            return pd.DataFrame(self._core.covariance[:size, :size] * np.outer(slopes, slopes), names, names)

    @property
    def summary(self) -> pd.DataFrame:
        """Intervals and tests are made on the link scale, so the limits of a positive parameter are positive."""
        parameters = self._definition.parameters
        limits = np.array(
            [each.from_link(ends) for each, ends in zip(parameters, self._core.interval(self.alpha), strict=False)]
        )
        columns = {
            "coef": self._fitted_parameters_,
            "se(coef)": np.sqrt(np.diag(self.variance_matrix_)),
            f"coef lower {self._level}": limits[:, 0],
            f"coef upper {self._level}": limits[:, 1],
            "cmp to": [each.from_link(0.0) for each in parameters],
        }
        return pd.DataFrame(columns | self._wald_columns(slice(len(parameters))), index=self._fitted_parameter_names)

    def print_summary(
        self, decimals: int = 2, style: str | None = None, columns: Sequence[str] | None = None, **kwargs: Any
    ) -> None:
        """Print the estimates and diagnosis. `style` is "ascii", "html" or "latex"; other keywords are headers."""
        footers = [("AIC", f"{self.AIC_:.{decimals}f}"), ("BIC", f"{self.BIC_:.{decimals}f}")]
        Report(self, [*self._summary_headers(decimals), *kwargs.items()], footers, decimals, columns).print(style)

    # The hooks from which lifelines derives curves at any parameters, here without autograd.

    def _cumulative_hazard(self, params: Array, times: Any) -> Array:
        with np.errstate(all="ignore"):
            return np.exp(Law(self._definition, self._definition.to_links(params)).log_cumulative(times))

    def _hazard(self, params: Array, times: Any) -> Array:
        with np.errstate(all="ignore"):
            return np.exp(Law(self._definition, self._definition.to_links(params)).log_hazard(times))

    def _density(self, params: Array, times: Any) -> Array:
        return self._hazard(params, times) * self._survival_function(params, times)


class NamedFitter(FamilyFitter):
    """A `FamilyFitter` whose class names its family."""

    @takes(keywords(**_OPTIONS))
    def __init__(self, alpha: float = 0.05, label: str | None = None, **options: Any) -> None:
        super().__init__(self._family_name, alpha, label, **options)
