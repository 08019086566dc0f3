"""Fits without covariates to two endpoints of the same patients are never taken as independent unasked."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nhsurv

FITS = {
    "lifelines": lambda table, name: nhsurv.FamilyFitter("exponential").fit(table[name]),
    "statsmodels": lambda table, name: nhsurv.FamilyModel.from_formula(
        f"{name} ~ 1", table, family="exponential"
    ).fit(),
    "compare": lambda table, name: nhsurv.compare(name, data=table, families="exponential").best,
}
each_host = pytest.mark.parametrize("fit", FITS.values(), ids=FITS)


def patients(seed=0):
    rng = np.random.default_rng(seed)
    progression = rng.exponential(2, 150)
    return pd.DataFrame({"pfs": progression, "os": progression + rng.exponential(1, 150)})


def error(first, second, **options):
    return first.get_prediction(which="mean", versus=second, interval="wald", **options).se


def stored(fit):
    return pickle.loads(pickle.dumps(fit))


def assert_asked_and_then_paired(overall, progression, table):
    with pytest.raises(nhsurv.DataError, match="paired=True"):
        error(overall, progression)
    assert_allclose(error(overall, progression, paired=True), stats.sem(table["os"] - table["pfs"], ddof=0), rtol=0.02)


@each_host
@pytest.mark.parametrize("order", [slice(None), np.random.default_rng(0).permutation(150)], ids=["same", "shuffled"])
def test_stored_or_shuffled_fits_are_known_for_one_table(fit, order):
    table = patients()
    overall, progression = fit(table, "os"), fit(table.iloc[order], "pfs")
    for pair in ((overall, progression), (stored(overall), progression), (stored(overall), stored(progression))):
        assert_asked_and_then_paired(*pair, table)


@each_host
def test_one_column_may_hold_each_endpoint_in_turn(fit):
    table = patients().rename(index="patient {}".format)
    overall, progression = (stored(fit(table[name].to_frame("t"), "t")) for name in ("os", "pfs"))
    assert_asked_and_then_paired(overall, progression, table)


@each_host
def test_two_arms_of_one_size_stay_independent(fit):
    one, two = patients(1), patients(2)
    expected = np.hypot(one["os"].mean(), two["os"].mean()) / np.sqrt(len(one))
    assert_allclose(error(stored(fit(one, "os")), fit(two, "os")), expected, rtol=1e-5)


@pytest.mark.parametrize("paired", [None, True])
def test_a_table_that_lost_its_labels_in_sorting_is_refused(paired):
    fit, table = FITS["statsmodels"], patients()
    with pytest.raises(nhsurv.DataError, match="different orders"):
        error(fit(table, "os"), fit(table.sort_values("pfs", ignore_index=True), "pfs"), paired=paired)
