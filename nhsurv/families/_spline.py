"""Royston and Parmar's (2002) splines.

With x = log t and knots k₀ < … < kₘ, a transform g of survival is a natural cubic spline:

    g = γ₀ + γ₁x + Σⱼ γⱼ₊₁ vⱼ(x),    vⱼ = (x − kⱼ)₊³ − wⱼ(x − k₀)₊³ − (1 − wⱼ)(x − kₘ)₊³,    wⱼ = (kₘ − kⱼ)/(kₘ − k₀).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from nhsurv._errors import DataError, check_choice, check_count
from nhsurv._types import Array
from nhsurv.calculus.expression import Expression, Operation, Value, positive_part
from nhsurv.data.columns import numbers
from nhsurv.data.rows.sample import EXACT, RIGHT, Sample
from nhsurv.families._special_steps import Probit
from nhsurv.families.definition import Definition, Family
from nhsurv.families.parameter import Parameter
from nhsurv.families.steps import FromOdds, Step, solve

# scale → the steps from e^g to H, survival in terms of g, and the name of the effect that adds x′β to g
_SCALES: dict[str, tuple[list[Step], str, str]] = {
    "hazard": ([], "exp(-exp(g))", "hazard"),
    "odds": ([FromOdds()], "1/(1 + exp(g))", "odds"),
    "normal": ([Probit()], "1 - Phi(g)", "probit"),
}
_DEFAULT_KNOTS = 2
_MOST_KNOTS = 30  # interior ones; the work for each row grows as their square, and that of the constraints faster
_RISE = 5.0  # of g from the first knot to the last, in a typical sample
_SAME_KNOT = 1e-9  # in log time
_TINY = 1e-100  # keeps 0/0, and its derivatives, at 0


@dataclass(frozen=True, eq=False)
class _Basis:
    """The functions vⱼ."""

    knots: Array

    def _compute(self, inner: float, order: int, x: Array) -> Array:
        """That derivative of the function for one knot. Beyond the last it is a straight line, and computed as one."""
        first, last = self.knots[[0, -1]]
        weight, within = (last - inner) / (last - first), np.minimum(x, last)

        def cubic(order: int, x: Array) -> Array:
            terms = [np.maximum(x - knot, 0.0) for knot in (inner, first)]
            own, common = (each ** (3 - order) if order < 3 else np.sign(each) for each in terms)
            return (own - weight * common) * (1, 3, 6, 6)[order]

        if order == 0:
            return cubic(0, within) + cubic(1, last) * np.maximum(x - last, 0.0)
        return cubic(1, within) if order == 1 else cubic(order, within) * (x < last)

    @cached_property
    def functions(self) -> list[Operation]:
        """With three derivatives, since the hazard holds the first."""
        return [Operation.by_order(f"spline{knot}_", partial(self._compute, knot), 3) for knot in self.knots[1:-1]]

    def _row(self, x: float, order: int) -> list[float]:
        """That derivative of g at x, as a row that multiplies the γ."""
        curved = [float(self._compute(inner, order, np.asarray(x))) for inner in self.knots[1:-1]]
        return [*((1, x), (0, 1), (0, 0))[order], *curved]

    @cached_property
    def unit(self) -> float:
        """The stretch of log time over which g typically rises by 1."""
        return float(np.ptp(self.knots)) / _RISE

    @cached_property
    def slopes_at_knots(self) -> Array:
        """Rows that multiply the γ. These slopes, and the next, are per `unit`."""
        return self.unit * np.array([self._row(knot, 1) for knot in self.knots])

    @cached_property
    def control_slopes(self) -> Array:
        """For each interval between knots, where the tangents of g′ at its ends meet: g′'s B-spline coefficients."""
        bends = np.array([self._row(knot, 2) for knot in self.knots[:-1]])
        return self.slopes_at_knots[:-1] + self.unit * np.diff(self.knots)[:, None] / 2 * bends

    @property
    def conditioned(self) -> Array:
        """g at the middle knot and the control slopes: all near 1 in size, and nearly independent."""
        return np.vstack([self._row(np.median(self.knots), 0), self.control_slopes])


