"""Extremes in a model with very many coefficients, as of a factor with hundreds of levels.

A step in all of them costs the cube of their number, yet they move together, along a few directions. Some follow the
other parameters along their ridges, and serve every cell. Two more are each cell's own. The rows' covariates along
those directions make a small model, in which the ends are found.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from nhsurv._types import Array
from nhsurv.inference.estimands.restricted import Restricted
from nhsurv.inference.profile._anchors import axes_of
from nhsurv.inference.profile._ascent import Solutions
from nhsurv.inference.profile._extremes import Extremes, Problems
from nhsurv.inference.profile._region import MappedRegion, Regions, most_unlike
from nhsurv.inference.profile.precision import Precision
from nhsurv.model.blocks import Block, row_chunks
from nhsurv.model.objective import Objective
from nhsurv.model.specification import Specification

_WIDE = 40  # columns of one formula, from which the small models are the quicker
_FOLLOWED = 3  # so many directions follow the other parameters at the estimate, and as many more far along the ridges
_STARTS = 2  # from the shared directions' map, for each end
_TRIED_ENDS = 40  # the most unlike come first, so if those starts add nothing to so many, the others go without
_AT_ONCE = 50  # cells, each of which holds a copy of the rows


def _wide_block(specification: Specification) -> int | None:
    """The number of a formula's block that has so many estimated coefficients."""
    layout = specification.layout
    widths = [
        0 if block.strata or not np.isnan(layout.held[span]).all() else len(block.columns)
        for block, span in zip(layout.blocks, layout.spans, strict=True)
    ]
    return int(np.argmax(widths)) if max(widths, default=0) >= _WIDE and not specification.accumulates else None


def has_very_many_coefficients(regions: Regions) -> bool:
    return len(regions.objective.samples) == 1 and _wide_block(regions.objective.specification) is not None


class _Subspaces:
    """Of one fit's region."""

    def __init__(self, whole: Regions, drop: float, precision: Precision) -> None:
        self._objective, self._drop, self._precision = whole.objective, drop, precision
        layout, self._number = whole.objective.specification.layout, _wide_block(whole.objective.specification) or 0
        self._span = layout.spans[self._number]
        self.is_wide = np.isin(layout.free, np.arange(self._span.start, self._span.stop))
        self._peaks = whole.peaks.x
        self._point = whole.points(self._peaks[:1], np.zeros(1, int))[0]
        axes = whole.peaks.axes[0]
        self._covariance = axes @ axes.T
        following = np.linalg.svd(self._covariance[np.ix_(self.is_wide, ~self.is_wide)], full_matrices=False)[0]
        self._shared = _orthonormal(np.hstack([self._peaks[:, self.is_wide].T, following[:, :_FOLLOWED]]))
        self._shared = _orthonormal(np.hstack([self._shared, self._corrections(whole)]))
        self.region, self.basis = self._mapped()

    def _mapped(self) -> tuple[MappedRegion, Array]:
        regions, bases = self.regions(self._shared[None], self._peaks)
        concerns = ~(np.abs(bases[0, self.is_wide]).sum(axis=0) > 0)
        return MappedRegion([(regions, slice(None))], concerns, self._drop, self._precision), bases

    def _corrections(self, whole: Regions) -> Array:
        """Newton's steps in the coefficients at the remotest anchors, where the first directions serve least well."""
        region, (basis,) = self._mapped()
        x = region.anchors.x[most_unlike(region.anchors, 1 + _FOLLOWED, np.inf)[1:]] @ basis.T
        if not len(x):
            return self._shared[:, :0]
        level = whole.level(x, np.zeros(len(x), int))
        axes = axes_of(level.hessian[:, self.is_wide][..., self.is_wide])
        return (axes @ axes.mT @ level.gradient[:, self.is_wide, None])[..., 0].T

    def for_cells(self, gradients: Array) -> Array:
        """The shared directions, then each cell's gradient and the way to Wald's ends: cells × coefficients × count."""
        own = np.nan_to_num(np.stack([gradients, gradients @ self._covariance], axis=2))[:, self.is_wide]
        return _orthonormal(np.dstack([np.tile(self._shared, (len(own), 1, 1)), own]))

    def regions(self, directions: Array, peaks: Array) -> tuple[Regions, Array]:
        """A small model's for each set of directions, and the bases that take its x to the whole model's."""
        whole, number, span = self._objective.specification, self._number, self._span
        names, size = tuple(f"(direction {index})" for index in range(directions.shape[2])), len(self._point)
        blocks = list(whole.blocks)
        blocks[number] = Block(blocks[number].target, names, names, {})
        small = whole.with_blocks(blocks)
        lifts = np.tile(np.delete(np.eye(size), np.s_[span.start + len(names) : span.stop], 1), (len(directions), 1, 1))
        lifts[:, span, span.start : span.start + len(names)] = directions
        bases = lifts[:, whole.layout.free[:, None], small.layout.free]
        samples = [
            [
                replace(group, designs=tuple(x @ own if i == number else x for i, x in enumerate(group.designs)))
                for group in self._objective.samples[0]
            ]
            for own in directions
        ]
        points = np.tile(
            np.delete(self._point, np.s_[span.start + len(names) : span.stop]), (len(peaks), len(bases), 1)
        )
        points[..., small.layout.free] = np.einsum("px,bxu->pbu", peaks, bases)
        owners = np.tile(np.arange(len(bases)), len(peaks))
        return Regions(Objective(small, samples), points.reshape(len(owners), -1), owners, self._precision), bases


