"""The posterior distribution, sampled by emcee on the vectorised likelihood."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from nhsurv._errors import ConvergenceError, import_extra, warn
from nhsurv._types import Array
from nhsurv.data.sample import RIGHT
from nhsurv.estimation.fit import Fit
from nhsurv.model.groups import arrange
from nhsurv.model.likelihood import Likelihood
from nhsurv.search.starts import rates_of


def _default_priors(fit: Fit) -> dict[int, Any]:
    """Priors on the *point*, so they depend neither on the unit of time nor on the covariates' units and origins."""
    specification, sample = fit.specification, fit.sample
    failed = (sample.kind != RIGHT) & (sample.time > 0)
    typical = np.quantile(sample.time[failed], 0.5, weights=sample.counts[failed], method="inverted_cdf")
    rates = np.r_[np.zeros(specification.n_coefficients), rates_of(specification.slots)]
    priors = {}
    for index in specification.free:
        parameter = specification.entries[index].parameter
        if parameter is None:
            priors[index] = stats.norm(0, 5)
        elif parameter.link == "log":
            priors[index] = stats.gamma(0.5, scale=20 / typical ** rates[index])
        else:
            priors[index] = stats.uniform(-1, 2)
    return priors


class Density:
    """The log posterior of the estimated part of the point. A user's priors are on the values that users see."""

    def __init__(self, fit: Fit, priors: Mapping[str, Any]) -> None:
        if not isinstance(priors, Mapping):
            raise TypeError(f"priors must be a dict by parameter name, not {priors!r}.")
        specification = fit.specification
        self.fit, self.free, self.given = fit, specification.free, dict[int, Any]()
        for name, prior in priors.items():
            index = specification.position(name)
            if index not in self.free or index in self.given:
                raise ValueError(f"{name} is fixed in this fit or has a prior already, so it cannot take this one.")
            if not (hasattr(prior, "logpdf") and hasattr(prior, "rvs")) or callable(prior):
                raise TypeError(
                    f"The prior for {name} must be a frozen scipy distribution, such as stats.gamma(2, scale=0.5)."
                )
            self.given[index] = prior
        self.defaults = {index: prior for index, prior in _default_priors(fit).items() if index not in self.given}
        for index, prior in self.defaults.items():
            entry = specification.entries[index]
            value = entry.natural(fit.point[index])
            if fit.standard_errors[index] < 1e3 and min(prior.cdf(value), prior.sf(value)) < 1e-5:
                warn(f"The default prior for {entry.name} all but excludes its estimate. Give it one in priors=.")
        self._likelihood = Likelihood(specification, [arrange(fit.sample, fit.coordinates)])

    def points(self, positions: Array) -> Array:
        points = np.tile(self.fit.point, (*positions.shape[:-1], 1))
        points[..., self.free] = positions
        return points

    def __call__(self, positions: Array) -> Array:
        points = self.points(positions)
        with np.errstate(all="ignore"):
            total = self._likelihood(points, np.zeros(len(points), int), order=0)[0]
            for priors, values in ((self.defaults, points), (self.given, self.fit.coordinates.to_vector(points))):
                for index, prior in priors.items():
                    entry, link = self.fit.specification.entries[index], values[:, index]
                    total += prior.logpdf(entry.natural(link))
                    if entry.parameter:
                        total += np.log(entry.parameter.link_slope(link))
        return np.where(np.isfinite(total), total, -np.inf)

    def peak(self, rng: np.random.Generator) -> Array:
        """A point of high density. The likelihood's own maximum may lie far outside the priors, at a limit."""
        fit, count = self.fit, 600
        candidates = np.tile(fit.point, (count, 1))
        with np.errstate(all="ignore"):
            for is_given, priors in ((False, self.defaults), (True, self.given)):
                values = fit.coordinates.to_vector(candidates) if is_given else candidates
                for index, prior in priors.items():
                    parameter, drawn = fit.specification.entries[index].parameter, prior.rvs(count, random_state=rng)
                    keep = rng.random(count) < (0.3 if parameter else 0.9)
                    values[:, index] = np.where(
                        keep, values[:, index], parameter.to_link(drawn) if parameter else drawn
                    )
                candidates = fit.coordinates.to_point(values) if is_given else values
            positions = np.vstack([fit.point, candidates])[:, self.free]
            heights = self(positions)
            if np.isinf(heights.max()):
                raise ConvergenceError("The posterior is zero wherever the priors have mass. Check their ranges.")
            climbs = [
                optimize.minimize(
                    lambda x: -self(x[None])[0],
                    start,
                    method="Nelder-Mead",
                    options={"maxfev": 400, "fatol": 0.01, "xatol": 0.01},
                )
                for start in positions[np.argsort(-heights)[:2]]
            ]
        return min(climbs, key=lambda climb: climb.fun).x


def run_ensemble(density: Density, peak: Array, walkers: int, burn: int, steps: int, seed: int) -> Array:
    """Steps × walkers × positions, after the burn-in."""
    emcee = import_extra("emcee", "bayes")
    rng = np.random.RandomState(seed)
    start = peak + 1e-3 * rng.standard_normal((walkers, len(peak)))
    for _ in range(20):  # a peak may touch the end of a prior's range
        outside = np.isinf(density(start))
        start[outside] = peak + 1e-3 * rng.standard_normal((outside.sum(), len(peak)))
    # Differential evolution follows a curved ridge better than the default stretch move.
    moves = [(emcee.moves.DEMove(), 0.6), (emcee.moves.DEMove(gamma0=0.25), 0.3), (emcee.moves.StretchMove(), 0.1)]
    sampler = emcee.EnsembleSampler(walkers, len(peak), density, moves=moves, vectorize=True)
    with np.errstate(all="ignore"):
        sampler.run_mcmc(emcee.State(start, random_state=rng.get_state()), burn + steps, skip_initial_state_check=True)
    return sampler.get_chain(discard=burn)


def mixing(chains: Array) -> tuple[Array, Array]:
    """Rank-normalised split R-hat across the walkers, and the effective sample size, for each column."""
    steps, walkers, size = chains.shape
    ranks = stats.rankdata(chains.reshape(-1, size), axis=0)
    scores = special.ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(chains.shape)
    half = steps // 2
    split = np.concatenate([scores[:half], scores[-half:]], axis=1)
    within, between = split.var(axis=0, ddof=1).mean(axis=0), split.mean(axis=0).var(axis=0, ddof=1)
    with np.errstate(all="ignore"):
        times = import_extra("emcee", "bayes").autocorr.integrated_time(scores, tol=0)
        return np.sqrt((half - 1) / half + between / within), steps * walkers / np.maximum(times, 1.0)