@dataclass
class _Spline(Step):
    """log H → g(log H)."""

    basis: _Basis
    gammas: Sequence[Value]

    def map(self, u: Value) -> Value:
        constant, slope, *others = self.gammas
        curved = (gamma * function(u) for gamma, function in zip(others, self.basis.functions, strict=True))
        # An optimiser may leave an outer slope a hair below 0. The law must still run from S = 1 to S = 0.
        g = sum(curved, constant + slope * u) - positive_part(-slope) * positive_part(self.basis.knots[0] - u)
        return g if isinstance(g, Expression) else np.where(np.isinf(u), u, g)

    def _combined(self, row: Array) -> Value:
        return sum(gamma * float(weight) for gamma, weight in zip(self.gammas, row, strict=True) if weight)

    def constraints(self) -> list[Value]:
        """The least of these is the least slope of g.

        Between two knots g′ is a parabola with the end values a and c and the control slope b. It has a minimum inside
        if p = a − b and q = c − b are both positive, which is b + pq/(p + q). Beyond the outer knots it is constant.
        """
        ends, controls = self.basis.slopes_at_knots, self.basis.control_slopes
        least = [self._combined(row) for row in controls]
        for index in range(1, len(controls) - 1):
            p, q = (positive_part(self._combined(ends[each] - controls[index])) for each in (index, index + 1))
            least[index] = least[index] + p * q / (p + q + _TINY)
        return least

    def undo(self, u: Array) -> Array:
        first, last = self.basis.knots[[0, -1]]
        before, after = self.map(first) - u, u - self.map(last)
        outer = self.basis.slopes_at_knots[[0, -1]]
        slopes = [np.maximum(self._combined(row) / self.basis.unit, _TINY) for row in outer]
        within = solve(self.map, u + 0 * before, first, last)
        return np.select([before >= 0, after >= 0], [first - before / slopes[0], last + after / slopes[1]], within)


def _quantiles(values: Array, weights: Array, count: int) -> Array:
    """Equally spaced ones, from the least value to the greatest. With counts they are numpy's, of repeated values.

    numpy's is the mean of the empirical quantile function over a window that is one observation wide.
    """
    weights = weights / min(weights.mean(), 1.0)
    totals, sums = np.r_[0.0, np.cumsum(weights)], np.r_[0.0, np.cumsum(weights * (values - values[0]))]
    starts = np.linspace(0, totals[-1] - 1, count)[1:-1]
    inner = values[0] + np.interp(starts + 1, totals, sums) - np.interp(starts, totals, sums)
    return np.r_[values[0], inner, values[-1]]


def _knots_for(sample: Sample, k: int) -> Array:
    """An event that is known only to an interval counts at its middle."""
    failed = (sample.kind != RIGHT) & (sample.counts > 0)
    times = np.where(sample.kind == EXACT, sample.time, np.mean(sample.bounds(), axis=0))[failed]
    order = np.argsort(times)
    log_times, distinct = np.log(times[order]), np.log(np.unique(times))
    if len(distinct) < k + 2:
        way_out = f"Use k={len(distinct) - 2} or less" if len(distinct) > 1 else "Use the exponential"
        raise DataError(
            f"A spline with k={k} needs {k + 2} distinct event times for its knots, and there are {len(distinct)}. "
            f"{way_out}."
        )
    knots = _quantiles(log_times, sample.counts[failed][order], k + 2)
    # Where ties make two knots meet, each distinct time counts once.
    return knots if np.diff(knots).min() > _SAME_KNOT else np.quantile(distinct, np.linspace(0, 1, k + 2))


def _needs_knots(*gammas: Value) -> list[Step]:
    raise ValueError("This spline takes its knots from the data. Fit it, or pass knots= to families.spline.")


