"""Nadarajah-Haghighi lifetime models for lifelines, statsmodels and scipy."""

from nhsurv._errors import ConvergenceError, DataError, LimitWarning

__all__ = ["ConvergenceError", "DataError", "LimitWarning"]
