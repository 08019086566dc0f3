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

_STEPS = {"drawstyle": "steps-post"}
_Line = tuple[Array, Array, str, dict[str, Any]]  # its times, heights, name and style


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
