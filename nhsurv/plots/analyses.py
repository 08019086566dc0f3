"""The plots of comparisons, competing risks, a posterior's chains and studies."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from nhsurv._errors import DataError, check_choice
from nhsurv._types import Array
from nhsurv.inference.checks.same_data import have_same_outcomes
from nhsurv.inference.quantities.records import QUANTITIES
from nhsurv.plots._legend import key, put_beside
from nhsurv.plots._observed import rising_steps
from nhsurv.plots._overlays import dashes, draw_overlays
from nhsurv.plots._subgroups import Subgroup, groups_of, last_to_start, qualified
from nhsurv.plots.axes import LABELS, Chart, band_level, colours, log_ticks, panels, plain, time_grid
from nhsurv.results.fitted_model import fitted_models

_LEGEND_WIDTH = 2.2  # inches, for the one legend that several panels share
_FLATTENING = 10  # a parameter whose errors are this many times another's would flatten it on a linear axis


def _are_the_same(groups: Sequence[Subgroup], others: Sequence[Subgroup]) -> bool:
    pairs = ((one.overlay.sample, two.overlay.sample) for one, two in zip(groups, others, strict=True))
    return len(groups) == len(others) and all(have_same_outcomes(*pair) for pair in pairs)


def draw_leaders(fits: Mapping[str, tuple[Any, Any]], which: str, ax: Any, by: Any, times: Any, life_table: Any) -> Any:
    """Several hosts' fits to the same rows, each with its `data`, by their labels. See `plots.survival`.

    Each group has a panel, unless `ax` is one.
    """
    check_choice("curve", which, LABELS)
    models = {plain(name): groups_of(fit, by, life_table, table, which) for name, (fit, table) in fits.items()}
    groups = next(iter(models.values()))
    if by is not None and not all(_are_the_same(groups, others) for others in models.values()):
        raise DataError(
            "by= picks other subjects in one fit than in another, as it does where their rows are in different orders. "
            "Name a column that every fit has, or fit them all to one table."
        )
    if by is None or isinstance(ax, Axes):
        return draw_overlays(models, which, ax, times=times)
    columns = min(len(groups), 3)
    drawn = panels(ax, len(groups), columns=columns, size=(4.2 + _LEGEND_WIDTH / columns, 3.7), sharex=True)
    for position, (panel, group) in enumerate(zip(drawn, groups, strict=True)):
        own = {name: [replace(each[position], name="")] for name, each in models.items()}
        draw_overlays(own, which, panel, times=times).set_title(group.name)
    limits = np.array([panel.get_ylim() for panel in drawn])
    keys = {each.get_label(): each for panel in drawn for each in panel.get_legend().legend_handles}
    for panel in drawn:
        panel.set_ylim(limits.min(), limits.max())
        panel.get_legend().remove()
    put_beside(drawn[columns - 1], list(keys.values()))
    return drawn


def draw_incidence(risks: Any, by: Any, times: Any, alpha: float | None, interval: str | None, ax: Axes | None) -> Axes:
    """Each cause's fitted cumulative incidence over Aalen and Johansen's. Causes have colours, and groups dashes."""
    groups, names = groups_of(risks, by), [plain(model.cause) for model in fitted_models(risks)]
    fit, keys = groups[0].overlay.fit, []
    latest = last_to_start(groups, time_grid(fit.longest, "cdf", times)[-1])
    chart = Chart(ax, band_level(fit, alpha, None, len(groups) * len(names)))
    for cause, (name, colour) in enumerate(zip(names, colours(len(names)), strict=True)):
        for number, group in enumerate(groups):
            overlay, grid = group.overlay, time_grid(fit.longest, "cdf", times, group.overlay.start)
            curve = overlay.fitted("incidence", grid, chart.alpha, interval, cause)
            colour = chart.curve(curve, group.label(f"{name}: fit"), color=colour, linestyle=dashes(number))
            steps = rising_steps(overlay, *overlay.observed_incidence(cause), grid[-1])
            style = {"linewidth": 1, "linestyle": dashes(number), "color": colour}
            chart.ax.step(*steps, where="post", label=group.label(f"{name}: Aalen-Johansen"), **style)
        keys.append(key(name, color=colour, linewidth=4))
    keys += [key(group.label("fit"), linestyle=dashes(number)) for number, group in enumerate(groups)]
    keys.append(key("Aalen-Johansen", linewidth=1, drawstyle="steps-post"))
    return chart.finish_curves("cdf", keys, qualified(QUANTITIES["incidence"].title, "cdf", latest))


def draw_traces(chains: Array, names: Sequence[str], positive: Sequence[bool], ax: Any) -> Array:
    """`chains` is steps × walkers × columns."""
    drawn = panels(ax, len(names), columns=1, size=(8, 1.7), sharex=True)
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


def _draw_study_row(table: pd.DataFrame, series: str, alpha: float, row: Array) -> None:
    """Four panels, with a colour for each value of the index level `series`."""
    bias, rmse, coverage, limits = row
    relative = table.filter(regex="bias|rmse").div(table["true"].abs().replace(0.0, 1.0), axis="index")
    groups = table.assign(**relative).sort_index(level="n", sort_remaining=False).groupby(level=series, sort=False)
    keys, line = [], {"marker": "o", "capsize": 2}
    for number, ((name, rows), colour) in enumerate(zip(groups, colours(len(groups)), strict=True)):
        sizes, label = rows.index.get_level_values("n"), plain(name)
        for each, column in ((bias, "bias"), (rmse, "rmse"), (coverage, "coverage")):
            drawn = each.errorbar(sizes, rows[column], rows[f"{column}_mcse"], color=colour, label=label, **line)
            colour = drawn[0].get_color()
            if f"corrected_{column}" in rows:
                each.plot(sizes, rows[f"corrected_{column}"], "x:", color=colour, label=f"{label}, corrected")
        if series == "estimator" or number == 0:  # the parameters of one estimator share their limits
            shade = colour if series == "estimator" else "0.4"
            limits.errorbar(sizes, rows["share_limit"], rows["share_limit_mcse"], color=shade, **line)
        keys.append(key(label, color=colour, marker="o"))
    if "corrected_bias" in table:
        keys.append(key("Bias-corrected", marker="x", linestyle=":"))
    limits.set_ylim(0, max(limits.get_ylim()[1], 0.05))
    Chart(bias).reference_line(0.0)
    Chart(coverage).reference_line(1 - alpha)
    _scale_errors(bias, rmse, relative)
    for each, label in zip(row, ("Relative bias", "Relative RMSE", "Coverage", "Share of limits"), strict=True):
        each.set_xscale("log")
        each.set_xticks(sizes, [f"{size:,}" for size in sizes])
        each.set_xticks([], minor=True)
        Chart(each).finish("Sample size", label, keys if each is (limits if series == "estimator" else bias) else [])


def draw_study(table: pd.DataFrame, alpha: float, ax: Any) -> Array:
    """One row of panels for all the parameters; or where estimators are compared, a row for each parameter."""
    if "estimator" not in table.index.names:
        drawn = panels(ax, 4, columns=4, size=(3.8, 3.2))
        _draw_study_row(table, "parameter", alpha, drawn)
        return drawn
    parameters = table.groupby(level="parameter", sort=False)
    drawn = panels(ax, 4 * len(parameters), columns=4, size=(3.8, 3.2))
    for (name, rows), row in zip(parameters, drawn.reshape(-1, 4), strict=True):
        _draw_study_row(rows, "estimator", alpha, row)
        for each in row[:3]:
            each.set_title(plain(name))
    return drawn
