"""A quantity for some rows, as a function of the estimated parameters of one or more fits."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.distributions.law import Law
from nhsurv.estimation.fit import Fit
from nhsurv.inference.estimands._pairing import paired_covariance
from nhsurv.inference.quantities.cohort import Cohort
from nhsurv.inference.quantities.question import Question


@dataclass(frozen=True, eq=False)
class Space:
    """The estimated positions of some fits' points, side by side. An element of it is called x."""

    fits: tuple[Fit, ...]
    paired: Mapping[Fit, Array] = field(default_factory=dict)  # for fits that share subjects, each row's subject

    @cached_property
    def spans(self) -> dict[Fit, slice]:
        ends = np.cumsum([0, *(len(fit.specification.free) for fit in self.fits)]).tolist()
        return {fit: slice(*pair) for fit, pair in zip(self.fits, pairwise(ends), strict=True)}

    @cached_property
    def centre(self) -> Array:
        """The estimates."""
        return np.concatenate([fit.point[fit.specification.free] for fit in self.fits])

    @cached_property
    def positions(self) -> Array:
        """Where x lies among the fits' whole points, side by side."""
        firsts = np.cumsum([0, *(len(fit.point) for fit in self.fits)])
        return np.concatenate([first + fit.specification.free for first, fit in zip(firsts, self.fits, strict=False)])

    def __len__(self) -> int:
        return len(self.centre)

    def _side_by_side(self, matrix_of: Callable[[Fit], Array]) -> Array:
        return linalg.block_diag(*(matrix_of(fit)[np.ix_(*[fit.specification.free] * 2)] for fit in self.fits))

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
        return linalg.block_diag(*(fit.flat[fit.specification.free] for fit in self.fits))

    def inflation(self, gradients: Array) -> Array:
        """For functions with these gradients, the sandwich variance over the one that takes the model as true.

        A likelihood that is divided by it gives the sandwich interval in large samples. Where a function has no such
        variance, as at a limit, the mean ratio over all directions stands in: the design effect (Rao and Scott 1981).
        It is NaN for a function that rests on a single subject or cluster.
        """
        if not self.paired and all(fit.covariance_type == "nonrobust" for fit in self.fits):
            return np.ones(len(gradients))
        plain, rank = self.plain_covariance, len(self) - self.flat.shape[1]
        design_effect = np.trace(self.covariance @ np.linalg.pinv(plain, 1e-12, hermitian=True)) / rank if rank else 1.0
        ratios = np.vecdot(gradients @ self.covariance, gradients) / np.vecdot(gradients @ plain, gradients)
        ratios = np.where(np.isfinite(ratios) & (ratios > 0), ratios, design_effect)
        for fit, span in self.spans.items():
            if fit.covariance_type != "nonrobust":
                slopes = gradients[:, span] @ np.eye(len(fit.point))[fit.specification.layout.free]
                ratios[fit.rests_on_lone_units(slopes)] = np.nan
        return ratios

    def points(self, fit: Fit, x: Array) -> Array:
        return fit.points(x[:, self.spans[fit]])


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
        concerned = np.zeros(len(self.space), dtype=bool)
        for fit, cohort in zip(self.fits, self.cohorts, strict=True):
            specification, used = fit.specification, np.ones(len(fit.point), dtype=bool)
            for block, span, design in zip(specification.blocks, specification.spans, cohort.designs, strict=True):
                if block.strata:
                    used[span] = (design == 1).any(axis=0)
            concerned[self.space.spans[fit]] = used[specification.free]
        return concerned

    def laws(self, x: Array, rows: Array) -> list[Law]:
        """With links (len(x), rows). `rows` is one list for all of x, or has a list for each."""
        laws = [
            each.law(fit, self.space.points(fit, x), rows) for fit, each in zip(self.fits, self.cohorts, strict=True)
        ]
        zeros = np.zeros((len(x), rows.shape[-1]))
        return [Law(law.family, [link + zeros for link in law.links]) for law in laws]

    def table(self, x: Array, rows: Array, order: int) -> Jet:
        """len(x) × rows × times."""
        laws = [law[..., None] for law in self.laws(x, rows)]
        return self._by_parameters(self.query.rows(rows).unbounded(laws, order), rows)

    def lanes(self, x: Array, rows: Array, columns: Array, order: int) -> Jet:
        """Lanes × rows, where each lane has its own x and time. `rows` has a list for each lane, or one for all."""
        shape = len(x), rows.shape[1]
        laws = [Law(law.family, [link.reshape(-1, 1) for link in law.links]) for law in self.laws(x, rows)]
        query = self.query.cells(np.broadcast_to(rows, shape).ravel(), columns.repeat(shape[1]))
        return self._by_parameters(query.unbounded(laws, order).reshape(-1, rows.size, 1), rows.ravel()).reshape(*shape)

    def _by_parameters(self, jet: Jet, rows: Array) -> Jet:
        if not jet.order:
            return jet
        slopes = [self._slopes(fit, each, rows) for fit, each in zip(self.fits, self.cohorts, strict=True)]
        return jet.pulled_back(np.concatenate(slopes, axis=1))

    def _slopes(self, fit: Fit, cohort: Cohort, rows: Array) -> Array:
        """d(link)/dx, as rows × links × x. The links are linear in x."""
        specification = fit.rebased
        moving = np.eye(len(specification.slots.parameters))
        if cohort.frailties is not None:
            moving[-1] = 0.0
        designs = fit.coordinates.standardise(cohort.designs, rows)
        by_point = specification.chain(list(moving[..., None] + np.zeros(len(rows))), designs)
        slopes = np.zeros((len(rows), len(moving), len(self.space)))
        slopes[..., self.space.spans[fit]] = np.swapaxes(by_point[..., specification.free], 0, 1)
        return slopes
