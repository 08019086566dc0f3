"""Any family as a lifelines regression fitter: its arguments and its fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd
from lifelines.fitters import ParametricRegressionFitter
from lifelines.utils import CensoringType
from numpy.typing import ArrayLike

from nhsurv._errors import check_level, either
from nhsurv._types import Array
from nhsurv.data.columns import as_frame, column_of, side_by_side, snapshot
from nhsurv.data.formulas.covariates import matrix_as_table, right_side
from nhsurv.data.formulas.scope import caller_scope
from nhsurv.estimation.sandwich import cluster_codes, with_sandwich
from nhsurv.families.catalogue import definition_of, get
from nhsurv.families.definition import Family
from nhsurv.hosts.lifelines.base import run
from nhsurv.hosts.lifelines.coefficients import Coefficients, labelled_positions
from nhsurv.hosts.lifelines.column_arguments import (
    ALL_COLUMN_ARGUMENTS,
    COLUMN_ARGUMENTS,
    chosen_columns,
    column_names,
    read_columns,
)
from nhsurv.hosts.lifelines.predictions import Predictions
from nhsurv.hosts.naming import ROSSI, adopt_family
from nhsurv.model.assembly import assemble
from nhsurv.model.options import ModelOptions, Penalty
from nhsurv.model.specification import Specification
from nhsurv.results.keywords import MODEL_OPTIONS, RegressionOptions, arguments_of, keywords, model_options, takes

_CONSTRUCTOR_ARGUMENTS = keywords(label=None, **MODEL_OPTIONS, fit_intercept=True)


class _ConstructorOptions(RegressionOptions, total=False):
    label: str | None
    fit_intercept: bool


class _FitOptions(RegressionOptions, total=False):
    """The keywords of `fit` that lifelines' general fitter lacks."""

    formula: str | None
    sample_weights_col: str | None
    offset_col: str | None
    background_col: str | float | None
    right_truncation_col: str | float | None
    id_col: str | list[str] | None
    strata_col: str | list[str] | None
    strata: str | list[str] | None
    frailty_col: str | list[str] | None
    cluster_col: str | None
    ancillary: bool | None
    fit_intercept: bool | None


