"""A ratio or a difference between two populations, over time."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nhsurv._errors import check_choice, spell_checked
from nhsurv.inference.checks.overlay import CurveWithBand
from nhsurv.plots._observed import by_causes
from nhsurv.plots.axes import (
    axes,
    band,
    band_level,
    band_title,
    drawn_heights,
    finish,
    fit_name,
    log_ticks,
    reference_line,
    time_grid,
)
from nhsurv.results.fitted_model import fitted_models
from nhsurv.results.questions import PredictionOptions, estimate

_NAMES = {
    "marginal_hazard": "Hazard",
    "hazard": "Mean hazard",
    "survival": "Survival",
    "cdf": "Risk",
    "cumhazard": "Cumulative hazard",
    "density": "Density",
    "rmst": "Restricted mean",
}
_EARLY = 0.1  # the share of the time in which a band may flare, since few have failed yet
_FLARE_ROOM = 1.0  # an early flare may stretch the axis on each side by this many times the rest
_WIDEST_RATIO = 100.0  # a band that reaches further from the curves is as good as open
_WIDEST_DIFFERENCE = 5.0  # likewise, in units of the upper quartile of the band's distance from 0


def _frame(ax: Axes, is_ratio: bool) -> None:
    """Hold the curves, the line of no effect, and the bands except where they flare."""
    outlines = [np.asarray(path.vertices) for each in ax.collections for path in each.get_paths()]
    times, ends = np.vstack([np.zeros((0, 2)), *outlines]).T
    curves = drawn_heights(ax)
    if is_ratio:
        curves, ends = np.log(curves[curves > 0]), np.log(np.maximum(ends, np.finfo(float).tiny))
    held = np.r_[curves, 0.0]
    if len(ends):
        settled = ends[times >= _EARLY * times.max()]
        reach = np.log(_WIDEST_RATIO) if is_ratio else _WIDEST_DIFFERENCE * np.quantile(np.abs(settled), 0.75)
        held = np.r_[held, np.clip(settled, held.min() - reach, held.max() + reach)]
        room = _FLARE_ROOM * np.ptp(held)
        held = np.r_[held, np.clip(ends[times < _EARLY * times.max()], held.min() - room, held.max() + room)]
    limits = np.array([held.min(), held.max()]) + np.array([-0.05, 0.05]) * (np.ptp(held) or 1.0)
    if is_ratio:
        ax.set_yscale("log")
        ax.set_ylim(*np.exp(limits))
        log_ticks(ax.yaxis)
    else:
        ax.set_ylim(*limits)


@spell_checked
def contrast(
    fit: Any,
    exog: Any,
    versus: Any,
    which: str = "marginal_hazard",
    *,
    contrast: str = "ratio",
    times: Any = None,
    alpha: float | None = 0.05,
    interval: str | None = None,
    offset: Any = None,
    life_table: Any = None,
    waning: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The hazard ratio of the rows `exog` to the rows `versus` over time, with its pointwise band.

    Each side may be one row or a whole population, whose hazard is that of its averaged survival curve. `versus` may
    also be another fit. `which` is any curve of `get_prediction`, such as ``"survival"`` or
    ``"rmst"``, and `contrast` is ``"ratio"`` or ``"difference"``. `times`, `alpha` and `interval` are as in `survival`.
    With `waning`, the hazard of `exog` moves to that of `versus` between those two times.

    Examples
    --------
    >>> import nhsurv
    >>> from lifelines.datasets import load_rossi
    >>> data = load_rossi()
    >>> results = nhsurv.NHModel.from_formula("week ~ fin + age", data, status="arrest").fit()
    >>> ax = nhsurv.plots.contrast(results, data.assign(fin=1), data.assign(fin=0))
    """
    models = fitted_models(fit)
    core = models[0].fit
    check_choice("curve", which, _NAMES)
    if versus is None:
        raise ValueError("versus must be the rows to compare with, or another fit.")
    is_ratio = contrast == "ratio"
    # At time 0 most ratios are 0/0, so they start as late as a hazard does.
    grid = time_grid(core.longest, "hazard" if is_ratio else which, times, fits=[each.fit for each in models])
    options = PredictionOptions(times=grid, versus=versus, contrast=contrast, interval=interval, offset=offset)
    predicted = estimate(models, exog, which, options | {"life_table": life_table, "waning": waning})[0]
    alpha = band_level(core, alpha, interval)
    ax = axes(ax)
    band(ax, CurveWithBand.of(grid, predicted, alpha)[0], fit_name([each.fit for each in models]))
    reference_line(ax, 1.0 if is_ratio else 0.0)
    _frame(ax, is_ratio)
    return finish(ax, "Time", by_causes(f"{_NAMES[which]} {contrast}", core, life_table), band_title(ax, alpha))
