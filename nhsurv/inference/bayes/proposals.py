"""A mixture that imitates a posterior, ridges and all, so that a sampler can jump across it.

It starts with a component on each peak. In each round, probes are drawn in and beyond it. Where they find more
posterior than mixture, new components take their shape from the Hessian. This is incremental mixture importance
sampling (Raftery and Bao 2010).
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.inference.bayes.posterior import Density
from nhsurv.inference.bayes.t_mixture import TMixture

_PROBES = 400  # in a round
_PROBES_REACH, _RIDGE_AXES = 2.5, 2  # half of them go this much further, along a component's longest axes
_NEW_PLACES = 8  # at most, in a round
_QUIET_ROUNDS = 2  # rounds in a row that find no gap end the learning
# A gap is a probe at which the posterior is this many times the mixture, and that adds this much to E(posterior /
# mixture), which is about the number of steps for which a walker stays put.
_GAP_RATIO, _GAP_COST = 3.0, 0.004
# Each place gets two components, whose standard deviations are at most these: one for a straight ridge, one for a bend.
_LONGEST = (10.0, 0.6)
_STEEP = 10.0  # the curvature from which a direction runs across the ridge
_SHARE_STEPS = 12
_LEAST_SHARE = 1e-4
_DEFENSIVE_SHARE = 0.08  # the share of the final mixture that is stretched as the probes' is


def _shapes(density: Density, positions: Array) -> tuple[Array, Array, Array]:
    """Gradients along the principal axes, the curvatures there from the least up, and the axes as columns."""
    gradients, hessians = density.derivatives(positions)
    curvatures, axes = np.linalg.eigh(hessians)
    return (gradients[:, None] @ axes)[:, 0], np.abs(curvatures), axes


def _components(density: Density, centres: Array, longest: tuple[float, ...]) -> TMixture:
    _, curvatures, axes = _shapes(density, centres)
    shares = np.full(len(centres), 1 / len(centres))
    roots = (axes / np.sqrt(np.maximum(curvatures, length**-2))[:, None] for length in longest)
    return TMixture.blend([(1.0, TMixture(shares, centres, root)) for root in roots])


def _onto_ridge(density: Density, positions: Array) -> Array:
    """Two Newton steps in the steep directions alone, where they go uphill."""
    heights = density(positions)
    for _ in range(2):
        slopes, curvatures, axes = _shapes(density, positions)
        moved = positions + (axes @ np.where(curvatures > _STEEP, slopes / curvatures, 0.0)[..., None])[..., 0]
        reached = density(moved)
        positions, heights = np.where((reached > heights)[:, None], moved, positions), np.maximum(reached, heights)
    return positions


class _ImportanceSample:
    """Every probe so far at which the posterior is not zero, as one importance sample."""

    def __init__(self, size: int) -> None:
        self.sources: list[TMixture] = []
        self.positions, self.heights, self.offered = np.empty((0, size)), np.empty(0), np.empty(0)

    def add(self, source: TMixture, positions: Array, heights: Array) -> None:
        positions, heights = positions[np.isfinite(heights)], heights[np.isfinite(heights)]
        self.sources.append(source)
        old = np.logaddexp(self.offered, source.log_density(self.positions))
        new = np.logaddexp.reduce([each.log_density(positions) for each in self.sources])
        self.positions, self.heights = np.vstack([self.positions, positions]), np.r_[self.heights, heights]
        self.offered = np.r_[old, new]

    @property
    def weights(self) -> Array:
        return special.softmax(self.heights - self.offered)

    @property
    def posterior(self) -> Array:
        """The log density at each probe, normalised."""
        return self.heights - special.logsumexp(self.heights - self.offered) + np.log(_PROBES)

    def balanced(self, mixture: TMixture) -> TMixture:
        """With the shares that minimise E(posterior / mixture). That is more generous to the tails than EM."""
        relative = np.exp(np.clip(mixture.by_component(self.positions) - self.posterior, -50, 50))
        shares, weights = mixture.shares, self.weights
        for _ in range(_SHARE_STEPS):
            shares = shares * np.sqrt(relative @ (weights / (shares @ relative) ** 2))
            shares /= shares.sum()
        return mixture.with_shares(shares, _LEAST_SHARE)

    def gaps(self, mixture: TMixture) -> Array:
        """The probes at which the mixture is thinnest."""
        ratios = np.exp(self.posterior - mixture.log_density(self.positions))
        costs = np.where(ratios > _GAP_RATIO, self.weights * ratios, 0.0)
        worst = np.argsort(-costs)[:_NEW_PLACES]
        return worst[costs[worst] > _GAP_COST]


def _with_probes(mixture: TMixture, share: float) -> TMixture:
    """The square root sends more of them to the outskirts."""
    probes = mixture.with_shares(np.sqrt(mixture.shares)).stretched(_PROBES_REACH, _RIDGE_AXES)
    return TMixture.blend([(1 - share, mixture), (share, probes)])


def _filling(density: Density, sample: _ImportanceSample, gaps: Array, mixture: TMixture) -> TMixture:
    """New components: on the ridge by each gap, and at the mean, which with many parameters lies far from the peak."""
    centres = np.vstack([_onto_ridge(density, sample.positions[gaps]), sample.weights @ sample.positions])
    return _components(density, centres, _LONGEST).without_copies(mixture)


def learn_proposal(
    density: Density, most_rounds: int, rng: np.random.Generator, evaluate: Callable[[Array], Array]
) -> TMixture:
    """`evaluate` is as in `Density.peaks`."""
    peaks = density.peaks(rng, evaluate)
    mixture = _components(density, peaks, _LONGEST[:1])
    masses = density(peaks) - mixture.log_heights
    mixture = mixture.with_shares(np.exp(masses - masses.max()), _LEAST_SHARE)
    sample, quiet = _ImportanceSample(peaks.shape[1]), 0
    for _ in range(most_rounds):
        source = _with_probes(mixture, 0.5)
        probes = source.draw(_PROBES, rng)
        sample.add(source, probes, evaluate(probes))
        if not len(sample.heights):
            continue
        mixture = sample.balanced(mixture)
        gaps = sample.gaps(mixture)
        added = _filling(density, sample, gaps, mixture) if len(gaps) else None
        quiet = 0 if added else quiet + 1
        if quiet == _QUIET_ROUNDS:
            break
        if added:
            mixture = sample.balanced(TMixture.blend([(2.0, mixture), (1.0, added)]))
    return _with_probes(mixture, _DEFENSIVE_SHARE)
