"""The profile likelihood of one parameter, on its link scale."""

from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import optimize, special

from nhsurv._errors import ConvergenceError, check_level
from nhsurv._types import Array
from nhsurv.calculus.floats import SAFE_LOG
from nhsurv.calculus.jets import Jet
from nhsurv.estimation.estimate import BEST_ONLY, estimate
from nhsurv.estimation.fit import Fit
from nhsurv.inference.estimands.estimand import Estimand
from nhsurv.inference.estimands.terms import Space
from nhsurv.inference.permits import PROFILE
from nhsurv.inference.profile._constrained import Solutions, StepControl
from nhsurv.inference.profile._extremes import SIDES, Extremes
from nhsurv.inference.profile._region import JointRegion
from nhsurv.inference.profile.precision import Precision
from nhsurv.search.mixtures import reordering

# An end that has not closed within this distance of the estimate, a factor of 7e10, is taken to be open.
_FAR = 25.0
_ERRORS_FAR = 10.0  # or within so many standard errors, if that is further
_NEARLY = 0.98  # of a parameter's reach
_CLOSELY, _PRINTED = (Precision(ascent=StepControl(tolerance=each)) for each in (1e-9, 1e-7))
_CONFIRMED, _CROSSING = 1e-4, 0.02  # in log-likelihood: a full search agrees with an end; a root is no jump

_INTERVALS: WeakKeyDictionary[Fit, dict[tuple[int, float], tuple[float, float]]] = WeakKeyDictionary()


def cutoff(alpha: float) -> float:
    """The fall in log-likelihood at the ends of an interval."""
    check_level(alpha)
    return float(special.chdtri(1, alpha)) / 2


@dataclass(frozen=True, eq=False)
class _Links(Estimand):
    """Linear combinations of the vector. They are linear in x too, unless a link takes up a shift of the hazard."""

    space: Space
    weights: Array  # combinations × P
    range: tuple[float, float] = Estimand.range

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.weights), 1

    def table(self, x: Array, order: int) -> Jet:
        cells = np.tile(np.arange(len(self.weights)), len(x))
        return self.lanes(x.repeat(len(self.weights), axis=0), cells, order).reshape(len(x), *self.shape)

    def lanes(self, x: Array, cells: Array, order: int) -> Jet:
        (fit,), weights = self.space.fits, self.weights[cells]
        points, jet = self.space.points(fit, x), Jet.zeros((len(x),), x.shape[1], order)
        # A mixture's likelihood is the same with two like parts exchanged, so their names follow their order.
        sources, signs = reordering(fit.rebased, points)
        points = signs * np.take_along_axis(points, sources, axis=1)
        jet.value[:] = np.vecdot(fit.coordinates.to_vector(points), weights)
        if order:
            slopes = (weights[:, None] @ fit.coordinates.jacobian(points))[:, 0]
            jet.gradient[:] = (signs * np.take_along_axis(slopes, sources, axis=1))[:, self.space.positions]
        return jet

    def extremes(self, falls: Array | float, precision: Precision) -> tuple[Solutions, Extremes]:
        """Of each combination at one fall in the log-likelihood, or of one combination at several."""
        centre = self.at_estimates(1)
        drops = falls * self.space.inflation(centre.gradient)
        extremes = Extremes(self, centre.value, JointRegion(self.space, self.concerns), drops.max(), precision)
        return extremes.both_ends(np.arange(len(drops)) % len(self.weights), drops), extremes


def _units(fit: Fit) -> Array:
    """For each element of the vector, its change for a step of 1 in the point, but for any shift of the covariates."""
    units = np.r_[1 / fit.coordinates.spread, np.ones(len(fit.point) - len(fit.coordinates.spread))]
    if (rotation := fit.rebased.family.rotation) is not None:
        units[fit.specification.baselines[:, : len(rotation)]] = np.linalg.norm(np.linalg.inv(rotation), axis=1)
    return units


