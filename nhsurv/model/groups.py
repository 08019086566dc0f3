"""Rows arranged for the likelihood: by form, with ties merged."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT, INTERVAL, LEFT, RIGHT, Sample
from nhsurv.data.rows.subjects import Subjects
from nhsurv.model.coordinates import Coordinates
from nhsurv.model.specification import Frailty, Specification

# Below this relative width, H at the two ends of an interval cancels, and the density is integrated instead.
_NARROW = 1e-4
_GAUSS_NODES = (0.5 - 0.5 / np.sqrt(3), 0.5 + 0.5 / np.sqrt(3))

_MOST_PATTERNS = 100  # distinct rows of covariates, among which equal rows are looked for

# A further kind of group: events that contribute their log h alone.
HAZARD = -2


class Form(NamedTuple):
    """What decides a row's formula."""

    kind: int
    late: bool
    extras: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class History:
    """The spells that rows have lived through, under cumulative exposure. All the rows of a sample share one table."""

    starts: Array  # by subject and then by time. A first spell is taken to have held from time 0
    designs: tuple[Array, ...]
    ranges: Array  # for each row, its subject's first spell and the one after its own


@dataclass(frozen=True, eq=False)
class Group:
    """Rows that share one formula. Stacked for several samples, every array gains a leading axis.

    Each of the `extras` names a column that is a time, so that a change of unit shifts all columns alike:

    - "width": the length of a narrow interval. Its two bounds are then replaced by the nodes of Gauss's rule.
    - "limit": the right truncation.
    - "background": the reciprocal of the population's hazard.
    - "length": that of an interval with a background, over which the population's hazard acts.

    The rows of one of the `distances` have its two constants instead.
    """

    kind: int
    late: bool  # entered after time 0
    times: tuple[Array, ...]  # logs of the time, then of the upper bound, the extras and the entry where they apply
    weights: Array | None
    designs: tuple[Array, ...] = ()
    extras: tuple[str, ...] = ()
    frailty: Array | None = None  # the code of each row's frailty group. Without it the rows are independent
    continues: Array | None = None  # with a frailty: whether the entry continues an earlier spell
    history: History | None = None  # with it, the designs are those of each row's last spell

    @property
    def form(self) -> Form:
        return Form(self.kind, self.late, self.extras)

    @property
    def bounds(self) -> tuple[Array, ...]:
        """The log time, and for an interval that of its upper end."""
        return self.times[: 2 if self.kind == INTERVAL else 1]

    @property
    def clock_columns(self) -> tuple[int, ...]:
        """The positions of the `times` that are moments of a life: the bounds and the entry."""
        return (*range(len(self.bounds)), *[len(self.times) - 1] * self.late)

    def extra(self, name: str) -> Array:
        return self.times[len(self.bounds) + self.extras.index(name)]

    def __len__(self) -> int:
        return self.times[0].shape[-1]

    @property
    def counts(self) -> Array:
        return np.ones(self.times[0].shape) if self.weights is None else self.weights

    @property
    def total(self) -> float:
        return float(len(self) if self.weights is None else self.weights.sum())

    def with_blocks(self, is_kept: Sequence[bool]) -> Group:
        """With the designs of only some of the model's blocks."""
        history = self.history and replace(self.history, designs=tuple(compress(self.history.designs, is_kept)))
        return replace(self, designs=tuple(compress(self.designs, is_kept)), history=history)

    def rows(self, rows: Array) -> Group:
        """Some of them, with their own weights."""
        return self.take(rows, None if self.weights is None else self.weights[rows])

    def take(self, rows: Array, weights: Array | None) -> Group:
        times, designs = (tuple(array[rows] for array in arrays) for arrays in (self.times, self.designs))
        frailty, continues = (None if each is None else each[rows] for each in (self.frailty, self.continues))
        history = self.history and replace(self.history, ranges=self.history.ranges[rows])
        return Group(self.kind, self.late, times, weights, designs, self.extras, frailty, continues, history)


Samples = Sequence[Sequence[Group]]


