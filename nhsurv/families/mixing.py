"""A mixture of two families."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.expression import Value, exp
from nhsurv.calculus.floats import SAFE_LOG
from nhsurv.calculus.stable import log_failure, log_logistic, log_softplus, logaddexp, softplus
from nhsurv.families.definition import Definition, Limit, Runoff
from nhsurv.families.parameter import Parameter
from nhsurv.families.steps import Curve, Step, constraints_of, follow, log_failed, map_through, solve, spent, undo_all

SHARE = Parameter("share", (0.5,), link="logit", reach=40.0, meaning="the share of the subjects that follow part 1")
_NO_FAILURES = -9.0  # the log H, at the longest time, of a part of which next to nobody has failed
_MARGIN = 1e-6  # in log time, so that a bracket has a width where the parts are alike


@dataclass
class Mixed(Step):
    """S = p S₁ + (1 − p) S₂, where each part is a chain applied to H."""

    logit_share: Value
    first: Sequence[Step]
    second: Sequence[Step]

    def _log_mean(self, one: Value, two: Value) -> Value:
        return logaddexp(one + log_logistic(self.logit_share), two + log_logistic(-self.logit_share))

    def map(self, u: Value) -> Value:
        one, two = map_through(self.first, u), map_through(self.second, u)
        log_survival = self._log_mean(-exp(one), -exp(two))
        mixed = log_softplus(self._log_mean(log_failure(one), log_failure(two)) - log_survival)
        return np.where(np.isinf(log_survival), np.minimum(one, two), mixed)

    def apply(self, curve: Curve) -> Curve:
        parts = follow(self.first, curve), follow(self.second, curve)
        one, two = (spent(part.log_cumulative) for part in parts)
        log_odds = self._log_mean(log_failed(one), log_failed(two)) - self._log_mean(-exp(one), -exp(two))
        among_survivors = self.logit_share + (exp(two) - exp(one))  # the logit of the share
        log_hazard = logaddexp(
            parts[0].log_hazard + log_logistic(among_survivors), parts[1].log_hazard + log_logistic(-among_survivors)
        )
        return Curve(log_softplus(log_odds), cumulative=softplus(log_odds), log_hazard=log_hazard)

    def undo(self, u: Array) -> Array:
        """A quantile lies between those of the parts."""
        lower, upper = np.sort(np.broadcast_arrays(undo_all(self.first, u), undo_all(self.second, u)), axis=0)
        upper = np.where(np.isinf(lower), lower, np.where(np.isinf(upper), np.maximum(lower, SAFE_LOG), upper))
        return solve(self.map, u + 0 * self.logit_share, lower - _MARGIN, upper + _MARGIN)

    def constraints(self) -> list[Value]:
        return constraints_of([*self.first, *self.second])


def spans(parts: Sequence[Definition]) -> tuple[slice, slice]:
    """Where each part's links are."""
    one, two = (len(part.parameters) for part in parts)
    return slice(1, 1 + one), slice(1 + one, 1 + one + two)


def limit_of(parts: Sequence[Definition], runoff: Runoff) -> Limit | None:
    own = [runoff.part(span) for span in spans(parts)]
    inner = [part.limit(each) for part, each in zip(parts, own, strict=True)]
    alone = [found or part.as_limit for part, found in zip(parts, inner, strict=True)]
    if runoff.directions[0]:
        return alone[0 if runoff.directions[0] > 0 else 1]
    for part, each, other in zip(parts, own, alone[::-1], strict=True):
        if part.log_cumulative(runoff.log_time, each.links) < _NO_FAILURES:
            return Limit(f"{other.model} with a cured share", "one part has no failures; fit the other with cure=")
    return Limit(f"mixture of {alone[0].model} and {alone[1].model}") if any(inner) else None
