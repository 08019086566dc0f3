"""The result of `get_prediction`, in either host."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv._storage import Stored
from nhsurv._types import Array
from nhsurv.inference.intervals.averaging import Averaged
from nhsurv.inference.intervals.estimates import Estimate
from nhsurv.inference.quantities.query import Query


def prediction_index(rows: pd.Index | None, query: Query) -> pd.Index:
    """Labels for rows × times, flattened. `rows` is None where there is just one, which needs no label."""
    if query.quantity.at == np.inf:
        return pd.Index([query.which]) if rows is None else rows
    points = pd.Index(query.at[0], name="time" if query.quantity.argument == "times" else "q")
    if rows is None or query.is_single:
        return points if rows is None else rows
    return pd.MultiIndex.from_product([rows.to_flat_index(), points], names=[rows.name or "row", points.name])


def common_index(indexes: Sequence[pd.Index]) -> pd.Index:
    """Of one prediction by several fits."""
    if not all(map(indexes[0].equals, indexes)):
        raise DataError("These fits do not label their rows alike. Pass the rows to predict for, or average=True.")
    return indexes[0]


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Stored):
    """Predicted values with their standard errors and intervals, one for each row and time."""

    _kind = "prediction"

    _estimate: Estimate | Averaged
    _index: pd.Index
    _alpha: float

    @property
    def predicted(self) -> Array:
        """The values, in the order of `summary_frame`."""
        return self._estimate.value.ravel()

    @property
    def se(self) -> Array:
        """Their standard errors, by the delta method. They take a limit as known, as a profile interval does not."""
        return self._estimate.se.ravel()

    def conf_int(self, alpha: float | None = None, side: str = "two-sided") -> Array:
        """Lower and upper limits in two columns. They stay within the quantity's range, so they are not symmetric.

        With ``side="lower"`` or ``"upper"`` that column is a one-sided bound, and the other is the end of the range.
        """
        limits = self._estimate.limits(self._alpha if alpha is None else alpha, side)
        return np.column_stack([end.ravel() for end in limits])

    def summary_frame(self, alpha: float | None = None, side: str = "two-sided") -> pd.DataFrame:
        """The columns `predicted`, `se`, `ci_lower` and `ci_upper`, and for a contrast its two-sided `pvalue`."""
        lower, upper = self.conf_int(alpha, side).T
        columns = {"predicted": self.predicted, "se": self.se, "ci_lower": lower, "ci_upper": upper}
        if self._estimate.pvalue is not None:
            columns["pvalue"] = self._estimate.pvalue.ravel()
        return pd.DataFrame(columns, index=self._index)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _repr_html_(self) -> str:
        return self.summary_frame().to_html(max_rows=60)
