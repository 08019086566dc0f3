"""Fits survive pickling, in a new process and from earlier releases."""

import copy
import pickle
import pickletools
import subprocess
import sys
import threading
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import EVENTS, TIMES, simulated
from numpy.testing import assert_allclose
from stored.make import answers, fits

import nhsurv
from nhsurv import _storage

STORED = sorted((Path(__file__).parents[1] / "stored").glob("*.pickle"))


def assert_same(one, two):
    for key, value in one.items():
        if key == "table":
            # Up to format 3 the table went on with Wald's intervals and tests, which follow from these columns.
            assert_allclose(value, np.array(two[key])[:, : len(value[0])], rtol=1e-6)
        elif key == "survival":
            assert_allclose(np.array(value)[:, 0], np.array(two[key])[:, 0], rtol=1e-6)
            # Up to format 3 the errors came from finite differences, which are good to five digits.
            assert_allclose(value, two[key], rtol=1e-5)
        else:
            assert value == two[key]


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_stored_fits_still_open(path):
    fit, expected = pickle.loads(path.read_bytes())
    assert_same(answers(fit), expected)
    if "without_data" not in path.name:
        for each in fit.fits.values() if isinstance(fit, nhsurv.CompetingRisks) else [fit]:
            assert np.isfinite(each.residuals()).all()


def test_the_migration_keeps_settings_and_attributes():
    class StateReader(pickle.Unpickler):
        def find_class(self, module, name):
            return (lambda *stored: stored) if module == "nhsurv._storage" else super().find_class(module, name)

    with (STORED[0].parent / "format1-formula_results.pickle").open("rb") as file:
        kind, version, state = StateReader(file).load()[0]
    results = _storage.load(kind, version, state | {"use_t": True, "public": {"owner": "lab"}})
    again = pickle.loads(pickle.dumps(results))
    for each in (results, again):
        assert (each.use_t, each.owner, each.df_resid_inference) == (True, "lab", state["df_resid_inference"])
    assert str(again.summary()) == str(results.summary())
    with pytest.raises(ValueError, match="without the clusters"):
        again.bootstrap(5)


@pytest.fixture(scope="module")
def current():
    return fits()


def test_every_kind_is_stored_in_the_current_format(current):
    for name in current:
        assert f"format{_storage.FORMAT_VERSION}-{name}" in [path.stem for path in STORED]


def test_every_kind_is_plain_data(current):
    for fit in current.values():
        data = pickle.dumps(fit, protocol=2)
        modules = {text.split()[0] for code, text, _ in pickletools.genops(data) if code.name == "GLOBAL"}
        assert {module for module in modules if not module.startswith(("numpy", "_codecs", "__builtin__"))} == {
            "nhsurv._storage"
        }
        assert_same(answers(pickle.loads(pickle.dumps(copy.deepcopy(fit)))), answers(fit))


def test_a_formula_fit_opens_in_a_new_process(tmp_path):
    def damped(x):
        return np.tanh(x)

    table, terms = (
        simulated().astype({"g": "category"}),
        "np.log(w) + C(g, Sum) + damped(x) + center(z) + cr(entry, df=3)",
    )
    results = nhsurv.NHModel.from_formula(f"t ~ {terms}", table, status="e").fit()
    results.save(tmp_path / "results")
    joblib.dump(nhsurv.NHRegressionFitter().fit(table, "t", "e", formula=terms), tmp_path / "fitter")
    table.to_pickle(tmp_path / "table")
    code = """
import joblib, pandas, statsmodels.api as sm
table, results = pandas.read_pickle("table")[:3], sm.load("results")
medians = results.predict(table), joblib.load("fitter").predict_median(table)
print(results.summary(), *(each.round(6).tolist() for each in medians))
"""
    output = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    medians = results.predict(table[:3]).round(6).tolist()
    assert output == f"{results.summary()} {medians} {medians}\n"
    assert damped(0) == 0


