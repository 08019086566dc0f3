"""Legends that cover nothing, and room beside and under the axes where no layout engine will make it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

_HEADROOM = (1.0, 1.2, 1.45)  # factors by which an axis without a natural top may grow to make room
_MOST_LEFT, _MOST_RIGHT, _MOST_BELOW = 1 / 3, 0.5, 0.5  # of the axes' width or height


@dataclass
class _Margins:
    """An axes locator. Unlike a position that is set once, it survives a later `tight_layout`. Sizes are in inches."""

    ax: Axes
    left: float = 0.0
    right: float = 0.0
    below: float = 0.0

    def get_subplotspec(self) -> Any:
        return self.ax.get_subplotspec()

    def __call__(self, ax: Any, renderer: Any) -> Bbox:
        cell, (width, height) = ax.get_position(original=True), ax.figure.bbox.size / ax.figure.dpi
        left = min(self.left / width, _MOST_LEFT * cell.width)
        right = min(self.right / width, _MOST_RIGHT * cell.width)
        below = min(self.below / height, _MOST_BELOW * cell.height)
        return Bbox.from_extents(cell.x0 + left, cell.y0 + below, cell.x1 - right, cell.y1)


def leave_room(ax: Axes, **inches: float) -> None:
    """The axes give up at least so much on the `left`, on the `right` or `below`."""
    figure, locator = ax.figure, ax.get_axes_locator()
    margins = _Margins(ax) if locator is None else locator
    if isinstance(figure, Figure) and figure.get_layout_engine() is None and isinstance(margins, _Margins):
        vars(margins).update({side: max(size, vars(margins)[side]) for side, size in inches.items()})
        ax.set_axes_locator(margins)
        ax.apply_aspect(margins(ax, None))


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


def _best_place(ax: Axes, handles: Sequence[Any], title: str | None, size: Any) -> Bbox | None:
    """Put a legend where matplotlib finds most room. Returns its box, or None if it covers a curve or sticks out."""
    box = ax.legend(handles=handles, loc="best", title=title, fontsize=size, title_fontsize=size).get_window_extent()
    return box if ax.bbox.count_contains(box.corners()) == 4 and not _covers_curves(ax, box) else None


def put_beside(ax: Axes, handles: Sequence[Any], title: str | None = None) -> None:
    """A legend to the right of the axes."""
    sizes: dict[str, Any] = {"fontsize": "small", "title_fontsize": "small"}
    legend = ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), title=title, **sizes)
    leave_room(ax, right=legend.get_window_extent().width / ax.figure.dpi)


def add_legend(ax: Axes, title: str | None, keys: Sequence[Any] | None, *, may_stretch: bool) -> None:
    """A legend of the labelled artists, or of `keys`: in a free place if one can be found or made, or else beside."""
    handles = ax.get_legend_handles_labels()[0] if keys is None else keys
    if not handles:
        return
    (bottom, top), stretches = ax.get_ylim(), _HEADROOM if may_stretch else (1.0,)
    tries = [(stretch, size, False) for stretch in stretches for size in (plt.rcParams["legend.fontsize"], "small")]
    for stretch, size, may_cover_bands in [*tries, *((stretch, "small", True) for stretch in stretches)]:
        ax.set_ylim(bottom, bottom + stretch * (top - bottom), auto=None if stretch == 1 else False)
        box = _best_place(ax, handles, title, size)
        if box is not None and (may_cover_bands or not _covers_bands(ax, box)):
            return
    ax.set_ylim(bottom, top, auto=None)
    put_beside(ax, handles, title)
