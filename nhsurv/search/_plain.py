"""A mixture cure model contains its plain family, so the plain family's peaks are starts that it cannot fall below."""

from dataclasses import replace
from itertools import compress

import numpy as np

from nhsurv._types import Array
from nhsurv.families.extensions import CURE
from nhsurv.model.groups import Samples, merge_ties
from nhsurv.model.specification import Specification

# The logit of a share so small that it costs under 1e-9 for each event, yet whose slope shows if a larger would gain.
_NO_CURE = -21.0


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
        return self._whole.cure == "mixture" and bool(is_free[~self.kept].all() and is_free[self.kept].any())

    def rows(self, samples: Samples) -> Samples:
        if all(self._blocks):
            return samples
        rows = [[replace(each, designs=tuple(compress(each.designs, self._blocks))) for each in one] for one in samples]
        return rows if any(self._blocks) else [[merge_ties(each) for each in groups] for groups in rows]

    def embed(self, points: Array) -> Array:
        """The same laws as points of the cure model."""
        whole = np.zeros((len(points), len(self.kept)))
        whole[:, self.kept] = points
        whole[:, self._whole.n_coefficients + self._whole.slots.index(CURE)] = _NO_CURE
        return whole
