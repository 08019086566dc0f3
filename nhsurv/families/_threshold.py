"""A threshold: a time before which nothing fails."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import linalg

from nhsurv._errors import DataError
from nhsurv.families.definition import Definition, Limit, Runoff
from nhsurv.families.derived import Derived
from nhsurv.families.parameter import THRESHOLD, Parameter
from nhsurv.families.steps import Delayed

_GENERIC = -5.0  # a log threshold before all the times at which identities between parameters are tested
_PARAMETER = Parameter(
    THRESHOLD, (float(np.exp(_GENERIC)),), closed=True, generic=_GENERIC, meaning="the time before which nothing fails"
)


def _inherited(derived: Derived) -> Derived:
    """What the parent calls a life, such as its mean life, now lacks the threshold and is only a scale."""
    parameter = replace(derived.parameter, name="scale") if "life" in derived.parameter.name else derived.parameter
    return replace(derived, parameter=parameter, formula=lambda *links: derived.formula(*links[:-1]))


@lru_cache(maxsize=256)
def with_threshold(parent: Definition) -> Definition:
    """T = threshold + T₀, where T₀ follows the parent."""
    if THRESHOLD in parent.parameter_names:
        raise DataError(f"{parent.name} has a parameter called threshold already. Use it as it is, or rename that.")
    if parent.cuts:
        raise DataError(
            "threshold cannot be combined with piecewise: the likelihood would jump whenever a cut passed a failure. "
            "Add a cut before the first failure instead."
        )
    size = len(parent.parameters)

    def limit(runoff: Runoff) -> Limit | None:
        inner = parent.limit(runoff.part(slice(size)))
        if runoff.directions[size] < 0:
            return inner or parent.as_limit
        return inner and replace(inner, model=f"{inner.model} with a threshold", instead="")

    def absorb_factor(links: list[np.ndarray], factor: np.ndarray) -> list[np.ndarray]:
        assert parent.absorb_factor is not None
        return [*parent.absorb_factor(links[:size], factor), links[size]]

    return Definition(
        f"threshold({parent.name})",
        f"{parent.title} with a threshold",
        (*parent.parameters, _PARAMETER),
        lambda *links: [Delayed(links[size], parent.steps(*links[:size]))],
        {THRESHOLD: parent.recipe},
        limit,
        not_special=(*parent.not_special, THRESHOLD),
        absorb_factor=parent.absorb_factor and absorb_factor,  # type: ignore[arg-type]
        learn=parent.learn and (lambda sample: with_threshold(parent.for_data(sample))),  # type: ignore[arg-type]
        basis=None if parent.basis is None else linalg.block_diag(parent.basis, 1.0),
        has_edges=False,  # those of the parent are found with the threshold held
        parents=(parent,),
        remark=f"The other parameters describe the time from the threshold on. {parent.remark}".strip(),
        survival=f"S0(t - threshold); S0 is the survival of the {parent.title}, and 1 before time 0",
        customary=tuple(map(_inherited, parent.customary)),
        effect=parent.effect,
        effect_slots=parent.effect_slots,
        threshold=size,
        without_threshold=parent,
    )
