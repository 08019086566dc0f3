"""First estimates of the coefficients, which turn the search for a baseline into one without covariates."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT, RIGHT
from nhsurv.families.catalogue import definition_of
from nhsurv.families.extensions import CURE
from nhsurv.model.groups import HAZARD, Group, Samples, merge_ties
from nhsurv.model.objective import Objective
from nhsurv.model.specification import Specification
from nhsurv.search._starts import Landmarks, origins, starting_links
from nhsurv.search.newton import begin, climb

PILOT_ROWS = 4000  # of each form
_TOLERANCE = 0.05  # a third of a standard error is near enough
_ITERATIONS = 30  # one peak is soon climbed
_CURE_REACH = 8.0  # a cured share is kept from vanishing, where its coefficients would drift
_LONGEST_LAST_STEP = 0.3  # it is not checked, and a subsample is never further off


def _pilot_start(pilot: Specification, samples: Samples) -> Array:
    """Samples × slots."""
    landmarks = [Landmarks.of(groups) for groups in samples]
    if pilot.cure:
        return starting_links(pilot.slots, pilot.layout.held[pilot.layout.first_slot :], landmarks, cure=True)[:, -1]
    return origins(pilot.slots, landmarks)


def pilot_coefficients(family: str, specification: Specification, some: Samples, held: Array, whole: Samples) -> Array:
    """Samples × coefficients, from a family with one peak. Those that act on the real family's parameters are 0.

    It is fitted to `some` rows, and then takes one Newton step on the `whole`.
    """
    shared = [block.is_main or block.target == CURE for block in specification.blocks]
    coefficients = np.nan_to_num(held[:, : specification.layout.first_slot])
    used = np.flatnonzero(specification.layout.by_column(shared))
    if not np.isnan(held[0, used]).any():
        return coefficients
    names = {CURE, *(specification.layout.entries[index].name for index in used)}
    pairs = zip(specification.layout.entries, specification.layout.held, strict=True)
    links = {entry.name: link for entry, link in pairs if entry.name in names}
    blocks = tuple(compress(specification.blocks, shared))
    effect = specification.effect if specification.is_on_time else "hazard"  # which stands in for a spline's odds
    pilot = Specification(definition_of(family), {}, effect, blocks, specification.cure, held_links=links)

    def on(samples: Samples) -> Objective:
        rows = [[each.with_blocks(shared) for each in groups] for groups in samples]
        return Objective(pilot, rows)

    points, owners = np.hstack([coefficients[:, used], _pilot_start(pilot, some)]), np.arange(len(some))
    layout = pilot.layout
    reach = np.array([_CURE_REACH if layout.entries[index].block == CURE else np.inf for index in layout.free])
    bounds = points[:, layout.free] - reach, points[:, layout.free] + reach
    objective = on(some)
    lanes = begin(objective, points, owners, bounds)
    climb(objective, lanes, _TOLERANCE, _ITERATIONS)
    if some is not whole:
        lanes = begin(on(whole), lanes.point, owners, bounds)
    model = lanes.quadratic(layout.free)
    lanes.point[:, layout.free] += model.move(np.clip(model.newton, -_LONGEST_LAST_STEP, _LONGEST_LAST_STEP))
    coefficients[:, used] = lanes.point[:, : len(used)]
    return coefficients


def _predictor(specification: Specification, group: Group, coefficients: Array, blocks: Sequence[bool]) -> Array:
    parts = compress(zip(specification.layout.spans, group.designs, strict=True), blocks)
    return sum((design @ coefficients[span] for span, design in parts), np.zeros(len(group)))


def _on_time(specification: Specification) -> list[bool]:
    """Which blocks stretch time."""
    return [block.is_main and specification.is_on_time for block in specification.blocks]


def _on_hazard(specification: Specification, groups: Sequence[Group]) -> list[bool]:
    """Which blocks multiply the hazard, in a likelihood that is Σ log h − Σ H."""
    is_sum = not specification.frailty and all(group.kind in (EXACT, RIGHT) and not group.extras for group in groups)
    is_main = specification.effect == "hazard" and not specification.cure
    is_cure = specification.cure == "nonmixture"
    return [
        is_sum and ((block.is_main and is_main) or (block.target == CURE and is_cure)) for block in specification.blocks
    ]


def shows_all_effects(specification: Specification, groups: Sequence[Group]) -> bool:
    """Whether `without_covariates` keeps the baseline's law. Mixtures with different cured shares pool into one."""
    pooled = [block.target == CURE and specification.cure == "mixture" for block in specification.blocks]
    return bool(np.any([_on_time(specification), _on_hazard(specification, groups), pooled], axis=0).all())


def _shifted(group: Group, shift: Array | float) -> Group:
    return replace(group, times=tuple(each - shift for each in group.times), designs=())


def _exposures(groups: Sequence[Group], log_factors: Sequence[Array]) -> list[Group]:
    """The events' log h, and every row's H weighted by its factor on the hazard."""
    events = [group for group in groups if group.kind == EXACT]
    times, counts = np.concatenate([each.times[0] for each in events]), np.concatenate([each.counts for each in events])
    result = [Group(HAZARD, False, (times,), counts)]
    for late in sorted({group.late for group in groups}):
        alike = [(group, factor) for group, factor in zip(groups, log_factors, strict=True) if group.late == late]
        columns = tuple(np.concatenate(each) for each in zip(*(group.times for group, _ in alike), strict=True))
        weights = np.concatenate([group.counts * np.exp(factor) for group, factor in alike])
        result.append(Group(RIGHT, late, columns, weights))
    return result


def without_covariates(specification: Specification, groups: Sequence[Group], coefficients: Array) -> list[Group]:
    """Rows that stand for the baseline: residual times for effects on time, and exposures for those on the hazard."""
    on_time, on_hazard = _on_time(specification), _on_hazard(specification, groups)
    rows = [_shifted(group, _predictor(specification, group, coefficients, on_time)) for group in groups]
    if any(on_hazard):
        rows = _exposures(rows, [_predictor(specification, group, coefficients, on_hazard) for group in groups])
    return [merge_ties(group) for group in rows]
