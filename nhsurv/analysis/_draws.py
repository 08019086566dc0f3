"""What a bootstrap and a posterior share: predictions over many draws of the parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nhsurv._errors import spell_checked
from nhsurv._types import Array
from nhsurv.analysis._keywords import prediction_keywords
from nhsurv.analysis._printable import Printable
from nhsurv.estimation.fit import core_of
from nhsurv.inference.intervals.estimates import Estimate
from nhsurv.inference.parallel import Workers
from nhsurv.model.blocks import row_chunks
from nhsurv.results.fitted import Fitted
from nhsurv.results.keywords import takes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KEYWORDS = prediction_keywords(without=("interval",))
_DRAWS_AT_ONCE = 100  # between two moves of the progress bar


class _Snapshot(Fitted):
    """What a fit holds now, since the user may fit the same object again."""

    def __init__(self, fit: Fitted) -> None:
        self._core, self._table, self._source, self._kept = fit._core, fit._table, fit._source, fit._kept
        self._offset_column, self._roles = fit._offset_column, fit._outcome_columns

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_source": None}

    @property
    def _outcome_columns(self) -> Mapping[str, str]:
        return self._roles


class Draws(Printable):
    """`points` are the draws that predictions use, and `labels` their rows in `samples`."""

    _band_name: str

    def __init__(self, fit: Fitted, points: Array, labels: Array) -> None:
        self._core, self._points, self._labels = core_of(fit), points, pd.Index(labels, name="draw")
        self._fit = _Snapshot(fit)
        self._names = [self._core.specification.entries[index].name for index in self._core.specification.shown]

    def _centre_and_limits(self, draws: Array, estimate: Estimate, alpha: float, method: str) -> Array:
        """3 × columns, from draws × columns."""
        raise NotImplementedError

    def _paired(self, versus: Any) -> list[Array]:
        """The points of this fit, and those of the other fit in a contrast of two."""
        if isinstance(versus, Fitted):
            raise TypeError(
                "versus takes rows, or another fit's draws. Pass the result of bootstrap or posterior for that fit."
            )
        if not isinstance(versus, Draws) or versus._core is self._core:
            return [self._points]
        # Two runs with one seed have related draws in the same places, so each is paired with one far from its own.
        count = min(len(self._points), len(versus._points))
        return [self._points[:count], np.roll(versus._points[:count], count // 2, axis=0)]

    def _drawn(self, exog: Any, which: str, versus: Any = None, **options: Any) -> tuple[pd.DataFrame, Estimate]:
        points = self._paired(versus)
        if not len(points[0]):
            raise ValueError(
                "No replicate has a usable fit, so there is nothing to predict from. Use a simpler family."
            )
        other = versus._fit if isinstance(versus, Draws) else versus
        estimate, columns = self._fit._estimate(exog, which, versus=other, **options)
        values = np.empty((len(points[0]), len(columns)))
        with Workers(progress=None).bar(len(values), "Predictions") as bar:
            for part in row_chunks(len(values), _DRAWS_AT_ONCE):
                values[part] = estimate.at(*(each[part] for each in points)).reshape(values[part].shape)
                bar.update(len(values[part]))
        return pd.DataFrame(values, self._labels[: len(values)], columns), estimate

    @takes(_KEYWORDS)
    def draws(self, exog: Any = None, which: str = "median", **options: Any) -> pd.DataFrame:
        """A prediction at each draw, as for a sensitivity analysis. The arguments are `get_prediction`'s.

        Rows are draws, under their labels in `samples`, so that the results of several calls belong together. Columns
        are the rows of `predict`. To contrast two fits to independent data, `versus` takes the other's bootstrap or
        posterior.
        """
        return self._drawn(exog, which, **options)[0]

    @takes(_KEYWORDS)
    def predict(
        self,
        exog: Any = None,
        which: str = "median",
        *,
        alpha: float = 0.05,
        method: str = "percentile",
        **options: Any,
    ) -> pd.DataFrame:
        """`predicted`, `se`, `ci_lower` and `ci_upper` over the `draws`. `alpha` and `method` are `conf_int`'s."""
        if method == "bca" and len(self._paired(options["versus"])) > 1:
            raise ValueError("method='bca' does not apply where versus= is another fit. Use method='percentile'.")
        draws, estimate = self._drawn(exog, which, **options)
        centre, lower, upper = self._centre_and_limits(draws.to_numpy(), estimate, alpha, method)
        with np.errstate(all="ignore"):
            spread = draws.std().to_numpy()
        return pd.DataFrame({"predicted": centre, "se": spread, "ci_lower": lower, "ci_upper": upper}, draws.columns)

    def _plot(self, which: str, exog: Any, times: Any, life_table: Any, alpha: float, ax: Axes | None) -> Axes:
        from nhsurv.plots.analyses import draw_bands
        from nhsurv.plots.axes import time_grid

        grid = time_grid(self._core.longest, which, times)
        rows = self._fit._subjects(exog, by_row=life_table is not None)[1]
        is_average = exog is None and rows is not None
        if rows is None:
            names = [self._core.specification.family.name]
        else:
            names = ["Average over subjects"] if is_average else self._fit._legend(rows)
        quantity = "marginal_hazard" if is_average and which == "hazard" else which
        table = self.predict(exog, quantity, times=grid, average=is_average, life_table=life_table, alpha=alpha)
        curves = table[["predicted", "ci_lower", "ci_upper"]].to_numpy().T.reshape(3, len(names), -1)
        return draw_bands(grid, curves, names, which, f"{100 * (1 - alpha):g}% {self._band_name} bands", ax)

    @spell_checked
    def plot_survival(
        self,
        exog: Any = None,
        *,
        times: Any = None,
        life_table: Any = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """The survival curve with its pointwise band. `times` is an array, or one number for the horizon.

        A regression has a curve for each row of `exog`, or without it the average over the fitted subjects.
        """
        return self._plot("survival", exog, times, life_table, alpha, ax)

    @spell_checked
    def plot_hazard(
        self,
        exog: Any = None,
        *,
        times: Any = None,
        life_table: Any = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """As `plot_survival`, for the hazard."""
        return self._plot("hazard", exog, times, life_table, alpha, ax)
