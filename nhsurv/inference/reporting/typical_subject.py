"""A typical subject of the fitted rows."""

from typing import Any

import numpy as np
import pandas as pd

from nhsurv._types import Array
from nhsurv.data.rows.subjects import Subjects
from nhsurv.estimation.fit import Fit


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
    weights = Subjects(sample).at_entry
    typical = {name: _typical(column, weights) for name, column in table.items()}
    for block, indicators in zip(fit.specification.blocks, sample.designs, strict=True):
        if block.strata:
            member = np.argmax(indicators[:, np.argmax(weights @ indicators)])
            return typical | {name: table[name].iloc[member] for name in block.strata.columns}
    return typical
