"""Which kind of interval a fit's parameters and its predictions get by default.

It is the profile. Chi-squared's is exact where it applies, and Wald's stands in where it is nearly the profile.
"""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from nhsurv._errors import check_choice
from nhsurv._types import Array
from nhsurv.estimation.fit import Fit
from nhsurv.inference.estimands.averages import Average
from nhsurv.inference.estimands.estimand import Estimand
from nhsurv.inference.estimands.links import Links
from nhsurv.inference.estimands.sides import EachRow, Side
from nhsurv.inference.estimands.terms import Space, Term
from nhsurv.inference.intervals._chi_squared import PoissonCount
from nhsurv.inference.permits import BAND, PROFILE
from nhsurv.inference.profile.profiler import USUAL_SCORE, Profiler
from nhsurv.inference.profile.samples import SideBySide
from nhsurv.inference.profile.strata import Profilers
from nhsurv.inference.quantities.cohort import Cohort
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.scales import ProbabilityScale
from nhsurv.model.groups import by_stratum, count_events

# Distances between an end of Wald's interval and the profile's, as shares of the width. The first is the rule. A
# cheap guess settles the matter beyond the other two, and else the few ends that it doubts most are found in full.
_CLOSE, _SURELY_CLOSE, _SURELY_FAR = 0.1, 0.03, 0.3
_DOUBTED = 3
_LARGE = 10_000  # subjects. With fewer, a cured share or a frailty variance may have a plateau beyond Wald's ends
_SHARES = (0.1, 0.5)  # these quantiles are tried beside the parameters, since a small sample skews them more

# In a nearly normal average, no stratum has more than these shares of the rows and, beyond the data, of the variance.
_LARGEST_SHARE, _LARGEST_SHARE_OF_VARIANCE = 1 / 15, 1 / 4
_EVENTS_PER_STRATUM = 5

# Log time has a location and a scale in these laws, so their predictions are as nearly normal as their parameters.
# That holds for a mean only if the tail is light.
_LIGHT_TAILED = ("exponential", "weibull")
_LOCATION_SCALE = (*_LIGHT_TAILED, "loglogistic", "frechet", "lognormal")

_METHODS: WeakKeyDictionary[Fit, str] = WeakKeyDictionary()


def _are_close(ends: Array, values: Array, margins: Array) -> bool:
    """The rule, for the profile's ends and Wald's margins."""
    wald = values[:, None] + np.outer(margins, [-1, 1])
    return bool(np.isfinite(ends).all() and (np.abs(ends - wald) < _CLOSE * np.diff(ends)).all())


def _wald_is_close(estimand: Estimand) -> bool:
    space, centre = estimand.space, estimand.at_estimates(1)
    moves, inflation = centre.gradient @ space.plain_covariance, space.inflation(centre.gradient)
    variances = np.vecdot(moves, centre.gradient)
    cells = np.flatnonzero((variances * inflation > 0) & np.isfinite(centre.value))
    if not len(cells):
        return True
    margins = USUAL_SCORE * np.sqrt(variances * inflation)

    # The guess: go to Wald's end in a straight line, and scale that step until it ends on the region's boundary.
    steps = (moves * (margins / variances)[:, None])[cells]
    x, both = space.centre + np.vstack([-steps, steps]), np.tile(cells, 2)
    scores = np.sqrt(-2 * Profiler(estimand, centre, inflation).level(x) / inflation[both])
    distances = np.abs(estimand.lanes(x, both, 0).value - centre.value[both]) * USUAL_SCORE / scores
    errors = (np.abs(distances / margins[both] - 1) / 2).reshape(2, -1).max(axis=0)
    if (errors < _SURELY_CLOSE).all() or not (errors < _SURELY_FAR).all():
        return bool((errors < _SURELY_CLOSE).all())

    doubted = cells[np.argsort(errors)[-_DOUBTED:]]
    chosen = np.where(np.isin(np.arange(len(inflation)), doubted), inflation, np.nan)
    ends = Profilers(estimand, centre, chosen).ends(np.array([USUAL_SCORE]))[0, doubted]
    return _are_close(ends, centre.value[doubted], margins[doubted])


def _average_subject(fit: Fit) -> Cohort:
    """In each stratum."""
    layout, count = fit.layout, len(fit.layout.baselines)
    designs = [
        np.eye(count) if block.strata else np.tile(fit.coordinates.centre[span], (count, 1))
        for block, span in zip(layout.blocks, layout.spans, strict=True)
    ]
    return Cohort(designs, pd.RangeIndex(count))


def _may_be_quadratic(fit: Fit) -> bool:
    has_plateau = fit.specification.is_extended and fit.size < _LARGE
    return not (fit.is_near_limit or fit.diagnosis.other_maxima or has_plateau)


def _quantiles(fit: Fit) -> Estimand:
    return EachRow(Term([fit], [_average_subject(fit)], Query.read("quantile", q=_SHARES), Space((fit,))))


def _is_nearly_quadratic(fit: Fit) -> bool:
    return _may_be_quadratic(fit) and _wald_is_close(Links.estimated(fit)) and _wald_is_close(_quantiles(fit))


def may_get_profile(fit: Fit) -> bool:
    """By default."""
    return bool(fit.k and PROFILE.permits(fit) and not PoissonCount.of(fit))


