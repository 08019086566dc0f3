"""The results of a statsmodels fit."""

from __future__ import annotations

import pickle
from collections.abc import Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModelResults

from nhsurv._errors import check_count, spell_checked
from nhsurv._storage import write_whole
from nhsurv._types import Array, Seed
from nhsurv.data.rows.subjects import Subjects
from nhsurv.estimation.diagnosis import Diagnosis
from nhsurv.estimation.fit import Fit
from nhsurv.estimation.sandwich import with_outer_product, with_sandwich
from nhsurv.hosts.copying import Copied, attached
from nhsurv.hosts.statsmodels.summary import SurvivalSummary, estimate_tables, facts_table
from nhsurv.hosts.statsmodels.wald_tests import Hypotheses
from nhsurv.inference.checks.null_model import CovariateTest
from nhsurv.inference.intervals.parameters import ParameterIntervals
from nhsurv.inference.parallel import MOST_REPLICATES, Workers, seed_from
from nhsurv.inference.permits import STANDARD_ERRORS
from nhsurv.inference.quantities.frailties import frailties
from nhsurv.inference.reporting.parameters import worth_keeping
from nhsurv.inference.resampling.bootstrap import resample
from nhsurv.results.fitted_model import fitted_model
from nhsurv.results.keywords import keywords, takes
from nhsurv.results.questions import prediction_options
from nhsurv.storage.models import ResultsRecord, reduce_results
from nhsurv.storage.without_rows import fit_without_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLOT_ARGUMENTS = keywords(["interval", "offset", "group", "life_table", "schedule", "ax"], alpha=0.05)


