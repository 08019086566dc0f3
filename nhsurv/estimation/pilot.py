"""First estimates of the coefficients, which turn the search for a baseline into one without covariates."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from nhsurv._types import Array
from nhsurv.estimation.groups import Group, Samples, merge_ties, reduced, thin
from nhsurv.estimation.likelihood import Likelihood
from nhsurv.estimation.newton import begin, climb
from nhsurv.estimation.specification import Specification
from nhsurv.estimation.starts import Landmarks
from nhsurv.families._family import Family

_ROWS = 10_000  # of each kind


def pilot_coefficients(family: Family, specification: Specification, samples: Samples, held: Array) -> Array:
    """Samples × coefficients: the main formula's from a family with one peak, such as the Weibull; the others 0."""
    main = [block.is_main for block in specification.blocks]
    coefficients = np.nan_to_num(held[:, : specification.n_coefficients])
    used = np.flatnonzero(np.repeat(main, [len(block.columns) for block in specification.blocks]))
    if not np.isnan(held[0, used]).any():
        return coefficients
    names = {specification.entries[index].name for index in used}
    fixed = {name: value for name, value in specification.fixed.items() if name in names}
    pilot = Specification(family, fixed, specification.effect, tuple(compress(specification.blocks, main)))
    rows = [
        [replace(group, designs=tuple(compress(group.designs, main))) for group in groups]
        for groups in reduced(samples, thin, _ROWS)
    ]
    start = np.hstack([coefficients[:, used], np.zeros((len(rows), len(pilot.slots._parameters)))])
    start[:, pilot.position("lambda")] = [-Landmarks.of(groups).typical for groups in rows]
    likelihood, bound = Likelihood(pilot, rows), np.full((len(rows), len(pilot.free)), 1e3)
    lanes = begin(likelihood, start, np.arange(len(rows)), (-bound, bound))
    climb(likelihood, lanes, 0.05, 30)
    coefficients[:, used] = lanes.point[:, : len(used)]
    return coefficients


def residual_times(specification: Specification, groups: Sequence[Group], coefficients: Array) -> list[Group]:
    """The groups without covariates, their times freed of the main formula's effect on the time scale."""
    result = []
    for group in groups:
        parts = zip(specification.blocks, specification.spans, group.designs, strict=True)
        shift = sum(
            design @ coefficients[span]
            for block, span, design in parts
            if block.is_main and specification.effect == "scale"
        )
        result.append(merge_ties(replace(group, times=tuple(each - shift for each in group.times), designs=())))
    return result
