"""Few weighted rows that stand for many. None of them depends on the order in which the rows came."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.data.rows.sample import compact
from nhsurv.model.groups import Group, Samples, merge_ties, patterns, where

_WORTHWHILE = 1.5  # a group is reduced only if it has this many times the rows that would be left
_MIDDLE_LOGITS = 2.0  # bins are even in the logit of their share of the rows within this range, and wider outside
_ROWS_PER_POINT = 4  # a row with several times cannot be averaged, and a chosen row is noisier than an average
_NO_WIDTH = 1e-20  # a bin with less variance is one point


def in_order(group: Group, key: Array) -> Array:
    """The rows sorted by a key, with ties broken by the rest of what they hold."""
    order = np.argsort(key)
    is_new = np.diff(key[order], prepend=-np.inf) > 0
    if is_new.all():
        return order
    # Sorting by every column is slow. Rows that differ all but surely differ in one irrational mixture of them.
    columns = [*(each[:, None] for each in (*group.times, group.counts)), *group.designs]
    mixture = sum(
        each @ np.sin(np.sqrt(part + 2) * np.arange(1, each.shape[1] + 1)) for part, each in enumerate(columns)
    )
    fraction = (mixture - np.min(mixture)) / (2 * np.ptp(mixture) or 1.0)
    return order[np.argsort(np.cumsum(is_new) + fraction[order])]


def _cuts(size: int, weights: Array | None, bins: int) -> Array:
    """The first of the sorted rows in each bin. Bins narrow toward both ends, where single rows tell most."""
    total = size if weights is None else weights.sum()
    steps = np.linspace(-1, 1, bins - 1)[1:-1]
    shares = special.expit(_MIDDLE_LOGITS * steps + max(np.log(total) - _MIDDLE_LOGITS, 0) * steps**3)
    if weights is None:
        inner = (shares * size + 0.5).astype(int)
    else:
        inner = np.searchsorted(np.cumsum(weights), shares * total)
    return np.unique(np.concatenate([[0, 1, size - 1], np.minimum(inner, size - 1)]))


def _moments(group: Group, firsts: Array) -> tuple[Array, Array, Array, Array]:
    """Each bin's weight, and the mean, variance and third central moment of its log times."""
    times, lengths = group.times[0], np.diff(firsts, append=len(group))
    mass = lengths.astype(float) if group.weights is None else np.add.reduceat(group.weights, firsts)
    distance = np.repeat(times[firsts], lengths)
    np.subtract(times, distance, out=distance)
    term, raw = distance.copy() if group.weights is None else distance * group.weights, []
    for _ in range(3):
        raw.append(np.add.reduceat(term, firsts) / mass)
        term *= distance
    first, second, third = raw
    return mass, times[firsts] + first, second - first**2, third - 3 * first * second + 2 * first**3


def summarise(group: Group, size: int) -> Group:
    """At most `size` weighted rows with nearly the same likelihood, for a sorted group without covariates."""
    if len(group) <= size:
        return group
    if len(group.times) > 1:
        return thin(group, _ROWS_PER_POINT * size)
    mass, mean, variance, third = _moments(group, _cuts(len(group), group.weights, size // 2))
    # Two points per bin, which share its first three moments: Gauss's rule.
    wide = variance > _NO_WIDTH
    lean = third[wide] / (2 * variance[wide])
    gap = np.sqrt(variance[wide] + lean**2)
    below = mass[wide] * (1 + lean / gap) / 2
    points = np.concatenate([mean[~wide], mean[wide] + lean - gap, mean[wide] + lean + gap])
    weights = np.concatenate([mass[~wide], below, mass[wide] - below])
    order = np.argsort(points)
    return replace(group, times=(points[order],), weights=weights[order])


def summarise_patterns(group: Group, size: int, cuts: Sequence[float] = ()) -> Group:
    """`summarise` among the rows of each pattern of covariates, if there are few enough of those to gain by it.

    No row stands for times on both sides of one of the `cuts`, where the hazard jumps.
    """
    codes = patterns(group, len(group) // size) if len(group.times) == 1 and group.frailty is None else None
    if codes is None:
        return group
    if cuts:
        codes = compact(codes * (len(cuts) + 1) + np.searchsorted(np.log(cuts), group.times[0]))
    parts, examples = [], np.unique(codes, return_index=True)[1]
    for (own,) in (where([replace(group, designs=())], [codes == code]) for code in range(len(examples))):
        parts.append(summarise(merge_ties(own), size))
    rows = examples.repeat(list(map(len, parts)))
    summary = group.take(rows, np.concatenate([part.counts for part in parts]))
    return replace(summary, times=(np.concatenate([part.times[0] for part in parts]),))


def thin(group: Group, size: int) -> Group:
    """A systematic subsample along time, weighted to stand for the whole group."""
    if len(group) <= size:
        return group
    order = in_order(group, group.times[0])
    counts = group.counts[order]
    firsts = _cuts(len(group), counts, size)
    middles = (firsts + np.append(firsts[1:], len(group)) - 1) // 2
    return group.take(order[middles], np.add.reduceat(counts, firsts))


def reduced(samples: Samples, reduce: Callable[[Group, int], Group], size: int) -> Samples:
    """The samples at a smaller size, or the same object if that would save little."""
    if all(len(group) <= _WORTHWHILE * size for groups in samples for group in groups):
        return samples
    return [[reduce(group, size) for group in groups] for groups in samples]
