"""A population's life table: read, checked and matched to users' rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError, spell_checked
from nhsurv._types import Array
from nhsurv.data.columns import (
    MISSING,
    UNSEEN,
    aligned,
    as_frame,
    check_lengths,
    column_of,
    first_rows,
    level_positions,
    listed,
    numbers,
)
from nhsurv.data.life_tables.population import Population

_LONGEST_LIFE = 150.0  # years. An age or a follow-up beyond both this and the table is in another unit.
_REMOTE_YEAR = 1000.0  # A value this far from the table's years is no calendar year, but a count of days or "95".
_CLOSING_HAZARD = 2.0  # the least for a probability of 1: deaths spread evenly over the year live half of it


def _yearly_hazards(table: pd.DataFrame, hazard: str | None, probability: str | None) -> Array:
    if (hazard is None) == (probability is None):
        raise TypeError("Name one column of the table: hazard= for yearly hazards, or probability= for probabilities.")
    name = probability if hazard is None else hazard
    values = _complete_numbers(table, name)
    bad = (values < 0) | ((values > 1) & (hazard is None))
    if bad.any():
        raise DataError(
            f"The life table's column {name!r} is out of range in {first_rows(bad, table.index)}. Give it for one "
            "person and one year, not per 1,000 or in percent."
        )
    if hazard is not None:
        return values
    hazards = -np.log1p(-np.where(values == 1, 0.0, values))
    return np.where(values == 1, max(hazards.max(), _CLOSING_HAZARD), hazards)


def _complete_numbers(table: pd.DataFrame, name: str | None) -> Array:
    title = f"The life table's column {name!r}"
    values = numbers(column_of(table, name), title, "Write a band, such as '85+', as the value at which it starts.")
    if not np.isfinite(values).all():
        raise DataError(f"{title} is missing or infinite in {first_rows(~np.isfinite(values), table.index)}. Mend it.")
    return values


def _grid(keys: dict[str, Any], hazards: Array) -> tuple[list[pd.Index], Array]:
    """The distinct values of each key in order, and the hazards with an axis for each key."""
    codes, axes = zip(*(pd.factorize(pd.Series(values), sort=True) for values in keys.values()), strict=True)
    for name, positions in zip(keys, codes, strict=True):
        if (positions == MISSING).any():
            raise DataError(f"The life table's column {name!r} has missing values. Drop those rows or fill them in.")
    grid = np.zeros([len(axis) for axis in axes])
    np.add.at(grid, codes, 1)
    for bad, problem, advice in (
        (grid > 1, "several rows", "Name the columns that tell them apart in by= or year=."),
        (grid == 0, "no row", "It needs one for every combination."),
    ):
        if bad.any():
            cell = zip(keys, axes, np.argwhere(bad)[0], strict=True)
            where = ", ".join(f"{name} = {listed([axis[position]])}" for name, axis, position in cell)
            raise DataError(f"The life table has {problem} for {where}. {advice}")
    grid[codes] = hazards
    return list(axes), grid


def _checked_units(units_per_year: Any) -> float:
    if np.ndim(units_per_year) or isinstance(units_per_year, str) or not 0 < units_per_year < np.inf:
        raise ValueError(f"units_per_year must be a positive number, such as 365.25 for days, not {units_per_year!r}.")
    return float(units_per_year)


def _needed(rows: pd.DataFrame, name: str) -> pd.Series:
    if name not in rows.columns:
        raise DataError(f"The rows lack the column {name!r}, which the life table needs as it was at time 0.")
    return column_of(rows, name)


def _calendar_years(column: pd.Series) -> Array:
    """Years as they are, and dates as years with a fraction."""
    if pd.api.types.infer_dtype(column) not in ("date", "datetime", "datetime64"):
        return numbers(column, f"The column {column.name!r}")
    dates = pd.to_datetime(column).dt
    return (dates.year + (dates.day_of_year - 1) / (365 + dates.is_leap_year)).to_numpy(float)


class LifeTable:
    """A population's hazard of death by age, and optionally by calendar year and group.

    A row of the table holds from its age and year up to the next ones that the table lists. A subject of age a in
    year y at time 0 has, at time t, the hazard of age a + t in year y + t. Ages and years beyond the table use its
    last row, and those before it its first.

    Use `hazard` for the `background=` of an excess-hazard fit, and pass the table itself as `life_table=` for all-cause
    predictions.

    Parameters
    ----------
    table : DataFrame
        A row for each combination of age, year and group.
    hazard, probability : str
        One of the two: the column of hazards per year, or of probabilities q of dying within a year. The hazard is then
        −log(1 − q). Where q is 1 it is the table's highest, and at least 2.
    by : str or list of str, optional
        The columns of the groups, such as sex. Subjects' rows have the same columns and labels.
    age, year : str
        The columns in which subjects' rows give their age in years and their calendar year, or a date, at time 0.
        The table's columns have the same names, or else "age" and "year". A table without years needs none.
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

    @spell_checked
    def __init__(
        self,
        table: Any,
        *,
        hazard: str | None = None,
        probability: str | None = None,
        by: str | Sequence[str] | None = None,
        age: str = "age",
        year: str = "year",
        units_per_year: float = 1.0,
    ) -> None:
        table = as_frame(table, "The life table")
        if not len(table):
            raise DataError("The life table has no rows.")
        self.by = () if by is None else tuple(np.atleast_1d(by).tolist())
        self.age, self.year, self.units_per_year = age, year, _checked_units(units_per_year)
        age_column = "age" if age not in table.columns and "age" in table.columns else age
        year_column = year if year in table.columns else "year"
        self._has_years = year_column in table.columns
        keys = {name: column_of(table, name) for name in self.by}
        if self._has_years:
            keys[year_column] = _complete_numbers(table, year_column)
        keys[age_column] = _complete_numbers(table, age_column)
        axes, grid = _grid(keys, _yearly_hazards(table, hazard, probability))
        self._levels, self._ages = axes[: len(self.by)], axes[-1].to_numpy()
        self._years = axes[-2].to_numpy() if self._has_years else np.zeros(1)
        self._hazards = grid.reshape(-1, len(self._years), len(self._ages))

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
        age: str | None = None,
        year: str | None = None,
        units_per_year: float | None = None,
    ) -> pd.Series:
        """Each row's population hazard at its `time`, per unit of that time. A row with a missing value gets NaN.

        `time` is a column's name, or the values. The keywords replace the table's own for this call alone, so set them
        on the table if you will predict with it.
        """
        rows = as_frame(data)
        name = f"The column {time!r}" if isinstance(time, str) else "time"
        if isinstance(time, str):
            time = column_of(rows, time)
        elif np.ndim(time) == 0:
            time = np.full(len(rows), time)
        times = numbers(aligned({"data": rows, "time": time})[0]["time"], name)
        check_lengths({"data": rows, "time": times})
        if (times < 0).any():
            raise DataError(f"{name} is negative in {first_rows(times < 0, rows.index)}. Correct or drop those rows.")
        units = self.units_per_year if units_per_year is None else _checked_units(units_per_year)
        self._check_follow_up(np.nanmax(times, initial=0.0), units, name)
        population = self._population(rows, age or self.age, year or self.year, units)
        return pd.Series(population.hazard(times[:, None])[:, 0], index=rows.index, name="background")

    @property
    def _oldest(self) -> float:
        return max(_LONGEST_LIFE, self._ages[-1])

    def _check_follow_up(self, longest: float, units: float, name: str) -> None:
        if longest / units > self._oldest:
            raise DataError(
                f"{name} reaches {longest:g}, which would be {longest / units:,.0f} years. Give the life table the "
                "unit of time, as in units_per_year=365.25 for days."
            )

    def _population(self, rows: pd.DataFrame, age: str, year: str, units: float) -> Population:
        groups = self._groups_of(rows)
        ages = np.where(groups == MISSING, np.nan, self._ages_of(rows, age))
        years = self._years_of(rows, year) if self._has_years else np.zeros(len(rows))
        columns = np.maximum(groups, 0)[:, None], ages[:, None], years[:, None]
        return Population(self._hazards, self._ages, self._years, units, *columns)

    def _ages_of(self, rows: pd.DataFrame, name: str) -> Array:
        ages = numbers(_needed(rows, name), f"The column {name!r}")
        bad = (ages < 0) | (ages > self._oldest)
        if bad.any():
            raise DataError(
                f"The column {name!r} must hold ages in years, but holds {listed(ages[bad][:3])} in "
                f"{first_rows(bad, rows.index)}. Divide an age in days by 365.25."
            )
        return ages

    def _years_of(self, rows: pd.DataFrame, name: str) -> Array:
        years = _calendar_years(_needed(rows, name))
        bad = (years < self._years[0] - _REMOTE_YEAR) | (years > self._years[-1] + _REMOTE_YEAR)
        if bad.any():
            raise DataError(
                f"The column {name!r} must hold dates, or calendar years such as {self._years[-1]:g}, but holds "
                f"{listed(years[bad][:3])} in {first_rows(bad, rows.index)}. Convert it."
            )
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


def population_of(life_table: Any, rows: pd.DataFrame | None, follow_up: float) -> Population:
    """The population's mortality for rows to predict for. `follow_up` is the longest time that was fitted."""
    if not isinstance(life_table, LifeTable):
        raise TypeError(f"life_table must be an nhsurv.LifeTable, not {type(life_table).__name__}.")
    if rows is None:
        raise DataError(f"life_table= needs rows to predict for, with the column {life_table.age!r}. Pass them first.")
    life_table._check_follow_up(follow_up, life_table.units_per_year, "The fitted time")
    return life_table._population(rows, life_table.age, life_table.year, life_table.units_per_year)
