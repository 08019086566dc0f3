"""The one entry point for a prediction with its uncertainty."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property

import numpy as np
from scipy import optimize, special

from nhsurv._errors import check_choice, check_level, warn
from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.estimation.fit import Fit
from nhsurv.inference.estimands.contrasts import Contrast
from nhsurv.inference.estimands.estimand import EachRow
from nhsurv.inference.estimands.target import Target
from nhsurv.inference.intervals._choice import choose_interval, warn_if_doubtful
from nhsurv.inference.profile.precision import DRAWN, ROUGH, USUAL
from nhsurv.inference.profile.profiler import Profiler
from nhsurv.inference.quantities.question import Question

# A value is unidentified if its slope along a flat direction is above this share of its error, or of 1 if that is more.
_UNIDENTIFIED = 0.05
_SCORE_DIGITS = 9  # a score that has been through a level and back is the same to so many
_DECISIVE_SCORE, _SCORE_MARGIN = (
    8.0,
    0.02,
)  # a p-value of 1e-15 is as good as 0; scores are found well within the margin


def _quiet() -> np.errstate:
    """Overflow and underflow are part of the formulas' design."""
    return np.errstate(all="ignore")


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
        self.target, self.interval = Target(question, average, versus, contrast, paired or {}), interval
        self.method = choose_interval(self.target.fits, interval)
        self._estimand = self.target.estimand
        self._ends: dict[float, tuple[Array, Array]] = {}
        self._precision = USUAL

    def roughly(self) -> Estimate:
        """The same, with profile limits that are found in less time and to fewer digits."""
        twin = copy(self)
        twin._precision, twin._ends = ROUGH, {}
        return twin

    @cached_property
    def _z(self) -> Array:
        with _quiet():
            z = self._estimand.at_estimates(0).value.reshape(self._estimand.shape)
            if isinstance(self._estimand, Contrast) and np.isnan(z).any() and self._estimand.both_are_endless():
                warn(
                    "Both sides are infinite, because a share never fails or the tail is too heavy, so their contrast "
                    "is NaN. Compare restricted means, or survival at some times."
                )
        return z

    @cached_property
    def _centre(self) -> Jet:
        with _quiet():
            return self._estimand.at_estimates(1).with_value(self._z.ravel())

    @cached_property
    def _spread(self) -> Array:
        """The standard error of z; infinite for what moves along a flat direction, as in a level without events."""
        space, gradient = self._estimand.space, self._centre.gradient
        with _quiet():
            spread = np.sqrt(np.maximum(np.vecdot(gradient @ space.covariance, gradient), 0.0))
            is_lost = np.linalg.norm(gradient @ space.flat, axis=-1) > _UNIDENTIFIED * np.maximum(spread, 1.0)
        return np.where(is_lost, np.inf, spread + 0 * np.sign(self._centre.value)).reshape(self._z.shape)

    @cached_property
    def _inflation(self) -> Array:
        return self._estimand.space.inflation(self._centre.gradient)

    @property
    def value(self) -> Array:
        with _quiet():
            return self._estimand.natural(self._z)

    @property
    def se(self) -> Array:
        """By the delta method. An infinite value has an infinite one."""
        with _quiet():
            se = np.abs(self._estimand.slope(self._z)) * self._spread
        return np.where(np.isinf(self._spread) | np.isinf(self.value), np.inf, se)

    @property
    def gradient(self) -> Array:
        """Of each value by the fits' points, up to a positive factor: rows × times × P."""
        space = self._estimand.space
        gradient = np.zeros((self._z.size, sum(len(fit.point) for fit in space.fits)))
        gradient[:, space.positions] = -self._centre.gradient if self._estimand.falls else self._centre.gradient
        return gradient.reshape(*self._z.shape, gradient.shape[1])

    @cached_property
    def pvalue(self) -> Array | None:
        """For a contrast: the least alpha at which the interval leaves out a difference of 0, or a ratio of 1."""
        if not isinstance(self._estimand, Contrast):
            return None
        with _quiet():
            if self.method == "wald":
                scores = self._estimand.wald_score(self._z, self._spread)
            else:
                gap = self._estimand.gap
                profiler = Profiler(gap, gap.at_estimates(1), self._inflation, self._precision)
                scores = profiler.scores().reshape(self._z.shape)
                if self._estimand.may_vanish_together:
                    scores.flat[:] = [self._score_of_no_difference(*each) for each in enumerate(scores.flat)]
        # Two sides that are equal by their nature, as at time 0, have no score.
        return 2 * special.ndtr(-np.where(self._z == 0, 0.0, scores))

    def _score_of_no_difference(self, cell: int, score: float) -> float:
        """Cured shares are equal too where both are 0, which may come before the `score` at which their gap closes."""

        def side_of_zero(trial: float) -> float:
            low, high = self._z_limits(trial)
            return 1.0 if low.item(cell) <= 0 <= high.item(cell) else -1.0

        short = min(score, _DECISIVE_SCORE) - _SCORE_MARGIN
        if not short > 0 or side_of_zero(short) < 0:
            return score
        return float(optimize.bisect(side_of_zero, 0.0, short, xtol=_SCORE_MARGIN / 4))

    def limits(self, alpha: float, side: str = "two-sided") -> tuple[Array, Array]:
        """The lower and upper limits. A one-sided bound has the end of the range on its other side."""
        check_level(alpha)
        check_choice("side", side, ("two-sided", "lower", "upper"))
        score = float(special.ndtri(1 - (alpha / 2 if side == "two-sided" else alpha)))
        if self.method == "wald" and self.interval is None:
            warn_if_doubtful(self._estimand.space.fits)
        with _quiet():
            lower, upper = self._natural(*self._z_limits(abs(score)))
            if score < 0:  # a bound of less than 50% lies beyond the estimate
                lower, upper = upper, lower
            everything = np.where(np.isnan(self._z), np.nan, np.inf)
            least, most = self._natural(-everything, everything)
        return least if side == "upper" else lower, most if side == "lower" else upper

    def band(self, alpha: float) -> tuple[Array, Array]:
        """The `limits` for a plot, which for the costly curve of an average or a contrast are found less closely."""
        if self.method == "wald" or isinstance(self._estimand, EachRow):
            return self.limits(alpha)
        check_level(alpha)
        with _quiet():
            centre = self._estimand.rough.at_estimates(1).with_value(self._z.ravel())
            profiler = Profiler(self._estimand, centre, self._estimand.space.inflation(centre.gradient), DRAWN)
            return self._natural(*profiler.envelope(special.ndtri(1 - alpha / 2)).T[:, None])

    def _natural(self, low: Array, high: Array) -> tuple[Array, Array]:
        ends = self._estimand.natural(low), self._estimand.natural(high)
        return np.minimum(*ends), np.maximum(*ends)

    def _z_limits(self, score: float) -> tuple[Array, Array]:
        if self.method == "wald":
            return self._estimand.around(self._z, self._spread, score)
        self.prepare([score])
        return self._ends[round(score, _SCORE_DIGITS)]

    def prepare(self, scores: Sequence[float]) -> None:
        """Find the limits at several scores, which is quicker than finding them one by one."""
        new = [key for score in scores if (key := round(score, _SCORE_DIGITS)) not in self._ends]
        if new and self.method == "profile":
            with _quiet():
                found = Profiler(self._estimand, self._centre, self._inflation, self._precision).ends(np.array(new))
            for score, ends in zip(new, found, strict=True):
                self._ends[score] = ends[:, 0].reshape(self._z.shape), ends[:, 1].reshape(self._z.shape)

    def at(self, draws: Mapping[Fit, Array], rows: int | None = None) -> Array:
        """The values at draws of each fit's point, as draws × rows × times. `rows` so many may stand for an average."""
        space = self._estimand.space
        x = np.hstack([draws[fit] for fit in space.fits])[:, space.positions]
        with _quiet():
            estimand = self._estimand.condensed(rows) if rows else self._estimand
            return self._estimand.natural(estimand.table(x, 0).value)
