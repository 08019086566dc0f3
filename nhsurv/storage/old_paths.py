"""The classes that pickles of formats 1 and 2 name, and that have moved or gone since."""

import sys
from collections.abc import Callable
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

_ATTRIBUTES = "types:SimpleNamespace"  # for an internal class whose attributes `old_objects` reads


def _in(module: str, *names: str) -> dict[str, str]:
    return {name: f"{module}:{name}" for name in names}


def _gone(*names: str) -> dict[str, str]:
    return dict.fromkeys(names, _ATTRIBUTES)


# old module → each name in it → where that is now
GONE_MODULES = {
    "nhsurv.analysis.bayes": _in("nhsurv", "Posterior"),
    "nhsurv.analysis.comparison": _in("nhsurv", "Comparison"),
    "nhsurv.analysis.draws": _gone("_Snapshot"),
    "nhsurv.analysis.hypotheses": _in("nhsurv", "LikelihoodRatioTest"),
    "nhsurv.analysis.ranking": _in("nhsurv", "Comparison"),
    "nhsurv.analysis.resampling": _in("nhsurv", "Bootstrap"),
    "nhsurv.analysis.study": _in("nhsurv", "Study"),
    "nhsurv.data.coding": _in("nhsurv.data.formulas.coding", "Coding", "Product"),
    "nhsurv.data.factor": _in("nhsurv.data.formulas.factor", "Factor"),
    "nhsurv.data.formula": _in("nhsurv.data.formulas.formula", "Formula"),
    "nhsurv.data.labels": _in("nhsurv.data.rows.labels", "Labels"),
    "nhsurv.data.life_table": _in("nhsurv", "LifeTable"),
    "nhsurv.data.population": _gone("Population"),
    "nhsurv.data.sample": _in("nhsurv.data.rows.sample", "Sample"),
    "nhsurv.data.scope": _in("nhsurv.data.formulas.scope", "Packed", "Scope"),
    "nhsurv.data.variables": _in("nhsurv.data.formulas.variables", "Variable"),
    "nhsurv.estimation.blocks": _in("nhsurv.model.blocks", "Block"),
    "nhsurv.estimation.coordinates": _in("nhsurv.model.coordinates", "Coordinates"),
    "nhsurv.estimation.formula": {"StoredFormula": "nhsurv.storage.old_objects:formula_of_format_1"},
    "nhsurv.estimation.sample": _in("nhsurv.data.rows.sample", "Sample"),
    "nhsurv.estimation.specification": {"Specification": "nhsurv.storage.old_objects:specification_of_format_1"},
    "nhsurv.hosts.fitted": _gone("Fitted"),
    "nhsurv.hosts.prediction": _in("nhsurv", "Prediction"),
    "nhsurv.inference._contrasts": _gone("Contrast", "Difference", "Ratio"),
    "nhsurv.inference._estimands": _gone("Average", "EachRow"),
    "nhsurv.inference._jets": _gone("Jet"),
    "nhsurv.inference._terms": _gone("Space", "Term"),
    "nhsurv.inference.all_cause": _gone("AllCause"),
    "nhsurv.inference.averaging": _gone("Averaged"),
    "nhsurv.inference.estimates": _gone("Estimate"),
    "nhsurv.inference.incidence": _gone("Competing"),
    "nhsurv.inference.predictions": _gone("Difference", "Estimate", "Subjects"),
    "nhsurv.inference.replicates": _gone("Replicates"),
}
_OLD_PATHS = GONE_MODULES | {"nhsurv.inference.quantities": _gone("Quantity")}


def finder(path: str) -> Callable[[str], Any]:
    """The `__getattr__` by which pickle finds the classes that a module had."""

    def find(name: str) -> Any:
        if name not in _OLD_PATHS[path]:
            raise AttributeError(f"module {path!r} has no attribute {name!r}")
        return resolve_name(_OLD_PATHS[path][name])

    return find


def register_gone_modules() -> None:
    """pickle imports a class's module before it asks for the class."""
    for path in GONE_MODULES:
        module = sys.modules[path] = ModuleType(path)
        vars(module)["__getattr__"] = finder(path)
