"""What a bootstrap and a posterior share: predictions over many draws of the parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from math import prod
from typing import TYPE_CHECKING, Any, Unpack, cast

import numpy as np
import pandas as pd

from nhsurv._errors import DataError, check_count, spell_checked
from nhsurv._storage import Stored
from nhsurv._types import Array
from nhsurv.analysis._printable import Printable
from nhsurv.analysis.compare import Comparison
from nhsurv.estimation.fit import Fit
from nhsurv.inference.checks.overlay import CurveWithBand
from nhsurv.inference.intervals.averaging import Averaged
from nhsurv.inference.intervals.estimates import Estimate
from nhsurv.inference.parallel import Workers
from nhsurv.inference.resampling.bootstrap import MOST_UNKNOWN, resample_alike
from nhsurv.inference.resampling.undetermined import are_alike
from nhsurv.model.blocks import row_chunks
from nhsurv.results.fitted import prediction_keywords
from nhsurv.results.fitted_model import FittedModel, HoldsFits
from nhsurv.results.keywords import takes
from nhsurv.results.prediction import common_index
from nhsurv.results.questions import PredictionOptions, estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KEYWORDS = prediction_keywords(without=("interval",))
_DRAWS_AT_ONCE = 100  # between two moves of the progress bar
_MOST_VALUES = 100_000_000  # of draws × rows × times, which fill 800 MB
# A plotted band rests on so many draws, and its average on so many rows. More would not change the picture.
_PLOTTED_DRAWS, _PLOTTED_ROWS = 1000, 64


@dataclass(frozen=True, eq=False)
class ModelDraws(HoldsFits):
    """The draws of one model, which has a fit for each cause of failure."""

    models: tuple[FittedModel, ...]
    labels: pd.Index  # their rows in `samples`
    points: Mapping[Fit, Array]
    alternatives: Mapping[Fit, Array]  # as in `resampling.undetermined`
    weight: float = 1.0  # among the models of a comparison

    @property
    def _models(self) -> tuple[FittedModel, ...]:
        return self.models


def _at_points(asked: Estimate, points: Mapping[Fit, Array], chosen: Array, rows: int | None) -> Array:
    """The chosen draws × the prediction's flattened values. An average is over about so many `rows`, or over all."""
    parts = []
    with Workers(progress=None).bar(len(chosen), "Predictions") as bar:
        for part in row_chunks(len(chosen), _DRAWS_AT_ONCE):
            values = asked.target.at({fit: each[chosen[part]] for fit, each in points.items()}, rows)
            parts.append(values.reshape(len(values), -1))
            bar.update(len(values))
    return np.vstack(parts)


def _fill(values: Array, asked: Estimate, sides: Sequence[ModelDraws], labels: Sequence[Any], rows: int | None) -> None:
    """Write the prediction into those rows of `values` in which each side's label is a draw of that side's model."""
    points, alternatives, is_theirs = dict[Fit, Array](), dict[Fit, Array](), np.ones(len(values), bool)
    for side, wanted in zip(sides, labels, strict=True):
        places = side.labels.get_indexer(wanted)
        is_theirs &= places >= 0
        if not is_theirs.any():
            return
        points = {fit: each[places] for fit, each in side.points.items()} | points
        alternatives = {fit: each[places] for fit, each in side.alternatives.items()} | alternatives
    values[is_theirs] = _at_points(asked, points, np.flatnonzero(is_theirs), rows)
    differs = np.any([(points[fit] != alternatives[fit]).any(axis=1) for fit in points], axis=0)
    if len(chosen := np.flatnonzero(is_theirs & differs)):
        is_known = are_alike(values[chosen], _at_points(asked, alternatives, chosen, rows), atol=0)
        values[chosen] = np.where(is_known, values[chosen], np.nan)


