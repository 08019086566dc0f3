"""A parameter, and the link that maps its range to the real line."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from nhsurv._types import Array

THRESHOLD = "threshold"  # the name of the time before which nothing fails


@dataclass(frozen=True)
class Link:
    forward: Callable[[Any], Array]
    inverse: Callable[[Any], Array]
    slope: Callable[[Any], Array]  # of the inverse
    range: str  # in words


LINKS = {
    "log": Link(np.log, np.exp, np.exp, "positive"),
    "atanh": Link(np.arctanh, np.tanh, lambda x: 1 - np.tanh(x) ** 2, "between -1 and 1"),
    "identity": Link(np.positive, np.positive, np.ones_like, "finite"),
    # For a real parameter whose size can span many powers of ten.
    "asinh": Link(np.arcsinh, np.sinh, np.cosh, "finite"),
    "log1p": Link(np.log1p, np.expm1, np.exp, "above -1"),
    "logit": Link(special.logit, special.expit, lambda x: special.expit(x) * special.expit(-x), "between 0 and 1"),
    # The only one that decreases.
    "loglog": Link(
        lambda p: np.log(-np.log(p)), lambda x: np.exp(-np.exp(x)), lambda x: -np.exp(x - np.exp(x)), "between 0 and 1"
    ),
}


@dataclass(frozen=True)
class Parameter:
    """Formulas and the optimiser see a parameter through its link."""

    name: str
    starts: tuple[float, ...] = (1.0,)  # where the search begins; for a rate, in units of the typical time
    rate: int = 0  # 1 for a rate, 2 for a squared rate
    link: str = "log"  # a key of LINKS
    closed: bool = False  # whether the finite ends of the range are legal values
    reach: float = 250.0  # how far the link is searched; products of two parameters stay finite
    meaning: str = ""  # for help()
    generic: float | None = None  # a link at which the family is a law, if not every link is

    @property
    def label(self) -> str:
        """The name of its link, such as log_alpha."""
        return self.name if self.link == "identity" else f"{self.link}_{self.name}"

    def to_link(self, value: Any) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return LINKS[self.link].forward(np.asarray(value, dtype=float))

    def from_link(self, value: Any) -> Array:
        with np.errstate(over="ignore"):
            return LINKS[self.link].inverse(value)

    def link_slope(self, value: Any) -> Array:
        """d(parameter)/d(link) at a value of the link."""
        with np.errstate(over="ignore"):
            return LINKS[self.link].slope(value)

    def allows(self, value: Any) -> Array:
        link = self.to_link(value)
        return np.isfinite(value) & (~np.isnan(link) if self.closed else np.isfinite(link))

    @property
    def ends(self) -> tuple[float, float]:
        """The lower and upper end of its range."""
        lower, upper = sorted(self.from_link(np.array([-np.inf, np.inf])).tolist())
        return lower, upper

    @property
    def range(self) -> str:
        return "0 or positive" if self.closed and self.link == "log" else LINKS[self.link].range
