"""What belongs together on two sides of a prediction: the rows of two tables, and the subjects of two fits."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.columns import as_frame, is_table, same_values
from nhsurv.data.rows.sample import Sample
from nhsurv.data.rows.spells import differs_within
from nhsurv.estimation.fit import Fit
from nhsurv.inference.checks.same_data import have_same_outcomes, outcomes_of
from nhsurv.results.fitted_model import FittedModel
from nhsurv.results.new_rows import variables_of

_UNMATCHED = -1
_LABEL_BY_SUBJECT = "Label the rows of both by subject, as with data.set_index('id')"
_ROUNDED_TIME = 0.01  # a fit without its data keeps its longest time to three digits


def _is_numbered(labels: pd.Index) -> bool:
    """Whether they count from 0, as those of any new table do, and so may say nothing of who a row is."""
    return labels.equals(pd.RangeIndex(len(labels)))


def _differing_columns(one: pd.DataFrame, two: pd.DataFrame) -> list[Any]:
    return [name for name in one.columns.intersection(two.columns) if not same_values(one[name], two[name])]


def _is_reordering(one: pd.Series, two: pd.Series) -> bool:
    return one.value_counts().to_dict() == two.value_counts().to_dict()


def in_order_of(first: pd.DataFrame | None, other: Any, fit: Fit) -> Any:
    """Other rows, each in the place of its partner among the first: by label, or by position if that fits better."""
    if first is None or not is_table(other) or len(other) != len(first):
        return other
    other, labels = as_frame(other), first.index
    differing = _differing_columns(first, other)
    is_in_doubt = False
    if labels.is_unique and not labels.equals(other.index) and labels.isin(other.index).all():
        by_label = other.loc[labels]
        differing_by_label = _differing_columns(first, by_label)
        is_tie = len(differing_by_label) == len(differing)
        is_in_doubt = is_tie and _is_numbered(other.index) and bool(_differing_columns(other, by_label))
        if len(differing_by_label) <= len(differing):
            other, differing = by_label, differing_by_label
    # If nothing else differs, the same values in another order are a swap of treatments.
    changed = [name for name in differing if name in variables_of(fit.specification)]
    shuffled = [name for name in changed if _is_reordering(first[name], other[name])]
    if is_in_doubt or 0 < len(shuffled) < len(changed):
        raise DataError(
            "Each row needs its partner in the other table, but the two are in different orders and their labels do "
            "not tell which belong together. Make one from the other, as in versus=rows.assign(treated=0)."
        )
    return other


def _cannot_pair(reason: str) -> DataError:
    return DataError(f"The two fits cannot be paired: {reason}. If their subjects are different, pass paired=False.")


def _labels(model: FittedModel) -> pd.Index:
    return pd.RangeIndex(len(model.fit.sample)) if model.table is None else model.table.index


def _by_label(one: FittedModel, two: FittedModel) -> Array:
    """For each row of the second fit, the first's row with its label. A label may repeat within a subject."""
    first, second = _labels(one), _labels(two)
    if first.equals(second):
        return np.arange(len(first))
    for labels, units in ((first, one.fit.sample.units), (second, two.fit.sample.units)):
        if not labels.is_unique and (units is None or differs_within(labels.factorize()[0], units).any()):
            return np.full(len(second), _UNMATCHED)
    rows = np.flatnonzero(~first.duplicated())
    return np.r_[rows, _UNMATCHED][first[rows].to_flat_index().get_indexer(second.to_flat_index())]


def _by_outcome(one: Sample, two: Sample) -> Array:
    """The same, for equal outcomes in another order. Tied rows are alike if either fit knows no more of them."""
    first, second = outcomes_of(one), outcomes_of(two)
    first_order, second_order = np.lexsort(first.T), np.lexsort(second.T)
    tells_ties_apart = all(each.designs or each.units is not None for each in (one, two))
    is_in_doubt = tells_ties_apart and len(np.unique(first, axis=0)) < len(first)
    if is_in_doubt or not np.array_equal(first[first_order], second[second_order]):
        raise _cannot_pair("they have the same outcomes, but not under the same row labels. Fit both to one table")
    return first_order[np.argsort(second_order)]


def _are_two_tables(one: FittedModel, two: FittedModel) -> bool:
    """Whether the labels count the rows of two tables of different lengths."""
    return len(_labels(one)) != len(_labels(two)) and _is_numbered(_labels(one)) and _is_numbered(_labels(two))


