"""Fitted curves over the data's own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from matplotlib.axes import Axes

from nhsurv._errors import spell_checked
from nhsurv.plots._legend import key
from nhsurv.plots._observed import draw_at_risk, draw_observed, make_room
from nhsurv.plots._subgroups import Subgroup, groups_of, last_to_start, qualified
from nhsurv.plots.axes import LABELS, Chart, band_level, colours, ink, plain, time_grid
from nhsurv.plots.curves import draw_distributions, draw_predicted, named_distributions
from nhsurv.results.fitted_model import HoldsFits, fitted_models


def dashes(number: int) -> Any:
    """A different style of line for each number from 0: solid, dashed, dotted, then a dash with ever more dots."""
    return ("-", "--", ":")[number] if number < 3 else (0, (6, 1.5, *(1, 1.5) * (number - 2)))


def draw_overlays(
    models: Mapping[str, Sequence[Subgroup]],
    which: str,
    ax: Axes | None,
    *,
    times: Any = None,
    alpha: float | None = None,
    interval: str | None = None,
    bins: Any = None,
    at_risk: bool = False,
) -> Axes:
    """Models of the same groups of rows. Colours tell the groups apart, or if there is only one, the models."""
    groups = next(iter(models.values()))
    longest, is_split = groups[0].overlay.fit.longest, bool(groups[0].name)
    end = time_grid(longest, which, times)[-1]
    latest = last_to_start(groups, end)
    chart = Chart(ax, band_level(latest.fit, alpha, interval, len(groups)))
    if at_risk:
        make_room(chart.ax, groups)
    group_keys, data_keys = [], {}
    for position, (group, colour) in enumerate(zip(groups, colours(len(groups)), strict=True)):
        # A cumulative hazard that ran on beyond a short-lived group would dwarf the others.
        last = group.overlay.sample.time.max() if is_split and which == "cumhazard" else longest
        fits = [model[position].overlay.fit for model in models.values()]
        grid = time_grid(min(last, group.overlay.end), which, times, group.overlay.start, fits)
        for number, (name, own_colour) in enumerate(zip(models, colours(len(models)), strict=True)):
            curve = models[name][position].overlay.fitted(which, grid, chart.alpha, interval)
            if is_split:
                colour = chart.curve(curve, group.label(name), color=colour, linestyle=dashes(number))
            else:
                chart.curve(curve, name, color=own_colour)
        data_key = draw_observed(chart.ax, group, which, end, colour if is_split else ink(), bins)
        if data_key is not None:
            data_keys[data_key.get_label()] = data_key
        if is_split:
            group_keys.append(key(group.name, color=colour, linewidth=4))
    model_keys = [key(name, linestyle=dashes(number)) for number, name in enumerate(models)]
    keys = [*group_keys, *model_keys, *data_keys.values()] if len(groups) > 1 else None
    chart.finish_curves(which, keys, qualified(LABELS[which], which, latest))
    if at_risk:
        draw_at_risk(chart.ax, groups, [each.get_color() for each in group_keys] or [ink()])
    return chart.ax


def _own_label(fit: Any) -> str:
    """The `label=` that a user gave a lifelines fitter. lifelines' own end in "_estimate"."""
    label = getattr(fit, "label", None)
    return plain(label) if isinstance(label, str) and not label.endswith("_estimate") else ""


def _draw(which: str, fit: Any, by: Any, life_table: Any, data: Any, ax: Axes | None, **options: Any) -> Axes:
    """A fit over its data, or else distributions. The `options` are those of `draw_overlays`."""
    if isinstance(fit, HoldsFits) or not (laws := named_distributions(fit)):
        groups = groups_of(fit, by, life_table, data, which)
        groups[0] = replace(groups[0], name=groups[0].name or _own_label(fit))
        return draw_overlays({groups[0].fit_name: groups}, which, ax, **options)
    of_data = {"by": by, "life_table": life_table, "data": data}
    of_data |= {"bins": options.get("bins"), "at_risk": options.get("at_risk") or None}
    for name in (name for name, value in of_data.items() if value is not None):
        raise ValueError(f"{name} describes a fit's data, and a distribution has none. Leave it out.")
    return draw_distributions(laws, which, options["times"], ax)


