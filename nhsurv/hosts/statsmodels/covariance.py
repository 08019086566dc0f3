"""statsmodels' `cov_type` and `cov_kwds`."""

from typing import Any

from nhsurv._errors import DataError, check_choice
from nhsurv.data.columns import aligned, column_of, kept_rows
from nhsurv.estimation.fit import Fit
from nhsurv.estimation.sandwich import cluster_codes, with_sandwich
from nhsurv.storage.models import Inputs


def _fitted_groups(groups: Any, inputs: Inputs) -> Any:
    """The group of each fitted row, from a column's name, or from values for the caller's rows or the fitted ones."""
    table, kept = inputs.table, inputs.kept
    assert table is not None and kept is not None
    if isinstance(groups, str):
        if inputs.source is None and groups not in table.columns:
            raise DataError(f"A stored model keeps only the columns that it uses. Pass the values of {groups!r}.")
        groups = column_of(table if inputs.source is None else inputs.source, groups)
    if len(groups) not in (len(table), len(kept)):
        raise DataError(f"groups has {len(groups)} values, but the data have {len(kept)} rows.")
    if len(groups) == len(table) and not inputs.is_labelled:
        return groups
    groups = kept_rows(groups, kept, table.index)
    if len(groups) != len(table):
        raise DataError("groups and the data have different row labels. Give them the same index.")
    return aligned({"data": table, "groups": groups})[0]["groups"]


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
        assert inputs.table is not None
        clusters = cluster_codes(_fitted_groups(options["groups"], inputs), inputs.table.index)
        return with_sandwich(core, kind, clusters, options.get("use_correction", True))
    if kind == "nonrobust" and core.sampling:
        raise ValueError("Sampling weights need sandwich errors. Leave cov_type out, or use 'HC0' or 'cluster'.")
    return core if kind == core.covariance_type else with_sandwich(core, kind, corrected=kind == "HC1")
