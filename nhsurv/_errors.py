"""The errors and warnings that nhsurv raises."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from types import FrameType


class DataError(ValueError):
    """The data cannot be fitted as given. The message names the cause and the way out."""


class ConvergenceError(ValueError):
    """No maximum of the likelihood was found."""


class LimitWarning(UserWarning):
    """The best fit is not a regular maximum: it lies on the boundary, at infinity or on a hard edge."""


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> str:
    """The message for a misspelt name, with the nearest valid one."""
    choices = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.4)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"Unknown {kind} {name!r}.{hint} Valid names: {', '.join(choices) or 'none'}."


def check_choice(kind: str, name: object, valid: Iterable[str]) -> None:
    choices = list(valid)
    if name not in choices:
        raise ValueError(unknown_name(kind, name, choices))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in nhsurv or a host the cause was met."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("nhsurv", "lifelines", "statsmodels"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
