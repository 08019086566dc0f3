"""The user's rows and words, as a question for `inference`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Final, TypedDict, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nhsurv._errors import DataError, check_choice
from nhsurv._types import Array
from nhsurv.data.columns import as_frame, is_table, numbers
from nhsurv.data.life_tables.life_table import LifeTable
from nhsurv.data.rows.subjects import Subjects
from nhsurv.estimation.diagnosis import unknown_before
from nhsurv.estimation.fit import Fit
from nhsurv.inference.checks.same_data import have_same_order
from nhsurv.inference.intervals.estimates import Estimate
from nhsurv.inference.quantities.cohort import Cohort
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.question import Question
from nhsurv.inference.quantities.schedule import Schedule, moves_and_corners
from nhsurv.results.fitted_model import FittedModel, HoldsFits, fitted_models
from nhsurv.results.new_rows import per_row
from nhsurv.results.pairing import in_order_of, shared_subjects
from nhsurv.results.prediction import prediction_index

# The keywords that may hold a value for each row.
_BY_ROW: Final = ("given", "offset", "agg_weights", "group")
_HIGHEST_DISCOUNT = 0.15  # a year. Appraisals use up to 12%, so a higher one is a yearly rate taken for a shorter unit


class PredictionOptions(TypedDict, total=False):
    """The keywords of `get_prediction`, which documents them, for the calls that pass them on."""

    times: ArrayLike | None
    q: ArrayLike | None
    given: ArrayLike | None
    offset: ArrayLike | None
    average: bool | None
    agg_weights: ArrayLike | None
    versus: Any
    contrast: str
    paired: bool | None
    interval: str | None
    group: Any
    life_table: LifeTable | None
    discount: float | None
    waning: tuple[float, float] | None
    toward: Any
    schedule: Any
    transform: bool
    row_labels: ArrayLike | None


def prediction_options(arguments: Mapping[str, Any]) -> PredictionOptions:
    """Those among a call's arguments."""
    names = PredictionOptions.__annotations__
    return cast(PredictionOptions, {name: value for name, value in arguments.items() if name in names})


def _cohorts(
    models: Sequence[FittedModel], exog: Any, options: PredictionOptions
) -> tuple[list[Cohort], pd.DataFrame | None]:
    """The same rows as each model sees them, and their table."""
    may_be_names = options.get("given"), getattr(options.get("life_table"), "age", None)
    named = [each for each in may_be_names if isinstance(each, str)]
    if isinstance(exog, pd.Series) and exog.index.isin(named).any():
        exog = as_frame(exog)
    offset, group, transform = options.get("offset"), options.get("group"), options.get("transform", True)
    read = [model.cohort(exog, offset, group, by_row=bool(named), transform=transform) for model in models]
    return [cohort for cohort, _ in read], max(read, key=lambda pair: len(pair[0]))[1]


def _other_side(models: Sequence[FittedModel], exog: Any, other: Any, name: str) -> tuple[Sequence[FittedModel], Any]:
    """The models and rows of `versus` or `toward`, which is other rows, or another fit."""
    if not isinstance(other, HoldsFits):
        return models, other
    others = fitted_models(other)
    if (len(others) > 1) != (len(models) > 1):
        kind = "other competing risks, not one cause's fit" if len(models) > 1 else "one fit, such as risks.fits[cause]"
        raise TypeError(f"{name} takes rows, or {kind}.")
    return others, exog


def has_values_by_row(options: PredictionOptions) -> bool:
    """Whether the order of the rows matters even to their average."""
    return any(np.ndim(cast(Any, options.get(name))) for name in _BY_ROW)


def _of_fitted_rows(model: FittedModel, options: PredictionOptions) -> PredictionOptions:
    options = options.copy()
    for name in _BY_ROW:
        options[name] = model.without_dropped(options.get(name))
    return options


def _toward(
    models: Sequence[FittedModel], exog: Any, table: pd.DataFrame | None, options: PredictionOptions
) -> tuple[Sequence[FittedModel], list[Cohort]]:
    """The laws that the hazard wanes to."""
    other = options.get("versus") if options.get("toward") is None else options["toward"]
    if other is None:
        raise ValueError("waning= needs the hazard to wane to. Pass the untreated rows, or their fit, as toward=.")
    others, their_rows = _other_side(models, exog, other, "toward")
    their_rows = models[0].without_dropped(their_rows) if exog is None else their_rows
    their_rows, rows = in_order_of(table, their_rows, models[0].fit), 1 if table is None else len(table)
    by_cause = {model.cause: model for model in others}
    if by_cause.keys() != {model.cause for model in models}:
        raise DataError("Each cause wanes toward the same cause, so the two fits must have the same causes.")
    others = [by_cause[model.cause] for model in models]
    cohorts = _cohorts(others, their_rows, options | {"given": None, "life_table": None})[0]
    count = max(map(len, cohorts))
    if count > 1 and their_rows is None:
        raise DataError("The rows of two fits cannot be paired for waning=. Pass the rows to predict for as exog.")
    if count not in (1, rows):
        raise DataError(f"waning= pairs {rows} rows with {count} to wane toward. Pass one, or one for each.")
    return others, cohorts


