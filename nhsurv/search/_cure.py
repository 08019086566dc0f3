"""The search for a cure model. It starts from the plain family's peaks too, so it cannot fall below them.

A mixture contains its plain family, as the cured share vanishes. A non-mixture, H = θF, does so if the family can take
up a factor on H: then θ grows while F shrinks to that H over θ.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.data.rows.sample import RIGHT
from nhsurv.families.extensions import CURE
from nhsurv.model.groups import Group, Samples, merge_ties
from nhsurv.model.specification import Specification
from nhsurv.search._search import Search
from nhsurv.search._second_look import reconsider
from nhsurv.search._with_covariates import search_for
from nhsurv.search.newton import Lanes

# The log of a share so small that it costs under 1e-9 for each event, yet whose slope shows if a larger would gain.
_VANISHING = -21.0

# A mixture that gains less than this over its plain family may have been misled by the pilot, or may do better by
# curing only a covariate's extreme values.
_SCANT_GAIN = 5.0
_STEEP = 6.0  # the coefficient from which that is tried, per standard deviation
_MOST_COLUMNS = 5  # with more, single columns are too few of the directions to be worth trying


class PlainModel:
    """The model without its cure, and the positions of the cure model that it keeps."""

    def __init__(self, specification: Specification) -> None:
        self._whole = specification
        self._blocks = [block.target != CURE for block in specification.blocks]
        self.kept = np.array([entry.block != CURE for entry in specification.layout.entries])
        blocks = tuple(compress(specification.blocks, self._blocks))
        self.specification = replace(specification, cure=None, blocks=blocks).with_blocks(blocks)

    def is_nested(self, held: Array) -> bool:
        layout, is_free = self._whole.layout, np.isnan(held[0])
        absorbs = layout.level_slots and is_free[layout.baselines[:, layout.level_slots]].all()
        can_vanish = self._whole.cure == "mixture" or absorbs
        shown = np.isin(np.arange(len(is_free)), layout.shown)
        return bool(can_vanish and is_free[~self.kept & shown].all() and is_free[self.kept].any())

    def rows(self, samples: Samples) -> Samples:
        if all(self._blocks):
            return samples
        rows = [[each.with_blocks(self._blocks) for each in one] for one in samples]
        return rows if self._whole.frailty else [[merge_ties(each) for each in groups] for groups in rows]

    def embed(self, points: Array, log_share: float = _VANISHING) -> Array:
        """The same laws as points of the cure model. `log_share` is for a mixture."""
        specification, whole = self._whole, np.zeros((len(points), len(self.kept)))
        whole[:, self.kept] = points
        layout = specification.layout
        links, cure = np.moveaxis(whole[:, layout.baselines], -1, 0), specification.slots.index(CURE)
        links[cure] = log_share if specification.cure == "mixture" else -_VANISHING
        if specification.cure != "mixture":
            links[:] = layout.times_hazard(list(links), np.full(links.shape[1:], _VANISHING))
        whole[:, layout.baselines] = np.moveaxis(links, 0, -1)
        return whole


def _further_starts(specification: Specification, groups: Sequence[Group], point: Array) -> Iterator[Array]:
    """The plain `point` with half of the survivors cured, and with only those at one end of a covariate."""
    cure = specification.layout.first_slot + specification.slots.index(CURE)
    survivors = [group for group in groups if group.kind == RIGHT]
    if not survivors:
        return
    start = point.copy()
    start[cure] = special.logit(sum(each.total for each in survivors) / sum(each.total for each in groups) / 2)
    yield start
    for index, (block, span) in enumerate(zip(specification.blocks, specification.layout.spans, strict=True)):
        if block.target != CURE or len(block.columns) > _MOST_COLUMNS:
            continue
        for position, values in enumerate(np.vstack([each.designs[index] for each in survivors]).T, span.start):
            for slope in (-_STEEP, _STEEP):
                start = point.copy()
                start[position], start[cure] = slope, -np.max(slope * values)
                yield start


def _try_further(search: Search, lanes: Lanes, plain: Lanes, floor: Array) -> Lanes:
    """The lanes, with what `_further_starts` add where the gain is scant. `plain` come best first."""
    scant = lanes.best(lanes.at_peak, len(search.samples)) < floor + _SCANT_GAIN
    starts = [
        (start, owner)
        for owner, best in zip(*np.unique(plain.owner, return_index=True), strict=True)
        if scant[owner]
        for start in _further_starts(search.specification, search.samples[owner], plain.point[best])
    ]
    if not starts:
        return lanes
    points, owners = map(np.array, zip(*starts, strict=True))
    return search.finish(Lanes.join([lanes, search.begin(points, owners)]))


def search_with_cure(search: Search, more: Sequence[Lanes]) -> Lanes:
    """`Search.run` and its second look, for a cure model."""
    model = PlainModel(search.specification)
    if not model.is_nested(search.held):
        return reconsider(search, search.run(*more))
    without = search_for(model.specification, model.rows(search.samples), search.held[:, model.kept], search.effort)
    found = reconsider(without, without.run())
    found = found[found.at_peak]
    plain = search.begin(model.embed(found.point), found.owner)
    floor = plain.best(plain.under_way, len(search.samples))
    lanes = search.run(*more, plain)
    if search.specification.cure == "mixture":
        lanes = _try_further(search, lanes, plain, floor)
    return reconsider(search, lanes, floor)
