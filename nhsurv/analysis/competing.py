"""Fits to causes that compete, and what they predict together."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nhsurv import _text
from nhsurv._errors import check_choice, spell_checked
from nhsurv._storage import reduce_to
from nhsurv._types import Array
from nhsurv.analysis._cause_column import CENSORED
from nhsurv.analysis._keywords import prediction_keywords
from nhsurv.analysis.tables import Printable, Report, estimates_of
from nhsurv.data.sample import EXACT
from nhsurv.estimation.fit import Fit, core_of
from nhsurv.hosts.fitted import Fitted
from nhsurv.hosts.keywords import takes
from nhsurv.hosts.prediction import Prediction, prediction_index
from nhsurv.inference.estimates import Estimate, prediction
from nhsurv.inference.incidence import Competing
from nhsurv.inference.notes import notes
from nhsurv.inference.predictions import ANYONE, Subjects
from nhsurv.inference.refusals import refuse_edge

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUANTITIES = {"incidence": "cdf", "survival": "survival"}  # → the prediction whose range and scale it shares


def _among(fit: Fit, rows: Array) -> Subjects:
    """The fitted rows at those positions."""
    if not fit.specification.blocks:
        return ANYONE
    return Subjects([design[rows] for design in fit.sample.designs], pd.Index(rows), fit.sample.counts[rows])


@dataclass(frozen=True, eq=False, repr=False)
class _Summary(Printable):
    report: Report

    def _report(self) -> Report:
        return self.report

    def as_latex(self) -> str:
        """statsmodels' word for `to_latex`."""
        return self.to_latex()


@dataclass(frozen=True, eq=False, repr=False)
class CompetingRisks(Printable):
    """The result of `competing_risks`.

    Attributes
    ----------
    fits : dict
        By cause, the fit of its cause-specific hazard: statsmodels results, or without a formula a lifelines fitter.
        Its own survival curve ignores the other causes, so it gives no real chance.
    dropped : int
        The rows that were left out for missing values.
    """

    fits: dict[Any, Any]
    dropped: int = 0
    _data: pd.DataFrame | None = None  # the caller's table, whose columns a plot may name; it is never stored

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_to("competing_risks", {"fits": self.fits, "dropped": self.dropped})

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

    def _position(self, which: str, cause: Any) -> int | None:
        check_choice("prediction of competing risks", which, _QUANTITIES)
        causes = list(self.fits)
        if which == "survival":
            if cause is not None:
                raise ValueError("which='survival' is free of every cause, so it takes no cause=.")
            return None
        if cause is None:
            raise ValueError(f"which='incidence' needs cause=, one of {', '.join(map(repr, causes))}.")
        if np.ndim(cause) or cause not in causes:
            raise ValueError(f"Unknown cause {cause!r}. The causes are {', '.join(map(repr, causes))}.")
        return causes.index(cause)

    def _side(self, exog: Any, which: str, cause: Any, **options: Any) -> tuple[Any, Any, Competing]:
        """The causes' fits, the subjects as each of them sees them, and the quantity."""
        position = self._position(which, cause)
        for name, core in self._cores.items():
            refuse_edge(core, f"A prediction that involves cause {name!r}")
        read = [fit._read(exog, _QUANTITIES[which], **options) for fit in self.fits.values()]
        cores, subjects, quantities = zip(*read, strict=True)
        return cores, subjects, Competing(**vars(quantities[0]), cause=position)

    @takes(prediction_keywords(without=("q", "group", "life_table")))
    def get_prediction(
        self, exog: Any = None, which: str = "incidence", *, cause: Any = None, **options: Any
    ) -> Prediction:
        """Chances by the `times`, with intervals that include the uncertainty of every cause.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows. By default the rows that were fitted, or a single one for a model without covariates.
        which : str
            ``"incidence"``, the chance of having failed from `cause`; or ``"survival"``, that of no failure at all.
        cause : label
            One of the keys of `fits`.
        times, given, offset, average, agg_weights, contrast, interval
            As for a single fit.
        versus : DataFrame or CompetingRisks, optional
            Contrast the average with that of these other rows, or with that of another fit to independent data.
        """
        average, versus, contrast, interval = map(options.pop, ("average", "versus", "contrast", "interval"))
        is_average = average or versus is not None
        if options["agg_weights"] is not None and not is_average:
            raise ValueError("agg_weights applies to an average. Pass average=True too.")
        if options["times"] is None:
            raise ValueError(f"which={which!r} needs times=.")
        cores, subjects, quantity = self._side(exog, which, cause, **options)
        other = None
        if isinstance(versus, CompetingRisks):
            other = versus._side(exog, which, cause, **options)
        elif isinstance(versus, Fitted):
            raise TypeError("versus takes rows or other competing risks. One cause's fit has no incidence.")
        elif versus is not None:
            other = self._side(versus, which, cause, **options)
        estimate = prediction(
            cores, subjects, quantity, average=average, versus=other, contrast=contrast, interval=interval
        )
        labelled = [each.labels for each in subjects if each is not ANYONE]
        return Prediction(
            estimate, prediction_index(labelled[0] if labelled and not is_average else None, quantity), 0.05
        )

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
        from nhsurv.plots.results import draw_incidence

        names, cores = list(self.fits), list(self._cores.values())
        ended = [core.sample.kind == EXACT for core in cores]
        causes = np.select(ended, list(range(len(names))), CENSORED)

        def predicted(rows: Array, position: int, grid: Array) -> Estimate:
            quantity = self._side(None, "incidence", names[position], times=grid)[2]
            subjects = [_among(core, rows) for core in cores]
            return prediction(cores, subjects, quantity, average=True, interval=interval)

        first = self.fits[names[0]]
        return draw_incidence(first, causes, names, predicted, by=by, times=times, alpha=alpha, ax=ax, data=self._data)

    def _notes(self) -> list[str]:
        """A note that holds for several causes is given once."""
        causes_of: dict[str, list[str]] = {}
        for cause, core in self._cores.items():
            for note in notes(core):
                causes_of.setdefault(note, []).append(str(cause))
        shared = [note for note, causes in causes_of.items() if len(causes) == len(self.fits)]
        own = [f"Cause {', '.join(causes)}: {note}" for note, causes in causes_of.items() if note not in shared]
        dropped = [f"Rows dropped for missing values: {self.dropped}."] if self.dropped else []
        meaning = "Each fit describes one cause as if it acted alone. For its real chance, use get_prediction."
        return [*dropped, meaning, *shared, *own]

    def _report(self, alpha: float = 0.05) -> Report:
        level = f"{100 * (1 - alpha):g}%"
        table = estimates_of(self.fits, "cause", alpha).rename(
            columns={"lower": f"lower {level}", "upper": f"upper {level}"}
        )
        causes = "; ".join(
            f"{cause}: {core.specification.family.name}, {_text.count(core.events)} events"
            for cause, core in self._cores.items()
        )
        subjects = _text.count(next(iter(self._cores.values())).size)
        facts = f"Cause {causes}. Log-likelihood {self.llf:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}."
        return Report(f"Competing risks among {subjects} subjects", table, [facts, *self._notes()])

    def summary(self, alpha: float = 0.05) -> Printable:
        """The `estimates` of every cause with their notes, to print. Each of the `fits` has a fuller one."""
        return _Summary(self._report(alpha))

    def print_summary(self, alpha: float = 0.05) -> None:
        """lifelines' word for printing the `summary`."""
        print(self.summary(alpha))


def restore(state: dict[str, Any]) -> CompetingRisks:
    """From its stored form."""
    return CompetingRisks(state["fits"], state["dropped"])
