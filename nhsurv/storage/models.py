"""statsmodels models and results as plain data and back. The keys here are the stored format."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from nhsurv._storage import class_from, class_name, reduce_to
from nhsurv._types import Array
from nhsurv.data.rows.sample import Sample
from nhsurv.estimation.fit import Fit
from nhsurv.model.specification import Specification
from nhsurv.storage import fits
from nhsurv.storage.codec import Codec, fields
from nhsurv.storage.tables import State, restore_table, store_table

_TEST_KEYS = ("statistic", "df", "null_log_likelihood")


@dataclass(frozen=True, eq=False)
class Inputs:
    """What a model was given, checked. The last four are None once the data are removed."""

    specification: Specification
    endog_name: str
    formula: str | None
    offset_column: str | None
    outcome_columns: Mapping[str, str]  # the caller's name for a column, such as the time → its role
    is_labelled: bool  # whether results by row are pandas objects
    size: float
    dropped: int  # rows left out for missing values
    sample: Sample | None
    table: pd.DataFrame | None
    kept: Array | None  # which of the caller's rows were fitted
    source: pd.DataFrame | None  # the caller's table, which is never stored


@dataclass(frozen=True, eq=False)
class ModelRecord:
    """All that a model is rebuilt from, by its class's `_from_record`."""

    kind: Any
    inputs: Inputs
    parameter_names: list[str] | None  # where the user has renamed them
    attributes: dict[str, Any]  # those that the user set


@dataclass(frozen=True, eq=False)
class ResultsRecord:
    """The same, for results."""

    model: ModelRecord
    fit: Fit
    use_t: bool
    tally: dict[str, float]  # these two serve a summary without the data
    covariate_test: dict[str, Any] | None  # if it is known
    attributes: dict[str, Any]


_INPUTS = fields(
    partial(Inputs, source=None),
    *("endog_name", "formula", "offset_column", "outcome_columns", "is_labelled", "size", "dropped", "kept"),
    specification=fits.SPECIFICATION,
    sample=fits.SAMPLE,
    table=Codec(store_table, restore_table),
)


def _store_model(record: ModelRecord) -> State:
    own = {"class": class_name(record.kind), "parameter_names": record.parameter_names, "attributes": record.attributes}
    return _INPUTS.store(record.inputs) | own


def _restore_model(state: State) -> ModelRecord:
    kind = class_from(state["class"])
    return ModelRecord(kind, _INPUTS.restore(state), state["parameter_names"], state["attributes"])


def reduce_model(record: ModelRecord) -> tuple[Any, ...]:
    return reduce_to("statsmodels", {"model": _store_model(record)})


def reduce_results(record: ResultsRecord) -> tuple[Any, ...]:
    test, sample = record.covariate_test, record.fit.data
    state = {
        "model": _store_model(record.model),
        "fit": fits.store(replace(record.fit, data=None)),  # the model holds the rows
        "clusters": None if sample is None else sample.clusters,
        "gone": None if sample is None else sample.gone,
        "use_t": record.use_t,
        "tally": record.tally,
        "covariate_test": test and {key: test[key] for key in _TEST_KEYS},
        "attributes": record.attributes,
    }
    return reduce_to("statsmodels", state)


def restore(state: State) -> Any:
    model = _restore_model(state["model"])
    if "fit" not in state:
        return model.kind._from_record(model)
    sample = model.inputs.sample
    data = None if sample is None else replace(sample, clusters=state["clusters"], gone=state["gone"])
    fit = replace(fits.restore(state["fit"]), data=data)
    return class_from("FamilyResults")._from_record(
        ResultsRecord(model, fit, state["use_t"], state["tally"], state["covariate_test"], state["attributes"])
    )
