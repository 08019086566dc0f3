"""A fit with what is known of the user's rows. The packages above see a host's object through this alone."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv._storage import Stored
from nhsurv._types import Array
from nhsurv.data.columns import as_frame, check_lengths, is_table, side_by_side
from nhsurv.data.life_tables.life_table import LifeTable, population_of
from nhsurv.data.life_tables.population import Population
from nhsurv.estimation.fit import Fit
from nhsurv.inference.quantities.cohort import ANYONE, Cohort
from nhsurv.inference.quantities.frailties import fitted_groups, of_groups
from nhsurv.inference.quantities.query import Query
from nhsurv.model.designs import designs_for
from nhsurv.results.new_rows import check_offset, new_rows, per_row, variables_of
from nhsurv.storage.tables import restore_table, store_table

_MOST_IN_A_NAME = 3  # covariates in a legend's entry


@dataclass(frozen=True, eq=False)
class FittedModel(Stored):
    """It stays as it is when the user fits the same object again."""

    _kind = "fitted_model"

    fit: Fit
    table: pd.DataFrame | None = None  # the covariates and labels of the fitted rows
    source: pd.DataFrame | None = None  # the caller's whole table, which is never stored
    kept: Array | None = None  # which of the caller's rows were fitted, where some may have been left out
    offset_column: str | None = None
    outcome_columns: Mapping[str, str] = field(default_factory=dict)  # the caller's name for a column → its role
    cause: Any = None  # its label, if it is one of several that compete

    def __deepcopy__(self, memo: dict[int, Any]) -> FittedModel:
        """It never changes, and a copy by way of `store` would lose the `source`."""
        return self

    @property
    def fitted_rows(self) -> pd.DataFrame:
        """Every column that is known of the fitted rows, so that an argument can name one."""
        sample, roles = self.fit.sample, self.outcome_columns
        if self.table is None:
            return pd.DataFrame(index=pd.RangeIndex(len(sample))) if self.source is None else self.source
        columns: dict[Any, Any] = {}
        if self.source is not None:
            is_whole = self.kept is None or self.kept.all()
            columns |= (self.source if is_whole else self.source[self.kept]).items()
        time = sample.bounds()[0] if "upper" in roles.values() else sample.time
        # "durations" bear the name of a Series, and may be in another unit than the caller's column of that name.
        known = {"time": time, "durations": time, "entry": sample.entries, "weights": sample.counts}
        columns |= {name: known[role] for name, role in roles.items() if role in known}
        return side_by_side(columns | dict(self.table.items()), self.table.index)

    def without_dropped(self, values: Any) -> Any:
        """A column or table of the caller's rows, less those that the fit left out. Any other stays whole."""
        kept = self.kept
        if kept is None or self.table is None or kept.all() or np.shape(values)[:1] != kept.shape:
            return values
        values, labels = as_frame(values) if is_table(values) else values, self.table.index
        if not isinstance(values, pd.Series | pd.DataFrame):
            return np.asarray(values)[kept]
        is_kept = kept if values.index[kept].equals(labels) else values.index.isin(labels)
        return values[is_kept] if is_kept.sum() == len(labels) else values

    def positions(self, values: Any, name: str) -> Array:
        """Where the fitted rows are in a column or table, which may also hold the rows that the fit left out."""
        rows, kept = self.fitted_rows, self.kept
        positions = np.flatnonzero(kept) if kept is not None and len(values) == len(kept) else np.arange(len(values))
        is_labelled = isinstance(values, pd.Series | pd.DataFrame) and self.table is not None
        if is_labelled and not values.index[positions].equals(rows.index):
            # Spells may share a label, and look it up. Among as many rows, that would be an accident.
            can_look_up = values.index.is_unique and (rows.index.is_unique or len(positions) != len(rows))
            if can_look_up and rows.index.isin(values.index).all():
                return values.index.get_indexer(rows.index)
            if len(positions) == len(rows):
                raise DataError(
                    f"{name} and the fitted rows have different row labels, so their rows cannot be matched. Give them "
                    "the same index, or pass a column as an array to pair them by position."
                )
        check_lengths({"the fitted rows": rows, name: positions})
        return positions

    def cohort(
        self, exog: Any, offset: Any = None, group: Any = None, *, by_row: bool = False, transform: bool = True
    ) -> tuple[Cohort, pd.DataFrame | None]:
        """The rows to predict for, and their table.

        Without `exog` they are those fitted. Where all are alike `ANYONE` stands for them, unless `by_row` is set.
        Without `transform`, `exog` has the columns that the main formula would make.
        """
        specification = self.fit.specification
        check_offset(specification, exog, offset)
        if exog is not None:
            if not transform:
                bare = (replace(each, formula=None) if each.target == "main" else each for each in specification.blocks)
                specification = replace(specification, blocks=tuple(bare))
            table = new_rows(specification, exog)
            designs = designs_for(specification, table, self.offset_column if offset is None else offset)
            cohort = Cohort(designs, table.index)
            cohort.check_constraints(self.fit)
        elif specification.blocks or by_row or self._names_groups(self.table, group):
            table = self.fitted_rows
            cohort = replace(Cohort.of(self.fit.sample, self.fit.histories), labels=table.index)
        else:
            cohort, table = ANYONE, None
        return cohort if group is None else self._in_groups(cohort, table, group), table

    def _names_groups(self, table: pd.DataFrame | None, group: Any) -> bool:
        """Whether `group` is the name of a column, and not the label of a group."""
        is_column = table is not None and isinstance(group, str) and group in table.columns
        return is_column and group not in fitted_groups(self.fit).levels

    def _in_groups(self, cohort: Cohort, table: pd.DataFrame | None, group: Any) -> Cohort:
        """The rows with the frailties of fitted groups: one label for all, one for each, or a column of them."""
        groups, sample = fitted_groups(self.fit), self.fit.sample  # without the data there are no labels either
        is_one = not self._names_groups(table, group) and (np.ndim(group) == 0 or isinstance(group, tuple))
        labels = pd.Series([group], dtype=object) if is_one else per_row(group, table, "group")
        codes = groups.codes_of(labels, "group")
        if cohort is ANYONE and len(codes) > 1:
            cohort = Cohort((), pd.Index(labels, name="group"))
        if len(codes) not in (1, len(cohort)):
            raise DataError(f"group has {len(codes)} labels for {len(cohort)} rows. Pass one, or one for each.")
        if (codes < 0).any():
            raise DataError("Some of the rows have a missing group. Predict for those without group=.")
        codes = np.broadcast_to(codes, len(cohort)).astype(int)
        return replace(cohort, frailties=of_groups(self.fit, sample)[codes], groups=codes)

    def population(self, life_table: LifeTable, table: pd.DataFrame | None, query: Query) -> Population:
        """The mortality to add for the rows of a table."""
        start = query.given[:, 0] if table is not None and len(query.given) == len(table) else query.given.min()
        end = query.at.max(initial=0.0) if query.quantity.argument == "times" else np.inf
        population = population_of(life_table, table, self.fit.longest, (start, end))
        if not self.fit.specification.excess:
            raise DataError(
                "This fit has no background=, so its hazard holds any deaths from other causes, and life_table= would "
                "count them twice. Fit with background=life_table.hazard(rows, times), or with background=0.0 if those "
                "deaths were censored."
            )
        return population

    def legend(self, exog: Any) -> list[str]:
        """A name for each new row: its own label if that is text, else the covariates in which the rows differ."""
        table, used = new_rows(self.fit.specification, exog), variables_of(self.fit.specification)
        shown = [name for name in table.columns if name in used and (len(table) == 1 or table[name].nunique() > 1)]
        if pd.api.types.is_string_dtype(table.index.dtype) or not 0 < len(shown) <= _MOST_IN_A_NAME:
            return [str(label) for label in table.index]
        cells = [
            [f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}" for value in table[name]]
            for name in shown
        ]
        return [", ".join(row) for row in zip(*cells, strict=True)]


