"""A quantity for some rows, as a function of the estimated parameters of one or more fits."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import linalg

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.distributions.law import Law
from nhsurv.estimation.fit import Fit
from nhsurv.inference.estimands._pairing import paired_covariance
from nhsurv.inference.estimands.group_frailties import GroupFrailties
from nhsurv.inference.quantities.cohort import Cohort
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.question import Question, chunks
from nhsurv.model.groups import continuing

_LEAST_INFLATION = 1e-10  # leaves a region that rounding does not blur


@dataclass(frozen=True, eq=False)
class Space:
    """The estimated positions of some fits' points, side by side, and then any scores. An element is called x."""

    fits: tuple[Fit, ...]
    paired: Mapping[Fit, Array] = field(default_factory=dict)  # for fits that share subjects, each row's subject
    frailties: Mapping[Fit, GroupFrailties] = field(default_factory=dict)  # for fits whose groups are asked about

    @cached_property
    def spans(self) -> dict[Fit, slice]:
        ends = np.cumsum([0, *(len(fit.layout.free) for fit in self.fits)]).tolist()
        return {fit: slice(*pair) for fit, pair in zip(self.fits, pairwise(ends), strict=True)}

    @property
    def scores(self) -> int:
        """How many standard normal coordinates x ends with."""
        return sum(each.count for each in self.frailties.values())

    @cached_property
    def first_scores(self) -> dict[Fit, int]:
        firsts = np.cumsum([len(self.positions), *(each.count for each in self.frailties.values())])
        return dict(zip(self.frailties, firsts.tolist(), strict=False))

    @cached_property
    def centre(self) -> Array:
        """The estimates."""
        return np.concatenate([*(fit.point[fit.layout.free] for fit in self.fits), np.zeros(self.scores)])

    @cached_property
    def positions(self) -> Array:
        """Where x, without the scores, lies among the fits' whole points, side by side."""
        firsts = np.cumsum([0, *(len(fit.point) for fit in self.fits)])
        return np.concatenate([first + fit.layout.free for first, fit in zip(firsts, self.fits, strict=False)])

    def __len__(self) -> int:
        return len(self.centre)

    def _side_by_side(self, matrix_of: Callable[[Fit], Array]) -> Array:
        blocks = (matrix_of(fit)[np.ix_(*[fit.layout.free] * 2)] for fit in self.fits)
        return linalg.block_diag(*blocks, np.eye(self.scores))

    @cached_property
    def covariance(self) -> Array:
        covariance = self._side_by_side(lambda fit: fit.point_covariance)
        if self.paired:
            positions = np.r_[tuple(self.spans[fit] for fit in self.paired)]
            covariance[np.ix_(positions, positions)] = paired_covariance(self.paired)
        return covariance

    @cached_property
    def plain_covariance(self) -> Array:
        """That which takes the model as true."""
        return self._side_by_side(lambda fit: fit.inverse_information)

    @cached_property
    def flat(self) -> Array:
        """The unidentified directions, as columns."""
        return linalg.block_diag(*(fit.flat[fit.layout.free] for fit in self.fits), np.empty((self.scores, 0)))

    def inflation(self, gradients: Array) -> Array:
        """For functions with these gradients, the sandwich variance over the one that takes the model as true.

        A likelihood that is divided by it gives the sandwich interval in large samples. Where a function has no such
        variance, as at a limit, the mean ratio over all directions stands in: the design effect (Rao and Scott 1981).
        It is NaN for a function that rests on a single subject or cluster.
        """
        if not self.paired and all(fit.covariance_type == "nonrobust" for fit in self.fits):
            return np.ones(len(gradients))
        plain, rank = self.plain_covariance, len(self) - self.flat.shape[1]
        if np.isnan(plain).any():  # a penalised fit has no errors
            return np.full(len(gradients), np.nan)
        design_effect = np.trace(self.covariance @ np.linalg.pinv(plain, 1e-12, hermitian=True)) / rank if rank else 1.0
        ratios = np.vecdot(gradients @ self.covariance, gradients) / np.vecdot(gradients @ plain, gradients)
        if self.paired:  # two fits may err exactly alike
            ratios = np.maximum(ratios, _LEAST_INFLATION)
        ratios = np.where(np.isfinite(ratios) & (ratios > 0), ratios, design_effect)
        for fit, span in self.spans.items():
            if fit.covariance_type != "nonrobust":
                slopes = gradients[:, span] @ np.eye(len(fit.point))[fit.layout.free]
                ratios[fit.rests_on_lone_units(slopes)] = np.nan
        return ratios

    def points(self, fit: Fit, x: Array) -> Array:
        return fit.points(x[:, self.spans[fit]])

    def coordinate(self, x: Array, places: Array, order: int) -> Jet:
        """Of each row of x, the one in that place."""
        jet, lanes = Jet.zeros((len(x),), len(self), order), np.arange(len(x))
        jet.value[:] = x[lanes, places]
        if order:
            jet.gradient[lanes, places] = 1.0
        return jet


