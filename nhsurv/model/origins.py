"""Covariates measured from the average subject, in the few models that would otherwise depend on where their 0 lies.

Mostly the baseline makes up for a shift of a covariate. It cannot where the covariates multiply the time of a family
with no scale of its own, such as a spline with its knots. Nor can it where they multiply a hazard whose factor is taken
up by way of a shape, as in a Weibull, and other covariates act on that shape.
"""

from dataclasses import replace

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import Sample
from nhsurv.data.rows.subjects import Subjects
from nhsurv.model.blocks import dependent_columns, moments
from nhsurv.model.specification import Specification


def _tells_apart(designs: list[Array], columns: list[Array], counts: Array) -> bool:
    """Whether a formula with these designs can give any value to each set of rows that are alike in the columns."""
    patterns = np.unique(np.hstack(columns), axis=0, return_inverse=True)[1].ravel()
    arbitrary = np.random.default_rng(0).random(patterns.max() + 1)[patterns, None]
    correlation = moments([*designs, arbitrary], counts)[2]
    return len(correlation) - 1 in dict(dependent_columns(correlation))


def _has_a_level_for_each_shape(specification: Specification, sample: Sample, levels: list[str]) -> bool:
    """Whether rows that share their other covariates, as an arm does, can be given any factor.

    The main formula may give it, or else the formulas on the `levels`, the parameters that take up a factor.
    """
    pairs = list(zip(specification.blocks, sample.designs, strict=True))
    strata = [design for block, design in pairs if block.strata]

    def on(*targets: str) -> list[Array]:
        return [design for block, design in pairs if block.target in targets and not block.strata]

    shapes = on(*specification.family.parameter_names)
    by_main = _tells_apart(on("main") + strata, shapes, sample.counts)
    return by_main or all(_tells_apart(on(name) + strata, shapes + strata, sample.counts) for name in levels)


def _depends_on_origin(specification: Specification, sample: Sample) -> bool:
    """Values that the user holds are meant for covariates of 0, so it is judged without them."""
    family = specification.family
    layout = replace(specification, fixed={}, settled_absorption=specification.layout.absorption).layout
    if not any(block.is_main for block in specification.blocks) or layout.absorbs_shift(layout.main_loading):
        return False
    if specification.effect == "hazard":
        levels = [family.parameter_names[slot] for slot in layout.level_slots]
        return not _has_a_level_for_each_shape(specification, sample, levels)
    return family.basis is not None or family.depends_on_unit


def with_origins(specification: Specification, sample: Sample) -> tuple[Specification, Sample]:
    """The model and its designs, with the main covariates and the offset counted from their means if it needs that."""
    blocks = [replace(block, origin=()) for block in specification.blocks]
    designs = [block.as_given(design) for block, design in zip(specification.blocks, sample.designs, strict=True)]
    if _depends_on_origin(specification, sample):
        for index in (index for index, block in enumerate(blocks) if block.is_main):
            origin = moments([designs[index]], Subjects(sample).over_follow_up)[0]
            blocks[index] = replace(blocks[index], origin=tuple(origin.tolist()))
            designs[index] = blocks[index].from_origin(designs[index])
    return replace(specification, blocks=tuple(blocks)), replace(sample, designs=tuple(designs))
