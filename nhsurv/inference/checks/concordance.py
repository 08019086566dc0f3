"""Harrell's concordance between lifetimes and a fit's predictions, for weighted rows."""

import numpy as np

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT, Sample, compact
from nhsurv.estimation.fit import Fit
from nhsurv.inference.quantities.cohort import Cohort
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.question import predict


def _weight_after(keys: Array, weights: Array, starts: Array, ends: Array) -> Array:
    """The weight of the keys that lie strictly between each start and its end."""
    order = np.argsort(keys)
    keys, totals = keys[order], np.concatenate([[0.0], np.cumsum(weights[order])])
    return totals[np.searchsorted(keys, ends)] - totals[np.searchsorted(keys, starts, side="right")]


def _balance(moments: Array, ranks: Array, weights: Array, events: Array) -> Array:
    """For each event, the weight at later moments that ranks above it, less the weight that ranks below.

    Two ranks differ first at one binary digit, so each digit settles the pairs that share all the higher ones.
    """
    balance, span = np.zeros(len(events)), moments.max() + 1
    for digit in range(int(ranks.max()).bit_length()):
        block, is_high = (ranks >> (digit + 1)) * span, (ranks >> digit) % 2 == 1
        keys = block + moments
        for others, sign in ((is_high, 1), (~is_high, -1)):
            asking = ~others[events]
            rows = events[asking]
            balance[asking] += sign * _weight_after(keys[others], weights[others], keys[rows], block[rows] + span)
    return balance


def _longevity(fit: Fit, sample: Sample) -> Array:
    """Each row's median; or if one is 0 or infinite, its survival from the first entry to the end of follow-up."""
    rows = Cohort.of(sample)
    medians = predict(fit, rows, Query.read("median"))[:, 0]
    if ((medians > 0) & (medians < np.inf)).all():
        return medians
    return -predict(fit, rows, Query.read("cumhazard", sample.time.max(), given=sample.entries.min()))[:, 0]


def concordance(fit: Fit, sample: Sample) -> float:
    """The share of comparable pairs in which the first to fail was predicted the shorter life; a tie counts half.

    An event is compared only with the rows that were at risk at its time.
    """
    if not sample.is_right_censored or (sample.right_truncation is not None and sample.right_truncation.min() < np.inf):
        raise NotImplementedError(
            "Concordance is not supported for left- or interval-censored rows, whose order is unknown, or with right "
            "truncation, which hides the longer lives. Compare the models by AIC."
        )
    ranks, failed, late = compact(_longevity(fit, sample)), sample.kind == EXACT, sample.entries > 0
    # A late entry is a row of negative weight, which cancels its own row for every event up to then.
    times = np.concatenate([sample.time, sample.entries[late]])
    ranks, weights = np.concatenate([ranks, ranks[late]]), np.concatenate([sample.counts, -sample.counts[late]])
    events = np.flatnonzero(failed)
    moments = 2 * compact(times) + 1
    moments[events] -= 1  # a row censored at the time of an event outlived it
    pairs = weights[events] @ _weight_after(moments, weights, moments[events], np.full(len(events), np.inf))
    if not pairs > 0:
        raise DataError("Concordance needs an event that another row outlives, and there is none.")
    return float(0.5 + weights[events] @ _balance(moments, ranks, weights, events) / (2 * pairs))
