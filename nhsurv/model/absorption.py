"""Which of a family's parameters can take up a constant factor on its cumulative hazard H.

A regression on the hazard needs an intercept only if none can. Likewise, one on time needs a factor of its own unless
the rates take that up. This settles the layout of the model's vector.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from nhsurv._types import Array
from nhsurv.families.definition import Definition

_PROBED_LOG_TIMES = np.linspace(-2.0, 0.5, 4)


@dataclass(frozen=True)
class Absorption:
    """One parameter of which H is a power; or several that take up a factor together; or none."""

    slots: tuple[int, ...] = ()
    is_proportional: bool = False  # a factor on H is that factor on each of them
    lacks_rates: bool = False  # some part has no rate. Fits that were stored without this moved the other parts alone

    @classmethod
    def of(cls, family: Definition, fixed: Mapping[str, float]) -> "Absorption":
        """Fixed values can make a family absorb, as alpha = 1 does for pgw. They never stop it from doing so: the
        intercept that it would then get would undo them.
        """
        if family.learn:  # it is no law yet
            return cls()
        # A threshold has no part in it, and a fixed one might lie beyond the times that are probed.
        names = enumerate(family.parameter_names)
        values = (None if slot == family.threshold else fixed.get(name) for slot, name in names)
        found = _absorption(family, tuple(values))
        return found if family.has_rates_throughout else replace(found, lacks_rates=True)

    def needs_factor(self, family: Definition, effect: str) -> bool:
        """Whether the law needs a factor on the hazard or on time, since no parameter can carry the main formula."""
        if effect == family.effect and family.effect_slots:
            return False
        if effect == "hazard":
            return not self.is_proportional
        # Exposure runs a clock, which is more than dividing the rates of a Lindley-based family does.
        return self.lacks_rates or not family.rates.any() or (effect == "exposure" and not family.is_scale_family)

    def absorb(self, family: Definition, links: Sequence[Array], log_factor: Array) -> Sequence[Array]:
        """The family's links once they have taken up that factor."""
        if self.is_proportional:
            return [link + log_factor if slot in self.slots else link for slot, link in enumerate(links)]
        if len(self.slots) > 1:
            assert family.absorb_factor is not None
            return family.absorb_factor(links, log_factor)
        (target,) = self.slots
        # The power depends on the other parameters alone.
        at_one = [np.zeros_like(link) if slot == target else link for slot, link in enumerate(links)]
        if family.threshold is not None:  # which may lie beyond the time 1
            at_one[family.threshold] = np.array(-np.inf)
        power = family.evaluate("log_cumulative", 0.0, at_one, 1)[1 + target]
        return [link + log_factor / power if slot == target else link for slot, link in enumerate(links)]


@lru_cache(maxsize=256)
def _absorption(family: Definition, fixed: tuple[float | None, ...]) -> Absorption:
    if family.effect == "hazard":
        return Absorption(family.effect_slots, is_proportional=True)
    probed = np.r_[_PROBED_LOG_TIMES, np.log(2 * np.array(family.cuts))]
    generic, slots = family.generic_links(), range(len(fixed))
    parts = zip(family.parameters, generic, fixed, strict=True)
    held = [link if value is None else float(parameter.to_link(value)) for parameter, link, value in parts]
    estimated_first = sorted(slots, key=lambda slot: fixed[slot] is not None)
    for links, candidates in ((generic, slots), (held, estimated_first)):
        slopes = family.evaluate("log_cumulative", probed, links, 1)[1:-1]
        for slot in candidates:
            # H is a power of a parameter if the slope of log H by its link is the same at all times.
            if slopes[slot][0] and np.allclose(slopes[slot], slopes[slot][0], rtol=1e-10, atol=0):
                return Absorption((slot,), bool(np.allclose(slopes[slot], 1)))
    return Absorption(tuple(slots) if family.absorb_factor else ())
