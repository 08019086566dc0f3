"""Curves without data: predictions with their bands, and distributions."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from nhsurv.distributions import FrozenDistribution
from nhsurv.distributions.law import with_jumps
from nhsurv.inference.checks.overlay import CurveWithBand
from nhsurv.plots.axes import MOST_NAMED, axes, band, band_level, band_title, colours, finish_curves, plain, time_grid
from nhsurv.results.fitted_model import fitted_model
from nhsurv.results.questions import PredictionOptions, estimate, is_about_anyone, question

_SHARE_DRAWN, _LONGEST_DRAWN = 0.97, 2.0  # of the failures; and times the middle law's range
_FROM_SCIPY = {
    "survival": lambda law, times: law.sf(times),
    "cumhazard": lambda law, times: -law.logsf(times),
    "density": lambda law, times: law.pdf(times),
    "hazard": lambda law, times: getattr(law, "hazard", lambda t: np.exp(law.logpdf(t) - law.logsf(t)))(times),
}


def draw_named(
    curves: Sequence[CurveWithBand],
    names: Sequence[str],
    which: str,
    ax: Axes | None,
    alpha: float | None = None,
    kind: str = "bands",
) -> Axes:
    """Too many curves to tell apart get neither names nor bands."""
    ax = axes(ax)
    for curve, name, colour in zip(curves, names, colours(len(curves)), strict=True):
        if len(curves) > MOST_NAMED:
            band(ax, CurveWithBand(curve.times, curve.value), None, color=colour, linewidth=1)
        else:
            band(ax, curve, plain(name), color=colour)
    return finish_curves(ax, which, band_title(ax, alpha, kind))


def draw_predicted(
    fit: Any, which: str, exog: Any, *, alpha: float | None, ax: Axes | None, **setting: Unpack[PredictionOptions]
) -> Axes:
    """A curve for each row of `exog`, or the average over the fitted rows. `setting` is for `get_prediction`."""
    model = fitted_model(fit)
    times = time_grid(model.fit.longest, which, setting.get("times"), fits=[model.fit])
    asked = question([model], exog, which, setting | {"times": times})
    is_average = exog is None and not is_about_anyone(asked, exog)
    if asked.query.schedule is not None:
        names, times = ["Along the schedule"], with_jumps(times, asked.query.schedule.starts)
    elif exog is not None:
        names = model.legend(exog)
    else:
        names = ["Average over subjects" if is_average else model.fit.specification.family.name]
    predicted = estimate([model], exog, which, setting | {"times": times, "average": is_average})[0]
    alpha = None if len(names) > MOST_NAMED else band_level(model.fit, alpha, setting.get("interval"))
    return draw_named(CurveWithBand.of(times, predicted, alpha), names, which, ax, alpha)


def named_distributions(given: Any) -> dict[str, Any]:
    """Frozen scipy distributions by their labels, from one, a list or a dict. It is empty for anything else."""
    listed = (
        list(given.values()) if isinstance(given, Mapping) else given if isinstance(given, list | tuple) else [given]
    )
    if not all(isinstance(getattr(each, "dist", None), stats.rv_continuous) for each in listed):
        return {}
    if any(np.ndim(each.support()[0]) or np.isnan(each.support()[0]) for each in listed):
        raise ValueError(
            "Each distribution needs one valid value for each parameter. For several, pass a list of them."
        )
    names = (repr(each) if isinstance(each, FrozenDistribution) else f"{each.dist.name}{each.args}" for each in listed)
    return dict(zip(map(str, given) if isinstance(given, Mapping) else names, listed, strict=True))


def draw_distributions(laws: Mapping[str, Any], which: str, times: Any, ax: Axes | None) -> Axes:
    """By default up to where most of the longest-lived law has failed, unless that would squeeze the others."""
    ends = [law.ppf(_SHARE_DRAWN * (1 - law.sf(np.inf))) for law in laws.values()]
    grid = time_grid(min(max(ends), _LONGEST_DRAWN * float(np.median(ends))), which, times)
    if not np.ndim(times):
        grid = with_jumps(grid, [cut for law in laws.values() for cut in getattr(law, "_cuts", ())])
    with np.errstate(all="ignore"):
        curves = [CurveWithBand(grid, _FROM_SCIPY[which](law, grid)) for law in laws.values()]
    return draw_named(curves, list(laws), which, ax)
