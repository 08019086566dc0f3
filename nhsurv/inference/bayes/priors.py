"""The priors of a Bayesian fit: the defaults, the user's own, and their density on the scale of the links."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from nhsurv._types import Array
from nhsurv.data.rows.sample import RIGHT, Sample
from nhsurv.estimation.fit import Fit
from nhsurv.families.extensions import FRAILTY_VARIANCE
from nhsurv.families.parameter import THRESHOLD, Parameter
from nhsurv.model.entry import Entry


def _positive(scale: float, least: float = 0.0) -> Any:
    """Near its lower end, Jeffreys' prior of a Poisson rate. Far above the scale, doubling a value costs log 2."""
    return stats.betaprime(0.5, 1, loc=least, scale=scale)


# By link, on the natural scale. No tail is lighter than a power, so data that determine a value overrule its prior.
_DEFAULTS = {
    "identity": stats.t(3, scale=5),
    "asinh": stats.cauchy(scale=5),  # the kappa of human mortality is in the hundreds
    "log1p": _positive(20, least=-1),
    "atanh": stats.uniform(-1, 2),
    "logit": stats.uniform(0, 1),
    "loglog": stats.uniform(0, 1),
}


def _default(parameter: Parameter | None, sample: Sample, typical_time: float) -> Any:
    if parameter is None:
        return _DEFAULTS["identity"]
    if parameter.name == FRAILTY_VARIANCE:
        return _positive(8)
    if parameter.name == THRESHOLD:
        return stats.uniform(0, sample.first_failure)
    if parameter.link == "log":
        return _positive(20 / typical_time**parameter.rate)
    return _DEFAULTS[parameter.link]


def default_priors(fit: Fit, positions: list[int]) -> dict[int, Any]:
    """Priors on the *point*, so they depend neither on the unit of time nor on the covariates' units and origins."""
    sample, entries = fit.sample, fit.layout.entries
    typical = (sample.time > 0) & ((sample.kind != RIGHT) | (not fit.events))
    typical_time = np.quantile(sample.time[typical], 0.5, weights=sample.counts[typical], method="inverted_cdf")
    priors = {each: _default(each, sample, typical_time) for each in {entries[index].parameter for index in positions}}
    return {index: priors[entries[index].parameter] for index in positions}


def given_priors(fit: Fit, priors: Mapping[str, Any]) -> dict[int, Any]:
    """The user's priors by position. They are on the values that users see."""
    if not isinstance(priors, Mapping):
        raise TypeError(f"priors must be a dict by parameter name, not {priors!r}.")
    given: dict[int, Any] = {}
    for name, prior in priors.items():
        index = fit.layout.position(name)
        if index not in fit.layout.free or index in given:
            raise ValueError(f"{name} is fixed in this fit or has a prior already, so it cannot take this one.")
        if not (hasattr(prior, "logpdf") and hasattr(prior, "rvs")) or callable(prior):
            raise TypeError(
                f"The prior for {name} must be a frozen scipy distribution, such as stats.gamma(2, scale=0.5)."
            )
        given[index] = prior
    return given


def log_density(prior: Any, entry: Entry, links: Array) -> Array:
    """Of the links, for a prior on the natural scale."""
    density = prior.logpdf(entry.natural(links))
    return density if entry.parameter is None else density + np.log(np.abs(entry.parameter.link_slope(links)))


def draw_links(prior: Any, entry: Entry, count: int, rng: np.random.Generator) -> Array:
    """NaN where the prior strays outside the parameter's range."""
    return entry.to_link(prior.rvs(count, random_state=rng))
