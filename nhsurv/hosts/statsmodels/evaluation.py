"""A statsmodels model at any parameters: its likelihood, the derivatives, and predictions."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import spell_checked
from nhsurv._types import Array
from nhsurv.data.rows.sample import Sample
from nhsurv.estimation.fit import ModelAtPoint
from nhsurv.inference.quantities.cohort import Cohort
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.question import predict
from nhsurv.model.contributions import by_row
from nhsurv.model.coordinates import Coordinates
from nhsurv.model.designs import designs_for
from nhsurv.model.groups import arrange
from nhsurv.model.layout import Layout
from nhsurv.model.objective import Objective
from nhsurv.model.specification import Specification
from nhsurv.results.new_rows import check_offset, new_rows, per_row
from nhsurv.storage.models import Inputs


class AtParameters:
    exog_names: Any
    _inputs: Inputs
    _specification: Specification
    _layout: Layout

    @property
    def _sample(self) -> Sample:
        if self._inputs.sample is None:
            raise ValueError("This needs the data, which remove_data() has dropped. Build the model again.")
        return self._inputs.sample

    def _vector(self, params: Any, name: str = "params") -> Array:
        return self._layout.vector_from(params, pd.Index(self.exog_names), self._layout.free, name)

    def expandparams(self, params: Any) -> Array:
        """The parameters with the fixed ones put back in their places, on the link scale."""
        return self._vector(params)[self._layout.shown]

    def reduceparams(self, params: Any) -> Array:
        """The inverse of `expandparams`."""
        return np.asarray(params)[np.isnan(self._layout.held[self._layout.shown])]

    @property
    def _as_given(self) -> Coordinates:
        size = self._layout.first_slot
        return Coordinates(self._specification, np.zeros(size), np.ones(size))

    @cached_property
    def _objective(self) -> Objective:
        return Objective(self._specification, [arrange(self._sample, self._as_given)])

    def _evaluate(self, params: Any, order: int) -> Array:
        with np.errstate(all="ignore"):
            return self._objective(self._vector(params)[None], order=2 * (order > 0))[order][0]

    def loglike(self, params: Any) -> float:
        return float(self._evaluate(params, 0))

    def score(self, params: Any) -> Array:
        return self._evaluate(params, 1)[self._layout.free]

    def hessian(self, params: Any) -> Array:
        return self._evaluate(params, 2)[np.ix_(self._layout.free, self._layout.free)]

    def information(self, params: Any) -> Array:
        """The observed information."""
        return -self.hessian(params)

    def hessian_factor(self, params: Any, scale: Any = None, observed: bool = True) -> Array:
        raise NotImplementedError("hessian_factor is not supported: there is more than one predictor. Use hessian.")

    def loglikeobs(self, params: Any) -> Array:
        """Each row's log-likelihood, times its weight. Under a frailty only sums over whole groups mean anything."""
        counts = self._sample.counts
        return np.where(counts > 0, by_row(self._specification, self._sample, self._vector(params))[0], 0.0) * counts

    def nloglikeobs(self, params: Any) -> Array:
        return -self.loglikeobs(params)

    def score_obs(self, params: Any) -> Array:
        """The gradient of each of `loglikeobs`."""
        counts = self._sample.counts[:, None]
        scores = by_row(self._specification, self._sample, self._vector(params), order=1)[1]
        return np.where(counts > 0, scores[:, self._layout.free], 0.0) * counts

    @spell_checked
    def predict(
        self,
        params: Any,
        exog: Any = None,
        which: str = "median",
        *,
        times: Any = None,
        q: Any = None,
        given: Any = None,
        offset: Any = None,
    ) -> Array:
        """Predictions at any parameters, as an array. The arguments mean what they do in the results' `predict`."""
        specification = self._specification
        check_offset(specification, exog, offset)
        if exog is None:
            cohort = Cohort.of(self._sample)
        else:
            table = new_rows(specification, exog)
            designs = designs_for(specification, table, self._inputs.offset_column if offset is None else offset)
            cohort, given = Cohort(designs, table.index), per_row(given, table, "given")
        query = Query.read(which, times, q, given)
        model = ModelAtPoint(self._as_given, self._as_given.to_point(self._vector(params)))
        cohort.check_constraints(model)
        values = predict(model, cohort, query)
        return values[:, 0] if query.is_single else values
