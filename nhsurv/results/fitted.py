"""The methods that every fitted object has, whatever its host."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nhsurv._errors import DataError, check_count, spell_checked, warn
from nhsurv._types import Array, Seed
from nhsurv.data.life_tables.life_table import LifeTable
from nhsurv.data.rows.subjects import Subjects
from nhsurv.distributions.law import Law
from nhsurv.estimation.fit import Fit
from nhsurv.families import proportional_hazard
from nhsurv.inference.checks import rao_scott
from nhsurv.inference.checks.null_model import CovariateTest, against_no_covariates, wald_test_of_covariates
from nhsurv.inference.checks.residuals import residuals
from nhsurv.inference.intervals.parameters import ParameterIntervals
from nhsurv.inference.parallel import generator
from nhsurv.inference.permits import STANDARD_ERRORS
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.question import Question
from nhsurv.inference.reporting.notes import notes
from nhsurv.inference.resampling.simulate import lifetimes
from nhsurv.results.fitted_model import FittedModel, HoldsFits, fitted_model, fitted_models
from nhsurv.results.new_rows import per_row
from nhsurv.results.prediction import Prediction
from nhsurv.results.questions import PredictionOptions, estimate, is_about_anyone, prediction_options, question

if TYPE_CHECKING:
    from nhsurv.distributions import FrozenDistribution

_MOST_SIMULATED = 100_000_000  # lifetimes, which fill 800 MB


class Fitted(HoldsFits):
    """Predictions, distributions, random lifetimes, residuals, and the parts of a summary."""

    _core: Fit
    _table: pd.DataFrame | None = None  # these four are described in `FittedModel`
    _source: pd.DataFrame | None = None
    _kept: Array | None = None
    _offset_column: str | None = None

    @property
    def _outcome_columns(self) -> Mapping[str, str]:
        return {}

    @property
    def _models(self) -> tuple[FittedModel, ...]:
        rows = self._table, self._source, self._kept, self._offset_column, self._outcome_columns
        return (FittedModel(self._core, *rows),)

    def _ask(self, exog: Any, which: str = "median", **options: Unpack[PredictionOptions]) -> Question[Fit]:
        return question(fitted_models(self), exog, which, options)

    @cached_property
    def _tally(self) -> dict[str, float]:
        return {} if self._core.data is None else Subjects(self._core.data).tally

    @staticmethod
    def _check_fractional_counts(core: Fit, counts: str, sample_weights: str) -> None:
        """The last two are the host's words for the two kinds of weight. Within a cluster, counts act as weights."""
        if core.covariance_type == "cluster" or core.sampling or not core.sample.has_fractional_counts:
            return
        problem = f"{counts} counts repeated rows, but holds fractions. If they are sampling or propensity weights,"
        if core.covariance_type != "nonrobust":
            raise DataError(f"{problem} pass them as {sample_weights}. Robust errors need whole counts.")
        if STANDARD_ERRORS.permits(core):
            warn(f"{problem} pass them as {sample_weights}, which gives their standard errors.")

    @cached_property
    def _covariate_test(self) -> CovariateTest:
        return against_no_covariates(self._core)

    def _likelihood_ratio(self) -> tuple[float, float]:
        """The statistic against no covariates, and its p-value."""
        core = self._core
        STANDARD_ERRORS.require(core, "A likelihood-ratio test")
        test = self._covariate_test
        if not (test.df and rao_scott.needs_adjustment(core)):
            return test.statistic, test.pvalue
        return rao_scott.adjusted(test.statistic, core, np.eye(len(core.point))[core.layout.coefficients])

    def _overall_test(self) -> tuple[bool, CovariateTest]:
        """Whether a summary's test of the covariates is Wald's, as it must be where rows are not independent draws."""
        is_wald = STANDARD_ERRORS.permits(self._core) and rao_scott.needs_adjustment(self._core)
        return is_wald, wald_test_of_covariates(self._core) if is_wald else self._covariate_test

    def _intervals(self, interval: str | None = None) -> ParameterIntervals:
        return ParameterIntervals(self._core, interval)

    def _notes(self, intervals: ParameterIntervals, alpha: float) -> list[str]:
        """What a reader of a summary needs to know beyond its numbers."""
        return notes(intervals, alpha, is_truncated="truncated" in self._tally)

    @spell_checked
    def get_prediction(
        self,
        exog: Any = None,
        which: str = "median",
        *,
        times: ArrayLike | None = None,
        q: ArrayLike | None = None,
        given: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        average: bool | None = None,
        agg_weights: ArrayLike | None = None,
        versus: Any = None,
        contrast: str = "difference",
        paired: bool | None = None,
        interval: str | None = None,
        group: Any = None,
        life_table: LifeTable | None = None,
        discount: float | None = None,
        waning: tuple[float, float] | None = None,
        toward: Any = None,
        schedule: Any = None,
        transform: bool = True,
        row_labels: ArrayLike | None = None,
    ) -> Prediction:
        """Predictions with standard errors and intervals.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New rows. By default the rows that were fitted, or a single one for a model without covariates.
        which : str
            ``"median"``, ``"mean"``, ``"cure"`` (the share that never fails), ``"quantile"`` (with `q`), or with
            `times`: ``"survival"``, ``"cdf"``, ``"density"``, ``"hazard"``, ``"cumhazard"``, ``"rmst"`` (the
            restricted mean) or ``"marginal_hazard"`` (the hazard of the rows' average survival curve).
        times, q : float or array
            Times, or shares failed.
        given : float, array or column name, optional
            The time survived so far. Times and results are still counted from 0.
        offset : float, array or column name, optional
            The new rows' offset. By default the column that the fit used.
        average : bool, optional
            Average over the rows, which is the default for a contrast and for ``"marginal_hazard"``. A median or
            quantile is then that of the averaged survival curve. The fitted rows have their own weights, and a subject
            with several spells counts once, by its first.
        agg_weights : array or column name, optional
            The weight of each row in an average. For the fitted rows it replaces both of those rules.
        versus : DataFrame or fit, optional
            Compare with these other rows, or with another fit. With ``average=False`` each row has its own contrast,
            and `versus` holds one row for each, or one for all.
        contrast : str
            ``"difference"``, the prediction less that of `versus`, or ``"ratio"``.
        paired : bool, optional
            Whether the other fit has the same subjects, so that the errors of the two are correlated. Fits to the same
            rows and outcome are paired by default. Fits to different outcomes of one table need True or False.
        interval : str, optional
            ``"profile"`` for the profile likelihood, or ``"wald"`` for the delta method. The default is the profile,
            unless this fit's Wald interval is all but the same, or chi-squared's is exact. Both allow for sampling
            weights and robust or cluster errors.
        group : label, array or column name, optional
            In a frailty model, predict at this fitted group's posterior mean frailty, whose uncertainty the interval
            includes. By default the prediction is for the population.
        life_table : LifeTable, optional
            Add the population's mortality to an excess-hazard fit. The rows give the age, year and group at time 0.
        discount : float, optional
            In ``"mean"`` and ``"rmst"``, weight the time alive at t by (1 + discount)^−t. The rate is per unit of the
            fit's time, and t is counted from `given`.
        waning : (float, float), optional
            Between these two times the log hazard moves linearly from the rows' own to that of `toward`, and then
            stays with that. Equal times make a switch. The side of `versus` never wanes.
        toward : DataFrame or fit, optional
            One other row for each row, or one for all, or another fit. By default it is `versus`.
        schedule : column name or array, optional
            The time at which each row of `exog` takes over, from 0. The rows are then the steps of one history, which
            gets one prediction. Under ``effect="exposure"`` the damage of earlier steps carries over, and otherwise
            the hazard is that of the present step. `versus` is another such history, or one row.
        transform : bool
            As in statsmodels, False says that the rows are the formula's design matrix, such as `model.exog`.
        row_labels : list, optional
            Labels for the rows of `summary_frame`, in place of their own.

        Examples
        --------
        >>> import nhsurv
        >>> fit = nhsurv.NHModel(range(1, 11)).fit()
        >>> fit.get_prediction(which="survival", times=15).conf_int().round(3)
        array([[0.   , 0.121]])
        """
        options = prediction_options(locals())
        return Prediction(*estimate(fitted_models(self), exog, which, options), getattr(self, "alpha", 0.05))

    @spell_checked
    def get_distribution(self, exog: Any = None, *, offset: Any = None, group: Any = None) -> FrozenDistribution:
        """The fitted scipy distribution; for a regression, with one set of parameters for each row of `exog`.

        It includes a cured share. Under a frailty it is the population's, or that of the fitted `group`.
        """
        from nhsurv.distributions import from_family

        asked = self._ask(exog, offset=offset, group=group, given=self._core.diagnosis.known_from)
        specification, law = self._core.specification, asked.cohorts[0].law(self._core)
        family = specification.slots if asked.cohorts[0].frailties is None else specification.given_frailty
        law = Law(family, self._core.rebased.family.stated_links(law.links))
        is_single = is_about_anyone(asked, exog)
        links = [link[0] if is_single else np.broadcast_to(link, len(asked)) for link in law.links]
        values = [parameter.from_link(link) for parameter, link in zip(law.family.parameters, links, strict=True)]
        if specification.layout.factor is None or specification.is_extended:
            return from_family(law.family.public)(*values)
        if specification.effect == "hazard":
            return from_family(proportional_hazard(specification.family.public))(*values)
        if specification.family.threshold is not None:  # which scipy's scale would multiply too
            return from_family(law.family.public)(*values)
        scale = values[-1] if specification.effect == "exposure" else 1 / values[-1]
        return from_family(specification.family.public)(*values[:-1], 0, scale)

    @spell_checked
    def simulate(
        self,
        exog: Any = None,
        size: int | None = None,
        *,
        given: Any = None,
        offset: Any = None,
        group: Any = None,
        schedule: Any = None,
        rng: Seed = None,
    ) -> Array:
        """Random lifetimes at the estimates, without censoring. One that never ends is inf.

        There is one for each row of `exog`, or of the fitted data. With `size` there are rows × size, or just `size`
        for a model without covariates. `given` is the time survived so far. The draws are independent: under a frailty
        each is from the population, or from the fitted `group`. They are net of any background. With `schedule` the
        rows are the steps of one history, as in `get_prediction`, and there are `size` draws.
        """
        core = self._core
        if size is not None:
            check_count("size", size)
        if schedule is not None:
            shares = generator(rng).random(size or 1)
            return self._ask(exog, "quantile", q=shares, given=given, offset=offset, schedule=schedule).answer()[0]
        cohort, table = fitted_model(self).cohort(exog, offset, group, by_row=isinstance(given, str))
        survived = Query.read("median", given=per_row(given, table, "given")).given
        is_single = table is None and len(cohort) == 1
        rows = len(core.sample) if is_single and size is None else len(cohort)
        check_count("The number of rows times size", rows * (size or 1), 0, _MOST_SIMULATED)
        if len(survived) not in (1, rows):
            raise DataError(f"given has {len(survived)} values for {rows} rows. Pass one, or one for each.")
        draws = lifetimes(cohort.law(core)[..., None], (rows, size or 1), generator(rng), survived)
        return draws.ravel() if size is None or is_single else draws

    def residuals(self, kind: str = "deviance") -> pd.Series:
        """``"cox_snell"``, ``"martingale"`` or ``"deviance"`` residuals of the fitted rows."""
        values = residuals(self._core, self._core.sample, kind)
        return pd.Series(values, index=None if self._table is None else self._table.index, name=kind)


def prediction_keywords(*, without: tuple[str, ...] = ()) -> list[inspect.Parameter]:
    """`get_prediction`'s, for the results that predict as a single fit does."""
    parameters = inspect.signature(Fitted.get_prediction).parameters.values()
    return [each for each in parameters if each.kind is each.KEYWORD_ONLY and each.name not in without]
