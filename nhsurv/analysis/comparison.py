"""Fit many families to the same data and rank them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nhsurv import _text
from nhsurv._errors import ConvergenceError, DataError, check_choice, check_count, spell_checked
from nhsurv.analysis.tables import Printable
from nhsurv.data.columns import aligned, as_frame, check_lengths, column_of
from nhsurv.data.formula import quoted
from nhsurv.data.observations import Observations
from nhsurv.data.sample import Sample
from nhsurv.estimation.estimate import estimate_many
from nhsurv.estimation.fit import Fit, core_of
from nhsurv.families.catalogue import definition_of, get, names
from nhsurv.families.definition import Family
from nhsurv.inference.criteria import CRITERIA, ranking
from nhsurv.inference.parallel import Workers
from nhsurv.model.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A family's model and rows, and how to present its fit in a host.
_Candidate = tuple[Specification, Sample, Callable[[Fit], Any]]
_DECIMALS = {"loglik": 2, **dict.fromkeys(CRITERIA, 2), "weight": 3, "ks": 3, "w_star": 3, "a_star": 3}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printable):
    """The result of `compare`.

    Attributes
    ----------
    table : DataFrame
        A row for each family, best first: `k`, `loglik`, `aic`, `aicc`, `bic`, `hqic`, the Akaike `weight`, `ks`,
        `w_star`, `a_star`, `status`, and a `note` with the limiting model or the reason for a failure.
    fits : dict
        The fits by family name, in the same order: lifelines fitters, or statsmodels results given a formula.
    """

    table: pd.DataFrame
    fits: dict[str, Any]
    _criterion: str

    @property
    def _usable(self) -> list[str]:
        usable = list(self.table.index[self.table["status"].isin(["converged", "limit"])])
        if not usable:
            raise ConvergenceError("No family has a usable fit; see the table. Try families with fewer parameters.")
        return usable

    @property
    def best(self) -> Any:
        """The fit that ranks first. A hard-edge artefact never does."""
        return self.fits[self._usable[0]]

    @spell_checked
    def plot(self, top: int = 3, which: str = "survival", *, ax: Axes | None = None) -> Axes:
        """The leaders' ``"survival"`` or ``"density"`` over the data, or their ``"hazard"``."""
        from nhsurv.plots.results import draw_leaders

        check_count("top", top)
        scores = self.table[self._criterion]
        leaders = {
            f"{name} ({self._criterion.upper()} {scores[name]:.1f})": core_of(self.fits[name])
            for name in self._usable[:top]
        }
        return draw_leaders(leaders, which, ax)

    def _report(self) -> tuple[str, pd.DataFrame, list[str]]:
        table, core = self.table, core_of(next(iter(self.fits.values())))
        shown = table.drop(columns="note").dropna(axis="columns", how="all").rename_axis(None)
        for name in shown.columns.intersection(list(_DECIMALS)):
            shown[name] = ["" if np.isnan(value) else f"{value:.{_DECIMALS[name]}f}" for value in shown[name]]
        limits = table[(table["status"] == "limit") & (table["note"] != "")]["note"]
        notes = [f"Limits: {'; '.join(f'{name} -> {model}' for name, model in limits.items())}."] if len(limits) else []
        if (table["status"] == "edge").any():
            notes.append("An edge is an artefact of the likelihood, so it ranks last whatever its criteria.")
        notes += [f"{name} failed: {reason}" for name, reason in table[table["status"] == "failed"]["note"].items()]
        by_unit = [name for name, fit in self.fits.items() if not core_of(fit).specification.family.is_scale_family]
        if by_unit:
            notes.append(f"These fits depend on the unit of time: {', '.join(by_unit)}.")
        subjects = f"{_text.count(core.size)} subjects, {_text.count(core.events)} events"
        return f"Families ranked by {self._criterion.upper()} ({subjects})", shown, notes


