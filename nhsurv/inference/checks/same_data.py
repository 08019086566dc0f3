"""Whether fits are to the same data, so that their likelihoods can be compared."""

from collections.abc import Sequence

import numpy as np

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.rows.sample import RIGHT, Sample
from nhsurv.estimation.fit import Fit


def outcomes_of(sample: Sample) -> Array:
    """A row for each row: the bounds of its event, its entry, its right truncation and its count."""
    limits = np.full(len(sample), np.inf) if sample.right_truncation is None else sample.right_truncation
    return np.column_stack([*sample.bounds(), sample.entries, limits, sample.counts])


def _backgrounds(sample: Sample) -> Array:
    """Only an event's counts."""
    return np.zeros(len(sample)) if sample.background is None else sample.background * (sample.kind != RIGHT)


def _are_equal(one: Array, two: Array, in_any_order: bool) -> bool:
    if in_any_order:
        one, two = _tallied(one), _tallied(two)
    return one.shape == two.shape and np.allclose(one, two, rtol=1e-12, atol=0)


def _tallied(outcomes: Array) -> Array:
    outcomes = outcomes[outcomes[:, -1] > 0]
    distinct, codes = np.unique(outcomes[:, :-1], axis=0, return_inverse=True)
    return np.column_stack([distinct, np.bincount(codes.ravel(), outcomes[:, -1])])


def have_same_outcomes(one: Sample, two: Sample) -> bool:
    """In any order, and however they are counted."""
    return bool(np.isclose(one.size, two.size)) and _are_equal(outcomes_of(one), outcomes_of(two), in_any_order=True)


def have_same_order(fits: Sequence[Fit]) -> bool:
    """Whether their outcomes agree row by row."""
    return all(_are_equal(outcomes_of(fits[0].sample), outcomes_of(fit.sample), False) for fit in fits[1:])


def _difference(one: Fit, two: Fit) -> str:
    if not np.isclose(one.size, two.size):
        return f"They have {one.size:g} and {two.size:g} subjects; a missing covariate may have dropped some."
    if have_same_outcomes(one.sample, two.sample):
        return "Their rows are in different orders, or counted in different ways. Fit both to one table."
    return "Their times, events, entries or weights differ. Give both the same ones, in the same unit."


def check_same_data(small: Fit, large: Fit, *, in_any_order: bool = False) -> None:
    """Without covariates in the smaller model, the order of the rows and the form of their counts never matter."""
    one, two = outcomes_of(small.sample), outcomes_of(large.sample)
    in_any_order |= not small.sample.designs and small.sample.frailty_groups is None
    if not _are_equal(one, two, in_any_order):
        raise DataError(
            f"The fits are to different data, so their likelihoods cannot be compared. {_difference(small, large)}"
        )
    one, two = (np.column_stack([_backgrounds(fit.sample), outcomes_of(fit.sample)]) for fit in (small, large))
    if not _are_equal(one, two, in_any_order):
        raise DataError(
            "The fits have different backgrounds, and each log-likelihood leaves out a constant that depends on its "
            "own, so they cannot be compared. Give both the same background."
        )
