"""The options that describe a model. Each host passes them on as one object, so a new one is added here alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import check_choice, is_number

EFFECTS = ("scale", "hazard", "exposure")
SPLINE_EFFECTS = ("odds", "probit")  # each belongs to the spline on that scale, and is its default


@dataclass(frozen=True)
class Penalty:
    """strength·((1 − l1_share)/2·‖β‖² + l1_share·‖β‖₁), added to −ℓ/n. The family's parameters are never penalised."""

    # One for all coefficients, one for each estimated coefficient or parameter, or by label. A fit holds no labels.
    strength: float | tuple[float, ...] | Mapping[Any, float]
    l1_share: float
    standardised: bool  # β is per standard deviation of its covariate, as in lifelines; or else as given

    @classmethod
    def read(cls, strength: Any, l1_share: Any, standardised: bool, names: tuple[str, str]) -> "Penalty | None":
        """None where there is no penalty. `names` are the host's words for the first two."""
        is_labelled = isinstance(strength, pd.Series) and strength.index.dtype.kind not in "iu"
        labels = list(strength.keys()) if is_labelled or isinstance(strength, Mapping) else None
        if labels is not None and len(set(labels)) < len(labels):
            raise ValueError(f"{names[0]} names a coefficient twice. Give each one strength.")
        strengths = np.asarray(list(strength.values()) if isinstance(strength, Mapping) else strength)
        are_numbers = strengths.dtype.kind in "fiu" and strengths.ndim <= 1
        if not (are_numbers and np.all(np.isfinite(strengths) & (strengths >= 0))):
            raise ValueError(
                f"{names[0]} must be 0 or more: one number, one for each coefficient, or a dict of them by name. "
                f"Not {strength!r}."
            )
        if not (is_number(l1_share) and 0 <= l1_share <= 1):
            raise ValueError(f"{names[1]} is the lasso's share of the penalty, between 0 and 1, not {l1_share!r}.")
        if not strengths.any():
            return None
        values = strengths.astype(float).tolist()
        if labels is not None:
            return cls(dict(zip(labels, values, strict=True)), float(l1_share), standardised)
        return cls(tuple(values) if strengths.ndim else values, float(l1_share), standardised)


@dataclass(frozen=True)
class Shrinkage:
    """A penalty on one model: Σ ridge·β²/2 + lasso·|β| for each subject, with a weight for each place in the vector."""

    given: Penalty
    ridge: tuple[float, ...]
    lasso: tuple[float, ...]


@dataclass(frozen=True)
class ModelOptions:
    """Each field but `penalty` is a keyword of both hosts. What describes rows is in `observations.ROLES`."""

    effect: str | None = None  # by default the family's own
    param_formulas: Mapping[str, Any] | None = None
    fixed: Mapping[str, float] | None = None
    cure: str | None = None
    recurrent: bool | None = None
    penalty: Penalty | None = None

    def __post_init__(self) -> None:
        if self.effect not in (None, *SPLINE_EFFECTS):
            check_choice("effect", self.effect, EFFECTS)
        if self.cure is not None:
            check_choice("cure model", self.cure, ("mixture", "nonmixture"))
        if self.param_formulas is not None and not isinstance(self.param_formulas, Mapping):
            raise TypeError(f"param_formulas must be a dict such as {{'alpha': 'x'}}, not {self.param_formulas!r}.")
        if not isinstance(self.recurrent, bool | np.bool_ | None):
            raise TypeError(f"recurrent must be True or False, not {self.recurrent!r}.")