@spell_checked
def survival(
    fit: Any,
    by: Any = None,
    *,
    times: Any = None,
    alpha: float | None = 0.05,
    interval: str | None = None,
    at_risk: bool = False,
    life_table: Any = None,
    data: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The fitted survival curve over Kaplan-Meier's, or Turnbull's for interval-censored data.

    A regression's curve is the average over its subjects. Where their covariates change, or they enter at different
    times, its hazard is the mean over those at risk, and it has no band. With truncated data, both curves are
    conditional on the range of lifetimes that could be seen.

    Parameters
    ----------
    fit : fitter, results, CompetingRisks or distribution
        A frozen distribution is drawn by itself, and so is a list of them, or a dict by label.
    by : column name, list of names or array, optional
        Draw a pair of curves for each of its values.
    times : float or array, optional
        The time at which the plot ends, which may lie beyond the data, or the times to draw.
    alpha : float or None
        The share outside the pointwise bands. None hides them, as do more than six groups.
    interval : str, optional
        ``"profile"`` or ``"wald"``, as in `get_prediction`.
    at_risk : bool
        Print the number at risk under each tick of the time axis.
    life_table : LifeTable, optional
        For a fit with `background`: draw all-cause survival, which is what Kaplan-Meier's curve estimates.
    data : DataFrame, optional
        The table that was fitted, if `by` or the life table needs columns that the fit has not kept.

    Examples
    --------
    >>> import nhsurv
    >>> fit = nhsurv.NHFitter().fit(nhsurv.datasets.load_aircon188()["time"])
    >>> ax = nhsurv.plots.survival(fit, times=1000)
    """
    return _draw("survival", **locals())


@spell_checked
def hazard(
    fit: Any,
    exog: Any = None,
    *,
    by: Any = None,
    times: Any = None,
    alpha: float | None = 0.05,
    interval: str | None = None,
    life_table: Any = None,
    data: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The fitted hazard with its band, over a smoothed hazard of the data; or the hazard of each row of `exog`.

    A regression's curve is the marginal hazard of its subjects, which is what the data show. The smooth is by local
    likelihood. It needs ten events, and ends where few subjects are left. Inspection counts give each interval's rate
    instead. The other arguments are those of `survival`.
    """
    if exog is None and not (isinstance(fit, HoldsFits) and fitted_models(fit)[0].fit.data is None):
        return _draw("hazard", fit, by, life_table, data, ax, times=times, alpha=alpha, interval=interval)
    if by is not None or life_table is not None or data is not None:
        raise ValueError(
            "by, life_table and data describe the fitted rows, so they go with neither exog nor remove_data()."
        )
    return draw_predicted(fit, "hazard", exog, times=times, alpha=alpha, interval=interval, ax=ax)


@spell_checked
def cumhazard(
    fit: Any,
    by: Any = None,
    *,
    times: Any = None,
    alpha: float | None = 0.05,
    interval: str | None = None,
    life_table: Any = None,
    data: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The fitted cumulative hazard over the data's. For recurrent events that is the mean cumulative count.

    The count is of all the events of a unit under observation, by its age. The arguments are those of `survival`.
    """
    return _draw("cumhazard", **locals())


@spell_checked
def density(
    fit: Any,
    bins: Any = None,
    *,
    by: Any = None,
    times: Any = None,
    life_table: Any = None,
    data: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The fitted density over a histogram, whose bars under censoring hold the mass of the model-free curve.

    `bins` is numpy's. By default, inspection counts have a bar over each interval. The other arguments are those of
    `survival`.
    """
    return _draw("density", **locals())
