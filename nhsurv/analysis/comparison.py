"""Fit many families to the same data and rank them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from nhsurv._errors import DataError, check_choice, spell_checked
from nhsurv.analysis._models import Model, either, fit_all, read_rows
from nhsurv.analysis.ranking import Comparison as Comparison
from nhsurv.data.columns import as_frame
from nhsurv.estimation.fit import Fit
from nhsurv.families.catalogue import get, names
from nhsurv.families.definition import Family
from nhsurv.families.extensions import CURE
from nhsurv.hosts.keywords import model_options
from nhsurv.inference.criteria import CRITERIA, ranking
from nhsurv.inference.parallel import Workers


def _chosen(families: Iterable[str | Family] | None) -> list[Family]:
    if families is None:
        families = names()
    elif isinstance(families, str | Family):
        families = [families]
    chosen = list(dict.fromkeys(map(get, families)))
    if not chosen or len({family.name for family in chosen}) < len(chosen):
        raise ValueError("families must list at least one family, and no two with the same name.")
    return chosen


def _without_cure(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of the plain family, beside cure models that hold or regress their share."""
    formulas, fixed = options["param_formulas"] or {}, options["fixed"] or {}
    others = {name: each for name, each in formulas.items() if str(name).removesuffix("_") != CURE}
    # Without a formula for the share, a name such as cure_type is an ordinary covariate's.
    of_cure = f"{CURE}_.*|{CURE}" if len(others) < len(formulas) else f"{CURE}_?"
    held = {name: value for name, value in fixed.items() if not re.fullmatch(of_cure, str(name))}
    return {**options, "cure": None, "param_formulas": others, "fixed": held}


def _variants(options: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The options of each cure model that is asked for, by the suffix of its rows' names. The plain one is last."""
    wanted = options["cure"]
    cures = list(dict.fromkeys(wanted)) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    if not cures:
        raise ValueError("cure must list at least one model, as in [None, 'mixture'].")
    for cure in cures:
        model_options({**options, "cure": cure})  # a misspelt option is an error, and no family's failure
    if len(cures) == 1:
        return {"": {**options, "cure": cures[0]}}
    variants = {f" ({cure})": {**options, "cure": cure} for cure in cures if cure is not None}
    return variants | {"": _without_cure(options)} if None in cures else variants


@spell_checked
def compare(
    durations: Any = None,
    events: Any = None,
    families: Iterable[str | Family] | None = None,
    *,
    formula: str | None = None,
    data: Any = None,
    status: Any = None,
    entry: Any = None,
    upper: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    sample_weights: None = None,
    offset: Any = None,
    background: Any = None,
    right_truncation: Any = None,
    subject: Any = None,
    strata: Any = None,
    frailty: Any = None,
    recurrent: bool = False,
    effect: str = "scale",
    param_formulas: Mapping[str, Any] | None = None,
    fixed: Mapping[str, float] | None = None,
    cure: str | Sequence[str | None] | None = None,
    criterion: str = "aic",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Fit several families to the same data and rank them.

    Parameters
    ----------
    durations, events : array or column name
        The times, and 1 for an event or 0 for a right-censored row. `status` is statsmodels' word for `events`.
    families : list of str or Family, optional
        By default all the built-in ones.
    formula, data : str and DataFrame, optional
        A regression: ``"time ~ x"``, or the covariates alone beside `durations`. Rows with a missing value are dropped
        and counted.
    entry, upper, weights, offset, background, right_truncation, subject, strata, frailty, recurrent, effect
        As in `FamilyModel`. `weights`, or `freq_weights`, are counts; sampling weights are refused.
    param_formulas, fixed : dict, optional
        As in `FamilyModel`. A family that lacks a parameter named there is listed as failed.
    cure : str or list, optional
        ``"mixture"`` or ``"nonmixture"``. A list such as ``[None, "mixture"]`` fits each family in each way, in rows
        named ``"nh"`` and ``"nh (mixture)"``.
    criterion : str
        What to rank by: ``"aic"``, ``"aicc"``, ``"bic"`` or ``"hqic"``.
    n_jobs : int, optional
        joblib's number of workers.
    progress : bool, optional
        Show a progress bar. By default one appears after three seconds.

    Examples
    --------
    >>> import nhsurv
    >>> ranked = nhsurv.compare(nhsurv.datasets.load_aarset()["time"], families=["weibull", "nhl", "wnh"])
    >>> list(ranked.table.index)
    ['wnh', 'nhl', 'weibull']
    """
    check_choice("criterion", criterion, CRITERIA)
    if sample_weights is not None:
        raise DataError("A ranking is not valid with sampling weights, because their weighted sum is no likelihood.")
    columns = {
        "time": durations,
        "status": either("events", events, "status", status),
        "weights": either("weights", weights, "freq_weights", freq_weights),
        "entry": entry,
        "upper": upper,
        "offset": offset,
        "background": background,
        "right_truncation": right_truncation,
        "subject": subject,
        "strata": strata,
        "frailty": frailty,
    }
    options = {"effect": effect, "param_formulas": param_formulas, "fixed": fixed, "cure": cure, "recurrent": recurrent}
    variants, chosen = _variants(options), _chosen(families)
    rows = read_rows(columns, formula, data, options)

    models: dict[str, Model] = {}
    results: dict[str, Fit | ValueError] = {}
    sizes = {}
    for suffix, variant in variants.items():
        for family in chosen:
            name = family.name + suffix
            try:
                models[name] = rows.model(family, variant)
                sizes[name] = len(models[name].specification.free)
            except ValueError as error:
                results[name], sizes[name] = error, len(family.parameter_names)
    results.update(zip(models, fit_all(list(models.values()), Workers(n_jobs, progress), "Comparison"), strict=True))
    errors = [result for result in results.values() if isinstance(result, Exception)]
    if len(errors) == len(results):
        raise errors[0]  # the fault is the data's, not a family's
    table = ranking(results, sizes, criterion)
    fits = {name: models[name].present(fit) for name in table.index if isinstance(fit := results[name], Fit)}
    dropped = int((~next(iter(models.values())).kept).sum())
    return Comparison(table, fits, criterion, dropped, None if data is None else as_frame(data).copy(deep=False))
