"""Mixtures of multivariate t distributions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.model.blocks import row_chunks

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
