"""A quantity's derivatives by the links: exact for a law's own quantities, and by differences for any other.

Exact ones matter on the way to a limit, where the links cancel to many digits.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet, differenced
from nhsurv.distributions.law import Law, log_of
from nhsurv.inference.quantities._forms import cumulative_at, form_at, log_time_at
from nhsurv.inference.quantities._time_alive import time_alive
from nhsurv.inference.quantities.query import Query


def by_links(quantity: Query, laws: Sequence[Law], order: int, exact: bool = True) -> Jet:
    """The unbounded value for links (…, rows, 1), with derivatives by the links of all the laws in turn."""
    if order == 0:
        return Jet(quantity.unbounded(*laws))
    if not (exact and quantity.is_plain):
        return _held_still(quantity.jet(laws, order) or _by_differences(quantity, laws, order), laws)
    (law,) = laws
    jet = _held_still(_exact(quantity, law, order), laws)
    lost = np.isfinite(jet.value) & ~jet.is_finite
    if lost.any():  # at the times 0 and ∞, or given a time that next to nobody survives

        def cells(values: Array) -> Array:
            return np.broadcast_to(values, lost.shape)[lost][:, None]

        some = [Law(law.family, [cells(link) for link in law.links])]
        part = replace(quantity, at=cells(quantity.at), given=cells(quantity.given))
        jet = Jet(*(np.array(each) for each in jet.parts))
        jet[lost] = _held_still(_by_differences(part, some, order), some)[:, 0]
    return jet


def _by_differences(quantity: Query, laws: Sequence[Law], order: int) -> Jet:
    def at(links: list[Array]) -> Array:
        remaining = iter(links)
        return quantity.unbounded(*(Law(law.family, [next(remaining) for _ in law.links]) for law in laws))

    return differenced(at, [link for law in laws for link in law.links], order)


def _held_still(jet: Jet, laws: Sequence[Law]) -> Jet:
    """With 0 for the derivatives by a link that is held at the end of its range."""
    held = np.array([np.isinf(link).any() for law in laws for link in law.links])
    if not held.any():
        return jet
    masks = (held, held | held[:, None])
    return Jet(jet.value, *(np.where(mask, 0.0, part) for mask, part in zip(masks, jet.parts[1:], strict=False)))


def _exact(quantity: Query, law: Law, order: int) -> Jet:
    at, given = quantity.at, quantity.given
    if quantity.is_integral:
        return time_alive(law, given, np.maximum(at, given), order)
    if quantity.which == "quantile":
        return _log_time_left(law, given, -np.log1p(-at), order)
    log_time = log_of(at) + 0 * given
    if quantity.which == "hazard":
        jet = form_at(law, "log_hazard", log_time, order)
    elif quantity.which == "density":
        jet = form_at(law, "log_density", log_time, order) + cumulative_at(law, given, order)
    else:
        jet = form_at(law, "log_cumulative", log_time, order)
        if given.any():
            spent = form_at(law, "log_cumulative", log_of(given), order) - jet
            jet += spent.with_value(np.where(given > 0, spent.value, -np.inf)).log_one_minus_exp()
    return jet.with_value(quantity.unbounded(law))


def _log_time_left(law: Law, given: Array, rise: Array, order: int) -> Jet:
    """The log of the time after `given` in which H rises by so much."""
    if not given.any():
        shape = np.broadcast(rise, given, *law.links).shape
        return log_time_at(
            law, Jet.zeros(shape, len(law.links), order).with_value(np.broadcast_to(np.log(rise), shape))
        )
    spent = cumulative_at(law, given, order)
    log_time = log_time_at(law, spent.with_value(spent.value + rise).log())
    log_share_spent = (-log_time).with_value(np.minimum(log_of(given) - log_time.value, 0.0))
    left = log_time + log_share_spent.log_one_minus_exp()
    return left.with_value(np.where(rise > 0, left.value, -np.inf))
