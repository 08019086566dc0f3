"""What every plot shares."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from nhsurv._text import level
from nhsurv._types import Array
from nhsurv.data.columns import numbers
from nhsurv.distributions.law import with_jumps
from nhsurv.estimation.fit import Fit
from nhsurv.families.parameter import THRESHOLD
from nhsurv.inference.checks.overlay import CurveWithBand
from nhsurv.inference.intervals.defaults import has_default_intervals
from nhsurv.inference.quantities.records import QUANTITIES
from nhsurv.plots._legend import add_legend

LABELS = {which: QUANTITIES[which].title for which in ("survival", "cdf", "hazard", "density", "cumhazard")}
MOST_NAMED = 12  # curves that a legend can tell apart
_MOST_BANDED = 6  # beyond this, bands run together

_POINTS = 100
_MOST_MARKERS, _MARKER_GRID = 5000, 400  # of more markers, one is drawn in each cell of such a grid
_BAND_ROOM = 2.0  # a band may stretch the axis to this many times the range of the curves
_SPIKE = 0.02  # a hazard or density may leave the frame within this first share of the time
_OPEN_END = 1e4  # an infinite limit is drawn this many times beyond the curve and most of its band


def axes(ax: Axes | None) -> Axes:
    """As in lifelines, a plot without axes goes on the current ones."""
    return plt.gca() if ax is None else ax


def plain(text: object) -> str:
    """A user's text, which matplotlib must not read as mathematics, nor hide for a leading underscore."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def fit_name(fits: Sequence[Fit]) -> str:
    """For a legend. There is a fit for each cause of failure."""
    return "competing risks fit" if len(fits) > 1 else f"{plain(fits[0].specification.title)} fit"


