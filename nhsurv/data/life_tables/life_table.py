"""A population's life table: read, checked and matched to users' rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError, is_number, spell_checked
from nhsurv._storage import Stored
from nhsurv._types import Array
from nhsurv.data.columns import (
    MISSING,
    UNSEEN,
    aligned,
    as_frame,
    check_lengths,
    cleaned,
    column_of,
    level_positions,
    listed,
    numbers,
    refuse_rows,
    side_by_side,
)
from nhsurv.data.life_tables import _published as published
from nhsurv.data.life_tables.population import Population
from nhsurv.data.rows.sample import ROUNDING

_OLDEST_KNOWN = 125.0  # years. Nobody has lived longer, so follow-up beyond this age is in another unit
_REMOTE_YEAR = 1000.0  # A value this far from the table's years is no calendar year, but a count of days or "95".
_IN_OTHER_UNITS = "Give the life table the unit of time, as in units_per_year=12 for months or 365.25 for days."


def _stacked(table: pd.DataFrame, columns: Sequence[str], by: Sequence[str]) -> tuple[pd.DataFrame, str]:
    """A table with a column of values for each group, such as Female and Male, as one with a row for each."""
    absent = [name for name in by if published.column_named(table, name) is None]
    if len(absent) != 1:
        raise TypeError("With a column of values for each group, name the subjects' column of those labels in by=.")
    name = "/".join(columns)
    parts = [table.assign(**{absent[0]: label, name: column_of(table, label)}) for label in columns]
    return pd.concat(parts), name


def _checked_units(units_per_year: Any) -> float:
    if not (is_number(units_per_year) and 0 < units_per_year < np.inf):
        raise ValueError(f"units_per_year must be a positive number, such as 365.25 for days, not {units_per_year!r}.")
    return float(units_per_year)


def _needed(rows: pd.DataFrame, name: str) -> pd.Series:
    if name not in rows.columns:
        raise DataError(
            f"The rows lack the column {name!r}, which the life table needs as it was at time 0. Pass rows that have "
            "it. A fit that was stored keeps only the columns that its model uses."
        )
    return column_of(rows, name)


def _check_follow_up(longest: float, units: float, name: str) -> None:
    if longest / units > published.LONGEST_LIFE:
        raise DataError(f"{name} reaches {longest:g}, which would be {longest / units:,.0f} years. {_IN_OTHER_UNITS}")


def _times_of(rows: pd.DataFrame, time: Any, keyword: str) -> tuple[Array, str]:
    """From a column's name, one value or one for each row; and what to call them."""
    name = f"The column {time!r}" if isinstance(time, str) else keyword
    if isinstance(time, str):
        time = column_of(rows, time)
    elif np.ndim(time) == 0:
        time = np.full(len(rows), time)
    times = numbers(aligned({"data": rows, keyword: time})[0][keyword], name)
    check_lengths({"data": rows, keyword: times})
    refuse_rows(times < 0, rows.index, f"{name} is negative", "Correct or drop those rows.")
    return times, name


