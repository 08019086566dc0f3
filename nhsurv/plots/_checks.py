"""Plots that set a fit against its data."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from scipy.integrate import cumulative_trapezoid

from nhsurv._errors import DataError, spell_checked
from nhsurv._types import Array
from nhsurv.data.columns import aligned, check_lengths, column_of, one_dimensional
from nhsurv.data.observations import Observations
from nhsurv.data.sample import RIGHT, Sample
from nhsurv.estimation.fit import Fit, core_of
from nhsurv.inference import predictions
from nhsurv.inference.nonparametric import product_limit, total_time_on_test
from nhsurv.inference.predictions import ANYONE, Subjects
from nhsurv.inference.quantities import Quantity
from nhsurv.inference.residuals import on_exponential_scale, residuals
from nhsurv.plots.axes import LABELS, axes, band, diagonal, finish, frame_curves, plain, reference_line, time_grid

_MOST_GROUPS, _MOST_AVERAGED = 12, 2000


def marginal(fit: Fit, sample: Sample, which: str, times: Array) -> predictions.Estimate:
    """A curve averaged over some rows. A picture needs no more than an even subsample of them."""
    rows = sample.take(slice(None, None, -(-len(sample) // _MOST_AVERAGED)))
    subjects = Subjects(rows.designs, pd.RangeIndex(len(rows)), rows.weights) if rows.designs else ANYONE
    return predictions.averaged(fit, subjects, Quantity.read(which, times))


def draw_empirical(ax: Axes, sample: Sample, longest: float, prefix: str = "", **style: Any) -> None:
    curve = product_limit(sample)
    name = "Kaplan-Meier" if sample.is_right_censored else "Turnbull"
    heights = np.r_[1.0, curve.survival]
    end = max(sample.time.max(), curve.times.max(initial=0.0))
    ax.step(
        np.r_[0.0, curve.times, min(end, longest)],
        np.r_[heights, heights[-1]],
        where="post",
        label=prefix + name,
        linewidth=1,
        **style,
    )


def _groups(fit: Any, by: Any) -> list[tuple[str, Sample]]:
    sample, table = core_of(fit).sample, fit._table
    if by is None:
        return [("", sample)]
    if isinstance(by, str):
        if table is None or by not in table.columns:
            raise DataError(f"The model has no covariate {by!r}. Pass the column itself, as in by=data[{by!r}].")
        by = column_of(table, by)
    elif isinstance(by, pd.Series) and table is not None:
        complete = len(by) > len(table) and by.index.is_unique and table.index.isin(by.index).all()
        by = by.loc[table.index] if complete else aligned({"the fitted rows": table, "by": by})[0]["by"]
    check_lengths({"the fitted rows": sample, "by": by})
    codes, levels = pd.factorize(one_dimensional(by, "by"), sort=True)
    if len(levels) > _MOST_GROUPS:
        raise DataError(f"by has {len(levels)} values, too many to draw. Group them first, as with pd.qcut.")
    name = f"{by.name} = " if getattr(by, "name", None) else ""
    return [(plain(f"{name}{level}: "), sample.take(codes == code)) for code, level in enumerate(levels)]


@spell_checked
def survival(fit: Any, by: Any = None, *, alpha: float | None = 0.05, ax: Axes | None = None) -> Axes:
    """The fitted survival curve over Kaplan-Meier's, or Turnbull's for interval-censored data.

    A regression's curve is the average over its subjects. `by`, a covariate's name or a value for each row, draws a
    pair of curves for each group. `alpha=None` hides the bands.
    """
    core, ax = core_of(fit), axes(ax)
    times = time_grid(core.longest, "survival")
    for prefix, sample in _groups(fit, by):
        estimate = marginal(core, sample, "survival", times)
        ends = None if alpha is None else estimate.limits(alpha)
        limits = ends and (ends[0][0], ends[1][0])
        colour = band(ax, times, estimate.value[0], limits, f"{prefix}{plain(core.specification.family.name)} fit")
        draw_empirical(ax, sample, core.longest, prefix, color=colour if prefix else plt.rcParams["text.color"])
    frame_curves(ax, "survival")
    return finish(ax, "Time", LABELS["survival"])


@spell_checked
def hazard(fit: Any, exog: Any = None, *, alpha: float | None = 0.05, ax: Axes | None = None) -> Axes:
    """The fitted hazard with its band: for each row of `exog`, or else averaged over a regression's subjects."""
    core_of(fit)
    return fit._plot_curves("hazard", exog, None, times=None, alpha=alpha, ax=ax)


def _plotting_positions(fit: Fit) -> tuple[Array, Array]:
    """Each event's Cox-Snell residual, and the model-free survival halfway down its step."""
    curve = product_limit(on_exponential_scale(fit))
    stepped = curve.before - curve.survival > 1e-6
    return curve.times[stepped], ((curve.before + curve.survival) / 2)[stepped]


def _scatter(ax: Axes, x: Array, y: Array, top: float) -> None:
    ax.plot(x, y, "o", markersize=3.5, alpha=0.7, label="Events")
    diagonal(ax, top, "Perfect fit")


@spell_checked
def pp(fit: Any, *, ax: Axes | None = None) -> Axes:
    """The model-free against the fitted probability of failure at each event, allowing for censoring and entry."""
    ax, (residual, empirical) = axes(ax), _plotting_positions(core_of(fit))
    fitted = -np.expm1(-residual)
    _scatter(ax, fitted, 1 - empirical, max(fitted.max(), 1 - empirical.min()))
    return finish(ax, "Fitted probability", "Empirical probability")


