"""Profiles with many strata: what concerns one stratum alone is found in a small region of its own.

Such a region has the stratum's baseline and the shared coefficients. The other strata enter by their profile
likelihood of the coefficients, which is quadratic when they are many. So the work grows as the number of strata.
A contrast between two of very many strata has such a region too.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.estimation.fit import Fit, ModelAtPoint
from nhsurv.inference.estimands.estimand import Estimand
from nhsurv.inference.estimands.links import MANY_STRATA, Links
from nhsurv.inference.estimands.restricted import Restricted
from nhsurv.inference.profile._region import AT_ONCE, Regions, rows_of
from nhsurv.inference.profile.precision import USUAL, Precision
from nhsurv.inference.profile.profiler import Profiler
from nhsurv.model.blocks import strata_block
from nhsurv.model.coordinates import Coordinates
from nhsurv.model.groups import Group, Samples, batches, by_stratum, count_events, where
from nhsurv.model.objective import Objective
from nhsurv.model.specification import Specification
from nhsurv.search.summary_rows import summarise_patterns

_VERY_MANY = 30  # strata. One is then so small a part that its region serves for coefficients and contrasts too
_LEADING = 4  # of very many strata, those whose ridges are traced for an estimand that ties them together
_FLAT = 1e-9  # a share of a stratum's greatest information, below which a direction has none


def _are_independent(fit: Fit) -> bool:
    """A frailty may tie strata together, and so does a threshold, or a coefficient that the data do not bound."""
    layout = fit.layout
    held = layout.held[layout.baselines]
    are_alike = np.array_equal(held, held[[0] * len(held)], equal_nan=True)
    are_tied = (
        fit.specification.frailty or layout.threshold in layout.free or fit.unidentified[layout.coefficients].any()
    )
    return are_alike and not are_tied


def _information(fit: Fit) -> Array:
    """On the coefficients, with every baseline profiled out."""
    return np.linalg.inv(fit.inverse_information[np.ix_(*[fit.layout.coefficients] * 2)])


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
        self.largest = int(np.argmax(list(map(count_events, samples))))
        information, self.batches = _information(fit), []
        for some in batches({stratum: groups for stratum, groups in enumerate(samples) if groups}, AT_ONCE):
            objective = Objective(plain.rebased, [samples[stratum] for stratum in some])
            self.batches.append((np.array(some), _Stratum(objective, fit.point[self.positions[some]], information)))


_STRATA: WeakKeyDictionary[Fit, _Strata] = WeakKeyDictionary()


def _in_strata(estimand: Estimand, cells: Array, strata: _Strata, some: Array, owners: Array) -> tuple[Estimand, Array]:
    """Those cells as functions of the x of their owners, which are among some strata; and that x at the estimates."""
    (fit,), positions = estimand.space.fits, strata.positions[some]
    estimated = positions[:, strata.model.layout.free]
    if isinstance(estimand, Links):  # the small model spares it the whole one's Jacobian
        weights = estimand.weights[cells[:, None], positions[owners]]
        own = replace(estimand.combinations(cells), model=strata.model, weights=weights, regions=owners)
        return own, fit.point[estimated[owners]]
    bases = 1.0 * (fit.layout.free[:, None] == estimated[:, None])
    return Restricted(estimand, cells, bases, owners), fit.point[estimated[owners]]


def _with_only(fit: Fit, chosen: Array) -> tuple[Specification, Array, list[Group]]:
    """The model of some strata, where its point lies in the fit's, and its rows."""
    whole, strata, layout = fit.specification, fit.specification.strata, fit.layout
    assert strata is not None
    labels = replace(strata, levels=tuple(strata.levels[each] for each in chosen))
    model = whole.with_blocks([strata_block(each.target, labels) if each.strata else each for each in whole.blocks])
    columns = [chosen if each.strata else np.arange(len(each.columns)) for each in whole.blocks]
    in_blocks = [span.start + own for span, own in zip(layout.spans, columns, strict=True)]
    indicators = next(number for number, each in enumerate(whole.blocks) if each.strata)
    groups = rows_of(fit)
    groups = where(groups, [np.count_nonzero(each.designs[indicators][:, chosen], axis=1) > 0 for each in groups])
    rows = [replace(each, designs=tuple(map(partial(np.take, axis=1), each.designs, columns))) for each in groups]
    return model, np.r_[*in_blocks, layout.first_slot : len(fit.point)], rows


