"""The column that says which cause ended each row, in numbers or in words."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError, warn
from nhsurv._types import Array
from nhsurv.data.columns import listed
from nhsurv.data.rows.labels import Labels

CENSORED = -1
# Words that people write for a row without a failure. To take one for a cause would be a silent wrong answer.
_LOOKS_CENSORED = re.compile(
    r".*censor.*|cens.*|alive|none|no|ok|suspen.*|surviv.*|running|working|(no|without)(event|failure)|0"
)


def _plain(label: Any) -> Any:
    """A missing value turns whole codes into floats."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _spelling(label: Any) -> str:
    """Without case, spaces, and the hyphens or underscores between words. It is empty for a blank text."""
    return re.sub(r"\s|(?<=\w)[-_](?=\w)", "", str(label)).casefold()


def _check_labels(levels: list[Any], censored: Any) -> None:
    """Look for rows without a failure that would become a cause, and for one cause that would become two."""
    shown = listed(pd.Series(levels, dtype=object))
    if censored is not None and censored not in levels:
        message = (
            f"No row has the cause {censored!r}, which marks censored rows, so each of {shown} would be a cause of "
            "failure. Pass the one that means no failure as censored=, or censored=None if every row failed."
        )
        if isinstance(censored, str) or any(_LOOKS_CENSORED.fullmatch(_spelling(level)) for level in levels):
            raise DataError(message)
        warn(message)
    first_spelt: dict[str, Any] = {}
    for level in levels:
        first = first_spelt.setdefault(_spelling(level), level)
        if first != level:
            warn(
                f"The labels {first!r} and {level!r} in cause are spelt almost alike, but are taken to differ. If they "
                "mean the same, give them one spelling, as with .astype(str).str.strip().str.lower()."
            )
        elif "censor" in _spelling(level) and _spelling(level) != _spelling(censored):
            warn(f"{level!r} is fitted as a cause of failure. If it marks censored rows, recode it to {censored!r}.")


@dataclass(frozen=True, eq=False)
class Causes:
    """`codes` holds each row's position among the `names`, or CENSORED, or NaN where it is missing."""

    names: list[Any]
    codes: Array
    labels: pd.Index | None

    @classmethod
    def read(cls, column: Any, censored: Any) -> Causes:
        """`censored` is the value of a row without a failure; None, NaN or "" if that is left blank."""
        if np.ndim(censored):
            raise TypeError(f"censored is the one value of cause that marks a censored row, not {censored!r}.")
        found, positions = Labels.read(column, "cause", "cause")
        levels = [_plain(level) for level in found.levels]
        if pd.isna(censored) or not _spelling(censored):
            censored = None
        written = [level for level in levels if _spelling(level)]
        _check_labels(written, censored)
        names = [level for level in written if level != censored]
        if len(names) < 2:
            raise DataError(
                f"Competing risks need at least two causes, but the failures have {listed(names) or 'none'}. Fit an "
                "ordinary model instead."
            )
        blank = CENSORED if censored is None else np.nan
        code_of = dict.fromkeys(written, CENSORED) | {name: position for position, name in enumerate(names)}
        codes = np.array([*(code_of.get(level, blank) for level in levels), blank], dtype=float)
        labels = column.index if isinstance(column, pd.Series) else None
        return cls(names, codes[np.nan_to_num(positions, nan=-1).astype(int)], labels)

    def status(self, position: int) -> Any:
        """1 for a failure from that cause, and 0 for any other row."""
        status = np.where(np.isnan(self.codes), np.nan, self.codes == position)
        return status if self.labels is None else pd.Series(status, self.labels, name="cause")
