"""How well a regression fitter describes rows: its own, or others in the same form."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from nhsurv._errors import check_choice, warn
from nhsurv.data.columns import as_frame, column_of, refuse_infinite
from nhsurv.data.formulas.covariates import matrix_as_table
from nhsurv.data.rows.sample import EXACT, Sample
from nhsurv.data.rows.spells import checked_sample
from nhsurv.hosts.lifelines.base import Fitter
from nhsurv.hosts.lifelines.column_arguments import chosen_columns, column_names, read_columns
from nhsurv.inference.checks.concordance import concordance
from nhsurv.inference.checks.residuals import residuals
from nhsurv.model.contributions import by_row
from nhsurv.model.designs import designs_for


class Scores(Fitter[pd.Series]):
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
