"""Legends that cover nothing."""

import itertools
from collections.abc import Sequence
from typing import Any

from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from nhsurv.plots._margins import leave_room

# Where a legend may go, in order of preference, as shares of the room that it leaves in the axes.
_PLACES = {
    "upper right": (1, 1),
    "upper left": (0, 1),
    "lower left": (0, 0),
    "lower right": (1, 0),
    "center right": (1, 0.5),
    "center left": (0, 0.5),
    "lower center": (0.5, 0),
    "upper center": (0.5, 1),
}
_CLEARANCE = 4  # points around a legend, so that it also clears markers and the width of lines
_HEADROOM = (1.0, 1.2, 1.45)  # factors by which an axis without a natural top may grow to make room


def key(label: str, **style: Any) -> Line2D:
    """A legend's entry for a colour or a style of line that several curves share."""
    return Line2D([], [], label=label, **{"color": plt.rcParams["text.color"], **style})


def _covers_curves(ax: Axes, box: Bbox) -> bool:
    for line in ax.get_lines():
        path = line.get_transform().transform_path(line.get_path())
        is_points = line.get_linestyle() == "None"
        if box.count_contains(path.vertices) if is_points else path.intersects_bbox(box, filled=False):
            return True
    return any(box.overlaps(bar.get_window_extent()) for bar in ax.patches)


def _covers_bands(ax: Axes, box: Bbox) -> bool:
    paths = (ax.transData.transform_path(path) for band in ax.collections for path in band.get_paths())
    return any(path.intersects_bbox(box, filled=True) for path in paths)


def _free_places(ax: Axes, legend: Any) -> tuple[list[Any], list[Any]]:
    """Those where the legend would cover nothing, and those where it would cover no more than a pale band."""
    points = ax.figure.dpi / 72
    room = ax.bbox.padded(-legend.borderaxespad * legend.prop.get_size_in_points() * points)
    size = legend.get_window_extent()
    if size.width > room.width or size.height > room.height:
        return [], []
    boxes = {name: size.anchored(at, room).padded(_CLEARANCE * points) for name, at in _PLACES.items()}
    clear = [name for name, box in boxes.items() if not _covers_curves(ax, box)]
    return [name for name in clear if not _covers_bands(ax, boxes[name])], clear


def put_beside(ax: Axes, handles: Sequence[Any], title: str | None = None) -> None:
    """A legend to the right of the axes."""
    sizes: dict[str, Any] = {"fontsize": "small", "title_fontsize": "small"}
    legend = ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), title=title, **sizes)
    leave_room(ax, right=legend.get_window_extent().width / ax.figure.dpi)


def _settle(ax: Axes, handles: Sequence[Any], title: str | None, headroom: Sequence[float]) -> bool:
    """Try each height of the axis and each size of type, and say whether the legend found a place."""
    bottom, top = ax.get_ylim()
    over_band = None
    for stretch, size in itertools.product(headroom, (plt.rcParams["legend.fontsize"], "small")):
        if stretch > 1:
            ax.set_ylim(bottom, bottom + stretch * (top - bottom))
        legend = ax.legend(handles=handles, loc="upper right", title=title, fontsize=size, title_fontsize=size)
        free, clear = _free_places(ax, legend)
        if free:
            legend.set_loc(free[0])
            return True
        if clear and over_band is None and size == "small":
            over_band = clear[0], ax.get_ylim()
    if len(headroom) > 1:
        ax.set_ylim((bottom, top) if over_band is None else over_band[1])
    if over_band is not None:
        legend.set_loc(over_band[0])
    return over_band is not None


def add_legend(ax: Axes, title: str | None, keys: Sequence[Any] | None, *, may_stretch: bool) -> None:
    """A legend of the labelled artists, or of `keys`: in a free corner if one can be found or made, or else beside."""
    handles = ax.get_legend_handles_labels()[0] if keys is None else keys
    if handles and not _settle(ax, handles, title, _HEADROOM if may_stretch else (1.0,)):
        put_beside(ax, handles, title)