class LifeTable(Stored):
    """A population's hazard of death by age, and optionally by calendar year and group.

    A row of the table holds from its age and year up to the next ones that the table lists. A subject of age a in
    year y at time 0 has, at time t, the hazard of age a + t in year y + t. Years outside the table use its nearest.
    Ages outside it are refused, unless its last age is open: written so, as "85+"; with a probability of 1; 99 or more;
    or 85 or more in a table of wider bands.

    Use `hazard` for the `background=` of an excess-hazard fit, and pass the table itself as `life_table=` for all-cause
    predictions.

    Parameters
    ----------
    table : DataFrame
        A row for each combination of age, year and group. Ages and years may be bands as they are published, such as
        "<1", "1-11 months", "1-4", "110+" and "2018-2020". From age 85 on, a gap or a "." takes the rate before it.
    hazard, probability : str or list of str
        One of the two: the column of hazards per year, or of probabilities q of dying. A list names a column for each
        group, such as ``["Female", "Male"]``. Where q is 1 the hazard is the table's highest, and at least 2; in a
        table of bands it continues the rise of the two bands before.
    probability_per : str, optional
        ``"year"`` or ``"band"``: the time that q covers. By default a band if the ages are written as bands, and a
        year if they are a year apart. Other tables need it.
    by : str or list of str, optional
        The columns of the groups, such as sex. Subjects' rows have the same columns and labels.
    age, year : str
        The columns in which subjects' rows give their age in years and their calendar year, or a date, at time 0.
        The table's columns have the same names, or else "age" or "age group" and "year", in any case.
        A table without years needs none.
    units_per_year : float
        The unit of the fitted times: 12 for months, 365.25 for days. Ages are always in years.

    Examples
    --------
    >>> import nhsurv
    >>> table = nhsurv.LifeTable(nhsurv.datasets.load_us_life_table(), probability="q", by=["sex"])
    >>> patients = {"age": [60, 80], "year": [1995, 2010], "sex": ["female", "male"], "time": [2.5, 10.0]}
    >>> table.hazard(patients, "time").round(4).tolist()
    [0.0101, 0.1809]
    """

    _kind = "life_table"

    @spell_checked
    def __init__(
        self,
        table: Any,
        *,
        hazard: str | Sequence[str] | None = None,
        probability: str | Sequence[str] | None = None,
        probability_per: str | None = None,
        by: str | Sequence[str] | None = None,
        age: str = "age",
        year: str = "year",
        units_per_year: float = 1.0,
    ) -> None:
        table, name = as_frame(table, "The life table"), probability if hazard is None else hazard
        if not len(table):
            raise DataError("The life table has no rows.")
        table = side_by_side({key: cleaned(column) for key, column in table.items()}, table.index)
        if name is None or (hazard is not None and (probability is not None or probability_per is not None)):
            raise TypeError("Name one column: hazard= for yearly hazards, or probability= for probabilities.")
        self.by = () if by is None else tuple(np.atleast_1d(by).tolist())
        self.age, self.year, self.units_per_year = age, year, _checked_units(units_per_year)
        if not isinstance(name, str):
            table, name = _stacked(table, name, self.by)

        ages = column_of(table, published.column_named(table, age, "age", "agegroup") or age)
        year_column = published.column_named(table, year, "year")
        keys = {each: column_of(table, published.column_named(table, each) or each) for each in self.by}
        if year_column is not None:
            keys[year_column] = published.band_starts(column_of(table, year_column), are_years=True)
        keys[ages.name] = published.band_starts(ages)
        values = published.read_values(column_of(table, name), keys[ages.name], hazard is None)
        axes, grid = published.as_grid(keys, values)
        self._levels, self._ages = [axis.tolist() for axis in axes[: len(self.by)]], axes[-1].to_numpy()
        self._has_years = year_column is not None
        self._years = axes[-2].to_numpy() if self._has_years else np.zeros(1)
        widths, end = published.widths_and_end(ages, keys[ages.name])
        self._end = np.inf if hazard is None and (grid[..., -1] == 1).all() else end
        if hazard is None:
            per_band = published.spans_band(probability_per, ages, self._ages)
            grid = published.hazards_from_probabilities(grid, widths if per_band else None)
        hazards = published.checked_hazards(grid, self._ages, name, hazard is None)
        self._hazards = hazards.reshape(-1, len(self._years), len(self._ages))

    def __repr__(self) -> str:
        parts = [f"ages {self._ages[0]:g} to {self._ages[-1]:g}"]
        if self._has_years:
            parts.append(f"years {self._years[0]:g} to {self._years[-1]:g}")
        if self.by:
            parts.append(f"by {' and '.join(map(str, self.by))}")
        return f"<LifeTable: {', '.join(parts)}; units_per_year={self.units_per_year:g}>"

    @spell_checked
    def hazard(
        self,
        data: Any,
        time: Any,
        *,
        upper: Any = None,
        age: str | None = None,
        year: str | None = None,
        units_per_year: float | None = None,
    ) -> pd.Series:
        """Each row's population hazard at its `time`, per unit of that time. A row with a missing value gets NaN.

        With `upper`, a row whose event lies between `time` and a finite `upper` gets the mean hazard over that
        interval. Each is a column's name, or the values. The other keywords replace the table's own for this call
        alone, so set them on the table if you will predict with it.
        """
        rows = as_frame(data)
        start, name = _times_of(rows, time, "time")
        end = start if upper is None else _times_of(rows, upper, "upper")[0]
        refuse_rows(end < start, rows.index, "upper is before the time", "Correct those rows.")
        end = np.where(np.isinf(end), start, end)
        units = self.units_per_year if units_per_year is None else _checked_units(units_per_year)
        _check_follow_up(np.nanmax(end, initial=0.0), units, name)
        population = self._population(rows, age or self.age, year or self.year, units)
        youngest, oldest = (population.age[:, 0] + times / units for times in (start, end))
        problem = f"{name} reaches the age {np.nanmax(oldest, initial=0.0):.0f}"
        refuse_rows(oldest > _OLDEST_KNOWN, rows.index, problem, _IN_OTHER_UNITS)
        self._check_covered(youngest, oldest, rows.index)
        return pd.Series(population.mean_hazard(start[:, None], end[:, None])[:, 0], rows.index, name="background")

    def _check_covered(self, youngest: Array, oldest: Array, labels: pd.Index) -> None:
        (first, last), least = self._ages[[0, -1]], np.nanmin(youngest, initial=np.inf)
        problem = f"The life table starts at age {first:g}, but is needed from {least:.4g}"
        refuse_rows(youngest < first * (1 - ROUNDING), labels, problem, "Use a table that has those ages.")
        problem = f"The life table ends at age {self._end:g}, but is needed beyond it"
        advice = f"Use a table that has those ages, or if its last row holds for all, write it as '{last:g}+'."
        refuse_rows(oldest > self._end * (1 + ROUNDING), labels, problem, advice)

    def _population(self, rows: pd.DataFrame, age: str, year: str, units: float) -> Population:
        groups = self._groups_of(rows)
        ages = np.where(groups == MISSING, np.nan, self._ages_of(rows, age))
        years = self._years_of(rows, year) if self._has_years else np.zeros(len(rows))
        columns = np.maximum(groups, 0)[:, None], ages[:, None], years[:, None]
        return Population(self._hazards, self._ages, self._years, units, *columns)

    def _ages_of(self, rows: pd.DataFrame, name: str) -> Array:
        ages = numbers(_needed(rows, name), f"The column {name!r}")
        bad = (ages < 0) | (ages > published.LONGEST_LIFE)
        problem = f"The column {name!r} must hold ages in years, but holds {listed(ages[bad][:3])}"
        refuse_rows(bad, rows.index, problem, "Divide an age in days by 365.25.")
        return ages

    def _years_of(self, rows: pd.DataFrame, name: str) -> Array:
        years = published.calendar_years(_needed(rows, name), f"The column {name!r}")
        bad = (years < self._years[0] - _REMOTE_YEAR) | (years > self._years[-1] + _REMOTE_YEAR)
        problem = f"The column {name!r} must hold dates, or calendar years such as {self._years[-1]:g}, but holds"
        refuse_rows(bad, rows.index, f"{problem} {listed(years[bad][:3])}", "Convert it.")
        return years

    def _groups_of(self, rows: pd.DataFrame) -> Array:
        groups, missing = np.zeros(len(rows), dtype=int), np.zeros(len(rows), dtype=bool)
        for name, levels in zip(self.by, self._levels, strict=True):
            column = _needed(rows, name)
            positions = level_positions(column, levels)
            if (positions == UNSEEN).any():
                raise DataError(
                    f"The column {name!r} holds {listed(column[positions == UNSEEN])}, which the life table lacks. "
                    f"Recode it to the table's {listed(levels)}."
                )
            groups = groups * len(levels) + positions
            missing |= positions == MISSING
        return np.where(missing, MISSING, groups)


