"""The plots of comparisons, competing risks, draws and studies."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

from nhsurv._errors import check_choice
from nhsurv._types import Array
from nhsurv.inference.checks.overlay import CurveWithBand
from nhsurv.inference.empirical.nonparametric import aalen_johansen
from nhsurv.inference.progress import counting_points
from nhsurv.plots._legend import key
from nhsurv.plots._observed import until
from nhsurv.plots._overlays import dashes, draw_overlays
from nhsurv.plots._subgroups import groups_of
from nhsurv.plots.axes import (
    LABELS,
    axes,
    band,
    band_level,
    band_title,
    colours,
    finish,
    finish_curves,
    log_ticks,
    plain,
    reference_line,
    time_grid,
)
from nhsurv.plots.curves import draw_named

_FLATTENING = 10  # a parameter whose errors are this many times another's would flatten it on a linear axis


def draw_leaders(
    fits: Mapping[str, Any],
    which: str,
    ax: Axes | None,
    *,
    by: Any = None,
    times: Any = None,
    life_table: Any = None,
    data: Any = None,
) -> Axes:
    """Several hosts' fits to the same rows, by their labels, over the data. The keywords are `plots.survival`'s."""
    check_choice("curve", which, LABELS)
    models = {plain(name): groups_of(fit, by, life_table, data) for name, fit in fits.items()}
    return draw_overlays(models, which, ax, times=times)


@counting_points()
def draw_incidence(
    fit: Any,
    causes: Array,
    names: Sequence[Any],
    predicted: Callable[[Array, int, Array], Any],
    *,
    by: Any = None,
    times: Any = None,
    alpha: float | None = 0.05,
    ax: Axes | None = None,
    data: Any = None,
) -> Axes:
    """Each cause's fitted cumulative incidence over Aalen and Johansen's. Colours tell causes apart, and dashes groups.

    `fit` is any one cause's, and `causes` has each row's position in `names`, or −1 if it is censored.
    `predicted(rows, cause, times)` estimates the mean incidence of the fitted rows at those positions.
    """
    ax, groups = axes(ax), groups_of(fit, by, data=data)
    alpha = band_level(groups[0].overlay.fit, alpha, None, len(groups) * len(names))
    grid, keys = time_grid(groups[0].overlay.fit.longest, "cdf", times), []
    for cause, (name, colour) in enumerate(zip(map(plain, names), colours(len(names)), strict=True)):
        for number, group in enumerate(groups):
            rows, sample = group.overlay.rows, group.overlay.sample
            (curve,) = CurveWithBand.of(grid, predicted(rows[sample.first_spells], cause, grid), alpha)
            colour = band(ax, curve, group.label(f"{name}: fit"), color=colour, linestyle=dashes(number))
            moments, incidence = aalen_johansen(sample, causes[rows], cause)
            steps = until(np.r_[0.0, moments], np.r_[0.0, incidence], min(grid[-1], sample.time.max()))
            ax.step(*steps, where="post", linewidth=1, color=colour, label=group.label(f"{name}: Aalen-Johansen"))
        keys.append(key(name, color=colour, linewidth=4))
    keys += [key(group.label("fit"), linestyle=dashes(number)) for number, group in enumerate(groups)]
    keys.append(key("Aalen-Johansen", linewidth=1, drawstyle="steps-post"))
    return finish_curves(ax, "cdf", band_title(alpha), keys, "Cumulative incidence")


def draw_bands(times: Array, table: Array, names: Sequence[str], which: str, title: str, ax: Axes | None) -> Axes:
    """`table` holds the curve and its two limits, each subjects × times."""
    curves = [CurveWithBand(times, value, (lower, upper)) for value, lower, upper in np.swapaxes(table, 0, 1)]
    return draw_named(curves, names, which, title, ax)


def _panels(ax: Any, count: int, *, stacked: bool) -> Array:
    if ax is None:
        shape, size = ((count, 1), (8, 1.7 * count + 0.5)) if stacked else ((1, count), (3.8 * count, 3.6))
        ax = plt.subplots(*shape, figsize=size, sharex=stacked, layout="constrained")[1]
    if np.size(ax) != count:
        raise ValueError(f"ax must hold {count} axes, not {np.size(ax)}.")
    return np.ravel(ax)


def draw_traces(chains: Array, names: Sequence[str], positive: Sequence[bool], ax: Any) -> Array:
    """`chains` is steps × walkers × columns."""
    drawn = _panels(ax, len(names), stacked=True)
    shown = chains[:, np.linspace(0, chains.shape[1] - 1, 6).astype(int)]
    for column, each in enumerate(drawn):
        each.plot(shown[..., column], linewidth=0.5, alpha=0.7)
        each.set(ylabel=plain(names[column]), yscale="log" if positive[column] else "linear")
    drawn[-1].set_xlabel("Step after burn-in (six of the walkers)")
    return drawn


def _scale_errors(bias: Axes, rmse: Axes, relative: pd.DataFrame) -> None:
    """Logarithmic axes, where the largest errors would flatten the rest."""
    errors = relative["rmse"][np.isfinite(relative["rmse"]) & (relative["rmse"] > 0)]
    if len(errors) and errors.max() > _FLATTENING * errors.min():
        rmse.set_yscale("log")
        rmse.set_ylim(errors.min() / 1.5, errors.max() * 1.5)
        log_ticks(rmse.yaxis)
        linear_part = 10 ** np.floor(np.log10(errors.min()))
        bias.set_yscale("symlog", linthresh=linear_part)
        bias.set_ylim(
            2 * min(relative["bias"].min(), -linear_part / 4), 2 * max(relative["bias"].max(), linear_part / 4)
        )


def draw_study(table: pd.DataFrame, alpha: float, ax: Any) -> Array:
    bias, rmse, coverage, limits = drawn = _panels(ax, 4, stacked=False)
    relative = table.filter(regex="bias|rmse").div(table["true"].abs().replace(0.0, 1.0), axis="index")
    parameters = list(table.assign(**relative).groupby(level="parameter", sort=False))
    keys = []
    for (name, rows), colour in zip(parameters, colours(len(parameters)), strict=True):
        rows = rows.sort_index(level="n")
        sizes = rows.index.get_level_values("n")
        for each, column in ((bias, "bias"), (rmse, "rmse"), (coverage, "coverage")):
            style = {"marker": "o", "capsize": 2, "color": colour, "label": plain(name)}
            colour = each.errorbar(sizes, rows[column], rows[f"{column}_mcse"], **style)[0].get_color()
            if f"corrected_{column}" in rows:
                each.plot(sizes, rows[f"corrected_{column}"], "x:", color=colour, label=f"{plain(name)}, corrected")
        keys.append(key(plain(name), color=colour, marker="o"))
    if "corrected_bias" in table:
        keys.append(key("Bias-corrected", marker="x", linestyle=":"))
    limits.errorbar(sizes, rows["share_limit"], rows["share_limit_mcse"], marker="o", capsize=2, color="0.4")
    limits.set_ylim(0, max(limits.get_ylim()[1], 0.05))
    reference_line(bias, 0.0)
    reference_line(coverage, 1 - alpha)
    _scale_errors(bias, rmse, relative)
    for each, label in zip(drawn, ("Relative bias", "Relative RMSE", "Coverage", "Share of limits"), strict=True):
        each.set_xscale("log")
        each.set_xticks(sizes, [f"{size:,}" for size in sizes])
        each.set_xticks([], minor=True)
        finish(each, "Sample size", label, keys=keys if each is bias else [])
    return drawn
