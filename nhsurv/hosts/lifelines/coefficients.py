"""A regression fitter's coefficients: their tables, tests, summary and plot."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from lifelines.statistics import StatisticalResult

from nhsurv._text import level
from nhsurv.hosts.lifelines.base import Fitter
from nhsurv.hosts.lifelines.report import columns_of_tests
from nhsurv.inference.intervals.parameters import ParameterIntervals
from nhsurv.inference.permits import LIKELIHOOD
from nhsurv.inference.reporting.notes import ratio_name
from nhsurv.inference.reporting.parameters import is_extension, link_estimates, printed_baseline, runoff_ends
from nhsurv.model.entry import Entry
from nhsurv.model.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def labelled_positions(specification: Specification) -> pd.Series:
    """The position in the vector of what is estimated, by its (param, covariate)."""
    positions = specification.layout.by_parameter
    entries = (specification.layout.entries[index] for index in positions)
    labels = [specification.lifelines_label(entry.block, entry.column) for entry in entries]
    return pd.Series(positions, pd.MultiIndex.from_tuples(labels, names=["param", "covariate"]))


class Coefficients(Fitter[pd.Series]):
    @cached_property
    def _positions(self) -> pd.Series:
        return labelled_positions(self._core.specification)

    @property
    def regressors(self) -> dict[str, list[str]] | None:
        """The covariates of each parameter."""
        if "_core" not in vars(self):
            return None
        index = self._positions.index
        return {name: [column for param, column in index if param == name] for name in index.unique("param")}

    @property
    def params_(self) -> pd.Series:
        return pd.Series(self._core.vector[self._positions], index=self._positions.index)

    @property
    def standard_errors_(self) -> pd.Series:
        return pd.Series(self._core.standard_errors[self._positions], index=self._positions.index, name="se")

    @property
    def variance_matrix_(self) -> pd.DataFrame:
        """The covariance behind `standard_errors_`: the sandwich, in a robust fit."""
        index, positions = self._positions.index, self._positions.to_numpy()
        return pd.DataFrame(self._core.covariance[np.ix_(positions, positions)], index, index)

    @property
    def confidence_intervals_(self) -> pd.DataFrame:
        columns = [f"{level(self.alpha)} lower-bound", f"{level(self.alpha)} upper-bound"]
        limits = self._intervals().limits(self._positions.to_numpy(), self.alpha)
        return pd.DataFrame(limits, self._positions.index, columns)

    @property
    def summary(self) -> pd.DataFrame:
        """Intervals and tests are the profile likelihood's, or Wald's where that is nearly the same."""
        return self._summary_by(self._intervals(), printed=False)

    def _summary_by(self, intervals: ParameterIntervals, *, printed: bool) -> pd.DataFrame:
        positions, ends = self._positions.to_numpy(), level(self.alpha)
        names = {"value": "coef", "exp value": "exp(coef)", "se": "se(coef)"}
        names |= {side: f"coef {side} {ends}" for side in ("lower", "upper")}
        names |= {f"exp {side}": f"exp(coef) {side} {ends}" for side in ("lower", "upper")}
        table = link_estimates(intervals, positions, self.alpha, printed=printed)[list(names)].rename(columns=names)
        return table.assign(**columns_of_tests(intervals, positions, 0.0)).set_axis(self._positions.index)

    def log_likelihood_ratio_test(self) -> StatisticalResult:
        """The test against the same family without covariates, adjusted for clusters or weights as in `lr_test`."""
        statistic, pvalue = self._likelihood_ratio()
        name, df = "log-likelihood ratio test", self._covariate_test.df
        law = "chi squared" if LIKELIHOOD.permits(self._core) else "Rao-Scott"
        return StatisticalResult(pvalue, statistic, test_name=name, degrees_freedom=df, null_distribution=law)

    def _named_values(self) -> dict[str, float]:
        """A cured share or frailty variance that every subject has."""
        specification, values = self._core.specification, self._core.values()
        varying = {block.target for block in specification.blocks}
        entries = (entry for entry in specification.layout.entries if is_extension(specification, entry))
        return {entry.name: values[entry.name] for entry in entries if entry.block not in varying}

    def _printed_tables(self, intervals: ParameterIntervals) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The summary, and the estimates whose links say little to a reader: cure, a frailty, and each stratum's."""
        specification, table = self._core.specification, self._summary_by(intervals, printed=True)
        entries = zip(specification.layout.free, self._core.estimated, strict=True)
        positions = [i for i, each in entries if is_extension(specification, each) or (each.stratum and each.parameter)]
        return table, printed_baseline(intervals, positions, self.alpha)

    def plot(
        self,
        columns: Any = None,
        parameter: Any = None,
        ax: Axes | None = None,
        hazard_ratios: bool = False,
        **errorbar_kwargs: Any,
    ) -> Axes:
        """The coefficients with the summary's intervals. By default, without the parameters' own intercepts.

        `hazard_ratios` shows exp(coef) on a log axis, whose label says which ratio that is in this model.
        """
        from nhsurv.plots.parameters import forest

        core, layout, chosen = self._core, self._core.layout, self._positions
        if columns is not None:
            chosen = chosen.loc[:, list(np.atleast_1d(columns))]
        if parameter is not None:
            chosen = chosen.loc[list(np.atleast_1d(parameter))]
        if columns is None and parameter is None and len(layout.coefficients):
            chosen = chosen[chosen.isin(layout.coefficients)]
        positions = chosen.to_numpy()
        entries = [layout.entries[index] for index in positions]
        links = np.where(core.runoff, runoff_ends(core), core.vector)[positions]
        limits = self._intervals().limits(positions, self.alpha)
        title = ratio_name(core.specification, entries) if hazard_ratios else "coef"
        labels = [_plain_label(entry, hazard_ratios) for entry in entries]
        return forest(labels, links, limits, f"{title} ({level(self.alpha)} CI)", hazard_ratios, ax, **errorbar_kwargs)


def _plain_label(entry: Entry, as_ratio: bool) -> str:
    if entry.is_coefficient:
        return entry.column if entry.block == "main" else f"{entry.column} (on {entry.block})"
    return entry.name if as_ratio and entry.parameter and entry.parameter.link == "log" else entry.label
