"""The functions that a formula may call, and what those calls remember of the fitted rows."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from nhsurv._errors import check_count, is_number
from nhsurv._types import Array
from nhsurv.data.formulas.syntax import MAX_COLUMNS

_LONGEST_SUMMARY = 100  # values, as in a list of quantiles. Anything longer is data.


class _Polynomials:
    """Polynomials that are orthonormal on the fitted values, as R's poly makes them, by Stieltjes' recurrence."""

    def __init__(self) -> None:
        self.centres: list[float] = []
        self.norms: list[float] = []

    def _columns(self, x: Array, degree: int) -> Array:
        if not self.norms:
            self.norms.append(len(x) ** 0.5)
        columns = [np.zeros(len(x)), np.full(len(x), 1 / self.norms[0])]
        for power in range(degree):
            is_new = power == len(self.centres)
            if is_new:
                self.centres.append(float(x @ columns[-1] ** 2))
            following = (x - self.centres[power]) * columns[-1] - self.norms[power] * columns[-2]
            if is_new:
                self.norms.append(float(np.linalg.norm(following)))
            columns.append(following / self.norms[power + 1])
        return np.column_stack(columns[2:])

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        check_count("poly's degree", degree)
        if raw:
            return
        x = np.asarray(x, dtype=float)
        x = x[~np.isnan(x)]
        if len(pd.unique(x)) <= degree:
            raise ValueError(f"a polynomial of degree {degree} needs more than {degree} distinct values")
        self._columns(x, degree)

    def memorize_finish(self) -> None:
        """There is only one chunk."""

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> Array:
        x = np.asarray(x, dtype=float)
        return x[:, None] ** np.arange(1, degree + 1) if raw else self._columns(x, degree)


poly = patsy.stateful_transform(_Polynomials)

VOCABULARY: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "exp", "exp2", "sqrt")},
    "np": np,
    "poly": poly,
}

# What each transform learns: our key → its attribute. Only our keys are stored, so patsy may rename the others.
_LEARNT: dict[Any, dict[str, str]] = {
    patsy.center: {"total": "_sum", "count": "_count"},
    patsy.standardize: {"count": "current_n", "mean": "current_mean", "sum_of_squares": "current_M2"},
    patsy.bs: {"degree": "_degree", "knots": "_all_knots"},
    patsy.cr: {"knots": "_all_knots", "constraints": "_constraints"},
    patsy.cc: {"knots": "_all_knots", "constraints": "_constraints"},
    patsy.te: {"constraints": "_constraints"},
    poly: {"centres": "centres", "norms": "norms"},
}
_LEARNT_BY_CLASS = {function.__patsy_stateful_transform__: keys for function, keys in _LEARNT.items()}


def in_double_precision(value: Any) -> Any:
    """patsy sums in long doubles, whose bytes mean something else on another machine."""
    return value.astype(float) if getattr(value, "dtype", None) == np.longdouble else value


def beyond_bases(learnt: Mapping[str, Any]) -> list[Any]:
    """What a term has learnt, other than the knots and means of the transforms above."""
    known = [keys.keys() for keys in _LEARNT.values()]
    return [each for each in learnt.values() if not (isinstance(each, dict) and each.keys() in known)]


def _check_size(arguments: tuple[Any, ...], keywords: Mapping[str, Any], is_tensor: bool) -> None:
    """Refuse a huge basis before it is built."""
    sizes: list[Any] = [*arguments[1:2], keywords.get("df"), keywords.get("degree"), np.size(keywords.get("knots", ()))]
    if is_tensor:
        sizes = [math.prod(np.shape(basis)[1] for basis in arguments if np.ndim(basis) == 2)]
    if any(is_number(size) and size > MAX_COLUMNS for size in sizes):
        raise ValueError(f"at most {MAX_COLUMNS:,} columns can be fitted. Ask for fewer.")


def _is_summary(value: Any, rows: int) -> bool:
    if not isinstance(value, np.ndarray | np.number | int | float) or np.asarray(value).dtype.kind not in "fiu":
        return False
    return np.ndim(value) == 0 or np.size(value) < min(rows, _LONGEST_SUMMARY)


class Memory:
    """Makes every call of one term, so that new rows meet the same knots, means and the like as the fitted ones.

    `learnt` is keyed by the text of the call. It holds the state of a patsy transform, or else a summary of the rows
    such as `x.mean()`.
    """

    def __init__(self, learnt: Mapping[str, Any] | None, rows: int) -> None:
        """With `learnt` None it learns."""
        self.is_learning, self.learnt = learnt is None, dict(learnt or {})
        self._rows = rows

    def call(self, text: str, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        if hasattr(function, "__patsy_stateful_transform__"):
            return self._transform(text, function, arguments, keywords)
        if text in self.learnt:
            return self.learnt[text]
        value = function(*arguments, **keywords)
        if self.is_learning and function is not len and _is_summary(value, self._rows):
            self.learnt[text] = in_double_precision(value)
        return value

    def _transform(self, text: str, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        make = function.__patsy_stateful_transform__
        attributes = _LEARNT_BY_CLASS.get(make)
        if text not in self.learnt:
            if attributes:
                _check_size(arguments, keywords, function is patsy.te)
            learner = make()
            learner.memorize_chunk(*arguments, **keywords)
            learner.memorize_finish()
            state = vars(learner)  # all of it, for a transform of the user's own
            if attributes:
                state = {key: in_double_precision(state[name]) for key, name in attributes.items()}
            self.learnt[text] = state
        transform = make()
        for key, value in self.learnt[text].items():
            setattr(transform, attributes[key] if attributes else key, value)
        return transform.transform(*arguments, **keywords)