def position_of_cause(models: Sequence[FittedModel], which: str, cause: Any) -> int | None:
    """Of the cause whose incidence is wanted."""
    causes = [model.cause for model in models]
    known = ", ".join(map(repr, causes))
    if which != "incidence":
        if cause is not None:
            raise ValueError(
                f"which={which!r} is of the first failure from any cause, so it takes no cause=. For the chance of "
                "failing from one cause, pass which='incidence'. For one cause as if it acted alone, ask its own fit, "
                "risks.fits[cause]."
            )
        return None
    if len(models) == 1:
        raise ValueError("which='incidence' is for competing risks. The chance of failure under one fit is 'cdf'.")
    if cause is None:
        raise ValueError(f"which='incidence' needs cause=, one of {known}.")
    if not isinstance(cause, Hashable) or cause not in causes:
        raise ValueError(f"Unknown cause {cause!r}. The causes are {known}.")
    return causes.index(cause)


def _check_discount(query: Query, life_table: LifeTable) -> None:
    units = getattr(life_table, "units_per_year", 1.0)
    if units > 1 and query.discount_rate * units > np.log1p(_HIGHEST_DISCOUNT):
        raise DataError(
            f"discount= is a rate per unit of the fit's time, and the life table has {units:g} of those in a year. If "
            f"you mean a yearly rate, pass discount={np.expm1(query.discount_rate / units):.6g}."
        )


def _read_starts(schedule: Any, table: pd.DataFrame) -> Array:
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


def _along_schedule(asked: Question[Fit], starts: Array) -> Question[Fit]:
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
    moves, corners = moves_and_corners(steps)
    columns = iter(np.split(corners, np.cumsum([design.shape[1] for design in designs]), axis=1))
    fits, cohorts = [], []
    for fit, cohort in zip(asked.fits, asked.cohorts, strict=True):
        own = [next(columns) for _ in cohort.designs]
        fits += [fit] * len(corners)
        cohorts += [Cohort([each[[corner]] for each in own], labels) for corner in range(len(corners))]
    query = replace(asked.query.rows(order[:1]), schedule=Schedule(starts[order], moves, speedups))
    return Question(fits, cohorts, query)


def question(
    models: Sequence[FittedModel], exog: Any, which: str, options: PredictionOptions, cause: Any = None
) -> Question[Fit]:
    """There is a model for each cause of failure, and `cause` is the label of the one whose incidence is wanted."""
    position = position_of_cause(models, which, cause)
    if exog is None:
        options = _of_fitted_rows(models[0], options)
    cohorts, table = _cohorts(models, exog, options)
    labels, given = max(cohorts, key=len).labels, per_row(options.get("given"), table, "given")
    query = Query.read(
        which, options.get("times"), options.get("q"), given, options.get("discount"), options.get("waning")
    )
    if (life_table := options.get("life_table")) is not None:
        if which == "cure":
            raise ValueError("which='cure' is a share of the net survival, so it takes no life_table=. Leave that out.")
        _check_discount(query, life_table)
        query = replace(query, population=models[0].population(life_table, table, query))
    if query.waning is not None:
        others, theirs = _toward(models, exog, table, options)
        models, cohorts = [*models, *others], cohorts + theirs
    elif options.get("toward") is not None:
        raise ValueError("toward= is the hazard that an effect wanes to. Pass waning=(start, end) too.")
    known_from = max(model.fit.diagnosis.known_from for model in models)
    if which != "hazard" and (query.given < known_from).any():
        raise DataError(unknown_before(known_from))
    cohorts = [cohort.spread_over(labels) for cohort in cohorts]
    if options.get("agg_weights") is not None and table is not None:
        weights = numbers(per_row(options["agg_weights"], table, "agg_weights"), "agg_weights")
        cohorts[0] = replace(cohorts[0], weights=weights)
    asked = Question([model.fit for model in models], cohorts, replace(query, cause=position))
    if options.get("schedule") is None:
        return asked
    if exog is None or table is None:
        raise DataError("schedule= makes new rows the steps of one history. Pass those rows as exog.")
    return _along_schedule(asked, _read_starts(options["schedule"], table))


def is_about_anyone(asked: Question[Fit], exog: Any) -> bool:
    """Whether one subject stands for all, in a model without covariates."""
    return exog is None and len(asked) == 1 and not asked.cohorts[0].designs


