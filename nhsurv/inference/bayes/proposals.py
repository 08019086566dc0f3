"""A mixture that imitates a posterior, ridges and all, so that a sampler can jump across it.

It starts with a component on each peak. In each round, probes are drawn in and beyond it. Where they find more
posterior than mixture, new components take their shape from the Hessian. This is incremental mixture importance
sampling (Raftery and Bao 2010).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.inference.bayes.posterior import Density
from nhsurv.model.blocks import row_chunks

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
_FEWEST_DEGREES = 8
_CELLS_AT_ONCE = 500_000
_SAME_HEIGHT = 0.25  # in log density


@dataclass(frozen=True, eq=False)
class TMixture:
    """A component's draw is its centre plus its root times a standard t vector. The root's longest column is first."""

    shares: Array
    centres: Array
    roots: Array

    def __len__(self) -> int:
        return len(self.shares)

    @classmethod
    def blend(cls, parts: Sequence[tuple[float, TMixture]]) -> TMixture:
        shares = np.concatenate([share * part.shares for share, part in parts])
        centres, roots = np.vstack([part.centres for _, part in parts]), np.vstack([part.roots for _, part in parts])
        return cls(shares / shares.sum(), centres, roots)

    def with_shares(self, shares: Array, least: float = 0.0) -> TMixture:
        """Without the components whose share is not above `least`."""
        kept = shares > least * shares.sum()
        return TMixture(shares[kept] / shares[kept].sum(), self.centres[kept], self.roots[kept])

    def without_copies(self, known: TMixture) -> TMixture:
        """Without the components that have the peak of a known one, or of an earlier one of its own."""
        both = TMixture.blend([(1.0, known), (1.0, self)])
        heights = np.stack(np.broadcast_arrays(both.by_component(self.centres), both.log_heights[:, None]))
        are_same = (np.abs(heights - self.log_heights) < _SAME_HEIGHT).all(axis=0)
        is_new = ~np.triu(are_same, 1 - len(known)).any(axis=0)
        return TMixture(self.shares[is_new], self.centres[is_new], self.roots[is_new])

    def stretched(self, factor: float, axes: int | None = None) -> TMixture:
        """Along that many of each component's longest axes, or along all."""
        roots = self.roots.copy()
        roots[..., :axes] *= factor
        return replace(self, roots=roots)

    @property
    def _degrees(self) -> int:
        # In many dimensions, heavy tails would put most draws at the wrong distance from the centre.
        return max(_FEWEST_DEGREES, 2 * self.centres.shape[1])

    @cached_property
    def _whiteners(self) -> Array:
        return np.swapaxes(np.linalg.inv(self.roots), 1, 2)

    @cached_property
    def log_heights(self) -> Array:
        """Each component's log density at its centre."""
        size, degrees = self.centres.shape[1], self._degrees
        constant = special.gammaln((degrees + size) / 2) - special.gammaln(degrees / 2)
        return constant - size / 2 * np.log(np.pi * degrees) - np.linalg.slogdet(self.roots)[1]

    def by_component(self, points: Array) -> Array:
        """Log densities, components × points."""
        distances = np.empty((len(self), len(points)))
        for part in row_chunks(len(points), max(_CELLS_AT_ONCE // self.centres.size, 1)):
            whitened = (points[part] - self.centres[:, None]) @ self._whiteners
            distances[:, part] = np.vecdot(whitened, whitened)
        return self.log_heights[:, None] - (self._degrees + points.shape[1]) / 2 * np.log1p(distances / self._degrees)

    def log_density(self, points: Array) -> Array:
        parts = self.by_component(points)
        top = parts.max(axis=0)
        return top + np.log(self.shares @ np.exp(parts - top))

    def draw(self, count: int, rng: np.random.Generator | np.random.RandomState) -> Array:
        chosen = rng.choice(len(self), count, p=self.shares)
        normal = rng.standard_normal((count, self.centres.shape[1], 1))
        stretch = np.sqrt(self._degrees / rng.chisquare(self._degrees, (count, 1)))
        return self.centres[chosen] + (self.roots[chosen] @ normal)[..., 0] * stretch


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


def learn_proposal(density: Density, most_rounds: int, rng: np.random.Generator) -> TMixture:
    peaks = density.peaks(rng)
    mixture = _components(density, peaks, _LONGEST[:1])
    masses = density(peaks) - mixture.log_heights
    mixture = mixture.with_shares(np.exp(masses - masses.max()), _LEAST_SHARE)
    sample, quiet = _ImportanceSample(peaks.shape[1]), 0
    for _ in range(most_rounds):
        source = _with_probes(mixture, 0.5)
        probes = source.draw(_PROBES, rng)
        sample.add(source, probes, density(probes))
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
