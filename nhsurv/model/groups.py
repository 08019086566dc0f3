"""Rows arranged for the likelihood: by kind, with ties merged, and summarised for the search."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.data.sample import EXACT, INTERVAL, LEFT, RIGHT, Sample
from nhsurv.model.coordinates import Coordinates


@dataclass(frozen=True, eq=False)
class Group:
    """Rows that share one formula. Stacked for several samples, every array gains a leading axis."""

    kind: int
    late: bool  # entered after time 0
    times: tuple[Array, ...]  # logs of the time, then of the upper bound and of the entry where they apply
    weights: Array | None
    designs: tuple[Array, ...] = ()

    def __len__(self) -> int:
        return self.times[0].shape[-1]

    @property
    def counts(self) -> Array:
        return np.ones(self.times[0].shape) if self.weights is None else self.weights

    @property
    def total(self) -> float:
        return float(len(self) if self.weights is None else self.weights.sum())

    def take(self, rows: Array, weights: Array | None) -> Group:
        times, designs = (tuple(array[rows] for array in arrays) for arrays in (self.times, self.designs))
        return Group(self.kind, self.late, times, weights, designs)


Samples = Sequence[Sequence[Group]]


def split(sample: Sample, informative: Array | bool = True) -> Iterator[tuple[Array, Group]]:
    """The rows of each kind, as a mask and a group without covariates. A row censored at its entry says nothing."""
    entered = np.False_ if sample.entry is None else sample.entry > 0
    for kind in (EXACT, RIGHT) if sample.is_right_censored else (EXACT, RIGHT, LEFT, INTERVAL):
        of_kind = (sample.kind == kind) & informative
        if kind == RIGHT:
            of_kind &= sample.time > (0 if sample.entry is None else sample.entry)
        for late in (False, True) if sample.entry is not None else (False,):
            rows = of_kind & (entered == late)
            if rows.any():
                columns = [sample.time, sample.upper if kind == INTERVAL else None, sample.entry if late else None]
                times = (column[rows] for column in columns if column is not None)
                weights = None if sample.weights is None else sample.weights[rows]
                yield rows, Group(kind, late, tuple(np.log(each, out=each) for each in times), weights)


def arrange(sample: Sample, coordinates: Coordinates) -> list[Group]:
    groups = []
    for rows, group in split(sample, True if sample.weights is None else sample.weights > 0):
        designs = tuple(coordinates.standardise(sample.designs, rows))
        groups.append(replace(group, designs=designs) if designs else merge_ties(group))
    return groups


def merge_ties(group: Group) -> Group:
    """Sort a group without covariates, and count equal rows once."""
    if group.weights is None and len(group.times) == 1:
        group = replace(group, times=(np.sort(group.times[0]),))
    else:
        order = np.lexsort(group.times[::-1])
        group = group.take(order, None if group.weights is None else group.weights[order])
    is_new = np.ones(len(group), dtype=bool)
    is_new[1:] = np.any([times[1:] != times[:-1] for times in group.times], axis=0)
    if np.count_nonzero(~is_new) <= len(group) // 1000:  # too few ties to pay for a copy
        return group
    firsts = np.flatnonzero(is_new)
    return group.take(firsts, np.add.reduceat(group.counts, firsts))


def _cuts(group: Group, bins: int) -> Array:
    """The first row of each bin. Bins narrow toward both ends, where single rows carry most information."""
    size, steps = len(group), np.linspace(-1, 1, bins - 1)[1:-1]
    shares = special.expit(2 * steps + max(np.log(group.total) - 2, 0) * steps**3)
    if group.weights is None:
        inner = (shares * size + 0.5).astype(int)
    else:
        inner = np.searchsorted(np.cumsum(group.weights), shares * group.total)
    return np.unique(np.concatenate([[0, 1, size - 1], np.minimum(inner, size - 1)]))


def summarise(group: Group, size: int) -> Group:
    """At most `size` weighted rows with nearly the same likelihood, for a sorted group without covariates."""
    if len(group) <= size:
        return group
    if len(group.times) > 1:
        return thin(group, 4 * size)
    # Two points per bin, which share its first three moments: Gauss's rule.
    firsts, times = _cuts(group, size // 2), group.times[0]
    lengths = np.diff(firsts, append=len(group))
    mass = lengths.astype(float) if group.weights is None else np.add.reduceat(group.weights, firsts)
    distance = np.repeat(times[firsts], lengths)
    np.subtract(times, distance, out=distance)
    term, raw = distance.copy() if group.weights is None else distance * group.weights, []
    for _ in range(3):
        raw.append(np.add.reduceat(term, firsts) / mass)
        term *= distance
    variance = raw[1] - raw[0] ** 2
    wide = variance > 1e-20
    mean, variance, third = (
        times[firsts] + raw[0],
        variance[wide],
        (raw[2] - 3 * raw[0] * raw[1] + 2 * raw[0] ** 3)[wide],
    )
    lean = third / (2 * variance)
    gap = np.sqrt(variance + lean**2)
    below = mass[wide] * (1 + lean / gap) / 2
    points = np.concatenate([mean[~wide], mean[wide] + lean - gap, mean[wide] + lean + gap])
    order = np.argsort(points)
    return replace(
        group, times=(points[order],), weights=np.concatenate([mass[~wide], below, mass[wide] - below])[order]
    )


def thin(group: Group, size: int) -> Group:
    """A systematic subsample along time, weighted to stand for the whole group."""
    if len(group) <= size:
        return group
    order = np.argsort(group.times[0])
    ordered = Group(group.kind, group.late, (group.times[0][order],), group.counts[order])
    firsts = _cuts(ordered, size)
    middles = (firsts + np.append(firsts[1:], len(group)) - 1) // 2
    return group.take(order[middles], np.add.reduceat(ordered.counts, firsts))


def reduced(samples: Samples, reduce: Callable[[Group, int], Group], size: int) -> Samples:
    """The samples at a smaller size, or the same object if that would save little."""
    if all(len(group) <= 1.5 * size for groups in samples for group in groups):
        return samples
    return [[reduce(group, size) for group in groups] for groups in samples]


def stack(versions: Sequence[Group]) -> Group:
    """One group from several samples. The shorter ones repeat their last row with weight 0."""
    first = versions[0]
    if len(versions) == 1:
        weights = None if first.weights is None else first.weights[None]
        return Group(
            first.kind,
            first.late,
            tuple(each[None] for each in first.times),
            weights,
            tuple(each[None] for each in first.designs),
        )
    lengths = np.array([len(version) for version in versions])[:, None]
    positions = np.arange(lengths.max())
    rows = np.cumsum(lengths)[:, None] - lengths + np.minimum(positions, lengths - 1)
    times = tuple(np.concatenate(each)[rows] for each in zip(*(version.times for version in versions), strict=True))
    designs = tuple(np.concatenate(each)[rows] for each in zip(*(version.designs for version in versions), strict=True))
    weights = np.concatenate([version.counts for version in versions])[rows] * (positions < lengths)
    return Group(first.kind, first.late, times, weights, designs)
