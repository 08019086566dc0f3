"""Many fits of one model, reduced to arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import Sample
from nhsurv.estimation.estimate import estimate_many
from nhsurv.estimation.fit import Fit
from nhsurv.inference.resampling.undetermined import alternative
from nhsurv.model.specification import Specification
from nhsurv.search.effort import BEST_ONLY, Effort

_Batch = TypeVar("_Batch")
STATUSES = ("converged", "limit", "edge", "failed")  # from the best to the worst
_HUGE = 1e300  # stands for infinity while quantiles are interpolated


def refit(
    specification: Specification, samples: Sequence[Sample], parent: Array | None = None, effort: Effort = BEST_ONLY
) -> list[Fit | None]:
    """The fit to each sample, or None where there is none. Resamples of one fit may be given its `usual_peaks`."""
    fits = estimate_many(specification, samples, effort, parent=parent)
    return [fit if isinstance(fit, Fit) else None for fit in fits]


def natural(specification: Specification, vectors: Array) -> Array:
    """Vectors (…, P) as the values that users see, in their order."""
    layout, columns = specification.layout, []
    for index in layout.shown:
        entry = layout.entries[index]
        values = entry.natural(vectors[..., index])
        columns.append(np.full_like(values, layout.fixed[entry.name]) if entry.name in layout.fixed else values)
    return np.stack(columns, axis=-1)


def quantiles(draws: Array, levels: Array) -> Array:
    """Quantiles of each column at its own levels (ends × columns). Infinite draws count and NaN ones do not."""
    result = np.full(levels.shape, np.nan)
    for column, values in enumerate(draws.T):
        known = np.clip(values[~np.isnan(values)], -_HUGE, _HUGE)
        if len(known) and not np.isnan(levels[:, column]).any():
            result[:, column] = np.quantile(known, levels[:, column])
    return np.where(np.abs(result) > 1e250, np.copysign(np.inf, result), result)


def monte_carlo_pvalue(simulated: Array, observed: Array | float) -> Array:
    """The share of simulated values that are at least as large, with the observed one counted among them."""
    known = np.count_nonzero(~np.isnan(simulated), axis=0)
    pvalue = (1 + np.count_nonzero(simulated >= observed, axis=0)) / (1 + known)
    return np.where(np.isnan(observed) | (known == 0), np.nan, pvalue)


def is_usable(status: Array) -> Array:
    return np.isin(status, STATUSES[:2])


def tally(status: Array) -> str:
    return ", ".join(f"{np.count_nonzero(status == name)} {name}" for name in STATUSES if name in status)


def joined(batches: Sequence[_Batch]) -> _Batch:
    """Of a dataclass whose every field has a row for each sample."""
    by_field = zip(*(vars(batch).values() for batch in batches), strict=True)
    return type(batches[0])(*map(np.concatenate, by_field))


@dataclass(frozen=True, eq=False)
class Replicates:
    """Replicates × P, with NaN for a failed fit."""

    vectors: Array
    alternatives: Array  # they fit each resample as well, and differ in what it has no rows for
    identified: Array
    runoff: Array
    status: Array

    @classmethod
    def of(
        cls, specification: Specification, fits: Sequence[Fit | None], never_known: Array | bool = False
    ) -> Replicates:
        shape = (len(fits), len(specification.layout.entries))
        vectors, alternatives = np.full((2, *shape), np.nan)
        result = cls(
            vectors, alternatives, np.zeros(shape, bool), np.zeros(shape, int), np.full(len(fits), "failed", object)
        )
        for row, fit in enumerate(fits):
            if fit is not None:
                vectors[row], alternatives[row] = fit.vector, alternative(fit, never_known)
                result.identified[row], result.runoff[row] = ~fit.unidentified, fit.runoff
                result.status[row] = fit.diagnosis.status
        return result

    @property
    def converged(self) -> Array:
        return self.status == "converged"

    @property
    def usable(self) -> Array:
        return is_usable(self.status)

    @property
    def at_their_limits(self) -> Array:
        """The vectors with what ran off at its infinity, and NaN for what is undetermined or an artefact."""
        lost = np.where(self.runoff == 0, np.nan, np.copysign(np.inf, self.runoff))
        return np.where(self.usable[:, None], np.where(self.identified, self.vectors, lost), np.nan)
