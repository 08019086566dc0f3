"""The result of `get_prediction`, in either host.

What is stored of it is the question, with its fits, so any level can still be asked for.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nhsurv._errors import DataError
from nhsurv._storage import Stored
from nhsurv._types import Array
from nhsurv.data.life_tables.population import Population
from nhsurv.estimation.fit import Fit
from nhsurv.inference.intervals.averaging import Averaged
from nhsurv.inference.intervals.estimates import Estimate, tail_share
from nhsurv.inference.quantities.cohort import Cohort
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.question import Question
from nhsurv.inference.quantities.schedule import Schedule
from nhsurv.storage.tables import State, restore_labels, store_labels

_PARTS = {"population": Population, "schedule": Schedule}  # of a query, which are stored by their fields


def prediction_index(rows: pd.Index | None, query: Query) -> pd.Index:
    """Labels for rows × times, flattened. `rows` is None where there is just one, which needs no label."""
    if query.quantity.at == np.inf:
        return pd.Index([query.which]) if rows is None else rows
    points = pd.Index(query.at[0], name="time" if query.quantity.argument == "times" else "q")
    if rows is None or query.is_single:
        return points if rows is None else rows
    return pd.MultiIndex.from_product([rows.to_flat_index(), points], names=[rows.name or "row", points.name])


def common_index(indexes: Sequence[pd.Index]) -> pd.Index:
    """Of one prediction by several fits."""
    if not all(map(indexes[0].equals, indexes)):
        raise DataError("These fits do not label their rows alike. Pass the rows to predict for, or average=True.")
    return indexes[0]


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Stored):
    """Predicted values with their standard errors and intervals, one for each row and time."""

    _kind = "prediction"

    _estimate: Estimate | Averaged
    _index: pd.Index
    _alpha: float

    @property
    def predicted(self) -> Array:
        """The values, in the order of `summary_frame`."""
        return self._estimate.value.ravel()

    @property
    def se(self) -> Array:
        """Their standard errors, by the delta method. They take a limit as known, as a profile interval does not."""
        return self._estimate.se.ravel()

    def conf_int(self, alpha: float | None = None, side: str = "two-sided") -> Array:
        """Lower and upper limits in two columns. They stay within the quantity's range, so they are not symmetric.

        With ``side="lower"`` or ``"upper"`` that column is a one-sided bound, and the other is the end of the range.
        """
        limits = self._estimate.limits(self._alpha if alpha is None else alpha, side)
        return np.column_stack([end.ravel() for end in limits])

    def summary_frame(self, alpha: float | None = None, side: str = "two-sided") -> pd.DataFrame:
        """The columns `predicted`, `se`, `ci_lower` and `ci_upper`, and for a contrast its two-sided `pvalue`."""
        lower, upper = self.conf_int(alpha, side).T
        columns = {"predicted": self.predicted, "se": self.se, "ci_lower": lower, "ci_upper": upper}
        if self._estimate.pvalue is not None:
            columns["pvalue"] = self._estimate.pvalue.ravel()
        return pd.DataFrame(columns, index=self._index)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _repr_html_(self) -> str:
        return self.summary_frame().to_html(max_rows=60)


@dataclass(frozen=True, eq=False)
class _WaldOnly:
    """Format 1 kept no fit: only z with its standard error, or for a difference its value, error and range."""

    state: State
    pvalue = None

    def _at(self, score: float) -> Array:
        """The value that lies so many standard errors above the estimate."""
        state = self.state
        with np.errstate(all="ignore"):
            if "z" in state:
                scale = Query(state["which"], state["at"], state["given"], False).scale
                margin = abs(score) * state["spread"] if score else 0 * state["z"]
                ends = np.sort([scale.natural(end) for end in scale.around(state["z"], margin)], axis=0)
                return ends[int(score > 0)] if score else scale.natural(state["z"])
            span, share, shift = state["span"], state["value"] / state["span"], score * state["se"] if score else 0.0
            bounded = span * np.tanh(np.arctanh(share) + shift / span / (1 - share**2))
            return np.where(np.isfinite(span) & (np.abs(share) < 1), bounded, state["value"] + shift)

    @property
    def value(self) -> Array:
        return self._at(0.0)

    @property
    def se(self) -> Array:
        state = self.state
        if "se" in state:
            return state["se"]
        with np.errstate(all="ignore"):
            slope = Query(state["which"], state["at"], state["given"], False).scale.slope(state["z"])
            return np.where(np.isinf(state["spread"]), np.inf, np.abs(slope) * state["spread"])

    def limits(self, alpha: float, side: str = "two-sided") -> tuple[Array, Array]:
        score = -float(special.ndtri(tail_share(alpha, side)))
        return self._at(-np.inf if side == "upper" else -score), self._at(np.inf if side == "lower" else score)


def _fields(instance: Any) -> State:
    return {each.name: getattr(instance, each.name) for each in fields(instance)}


def _store_question(question: Question[Fit]) -> State:
    parts = {name: _fields(part) for name in _PARTS if (part := getattr(question.query, name)) is not None}
    return {
        "fits": list(question.fits),
        "cohorts": [_fields(each) | {"labels": store_labels(each.labels)} for each in question.cohorts],
        "query": _fields(question.query) | parts,
    }


def _restore_question(state: State) -> Question[Fit]:
    parts = {name: kind(**state["query"][name]) for name, kind in _PARTS.items() if state["query"].get(name)}
    cohorts = [Cohort(**each | {"labels": restore_labels(each["labels"])}) for each in state["cohorts"]]
    query = Query(**state["query"] | parts)
    return Question(state["fits"], cohorts, query)


def _store_estimate(estimate: Any) -> State:
    if isinstance(estimate, _WaldOnly):
        return {"wald": estimate.state}
    if isinstance(estimate, Averaged):
        return _fields(estimate) | {"estimates": [_store_estimate(each) for each in estimate.estimates]}
    target = estimate.target
    question, *others = map(_store_question, target.questions)
    options = {"average": target.average, "contrast": target.contrast, "interval": estimate.interval}
    return options | {"question": question, "versus": next(iter(others), None), "paired": list(target.paired.items())}


def _restore_estimate(state: State) -> Any:
    if "wald" in state:
        return _WaldOnly(state["wald"])
    if "estimates" in state:
        return Averaged([_restore_estimate(each) for each in state["estimates"]], state["weights"])
    versus = state["versus"] and _restore_question(state["versus"])
    options = {name: state[name] for name in ("average", "contrast", "interval")}
    return Estimate(_restore_question(state["question"]), versus=versus, paired=dict(state["paired"]), **options)


def store(prediction: Prediction) -> State:
    index, alpha = store_labels(prediction._index), prediction._alpha
    return {"estimate": _store_estimate(prediction._estimate), "index": index, "alpha": alpha}


def restore(state: State) -> Prediction:
    return Prediction(_restore_estimate(state["estimate"]), restore_labels(state["index"]), state["alpha"])
