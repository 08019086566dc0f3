"""statsmodels' arguments, resolved and aligned under one row mask."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError, check_choice, warn
from nhsurv._types import Array
from nhsurv.data.columns import aligned, as_frame, check_lengths, column_of, side_by_side
from nhsurv.data.formula import describe, evaluate
from nhsurv.data.observations import Observations
from nhsurv.data.sample import Sample
from nhsurv.data.table import matrix_as_table
from nhsurv.families.definition import Definition
from nhsurv.model.assembly import assemble
from nhsurv.model.options import ModelOptions
from nhsurv.model.specification import Specification

# role → keyword
_KEYWORDS = {
    "status": "status",
    "entry": "entry",
    "upper": "upper",
    "weights": "freq_weights",
    "sample_weights": "sample_weights",
    "offset": "offset",
}


@dataclass(frozen=True, eq=False)
class Inputs:
    """The last four are None once the data are removed."""

    specification: Specification
    endog_name: str
    formula: str | None
    offset_column: str | None
    is_labelled: bool  # whether results by row are pandas objects
    size: float
    dropped: int  # rows left out for missing values
    sample: Sample | None
    table: pd.DataFrame | None
    kept: Array | None  # which of the caller's rows were fitted
    source: pd.DataFrame | None  # the caller's table, which is never stored

    @property
    def labels(self) -> pd.Index | None:
        return None if self.table is None else self.table.index


def _read(time: Any, name: str, arguments: Mapping[str, Any], table: pd.DataFrame | None) -> Observations:
    check_choice("value of missing", arguments["missing"], ("none", "drop", "raise"))
    if arguments["upper"] is not None and arguments["status"] is not None:
        raise DataError("Give upper or status, not both. With upper, a right-censored row has upper = inf.")
    columns = {"time": time}
    for role, keyword in _KEYWORDS.items():
        value = arguments[keyword]
        if isinstance(value, str) and table is None:
            raise DataError(f"{keyword}={value!r} names a column, which needs from_formula. Pass the values instead.")
        columns[role] = column_of(table, value) if isinstance(value, str) else value
    return Observations.read(columns, _KEYWORDS | {"time": name})


def _assemble(
    family: Definition,
    arguments: Mapping[str, Any],
    scope: Mapping[str, Any],
    observations: Observations,
    source: pd.DataFrame,
    terms: Any = None,
    subset: Array | None = None,
) -> Inputs:
    options = ModelOptions(arguments["effect"], arguments["param_formulas"], arguments["fixed"])
    drop = arguments["missing"] == "drop"
    regression = assemble(family, observations, source, terms, options, scope=scope, drop_missing=drop, subset=subset)
    offered = len(source) if subset is None else int(subset.sum())
    return Inputs(
        regression.specification,
        observations.name("time"),
        arguments.get("formula"),
        arguments["offset"] if isinstance(arguments["offset"], str) else None,
        observations.labels is not None or isinstance(arguments.get("exog"), pd.DataFrame | pd.Series),
        regression.sample.size,
        offered - len(regression.sample),
        regression.sample,
        regression.table,
        regression.kept,
        source,
    )


def from_arrays(family: Definition, arguments: Mapping[str, Any], scope: Mapping[str, Any]) -> Inputs:
    endog, exog = arguments["endog"], arguments["exog"]
    name = getattr(endog, "name", None)
    observations = _read(endog, str(name) if name else "endog", arguments, None)
    rows = pd.DataFrame(index=pd.RangeIndex(len(observations)) if observations.labels is None else observations.labels)
    if exog is None:
        return _assemble(family, arguments, scope, observations, rows)
    if observations.labels is not None:
        exog = aligned({"endog": rows, "exog": exog})[0]["exog"]
    table = matrix_as_table(exog)
    check_lengths({"endog": rows, "exog": table})
    table = (
        table
        if observations.labels is None
        else side_by_side({name: column.array for name, column in table.items()}, rows.index)
    )
    return _assemble(family, arguments, scope, observations, table)


def _subset_mask(subset: Any, table: pd.DataFrame) -> Array:
    if isinstance(subset, str):
        raise TypeError(
            f"subset takes a mask or row labels, not {subset!r}. Pass status= and the other columns by name."
        )
    chosen = aligned({"data": table, "subset": subset})[0]["subset"] if np.asarray(subset).dtype == bool else subset
    positions = pd.Series(np.arange(len(table)), index=table.index).loc[chosen].to_numpy()
    if len(np.unique(positions)) < len(positions):
        raise DataError("subset names a row twice. Use freq_weights to count a row more than once.")
    return np.isin(np.arange(len(table)), positions)


def from_table(family: Definition, arguments: Mapping[str, Any], scope: Mapping[str, Any]) -> Inputs:
    table, description = as_frame(arguments["data"]), describe(arguments["formula"])
    factors = [factor for term in description.lhs_termlist for factor in term.factors]
    if len(factors) != 1:
        raise DataError(f"The formula needs one time on its left side, as in 'time ~ x', not {arguments['formula']!r}.")
    time = evaluate(factors[0], table, scope)[0]
    if not isinstance(time, pd.Series) and np.shape(time) == (len(table),):
        time = pd.Series(time, index=table.index)
    observations = _read(aligned({"data": table, "time": time})[0]["time"], factors[0].code, arguments, table)
    if "upper" in observations.columns and arguments["missing"] == "drop":
        unknown = np.isnan(observations.columns["upper"]) & ~np.isnan(observations.columns["time"])
        if unknown.any():
            warn(f"{unknown.sum()} rows lack upper and are left out. If they are right-censored, set upper to inf.")
    subset = None if arguments["subset"] is None else _subset_mask(arguments["subset"], table)
    return _assemble(family, arguments, scope, observations, table, description.rhs_termlist, subset)
