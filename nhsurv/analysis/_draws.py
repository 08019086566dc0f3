"""What a bootstrap and a posterior share: predictions over many draws of the parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from nhsurv._errors import spell_checked
from nhsurv._storage import Stored
from nhsurv._text import level
from nhsurv._types import Array
from nhsurv.analysis._printable import Printable
from nhsurv.estimation.fit import Fit
from nhsurv.inference.intervals.estimates import Estimate
from nhsurv.inference.parallel import Workers
from nhsurv.model.blocks import row_chunks
from nhsurv.results.fitted_model import FittedModel, HoldsFits
from nhsurv.results.keywords import takes
from nhsurv.results.predicting import prediction_keywords
from nhsurv.results.questions import PredictionOptions, estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KEYWORDS = prediction_keywords(without=("interval",))
_DRAWS_AT_ONCE = 100  # between two moves of the progress bar


def _at_draws(asked: Estimate, points: Mapping[Fit, Array], rows: Array) -> Array:
    """Those rows of the draws × the prediction's flattened values."""
    parts = []
    with Workers(progress=None).bar(len(rows), "Predictions") as bar:
        for part in row_chunks(len(rows), _DRAWS_AT_ONCE):
            values = asked.at({fit: each[rows[part]] for fit, each in points.items()})
            parts.append(values.reshape(len(values), -1))
            bar.update(len(values))
    return np.vstack(parts)


