"""The result of `get_prediction`, in either host."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nhsurv._types import Array
from nhsurv.inference.predictions import Difference
from nhsurv.inference.quantities import Quantity


def prediction_index(rows: pd.Index | None, quantity: Quantity) -> pd.Index:
    """Labels for rows × times, flattened. `rows` is None where there is just one, which needs no label."""
    if quantity.which == "mean":
        return pd.Index(["mean"]) if rows is None else rows
    points = pd.Index(quantity.at[0], name="q" if quantity.which == "quantile" else "time")
    if rows is None or quantity.is_single:
        return points if rows is None else rows
    return pd.MultiIndex.from_product([rows.to_flat_index(), points], names=[rows.name or "row", points.name])


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """Predicted values with their standard errors and intervals, one for each row and time."""

    _estimate: Any
    _index: pd.Index
    _alpha: float

    @property
    def predicted(self) -> Array:
        """The values, in the order of `summary_frame`."""
        return self._estimate.value.ravel()

    @property
    def se(self) -> Array:
        """Their standard errors, by the delta method."""
        return self._estimate.se.ravel()

    def conf_int(self, alpha: float | None = None) -> Array:
        """Lower and upper limits in two columns. They stay within the quantity's range, so they are not symmetric."""
        return np.column_stack([end.ravel() for end in self._estimate.limits(self._alpha if alpha is None else alpha)])

    def summary_frame(self, alpha: float | None = None) -> pd.DataFrame:
        """The columns `predicted`, `se`, `ci_lower` and `ci_upper`, and `pvalue` for a difference."""
        lower, upper = self.conf_int(alpha).T
        columns = {"predicted": self.predicted, "se": self.se, "ci_lower": lower, "ci_upper": upper}
        if isinstance(self._estimate, Difference):
            with np.errstate(all="ignore"):
                columns["pvalue"] = 2 * special.ndtr(-np.abs(self.predicted / self.se))
        elif getattr(self._estimate, "pvalue", None) is not None:
            columns["pvalue"] = self._estimate.pvalue.ravel()
        return pd.DataFrame(columns, index=self._index)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _repr_html_(self) -> str:
        return self.summary_frame().to_html(max_rows=60)
