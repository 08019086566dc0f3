"""Covariates measured from the average subject, in the few models that would otherwise depend on where their 0 lies.

Mostly the baseline makes up for a shift of a covariate. It cannot where the covariates multiply the time of a family
with no scale of its own, such as a spline with its knots. Nor can it where they multiply a hazard whose factor is taken
up by way of a shape, as in a Weibull, and other covariates act on that shape.
"""

from dataclasses import replace

import numpy as np

from nhsurv.data.rows.sample import Sample
from nhsurv.data.rows.subjects import Subjects
from nhsurv.model.blocks import dependent_columns, moments
from nhsurv.model.specification import Specification


def _has_a_level_for_each_shape(specification: Specification, sample: Sample) -> bool:
    """Whether the main formula can give any factor to the rows that share their other covariates, as to an arm."""
    pairs = list(zip(specification.blocks, sample.designs, strict=True))
    main = [design for block, design in pairs if block.target == "main" or block.strata]
    own = specification.family.parameter_names
    shapes = [design for block, design in pairs if block.target in own and not block.strata]
    patterns = np.unique(np.hstack(shapes), axis=0, return_inverse=True)[1].ravel()
    arbitrary = np.random.default_rng(0).random(patterns.max() + 1)[patterns, None]
    correlation = moments([*main, arbitrary], sample.counts)[2]
    return len(correlation) - 1 in dict(dependent_columns(correlation))


def _depends_on_origin(specification: Specification, sample: Sample) -> bool:
    """Values that the user holds are meant for covariates of 0, so it is judged without them."""
    family = specification.family
    layout = replace(specification, fixed={}, settled_absorption=specification.layout.absorption).layout
    if not any(block.is_main for block in specification.blocks) or layout.absorbs_shift(layout.main_loading):
        return False
    if specification.effect == "hazard":
        return not _has_a_level_for_each_shape(specification, sample)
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
