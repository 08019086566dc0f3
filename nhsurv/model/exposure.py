"""Cumulative exposure: a subject ages on its own clock, u(t) = ∫ exp(−x(s)′β) ds, and S(t) = S₀(u(t)) (Nelson 1980).

Within a spell, that is the law of the spell's own covariates at an *equivalent time*: how long they would have taken to
run the clock as far. So at given coefficients, the rows are those of an ordinary regression on time.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from nhsurv._types import Array
from nhsurv.calculus.expression import Expression, exp, log
from nhsurv.data.rows.sample import Sample
from nhsurv.data.rows.subjects import Subjects
from nhsurv.families.definition import Definition
from nhsurv.model._group_sums import GroupSums, Level
from nhsurv.model._row_likelihood import Formula, formula_of
from nhsurv.model._sums import RowSums
from nhsurv.model.groups import Form, Group
from nhsurv.model.specification import Specification


def _spells_lived(group: Group) -> tuple[list[Array], Array, Array]:
    """Every row's spells in turn: their designs; the time spent in each by each of the `clock_columns`; the firsts."""
    assert group.history is not None
    starts, (first, stop) = group.history.starts, group.history.ranges.T
    counts = stop - first
    firsts = np.cumsum(counts) - counts
    spells = np.arange(counts.sum()) + np.repeat(first - firsts, counts)
    lengths = np.diff(starts, append=0.0)[spells]
    lengths[firsts + counts - 1] = np.inf  # the last spell's covariates hold to the end of an interval too
    times = np.exp([group.times[column] for column in group.clock_columns]).repeat(counts, axis=1)
    return [design[spells] for design in group.history.designs], np.clip(times - starts[spells], 0.0, lengths), firsts


def _speed(slot: int, power: float, law: Definition, *columns: Expression) -> Expression:
    return exp(power * law.symbols[slot])


def _on_the_clock(
    form: Form, on_clock: tuple[int, ...], slot: int, power: float, law: Definition, *columns: Expression
) -> Expression:
    """`columns` are the clock's readings at the row's times, and then its other columns."""
    logs = list(columns[len(on_clock) :])
    for position, reading in zip(on_clock, columns, strict=False):
        logs.insert(position, log(reading) - power * law.symbols[slot])
    return formula_of(form)(law, *logs)


@cache
def _formulas(form: Form, on_clock: tuple[int, ...], slot: int, power: float) -> tuple[Formula, Formula]:
    return partial(_speed, slot, power), partial(_on_the_clock, form, on_clock, slot, power)


def exposure_terms(sums: RowSums, group: Group) -> GroupSums:
    """The log-likelihood of rows with a history."""
    slot, power = sums.specification.layout.clock
    designs, lived, firsts = _spells_lived(group)
    speed, of_row = _formulas(group.form, group.clock_columns, slot, power)
    others = tuple(each for column, each in enumerate(group.times) if column not in group.clock_columns)
    inner = Level(RowSums(sums.specification, sums.law, reads=[slot]), speed, (lived[0],), tuple(designs))
    return GroupSums(inner, lived, firsts, Level(sums, of_row, others, group.designs), group.counts)


def equivalent_times(specification: Specification, group: Group, points: Array) -> list[Array]:
    """`Group.times` at each of some points (…, P), as (…, rows). Rows without a history keep their own."""
    times = [each + np.zeros((*points.shape[:-1], 1)) for each in group.times]
    if group.history is not None:
        designs, lived, firsts = _spells_lived(group)
        last = specification.layout.log_speed(points, group.designs).repeat(np.diff(firsts, append=len(lived[0])), -1)
        relative = np.exp(specification.layout.log_speed(points, designs) - last)
        for column, spent in zip(group.clock_columns, lived, strict=True):
            times[column] = np.log(np.add.reduceat(relative * spent, firsts, axis=-1))
    return times


def without_histories(specification: Specification, groups: Sequence[Group], point: Array) -> list[Group]:
    """Ordinary rows with the same likelihood, as long as the coefficients are those of the point."""
    return [replace(each, times=tuple(equivalent_times(specification, each, point)), history=None) for each in groups]


def clock_shifts(specification: Specification, sample: Sample, vector: Array) -> Array:
    """What makes each spell's times equivalent ones. It is 0 in a first spell, and under any other effect."""
    if not specification.accumulates or sample.subjects is None:
        return np.zeros(len(sample))
    order, log_speeds = Subjects(sample).in_order, specification.layout.log_speed(vector, sample.designs)
    entries, log_speeds, is_first = sample.entries[order], log_speeds[order], sample.first_spells[order]
    lengths = np.diff(entries * ~is_first, append=0.0)
    # Subjects are added up one by one, since a running total over all would lose the digits of a slow clock.
    speeds = np.exp(log_speeds - log_speeds[is_first][np.cumsum(is_first) - 1])
    gains = pd.Series(np.where(is_first, 0.0, np.roll(speeds * lengths, 1)))
    readings = gains.groupby(np.cumsum(is_first)).cumsum().to_numpy()
    return np.where(is_first, 0.0, readings / speeds - entries)[np.argsort(order)]


def equivalent_spells(specification: Specification, sample: Sample, vector: Array) -> Sample:
    """The spells at their equivalent times, where each has the law of its own covariates. They no longer meet."""
    shifts = clock_shifts(specification, sample, vector)
    if not shifts.any():
        return sample
    upper = None if sample.upper is None else sample.upper + shifts
    return replace(sample, time=sample.time + shifts, upper=upper, entry=sample.entries + shifts)
