"""The columns that describe each row's outcome. Both hosts hand theirs to `Observations`, so there is one check."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError, warn
from nhsurv._types import Array
from nhsurv.data.columns import aligned, check_lengths, counted_rows, first_rows, listed, numbers, one_dimensional
from nhsurv.data.rows.labels import Labels
from nhsurv.data.rows.sample import EXACT, LEFT, RIGHT, Sample, from_bounds

LABEL_ROLES = ("subject", "strata", "frailty")
# What a column can say about a row. The hosts have a keyword for each.
ROLES = (
    *("time", "status", "upper", "entry", "weights", "sample_weights", "offset", "background", "right_truncation"),
    *LABEL_ROLES,
)
_RECODE = "Code an event as 1 or True and a censored row as 0 or False, as in `status == code_for_event`."
_ROUNDING = 1e-14  # some 50 steps of a float: what a little arithmetic loses, and far below what anyone measures


def equal_but_for_rounding(lower: Array, upper: Array) -> Array:
    """Where two bounds are one time, as 0.3 and 0.1 + 0.2 are."""
    return np.isclose(lower, upper, rtol=_ROUNDING, atol=0.0)


@dataclass
class Observations:
    """The columns that describe the outcome, converted and aligned but not yet checked.

    Columns are keyed by one of the `ROLES`. `names` holds the caller's own word for a role, for messages. A column
    of labels holds each row's position among its `levels`.
    """

    columns: dict[str, Array]
    labels: pd.Index | None
    names: Mapping[str, str] = field(default_factory=dict)
    levels: Mapping[str, Labels] = field(default_factory=dict)

    @classmethod
    def read(cls, given: Mapping[str, Any], names: Mapping[str, str]) -> Observations:
        roles = {names.get(role, role): role for role, value in given.items() if value is not None or role == "time"}
        ordered, labels = aligned({name: given[role] for name, role in roles.items()})
        columns, levels = {}, {}
        for name, role in roles.items():
            if role in LABEL_ROLES:
                levels[role], columns[role] = Labels.read(ordered[name], role, name)
            else:
                columns[role] = cls._convert(role, name, ordered[name])
        check_lengths({name: columns[role] for name, role in roles.items()})
        return cls(columns, labels, names, levels)

    @staticmethod
    def _convert(role: str, name: str, values: Any) -> Array:
        if role != "status":
            return numbers(values, name)
        codes = one_dimensional(values, name)
        # Status is only read, so codes that are already numbers need no copy.
        return codes if codes.dtype.kind in "fiub" else numbers(codes, name, _RECODE)

    def __len__(self) -> int:
        return len(self.columns["time"])

    def name(self, role: str) -> str:
        return self.names.get(role, role)

    def missing(self) -> Array:
        return np.any([np.isnan(column) for column in self.columns.values()], axis=0)

    def take(self, rows: Array) -> Observations:
        labels = (pd.RangeIndex(len(self)) if self.labels is None else self.labels)[rows]
        return replace(self, columns={role: column[rows] for role, column in self.columns.items()}, labels=labels)

    def refuse(self, bad: Array, problem: str, advice: str) -> None:
        if bad.any():
            raise DataError(f"{problem} in {first_rows(bad, self.labels)}. {advice}")

    def _likely_meaning(self, role: str) -> str | None:
        """Of a blank that is seldom there by chance, so that dropping its row would bias the fit."""
        if "upper" in self.columns:
            return {
                "time": "If they are left-censored, write 0 as their lower bound; an open upper bound is inf.",
                "upper": "If they are right-censored, set upper to inf; an open lower bound is 0.",
            }.get(role)
        return {
            "time": "If their event has not come, they are censored: give their last known time, with status 0.",
            "status": "If a blank means no event, they are censored: write 0, as with .fillna(0).",
        }.get(role)

    def warn_of_missing_outcomes(self) -> None:
        """For rows that are about to be dropped."""
        for role, column in self.columns.items():
            meaning = self._likely_meaning(role)
            if meaning and (missing := np.isnan(column)).any():
                warn(f"Left out {counted_rows(missing)} in which {self.name(role)} is missing. {meaning}")

    def check_values(self) -> None:
        if not len(self):
            raise DataError(f"{self.name('time')} has no rows to fit.")
        for role, column in self.columns.items():
            name = self.name(role)
            meaning = self._likely_meaning(role)
            advice = f"{meaning} Otherwise drop them." if meaning else "Drop those rows or fill them in."
            self.refuse(np.isnan(column), f"{name} is missing (NaN)", advice)
            if role == "status":
                if ((column != 0) & (column != 1)).any():
                    raise DataError(f"{name} must hold only 0 and 1, but holds {listed(np.unique(column))}. {_RECODE}")
                continue
            if role not in ("upper", "right_truncation"):
                self.refuse(np.isinf(column), f"{name} is infinite", self._advice_for_infinity(role))
            if role != "offset":
                self.refuse(column < 0, f"{name} is negative", "Correct or drop those rows.")

    def _advice_for_infinity(self, role: str) -> str:
        if role != "time":
            return "Mend it."
        if "upper" in self.columns:
            return "Write an open lower bound as 0, and only an open upper bound as inf."
        return "Censor a subject that never failed at its last known time."

    def _outcome(self, censored: int) -> Sample:
        time, status, upper, entry = (self.columns.get(role) for role in ("time", "status", "upper", "entry"))
        assert time is not None
        if entry is not None and not entry.any():
            entry = None
        if upper is None:
            kind = np.full(len(time), EXACT, np.int8)
            if status is not None:
                kind = np.where(status == 0, np.int8(censored), kind)
            sample, last = Sample(time, kind, entry=entry), time
        else:
            upper = np.where(equal_but_for_rounding(time, upper), time, upper)
            self.refuse(time > upper, f"{self.name('time')} is above {self.name('upper')}", "Swap or correct them.")
            sample, last = from_bounds(time, upper, entry), np.where(np.isinf(upper), time, upper)
        if entry is not None:
            late = (entry > last) | ((entry == last) & (sample.kind == LEFT) & (last > 0))
            self.refuse(late, f"{self.name('entry')} is not before the exit time", "Count both from the same origin.")
        self.refuse(
            (sample.time == 0) & (sample.kind != RIGHT),
            f"{self.name('time')} has an event at time 0",
            "The likelihood then has no maximum. Record it as an interval from 0 to the first time at which it could "
            "have been seen, with fit_interval_censoring or upper=.",
        )
        return sample

    def sample(self, censored: int = RIGHT) -> Sample:
        """The checked rows. `censored` is the kind of a row whose status is 0."""
        if {"weights", "sample_weights"} <= self.columns.keys():
            raise DataError(f"Give {self.name('weights')} or {self.name('sample_weights')}, not both.")
        self.check_values()
        sample = self._outcome(censored)
        sampling = "sample_weights" in self.columns
        weights = self.columns.get("sample_weights" if sampling else "weights")
        if weights is None:
            return sample
        if not weights.any():
            raise DataError("Every weight is 0, which leaves no rows to fit.")
        return replace(sample, weights=weights / weights.mean() if sampling else weights, sampling=sampling)
