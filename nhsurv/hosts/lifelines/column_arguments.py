"""The arguments of `fit` that give columns, which a regression fitter takes by name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nhsurv.data.columns import column_of, named_columns
from nhsurv.data.rows.observations import LABEL_ROLES, ROLES, Observations, equal_but_for_rounding

_OWN_WORDS = {
    "duration_col": "time",
    "lower_bound_col": "time",
    "upper_bound_col": "upper",
    "event_col": "status",
    "id_col": "subject",
}
# argument → the role of its column
COLUMN_ARGUMENTS = _OWN_WORDS | {f"{role}_col": role for role in ROLES if role not in _OWN_WORDS.values()}
ALL_COLUMN_ARGUMENTS = (*COLUMN_ARGUMENTS, "cluster_col")
_MAY_BE_ONE_NUMBER = ("entry", "weights", "background", "right_truncation")
_SEVERAL = (list, tuple, pd.Index)


def chosen_columns(fitter: object) -> dict[str, Any]:
    """The column arguments that were given to the last fit, which lifelines keeps as attributes."""
    return {name: vars(fitter)[name] for name in ALL_COLUMN_ARGUMENTS if vars(fitter).get(name) is not None}


def column_names(chosen: Mapping[str, Any]) -> set[str]:
    """Every column that they name. Strata, subjects and frailty groups may name several."""
    lists = (names if isinstance(names, _SEVERAL) else [names] for names in chosen.values())
    return {str(name) for names in lists for name in names}


def _values(table: pd.DataFrame, role: str, name: Any) -> Any:
    if role in LABEL_ROLES and isinstance(name, _SEVERAL):
        return named_columns(table, list(name))
    # A whole number may be meant as a column's position, so only a float stands for one value in every row.
    if role in _MAY_BE_ONE_NUMBER and isinstance(name, float) and name not in table.columns:
        return name
    return column_of(table, name)


def without_interval_status(observations: Observations) -> Observations:
    """lifelines takes event flags beside intervals, where they can only repeat what the bounds say."""
    if not {"upper", "status"} <= observations.columns.keys():
        return observations
    columns = dict(observations.columns)
    status, lower, upper = columns.pop("status"), columns["time"], columns["upper"]
    either_way = equal_but_for_rounding(lower, upper) & (lower != upper)
    observations.refuse(
        (status != (lower == upper)) & ~either_way & ~np.isnan(lower) & ~np.isnan(upper),
        f"{observations.name('status')} contradicts the bounds",
        "It must be 1 exactly where they are equal; you can leave it out.",
    )
    return replace(observations, columns=columns)


def read_columns(table: pd.DataFrame, chosen: Mapping[str, Any]) -> Observations:
    by_role = {role: chosen[argument] for argument, role in COLUMN_ARGUMENTS.items() if argument in chosen}
    columns = {role: _values(table, role, name) for role, name in by_role.items()}
    names = {role: f"The {role.replace('_', ' ')} column {name!r}" for role, name in by_role.items()}
    return without_interval_status(Observations.read(columns, names))
