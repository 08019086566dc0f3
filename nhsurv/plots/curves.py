"""Predicted curves with their bands."""

from collections.abc import Sequence
from typing import Any, Unpack

from matplotlib.axes import Axes

from nhsurv.inference.checks.overlay import CurveWithBand
from nhsurv.inference.intervals.estimates import Estimate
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
from nhsurv.results.fitted_model import fitted_model
from nhsurv.results.questions import PredictionOptions, is_about_anyone, question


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
    alpha: float | None,
    ax: Axes | None,
    **setting: Unpack[PredictionOptions],
) -> Axes:
    """A curve for each row of `exog`, or the average over the fitted rows. `setting` is for `get_prediction`."""
    model = fitted_model(fit)
    times, interval = time_grid(model.fit.longest, which, setting.get("times")), setting.get("interval")
    asked = question([model], exog, which, setting | {"times": times})
    is_average = exog is None and not is_about_anyone(asked, exog)
    if exog is not None:
        names = model.legend(exog)
    else:
        names = ["Average over subjects" if is_average else model.fit.specification.family.name]
    estimate = Estimate(asked, average=is_average, interval=interval)
    alpha = None if len(names) > MOST_NAMED else band_level(model.fit, alpha, interval)
    return draw_named(CurveWithBand.of(times, estimate, alpha), names, which, band_title(alpha), ax)
