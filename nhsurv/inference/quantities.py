"""What can be predicted. Each quantity is computed on a scale without bounds, where its interval is symmetric."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nhsurv._errors import check_choice
from nhsurv._types import Array
from nhsurv.data.columns import numbers
from nhsurv.distributions.integrals import log_time_alive
from nhsurv.distributions.law import Law

_BY_TIME = ("survival", "hazard", "cumhazard", "rmst", "cdf", "density")
_NAMES = ("median", "mean", "quantile", *_BY_TIME)


@dataclass(frozen=True, eq=False)
class Quantity:
    """`at` holds times or shares, and broadcasts with `given` to rows × points. Callers silence numpy's warnings."""

    which: str
    at: Array
    given: Array
    is_single: bool  # one value for each row, not a table

    @classmethod
    def read(cls, which: str, times: Any = None, q: Any = None, given: Any = None) -> Quantity:
        check_choice("prediction", which, _NAMES)
        needed = "times" if which in _BY_TIME else "q" if which == "quantile" else None
        for name, value in (("times", times), ("q", q)):
            if (value is None) == (name == needed):
                raise ValueError(f"which={which!r} {'needs' if value is None else 'takes no'} {name}=.")
        at = {"times": times, "q": q, None: 0.5 if which == "median" else np.inf}[needed]
        points = numbers(np.atleast_1d(at), needed or which)
        if which == "quantile" and ((points < 0) | (points > 1)).any():
            raise ValueError(f"q is the share that has failed, so it must lie between 0 and 1, not {q!r}.")
        survived = numbers(np.atleast_1d(0.0 if given is None else given), "given")
        if ((survived < 0) | np.isinf(survived)).any():
            raise ValueError("given is the time survived so far, so it must be finite and not negative.")
        return cls("quantile" if which == "median" else which, points[None], survived[:, None], np.ndim(at) == 0)

    def rows(self, rows: slice) -> Quantity:
        at, given = (each if len(each) == 1 else each[rows] for each in (self.at, self.given))
        return replace(self, at=at, given=given)

    def unbounded(self, law: Law) -> Array:
        spent = law.log_cumulative(self.given)
        if self.which == "quantile":
            time = np.exp(law.log_time(np.logaddexp(spent, np.log(-np.log1p(-self.at)))))
            return np.log(np.maximum(time - self.given, 0.0) * (self.at > 0))
        if self.which in ("mean", "rmst"):
            return log_time_alive(law, self.given, np.maximum(self.at, self.given))
        if self.which == "hazard":
            return np.where(
                (self.at < self.given) & ~np.isnan(spent), -np.inf, law.log_hazard(self.at) + 0 * self.given
            )
        if self.which == "density":
            return np.where(self.at < self.given, -np.inf, law.log_density(self.at)) + np.exp(spent)
        u = law.log_cumulative(self.at)
        return np.where((self.at <= self.given) & ~np.isnan(u), -np.inf, u + np.log(-np.expm1(spent - u)))

    @property
    def floor(self) -> Array | float:
        """The least value of a quantity that is a time."""
        if self.which == "rmst":
            return np.clip(self.at, 0, self.given)
        return self.given if self.which in ("quantile", "mean") else 0.0

    @property
    def span(self) -> Array | float:
        """The width of the quantity's range."""
        if self.which == "rmst":
            return np.maximum(self.at - self.given, 0.0)
        return 1.0 if self.which in ("survival", "cdf") else np.inf

    def natural(self, z: Array) -> Array:
        if self.which == "survival":
            return np.exp(-np.exp(z))
        return -np.expm1(-np.exp(z)) if self.which == "cdf" else self.floor + np.minimum(np.exp(z), self.span)

    def from_natural(self, value: Array) -> Array:
        if self.which in ("survival", "cdf"):
            return np.log(-(np.log(value) if self.which == "survival" else np.log1p(-value)))
        return np.log(np.maximum(value - self.floor, 0.0))

    def slope(self, z: Array) -> Array:
        """d(natural)/dz."""
        if self.which in ("survival", "cdf"):
            return np.where(np.isinf(z), 0.0, np.exp(z - np.exp(z))) * (-1 if self.which == "survival" else 1)
        return np.exp(z)

    def limits(self, z: Array, margin: Array) -> tuple[Array, Array]:
        """The natural values at z ∓ margin, in increasing order."""
        low, high = z - margin, z + margin
        if self.which == "rmst":
            # Symmetric in the log odds of the share of the span that is lived, so that it stays below the horizon.
            share = np.where(self.span > 0, np.minimum(np.exp(z) / self.span, 1.0), 0.0)
            stretch = margin / np.maximum(1 - share, 1e-6)
            low, high = (z - np.logaddexp(np.log(share), np.log1p(-share) + side * stretch) for side in (1, -1))
        ends = self.natural(low), self.natural(high)
        return np.minimum(*ends), np.maximum(*ends)