@dataclass(frozen=True, eq=False)
class Term(Question[Fit]):
    """A question as a function of x."""

    space: Space

    @property
    def times(self) -> int:
        return self.query.points

    def of(self, which: str, at: Array | None = None) -> Term:
        return replace(self, query=self.query.of(which, at))

    def concerns(self) -> Array:
        """For each position of x, whether it belongs to these fits, and to no stratum or one that has some row."""
        concerned = np.arange(len(self.space)) >= len(self.space.positions)
        for fit, cohort in zip(self.fits, self.cohorts, strict=True):
            layout, used = fit.layout, np.ones(len(fit.point), dtype=bool)
            for block, span, design in zip(layout.blocks, layout.spans, cohort.designs, strict=True):
                if block.strata:
                    used[span] = (design == 1).any(axis=0)
            concerned[self.space.spans[fit]] = used[layout.free]
        return concerned

    def strata(self) -> Array:
        """Each row's; −1 without strata, and where a row has another under each law."""
        by_law = [
            next(
                (x.argmax(axis=1) for block, x in zip(fit.layout.blocks, rows.designs, strict=True) if block.strata), -1
            )
            for fit, rows in zip(self.fits, self.cohorts, strict=True)
        ]
        first, *others = np.broadcast_arrays(*by_law, np.zeros(len(self)))[:-1]
        return np.where(np.all([first == each for each in others], axis=0), first, -1)

    def laws(self, x: Array, rows: Array) -> list[Law]:
        """With links (len(x), rows). `rows` is one list for all of x, or has a list for each."""
        return self._laws(x, rows, self._frailty_shifts(x, rows, 0))

    def _laws(self, x: Array, rows: Array, shifts: Mapping[int, Jet]) -> list[Law]:
        laws, zeros = [], np.zeros((len(x), rows.shape[-1]))
        for place, (fit, cohort) in enumerate(zip(self.fits, self.cohorts, strict=True)):
            law = cohort.law(fit, self.space.points(fit, x), rows)
            links = [link + zeros for link in law.links]
            if place in shifts:
                links[-1] += shifts[place].value
            laws.append(Law(law.family, links))
        return laws

    def table(self, x: Array, rows: Array, order: int) -> Jet:
        """len(x) × rows × times."""
        shifts = self._frailty_shifts(x, rows, order)
        laws = [law[..., None] for law in self._laws(x, rows, shifts)]
        return self._by_parameters(self.query.rows(rows).unbounded(laws, order), rows, shifts)

    def lanes(self, x: Array, rows: Array, columns: Array, order: int, bases: Array | None = None) -> Jet:
        """Lanes × rows, where each lane has its own x and time. `rows` has a list for each lane, or one for all.

        With `bases`, one for each lane and row, the derivatives are along their columns.
        """
        shape, shifts = (len(x), rows.shape[1]), self._frailty_shifts(x, rows, order)
        laws = [Law(law.family, [link.reshape(-1, 1) for link in law.links]) for law in self._laws(x, rows, shifts)]
        query = self.query.cells(np.broadcast_to(rows, shape).ravel(), columns.repeat(shape[1]))
        jet = query.unbounded(laws, order).reshape(-1, rows.size, 1)
        return self._by_parameters(jet, rows.ravel(), shifts, bases).reshape(*shape)

    def _frailty_shifts(self, x: Array, rows: Array, order: int) -> dict[int, Jet]:
        """By the place of each cohort that has groups: the rows' log frailties less their estimates, len(x) × rows."""
        shifts = {}
        for place, (fit, cohort) in enumerate(zip(self.fits, self.cohorts, strict=True)):
            if cohort.groups is not None:
                count = len(self.space.frailties[fit].columns)
                keys = np.arange(len(x))[:, None] * count + cohort.groups[rows]
                distinct, codes = np.unique(keys, return_inverse=True)
                lanes, groups = np.divmod(distinct, count)
                shifts[place] = _frailty_shift(self.space, fit, x[lanes], groups, order)[codes.reshape(keys.shape)]
        return shifts

    def _by_parameters(self, jet: Jet, rows: Array, shifts: Mapping[int, Jet], bases: Array | None = None) -> Jet:
        if not jet.order:
            return jet
        own = [self._slopes(fit, each, rows) for fit, each in zip(self.fits, self.cohorts, strict=True)]
        slopes, last_links = np.concatenate(own, axis=1), np.cumsum([each.shape[1] for each in own]) - 1
        if not shifts:
            return jet.pulled_back(slopes if bases is None else slopes @ bases)
        # A group's frailty is the last link of its law, and the only one that is not linear in x.
        by_link = {last_links[place]: shift.reshape(*jet.value.shape[:2]) for place, shift in shifts.items()}
        slopes = np.repeat(slopes[None], len(jet.value), axis=0)
        for link, shift in by_link.items():
            slopes[:, :, link] = shift.gradient
        result = jet.pulled_back(slopes)
        for link, shift in by_link.items() if jet.order == 2 else ():
            result.hessian[...] += jet.gradient[..., link, None, None] * shift.hessian[:, :, None]
        return result

    def _slopes(self, fit: Fit, cohort: Cohort, rows: Array) -> Array:
        """d(link)/dx, as rows × links × x."""
        specification = fit.rebased
        moving = np.eye(len(specification.slots.parameters))
        if cohort.frailties is not None:
            moving[-1] = 0.0
        designs = fit.coordinates.standardise(cohort.designs, rows)
        by_point = specification.layout.chain(list(moving[..., None] + np.zeros(len(rows))), designs)
        slopes = np.zeros((len(rows), len(moving), len(self.space)))
        slopes[..., self.space.spans[fit]] = np.swapaxes(by_point[..., specification.layout.free], 0, 1)
        return slopes


