"""Probability paper, on which a Weibull, a log-normal or a log-logistic law is a straight line."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from scipy import special

from nhsurv._errors import DataError, check_choice, spell_checked
from nhsurv._text import level
from nhsurv._types import Array
from nhsurv.calculus.floats import SAFE_LOG
from nhsurv.estimation.fit import Fit
from nhsurv.inference.checks.overlay import CurveWithBand
from nhsurv.inference.intervals.estimates import Estimate
from nhsurv.inference.permits import MODEL_FREE_CHECK
from nhsurv.plots._legend import key
from nhsurv.plots._subgroups import groups_of, last_to_start, qualified
from nhsurv.plots.axes import MOST_NAMED, Chart, band_level, colours, ink, log_ticks, plain, read_times
from nhsurv.results.fitted_model import FittedModel, fitted_models
from nhsurv.results.questions import question

_POINTS = 100
_MARGIN = 1.3  # the factor by which the time axis reaches beyond the data
_FEW_POINTS, _WIDE_MARGIN, _LEAST_HEIGHT = 3, 3.0, 3.5  # so few show no range of their own, so both axes get more
_TICKS_APART = 1 / 18  # the least share of the axis between two labels
_SHOWN_SHARES = (1e-4, 0.99)  # of a bound, which has no points to set the axis
_POWERS = 10.0 ** -np.arange(1, 13)
# Round shares, in the order in which they are granted a label.
_ROUND = np.r_[
    _POWERS, 0.5, 0.9, 0.99, 0.999, 5 * _POWERS[1:], 2 * _POWERS, 0.7, 0.3, 3 * _POWERS[1:], 0.95, 0.8, 0.4, 0.6
]


@dataclass(frozen=True)
class _Paper:
    title: str
    linear: Callable[[Array], Array]  # the function of the share failed that is linear in log time
    share: Callable[[Array], Array]

    def height(self, share: Any) -> Array:
        return self.linear(np.clip(share, 1e-300, 1 - 1e-16))

    def rule(self, ax: Axes, times: Array, shares: Array) -> None:
        """Scale the axes to hold these times and shares, with labels in percent."""
        ax.set_xscale("log")
        ax.set_xlim(times[0], times[-1])
        log_ticks(ax.xaxis)
        heights = self.height(shares)
        margin = max(0.08 * np.ptp(heights), 0.3, (_LEAST_HEIGHT - np.ptp(heights)) / 2)
        bottom, top = heights.min() - margin, heights.max() + margin
        ticks: list[float] = []
        for share in _ROUND[(self.height(_ROUND) > bottom) & (self.height(_ROUND) < top)]:
            if (np.abs(self.height(ticks) - self.height(share)) > _TICKS_APART * (top - bottom)).all():
                ticks.append(share)
        ax.set_yscale("function", functions=(self.height, self.share))
        ax.set_yticks(sorted(ticks))
        ax.yaxis.set_major_formatter(ticker.FuncFormatter(_percent))
        ax.set_ylim(*self.share(np.array([bottom, top])))
        ax.grid(True, which="both", linewidth=0.5, alpha=0.4)


def _percent(share: float, _: Any) -> str:
    return np.format_float_positional(100 * share, 4, fractional=False, trim="-") + "%"


def _weibull_height(share: Array) -> Array:
    return np.log(-np.log1p(-share))


def _weibull_share(height: Array) -> Array:
    return -np.expm1(-np.exp(np.minimum(height, SAFE_LOG)))


_PAPERS = {
    "weibull": _Paper("Weibull", _weibull_height, _weibull_share),
    "lognormal": _Paper("log-normal", special.ndtri, special.ndtr),
    "loglogistic": _Paper("log-logistic", special.logit, special.expit),
}


def _own_paper(fits: Sequence[Fit]) -> str:
    """That on which the fitted family is straight but for any threshold, or else Weibull's."""
    names = {(fit.specification.family.without_threshold or fit.specification.family).name for fit in fits}
    return names.pop() if len(names) == 1 and names <= _PAPERS.keys() else "weibull"


def _log_grid(first: float, last: float, times: Any, is_sparse: bool) -> Array:
    if times is None:
        return np.geomspace(first / (_WIDE_MARGIN if is_sparse else _MARGIN), last * _MARGIN, _POINTS)
    given = read_times(times)
    return given[given > 0] if np.ndim(times) else np.geomspace(min(first, given[0]) / _MARGIN, given[0], _POINTS)


def _range_of_rows(models: Sequence[FittedModel], exog: Any, shares: Array) -> Array:
    """The times at which new rows reach the least and the greatest of the data's shares, where they do."""
    times = question(models, exog, "quantile", {"q": [shares.min(), shares.max()]}).answer().ravel()
    return times[np.isfinite(times) & (times > 0)]


