"""The code in the README and the docs runs, and so do the examples in their quick form."""

import inspect
import re
import runpy
import sys
from pathlib import Path

import pytest
from helpers import FAMILIES, simulated

import nhsurv

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))) if BLOCK.search(page.read_text("utf-8"))
]
EXAMPLES = {
    "demo": "-249.858",
    "vedovatto_2016_egnh": "452.488",
    "pena_ramirez_2023_wnh": "Skipping the windshield data",
    "andrade_2015_egee": "308.319",
    "abdul_moniem_2015_enh": "-231.546",
    "pena_ramirez_2019_nhl": "With the censoring honoured",
}
# The studies here show no figures that a test reads, and a few replications run the same code as many.
MOST_REPLICATIONS = 6


@pytest.fixture(autouse=True)
def short_studies(monkeypatch):
    study = nhsurv.simulation_study

    def shortened(*arguments, **options):
        call = inspect.signature(study).bind(*arguments, **options)
        call.apply_defaults()
        call.arguments["n_replications"] = min(call.arguments["n_replications"], MOST_REPLICATIONS)
        return study(*call.args, **call.kwargs)

    monkeypatch.setattr(nhsurv, "simulation_study", shortened)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_code_on_a_page_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(code, str(page), "exec"), scope)
        output = " ".join(capsys.readouterr().out.split())
        for line in shown.splitlines():
            assert " ".join(line.split()) in output


@pytest.mark.filterwarnings("ignore:The chains mixed poorly")
@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs(name, tmp_path, monkeypatch, capsys):
    # The data sets that are not ours to ship get a simulated stand-in.
    simulated(60).rename(columns={"t": "time", "e": "event"}).to_csv(tmp_path / "data.csv")
    option = {"pena_ramirez_2023_wnh": "--boeing", "pena_ramirez_2019_nhl": "--reinfection"}.get(name)
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(
        sys, "argv", [name, "--output", str(tmp_path), *([option, str(tmp_path / "data.csv")] if option else [])]
    )
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert EXAMPLES[name] in capsys.readouterr().out
    assert len(list(tmp_path.glob("*.png"))) >= 3


def test_the_catalogue_lists_every_family_with_its_parameters():
    rows = (ROOT / "docs" / "families.md").read_text("utf-8").replace("**", "").splitlines()
    for name in FAMILIES:
        row = next(row for row in rows if row.startswith(f"| `{name}` |"))
        assert f"| {', '.join(nhsurv.families.get(name).parameter_names)} |" in row
