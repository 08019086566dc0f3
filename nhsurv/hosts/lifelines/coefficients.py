"""A regression fitter's coefficients: their tables, tests, summary and plot."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from lifelines.statistics import StatisticalResult

from nhsurv._text import level
from nhsurv._types import Array
from nhsurv.hosts.lifelines.base import Fitter
from nhsurv.hosts.lifelines.column_arguments import chosen_columns
from nhsurv.hosts.lifelines.report import Pairs, columns_of_tests
from nhsurv.inference.intervals.parameters import ParameterIntervals
from nhsurv.inference.permits import LIKELIHOOD
from nhsurv.inference.reporting.notes import ratio_name
from nhsurv.inference.reporting.parameters import derived_estimates, in_words, is_extension, printed_estimates, stacked
from nhsurv.model.entry import Entry
from nhsurv.model.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def params_index(specification: Specification) -> tuple[pd.MultiIndex, Array]:
    """The (param, covariate) labels of what is estimated, and its positions in the vector."""
    positions = specification.layout.by_parameter
    entries = (specification.layout.entries[index] for index in positions)
    labels = [specification.lifelines_label(entry.block, entry.column) for entry in entries]
    return pd.MultiIndex.from_tuples(labels, names=["param", "covariate"]), positions


class Coefficients(Fitter[pd.Series]):
    robust: bool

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
        columns = [f"{level(self.alpha)} lower-bound", f"{level(self.alpha)} upper-bound"]
        return pd.DataFrame(self._intervals().limits(self._layout[1], self.alpha), self._layout[0], columns)

    @property
    def summary(self) -> pd.DataFrame:
        """Intervals and tests are the profile likelihood's, or Wald's where that is nearly the same."""
        return self._summary_by(self._intervals())

    def _summary_by(self, intervals: ParameterIntervals) -> pd.DataFrame:
        lower, upper = intervals.limits(self._layout[1], self.alpha).T
        with np.errstate(over="ignore"):
            columns = {
                "coef": self.params_,
                "exp(coef)": np.exp(self.params_),
                "se(coef)": self.standard_errors_,
                f"coef lower {level(self.alpha)}": lower,
                f"coef upper {level(self.alpha)}": upper,
                f"exp(coef) lower {level(self.alpha)}": np.exp(lower),
                f"exp(coef) upper {level(self.alpha)}": np.exp(upper),
            }
        return pd.DataFrame(columns | columns_of_tests(intervals, self._layout[1], 0.0))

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
        core, specification, table = self._core, self._core.specification, self._summary_by(intervals)
        for column, scale in (("coef", "link"), ("exp(coef)", "exp")):
            table[column] = np.array(in_words(core, self._layout[1], table[column].to_numpy(), scale=scale), object)
        positions = [
            index
            for index, entry in zip(specification.layout.free, core.estimated, strict=True)
            if is_extension(specification, entry) or (entry.stratum and entry.parameter)
        ]
        natural = printed_estimates(intervals, positions, self.alpha)
        return table, stacked(natural, derived_estimates(intervals, self.alpha))

    def _settings(self) -> Pairs:
        settings = [(name.replace("_", " "), repr(value)) for name, value in chosen_columns(self).items()]
        if penalty := self._core.specification.penalty:
            return [*settings, ("penalizer", str(penalty.given.strength)), ("l1 ratio", str(penalty.given.l1_share))]
        return [*settings, ("robust variance", "True")] if self.robust else settings

    def _tests(self, decimals: int) -> Pairs:
        if self._core.specification.penalty:
            return []
        is_wald, test = self._overall_test()
        name = "Wald test" if is_wald else "log-likelihood ratio test"
        result = f"{test.statistic:.{decimals}f} on {test.df} df, p = {test.pvalue:.3g}"
        return [(name, result)] if test.df and np.isfinite(test.statistic) else []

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
        from nhsurv.plots.forest import forest

        core, layout = self._core, self._core.layout
        chosen = pd.Series(self._layout[1], self._layout[0])
        if columns is not None:
            chosen = chosen.loc[:, list(np.atleast_1d(columns))]
        if parameter is not None:
            chosen = chosen.loc[list(np.atleast_1d(parameter))]
        if columns is None and parameter is None and len(layout.coefficients):
            chosen = chosen[chosen.isin(layout.coefficients)]
        positions = chosen.to_numpy()
        entries, ran_off = [layout.entries[index] for index in positions], core.runoff[positions]
        links = np.where(ran_off, np.copysign(np.inf, ran_off), core.vector[positions])
        limits = self._intervals().limits(positions, self.alpha)
        title = ratio_name(core.specification, entries) if hazard_ratios else "coef"
        labels = [_plain_label(entry, hazard_ratios) for entry in entries]
        return forest(labels, links, limits, f"{title} ({level(self.alpha)} CI)", hazard_ratios, ax, **errorbar_kwargs)


def _plain_label(entry: Entry, as_ratio: bool) -> str:
    if entry.is_coefficient:
        return entry.column if entry.block == "main" else f"{entry.column} (on {entry.block})"
    return entry.name if as_ratio and entry.parameter and entry.parameter.link == "log" else entry.label
