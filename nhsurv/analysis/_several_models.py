"""Several models of one set of rows, for `compare` and `competing_risks`.

With a formula their fits are statsmodels results, and without one lifelines fitters. Only that host is imported.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import either
from nhsurv.data.columns import aligned, as_frame, check_lengths, column_of, one_dimensional
from nhsurv.data.formulas.syntax import quoted
from nhsurv.data.rows.observations import DROPPING, ROLES, Observations, check_missing
from nhsurv.data.rows.sample import Sample
from nhsurv.estimation.estimate import estimate_many
from nhsurv.estimation.fit import Fit
from nhsurv.families.catalogue import definition_of
from nhsurv.families.definition import Family
from nhsurv.inference.parallel import Workers
from nhsurv.model.assembly import assemble_plain, reassemble
from nhsurv.model.specification import Specification
from nhsurv.results.keywords import model_options
from nhsurv.storage.models import Inputs


@dataclass(frozen=True, eq=False)
class Model:
    specification: Specification
    sample: Sample
    present: Callable[[Fit], Any]  # its fit, as an object of the host
    kept: Any  # which of the caller's rows it has
    dropped: int  # of the others, how many had a missing value


class PlainRows:
    """Rows without covariates. `columns` are by role."""

    def __init__(self, columns: Mapping[str, Any], table: pd.DataFrame | None, missing: str | None) -> None:
        if table is not None:
            columns = {
                role: column_of(table, each) if isinstance(each, str) else each for role, each in columns.items()
            }
        offered = Observations.read(columns, {"time": "durations", "status": "events"})
        self._kept = ~offered.missing(outcomes=True) if missing == "drop" else np.ones(len(offered), dtype=bool)
        self._observations = offered if self._kept.all() else offered.take(self._kept)
        self._observations.refuse_blanks(DROPPING)

    def model(self, family: Family, options: Mapping[str, Any]) -> Model:
        from nhsurv.hosts.lifelines.named import fitter_around

        specification, sample = assemble_plain(definition_of(family), self._observations, model_options(options))
        present = partial(fitter_around, observations=self._observations, kept=self._kept)
        return Model(specification, sample, present, self._kept, int(np.count_nonzero(~self._kept)))


class FormulaRows:
    """Rows of a table, with a formula. The first model builds the designs, so it must have every formula."""

    def __init__(self, columns: Mapping[str, Any], formula: str, table: pd.DataFrame, missing: str | None) -> None:
        self._formula, self._table = _with_left_side(formula, table, columns["time"])
        self._columns = {role: each for role, each in columns.items() if role not in ("time", "weights")}
        self._columns |= {"freq_weights": columns["weights"], "missing": missing}
        self._first: Inputs | None = None

    def model(self, family: Family, options: Mapping[str, Any]) -> Model:
        from nhsurv.hosts.statsmodels.named import model_class, results_around

        if self._first is None:
            keywords: dict[str, Any] = {"family": family, **self._columns, **options}
            inputs = self._first = model_class(family).from_formula(self._formula, self._table, **keywords)._inputs
        else:
            assert self._first.sample is not None
            first = self._first.specification, self._first.sample
            specification, sample = reassemble(*first, definition_of(family), model_options(options))
            inputs = replace(self._first, specification=specification, sample=sample)
        assert inputs.sample is not None
        return Model(inputs.specification, inputs.sample, partial(results_around, inputs), inputs.kept, inputs.dropped)


def _with_left_side(formula: str, table: pd.DataFrame, durations: Any) -> tuple[str, pd.DataFrame]:
    """The formula with the time on its left, and a table that has that column."""
    left, _, right = formula.partition("~")
    if left.count("(") + left.count("{") > left.count(")") + left.count("}") or "~" not in formula:  # as in I(~x)
        left, right = "", formula
    if left.strip():
        name = durations if isinstance(durations, str) else getattr(durations, "name", None)
        if durations is not None and name != left.strip():
            raise TypeError("The formula has a time on its left side, so durations repeats it. Give it in one place.")
        return formula, table
    if durations is None:
        raise TypeError("Pass durations, or put the time on the formula's left side, as in 'time ~ x'.")
    if isinstance(durations, str):
        return f"{quoted(durations)} ~ {right}", table
    values = one_dimensional(aligned({"data": table, "durations": durations})[0]["durations"], "durations")
    check_lengths({"data": table, "durations": values})
    name = "durations"
    while name in table.columns:
        name += "_"
    return f"{name} ~ {right}", table.assign(**{name: values})


def read_rows(time: Any, status: Any, formula: str | None, arguments: Mapping[str, Any]) -> PlainRows | FormulaRows:
    """`arguments` are the call's, for the other columns and the options that need a formula."""
    data, missing = arguments["data"], arguments["missing"]
    weights = either("weights", arguments["weights"], "freq_weights", arguments["freq_weights"])
    columns = {role: arguments.get(role) for role in ROLES} | {"time": time, "status": status, "weights": weights}
    check_missing(missing)
    if formula is not None:
        return FormulaRows(columns, formula, as_frame(data), missing)
    has_effect = arguments["effect"] not in (None, "scale")
    if has_effect or columns["offset"] is not None or arguments["param_formulas"] is not None:
        raise TypeError("offset, effect and param_formulas belong to a regression. Pass formula= and data= too.")
    table = None if data is None else as_frame(data)
    if columns["strata"] is None:
        return PlainRows(columns, table, missing)
    # A curve for each stratum is more than a univariate fitter can hold.
    if table is None:
        labels = aligned(columns)[1]
        table = pd.DataFrame(index=range(len(one_dimensional(time, "durations"))) if labels is None else labels)
    return FormulaRows(columns, "1", table, missing)


def fit_all(models: Sequence[Model], workers: Workers, name: str) -> list[Fit | ValueError]:
    """Each model's fit, or the reason why it has none."""
    tasks = [(model.specification, [model.sample]) for model in models]
    return [result for (result,) in workers.map(estimate_many, tasks, [1] * len(tasks), name)]
