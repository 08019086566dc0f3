"""Curves without data: predictions and contrasts with their bands, and distributions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from nhsurv._errors import check_choice, spell_checked
from nhsurv.distributions import FrozenDistribution
from nhsurv.distributions.law import with_jumps
from nhsurv.inference.checks.overlay import CurveWithBand
from nhsurv.plots._subgroups import by_causes
from nhsurv.plots.axes import MOST_NAMED, Chart, band_level, colours, fit_name, log_ticks, plain, time_grid
from nhsurv.results.fitted_model import fitted_model, fitted_models
from nhsurv.results.questions import PredictionOptions, estimate, is_about_anyone, question

_SHARE_DRAWN, _LONGEST_DRAWN = 0.97, 2.0  # of the failures; and times the middle law's range
_FROM_SCIPY = {
    "survival": lambda law, times: law.sf(times),
    "cumhazard": lambda law, times: -law.logsf(times),
    "density": lambda law, times: law.pdf(times),
    "hazard": lambda law, times: getattr(law, "hazard", lambda t: np.exp(law.logpdf(t) - law.logsf(t)))(times),
}

_CONTRASTED = {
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


def draw_named(
    curves: Sequence[CurveWithBand],
    names: Sequence[str],
    which: str,
    ax: Axes | None,
    alpha: float | None = None,
    kind: str = "bands",
) -> Axes:
    """Too many curves to tell apart get neither names nor bands."""
    chart = Chart(ax, alpha, kind)
    for curve, name, colour in zip(curves, names, colours(len(curves)), strict=True):
        if len(curves) > MOST_NAMED:
            chart.curve(CurveWithBand(curve.times, curve.value), None, color=colour, linewidth=1)
        else:
            chart.curve(curve, plain(name), color=colour)
    return chart.finish_curves(which)


def drawn_as(which: str, is_average: bool) -> str:
    """The hazard of a population is that of its average survival curve, which is what its data show."""
    return "marginal_hazard" if is_average and which == "hazard" else which


def draw_predicted(
    fit: Any, which: str, exog: Any, *, alpha: float | None, ax: Axes | None, **setting: Unpack[PredictionOptions]
) -> Axes:
    """A curve for each row of `exog`, or the average over the fitted rows. `setting` is for `get_prediction`."""
    model = fitted_model(fit)
    times = time_grid(model.fit.longest, which, setting.get("times"), fits=[model.fit])
    asked = question([model], exog, which, setting | {"times": times})
    is_average = exog is None and not is_about_anyone(asked, exog)
    if asked.query.schedule is not None:
        names, times = ["Along the schedule"], with_jumps(times, asked.query.schedule.starts)
    elif exog is not None:
        names = model.legend(exog)
    else:
        names = ["Average over subjects" if is_average else model.fit.specification.family.name]
    predicted = estimate([model], exog, drawn_as(which, is_average), setting | {"times": times, "average": is_average})[
        0
    ]
    alpha = None if len(names) > MOST_NAMED else band_level(model.fit, alpha, setting.get("interval"))
    return draw_named(CurveWithBand.of(times, predicted, alpha), names, which, ax, alpha)


def _frame_contrast(chart: Chart, is_ratio: bool) -> None:
    """Hold the curves, the line of no effect, and the bands except where they flare."""
    ax, curves = chart.ax, chart.heights()
    outlines = [np.asarray(path.vertices) for each in ax.collections for path in each.get_paths()]
    times, ends = np.vstack([np.zeros((0, 2)), *outlines]).T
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
    check_choice("curve", which, _CONTRASTED)
    if versus is None:
        raise ValueError("versus must be the rows to compare with, or another fit.")
    is_ratio = contrast == "ratio"
    # At time 0 most ratios are 0/0, so they start as late as a hazard does.
    grid = time_grid(core.longest, "hazard" if is_ratio else which, times, fits=[each.fit for each in models])
    options = PredictionOptions(times=grid, versus=versus, contrast=contrast, interval=interval, offset=offset)
    predicted = estimate(models, exog, which, options | {"life_table": life_table, "waning": waning})[0]
    chart = Chart(ax, band_level(core, alpha, interval))
    chart.curve(CurveWithBand.of(grid, predicted, chart.alpha)[0], fit_name([each.fit for each in models]))
    chart.reference_line(1.0 if is_ratio else 0.0)
    _frame_contrast(chart, is_ratio)
    return chart.finish("Time", by_causes(f"{_CONTRASTED[which]} {contrast}", core, life_table))


def named_distributions(given: Any) -> dict[str, Any]:
    """Frozen scipy distributions by their labels, from one, a list or a dict. It is empty for anything else."""
    listed = (
        list(given.values()) if isinstance(given, Mapping) else given if isinstance(given, list | tuple) else [given]
    )
    if not all(isinstance(getattr(each, "dist", None), stats.rv_continuous) for each in listed):
        return {}
    if any(np.ndim(each.support()[0]) or np.isnan(each.support()[0]) for each in listed):
        raise ValueError(
            "Each distribution needs one valid value for each parameter. For several, pass a list of them."
        )
    names = (repr(each) if isinstance(each, FrozenDistribution) else f"{each.dist.name}{each.args}" for each in listed)
    return dict(zip(map(str, given) if isinstance(given, Mapping) else names, listed, strict=True))


def draw_distributions(laws: Mapping[str, Any], which: str, times: Any, ax: Axes | None) -> Axes:
    """By default up to where most of the longest-lived law has failed, unless that would squeeze the others."""
    ends = [law.ppf(_SHARE_DRAWN * (1 - law.sf(np.inf))) for law in laws.values()]
    grid = time_grid(min(max(ends), _LONGEST_DRAWN * float(np.median(ends))), which, times)
    if not np.ndim(times):
        grid = with_jumps(grid, [cut for law in laws.values() for cut in getattr(law, "_cuts", ())])
    with np.errstate(all="ignore"):
        curves = [CurveWithBand(grid, _FROM_SCIPY[which](law, grid)) for law in laws.values()]
    return draw_named(curves, list(laws), which, ax)