def _versus(
    asked: Question[Fit], models: Sequence[FittedModel], exog: Any, options: PredictionOptions, cause: Any
) -> Question[Fit]:
    """The other side of a contrast. Beside the fitted rows, a changed copy of their table has their weights."""
    others, rows = _other_side(models, exog, options["versus"], "versus")
    weights, may_be_a_copy = asked.cohorts[0].weights, exog is None and is_table(rows)
    if may_be_a_copy:
        rows, options = models[0].without_dropped(as_frame(rows)), _of_fitted_rows(models[0], options)
    is_weighted = may_be_a_copy and weights is not None and np.ptp(weights) > 0
    if options.get("schedule") is None and (is_weighted or has_values_by_row(options) or not options["average"]):
        table = models[0].fitted_rows if may_be_a_copy else as_frame(exog) if is_table(exog) else None
        rows = in_order_of(table, rows, models[0].fit)
    versus = question(others, rows, asked.query.which, options | {"waning": None, "toward": None}, cause)
    is_copy = is_weighted and len(versus) == len(asked) and versus.labels.isin(asked.labels).all()
    if not is_copy or options.get("agg_weights") is not None:
        return versus
    return replace(versus, cohorts=[replace(each, weights=weights) for each in versus.cohorts])


def _row_by_row(asked: Question[Fit], versus: Question[Fit], are_fitted: bool) -> tuple[Question[Fit], Question[Fit]]:
    """The two sides of a contrast with as many rows. `are_fitted` says that each has its own fit's."""
    if 1 not in (len(asked), len(versus)):
        if are_fitted and not (asked.labels.equals(versus.labels) and have_same_order([asked.fits[0], versus.fits[0]])):
            raise DataError("The two fits have different rows. For a contrast by row, pass the rows as exog.")
        if len(asked) != len(versus):
            raise DataError(f"average=False pairs {len(asked)} rows with {len(versus)}. Pass one, or one for each.")
    labels = max(asked, versus, key=len).labels
    return asked.spread_over(labels), versus.spread_over(labels)


def _is_average(query: Query, options: PredictionOptions) -> bool:
    average: Any = options.get("average")
    if isinstance(average, str) or np.ndim(average):
        raise TypeError("average must be True or False. For an average within each group, pass its rows in turn.")
    if average is None:
        average = options.get("versus") is not None or query.quantity.among_survivors
    if options.get("agg_weights") is not None and not average:
        raise ValueError("agg_weights applies to an average. Pass average=True too.")
    return bool(average)


def _check_are_subjects(sides: Sequence[Sequence[FittedModel]], asked: Question[Fit]) -> None:
    """Before an average over the fitted rows. Where all are alike, it does not matter who counts."""
    for fit in (side[0].fit for side in sides):
        are_unlike = fit.specification.blocks or asked.query.row_keys
        if are_unlike and Subjects(fit.sample).include_registry_counts:
            raise DataError(
                "Some of the fitted rows count the deaths of a period, as a registry's do, and are no subjects. Pass "
                "the patients to average over as exog, or give the other rows no weight in agg_weights."
            )


def _row_labels(labels: pd.Index | None, given: Any) -> pd.Index | None:
    if given is None:
        return labels
    given = pd.Index(given if pd.api.types.is_list_like(given) else [given])
    if len(given) != (rows := 1 if labels is None else len(labels)):
        raise DataError(f"row_labels has {len(given)} labels, and the prediction has {rows} rows. Pass one for each.")
    return given


def estimate(
    models: Sequence[FittedModel], exog: Any, which: str, options: PredictionOptions, cause: Any = None
) -> tuple[Estimate, pd.Index]:
    """What `get_prediction` asks for, not yet computed, and the labels of its flattened values."""
    contrast, versus = options.get("contrast", "difference"), None
    check_choice("contrast", contrast, ("difference", "ratio"))
    asked = question(models, exog, which, options, cause)
    average = _is_average(asked.query, options)
    others = [fitted_models(each) for each in map(options.get, ("versus", "toward")) if isinstance(each, HoldsFits)]
    if options.get("paired") and not others:
        raise ValueError("paired= says whether two fits share their subjects. Pass the other fit as versus=.")
    if average and exog is None and options.get("agg_weights") is None:
        _check_are_subjects([models, *others], asked)
    if options.get("versus") is not None:
        versus = _versus(asked, models, exog, options | {"average": average}, cause)
        if not average:
            asked, versus = _row_by_row(asked, versus, exog is None and isinstance(options["versus"], HoldsFits))
    elif contrast != "difference":
        raise ValueError(f"contrast={contrast!r} compares two sides. Pass the other rows or fit as versus=.")
    paired, interval = shared_subjects([models, *others], options.get("paired")), options.get("interval")
    result = Estimate(asked, average=average, versus=versus, contrast=contrast, paired=paired, interval=interval)
    labels = None if average or is_about_anyone(asked, exog) or options.get("schedule") is not None else asked.labels
    return result, prediction_index(_row_labels(labels, options.get("row_labels")), asked.query)
