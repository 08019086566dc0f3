"""A stored formula is plain data, predicts as it did, and never runs the code of another Python."""

import pickle
import pickletools
import subprocess
import sys
import types

import format1_formulas
import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import simulated
from numpy.testing import assert_allclose

import nhsurv
from nhsurv import DataError
from nhsurv.data.formulas import scope

FORMAT_1 = pickle.loads(format1_formulas.PATH.read_bytes())
# `lambda x: np.tanh(x)`, as each version compiles it.
BYTECODE = {
    (3, 11): "9700740000000000000000000000a001" + "00" * 20 + "7c00a6010000ab0100000000000000005300",
    (3, 12): "9700740000000000000000006a030000000000000000000000000000000000007c00ab010000000000005300",
    (3, 13): "95005b0000000000000000005203000000000000000000000000000000000000550035010000000000002400",
}


def fit(terms, table, **variables):
    return nhsurv.FamilyModel.from_formula(f"t ~ {terms}", table, family="weibull", eval_env=variables).fit()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", format1_formulas.TERMS)
def test_format_1_predicts_as_it_did(name):
    (stored, expected), rows = FORMAT_1[name], format1_formulas.rows()[:9]
    opened = pickle.loads(stored)
    for results in (opened, pickle.loads(pickle.dumps(opened))):
        if name == "code" and sys.version_info[:2] != (3, 11):
            with pytest.raises(DataError, match="another version of Python"):
                results.predict(rows)
        else:
            assert_allclose(results.predict(rows), expected, rtol=1e-12)


@pytest.mark.parametrize("version", BYTECODE)
def test_code_of_an_unrecorded_python_is_known_by_its_instructions(version):
    assert scope._looks_like_ours(bytes.fromhex(BYTECODE[version])) == (version == sys.version_info[:2])


def test_code_from_another_python_fails_for_new_rows_alone(monkeypatch):
    table = simulated()
    variables = {"damped": lambda x: np.tanh(x), "knots": [0.0], "magnitude": np.abs}
    with_code, without = (
        fit("g + damped(x)", table, **variables),
        fit("bs(x, knots=knots) + magnitude(z)", table, **variables),
    )
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(scope, "THIS_PYTHON", "cpython 3.0")
        stored = pickle.dumps((with_code, without))
    opened, opened_without = pickle.loads(pickle.dumps(pickle.loads(stored)))
    assert_allclose(opened.predict(), with_code.predict())
    assert len(opened.t_test_pairwise("g").result_frame) == 3
    with pytest.raises(DataError, match=r"'damped'.*code for cpython 3\.0"):
        opened.predict(table)
    assert_allclose(opened_without.predict(table), without.predict())


def test_a_function_whose_module_is_gone_fails_for_new_rows_alone(monkeypatch):
    module = types.ModuleType("my_lab")
    module.halved = np.positive
    with monkeypatch.context() as lab:
        lab.setitem(sys.modules, "my_lab", module)
        stored = pickle.dumps(fit("my_lab.halved(x)", simulated(), my_lab=module))
    with pytest.raises(DataError, match="'my_lab', which cannot be restored"):
        pickle.loads(stored).predict(simulated())


def test_ufuncs_and_submodules_are_found_in_a_new_process(tmp_path):
    table = "table = {'t': [3, 1, 4, 1.5, 9, 2], 'x': [0.1, 2, 0.3, -1, 0.5, 1]}\n"
    writer = """
import joblib, json.tool, numpy as np, nhsurv
from scipy.special import expit
terms = "t ~ expit(x) + squashed(x) + I(x * len(json.tool.__name__))"
squashed = lambda x: expit(x**2)
results = nhsurv.FamilyModel.from_formula(terms, table, family="exponential").fit()
results.save("fit")
"""
    reader = "import pickle\nresults = pickle.load(open('fit', 'rb'))\n"
    scripts = (table + code + "print(results.predict(table).round(9).tolist())" for code in (writer, reader))
    before, after = (subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path) for script in scripts)
    assert before == after


def test_the_stored_form_holds_nothing_private_or_machine_bound():
    table = simulated().assign(band=lambda rows: pd.cut(rows["z"], [-9, 0, 9]))
    terms = "bs(x, df=3) + center(z) + standardize(w) + cr(entry, df=2, constraints='center') + band + poly(x * z, 2)"
    results = fit(terms, table, bs=patsy.bs, np=np)
    stored = pickle.dumps(results, protocol=4)
    words = {text for _, text, _ in pickletools.genops(stored) if isinstance(text, str)}
    assert not {word for word in words if word.startswith(("pandas", "patsy", "_patsy", "cloudpickle"))}
    assert not words & {"_all_knots", "_sum", "current_M2", "_constraints", "f16"}
    assert b"cloudpickle" not in stored
    assert np.array_equal(pickle.loads(stored).predict(table), results.predict(table))


def test_a_transform_of_the_users_own_keeps_its_state():
    class FromLeast:
        def memorize_chunk(self, x):
            self.least = float(x.min())

        def memorize_finish(self):
            pass

        def transform(self, x):
            return x - self.least

    results = fit("from_least(x)", simulated(), from_least=patsy.stateful_transform(FromLeast))
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(simulated()[:1]), results.predict()[:1])
