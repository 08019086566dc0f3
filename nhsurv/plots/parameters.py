"""Parameters with their intervals: several, one above the other, or one with its profile likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nhsurv._errors import spell_checked
from nhsurv._text import level
from nhsurv._types import Array
from nhsurv.inference.intervals.parameters import ParameterIntervals, estimated_position
from nhsurv.plots.axes import Chart, ink, log_ticks, plain
from nhsurv.results.fitted_model import core_of

_STYLE: dict[str, Any] = {
    "fmt": "s",
    "markerfacecolor": "white",
    "markeredgewidth": 1.25,
    "elinewidth": 1.25,
    "capsize": 3,
}
_OVERHANG = 0.15  # of the closed ends' range, by which an open end is drawn beyond them
_DEPTH = 2.2  # of a profile's axis, in cut-offs
_LEFT_OUT = 1e-5  # the share of a threshold's range that is left out at each end


def forest(
    labels: Sequence[str], links: Array, limits: Array, title: str, as_ratios: bool, ax: Axes | None, **style: Any
) -> Axes:
    """From the bottom up, as in lifelines. An infinite estimate has no marker, and an open end has an arrow."""
    ax, heights, shown = Chart(ax).ax, np.arange(len(labels)), np.exp if as_ratios else np.asarray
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


@spell_checked
def profile(fit: Any, name: str, alpha: float = 0.05, *, ax: Axes | None = None) -> Axes:
    """The profile log-likelihood of a parameter or coefficient, with the cut-off of its interval."""
    core = core_of(fit)
    position, intervals = estimated_position(core, name), ParameterIntervals(core, "profile")
    entry, (ends,) = core.layout.entries[position], intervals.limits([position], alpha)
    centre, unit = core.vector[position], 1 / core.coordinates.scales[position]
    cutoff = intervals.score_for(alpha) ** 2 / 2
    # An open end is followed some way beyond the estimate, or beyond the other end if the estimate itself ran off.
    closed = ends[np.isfinite(ends)]
    anchors = closed if len(closed) and core.runoff[position] else np.r_[closed, centre]
    margin = np.where(np.isfinite(ends), 0.2 * (np.ptp(anchors) or 3 * unit), 6 * unit)
    links = np.linspace(anchors.min() - margin[0], anchors.max() + margin[1], 31)
    if entry.parameter and np.isfinite(entry.parameter.ends).all():
        # A bounded parameter is spaced evenly on its own scale, and stays just inside its range.
        inside = np.array(entry.parameter.ends) + np.array([1, -1]) * 5e-5 * np.ptp(entry.parameter.ends)
        first, last = np.clip(entry.natural(links[[0, -1]]), *inside)
        links = entry.parameter.to_link(np.linspace(first, last, 31))
    is_threshold = position == core.layout.threshold
    if is_threshold:  # the profile turns within a short way of the first failure
        last, first = core.sample.first_failure, np.exp(ends[0])
        widest = min(1.2 * (last - first), (1 - _LEFT_OUT) * last)
        links = np.log(last - widest * np.linspace(1, _LEFT_OUT ** (1 / 3), 31) ** 3)
    # A peak may be far narrower than its interval.
    near = np.r_[centre + core.standard_errors[position] * np.linspace(-3, 3, 13), ends]
    links = np.union1d(links, near[(links.min() < near) & (near < links.max())])
    chart = Chart(ax)
    chart.ax.plot(entry.natural(links), -intervals.falls(position, links), label="Profile")
    lower, upper = np.sort(entry.natural(ends))
    chart.reference_line(-cutoff, f"{level(alpha)} interval: {lower:.4g} to {upper:.4g}")
    if links.min() <= centre <= links.max():
        chart.ax.plot(entry.natural(centre), 0, "o", label="Estimate")
    if entry.parameter and entry.parameter.link == "log" and np.ptp(links) > 2.5 and not is_threshold:
        chart.ax.set_xscale("log")
        log_ticks(chart.ax.xaxis)
    chart.ax.set_ylim(-_DEPTH * cutoff, 0.15 * cutoff)
    return chart.finish(plain(entry.name), "Log-likelihood less its maximum", may_stretch=True)
