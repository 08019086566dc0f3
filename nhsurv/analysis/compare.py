"""`compare`: many families fitted to the same data, ranked, and what they predict together."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from nhsurv import _text
from nhsurv._errors import ConvergenceError, DataError, check_choice, check_count, either, spell_checked, warn
from nhsurv._storage import Stored
from nhsurv._types import Array
from nhsurv.analysis._printable import Printable, Report, estimates_of
from nhsurv.analysis._several_models import Model, fit_all, read_rows
from nhsurv.data.columns import as_frame, snapshot
from nhsurv.estimation.fit import Fit
from nhsurv.families.catalogue import get, names
from nhsurv.families.definition import Family
from nhsurv.families.extensions import CURE
from nhsurv.inference.checks.criteria import CRITERIA, ranking
from nhsurv.inference.checks.same_data import check_same_data, have_same_order
from nhsurv.inference.intervals.averaging import Averaged
from nhsurv.inference.intervals.estimates import Estimate
from nhsurv.inference.parallel import Workers
from nhsurv.inference.permits import LIKELIHOOD
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.reporting.notes import enlarged_into
from nhsurv.results.fitted import prediction_keywords
from nhsurv.results.fitted_model import FittedModel, core_of, fitted_model, fitted_models
from nhsurv.results.keywords import model_options, takes
from nhsurv.results.prediction import Prediction, common_index, prediction_index
from nhsurv.results.questions import PredictionOptions, estimate, has_values_by_row
from nhsurv.storage.tables import restore_table, store_table

_DECIMALS = {"loglik": 2, **dict.fromkeys(CRITERIA, 2), "weight": 3, "ks": 3, "w_star": 3, "a_star": 3}
# The lightest models, with this weight between them, are left out of an average. Each prints as 0.000, and a hopeless
# family's infinite mean would otherwise make every mean infinite.
_NEGLIGIBLE = 5e-4


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printable, Stored):
    """The result of `compare`, or of `from_fits`.

    Attributes
    ----------
    table : DataFrame
        A row for each family, best first: `k`, `loglik`, `aic`, `aicc`, `bic`, `hqic`, the Akaike `weight`, `ks`,
        `w_star`, `a_star`, `status`, and a `note` with the limiting model or the reason for a failure.
    fits : dict
        The fits by family name, in the same order: lifelines fitters, or statsmodels results given a formula or strata.
    dropped : int
        The rows that were left out for missing values.
    """

    _kind = "compare"

    table: pd.DataFrame
    fits: dict[str, Any]
    _criterion: str
    dropped: int = 0
    _data: pd.DataFrame | None = None  # the caller's table, whose columns a plot may name; it is never stored

    @classmethod
    def from_fits(cls, fits: Mapping[str, Any], criterion: str = "aic") -> Comparison:
        """Rank finished fits to the same rows, under names of your choice.

        They may differ in anything else: the host, the family, the formula, the effect, strata, cure or a frailty.

        Examples
        --------
        >>> import nhsurv
        >>> from lifelines.datasets import load_rossi
        >>> options = {"data": load_rossi(), "status": "arrest", "family": "weibull"}
        >>> joint = nhsurv.FamilyModel.from_formula("week ~ fin", **options).fit()
        >>> apart = nhsurv.FamilyModel.from_formula("week ~ 1", strata="fin", **options).fit()
        >>> list(nhsurv.Comparison.from_fits({"joint": joint, "apart": apart}).table.index)
        ['joint', 'apart']
        """
        check_choice("criterion", criterion, CRITERIA)
        if not isinstance(fits, Mapping) or not fits:
            raise TypeError("fits must be a dict of at least one fit by name, such as {'joint': one, 'apart': two}.")
        if any(isinstance(name, tuple) for name in fits):
            raise TypeError("The fits' names label the table's rows. Give each one text or a number, not a tuple.")
        models = {name: fitted_model(fit) for name, fit in fits.items()}
        cores = {name: model.fit for name, model in models.items()}
        for name, core in cores.items():
            LIKELIHOOD.require(core, f"A ranking of {name!r}")
            check_same_data(next(iter(cores.values())), core, in_any_order=True)
        table = ranking(cores, {}, criterion).rename_axis("model")
        data = next((model.source for model in models.values() if model.source is not None), None)
        # Copies, since a lifelines fitter may be fitted again.
        return cls(table, {name: copy(fits[name]) for name in table.index}, criterion, 0, data)

    @property
    def _usable(self) -> list[str]:
        usable = list(self.table.index[self.table["status"].isin(["converged", "limit"])])
        if not usable:
            raise ConvergenceError("No family has a usable fit; see the table. Try families with fewer parameters.")
        return usable

    @property
    def _weights(self) -> pd.Series:
        """Of the models that count in an average, heaviest first."""
        weights = self.table["weight"][self._usable].sort_values(ascending=False, kind="stable")
        weights = weights[weights.to_numpy()[::-1].cumsum()[::-1] >= _NEGLIGIBLE]
        return weights / weights.sum()

    @property
    def best(self) -> Any:
        """The fit that ranks first. A hard-edge artefact never does."""
        return self.fits[self._usable[0]]

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each family and parameter: `estimate`, `se`, and its summary's 95% limits `lower` and `upper`.

        Parameters are on their natural scale. One that is fixed, or that ran off at a limit, has no error.
        """
        return estimates_of(self.fits, self.table.index.name)

    def _estimates(
        self, names: Iterable[str], exog: Any, which: str, options: PredictionOptions
    ) -> tuple[list[Estimate], pd.Index]:
        """The same prediction by each of those fits, and the labels of its values."""
        if any(isinstance(options.get(name), Comparison) for name in ("versus", "toward")):
            raise TypeError("versus and toward take rows or one fit, such as the other comparison's .best.")
        pairs = [estimate(fitted_models(self.fits[name]), exog, which, options) for name in names]
        estimates, index = [each for each, _ in pairs], common_index([index for _, index in pairs])
        order_matters = exog is None and (has_values_by_row(options) or not estimates[0].target.average)
        by_row = [each.target.fits[0] for each in estimates if len(each.target.question) > 1]
        if order_matters and not have_same_order(by_row):
            raise DataError("These fits have their rows in different orders. Pass the rows to predict for.")
        return estimates, index

    @takes(prediction_keywords())
    def get_prediction(
        self, exog: Any = None, which: str = "median", **options: Unpack[PredictionOptions]
    ) -> Prediction:
        """The models' predictions, averaged by the table's `weight`. The arguments are a single fit's.

        A median or quantile is that of the averaged survival curve. The lightest models, whose weights add up to less
        than 0.0005, are left out.

        The interval includes their disagreement: at each limit, the weighted mean of the models' one-sided p-values
        is alpha/2 (Fletcher and Turek 2011).
        """
        weights = self._weights
        estimates, index = self._estimates(weights.index, exog, which, options)
        averaged = Averaged(estimates, weights.to_numpy())
        infinite = np.isinf(averaged.values) & np.isinf(averaged.value)
        unbounded = weights.index[(infinite & ~infinite.all(axis=0)).any(axis=(1, 2))]
        if len(unbounded):
            warn(
                f"The average is infinite wherever the prediction of {', '.join(map(str, unbounded))} is. Ask for a "
                "restricted mean or for survival, or leave those families out."
            )
        return Prediction(averaged, index, 0.05)

    @takes(prediction_keywords(without=("interval",)))
    def predict(self, exog: Any = None, which: str = "median", **options: Unpack[PredictionOptions]) -> pd.DataFrame:
        """Each model's own prediction: a row for each usable model, best first, and a column for each time.

        The arguments are `get_prediction`'s. For several rows of `exog`, the columns are pairs of a row and a time.

        Examples
        --------
        >>> import nhsurv
        >>> ranked = nhsurv.compare(nhsurv.datasets.load_wheaton()["time"], families=["weibull", "lognormal"])
        >>> print(ranked.predict(which="survival", times=[10, 100]).round(3).loc["weibull"].tolist())
        [0.418, 0.001]
        """
        estimates, columns = self._estimates(self._usable, exog, which, options)
        if len(estimates[0].value) == 1:  # one row needs no label
            columns = prediction_index(None, Query.read(which, options["times"], options["q"]))
        return pd.DataFrame([each.value.ravel() for each in estimates], self.table.loc[self._usable].index, columns)

    @spell_checked
    def plot(
        self,
        top: int = 3,
        which: str = "survival",
        *,
        by: Any = None,
        times: Any = None,
        life_table: Any = None,
        ax: Any = None,
    ) -> Any:
        """The leaders' ``"survival"``, ``"cdf"``, ``"density"``, ``"hazard"`` or ``"cumhazard"`` over the data.

        `by` is a column or its name. Each of its groups gets a panel, and the panels are returned as an array, unless
        `ax` is one set of axes for them all. `times` is an array, or one number for the horizon.
        With `life_table`, an excess-hazard model's curves are all-cause.
        """
        from nhsurv.plots.analyses import draw_leaders

        check_count("top", top)
        scores, criterion = self.table[self._criterion], self._criterion.upper()
        leaders = {f"{name} ({criterion} {scores[name]:.1f})": self.fits[name] for name in self._usable[:top]}
        with_data = {label: (fit, self._data_for(fitted_model(fit), by)) for label, fit in leaders.items()}
        return draw_leaders(with_data, which, ax, by, times, life_table)

    def _data_for(self, model: FittedModel, by: Any) -> pd.DataFrame | None:
        """The table in which a plot finds a fit's columns: None for the fit's own, or else one that the fits share."""
        lacks_column = isinstance(by, str) and by not in model.fitted_rows
        if model.source is not None and not lacks_column:
            return None
        if self._data is not None or not lacks_column:
            return self._data
        tables = (fitted_model(fit).fitted_rows for fit in self.fits.values())
        return next((table for table in tables if by in table), None)

    @spell_checked
    def to_latex(self, *, estimates: bool = False, caption: str | None = None, label: str | None = None) -> str:
        """The ranking, or else the `estimates`, as a LaTeX ``table`` that needs no package. `caption` is plain text."""
        report = self._report()
        if estimates:
            table = estimates_of(self.fits, self.table.index.name, to_print=True)
            report = Report("Estimates, with standard errors and 95% confidence limits", table, report.notes)
        return report.to_latex(caption=caption, label=label)

    def _notes(self) -> list[str]:
        status, remarks, notes = self.table["status"], self.table["note"], []
        specifications = {name: core_of(fit).specification for name, fit in self.fits.items()}
        if self.dropped:
            notes.append(f"Rows dropped for missing values: {self.dropped}.")
        limits = remarks[(status == "limit") & (remarks != "")]
        if len(limits):
            notes.append(f"Limits: {'; '.join(f'{name} -> {model}' for name, model in limits.items())}.")
        if (status == "edge").any():
            notes.append("An edge is an artefact of the likelihood, so it ranks last whatever its criteria.")
        notes += [f"{name} failed: {reason}" for name, reason in remarks[status == "failed"].items()]
        enlarged = [f"{name} is {law}" for name, each in specifications.items() if (law := enlarged_into(each))]
        if enlarged:
            notes.append(f"With its intercept on the hazard, {'; '.join(enlarged)}.")
        by_unit = [name for name, each in specifications.items() if each.family.depends_on_unit]
        if by_unit:
            notes.append(f"These fits depend on the unit of time: {', '.join(map(str, by_unit))}.")
        if any(each.excess for each in specifications.values()):
            notes.append(
                "These are excess-hazard models. Each log-likelihood leaves out the population's constant term."
            )
        return notes

    def _report(self) -> Report:
        shown = self.table.drop(columns="note").dropna(axis="columns", how="all").rename_axis(None)
        for name in shown.columns.intersection(list(_DECIMALS)):
            shown[name] = ["" if np.isnan(value) else f"{value:.{_DECIMALS[name]}f}" for value in shown[name]]
        core = core_of(next(iter(self.fits.values())))
        kind = "Families" if self.table.index.name == "family" else "Models"
        subjects = f"{_text.count(core.size)} subjects, {_text.count(core.events)} events"
        return Report(f"{kind} ranked by {self._criterion.upper()} ({subjects})", shown, self._notes())


