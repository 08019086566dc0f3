"""The parameters of many strata, each stratum in a small region of its own.

Such a region has the stratum's baseline and the shared coefficients. The other strata enter by their profile
likelihood of the coefficients, which is quadratic when they are many. So the work grows as the number of strata.
"""

from collections.abc import Iterator
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.estimation.fit import Fit, ModelAtPoint
from nhsurv.inference.estimands.links import MANY_STRATA, Links
from nhsurv.inference.profile._region import Regions, rows_of
from nhsurv.inference.profile.precision import USUAL
from nhsurv.inference.profile.profiler import Profiler
from nhsurv.model.coordinates import Coordinates
from nhsurv.model.groups import Samples, batches, by_stratum
from nhsurv.model.objective import Objective
from nhsurv.search.summary_rows import summarise_patterns

_AT_ONCE = 25  # strata; the distances between their anchors take memory by the square of this
_FLAT = 1e-9  # a share of a stratum's greatest information, below which a direction has none


def are_profiled_apart(fit: Fit) -> bool:
    """A frailty may tie strata together, and so does a threshold, or a coefficient that the data do not bound."""
    layout = fit.layout
    held = layout.held[layout.baselines]
    are_alike = np.array_equal(held, held[[0] * len(held)], equal_nan=True)
    are_tied = (
        fit.specification.frailty or layout.threshold in layout.free or fit.unidentified[layout.coefficients].any()
    )
    return len(held) >= MANY_STRATA and are_alike and not are_tied


class _Stratum(Regions):
    """A batch of them, with the others' part of the log-likelihood added to each."""

    def __init__(self, objective: Objective, estimates: Array, total_information: Array) -> None:
        layout, owners = objective.specification.layout, np.arange(len(estimates))
        self._shared = np.flatnonzero(np.isin(layout.free, layout.coefficients))
        shared, own = layout.coefficients, np.setdiff1d(layout.free, layout.coefficients)
        _, gradient, hessian = objective(estimates, owners)
        mixed = hessian[:, shared[:, None], own]
        explained = mixed @ np.linalg.pinv(hessian[:, own[:, None], own], _FLAT, hermitian=True) @ mixed.mT
        self._slopes, self._centre = -gradient[:, shared], estimates[0, shared]
        self._curvatures = explained - hessian[:, shared[:, None], shared] - total_information
        super().__init__(objective, estimates, owners, USUAL)

    def _log_likelihood(self, x: Array, owners: Array, order: int) -> Jet:
        jet, shared = super()._log_likelihood(x, owners, order), self._shared
        move = x[:, shared] - self._centre
        bend = (self._curvatures[owners] @ move[..., None])[..., 0]
        jet.value[:] += np.vecdot(move, self._slopes[owners] + bend / 2)
        if order:
            jet.gradient[:, shared] += self._slopes[owners] + bend
            jet.hessian[:, shared[:, None], shared] += self._curvatures[owners]
        return jet


class _Strata:
    """A fit as one model without strata, which has a point and a sample for each."""

    def __init__(self, fit: Fit) -> None:
        specification, layout = fit.specification, fit.layout
        is_kept = [not block.strata for block in specification.blocks]
        shared = np.flatnonzero(np.repeat(is_kept, [len(block.columns) for block in specification.blocks]))
        self.positions = np.hstack([np.tile(shared, (len(layout.baselines), 1)), layout.baselines])
        plain = specification.with_blocks([block for block in specification.blocks if not block.strata])
        coordinates = Coordinates(plain, fit.coordinates.centre[shared], fit.coordinates.spread[shared])
        self.model = ModelAtPoint(coordinates, fit.point[self.positions[0]])
        samples: Samples = [
            [
                summarise_patterns(group.with_blocks(is_kept), USUAL.summary_rows, specification.family.cuts)
                for group in groups
            ]
            for groups in by_stratum(fit.specification, rows_of(fit))
        ]
        information = np.linalg.inv(fit.inverse_information[np.ix_(layout.coefficients, layout.coefficients)])
        self.batches = []
        for strata in batches({stratum: groups for stratum, groups in enumerate(samples) if groups}):
            for some in np.array_split(strata, -(-len(strata) // _AT_ONCE)):
                objective = Objective(plain.rebased, [samples[stratum] for stratum in some])
                self.batches.append((some, _Stratum(objective, fit.point[self.positions[some]], information)))


_STRATA: WeakKeyDictionary[Fit, _Strata] = WeakKeyDictionary()


def profilers(fit: Fit, links: Links) -> Iterator[tuple[Array, Profiler]]:
    """Some of the cells, and their profiler, until each cell has had one."""
    layout, left, centre = fit.layout, np.arange(links.shape[0]), links.at_estimates(1)
    inflation = links.space.inflation(centre.gradient)
    if are_profiled_apart(fit):
        if fit not in _STRATA:
            _STRATA[fit] = _Strata(fit)
        strata = _STRATA[fit]
        is_own = np.count_nonzero(links.weights[:, layout.baselines], axis=2) > 0  # cells × strata
        for some, regions in strata.batches:
            cells, owners = np.nonzero(is_own[:, some] & (is_own.sum(axis=1, keepdims=True) == 1))
            if not len(cells):
                continue
            positions = strata.positions[some[owners]]
            weights = links.weights[cells[:, None], positions]
            own = replace(links.combinations(cells), model=strata.model, weights=weights, regions=owners)
            x = fit.point[positions][:, strata.model.specification.layout.free]
            yield cells, Profiler(own, own.lanes(x, np.arange(len(cells)), 1), inflation[cells], regions=regions)
            left = np.setdiff1d(left, cells)
        links = links.combinations(left)
    if len(left):
        yield left, Profiler(links, centre[left], inflation[left])
