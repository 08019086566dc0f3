"""The `help()` of the classes that are named for a family."""

from typing import Any

from nhsurv.families.catalogue import definition_of
from nhsurv.families.help_text import help_text

ROSSI = "from lifelines.datasets import load_rossi"
_LEVEL = """The constructor's ``alpha`` is not the shape: as in lifelines, it is the share outside confidence intervals.
To hold a parameter, pass ``fixed={"name": value}``."""
_OF_SUMMARY = """The ``alpha`` of `summary` and `conf_int` is not the shape: it is the share outside the intervals.
To hold a parameter, pass ``fixed={"name": value}``."""


def document(kind: Any, generic: str, *example: str, has_level: bool = False) -> None:
    """Give a class that names a family, and has no text of its own, the family's."""
    if kind.__doc__ is not None or "_family_name" not in vars(kind):
        return
    family = definition_of(kind._family_name)
    head = f"Fit the {family.title} family, {family.name}. The arguments are those of `{generic}`, less `family`."
    code = "\n".join(f">>> {line}" for line in ("import nhsurv", *example))
    kind.__doc__ = "\n\n".join(
        [head, help_text(family), _LEVEL if has_level else _OF_SUMMARY, f"Examples\n--------\n{code}"]
    )
