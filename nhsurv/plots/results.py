"""Plots of profiles, comparisons, draws and studies."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

from nhsurv._errors import check_choice, spell_checked
from nhsurv._types import Array
from nhsurv.estimation.fit import Fit, core_of
from nhsurv.inference.profile import Profile, cutoff
from nhsurv.plots._checks import draw_empirical, draw_histogram, marginal
from nhsurv.plots.axes import LABELS, axes, band, finish, frame_curves, plain, reference_line, time_grid


@spell_checked
def profile(fit: Any, name: str, alpha: float = 0.05, *, ax: Axes | None = None) -> Axes:
    """The profile log-likelihood of a parameter or coefficient, with the cut-off of its interval."""
    curve = Profile(core_of(fit), name)
    ax, entry, ends = axes(ax), curve.entry, np.array(curve.interval(alpha))
    # An open end is followed some way beyond the estimate, or beyond the other end if the estimate itself ran off.
    closed = ends[np.isfinite(ends)]
    anchors = closed if len(closed) and curve.fit.runoff[curve.index] else np.r_[closed, curve.centre]
    margin = np.where(np.isfinite(ends), 0.2 * (np.ptp(anchors) if np.ptp(anchors) else 3 * curve.unit), 6 * curve.unit)
    links = np.linspace(anchors.min() - margin[0], anchors.max() + margin[1], 31)
    if entry.parameter and entry.parameter.link == "atanh":
        first, last = np.clip(np.tanh(links[[0, -1]]), -0.9999, 0.9999)
        links = np.arctanh(np.linspace(first, last, 31))
    ax.plot(entry.natural(links), [-curve.fall(link) for link in links], label="Profile")
    lower, upper = entry.natural(ends)
    reference_line(ax, -cutoff(alpha), f"{100 * (1 - alpha):g}% interval: {lower:.4g} to {upper:.4g}")
    if links[0] <= curve.centre <= links[-1]:
        ax.plot(entry.natural(curve.centre), 0, "o", label="Estimate")
    if entry.parameter and entry.parameter.link == "log" and np.ptp(links) > 2.5:
        ax.set_xscale("log")
    ax.set_ylim(-2.2 * cutoff(alpha), 0.15 * cutoff(alpha))
    return finish(ax, plain(entry.name), "Log-likelihood less its maximum")


def draw_leaders(fits: Mapping[str, Fit], which: str, ax: Axes | None) -> Axes:
    check_choice("curve", which, ("survival", "density", "hazard"))
    ax, first = axes(ax), next(iter(fits.values()))
    times = time_grid(first.longest, which)
    if which == "survival":
        draw_empirical(ax, first.sample, first.longest, color=plt.rcParams["text.color"])
    elif which == "density":
        draw_histogram(ax, first.sample, None)
    for name, fit in fits.items():
        ax.plot(times, marginal(fit, fit.sample, which, times).value[0], label=plain(name))
    frame_curves(ax, which)
    return finish(ax, "Time", LABELS[which])


def draw_bands(times: Array, table: Array, names: Sequence[str], which: str, title: str, ax: Axes | None) -> Axes:
    """`table` holds the curve and its two limits, each subjects × times."""
    ax = axes(ax)
    for name, (curve, lower, upper) in zip(names, np.swapaxes(table, 0, 1), strict=True):
        band(ax, times, curve, (lower, upper), plain(name))
    frame_curves(ax, which)
    return finish(ax, "Time", LABELS[which], title=title)


def panels(ax: Any, count: int, *, stacked: bool) -> Array:
    if ax is None:
        shape, size = ((count, 1), (8, 1.7 * count + 0.5)) if stacked else ((1, count), (3.8 * count, 3.6))
        ax = plt.subplots(*shape, figsize=size, sharex=stacked, layout="constrained")[1]
    if np.size(ax) != count:
        raise ValueError(f"ax must hold {count} axes, not {np.size(ax)}.")
    return np.ravel(ax)


def draw_traces(chains: Array, names: Sequence[str], positive: Sequence[bool], ax: Any) -> Array:
    """`chains` is steps × walkers × columns."""
    drawn = panels(ax, len(names), stacked=True)
    shown = chains[:, np.linspace(0, chains.shape[1] - 1, 6).astype(int)]
    for column, each in enumerate(drawn):
        each.plot(shown[..., column], linewidth=0.5, alpha=0.7)
        each.set(ylabel=plain(names[column]), yscale="log" if positive[column] else "linear")
    drawn[-1].set_xlabel("Step after burn-in (six of the walkers)")
    return drawn


def draw_study(table: pd.DataFrame, alpha: float, ax: Any) -> Array:
    bias, rmse, coverage, limits = drawn = panels(ax, 4, stacked=False)
    for name, rows in table.groupby(level="parameter", sort=False):
        sizes, scale = rows.index.get_level_values("n"), rows["true"].abs().replace(0.0, 1.0)
        for each, column, unit in ((bias, "bias", scale), (rmse, "rmse", scale), (coverage, "coverage", 1.0)):
            bars = each.errorbar(
                sizes, rows[column] / unit, rows[f"{column}_mcse"] / unit, marker="o", capsize=2, label=plain(name)
            )
            if f"corrected_{column}" in rows:
                each.plot(
                    sizes,
                    rows[f"corrected_{column}"] / unit,
                    "x:",
                    color=bars[0].get_color(),
                    label=f"{plain(name)}, corrected",
                )
    limits.errorbar(sizes, rows["share_limit"], rows["share_limit_mcse"], marker="o", capsize=2)
    reference_line(bias, 0.0)
    reference_line(coverage, 1 - alpha)
    for each, label in zip(drawn, ("Relative bias", "Relative RMSE", "Coverage", "Share of limits"), strict=True):
        finish(each, "Sample size", label)
    return drawn
