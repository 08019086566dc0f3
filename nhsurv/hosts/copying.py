"""Copies of the hosts' objects, and the attributes that users attach to them."""

from collections.abc import Callable
from copy import deepcopy
from functools import cached_property
from typing import Any, Self

import numpy as np


def derived_names(kind: type) -> set[str]:
    """The attributes that are computed on first use."""
    return {name for base in kind.__mro__ for name, each in vars(base).items() if isinstance(each, cached_property)}


def attached(instance: object, fresh: object) -> dict[str, Any]:
    """The attributes that a fresh object of the same kind lacks, and the numbers and words that differ from its own."""
    usual, derived = vars(fresh), derived_names(type(instance))

    def is_usual(name: str, value: Any) -> bool:
        return name in usual and not (np.isscalar(value) and value != usual[name])

    return {name: value for name, value in vars(instance).items() if name not in derived and not is_usual(name, value)}


class Copied:
    """A copy shares the fit, which never changes. Unlike a pickle, it need not give up what cannot be stored."""

    _record: Callable[..., Any]  # all that the object is rebuilt from,
    _from_record: Callable[..., Self]  # by this class method

    def __copy__(self) -> Self:
        return self._from_record(self._record())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        record = self._record()
        duplicate = memo[id(self)] = self._from_record(record)
        duplicate.__dict__.update(deepcopy(record.attributes, memo))
        return duplicate
