"""What the data themselves show: their curves, which go under a fit's, and the numbers at risk."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

from nhsurv._types import Array
from nhsurv.data.rows.subjects import Subjects
from nhsurv.inference.checks.overlay import Overlay
from nhsurv.inference.empirical.nonparametric import histogram, is_seen_in_full, name_of_curve
from nhsurv.inference.empirical.smoothing import interval_rates, smoothed_hazard
from nhsurv.plots._legend import key, leave_room
from nhsurv.plots._subgroups import Subgroup

_STEPS = {"drawstyle": "steps-post"}
_Line = tuple[Array, Array, str, dict[str, Any]]  # its times, heights, name and style

_HEADING = "At risk"
_ROW = "at-risk-row-"  # begins the id of each text
_FIRST_ROW, _LINE = 3.3, 1.35  # below the axes, and between rows, in units of the font's size
_DIGIT = 0.62  # the width of a character, likewise


def _until(times: Array, heights: Array, end: float) -> tuple[Array, Array]:
    """A step curve cut off at a time, or carried on to it."""
    kept = max(int(np.searchsorted(times, end, side="right")), 1)
    return np.r_[times[:kept], max(end, times[0])], np.r_[heights[:kept], heights[kept - 1]]


def rising_steps(overlay: Overlay, times: Array, heights: Array, end: float) -> tuple[Array, Array]:
    """From 0 at the first entry, as far as `end` and the data go."""
    return _until(np.r_[overlay.start, times], np.r_[0.0, heights], min(end, overlay.sample.time.max()))


def _product_limit(overlay: Overlay, which: str, end: float) -> _Line:
    curve = overlay.observed
    is_stepped = bool((curve.starts == curve.times).all())
    times, alive = (curve.times, curve.survival) if is_stepped else curve.corners()
    if not len(times) or times[0] > overlay.start or is_stepped:
        times, alive = np.r_[overlay.start, times], np.r_[1.0, alive]
    times, alive = _until(times, alive, min(end, max(overlay.sample.time.max(), times[-1])))
    with np.errstate(divide="ignore"):
        heights = {"survival": alive, "cdf": 1 - alive, "cumhazard": -np.log(alive)}[which]
    markers = {"marker": "o", "markersize": 3, "markevery": slice(0, -1)} if curve.is_grouped else {}
    return times, heights, name_of_curve(overlay.sample), _STEPS | markers if is_stepped else markers


def _hazard(overlay: Overlay, end: float) -> _Line:
    if overlay.observed.is_grouped:
        edges, rates = interval_rates(overlay.observed)
        times, rates = _until(edges[:-1], rates, min(end, edges[-1])) if len(rates) else (rates, rates)
        return times, rates, "Data, by interval", _STEPS
    times, rates = smoothed_hazard(overlay.sample, overlay.observed)
    markers = {"marker": "o", "markersize": 2.5, "markevery": 0.03}
    return times[times <= end], rates[times <= end], "Data, smoothed", markers


def _histogram(ax: Axes, group: Subgroup, end: float, colour: Any, bins: Any) -> Any:
    overlay = group.overlay
    if not len(overlay.observed.times):
        return None
    edges, heights = histogram(overlay.observed, bins, overlay.start)
    starts, widths, heights = (each[edges[:-1] < end] for each in (edges[:-1], np.diff(edges), heights))
    name = "Data" if is_seen_in_full(overlay.sample) else "Data, allowing for censoring"
    style = {"color": colour, "alpha": 0.2} if group.name else {"color": "0.5", "alpha": 0.35}
    ax.bar(starts, heights, widths, align="edge", edgecolor="0.3", linewidth=0.5, label=group.label(name), **style)
    return key(name, linewidth=7, alpha=0.2)


def draw_observed(ax: Axes, group: Subgroup, which: str, end: float, colour: Any, bins: Any = None) -> Any:
    """The data's form of a curve up to `end`. Returns a legend's key for it, or None if the data have none."""
    overlay = group.overlay
    if overlay.is_net or (which == "hazard" and overlay.sample.right_truncation is not None):
        return None
    if which == "density":
        return _histogram(ax, group, end, colour, bins)
    if overlay.counts_events:
        line: _Line = *rising_steps(overlay, *overlay.observed_count(), end), "Data", _STEPS
    else:
        line = _hazard(overlay, end) if which == "hazard" else _product_limit(overlay, which, end)
    times, heights, name, style = line
    if not len(times):
        return None
    ax.plot(times, heights, label=group.label(name), color=colour, linewidth=1, **style)
    return key(name, linewidth=1, **style)


def _name(group: Subgroup) -> str:
    return group.name.rpartition(" = ")[2]


def _rows_drawn(ax: Axes) -> list[int]:
    """Those of earlier plots on these axes, counted from the heading's."""
    return [int(gid.removeprefix(_ROW)) for each in ax.texts if (gid := each.get_gid() or "").startswith(_ROW)]


def make_room(ax: Axes, groups: Sequence[Subgroup]) -> None:
    """For the rows, and for the part of their names that the figure's margin cannot hold."""
    size, margin = plt.rcParams["font.size"] / 72, ax.get_position(original=True).x0 * ax.figure.bbox.width
    names = (max(map(len, [_HEADING, *map(_name, groups)])) + 2) * _DIGIT * size
    rows = max(_rows_drawn(ax), default=0) + len(groups)
    leave_room(ax, left=max(names - margin / ax.figure.dpi, 0.0), below=_LINE * (rows + 1.5) * size)


def draw_at_risk(ax: Axes, groups: Sequence[Subgroup], colours: Sequence[Any]) -> None:
    """A row for each group, with a number under each tick."""
    size, (left, right), drawn = plt.rcParams["font.size"], ax.get_xlim(), _rows_drawn(ax)
    times = np.array([tick for tick in ax.get_xticks() if max(left, 0) <= tick <= right])
    ax.set_xticks(times)  # or a later layout could move the ticks away from their numbers

    def write(text: str, x: float, row: int, **style: Any) -> None:
        is_number = "ha" not in style
        offset = 0 if is_number else -size, -size * (_FIRST_ROW + _LINE * row)
        place = ax.get_xaxis_transform() if is_number else ax.transAxes
        style = {"ha": "center", "va": "top", "gid": f"{_ROW}{row}"} | style
        ax.annotate(text, (x, 0), offset, place, "offset points", annotation_clip=False, **style)

    if not drawn:
        write(_HEADING, 0, 0, ha="right", fontweight="bold")
    first = max(drawn) + 1 if drawn else int(bool(groups[0].name))
    for row, (group, colour) in enumerate(zip(groups, colours, strict=True), first):
        if group.name:
            write(_name(group), 0, row, ha="right", color=colour)
        for time, count in zip(times, Subjects(group.overlay.sample).at_risk(times), strict=True):
            write(f"{count:.0f}", time, row, color=colour)
