"""statsmodels' `cov_type` and `cov_kwds`."""

from typing import Any

import pandas as pd

from nhsurv._errors import DataError, check_choice
from nhsurv._types import Array
from nhsurv.data.columns import column_of, one_dimensional
from nhsurv.estimation.fit import Fit
from nhsurv.estimation.sandwich import cluster_codes, with_sandwich
from nhsurv.results.fitted_model import FittedModel
from nhsurv.storage.models import Inputs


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
