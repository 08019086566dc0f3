"""A cure model that contains its plain family starts from that family's peaks too, so it cannot fall below them.

A mixture always does, as its cured share vanishes. A non-mixture, H = θF, does if the family can take up a factor on H:
then θ grows while F shrinks to that H over θ.
"""

from dataclasses import replace
from itertools import compress

import numpy as np

from nhsurv._types import Array
from nhsurv.families.extensions import CURE
from nhsurv.model.groups import Samples, merge_ties
from nhsurv.model.specification import Specification

# The log of a share so small that it costs under 1e-9 for each event, yet whose slope shows if a larger would gain.
_VANISHING = -21.0


class PlainModel:
    """The model without its cure, and the positions of the cure model that it keeps."""

    def __init__(self, specification: Specification) -> None:
        self._whole = specification
        self._blocks = [block.target != CURE for block in specification.blocks]
        self.kept = np.array([entry.block != CURE for entry in specification.entries])
        blocks = tuple(compress(specification.blocks, self._blocks))
        self.specification = replace(specification, cure=None, blocks=blocks).with_blocks(blocks)

    def is_nested(self, held: Array) -> bool:
        is_free = np.isnan(held[0])
        has_room = self._whole.cure == "mixture" or self._whole.has_intercept or self._whole.absorbing_slots
        return bool(has_room and is_free[~self.kept].all() and is_free[self.kept].any())

    def rows(self, samples: Samples) -> Samples:
        if all(self._blocks):
            return samples
        rows = [[replace(each, designs=tuple(compress(each.designs, self._blocks))) for each in one] for one in samples]
        return rows if any(self._blocks) else [[merge_ties(each) for each in groups] for groups in rows]

    def embed(self, points: Array) -> Array:
        """The same laws as points of the cure model."""
        specification, whole = self._whole, np.zeros((len(points), len(self.kept)))
        whole[:, self.kept] = points
        links, cure = whole[:, specification.n_coefficients :].T, specification.slots.index(CURE)
        if specification.cure == "mixture":
            links[cure] = _VANISHING
            return whole
        links[cure] = -_VANISHING
        if specification.has_intercept:
            links[specification.factor] += _VANISHING
        else:
            own = slice(len(specification.family.parameters))
            links[own] = specification.absorb(list(links[own]), np.full(len(points), _VANISHING))
        return whole