def batches(samples: Mapping[int, Sequence[Group]], most: float = np.inf) -> list[list[int]]:
    """The keys of the samples that have the same forms of row, and so can be evaluated together, so many at most."""
    alike = defaultdict(list)
    for key, groups in samples.items():
        alike[tuple(group.form for group in groups)].append(key)
    return [part.tolist() for keys in alike.values() for part in np.array_split(keys, np.ceil(len(keys) / most) or 1)]


def count_events(groups: Sequence[Group]) -> float:
    return sum(group.total for group in groups if group.kind != RIGHT)


def _features(sample: Sample, kind: int) -> dict[str, Array]:
    """The further columns that rows of this kind may need, and the rows that need each."""
    features = {}
    if kind == INTERVAL and sample.upper is not None:
        is_narrow = sample.upper - sample.time < _NARROW * sample.time
        features["width"] = is_narrow if sample.background is None else is_narrow & (sample.background == 0)
    if sample.right_truncation is not None:
        features["limit"] = np.isfinite(sample.right_truncation)
    if kind != RIGHT and sample.background is not None:
        features["background"] = sample.background > 0
    if sample.entry is not None:
        features["entry"] = sample.entry > 0
    return features


def _log_times(sample: Sample, kind: int, rows: Array, needed: Sequence[str]) -> tuple[Array, ...]:
    def of(column: Array | None) -> Array:
        assert column is not None
        return column[rows]

    columns = [of(sample.time), of(sample.upper)] if kind == INTERVAL else [of(sample.time)]
    if "width" in needed:
        width = columns[1] - columns[0]
        columns = [*(columns[0] + node * width for node in _GAUSS_NODES), width]
    if "limit" in needed:
        columns.append(of(sample.right_truncation))
    if "background" in needed:
        columns.append(1 / of(sample.background))
    if "length" in needed:
        lower, upper = sample.bounds()
        columns.append(of(upper) - of(lower))
    if "entry" in needed:
        columns.append(of(sample.entry))
    return tuple(np.log(each, out=each) for each in columns)


def split(sample: Sample, informative: Array | bool = True) -> Iterator[tuple[Array, Group]]:
    """The rows of each form, as a mask and a group without covariates. A row censored at its entry says nothing."""
    for kind in (EXACT, RIGHT) if sample.is_right_censored else (EXACT, RIGHT, LEFT, INTERVAL):
        of_kind = (sample.kind == kind) & informative
        if kind == RIGHT:
            of_kind &= sample.time > (0 if sample.entry is None else sample.entry)
        features = _features(sample, kind)
        for flags in product((False, True), repeat=len(features)):
            rows = of_kind
            for applies, flag in zip(features.values(), flags, strict=True):
                rows = rows & (applies == flag)
            if rows.any():
                needed = list(compress(features, flags))
                if "background" in needed and kind != EXACT:
                    needed.append("length")
                extras = tuple(name for name in needed if name != "entry")
                weights = None if sample.weights is None else sample.weights[rows]
                yield rows, Group(kind, "entry" in needed, _log_times(sample, kind, rows, needed), weights, (), extras)


def continuing(sample: Sample, frailty: Frailty) -> Array:
    """Whether each row's entry continues an earlier spell of its frailty group, and so is no truncation."""
    return ~sample.first_spells | frailty.recurrent


def with_histories(sample: Sample) -> Iterator[tuple[Array, Group]]:
    """A subject's spells up to each event as one row, by form, with the positions of the spells that close them."""
    order, (rows, closing) = Subjects(sample).in_order, Subjects(sample).stretches()
    is_first, last = sample.first_spells[order], np.argsort(order)[closing]
    ranges = np.column_stack([np.flatnonzero(is_first)[np.cumsum(is_first) - 1][last], last + 1])
    starts, designs = sample.entries[order] * ~is_first, tuple(design[order] for design in sample.designs)
    for mask, group in split(rows, rows.counts > 0):
        own = tuple(design[mask] for design in rows.designs)
        yield closing[mask], replace(group, designs=own, history=History(starts, designs, ranges[mask]))


