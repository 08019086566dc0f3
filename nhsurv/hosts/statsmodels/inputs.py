"""statsmodels' arguments, resolved and aligned under one row mask."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from nhsurv._errors import DataError, check_choice
from nhsurv._types import Array
from nhsurv.data.columns import (
    aligned,
    check_lengths,
    column_of,
    is_polars_column,
    one_dimensional,
    side_by_side,
    snapshot,
)
from nhsurv.data.formulas.covariates import matrix_as_table
from nhsurv.data.formulas.namespace import left_side
from nhsurv.data.formulas.syntax import describe
from nhsurv.data.rows.observations import ROLES, Observations, check_missing, looked_up
from nhsurv.data.rows.sample import EXACT, LEFT, Sample
from nhsurv.estimation.fit import Fit
from nhsurv.estimation.sandwich import cluster_codes, with_sandwich
from nhsurv.families.definition import Definition
from nhsurv.model.assembly import assemble
from nhsurv.model.specification import Specification
from nhsurv.results.fitted_model import FittedModel
from nhsurv.results.keywords import model_options
from nhsurv.storage.models import Inputs

# role → keyword
ROW_KEYWORDS = {role: role for role in ROLES if role != "time"} | {"weights": "freq_weights"}


@dataclass(frozen=True, eq=False)
class FormulaCall:
    """What `from_formula` knows beyond the constructor's arguments."""

    formula: str
    time_name: str
    terms: list[patsy.Term]
    subset: Any
    missing: str | None
    scope: Mapping[str, Any]


def _column(role: str, value: Any, table: pd.DataFrame | None) -> Any:
    if table is not None:
        return looked_up(role, value, table)
    if isinstance(value, str):
        raise DataError(
            f"{ROW_KEYWORDS[role]}={value!r} names a column, which needs from_formula. Pass the values instead."
        )
    return value


def _read(time: Any, name: str, arguments: Mapping[str, Any], table: pd.DataFrame | None) -> Observations:
    check_missing(arguments["missing"])
    if arguments["upper"] is not None and arguments["status"] is not None:
        raise DataError("Give upper or status, not both. With upper, a right-censored row has upper = inf.")
    columns = {role: _column(role, arguments[keyword], table) for role, keyword in ROW_KEYWORDS.items()}
    return Observations.read({"time": time} | columns, ROW_KEYWORDS | {"time": name})


