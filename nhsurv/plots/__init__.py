"""Plots of a fit from either host. Each takes `ax=`, returns it, and follows matplotlib's current style.

This package draws, and computes nothing of its own. The packages above use `curves`, for predicted curves;
`parameters`, for coefficients; and `analyses`, for comparisons, competing risks, traces and studies.
"""

from nhsurv.plots._checks import diagnostics, pp, qq, ttt
from nhsurv.plots._overlays import cumhazard, density, hazard, survival
from nhsurv.plots._probability import probability
from nhsurv.plots.curves import contrast
from nhsurv.plots.parameters import profile

__all__ = [
    "contrast",
    "cumhazard",
    "density",
    "diagnostics",
    "hazard",
    "pp",
    "probability",
    "profile",
    "qq",
    "survival",
    "ttt",
]


def __dir__() -> list[str]:
    return __all__
