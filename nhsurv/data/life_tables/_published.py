"""A life table's columns as agencies publish them, turned into a grid of yearly hazards."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nhsurv._errors import DataError, check_choice
from nhsurv._types import Array
from nhsurv.data.columns import MISSING, listed, numbers, refuse_rows

LONGEST_LIFE = 150.0  # years. An age beyond it is in another unit
_TOP_AGES = 85.0  # from here on, a table may have gaps: nobody was left to count, or an open band began
_VERY_OLD = 99.0  # a table of single years that reaches this age leaves out too few lives to matter
_OPEN_END = 120.0  # a band such as "85-120" or "85-999" means 85 and over
_NO_VALUE = ("", ".", "..", "...", "-")  # as tables mark a gap
# No population has a yearly hazard above the first between these ages, or above the second at any.
_PRIME_AGES, _HIGHEST_IN_PRIME, _HIGHEST = (5.0, 90.0), 1.0, 10.0
_CLOSING_HAZARD = 2.0  # the least for a probability of 1: deaths spread evenly over the year live half of it

_NUMBER = r"\d+(?:\.\d+)?"
_FIRST_BAND = re.compile(rf"(?:<|&lt;|under|less than)\s*{_NUMBER}\D*")  # "<1 year"
# "1-4 years", "85+", "7": the start, the end and what follows.
_BAND = re.compile(rf"(?:aged?|>=|≥)?\s*({_NUMBER})\s*(?:(?:[-–—/]|to)\s*({_NUMBER}))?\s*([a-z+ ]*)")
_AND_OVER = re.compile(r"[+>≥]|more|over|older|above|up")
_PER_YEAR = {"day": 365.25, "week": 365.25 / 7, "month": 12.0}  # infants' bands come in these


def column_named(table: pd.DataFrame, *names: str) -> str | None:
    """The first of these that the table has, whatever its case and spaces."""
    plain = {re.sub(r"[\s_]", "", str(column)).lower(): column for column in table.columns}
    found = (name if name in table.columns else plain.get(str(name).lower()) for name in names)
    return next((name for name in found if name is not None), None)


def _band_start(value: Any) -> Any:
    text = str(value).strip().lower()
    if _FIRST_BAND.fullmatch(text):
        return 0.0
    if not (band := _BAND.fullmatch(text)):
        return value
    return float(band[1]) / _PER_YEAR.get(band[3].partition(" ")[0].removesuffix("s"), 1.0)


def calendar_years(column: pd.Series, title: str) -> Array:
    """Years as they are, and dates or ISO text as years with a fraction."""
    is_iso = column.dtype.kind not in "fiu" and column.dropna().astype(str).str.match(r"\s*\d{4}-\d\d(?!\d)").all()
    if not is_iso:
        return numbers(column, title, "Give years, dates, or ISO text such as '2000-07-01'.")
    try:
        dates = pd.to_datetime(column.astype(object), format="ISO8601").dt
    except ValueError as error:
        raise DataError(f"{title} holds text that is no date. Write dates as in '2000-07-01'.") from error
    return (dates.year + (dates.day_of_year - 1) / (365 + dates.is_leap_year)).to_numpy(float)


def band_starts(column: pd.Series, *, are_years: bool = False) -> Array:
    """Where each row's band of ages or years begins."""
    title = f"The life table's column {column.name!r}"
    if column.dtype.kind not in "fiuM":
        column = column.astype(object).map(_band_start, na_action="ignore")
    advice = "Write ages as numbers, or as bands such as '<1', '1-4' and '85+'."
    starts = calendar_years(column, title) if are_years else numbers(column, title, advice)
    refuse_rows(~np.isfinite(starts), column.index, f"{title} is missing or infinite", "Mend it.")
    if not are_years and starts.max() > LONGEST_LIFE:
        raise DataError(f"{title} reaches {starts.max():g}, so it is not in years. Divide an age in days by 365.25.")
    return starts


def widths_and_end(column: pd.Series, starts: Array) -> tuple[Array, float]:
    """The width in years of each distinct band of ages, and the age at which the last one ends.

    That is inf if it is open: by its name, or as the last of a whole table is. It then has the width of the one before.
    """
    ages, rows = np.unique(starts, return_index=True)
    names = [str(each).strip().lower() for each in column.iloc[rows[-2:]]]  # of the last two bands
    ends = [float(band[2] or np.nan) if band else np.nan for band in map(_BAND.fullmatch, names)]
    widths = np.diff(ages, append=2 * ages[-1] - ages[-2]) if len(ages) > 1 else np.ones(1)
    if len(ends) == 2 and ends[0] < ends[1] < _OPEN_END:
        widths[-1] = ends[1] - ends[0]  # whether an end is the last age within its band, or the next
    if np.isnan(ends[-1]):
        is_top_band = widths[-1] > 1 and ages[-1] >= _TOP_AGES
        is_open = len(ages) == 1 or is_top_band or ages[-1] >= _VERY_OLD or bool(_AND_OVER.search(names[-1]))
    else:
        is_open = ends[-1] >= _VERY_OLD
    return widths, np.inf if is_open else float(np.fmax(ends[-1], ages[-1] + widths[-1]))