class FamilyRegressionFitter(Coefficients, Predictions, ParametricRegressionFitter):
    """Fit a family with covariates, as a lifelines `ParametricRegressionFitter`.

    It gives the same numbers as `FamilyModel`, which describes `effect`, `param_formulas`, `fixed`, `cure` and
    `recurrent`. Each may be given here or, for one fit, to `fit`.

    Parameters
    ----------
    family : str or Family
        A name from `nhsurv.families.names()`, or a family of your own.
    alpha : float
        The share outside confidence intervals.
    penalizer, l1_ratio : float
        lifelines' elastic net on the coefficients of standardised covariates: its strength, one for all or one for
        each, and the lasso's share of it. The family's parameters are never penalised.

    Attributes
    ----------
    params_ : Series
        The estimated coefficients, indexed by (param, covariate). The main formula's are under ``"scale_"`` or
        ``"hazard_"``, and each parameter's link is its ``"Intercept"``, or with strata is under each stratum's name.
    cure_, frailty_variance_ : float
        On their natural scale. Under a frailty, `cure_` is the share at a frailty of 1. For the population's share, or
        where it varies, use ``get_prediction(rows, "cure")``.
    diagnosis_ : Diagnosis
        What kind of maximum was found.

    Examples
    --------
    >>> from lifelines.datasets import load_rossi
    >>> from nhsurv import FamilyRegressionFitter
    >>> fitter = FamilyRegressionFitter("wnh").fit(load_rossi(), "week", "arrest", formula="fin + age + prio")
    >>> print(f"{fitter.params_['scale_', 'fin']:.3f}")
    0.232
    """

    _KNOWN_MODEL = True

    @takes(_CONSTRUCTOR_ARGUMENTS)
    def __init__(
        self,
        family: str | Family,
        alpha: float = 0.05,
        penalizer: Any = 0.0,
        l1_ratio: float = 0.0,
        **options: Unpack[_ConstructorOptions],
    ) -> None:
        check_level(alpha)
        _check_intercept(options["fit_intercept"])
        self.family = get(family)
        for name, value in options.items():
            if name in MODEL_OPTIONS:
                setattr(self, name, dict(value) if isinstance(value, Mapping) else value)
        self._fitted_parameter_names = [f"{name}_" for name in self.family.parameter_names]
        ParametricRegressionFitter.__init__(self, alpha, penalizer, l1_ratio, label=options["label"])
        self._options({})  # so that a bad option is refused where it was written

    _set_up = __init__

    def _options(self, arguments: Mapping[str, Any]) -> ModelOptions:
        """The constructor's options, except where the arguments of one fit replace them."""
        chosen = {
            name: getattr(self, name) if arguments.get(name) is None else arguments[name] for name in MODEL_OPTIONS
        }
        penalty = Penalty.read(self.penalizer, self.l1_ratio, standardised=True, names=("penalizer", "l1_ratio"))
        return model_options(chosen, penalty)

    @takes(keywords(_FitOptions.__annotations__))
    def fit(
        self,
        df: Any,
        duration_col: str,
        event_col: str | None = None,
        regressors: Mapping[str, Any] | None = None,
        show_progress: bool = False,
        timeline: ArrayLike | None = None,
        weights_col: str | None = None,
        robust: bool = False,
        initial_point: ArrayLike | Mapping[str, Any] | None = None,
        entry_col: str | None = None,
        fit_options: Mapping[str, Any] | None = None,
        **options: Unpack[_FitOptions],
    ) -> Self:
        """Fit exact and right-censored lifetimes. The positional arguments are lifelines'.

        Parameters
        ----------
        formula : str, optional
            The covariates of the main effect, in patsy's language. By default every column that has no other role.
        regressors : dict, optional
            lifelines' form of `param_formulas`: a formula or a list of columns for some parameters. The key
            ``"scale_"`` or ``"hazard_"`` gives the main formula.
        weights_col, sample_weights_col : str, optional
            Counts, or sampling weights, which imply sandwich errors.
        robust, cluster_col
            Sandwich errors, by row or by cluster.
        offset_col : str, optional
            Added to the main linear predictor.
        background_col, right_truncation_col, frailty_col : str, optional
            The columns that `FamilyModel` describes as `background`, `right_truncation` and `frailty`.
        id_col : str, optional
            Joins rows into subjects, as (entry, duration] spells.
        strata_col : str or list, optional
            Each level has its own baseline parameters. lifelines' `strata` means the same.
        initial_point : array, Series or dict, optional
            A start in the form of `params_`, tried along with the search's own.
        fit_options : dict, optional
            ``maxiter``, a limit on each stage of the search.
        """
        return self._fit_table(CensoringType.RIGHT, df, {**locals(), **options})

    @takes(arguments_of(fit, 3))
    def fit_left_censoring(self, df: Any, duration_col: str, *as_for_fit: Any, **arguments: Any) -> Self:
        """As `fit`, but a row whose event is 0 failed at or before its duration."""
        return self._fit_table(CensoringType.LEFT, df, arguments | {"duration_col": duration_col})

    @takes(arguments_of(fit, 3))
    def fit_interval_censoring(
        self,
        df: Any,
        lower_bound_col: str,
        upper_bound_col: str,
        event_col: str | None = None,
        ancillary: bool | None = None,
        *as_for_fit: Any,
        **arguments: Any,
    ) -> Self:
        """As `fit`, for events in (lower, upper]: 0 below for left censoring, inf above for right, equal for exact."""
        columns = {"lower_bound_col": lower_bound_col, "upper_bound_col": upper_bound_col, "event_col": event_col}
        return self._fit_table(CensoringType.INTERVAL, df, arguments | columns | {"ancillary": ancillary})

    def _formulas(self, arguments: Mapping[str, Any], options: ModelOptions) -> tuple[Any, Any]:
        """The main formula, or None for every other column, and the parameters' formulas."""
        main, by_parameter = arguments["formula"], options.param_formulas
        effect = options.effect or definition_of(self.family).effect
        if arguments["regressors"] is None:
            return main, by_parameter
        regressors = dict(arguments["regressors"])
        if by_parameter or (main is not None and f"{effect}_" in regressors):
            raise ValueError("regressors repeats param_formulas or formula. Give each formula in one place.")
        if any(value is None for value in regressors.values()):
            raise ValueError("None is not supported in regressors. List the columns, or write '1' for none.")
        return regressors.pop(f"{effect}_", "1" if main is None else main), regressors

    def _fit_table(self, censoring: CensoringType, df: Any, arguments: Mapping[str, Any]) -> Self:
        self._start_afresh(censoring, arguments["timeline"])
        arguments = _translated(arguments)
        self.__dict__.update({name: arguments.get(name) for name in ALL_COLUMN_ARGUMENTS})
        self.robust = bool(arguments["robust"]) or self.cluster_col is not None or self.sample_weights_col is not None
        table, options = as_frame(df, "df"), self._options(arguments)
        chosen = chosen_columns(self)
        observations = read_columns(table, chosen)
        main, by_parameter = self._formulas(arguments, options)
        with_roles = column_names(chosen)
        others = {name: column for name, column in matrix_as_table(table).items() if name not in with_roles}
        regression = assemble(
            definition_of(self.family),
            observations,
            side_by_side(others, table.index) if main is None else table,
            None if main is None else right_side(main),
            replace(options, param_formulas=by_parameter),
            scope=caller_scope(),
            missing="raise",
            censored=self._censored_kind,
        )
        groups = None if self.cluster_col is None else column_of(table, self.cluster_col)[regression.kept]
        clusters = None if groups is None else cluster_codes(groups, groups.index)
        start = _start(regression.specification, arguments["initial_point"])
        core = run(regression.specification, regression.sample, start, arguments)
        if arguments["robust"] or clusters is not None:
            kind = "HC0" if clusters is None else "cluster"
            core = with_sandwich(core, kind, clusters, corrected=clusters is not None)
        self._check_fractional_counts(core, "weights_col", "sample_weights_col")
        self._core, self._table, self._offset_column = core, regression.table, self.offset_col
        self.strata = core.specification.strata and list(core.specification.strata.columns)
        self._source, self._kept = snapshot(table), None if regression.kept.all() else regression.kept
        core.warn()
        return self

    @property
    def _outcome_columns(self) -> Mapping[str, str]:
        chosen = chosen_columns(self)
        return {chosen[name]: role for name, role in COLUMN_ARGUMENTS.items() if isinstance(chosen.get(name), str)}

    def _by_row(self, values: Array, name: str | None) -> pd.Series:
        assert self._table is not None
        return pd.Series(values, index=self._table.index, name=name, copy=True)