def _assemble(
    family: Definition,
    arguments: Mapping[str, Any],
    scope: Mapping[str, Any],
    observations: Observations,
    source: pd.DataFrame,
    terms: Any = None,
    subset: Array | None = None,
) -> Inputs:
    options = model_options(arguments)
    missing = arguments["missing"]
    regression = assemble(family, observations, source, terms, options, scope=scope, missing=missing, subset=subset)
    # A name that the table lacks may be that of a Series derived from a column elsewhere, as log(exposure) is.
    named = {role: name for role, name in regression.sources.items() if name in source.columns or role == "time"}
    return Inputs(
        specification=regression.specification,
        endog_name=observations.name("time"),
        formula=arguments.get("formula"),
        offset_column=named.get("offset"),
        outcome_columns={name: role for role, name in named.items()},
        is_labelled=observations.labels is not None or isinstance(arguments["exog"], pd.DataFrame | pd.Series),
        size=regression.sample.size,
        dropped=regression.dropped,
        sample=regression.sample,
        table=regression.table,
        kept=regression.kept,
        source=snapshot(source),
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
    if observations.labels is not None:
        table = side_by_side({name: column.array for name, column in table.items()}, rows.index)
    return _assemble(family, arguments, scope, observations, table)


def _subset_mask(subset: Any, table: pd.DataFrame) -> Array:
    if callable(subset):
        subset = subset(table)
    if is_polars_column(subset):
        subset = subset.to_numpy()
    if isinstance(subset, str):
        raise TypeError(
            f"subset takes a mask or row labels, not {subset!r}. Pass status= and the other columns by name."
        )
    chosen = aligned({"data": table, "subset": subset})[0]["subset"] if np.asarray(subset).dtype == bool else subset
    positions = pd.Series(np.arange(len(table)), index=table.index).loc[chosen].to_numpy()
    if len(np.unique(positions)) < len(positions):
        raise DataError("subset names a row twice. Use freq_weights to count a row more than once.")
    return np.isin(np.arange(len(table)), positions)


def split_formula(formula: str, table: pd.DataFrame, scope: Mapping[str, Any]) -> tuple[Any, str, list[patsy.Term]]:
    """The times on the left side, their name, and the terms on the right."""
    description = describe(formula)
    factors = [factor for term in description.lhs_termlist for factor in term.factors]
    if len(factors) != 1:
        raise DataError(f"The formula needs one time on its left side, as in 'time ~ x', not {formula!r}.")
    return left_side(factors[0].code, table, scope), factors[0].code, description.rhs_termlist


def from_table(family: Definition, arguments: Mapping[str, Any], call: FormulaCall) -> Inputs:
    time, table = arguments["endog"], arguments["exog"]
    if not isinstance(time, pd.Series) and np.shape(time) == (len(table),):  # from a subclass
        time = pd.Series(time, index=table.index)
    missing = call.missing if arguments["missing"] == "none" else arguments["missing"]
    arguments = {**arguments, "formula": call.formula, "missing": missing}
    observations = _read(aligned({"data": table, "time": time})[0]["time"], call.time_name, arguments, table)
    subset = None if call.subset is None else _subset_mask(call.subset, table)
    return _assemble(family, arguments, call.scope, observations, table, call.terms, subset)


def _clusters(core: Fit, inputs: Inputs, groups: Any) -> Array:
    """A code for each fitted row, from a column's name, or from values for the caller's rows or the fitted ones."""
    model = FittedModel(core, inputs.table, kept=inputs.kept)
    table = model.fitted_rows
    if isinstance(groups, str):
        if inputs.source is None and groups not in table.columns:
            raise DataError(f"A stored model keeps only the columns that it uses. Pass the values of {groups!r}.")
        groups = column_of(table if inputs.source is None else inputs.source, groups)
    if not (inputs.is_labelled and isinstance(groups, pd.Series | pd.DataFrame)):
        groups = one_dimensional(groups, "groups")
    return cluster_codes(groups.take(model.positions(groups, "groups"), axis=0), table.index)


def with_covariance(core: Fit, inputs: Inputs, cov_type: str | None, options: dict[str, Any]) -> Fit:
    """The fit with the errors that `cov_type` and `cov_kwds` ask for."""
    kind = cov_type or core.covariance_type
    kind = kind.upper() if kind.lower().startswith("hc") else kind.lower()
    check_choice("or unsupported cov_type", kind, ("nonrobust", "HC0", "HC1", "cluster"))
    allowed = ("groups", "use_correction") if kind == "cluster" else ()
    for name in options:
        check_choice(f"or unsupported cov_kwds entry for {kind}:", name, allowed)
    if kind == "cluster":
        if "groups" not in options:
            raise ValueError("cov_type='cluster' needs cov_kwds={'groups': ...}.")
        clusters = _clusters(core, inputs, options["groups"])
        return with_sandwich(core, kind, clusters, options.get("use_correction", True))
    if kind == "nonrobust" and core.sampling:
        raise ValueError("Sampling weights need sandwich errors. Leave cov_type out, or use 'HC0' or 'cluster'.")
    return core if kind == core.covariance_type else with_sandwich(core, kind, corrected=kind == "HC1")


def keywords_of(specification: Specification, sample: Sample, table: Any) -> dict[str, Any]:
    """The constructor's keywords that give this model, beside the sample's times and its main design."""
    designs = {
        block.target: design
        for block, design in zip(specification.blocks, sample.designs, strict=True)
        if not block.strata
    }
    if (sample.kind == LEFT).any() or designs.keys() - {"main", "offset"}:
        raise NotImplementedError("endog and exog do not describe a model with left-censored rows or param_formulas.")
    return {
        "family": specification.family.public,
        "effect": specification.effect,
        "fixed": dict(specification.fixed),
        "cure": specification.cure,
        "recurrent": specification.is_recurrent,
        "status": (sample.kind == EXACT).astype(int) if sample.is_right_censored else None,
        "upper": None if sample.is_right_censored else sample.bounds()[1],
        "entry": sample.entry,
        "sample_weights" if sample.sampling else "freq_weights": sample.weights,
        "offset": designs.get("offset"),
        "background": sample.background,
        "right_truncation": sample.right_truncation,
        "subject": sample.subjects,
        "strata": specification.strata and table[list(specification.strata.columns)],
        "frailty": sample.frailty_groups,
    }
