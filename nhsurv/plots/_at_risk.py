"""The numbers at risk, in rows under the time axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

from nhsurv.data.rows.subjects import Subjects
from nhsurv.plots._margins import leave_room
from nhsurv.plots._subgroups import Subgroup

_HEADING = "At risk"
_ROW = "at-risk-row-"  # begins the id of each text
_FIRST_ROW, _LINE = 3.3, 1.35  # below the axes, and between rows, in units of the font's size
_DIGIT = 0.62  # the width of a character, likewise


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
