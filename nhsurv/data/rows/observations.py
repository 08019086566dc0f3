"""The columns that describe each row's outcome. Both hosts hand theirs to `Observations`, so there is one check."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError, check_choice
from nhsurv._types import Array
from nhsurv.data.columns import (
    aligned,
    as_series,
    check_lengths,
    cleaned,
    column_of,
    is_polars_column,
    label_columns,
    listed,
    named_columns,
    numbers,
    one_dimensional,
    refuse_rows,
    same_values,
)
from nhsurv.data.rows.labels import Labels
from nhsurv.data.rows.sample import EXACT, LEFT, RIGHT, ROUNDING, Sample, check_total, from_bounds

LABEL_ROLES = ("subject", "strata", "frailty")
# What a column can say about a row. The hosts have a keyword for each.
ROLES = (
    *("time", "status", "upper", "entry", "weights", "sample_weights", "offset", "background", "right_truncation"),
    *LABEL_ROLES,
)
_TIME_ROLES = ("time", "upper", "entry", "right_truncation")
_RECODE = "Code an event as 1 or True and a censored row as 0 or False, as in `status == code_for_event`."

_INFINITE = (
    "Only an open upper bound is written as inf. An open lower bound is 0, and a subject that never failed is "
    "censored at its last known time."
)
_SINGLE_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # in place of ROUNDING: a few steps of arithmetic in float32
# What a blank usually means where it is seldom there by chance, so that dropping its row would bias the fit.
_BLANKS = {
    "time": "If their event has not come, they are censored: give their last known time, with status 0.",
    "status": "If a blank means no event, they are censored: write 0, as with .fillna(0).",
    "entry": "If they were observed from time 0, write 0, as with .fillna(0).",
    "right_truncation": "If they have no limit, write inf, as with .fillna(np.inf).",
    "background": "Fill in the population's hazard.",
}
DROPPING = "pass missing='drop' to leave those rows out"
_BLANK_BOUNDS = {
    "time": "If they are left-censored, write 0 as their lower bound; an open upper bound is inf.",
    "upper": "If they are right-censored, set upper to inf; an open lower bound is 0.",
}


def equal_but_for_rounding(first: Array, second: Array, rounding: float = ROUNDING) -> Array:
    """Where two times are one, as 0.3 and 0.1 + 0.2 are."""
    return np.isclose(first, second, rtol=rounding, atol=0.0)


def check_missing(missing: str | None) -> None:
    if missing is not None:
        check_choice("value of missing", missing, ("none", "drop", "raise"))


def looked_up(role: str, value: Any, table: pd.DataFrame) -> Any:
    """The values that an argument holds, or names in the table. Labels may name several columns."""
    if isinstance(value, str):
        return column_of(table, value)
    if role in LABEL_ROLES and isinstance(value, list | tuple | pd.Index) and not _is_list_of_series(value):
        are_names = len(value) != len(table) or all(each in table.columns for each in value)
        return named_columns(table, list(value)) if are_names else value
    return value


def _is_list_of_series(value: Any) -> bool:
    is_list = isinstance(value, list | tuple) and len(value) > 0
    return is_list and all(isinstance(each, pd.Series) or is_polars_column(each) for each in value)


def _joined(columns: list[pd.Series], role: str) -> pd.DataFrame:
    """Several columns of labels as one table."""
    columns = [as_series(column) for column in columns]
    names = [column.name for column in columns]
    if None in names or len(set(names)) < len(names):
        names = [f"{role}_{position + 1}" for position in range(len(columns))]
    ordered = aligned(dict(zip(map(str, names), columns, strict=True)))[0]
    check_lengths(ordered)
    return pd.concat(ordered, axis=1)


def _is_one_number(role: str, value: Any) -> bool:
    """True and False are no numbers here, except as a status: `frailty=True` is a mistake."""
    if isinstance(value, bool | np.bool_):
        return role == "status"
    return role != "time" and (isinstance(value, Number) or (isinstance(value, np.ndarray) and not value.ndim))


@dataclass(frozen=True, eq=False)
class Observations:
    """The columns that describe the outcome, converted and aligned but not yet checked. Keys are of the `ROLES`."""

    columns: dict[str, Array]  # for labels, each row's position among the distinct ones
    labels: pd.Index | None  # of the rows
    names: Mapping[str, str]  # the caller's word for a role, for messages
    sources: Mapping[str, str]  # the name that a column of numbers bore
    label_tables: Mapping[str, pd.DataFrame]  # the columns of labels, as they came
    rounding: float  # of the least precise of the times

    @classmethod
    def read(cls, given: Mapping[str, Any], names: Mapping[str, str]) -> Observations:
        """One number stands for every row, in any role but the time."""
        roles = {names.get(role, role): role for role, value in given.items() if value is not None or role == "time"}
        values = {name: given[role] for name, role in roles.items()}
        for name, role in roles.items():
            if role in LABEL_ROLES and _is_list_of_series(values[name]):
                values[name] = _joined(values[name], role)
        values, labels = aligned(values)
        columns: dict[str, Array] = {}
        sources, label_tables, rounding = {}, {}, ROUNDING
        for name, role in sorted(roles.items(), key=lambda item: item[1] != "time"):
            value = np.full(len(columns["time"]), values[name]) if _is_one_number(role, values[name]) else values[name]
            if role in LABEL_ROLES:
                label_tables[role] = label_columns(value, role, name)
                columns[role] = Labels.read(label_tables[role], role, name)[1]
                continue
            if isinstance(source := getattr(value, "name", None), str) and source:
                sources[role] = source
            array = one_dimensional(value, name)
            if role == "status":  # it is only read, so whole codes need no copy
                columns[role] = array if array.dtype.kind in "iub" else numbers(array, name, _RECODE)
            else:
                columns[role] = numbers(array, name)
            if role in _TIME_ROLES and _is_single_precision(value, array):
                rounding = _SINGLE_ROUNDING
        check_lengths({name: columns[role] for name, role in roles.items()})
        return cls(columns, labels, names, sources, label_tables, rounding)

    def beside(self, table: pd.DataFrame) -> Observations:
        """Without the names that belong to other values in this table, as that of `table["stage"] == 0` does."""

        def is_taken(name: str, values: Any) -> bool:
            column = by_name.get(name)
            return column is not None and not same_values(cleaned(column), values)

        def own_names(role: str, labels: pd.DataFrame) -> list[str]:
            names = []
            for position, (name, values) in enumerate(labels.items()):
                if is_taken(name, values):
                    name = role if labels.shape[1] == 1 else f"{role}_{position + 1}"
                while is_taken(name, values):
                    name += "_"
                names.append(name)
            return names

        by_name = {str(name): column for name, column in table.items()}
        sources = {role: name for role, name in self.sources.items() if not is_taken(name, self.columns[role])}
        renamed = {role: each.set_axis(own_names(role, each), axis=1) for role, each in self.label_tables.items()}
        return replace(self, sources=sources, label_tables=renamed)

    def __len__(self) -> int:
        return len(self.columns["time"])

    def name(self, role: str) -> str:
        return self.names.get(role, role)

    def levels(self, role: str) -> tuple[Labels, Array]:
        """The labels that these rows have, none of them missing, and the rows' positions among them."""
        labels, codes = Labels.read(self.label_tables[role], role, self.name(role))
        return labels, codes.astype(int)

    def same_time(self, first: Array, second: Array) -> Array:
        """Where two times are equal, to within the precision that they came in."""
        return equal_but_for_rounding(first, second, self.rounding)

    @property
    def failed(self) -> Array:
        """The rows whose status, or upper bound, says that they have an event."""
        columns = self.columns
        return np.isfinite(columns["upper"]) if "upper" in columns else columns.get("status", np.ones(len(self))) == 1

    @property
    def weightless(self) -> Array:
        return self.columns.get("weights", self.columns.get("sample_weights", np.ones(len(self)))) == 0

    def _blank(self, role: str) -> Array:
        """A censored row needs no background. But where events lack one too, it must not stay in the fit alone."""
        blank = np.isnan(self.columns[role])
        if role == "background" and (blank[~self.failed].all() or not blank[self.failed].any()):
            return blank & self.failed
        return blank

    def missing(self, *, outcomes: bool) -> Array:
        """The rows with a blank weight, offset or label, and if asked those with a blank in their outcome."""
        roles = [role for role in self.columns if outcomes or role not in self._blanks]
        return np.any([np.zeros(len(self), dtype=bool), *map(self._blank, roles)], axis=0)

    def take(self, rows: Array) -> Observations:
        return replace(
            self,
            columns={role: column[rows] for role, column in self.columns.items()},
            labels=(pd.RangeIndex(len(self)) if self.labels is None else self.labels)[rows],
            label_tables={role: table[rows] for role, table in self.label_tables.items()},
        )

    def refuse(self, bad: Array, problem: str, advice: str) -> None:
        refuse_rows(bad, self.labels, problem, advice)

    @property
    def _blanks(self) -> Mapping[str, str]:
        return _BLANKS | _BLANK_BOUNDS if "upper" in self.columns else _BLANKS

    def refuse_blanks(self, otherwise: str = "drop those rows") -> None:
        for role in self.columns:
            advice = self._blanks.get(role, "Fill it in.")
            self.refuse(self._blank(role), f"{self.name(role)} is missing (NaN)", f"{advice} Otherwise {otherwise}.")

    def check_values(self) -> None:
        if not len(self):
            raise DataError(f"{self.name('time')} has no rows to fit.")
        self.refuse_blanks()
        for role, column in self.columns.items():
            name = self.name(role)
            if role == "status":
                if ((column != 0) & (column != 1)).any():
                    raise DataError(f"{name} must hold only 0 and 1, but holds {listed(np.unique(column))}. {_RECODE}")
                continue
            if role not in ("upper", "right_truncation"):
                self.refuse(np.isinf(column), f"{name} is infinite", _INFINITE)
            if role != "offset":
                # An entry worked out as the exit less the spell's length may miss 0 by rounding.
                least = -self.rounding * np.abs(self.columns["time"]) if role == "entry" else 0
                self.refuse(column < least, f"{name} is negative", "Correct or drop those rows.")

    def _entry(self, exit_time: Array) -> Array | None:
        """None if every row is observed from 0."""
        if "entry" not in self.columns:
            return None
        entry = np.maximum(self.columns["entry"], 0.0)
        return np.where(self.same_time(entry, exit_time), exit_time, entry) if entry.any() else None

    def _merged(self, bounds: Array) -> Array:
        """With one value for the bounds that differ by rounding alone, so that rows share their inspections."""
        values, places = np.unique(bounds, return_inverse=True)
        is_first = np.r_[True, ~self.same_time(values[1:], values[:-1])]
        firsts = values[is_first][np.cumsum(is_first) - 1]
        return np.where(self.same_time(values, firsts), firsts, values)[places].reshape(bounds.shape)

    def _outcome(self, censored: int) -> Sample:
        time = exit_time = self.columns["time"]
        if "upper" in self.columns:
            time, upper = self._merged(np.array([time, self.columns["upper"]]))
            upper = np.where(self.same_time(time, upper), time, upper)
            self.refuse(time > upper, f"{self.name('time')} is above {self.name('upper')}", "Swap or correct them.")
            exit_time = np.where(np.isinf(upper), time, upper)
            sample = from_bounds(time, upper, self._entry(exit_time))
        else:
            kind = np.full(len(time), EXACT, np.int8)
            if "status" in self.columns:
                kind[self.columns["status"] == 0] = censored
            sample = Sample(time, kind, entry=self._entry(exit_time))
        if (entry := sample.entry) is not None:
            late = (entry > exit_time) | ((entry == exit_time) & (sample.kind == LEFT) & (exit_time > 0))
            self.refuse(late, f"{self.name('entry')} is not before the exit time", "Count both from the same origin.")
        return sample

    def sample(self, censored: int = RIGHT) -> Sample:
        """The checked rows. `censored` is the kind of a row whose status is 0."""
        if {"weights", "sample_weights"} <= self.columns.keys():
            raise DataError(f"Give {self.name('weights')} or {self.name('sample_weights')}, not both.")
        self.check_values()
        sample = self._outcome(censored)
        self.refuse(
            (sample.time == 0) & (sample.kind != RIGHT),
            f"{self.name('time')} has an event at time 0",
            "The likelihood then has no maximum. Give it a time within the step in which times were recorded, such as "
            "0.5 for day 0; or, in a model that takes intervals, record it as an interval from 0 to that step's end.",
        )
        weights = self.columns.get("weights", self.columns.get("sample_weights"))
        if weights is None:
            return sample
        if not weights.any():
            raise DataError("Every weight is 0, which leaves no rows to fit.")
        if "sample_weights" in self.columns:
            return replace(sample, weights=weights / weights[weights > 0].mean(), sampling=True)
        check_total(weights, self.name("weights"))
        return replace(sample, weights=weights)


def _is_single_precision(given: Any, array: Array) -> bool:
    """pandas' nullable Float32 and a masked array keep their type only outside numpy's array."""
    kinds = (array.dtype, getattr(given, "dtype", None))
    return any(getattr(kind, "kind", None) == "f" and getattr(kind, "itemsize", 8) < 8 for kind in kinds)