def _orthonormal(columns: Array) -> Array:
    return np.linalg.qr(columns)[0]


_SUBSPACES: WeakKeyDictionary[Regions, dict[float, _Subspaces]] = WeakKeyDictionary()


class ExtremesInSubspaces(Extremes):
    """Its own region is that of the whole model, with no ridge traced."""

    @cached_property
    def _subspaces(self) -> _Subspaces:
        whole, drop = self.region.parts[0][0], self.region.drop
        assert isinstance(whole, Regions)
        known = _SUBSPACES.setdefault(whole, {})
        if drop not in known:
            known[drop] = _Subspaces(whole, drop, self.region.precision)
        return known[drop]

    @cached_property
    def _remote_gains(self) -> list[float]:
        """For each end so far, what the remote starts have added, as a share of its distance from the estimate."""
        return []

    def solve(self, problems: Problems, starts: Array | None = None, explore: bool = True) -> Solutions:
        none, gains = np.empty((len(problems), 0, self.region.anchors.x.shape[1])), self._remote_gains
        ends = self._in_own_subspaces(problems, none if starts is None else starts, explore)
        is_remote_needless = len(gains) >= _TRIED_ENDS and max(gains) < self.region.precision.ascent.tolerance
        if explore and not is_remote_needless:
            others = self._in_own_subspaces(problems, self._remote_starts(problems), explore=False)
            distances = ends.height - problems.signs * self.centre.value[problems.cells]
            gains += np.nan_to_num((others.height - ends.height) / distances).tolist()
            is_higher = others.height > ends.height
            ends[is_higher] = others[is_higher]
        return self._corrected(problems, ends)

    def _in_own_subspaces(self, problems: Problems, starts: Array, explore: bool) -> Solutions:
        estimate = self.region.anchors.x[0]
        ends = Solutions(np.full(len(problems), -np.inf), np.tile(estimate, (len(problems), 1)), np.ones(len(problems)))
        distinct = np.unique(problems.cells[explore | ~np.isnan(starts[..., 0]).all(axis=1)])
        for some in row_chunks(len(distinct), _AT_ONCE):
            cells, own = distinct[some], np.isin(problems.cells, distinct[some])
            directions = self._subspaces.for_cells(self.centre.gradient[cells])
            regions, bases = self._subspaces.regions(directions, estimate[None])
            region = replace(self.region, parts=[(regions, slice(None))], concerns=np.zeros(bases.shape[2], bool))
            local = replace(problems[own], cells=np.searchsorted(cells, problems.cells[own]))
            found = self._within(region, cells, bases).solve(local, starts[own] @ bases[local.cells], explore)
            ends[own] = replace(found, x=(bases[local.cells] @ found.x[..., None])[..., 0])
        return ends

    def _within(self, region: MappedRegion, cells: Array, bases: Array) -> Extremes:
        """There is a basis for each cell, or one for all."""
        own = Restricted(self.estimand.rough, cells, bases, np.arange(len(cells)) % len(bases))
        return Extremes(own, own.own_part(self.centre), region)

    def _remote_starts(self, problems: Problems) -> Array:
        """For each problem, the best anchors of the shared directions, or NaN. Those near the estimate are needless."""
        region, (basis,) = self._subspaces.region, self._subspaces.basis
        distinct, places = np.unique(problems.cells, return_inverse=True)
        numbers, chosen = self._within(region, distinct, basis[None]).promising(replace(problems, cells=places))
        order = np.argsort(numbers, kind="stable")
        numbers, chosen = numbers[order], chosen[order]
        ranks = np.arange(len(numbers)) - np.searchsorted(numbers, numbers)
        is_kept = (ranks < _STARTS) & ~region.anchors.near(np.zeros(1, int))[0, chosen]
        starts = np.full((len(problems), _STARTS, len(basis)), np.nan)
        starts[numbers[is_kept], ranks[is_kept]] = region.anchors.x[chosen[is_kept]] @ basis.T
        return starts
