"""The column that says which cause ended each row, in numbers or in words."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.columns import listed
from nhsurv.data.rows.labels import Labels

CENSORED = -1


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


@dataclass(frozen=True, eq=False)
class Causes:
    """`codes` holds each row's position among the `names`, or CENSORED, or NaN where it is missing."""

    names: list[Any]
    codes: Array
    labels: pd.Index | None

    @classmethod
    def read(cls, column: Any, censored: Any) -> Causes:
        """`censored` is the value of a row without a failure, or a list of them; None, NaN or "" for a blank."""
        marks = list(censored) if pd.api.types.is_list_like(censored) else [censored]
        written_marks = [mark for mark in marks if not pd.isna(mark) and _spelling(mark)]
        found, positions = Labels.read(column, "cause", "cause")
        levels = [_plain(level) for level in found.levels]
        written = [level for level in levels if _spelling(level)]
        _check_labels(written, written_marks)
        names = [level for level in written if level not in written_marks]
        if len(names) < 2:
            raise DataError(
                f"Competing risks need at least two causes, but the failures have {listed(names) or 'none'}. Fit an "
                "ordinary model instead."
            )
        blank = CENSORED if len(written_marks) < len(marks) else np.nan
        code_of = dict.fromkeys(written, CENSORED) | {name: position for position, name in enumerate(names)}
        codes = np.array([*(code_of.get(level, blank) for level in levels), blank], dtype=float)
        labels = column.index if isinstance(column, pd.Series) else None
        return cls(names, codes[np.nan_to_num(positions, nan=-1).astype(int)], labels)

    def status(self, position: int) -> Any:
        """1 for a failure from that cause, and 0 for any other row."""
        status = np.where(np.isnan(self.codes), np.nan, self.codes == position)
        return status if self.labels is None else pd.Series(status, self.labels, name="cause")
