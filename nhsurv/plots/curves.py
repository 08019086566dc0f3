"""Predicted curves with their bands."""

from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.axes import Axes

from nhsurv._types import Array
from nhsurv.estimation.fit import Fit
from nhsurv.inference.estimates import prediction
from nhsurv.inference.overlay import Curve
from nhsurv.inference.predictions import Subjects
from nhsurv.inference.quantities import Quantity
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


def draw_named(curves: Sequence[Curve], names: Sequence[str], which: str, title: str | None, ax: Axes | None) -> Axes:
    """Too many curves to tell apart get neither names nor bands."""
    ax = axes(ax)
    for curve, name, colour in zip(curves, names, colours(len(curves)), strict=True):
        if len(curves) > MOST_NAMED:
            band(ax, Curve(curve.times, curve.value), None, color=colour, linewidth=1)
        else:
            band(ax, curve, plain(name), color=colour)
    return finish_curves(ax, which, title)


def draw_curves(
    fit: Fit,
    subjects: Subjects,
    which: str,
    names: Sequence[str] | None,
    *,
    times: Any,
    alpha: float | None,
    ax: Axes | None,
    interval: str | None = None,
    question: Callable[[Array], Quantity] | None = None,
) -> Axes:
    """A curve for each subject, or without `names` the average over the fitted rows.

    `question` turns the times into the quantity to predict, where that is more than the plain curve.
    """
    times = time_grid(fit.longest, which, times)
    quantity = Quantity.read(which, times) if question is None else question(times)
    estimate = prediction(fit, subjects, quantity, average=names is None, interval=interval)
    names = ["Average over subjects"] if names is None else names
    alpha = None if len(names) > MOST_NAMED else band_level(fit, alpha, interval)
    return draw_named(Curve.of(times, estimate, alpha), names, which, band_title(alpha), ax)