def _check_intercept(fit_intercept: bool | None) -> None:
    if fit_intercept is not None and not fit_intercept:
        raise ValueError(
            "fit_intercept=False is not supported: the family's parameters are the intercept. Hold them with fixed=."
        )


def _translated(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a fit under one name each, without those that can only confirm what is done anyway."""
    arguments = dict(arguments)
    _check_intercept(arguments.pop("fit_intercept"))
    ancillary = arguments.pop("ancillary")
    if ancillary is not None and ancillary is not False:
        raise ValueError("ancillary is not supported. Use param_formulas, as in {'alpha': 'x'}.")
    arguments["strata_col"] = either("strata", arguments.pop("strata"), "strata_col", arguments["strata_col"])
    if isinstance(arguments["strata_col"], list | tuple | pd.Index):
        arguments["strata_col"] = list(arguments["strata_col"])
    return arguments


def _start(specification: Specification, initial_point: Any) -> Array | None:
    if initial_point is None:
        return None
    positions = labelled_positions(specification)
    if isinstance(initial_point, Mapping):
        groups = list(positions.index.unique("param"))
        values = {name.removesuffix("_") + "_": np.atleast_1d(value) for name, value in initial_point.items()}
        if values.keys() != set(groups):
            raise ValueError(f"initial_point needs the keys {', '.join(groups)}, each with its coefficients.")
        initial_point = np.concatenate([values[name] for name in groups])
    return specification.layout.vector_from(initial_point, positions.index, positions.to_numpy(), "initial_point")


class NamedRegressionFitter(FamilyRegressionFitter):
    """A `FamilyRegressionFitter` whose class names its family."""

    def __init_subclass__(cls) -> None:
        example = f'fitter = nhsurv.{cls.__name__}().fit(load_rossi(), "week", "arrest", formula="fin + age")'
        adopt_family(cls, "FamilyRegressionFitter", ROSSI, example, has_level=True)

    @takes(_CONSTRUCTOR_ARGUMENTS)
    def __init__(
        self, alpha: float = 0.05, penalizer: Any = 0.0, l1_ratio: float = 0.0, **options: Unpack[_ConstructorOptions]
    ) -> None:
        super().__init__(self._family_name, alpha, penalizer, l1_ratio, **options)