def spans_band(per: str | None, written: pd.Series, ages: Array) -> bool:
    """Whether a probability is that of dying within its whole band of ages."""
    if per is not None:
        check_choice("value of probability_per", per, ("year", "band"))
        return per == "band"
    if pd.to_numeric(written.astype(object), errors="coerce").isna().any():  # written as bands
        return True
    if (np.diff(ages) > 1).any():
        raise DataError(
            "The life table's ages are over a year apart, so say what time each probability covers. Pass "
            "probability_per='band' if it is the whole band, as in an abridged table, or else 'year'."
        )
    return False


def read_values(column: pd.Series, ages: Array, are_probabilities: bool) -> Array:
    """With NaN for a gap at the top ages."""
    title = f"The life table's column {column.name!r}"
    if column.dtype.kind not in "fiu":
        column = column.astype(object).mask(column.astype(str).str.strip().isin(_NO_VALUE))
    values = numbers(column, title)
    is_unknown = np.isinf(values) | (np.isnan(values) & (ages < _TOP_AGES))
    refuse_rows(is_unknown, column.index, f"{title} is missing or infinite", "Mend it.")
    advice = "Give it for one person, not per 1,000 or in percent."
    refuse_rows((values < 0) | ((values > 1) & are_probabilities), column.index, f"{title} is out of range", advice)
    return values


def as_grid(keys: Mapping[str, Any], values: Array) -> tuple[list[pd.Index], Array]:
    """The distinct values of each key in order, and the values with an axis for each key. The last key is the age."""
    codes, axes = zip(*(pd.factorize(pd.Series(each), sort=True) for each in keys.values()), strict=True)
    for name, positions in zip(keys, codes, strict=True):
        if (positions == MISSING).any():
            raise DataError(f"The life table's column {name!r} has missing values. Drop those rows or fill them in.")
    rows = np.zeros([len(axis) for axis in axes])
    np.add.at(rows, codes, 1)
    grid = np.full(rows.shape, np.nan)
    grid[codes] = values
    may_be_gap = (axes[-1].to_numpy() >= _TOP_AGES) & (np.arange(len(axes[-1])) > 0)
    for bad, problem, advice in (
        (rows > 1, "several rows", "Name the columns that tell them apart in by= or year=, or keep one of them."),
        (np.isnan(grid) & ~may_be_gap, "no row", "It needs one for every combination."),
    ):
        if bad.any():
            cell = zip(keys, axes, np.argwhere(bad)[0], strict=True)
            where = ", ".join(f"{name} = {listed([axis[position]])}" for name, axis, position in cell)
            raise DataError(f"The life table has {problem} for {where}. {advice}")
    return list(axes), grid


def _open_band_hazard(hazards: Array, widths: Array) -> Array:
    """The constant hazard of a last, open band, from the two bands before it along the last axis.

    It gives the life expectancy of a Gompertz law that continues their rise: e = U(1, 1, h/b)/b for a hazard h·e^(bt).
    """
    growth = np.log(hazards[..., -1] / hazards[..., -2]) / widths[-2:].mean()
    at_start = hazards[..., -1] * np.exp(growth * widths[-1] / 2)
    return np.where(growth > 0, growth / special.hyperu(1, 1, at_start / growth), np.nan)


def hazards_from_probabilities(grid: Array, widths: Array | None) -> Array:
    """−log(1 − q) for each year that q spans: one, or its band's width.

    A q of 1 closes the table, and says nothing of how fast people die.
    """
    with np.errstate(all="ignore"):
        hazards = -np.log1p(-np.where(grid == 1, np.nan, grid)) / (1.0 if widths is None else widths)
        closing = np.full(grid.shape, max(np.nanmax(hazards, initial=0.0), _CLOSING_HAZARD))
        for band in range(2, grid.shape[-1]):
            if widths is not None and (grid[..., band] == 1).any():
                continued = _open_band_hazard(hazards[..., :band], widths[:band])
                closing[..., band] = np.where(np.isfinite(continued), continued, closing[..., band])
    return np.where(grid == 1, closing, hazards)


def checked_hazards(hazards: Array, ages: Array, name: str, are_probabilities: bool) -> Array:
    """Gaps at the top ages take the rate before them. So do last rates of 0 there, as nobody was left to die."""
    in_prime = (ages >= _PRIME_AGES[0]) & (ages < _PRIME_AGES[1])
    closes_early = are_probabilities & (np.arange(len(ages)) == len(ages) - 1)
    if (bad := hazards > np.where(in_prime & ~closes_early, _HIGHEST_IN_PRIME, _HIGHEST)).any():
        first = tuple(np.argwhere(bad)[0])
        cause = "the chance of dying, not of surviving" if are_probabilities else "for one person, not per 100 or 1,000"
        raise DataError(
            f"The life table's column {name!r} gives a hazard of {hazards[first]:.3g} a year at age "
            f"{ages[first[-1]]:g}, which no population has. It must be {cause}."
        )
    is_positive = hazards > 0
    after_last_death = is_positive.any(axis=-1, keepdims=True) & (np.cumsum(is_positive[..., ::-1], -1)[..., ::-1] == 0)
    is_gap = after_last_death & (ages >= _TOP_AGES)
    filled = pd.DataFrame(np.where(is_gap, np.nan, hazards).reshape(-1, len(ages))).ffill(axis=1)
    return filled.to_numpy().reshape(hazards.shape)
