"""The errors and warnings that nhsurv raises."""

import difflib
import functools
import inspect
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from numbers import Number
from types import FrameType
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SYNONYMS = (
    ("event", "events", "event_observed", "event_col", "status"),
    ("weights", "weights_col", "freq_weights"),
    ("subject", "id_col", "id", "subject_col"),
    ("strata", "strata_col"),
    ("frailty", "frailty_col"),
    ("background", "background_col", "bhazard"),
    ("right_truncation", "right_truncation_col", "rtrunc"),
)
_MOST_LISTED = 50  # valid names in one message
_LIBRARIES = ("nhsurv", "lifelines", "statsmodels", "contextlib", "functools")


class DataError(ValueError):
    """The data cannot be fitted as given. The message names the cause and the way out."""


class ConvergenceError(ValueError):
    """No maximum of the likelihood was found."""


class LimitWarning(UserWarning):
    """The best fit is not a regular maximum: it lies on the boundary, at infinity or on a hard edge."""


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> str:
    """The message for a misspelt name, with the nearest valid one. An expression such as "1 - x" is no misspelt x."""
    choices = list(valid)
    spelt = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), spelt, n=1, cutoff=0.55)
    is_expression = bool(nearest) and not set(re.findall(r"[^\w\s.]", str(name))) <= set(nearest[0])
    hint = f" Did you mean {spelt[nearest[0]]!r}?" if nearest and not is_expression else ""
    shown = ", ".join(choices[:_MOST_LISTED]) + (", ..." if len(choices) > _MOST_LISTED else "")
    return f"Unknown {kind} {name!r}.{hint} Valid names: {shown or 'none'}."


def check_choice(kind: str, name: object, valid: Iterable[str]) -> None:
    choices = list(valid)
    if name not in choices:
        raise ValueError(unknown_name(kind, name, choices))


def check_keywords(given: Iterable[str], valid: Sequence[str]) -> None:
    """Answer an unknown keyword with its synonym here, or else with the nearest valid one."""
    for name in given:
        if name in valid:
            continue
        known = [word for synonyms in _SYNONYMS if name in synonyms for word in synonyms if word in valid]
        if known:
            raise TypeError(f"Unknown keyword {name!r}. Here it is called {min(known)!r}.")
        raise TypeError(unknown_name("or unsupported keyword", name, valid))


def either(name: str, value: Any, alias: str, other: Any) -> Any:
    """An argument that has two names, such as each host's own word for it."""
    if value is not None and other is not None:
        raise TypeError(f"{name} and {alias} mean the same. Give one of them.")
    return other if value is None else value


def spell_checked(function: _Function) -> _Function:
    """Answer a misspelt keyword with the nearest valid one."""
    valid = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        check_keywords(keywords, valid)
        return function(*args, **keywords)

    return cast(_Function, checked)


def is_number(value: Any) -> bool:
    """Whether it is a single one, of Python's or numpy's."""
    return isinstance(value, Number) or (getattr(value, "ndim", None) == 0 and not isinstance(value, str))


def check_level(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ValueError(
            f"alpha is the share outside an interval, so it must lie between 0 and 1, not {alpha!r}. To hold the "
            "shape called alpha, use fixed={'alpha': ...}."
        )


def check_count(name: str, value: Any, least: int = 1, most: int | None = None) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}.")
    if most is not None and value > most:
        raise DataError(f"{name} is {value:,}, and the limit is {most:,}. Ask for fewer.")


def users_frame() -> tuple[FrameType, int]:
    """The innermost frame outside nhsurv, its hosts and decorators, and how many levels it lies above the caller."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep the cause was met."""
    warnings.warn(message, category, stacklevel=1 + users_frame()[1])
