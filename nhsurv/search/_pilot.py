"""First estimates of the coefficients, which turn the search for a baseline into one without covariates."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from nhsurv._types import Array
from nhsurv.families.definition import Definition
from nhsurv.model.blocks import Block
from nhsurv.model.groups import Group, Samples, merge_ties, summarise
from nhsurv.model.likelihood import Likelihood
from nhsurv.model.specification import Specification
from nhsurv.search._starts import Landmarks
from nhsurv.search.newton import begin, climb

PILOT_ROWS = 4000  # of each kind
_STRATA, _STRATUM_ROWS = 16, 48
_TOLERANCE, _ITERATIONS = 0.05, 30  # a third of a standard error is near enough, and one peak is soon climbed
_REACH = 1e3  # beyond the log of any time
_LONGEST_LAST_STEP = 0.3  # it is not checked, and a subsample is never further off


def pilot_coefficients(
    family: Definition, specification: Specification, some: Samples, held: Array, whole: Samples
) -> Array:
    """Samples × coefficients: the main formula's from a family with one peak, such as the Weibull; the others 0.

    It is fitted to `some` rows, and then takes one Newton step on the `whole`.
    """
    main = [block.is_main for block in specification.blocks]
    coefficients = np.nan_to_num(held[:, : specification.n_coefficients])
    used = np.flatnonzero(np.repeat(main, [len(block.columns) for block in specification.blocks]))
    if not np.isnan(held[0, used]).any():
        return coefficients
    names = {specification.entries[index].name for index in used}
    fixed = {name: value for name, value in specification.fixed.items() if name in names}
    pilot = Specification(family, fixed, specification.effect, tuple(compress(specification.blocks, main)))

    def on(samples: Samples) -> Likelihood:
        return Likelihood(
            pilot,
            [[replace(each, designs=tuple(compress(each.designs, main))) for each in groups] for groups in samples],
        )

    points = np.hstack([coefficients[:, used], np.zeros((len(some), len(pilot.slots.parameters)))])
    points[:, pilot.position("lambda")] = [-Landmarks.of(groups).typical for groups in some]
    likelihood, owners, bound = on(some), np.arange(len(some)), np.full((len(some), len(pilot.free)), _REACH)
    lanes = begin(likelihood, points, owners, (-bound, bound))
    climb(likelihood, lanes, _TOLERANCE, _ITERATIONS)
    if some is not whole:
        model = begin(on(whole), lanes.point, owners, (-bound, bound)).quadratic(pilot.free)
        lanes.point[:, pilot.free] += model.move(np.clip(model.newton, -_LONGEST_LAST_STEP, _LONGEST_LAST_STEP))
    coefficients[:, used] = lanes.point[:, : len(used)]
    return coefficients


def _time_shift(specification: Specification, group: Group, coefficients: Array) -> Array:
    """The main formula's effect on each row's log time."""
    parts = zip(specification.blocks, specification.spans, group.designs, strict=True)
    shifts = (design @ coefficients[span] for block, span, design in parts if block.is_main)
    return sum(shifts if specification.effect == "scale" else (), np.zeros(len(group)))


def _shifted(group: Group, shift: Array) -> Group:
    return replace(group, times=tuple(each - shift for each in group.times), designs=())


def residual_times(specification: Specification, groups: Sequence[Group], coefficients: Array) -> list[Group]:
    """The groups without covariates, their times freed of the main formula's effect on the time scale."""
    return [merge_ties(_shifted(group, _time_shift(specification, group, coefficients))) for group in groups]


def _by_strata(group: Group, predictor: Array) -> Group:
    residual, parts, levels = _shifted(group, predictor), [], []
    for rows in np.array_split(np.argsort(predictor), min(_STRATA, len(group))):
        stratum = residual.take(rows, None if group.weights is None else group.weights[rows])
        parts.append(summarise(merge_ties(stratum), _STRATUM_ROWS))
        levels.append(np.full(len(parts[-1]), np.average(predictor[rows], weights=stratum.weights)))
    level = np.concatenate(levels)
    times = tuple(np.concatenate(each) + level for each in zip(*(part.times for part in parts), strict=True))
    return Group(group.kind, group.late, times, np.concatenate([part.counts for part in parts]), (level[:, None],))


def along_predictor(specification: Specification, samples: Samples, pilot: Array) -> tuple[Specification, Samples]:
    """The model with the pilot's linear predictor as its only covariate, and the samples summarised in its strata."""
    block = Block("main", ("predictor",), ("predictor",), {})
    summaries = [
        [_by_strata(group, _time_shift(specification, group, coefficients)) for group in groups]
        for groups, coefficients in zip(samples, pilot, strict=True)
    ]
    return replace(specification.keeping([]), blocks=(block,)), summaries
