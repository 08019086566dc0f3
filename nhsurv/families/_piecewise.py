"""The piecewise exponential: a hazard that is constant between given times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.calculus.expression import Operation, Value, choose, exp, log
from nhsurv.data.columns import numbers
from nhsurv.families.definition import Definition, Family, Limit, Runoff
from nhsurv.families.parameter import Parameter
from nhsurv.families.steps import Curve, Step

_MOST_CUTS = 40  # the work for each row grows as their square
_AT_CUT = 1e-13  # in log time; a time that equals a cut but for rounding belongs to the piece that ends there


class _Piece:
    """The times in (start, end], with two functions of log time: whether it lies there, and the time spent there."""

    def __init__(self, start: float, end: float) -> None:
        self.start, self.end = start, end
        with np.errstate(divide="ignore"):
            first, last = np.log([start, end]) + _AT_CUT
        self.holds = Operation(
            f"within{start}_{end}", lambda u: 1.0 * (((u > first) | (not start)) & (u <= last)), lambda y, u: (0.0,)
        )
        self.time_spent = Operation(
            f"spent{start}_{end}",
            lambda u: np.clip(np.exp(u), start, end) - start,
            lambda y, u: ((y + start) * self.holds(u),),
        )

    def __str__(self) -> str:
        return f"after {self.start:g}" if np.isinf(self.end) else f"from {self.start:g} to {self.end:g}"


@dataclass
class _Piecewise(Step):
    """H → Σ rate × the part of H that lies in each piece."""

    pieces: Sequence[_Piece]
    log_rates: Sequence[Value]

    def _cumulative(self, u: Value) -> Value:
        return sum(exp(rate) * piece.time_spent(u) for piece, rate in zip(self.pieces, self.log_rates, strict=True))

    def map(self, u: Value) -> Value:
        # The first form does not underflow.
        return choose(self.pieces[0].holds(u), self.log_rates[0] + u, log(self._cumulative(u)))

    def apply(self, curve: Curve) -> Curve:
        u = curve.log_cumulative
        log_rate = sum(rate * piece.holds(u) for piece, rate in zip(self.pieces, self.log_rates, strict=True))
        return Curve(self.map(u), cumulative=self._cumulative(u), log_hazard=curve.log_hazard + log_rate)

    def undo(self, u: Array) -> Array:
        left, time = np.exp(u), np.zeros(())
        for piece, log_rate in zip(self.pieces, self.log_rates, strict=True):
            time = time + np.clip(left * np.exp(-log_rate), 0.0, piece.end - piece.start)
            left = left - np.exp(log_rate) * (piece.end - piece.start)
        return np.where(time < self.pieces[0].end, u - self.log_rates[0], np.log(time))

    def corners(self) -> list[Value]:
        return [np.log(piece.start) for piece in self.pieces[1:]]


def _limit(pieces: Sequence[_Piece], runoff: Runoff) -> Limit | None:
    empty = [str(piece) for piece, direction in zip(pieces, runoff.directions, strict=True) if direction < 0]
    return Limit(f"piecewise exponential with no hazard {' and '.join(empty)}") if empty else None


@lru_cache(maxsize=64)
def with_cuts(cuts: tuple[float, ...]) -> Definition:
    pieces = [_Piece(*ends) for ends in pairwise([0.0, *cuts, np.inf])]
    parameters = tuple(
        Parameter(f"lambda_{number}", rate=1, meaning=f"the hazard {piece}") for number, piece in enumerate(pieces, 1)
    )
    listed = ", ".join(f"{cut:g}" for cut in cuts)
    return Definition(
        f"piecewise({listed})",
        "piecewise exponential",
        parameters,
        lambda *links: [_Piecewise(pieces, links)],
        {"cuts": cuts},
        partial(_limit, pieces),
        not_special=tuple(each.name for each in parameters),
        has_edges=False,
        remark=f"The hazard changes just after the time{'s' * (len(cuts) > 1)} {listed}.",
        survival="exp(-H); H is the sum of each lambda times the time spent in its piece",
        effect="hazard",
        effect_slots=tuple(range(len(pieces))),
        cuts=cuts,
    )


def piecewise(cuts: float | Sequence[float]) -> Family:
    """The piecewise exponential: a hazard of ``lambda_1`` up to the first cut, ``lambda_2`` up to the next, and so on.

    A failure at a cut belongs to the piece that ends there. Covariates act on the hazard, so a fit equals a Poisson
    regression on the follow-up split at the cuts. A piece without failures is a limit, with a hazard of 0.

    Parameters
    ----------
    cuts : list of float
        From 1 to 40 increasing times, without 0 and infinity.

    Examples
    --------
    >>> import nhsurv
    >>> fitter = nhsurv.FamilyFitter(nhsurv.families.piecewise([2])).fit([1, 2, 3, 7])
    >>> fitter.params_.round(3).to_dict()
    {'lambda_1_': 0.286, 'lambda_2_': 0.333}
    """
    times = numbers(np.atleast_1d(cuts), "cuts")
    if not (len(times) and np.isfinite(times).all() and times[0] > 0 and (np.diff(times) > 0).all()):
        raise DataError(f"cuts must be one or more increasing times, without 0 and infinity, not {cuts!r}.")
    if len(times) > _MOST_CUTS:
        raise DataError(f"There are {len(times)} cuts, and at most {_MOST_CUTS} can be fitted. Use fewer, or a spline.")
    return with_cuts(tuple(times.tolist())).public