class FamilyResults(Hypotheses, Copied, GenericLikelihoodModelResults):
    """A fitted `FamilyModel`.

    Attributes
    ----------
    params : Series
        The coefficients, then each estimated parameter's link, such as ``log_alpha``.
    diagnosis : Diagnosis
        What kind of maximum was found.
    nobs : int
        The number of subjects, which counts frequency weights.
    """

    # statsmodels' constructors would warn about degrees of freedom that they cannot know, so none of them is called.
    def __init__(self, model: Any, core: Fit, use_t: bool = False) -> None:
        self._core, self.use_t, self._cache = core, use_t, dict[str, Any]()
        self._attach(model)
        self.nobs = int(core.size) if core.size.is_integer() else core.size
        self.df_model, self.df_resid, self.k_constant, self.scale = model.df_model, model.df_resid, 0, 1.0
        self.df_resid_inference = self.df_resid
        has_groups = core.data is not None and (core.data.clusters is not None or core.data.frailty_groups is not None)
        if core.data is not None and has_groups and core.covariance_type != "nonrobust":
            self.df_resid_inference = Subjects(core.data).independent_units - 1
        self.cov_type = core.covariance_type
        self.cov_kwds = {"description": f"The covariance type is {core.covariance_type}."}
        self.mle_settings = {"optimizer": "newton"}
        self.mle_retvals = {"converged": core.diagnosis.status != "edge", "iterations": core.iterations}

    def _attach(self, model: Any) -> None:
        self.model, self.endog, self.exog = model, model.endog, model.exog
        inputs = model._inputs
        self._table, self._source, self._kept = inputs.table, inputs.source, inputs.kept
        self._offset_column = inputs.offset_column

    @property
    def _outcome_columns(self) -> Mapping[str, str]:
        return self.model._inputs.outcome_columns

    def _record(self) -> ResultsRecord:
        model, test = self.model._record(), vars(self).get("_covariate_test")
        attributes = attached(self, FamilyResults(self.model, self._core, self.use_t))
        return ResultsRecord(model, self._core, self.use_t, self._tally, test and asdict(test), attributes)

    @classmethod
    def _from_record(cls, record: ResultsRecord) -> Self:
        results = cls(record.model.kind._from_record(record.model), record.fit, record.use_t)
        results.__dict__.update(record.attributes)
        if record.tally:
            results._tally = record.tally
        if record.covariate_test is not None:
            results._covariate_test = CovariateTest(**record.covariate_test)
        return results

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_results(self._record())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        duplicate = super().__deepcopy__(memo)
        duplicate._attach(deepcopy(self.model, memo))
        return duplicate

    def __repr__(self) -> str:
        facts = f"{self.model.family.name}, log-likelihood {self.llf:.3f}, {self.diagnosis.status}"
        return f"<Results of {type(self.model).__name__}: {facts}>"

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        raise NotImplementedError("initialize is not supported: results do not change. Fit the model again.")

    def get_nlfun(self, fun: Any) -> None:
        raise NotImplementedError("get_nlfun is not supported. Use get_prediction or nhsurv.bootstrap.")

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values[self._core.layout.free], index=self.model.exog_names)

    @property
    def diagnosis(self) -> Diagnosis:
        return self._core.diagnosis

    @property
    def frailties(self) -> pd.Series:
        """In a fit with a frailty, each group's posterior mean, by its label."""
        return frailties(self._core)

    @property
    def params(self) -> pd.Series:
        return self._labelled(self._core.vector)

    @property
    def bse(self) -> pd.Series:
        return self._labelled(self._core.standard_errors)

    def _intervals(self, interval: str | None = None) -> ParameterIntervals:
        return ParameterIntervals(self._core, interval, stats.t(self.df_resid_inference) if self.use_t else stats.norm)

    @property
    def tvalues(self) -> pd.Series:
        """With a profile, the signed root of the likelihood-ratio statistic. Else `params` over `bse`."""
        return pd.Series(self._intervals().scores(self._core.layout.free), self.model.exog_names)

    @property
    def pvalues(self) -> pd.Series:
        """For each of `params`, the least alpha at which `conf_int` leaves out 0."""
        log_pvalues = self._intervals().log_pvalues(self._core.layout.free)
        return pd.Series(np.exp(log_pvalues), self.model.exog_names)

    @spell_checked
    def conf_int(self, alpha: float = 0.05, *, interval: str | None = None) -> pd.DataFrame:
        """The limits of `params`, infinite where the data set no bound.

        By default they are the profile likelihood's, or Wald's where that is nearly the same. `interval` may name
        ``"profile"`` or ``"wald"``.
        """
        limits = self._intervals(interval).limits(self._core.layout.free, alpha)
        return pd.DataFrame(limits, self.model.exog_names)

    def _block(self, core: Fit) -> Array:
        return core.covariance[np.ix_(core.layout.free, core.layout.free)]

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The inverse of the observed information, whatever `cov_type` is."""
        plain = replace(self._core, point_covariance=self._core.inverse_information)
        return pd.DataFrame(self._block(plain), self.model.exog_names, self.model.exog_names)

    @property
    def covjhj(self) -> Array:
        """The sandwich covariance."""
        return self._block(with_sandwich(self._core))

    @property
    def covjac(self) -> Array:
        """The inverse of the outer product of the scores."""
        return self._block(with_outer_product(self._core))

    @property
    def llf(self) -> float:
        return self._core.log_likelihood

    @property
    def df_modelwc(self) -> int:
        return self._core.k

    @property
    def aic(self) -> float:
        STANDARD_ERRORS.require(self._core, "AIC")
        return self._core.aic

    @property
    def bic(self) -> float:
        STANDARD_ERRORS.require(self._core, "BIC")
        return self._core.bic

    @property
    def llnull(self) -> float:
        """The log-likelihood of the same family without covariates."""
        STANDARD_ERRORS.require(self._core, "A likelihood-ratio test")
        return self._covariate_test.null_log_likelihood

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against no covariates, adjusted for clusters or weights as in `lr_test`."""
        return self._likelihood_ratio()[0]

    @property
    def llr_pvalue(self) -> float:
        return self._likelihood_ratio()[1]

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        interval: str | None = None,
    ) -> SurvivalSummary:
        """Subjects and events, the coefficients, the baseline on its natural scale, and the diagnosis.

        `interval` is that of `conf_int`, and the tests follow it.
        """
        intervals, title = self._intervals(interval), title or f"{type(self.model).__name__} Results"
        tables, notes = estimate_tables(self, intervals, xname, alpha), self._notes(intervals, alpha)
        if len(tables) > 1:
            notes.insert(0, "The baseline parameters are on their natural scale, for covariates at 0.")
        return SurvivalSummary(title, facts_table(self, yname), tables, notes)

    @spell_checked
    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: str = "median",
        times: Any = None,
        q: Any = None,
        given: Any = None,
        offset: Any = None,
        group: Any = None,
        life_table: Any = None,
        discount: float | None = None,
        waning: tuple[float, float] | None = None,
        toward: Any = None,
        schedule: Any = None,
    ) -> Any:
        """A prediction for each row, or rows × times for a list of `times` or `q`. See `get_prediction` for intervals.

        The arguments are those of `get_prediction`. A row with a missing covariate gives NaN.
        """
        if not isinstance(transform, bool):
            raise TypeError(f"The second argument is statsmodels' transform. Write which={transform!r}.")
        rows = exog
        if exog is None and offset is None and self._table is not None and not self._core.specification.blocks:
            rows = fitted_model(self).fitted_rows  # statsmodels answers for each row, even where all are alike
        asked = self._ask(rows, which, **prediction_options(locals()))
        values, query = asked.answer(), asked.query
        if isinstance(exog, np.ndarray | list | tuple) or (exog is None and not self.model._inputs.is_labelled):
            return values[:, 0] if query.is_single else values
        if query.is_single:
            return pd.Series(values[:, 0], index=asked.labels, name=which)
        return pd.DataFrame(values, index=asked.labels, columns=query.at[0])

    @takes(_PLOT_ARGUMENTS)
    def plot_survival(self, exog: Any = None, times: Any = None, **arguments: Any) -> Axes:
        """A survival curve for each row of `exog`, or the average over the fitted rows, on `ax`.

        `alpha=None` hides the bands. The other arguments are those of `get_prediction`.
        """
        from nhsurv.plots.curves import draw_predicted

        return draw_predicted(self, "survival", exog, times=times, **arguments)

    @takes(_PLOT_ARGUMENTS)
    def plot_hazard(self, exog: Any = None, times: Any = None, **arguments: Any) -> Axes:
        """As `plot_survival`, for the hazard. That of the fitted rows is the hazard of their average curve."""
        from nhsurv.plots.curves import draw_predicted

        return draw_predicted(self, "hazard", exog, times=times, **arguments)

    @spell_checked
    def bootstrap(
        self, nrep: int = 100, method: str = "newton", disp: bool = False, store: bool = True, rng: Seed = None
    ) -> tuple[Array, Array, Array]:
        """statsmodels' form of `nhsurv.bootstrap` by rows: the mean, the standard deviation and the draws of `params`.

        Where a parameter ran off in some replicates, it has NaN there, and its mean and deviation are NaN too.
        """
        if method != "newton":
            raise ValueError("Other methods are not supported: nhsurv runs its own Newton search. Leave method out.")
        check_count("nrep", nrep, most=MOST_REPLICATES)
        (replicates,) = resample([self._core], np.arange(nrep), "rows", seed_from(rng), Workers(None, bool(disp)))
        draws = np.where(replicates.identified, replicates.vectors, np.nan)[:, self._core.layout.free]
        if store:
            self.bootstrap_results = draws
        return draws.mean(axis=0), draws.std(axis=0), draws

    def remove_data(self) -> None:
        """Drop every row. The summary, tests and predictions for new rows keep working."""
        if not self._core.sampling:
            _ = self._covariate_test  # llnull and the summary need it, and it needs the data
        _, kept = self._tally, worth_keeping(self._intervals())
        self._core, model = replace(fit_without_rows(self._core), kept=kept), self.model._without_data()
        self._cache.clear()
        self._attach(model)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the results to a path or an open file. If that fails, an earlier file and the rows are still there."""
        saved = copy(self)
        if remove_data:
            saved.remove_data()
        write_whole(fname, pickle.dumps(saved, protocol=pickle.HIGHEST_PROTOCOL))
        if remove_data:
            self.__dict__ = saved.__dict__
