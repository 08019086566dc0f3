"""Predicted curves with their bands."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nhsurv.estimation.fit import Fit
from nhsurv.inference import predictions
from nhsurv.inference.predictions import Subjects
from nhsurv.inference.quantities import Quantity
from nhsurv.plots.axes import LABELS, axes, band, finish, frame_curves, plain, time_grid

_MOST_NAMED = 12


def draw_curves(
    fit: Fit,
    subjects: Subjects,
    which: str,
    names: Sequence[str] | None,
    *,
    times: Any,
    alpha: float | None,
    ax: Axes | None,
) -> Axes:
    """A curve for each subject, or without `names` the average over the fitted rows."""
    ax = axes(ax)
    quantity = Quantity.read(which, time_grid(fit.longest, which) if times is None else np.sort(times))
    if names is None:
        estimate, names = predictions.averaged(fit, subjects, quantity), ["Average over subjects"]
    else:
        estimate = predictions.with_errors(fit, subjects, quantity)
    crowded = len(names) > _MOST_NAMED
    limits = None if alpha is None or crowded else estimate.limits(alpha)
    for row, (name, curve) in enumerate(zip(names, estimate.value, strict=True)):
        band(ax, quantity.at[0], curve, limits and (limits[0][row], limits[1][row]), None if crowded else plain(name))
    frame_curves(ax, which)
    return finish(ax, "Time", LABELS[which], title=f"{100 * (1 - alpha):g}% bands" if limits and alpha else None)
