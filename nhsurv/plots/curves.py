"""Predicted curves with their bands."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from nhsurv.inference.checks.overlay import CurveWithBand
from nhsurv.inference.intervals.estimates import prediction
from nhsurv.plots.axes import (
    MOST_NAMED,
    axes,
    band,
    band_level,
    band_title,
    colours,
    finish_curves,
    plain,
    time_grid,
)
from nhsurv.results.new_rows import new_rows


def draw_named(
    curves: Sequence[CurveWithBand], names: Sequence[str], which: str, title: str | None, ax: Axes | None
) -> Axes:
    """Too many curves to tell apart get neither names nor bands."""
    ax = axes(ax)
    for curve, name, colour in zip(curves, names, colours(len(curves)), strict=True):
        if len(curves) > MOST_NAMED:
            band(ax, CurveWithBand(curve.times, curve.value), None, color=colour, linewidth=1)
        else:
            band(ax, curve, plain(name), color=colour)
    return finish_curves(ax, which, title)


def draw_predicted(
    fit: Any,
    which: str,
    exog: Any,
    *,
    times: Any,
    alpha: float | None,
    ax: Axes | None,
    interval: str | None = None,
    **setting: Any,
) -> Axes:
    """A curve for each row of `exog`, or the average over the fitted rows. `setting` is for `get_prediction`."""
    times = time_grid(fit._core.longest, which, times)
    core, subjects, quantity = fit._read(exog, which, times=times, **setting)
    is_average = exog is None and (len(subjects) > 1 or bool(subjects.designs))
    if exog is not None:
        names = fit._legend(new_rows(core.specification, exog))
    else:
        names = ["Average over subjects" if is_average else core.specification.family.name]
    estimate = prediction(core, subjects, quantity, average=is_average, interval=interval)
    alpha = None if len(names) > MOST_NAMED else band_level(core, alpha, interval)
    return draw_named(CurveWithBand.of(times, estimate, alpha), names, which, band_title(alpha), ax)
