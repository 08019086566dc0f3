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
_MARKERS: dict[str, Any] = {"marker": "o", "markersize": 3.5, "alpha": 0.7, "linestyle": "None"}
_REFERENCE: dict[str, Any] = {"linestyle": "--", "linewidth": 1, "alpha": 0.6}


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


def band_level(fit: Fit, alpha: float | None, interval: str | None, curves: int = 1) -> float | None:
    """`alpha`, or None where bands would run together, or where the fit has none, as with a penalty."""
    # An interval that is asked for is refused by name.
    return None if curves > _MOST_BANDED or (not has_default_intervals(fit) and interval is None) else alpha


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


def _distinct(x: Array, y: Array) -> Array:
    """The positions of points to draw: all, or of very many, those that would not hide under one another."""
    if len(x) <= _MOST_MARKERS:
        return np.arange(len(x))
    order = np.lexsort((y, x))
    order = order[np.isfinite(x[order] + y[order])]
    across, up = (np.floor((v - v.min()) / (np.ptp(v) or 1.0) * _MARKER_GRID) for v in (x[order], y[order]))
    return np.sort(order[np.unique(across * (_MARKER_GRID + 1) + up, return_index=True)[1]])


class Chart:
    """A plot in the making. As in lifelines, one without axes goes on the current ones. `alpha` is its bands'."""

    def __init__(self, ax: Axes | None, alpha: float | None = None, kind: str = "bands") -> None:
        self.ax, self.alpha, self._kind = plt.gca() if ax is None else ax, alpha, kind

    def curve(self, curve: CurveWithBand, label: str | None, **style: Any) -> Any:
        """With its band; returns the colour that it took."""
        colour = self.ax.plot(curve.times, curve.value, label=label, **style)[0].get_color()
        if curve.limits is not None:
            ends = np.array([curve.value, *curve.limits])
            # A limit may lie far above its estimate, as in a group without failures, and a few may be all but infinite.
            sizes = np.where(np.isfinite(ends), np.abs(ends), 0.0)
            far = _OPEN_END * max(sizes[0].max(), np.quantile(sizes, 0.9), 1e-300)
            self.ax.fill_between(curve.times, *np.clip(ends[1:], -far, far), color=colour, alpha=0.2, linewidth=0)
        return colour

    def points(self, x: Array, y: Array, label: str, scaled: tuple[Array, Array] | None = None, **style: Any) -> None:
        """`scaled` has their places, where the axes will not be linear."""
        shown = _distinct(*(scaled or (x, y)))
        self.ax.plot(x[shown], y[shown], label=label, **_MARKERS | style)

    def diagonal(self, top: float, label: str) -> None:
        self.ax.plot([0, top], [0, top], label=label, color=ink(), **_REFERENCE)

    def reference_line(self, height: float, label: str | None = None) -> None:
        self.ax.axhline(height, label=label, color=ink(), **_REFERENCE)

    def heights(self, after: float = -np.inf) -> Array:
        """The finite ones of the lines and bars beyond a time."""
        points = [np.asarray(line.get_xydata()) for line in self.ax.lines if line.get_transform() is self.ax.transData]
        bars = (each for each in self.ax.patches if isinstance(each, plt.Rectangle))
        tops = [[bar.get_x() + bar.get_width(), bar.get_height()] for bar in bars]
        x, y = np.vstack([*points, np.reshape(tops, (-1, 2))]).T
        return y[np.isfinite(y) & (x > after)]

    def finish(self, xlabel: str, ylabel: str, keys: Sequence[Any] | None = None, *, may_stretch: bool = False) -> Axes:
        """Label the axes, and add a legend that gives the level of any bands. Call it once the limits are set."""
        self.ax.set(xlabel=xlabel, ylabel=ylabel)
        title = f"{level(self.alpha)} {self._kind}" if self.alpha is not None and self.ax.collections else None
        add_legend(self.ax, title, keys, may_stretch=may_stretch)
        return self.ax

    def finish_curves(self, which: str, keys: Sequence[Any] | None = None, label: str | None = None) -> Axes:
        """For one of the `LABELS` against time. The frame fits the curves, since a band or a spike can reach far."""
        ax, drawn = self.ax, self.ax.dataLim
        is_linear = ax.get_yscale() == "linear"  # any other is the user's choice, whose limits are left to them
        if is_linear and which == "survival":
            fall = 1 - max(drawn.y0, 1 - _BAND_ROOM * (1 - self.heights().min(initial=1.0))) or 1.0
            ax.set_ylim(max(1 - 1.05 * fall, 0.0), 1 + 0.02 * fall)
            ax.ticklabel_format(axis="y", useOffset=False)
        elif is_linear:
            tallest = self.heights(drawn.x0 + _SPIKE * drawn.width).max(initial=0.0)
            room = _BAND_ROOM * tallest or np.inf  # a test without failures has only its band to show
            ax.set_ylim(0, 1.05 * min(drawn.y1, room) or 1.0)
        may_stretch = is_linear and which not in ("survival", "cdf")
        return self.finish("Time", label or LABELS[which], keys, may_stretch=may_stretch)