def _in_few_strata(estimand: Estimand, chosen: Array, inflation: Array, precision: Precision) -> Profiler:
    """Of an estimand that ties only those strata together, as a contrast of two does."""
    (fit,) = estimand.space.fits
    model, positions, groups = _with_only(fit, chosen)
    regions = _Stratum(Objective(model.rebased, [groups]), fit.point[None, positions], _information(fit))
    basis = 1.0 * (fit.layout.free[:, None] == positions[model.layout.free])
    cells = np.arange(len(inflation))
    own = Restricted(estimand, cells, basis[None], 0 * cells)
    return Profiler(own, own.fine.lanes(regions.peaks.x[0 * cells], cells, 1), inflation, precision, regions)


def _tied(estimand: Estimand, centre: Jet, inflation: Array, precision: Precision) -> Profiler:
    """Of cells that each depend on several of very many strata. Only the ridges of a few of those can matter."""
    (fit,), layout = estimand.space.fits, estimand.space.fits[0].layout
    is_in = (layout.baselines[..., None] == layout.free).any(axis=1)  # strata × x
    concerned = np.flatnonzero((is_in & estimand.concerns).any(axis=1))
    if 0 < len(concerned) <= _LEADING:
        return _in_few_strata(estimand, concerned, inflation, precision)
    parts = np.abs(np.nan_to_num(centre.gradient @ estimand.space.plain_covariance * centre.gradient)) @ is_in.T
    shares = np.nan_to_num(parts / parts.sum(axis=1, keepdims=True)).max(axis=0)
    # A stratum without events has no slope, however much it may matter.
    has_none = [not count_events(groups) for groups in by_stratum(fit.specification, rows_of(fit))]
    leading = np.r_[np.argsort(-shares)[:_LEADING], np.intersect1d(np.flatnonzero(has_none), concerned)[:_LEADING]]
    return Profiler(estimand, centre, inflation, precision, concerns=is_in[leading].any(axis=0))


class Profilers:
    """Reads like one `Profiler`, and has one for each batch of strata where that saves time."""

    def __init__(self, estimand: Estimand, centre: Jet, inflation: Array, precision: Precision = USUAL) -> None:
        self._count, (fit, *other_fits) = len(inflation), estimand.space.fits
        least = _VERY_MANY if estimand.is_contrast else MANY_STRATA
        is_apart = not other_fits and len(fit.layout.baselines) >= least and _are_independent(fit)
        self._parts = list(self._by_stratum(estimand, inflation, precision)) if is_apart else []
        is_left = ~np.isin(np.arange(self._count), [cell for cells, _ in self._parts for cell in cells])
        if not self._parts or is_left.any():
            left = np.flatnonzero(is_left)
            if self._parts and isinstance(estimand, Links):  # so that only their own strata are traced
                self._parts.append((left, Profiler(estimand.combinations(left), centre[left], inflation[left])))
            else:
                has_very_many = is_apart and len(fit.layout.baselines) >= _VERY_MANY
                profiler = _tied if has_very_many and not isinstance(estimand, Links) else Profiler
                whole = profiler(estimand, centre, np.where(is_left, inflation, np.nan), precision)
                self._parts.insert(0, (np.arange(self._count), whole))

    def _by_stratum(
        self, estimand: Estimand, inflation: Array, precision: Precision
    ) -> Iterator[tuple[Array, Profiler]]:
        (fit,), of_cells = estimand.space.fits, estimand.strata
        if fit not in _STRATA:
            _STRATA[fit] = _Strata(fit)
        strata = _STRATA[fit]
        if isinstance(estimand, Links) and len(strata.positions) >= _VERY_MANY:
            of_cells[~estimand.weights[:, fit.layout.baselines].any(axis=(1, 2))] = strata.largest
        for some, regions in strata.batches:
            cells, owners = np.nonzero(of_cells[:, None] == some)
            if len(cells):
                own, x = _in_strata(estimand, cells, strata, some, owners)
                yield cells, Profiler(own, own.lanes(x, np.arange(len(cells)), 1), inflation[cells], precision, regions)

    def ends(self, scores: Array) -> Array:
        ends = np.empty((len(scores), self._count, 2))
        for cells, profiler in self._parts:
            ends[:, cells] = profiler.ends(scores)
        return ends

    def scores(self) -> Array:
        scores = np.empty(self._count)
        for cells, profiler in self._parts:
            scores[cells] = profiler.scores()
        return scores
