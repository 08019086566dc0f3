"""Imports point one way, and only the intended names are public."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import nhsurv

PACKAGE = Path(nhsurv.__file__).parent
# In each package, imports point from the earlier of these to the later.
STACKS = {
    "nhsurv": [
        *("datasets", "analysis", "hosts", "plots", "results", "inference", "storage", "distributions"),
        *("estimation", "search", "model", "families", "data", "calculus"),
    ],
    "nhsurv.inference": [
        *("reporting", "checks", "bayes", "resampling", "intervals"),
        *("profile", "estimands", "empirical", "quantities"),
    ],
    "nhsurv.data": ["life_tables", "formulas", "rows"],
}
FILES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported_by(path):
    """Every module that it names, within functions and for type checkers too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


IMPORTS = {module: set(imported_by(path)) for module, path in FILES.items()}


def is_within(module, package):
    return f"{module}.".startswith(f"{package}.")


def imported(package):
    return {name for module in FILES if is_within(module, package) for name in IMPORTS[module]}


@pytest.mark.parametrize("package", STACKS)
def test_imports_point_down_the_stack(package):
    layers = [f"{package}.{name}" for name in STACKS[package]]
    assert {f"{package}.{path.parent.name}" for path in FILES[package].parent.glob("*/__init__.py")} == set(layers)
    for level, layer in enumerate(layers):
        assert not [name for name in imported(layer) for above in layers[:level] if is_within(name, above)], layer


@pytest.mark.parametrize("package", ["nhsurv.inference", "nhsurv.data"])
def test_shared_modules_lie_below_the_folders(package):
    for path in FILES[package].parent.glob("*.py"):
        used = set(imported_by(path))
        assert not [name for name in used for layer in STACKS[package] if is_within(name, f"{package}.{layer}")], path


def test_only_the_hosts_import_the_hosts_libraries():
    def libraries(layer):
        return {name.partition(".")[0] for name in imported(f"nhsurv.{layer}")}

    for layer in set(STACKS["nhsurv"]) - {"hosts"}:
        assert not libraries(layer) & {"lifelines", "statsmodels", "autograd"}, layer
    for layer in ("families", "calculus"):
        assert not libraries(layer) & {"pandas", "patsy", "matplotlib", "joblib"}


def test_imports_form_no_circle():
    order = TopologicalSorter({module: names & FILES.keys() for module, names in IMPORTS.items()}).static_order()
    assert set(order) == set(FILES)


def test_a_module_with_an_underscore_stays_in_its_package():
    for module, names in IMPORTS.items():
        for name in names & FILES.keys():
            package, _, last = name.rpartition(".")
            assert not last.startswith("_") or f"{module}.".startswith(f"{package}."), (module, name)


def test_each_package_says_its_job():
    for package, layers in STACKS.items():
        for layer in layers:
            assert ast.get_docstring(ast.parse(FILES[f"{package}.{layer}"].read_text("utf-8"))), layer


def test_the_public_names():
    others = {name for name in nhsurv.__all__ if not name.endswith(("Fitter", "Model"))}
    assert others == {
        *("ConvergenceError", "DataError", "LimitWarning", "datasets", "distributions", "families", "plots"),
        *("CompetingRisks", "LifeTable", "competing_risks", "forecast", "translate"),
        *("bootstrap", "compare", "goodness_of_fit", "lr_test", "posterior", "profile_interval", "simulation_study"),
        *(
            "Bootstrap",
            "Comparison",
            "Diagnosis",
            "FamilyResults",
            "LikelihoodRatioTest",
            "Posterior",
            "Prediction",
            "Study",
        ),
    }
    assert all(getattr(nhsurv, name).__doc__ for name in nhsurv.__all__)
    for package in (nhsurv.datasets, nhsurv.distributions, nhsurv.families, nhsurv.plots):
        assert {name for name in dir(package) if not name.startswith("_")} == set(package.__all__)


def test_the_data_sets():
    sizes = {"aarset": 50, "aircon188": 188, "components": 50, "kevlar373": 76, "kevlar49": 49, "wheaton": 72}
    for name, size in sizes.items():
        load = getattr(nhsurv.datasets, f"load_{name}")
        assert (list(load().columns), len(load())) == (["time"], size)
        assert "Source:" in load.__doc__


def test_no_two_classes_share_a_name():
    classes = [
        node.name
        for path in FILES.values()
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    ]
    # lifelines' host has its own form of that error, which is also lifelines'.
    assert {name for name in classes if classes.count(name) > 1} == {"ConvergenceError"}
