"""The names that an earlier manual or pickle gives, and that have moved or gone since."""

_ATTRIBUTES = "types:SimpleNamespace"  # for an internal class whose attributes `old_objects` reads


def _in(module: str, *names: str) -> dict[str, str]:
    return {name: f"{module}:{name}" for name in names}


def _gone(*names: str) -> dict[str, str]:
    return dict.fromkeys(names, _ATTRIBUTES)


# old module → each name in it → where that is now
OLD_PATHS = {
    "nhsurv.analysis.bayes": _in("nhsurv", "Posterior", "posterior"),
    "nhsurv.analysis.comparison": _in("nhsurv", "Comparison", "compare"),
    "nhsurv.analysis.draws": _gone("_Snapshot"),
    "nhsurv.analysis.hypotheses": _in("nhsurv", "LikelihoodRatioTest", "lr_test", "profile_interval"),
    "nhsurv.analysis.ranking": _in("nhsurv", "Comparison"),
    "nhsurv.analysis.resampling": _in("nhsurv", "Bootstrap", "bootstrap"),
    "nhsurv.analysis.study": _in("nhsurv", "Study", "simulation_study"),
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
    "nhsurv.inference.quantities": _gone("Quantity"),
    "nhsurv.inference.replicates": _gone("Replicates"),
}
