"""Plots of a fit's residuals, the total time on test, and the panel of all checks."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nhsurv._errors import DataError, spell_checked
from nhsurv._types import Array
from nhsurv.data.rows.observations import Observations
from nhsurv.data.rows.sample import RIGHT
from nhsurv.estimation.fit import Fit
from nhsurv.inference.checks.residuals import deviance_by_subject, on_exponential_scale
from nhsurv.inference.empirical.nonparametric import StepCurve, product_limit, total_time_on_test
from nhsurv.inference.permits import MODEL_FREE_CHECK
from nhsurv.inference.quantities.cohort import Cohort, law_of
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.question import predict
from nhsurv.plots._overlays import draw_overlays
from nhsurv.plots._subgroups import Subgroup, groups_of
from nhsurv.plots.axes import Chart, panels, time_grid
from nhsurv.results.fitted_model import HoldsFits, core_of

_LOG_RANGE = 30  # values that differ by a greater factor get a logarithmic axis


def _residual_positions(fit: Fit, what: str) -> tuple[Array, Array]:
    """Cox-Snell residuals, and the model-free share failed by each."""
    MODEL_FREE_CHECK.require(fit, what)
    return product_limit(on_exponential_scale(fit)).plotting_positions()


def _scatter(ax: Axes | None, fit: Fit, x: Array, y: Array, xlabel: str, ylabel: str) -> Axes:
    chart = Chart(ax)
    chart.points(x, y, "Events" if fit.sample.is_right_censored else "Data")
    chart.diagonal(np.r_[x, y].max(initial=0.0) or 1.0, "Perfect fit")
    return chart.finish(xlabel, ylabel)


def _draw_pp(fit: Fit, residual: Array, failed: Array, ax: Axes | None) -> Axes:
    return _scatter(ax, fit, -np.expm1(-residual), failed, "Fitted probability", "Empirical probability")


def _draw_qq(fit: Fit, observed: Array, failed: Array, ax: Axes | None) -> Axes:
    sample, expected = fit.sample, -np.log1p(-failed)
    labels = ("Unit exponential quantile", "Cox-Snell residual")
    is_truncated = sample.has_late_entry or sample.right_truncation is not None
    if not (sample.designs or is_truncated or fit.has_recurrent_events):
        with np.errstate(all="ignore"):
            expected, observed = np.exp(law_of(fit, ()).log_time(np.log([expected, observed])))
        labels = ("Fitted quantile", "Observed time")
    reached = np.isfinite(expected + observed)  # a law with a cured share has no quantiles beyond it
    return _scatter(ax, fit, expected[reached], observed[reached], *labels)


@spell_checked
def pp(fit: Any, *, ax: Axes | None = None) -> Axes:
    """The model-free against the fitted probability of failure, allowing for censoring and truncation.

    There is a point for each event time, or for each inspection that bounds an event.
    """
    core = core_of(fit)
    return _draw_pp(core, *_residual_positions(core, "A PP plot"), ax)


@spell_checked
def qq(fit: Any, *, ax: Axes | None = None) -> Axes:
    """Observed against fitted quantiles, allowing for censoring.

    With covariates or truncation no two subjects share quantiles, so Cox-Snell residuals are set against those of the
    unit exponential.
    """
    core = core_of(fit)
    return _draw_qq(core, *_residual_positions(core, "A QQ plot"), ax)


def _draw_ttt(curve: StepCurve, group: Subgroup | None, ax: Axes | None) -> Axes:
    if not len(curve.times):
        raise DataError("There are no events, so there is no total time on test to draw.")
    failed, area = total_time_on_test(curve, 0.0 if group is None else group.overlay.start)
    chart = Chart(ax)
    chart.points(failed, area, "Data", markersize=3, alpha=None, linestyle="-", linewidth=1)
    if group is not None:
        times = time_grid(curve.times[-1], "survival", start=group.overlay.start)
        chart.ax.plot(*group.overlay.fitted_time_on_test(times), label=group.fit_name)
    chart.diagonal(1.0, "Constant hazard")
    return chart.finish("Share failed", "Scaled total time on test")


@spell_checked
def ttt(fit: Any, events: Any = None, *, ax: Axes | None = None) -> Axes:
    """The scaled total time on test, of a fit's data with the fitted curve, or of plain durations and `events`.

    Concave means a rising hazard, convex a falling one, and convex then concave a bathtub. Under censoring both axes
    are scaled to the last event.
    """
    if not isinstance(fit, HoldsFits):
        observations = Observations.read({"time": fit, "status": events}, {"time": "durations", "status": "events"})
        return _draw_ttt(product_limit(observations.sample()), None, ax)
    if events is not None:
        raise ValueError("events goes with durations. A fit knows its own.")
    MODEL_FREE_CHECK.require(core_of(fit), "The total time on test")
    (group,) = groups_of(fit)
    return _draw_ttt(group.overlay.observed, group, ax)


def _draw_deviance(fit: Fit, ax: Axes) -> Axes:
    values, closing = deviance_by_subject(fit)
    sample = fit.sample.take(closing)
    subjects = Cohort.of(sample)
    predicted, label = predict(fit, subjects, Query.read("median"))[:, 0], "Predicted median"
    if not np.isfinite(predicted).all():
        predicted = predict(fit, subjects, Query.read("cdf", fit.longest))[:, 0]
        label = f"Predicted probability of failure by {fit.longest:.3g}"
    is_wide = predicted.max() > _LOG_RANGE * predicted.min() > 0
    chart, failed = Chart(ax), sample.kind != RIGHT
    for rows, name, marker in ((failed, "Events", "o"), (~failed, "Censored", "+")):
        x, y = predicted[rows & (sample.counts > 0)], values[rows & (sample.counts > 0)]
        if len(x):
            chart.points(x, y, name, (np.log(x), y) if is_wide else None, marker=marker)
    chart.reference_line(0.0)
    if is_wide:
        ax.set_xscale("log")
    return chart.finish(label, "Deviance residual")


@spell_checked
def diagnostics(fit: Any, *, alpha: float | None = 0.05, interval: str | None = None, ax: Any = None) -> Array:
    """One panel of six checks. `ax` takes six axes; they are returned as an array.

    The last is the total time on test, or with fixed covariates the deviance residuals against the predicted median.
    For recurrent events the mean cumulative count takes the density's place. `alpha` and `interval` are those of
    `survival`.
    """
    core = core_of(fit)
    positions, groups = _residual_positions(core, "The panel of diagnostics"), groups_of(fit)
    panel = panels(ax, 6, columns=3, size=(4.33, 3.55))
    counted = groups_of(fit, which="cumhazard")
    curves = [("Survival", "survival", groups, alpha), ("Hazard", "hazard", groups, alpha)]
    if counted[0].overlay.counts_events:
        curves.append(("Recurrent events", "cumhazard", counted, alpha))
    else:
        curves.append(("Density", "density", groups, None))
    for each, (title, which, rows, level) in zip(panel, curves, strict=False):
        draw_overlays({rows[0].fit_name: rows}, which, each, alpha=level, interval=interval).set_title(title)
    _draw_qq(core, *positions, panel[3]).set_title("QQ plot")
    _draw_pp(core, *positions, panel[4]).set_title("PP plot")
    if core.sample.designs and not core.specification.covariates_change:  # or the last would depend on the outcome
        _draw_deviance(core, panel[5]).set_title("Residuals")
    else:
        _draw_ttt(groups[0].overlay.observed, groups[0], panel[5]).set_title("Total time on test")
    return panel.reshape(2, 3) if ax is None else np.asarray(ax)
