"""What every plot shares."""

from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

from nhsurv._types import Array

LABELS = {
    "survival": "Survival probability",
    "hazard": "Hazard",
    "density": "Density",
    "cumhazard": "Cumulative hazard",
}


def axes(ax: Axes | None) -> Axes:
    """As in lifelines, a plot without axes goes on the current ones."""
    return plt.gca() if ax is None else ax


def plain(text: object) -> str:
    """A user's text, which matplotlib must not read as mathematics, nor hide for a leading underscore."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def time_grid(longest: float, which: str) -> Array:
    """Times for a smooth curve. A hazard or a density may be infinite at 0, so those start a little later."""
    return longest * np.linspace(0.0 if which in ("survival", "cumhazard") else 0.06, 1, 200) ** 2


def finish(ax: Axes, xlabel: str, ylabel: str, **legend: Any) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**legend)
    return ax


def _reference_style() -> dict[str, Any]:
    return {"color": plt.rcParams["text.color"], "linestyle": "--", "linewidth": 1, "alpha": 0.6}


def diagonal(ax: Axes, top: float, label: str) -> None:
    ax.plot([0, top], [0, top], label=label, **_reference_style())


def reference_line(ax: Axes, height: float, label: str | None = None) -> None:
    ax.axhline(height, label=label, **_reference_style())


def band(
    ax: Axes, times: Array, curve: Array, limits: tuple[Array, Array] | None, label: str | None, **style: Any
) -> Any:
    """A curve with its band; returns the colour that it took."""
    (line,) = ax.plot(times, curve, label=label, **style)
    if limits is not None:
        ax.fill_between(times, *limits, color=line.get_color(), alpha=0.2, linewidth=0)
    return line.get_color()


def frame_curves(ax: Axes, which: str) -> None:
    """Limit the vertical axis to the curves, since a band can reach far beyond them."""
    if which == "survival":
        ax.set_ylim(max(ax.get_ylim()[0], 0.0), 1.02)
    else:
        drawn = [np.asarray(line.get_ydata(), float) for line in ax.get_lines()]
        tallest = max(each[np.isfinite(each)].max(initial=0.0) for each in drawn)
        ax.set_ylim(0, min(1.05 * ax.dataLim.y1, 2 * tallest) or 1.0)
