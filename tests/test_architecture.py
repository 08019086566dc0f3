"""Imports point one way, and only the intended names are public."""

import ast
from pathlib import Path

import nhsurv

PACKAGE = Path(nhsurv.__file__).parent
ROOMS = [
    "analysis",
    "hosts",
    "plots",
    "inference",
    "storage",
    "distributions",
    "estimation",
    "search",
    "model",
    "families",
    "data",
    "calculus",
]


def imported(room):
    for path in (PACKAGE / room).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_down_the_rooms():
    for level, room in enumerate(ROOMS):
        modules = list(imported(room))
        assert not {parts[1] for parts in modules if parts[0] == "nhsurv" and len(parts) > 1} & set(ROOMS[:level]), room
        assert room == "hosts" or not {parts[0] for parts in modules} & {"lifelines", "statsmodels", "autograd"}, room
    assert not {parts[0] for parts in imported("families")} & {"pandas", "patsy", "matplotlib", "joblib"}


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
