"""The arguments that several calls share, declared once and still shown by `help` and `inspect.signature`."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from inspect import Parameter
from typing import Any, TypedDict, TypeVar

from nhsurv._errors import spell_checked
from nhsurv.model.options import ModelOptions, Penalty

_Method = TypeVar("_Method", bound=Callable[..., Any])

_VARIADIC = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD

# The options that describe a model, with their defaults. Each host has its own words for a penalty.
MODEL_OPTIONS = {field.name: field.default for field in fields(ModelOptions) if field.name != "penalty"}


class PlainOptions(TypedDict, total=False):
    """Those of a model without covariates, for type checkers."""

    fixed: Mapping[str, float] | None
    cure: str | None
    recurrent: bool | None


class RegressionOptions(PlainOptions, total=False):
    effect: str | None
    param_formulas: Mapping[str, Any] | None


def model_options(arguments: Mapping[str, Any], penalty: Penalty | None = None) -> ModelOptions:
    """The options among a call's arguments."""
    return ModelOptions(**{name: arguments[name] for name in MODEL_OPTIONS if name in arguments}, penalty=penalty)


def arguments_of(method: Callable[..., Any], skip: int) -> list[Parameter]:
    """Another method's, after the first few."""
    return list(inspect.signature(method).parameters.values())[skip:]


def keywords(names: Iterable[str] = (), /, **defaults: Any) -> list[Parameter]:
    """Arguments that are given by name. Those in `names` default to None."""
    defaults = dict.fromkeys(names) | defaults
    return [Parameter(name, Parameter.KEYWORD_ONLY, default=value) for name, value in defaults.items()]


def shows(shared: Iterable[Parameter]) -> Callable[[_Method], _Method]:
    """Document the method's `**options` as those of `shared` that it does not name itself. They stay unchecked."""

    def decorate(method: Any) -> Any:
        signature = inspect.signature(method)
        own = [each for each in signature.parameters.values() if each.kind not in _VARIADIC]
        added = [each for each in shared if each.name not in signature.parameters]
        method.__signature__ = signature.replace(parameters=sorted([*own, *added], key=lambda each: each.kind))
        return method

    return decorate


def takes(shared: Iterable[Parameter]) -> Callable[[_Method], _Method]:
    """Let the method take `shared` too. Its `**options` then holds every one of them, with defaults filled in."""

    def decorate(method: Any) -> Any:
        signature = inspect.signature(shows(shared)(method))

        @functools.wraps(method)
        def bound(*args: Any, **given: Any) -> Any:
            try:
                call = signature.bind(*args, **given)
            except TypeError as error:
                raise TypeError(f"{method.__qualname__}(): {error}") from None
            call.apply_defaults()
            return method(**call.arguments)

        return spell_checked(bound)

    return decorate