def _draw_rows(chart: Chart, models: Sequence[FittedModel], exog: Any, grid: Array, interval: str | None) -> list[Any]:
    """A dashed line for each new row. Returns their keys."""
    names = [plain(name) for name in models[0].legend(exog)]
    if len(names) > MOST_NAMED:
        raise DataError(f"exog has {len(names)} rows, too many to draw. Pass at most {MOST_NAMED}.")
    predicted = Estimate(question(models, exog, "cdf", {"times": grid}), interval=interval)
    curves = CurveWithBand.of(grid, predicted, band_level(models[0].fit, chart.alpha, interval, len(names)))
    return [
        key(name, color=chart.curve(curve, name, linestyle="--"), linestyle="--")
        for name, curve in zip(names, curves, strict=True)
    ]


def _draw_demonstrated(
    ax: Axes | None, models: Sequence[FittedModel], sheet: _Paper, times: Any, alpha: float, interval: str | None
) -> Axes:
    """A test without failures has no points and no estimate to draw, but it has its bound (Weibayes)."""
    longest = models[0].fit.longest
    grid = _log_grid(longest / _WIDE_MARGIN, longest * _WIDE_MARGIN, times, is_sparse=True)
    failed = Estimate(question(models, None, "cdf", {"times": grid}), interval=interval)
    chart, bound = Chart(ax), np.ravel(failed.limits(alpha, "upper")[1])
    chart.ax.plot(grid, bound, label=f"{level(alpha)} upper bound")
    chart.ax.axvline(longest, color=ink(), linestyle=":", linewidth=1, label="End of the test")
    sheet.rule(chart.ax, grid, np.clip(bound, *_SHOWN_SHARES))
    return chart.finish("Time", f"Share failed ({sheet.title} scale)")


@spell_checked
def probability(
    fit: Any,
    by: Any = None,
    *,
    exog: Any = None,
    paper: str | None = None,
    times: Any = None,
    alpha: float | None = 0.05,
    interval: str | None = None,
    data: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The share failed against log time, on ``"weibull"``, ``"lognormal"`` or ``"loglogistic"`` paper.

    A log-normal or log-logistic fit has its own paper by default, and any other Weibull's. The fit is drawn with its
    band; of competing risks, that of the first failure from any cause.

    An exact failure is drawn halfway up its step of Kaplan-Meier's curve, and inspection data at the inspections
    (Meeker and Escobar 1998). `by` gives each stress level its points and its line. Each row of `exog`, such as the
    use stress, adds a dashed line. The other arguments are those of `survival`. The vertical axis is labelled in
    percent, and its coordinates are shares from 0 to 1. A test without failures shows its one-sided bound instead.

    Examples
    --------
    >>> import nhsurv
    >>> fit = nhsurv.NHFitter().fit(nhsurv.datasets.load_aircon188()["time"])
    >>> ax = nhsurv.plots.probability(fit, paper="lognormal")
    """
    models = fitted_models(fit)
    paper = _own_paper([model.fit for model in models]) if paper is None else paper
    check_choice("paper", paper, _PAPERS)
    core, sheet = models[0].fit, _PAPERS[paper]
    MODEL_FREE_CHECK.require(core, "A probability plot")
    if not core.events and core.k and alpha is not None:
        return _draw_demonstrated(ax, models, sheet, times, alpha, interval)
    groups = groups_of(fit, by, data=data)
    points = [group.overlay.observed.plotting_positions() for group in groups]
    all_times, all_shares = np.hstack(points)
    if not len(all_times):
        raise DataError("The data give no share failed between 0 and 1, so there is no point to put on the paper.")
    spanned = np.r_[all_times, core.longest, [] if exog is None else _range_of_rows(models, exog, all_shares)]
    grid = _log_grid(spanned.min(), spanned.max(), times, len(all_times) <= _FEW_POINTS)
    chart, latest = Chart(ax, alpha), last_to_start(groups, grid[-1])
    banded = band_level(core, alpha, interval, len(groups))
    keys = []
    for group, (x, y), colour in zip(groups, points, colours(len(groups)), strict=True):
        curve = group.overlay.fitted("cdf", grid[grid > group.overlay.start], banded, interval)
        colour = chart.curve(curve, group.label(group.fit_name), color=colour)
        on_paper = np.log(x), sheet.height(y)
        chart.points(x, y, group.label("Data"), on_paper, alpha=0.8, color=colour if group.name else ink())
        keys.append(key(group.name, color=colour, marker="o", markersize=3.5))
        # The axis holds the points, and as much of each line as a request for `times` or a level with few points needs.
        if times is not None or len(x) <= _FEW_POINTS:
            ends = curve.value if np.ndim(times) else curve.value[-1:]
            all_shares = np.r_[all_shares, np.clip(ends[np.isfinite(ends)], all_shares.min() / 1000, 0.999)]
    keys.append(key(groups[0].fit_name))
    if exog is not None:
        keys += _draw_rows(chart, models, exog, grid, interval)
    sheet.rule(chart.ax, grid, all_shares)
    label = qualified(f"Share failed ({sheet.title} scale)", "cdf", latest)
    return chart.finish("Time", label, keys if groups[0].name else None)
