"""A fit's estimates as a table."""

import numpy as np
import pandas as pd

from nhsurv.estimation.fit import Fit


def estimate_table(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """Coefficients, and parameters on their natural scale, with errors and Wald limits where they have them."""
    limits, errors, values, rows = fit.interval(alpha), fit.standard_errors, fit.values(), {}
    for index in fit.specification.shown:
        entry = fit.specification.entries[index]
        slope = 1.0 if entry.parameter is None else abs(entry.parameter.link_slope(fit.vector[index]))
        with np.errstate(all="ignore"):
            rows[entry.name] = values[entry.name], slope * errors[index], *np.sort(entry.natural(limits[index]))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "se", "lower", "upper"])