def default_method(fit: Fit) -> str:
    """ "profile", "chi-squared" or "wald". A fit that has no intervals has Wald's, which are NaN."""
    if fit.kept is not None:
        return fit.kept.method
    if fit not in _METHODS:
        with np.errstate(all="ignore"):
            if may_get_profile(fit):
                _METHODS[fit] = "wald" if _is_nearly_quadratic(fit) else "profile"
            else:
                _METHODS[fit] = "chi-squared" if fit.k and PROFILE.permits(fit) else "wald"
    return _METHODS[fit]


def settle_default_methods(together: SideBySide, ends_of_links: Array) -> None:
    """From the profile's ends at the usual level. Side by side, those cost less than the guess does."""

    def wald_is_close(estimand: Estimand, ends: Array) -> bool:
        centre = estimand.at_estimates(1)
        errors = np.sqrt(np.vecdot(centre.gradient @ estimand.space.covariance, centre.gradient))
        return _are_close(ends, centre.value, USUAL_SCORE * errors)

    pairs = zip(together.fits, ends_of_links, strict=True)
    are_close = np.array([_may_be_quadratic(fit) and wald_is_close(Links.estimated(fit), ends) for fit, ends in pairs])
    of_quantiles = together.ends(_quantiles(together.fits[0]), USUAL_SCORE, are_close)
    for fit, is_close, ends in zip(together.fits, are_close, of_quantiles, strict=True):
        _METHODS[fit] = "wald" if is_close and wald_is_close(_quantiles(fit), ends) else "profile"


def checked(fits: Sequence[Fit], interval: str) -> str:
    """The method that a user has named."""
    check_choice("interval", interval, ("profile", "wald"))
    for fit in fits if interval == "profile" else ():
        PROFILE.require(fit, "A profile interval")
    return interval


def _is_location_scale(fit: Fit, query: Query) -> bool:
    is_mean = query.quantity.is_integral and np.isinf(query.at).any()
    families = _LIGHT_TAILED if is_mean else _LOCATION_SCALE
    return fit.specification.family.recipe in families and not fit.specification.is_extended


def averages_many_strata(side: Side) -> bool:
    """Of a quantity in which no one stratum can outweigh the rest, as it can in a mean or a cumulative hazard."""
    query, fits = side.query, side.term.fits
    is_bounded = isinstance(side.scale, ProbabilityScale) or (
        query.quantity.is_integral and np.isfinite(query.at).all()
    )
    is_of_average_curve = query.quantity.is_quantile or query.quantity.among_survivors or query.which == "density"
    if not (isinstance(side, Average) and (is_bounded or is_of_average_curve)) or side.space.scores:
        return False
    strata = side.term.strata()
    if np.bincount(1 + strata, side.shares).max() > _LARGEST_SHARE:
        return False
    if not all(_have_enough_events(fit, strata) for fit in fits):
        return False
    is_within_data = not query.quantity.is_quantile and query.at.max() <= min(fit.longest for fit in fits)
    return is_within_data or _no_stratum_leads(side)


def _have_enough_events(fit: Fit, strata: Array) -> bool:
    """Wald's interval would take a stratum without events as sure never to fail."""
    if fit.data is None:
        return False
    events = np.array(list(map(count_events, by_stratum(fit.specification, fit.objective.samples[0]))))[
        np.unique(strata)
    ]
    return bool(events.all() and events.mean() >= _EVENTS_PER_STRATUM)


def _no_stratum_leads(side: Side) -> bool:
    """In the variance, as the one with the longest tail does far beyond the data."""
    space = side.space
    with np.errstate(all="ignore"):
        gradient = side.at_estimates(1).gradient
    parts = (gradient @ space.covariance) * gradient
    entries = [entry for fit in space.fits for entry in fit.estimated]
    by_strata = pd.DataFrame(parts.T).groupby([entry.stratum for entry in entries]).sum()
    return bool((by_strata.max() <= _LARGEST_SHARE_OF_VARIANCE * parts.sum(axis=1)).all())


def method_for_prediction(space: Space, query: Query) -> str:
    """Other families keep the profile for predictions, which can be skewed where the parameters are not."""
    fits = [fit for fit in space.fits if fit.k]
    if not all(map(BAND.permits, fits)):
        return "wald"
    if space.scores:  # a group's frailty has a skewed law, however many other groups there are
        return "profile"
    if len(space) == 1 and fits and default_method(fits[0]) == "chi-squared":
        return "chi-squared"
    may_be_wald = all(_is_location_scale(fit, query) for fit in fits) or any(fit.data is None for fit in fits)
    return "wald" if may_be_wald and all(map(_wald_serves, fits)) else "profile"


def _wald_serves(fit: Fit) -> bool:
    if default_method(fit) == "chi-squared" and fit.data is not None:
        with np.errstate(all="ignore"):
            return _is_nearly_quadratic(fit)
    return default_method(fit) == "wald" and not fit.is_near_limit


def has_default_intervals(fit: Fit) -> bool:
    """Of predictions. Without its data, a fit has them only if Wald's serve."""
    return BAND.permits(fit) and (fit.data is not None or _wald_serves(fit))
