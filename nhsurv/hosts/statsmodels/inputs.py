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
class Call:
    """What is known beyond the constructor's arguments. The defaults are those of a call with arrays."""

    scope: Mapping[str, Any]
    time_name: str
    formula: str | None = None
    terms: list[patsy.Term] | None = None
    subset: Any = None
    missing: str | None = "none"


def read_formula(formula: str, table: pd.DataFrame, scope: Mapping[str, Any]) -> tuple[Any, Call]:
    """The times on its left side, and all else that it says."""
    description = describe(formula)
    factors = [factor for term in description.lhs_termlist for factor in term.factors]
    if len(factors) != 1:
        raise DataError(f"The formula needs one time on its left side, as in 'time ~ x', not {formula!r}.")
    return left_side(factors[0].code, table, scope), Call(scope, factors[0].code, formula, description.rhs_termlist)


def _column(role: str, value: Any, table: pd.DataFrame | None) -> Any:
    if table is not None:
        return looked_up(role, value, table)
    if isinstance(value, str):
        raise DataError(
            f"{ROW_KEYWORDS[role]}={value!r} names a column, which needs from_formula. Pass the values instead."
        )
    return value


def _covariates(exog: Any, observations: Observations) -> pd.DataFrame:
    """The constructor's `exog` as a table, with the labels of the times if they have any."""
    rows = pd.DataFrame(index=pd.RangeIndex(len(observations)) if observations.labels is None else observations.labels)
    if exog is None:
        return rows
    is_labelled = observations.labels is not None
    table = matrix_as_table(aligned({"endog": rows, "exog": exog})[0]["exog"] if is_labelled else exog)
    check_lengths({"endog": rows, "exog": table})
    return side_by_side({name: column.array for name, column in table.items()}, rows.index) if is_labelled else table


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


def read_inputs(family: Definition, arguments: Mapping[str, Any], call: Call) -> Inputs:
    """With a formula, `exog` is the whole table, in which the other arguments may name columns."""
    time, exog = arguments["endog"], arguments["exog"]
    table = None if call.formula is None else exog
    missing = call.missing if arguments["missing"] == "none" else arguments["missing"]
    check_missing(missing)
    if arguments["upper"] is not None and arguments["status"] is not None:
        raise DataError("Give upper or status, not both. With upper, a right-censored row has upper = inf.")
    if table is not None:
        if not isinstance(time, pd.Series) and np.shape(time) == (len(table),):  # from a subclass
            time = pd.Series(time, index=table.index)
        time = aligned({"data": table, "time": time})[0]["time"]
    columns = {role: _column(role, arguments[keyword], table) for role, keyword in ROW_KEYWORDS.items()}
    observations = Observations.read({"time": time} | columns, ROW_KEYWORDS | {"time": call.time_name})

    source, options = _covariates(exog, observations) if table is None else table, model_options(arguments)
    subset = None if call.subset is None else _subset_mask(call.subset, source)
    regression = assemble(
        family, observations, source, call.terms, options, scope=call.scope, missing=missing, subset=subset
    )
    # A name that the table lacks may be that of a Series derived from a column elsewhere, as log(exposure) is.
    named = {role: name for role, name in regression.sources.items() if name in source.columns or role == "time"}
    return Inputs(
        specification=regression.specification,
        endog_name=observations.name("time"),
        formula=call.formula,
        offset_column=named.get("offset"),
        outcome_columns={name: role for role, name in named.items()},
        is_labelled=observations.labels is not None or isinstance(exog, pd.DataFrame | pd.Series),
        size=regression.sample.size,
        dropped=regression.dropped,
        sample=regression.sample,
        table=regression.table,
        kept=regression.kept,
        source=snapshot(source),
    )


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
