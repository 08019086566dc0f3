"""Nothing changes in a copy or a pickle, and what is pickled is plain data."""

import copy
import datetime
import pickle
import pickletools
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import EVENTS, TIMES, simulated
from numpy.testing import assert_allclose

import nhsurv
from nhsurv.storage.tables import restore_table, store_table


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def foreign_modules(value):
    names = {text.split()[0] for code, text, _ in pickletools.genops(pickle.dumps(value, 2)) if code.name == "GLOBAL"}
    return {name for name in names if not name.startswith(("numpy", "_codecs", "__builtin__", "nhsurv._storage"))}


DAYS = pd.date_range("2024-03-30", periods=3, freq="D")
LABELS = {
    "range": pd.RangeIndex(10, 4, -2, name="row"),
    "text": pd.Index(["b", "a", "a"]),
    "mixed": pd.Index([1, "a", None], dtype=object),
    "tuples": pd.Index([(1, pd.Period("2020")), (1, pd.NA), (2, "a")], tupleize_cols=False),
    "periods": pd.PeriodIndex(["2020-01", None, "2021-07"], freq="M"),
    "dates": pd.Index(DAYS.date),
    "instants": pd.DatetimeIndex(DAYS, freq=None),
    "durations": pd.TimedeltaIndex(["1D", "2h", None]),
    "zone": pd.DatetimeIndex(DAYS.tz_localize("Europe/Berlin"), freq=None),
    "offset": pd.DatetimeIndex(DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=-3))), freq=None),
    "bins": pd.CategoricalIndex(pd.cut([1, 5, np.nan], [0, 2, 9, 20])),
    "nullable": pd.Index([1, None, 3], dtype="Int8"),
    "string": pd.Index(["a", None, "c"], dtype="string"),
    "decimals": pd.Index([Decimal("0.10"), Decimal(2), Decimal("-3.5")]),
    "levels": pd.MultiIndex.from_arrays([["a", "a", "b"], DAYS.to_period("D")], names=["unit", None]),
}
each_copy = pytest.mark.parametrize("again", [copy.copy, copy.deepcopy, pickled])


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_tables_of_every_type_are_plain_data(labels):
    table = pd.DataFrame({"x": pd.Series(labels.to_flat_index(), labels)})
    assert not foreign_modules(store_table(table))
    pd.testing.assert_frame_equal(restore_table(pickled(store_table(table))), table)


@pytest.mark.parametrize("kind", ["periods", "zone"])
def test_a_fit_keeps_its_index(kind):
    days = pd.date_range("2024-01-01", periods=12)
    times = pd.Series(TIMES, days.to_period() if kind == "periods" else days.tz_localize("Asia/Tokyo"))
    for fit in (nhsurv.NHFitter().fit(times), nhsurv.NHModel(times).fit()):
        assert not foreign_modules(fit)
        assert pickled(fit).residuals().equals(fit.residuals())


@each_copy
@pytest.mark.parametrize("labels", [np.arange(200)[::-1], np.arange(200) // 2], ids=["unique", "repeated"])
def test_groups_are_matched_as_on_the_original(again, labels):
    table = simulated().assign(site=np.arange(200) % 23).set_axis(labels)
    table.iloc[[3, 50], 0] = np.nan
    model = nhsurv.FamilyModel.from_formula("t ~ x", table, status="e", family="weibull")

    def errors(model, groups):
        return model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse

    complete = nhsurv.FamilyModel.from_formula("t ~ x", table.dropna(), status="e", family="weibull")
    expected, twin, shuffled = errors(complete, "site"), again(model), table["site"].sample(frac=1, random_state=0)
    for groups in (table["site"], table["site"].to_numpy(), table.dropna()["site"]):
        assert_allclose(errors(twin, groups), expected)
    if table.index.is_unique:
        assert_allclose(errors(twin, shuffled), expected)
    else:
        with pytest.raises(nhsurv.DataError, match="different row labels"):
            errors(twin, shuffled)
    if again is pickled:
        with pytest.raises(nhsurv.DataError, match="Pass the values of 'site'"):
            errors(twin, "site")
    else:
        assert_allclose(errors(twin, "site"), expected)


@each_copy
def test_results_keep_their_clusters_and_what_users_set(again):
    model = nhsurv.FamilyModel.from_formula("t ~ x", simulated(60), status="e", family="weibull")
    results = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(60) // 6}, use_t=True)
    model.notes, model.exog_names[0], results.notes, results._tag, results.df_resid = ["m"], "dose", ["r"], 1, 7
    twin = again(results)
    assert (twin.model.notes, twin.notes, twin._tag, twin.df_resid) == (["m"], ["r"], 1, 7)
    assert (twin.notes is results.notes) == (twin.model.notes is model.notes) == (again is copy.copy)
    assert twin.conf_int().equals(results.conf_int())
    assert twin.params.index[0] == "dose"
    assert_allclose(twin.bootstrap(5, rng=0)[2], results.bootstrap(5, rng=0)[2])
    assert twin.predict(given="t").equals(results.predict(given="t"))


@each_copy
def test_fitters_keep_an_assigned_timeline(again):
    table, fitter = simulated(60), nhsurv.FamilyFitter("weibull").fit(TIMES, EVENTS)
    regression = nhsurv.FamilyRegressionFitter("weibull").fit(table, "t", "e", formula="x")
    assert len(fitter.hazard_) == 500
    fitter.timeline = regression.timeline = [1.0, 2.0, 30.0]
    fitter._tag = "mine"
    assert list(again(fitter).hazard_.index) == list(again(regression).predict_hazard(table).index) == [1, 2, 30]
    assert again(fitter).confidence_interval_.equals(fitter.confidence_interval_)
    assert again(fitter)._tag == "mine"
    assert again(regression).score(table) == regression.score(table)
    assert len(again(fitter).fit(TIMES).timeline) == 500
