"""What a model adds to its family: a factor on time or on the hazard, a cured share, a frailty.

Each extension is a last parameter and a few more steps, so an extended family is a family like any other.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import linalg

from nhsurv._types import Array
from nhsurv.calculus.expression import Value, exp
from nhsurv.calculus.floats import SAFE_LOG
from nhsurv.calculus.stable import log_failure, log_logistic, logaddexp, mirror, softplus
from nhsurv.families.definition import Definition
from nhsurv.families.parameter import Parameter
from nhsurv.families.steps import Curve, FromOdds, Scale, Step, around, log_failed, spent

INTERCEPT, CURE, FRAILTY_VARIANCE = "Intercept", "cure", "frailty_variance"


def _from_log_failed(log_share_failed: Array) -> Array:
    """log H, and inf for a share that the law never reaches."""
    return np.where(log_share_failed >= 0, np.inf, mirror(np.log(-log_share_failed)))


@dataclass
class _CuredShare(Step):
    """S → p + (1 − p) S."""

    logit_cure: Value

    def _log_odds(self, u: Value) -> Value:
        return log_failed(u) - logaddexp(self.logit_cure, -exp(spent(u)))

    def map(self, u: Value) -> Value:
        return FromOdds().map(self._log_odds(u))

    def apply(self, curve: Curve) -> Curve:
        cumulative = softplus(self._log_odds(curve.log_cumulative))
        log_density = curve.log_density + log_logistic(-self.logit_cure)
        return Curve(
            self.map(curve.log_cumulative),
            cumulative=cumulative,
            log_hazard=log_density + cumulative,
            log_density=log_density,
        )

    def undo(self, u: Array) -> Array:
        return _from_log_failed(log_failure(u) + softplus(self.logit_cure))


@dataclass
class _NonMixture(Step):
    """S → p^F, which is H → −log(p)·F."""

    loglog_cure: Value

    def map(self, u: Value) -> Value:
        return self.loglog_cure + log_failed(u)

    def apply(self, curve: Curve) -> Curve:
        return Curve(self.map(curve.log_cumulative), log_hazard=self.loglog_cure + curve.log_density)

    def undo(self, u: Array) -> Array:
        return _from_log_failed(u - self.loglog_cure)


@dataclass(frozen=True)
class _Extension:
    parameter: Parameter
    steps: Callable[[Value], list[Step]]  # from its link
    is_on_time: bool = False  # they come before the family's own steps, and not after

    def added_to(self, chain: Sequence[Step], link: Value) -> list[Step]:
        return around(self.steps(link), chain, []) if self.is_on_time else around([], chain, self.steps(link))


_FACTOR_STARTS = (0.02, 1.0, 20.0)
_CURE_STARTS = (0.02, 0.5)  # next to the plain family, and a plateau
_STEEPER = (4.0, 16.0)
_VANISHED = 40.0  # a share or a variance of e^−40 is 0 to double precision

_EXTENSIONS = {
    "scale": _Extension(Parameter(INTERCEPT, _FACTOR_STARTS, rate=1), lambda link: [Scale(link)], is_on_time=True),
    "exposure": _Extension(Parameter(INTERCEPT, _FACTOR_STARTS, rate=-1), lambda link: [Scale(-link)], is_on_time=True),
    "hazard": _Extension(Parameter(INTERCEPT, _FACTOR_STARTS), lambda link: [Scale(link)]),
    "mixture": _Extension(
        Parameter(CURE, _CURE_STARTS, link="logit", reach=_VANISHED), lambda link: [_CuredShare(link)]
    ),
    "nonmixture": _Extension(Parameter(CURE, _CURE_STARTS, link="loglog"), lambda link: [_NonMixture(link)]),
    # The population's law under a gamma frailty: H → log(1 + θH)/θ.
    "frailty": _Extension(
        Parameter(FRAILTY_VARIANCE, (0.5,), reach=_VANISHED),
        lambda link: [Scale(link), FromOdds(), Scale(-link)],
    ),
    "given_frailty": _Extension(Parameter("frailty"), lambda link: [Scale(link)]),
}


@lru_cache(maxsize=512)
def extended(family: Definition, extension: str) -> Definition:
    """The family with one of the extensions above."""
    added = _EXTENSIONS[extension]
    # The family's remote basins are explored where the extension changes least.
    neutral = added.parameter.starts[0] if added.parameter.name == CURE else 1.0
    parameters = family.parameters
    if extension == "frailty" and parameters[-1].name == CURE:
        # A group of low frailty lives on until S is e^−100 or less, and a share must be far smaller to be no cure.
        parameters = (*parameters[:-1], replace(parameters[-1], reach=SAFE_LOG))
    return Definition(
        family.name,
        family.title,
        (*parameters, added.parameter),
        lambda *links: added.added_to(family.steps(*links[:-1]), links[-1]),
        {"extension": extension, "parent": family.recipe},
        more_starts=tuple((*values, neutral) for values in family.more_starts),
        threshold=family.threshold,
        cuts=family.cuts,
    )


@lru_cache(maxsize=64)
def rebased(family: Definition, held: tuple[bool, ...]) -> Definition:
    """The family with links that are as well conditioned as its `basis` makes them. Held links stay as they are.

    The new links are a triangular rotation of that basis, so a covariate on the first parameter still moves one link.
    """
    assert family.basis is not None
    free, order = np.flatnonzero(~np.array(held)), np.argsort(held, kind="stable")
    triangle, rotation = np.linalg.qr(family.basis[:, order], mode="r")[: len(free)], np.eye(len(held))
    rotation[free[:, None], order] = triangle * np.sign(np.diag(triangle))[:, None]
    inverse = np.eye(len(held))
    inverse[order[:, None], order] = linalg.solve_triangular(rotation[order[:, None], order], np.eye(len(held)))

    def stated(links: Sequence[Value]) -> list[Value]:
        return [sum(link * float(weight) for link, weight in zip(links, row, strict=True) if weight) for row in inverse]

    starts = rotation @ [each.to_link(each.starts[0]) for each in family.parameters]
    parameters = tuple(
        each if each.generic is None else replace(each, starts=(start,), generic=start)
        for each, start in zip(family.parameters, starts, strict=True)
    )
    # A held coefficient can bend the start until its hazard is negative, which a steeper start withstands.
    steeper = [[each.starts[0] * (1 if each.generic is None else by) for each in parameters] for by in _STEEPER]
    return replace(
        family,
        more_starts=(*family.more_starts, *map(tuple, steeper if any(held) else [])),
        parameters=parameters,
        steps=lambda *links: family.steps(*stated(links)),
        recipe={"held": held, "parent": family.recipe},
        limit=lambda runoff: family.limit(replace(runoff, links=stated(runoff.links))),
        basis=None,
        rotation=rotation,
    )
