"""Any family as a lifelines regression fitter: its arguments and its fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from lifelines.fitters import ParametricRegressionFitter
from lifelines.utils import CensoringType

from nhsurv._errors import check_choice, check_level, spell_checked
from nhsurv._types import Array
from nhsurv.data.columns import as_frame, column_of, side_by_side
from nhsurv.data.formula import caller_scope, refuse_infinite
from nhsurv.data.observations import Observations
from nhsurv.data.sample import Sample
from nhsurv.data.table import matrix_as_table, right_side
from nhsurv.estimation.sandwich import cluster_codes, with_sandwich
from nhsurv.families.catalogue import get
from nhsurv.families.definition import Family
from nhsurv.hosts.lifelines.base import read_timeline, run, without_interval_status
from nhsurv.hosts.lifelines.regression_results import COLUMN_ARGUMENTS, RegressionResults, params_index
from nhsurv.model.assembly import assemble, designs_for
from nhsurv.model.options import ModelOptions
from nhsurv.model.specification import Specification


class FamilyRegressionFitter(RegressionResults, ParametricRegressionFitter):
    """Fit a family with covariates, as a lifelines `ParametricRegressionFitter`.

    It gives the same numbers as `FamilyModel`, which describes `effect`, `param_formulas` and `fixed`. Those three may
    be given here or, for one fit, to `fit`.

    Parameters
    ----------
    family : str or Family
        A name from `nhsurv.families.names()`, or a family of your own.
    alpha : float
        The share outside confidence intervals.
    penalizer, l1_ratio : float
        Penalties are not supported; anything but 0 is refused.

    Attributes
    ----------
    params_ : Series
        The estimated coefficients, indexed by (param, covariate). The main formula's are under ``"scale_"`` or
        ``"hazard_"``, and each parameter's link is its ``"Intercept"``.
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

    @spell_checked
    def __init__(
        self,
        family: str | Family,
        alpha: float = 0.05,
        penalizer: float = 0.0,
        l1_ratio: float = 0.0,
        *,
        label: str | None = None,
        effect: str = "scale",
        param_formulas: Mapping[str, Any] | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        check_level(alpha)
        check_choice("effect", effect, ("scale", "hazard"))
        self.family, self.effect = get(family), effect
        self.param_formulas, self.fixed = param_formulas and dict(param_formulas), fixed and dict(fixed)
        self._fitted_parameter_names = [f"{name}_" for name in self.family.parameter_names]
        self._timeline = None
        ParametricRegressionFitter.__init__(self, alpha=alpha, penalizer=penalizer, l1_ratio=l1_ratio, label=label)
        self._refuse_penalty()

    def _refuse_penalty(self) -> None:
        if np.any(self.penalizer) or self.l1_ratio:
            raise ValueError(
                "penalizer and l1_ratio are not supported: nhsurv reports the maximum of the likelihood itself. Hold "
                "parameters with fixed=, or put priors on them with nhsurv.posterior."
            )

    @CensoringType.right_censoring
    @spell_checked
    def fit(
        self,
        df: Any,
        duration_col: str,
        event_col: str | None = None,
        regressors: Mapping[str, Any] | None = None,
        show_progress: bool = False,
        timeline: Any = None,
        weights_col: str | None = None,
        robust: bool = False,
        initial_point: Any = None,
        entry_col: str | None = None,
        fit_options: Mapping[str, Any] | None = None,
        *,
        formula: str | None = None,
        param_formulas: Mapping[str, Any] | None = None,
        effect: str | None = None,
        fixed: Mapping[str, float] | None = None,
        offset_col: str | None = None,
        sample_weights_col: str | None = None,
        cluster_col: str | None = None,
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
        initial_point : array, Series or dict, optional
            A start in the form of `params_`, tried along with the search's own.
        fit_options : dict, optional
            ``maxiter``, a limit on each stage of the search.
        """
        return self._fit_table(locals())

    @CensoringType.left_censoring
    @spell_checked
    def fit_left_censoring(
        self,
        df: Any,
        duration_col: str,
        event_col: str | None = None,
        regressors: Mapping[str, Any] | None = None,
        show_progress: bool = False,
        timeline: Any = None,
        weights_col: str | None = None,
        robust: bool = False,
        initial_point: Any = None,
        entry_col: str | None = None,
        fit_options: Mapping[str, Any] | None = None,
        *,
        formula: str | None = None,
        param_formulas: Mapping[str, Any] | None = None,
        effect: str | None = None,
        fixed: Mapping[str, float] | None = None,
        offset_col: str | None = None,
        sample_weights_col: str | None = None,
        cluster_col: str | None = None,
    ) -> Self:
        """As `fit`, but a row whose event is 0 failed at or before its duration."""
        return self._fit_table(locals())

    @CensoringType.interval_censoring
    @spell_checked
    def fit_interval_censoring(
        self,
        df: Any,
        lower_bound_col: str,
        upper_bound_col: str,
        event_col: str | None = None,
        ancillary: None = None,
        regressors: Mapping[str, Any] | None = None,
        show_progress: bool = False,
        timeline: Any = None,
        weights_col: str | None = None,
        robust: bool = False,
        initial_point: Any = None,
        entry_col: str | None = None,
        fit_options: Mapping[str, Any] | None = None,
        *,
        formula: str | None = None,
        param_formulas: Mapping[str, Any] | None = None,
        effect: str | None = None,
        fixed: Mapping[str, float] | None = None,
        offset_col: str | None = None,
        sample_weights_col: str | None = None,
        cluster_col: str | None = None,
    ) -> Self:
        """As `fit`, for events in (lower, upper]: 0 below for left censoring, inf above for right, equal for exact."""
        if ancillary is not None:
            raise ValueError("ancillary is not supported. Use param_formulas, as in {'alpha': 'x'}.")
        return self._fit_table(locals())

    def _observations(self, table: pd.DataFrame) -> Observations:
        chosen = {
            role: getattr(self, argument)
            for argument, role in COLUMN_ARGUMENTS.items()
            if getattr(self, argument) is not None
        }
        columns = {role: column_of(table, name) for role, name in chosen.items()}
        names = {role: f"The {role.replace('_', ' ')} column {name!r}" for role, name in chosen.items()}
        return without_interval_status(Observations.read(columns, names))

    def _formulas(self, arguments: Mapping[str, Any], effect: str) -> tuple[Any, Any]:
        """The main formula, or None for every other column, and the parameters' formulas."""
        main, by_parameter = arguments["formula"], arguments["param_formulas"] or self.param_formulas
        if arguments["regressors"] is None:
            return main, by_parameter
        regressors = dict(arguments["regressors"])
        if by_parameter or (main is not None and f"{effect}_" in regressors):
            raise ValueError("regressors repeats param_formulas or formula. Give each formula in one place.")
        if any(value is None for value in regressors.values()):
            raise ValueError("None is not supported in regressors. List the columns, or write '1' for none.")
        return regressors.pop(f"{effect}_", "1" if main is None else main), regressors

    def _fit_table(self, arguments: Mapping[str, Any]) -> Self:
        self._forget()
        self._refuse_penalty()
        for name in (*COLUMN_ARGUMENTS, "cluster_col"):
            setattr(self, name, arguments.get(name))
        self.robust = bool(arguments["robust"]) or self.cluster_col is not None or self.sample_weights_col is not None
        self._timeline = None if arguments["timeline"] is None else read_timeline(arguments["timeline"])
        table, effect = as_frame(arguments["df"], "df"), arguments["effect"] or self.effect
        observations = self._observations(table)
        main, by_parameter = self._formulas(arguments, effect)
        roles = {getattr(self, name) for name in (*COLUMN_ARGUMENTS, "cluster_col")} - {None}
        others = {name: column for name, column in matrix_as_table(table).items() if name not in map(str, roles)}
        regression = assemble(
            self._definition,
            observations,
            side_by_side(others, table.index) if main is None else table,
            None if main is None else right_side(main),
            ModelOptions(effect, by_parameter, self.fixed if arguments["fixed"] is None else arguments["fixed"]),
            scope=caller_scope(),
            drop_missing=False,
            censored=self._censored_kind,
        )
        clusters = None if self.cluster_col is None else cluster_codes(column_of(table, self.cluster_col), table.index)
        start = _start(regression.specification, arguments["initial_point"])
        core = run(
            regression.specification, regression.sample, start, arguments["show_progress"], arguments["fit_options"]
        )
        if self.robust:
            core = with_sandwich(
                core, "HC0" if clusters is None else "cluster", clusters, corrected=clusters is not None
            )
        self._core, self._table, self._offset_column = core, regression.table, self.offset_col
        core.warn()
        return self

    def _sample_from(self, df: Any) -> Sample:
        table, blocks = as_frame(df, "df"), self._core.specification.blocks
        designs = designs_for(
            blocks, matrix_as_table(table), None if self.offset_col is None else table[self.offset_col]
        )
        for block, design in zip(blocks, designs, strict=True):
            refuse_infinite(design, block.columns, table.index)
        return replace(self._observations(table).sample(self._censored_kind), designs=tuple(designs))


def _start(specification: Specification, initial_point: Any) -> Array | None:
    if initial_point is None:
        return None
    index, positions = params_index(specification)
    if isinstance(initial_point, Mapping):
        groups = list(index.unique("param"))
        if {name.removesuffix("_") + "_" for name in initial_point} != set(groups):
            raise ValueError(f"initial_point needs the keys {', '.join(groups)}, each with its coefficients.")
        values = {name.removesuffix("_") + "_": np.atleast_1d(value) for name, value in initial_point.items()}
        initial_point = np.concatenate([values[name] for name in groups])
    return specification.vector_from(initial_point, index, positions, "initial_point")


class NamedRegressionFitter(FamilyRegressionFitter):
    """A `FamilyRegressionFitter` whose class names its family."""

    @spell_checked
    def __init__(
        self,
        alpha: float = 0.05,
        penalizer: float = 0.0,
        l1_ratio: float = 0.0,
        *,
        label: str | None = None,
        effect: str = "scale",
        param_formulas: Mapping[str, Any] | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(
            self._family_name,
            alpha,
            penalizer,
            l1_ratio,
            label=label,
            effect=effect,
            param_formulas=param_formulas,
            fixed=fixed,
        )
