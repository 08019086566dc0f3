"""What can be predicted. Each quantity is computed on a scale without bounds, where Wald's interval is symmetric."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nhsurv._errors import check_choice
from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.data.columns import numbers
from nhsurv.distributions.law import Law
from nhsurv.inference.quantities._time_alive import time_alive

_BY_TIME = ("survival", "hazard", "cumhazard", "rmst", "cdf", "density", "marginal_hazard")
_AT = {"median": 0.5, "mean": np.inf, "cure": np.inf}  # of the quantities that take no argument
_NAMES = (*_AT, "quantile", *_BY_TIME)
_SURVIVALS = ("survival", "cure")


@dataclass(frozen=True, eq=False)
class Query:
    """`at` holds times or shares, and broadcasts with `given` to rows × points. Callers silence numpy's warnings.

    A subclass may compute `unbounded` in another way, from one law or from several. It must be smooth in the links,
    and override `rows` if it holds data for each row.
    """

    which: str
    at: Array
    given: Array
    is_single: bool  # one value for each row, not a table

    @classmethod
    def read(cls, which: str, times: Any = None, q: Any = None, given: Any = None) -> Query:
        check_choice("prediction", which, _NAMES)
        at: Any = _AT.get(which)
        for name, value, needed in (("times", times, which in _BY_TIME), ("q", q, which == "quantile")):
            if (value is None) == needed:
                raise ValueError(f"which={which!r} {'needs' if needed else 'takes no'} {name}=.")
            if needed:
                at = numbers(np.atleast_1d(value), name).reshape(np.shape(value))
        points = np.atleast_1d(np.asarray(at))
        if which == "quantile" and ((points < 0) | (points > 1)).any():
            raise ValueError(f"q is the share that has failed, so it must lie between 0 and 1, not {q!r}.")
        survived = numbers(np.atleast_1d(0.0 if given is None else given), "given")
        if ((survived < 0) | np.isinf(survived)).any():
            raise ValueError("given is the time survived so far, so it must be finite and not negative.")
        which = "quantile" if which == "median" else which
        return cls(which, points.reshape(1, -1), survived[:, None], np.ndim(at) == 0)

    @property
    def is_plain(self) -> bool:
        """Whether it is one law's own, and so has exact derivatives."""
        return type(self).unbounded is Query.unbounded

    @property
    def is_integral(self) -> bool:
        return self.which in ("mean", "rmst")

    @property
    def is_probability(self) -> bool:
        return self.which in (*_SURVIVALS, "cdf")

    @property
    def falls(self) -> bool:
        """Whether it falls as its unbounded value rises."""
        return self.which in _SURVIVALS

    @property
    def differs_by_row(self) -> bool:
        """Whether rows with the same links may have different values."""
        return len(self.at) > 1 or len(self.given) > 1 or type(self).rows is not Query.rows

    @property
    def row_keys(self) -> Array | None:
        """Of a subclass with data for each row: rows × keys that are equal for equal rows, if it can say."""
        return None

    def rows(self, rows: Any) -> Query:
        """For a slice of the rows, or an array of their positions."""
        at, given = (each if len(each) == 1 else each[rows] for each in (self.at, self.given))
        return replace(self, at=at, given=given)

    def cells(self, rows: Array, columns: Array) -> Query:
        """With one row for each pair of a row and a point."""
        return replace(self.rows(rows), at=self.at[rows if len(self.at) > 1 else 0, columns][:, None])

    def unbounded(self, law: Law) -> Array:
        """log H for a probability, and else the log of the value less its `floor`."""
        if self.is_integral:
            return time_alive(law, self.given, np.maximum(self.at, self.given), 0).value
        spent = law.log_cumulative(self.given)
        if self.which == "quantile":
            time = np.exp(law.log_time(np.logaddexp(spent, np.log(-np.log1p(-self.at)))))
            return np.log(np.maximum(time - self.given, 0.0) * (self.at > 0))
        if self.which in ("hazard", "marginal_hazard"):
            is_early = (self.at < self.given) & ~np.isnan(spent)
            return np.where(is_early, -np.inf, law.log_hazard(self.at) + 0 * self.given)
        if self.which == "density":
            return np.where(self.at < self.given, -np.inf, law.log_density(self.at)) + np.exp(spent)
        u = law.log_cumulative(self.at)
        return np.where(
            (self.at <= self.given) & ~np.isnan(u), -np.inf, u + np.log(-np.expm1(np.minimum(spent - u, 0)))
        )

    def jet(self, laws: Sequence[Law], order: int) -> Jet | None:
        """`unbounded` with its exact derivatives by the laws' links, for a subclass that knows them."""
        return None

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
        return 1.0 if self.is_probability else np.inf

    def natural(self, z: Array) -> Array:
        if self.falls:
            return np.exp(-np.exp(z))
        return -np.expm1(-np.exp(z)) if self.which == "cdf" else self.floor + np.minimum(np.exp(z), self.span)

    def slope(self, z: Array) -> Array:
        """d(natural)/dz."""
        if self.is_probability:
            return np.where(np.isinf(z), 0.0, np.exp(z - np.exp(z))) * (-1 if self.falls else 1)
        return np.exp(z)

    def around(self, z: Array, margin: Array) -> tuple[Array, Array]:
        """Wald's limits on the unbounded scale."""
        if self.which != "rmst":
            return z - margin, z + margin
        # Symmetric in the log odds of the share of the span that is lived, so that it stays below the horizon.
        share = np.where(self.span > 0, np.minimum(np.exp(z) / self.span, 1.0), 0.0)
        stretch = margin / np.maximum(1 - share, 1e-6)
        low, high = (z - np.logaddexp(np.log(share), np.log1p(-share) + side * stretch) for side in (1, -1))
        return low, high
