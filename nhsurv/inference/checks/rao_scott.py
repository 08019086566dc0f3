"""The likelihood-ratio test with clusters or sampling weights, where the rows are not independent draws.

The ratio is then distributed as Σ δᵢ χ²₁. The design effects δᵢ compare the sandwich covariance of what is tested with
the model's own (Rao and Scott 1984).
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, optimize, special

from nhsurv._types import Array
from nhsurv.data.rows.sample import Sample
from nhsurv.estimation.fit import Fit, square_root
from nhsurv.estimation.sandwich import influences


def needs_adjustment(fit: Fit) -> bool:
    return fit.sampling or fit.covariance_type == "cluster"


class _Rows:
    """Each row's log-likelihood as a function of a move, in standard errors, and weighted for least squares."""

    def __init__(self, fit: Fit, sample: Sample) -> None:
        sample = sample.take(sample.counts > 0)
        self.fit, self.axes = fit, square_root(fit.inverse_information)
        self.sample = replace(sample, designs=tuple(fit.coordinates.standardise(sample.designs)))
        self.at_estimate = np.zeros(self.axes.shape[1])

    def values(self, move: Array) -> Array:
        values = self.fit.by_row(self.sample, self.fit.point + self.axes @ move)[0]
        return np.sqrt(self.sample.counts) * values

    def scores(self, move: Array) -> Array:
        scores = self.fit.by_row(self.sample, self.fit.point + self.axes @ move, order=1)[1]
        return np.sqrt(self.sample.counts)[:, None] * scores @ self.axes


def tested_contrasts(small: Fit, large: Fit) -> Array:
    """The combinations of the larger fit's point, as rows, that the smaller model holds still.

    The two may be written in different parameters. So the larger is moved until it gives each row the smaller's
    likelihood, and the scores there show which of its moves the smaller can make too.
    """
    # Without covariates, the smaller fit may have had the rows in another order.
    rows = small.sample if small.sample.designs else replace(large.sample, designs=())
    one, two = _Rows(small, rows), _Rows(large, large.sample)
    target = one.values(one.at_estimate)
    with np.errstate(all="ignore"):
        matched = optimize.least_squares(lambda move: two.values(move) - target, two.at_estimate, two.scores).x
    shared_moves = np.linalg.lstsq(two.scores(matched), one.scores(one.at_estimate))[0]
    other_moves = np.linalg.svd(shared_moves)[0][:, small.k - large.k :]
    return other_moves.T @ np.linalg.pinv(two.axes)


def _degrees_of_sandwich(fit: Fit, contrasts: Array) -> float:
    """Of the summed variances of contrasts that have unit variance under the model.

    Each cluster or subject adds a square with one degree of freedom, and Welch and Satterthwaite's rule gives those of
    the sum. They are few where a few units carry it, as with unequal weights or skewed scores. They never exceed
    Hotelling's, which hold where all units are alike.
    """
    pulls, counts = influences(fit)
    squares = np.sum((pulls @ contrasts.T) ** 2, axis=1)
    return float(min((counts @ squares) ** 2 / (counts @ squares**2), counts.sum() - len(contrasts)))


def adjusted(statistic: float, fit: Fit, contrasts: Array) -> tuple[float, float]:
    """The ratio over its mean design effect, and the p-value; NaN if a contrast is unbounded or rests on one unit.

    The F law has Satterthwaite's degrees of freedom for unequal design effects, and those of the sandwich.
    """
    sandwich, plain = (contrasts @ each @ contrasts.T for each in (fit.point_covariance, fit.inverse_information))
    if np.linalg.matrix_rank(plain) < len(contrasts):
        return np.nan, np.nan
    effects, uncorrelated = linalg.eigh(sandwich, plain)
    if fit.rests_on_lone_units(np.vstack([contrasts, uncorrelated.T @ contrasts])).any():
        return np.nan, np.nan
    df, residual_df = effects.sum() ** 2 / (effects @ effects), _degrees_of_sandwich(fit, uncorrelated.T @ contrasts)
    return float(statistic / effects.mean()), float(special.fdtrc(df, residual_df, statistic / effects.sum()))