def store(result: Comparison) -> dict[str, Any]:
    table = store_table(result.table)
    return {"table": table, "fits": result.fits, "criterion": result._criterion, "dropped": result.dropped}


def restore(state: dict[str, Any]) -> Comparison:
    return Comparison(restore_table(state["table"]), state["fits"], state["criterion"], state["dropped"])


def weighted_models(fit: Any) -> tuple[dict[Any, tuple[FittedModel, ...]], Array]:
    """A comparison's models by name, with their weights; or else one, named None. Each has a fit for each cause."""
    if not isinstance(fit, Comparison):
        return {None: fitted_models(fit)}, np.ones(1)
    return {name: fitted_models(fit.fits[name]) for name in fit._weights.index}, fit._weights.to_numpy()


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
    recurrent: bool | None = None,
    effect: str | None = None,
    param_formulas: Mapping[str, Any] | None = None,
    fixed: Mapping[str, float] | None = None,
    cure: str | Sequence[str | None] | None = None,
    missing: str | None = None,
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
        A regression: ``"time ~ x"``, or the covariates alone beside `durations`. Rows with a missing covariate are
        dropped and counted.
    entry, upper, weights, offset, background, right_truncation, subject, strata, frailty, recurrent, effect
        As in `FamilyModel`. `weights`, or `freq_weights`, are counts; sampling weights are refused.
    param_formulas, fixed : dict, optional
        As in `FamilyModel`. A family that lacks a parameter named there is listed as failed.
    cure : str or list, optional
        ``"mixture"`` or ``"nonmixture"``. A list such as ``[None, "mixture"]`` fits each family in each way, in rows
        named ``"nh"`` and ``"nh (mixture)"``.
    missing : str, optional
        ``"drop"`` leaves out the rows with a blank outcome too, which are otherwise refused.
    criterion : str
        What to rank by: ``"aic"``, ``"aicc"``, ``"bic"`` or ``"hqic"``.
    n_jobs, progress
        As in `bootstrap`.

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
    options = {"effect": effect, "param_formulas": param_formulas, "fixed": fixed, "cure": cure, "recurrent": recurrent}
    variants, chosen = _variants(options), _chosen(families)
    rows = read_rows(durations, either("events", events, "status", status), formula, locals())

    models: dict[str, Model] = {}
    results: dict[str, Fit | ValueError] = {}
    sizes = {}
    for suffix, variant in variants.items():
        for family in chosen:
            name = family.name + suffix
            try:
                models[name] = rows.model(family, variant)
                sizes[name] = len(models[name].specification.layout.free)
            except ValueError as error:
                results[name], sizes[name] = error, len(family.parameter_names)
    results.update(zip(models, fit_all(list(models.values()), Workers(n_jobs, progress), "Comparison"), strict=True))
    errors = [result for result in results.values() if isinstance(result, Exception)]
    if errors and not any(result.events for result in results.values() if isinstance(result, Fit)):
        raise errors[0]  # the fault is the data's, not a family's
    table = ranking(results, sizes, criterion)
    fits = {name: models[name].present(fit) for name in table.index if isinstance(fit := results[name], Fit)}
    dropped = next(iter(models.values())).dropped
    return Comparison(table, fits, criterion, dropped, None if data is None else snapshot(as_frame(data)))