def _have_one_index(one: FittedModel, two: FittedModel) -> bool:
    """Whether they have the very same labels, or equal ones in any order that are more than the rows' numbers."""
    first, second = _labels(one), _labels(two)
    are_equal = first.isin(second).all() and second.isin(first).all()
    return first.is_(second) or (are_equal and not first.isin(range(len(first))).all())


def _may_be_one_table(one: FittedModel, two: FittedModel, rows: Array) -> bool:
    """Unless the columns that both know, or their lengths, say otherwise. Plain arrays are of no table."""
    first, second = one.fitted_rows.iloc[rows[rows != _UNMATCHED]], two.fitted_rows[rows != _UNMATCHED]
    if first.columns.intersection(second.columns).empty:
        return one.table is not None and two.table is not None and not _are_two_tables(one, two)
    differing = _differing_columns(first, second)
    if differing and all(_is_reordering(first[name], second[name]) for name in differing):
        raise _cannot_pair(f"they seem to be of one table, but in different orders. {_LABEL_BY_SUBJECT}")
    outcomes = {*one.outcome_columns, *two.outcome_columns}
    shares_covariates = bool(set(first.columns.intersection(second.columns)) - outcomes)
    if shares_covariates or _have_one_index(one, two):  # a column may hold each endpoint in turn, as in a long table
        return set(differing) <= outcomes
    return not differing


def _check_same_subjects(one: FittedModel, two: FittedModel, rows: Array) -> None:
    """Labels can match by chance, as the numbers of any two tables do, so the covariates must bear them out."""
    shared = rows != _UNMATCHED
    is_wrong = not shared.any() or _are_two_tables(one, two)
    if one.table is not None and two.table is not None and one.table.index.is_unique and two.table.index.is_unique:
        is_wrong |= bool(_differing_columns(one.table.iloc[rows[shared]], two.table[shared]))
    if is_wrong:
        raise _cannot_pair(f"their rows do not match. {_LABEL_BY_SUBJECT}")


def _same_subjects(one: FittedModel, two: FittedModel, paired: bool | None) -> Array | None:
    """For each row of the second fit, a row of the same subject in the first. None if the fits are independent."""
    first, second = one.fit, two.fit
    if first.data is None or second.data is None:
        are_as_many = (first.size, first.events) == (second.size, second.events)
        if paired or (are_as_many and np.isclose(first.longest, second.longest, rtol=_ROUNDED_TIME, atol=0)):
            raise _cannot_pair("remove_data() has dropped the rows that they seem to share. Fit them again")
        return None
    rows = _by_label(one, two)
    shared = rows != _UNMATCHED
    if shared.any() and np.array_equal(outcomes_of(first.data)[rows[shared]], outcomes_of(second.data)[shared]):
        return rows
    if have_same_outcomes(first.data, second.data):
        return _by_outcome(first.data, second.data)
    is_one_table = shared.any() and _may_be_one_table(one, two, rows)
    if paired:
        if not is_one_table:
            _check_same_subjects(one, two, rows)
        return rows
    if is_one_table:
        raise DataError(
            "The two fits seem to be to different outcomes of one table. Pass paired=True if each row is one subject "
            "with both, as with overall and progression-free survival, or paired=False if they are independent."
        )
    return None


def shared_subjects(sides: Sequence[Sequence[FittedModel]], paired: bool | None) -> dict[Fit, Array]:
    """For the fits that share subjects, a code for the subject of each row. A side has a fit for each cause."""
    if paired is not None and not isinstance(paired, bool | np.bool_):
        raise TypeError(f"paired must be True or False, not {paired!r}. Subjects are matched by their row labels.")
    if paired is not None and not paired:
        return {}
    subjects: dict[Fit, Array] = {}

    def new_codes(fit: Fit) -> Array:
        return sum(map(len, subjects.values())) + np.arange(len(fit.sample))

    for one, two in combinations({side[0].fit: side for side in sides}.values(), 2):
        if two[0].fit not in subjects and (rows := _same_subjects(one[0], two[0], paired)) is not None:
            known = subjects.setdefault(one[0].fit, new_codes(one[0].fit))
            codes = np.where(rows == _UNMATCHED, new_codes(two[0].fit), known[rows])
            subjects |= {model.fit: known for model in one} | {model.fit: codes for model in two}
    return subjects
