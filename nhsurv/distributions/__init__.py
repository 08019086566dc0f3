"""Every family as a scipy.stats continuous distribution.

The packages above also use `law.Law`, a family at given links, and the `integrals` over its lifetime.

>>> import nhsurv
>>> d = nhsurv.distributions.nhl(alpha=0.5, lambda_=1.8, gamma=1.1)
>>> print(f"{d.sf(1):.4f} {d.mean_residual_life(1):.4f} {d.hazard_shape()}")
0.2587 0.7860 decreasing
"""

from nhsurv.distributions._generic import Distribution as _Distribution
from nhsurv.distributions._generic import FrozenDistribution as FrozenDistribution
from nhsurv.distributions._generic import from_family
from nhsurv.families import names as _names
from nhsurv.families.catalogue import unknown_family as _unknown_family

__all__ = ["from_family", *_names()]


def __getattr__(name: str) -> _Distribution:
    # Built on first use, because scipy compiles code for each one.
    if name not in _names():
        raise AttributeError(_unknown_family(name, "distribution"))
    return from_family(name)


def __dir__() -> list[str]:
    return __all__
