"""The profile likelihood of one parameter, on its link scale."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import optimize, special

from nhsurv._errors import ConvergenceError, check_level
from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.estimation.estimate import BEST_ONLY, estimate
from nhsurv.estimation.fit import Fit
from nhsurv.inference.estimands.estimand import Estimand
from nhsurv.inference.estimands.terms import Space
from nhsurv.inference.permits import LIKELIHOOD_RATIO
from nhsurv.inference.profile._ascent import Pace
from nhsurv.inference.profile._extremes import Extremes
from nhsurv.inference.profile._region import JointRegion
from nhsurv.inference.progress import count_points, counting_points
from nhsurv.model.specification import Entry

# An end that has not closed within this distance of the estimate, a factor of 7e10, is taken to be open.
_FAR = 25.0
_CLOSELY = Pace(tolerance=1e-9)
_CONFIRMED, _CROSSING = 1e-4, 0.02  # in log-likelihood: a full search agrees with an end; a root is no jump
_LINKS_TRIED = np.arange(-700.0, 700.5, 0.5)

_INTERVALS: WeakKeyDictionary[Fit, dict[tuple[int, float], tuple[float, float]]] = WeakKeyDictionary()


def cutoff(alpha: float) -> float:
    """The fall in log-likelihood at the ends of an interval."""
    check_level(alpha)
    return float(special.chdtri(1, alpha)) / 2


def _holdable(entry: Entry) -> tuple[float, float]:
    """The links that survive the round trip through the natural scale, on which a value is held."""
    if entry.parameter is None:
        return -np.inf, np.inf
    kept = _LINKS_TRIED[np.abs(entry.to_link(entry.natural(_LINKS_TRIED)) - _LINKS_TRIED) < 1e-3]
    return float(kept[0]), float(kept[-1])


@dataclass(frozen=True, eq=False)
class _Link(Estimand):
    """One element of the vector, in its unit. It is linear in x, unless it takes up a shift of the hazard."""

    space: Space
    index: int
    unit: float
    range: tuple[float, float]

    @property
    def shape(self) -> tuple[int, int]:
        return 1, 1

    def table(self, x: Array, order: int) -> Jet:
        return self.lanes(x, np.zeros(len(x), dtype=int), order).reshape(len(x), 1, 1)

    def lanes(self, x: Array, cells: Array, order: int) -> Jet:
        (fit,) = self.space.fits
        points, jet = self.space.points(fit, x), Jet.zeros((len(x),), x.shape[1], order)
        jet.value[:] = fit.coordinates.to_vector(points)[:, self.index]
        if order:
            jet.gradient[:] = [fit.coordinates.jacobian(each)[self.index, self.space.positions] for each in points]
        return jet.times(np.array(1 / self.unit))


class Profile:
    def __init__(self, fit: Fit, name: Any) -> None:
        LIKELIHOOD_RATIO.require(fit, "A profile likelihood")
        specification = fit.specification
        # lifelines labels a coefficient by a pair, such as ("scale_", "age").
        pairs: dict[Any, str] = {
            (f"{specification.effect if each.block == 'main' else each.block}_", each.column): each.name
            for each in fit.estimated
        }
        self.index = specification.position(pairs.get(name, name))
        self.fit, self.entry = fit, specification.entries[self.index]
        if self.index not in specification.free:
            raise ValueError(f"{self.entry.name} is fixed in this fit, so it has no profile.")
        self.centre = float(fit.vector[self.index])
        self.unit = 1 / fit.coordinates.spread[self.index] if self.index < specification.n_coefficients else 1.0
        self._error = float(np.nan_to_num(fit.standard_errors[self.index]))
        self._holdable = _holdable(self.entry)
        self._known = {self.centre: (0.0, fit.vector)}

    @counting_points()
    def interval(self, alpha: float) -> tuple[float, float]:
        """The least and the greatest link, infinite where the data set no bound. A link may fall as its value rises."""
        known = _INTERVALS.setdefault(self.fit, {})
        if (self.index, alpha) not in known:
            known[self.index, alpha] = self._ends(cutoff(alpha))
        return known[self.index, alpha]

    def fall(self, link: float, start: Array | None = None) -> float:
        """How far the log-likelihood falls when the parameter is held there. Each value has a full search behind it."""
        link = float(np.clip(link, *self._holdable))
        if link not in self._known:
            if start is None:
                start = self._known[min(self._known, key=lambda known: abs(known - link))][1].copy()
            start[self.index] = link
            count_points(1)
            held = self.fit.specification.holding({self.entry.name: float(self.entry.natural(link))})
            try:
                fit = estimate(held, self.fit.sample, BEST_ONLY, start if len(start) == len(held.entries) else None)
            except ConvergenceError:
                return np.inf  # so far from the data that no start has a finite likelihood
            if fit.diagnosis.status == "edge":
                return np.inf
            vector = fit.vector if len(fit.vector) == len(start) else start
            self._known[link] = self.fit.log_likelihood - fit.log_likelihood, vector
        return self._known[link][0]

    def _ends(self, drop: float) -> tuple[float, float]:
        """As a prediction's. Where the region is irregular a full search must confirm each, or else find it."""
        fit, space, sides = self.fit, Space((self.fit,)), (-1, 1)
        low, high = (self._last(side, drop) / self.unit for side in sides)
        link = _Link(space, self.index, self.unit, (low, high))
        with np.errstate(all="ignore"):
            region = JointRegion(space, link.concerns)
            found = Extremes(link, link.at_estimates(0).value, region, _CLOSELY).of_cells(np.array([0]), drop)
            anchors = region.anchors(drop)
        ends = []
        for side, height, x in zip(sides, found.height, found.x, strict=True):
            end = side * float(height) * self.unit
            if fit.runoff[self.index] == side:
                end = side * np.inf
            elif np.isfinite(end) and len(anchors) > 1:
                start = fit.coordinates.to_vector(space.points(fit, x[None])[0])
                is_confined = ((x <= anchors.box.lower) | (x >= anchors.box.upper)).any()
                if is_confined or abs(self.fall(end, start) - drop) > _CONFIRMED:
                    end = self._search(side, drop)
            ends.append(end)
        return ends[0], ends[1]

    def _outermost_peak(self, side: int, drop: float) -> float:
        rivals = [
            each for each in self.fit.diagnosis.other_maxima if self.fit.log_likelihood - each.log_likelihood < drop
        ]
        links = np.clip([self.entry.to_link(rival.params[self.entry.name]) for rival in rivals], *self._holdable)
        return side * float(np.max(side * np.append(links, self.centre)))

    def _last(self, side: int, drop: float) -> float:
        """The link on that side (−1 or 1) from which on an end is open."""
        fit, parameter = self.fit, self.entry.parameter
        distance = _FAR * self.unit
        is_rate = parameter is None or parameter.rate
        if fit.specification.blocks and is_rate:
            # A rate at covariates 0 may be far less certain than its ridge is long.
            distance = max(distance, 10 * self._error)
        if fit.runoff[self.index]:
            # A parameter that ran off one way must first come all the way back.
            distance += abs(self.centre) + 2 * abs(np.log(fit.longest))
        last = self._outermost_peak(side, drop) + side * distance
        if parameter and not is_rate:
            last = np.clip(last, -parameter.reach, parameter.reach)
        return float(np.clip(last, *self._holdable))

    def _search(self, side: int, drop: float) -> float:
        """The outermost link on that side at which the fall is `drop`, or an infinite one, by steps that double."""

        def excess(link: float) -> float:
            """The square root makes it nearly linear."""
            return float(np.sqrt(np.clip(self.fall(link), 0, 1e3)) - np.sqrt(drop))

        inside, last = self._outermost_peak(side, drop), self._last(side, drop)
        step = min(np.sqrt(2 * drop) * self._error, 5 * self.unit + self._error / 4) or self.unit
        while side * (last - inside) > 0:
            outside = side * min(side * inside + step, side * last)
            if self.fall(outside) > drop:
                root = optimize.brentq(excess, inside, outside, xtol=1e-7 * step)
                # A jump is no crossing: there the other parameters ran out of range, and the data set no bound.
                return root if abs(self.fall(root) - drop) < _CROSSING else side * np.inf
            inside, step = outside, 2 * step
        return side * np.inf
