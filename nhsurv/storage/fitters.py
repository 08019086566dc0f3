"""lifelines fitters as plain data and back. The keys here are the stored format."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from nhsurv._storage import class_from, class_name, reduce_to
from nhsurv.estimation.fit import Fit
from nhsurv.families.catalogue import definition_of, from_recipe
from nhsurv.families.definition import Family
from nhsurv.storage import fits
from nhsurv.storage.tables import State, restore_table, store_table

# stored key → the fitter's private attribute
SETTINGS = {
    "label": "_label",
    "ci_labels": "_ci_labels",
    "timeline": "_timeline",
    "replaced": "_replaced",
    "offset_column": "_offset_column",
    "kept": "_kept",
}


@dataclass(frozen=True, eq=False)
class FitterRecord:
    """All that a fitter is rebuilt from, by its class's `_from_record`."""

    family: Family
    censoring: str | None
    fit: Fit | None
    table: pd.DataFrame | None
    source: pd.DataFrame | None  # the caller's table, which a copy keeps and a pickle does not
    attributes: dict[str, Any]  # its options, whose public names never change; `SETTINGS`; and what a user attached


def reduce_fitter(kind: type, record: FitterRecord) -> tuple[Any, ...]:
    attributes = dict(record.attributes)
    settings = {key: attributes.pop(name) for key, name in SETTINGS.items() if name in attributes}
    state = {
        "class": class_name(kind),
        "family": definition_of(record.family).recipe,
        "censoring": record.censoring,
        "fit": fits.store(record.fit),
        "table": store_table(record.table),
        "settings": settings,
        "attributes": attributes,
    }
    return reduce_to("lifelines", state)


def restore(state: State) -> Any:
    record = FitterRecord(
        from_recipe(state["family"]),
        state["censoring"],
        fits.restore(state["fit"]),
        restore_table(state["table"]),
        None,
        state["attributes"] | {SETTINGS[key]: value for key, value in state["settings"].items()},
    )
    return class_from(state["class"])._from_record(record)
