"""What a regression fitter predicts for rows, from the model and not from a time grid, and how well it does."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import check_choice, either, warn
from nhsurv._types import Array
from nhsurv.data.columns import as_frame, column_of, refuse_infinite
from nhsurv.data.formulas.covariates import matrix_as_table
from nhsurv.data.rows.sample import EXACT, Sample
from nhsurv.data.rows.spells import checked_sample
from nhsurv.hosts.lifelines.base import Fitter
from nhsurv.hosts.lifelines.column_arguments import chosen_columns, column_names, read_columns
from nhsurv.inference.checks.concordance import concordance
from nhsurv.inference.checks.residuals import residuals
from nhsurv.inference.reporting.typical_subject import typical_subject
from nhsurv.model.contributions import by_row
from nhsurv.model.designs import designs_for
from nhsurv.results.keywords import keywords, takes
from nhsurv.results.new_rows import variables_of

_SETTING = keywords(["group", "life_table", "schedule"])


class Predictions(Fitter[pd.Series]):
    """`conditional_after` is the time survived so far; times and results then count what remains."""

    def _default_timeline(self) -> Array:
        """Every observed time."""
        times = self._core.sample.time
        return np.unique(times[times > 0])

    @cached_property
    def _central_values(self) -> pd.DataFrame:
        """lifelines' name for the typical subject, at which it draws partial effects."""
        assert self._table is not None
        used, sample = variables_of(self._core.specification), self._core.sample
        table = self._table[[name for name in self._table.columns if name in used]]
        for block, design in zip(self._core.specification.blocks, sample.designs, strict=True):
            if block.target == "offset":
                table = table.assign(**{str(self._offset_column): block.as_given(design)[:, 0]})
        return pd.DataFrame([typical_subject(self._core, table)], index=["baseline"])

    def _curves(self, which: str, df: Any, times: Any, conditional_after: Any, **setting: Any) -> pd.DataFrame:
        times = self.timeline if times is None else times
        asked = self._ask(df, which, given=conditional_after, times=times, **setting)
        values = replace(asked, query=asked.query.from_given()).answer()
        return pd.DataFrame(values.T, index=asked.query.at[0], columns=asked.labels)

    def _times(self, which: str, df: Any, q: float | None, conditional_after: Any, **setting: Any) -> pd.Series:
        asked = self._ask(df, which, given=conditional_after, q=q, **setting)
        return pd.Series((asked.answer() - asked.query.given)[:, 0], index=asked.labels)

    def plot_partial_effects_on_outcome(self, covariates: Any, values: Any, *args: Any, **options: Any) -> Any:
        """lifelines' plot. Each value keeps its type, where lifelines would turn numbers beside words into text."""
        from nhsurv.plots.axes import plain

        typed = np.array(values, dtype=object)
        ax = super().plot_partial_effects_on_outcome(covariates, typed, *args, **options)  # type: ignore[misc]
        for line in ax.get_lines():
            if "$" in line.get_label():
                line.set_label(plain(line.get_label().replace(r"\$", "$")))  # an earlier plot's is escaped already
        if ax.get_legend() is not None:
            ax.legend()
        return ax

    @takes(_SETTING)
    def predict_survival_function(
        self, df: Any, times: Any = None, conditional_after: Any = None, **setting: Any
    ) -> pd.DataFrame:
        """Times × subjects. In each `predict_*` method, `group`, `life_table` and `schedule` are `get_prediction`'s."""
        return self._curves("survival", df, times, conditional_after, **setting)

    @takes(_SETTING)
    def predict_cumulative_hazard(
        self, df: Any, *, times: Any = None, conditional_after: Any = None, **setting: Any
    ) -> pd.DataFrame:
        """Times × subjects."""
        return self._curves("cumhazard", df, times, conditional_after, **setting)

    @takes(_SETTING)
    def predict_hazard(
        self, df: Any, *, conditional_after: Any = None, times: Any = None, **setting: Any
    ) -> pd.DataFrame:
        """Times × subjects."""
        return self._curves("hazard", df, times, conditional_after, **setting)

    @takes(_SETTING)
    def predict_percentile(
        self, df: Any, *, p: float = 0.5, conditional_after: Any = None, **setting: Any
    ) -> pd.Series:
        """The time at which the share `p` still survives; inf where more than that never fail."""
        if np.ndim(p) or not 0 <= p <= 1:
            raise ValueError(f"p is the share that survives, so it must be one number between 0 and 1, not {p!r}.")
        return self._times("quantile", df, 1 - p, conditional_after, **setting)

    @takes(_SETTING)
    def predict_median(self, df: Any, *, conditional_after: Any = None, **setting: Any) -> pd.Series:
        """The time at which half still survive."""
        return self.predict_percentile(df, p=0.5, conditional_after=conditional_after, **setting)

    @takes(_SETTING)
    def predict_expectation(
        self, X: Any = None, conditional_after: Any = None, *, df: Any = None, **setting: Any
    ) -> pd.Series:
        """The mean lifetime; inf where the tail is too heavy for one. lifelines calls the rows `X` or `df`."""
        return self._times("mean", either("X", X, "df", df), None, conditional_after, **setting)

    def _sample_from(self, df: Any) -> Sample:
        table, blocks, chosen = as_frame(df, "df"), self._core.specification.blocks, chosen_columns(self)
        offset = column_of(table, chosen["offset_col"]) if "offset_col" in chosen else None
        designs = designs_for(self._core.specification, matrix_as_table(table), offset)
        for block, design in zip(blocks, designs, strict=True):
            refuse_infinite(design, block.columns, table.index)
        return replace(checked_sample(read_columns(table, chosen), self._censored_kind), designs=tuple(designs))

    def _warn_of_split_units(self, table: pd.DataFrame) -> None:
        """Folds that are drawn by row put some of a subject's spells on each side, and neither part is then whole."""
        chosen, fitted = chosen_columns(self), self._source
        for argument, unit in (("id_col", "subjects"), ("frailty_col", "frailty groups")):
            if argument not in chosen or fitted is None:
                continue
            names = [name for name in table.columns if str(name) in column_names({argument: chosen[argument]})]
            keys = [*names, chosen.get("duration_col", chosen.get("lower_bound_col"))]
            ours, theirs = (pd.MultiIndex.from_frame(each[keys]) for each in (fitted, table))
            shared = theirs[theirs.droplevel(-1).isin(ours.droplevel(-1)) & ~theirs.isin(ours)].droplevel(-1).unique()
            if len(shared):
                warn(
                    f"Other rows of {len(shared)} of these {unit} were fitted, so this is no score of new {unit}. "
                    f"Split the data by {chosen[argument]!r}, and not by row as k_fold_cross_validation does."
                )

    @cached_property
    def concordance_index_(self) -> float:
        """Harrell's C between the times and the predicted medians. An event is set against the rows at risk."""
        return concordance(self._core, self._core.sample)

    def score(self, df: Any, scoring_method: str = "log_likelihood") -> float:
        """The log-likelihood of the rows per subject, or with ``"concordance_index"`` their concordance."""
        check_choice("scoring method", scoring_method, ("log_likelihood", "concordance_index"))
        table = as_frame(df, "df")
        table = table[~read_columns(table, chosen_columns(self)).weightless]
        sample = self._sample_from(table)
        self._warn_of_split_units(table)
        if scoring_method == "concordance_index":
            return concordance(self._core, sample)
        return float(by_row(self._core.specification, sample, self._core.vector)[0] @ sample.counts / sample.size)

    def compute_residuals(self, training_dataframe: Any, kind: str) -> pd.DataFrame:
        """``"cox_snell"``, ``"martingale"`` or ``"deviance"`` residuals, beside each row's time and event."""
        if kind in ("schoenfeld", "scaled_schoenfeld", "score", "delta_beta"):
            raise NotImplementedError(f"{kind} residuals are not supported. Use cox_snell, martingale or deviance.")
        sample, chosen = self._sample_from(training_dataframe), chosen_columns(self)
        time = chosen.get("duration_col", chosen.get("lower_bound_col"))
        columns = {time: sample.time, chosen.get("event_col", "E"): sample.kind == EXACT}
        index = getattr(training_dataframe, "index", None)
        return pd.DataFrame(columns | {kind: residuals(self._core, sample, kind)}, index=index)
