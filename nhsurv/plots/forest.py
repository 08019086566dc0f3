"""Estimates with their intervals, one above the other."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nhsurv._types import Array
from nhsurv.plots.axes import axes, ink, log_ticks, plain

_STYLE: dict[str, Any] = {
    "fmt": "s",
    "markerfacecolor": "white",
    "markeredgewidth": 1.25,
    "elinewidth": 1.25,
    "capsize": 3,
}
_OVERHANG = 0.15  # of the closed ends' range, by which an open end is drawn beyond them


def forest(
    labels: Sequence[str], links: Array, limits: Array, title: str, as_ratios: bool, ax: Axes | None, **style: Any
) -> Axes:
    """From the bottom up, as in lifelines. An infinite estimate has no marker, and an open end has an arrow."""
    ax, heights, shown = axes(ax), np.arange(len(labels)), np.exp if as_ratios else np.asarray
    closed = [each for each in (0.0, *links, *limits.ravel()) if np.isfinite(each)]
    frame = np.array([min(closed), max(closed)]) + np.array([-1, 1]) * _OVERHANG * (np.ptp(closed) or 1.0)
    centres, (lower, upper) = shown(np.clip(links, *frame)), shown(np.clip(limits, *frame)).T
    colour = style.pop("c", style.pop("color", ink()))
    style = _STYLE | {"markevery": np.isfinite(links).tolist()} | style
    ax.errorbar(centres, heights, xerr=[centres - lower, upper - centres], color=colour, **style)
    for end, ends, arrow in zip(shown(frame), limits.T, "<>", strict=True):
        if (is_open := np.isinf(ends)).any():
            ax.plot(np.full(is_open.sum(), end), heights[is_open], arrow, color=colour, markersize=8)
    ax.axvline(float(as_ratios), linestyle="dashed", linewidth=1, alpha=0.65, color=ink())
    ax.set_yticks(heights, map(plain, labels))
    ax.set(xlabel=title, ylim=(-0.5, len(labels) - 0.5))
    if as_ratios:
        ax.set_xscale("log")
        log_ticks(ax.xaxis)
    return ax
