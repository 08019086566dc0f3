"""What a prediction estimates, as it was asked for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.estimation.fit import Fit
from nhsurv.inference.estimands._condensing import roughly
from nhsurv.inference.estimands.averages import Average, shares_of
from nhsurv.inference.estimands.contrasts import Difference, Ratio
from nhsurv.inference.estimands.estimand import Predicted
from nhsurv.inference.estimands.group_frailties import GroupFrailties
from nhsurv.inference.estimands.sides import EachRow, Side
from nhsurv.inference.estimands.terms import Space, Term
from nhsurv.inference.quantities.frailties import group_events
from nhsurv.inference.quantities.question import Question


@dataclass(frozen=True, eq=False)
class Target:
    """A quantity for each row or for their average, alone or in contrast with that of other rows."""

    question: Question[Fit]
    average: bool = False
    versus: Question[Fit] | None = None  # without an average, it has as many rows
    contrast: str = "difference"
    paired: Mapping[Fit, Array] = field(default_factory=dict)  # as in `Space`

    def __post_init__(self) -> None:
        # The work comes later, when the caller may have changed the arrays that the designs are views of.
        for name, question in zip(("question", "versus"), self.questions, strict=False):
            cohorts = [replace(each, designs=[design.copy() for design in each.designs]) for each in question.cohorts]
            object.__setattr__(self, name, replace(question, cohorts=cohorts))

    @property
    def questions(self) -> list[Question[Fit]]:
        return [self.question] if self.versus is None else [self.question, self.versus]

    @property
    def fits(self) -> tuple[Fit, ...]:
        return tuple(dict.fromkeys(fit for question in self.questions for fit in question.fits))

    def _frailties(self, fit: Fit) -> GroupFrailties:
        by_side = [_groups(question, fit) for question in self.questions]
        if not self.average:
            return GroupFrailties.row_by_row(fit, [groups for side in by_side for groups in side])
        shares = np.zeros((2, len(group_events(fit))))
        for total, question, side in zip(shares, self.questions, by_side, strict=False):
            for groups in side:
                np.add.at(total, groups, shares_of(question) / len(side))
        return GroupFrailties.averaged(fit, *shares)

    def _sides(self, frailties_of: Callable[[Fit], GroupFrailties]) -> list[Side]:
        grouped = [fit for fit in self.fits if any(_groups(question, fit) for question in self.questions)]
        space = Space(self.fits, self.paired, {fit: frailties_of(fit) for fit in grouped})
        terms = [_term(space, question) for question in self.questions]
        return [Average.of(term) if self.average else EachRow(term) for term in terms]

    def _compared(self, sides: Sequence[Side]) -> Predicted:
        if self.versus is None:
            return sides[0]
        with np.errstate(all="ignore"):
            return Ratio(*sides) if self.contrast == "ratio" else Difference.of(*sides)

    @cached_property
    def sides(self) -> list[Side]:
        return self._sides(self._frailties)

    @cached_property
    def estimand(self) -> Predicted:
        return self._compared(self.sides)

    @cached_property
    def _for_draws(self) -> Predicted:
        """Draws of several predictions belong together, so each group needs a score of its own."""
        return self._compared(self._sides(GroupFrailties.apart)) if self.estimand.space.scores else self.estimand

    def at(self, draws: Mapping[Fit, Array], rows: int | None = None) -> Array:
        """The values at draws of each fit's point, as draws × rows × times. `rows` so many may stand for an average."""
        estimand = self._for_draws
        space = estimand.space
        scores = [each.drawn_scores(draws[fit]) for fit, each in space.frailties.items()]
        x = np.hstack([np.hstack([draws[fit] for fit in space.fits])[:, space.positions], *scores])
        with np.errstate(all="ignore"):
            return estimand.natural((estimand.condensed(rows) if rows else estimand).table(x, 0).value)


def _groups(question: Question[Fit], fit: Fit) -> list[Array]:
    """The rows' groups, in each of the question's cohorts that belongs to the fit and has any."""
    pairs = zip(question.fits, question.cohorts, strict=True)
    return [cohort.groups for own, cohort in pairs if own is fit and cohort.groups is not None]


def with_fewer_rows(question: Question[Fit], size: int) -> Question[Fit]:
    """About so many weighted rows, whose average is nearly that of the question's."""
    rows = Average.of(_term(Space(tuple(dict.fromkeys(question.fits))), question))
    with np.errstate(all="ignore"):
        term, shares = roughly(rows.term, rows.shares, size)
    return Question(term.fits, [replace(each, weights=shares) for each in term.cohorts], term.query)


def _term(space: Space, question: Question[Fit]) -> Term:
    return Term(question.fits, question.cohorts, question.query, space)
