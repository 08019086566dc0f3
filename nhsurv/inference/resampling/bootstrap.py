"""The bootstrap: by rows or from the model, with percentile and BCa intervals and a bias correction."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from nhsurv._errors import check_choice, check_level
from nhsurv._types import Array
from nhsurv.data.rows.sample import Sample
from nhsurv.estimation.estimate import usual_peaks
from nhsurv.estimation.fit import Fit
from nhsurv.estimation.sandwich import influences
from nhsurv.families.parameter import THRESHOLD
from nhsurv.inference.parallel import Workers, batch_size, own_seed
from nhsurv.inference.permits import RESAMPLING
from nhsurv.inference.resampling.replicates import Replicates, joined, natural, quantiles, refit, tally
from nhsurv.inference.resampling.simulate import replicas, template
from nhsurv.inference.resampling.undetermined import are_alike, without_events
from nhsurv.model.blocks import row_chunks

# With a larger share of its draws unknown, a value has no interval. A level of two units is missed by 13% of resamples.
MOST_UNKNOWN = 0.1
MOST_UNCONVERGED = 0.2  # the share of replicates beyond which their mean says little about the bias


@dataclass(frozen=True, eq=False)
class Units:
    """What is resampled whole: clusters, frailty groups, subjects or rows.

    They are numbered in the order of their labels, so one seed draws the same ones however they are cut or sorted.
    """

    sample: Sample  # without the rows of weight 0
    codes: Array  # of each row
    copies: Array  # of each row's unit: a count stands for that many, except within a cluster or a frailty group

    @classmethod
    def of(cls, sample: Sample) -> "Units":
        sample = sample if sample.counts.all() else sample.take(sample.counts > 0)
        codes = np.arange(len(sample)) if sample.units is None else np.unique(sample.units, return_inverse=True)[1]
        return cls(sample, codes, sample.counts if sample.counts_are_copies else np.ones(len(sample)))

    @cached_property
    def _sizes(self) -> Array:
        return self.copies[np.unique(self.codes, return_index=True)[1]]

    @property
    def count(self) -> int:
        return round(self._sizes.sum())

    def resample(self, seed: int, number: int) -> Sample:
        sample, rng = self.sample, np.random.default_rng([seed, self.count, number])
        drawn = rng.multinomial(self.count, self._sizes / self._sizes.sum())[self.codes]
        plain = replace(sample, sampling=False, clusters=None, fitted_designs=sample.designs)
        if sample.frailty_groups is not None:
            # A group that is drawn twice is two groups, each with a frailty of its own.
            return plain.repeated(drawn, ("subjects", "frailty_groups"))
        return replace(plain, weights=drawn * (sample.counts / self.copies))


def resample_alike(subjects: Mapping[Fit, Array]) -> bool:
    """Whether one seed draws the same subjects for these fits, which have a code for the subject of each row."""
    tables = []
    for fit, codes in subjects.items():
        units = Units.of(fit.sample)
        tables.append(np.unique([codes[fit.sample.counts > 0], units.codes, units.copies], axis=1))
    return all(np.array_equal(each, tables[0]) for each in tables)


def _by_rows(units: Sequence[Units], seed: int, numbers: Array) -> list[list[Sample]]:
    return [[each.resample(seed, number) for number in numbers] for each in units]


def _from_the_model(fits: Sequence[Fit], templates: Sequence[Sample], seed: int, numbers: Array) -> list[list[Sample]]:
    return replicas(fits, templates, len(numbers), np.random.default_rng([seed, numbers[0]]))


def _fitted(fits: Sequence[Fit], parents: Sequence[Any], draw: Callable, numbers: Array) -> list[Replicates]:
    """`draw` gives each fit's resamples with those numbers."""
    return [
        Replicates.of(fit.specification, refit(fit.specification, samples, parent), without_events(fit))
        for fit, samples, parent in zip(fits, draw(numbers), parents, strict=True)
    ]


