"""Seeded random tables and formulas: the design is patsy's, whatever the types, the container or the order of rows."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import nhsurv
from nhsurv.data.formulas.covariates import ModelRows, right_side
from nhsurv.data.rows.observations import Observations
from nhsurv.storage.formulas import restore_formula, store_formula

ROWS = 60
GRADES = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
TERMS = [
    *("x", "n", "g", "o", "b", "band", "period", "x:n", "g:x", "o*b", "b:g", "C(n % 3):full"),
    *("I(n**3)", "I(n - 90)", "np.log(n)", "np.exp(x)", "I(x * full)", "np.maximum(x, 0)", "I(full - full.mean())"),
    *("C(n // 40)", "C(g, Sum)", "C(o, Poly)", "C(g, Treatment('v'))", "C(g, levels=['w', 'u', 'v'])", "o.cat.codes"),
    *("I(o >= 'mid')", "I(g == 'u')", "I(x > 0)", "I(n > 50)", "np.where(n > 50, 'old', 'young')", "g.str.upper()"),
    *("x.fillna(0)", "n.fillna(n.median())", "x.isna()", "g.fillna('none')", "np.column_stack([x, n])"),
    *("center(full)", "standardize(full)", "bs(full, df=4)", "cr(full, df=3)", "cc(full, df=3, constraints='center')"),
    "te(cr(full, df=3), cr(t, df=3), constraints='center')",
]
# patsy gives these a value where their column is missing, and R does not.
UNKNOWN_WITHOUT = {"o.cat.codes": "o", "I(o >=": "o", "I(g ==": "g", "I(x >": "x", "(n > 50": "n"}
# Other types for the same values.
TYPES = {
    "x": [
        "Float64",
        "float32",
        object,
        lambda x: x.map(Decimal, na_action="ignore"),
        "Sparse[float]",
        "float[pyarrow]",
    ],
    "n": ["Int8", "UInt8", "Int64", "int16[pyarrow]", lambda n: n.astype("Int64").astype(object)],
    "g": [
        "string",
        "large_string[pyarrow]",
        lambda g: g.str.encode("utf-8"),
        lambda g: g.astype(object).where(g.notna(), None),
    ],
    "b": ["boolean", "bool[pyarrow]"],
    "o": [lambda o: o, lambda o: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(o)), o.index)],
}


def random_case(seed):
    """A table in the types that patsy reads, with blanks in some columns, and a formula."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "t": rng.exponential(size=ROWS),
            "full": rng.normal(size=ROWS),
            "x": rng.normal(size=ROWS).round(4),
            "n": rng.integers(1, 120, ROWS),
            "g": pd.Series(rng.choice(list("uvw"), ROWS), dtype=object),
            "o": pd.Categorical.from_codes(rng.integers(3, size=ROWS), dtype=GRADES),
            "b": rng.random(ROWS) < 0.5,
            "band": pd.cut(rng.random(ROWS), [0, 0.3, 0.6, 1]),
            "period": pd.period_range("2020Q1", periods=3, freq="Q")[rng.integers(3, size=ROWS)],
        }
    ).set_axis(rng.permutation(ROWS) // rng.integers(1, 3))
    for name in rng.choice(["x", "n", "g", "o", "b", "band"], rng.integers(4), replace=False):
        column = table[name].astype(object) if name == "b" else table[name]
        table[name] = column.mask(rng.random(ROWS) < 0.1)
    terms = [TERMS[seed % len(TERMS)], *rng.choice(TERMS, 3), rng.choice(["1", "0"])]
    return table, " + ".join(terms), rng


def select(table, terms):
    observations = Observations.read({"time": table["t"]}, {})
    rows = ModelRows.select(observations, table, {"main": right_side(terms)}, {}, missing=None, subset=None)
    return rows.covariates["main"], rows.kept


def retyped(table, rng):
    kinds = {name: kinds[rng.integers(len(kinds))] for name, kinds in TYPES.items()}
    changed = {
        n: kind(table[n]) if callable(kind) and kind is not object else table[n].astype(kind)
        for n, kind in kinds.items()
    }
    return table.assign(**changed)


@pytest.mark.parametrize("seed", range(len(TERMS)))
def test_the_design_is_patsys_in_any_type_and_order(seed):
    table, terms, rng = random_case(seed)
    expected = patsy.dmatrix(terms, table.astype({"period": object}).reset_index(drop=True), return_type="dataframe")
    for term, name in UNKNOWN_WITHOUT.items():
        if term in terms:
            expected = expected[table[name].notna().to_numpy()[expected.index]]
    design, kept = select(table, terms)
    assert list(design.names) == list(expected.columns)
    assert np.flatnonzero(kept).tolist() == expected.index.tolist()
    assert_allclose(design.matrix, expected, atol=1e-12)

    order = rng.permutation(ROWS)
    other = retyped(table, rng).iloc[order]
    shuffled, kept_there = select(other, terms)
    in_place = np.full((ROWS, len(design.names)), np.nan)
    in_place[kept] = design.matrix
    assert kept_there.tolist() == kept[order].tolist()
    assert_allclose(shuffled.matrix, in_place[order][kept_there], atol=1e-12)

    copies = restore_formula(store_formula(design.formula)), pickle.loads(pickle.dumps(shuffled.formula))
    for formula in copies:
        assert_allclose(formula.matrix(other), in_place[order], atol=1e-12)
        for row in (np.argmin(kept), np.argmax(kept)):
            assert_allclose(formula.matrix(table.iloc[[row]]), in_place[[row]], atol=1e-12)
        assert formula.matrix(table[:0]).shape == (0, len(design.names))


@pytest.mark.parametrize("seed", range(4))
def test_the_same_values_in_any_container_give_the_same_fit(seed):
    table, _, rng = random_case(seed)
    table = retyped(table, rng).assign(g=table["g"], o=table["o"]).drop(columns=["band", "period"])
    lists = {name: column.astype(object).where(column.notna(), None).tolist() for name, column in table.items()}
    lists["x"] = [None if x is None else float(x) for x in lists["x"]]
    polars = pl.DataFrame(lists, schema_overrides={"n": pl.Int8, "o": pl.Enum(GRADES.categories.tolist())})
    containers = [table.iloc[rng.permutation(ROWS)], polars, polars.to_dict(), lists | {"o": table["o"].array}]
    formula = "t ~ x + I(n**2 / 1e4) + C(n // 60) + g + b + I(o >= 'mid')"
    expected = nhsurv.FamilyModel.from_formula(formula, table, family="weibull").fit()
    for container in containers:
        results = nhsurv.FamilyModel.from_formula(formula, container, family="weibull").fit()
        pd.testing.assert_series_equal(results.params, expected.params, rtol=1e-5)
        assert_allclose(results.predict(lists), expected.predict(table), rtol=1e-5)