@spell_checked
def qq(fit: Any, *, ax: Axes | None = None) -> Axes:
    """Observed against fitted quantiles, allowing for censoring.

    With covariates or late entry no two subjects share quantiles, so Cox-Snell residuals are set against those of the
    unit exponential.
    """
    core, ax = core_of(fit), axes(ax)
    observed, empirical = _plotting_positions(core)
    expected, labels = -np.log(empirical), ("Unit exponential quantile", "Cox-Snell residual")
    if not core.sample.designs and core.sample.entry is None:
        with np.errstate(all="ignore"):
            expected, observed = np.exp(predictions.law_of(core, ()).log_time(np.log([expected, observed])))
        labels = ("Fitted quantile", "Observed time")
    _scatter(ax, expected, observed, max(expected.max(), observed.max()))
    return finish(ax, *labels)


@spell_checked
def density(fit: Any, bins: Any = None, *, ax: Axes | None = None) -> Axes:
    """The fitted density over a histogram, whose bars under censoring hold the mass of the model-free curve."""
    core, ax = core_of(fit), axes(ax)
    draw_histogram(ax, core.sample, bins)
    times = time_grid(core.longest, "density")
    curve = marginal(core, core.sample, "density", times).value[0]
    ax.plot(times, curve, label=f"{plain(core.specification.family.name)} fit")
    return finish(ax, "Time", LABELS["density"])


def draw_histogram(ax: Axes, sample: Sample, bins: Any) -> None:
    curve = product_limit(sample)
    count = int(np.clip(2 * sample.events ** (1 / 3), 6, 60)) if bins is None else bins
    edges = np.histogram_bin_edges(curve.times, count, range=(0, curve.times[-1]))
    mass = np.histogram(curve.times, edges, weights=curve.before - curve.survival)[0]
    label = "Data" if sample.is_complete else "Data, allowing for censoring"
    ax.bar(
        edges[:-1],
        mass / np.diff(edges),
        np.diff(edges),
        align="edge",
        color="0.5",
        alpha=0.35,
        edgecolor="0.3",
        linewidth=0.5,
        label=label,
    )


@spell_checked
def ttt(fit: Any, events: Any = None, *, ax: Axes | None = None) -> Axes:
    """The scaled total time on test, of a fit's data with the fitted curve, or of plain durations and `events`.

    Concave means a rising hazard, convex a falling one, and convex then concave a bathtub. Under censoring both axes
    are scaled to the last event.
    """
    ax, is_fit = axes(ax), hasattr(fit, "get_prediction")
    if is_fit and events is not None:
        raise ValueError("events goes with durations. A fit knows its own.")
    names = {"time": "durations", "status": "events"}
    sample = core_of(fit).sample if is_fit else Observations.read({"time": fit, "status": events}, names).sample()
    if not sample.events:
        raise DataError("There are no events, so there is no total time on test to draw.")
    ax.plot(*total_time_on_test(sample), marker="o", markersize=3, linewidth=1, label="Data")
    if is_fit:
        times = time_grid(product_limit(sample).times[-1], "survival")
        alive = marginal(core_of(fit), sample, "survival", times).value[0]
        area = cumulative_trapezoid(alive, times, initial=0)
        ax.plot(
            (1 - alive) / (1 - alive[-1]), area / area[-1], label=f"{plain(core_of(fit).specification.family.name)} fit"
        )
    diagonal(ax, 1.0, "Constant hazard")
    return finish(ax, "Share failed", "Scaled total time on test")


def _deviance(fit: Fit, ax: Axes) -> None:
    sample = fit.sample
    medians = predictions.predict(fit, Subjects.of(fit), Quantity.read("median"))[:, 0]
    values, failed = residuals(fit, sample, "deviance"), sample.kind != RIGHT
    for rows, label, marker in ((failed, "Events", "o"), (~failed, "Censored", "+")):
        if rows.any():
            ax.plot(medians[rows], values[rows], marker, markersize=3.5, alpha=0.7, label=label)
    reference_line(ax, 0.0)
    if medians.max() > 30 * medians.min():
        ax.set_xscale("log")
    finish(ax, "Predicted median", "Deviance residual")


@spell_checked
def diagnostics(fit: Any, *, ax: Any = None) -> Array:
    """One panel of six checks. `ax` takes six axes; they are returned as an array.

    The last is the total time on test, or for a regression the deviance residuals against the predicted median.
    """
    core = core_of(fit)
    if ax is None:
        ax = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")[1]
    panel = np.ravel(ax)
    if len(panel) != 6:
        raise ValueError(f"ax must hold six axes, as from plt.subplots(2, 3), not {len(panel)}.")
    drawn: dict[str, Any] = {"Survival": survival, "Hazard": hazard, "Density": density, "QQ plot": qq, "PP plot": pp}
    for each, (title, draw) in zip(panel, drawn.items(), strict=False):
        draw(fit, ax=each).set_title(title)
    if core.sample.designs:
        _deviance(core, panel[-1])
    else:
        ttt(fit, ax=panel[-1])
    panel[-1].set_title("Residuals" if core.sample.designs else "Total time on test")
    return np.asarray(ax)
