"""Covariances that do not assume that the model is true."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.columns import first_rows, one_dimensional
from nhsurv.data.rows.labels import Labels
from nhsurv.data.rows.sample import Sample
from nhsurv.data.rows.spells import differs_within
from nhsurv.estimation.fit import Fit
from nhsurv.model.blocks import row_chunks
from nhsurv.model.contributions import by_row

_ROWS_AT_ONCE = 50_000
_NO_SCORE = 1e-7  # the log-likelihood of a row that the fit holds to be all but sure to survive


def influences(fit: Fit) -> tuple[Array, Array]:
    """How far each independent unit, a row or a set of rows, pulls the point; and how many units each stands for."""
    sample = fit.sample
    weights, used = sample.counts, sample.counts > 0
    pulls = np.empty((len(sample), len(fit.point)))
    # A frailty ties rows together, so they cannot be taken in parts.
    for rows in row_chunks(len(sample), len(sample) if fit.specification.frailty else _ROWS_AT_ONCE):
        part = replace(sample.take(rows), designs=tuple(fit.coordinates.standardise(sample.designs, rows)))
        pulls[rows] = fit.by_row(part, fit.point, order=1)[1] @ fit.inverse_information
    pulls = pulls if used.all() else pulls[used]
    counts = weights[used] if sample.counts_are_copies else np.ones(len(pulls))
    if not sample.counts_are_copies:
        pulls *= weights[used, None]
    if sample.units is None:
        return pulls, counts
    units = sample.units[used]
    totals = pd.DataFrame(pulls).groupby(units).sum(min_count=1).to_numpy(copy=True)
    return totals, counts[np.unique(units, return_index=True)[1]]


def _check_nested(sample: Sample, clusters: Array) -> None:
    for name, codes in (("subject", sample.subjects), ("frailty group", sample.frailty_groups)):
        if codes is not None and differs_within(codes, clusters).any():
            raise DataError(f"The rows of one {name} lie in different clusters. Each cluster must hold whole ones.")


def with_subjects_counted_once(fit: Fit) -> Sample:
    """The rows of a fit with sampling weights, as its profile likelihood takes them.

    A level without events has no scores, so a sandwich cannot see that each of its rows is one subject, however
    heavy. Those rows get the weight that the sandwich takes for one subject among the others.
    """
    sample, weights = fit.sample, fit.sample.counts
    has_no_score = (np.abs(by_row(fit.specification, sample, fit.vector)[0]) < _NO_SCORE) & (weights > 0)
    others = weights[~has_no_score]
    return replace(sample, weights=np.where(has_no_score, others @ others / others.sum(), weights))


def with_sandwich(fit: Fit, kind: str = "HC0", clusters: Array | None = None, corrected: bool = False) -> Fit:
    """The fit with robust errors. `corrected` applies statsmodels' usual small-sample factor."""
    if fit.specification.penalty:
        raise DataError(
            "A robust or cluster covariance is not available with a penalty (penalizer or fit_regularized), which "
            "biases the estimates. Use nhsurv.bootstrap, or fit without it."
        )
    if clusters is not None:
        _check_nested(fit.sample, clusters)
    fit = replace(fit, data=replace(fit.sample, clusters=clusters))
    pulls, counts = influences(fit)
    units = counts.sum()
    if clusters is not None and units < 2:
        raise DataError("Cluster-robust errors need at least two clusters, and all rows are in one.")
    factor = units / (units - 1) * (fit.size - 1) / (fit.size - fit.k) if corrected else 1.0
    pulls *= np.sqrt(factor * counts)[:, None]  # in place, since it is as large as the design
    return replace(fit, point_covariance=pulls.T @ pulls, covariance_type=kind)


def with_outer_product(fit: Fit) -> Fit:
    """The fit with the inverse of the scores' outer product as its covariance, within the identified directions."""
    bread = fit.inverse_information
    if np.isnan(bread).any():
        return fit
    return replace(fit, point_covariance=bread @ np.linalg.pinv(with_sandwich(fit).point_covariance, 1e-14) @ bread)


def cluster_codes(groups: Any, labels: pd.Index) -> Array:
    """In the order of the clusters' labels, so that resamples ignore the order of the rows."""
    codes = Labels.read(one_dimensional(groups, "groups"), "groups", "groups")[1]
    if (is_missing := np.isnan(codes)).any():
        raise DataError(f"The cluster is missing in {first_rows(is_missing, labels)}. Drop those rows or fill it in.")
    return codes.astype(int)
