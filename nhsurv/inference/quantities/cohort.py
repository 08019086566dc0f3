"""The rows to predict for, and their laws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.columns import first_rows
from nhsurv.data.rows.sample import Sample
from nhsurv.data.rows.subjects import Subjects
from nhsurv.distributions.law import Law
from nhsurv.estimation.fit import ModelAtPoint
from nhsurv.families.definition import SLACK_TOLERANCE


@dataclass(frozen=True, eq=False)
class Cohort:
    """Rows to predict for: a design for each block, as the user gave it."""

    designs: Sequence[Array]
    labels: pd.Index
    weights: Array | None = None  # for an average
    frailties: Array | None = None  # each row's frailty. Without them the rows are from the population
    groups: Array | None = None  # the fitted groups of which those are estimates. Without them they are known

    def __len__(self) -> int:
        return len(self.labels)

    @classmethod
    def of(cls, sample: Sample, histories: Array | None = None) -> Cohort:
        """Rows of data. An average counts each subject or history once, with the covariates of its first spell."""
        return cls(sample.designs, pd.RangeIndex(len(sample)), Subjects(sample).starting(histories))

    def spread_over(self, labels: pd.Index) -> Cohort:
        """With those labels. If it has one row, that stands for each of them."""
        spread = self if len(self) == len(labels) else self.take(np.zeros(len(labels), int))
        return replace(spread, labels=labels)

    def take(self, rows: Array) -> Cohort:
        """Some rows, numbered afresh and without weights."""
        designs = [design[rows] for design in self.designs]
        frailties, groups = (None if each is None else each[rows] for each in (self.frailties, self.groups))
        return Cohort(designs, pd.RangeIndex(len(rows)), None, frailties, groups)

    def check_constraints(self, model: ModelAtPoint) -> None:
        """A fit keeps the hazard of its own rows from going negative, but a row beyond those may break that."""
        if not model.specification.slots.is_constrained:
            return
        law = law_of(model, self.designs)
        is_broken = np.broadcast_to(law.family.slack(law.links) < -SLACK_TOLERANCE, len(self))
        if is_broken.any():
            raise DataError(
                f"The hazard would be negative at some time in {first_rows(is_broken, self.labels)}, whose covariates "
                "lie beyond the fitted ones. Predict within their range, or take them out of param_formulas."
            )

    def law(self, model: ModelAtPoint, points: Array | None = None, rows: Array | slice = slice(None)) -> Law:
        """The law of some rows, with links that broadcast to (…, rows)."""
        log_frailties = None if self.frailties is None else np.log(self.frailties[rows])
        return law_of(model, [design[rows] for design in self.designs], points, log_frailties)


ANYONE = Cohort((), pd.RangeIndex(1))  # of a model without covariates


def law_of(
    model: ModelAtPoint, designs: Sequence[Array], points: Array | None = None, log_frailties: Array | None = None
) -> Law:
    """The law of each row, with links of shape (…, rows). `points` replaces the model's own.

    With `log_frailties` it is the law at those frailties, and otherwise the population's.
    """
    specification, point = model.rebased, model.point if points is None else points
    family, links = specification.slots, specification.layout.links(point, model.coordinates.standardise(designs))
    if log_frailties is not None:
        family = specification.given_frailty
        links = [*links[: len(family.parameters) - 1], log_frailties]
    # A missing covariate spoils the row even if its slot happens not to matter.
    spoilt = sum(0 * design.sum(axis=-1) for design in designs)
    return Law(family, [link + spoilt for link in links])
