"""What the fitted rows are like: how many there are of each kind, and a typical subject."""

from typing import Any

import numpy as np
import pandas as pd

from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT, INTERVAL, LEFT, RIGHT, Sample
from nhsurv.estimation.fit import Fit


def tally(sample: Sample) -> dict[str, float]:
    """Counts by name. A spell that ends only because the subject's next one begins is not censored."""
    counts = np.ones(len(sample)) if sample.sampling else sample.counts
    counted = {
        "exact": sample.kind == EXACT,
        "right": (sample.kind == RIGHT) & sample.last_spells,
        "left": sample.kind == LEFT,
        "interval": sample.kind == INTERVAL,
    }
    totals = {name: float(counts @ rows) for name, rows in counted.items()}
    if sample.subjects is not None:
        totals["spells"] = float(counts.sum())
    if sample.frailty_groups is not None:
        totals["groups"] = float(len(np.unique(sample.frailty_groups)))
    return totals


def _typical(column: pd.Series, weights: Array) -> Any:
    known = column.notna().to_numpy()
    column, weights = column[known], weights[known]
    if not len(column):
        return np.nan
    if column.dtype.kind not in "fiu":
        codes, levels = pd.factorize(column, sort=True)
        return levels[np.argmax(np.bincount(codes, weights))]
    order = np.argsort(column.to_numpy(), kind="stable")
    return column.iloc[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]]


def typical_subject(fit: Fit, table: pd.DataFrame) -> dict[str, Any]:
    """Each column's lower median or commonest level, at the subjects' first spells, in the commonest stratum.

    A number may be a level too, so it is one that occurs.
    """
    sample = fit.sample
    weights = np.where(sample.first_spells, sample.counts, 0.0)
    typical = {name: _typical(column, weights) for name, column in table.items()}
    for block, indicators in zip(fit.specification.blocks, sample.designs, strict=True):
        if block.strata:
            member = np.argmax(indicators[:, np.argmax(weights @ indicators)])
            return typical | {name: table[name].iloc[member] for name in block.strata.columns}
    return typical
