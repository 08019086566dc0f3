"""The caller's variables that a formula uses: found, kept, and carried to another process."""

from __future__ import annotations

import contextlib
import dis
import io
import pickle
import sys
from collections import ChainMap
from collections.abc import Mapping, Sized
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from types import CodeType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
import patsy

from nhsurv._errors import DataError, users_frame
from nhsurv.data.columns import is_table

THIS_PYTHON = f"{sys.implementation.name} {sys.version_info.major}.{sys.version_info.minor}"
_SCRIPTS = ("__main__", "__mp_main__")  # the running script, and multiprocessing's name for it
_SHORT = 20  # elements, as a list of knots or levels has
_MOST_ATTRIBUTES = 100  # of one object; a longer dict is data
_BYTECODE = 6  # its place among the arguments of CodeType
# It uses the instructions whose layout differs between versions of Python.
_SAMPLE_CODE = "lambda x: [len(x.a), x.b(), x[0], x > 1, x + 1, -x if x else x]"


def caller_scope(eval_env: Any = 0) -> Mapping[str, Any]:
    """The variables for a formula. `eval_env` is statsmodels': frames to go up, −1 for none, or a namespace."""
    if isinstance(eval_env, Mapping | patsy.EvalEnvironment):
        return getattr(eval_env, "namespace", eval_env)
    frame = users_frame()[0]
    for _ in range(eval_env or 0):
        frame = frame.f_back or frame
    return {} if eval_env == -1 else ChainMap(frame.f_locals, frame.f_globals)


@dataclass(frozen=True)
class Packed:
    """A module's name, or a pickle and the Python that wrote it, which is None if that was not recorded."""

    content: str | bytes
    python: str | None = None

    @classmethod
    def of(cls, name: str, value: Any) -> Packed:
        if isinstance(value, ModuleType):
            return cls(value.__name__)
        file = io.BytesIO()
        try:
            _Pickler(file).dump(value)
        except Exception as error:
            raise TypeError(f"The formula uses {name!r}, which cannot be stored: {error}") from error
        return cls(file.getvalue(), THIS_PYTHON)

    def unpack(self, name: str) -> Any:
        try:
            if isinstance(self.content, str):
                return import_module(self.content)
            return _Unpickler(self.content, self.python).load()
        except Exception as error:
            raise DataError(
                f"The formula uses {name!r}, which cannot be restored here: {error}. New rows need it, so predict "
                "where the fit was stored, or fit the model again."
            ) from error


class Scope:
    """Values that were stored are unpacked on first use, so a fit opens even where they cannot be."""

    def __init__(self, variables: Mapping[str, Any]) -> None:
        self._variables = variables

    def __reduce__(self) -> tuple[Any, ...]:
        return Scope, (self.packed(),)

    @cached_property
    def values(self) -> dict[str, Any]:
        items = self._variables.items()
        return {name: value.unpack(name) if isinstance(value, Packed) else value for name, value in items}

    def packed(self) -> dict[str, Packed]:
        items = self._variables.items()
        return {name: value if isinstance(value, Packed) else Packed.of(name, value) for name, value in items}


def _home_of(name: str, function: Any = None) -> ModuleType | None:
    """The library that offers a ufunc of this name."""
    for module in map(import_module, ("numpy", "scipy.special")):
        found = vars(module).get(name)
        if isinstance(found, np.ufunc) and function in (None, found):
            return module
    return None


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """scipy's ufuncs do not know their module, so pickle would name any that holds them, even the script."""
        home = _home_of(value.__name__, value) if isinstance(value, np.ufunc) else None
        return super().reducer_override(value) if home is None else (getattr, (home, value.__name__))


class _DataFinder(_Pickler):
    """Looks at all that a pickle would hold, which includes the variables that a function mentions."""

    def __init__(self, rows: int) -> None:
        super().__init__(io.BytesIO())
        self._rows, self.found = rows, False

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, Sized) and not isinstance(value, str | bytes | type):
            length = max(value.shape, default=0) if hasattr(value, "shape") else len(value)
            if type(value) in (dict, tuple):  # as pickle's own records of an object's attributes are
                self.found |= length > _SHORT and length >= min(self._rows, _MOST_ATTRIBUTES)
            else:
                self.found |= is_table(value) or length > _SHORT or length >= self._rows
        return "code" if isinstance(value, CodeType) else None  # which holds only what its author wrote


def holds_data(value: Any, rows: int) -> bool:
    """Whether to store the value is to store a table, or what could be the values or labels of many rows."""
    finder = _DataFinder(rows)
    with contextlib.suppress(Exception):  # what cannot be pickled is refused when it is stored
        finder.dump(value)
    return finder.found


class _Unpickler(pickle.Unpickler):
    """Refuses the bytecode of another Python, which can kill the interpreter."""

    def __init__(self, content: bytes, python: str | None) -> None:
        super().__init__(io.BytesIO(content))
        self._python = python

    def find_class(self, module: str, name: str) -> Any:
        if module in _SCRIPTS and (home := _home_of(name)):  # as pickles without `_Pickler` name a ufunc
            return getattr(home, name)
        found = super().find_class(module, name)
        if name == "_builtin_type":  # how cloudpickle names the type of code
            return lambda kind: self._code if found(kind) is CodeType else found(kind)
        return self._code if found is CodeType else found

    def _code(self, *arguments: Any) -> CodeType:
        is_ours = self._python == THIS_PYTHON if self._python else _looks_like_ours(arguments[_BYTECODE])
        if not is_ours:
            raise ValueError(f"it is code for {self._python or 'another version of Python'}, and this is {THIS_PYTHON}")
        return CodeType(*arguments)


def _layout(bytecode: bytes) -> dict[int, int]:
    """For each instruction in the code, the number of empty cache entries that follow it."""
    operations = bytecode[::2]
    layout = {}
    for position, operation in enumerate(operations):
        if operation:
            following = operations[position + 1 :]
            layout[operation] = len(following) - len(following.lstrip(b"\0"))
    return layout


def _looks_like_ours(bytecode: bytes) -> bool:
    """Whether this Python has all of its instructions, and lays them out in the same way."""
    theirs, ours = _layout(bytecode), _layout(eval(_SAMPLE_CODE).__code__.co_code)
    if dis.opmap["RESUME"] not in theirs or not theirs.keys() <= set(dis.opmap.values()):
        return False
    return all(ours[operation] == theirs[operation] for operation in ours.keys() & theirs.keys())
