"""The stored form of everything that nhsurv pickles.

A pickle names one function, `load`, and holds plain data: builtins and numpy arrays. No class or module of ours
appears in it, so anything else may be renamed. This module and `load` must keep their names for good. The keys and
the migrations are in `storage`; like pickle itself, `load` finds its way back to them by name.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

FORMAT_VERSION = 3

# The module whose `restore(state)` rebuilds each kind of object.
_RESTORERS = {
    "family": "nhsurv.families.catalogue",
    "distribution": "nhsurv.distributions._generic",
    "life_table": "nhsurv.data.life_tables.life_table",
    "lifelines": "nhsurv.storage.fitters",
    "statsmodels": "nhsurv.storage.models",
    "competing_risks": "nhsurv.analysis.competing_risks",
}


def reduce_to(kind: str, state: dict[str, Any]) -> tuple[Any, ...]:
    """What `__reduce__` returns."""
    return load, (kind, FORMAT_VERSION, state)


def load(kind: str, version: int, state: dict[str, Any]) -> Any:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This object was stored in format {version}, and this nhsurv reads up to {FORMAT_VERSION}. Upgrade nhsurv."
        )
    for older in range(version, FORMAT_VERSION):
        state = import_module("nhsurv.storage.migrations").MIGRATIONS[older](kind, state)
    return import_module(_RESTORERS[kind]).restore(state)


def class_name(kind: type) -> str | type:
    """Our classes are stored by their public name, which never changes; a user's subclass as itself."""
    return kind.__name__ if kind.__module__.startswith("nhsurv.") else kind


def class_from(stored: str | type) -> Any:
    return getattr(import_module("nhsurv"), stored) if isinstance(stored, str) else stored


class _OldModule(ModuleType):
    """Stands where a module was, and fetches its names from their present homes on first use."""

    def __getattr__(self, name: str) -> Any:
        if name not in import_module("nhsurv.storage.old_paths").OLD_PATHS[self.__name__]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return class_from(name)


def offer_old_paths(package: str) -> None:
    """Let a package's modules be imported by the names that they had in earlier releases."""
    for path in import_module("nhsurv.storage.old_paths").OLD_PATHS:
        parent, _, name = path.rpartition(".")
        if parent == package:
            setattr(sys.modules[package], name, sys.modules.setdefault(path, _OldModule(path)))
