"""`competing_risks`: a hazard for each cause of failure, and what they predict together."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from nhsurv import _text
from nhsurv._errors import ConvergenceError, DataError, spell_checked
from nhsurv._storage import Stored
from nhsurv._types import Array
from nhsurv.analysis._cause_column import statuses_by_cause
from nhsurv.analysis._printable import Printable, Report, estimates_of
from nhsurv.analysis._several_models import Model, fit_all, read_rows
from nhsurv.data.columns import as_frame, listed, snapshot
from nhsurv.data.rows.sample import EXACT
from nhsurv.estimation.fit import Fit
from nhsurv.families.catalogue import get
from nhsurv.inference.intervals.parameters import ParameterIntervals
from nhsurv.inference.parallel import Workers
from nhsurv.inference.permits import PREDICTION
from nhsurv.inference.reporting.notes import notes
from nhsurv.results.fitted import prediction_keywords
from nhsurv.results.fitted_model import FittedModel, HoldsFits, core_of, fitted_model
from nhsurv.results.keywords import keywords, takes
from nhsurv.results.prediction import Prediction
from nhsurv.results.questions import PredictionOptions, estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class CompetingRisks(Printable, HoldsFits, Stored):
    """The result of `competing_risks`.

    Attributes
    ----------
    fits : dict
        By cause, the fit of its cause-specific hazard: statsmodels results, or without a formula a lifelines fitter.
        Its own survival curve ignores the other causes, so it gives no real chance.
    dropped : int
        The rows that were left out for missing values.
    """

    _kind = "competing_risks"

    fits: dict[Any, Any]
    dropped: int = 0
    _data: pd.DataFrame | None = None  # the caller's table, whose columns a plot may name; it is never stored

    @property
    def _models(self) -> tuple[FittedModel, ...]:
        models = (replace(fitted_model(fit), cause=cause) for cause, fit in self.fits.items())
        return tuple(each if each.source is not None else replace(each, source=self._data) for each in models)

    @property
    def _cores(self) -> dict[Any, Fit]:
        return {cause: core_of(fit) for cause, fit in self.fits.items()}

    @property
    def llf(self) -> float:
        """The log-likelihood, which is the sum of the causes'. lifelines' `log_likelihood_` is the same."""
        return sum(core.log_likelihood for core in self._cores.values())

    @property
    def aic(self) -> float:
        """Also `AIC_`."""
        return sum(core.aic for core in self._cores.values())

    @property
    def bic(self) -> float:
        """Also `BIC_`."""
        return sum(core.bic for core in self._cores.values())

    log_likelihood_, AIC_, BIC_ = llf, aic, bic

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each cause and parameter, with the columns of `Comparison.estimates`."""
        return estimates_of(self.fits, "cause")

    @takes(prediction_keywords(without=("group", "life_table")))
    def get_prediction(
        self, exog: Any = None, which: str = "incidence", *, cause: Any = None, **options: Unpack[PredictionOptions]
    ) -> Prediction:
        """Predictions with intervals that include the uncertainty of every cause.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows. By default the rows that were fitted, or a single one for a model without covariates.
        which : str
            ``"incidence"``, the chance of having failed from `cause` by the `times`. Or any quantity of a single fit,
            such as ``"survival"``, ``"quantile"``, ``"mean"`` or ``"hazard"``, for the time to the first failure.
        cause : label
            One of the keys of `fits`.
        times, q, given, offset, average, agg_weights, contrast, paired, interval, discount, waning
            As for a single fit, and so are `transform` and `row_labels`.
        versus, toward : DataFrame or CompetingRisks, optional
            Other rows, or other competing risks.
        """
        for model in self._models:
            PREDICTION.require(model.fit, f"A prediction that involves cause {model.cause!r}")
        return Prediction(*estimate(self._models, exog, which, options, cause), 0.05)

    @spell_checked
    def plot(
        self,
        *,
        by: Any = None,
        times: Any = None,
        alpha: float | None = 0.05,
        interval: str | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Each cause's cumulative incidence, averaged over the subjects, over the Aalen-Johansen estimate.

        `by` is a column or its name, whose groups are drawn apart. `times` is an array, or one number for the horizon.
        ``alpha=None`` leaves out the bands.
        """
        from nhsurv.plots.analyses import draw_incidence

        return draw_incidence(self, by, times, alpha, interval, ax)

    def _notes(self, alpha: float) -> list[str]:
        """A note that holds for several causes is given once."""
        causes_of: dict[str, list[str]] = {}
        for cause, core in self._cores.items():
            for note in notes(ParameterIntervals(core), alpha):
                causes_of.setdefault(note, []).append(str(cause))
        shared = [note for note, causes in causes_of.items() if len(causes) == len(self.fits)]
        own = [f"Cause {', '.join(causes)}: {note}" for note, causes in causes_of.items() if note not in shared]
        dropped = [f"Rows dropped for missing values: {self.dropped}."] if self.dropped else []
        meaning = "Each fit describes one cause as if it acted alone. For its real chance, use get_prediction."
        return [*dropped, meaning, *shared, *own]

    def _report(self, alpha: float = 0.05) -> Report:
        heads = {end: f"{end} {_text.level(alpha)}" for end in ("lower", "upper")}
        table = estimates_of(self.fits, "cause", alpha, to_print=True).rename(columns=heads)
        causes = "; ".join(
            f"{cause}: {core.specification.family.name}, {_text.count(core.events)} events"
            for cause, core in self._cores.items()
        )
        subjects = _text.count(next(iter(self._cores.values())).size)
        facts = f"Cause {causes}. Log-likelihood {self.llf:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}."
        return Report(f"Competing risks among {subjects} subjects", table, [facts, *self._notes(alpha)])

    def summary(self, alpha: float = 0.05) -> Printable:
        """The `estimates` of every cause with their notes, to print. Each of the `fits` has a fuller one."""
        return self._report(alpha)

    def print_summary(self, alpha: float = 0.05) -> None:
        """lifelines' word for printing the `summary`."""
        print(self.summary(alpha))


def store(result: CompetingRisks) -> dict[str, Any]:
    return {"fits": result.fits, "dropped": result.dropped}


def restore(state: dict[str, Any]) -> CompetingRisks:
    return CompetingRisks(state["fits"], state["dropped"])


_BY_CAUSE = ("family", "effect", "param_formulas", "fixed", "cure")  # the options that may differ among the causes
_NOT_APART = "the likelihood then does not split into one for each cause"
# The options of a fit that cannot be passed on, and why.
_REFUSED = {
    "upper": f"where an event is known only to an interval, {_NOT_APART}",
    "right_truncation": f"the chance of being seen depends on every cause, and {_NOT_APART}",
    "background": "a population's hazard is for deaths whose cause is not known",
    "recurrent": "the first failure ends a subject's follow-up",
    "sample_weights": "the causes' errors would be correlated, and the intervals take them as independent",
    "status": "cause= and censored= say how each row ended",
}


def _ended_rows(models: Sequence[Model]) -> Array:
    """The rows that end in a failure from any cause, which must be their subjects' last."""
    sample = models[0].sample
    ended = np.any([model.sample.kind == EXACT for model in models], axis=0)
    if (is_early := ended & ~sample.last_spells & (sample.counts > 0)).any():
        raise DataError(
            f"In {np.count_nonzero(is_early)} rows a subject fails and is then followed further, but the first failure "
            "ends the follow-up. Give the cause in each subject's last spell only, and mark the others as censored."
        )
    return ended


def _by_cause(keyword: str, value: Any, causes: list[Any]) -> Mapping[Any, Any]:
    """An option by cause, from one value or a dict by cause. `fixed` is a dict even as one value."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(causes, value)
    if keyword in ("fixed", "param_formulas") and not any(isinstance(each, Mapping) for each in value.values()):
        return dict.fromkeys(causes, value)
    for cause in value:
        if cause not in causes:
            raise DataError(
                f"{keyword} names the cause {cause!r}, which has no events. The causes are {listed(causes)}."
            )
    return value


@contextlib.contextmanager
def _naming(cause: Any) -> Iterator[None]:
    """Say which cause an error is about."""
    try:
        yield
    except ValueError as error:
        kind = next(each for each in (DataError, ConvergenceError, ValueError) if isinstance(error, each))
        raise kind(f"Cause {cause!r}: {error}") from error


def _check_enough_events(model: Model) -> None:
    events, needed = model.sample.events, len(model.specification.layout.free)
    if events < max(needed, 1):
        raise DataError(
            f"There are too few events ({_text.count(events)}) for the {needed} parameters of its model. Merge it with "
            "another cause, or give it a simpler one, as with family={cause: 'exponential', ...} or fixed=."
        )


@takes(keywords(_REFUSED))
def competing_risks(
    formula: Any,
    data: Any = None,
    cause: Any = "cause",
    family: Any = "nh",
    *,
    censored: Any = 0,
    entry: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    subject: Any = None,
    strata: Any = None,
    frailty: Any = None,
    effect: Any = None,
    param_formulas: Mapping[Any, Any] | None = None,
    fixed: Mapping[Any, Any] | None = None,
    cure: Any = None,
    missing: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    recurrent: bool | None = None,
    **refused: None,
) -> CompetingRisks:
    """Fit a family to the hazard of each cause of failure, or failure mode.

    The chance of having failed from cause k by time t is its cumulative incidence, the integral of hₖ·S from 0 to t,
    where S = exp(−ΣH) is the chance of no failure (Prentice et al. 1978). It does not assume independent causes.

    Parameters
    ----------
    formula : str or array
        Such as ``"time ~ x"``, which gives statsmodels results. The times alone, as an array or the name of a column,
        give lifelines fitters.
    data : DataFrame, optional
        Rows with a missing covariate are dropped from a regression, and counted.
    cause : column name or array
        How each row ended, in numbers or words.
    family : str, Family or dict
        One family for all the causes, or a dict with one for each.
    censored : label or list
        The value of `cause` in a censored row, or several. None if that is left blank, and [] if every row failed.
    entry, weights, offset, subject, strata, frailty
        As in `FamilyModel`. `weights`, or `freq_weights`, are counts. The causes' frailties are independent.
    effect, param_formulas, fixed, cure
        As in `FamilyModel`: one value for all the causes, or a dict by cause, as in ``fixed={2: {"alpha": 1}}``.
    recurrent : bool, optional
        Only False, which says that the late rows of a frailty group are different subjects.
    missing, n_jobs, progress
        As in `compare`.
    upper, right_truncation, background, sample_weights, status
        Refused, with the reason.

    Examples
    --------
    >>> import nhsurv
    >>> modes = ["wear", "shock", "wear", "running"]
    >>> risks = nhsurv.competing_risks([1, 2, 3, 4], cause=modes, family="exponential", censored="running")
    >>> print(risks.get_prediction(cause="wear", times=float("inf")).predicted.round(3))
    [0.667]
    """
    arguments = {**locals(), **refused, "recurrent": recurrent or None}
    for keyword in (keyword for keyword in _REFUSED if arguments[keyword] is not None):
        raise DataError(f"competing_risks cannot be combined with {keyword}: {_REFUSED[keyword]}.")
    if isinstance(data, list | tuple) or (np.ndim(data) == 1 and not getattr(data.dtype, "names", None)):
        raise TypeError("data is a table. Pass the causes by name, as in competing_risks(times, cause=codes).")
    table = None if data is None else snapshot(as_frame(data))
    statuses = statuses_by_cause(cause, censored, table, missing)
    times, formula = (None, formula) if isinstance(formula, str) and "~" in formula else (formula, None)
    causes = list(statuses)
    by_cause = {name: _by_cause(name, arguments[name], causes) for name in _BY_CAUSE}

    models = []
    for name, status in statuses.items():
        options: dict[str, Any] = {keyword: values.get(name) for keyword, values in by_cause.items()}
        own_family = options.pop("family")
        if own_family is None:
            raise ValueError(f"family has no entry for the cause {name!r}. Give one for each of {listed(causes)}.")
        rows = read_rows(times, status, formula, arguments | options | {"data": table})
        with _naming(name):
            models.append(rows.model(get(own_family), options | {"recurrent": recurrent}))
            _check_enough_events(models[-1])
    if any((model.kept != models[0].kept).any() for model in models):
        raise DataError("A covariate in one cause's param_formulas has missing values. Drop those rows for all causes.")

    ended, fits = _ended_rows(models), {}
    results = fit_all(models, Workers(n_jobs, progress), "Causes")
    for name, model, fit in zip(causes, models, results, strict=True):
        with _naming(name):
            if isinstance(fit, Exception):
                raise fit
        fit.warn(f"Cause {name!r}: ")
        gone = ended if fit.sample.gone is None else ended | fit.sample.gone
        fits[name] = model.present(replace(fit, data=replace(fit.sample, gone=gone), is_one_cause=True))
    return CompetingRisks(fits, models[0].dropped, table)