def resample(fits: Sequence[Fit], numbers: Array, method: str, seed: int, workers: Workers) -> list[Replicates]:
    """The replicates with these numbers: of one fit, or of each cause's on the same resamples."""
    check_choice("bootstrap method", method, ("rows", "parametric"))
    for fit in fits:
        RESAMPLING.require(fit, "A bootstrap")
    parents = [usual_peaks(fit, len(numbers)) for fit in fits]
    if method == "rows":
        rows = len(fits[0].sample)
        draw = partial(_by_rows, [Units.of(fit.sample) for fit in fits], seed)
    else:
        templates = [template(fit) for fit in fits]
        rows = len(templates[0])
        draw = partial(_from_the_model, fits, templates, own_seed(seed, templates[0].time))
    batches = [numbers[part] for part in row_chunks(len(numbers), batch_size(rows))]
    results = workers.map(
        _fitted, [(fits, parents, draw, each) for each in batches], list(map(len, batches)), "Bootstrap"
    )
    nothing = [Replicates.of(fit.specification, []) for fit in fits]
    return [joined(parts) for parts in zip(nothing, *results, strict=True)]


def bias_corrected(fit: Fit, replicates: Replicates) -> tuple[Array, str | None]:
    """2θ̂ − mean(θ̂*) over the converged replicates, with NaN where it means nothing, and the reason for that."""
    specification = fit.specification
    estimates = natural(specification, fit.vector)
    if fit.diagnosis.status != "converged":
        return estimates * np.nan, "the fit itself is not a regular maximum"
    if np.count_nonzero(~replicates.converged) > MOST_UNCONVERGED * len(replicates.status):
        return estimates * np.nan, f"over a fifth of the replicates did not converge ({tally(replicates.status)})"
    corrected = estimates - (natural(specification, replicates.vectors[replicates.converged]) - estimates).mean(axis=0)
    entries = [specification.layout.entries[index] for index in specification.layout.shown]
    valid = [
        not entry.parameter or bool(entry.parameter.allows(value))
        for entry, value in zip(entries, corrected, strict=True)
    ]
    outside = ", ".join(entry.name for entry, is_valid in zip(entries, valid, strict=True) if not is_valid)
    return np.where(valid, corrected, np.nan), f"it leaves the valid range of {outside}" if outside else None


def interval(fits: Sequence[Fit], draws: Array, estimates: Array, gradients: Array, alpha: float, method: str) -> Array:
    """Limits (2 × columns) from draws (replicates × columns). `gradients` are the columns' by the fits' points."""
    check_level(alpha)
    check_choice("interval method", method, ("percentile", "bca"))
    levels = np.array([[alpha / 2], [1 - alpha / 2]]) * np.ones(draws.shape[1])
    if method == "bca":
        # The acceleration comes from the empirical influence values, which need no refits, unlike the jackknife's.
        of_each = [influences(fit) for fit in fits]
        pulls, counts = np.hstack([each for each, _ in of_each]), of_each[0][1]
        with np.errstate(all="ignore"):
            influence = pulls @ gradients.T
            acceleration = np.nan_to_num(counts @ influence**3 / (6 * (counts @ influence**2) ** 1.5))
            known = np.count_nonzero(~np.isnan(draws), axis=0)
            below = ((draws < estimates) + (draws == estimates) / 2).sum(axis=0) / known
            bias = special.ndtri(np.where(np.isnan(estimates), np.nan, below))
            shifted = bias + special.ndtri(levels)
            levels = special.ndtr(bias + shifted / np.maximum(1 - acceleration * shifted, 0.0))
    return quantiles(draws, levels)


def parameter_limits(fit: Fit, replicates: Replicates, alpha: float, method: str) -> Array:
    """2 × parameters, on their natural scale. One that ran off in a replicate counts at the end of its range."""
    specification = fit.specification
    estimates = natural(specification, np.where(fit.unidentified, np.nan, fit.vector))
    # BCa needs each value's gradient only up to a positive factor, but the loglog link falls.
    signs = np.sign(natural(specification, np.ones_like(fit.point)) - natural(specification, np.zeros_like(fit.point)))
    gradients = signs[:, None] * fit.coordinates.jacobian(fit.point)[specification.layout.shown]
    limits = interval([fit], natural(specification, replicates.at_their_limits), estimates, gradients, alpha, method)
    if specification.family.threshold is not None:  # which a resample without the first failure can put beyond it
        column = list(fit.values()).index(THRESHOLD)
        limits[:, column] = np.minimum(limits[:, column], fit.sample.first_failure)
    is_known = are_alike(replicates.vectors, replicates.alternatives) & replicates.usable[:, None]
    return np.where((~is_known[:, specification.layout.shown]).mean(axis=0) > MOST_UNKNOWN, np.nan, limits)
