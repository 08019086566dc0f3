"""New rows that are the steps of one history."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.columns import numbers
from nhsurv.estimation.fit import Fit
from nhsurv.inference.quantities.cohort import Cohort
from nhsurv.inference.quantities.question import Question
from nhsurv.inference.quantities.schedule import Schedule
from nhsurv.results.new_rows import per_row


def read_starts(schedule: Any, table: pd.DataFrame) -> Array:
    """The time at which each row takes over. A single row needs no column for that."""
    if len(table) == 1 and isinstance(schedule, str) and schedule not in table:
        return np.zeros(1)
    starts = numbers(np.atleast_1d(per_row(schedule, table, "schedule")), "schedule")
    is_one_each = len(np.unique(starts)) == len(starts) == len(table)
    if not (is_one_each and np.isfinite(starts).all() and min(starts) == 0):
        raise DataError(
            "schedule= holds the time at which each row takes over, so it needs a different one for each row, and the "
            "first must be 0. Pass the steps of one history."
        )
    return starts


def _speedup(fit: Fit, cohort: Cohort) -> Array | None:
    specification = fit.rebased
    if specification.frailty:
        raise DataError("schedule= cannot be combined with frailty=. Fit the groups as strata, or as a factor.")
    if not specification.accumulates:
        return None
    for block, design in zip(specification.blocks, cohort.designs, strict=True):
        if not block.is_main and np.ptp(design, axis=0).any():
            raise DataError(
                "With effect='exposure' only the main formula and the offset may change along a schedule=. Keep the "
                "strata and the covariates of param_formulas the same in every step."
            )
    return -specification.layout.main_loading * ~specification.layout.slots_at_end


def along_schedule(asked: Question[Fit], starts: Array) -> Question[Fit]:
    """The question about one subject who meets the rows' covariates in turn."""
    if len(starts) == 1:
        return asked
    if asked.query.waning is not None:
        raise DataError("schedule= cannot be combined with waning=. Let the effect wane in the steps of the schedule.")
    order, labels = np.argsort(starts), pd.RangeIndex(1)
    speedups = [_speedup(fit, cohort) for fit, cohort in zip(asked.fits, asked.cohorts, strict=True)]
    designs = [design for cohort in asked.cohorts for design in cohort.designs]
    steps = np.hstack([np.empty((len(starts), 0)), *designs])[order]
    if np.isnan(steps).any():
        raise DataError("A step of the schedule has a missing covariate. Fill it in.")
    # Each column that changes moves in its own way, unless another moves in step with it.
    changing = np.flatnonzero(np.ptp(steps, axis=0))
    spans = np.ptp(steps[:, changing], axis=0)
    moves, ways = np.unique((steps - steps[0])[:, changing] / spans, axis=1, return_inverse=True)
    corners = np.tile(steps[0], (1 + moves.shape[1], 1))
    corners[1 + ways.ravel(), changing] += spans

    columns = iter(np.split(corners, np.cumsum([design.shape[1] for design in designs]), axis=1))
    fits, cohorts = [], []
    for fit, cohort in zip(asked.fits, asked.cohorts, strict=True):
        own = [next(columns) for _ in cohort.designs]
        fits += [fit] * len(corners)
        cohorts += [Cohort([each[[corner]] for each in own], labels) for corner in range(len(corners))]
    query = replace(asked.query.rows(order[:1]), schedule=Schedule(starts[order], moves, speedups))
    return Question(fits, cohorts, query)
