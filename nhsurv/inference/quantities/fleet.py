"""Units in service, whose failures are to be forecast."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.rows.subjects import Subjects
from nhsurv.estimation.fit import Fit
from nhsurv.inference.quantities.cohort import Cohort
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.question import Question


@dataclass(frozen=True, eq=False)
class Fleet:
    """Rows of units in service under one model. One of negative age enters service that much later."""

    fits: Sequence[Fit]  # one for each cause of failure
    ages: Array
    counts: Array
    designs: Sequence[Sequence[Array]]  # for each fit, a design for each block
    groups: Array | None = None  # of fitted units, whose histories tell of their frailties

    @classmethod
    def surviving(cls, fits: Sequence[Fit], *, are_repaired: bool) -> Fleet:
        """The fitted subjects who were in service when they were last seen, with their last covariates."""
        sample, advice = fits[0].sample, "Pass the units to forecast as ages= and counts=."
        if sample.sampling:
            raise DataError(f"Sampling weights do not say how many units there are. {advice}")
        if sample.right_truncation is not None:
            raise DataError(f"With right_truncation=, the units that have yet to fail are not in the data. {advice}")
        if are_repaired and fits[0].has_recurrent_events:
            rows = Subjects(sample).latest(fits[0].histories)
        else:
            rows = np.all([Subjects(fit.sample).still_working for fit in fits], axis=0)
        if any(fit.specification.accumulates and fit.specification.covariates_change for fit in fits):
            raise DataError(
                "With effect='exposure', the fitted units' ages depend on the stress that they have met. For units at "
                "a constant stress pass ages= and exog=, and for one history use get_prediction with schedule=."
            )
        if not rows.any():
            raise DataError(f"Every subject of this fit has failed. {advice}")
        if (sample.counts[rows] % 1).any():
            raise DataError(f"The fit's weights are not whole numbers of units. {advice}")
        units, designs = sample.take(rows), [fit.sample.take(rows).designs for fit in fits]
        return cls(fits, units.time, units.counts, designs, units.frailty_groups)

    def merged(self) -> Fleet:
        """With equal rows counted once, in an order that does not depend on the user's."""
        if self.groups is not None:
            return self
        table = np.column_stack([self.ages, *(design for designs in self.designs for design in designs)])
        _, rows, codes = np.unique(table, axis=0, return_index=True, return_inverse=True)
        designs = [[design[rows] for design in designs] for designs in self.designs]
        return Fleet(self.fits, self.ages[rows], np.bincount(codes.ravel(), self.counts), designs)

    def failing(self, horizons: Array, until: float, cause: int | None) -> Question[Fit]:
        """Each row's chance of failing within each horizon, and before the age `until`."""
        ages = self.ages[:, None]
        ends = np.clip(ages + horizons, 0.0, until)
        query = Query("cdf" if cause is None else "incidence", ends, np.maximum(ages, 0.0), False, cause=cause)
        cohorts = [Cohort(each, pd.RangeIndex(len(ages)), self.counts) for each in self.designs]
        return Question(self.fits, cohorts, query)
