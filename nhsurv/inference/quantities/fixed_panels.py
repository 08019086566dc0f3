"""A rough restricted mean, whose panels are placed once for all the nearby laws that an optimiser tries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.floats import LARGEST_LOG
from nhsurv.calculus.jets import Jet
from nhsurv.distributions.law import Law, log_of
from nhsurv.inference.quantities._panels import gauss_rule, without_empty_panels
from nhsurv.inference.quantities.query import Query

_NODES = 4  # in a panel, which gives about three digits
# For laws with a longer tail, so many panels of equal width end at the horizon. They span at least this log time.
_TAIL_PANELS, _LEAST_TAIL = 5, 3.0
_BEFORE_HORIZON = np.array([4.0, 1.0])  # further ends, in log time, for a horizon that comes before most failures


@dataclass(frozen=True, eq=False)
class FixedPanels(Query):
    ends: Array = field(kw_only=True)  # rows × log times

    @classmethod
    def about(cls, query: Query, laws: Sequence[Law]) -> FixedPanels:
        """For finite horizons, with the panels that suit these laws. Their links are columns."""
        given, horizon, _ = np.broadcast_arrays(query.given, query.at.max(axis=1, keepdims=True), laws[0].links[0])
        first = np.maximum(log_of(given), -LARGEST_LOG)
        last = np.maximum(log_of(horizon), first)
        marks = np.nan_to_num(replace(query, at=horizon).lifetime(laws).landmarks(given)[:, 1::2], nan=LARGEST_LOG)
        bulk = np.minimum(np.median(marks, axis=1, keepdims=True), last - _LEAST_TAIL)
        tail = bulk + (last - bulk) * np.linspace(0, 1, _TAIL_PANELS + 1)
        return cls(**vars(query), ends=np.sort(np.clip(np.hstack([marks, tail]), first, last), axis=1))

    @property
    def row_keys(self) -> list[Array]:
        return [*super().row_keys, self.ends]

    def rows(self, rows: Array | slice) -> FixedPanels:
        return replace(super().rows(rows), ends=self.ends[rows])

    def _evaluate(self, laws: Sequence[Law], order: int) -> Jet:
        horizon = np.maximum(log_of(np.maximum(self.at, self.given)), -LARGEST_LOG)
        ends = np.sort(np.hstack([self.ends, horizon - _BEFORE_HORIZON]), axis=1)
        ends = without_empty_panels(np.clip(ends, np.maximum(log_of(self.given), -LARGEST_LOG), horizon))
        times, weights = gauss_rule(ends, _NODES)
        # Exact where nobody fails, so that a mean which is all but its horizon keeps its digits.
        weights *= np.diff(np.exp(ends)).repeat(_NODES, axis=1) / _by_panel(weights)
        area = (-self.lifetime(laws).cumulative(times, self.given, order)).log_sum(1, np.log(np.nan_to_num(weights)))
        return area[:, None].log_add(np.log(np.maximum(np.exp(ends[:, :1]) - self.given, 0.0)))


def _by_panel(weights: Array) -> Array:
    """Each node's panel's total."""
    return weights.reshape(len(weights), -1, _NODES).sum(axis=2).repeat(_NODES, axis=1)
