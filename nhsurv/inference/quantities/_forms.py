"""A law's functions of time as jets by its links, from the family's exact derivatives."""

from functools import cache
from typing import Any

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet, outer
from nhsurv.distributions.law import Law, log_of


@cache
def _places(size: int) -> Array:
    """Where each second derivative lies among a program's outputs."""
    places, upper = np.zeros((size, size), dtype=int), np.triu_indices(size)
    places[upper] = places.T[upper] = 1 + size + np.arange(len(upper[0]))
    return places


def _with_time(law: Law, form: str, log_time: Any, order: int) -> Jet:
    """By the links, and last by log time."""
    size = len(law.links) + 1
    outputs = np.moveaxis(np.array(law.family.evaluate(form, log_time, law.links, order)), 0, -1)
    parts = [outputs[..., 0], outputs[..., 1 : 1 + size]]
    if order == 2:
        parts.append(outputs[..., _places(size)])
    return Jet(*parts[: order + 1])


def _without_time(jet: Jet) -> Jet:
    links: tuple[Any, ...] = (np.s_[...], np.s_[..., :-1], np.s_[..., :-1, :-1])
    return Jet(*(part[index] for part, index in zip(jet.parts, links, strict=False)))


def form_at(law: Law, form: str, log_time: Any, order: int) -> Jet:
    """A form of the law's curve, such as "log_hazard", at finite log times."""
    return _without_time(_with_time(law, form, log_time, order))


def cumulative_at(law: Law, time: Array, order: int) -> Jet:
    """H at finite times, 0 included."""
    jet = form_at(law, "cumulative", log_of(time), order)
    return jet.where(time > 0, Jet.zeros((), len(law.links), order))


def log_time_at(law: Law, level: Jet) -> Jet:
    """The log time at which log H reaches a level, differentiated implicitly."""
    log_time = law.log_time(level.value)
    curve = _with_time(law, "log_cumulative", log_time, level.order)
    gap, speed = level - _without_time(curve), curve.gradient[..., -1:]
    parts = [log_time, gap.gradient / speed]
    if level.order == 2:
        mixed = outer(curve.hessian[..., -1, :-1], parts[1])
        bend = mixed + np.swapaxes(mixed, -1, -2) + curve.hessian[..., -1:, -1:] * outer(parts[1], parts[1])
        parts.append((gap.hessian - bend) / speed[..., None])
    return Jet(*parts).with_value(log_time)
