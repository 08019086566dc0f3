"""Imports point one way, and only the intended names are public."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import nhsurv

PACKAGE = Path(nhsurv.__file__).parent
ROOMS = [
    *("analysis", "hosts", "plots", "inference", "storage", "distributions"),
    *("estimation", "search", "model", "families", "data", "calculus"),
]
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


def imported(room):
    return [name.split(".") for module in FILES if module.split(".")[1:2] == [room] for name in IMPORTS[module]]


def test_imports_point_down_the_rooms():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*ROOMS, "datasets"}
    for level, room in enumerate(ROOMS):
        modules = imported(room)
        assert not {parts[1] for parts in modules if parts[0] == "nhsurv" and len(parts) > 1} & set(ROOMS[:level]), room
        assert room == "hosts" or not {parts[0] for parts in modules} & {"lifelines", "statsmodels", "autograd"}, room
    for room in ("families", "calculus"):
        assert not {parts[0] for parts in imported(room)} & {"pandas", "patsy", "matplotlib", "joblib"}


def test_imports_form_no_circle():
    order = TopologicalSorter({module: names & FILES.keys() for module, names in IMPORTS.items()}).static_order()
    assert set(order) == set(FILES)


def test_a_module_with_an_underscore_stays_in_its_package():
    for module, names in IMPORTS.items():
        for name in names & FILES.keys():
            package, _, last = name.rpartition(".")
            assert not last.startswith("_") or f"{module}.".startswith(f"{package}."), (module, name)


def test_each_room_says_its_job():
    for room in ROOMS:
        assert ast.get_docstring(ast.parse(FILES[f"nhsurv.{room}"].read_text("utf-8"))), room


def test_the_public_names():
    others = {name for name in nhsurv.__all__ if not name.endswith(("Fitter", "Model"))}
    assert others == {
        *("ConvergenceError", "DataError", "LimitWarning", "datasets", "distributions", "families", "plots"),
        *("CompetingRisks", "LifeTable", "competing_risks", "forecast"),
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
