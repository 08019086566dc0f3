"""The arguments of a regression fitter that name columns."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from nhsurv.data.rows.observations import ROLES, Observations
from nhsurv.hosts.lifelines.base import without_interval_status
from nhsurv.results.new_rows import named_columns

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


def chosen_columns(fitter: object) -> dict[str, Any]:
    """The column arguments that were given to the last fit, which lifelines keeps as attributes."""
    return {name: vars(fitter)[name] for name in ALL_COLUMN_ARGUMENTS if vars(fitter).get(name) is not None}


def column_names(chosen: Mapping[str, Any]) -> set[str]:
    """Every column that they name. Strata may name several."""
    lists = (names if isinstance(names, list) else [names] for names in chosen.values())
    return {str(name) for names in lists for name in names}


def read_columns(table: pd.DataFrame, chosen: Mapping[str, Any]) -> Observations:
    by_role = {role: chosen[argument] for argument, role in COLUMN_ARGUMENTS.items() if argument in chosen}
    columns = {role: named_columns(table, name) for role, name in by_role.items()}
    names = {role: f"The {role.replace('_', ' ')} column {name!r}" for role, name in by_role.items()}
    return without_interval_status(Observations.read(columns, names))
