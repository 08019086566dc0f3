"""A prediction as plain data and back. What is stored is the question, with its fits, so any level can be asked for."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.data.life_tables.population import Population
from nhsurv.estimation.fit import Fit
from nhsurv.inference.intervals.averaging import Averaged
from nhsurv.inference.intervals.estimates import Estimate, tail_share
from nhsurv.inference.quantities.cohort import Cohort
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.question import Question
from nhsurv.inference.quantities.schedule import Schedule
from nhsurv.results.prediction import Prediction
from nhsurv.storage.fits import State
from nhsurv.storage.tables import restore_labels, store_labels

_PARTS = {"population": Population, "schedule": Schedule}  # of a query, which are stored by their fields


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
