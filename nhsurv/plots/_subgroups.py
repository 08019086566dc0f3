"""A host's fitted rows, matched with the user's columns and split into groups, and what their curves stand for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError, warn
from nhsurv._types import Array
from nhsurv.data.columns import as_frame, column_of
from nhsurv.data.rows.labels import Labels
from nhsurv.estimation.fit import Fit
from nhsurv.inference.checks.overlay import Overlay
from nhsurv.inference.quantities.query import Query
from nhsurv.plots.axes import MOST_NAMED, fit_name, plain
from nhsurv.results.fitted_model import FittedModel, fitted_models

_SAME_TIME = 1e-6  # of its size: more than single precision loses


@dataclass(frozen=True, eq=False)
class Subgroup:
    name: str  # empty where the rows are neither split nor labelled
    overlay: Overlay

    @property
    def fit_name(self) -> str:
        return fit_name(self.overlay.fits)

    def label(self, curve: str) -> str:
        return f"{self.name}: {curve}" if self.name else curve


def _table(model: FittedModel, data: Any) -> pd.DataFrame:
    """The fitted rows of the user's table, or without one, the columns that the fit has kept."""
    if data is None:
        return model.fitted_rows
    table = as_frame(data)
    table = table.iloc[model.positions(table, "data")]
    for name in (name for name, role in model.outcome_columns.items() if role == "time" and name in table):
        given, fitted = (pd.to_numeric(each[name], errors="coerce") for each in (table, model.fitted_rows))
        if (np.abs(given.to_numpy(float) - fitted.to_numpy(float)) > _SAME_TIME * fitted.to_numpy(float)).any():
            raise DataError(
                f"The column {name!r} of data differs from the fitted times, so its rows cannot be matched. Pass the "
                "table as it was fitted, in the same order."
            )
    return table


def _shown(level: Any) -> str:
    if isinstance(level, tuple):
        return ", ".join(map(_shown, level))
    return f"{level:.6g}" if isinstance(level, float) and len(str(level)) > 8 else str(level)


def _masks(model: FittedModel, by: Any, table: pd.DataFrame) -> list[tuple[str, Array]]:
    """The name and the rows of each level, in the column's own order."""
    if isinstance(by, str):
        if by not in table.columns:
            raise DataError(f"The fit has kept no column {by!r}. Pass the column itself, as in by=data[{by!r}].")
        labels, codes = Labels.read(column_of(table, by), "", "by")
    elif isinstance(by, list) and len(by) != len(table) and all(isinstance(name, str) and name in table for name in by):
        labels, codes = Labels.read(table[by], "", "by")
    else:
        labels, codes = Labels.read(by, "", "by")
        codes = codes[model.positions(by if isinstance(by, pd.Series | pd.DataFrame) else codes, "by")]
    used = np.unique(codes[~np.isnan(codes)]).astype(int)
    if len(used) > MOST_NAMED:
        raise DataError(f"by has {len(used)} values, too many to draw. Group them first, as with pd.qcut.")
    column = ", ".join(labels.columns)
    masks = [(_shown(labels.levels[code]), codes == code) for code in used] + [("missing", np.isnan(codes))]
    return [(plain(f"{column} = {level}" if column else level), mask) for level, mask in masks if mask.any()]


def groups_of(
    fit: Any, by: Any = None, life_table: Any = None, data: Any = None, which: str = "survival"
) -> list[Subgroup]:
    """All of a host's fitted rows as one group, or a group for each level of `by`, for that kind of curve."""
    models = fitted_models(fit)
    model, fits = models[0], [each.fit for each in models]
    table = _table(model, data)
    drawn = Query.read("survival", model.fit.longest, given=model.fit.sample.entries.min())
    population = None if life_table is None else model.population(life_table, table, drawn)
    masks: list[tuple[str, Any]] = [("", True)] if by is None else _masks(model, by, table)
    overlay_of = Overlay.of_all_events if which == "cumhazard" else Overlay.of
    groups = [Subgroup(name, overlay_of(fits, mask, population)) for name, mask in masks]
    return [group for group in groups if len(group.overlay.rows)]


def last_to_start(groups: Sequence[Subgroup], end: float) -> Overlay:
    """It speaks for all the groups, which must have something to draw before `end`."""
    overlay = max((group.overlay for group in groups), key=lambda each: each.start)
    if end <= overlay.start:
        raise DataError(f"times ends before the first entry, at {overlay.start:g}, so there is nothing to draw.")
    if overlay.is_net:
        warn(
            "With background= the fitted curve is net of the population's deaths and the data are not, so the data "
            "are left out. Pass life_table= to draw the all-cause curve over them."
        )
    return overlay


def by_causes(label: str, fit: Fit, life_table: Any) -> str:
    """An axis label that says whether the population's deaths count, where that is in question."""
    if life_table is not None:
        return f"All-cause {label.lower()}"
    if not fit.specification.excess:
        return label
    return f"Excess {label.lower()}" if label.startswith("Hazard") else f"Net {label.lower()}"


def qualified(label: str, which: str, overlay: Overlay) -> str:
    """An axis label that says which lifetimes the curves are of."""
    label = "Mean cumulative count" if overlay.counts_events else label
    label, conditions = by_causes(label, overlay.fit, overlay.population), []
    if overlay.start and which != "hazard":
        conditions.append("from the first entry")
    if overlay.is_given_failure(which):
        conditions.append("given failure by the last limit")
    return ",\n".join([label, *conditions])
