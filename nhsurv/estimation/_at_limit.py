"""At a limit: what ran off, which way, and the model that is left."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import RIGHT, Sample
from nhsurv.estimation._problem import Problem
from nhsurv.families.definition import Limit, Runoff
from nhsurv.families.extensions import CURE, FRAILTY_VARIANCE
from nhsurv.model.blocks import dependent_columns, moments
from nhsurv.model.contributions import by_row
from nhsurv.model.groups import Group, by_stratum, named_strata
from nhsurv.search.edges import show_edges

# The share of a flat direction that marks a position as moving along it. On a slow limit some parameters creep, and
# the coefficients drift a little with them.
_PARAMETER_MOVES, _COEFFICIENT_MOVES = 5e-4, 0.02
# What is unidentified has run off, and not just stayed on a ridge, if it is this far from its origin.
_PARAMETER_RAN, _COEFFICIENT_RAN = 2.0, 0.5
_SURVIVAL_MOVES = 0.05  # the slope of a log survival along a flat direction, beyond what its curvature would explain
_VANISHED = -9.0  # the log of a cured share, a frailty variance or a number of excess events that is as good as 0


def _collinear(problem: Problem) -> Array:
    """The positions of columns that others explain, as in a resample without a level. They stay where they began."""
    layout = problem.specification.layout
    result = np.zeros(len(layout.entries), bool)
    for block, span, design in zip(layout.blocks, layout.spans, problem.sample.designs, strict=True):
        for column, others in () if block.strata else dependent_columns(moments([design], problem.sample.counts)[2]):
            result[span][[column, *others]] = True
    return result


@dataclass(frozen=True, eq=False)
class Ending:
    """Where one sample's best lane ended."""

    problem: Problem
    point: Array
    unidentified: Array  # by position
    runoff: Array  # by position: +1 or −1 if it ran off toward that infinity, else 0

    @classmethod
    def at(cls, problem: Problem, point: Array, flat: Array, origin: Array) -> "Ending":
        """`flat` has the unidentified directions as columns."""
        specification = problem.specification
        layout = specification.layout
        is_coefficient = np.array([entry.is_coefficient for entry in layout.entries])
        drifts = is_coefficient & (np.linalg.norm(flat, axis=1) <= _COEFFICIENT_MOVES)
        directions = np.where(drifts[:, None], 0.0, flat)
        moves = np.linalg.norm(directions, axis=1) > _PARAMETER_MOVES
        away = point - origin
        has_run = moves & (np.abs(away) > np.where(is_coefficient, _COEFFICIENT_RAN, _PARAMETER_RAN))
        for positions, groups in zip(layout.baselines, by_stratum(specification, problem.groups), strict=True):
            has_run[positions] &= bool(groups)  # a resample may lack a stratum, and then says nothing of it
        if not (moves & is_coefficient).any() and specification.family.basis is None:
            return cls(problem, point, moves, np.sign(away).astype(int) * has_run)
        # A level without events drags the centre of the covariates along, but users see the baseline at 0.
        at_zero = np.linalg.norm(problem.coordinates.jacobian(point) @ directions, axis=1) > _PARAMETER_MOVES
        unidentified = np.where(is_coefficient, moves, at_zero)
        has_run &= unidentified & ~_collinear(problem)
        if specification.family.basis is not None:  # the point's links are not the stated ones
            has_run &= is_coefficient
        # So only a shape that ran off shows a limit of the family itself.
        by_formulas = layout.loadings[[not block.strata for block in specification.blocks]].any(axis=0)
        if not has_run[layout.baselines[:, ~by_formulas]].any():
            has_run &= is_coefficient
        return cls(problem, point, unidentified, np.sign(away).astype(int) * has_run)

    def vanished(self) -> list[str]:
        """The options that the fit has no use for."""
        return [word for word, name in (("cure", CURE), ("frailty", FRAILTY_VARIANCE)) if self._has_vanished(name)]

    def _has_vanished(self, name: str) -> bool:
        """Whether the cured share or the frailty variance has run to 0, in every row."""
        specification = self.problem.objective.specification
        if name not in specification.slots.parameter_names[len(specification.family.parameters) :]:
            return False
        slot = specification.slots.index(name)
        layout = specification.layout
        if not self.unidentified[layout.baselines[:, slot]].all():
            return False
        if name == CURE and specification.cure == "nonmixture":
            return bool((self.runoff[layout.baselines[:, slot]] > 0).all())
        links = (layout.links(self.point, group.designs)[slot] for group in self.problem.groups)
        return all((link < _VANISHED).all() for link in links)

    @cached_property
    def _strata(self) -> dict[str, Sequence[Group]]:
        return named_strata(self.problem.specification, self.problem.groups)

    def strata_without_events(self) -> list[str]:
        return [title for title, groups in self._strata.items() if all(group.kind == RIGHT for group in groups)]

    def strata_with_edges(self, origin: Array) -> list[str]:
        """Those whose hazard jumps, or else the one whose baseline has gone furthest."""
        specification = self.problem.objective.specification
        jumping = [name for name, rows in self._strata.items() if show_edges(specification, rows, self.point[None])[0]]
        furthest = np.abs(self.point - origin)[specification.layout.baselines].max(axis=1).argmax()
        return jumping or list(self._strata)[furthest : furthest + 1]

    def levels_without_events(self) -> list[str]:
        """Of the factors that have an unidentified coefficient. Nothing else would show a reference level."""
        specification, sample, empty = self.problem.specification, self.problem.sample, []
        failed, counted = sample.kind != RIGHT, sample.counts > 0
        for block, span, design in zip(specification.blocks, specification.layout.spans, sample.designs, strict=True):
            for term, columns in block.terms.items():
                places = [block.columns.index(column) for column in columns]
                if not self.unidentified[span][places].any():
                    continue
                codings, levels = np.unique(block.as_given(design[counted])[:, places], axis=0, return_inverse=True)
                if len(codings) <= len(places) + 1:
                    events = np.bincount(levels.ravel(), failed[counted])
                    empty += [block.level_name(term, coding) for coding in codings[events == 0]]
        return list(dict.fromkeys(empty))

    def has_no_excess(self) -> bool:
        """Whether the background explains every event."""
        specification, expected = self.problem.objective.specification, 0.0
        if not specification.excess:
            return False
        for group in self.problem.groups:
            links = specification.layout.links(self.point, group.designs)
            expected += group.counts @ np.exp(specification.slots.log_cumulative(group.times[0], links))
        return bool(expected < np.exp(_VANISHED))

    def is_lost_in_truncation(self) -> bool:
        """Whether, for some right-truncated row, next to nobody would fail by its limit."""
        specification = self.problem.objective.specification
        for group in (each for each in self.problem.groups if "limit" in each.extras):
            links = specification.layout.links(self.point, group.designs)
            if (specification.slots.log_cumulative(group.extra("limit"), links) < _VANISHED).any():
                return True
        return False

    def known_from(self, flat: Array) -> float:
        """The first entry, if the chance of surviving to it has run to 0, or changes along a flat direction. Else 0."""
        specification, sample = self.problem.objective.specification, self.problem.sample
        first = float(sample.entries[sample.counts > 0].min())
        if not first:
            return 0.0
        designs = self.problem.coordinates.standardise(sample.designs)
        survivors = Sample(np.full(len(sample), first), np.full(len(sample), RIGHT), designs=tuple(designs))
        log_survival, gradient = (each[sample.counts > 0] for each in by_row(specification, survivors, self.point, 1))
        is_unknown = log_survival.max() < _VANISHED or (np.abs(gradient @ flat) > _SURVIVAL_MOVES).any()
        return first if is_unknown else 0.0

    def family_limit(self, stratum: int = 0) -> Limit | None:
        specification = self.problem.objective.specification
        layout = specification.layout
        positions = layout.baselines[stratum, : len(specification.family.parameters)]
        if not self.unidentified[positions].any():
            return None
        last = max(float(group.times[0].max()) for group in self.problem.groups)
        limit = specification.family.limit(Runoff(list(self.point[positions]), list(self.runoff[positions]), last))
        if limit and limit.quotes_values and len(layout.coefficients):
            limit = replace(limit, remark=f"{limit.remark} at the average covariates")
        return replace(limit, instead="") if limit and limit.needs_factor and not layout.has_intercept else limit

    def _by_stratum(self) -> Limit | None:
        empty = self.strata_without_events()
        limits = {title: self.family_limit(index) for index, title in enumerate(self._strata) if title not in empty}
        named = [f"{limit.model} in {title}" for title, limit in limits.items() if limit]
        return Limit("; ".join(named)) if named else None

    def limit(self) -> Limit | None:
        """The limiting model, where it is known."""
        specification = self.problem.specification
        family = specification.family
        limit = self._by_stratum() if self._strata else self.family_limit()
        if not (gone := self.vanished()):
            return limit
        if "cure" in gone and specification.cure == "nonmixture":
            # H = −log(p)·F with F → 0. That is the family again only if it can take up a factor on its hazard.
            limit = None if specification.layout.absorption.slots else Limit(f"the early tail of {family.name}")
        without = f"without {' or '.join(gone)}"
        if limit is None:
            return Limit(f"{family.name} {without}")
        return Limit(f"{limit.model} {without}", limit.remark)
