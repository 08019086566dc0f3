"""The stored form of everything that nhsurv pickles.

A pickle names one function, `load`, and holds plain data: builtins and numpy arrays. No class or module of ours
appears in it, so anything else may be renamed. This module and `load` must keep their names for good. The keys and
the migrations are in `storage`; like pickle itself, `load` finds its way back to them by name.
"""

import shutil
import tempfile
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

FORMAT_VERSION = 4

# The module whose `restore(state)` rebuilds each kind of object, and whose `store` gives the state of a `Stored` one.
_HOMES = {
    "family": "families.catalogue",
    "distribution": "distributions._generic",
    "life_table": "data.life_tables.life_table",
    "diagnosis": "estimation.diagnosis",
    "fit": "storage.fits",
    "lifelines": "storage.fitters",
    "statsmodels": "storage.models",
    "fitted_model": "results.fitted_model",
    "prediction": "results.prediction",
    **{kind: f"analysis.{kind}" for kind in ("bootstrap", "compare", "competing_risks", "lr_test", "posterior")},
    "simulation_study": "analysis.simulation_study",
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
    return import_module(f"nhsurv.{_HOMES[kind]}").restore(state)


class Stored:
    """An object that is pickled as plain data. That may hold other such objects, each with its own version."""

    _kind: ClassVar[str]

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_to(self._kind, import_module(f"nhsurv.{_HOMES[self._kind]}").store(self))

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """Up to format 2, a pickle held the object's own attributes."""
        state = import_module("nhsurv.storage.old_objects").state_in_format_2(self._kind, attributes)
        vars(self).update(vars(load(self._kind, 2, state)))


def class_name(kind: type) -> str | type:
    """Our classes are stored by their public name, which never changes; a user's subclass as itself."""
    return kind.__name__ if kind.__module__.startswith("nhsurv.") else kind


def class_from(stored: str | type) -> Any:
    return getattr(import_module("nhsurv"), stored) if isinstance(stored, str) else stored


def write_whole(target: Any, content: bytes) -> None:
    """To an open file or a path. An earlier file at the path is replaced only once the new one is whole."""
    if hasattr(target, "write"):
        target.write(content)
        return
    path = Path(target).resolve()
    if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
        path.write_bytes(content)
        return
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        draft.write_bytes(content)
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
