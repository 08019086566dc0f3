"""Tables as plain data and back. The keys here are the stored format."""

import numpy as np
import pandas as pd

from nhsurv.storage.fits import State


def store_table(table: pd.DataFrame | None) -> State | None:
    """Without pandas objects, whose pickles do not last across pandas versions."""
    if table is None:
        return None
    levels = {
        name: (column.cat.categories.tolist(), bool(column.cat.ordered))
        for name, column in table.items()
        if column.dtype == "category"
    }
    columns = {name: np.asarray(column) for name, column in table.items()}
    return {
        "columns": columns,
        "levels": levels,
        "index": table.index.to_numpy(),
        "index_names": list(table.index.names),
    }


def restore_table(state: State | None) -> pd.DataFrame | None:
    if state is None:
        return None
    labels, names = state["index"], state["index_names"]
    index = pd.MultiIndex.from_tuples(labels, names=names) if len(names) > 1 else pd.Index(labels, name=names[0])
    kinds = {name: pd.CategoricalDtype(*levels) for name, levels in state["levels"].items()}
    return pd.DataFrame(state["columns"], index=index).astype(kinds)
