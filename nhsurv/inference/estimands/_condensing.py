"""Fewer rows with nearly the same average. Rows are binned by their links, so their order plays no part."""

from dataclasses import replace

import numpy as np
import pandas as pd

from nhsurv._types import Array
from nhsurv.inference.estimands.terms import Term
from nhsurv.inference.quantities.question import chunks

_MANY_ROWS = 5000  # up to here an average is exact
# A fine bin is no wider than this in any link, nor than this share of the link's standard deviation. Its mean row is
# then off by about a millionth of the prediction's second derivative.
_FINE_WIDTH, _FINE_SHARE = 0.002, 0.005
_WORTHWHILE = 4  # rows to a bin
_MOST_LEVELS = 24  # combinations of strata and factors on parameters that are kept apart

Weighted = tuple[Term, Array]  # rows, and their shares


def without_repeats(term: Term, shares: Array) -> Weighted:
    """Exactly the same average, without rows of no weight and, among a few rows, with equal ones counted once."""
    kept = np.flatnonzero(shares)
    if len(kept) == 1 or len(kept) > _MANY_ROWS:
        return (term, shares) if len(kept) == len(term) else _merged(term, shares, kept, np.arange(len(kept)))
    columns = [design for each in term.cohorts for design in each.designs]
    columns += [own[:, None] for each in term.cohorts for own in (each.frailties, each.groups) if own is not None]
    table = np.hstack([np.zeros((len(term), 1)), *columns, *term.query.row_keys])[kept]
    return _merged(term, shares, kept, np.unique(table, axis=0, return_inverse=True)[1].ravel())


def finely(term: Term, shares: Array) -> Weighted:
    """The same average and gradient at the estimates, to about six digits."""
    if len(term) <= _MANY_ROWS or term.query.row_keys:
        return term, shares
    links = _varying_links(term)
    widths = np.minimum(_FINE_WIDTH, _FINE_SHARE * links.std(axis=1, keepdims=True))
    bins = _codes(np.vstack([_levels(term), np.round(links / widths)]))
    if _WORTHWHILE * bins.max() > len(term):
        return term, shares
    return _merged(term, shares, np.arange(len(term)), bins)


def roughly(term: Term, shares: Array, size: int) -> Weighted:
    """About `size` rows, whose average has its extremes over the parameters at nearly the same points."""
    if len(term) <= 2 * size:
        return term, shares
    rows, features, levels = np.arange(len(term)), _varying_links(term), _levels(term)
    if term.query.row_keys:
        # What else a row holds, such as its age, shows in its value.
        middle = np.array([np.argsort(term.query.at[0])[term.times // 2]])
        centre = term.space.centre[None]
        values = [term.lanes(centre, rows[None, some], middle, 0).value for some in chunks(len(rows), 1)]
        features = np.vstack([features, np.nan_to_num(np.hstack(values), posinf=0.0, neginf=0.0)])
        rows = np.lexsort(features)
    width = np.ptp(features, axis=1).max(initial=0.0) / size or 1.0
    features = features - features.min(axis=1, keepdims=True)
    while (bins := _codes(np.vstack([levels, features // width]))).max() >= size + 2 * levels.max():
        width *= 1.5
    return _merged(term, shares, rows, bins[rows])


def _varying_links(term: Term) -> Array:
    laws = term.laws(term.space.centre[None], np.arange(len(term)))
    links = np.vstack([link for law in laws for link in law.links])
    return links[links.max(axis=1) > links.min(axis=1)]


def _levels(term: Term) -> Array:
    """A code for each row's strata, factors on parameters and groups, whose links may part ways from the estimates."""
    columns = [np.zeros(len(term))]
    for fit, cohort in zip(term.fits, term.cohorts, strict=True):
        for block, design in zip(fit.specification.blocks, cohort.designs, strict=True):
            if not block.is_main:
                columns += [column for column in design.T if np.isin(column, (0, 1)).all()]
    codes = _codes(np.array(columns))
    groups = [each.groups for each in term.cohorts if each.groups is not None]
    return _codes(np.array([codes * (codes.max() < _MOST_LEVELS), *groups]))


def _codes(keys: Array) -> Array:
    """A code from 0 for each distinct column."""
    codes = np.zeros(keys.shape[1], dtype=int)
    for key in keys:
        own, distinct = pd.factorize(key, sort=True)
        codes = pd.factorize(codes * len(distinct) + own, sort=True)[0]
    return codes


def _merged(term: Term, shares: Array, rows: Array, bins: Array) -> Weighted:
    """The mean row of each bin. What cannot be averaged comes from the bin's middle row."""
    weights = shares[rows]
    totals, sizes = np.bincount(bins, weights), np.bincount(bins)
    middles = rows[np.argsort(bins, kind="stable")[np.cumsum(sizes) - (sizes + 1) // 2]]

    def mean(column: Array) -> Array:
        return column[middles] + np.bincount(bins, weights * (column[rows] - column[middles][bins])) / totals

    cohorts = [
        replace(
            each.take(middles),
            designs=[np.reshape([mean(column) for column in design.T], (-1, len(totals))).T for design in each.designs],
            frailties=None if each.frailties is None else mean(each.frailties),
        )
        for each in term.cohorts
    ]
    return replace(term, cohorts=cohorts, query=term.query.rows(middles)), totals