def _exposures(space: Space, fit: Fit, x: Array, groups: Array, order: int) -> Jet:
    """For each x and its group, the sum of H over that group's fitted rows at a frailty of 1."""
    sample, frailty = fit.sample, fit.specification.frailty
    assert frailty is not None
    cohort = Cohort(sample.designs, pd.RangeIndex(len(sample)), frailties=np.ones(len(sample)))
    query = Query("cumhazard", sample.time[:, None], (sample.entries * continuing(sample, frailty))[:, None], True)
    term, total = Term([fit], [cohort], query, space), Jet.zeros((len(x),), len(space), order)
    rows, owners = space.frailties[fit].members(groups)
    for part in chunks(len(rows), 1 + len(space) ** order // 4):
        met = term.lanes(x[owners[part]], rows[part, None], np.zeros_like(rows[part]), order)[:, 0].exp()
        firsts = np.flatnonzero(np.diff(owners[part], prepend=-1))
        for whole, each in zip(total.parts, met.times(sample.counts[rows[part]]).parts, strict=True):
            whole[owners[part][firsts]] += np.add.reduceat(each, firsts)
    return total


def _frailty_shift(space: Space, fit: Fit, x: Array, groups: Array, order: int) -> Jet:
    """For each x and its group, the log frailty less its estimate."""
    frailties = space.frailties[fit]
    if len(fit.point) - 1 in fit.layout.free:
        log_variance = space.coordinate(x, np.full(len(x), space.spans[fit].stop - 1), order)
    else:
        log_variance = Jet.zeros((len(x),), len(space), order).plus(fit.log_frailty_variance)
    score = space.coordinate(x, space.first_scores[fit] + frailties.columns[groups], order)
    moved = frailties.log_frailties(groups, log_variance, _exposures(space, fit, x, groups, order), score)
    return moved.plus(-frailties.at_estimates[groups])