class Draws(Printable, HoldsFits, Stored):
    """`points` are the draws that predictions use, for each model, and `labels` their rows in `samples`.

    `twins` differ from them in what a draw leaves undetermined. A prediction that differs between the two is unknown.
    """

    _band_name: str

    def __init__(
        self, models: Sequence[FittedModel], points: Sequence[Array], labels: Array, twins: Sequence[Array] = ()
    ) -> None:
        self._held, self._labels = tuple(models), pd.Index(labels, name="draw")
        self._points = {model.fit: each for model, each in zip(models, points, strict=True)}
        self._twins = dict(zip(self._points, twins or points, strict=True))

    @property
    def _models(self) -> tuple[FittedModel, ...]:
        return self._held

    @property
    def _names(self) -> pd.Index:
        """Of the parameters. With competing risks, each stands under its cause."""
        pairs = [(model.cause, name) for model in self._models for name in model.fit.values()]
        names = pd.MultiIndex.from_tuples(pairs, names=["cause", "parameter"])
        return names if len(self._models) > 1 else names.droplevel("cause").rename(None)

    @property
    def _subject(self) -> str:
        return self._models[0].fit.specification.family.name if len(self._models) == 1 else "competing risks"

    def _centre_and_limits(self, draws: Array, estimate: Estimate, alpha: float, method: str) -> Array:
        """3 × columns, from draws × columns."""
        raise NotImplementedError

    def _involved(self, options: PredictionOptions) -> list[Draws]:
        """These draws, and those of any other fit that a prediction involves."""
        runs: list[Draws] = [self]
        for name, other in (("versus", options.get("versus")), ("toward", options.get("toward"))):
            if isinstance(other, HoldsFits) and not isinstance(other, Draws):
                raise TypeError(
                    f"{name} takes rows, or another fit's draws. Pass the result of its bootstrap or posterior."
                )
            if isinstance(other, Draws) and all(other._points.keys() != run._points.keys() for run in runs):
                runs.append(other)
        return runs

    def _paired(
        self, options: PredictionOptions, by_label: bool
    ) -> tuple[pd.Index, dict[Fit, Array], dict[Fit, Array]]:
        """The draws' labels, and each fit's points and their twins."""
        runs = self._involved(options)
        if by_label:
            labels = reduce(pd.Index.intersection, (run._labels for run in runs))
            rows = [run._labels.get_indexer(labels) for run in runs]
        else:  # runs with one seed have related draws in the same places, so each is paired with one far from its own
            labels = self._labels[: min(len(run._labels) for run in runs)]
            rows = [np.roll(np.arange(len(labels)), place * len(labels) // len(runs)) for place in range(len(runs))]
        pairs = list(zip(runs, rows, strict=True))
        points = {fit: each[own] for run, own in pairs for fit, each in run._points.items()}
        return labels, points, {fit: each[own] for run, own in pairs for fit, each in run._twins.items()}

    def _drawn(
        self, exog: Any, which: str, cause: Any, options: PredictionOptions, by_label: bool = False
    ) -> tuple[pd.DataFrame, Estimate]:
        labels, points, twins = self._paired(options, by_label)
        if not len(labels):
            raise ValueError(
                "No replicate has a usable fit, so there is nothing to predict from. Use a simpler family."
            )
        asked, columns = estimate(self._models, exog, which, options, cause)
        values = _at_draws(asked, points, np.arange(len(labels)))
        differs = np.any([(points[fit] != twins[fit]).any(axis=1) for fit in points], axis=0)
        if len(rows := np.flatnonzero(differs)):
            values[rows] = np.where(
                np.isclose(values[rows], _at_draws(asked, twins, rows), atol=0), values[rows], np.nan
            )
        return pd.DataFrame(values, labels, columns), asked

    @takes(_KEYWORDS)
    def draws(
        self, exog: Any = None, which: str = "median", *, cause: Any = None, **options: Unpack[PredictionOptions]
    ) -> pd.DataFrame:
        """A prediction at each draw, as for a sensitivity analysis. The arguments are `get_prediction`'s.

        Rows are draws, under their labels in `samples`, so that the results of several calls belong together. Columns
        are the rows of `predict`. To contrast two fits to independent data, `versus` takes the other's bootstrap or
        posterior. So does `toward`; without `versus`, its draws are matched by label, so that the result belongs with
        that arm's own `draws`. Give the two arms different seeds. `cause` is for the ``"incidence"`` of competing
        risks.
        """
        return self._drawn(exog, which, cause, options, by_label=options.get("versus") is None)[0]

    @takes(_KEYWORDS)
    def predict(
        self,
        exog: Any = None,
        which: str = "median",
        *,
        alpha: float = 0.05,
        method: str = "percentile",
        cause: Any = None,
        **options: Unpack[PredictionOptions],
    ) -> pd.DataFrame:
        """`predicted`, `se`, `ci_lower` and `ci_upper` over the `draws`. `alpha` and `method` are `conf_int`'s."""
        if method == "bca" and len(self._involved(options)) > 1:
            raise ValueError(
                "method='bca' does not apply where versus= or toward= is another fit. Use method='percentile'."
            )
        draws, asked = self._drawn(exog, which, cause, options)
        centre, lower, upper = self._centre_and_limits(draws.to_numpy(), asked, alpha, method)
        with np.errstate(all="ignore"):
            spread = draws.std().to_numpy()
        return pd.DataFrame({"predicted": centre, "se": spread, "ci_lower": lower, "ci_upper": upper}, draws.columns)

    def _plot(self, which: str, exog: Any, times: Any, life_table: Any, alpha: float, ax: Axes | None) -> Axes:
        from nhsurv.plots.analyses import draw_bands
        from nhsurv.plots.axes import time_grid

        model = self._models[0]
        grid = time_grid(model.fit.longest, which, times)
        is_average = exog is None and model.cohort(None, by_row=life_table is not None)[1] is not None
        own_name = "Average over subjects" if is_average else self._subject
        names = [own_name] if exog is None else model.legend(exog)
        quantity = "marginal_hazard" if is_average and which == "hazard" else which
        table = self.predict(exog, quantity, times=grid, average=is_average, life_table=life_table, alpha=alpha)
        curves = table[["predicted", "ci_lower", "ci_upper"]].to_numpy().T.reshape(3, len(names), -1)
        return draw_bands(grid, curves, names, which, f"{level(alpha)} {self._band_name} bands", ax)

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
