"""The results of analyses open from every release, and are stored as plain data."""

import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from stored.make_analyses import answers

import nhsurv
from nhsurv._storage import FORMAT_VERSION
from nhsurv.storage.old_paths import GONE_MODULES

FOLDER = Path(__file__).parents[1] / "stored"
STORED = sorted((FOLDER / "analyses").glob("*.pickle"))


def assert_same(found, expected):
    for key, value in expected.items():
        if isinstance(value, dict):
            assert found[key]["labels"] == value["labels"]
            # The ends of a profile interval are found to about a thousandth of its width.
            assert_allclose(found[key]["table"], value["table"], rtol=3e-3 if key == "prediction" else 1e-6)
        else:
            assert found[key] == value


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_a_stored_result_opens_and_is_stored_again_as_plain_data(path):
    result, expected = pickle.loads(path.read_bytes())
    assert_same(answers(result), expected)
    assert str(result)
    data = pickle.dumps(result, protocol=2)
    modules = {text.split()[0] for code, text, _ in pickletools.genops(data) if code.name == "GLOBAL"}
    assert {each for each in modules if not each.startswith(("numpy", "_codecs", "__builtin__"))} == {"nhsurv._storage"}
    assert_same(answers(pickle.loads(data)), expected)


def test_every_kind_is_stored_in_the_current_format():
    kinds = [
        {path.stem.partition("-")[2] for path in STORED if f"format{n}-" in path.stem} for n in (2, FORMAT_VERSION)
    ]
    assert kinds[0] <= kinds[1]


def test_old_pickles_open_before_anything_is_imported():
    names = [
        str(FOLDER / "analyses" / f"{name}.pickle") for name in ("format1-contrast", "format2-bootstrap_of_groups")
    ]
    code = "import pickle, sys; [pickle.load(open(name, 'rb')) for name in sys.argv[1:]]"
    assert subprocess.run([sys.executable, "-c", code, *names], check=False).returncode == 0


def test_old_draws_still_give_every_kind_of_answer():
    drawn = pickle.loads((FOLDER / "analyses" / "format1-bootstrap.pickle").read_bytes())[0]
    assert np.isfinite(drawn.predict(which="rmst", times=20, discount=0.03, method="bca")).all(axis=None)
    posterior = pickle.loads((FOLDER / "analyses" / "format1-posterior.pickle").read_bytes())[0]
    at_draws = nhsurv.distributions.nh.median(*posterior.samples.to_numpy().T)
    medians = posterior.draws(which="median").iloc[:, 0]
    assert_allclose(medians, at_draws[medians.index])


def test_one_cause_of_stored_competing_risks_is_known_to_be_one():
    risks = pickle.loads((FOLDER / "format2-competing_risks.pickle").read_bytes())[0]
    for each in (risks, pickle.loads(pickle.dumps(risks))):
        with pytest.raises(nhsurv.DataError, match="cause="):
            nhsurv.forecast(next(iter(each.fits.values())), 1)


def test_no_module_takes_a_name_that_old_pickles_need():
    for path in GONE_MODULES:
        stem = Path(nhsurv.__file__).parents[1].joinpath(*path.split("."))
        assert not stem.with_suffix(".py").exists() and not (stem / "__init__.py").exists()