def panels(ax: Any, count: int, *, columns: int, size: tuple[float, float], **shared: Any) -> Array:
    """The user's axes, or those of a new figure. `size` is that of one panel."""
    if ax is None:
        rows = -(-count // columns)
        figure_size = size[0] * columns, size[1] * rows + 0.4
        figure, grid = plt.subplots(rows, columns, figsize=figure_size, layout="constrained", squeeze=False, **shared)
        for spare in grid.flat[count:]:
            figure.delaxes(spare)
        return grid.ravel()[:count]
    if np.size(ax) != count:
        raise ValueError(f"ax must hold {count} axes, not {np.size(ax)}.")
    return np.ravel(ax)


def read_times(times: Any) -> Array:
    """A user's times in order; one number stays one."""
    values = np.sort(numbers(np.atleast_1d(times), "times"))
    if not len(values) or not np.isfinite(values).all() or values[0] < 0 or not values[-1]:
        raise ValueError("times must be the time at which the plot ends, or finite times from 0 up, not all of them 0.")
    return values


def time_grid(longest: float, which: str, times: Any = None, start: float = 0.0, fits: Iterable[Fit] = ()) -> Array:
    """Times for a smooth curve: the user's, or from `start` up to their one time or else to `longest`.

    It has the corners of the `fits`' curves.
    """
    if times is not None and np.ndim(times):
        return read_times(times)
    end = longest if times is None else read_times(times)[0]
    # A hazard or a density may be infinite at 0, so those start a little later.
    first = 0.06 if QUANTITIES[which].is_rate else 0.0
    grid = start + (end - start) * np.linspace(first, 1, _POINTS) ** 2
    for fit in fits:
        grid = with_jumps(grid, fit.specification.family.cuts)
        if fit.specification.family.threshold is not None:  # just after which a hazard may be as large as after time 0
            grid = np.union1d(grid, np.clip(fit.values()[THRESHOLD], grid[0], end))
    return grid


def ink() -> Any:
    """The colour of what is not a model's: data and reference lines."""
    return plt.rcParams["text.color"]


def colours(count: int) -> list[Any]:
    """That many distinct colours. Each is None, for the style's next one, if the style has enough."""
    if count <= len(plt.rcParams["axes.prop_cycle"]):
        return [None] * count
    return [tuple(colour) for colour in colormaps["turbo"](np.linspace(0.03, 0.97, count))]


def finish(
    ax: Axes,
    xlabel: str,
    ylabel: str,
    title: str | None = None,
    keys: Sequence[Any] | None = None,
    *,
    may_stretch: bool = False,
) -> Axes:
    """Label the axes, and add a legend with that title. Call it once the limits are set."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    add_legend(ax, title, keys, may_stretch=may_stretch)
    return ax


def band_level(fit: Fit, alpha: float | None, interval: str | None, curves: int = 1) -> float | None:
    """`alpha`, or None where bands would run together, or where the fit has none, as with a penalty."""
    # An interval that is asked for is refused by name.
    return None if curves > _MOST_BANDED or (not has_default_intervals(fit) and interval is None) else alpha


def band_title(ax: Axes, alpha: float | None, kind: str = "bands") -> str | None:
    """For the legend, if any band has been drawn."""
    return f"{level(alpha)} {kind}" if alpha is not None and ax.collections else None


def _reference_style() -> dict[str, Any]:
    return {"color": ink(), "linestyle": "--", "linewidth": 1, "alpha": 0.6}


def diagonal(ax: Axes, top: float, label: str) -> None:
    ax.plot([0, top], [0, top], label=label, **_reference_style())


def reference_line(ax: Axes, height: float, label: str | None = None) -> None:
    ax.axhline(height, label=label, **_reference_style())


def log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with plain round numbers, for its present limits."""
    decades = np.ptp(np.log10(axis.get_view_interval()))
    if decades > 5:
        return
    if decades < 0.7:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 2.5 else (1,)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def distinct_markers(x: Array, y: Array) -> Array:
    """The positions of points to draw: all, or of very many, those that would not hide under one another."""
    if len(x) <= _MOST_MARKERS:
        return np.arange(len(x))
    order = np.lexsort((y, x))
    order = order[np.isfinite(x[order] + y[order])]
    across, up = (np.floor((v - v.min()) / (np.ptp(v) or 1.0) * _MARKER_GRID) for v in (x[order], y[order]))
    return order[np.unique(across * (_MARKER_GRID + 1) + up, return_index=True)[1]]


def band(ax: Axes, curve: CurveWithBand, label: str | None, **style: Any) -> Any:
    """A curve with its band; returns the colour that it took."""
    (line,) = ax.plot(curve.times, curve.value, label=label, **style)
    if curve.limits is not None:
        ends = np.array([curve.value, *curve.limits])
        # A limit may lie far above its estimate, as in a group without failures, and a few may be all but infinite.
        sizes = np.where(np.isfinite(ends), np.abs(ends), 0.0)
        far = _OPEN_END * max(sizes[0].max(), np.quantile(sizes, 0.9), 1e-300)
        ax.fill_between(curve.times, *np.clip(ends[1:], -far, far), color=line.get_color(), alpha=0.2, linewidth=0)
    return line.get_color()


def drawn_heights(ax: Axes, after: float = -np.inf) -> Array:
    """The finite heights of the lines and bars beyond a time."""
    points = [np.asarray(line.get_xydata()) for line in ax.get_lines() if line.get_transform() is ax.transData]
    tops = [[bar.get_x() + bar.get_width(), bar.get_height()] for bar in ax.patches if isinstance(bar, plt.Rectangle)]
    x, y = np.vstack([*points, np.reshape(tops, (-1, 2))]).T
    return y[np.isfinite(y) & (x > after)]


def _frame_curves(ax: Axes, which: str) -> None:
    """Fit the vertical axis to the curves, since a band or a spike can reach far beyond them."""
    if which == "survival":
        fall = 1 - max(ax.dataLim.y0, 1 - _BAND_ROOM * (1 - drawn_heights(ax).min(initial=1.0))) or 1.0
        ax.set_ylim(max(1 - 1.05 * fall, 0.0), 1 + 0.02 * fall)
        ax.ticklabel_format(axis="y", useOffset=False)
    else:
        tallest = drawn_heights(ax, ax.dataLim.x0 + _SPIKE * ax.dataLim.width).max(initial=0.0)
        room = _BAND_ROOM * tallest or np.inf  # a test without failures has only its band to show
        ax.set_ylim(0, 1.05 * min(ax.dataLim.y1, room) or 1.0)


def finish_curves(
    ax: Axes, which: str, title: str | None, keys: Sequence[Any] | None = None, label: str | None = None
) -> Axes:
    """Frame and label a plot of one of the `LABELS` against time."""
    is_linear = ax.get_yscale() == "linear"  # any other is the user's choice, whose limits are left to them
    if is_linear:
        _frame_curves(ax, which)
    may_stretch = is_linear and which not in ("survival", "cdf")
    return finish(ax, "Time", label or LABELS[which], title, keys, may_stretch=may_stretch)