def test_remove_data_drops_every_row():
    table = simulated(5000)
    model = nhsurv.NHModel.from_formula("t ~ x + g", table, status="e", entry="entry", freq_weights="w")
    results = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(5000) // 2})
    before, _ = results.predict(table[:3]), results.score_obsv
    results.remove_data()
    assert len(pickle.dumps(results)) < 5000
    assert results.model.data.frame is None
    assert_allclose(results.predict(table[:3]), before)
    assert "Wald test" in str(results.summary())
    assert results.llnull < results.llf
    with pytest.raises(ValueError, match="remove_data"):
        results.residuals()
    assert model.fit().llf == results.llf


def people():
    names = [f"Person{number:04d}" for number in range(200)]
    return simulated().assign(name=pd.Categorical(names), rank=pd.Categorical(names, ordered=True))


def test_categories_that_no_coefficient_names_are_removed():
    table = people()
    formula = "t ~ I(name.str[-1] < '5') + C(g) + rank + bs(x, df=25, degree=1)"
    rows = table.assign(rank=table["rank"].take(np.arange(200) % 2).array)
    results = nhsurv.FamilyModel.from_formula(formula, rows, family="weibull").fit()
    before = results.predict(rows)
    results.remove_data()
    assert b"Person0007" not in pickle.dumps(results)
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(rows), before)


@pytest.mark.parametrize(
    "term", ["centred(x)", "name.map(lookup).astype(float)", "I(rank > 'Person0100')", "scaled(x)", "name.isin(chosen)"]
)
def test_a_formula_that_needs_the_rows_refuses_to_remove_them(term, tmp_path):
    table = people()
    controls, values = table[:9], table["x"].tolist()
    scope = {"centred": lambda x: x - controls["x"].mean(), "scaled": lambda x: x / max(values)}
    scope |= {"lookup": dict(zip(table["name"], values, strict=True)), "chosen": set(table["name"][:30])}
    results = nhsurv.FamilyModel.from_formula(f"t ~ {term}", table, family="weibull", eval_env=scope).fit()
    for remove in (results.remove_data, lambda: results.save(tmp_path / "fit", remove_data=True)):
        with pytest.raises(nhsurv.DataError, match=r"cannot be removed.*as a column"):
            remove()
    assert not list(tmp_path.iterdir())
    assert len(results.residuals()) == 200


def test_a_save_that_fails_loses_nothing(tmp_path):
    results, path = nhsurv.NHModel(TIMES, status=EVENTS).fit(), tmp_path / "fit"
    results.save(path)
    path.chmod(0o600)
    good, mode, results.note = path.read_bytes(), path.stat().st_mode, threading.Lock()
    with pytest.raises(TypeError):
        results.save(path, remove_data=True)
    del results.note
    with pytest.raises(FileNotFoundError):
        results.save(tmp_path / "absent" / "fit", remove_data=True)
    assert (path.read_bytes(), len(results.residuals())) == (good, 12)
    results.save(path, remove_data=True)
    assert (list(tmp_path.iterdir()), path.stat().st_mode, results.model.endog) == ([path], mode, None)
    assert results.load(path).llf == results.llf


def test_unfitted_objects_and_users_attributes():
    fitter = pickle.loads(pickle.dumps(nhsurv.NHFitter(alpha=0.1, fixed={"alpha": 1}))).fit(TIMES, EVENTS)
    fitter.owner = "lab"
    again = pickle.loads(pickle.dumps(fitter))
    assert (again.alpha, again.alpha_, again.owner) == (0.1, 1, "lab")
    assert pickle.loads(pickle.dumps(nhsurv.NHModel(TIMES, status=EVENTS))).fit().llf == pytest.approx(-23.69898)


def test_a_newer_format_asks_for_an_upgrade():
    with pytest.raises(ValueError, match="Upgrade nhsurv"):
        _storage.load("family", _storage.FORMAT_VERSION + 1, {})