def link_intervals(fit: Fit, weights: Array, alpha: float) -> Array:
    """The profile limits of linear combinations of the vector, as rows of two. No search confirms them."""
    units = np.abs(weights) @ _units(fit)
    links = _Links(Space((fit,)), weights / units[:, None])
    with np.errstate(all="ignore"):
        solutions, extremes = links.extremes(cutoff(alpha), _PRINTED)
    ends, box = SIDES * solutions.height.reshape(-1, 2), extremes.anchors.box
    # An end is open if it lies far beyond both the estimate and the values that the data's scale suggests.
    typical = links.table(box.origin[None], 0).value[0]
    inner = np.sort(np.hstack([typical, extremes.estimates[:, None]]), axis=1)
    errors = np.sqrt(np.nan_to_num(np.diag(fit.covariance_of(links.weights))))[:, None]
    is_open = SIDES * (ends - inner) > np.maximum(_FAR, _ERRORS_FAR * errors * bool(fit.specification.blocks))
    is_open |= (np.count_nonzero(weights, axis=1) == 1)[:, None] & (np.sign(weights @ fit.runoff)[:, None] == SIDES)
    reaches = np.array([entry.parameter.reach if entry.parameter else np.inf for entry in fit.specification.entries])
    is_open |= np.abs(ends - typical) > _NEARLY * np.where(weights, reaches, np.inf).min(axis=1, keepdims=True)
    return np.where(is_open, SIDES * np.inf, ends * units[:, None])