def population_of(life_table: Any, rows: pd.DataFrame | None, follow_up: float, span: tuple[Any, float]) -> Population:
    """The population's mortality for rows to predict for.

    `follow_up` is the longest time that was fitted. The prediction needs the times of the `span`, whose start may be
    one for each row.
    """
    if not isinstance(life_table, LifeTable):
        raise TypeError(f"life_table must be an nhsurv.LifeTable, not {type(life_table).__name__}.")
    if rows is None:
        raise DataError(f"life_table= needs rows to predict for, with the column {life_table.age!r}. Pass them first.")
    _check_follow_up(follow_up, life_table.units_per_year, "The fitted time")
    population = life_table._population(rows, life_table.age, life_table.year, life_table.units_per_year)
    youngest, oldest = (population.age[:, 0] + time / life_table.units_per_year for time in span)
    life_table._check_covered(youngest, oldest, rows.index)
    return population


_STORED = ("by", "age", "year", "units_per_year", "_has_years", "_levels", "_ages", "_end", "_years", "_hazards")


def store(table: LifeTable) -> dict[str, Any]:
    return {name.lstrip("_"): getattr(table, name) for name in _STORED}


def restore(state: dict[str, Any]) -> LifeTable:
    table = LifeTable.__new__(LifeTable)
    vars(table).update({name: state[name.lstrip("_")] for name in _STORED})
    return table
