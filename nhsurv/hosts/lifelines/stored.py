"""lifelines fitters as plain data and back. The keys here are the stored format."""

from typing import Any

from lifelines.utils import CensoringType

from nhsurv._storage import class_from, class_name
from nhsurv.families.catalogue import from_recipe
from nhsurv.hosts.lifelines.base import Fitter
from nhsurv.hosts.lifelines.regression import FamilyRegressionFitter
from nhsurv.hosts.lifelines.univariate import FamilyFitter
from nhsurv.storage.fits import State, restore_fit, store_fit
from nhsurv.storage.tables import restore_table, store_table

# stored key → attribute
_PRIVATE = {
    "label": "_label",
    "ci_labels": "_ci_labels",
    "timeline": "_timeline",
    "replaced": "_replaced",
    "offset_column": "_offset_column",
}


def store(fitter: Fitter) -> State:
    attributes, derived = vars(fitter), fitter._derived()
    return {
        "class": class_name(fitter),
        "family": fitter._definition.recipe,
        "censoring": fitter._censoring_type and fitter._censoring_type.value,
        "fit": store_fit(fitter._core) if "_core" in attributes else None,
        "table": store_table(fitter._table),
        "settings": {key: attributes[name] for key, name in _PRIVATE.items() if name in attributes},
        # Public names never change, and this keeps whatever a user has attached.
        "public": {
            name: value
            for name, value in attributes.items()
            if not name.startswith("_") and name != "family" and name not in derived
        },
    }


def restore(state: State) -> Any:
    kind = class_from(state["class"])
    fitter = object.__new__(kind)
    generic: Any = FamilyFitter if issubclass(kind, FamilyFitter) else FamilyRegressionFitter
    generic.__init__(fitter, from_recipe(state["family"]))
    vars(fitter).update(state["public"], **{_PRIVATE[key]: value for key, value in state["settings"].items()})
    fitter._censoring_type = state["censoring"] and CensoringType(state["censoring"])
    if state["fit"] is not None:
        fitter._core, fitter._table = restore_fit(state["fit"]), restore_table(state["table"])
    return fitter
