"""A regression fitter's coefficients: their tables, tests, summary and plot."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from lifelines.fitters import ParametricRegressionFitter
from lifelines.statistics import StatisticalResult

from nhsurv._types import Array
from nhsurv.hosts.lifelines.base import Fitter
from nhsurv.hosts.lifelines.columns import chosen_columns
from nhsurv.hosts.lifelines.report import Report
from nhsurv.inference.refusals import require_likelihood
from nhsurv.model.specification import INTERCEPT, Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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


class Coefficients(Fitter):
    robust: bool
    _covariate_test: Any
    _overall_test: Any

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
        headers: list[tuple[str, Any]] = [
            (name.replace("_", " "), repr(value)) for name, value in chosen_columns(self).items()
        ]
        headers += [("robust variance", True)] * self.robust + self._summary_headers(decimals) + list(kwargs.items())
        footers = (
            [] if self._core.sampling else [("AIC", f"{self.AIC_:.{decimals}f}"), ("BIC", f"{self.BIC_:.{decimals}f}")]
        )
        is_wald, test = self._overall_test()
        name = "Wald test" if is_wald else "log-likelihood ratio test"
        footers.append((name, f"{test.statistic:.{decimals}f} on {test.df} df, p = {test.pvalue:.3g}"))
        Report(self, headers, footers, decimals, columns).print(style)

    def plot(self, columns: Any = None, parameter: Any = None, ax: Axes | None = None, **errorbar_kwargs: Any) -> Axes:
        """The coefficients with their intervals. By default, without the parameters' own intercepts."""
        from matplotlib import pyplot as plt

        if ax is not None:
            plt.sca(ax)  # lifelines labels the current axes, not the ones it is given
        covariates = [name for name in self._layout[0].unique("covariate") if name != INTERCEPT]
        if columns is None and parameter is None and covariates:
            columns = covariates
        return ParametricRegressionFitter.plot(self, columns, parameter, ax, **errorbar_kwargs)