@lru_cache(maxsize=64)
def with_knots(k: int, scale: str, knots: tuple[float, ...] | None) -> Definition:
    """`knots` are log times, or None while they are unknown."""
    later_steps, survival, effect = _SCALES[scale]
    basis = None if knots is None else _Basis(np.array(knots))
    # The start is the law without curvature whose g is 0 at time 1.
    starts = [0.0, 1.0 if basis is None else 1 / basis.unit, *[0.0] * k]
    meanings = ["the constant of g", "its slope by log t before the first knot", *["a coefficient of curvature"] * k]
    parameters = tuple(
        Parameter(f"gamma{index}", (start,), link="identity", meaning=meaning, generic=float(index == 1))
        for index, (start, meaning) in enumerate(zip(starts, meanings, strict=True))
    )
    return Definition(
        f"spline(k={k}, {scale})",
        f"Royston-Parmar spline on the {scale} scale",
        parameters,
        _needs_knots if basis is None else lambda *gammas: [_Spline(basis, gammas), *later_steps],
        {"spline": scale, "k": k, "knots": knots},
        learn=None if knots else lambda sample: with_knots(k, scale, tuple(_knots_for(sample, k).tolist())),
        basis=None if basis is None else basis.conditioned,
        has_edges=False,
        effect=effect,
        effect_slots=(0,),
        survival=f"{survival}; g is a natural cubic spline in log t",
        source="Royston and Parmar (2002)",
        remark="" if knots is None else f"The knots are at the times {', '.join(f'{t:.4g}' for t in np.exp(knots))}.",
    )


def _log_knots(knots: Sequence[float]) -> tuple[float, ...]:
    times = numbers(np.atleast_1d(knots), "knots")
    if len(times) < 2 or not (np.isfinite(times).all() and times[0] > 0 and (np.diff(times) > 0).all()):
        raise DataError(f"knots must be two or more increasing times above 0, with both ends, not {knots!r}.")
    return tuple(np.log(times).tolist())


def spline(k: int | None = None, scale: str = "hazard", knots: Sequence[float] | None = None) -> Family:
    """A Royston-Parmar model: a transform of survival is a natural cubic spline in log time.

    Its parameters, ``gamma0`` to ``gamma{k+1}``, are those of flexsurv's ``flexsurvspline``. Its hazard is never
    negative. As there, covariates are added to the spline, which gives proportional hazards, proportional odds or a
    probit model. With ``effect="scale"`` they multiply time instead, and the knots belong to the average subject.

    Parameters
    ----------
    k : int, optional
        The number of interior knots, from 0 to 30; by default 2. With 0 it is the Weibull, log-logistic or
        log-normal.
    scale : str
        What the spline describes: ``"hazard"`` for log(−log S), ``"odds"`` for log(1/S − 1), or ``"normal"`` for
        −Φ⁻¹(S).
    knots : list of float, optional
        All k + 2 knots as times, with both ends; flexsurv takes the interior ones alone, as log times. By default they
        lie at equally spaced quantiles of the log event times. A fit keeps its knots, and so do its resamples.

    Examples
    --------
    >>> import nhsurv
    >>> fitter = nhsurv.FamilyFitter(nhsurv.families.spline(k=1)).fit(nhsurv.datasets.load_wheaton()["time"])
    >>> list(fitter.params_.index)
    ['gamma0_', 'gamma1_', 'gamma2_']
    """
    check_choice("spline scale", scale, _SCALES)
    log_knots = None if knots is None else _log_knots(knots)
    if k is None:
        k = _DEFAULT_KNOTS if log_knots is None else len(log_knots) - 2
    check_count("k", k, 0)
    if log_knots is not None and len(log_knots) != k + 2:
        raise DataError(
            f"k={k} needs {k + 2} knots, and there are {len(log_knots)}. Here knots= holds times, not their logs, and "
            "includes both ends. Add the first and the last event time, or leave k out if these are all the knots."
        )
    if k > _MOST_KNOTS:
        raise DataError(f"A spline can have at most {_MOST_KNOTS} interior knots, not {k}. Use a smaller k.")
    return with_knots(int(k), scale, log_knots).public
