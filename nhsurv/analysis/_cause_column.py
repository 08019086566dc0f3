"""The column that says which cause ended each row, in numbers or in words."""

import re
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv.data.columns import aligned, check_lengths, column_of, listed, refuse_rows
from nhsurv.data.rows.labels import Labels
from nhsurv.data.rows.observations import DROPPING


def _plain(label: Any) -> Any:
    """A missing value turns whole codes into floats."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _spelling(label: Any) -> str:
    """Without case, spaces, and the hyphens or underscores between words. It is empty for a blank text."""
    return re.sub(r"\s|(?<=\w)[-_](?=\w)", "", str(label)).casefold()


def _check_labels(levels: list[Any], censored: list[Any]) -> None:
    """Refuse rows without a failure that would become a cause, and one cause that would become two."""
    for mark in censored:
        if mark not in levels:
            shown = listed(pd.Series(levels, dtype=object))
            raise DataError(
                f"No row has the cause {mark!r}, which marks censored rows. Of {shown}, pass what means no failure as "
                "censored=; or censored=None if that is a blank, or censored=[] if every row failed."
            )
    first_spelt: dict[str, Any] = {}
    for level in levels:
        first = first_spelt.setdefault(_spelling(level), level)
        if first != level and not (first in censored and level in censored):
            raise DataError(
                f"The labels {first!r} and {level!r} in cause are spelt almost alike. Give them one spelling, as with "
                ".str.strip().str.lower(), or names that differ more. If both mean no failure, list them in censored=."
            )


def statuses_by_cause(cause: Any, censored: Any, data: pd.DataFrame | None, missing: str | None) -> dict[Any, Any]:
    """1 for a failure from that cause, 0 for any other row, and NaN for one to drop.

    `censored` is the value of a row without a failure, or a list of them; None, NaN or "" for a blank.
    """
    if data is not None:
        cause = column_of(data, cause) if isinstance(cause, str) else cause
        cause = aligned({"data": data, "cause": cause})[0]["cause"]
        check_lengths({"data": data, "cause": cause})
    elif isinstance(cause, str):
        raise TypeError("Pass data=, or each row's cause beside the times, as in competing_risks(times, cause=codes).")
    marks = list(censored) if pd.api.types.is_list_like(censored) else [censored]
    written_marks = [mark for mark in marks if not pd.isna(mark) and _spelling(mark)]
    found, codes = Labels.read(cause, "cause", "cause")
    written = {_plain(level): code for code, level in enumerate(found.levels) if _spelling(level)}
    _check_labels(list(written), written_marks)
    names = [level for level in written if level not in written_marks]
    if len(names) < 2:
        raise DataError(
            f"Competing risks need at least two causes, but the failures have {listed(names) or 'none'}. Fit an "
            "ordinary model instead."
        )
    labels = cause.index if isinstance(cause, pd.Series) else None
    is_missing = ~np.isin(codes, list(written.values())) & (len(written_marks) == len(marks))
    if missing != "drop":
        advice = (
            "If a blank means that the row is censored, say so with censored=None, or list None with the other values. "
            f"Otherwise {DROPPING}."
        )
        refuse_rows(is_missing, labels, "cause is missing", advice)
    statuses = {name: np.where(is_missing, np.nan, codes == written[name]) for name in names}
    return {name: each if labels is None else pd.Series(each, labels, name="cause") for name, each in statuses.items()}
