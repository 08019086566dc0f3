"""The data's own curves, which go under a fit's."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nhsurv._errors import DataError, warn
from nhsurv._types import Array
from nhsurv.estimation.fit import Fit
from nhsurv.inference.checks.overlay import Overlay
from nhsurv.inference.empirical.nonparametric import histogram, is_seen_in_full, name_of_curve
from nhsurv.inference.empirical.smoothing import interval_rates, smoothed_hazard
from nhsurv.plots._legend import key
from nhsurv.plots._subgroups import Subgroup


def until(times: Array, heights: Array, end: float) -> tuple[Array, Array]:
    """A step curve cut off at a time, or carried on to it."""
    kept = max(int(np.searchsorted(times, end, side="right")), 1)
    return np.r_[times[:kept], max(end, times[0])], np.r_[heights[:kept], heights[kept - 1]]


def _steps(ax: Axes, group: Subgroup, which: str, end: float, colour: Any) -> Any:
    overlay, curve = group.overlay, group.overlay.observed
    is_stepped = bool((curve.starts == curve.times).all())
    times, alive = (curve.times, curve.survival) if is_stepped else curve.corners()
    if not len(times) or times[0] > overlay.start or is_stepped:
        times, alive = np.r_[overlay.start, times], np.r_[1.0, alive]
    times, alive = until(times, alive, min(end, max(overlay.sample.time.max(), times[-1])))
    with np.errstate(divide="ignore"):
        heights = {"survival": alive, "cdf": 1 - alive, "cumhazard": -np.log(alive)}[which]
    name = name_of_curve(overlay.sample)
    style: dict[str, Any] = {"linewidth": 1, "drawstyle": "steps-post" if is_stepped else "default"}
    if curve.is_grouped:
        style |= {"marker": "o", "markersize": 3, "markevery": slice(0, -1)}
    ax.plot(times, heights, label=group.label(name), color=colour, **style)
    return key(name, **style)


def _count(ax: Axes, group: Subgroup, end: float, colour: Any) -> Any:
    overlay, (times, counts) = group.overlay, group.overlay.observed_count()
    steps = until(np.r_[overlay.start, times], np.r_[0.0, counts], min(end, overlay.sample.time.max()))
    style: dict[str, Any] = {"linewidth": 1, "drawstyle": "steps-post"}
    ax.plot(*steps, label=group.label("Data"), color=colour, **style)
    return key("Data", **style)


def _hazard(ax: Axes, group: Subgroup, end: float, colour: Any) -> Any:
    overlay, curve = group.overlay, group.overlay.observed
    style: dict[str, Any] = {"linewidth": 1}
    if curve.is_grouped:
        edges, rates = interval_rates(curve)
        name, style["drawstyle"] = "Data, by interval", "steps-post"
        times, rates = until(edges[:-1], rates, min(end, edges[-1])) if len(rates) else (rates, rates)
    else:
        times, rates = smoothed_hazard(overlay.sample, curve)
        name, times, rates = "Data, smoothed", times[times <= end], rates[times <= end]
        style |= {"marker": "o", "markersize": 2.5, "markevery": 0.03}
    if not len(times):
        return None
    ax.plot(times, rates, label=group.label(name), color=colour, **style)
    return key(name, **style)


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
    if group.overlay.is_net:
        return None
    if group.overlay.counts_events:
        return _count(ax, group, end, colour)
    if which == "density":
        return _histogram(ax, group, end, colour, bins)
    if which == "hazard":
        return _hazard(ax, group, end, colour) if group.overlay.sample.right_truncation is None else None
    return _steps(ax, group, which, end, colour)


def check_comparable(overlay: Overlay, end: float) -> None:
    if end <= overlay.start:
        raise DataError(f"times ends before the first entry, at {overlay.start:g}, so there is nothing to draw.")
    if overlay.is_net:
        warn(
            "With background= the fitted curve is net of the population's deaths and the data are not, so the data "
            "are left out. Pass life_table= to draw the all-cause curve over them."
        )


def by_causes(label: str, fit: Fit, life_table: Any) -> str:
    """An axis label that says whether the population's deaths count, where that is in question."""
    if life_table is not None:
        return f"All-cause {label.lower()}"
    if not fit.specification.excess:
        return label
    return f"Excess {label.lower()}" if label.startswith("Hazard") else f"Net {label.lower()}"


def qualified(label: str, which: str, overlay: Overlay) -> str:
    """An axis label that says which lifetimes the curves are of."""
    label = "Mean cumulative count" if overlay.counts_events else label
    label, conditions = by_causes(label, overlay.fit, overlay.population), []
    if overlay.start and which != "hazard":
        conditions.append("from the first entry")
    if overlay.is_given_failure(which):
        conditions.append("given failure by the last limit")
    return ",\n".join([label, *conditions])
