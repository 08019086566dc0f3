"""Plots of a fit from either host. Each takes `ax=`, returns it, and follows matplotlib's current style."""

from nhsurv.plots._checks import density, diagnostics, hazard, pp, qq, survival, ttt
from nhsurv.plots.results import profile

__all__ = ["density", "diagnostics", "hazard", "pp", "profile", "qq", "survival", "ttt"]


def __dir__() -> list[str]:
    return __all__
