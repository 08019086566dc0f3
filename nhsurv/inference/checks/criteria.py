"""Information criteria, and the ranking of fits by them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from nhsurv.estimation.fit import Fit
from nhsurv.inference.checks.goodness_of_fit import statistics

CRITERIA = ("aic", "aicc", "bic", "hqic")
_COLUMNS = ["k", "loglik", *CRITERIA, "weight", "ks", "w_star", "a_star", "status", "note"]


def _row(fit: Fit) -> dict[str, object]:
    k, n, diagnosis = fit.k, fit.size, fit.diagnosis
    return statistics(fit) | {
        "k": k,
        "loglik": fit.log_likelihood,
        "aic": fit.aic,
        "aicc": fit.aic + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else np.nan,
        "bic": fit.bic,
        "hqic": 2 * k * np.log(np.log(n)) - 2 * fit.log_likelihood if n > np.e else np.nan,
        "status": diagnosis.status,
        "note": {"converged": "", "limit": diagnosis.limit or "", "edge": "hard-edge artefact"}[diagnosis.status],
    }


def ranking(results: Mapping[str, Fit | Exception], sizes: Mapping[str, int], criterion: str) -> pd.DataFrame:
    """Usable fits by the criterion, then edges, then failures. Only usable fits share the Akaike weight."""
    rows = [
        _row(result) if isinstance(result, Fit) else {"k": sizes[name], "status": "failed", "note": str(result)}
        for name, result in results.items()
    ]
    table = pd.DataFrame(rows, index=pd.Index(list(results), name="family"), columns=_COLUMNS)
    tier = table["status"].map({"converged": 0, "limit": 0, "edge": 1, "failed": 2})
    usable = table["aic"].where(tier == 0)
    support = np.exp((usable.min() - usable) / 2).fillna(0.0)
    table["weight"] = support / support.sum()
    return table.iloc[np.lexsort((table[criterion], tier))]