def _univariate(columns: Mapping[str, Any], data: Any) -> Callable[[Family], _Candidate]:
    from nhsurv.hosts.lifelines.named import fitter_around

    if data is not None:
        table = as_frame(data)
        columns = {
            role: column_of(table, value) if isinstance(value, str) else value for role, value in columns.items()
        }
    observations = Observations.read(columns, {"time": "durations", "status": "events"})
    sample = observations.sample()
    return lambda family: (
        Specification(definition_of(family)),
        sample,
        lambda fit: fitter_around(fit, observations.labels),
    )


def _regression(
    columns: Mapping[str, Any], formula: str, data: Any, options: Mapping[str, Any]
) -> Callable[[Family], _Candidate]:
    from nhsurv.hosts.statsmodels.named import model_class
    from nhsurv.hosts.statsmodels.results import FamilyResults

    table, durations = as_frame(data), columns["time"]
    left, _, right = formula.rpartition("~")
    if not left.strip():
        if durations is None:
            raise TypeError("Pass durations, or put the time on the formula's left side, as in 'time ~ x'.")
        if not isinstance(durations, str):
            values = aligned({"data": table, "durations": durations})[0]["durations"]
            check_lengths({"data": table, "durations": values})
            durations = "durations" + "_" * sum(str(name).startswith("durations") for name in table.columns)
            table = table.assign(**{durations: np.ravel(values)})
        formula = f"{quoted(durations)} ~ {right}"
    elif (
        durations is not None
        and (durations if isinstance(durations, str) else getattr(durations, "name", None)) != left.strip()
    ):
        raise TypeError("The formula has a time on its left side, so durations repeats it. Give it in one place.")
    keywords = {
        "freq_weights" if role == "weights" else role: value for role, value in columns.items() if role != "time"
    }

    def prepare(family: Family) -> _Candidate:
        model = model_class(family).from_formula(formula, table, family=family, **keywords, **options)
        return model._specification, model._sample, lambda fit: FamilyResults(model, fit)

    return prepare


def _either(name: str, value: Any, alias: str, other: Any) -> Any:
    if value is not None and other is not None:
        raise TypeError(f"{name} and {alias} mean the same. Give one of them.")
    return other if value is None else value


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
    effect: str = "scale",
    param_formulas: Mapping[str, Any] | None = None,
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
        A regression: ``"time ~ x"``, or the covariates alone beside `durations`.
    entry, upper, weights, offset, effect, param_formulas
        As in `FamilyModel`. `weights`, or `freq_weights`, are counts; sampling weights are refused.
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
    wanted = names() if families is None else [families] if isinstance(families, str | Family) else families
    chosen = list(dict.fromkeys(map(get, wanted)))
    if not chosen or len({family.name for family in chosen}) < len(chosen):
        raise ValueError("families must list at least one family, and no two with the same name.")
    columns = {
        "time": durations,
        "status": _either("events", events, "status", status),
        "entry": entry,
        "upper": upper,
        "weights": _either("weights", weights, "freq_weights", freq_weights),
    }
    if formula is not None:
        prepare = _regression(
            columns, formula, data, {"offset": offset, "effect": effect, "param_formulas": param_formulas}
        )
    elif offset is not None or param_formulas is not None or effect != "scale":
        raise TypeError("offset, effect and param_formulas belong to a regression. Pass formula= and data= too.")
    else:
        prepare = _univariate(columns, data)

    results: dict[str, Fit | Exception] = {}
    candidates = {}
    for family in chosen:
        try:
            candidates[family.name] = prepare(family)
        except ValueError as error:
            results[family.name] = error
    tasks = [(specification, [sample]) for specification, sample, _ in candidates.values()]
    fitted = Workers(n_jobs, progress).map(estimate_many, tasks, [1] * len(tasks), "Comparison")
    results |= {name: result for name, (result,) in zip(candidates, fitted, strict=True)}
    errors = [result for result in results.values() if isinstance(result, Exception)]
    if len(errors) == len(results):
        raise errors[0]  # the fault is the data's, not a family's
    sizes = {
        family.name: len(candidates[family.name][0].free if family.name in candidates else family.parameter_names)
        for family in chosen
    }
    table = ranking(results, sizes, criterion)
    fits = {name: candidates[name][2](fit) for name in table.index if isinstance(fit := results[name], Fit)}
    return Comparison(table, fits, criterion)
