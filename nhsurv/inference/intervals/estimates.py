"""The one entry point for a prediction with its uncertainty."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import fields
from functools import cached_property

import numpy as np
from scipy import optimize, special

from nhsurv._errors import check_choice, check_level, warn
from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.estimation.fit import Fit
from nhsurv.inference.estimands.contrasts import Contrast
from nhsurv.inference.estimands.sides import EachRow
from nhsurv.inference.estimands.target import Target
from nhsurv.inference.intervals._chi_squared import PoissonCount
from nhsurv.inference.intervals._slow_limit import at_slow_limits
from nhsurv.inference.intervals.defaults import averages_many_strata, checked, method_for_prediction
from nhsurv.inference.permits import PROFILE
from nhsurv.inference.profile.precision import COARSE, USUAL
from nhsurv.inference.profile.profiler import SCORE_DIGITS
from nhsurv.inference.profile.strata import Profilers
from nhsurv.inference.quantities.question import Question

# A value is unidentified if its slope along a flat direction is above this share of its error, or of 1 if that is more.
_UNIDENTIFIED = 0.05
_DECISIVE_SCORE = 8.0  # a p-value of 1e-15 is as good as 0
_SCORE_MARGIN = 0.02  # scores are found well within it
_NODES = np.array([0.5, 1.0, 1.5])  # multiples of the critical score, since that is where precision matters
_LEAST_CRITICAL = 0.5
_SIDES = np.array([-1.0, 1.0])[:, None, None]


def tail_share(alpha: float, side: str) -> float:
    """The share beyond each limit that is asked for."""
    check_level(alpha)
    check_choice("side", side, ("two-sided", "lower", "upper"))
    return alpha / 2 if side == "two-sided" else alpha


class Estimate:
    """A `Target` with its uncertainty. Values are rows × times, or 1 × times for an average, and come on demand."""

    def __init__(
        self,
        question: Question[Fit],
        *,
        average: bool = False,
        versus: Question[Fit] | None = None,
        contrast: str = "difference",
        paired: Mapping[Fit, Array] | None = None,
        interval: str | None = None,
    ) -> None:
        self.target = Target(question, average, versus, contrast, paired or {})
        self.interval = None if interval is None else checked(self.target.fits, interval)
        self._estimand, self._precision = self.target.estimand, USUAL
        self._ends: dict[float, Array] = {}

    def roughly(self) -> Estimate:
        """The same, with profile limits that are found in less time and to fewer digits."""
        other = copy(self)
        other._precision, other._ends = COARSE, {}
        return other

    @cached_property
    def method(self) -> str:
        if self.interval is None and self.is_nearly_normal:
            return "wald"
        method = self.interval or method_for_prediction(self._estimand.space, self.target.question.query)
        for fit in self.target.fits if method != "wald" else ():
            PROFILE.require(fit, "The default interval, from which Wald's differs for this fit,")
        return method

    @cached_property
    def is_nearly_normal(self) -> bool:
        """Whether it is the sum of so many independent parts that Wald's interval is the profile's."""
        return all(map(averages_many_strata, self.target.sides)) and not np.isinf(self._spread).any()

    @cached_property
    def _z(self) -> Array:
        with np.errstate(all="ignore"):
            z = self._estimand.at_estimates(0).value.reshape(self._estimand.shape)
            if isinstance(self._estimand, Contrast) and np.isnan(z).any() and self._estimand.both_are_endless():
                warn(
                    "Both sides are infinite, because a share never fails or the tail is too heavy, so their contrast "
                    "is NaN. Compare restricted means, or survival at some times."
                )
        return z

    @cached_property
    def _centre(self) -> Jet:
        with np.errstate(all="ignore"):
            return self._estimand.at_estimates(1).with_value(self._z.ravel())

    @cached_property
    def _spread(self) -> Array:
        """The standard error of z; infinite for what moves along a flat direction, as in a level without events."""
        space, gradient = self._estimand.space, self._centre.gradient
        with np.errstate(all="ignore"):
            spread = np.sqrt(np.maximum(np.vecdot(gradient @ space.covariance, gradient), 0.0))
            is_lost = np.linalg.norm(gradient @ space.flat, axis=-1) > _UNIDENTIFIED * np.maximum(spread, 1.0)
        spread = np.where(is_lost, np.inf, spread + 0 * np.sign(self._centre.value))
        return np.where(np.isnan(self._inflation), np.nan, spread).reshape(self._z.shape)

    @cached_property
    def _inflation(self) -> Array:
        with np.errstate(all="ignore"):
            return self._estimand.space.inflation(self._centre.gradient)

    @property
    def value(self) -> Array:
        with np.errstate(all="ignore"):
            return self._estimand.natural(self._z)

    @property
    def se(self) -> Array:
        """By the delta method. An infinite value has an infinite one."""
        with np.errstate(all="ignore"):
            se = np.abs(self._estimand.slope(self._z)) * self._spread
        return np.where(np.isinf(self._spread) | np.isinf(self.value), np.inf, se)

    @property
    def gradient(self) -> Array:
        """Of each value by the fits' points, up to a positive factor: rows × times × P."""
        space = self._estimand.space
        gradient = np.zeros((self._z.size, sum(len(fit.point) for fit in space.fits)))
        slopes = self._centre.gradient[:, : len(space.positions)]
        gradient[:, space.positions] = -slopes if self._estimand.falls else slopes
        return gradient.reshape(*self._z.shape, gradient.shape[1])

    @cached_property
    def pvalue(self) -> Array | None:
        """For a contrast: the least alpha at which the interval leaves out a difference of 0, or a ratio of 1."""
        return 2 * special.ndtr(-self._scores) if isinstance(self._estimand, Contrast) else None

    @cached_property
    def _scores(self) -> Array:
        assert isinstance(self._estimand, Contrast)
        with np.errstate(all="ignore"):
            if self.method == "wald":
                scores = self._estimand.wald_score(self._z, self._spread)
            else:
                tested = self._estimand.on_link_scale
                profiler = Profilers(tested, tested.at_estimates(1), self._inflation, self._precision)
                scores = profiler.scores().reshape(self._z.shape)
                if self._estimand.may_vanish_together:
                    scores.flat[:] = [self._score_of_no_difference(*each) for each in enumerate(scores.flat)]
                if limit := self._slow_limit(min(np.nanmax(scores, initial=0.0), _DECISIVE_SCORE)):
                    scores = np.fmin(scores, np.hypot(limit[0]._scores, limit[1]))
        # Two sides that are equal by their nature, as at time 0, have no score.
        return np.where(self._z == 0, 0.0, scores)

    def _slow_limit(self, score: float) -> tuple[Estimate, float] | None:
        """The same of any limiting model that the region of that score holds, and the score at which it enters."""
        if self.method != "profile" or not np.isfinite(self._inflation).any():
            return None
        inflation = float(np.nanmean(self._inflation))
        if (found := at_slow_limits(self.target, inflation * score**2 / 2)) is None:
            return None
        target, fall = found
        limit = Estimate(**{each.name: getattr(target, each.name) for each in fields(target)}, interval="profile")
        return limit if self._precision is USUAL else limit.roughly(), np.sqrt(2 * fall / inflation)

    def _score_of_no_difference(self, cell: int, score: float) -> float:
        """Cured shares are equal too where both are 0, which may come before the `score` at which their links meet."""

        def side_of_zero(trial: float) -> float:
            low, high = self._limits_at(trial)
            return 1.0 if low.item(cell) <= 0 <= high.item(cell) else -1.0

        short = min(score, _DECISIVE_SCORE) - _SCORE_MARGIN
        if not short > 0 or side_of_zero(short) < 0:
            return score
        return float(optimize.bisect(side_of_zero, 0.0, short, xtol=_SCORE_MARGIN / 4))

    def limits(self, alpha: float, side: str = "two-sided") -> tuple[Array, Array]:
        """The lower and upper limits. A one-sided bound has the end of the range on its other side."""
        score = float(special.ndtri(1 - tail_share(alpha, side)))
        lower, upper = self._limits_at(abs(score))
        if score < 0:  # a bound of less than 50% lies beyond the estimate
            lower, upper = upper, lower
        least, most = self._natural(np.where(np.isnan(self._z), np.nan, np.inf) * _SIDES)
        return least if side == "upper" else lower, most if side == "lower" else upper

    def confidence_nodes(self, tail: float) -> tuple[Array, Array]:
        """Its confidence distribution at a few normal scores, for limits that leave `tail` outside.

        That is the scores in order, and at each score r the limit that leaves Φ(−|r|) outside: scores × rows × times.
        """
        outward = max(abs(special.ndtri(tail)), _LEAST_CRITICAL) * _NODES
        self._prepare(outward.tolist())
        lower, upper = np.swapaxes([self.limits(2 * special.ndtr(-score)) for score in outward], 0, 1)
        return np.r_[-outward[::-1], 0.0, outward], np.concatenate([lower[::-1], [self.value], upper])

    def band(self, alpha: float) -> tuple[Array, Array]:
        """The `limits` for a plot, which for the costly curve of an average or a contrast are found less closely."""
        if self.method != "profile" or isinstance(self._estimand, EachRow):
            return self.limits(alpha)
        drawn = self.roughly()
        with np.errstate(all="ignore"):
            drawn._centre = self._estimand.rough.at_estimates(1).with_value(self._z.ravel())
        return drawn.limits(alpha)

    def _natural(self, ends: Array) -> Array:
        """From the two ends of z, as 2 × rows × times."""
        with np.errstate(all="ignore"):
            one, two = (self._estimand.natural(each) for each in ends)
        return np.array([np.minimum(one, two), np.maximum(one, two)])

    def _limits_at(self, score: float) -> Array:
        self._prepare([score])
        return self._ends[round(score, SCORE_DIGITS)].copy()

    def _prepare(self, scores: Sequence[float]) -> None:
        """Find the limits at several scores, which is quicker than finding them one by one."""
        new = np.array([key for score in scores if (key := round(score, SCORE_DIGITS)) not in self._ends])
        if not len(new):
            return
        with np.errstate(all="ignore"):
            found = [self._natural(ends) for ends in self._ends_of_z(new)]
        if slow_limit := self._slow_limit(new.max()):
            limit, entry = slow_limit
            remaining = {index: np.sqrt(score**2 - entry**2) for index, score in enumerate(new) if score > entry}
            limit._prepare(list(remaining.values()))
            for index, score in remaining.items():
                found[index] = _SIDES * np.fmax(_SIDES * found[index], _SIDES * limit._limits_at(score))
        self._ends.update(zip(new.tolist(), found, strict=True))

    def _ends_of_z(self, scores: Array) -> Array:
        """Scores × 2 × rows × times."""
        if self.method == "wald":
            return np.array([self._estimand.around(self._z, self._spread, score) for score in scores])
        if self.method == "profile":
            ends = Profilers(self._estimand, self._centre, self._inflation, self._precision).ends(scores)
        else:
            count = PoissonCount.of(next(fit for fit in self.target.fits if fit.k))
            assert count is not None
            ends = np.array([count.ends(self._estimand, score) for score in scores])
        return ends.mT.reshape(len(scores), 2, *self._z.shape)
