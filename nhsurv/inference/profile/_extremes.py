"""The least and greatest values of an estimand over the likelihood's region.

Ascents start from the anchors that predict the highest values. Each ends at a local extreme, so a sample of the
region's boundary is then searched for high points that a valley parts from that end, and further ascents start there.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.inference.estimands.estimand import Estimand
from nhsurv.inference.profile._anchors import along, axes_of
from nhsurv.inference.profile._ascent import ConstrainedAscent, Growth, Iterates, Solutions, highest_of_each
from nhsurv.inference.profile._region import MappedRegion
from nhsurv.inference.quantities.question import chunks

SIDES = np.array([-1.0, 1.0])
_FAR = 25.0  # a move of the links, by a factor of 7e10, which only an end without bound has to make
_CONTENDS = 0.7  # an anchor is a start if it predicts this share of the furthest that any anchor has come
_NEARLY_INSIDE = 1.05  # times the drop; a given start is the end of an ascent, which lies on the floor
_STEEPER_AT_A_WALL = 3.0  # a wall before an edge stands so near that targets with a bound still move there too
_OFF_THE_MAP = 0.3  # the distance from every anchor at which an end is tested for an edge
_DEAR = 10_000  # the cost of a cell, from which its ends are confirmed on fewer rows than it has
# A spike: the real rows bear out less than this share of a rise, and miss by so much.
_CONFIRMED, _LEAST_SPIKE = 0.25, 0.1
# So many of the boundary's highest points are looked at, if they have come this share of the way to the end.
_LOOKED_AT, _HIGH, _MOST_RESTARTS = 10, 0.35, 2

JetAt = Callable[[Array, Array], Jet]  # from points, and the region or the cell of each


@dataclass(frozen=True, eq=False)
class Problems:
    """For each: the greatest sign·z of a cell, where the log-likelihood is within a drop of its maximum."""

    cells: Array
    signs: Array
    drops: Array

    @classmethod
    def at_both_ends(cls, cells: Array, drops: Array) -> Problems:
        """The greatest −z and the greatest z of each cell in turn."""
        return cls(cells.repeat(2), np.tile(SIDES, len(cells)), drops.repeat(2))

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, which: Array | slice) -> Problems:
        return Problems(self.cells[which], self.signs[which], self.drops[which])


class Starts(NamedTuple):
    numbers: Array  # of their problems
    x: Array
    level: Jet


@dataclass(frozen=True, eq=False)
class Extremes:
    estimand: Estimand
    centre: Jet  # each cell's z at the estimates, with its gradient
    region: MappedRegion

    def of(self, other: Estimand) -> Extremes:
        """Of another estimand, over the same region."""
        return replace(self, estimand=other, centre=other.rough_centre)

    def solve(self, problems: Problems, starts: Array | None = None, explore: bool = True) -> Solutions:
        """`starts` is problems × starts × x, with NaN for none. To `explore` is to start from the anchors as well."""
        x = self.region.anchors.x
        size = x.size // len(self.region.anchors.estimates) + x.shape[1] ** 2
        given = np.empty((len(problems), 0, x.shape[1])) if starts is None else starts
        parts = [self._solve(problems[some], given[some], explore) for some in chunks(len(problems), size)]
        return Solutions(*(np.concatenate(each) for each in zip(*(vars(part).values() for part in parts), strict=True)))

    def first_anchor_past_zero(self) -> Array:
        """For each cell, the root of twice the least drop at which an anchor has its z at 0 or beyond."""
        anchors, z = self.region.anchors, self.centre.value
        toward_zero = Problems(np.arange(len(z)), -np.sign(z), np.zeros(len(z)))
        is_past = self._at_points(toward_zero, anchors.x, anchors.owner, 0).value >= 0
        return np.sqrt(2 * np.abs(np.where(is_past, anchors.level.value, -np.inf).max(axis=1)))

    def _solve(self, problems: Problems, starts: Array, explore: bool) -> Solutions:
        region, cells = self.region, problems.cells

        def level_short_of_edges(x: Array, owners: Array) -> Jet:
            return region.level(x, owners).plus(np.where(region.is_astray(x, owners), -np.inf, 0.0))

        numbers, ranks = np.nonzero(~np.isnan(starts[..., 0]))
        given = [self._inside_the_box(problems, numbers, starts[numbers, ranks])] if len(numbers) else []
        ends = self._ascend(problems, [self._best_anchors(problems), *given] if explore else given, region.level)
        # The map's walls keep nearly every ascent from a hard edge. One that slips past them is made again.
        if (again := self._is_astray(ends.x, cells)).any():
            ends[again] = self._ascend(problems[again], [self._best_anchors(problems[again])], level_short_of_edges)
        if explore and (restarts := self._restarts(problems, ends)):
            self._keep_higher(problems, ends, self._ascend(problems, [restarts], region.level))
        return self._refined(problems, self._corrected(problems, ends))

    def _keep_higher(self, problems: Problems, ends: Solutions, others: Solutions) -> None:
        is_higher = others.height > ends.height
        is_higher[is_higher] = ~self._is_astray(others.x[is_higher], problems.cells[is_higher])
        ends[is_higher] = others[is_higher]

    @cached_property
    def _confirming(self) -> tuple[Estimand, Array]:
        """The estimand on rows enough to give its change from the estimates, and what each cell lacks there."""
        fine = self.estimand.fine
        fewer = fine.condensed(self.region.precision.confirming_rows) if fine.cost > _DEAR else fine
        lacking = np.zeros(len(self.centre.value)) if fewer is fine else self.centre.value - fewer.at_estimates(0).value
        return fewer, np.nan_to_num(lacking, posinf=0.0, neginf=0.0)

    def _corrected(self, problems: Problems, ends: Solutions) -> Solutions:
        """The ascents see condensed rows, and integrals that stop short of an infinite tail."""
        (confirming, lacking), rough, cells, signs = (
            self._confirming,
            self.estimand.rough,
            problems.cells,
            problems.signs,
        )
        exact = signs * (confirming.lanes(ends.x, cells, 0).value + lacking[cells])
        centre = signs * self.centre.value[cells]
        if rough is not self.estimand.fine:
            estimates = self.region.anchors.x[self._estimates(problems)]
            at_start, at_end = (signs * rough.lanes(x, cells, 0).value for x in (estimates, ends.x))
            rise, error = ends.height - at_start, np.where(np.isfinite(exact - at_end), exact - at_end, 0.0)
            # A spike in a condensed row's hazard misses the real rows, but at a point nearby they have theirs.
            is_spike = (exact - centre < _CONFIRMED * (at_end - at_start)) & (error < -_LEAST_SPIKE)
            ends.height = np.where(is_spike, centre + rise, ends.height + error)
        ends.height = np.fmax(np.where(np.isinf(exact), exact, ends.height), centre)
        return ends

    def _refined(self, problems: Problems, ends: Solutions) -> Solutions:
        """A few rows can misplace an end, as where one stratum's tail outweighs the rest. It climbs on with more."""
        (confirming, lacking), rough, region = self._confirming, self.estimand.rough, self.region
        if confirming.cost == rough.cost:  # they are the same rows
            return ends

        def on_more_rows(x: Array, cells: Array) -> Jet:
            """The few rows' curvature will do, and that of many strata is costly."""
            jet = confirming.lanes(x, cells, 1)
            return Jet(jet.value + lacking[cells], jet.gradient, rough.lanes(x, cells, 2).hessian)

        cells, signs = problems.cells, problems.signs
        level = region.level(ends.x, self.estimand.owners(cells))
        slope = signs[:, None] * confirming.lanes(ends.x, cells, 1).gradient
        rise = _predicted_rise(axes_of(level.hessian), level.gradient, np.zeros(len(cells)), slope)[0]
        short = np.flatnonzero(rise > region.precision.interpolation * (ends.height - signs * self.centre.value[cells]))
        starts = Starts(short, ends.x[short], level[short])
        self._keep_higher(problems, ends, self._ascend(problems, [starts], region.level, on_more_rows))
        return ends

    def is_on_the_map(self, x: Array, cells: Array) -> Array:
        """Whether an ascent may end at each point."""
        is_in_box = (self.region.anchors.box[self.estimand.owners(cells)].clip(x) == x).all(axis=1)
        return is_in_box & ~self._is_astray(x, cells)

    def _is_astray(self, x: Array, cells: Array) -> Array:
        owners = self.estimand.owners(cells)
        astray = self.region.anchors.distances(x, owners).min(axis=1) > _OFF_THE_MAP
        astray[astray] = self.region.is_astray(x[astray], owners[astray])
        return astray

    def _ceilings(self, problems: Problems) -> Array:
        """The heights from which an end is open: far beyond both the estimate and the value for a typical law."""
        estimand, centre, signs = self.estimand, self.centre[problems.cells], problems.signs
        typical = estimand.coarse.lanes(np.tile(self.region.anchors.box.origin, (len(signs), 1)), problems.cells, 0)
        slope = np.fmax(np.linalg.norm(centre.gradient, axis=1), 1.0)
        far = np.maximum(signs * centre.value, np.nan_to_num(signs * typical.value)) + _FAR * slope
        far[np.isinf(centre.value)] = np.inf
        return np.fmin(far, np.where(signs > 0, estimand.range[1], -estimand.range[0]))

    def _estimates(self, problems: Problems) -> Array:
        """For each, the number of the anchor that is its region's estimate."""
        return self.region.anchors.estimates[self.estimand.owners(problems.cells)]

    def _inside_the_box(self, problems: Problems, numbers: Array, x: Array) -> Starts:
        owners = self.estimand.owners(problems.cells[numbers])
        x = self.region.anchors.box[owners].clip(x)
        return Starts(numbers, x, self.region.level(x, owners))

    def _best_anchors(self, problems: Problems) -> Starts:
        anchors, (numbers, chosen) = self.region.anchors, self.promising(problems)
        return Starts(numbers, anchors.x[chosen], anchors.level[chosen])

    def _ascend(
        self, problems: Problems, starts: Sequence[Starts], level_at: JetAt, z_at: JetAt | None = None
    ) -> Solutions:
        """The best ascent of each. One without a start in its region is left at the estimate, with no height."""
        count, rough = len(problems), self.estimand.rough
        best = Solutions(np.full(count, -np.inf), self.region.anchors.x[self._estimates(problems)], np.ones(count))
        numbers, x = np.concatenate([each.numbers for each in starts]), np.vstack([each.x for each in starts])
        level = Jet.join([each.level for each in starts])
        is_inside = level.is_finite & (level.value > -_NEARLY_INSIDE * problems.drops[numbers])
        if not is_inside.any():
            return best
        numbers, x, level = numbers[is_inside], x[is_inside], level[is_inside]
        solved, codes = np.unique(numbers, return_inverse=True)
        own = problems[numbers]
        owners, steeper = self.estimand.owners(own.cells), _STEEPER_AT_A_WALL if self.region.has_edges else np.inf

        def iterates(x: Array, level: Jet, lanes: Array) -> Iterates:
            z = z_at(x, own.cells[lanes]) if z_at else rough.lanes(x, own.cells[lanes], 2)
            return Iterates(x, level.plus(own.drops[lanes]), z.times(own.signs[lanes]))

        start, axes = iterates(x, level, np.arange(len(x))), axes_of(level.hessian)
        multiplier = _predicted_rise(axes, level.gradient, start.slack.value, start.target.gradient)[1]
        ascent = ConstrainedAscent(
            lambda x, lanes: iterates(x, level_at(x, owners[lanes]), lanes),
            self.region.anchors.box[owners],
            problem=codes,
            drop=own.drops,
            base=own.signs * self.centre.value[own.cells],
            ceiling=self._ceilings(problems)[numbers],
            control=self.region.precision.ascent,
            unbounded_growth=Growth(rough.unbounded_growth, rough.unbounded_growth * steeper),
        )
        ends = ascent.run(start, multiplier, np.ones(len(x)))
        best[solved] = ends[highest_of_each(codes, ends.height)]
        return best

    def _at_points(self, problems: Problems, x: Array, owners: Array, order: int) -> Jet:
        """Each problem's target, coarsely, at the same points: problems × points. It is NaN outside its own region."""
        distinct, places = np.unique(problems.cells, return_inverse=True)
        cells, points = np.nonzero(self.estimand.owners(distinct)[:, None] == owners)
        jets = Jet.zeros((len(distinct), len(x)), x.shape[1], order).plus(np.nan)
        jets[cells, points] = self.estimand.coarse.lanes(x[points], distinct[cells], order)
        return jets[places].times(problems.signs[:, None])

    def promising(self, problems: Problems) -> tuple[Array, Array]:
        """Pairs of a problem and an anchor to start it from: the most promising, and its rivals on other ridges."""
        anchors, every = self.region.anchors, np.arange(len(problems))
        estimates = self._estimates(problems)
        if len(anchors) == len(anchors.estimates):
            return every, estimates
        jets = self._at_points(problems, anchors.x, anchors.owner, 1)
        slack = anchors.level.value + problems.drops[:, None]
        rise = _predicted_rise(anchors.axes, anchors.level.gradient, slack, jets.gradient)[0]
        predicted = jets.value + np.nan_to_num(rise)
        predicted = np.where((slack >= 0) & ~np.isnan(predicted), predicted, -np.inf)

        # On a curved ridge a prediction may be far too high, so each is measured against what an anchor has attained.
        attained = np.where(predicted > -np.inf, jets.value, -np.inf).max(axis=1, keepdims=True)
        base = jets.value[every, estimates, None]
        base = np.where(np.isfinite(base), base, attained - 1)
        contends = predicted >= base + _CONTENDS * (attained - base)
        best = predicted.max(axis=1, keepdims=True)
        predicted = np.where(contends | (predicted == best), predicted, -np.inf)
        numbers, chosen = [every], [np.where(best[:, 0] > -np.inf, predicted.argmax(axis=1), estimates)]
        for _ in range(self.region.precision.starts - 1):
            predicted[numbers[-1]] = np.where(anchors.near(chosen[-1]), -np.inf, predicted[numbers[-1]])
            numbers.append(np.flatnonzero(np.isfinite(predicted.max(axis=1))))
            chosen.append(predicted[numbers[-1]].argmax(axis=1))
        return np.concatenate(numbers), np.concatenate(chosen)

    def _restarts(self, problems: Problems, ends: Solutions) -> Starts | None:
        """High points of the boundary, from which the way to a problem's end leads downhill first."""
        if not (self.region.precision.is_thorough and self.region.concerns.any()):
            return None
        anchors, (sample, owners), coarse = self.region.anchors, self.region.boundary, self.estimand.coarse
        estimates = anchors.x[self._estimates(problems)]
        values = self._at_points(problems, sample, owners, 0).value
        values = np.where(np.isnan(values), -np.inf, values)
        highest = np.argsort(-values, axis=1)[:, :_LOOKED_AT]
        values = np.take_along_axis(values, highest, axis=1)
        base, reached = (coarse.lanes(x, problems.cells, 0).value * problems.signs for x in (estimates, ends.x))
        base, reached = base[:, None], reached[:, None]
        is_high = (values > reached) | (values - base > _HIGH * (reached - base))
        numbers, ranks = np.nonzero(is_high & (ends.height[:, None] < np.inf))
        x, values = sample[highest[numbers, ranks]], values[numbers, ranks]
        if not len(numbers):
            return None
        halfway = coarse.lanes((x + ends.x[numbers]) / 2, problems.cells[numbers], 0).value
        is_apart = ~(halfway * problems.signs[numbers] >= values) | (values > reached[numbers, 0])
        numbers, x = numbers[is_apart], x[is_apart]
        is_kept = np.arange(len(numbers)) - np.searchsorted(numbers, numbers) < _MOST_RESTARTS
        shrinkage = np.sqrt(np.minimum(problems.drops[numbers] / self.region.drop, 1.0))[:, None]
        x = estimates[numbers] + shrinkage * (x - estimates[numbers])
        return self._inside_the_box(problems, numbers[is_kept], x[is_kept]) if len(numbers) else None


def _predicted_rise(axes: Array, uphill: Array, slack: Array, wanted: Array) -> tuple[Array, Array]:
    """How far a linear target can rise within a quadratic model of the region, and the multiplier at its end."""
    uphill, wanted = along(axes, uphill), along(axes, wanted)
    radius, error = np.sqrt(np.maximum(2 * slack + np.vecdot(uphill, uphill), 0.0)), np.linalg.norm(wanted, axis=-1)
    return np.vecdot(uphill, wanted) + radius * error, radius / error
