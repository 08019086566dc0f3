"""List the installed release's public names with their arguments. Run it once for each release."""

import inspect
import json
from pathlib import Path
from pydoc import locate

import nhsurv

PACKAGES = ("datasets", "distributions", "families", "plots")


def arguments(function):
    """In order, with * before one that must be named and = after one that has a default."""
    return [
        "*" * (each.kind is each.KEYWORD_ONLY) + name + "=" * (each.default is not each.empty)
        for name, each in inspect.signature(function).parameters.items()
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def is_ours(member):
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    return str(getattr(function, "__module__", "")).startswith("nhsurv")


def surface():
    """Path → its arguments, or None for what is not called."""
    inner = [f"{package}.{name}" for package in PACKAGES for name in getattr(nhsurv, package).__all__]
    found = {}
    for path in (*nhsurv.__all__, *inner):
        thing = locate(f"nhsurv.{path}")
        is_host = path.endswith(("Fitter", "Model"))
        found[path] = " ".join(arguments(thing)) if is_host or inspect.isfunction(thing) else None
        # A named class adds nothing to its generic one.
        if inspect.isclass(thing) and (not is_host or path.startswith("Family")):
            for name, member in inspect.getmembers(thing, is_ours):
                if not name.startswith("_"):
                    found[f"{path}.{name}"] = " ".join(arguments(member)) if callable(member) else None
    return found


if __name__ == "__main__":
    with (Path(__file__).parent / f"{nhsurv.__version__}.json").open("x") as file:
        json.dump(surface(), file, indent=0)
