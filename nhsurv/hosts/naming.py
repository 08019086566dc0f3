"""The classes that are named for a family, such as `NHFitter`: their family, and their `help()`."""

from typing import Any

from nhsurv.families.catalogue import definition_of, get
from nhsurv.families.definition import Family
from nhsurv.families.help_text import help_text

ROSSI = "from lifelines.datasets import load_rossi"
_LEVEL = """The constructor's ``alpha`` is not the shape: as in lifelines, it is the share outside confidence intervals.
To hold a parameter, pass ``fixed={"name": value}``."""
_OF_SUMMARY = """The ``alpha`` of `summary` and `conf_int` is not the shape: it is the share outside the intervals.
To hold a parameter, pass ``fixed={"name": value}``."""


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("nhsurv.")


def adopt_family(kind: Any, generic: str, *example: str, has_level: bool = False) -> None:
    """A class of ours has the family's name where the `generic` one has "Family". A user's subclass inherits it."""
    if not _is_ours(kind):
        return
    kind._family_name = kind.__name__.removesuffix(generic.removeprefix("Family")).lower()
    family = definition_of(kind._family_name)
    head = f"Fit the {family.title} family, {family.name}. The arguments are those of `{generic}`, less `family`."
    code = "\n".join(f">>> {line}" for line in ("import nhsurv", *example))
    on_alpha = _LEVEL if has_level else _OF_SUMMARY
    kind.__doc__ = "\n\n".join([head, help_text(family), on_alpha, f"Examples\n--------\n{code}"])


def named_class(base: Any, family: Family) -> Any:
    """The family's own among our subclasses of `base`, or None."""
    return next((kind for kind in base.__subclasses__() if _is_ours(kind) and get(kind._family_name) == family), None)