def store(model: FittedModel) -> dict[str, Any]:
    rows = {"table": store_table(model.table), "kept": model.kept, "offset_column": model.offset_column}
    return rows | {"fit": model.fit, "outcome_columns": dict(model.outcome_columns), "cause": model.cause}


def restore(state: dict[str, Any]) -> FittedModel:
    return FittedModel(**state | {"table": restore_table(state["table"])})


class HoldsFits:
    """A host's fitted object, which holds one fit; or competing risks, which hold one for each cause."""

    @property
    def _models(self) -> tuple[FittedModel, ...]:
        raise NotImplementedError


def fitted_models(fit: object) -> tuple[FittedModel, ...]:
    """One for each cause of failure."""
    if isinstance(fit, HoldsFits) and (models := getattr(fit, "_models", None)):
        return models
    is_unfitted = isinstance(fit, type) or hasattr(fit, "fit")
    name = fit.__name__ if isinstance(fit, type) else type(fit).__name__
    advice = " Call .fit() first, if it is one of nhsurv's." if is_unfitted else ""
    raise TypeError(f"Expected a fitted nhsurv fitter or the results of an nhsurv model, not {name}.{advice}")


def fitted_model(fit: object) -> FittedModel:
    """Of a call that takes a single fit."""
    model, *others = fitted_models(fit)
    if others:
        raise TypeError("This takes one fit, and competing risks hold one for each cause. Pass risks.fits[cause].")
    return model


def core_of(fit: object) -> Fit:
    """The estimates that a host's object carries."""
    return fitted_model(fit).fit
