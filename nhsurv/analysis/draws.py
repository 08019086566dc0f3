"""What a bootstrap and a posterior share: predictions over many draws of the parameters."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nhsurv._errors import spell_checked
from nhsurv._types import Array
from nhsurv.analysis.tables import Printable
from nhsurv.estimation.fit import core_of
from nhsurv.hosts.fitted import Fitted, per_row
from nhsurv.hosts.prediction import prediction_index
from nhsurv.inference.predictions import ANYONE, Subjects, predict
from nhsurv.inference.quantities import Quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Draws(Printable):
    _band_name: str

    def __init__(self, fit: Fitted, points: Array) -> None:
        self._core, self._points = core_of(fit), points
        # The user may fit the same object again, so keep only what it holds now.
        self._fit = Fitted()
        self._fit._core, self._fit._table, self._fit._offset_column = fit._core, fit._table, fit._offset_column
        self._names = [self._core.specification.entries[index].name for index in self._core.specification.shown]

    def _centre_and_limits(
        self, draws: Array, subjects: Subjects, quantity: Quantity, alpha: float, method: str
    ) -> Array:
        """3 × columns, from draws × columns."""
        raise NotImplementedError

    def _predicted(self, subjects: Subjects, quantity: Quantity, alpha: float, method: str) -> tuple[Array, Array]:
        draws = predict(self._core, subjects, quantity, self._points).reshape(len(self._points), -1)
        return draws, self._centre_and_limits(draws, subjects, quantity, alpha, method)

    @spell_checked
    def predict(
        self,
        exog: Any = None,
        which: str = "median",
        *,
        times: Any = None,
        q: Any = None,
        given: Any = None,
        offset: Any = None,
        alpha: float = 0.05,
        method: str = "percentile",
    ) -> pd.DataFrame:
        """`predicted`, `se`, `ci_lower` and `ci_upper` over the draws. The arguments are `get_prediction`'s."""
        subjects, table = self._fit._subjects(exog, offset)
        quantity = Quantity.read(which, times, q, per_row(given, table, "given"))
        draws, (centre, lower, upper) = self._predicted(subjects, quantity, alpha, method)
        with np.errstate(all="ignore"):
            columns = {
                "predicted": centre,
                "se": pd.DataFrame(draws).std().to_numpy(),
                "ci_lower": lower,
                "ci_upper": upper,
            }
        return pd.DataFrame(columns, index=prediction_index(None if subjects is ANYONE else subjects.labels, quantity))

    def _plot(self, which: str, exog: Any, alpha: float, ax: Axes | None) -> Axes:
        from nhsurv.plots.axes import time_grid
        from nhsurv.plots.results import draw_bands

        if exog is None and self._core.specification.blocks:
            raise ValueError("A regression has a curve for each subject. Pass the rows to draw as exog.")
        (subjects, table), times = self._fit._subjects(exog), time_grid(self._core.longest, which)
        curves = self._predicted(subjects, Quantity.read(which, times), alpha, "percentile")[1]
        title = f"{100 * (1 - alpha):g}% {self._band_name} bands"
        return draw_bands(times, curves.reshape(3, len(subjects), -1), self._fit._legend(table), which, title, ax)

    @spell_checked
    def plot_survival(self, exog: Any = None, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """The survival curve with its pointwise band; for a regression, of each row of `exog`."""
        return self._plot("survival", exog, alpha, ax)

    @spell_checked
    def plot_hazard(self, exog: Any = None, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """As `plot_survival`, for the hazard."""
        return self._plot("hazard", exog, alpha, ax)
