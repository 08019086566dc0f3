"""The profile likelihood of a parameter."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nhsurv._errors import spell_checked
from nhsurv._text import level
from nhsurv.inference.profile.parameter_profile import Profile, cutoff
from nhsurv.plots.axes import axes, finish, log_ticks, plain, reference_line
from nhsurv.results.fitted_model import core_of

_DEPTH = 2.2  # of the axis, in cut-offs


@spell_checked
def profile(fit: Any, name: str, alpha: float = 0.05, *, ax: Axes | None = None) -> Axes:
    """The profile log-likelihood of a parameter or coefficient, with the cut-off of its interval."""
    likelihood = Profile(core_of(fit), name)
    ax, entry, ends = axes(ax), likelihood.entry, np.array(likelihood.interval(alpha))
    # An open end is followed some way beyond the estimate, or beyond the other end if the estimate itself ran off.
    closed = ends[np.isfinite(ends)]
    anchors = closed if len(closed) and likelihood.fit.runoff[likelihood.index] else np.r_[closed, likelihood.centre]
    margin = np.where(np.isfinite(ends), 0.2 * (np.ptp(anchors) or 3 * likelihood.unit), 6 * likelihood.unit)
    links = np.linspace(anchors.min() - margin[0], anchors.max() + margin[1], 31)
    if entry.parameter and np.isfinite(entry.parameter.ends).all():
        # A bounded parameter is spaced evenly on its own scale, and stays just inside its range.
        inside = np.array(entry.parameter.ends) + np.array([1, -1]) * 5e-5 * np.ptp(entry.parameter.ends)
        first, last = np.clip(entry.natural(links[[0, -1]]), *inside)
        links = entry.parameter.to_link(np.linspace(first, last, 31))
    links, falls = likelihood.curve(links, _DEPTH * cutoff(alpha))
    ax.plot(entry.natural(links), -falls, label="Profile")
    lower, upper = np.sort(entry.natural(ends))
    reference_line(ax, -cutoff(alpha), f"{level(alpha)} interval: {lower:.4g} to {upper:.4g}")
    if links.min() <= likelihood.centre <= links.max():
        ax.plot(entry.natural(likelihood.centre), 0, "o", label="Estimate")
    if entry.parameter and entry.parameter.link == "log" and np.ptp(links) > 2.5:
        ax.set_xscale("log")
        log_ticks(ax.xaxis)
    ax.set_ylim(-_DEPTH * cutoff(alpha), 0.15 * cutoff(alpha))
    return finish(ax, plain(entry.name), "Log-likelihood less its maximum", may_stretch=True)
