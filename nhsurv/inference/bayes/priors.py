"""The priors of a Bayesian fit: the defaults, the user's own, and their density on the scale of the links."""

from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import Any

import numpy as np
from scipy import stats

from nhsurv._types import Array
from nhsurv.data.rows.sample import RIGHT, Sample
from nhsurv.estimation.fit import Fit
from nhsurv.families.extensions import FRAILTY_VARIANCE
from nhsurv.families.parameter import THRESHOLD, Parameter
from nhsurv.model.entry import Entry

_STEP = 1e-4  # for the priors' derivatives, which scipy does not give
_DRAWS = 200
_KEPT_PARAMETERS, _KEPT_COEFFICIENTS = 0.3, 0.9  # how often a candidate keeps an estimate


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


def _default_priors(fit: Fit, positions: list[int]) -> list[tuple[Any, list[int]]]:
    """Each with the positions that share it. They are on the *point*, so they depend on no unit and no origin."""
    sample, entries = fit.sample, fit.layout.entries
    typical = (sample.time > 0) & ((sample.kind != RIGHT) | (not fit.events))
    typical_time = np.quantile(sample.time[typical], 0.5, weights=sample.counts[typical], method="inverted_cdf")
    runs = groupby(positions, lambda index: entries[index].parameter)
    return [(_default(parameter, sample, typical_time), list(run)) for parameter, run in runs]


def _given_priors(fit: Fit, priors: Mapping[str, Any]) -> dict[int, Any]:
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


def _log_density(prior: Any, entry: Entry, links: Array) -> Array:
    """Of the links, for a prior on the natural scale."""
    density = prior.logpdf(entry.natural(links))
    return density if entry.parameter is None else density + np.log(np.abs(entry.parameter.link_slope(links)))


class Prior:
    """That of all the estimated parameters, as a function of points. Callers silence numpy."""

    def __init__(self, fit: Fit, priors: Mapping[str, Any], rng: np.random.Generator) -> None:
        self._fit, self._given = fit, _given_priors(fit, priors)
        self._defaulted = [index for index in fit.layout.free if index not in self._given]
        self._priors = _default_priors(fit, self._defaulted) + [(each, [index]) for index, each in self._given.items()]
        self._drawn = {  # links, with NaN where a prior strays outside its parameter's range
            index: fit.layout.entries[index].to_link(prior.rvs(_DRAWS, random_state=rng))
            for prior, positions in self._priors
            for index in positions
        }
        # A uniform prior has no curvature, and yet the posterior is no wider than it.
        self._least_curvatures = np.full(len(fit.point), -np.inf)
        with np.errstate(all="ignore"):
            for index in self._given:
                self._least_curvatures[index] = stats.iqr(self._drawn[index], scale="normal", nan_policy="omit") ** -2

    def _by_position(self, points: Array, step: float = 0.0) -> Array:
        """Log densities, with each link moved by the step. The user's priors apply to the vector."""
        entries, densities = self._fit.layout.entries, np.zeros(points.shape)
        vectors = self._fit.coordinates.to_vector(points) if self._given else points
        for prior, positions in self._priors:
            links = (vectors if positions[0] in self._given else points)[..., positions]
            densities[..., positions] = _log_density(prior, entries[positions[0]], links + step)
        return densities

    def log_density(self, points: Array) -> Array:
        coordinates, given, total = self._fit.coordinates, list(self._given), self._by_position(points).sum(axis=-1)
        if given and not coordinates.is_linear:  # the user's priors are densities of the vector
            total += np.linalg.slogdet(coordinates.jacobian(points)[..., given, :][..., given])[1]
        return np.asarray(total)

    def term(self, points: Array, order: int) -> tuple[Array, Array, Array]:
        """The log density as a term of the objective."""
        if not order:
            return self.log_density(points), np.empty(0), np.empty(0)
        below, here, above = (self._by_position(points, step) for step in (-_STEP, 0.0, _STEP))
        is_inside = np.isfinite(below + above)
        slopes = np.where(is_inside, (above - below) / (2 * _STEP), 0.0)
        curvatures = np.fmax(np.where(is_inside, (2 * here - above - below) / _STEP**2, 0.0), self._least_curvatures)
        size = points.shape[1]
        is_given = np.isin(np.arange(size), list(self._given))
        directions = np.where(is_given[:, None], self._fit.coordinates.jacobian(points), np.eye(size))
        gradients, hessians = (slopes[:, None] @ directions)[:, 0], -(directions.mT * curvatures[:, None]) @ directions
        return self.log_density(points), gradients, hessians

    def candidates(self, rng: np.random.Generator) -> Array:
        """Points to climb from: the estimates, with some of them replaced by draws from their priors."""
        coordinates, entries = self._fit.coordinates, self._fit.layout.entries

        def mixed(values: Array, positions: Iterable[int]) -> Array:
            for index in positions:
                share = _KEPT_PARAMETERS if entries[index].parameter else _KEPT_COEFFICIENTS
                values[:, index] = np.where(rng.random(_DRAWS) < share, values[:, index], self._drawn[index])
            return values

        points = mixed(np.tile(self._fit.point, (_DRAWS, 1)), self._defaulted)
        return coordinates.to_point(mixed(coordinates.to_vector(points), self._given))
