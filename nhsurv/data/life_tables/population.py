"""The population's mortality as subjects age: a hazard that steps at each birthday and each new year."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from nhsurv._types import Array


def _band(starts: Array, values: Array) -> Array:
    """The band that holds each value. The first and the last band have no outer end."""
    return np.searchsorted(starts[1:], values, side="right")


@dataclass(frozen=True, eq=False)
class Population:
    """A life table, and where each subject stands in it at time 0.

    Times are in the fit's unit, from 0 up, with the shape (…, subjects, points). A subject with NaN gets NaN.
    """

    yearly_hazards: Array  # groups × years × ages
    table_ages: Array
    table_years: Array
    units_per_year: float
    group: Array  # subjects × 1, as are the next two
    age: Array
    year: Array

    def __len__(self) -> int:
        return len(self.age)

    def take(self, rows: Array | slice) -> Population:
        return replace(self, group=self.group[rows], age=self.age[rows], year=self.year[rows])

    def after(self, time: Array) -> Population:
        """The same subjects, with time 0 moved to `time`."""
        years = time / self.units_per_year
        return replace(self, age=self.age + years, year=self.year + years)

    def _bands(self, time: Array) -> tuple[Array, Array]:
        years = time / self.units_per_year
        return _band(self.table_years, self.year + years), _band(self.table_ages, self.age + years)

    def hazard(self, time: Array) -> Array:
        yearly = self.yearly_hazards[self.group, *self._bands(time)]
        return np.where(np.isnan(self.age + self.year + time), np.nan, yearly / self.units_per_year)

    def mean_hazard(self, start: Array, end: Array) -> Array:
        """Between two times for each subject, as columns. Where they are equal it is the hazard there."""
        mean, rows = self.hazard(start + 0 * end), np.flatnonzero(end > start)
        if len(rows):
            lengths = (end - start)[rows]
            mean[rows] = self.take(rows).after(start[rows]).cumulative(lengths) / lengths
        return mean

    @cached_property
    def _passed(self) -> int:
        """How many steps every subject has left behind by time 0."""
        return int(np.add(*self._bands(np.zeros(1))).min())

    @cached_property
    def steps(self) -> Steps:
        """Worked out once for subjects who are alike."""
        keys = np.hstack([self.group, self.age, self.year])
        _, distinct, positions = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return Steps(*(each[positions.ravel()] for each in self.take(distinct)._steps_of_each()))

    def _steps_of_each(self) -> Steps:
        ahead = [np.zeros_like(self.age), self.table_ages[1:] - self.age, self.table_years[1:] - self.year]
        starts = np.sort(np.maximum(np.hstack(ahead), 0.0), axis=1)[:, self._passed :] * self.units_per_year
        widths = np.diff(starts, axis=1)
        # Read inside each step, because rounding may put its start in the step before.
        hazards = self.hazard(np.hstack([starts[:, :-1] + widths / 2, starts[:, -1:] + self.units_per_year]))
        rises, zero = hazards[:, :-1] * widths, np.zeros_like(self.age)
        cumulative = np.hstack([zero, np.cumsum(rises, axis=1)])
        lived = np.exp(-cumulative[:, :-1]) * widths * special.exprel(-rises)
        return Steps(starts, hazards, cumulative, np.hstack([zero, np.cumsum(lived, axis=1)]))

    def _step_at(self, time: Array) -> Array:
        """The step that holds each time, as a position in the flattened `steps`. Each band passed is one step."""
        first = np.arange(len(self))[:, None] * self.steps.starts.shape[1]
        return first - self._passed + np.add(*self._bands(time))

    def cumulative(self, time: Array) -> Array:
        """The cumulative hazard."""
        steps, step = self.steps, self._step_at(time)
        hazard = steps.hazards.take(step)
        return steps.cumulative.take(step) + hazard * np.where(hazard == 0, 0.0, time - steps.starts.take(step))

    def time_alive(self, time: Array) -> Array:
        """The area under the survival curve up to a finite time."""
        steps, step = self.steps, self._step_at(time)
        within = time - steps.starts.take(step)
        alive = np.exp(-steps.cumulative.take(step))
        return steps.time_alive.take(step) + alive * within * special.exprel(-steps.hazards.take(step) * within)

    def time_at(self, cumulative: Array) -> Array:
        """The inverse of `cumulative`, for levels of shape (1 or subjects, points). It is inf for one never reached."""
        steps = self.steps
        step = (steps.cumulative[:, None, 1:] < cumulative[..., None]).sum(axis=-1)
        start, hazard, reached = (
            np.take_along_axis(each, step, axis=1) for each in (steps.starts, steps.hazards, steps.cumulative)
        )
        return start + np.where(cumulative == reached, 0.0, (cumulative - reached) / hazard)


class Steps(NamedTuple):
    """Subjects × spells of constant hazard. Those before time 0 have no width, and the last has no end."""

    starts: Array
    hazards: Array
    cumulative: Array  # at the start, as is the next
    time_alive: Array
