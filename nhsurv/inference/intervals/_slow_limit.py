"""The law that a family approaches so slowly that no link can reach it, though its tail may differ to the last."""

from dataclasses import replace
from weakref import WeakKeyDictionary

from nhsurv.estimation.estimate import limiting_fit
from nhsurv.estimation.fit import Fit
from nhsurv.estimation.sandwich import with_sandwich
from nhsurv.families.definition import Runoff
from nhsurv.inference.estimands.target import Target

_LIMITS: WeakKeyDictionary[Fit, Fit | None] = WeakKeyDictionary()


def _fit_of_slow_limit(fit: Fit) -> Fit | None:
    """On the way to each, the first shape falls to 0 while the other parameters grow."""
    family = fit.specification.family
    directions = [-1, *[1] * (len(family.parameters) - 1)]
    limit = family.limit(Runoff(directions, directions, 0.0))
    found = limiting_fit(fit.specification, fit.sample, limit) if limit and limit.is_slow else None
    if found is None or fit.covariance_type == "nonrobust":
        return found
    return with_sandwich(found, fit.covariance_type, fit.sample.clusters)


def at_slow_limits(target: Target, drop: float) -> tuple[Target, float] | None:
    """The target of the limiting models that fit within the drop, and how much of the drop those use up."""
    for fit in target.fits:
        if fit not in _LIMITS:
            _LIMITS[fit] = _fit_of_slow_limit(fit) if fit.k else None
    falls = {fit: fit.log_likelihood - limit.log_likelihood for fit in target.fits if (limit := _LIMITS[fit])}
    limits = {fit: limit for fit, fall in falls.items() if fall < drop and (limit := _LIMITS[fit])}
    if not limits:
        return None
    first, *second = (replace(each, fits=[limits.get(fit, fit) for fit in each.fits]) for each in target.questions)
    paired = {limits.get(fit, fit): subjects for fit, subjects in target.paired.items()}
    limiting = replace(target, question=first, versus=second[0] if second else None, paired=paired)
    return limiting, sum(max(falls[fit], 0.0) for fit in limits)
