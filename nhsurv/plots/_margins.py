"""Room beside and under the axes, where no layout engine will make it."""

from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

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
