"""A law of the time to failure, as functions of time with their derivatives by the links.

A law says what its hazard and its cumulative hazard are. Its density, its quantiles and its mean follow from them
here. Times broadcast with the links to (…, rows, points), and callers silence numpy's warnings.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import elementwise

from nhsurv._types import Array
from nhsurv.calculus.floats import LARGEST_LOG, SAFE_LOG
from nhsurv.calculus.jets import Jet, outer
from nhsurv.distributions.law import log_of
from nhsurv.inference.quantities._panels import gauss_rule, without_empty_panels

VALUE_NODES, DERIVATIVE_NODES = 12, 8  # in a panel. Derivatives only steer an optimiser, so they need fewer
_BEFORE_PEAK = np.array([22.0, 14.0, 6.0, 2.0, 0.0])  # further ends of panels, in log time before a peak of t·S(t)
_ROUGH_NODES, _BEFORE_END = 4, np.array([14.0, 7.0, 3.5, 1.5, 0.5, 0.0])  # the same two, where the panels are fixed
_NOBODY_LEFT = 5000.0  # a cumulative hazard after which no length of life makes up for the chance of it
_NONE_CURED = 1e-6  # a smaller cured share is a fit's way to say 0, and leaves the mean finite
_TIME_STEP = 1e-4  # in log time, for the slope of the hazard


def zero_where(jet: Jet, chosen: Array) -> Jet:
    """With 0 and no slope in those cells, unless they are NaN."""
    if not chosen.any():
        return jet
    return Jet(*[np.zeros(())] * len(jet.parts)).where(chosen & ~np.isnan(jet.value), jet)


def sum_of_separate(jets: Sequence[Jet], positions: Sequence[Array]) -> Jet:
    """The sum of jets that are each by links of their own, which have those positions among the links of all."""
    value = np.sum(np.broadcast_arrays(*(jet.value for jet in jets)), axis=0)
    total = Jet.zeros(value.shape, sum(map(len, positions)), jets[0].order)
    for jet, own in zip(jets, positions, strict=True):
        if jet.order:
            total.gradient[..., own] = jet.gradient
        if jet.order == 2:
            total.hessian[..., own[:, None], own] = jet.hessian
    return Jet(value, *total.parts[1:])


def rise_since(from_zero: Callable[[Array], Jet], time: Array, given: Array) -> Jet:
    """H(time) − H(given), and 0 before `given`."""
    jet = from_zero(time)
    if not given.any():
        return jet
    jet -= from_zero(given)
    return zero_where(jet, (time <= given) | (jet.value < 0))


def solve_for_rise(cumulative: Callable[[Array], Array], rise: Array, given: Array) -> Array:
    """The log of the time after `given` at which a cumulative hazard, counted from there, reaches `rise`."""

    def excess(place: Array) -> Array:
        """Bounded, and nearly linear about its root. The log time is sinh(place), which saves bisections."""
        return np.tanh(np.log(cumulative(given + np.exp(np.sinh(place))) / rise) / 2)

    reach = np.arcsinh(SAFE_LOG)
    at_first, at_last = excess(np.array([[-reach]])), excess(np.array([[reach]]))

    def excess_in_cells(place: Array, cells: Array) -> Array:
        """scipy passes the unsolved cells alone, but the law needs its rows in place."""
        everywhere = np.zeros(at_first.shape)
        everywhere.flat[cells] = place
        return excess(everywhere).take(cells)

    cells = np.arange(at_first.size).reshape(at_first.shape)
    bracket = np.full(cells.shape, -reach), np.full(cells.shape, reach)
    root = elementwise.find_root(excess_in_cells, bracket, args=(cells,), tolerances={"xatol": 1e-14}).x
    is_known = ~np.isnan(cumulative(given + 1))
    at_once, never = (rise == 0) | (at_first >= 0), (rise == np.inf) | (at_last <= 0)
    return np.select([is_known & at_once, is_known & never], [-np.inf, np.inf], np.sinh(root))


class HazardCurve(ABC):
    """A hazard and its integral, from which the quantiles follow."""

    @abstractmethod
    def cumulative(self, time: Array, given: Array, order: int = 0) -> Jet:
        """H(time) − H(given), and 0 before `given`."""

    @abstractmethod
    def log_hazard(self, time: Array, order: int = 0) -> Jet: ...

    def solve(self, rise: Array, given: Array) -> Array:
        """The log of the time after `given` in which H rises by so much."""
        return solve_for_rise(lambda time: self.cumulative(time, given).value, rise, given)

    def log_time_left(self, rise: Array, given: Array, order: int = 0) -> Jet:
        """`solve`, differentiated implicitly.

        With G(s, θ) = H(given + eˢ) − H(given) held at `rise`, and subscripts for derivatives,

            s_θ = −G_θ / G_s,    s_θθ = −(G_θθ + G_sθ s_θᵀ + s_θ G_sθᵀ + G_ss s_θ s_θᵀ) / G_s,    G_s = eˢ h.
        """
        root = self.solve(rise, given)
        if not order:
            return Jet(root)
        time = given + np.exp(root)
        log_hazard = self.log_hazard(time, order - 1)
        relative = self.cumulative(time, given, order).times(np.exp(-root - log_hazard.value))
        slope = -relative.gradient
        if order == 1:
            return Jet(root, slope).with_value(root)
        later, earlier = (self.log_hazard(given + np.exp(root + step)).value for step in (_TIME_STEP, -_TIME_STEP))
        bend = 1 + (later - earlier) / (2 * _TIME_STEP)
        mixed = outer(log_hazard.gradient, slope)
        hessian = relative.hessian + mixed + np.swapaxes(mixed, -1, -2) + bend[..., None, None] * outer(slope, slope)
        return Jet(root, slope, -hessian).with_value(root)


class Lifetime(HazardCurve):
    """Each method gives a jet of some order, by the links of all the fitted laws that this one is made of."""

    @property
    def has_cure_parameter(self) -> bool:
        return False

    @property
    def kinks(self) -> tuple[float, ...]:
        """The times at which the hazard is not smooth."""
        return ()

    @abstractmethod
    def landmarks(self, given: Array) -> Array:
        """Rows × log times, between which the survival of those alive at `given` is smooth. Before them it is 1."""

    def onset(self, given: Array) -> Array:
        """The first time, from `given` on, after which anything fails. Only a threshold delays it."""
        return given

    def log_time_left(self, rise: Array, given: Array, order: int = 0) -> Jet:
        """The share 0 is reached at the onset. The hazard gives no slope there, so the derivatives are NaN."""
        jet = super().log_time_left(rise, given, order)
        if rise.all():
            return jet
        at_onset = jet.times(np.array(np.nan)).with_value(log_of(self.onset(given) - given))
        return at_onset.where((rise == 0) & ~np.isnan(jet.value), jet)

    def log_cumulative(self, time: Array, given: Array, order: int = 0) -> Jet:
        return self.cumulative(time, given, order).log()

    def log_density(self, time: Array, given: Array, order: int = 0) -> Jet:
        """Among those alive at `given`."""
        cumulative = self.cumulative(time, given, order)
        jet = self.log_hazard(time, order) - cumulative
        return jet.with_value(np.where(cumulative.value == np.inf, -np.inf, jet.value))

    def log_cumulative_of_cause(self, time: Array, given: Array, order: int = 0) -> Jet:
        """log(−log(1 − F)), where F is the cumulative incidence of the cause of interest. Here there is one cause."""
        return self.log_cumulative(time, given, order)

    def log_time_alive(self, end: Array, given: Array, order: int = 0) -> Jet:
        """log ∫ S(t)/S(given) dt from `given` to `end`. The links and both times are columns."""
        is_endless = np.isinf(end)
        if is_endless.any():
            plateau = self.cumulative(np.full(end.shape, np.inf), given).value
            has_vanished = is_endless & np.isfinite(plateau) & (plateau > -np.log(_NONE_CURED))
            if self.has_cure_parameter and has_vanished.any():
                end = np.where(has_vanished, given + np.exp(self.solve(plateau - np.log(2), given)), end)
            is_endless = np.isinf(end) & np.isfinite(plateau)
        jet = self._integral(np.where(is_endless, given, end), given, order)
        if (is_lost := np.isnan(jet.value) & np.isinf(end)).any():  # the failures may come after time overflows
            is_endless |= is_lost & (self.cumulative(np.full(end.shape, np.exp(SAFE_LOG)), given).value < SAFE_LOG / 2)
        is_missing = np.isnan(end) | np.isnan(self.cumulative(given + 1, np.zeros((1, 1))).value)
        cases = [is_missing, end <= given, is_endless | (jet.value > LARGEST_LOG)]
        return jet.with_value(np.select(cases, [np.nan, -np.inf, np.inf], jet.value))

    def rough_log_time_alive(self, landmarks: Array, end: Array, given: Array, order: int) -> Jet:
        """Up to a finite end, between the landmarks of a similar law, which spares finding this one's."""
        last = np.maximum(log_of(end), -LARGEST_LOG)
        ends = np.hstack([np.fmin(landmarks, last), last - _BEFORE_END])
        ends = without_empty_panels(np.sort(np.clip(ends, np.maximum(log_of(given), -LARGEST_LOG), last)))
        return self._area_in_panels(ends, given, order, _ROUGH_NODES)[0]

    def panel_ends(self, end: Array, given: Array) -> Array:
        """Rows × log times in order, from the first failures after `given` up to `end` or the last failures."""
        # A user's formula ends where time overflows; so do the quantiles of its tail.
        marks = np.nan_to_num(self.landmarks(given), nan=LARGEST_LOG, posinf=LARGEST_LOG, neginf=-LARGEST_LOG)
        marks = np.clip(marks, -LARGEST_LOG, LARGEST_LOG)
        cumulative = self.cumulative(np.exp(marks), given).value
        last = np.where(np.isinf(end), marks.max(axis=1, keepdims=True), np.maximum(log_of(end), -LARGEST_LOG))
        last = np.minimum(last, np.where(cumulative > _NOBODY_LEFT, marks, np.inf).min(axis=1, keepdims=True))
        first = np.clip(marks.min(axis=1, keepdims=True), log_of(given), last)
        # Where a share fails all but at once, the landmarks before the peak are too far off to bound its rising side.
        marks = np.minimum(marks, last)
        peak = np.take_along_axis(marks, np.fmax(marks - cumulative, -np.inf).argmax(axis=1, keepdims=True), axis=1)
        ends = np.hstack([marks, last - _BEFORE_PEAK * np.isfinite(end), peak - _BEFORE_PEAK])
        return without_empty_panels(np.clip(np.sort(ends, axis=1), first, last))

    def _area_in_panels(self, ends: Array, given: Array, order: int, nodes: int = 0) -> tuple[Jet, Array]:
        """The log of the area under the survival curve up to the last end, and the log of each node's part in it."""
        times, weights = gauss_rule(ends, nodes or (DERIVATIVE_NODES if order else VALUE_NODES))
        log_survival, log_weights = -self.cumulative(times, given, order), np.log(weights)
        before_failures = np.log(np.maximum(np.exp(ends[:, :1]) - given, 0.0))
        area = log_survival.log_sum(1, log_weights)[:, None].log_add(before_failures)
        return area, log_survival.value + log_weights

    def _integral(self, end: Array, given: Array, order: int) -> Jet:
        """Beyond the last panel, S falls as the power t^−p with p = t·h(t), and leaves the area t·S(t)/(p − 1)."""
        ends = self.panel_ends(end, given)
        area, last = self._area_in_panels(ends, given, order)[0], np.exp(ends[:, -1:])
        if np.isinf(end).any():
            log_power = self.log_hazard(last, order).plus(ends[:, -1:])
            tail = (-self.cumulative(last, given, order) - log_power.exp().plus(-1.0).log()).plus(ends[:, -1:])
            tail = tail.with_value(np.where(log_power.value > 0, tail.value, np.inf))
            is_heavy = np.isinf(end) & (self.cumulative(last, given).value < _NOBODY_LEFT)
            area = Jet.join([area, tail.with_value(np.where(is_heavy, tail.value, -np.inf))], 1).log_sum(1)[:, None]
        return area
