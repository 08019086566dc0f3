"""Tables as plain data and back. The keys here are the stored format."""

from typing import Any

import pandas as pd

from nhsurv.storage.indexes import restore_column, restore_labels, store_column, store_labels


def store_table(table: pd.DataFrame | None) -> dict[str, Any] | None:
    if table is None:
        return None
    return {
        "columns": {name: store_column(column) for name, column in table.items()},
        "index": store_labels(table.index),
    }


def restore_table(state: dict[str, Any] | None) -> Any:
    if state is None:
        return None
    index = restore_labels(state["index"])
    arrays = {name: restore_column(column) for name, column in state["columns"].items()}
    return pd.DataFrame({name: pd.Series(array, index, array.dtype) for name, array in arrays.items()}, index=index)
