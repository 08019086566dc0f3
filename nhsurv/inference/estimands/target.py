"""What a prediction estimates, as it was asked for."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.estimation.fit import Fit
from nhsurv.inference.estimands._condensing import roughly
from nhsurv.inference.estimands.contrasts import Difference, Ratio
from nhsurv.inference.estimands.estimand import Average, EachRow, Predicted, Side
from nhsurv.inference.estimands.terms import Space, Term
from nhsurv.inference.quantities.question import Question


@dataclass(frozen=True, eq=False)
class Target:
    """A quantity for each row or for their average, alone or in contrast with that of other rows."""

    question: Question[Fit]
    average: bool = False
    versus: Question[Fit] | None = None  # without an average, it has as many rows
    contrast: str = "difference"
    paired: Mapping[Fit, Array] = field(default_factory=dict)  # as in `Space`

    @property
    def questions(self) -> list[Question[Fit]]:
        return [self.question] if self.versus is None else [self.question, self.versus]

    @property
    def fits(self) -> tuple[Fit, ...]:
        return tuple(dict.fromkeys(fit for question in self.questions for fit in question.fits))

    @cached_property
    def sides(self) -> list[Side]:
        space = Space(self.fits, self.paired)
        terms = [_term(space, question) for question in self.questions]
        return [Average.of(term) if self.average else EachRow(term) for term in terms]

    @cached_property
    def estimand(self) -> Predicted:
        if self.versus is None:
            return self.sides[0]
        with np.errstate(all="ignore"):
            return Ratio(*self.sides) if self.contrast == "ratio" else Difference.of(*self.sides)


def with_fewer_rows(question: Question[Fit], size: int) -> Question[Fit]:
    """About so many weighted rows, whose average is nearly that of the question's."""
    rows = Average.of(_term(Space(tuple(dict.fromkeys(question.fits))), question))
    with np.errstate(all="ignore"):
        term, shares = roughly(rows.term, rows.shares, size)
    return Question(term.fits, [replace(each, weights=shares) for each in term.cohorts], term.query)


def _term(space: Space, question: Question[Fit]) -> Term:
    # The work comes later, when the caller may have changed the arrays that these are views of.
    cohorts = [replace(each, designs=[design.copy() for design in each.designs]) for each in question.cohorts]
    return Term(question.fits, cohorts, question.query, space)