class Draws(Printable, HoldsFits, Stored):
    """Of one model, or of several with weights. `resamples` is equal for two bootstraps by rows with one seed."""

    _band_name: str
    _usable_share = 1.0  # of the replicates; the others give no draw
    _usual_size: int | None = None  # of the draws that a prediction uses, if not all

    def __init__(self, parts: Sequence[ModelDraws], resamples: tuple[int, int] | None = None) -> None:
        self._parts, self._resamples = parts, resamples
        self._labels = pd.Index(np.sort(np.concatenate([part.labels for part in parts])), name="draw")

    @property
    def _models(self) -> tuple[FittedModel, ...]:
        if len(self._parts) > 1:
            raise TypeError("This takes one fit, and the bootstrap of a comparison holds several.")
        return self._parts[0].models

    @property
    def _subject(self) -> str:
        if len(self._parts) > 1:
            return "the model average"
        return self._models[0].fit.specification.family.name if len(self._models) == 1 else "competing risks"

    def _centre_and_limits(self, draws: Array, estimates: Averaged, alpha: float, method: str) -> Array:
        """3 × columns, from draws × columns."""
        raise NotImplementedError

    def _estimates(
        self, exog: Any, which: str, cause: Any, options: PredictionOptions
    ) -> tuple[list[Draws], dict[tuple[ModelDraws, ...], Estimate], pd.Index]:
        """The runs that a prediction involves, its estimate for each choice of their models, and its labels."""
        others = {name: each for name in ("versus", "toward") if isinstance(each := options.get(name), Draws)}
        for name in {"versus", "toward"} - others.keys():
            if isinstance(options.get(name), HoldsFits | Comparison):
                raise TypeError(f"{name} takes rows, or another fit's draws. Pass its bootstrap or posterior.")
        runs, estimates, indexes = list(dict.fromkeys([self, *others.values()])), {}, []
        for sides in product(*(run._parts for run in runs)):
            theirs = cast(PredictionOptions, {name: sides[runs.index(run)] for name, run in others.items()})
            estimates[sides], index = estimate(sides[0].models, exog, which, options | theirs, cause)
            indexes.append(index)
        return runs, estimates, common_index(indexes)

    def _matched(self, runs: Sequence[Draws], subjects: Mapping[Fit, Array], by_label: bool) -> list[Array]:
        """For each run, the labels of its draws in turn. `subjects` has the fits that share theirs."""
        paired = [run for run in runs if run._parts[0].models[0].fit in subjects]
        seeds = {run._resamples for run in paired}
        if paired and (None in seeds or len(seeds) > 1 or not resample_alike(subjects)):
            raise DataError(
                "These fits have the same subjects, so their draws must come from the same resamples. Bootstrap both "
                "by rows with the same whole number as rng=, from fits that have the same subject=, or none and their "
                "rows in the same order. To take them as independent, pass paired=False."
            )
        if by_label and any(run._resamples and run._resamples == self._resamples for run in {*runs[1:]} - {*paired}):
            raise DataError(
                "These bootstraps have the same seed and as many subjects, so their draws are not independent. Give "
                "the other arm's bootstrap another rng=."
            )
        together = runs if by_label else paired
        shared = reduce(np.intersect1d, (run._labels for run in together or [self]))
        labels = [np.asarray(shared if run in together else run._labels) for run in runs]
        count = min(map(len, labels))
        # Runs with one seed have related draws under the same labels, so an independent one is shifted.
        places = [runs.index(together[0] if run in together else run) for run in runs]
        return [np.roll(each[:count], place * count // len(runs)) for each, place in zip(labels, places, strict=True)]

    def _drawn(
        self,
        exog: Any,
        which: str,
        cause: Any,
        options: PredictionOptions,
        *,
        size: int | None,
        rows: int | None = None,
        by_label: bool = False,
    ) -> tuple[pd.DataFrame, Averaged, float]:
        """At most `size` draws, the models' estimates, and the share of the replicates that give a draw."""
        runs, estimates, columns = self._estimates(exog, which, cause, options)
        subjects = next(iter(estimates.values())).target.paired
        labels = [each[:size] for each in self._matched(runs, subjects, by_label)]
        if not (count := len(labels[0])):
            raise DataError("No replicate has a usable fit, so there is nothing to predict from. Use a simpler family.")
        check_count("The number of draws times that of rows and times", count * len(columns), 0, _MOST_VALUES)
        values = np.full((count, len(columns)), np.nan)
        for sides, asked in estimates.items():
            _fill(values, asked, sides, labels, rows)
        weights = np.array([prod(side.weight for side in sides) for sides in estimates])
        frame = pd.DataFrame(values, pd.Index(labels[0], name="draw"), columns, copy=False)
        return frame, Averaged(list(estimates.values()), weights), prod(run._usable_share for run in runs)

    @takes(_KEYWORDS)
    def draws(
        self,
        exog: Any = None,
        which: str = "median",
        *,
        size: int | None = None,
        cause: Any = None,
        **options: Unpack[PredictionOptions],
    ) -> pd.DataFrame:
        """A prediction at each draw, as for a sensitivity analysis. The arguments are `get_prediction`'s.

        Rows are draws, under their labels in `samples`, so that the results of several calls belong together. Columns
        are the rows of `predict`. `size` takes the first so many draws; by default there are all of a bootstrap's, and
        4,000 of a posterior's. `cause` is for the ``"incidence"`` of competing risks.

        `versus` and `toward` take rows, or another fit's bootstrap or posterior. Fits to the same subjects need
        bootstraps by rows with one seed, which share their resamples.
        """
        if size is not None:
            check_count("size", size)
        wanted = self._usual_size if size is None else size
        found = self._drawn(exog, which, cause, options, size=wanted, by_label=options.get("versus") is None)[0]
        if size is not None and len(found) < size:
            raise DataError(f"size is {size:,}, and there are {len(found):,} draws. Raise n_resamples or n_steps.")
        return found

    def _summary(
        self, draws: pd.DataFrame, estimates: Averaged, usable: float, alpha: float, method: str
    ) -> pd.DataFrame:
        centre, lower, upper = self._centre_and_limits(draws.to_numpy(), estimates, alpha, method)
        with np.errstate(all="ignore"):
            table = pd.DataFrame({"predicted": centre, "se": draws.std(), "ci_lower": lower, "ci_upper": upper})
        table.loc[1 - usable * draws.notna().mean() > MOST_UNKNOWN, "se":] = np.nan
        return table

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
        """`predicted`, `se`, `ci_lower` and `ci_upper` over the `draws`. `alpha` and `method` are `conf_int`'s.

        The last three are NaN where over a tenth of a bootstrap's replicates give no value.
        """
        return self._summary(*self._drawn(exog, which, cause, options, size=self._usual_size), alpha, method)

    def _plot(self, which: str, exog: Any, times: Any, life_table: Any, alpha: float, ax: Axes | None) -> Axes:
        from nhsurv.plots.axes import time_grid
        from nhsurv.plots.curves import draw_named, drawn_as

        models = [part.models[0] for part in self._parts]
        grid = time_grid(models[0].fit.longest, which, times, fits=[model.fit for model in models])
        by_row = life_table is not None
        is_average = exog is None and any(model.cohort(None, by_row=by_row)[1] is not None for model in models)
        own_name = "Average over subjects" if is_average else self._subject
        names = [own_name] if exog is None else models[0].legend(exog)
        options = PredictionOptions(times=grid, average=is_average, life_table=life_table)
        drawn = self._drawn(exog, drawn_as(which, is_average), None, options, size=_PLOTTED_DRAWS, rows=_PLOTTED_ROWS)
        table = self._summary(*drawn, alpha, "percentile")
        columns = table[["predicted", "ci_lower", "ci_upper"]].to_numpy().T.reshape(3, len(names), -1)
        curves = [CurveWithBand(grid, value, (lower, upper)) for value, lower, upper in zip(*columns, strict=True)]
        return draw_named(curves, names, which, ax, alpha, f"{self._band_name} bands")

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
