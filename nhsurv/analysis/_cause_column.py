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
# Words that people write for a row without a failure. To take one for a cause would be a silent wrong answer.
_LOOKS_CENSORED = re.compile(
    r"cens.*|alive|none|no|ok|suspen.*|surviv.*|running|working|(no|without).(event|failure)|0|"
)


def _plain(label: Any) -> Any:
    """A missing value turns whole codes into floats."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


@dataclass(frozen=True, eq=False)
class Causes:
    """`codes` holds each row's position among the `names`, or CENSORED, or NaN where it is missing."""

    names: list[Any]
    codes: Array
    labels: pd.Index | None

    @classmethod
    def read(cls, column: Any, censored: Any) -> Causes:
        """`censored` is the value of a row without a failure; None or NaN if that is left blank."""
        if np.ndim(censored):
            raise TypeError(f"censored is the one value of cause that marks a censored row, not {censored!r}.")
        # A plain array of a list would turn the 0 among words into "0".
        found, positions = Labels.read(
            np.array(column, object) if isinstance(column, list) else column, "cause", "cause"
        )
        levels = [_plain(level) for level in found.levels]
        is_blank = bool(pd.isna(censored))
        names = [level for level in levels if is_blank or level != censored]
        if len(names) == len(levels) and not is_blank:
            suspects = [name for name in names if _LOOKS_CENSORED.fullmatch(str(name).strip().lower())]
            if suspects or isinstance(censored, str):
                raise DataError(
                    f"No row has the cause {censored!r}, which marks censored rows. The values are "
                    f"{listed(pd.Series(levels, dtype=object))}: pass the one that means no failure as censored=, or "
                    "censored=None if there is none."
                )
        if len(names) < 2:
            raise DataError(
                f"Competing risks need at least two causes, but the failures have {listed(names) or 'none'}. Fit an "
                "ordinary model instead."
            )
        recoded = [names.index(level) if level in names else CENSORED for level in levels]
        codes = np.array([*recoded, CENSORED if is_blank else np.nan], dtype=float)
        labels = column.index if isinstance(column, pd.Series) else None
        return cls(names, codes[np.nan_to_num(positions, nan=-1).astype(int)], labels)

    def status(self, position: int) -> Any:
        """1 for a failure from that cause, and 0 for any other row."""
        status = np.where(np.isnan(self.codes), np.nan, self.codes == position)
        return status if self.labels is None else pd.Series(status, self.labels, name="cause")
