"""What a fitted lifelines regression reports."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from lifelines.fitters import ParametricRegressionFitter
from lifelines.statistics import StatisticalResult
from lifelines.utils import CensoringType, concordance_index

from nhsurv._errors import check_choice
from nhsurv._types import Array
from nhsurv.data.observations import ROLES
from nhsurv.data.sample import EXACT, Sample
from nhsurv.hosts.lifelines.regression_predictions import RegressionPredictions
from nhsurv.hosts.lifelines.report import Report
from nhsurv.inference.predictions import Subjects, predict
from nhsurv.inference.quantities import Quantity
from nhsurv.inference.refusals import require_likelihood
from nhsurv.inference.residuals import residuals
from nhsurv.model.likelihood import by_row
from nhsurv.model.specification import INTERCEPT, Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The arguments that name a column → that column's role
COLUMN_ARGUMENTS = {
    "duration_col": "time",
    "lower_bound_col": "time",
    "upper_bound_col": "upper",
    "event_col": "status",
    "id_col": "subject",
    **{f"{role}_col": role for role in ROLES if role not in ("time", "upper", "status", "subject")},
}


def params_index(specification: Specification) -> tuple[pd.MultiIndex, Array]:
    """The (param, covariate) labels of what is estimated, and its positions in the vector."""
    order = ["main", *specification.family.parameter_names]
    positions = np.array(
        sorted(specification.free, key=lambda index: order.index(specification.entries[index].block)), int
    )
    entries = [specification.entries[index] for index in positions]
    params = [f"{specification.effect if entry.block == 'main' else entry.block}_" for entry in entries]
    return pd.MultiIndex.from_arrays(
        [params, [entry.column for entry in entries]], names=["param", "covariate"]
    ), positions


class RegressionResults(RegressionPredictions):
    robust: bool
    offset_col: str | None
    cluster_col: str | None
    sample_weights_col: str | None
    _timeline: Array | None

    def _sample_from(self, df: Any) -> Sample:
        raise NotImplementedError

    def _by_row(self, values: Array, name: str | None) -> pd.Series:
        assert self._table is not None
        return pd.Series(values, index=self._table.index, name=name, copy=True)

    @property
    def durations(self) -> pd.Series:
        return self._by_row(self._core.sample.time, getattr(self, "duration_col", None))

    @property
    def event_observed(self) -> pd.Series:
        return self._by_row(self._core.sample.kind == EXACT, "E")

    @property
    def entry(self) -> pd.Series:
        return self._by_row(self._core.sample.entries, "entry")

    @property
    def weights(self) -> pd.Series:
        return self._by_row(self._core.sample.counts, "weights")

    @property
    def lower_bound(self) -> pd.Series:
        return self._by_row(self._bounds_of_intervals()[0], "lower_bound")

    @property
    def upper_bound(self) -> pd.Series:
        return self._by_row(self._bounds_of_intervals()[1], "upper_bound")

    @cached_property
    def timeline(self) -> Array:  # type: ignore[override]
        """The default times of predicted curves: every observed time."""
        times = self._core.sample.time
        return np.unique(times[times > 0]) if self._timeline is None else self._timeline

    @cached_property
    def _layout(self) -> tuple[pd.MultiIndex, Array]:
        return params_index(self._core.specification)

    @property
    def regressors(self) -> dict[str, list[str]] | None:
        """The covariates of each parameter."""
        if "_core" not in vars(self):
            return None
        index = self._layout[0]
        return {name: [column for param, column in index if param == name] for name in index.unique("param")}

    @property
    def params_(self) -> pd.Series:
        return pd.Series(self._core.vector[self._layout[1]], index=self._layout[0])

    @property
    def standard_errors_(self) -> pd.Series:
        return pd.Series(self._core.standard_errors[self._layout[1]], index=self._layout[0], name="se")

    @property
    def variance_matrix_(self) -> pd.DataFrame:
        """The covariance behind `standard_errors_`: the sandwich, in a robust fit."""
        index, positions = self._layout
        return pd.DataFrame(self._core.covariance[np.ix_(positions, positions)], index, index)

    @property
    def confidence_intervals_(self) -> pd.DataFrame:
        columns = [f"{self._level} lower-bound", f"{self._level} upper-bound"]
        return pd.DataFrame(self._core.interval(self.alpha)[self._layout[1]], self._layout[0], columns)

    @property
    def summary(self) -> pd.DataFrame:
        lower, upper = self.confidence_intervals_.to_numpy().T
        with np.errstate(over="ignore"):
            columns = {
                "coef": self.params_,
                "exp(coef)": np.exp(self.params_),
                "se(coef)": self.standard_errors_,
                f"coef lower {self._level}": lower,
                f"coef upper {self._level}": upper,
                f"exp(coef) lower {self._level}": np.exp(lower),
                f"exp(coef) upper {self._level}": np.exp(upper),
                "cmp to": 0.0,
            }
        return pd.DataFrame(columns | self._wald_columns(self._layout[1]))

    def log_likelihood_ratio_test(self) -> StatisticalResult:
        """The test against the same family without covariates."""
        require_likelihood(self._core, "A likelihood-ratio test")
        test = self._covariate_test
        name = "log-likelihood ratio test"
        return StatisticalResult(
            test.pvalue, test.statistic, test_name=name, degrees_freedom=test.df, null_distribution="chi squared"
        )

    def print_summary(
        self, decimals: int = 2, style: str | None = None, columns: Sequence[str] | None = None, **kwargs: Any
    ) -> None:
        """Print the estimates and diagnosis. `style` is "ascii", "html" or "latex"; other keywords are headers."""
        named = {name.replace("_", " "): getattr(self, name, None) for name in (*COLUMN_ARGUMENTS, "cluster_col")}
        headers: list[tuple[str, Any]] = [(name, repr(value)) for name, value in named.items() if value is not None]
        headers += [("robust variance", True)] * self.robust + self._summary_headers(decimals) + list(kwargs.items())
        footers = (
            [] if self._core.sampling else [("AIC", f"{self.AIC_:.{decimals}f}"), ("BIC", f"{self.BIC_:.{decimals}f}")]
        )
        is_wald, test = self._overall_test()
        name = "Wald test" if is_wald else "log-likelihood ratio test"
        footers.append((name, f"{test.statistic:.{decimals}f} on {test.df} df, p = {test.pvalue:.3g}"))
        Report(self, headers, footers, decimals, columns).print(style)

    def _concordance(self, sample: Sample) -> float:
        if self._censoring_type is not CensoringType.RIGHT:
            raise NotImplementedError("Concordance is not supported for left- or interval-censored data.")
        sample = sample.one_row_each("Concordance")
        medians = predict(self._core, Subjects(sample.designs, pd.RangeIndex(len(sample))), Quantity.read("median"))
        return float(concordance_index(sample.time, medians[:, 0], sample.kind == EXACT))

    @cached_property
    def concordance_index_(self) -> float:
        """Harrell's C between the times and the predicted medians. As in lifelines, it takes no account of entry."""
        return self._concordance(self._core.sample)

    def score(self, df: Any, scoring_method: str = "log_likelihood") -> float:
        """The mean log-likelihood of the rows, or with ``"concordance_index"`` their concordance."""
        check_choice("scoring method", scoring_method, ("log_likelihood", "concordance_index"))
        sample = self._sample_from(df)
        if scoring_method == "concordance_index":
            return self._concordance(sample)
        values, used = by_row(self._core.specification, sample, self._core.vector)[0], sample.counts > 0
        return float(np.average(values[used], weights=sample.counts[used]))

    def compute_residuals(self, training_dataframe: Any, kind: str) -> pd.DataFrame:
        """``"cox_snell"``, ``"martingale"`` or ``"deviance"`` residuals, beside each row's time and event."""
        if kind in ("schoenfeld", "scaled_schoenfeld", "score", "delta_beta"):
            raise NotImplementedError(f"{kind} residuals are not supported. Use cox_snell, martingale or deviance.")
        sample = self._sample_from(training_dataframe)
        time = getattr(self, "duration_col", None) or getattr(self, "lower_bound_col", None)
        columns = {time: sample.time, getattr(self, "event_col", None) or "E": sample.kind == EXACT}
        index = getattr(training_dataframe, "index", None)
        return pd.DataFrame(columns | {kind: residuals(self._core, sample, kind)}, index=index)

    @cached_property
    def _central_values(self) -> pd.DataFrame:
        """A typical subject: medians, and the commonest level. A value that may be a level is one that occurs."""
        assert self._table is not None
        table = self._table
        if self.offset_col is not None:
            table = table.assign(**{self.offset_col: self._core.sample.designs[-1][:, 0]})
        order = {
            name: np.argsort(column.to_numpy(), kind="stable")
            for name, column in table.items()
            if column.dtype.kind in "fiu"
        }
        counts = self._core.sample.counts
        central = {
            name: column.iloc[order[name][np.searchsorted(np.cumsum(counts[order[name]]), counts.sum() / 2)]]
            if name in order
            else pd.Series(counts).groupby(column.to_numpy()).sum().idxmax()
            for name, column in table.items()
        }
        return pd.DataFrame([central], index=["baseline"])

    def plot(self, columns: Any = None, parameter: Any = None, ax: Axes | None = None, **errorbar_kwargs: Any) -> Axes:
        """The coefficients with their intervals. By default, without the parameters' own intercepts."""
        from matplotlib import pyplot as plt

        if ax is not None:
            plt.sca(ax)  # lifelines labels the current axes, not the ones it is given
        covariates = [name for name in self._layout[0].unique("covariate") if name != INTERCEPT]
        if columns is None and parameter is None and covariates:
            columns = covariates
        return ParametricRegressionFitter.plot(self, columns, parameter, ax, **errorbar_kwargs)
