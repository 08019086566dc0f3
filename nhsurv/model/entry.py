"""One element of a model's vector: its names, its link and the values that it may take."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nhsurv._errors import is_number
from nhsurv._types import Array
from nhsurv.families.extensions import INTERCEPT
from nhsurv.families.parameter import Parameter


@dataclass(frozen=True)
class Entry:
    label: str  # on the link scale, as statsmodels shows it
    name: str  # on the natural scale
    parameter: Parameter | None = None  # None for a coefficient or an intercept
    block: str = "main"
    column: str = INTERCEPT  # the covariate, or the stratum
    stratum: str | None = None

    @property
    def is_coefficient(self) -> bool:
        """Whether it multiplies a covariate."""
        return self.column != INTERCEPT and self.stratum is None

    def natural(self, link: Any) -> Array:
        return link if self.parameter is None else self.parameter.from_link(link)

    def to_link(self, value: Any) -> Array:
        return value if self.parameter is None else self.parameter.to_link(value)

    def allows(self, value: Any) -> bool:
        if not is_number(value):
            return False
        if self.parameter is None or self.stratum is not None:  # an indicator of 0 times an infinite link is NaN
            return bool(np.isfinite(self.to_link(value)))
        return bool(self.parameter.allows(value))

    def in_stratum(self, title: str) -> Entry:
        return replace(self, label=f"{self.label}[{title}]", name=f"{self.name}[{title}]", column=title, stratum=title)
