"""`get_prediction`, which translates the user's rows and words for `inference.estimates`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from nhsurv._errors import spell_checked
from nhsurv.data.columns import aligned, column_of, numbers
from nhsurv.estimation.fit import Fit, core_of
from nhsurv.hosts.prediction import Prediction, prediction_index
from nhsurv.inference.estimates import Estimate, prediction
from nhsurv.inference.predictions import ANYONE, Subjects
from nhsurv.inference.quantities import Quantity


def per_row(values: Any, table: pd.DataFrame | None, name: str) -> Any:
    """A value for each new row, given as a column's name or matched by label."""
    if table is None:
        return values
    return column_of(table, values) if isinstance(values, str) else aligned({"the rows": table, name: values})[0][name]


class Predicting:
    """Reads `_core`, the fit, and `_subjects`, which turns the user's rows into designs."""

    _core: Fit

    def _subjects(self, exog: Any, offset: Any = None) -> tuple[Subjects, pd.DataFrame | None]:
        raise NotImplementedError

    def _estimate(
        self,
        exog: Any = None,
        which: str = "median",
        *,
        times: Any = None,
        q: Any = None,
        given: Any = None,
        offset: Any = None,
        average: bool = False,
        agg_weights: Any = None,
        versus: Any = None,
        contrast: str = "difference",
        interval: str | None = None,
        group: Any = None,
        life_table: Any = None,
    ) -> tuple[Estimate, pd.Index]:
        """What `get_prediction` asks for, not yet computed, and the labels of its flattened values."""
        is_average = average or versus is not None
        if agg_weights is not None and not is_average:
            raise ValueError("agg_weights applies to an average. Pass average=True too.")

        def read(host: Predicting, rows: Any) -> tuple[Fit, Subjects, Quantity]:
            subjects, table = host._subjects(rows, offset)
            if agg_weights is not None and subjects is not ANYONE:
                weights = numbers(per_row(agg_weights, table, "agg_weights"), "agg_weights")
                subjects = replace(subjects, weights=weights)
            return core_of(host), subjects, Quantity.read(which, times, q, per_row(given, table, "given"))

        fit, subjects, quantity = read(self, exog)
        other = None
        if versus is not None:
            other = read(versus, exog) if isinstance(versus, Predicting) else read(self, versus)
        estimate = prediction(
            fit, subjects, quantity, average=average, versus=other, contrast=contrast, interval=interval
        )
        return estimate, prediction_index(None if is_average or subjects is ANYONE else subjects.labels, quantity)

    @spell_checked
    def get_prediction(
        self,
        exog: Any = None,
        which: str = "median",
        *,
        times: Any = None,
        q: Any = None,
        given: Any = None,
        offset: Any = None,
        average: bool = False,
        agg_weights: Any = None,
        versus: Any = None,
        contrast: str = "difference",
        interval: str | None = None,
        group: Any = None,
        life_table: Any = None,
    ) -> Prediction:
        """Predictions with standard errors and intervals."""
        estimate, index = self._estimate(
            exog,
            which,
            times=times,
            q=q,
            given=given,
            offset=offset,
            average=average,
            agg_weights=agg_weights,
            versus=versus,
            contrast=contrast,
            interval=interval,
            group=group,
            life_table=life_table,
        )
        return Prediction(estimate, index, getattr(self, "alpha", 0.05))