def arrange(sample: Sample, coordinates: Coordinates) -> list[Group]:
    if coordinates.specification.accumulates and sample.subjects is not None:
        standardised = replace(sample, designs=tuple(coordinates.standardise(sample.designs)))
        return [group for _, group in with_histories(standardised)]
    groups, frailty = [], coordinates.specification.frailty
    for rows, group in split(sample, True if sample.weights is None else sample.weights > 0):
        group = replace(group, designs=tuple(coordinates.standardise(sample.designs, rows)))
        if frailty and sample.frailty_groups is not None:
            group = replace(group, frailty=sample.frailty_groups[rows], continues=continuing(sample, frailty)[rows])
        groups.append(group if frailty else merge_ties(group))
    return groups


def where(groups: Sequence[Group], masks: Sequence[Array]) -> list[Group]:
    """Some rows of each group, less the groups that are left with none."""
    return [group.rows(mask) for group, mask in zip(groups, masks, strict=True) if mask.any()]


def by_stratum(
    specification: Specification, groups: Sequence[Group], chosen: Array | None = None
) -> list[Sequence[Group]]:
    """The rows of each stratum, or of the chosen ones. A model without strata has one."""
    if not specification.strata:
        return [groups]
    block = next(index for index, each in enumerate(specification.blocks) if each.strata)
    levels = range(len(specification.layout.baselines)) if chosen is None else chosen
    return [where(groups, [group.designs[block][:, level] > 0 for group in groups]) for level in levels]


def named_strata(specification: Specification, groups: Sequence[Group]) -> dict[str, Sequence[Group]]:
    """The rows of each stratum, by its title. A model without strata has none."""
    if specification.strata is None:
        return {}
    return dict(zip(specification.strata.titles(), by_stratum(specification, groups), strict=True))


def patterns(group: Group, most: int) -> Array | None:
    """A code for each row's covariates, or None if there are more than so many distinct rows of them."""
    columns = [column for design in group.designs for column in design.T]
    if any(len(np.unique(column[: 2 * most + 1])) > most for column in reversed(columns)):  # spares sorting them all
        return None
    codes = np.zeros(len(group), dtype=int)
    for column in columns:
        values, own = np.unique(column, return_inverse=True)
        distinct, codes = np.unique(codes * len(values) + own, return_inverse=True)
        if len(distinct) > most:
            return None
    return codes


def merge_ties(group: Group) -> Group:
    """Sort the rows, and count equal ones once. With many distinct rows of covariates, it is not worth trying."""
    if group.history is not None:
        return group
    codes = patterns(group, min(len(group) // 2, _MOST_PATTERNS)) if group.designs else None
    if group.designs and codes is None:
        return group
    if group.weights is None and len(group.times) == 1 and codes is None:
        group = replace(group, times=(np.sort(group.times[0]),))
        keys = list(group.times)
    else:
        keys = [*group.times[::-1], *([] if codes is None else [codes])]
        order = np.lexsort(keys)
        group, keys = group.rows(order), [key[order] for key in keys]
    is_new = np.ones(len(group), dtype=bool)
    is_new[1:] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    if np.count_nonzero(~is_new) <= len(group) // 1000:  # too few ties to pay for a copy
        return group
    firsts = np.flatnonzero(is_new)
    return group.take(firsts, np.add.reduceat(group.counts, firsts))


def stack(versions: Sequence[Group]) -> Group:
    """One group from several samples. The shorter ones repeat their last row with weight 0."""
    first = versions[0]
    if len(versions) == 1:
        weights = None if first.weights is None else first.weights[None]
        times, designs = (tuple(each[None] for each in arrays) for arrays in (first.times, first.designs))
        return Group(first.kind, first.late, times, weights, designs, first.extras)
    lengths = np.array([len(version) for version in versions])[:, None]
    positions = np.arange(lengths.max())
    rows = np.cumsum(lengths)[:, None] - lengths + np.minimum(positions, lengths - 1)
    times = tuple(np.concatenate(each)[rows] for each in zip(*(version.times for version in versions), strict=True))
    designs = tuple(np.concatenate(each)[rows] for each in zip(*(version.designs for version in versions), strict=True))
    weights = np.concatenate([version.counts for version in versions])[rows] * (positions < lengths)
    return Group(first.kind, first.late, times, weights, designs, first.extras)
