"""The one view of who the rows stand for.

A subject may have several rows, as spells, and a row may stand for several subjects, by its count. Whatever is read
from here is the same however the follow-up is cut, and takes no notice of rows of weight 0.
"""

from dataclasses import dataclass, replace

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT, INTERVAL, LEFT, RIGHT, ROUNDING, Sample, from_bounds


@dataclass(frozen=True, eq=False)
class Subjects:
    """Masks and weights have an element for each row of the sample."""

    sample: Sample

    @property
    def at_entry(self) -> Array:
        """Weights that count each subject once, with the covariates that it entered with."""
        sample = self.sample
        return sample.counts if sample.subjects is None else sample.counts * sample.first_spells

    def starting(self, owners: Array | None) -> Array:
        """As `at_entry`, for rows that continue the history of their owner: only the earliest of each count."""
        if owners is None or self.sample.subjects is not None:
            return self.at_entry
        sample, earliest = self.sample, np.full(owners.max() + 1, np.inf)
        np.minimum.at(earliest, owners[sample.counts > 0], sample.entries[sample.counts > 0])
        return sample.counts * (sample.entries == earliest[owners])

    def before_entry(self, owners: Array, values: Array) -> Array:
        """For each row, the sum over the rows of the same owner that had ended by its entry."""
        # Complex numbers sort by their real part first: here by owner, and then by time.
        exits = owners + 1j * self.sample.time
        order = np.argsort(exits)
        totals = np.r_[0.0, np.cumsum(values[order])]
        first, last = (
            np.searchsorted(exits[order], owners + 1j * time) for time in (0.0, self.sample.entries * (1 + ROUNDING))
        )
        return totals[last] - totals[first]

    def end_to_end(self, owners: Array) -> Sample:
        """Rows that each start at 0, laid one after another within their owner, with the censored ones last.

        The finished gaps of a unit are exchangeable, so a random order serves as well as the true one, which the rows
        need not show. It is seeded, and depends on neither their order nor their labels.
        """
        sample, keys = self.sample, np.zeros(len(self.sample))
        by_length = np.argsort(sample.time, kind="stable")
        counted = by_length[sample.counts[by_length] > 0]
        keys[counted] = np.random.default_rng(0).random(len(counted))
        order = np.lexsort((keys, sample.kind == RIGHT, owners))
        places = np.argsort(order).astype(float)
        return replace(sample, entry=places, time=places + 1)

    @property
    def fail_repeatedly(self) -> bool:
        return bool((self.sample.kind[~self.sample.last_spells] != RIGHT).any())

    @property
    def over_follow_up(self) -> Array:
        """Weights that count each subject once, shared among its spells by their lengths."""
        sample = self.sample
        if sample.subjects is None:
            return sample.counts
        lengths = sample.time - sample.entries
        whole = self.totals(lengths)[sample.subjects]
        return sample.counts * np.divide(lengths, whole, out=1.0 * sample.first_spells, where=whole > 0)

    def totals(self, values: Array) -> Array:
        """The sum over each subject's rows."""
        return values if self.sample.subjects is None else np.bincount(self.sample.subjects, values)

    @property
    def independent_units(self) -> float:
        """How many clusters, frailty groups or subjects there are. A count is that many subjects, but one cluster."""
        sample = self.sample
        if sample.counts_are_copies or sample.units is None:
            return sample.size
        return float(len(np.unique(sample.units[sample.counts > 0])))

    @property
    def still_working(self) -> Array:
        """The last row of each subject who was alive and in service when last seen."""
        return self.latest(self.sample.subjects) & (self.sample.kind == RIGHT)

    def latest(self, owners: Array | None) -> Array:
        """The last row of each owner whose later follow-up was not left out, whether or not it ends in an event."""
        sample = replace(self.sample, subjects=owners, time=self.sample.time * (self.sample.counts > 0))
        is_last = sample.last_spells & (sample.counts > 0)
        return is_last if sample.gone is None else is_last & ~sample.gone

    def until_first_event(self, owners: Array | None = None) -> Array:
        """The rows that begin before their subject has had an event. `owners` are codes that replace the subjects'."""
        sample, owners = self.sample, self.sample.subjects if owners is None else owners
        if owners is None:
            return sample.counts > 0
        failed, first = (sample.kind != RIGHT) & (sample.counts > 0), np.full(owners.max() + 1, np.inf)
        np.minimum.at(first, owners[failed], sample.time[failed])
        return (sample.entries < first[owners]) & (sample.counts > 0)

    @property
    def in_order(self) -> Array:
        """The positions of the spells, by subject and then by time."""
        sample = self.sample
        assert sample.subjects is not None
        return np.lexsort((sample.time, sample.entries, sample.subjects))

    def stretches(self) -> tuple[Sample, Array]:
        """A row for each unbroken stretch of follow-up, with the covariates of its last spell; and where that is."""
        order = self.in_order
        rows = self.sample.take(order)
        assert rows.subjects is not None
        meet = np.isclose(rows.time[:-1], rows.entries[1:], rtol=ROUNDING, atol=0)
        goes_on = (np.diff(rows.subjects) == 0) & (rows.kind[:-1] == RIGHT) & meet
        closes = np.r_[~goes_on, True]
        entries, rows = rows.entries[np.r_[True, ~goes_on]], rows.take(closes)
        ends = from_bounds(*rows.bounds(), entries)
        rows = replace(rows, time=ends.time, kind=ends.kind, upper=ends.upper, entry=entries, subjects=None)
        return rows, order[closes]

    @property
    def joined(self) -> Sample:
        """Those `stretches` that have any weight."""
        rows = self.sample if self.sample.subjects is None else self.stretches()[0]
        return rows.take(rows.counts > 0)

    @property
    def unbroken(self) -> Sample:
        """The times alone of those stretches."""
        rows = Subjects(replace(self.sample, designs=())).joined
        return Sample(rows.time, rows.kind, rows.upper, rows.entry, rows.weights, rows.sampling)

    def at_risk(self, times: Array) -> Array:
        """The number under observation and not known to have failed, just before each time."""
        rows = self.unbroken
        is_in = (rows.entries < times[:, None]) | (rows.entries == 0)
        return (is_in & (rows.time >= times[:, None])) @ rows.counts

    @property
    def _fail_in_first_period(self) -> Array:
        """The rows whose event lies between a late entry and their time."""
        return (self.sample.kind == LEFT) & (self.sample.entries > 0)

    @property
    def include_registry_counts(self) -> bool:
        """Whether some rows count the deaths of one period, in a population, so that they stand for no subjects."""
        sample = self.sample
        is_counted = sample.background is not None and sample.weights is not None and sample.subjects is None
        return is_counted and bool((self._fail_in_first_period & (sample.counts > 0)).any())

    @property
    def tally(self) -> dict[str, float]:
        """Counts by name. A spell that ends only because the subject's next one begins is not censored."""
        sample = self.sample
        counts = 1.0 * (sample.counts > 0) if sample.sampling else sample.counts
        counted = {
            "exact": sample.kind == EXACT,
            "right": (sample.kind == RIGHT) & sample.last_spells,
            "left": (sample.kind == LEFT) & (sample.entries == 0),
            "interval": (sample.kind == INTERVAL) | self._fail_in_first_period,
        }
        totals = {name: float(counts @ rows) for name, rows in counted.items()}
        if sample.subjects is not None:
            totals["spells"] = float(counts.sum())
        if sample.frailty_groups is not None:
            totals["groups"] = float(len(np.unique(sample.frailty_groups[counts > 0])))
        if sample.right_truncation is not None:
            totals["truncated"] = float(counts @ np.isfinite(sample.right_truncation))
        return totals
