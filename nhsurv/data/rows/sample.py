"""Checked rows of lifetime data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from nhsurv._errors import DataError
from nhsurv._types import Array

# What is known of a row's event: it is at `time`, after it, at or before it, or between it and `upper`.
EXACT, RIGHT, LEFT, INTERVAL = range(4)

# Two times are one if they differ by less than this share of their size. It is what a few hours lose as a difference
# of calendar years, and far below what anyone measures.
ROUNDING = 1e-9
_MOST_COUNTED = 1e15  # floats count exactly up to here
_MOST_SPELT_OUT = 10_000_000  # rows; a batch of simulated copies of more would not fit in memory


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows of data. An optional column that is None has its neutral value in every row."""

    time: Array
    kind: Array
    upper: Array | None = None  # read in INTERVAL rows only
    entry: Array | None = None
    weights: Array | None = None
    sampling: bool = False  # the weights are sampling weights with mean 1, not counts
    designs: tuple[Array, ...] = ()  # a matrix for each block of the specification
    clusters: Array | None = None  # codes from 0, in a fit with cluster-robust errors
    background: Array | None = None  # the population's hazard at an event's time, or its mean over the interval
    right_truncation: Array | None = None  # the row was seen only because its event came by then
    subjects: Array | None = None  # codes from 0; the rows of one subject are (entry, time] spells
    frailty_groups: Array | None = None  # codes from 0; the rows of one group share a frailty
    gone: Array | None = None  # the subject is known to have failed later, or from another cause, so it works no more
    fitted_designs: tuple[Array, ...] = ()  # in a resample, those of all the fit's rows, whose laws must stay valid

    def __len__(self) -> int:
        return len(self.time)

    @property
    def counts(self) -> Array:
        return np.broadcast_to(1.0, len(self)) if self.weights is None else self.weights

    @property
    def has_fractional_counts(self) -> bool:
        return self.weights is not None and bool((self.weights % 1).any())

    @property
    def counts_are_copies(self) -> bool:
        """Whether a count stands for so many independent units. In a cluster or a frailty group it does not."""
        return not self.sampling and self.clusters is None and self.frailty_groups is None

    @property
    def has_late_entry(self) -> bool:
        """Whether some subject's first spell starts after time 0."""
        return bool(self.entries[self.first_spells].any())

    @property
    def entries(self) -> Array:
        return np.broadcast_to(0.0, len(self)) if self.entry is None else self.entry

    @property
    def size(self) -> float:
        """The number of subjects."""
        counts = self.counts if self.subjects is None else self.counts[self.first_spells]
        return float(
            len(counts) if self.weights is None else np.count_nonzero(counts) if self.sampling else counts.sum()
        )

    @property
    def units(self) -> Array | None:
        """The code of each row's independent unit: its cluster, frailty group or subject. None if that is the row."""
        return next((codes for codes in (self.clusters, self.frailty_groups, self.subjects) if codes is not None), None)

    @cached_property
    def first_spells(self) -> Array:
        """Whether each row is its subject's first. Without subjects, every row is."""
        return self._leading(self.entries, self.time)

    @cached_property
    def last_spells(self) -> Array:
        return self._leading(-self.time, -self.entries)

    def _leading(self, key: Array, tie_breaker: Array) -> Array:
        leads = np.ones(len(self), dtype=bool)
        if self.subjects is not None:
            order = np.lexsort((tie_breaker, key, self.subjects))
            leads[order[1:]] = np.diff(self.subjects[order]) != 0
        return leads

    @property
    def events(self) -> float:
        """The number of subjects known to have failed, at an exact time or not."""
        failed = self.kind != RIGHT
        if self.weights is None:
            return float(np.count_nonzero(failed))
        return float(np.count_nonzero(self.weights[failed]) if self.sampling else self.weights @ failed)

    @property
    def first_failure(self) -> float:
        """The earliest time by which a subject is known to have failed; inf if none has."""
        return float(self.bounds()[1].min(where=self.counts > 0, initial=np.inf))

    @property
    def is_right_censored(self) -> bool:
        """Whether every row is exact or right-censored."""
        return bool(self.kind.max() <= RIGHT)

    def bounds(self) -> tuple[Array, Array]:
        """Each event lies in (lower, upper], or at lower where the two are equal."""
        lower = np.where(self.kind == LEFT, self.entries, self.time)
        upper = self.time if self.upper is None else np.where(self.kind == INTERVAL, self.upper, self.time)
        return lower, np.where(self.kind == RIGHT, np.inf, upper)

    def take(self, rows: Array | slice) -> Sample:
        arrays = {each.name: getattr(self, each.name) for each in fields(self)}
        taken: dict[str, Any] = {name: value[rows] for name, value in arrays.items() if isinstance(value, np.ndarray)}
        return replace(self, **taken, designs=tuple(design[rows] for design in self.designs))

    def one_row_each(self) -> Sample:
        """With whole counts spelt out as repeated rows."""
        if self.weights is None:
            return self
        if self.weights.sum() > _MOST_SPELT_OUT:
            raise DataError(
                f"This needs one row for each subject, and the counts add up to {self.weights.sum():.3g}, too "
                "many to hold. Use profile intervals, or a bootstrap by rows."
            )
        return replace(self.repeated(self.weights.astype(int), ("subjects",)), weights=None)

    def repeated(self, times: Array, apart: Sequence[str]) -> Sample:
        """Each row so many times. In the columns of codes named by `apart`, each copy gets a code of its own."""
        repeated = self.take(np.repeat(np.arange(len(self)), times))
        copy = np.arange(len(repeated)) - np.repeat(np.cumsum(times) - times, times)
        columns = {name: getattr(repeated, name) for name in apart if getattr(repeated, name) is not None}
        codes: dict[str, Any] = {name: compact(column * times.max() + copy) for name, column in columns.items()}
        return replace(repeated, **codes)


def check_total(counts: Array, name: str) -> None:
    if (counts > _MOST_COUNTED).any() or counts.sum() > _MOST_COUNTED:
        raise DataError(f"{name} adds up to more than {_MOST_COUNTED:g}, the most that can be counted. Scale it down.")


def compact(codes: Array) -> Array:
    """Codes from 0 without gaps, in the same order."""
    return np.unique(codes, return_inverse=True)[1]


def from_bounds(lower: Array, upper: Array, entry: Array | None = None) -> Sample:
    """The inverse of `Sample.bounds`. An interval starts no earlier than its subject's entry."""
    start = 0.0 if entry is None else entry
    kind = np.select([lower == upper, np.isinf(upper), lower <= start], [EXACT, RIGHT, LEFT], INTERVAL).astype(np.int8)
    time = np.where(kind == LEFT, upper, np.maximum(lower, start))
    return Sample(time, kind, upper if (kind == INTERVAL).any() else None, entry)
