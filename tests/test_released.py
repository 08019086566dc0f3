"""A call that worked in a release still binds the same way."""

import ast
import inspect
import json
import re
from pathlib import Path
from pydoc import locate

import pytest
from released.make import arguments, surface

import nhsurv

RELEASES = sorted((Path(__file__).parent / "released").glob("*.json"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_names_and_arguments_still_work(release):
    for path, released in json.loads(release.read_text()).items():
        thing = locate(f"nhsurv.{path}")
        assert thing is not None, path
        if released is None:
            continue
        then, now = released.split(), arguments(thing)
        positional = [[name.rstrip("=") for name in each if name[0] != "*"] for each in (then, now)]
        assert positional[1][: len(positional[0])] == positional[0], path
        assert {name.strip("*=") for name in then} <= {name.strip("*=") for name in now}, path
        required = [{name.lstrip("*") for name in each if name[-1] != "="} for each in (then, now)]
        assert required[1] <= required[0], path


@pytest.mark.parametrize("name", [name for name in nhsurv.__all__ if inspect.isfunction(getattr(nhsurv, name))])
def test_every_public_call_answers_a_misspelt_keyword(name):
    last = list(inspect.signature(getattr(nhsurv, name)).parameters)[-1]
    with pytest.raises(TypeError, match=f"Did you mean '{last}'"):
        getattr(nhsurv, name)(**{f"{last}x": None})


def test_signatures_are_as_they_were_written():
    for path, called_with in surface().items():
        if called_with is not None:
            assert not re.search(r"(numpy|nhsurv|collections)\.\w", str(inspect.signature(locate(f"nhsurv.{path}")))), (
                path
            )


def test_type_checkers_can_read_the_public_names():
    body = ast.parse(Path(nhsurv.__file__).read_text("utf-8")).body
    (names,) = (each.value for each in body if isinstance(each, ast.Assign) and each.targets[0].id == "__all__")
    assert ast.literal_eval(names) == nhsurv.__all__


def test_only_a_fits_own_attribute_asks_for_a_fit():
    with pytest.raises(AttributeError, match="Call fit first"):
        _ = nhsurv.NHFitter().alpha_
    with pytest.raises(AttributeError, match=r"has no attribute '__array__'$"):
        _ = nhsurv.NHFitter().__array__
