"""The methods that every fitted object has, whatever its host."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from nhsurv._errors import DataError, check_count, spell_checked, warn
from nhsurv._types import Array, Seed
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
from nhsurv.results.fitted_model import FittedModel, fitted_model, fitted_models
from nhsurv.results.new_rows import per_row
from nhsurv.results.predicting import Predicting
from nhsurv.results.questions import PredictionOptions, is_about_anyone, question

if TYPE_CHECKING:
    from nhsurv.distributions import FrozenDistribution

_MOST_SIMULATED = 100_000_000  # lifetimes, which fill 800 MB


class Fitted(Predicting):
    """Beyond `get_prediction`: distributions, random lifetimes, residuals, and the parts of a summary."""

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