class Profile:
    def __init__(self, fit: Fit, name: Any) -> None:
        PROFILE.require(fit, "A profile likelihood")
        specification = fit.specification
        pairs = {specification.lifelines_label(each.block, each.column): each.name for each in fit.estimated}
        self.index = specification.position(pairs.get(name, name))
        self.fit, self.entry = fit, specification.entries[self.index]
        if self.index not in specification.free:
            raise ValueError(f"{self.entry.name} is fixed in this fit, so it has no profile.")
        self.centre, self.unit = float(fit.vector[self.index]), float(_units(fit)[self.index])
        self._error = float(np.nan_to_num(fit.standard_errors[self.index]))
        self._link = _Links(Space((fit,)), np.eye(len(fit.point))[[self.index]] / self.unit)
        with np.errstate(all="ignore"):
            self._inflation = float(self._link.space.inflation(self._link.at_estimates(1).gradient)[0])
        # A search with a parameter of two like parts held would find the same peak again, with the parts exchanged.
        family = specification.family
        self._is_exchangeable = family.has_like_parts and self.entry.block in family.parameter_names
        self._known = {self.centre: (0.0, fit.vector)}

    def interval(self, alpha: float) -> tuple[float, float]:
        """The least and the greatest link, infinite where the data set no bound. A link may fall as its value rises."""
        known = _INTERVALS.setdefault(self.fit, {})
        if (self.index, alpha) not in known:
            known[self.index, alpha] = self._ends(alpha)
        return known[self.index, alpha]

    def fall(self, link: float, start: Array | None = None) -> float:
        """How far the log-likelihood falls when the parameter is held there, by a whole search.

        With a sandwich covariance it is divided by the `Space.inflation`.
        """
        if link not in self._known:
            if start is None:
                start = self._known[min(self._known, key=lambda known: abs(known - link))][1].copy()
            start[self.index] = link
            try:
                fit = estimate(
                    self.fit.specification.holding_links({self.index: link}), self.fit.sample, BEST_ONLY, start
                )
            except ConvergenceError:
                return np.inf  # so far from the data that no start has a finite likelihood
            if fit.diagnosis.status == "edge":
                return np.inf
            self._known[link] = (self.fit.log_likelihood - fit.log_likelihood) / self._inflation, fit.vector
        return self._known[link][0]

    def curve(self, links: Array, drop: float) -> tuple[Array, Array]:
        """Links within the range of these, and the fall at each.

        That of a mixture's two like parts joins the ends of the intervals down to `drop`.
        """
        if not self._is_exchangeable:
            return links, np.array([self.fall(link) for link in links])
        falls = drop * np.linspace(0, 1, len(links) // 2 + 1)[1:] ** 2
        with np.errstate(all="ignore"):
            found = self._link.extremes(falls, _PRINTED)[0]
        lower, upper = np.maximum.accumulate(found.height.reshape(-1, 2) * self.unit).T
        ends, falls = np.r_[-lower[::-1], self.centre, upper], np.r_[falls[::-1], 0.0, falls]
        is_shown = (ends >= links.min()) & (ends <= links.max())
        return ends[is_shown], falls[is_shown]

    def _ends(self, alpha: float) -> tuple[float, float]:
        """As a prediction's. Where the region is irregular a whole search must confirm each, or else find it."""
        fit, drop, sides = self.fit, cutoff(alpha), (-1, 1)
        low, high = (self._last(side, drop) / self.unit for side in sides)
        with np.errstate(all="ignore"):
            found, extremes = replace(self._link, range=(low, high)).extremes(drop, _CLOSELY)
        anchors, ends = extremes.anchors, []
        can_search = len(anchors) > 1 and not self._is_exchangeable
        for side, height, x in zip(sides, found.height, found.x, strict=True):
            end = side * float(height) * self.unit
            if fit.runoff[self.index] == side:
                end = side * np.inf
            elif np.isfinite(end) and can_search:
                start = fit.coordinates.to_vector(self._link.space.points(fit, x[None])[0])
                is_confined = ((x <= anchors.box.lower) | (x >= anchors.box.upper)).any()
                if is_confined or abs(self.fall(end, start) - drop) > _CONFIRMED:
                    # At a limit the other parameters may have run out of range, and then the data set no bound.
                    is_out_of_range = (np.abs(x - anchors.box.origin) >= _NEARLY * anchors.box.reach).any()
                    end = self._search(side, drop, side * np.inf if is_out_of_range else end)
            ends.append(end)
        return ends[0], ends[1]

    def _outermost_peak(self, side: int, drop: float) -> float:
        rivals = [
            each for each in self.fit.diagnosis.other_maxima if self.fit.log_likelihood - each.log_likelihood < drop
        ]
        links = np.clip([self.entry.to_link(rival.params[self.entry.name]) for rival in rivals], -SAFE_LOG, SAFE_LOG)
        return side * float(np.max(side * np.append(links, self.centre)))

    def _last(self, side: int, drop: float) -> float:
        """The link on that side (−1 or 1) from which on an end is open."""
        fit, parameter = self.fit, self.entry.parameter
        distance = _FAR * self.unit
        is_rate = parameter is None or parameter.rate
        if fit.specification.blocks and is_rate:
            # A rate at covariates 0 may be far less certain than its ridge is long.
            distance = max(distance, _ERRORS_FAR * self._error)
        if fit.runoff[self.index]:
            # A parameter that ran off one way must first come all the way back.
            distance += abs(self.centre) + 2 * abs(np.log(fit.longest))
        last = self._outermost_peak(side, drop) + side * distance
        if parameter and not is_rate and parameter.generic is None:
            last = np.clip(last, -parameter.reach, parameter.reach)
        return float(last)

    def _search(self, side: int, drop: float, fallback: float) -> float:
        """The outermost link on that side at which the fall is `drop`, or an infinite one, by steps that double.

        Where the fall jumps past `drop`, as when a refit ends on an edge, the end is no nearer than `fallback`.
        """

        def excess(link: float) -> float:
            """The square root makes it nearly linear."""
            return float(np.sqrt(np.clip(self.fall(link), 0, 1e3)) - np.sqrt(drop))

        inside, last = self._outermost_peak(side, drop), self._last(side, drop)
        step = min(np.sqrt(2 * drop) * self._error, 5 * self.unit + self._error / 4) or self.unit
        while side * (last - inside) > 0:
            outside = side * min(side * inside + step, side * last)
            if self.fall(outside) > drop:
                root = optimize.brentq(excess, inside, outside, xtol=1e-7 * step)
                return root if abs(self.fall(root) - drop) < _CROSSING else side * max(side * root, side * fallback)
            inside, step = outside, 2 * step
        return side * np.inf
