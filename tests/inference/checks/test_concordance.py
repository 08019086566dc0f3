"""Concordance against lifelines' on repeated rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import simulated
from lifelines.utils import concordance_index

import nhsurv


def fitted(table, **options):
    return nhsurv.FamilyRegressionFitter("weibull").fit(table, "t", "e", formula="x", **options)


@pytest.mark.parametrize("seed", range(4))
def test_counts_are_repeated_rows_with_ties_of_every_kind(seed):
    table = simulated(80, seed).assign(t=lambda rows: np.ceil(3 * rows["t"]), x=lambda rows: rows["x"].round(1))
    fitter, repeated = fitted(table, weights_col="w"), table.loc[table.index.repeat(table["w"])]
    expected = concordance_index(repeated["t"], fitter.predict_median(repeated), repeated["e"])
    assert fitter.concordance_index_ == pytest.approx(expected)
    assert fitter.score(table.assign(w=table["w"] * 1e10), "concordance_index") == pytest.approx(expected)
    assert fitted(table, sample_weights_col="w").concordance_index_ == pytest.approx(expected)


def test_splitting_follow_up_changes_nothing():
    table = simulated(80).assign(id=range(80), entry=0.0, t=lambda rows: 2 * np.ceil(3 * rows["t"]))
    split = pd.concat([table.assign(t=table["t"] / 2, e=0), table.assign(entry=table["t"] / 2)])
    assert fitted(split, entry_col="entry", id_col="id").concordance_index_ == pytest.approx(
        fitted(table).concordance_index_
    )


def test_a_late_entrant_is_compared_only_with_the_events_after_its_entry():
    table = simulated(120).assign(t=lambda rows: np.ceil(8 * rows["t"]), entry=lambda rows: np.floor(8 * rows["entry"]))
    fitter, (time, entry, x) = fitted(table, entry_col="entry"), table[["t", "entry", "x"]].to_numpy().T
    failed = table["e"].to_numpy() == 1
    moment = time[failed, None]
    at_risk = (entry < moment) & ((time > moment) | ((time == moment) & ~failed))
    assert fitter.concordance_index_ == pytest.approx((x > x[failed, None])[at_risk].mean())


def test_right_truncation_is_refused():
    table = simulated(60).assign(e=1, limit=lambda rows: rows["t"] + 3)
    with pytest.raises(NotImplementedError, match="right truncation"):
        _ = fitted(table, right_truncation_col="limit").concordance_index_
