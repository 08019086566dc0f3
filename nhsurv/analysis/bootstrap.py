"""The bootstrap."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import LimitWarning, spell_checked, warn
from nhsurv._types import Array, Seed
from nhsurv.analysis._draws import Draws
from nhsurv.analysis._printable import Report
from nhsurv.data.rows.sample import Sample
from nhsurv.inference.intervals.estimates import Estimate
from nhsurv.inference.parallel import Workers
from nhsurv.inference.resampling import bootstrap as resampling
from nhsurv.inference.resampling.replicates import Replicates, count_statuses, is_usable, natural, tally, worst_status
from nhsurv.results.fitted_model import FittedModel, fitted_models


def _units(sample: Sample) -> str:
    """What is resampled whole."""
    named = {"clusters": sample.clusters, "frailty groups": sample.frailty_groups, "subjects": sample.subjects}
    return next((name for name, codes in named.items() if codes is not None), "rows")


class Bootstrap(Draws):
    """The result of `bootstrap`.

    Attributes
    ----------
    samples : DataFrame
        A row for each replicate: coefficients by name, and parameters on their natural scale. A failed fit has NaN.
        At a limit, a parameter that ran off has the huge or tiny value at which the search stopped. With
        competing risks, the columns are pairs of a cause and a name.
    status : Series
        Each replicate's ``"converged"``, ``"limit"``, ``"edge"`` or ``"failed"``; of several causes, the worst.
    counts : Series
        The number of replicates with each status.
    """

    _kind = _band_name = "bootstrap"

    def __init__(self, models: Sequence[FittedModel], replicates: Sequence[Replicates], method: str) -> None:
        self._runs = [(model.fit, each) for model, each in zip(models, replicates, strict=True)]
        self._method, status = method, worst_status(replicates)
        usable = np.flatnonzero(is_usable(status))
        points = [fit.coordinates.to_point(each.vectors[usable]) for fit, each in self._runs]
        twins = [fit.coordinates.to_point(each.twins(fit.specification)[usable]) for fit, each in self._runs]
        super().__init__(models, points, usable, twins)
        values = [natural(fit.specification, each.vectors) for fit, each in self._runs]
        self.samples = pd.DataFrame(np.hstack(values), columns=self._names)
        self.status = pd.Series(status, name="status")
        self.counts = pd.Series(count_statuses(status), name="replicates")

    @spell_checked
    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """The ``"percentile"`` or ``"bca"`` interval of each parameter, in the columns `lower` and `upper`.

        A parameter that ran off in a replicate counts at the end of its range, so a limit may be 0 or inf.
        """
        limits = [resampling.parameter_limits(fit, each, alpha, method) for fit, each in self._runs]
        return pd.DataFrame(np.hstack(limits).T, index=self._names, columns=["lower", "upper"])

    def _corrected(self) -> tuple[Array, str | None]:
        values, problems = zip(*(resampling.bias_corrected(fit, each) for fit, each in self._runs), strict=True)
        return np.hstack(values), next(filter(None, problems), None)

    @property
    def bias_corrected(self) -> pd.Series:
        """Twice the estimate less the mean of the converged replicates.

        It is NaN, with a warning, if over a fifth of them did not converge or if it leaves a parameter's range.
        """
        values, problem = self._corrected()
        if problem:
            warn(f"The bias correction is NaN, because {problem}. Use conf_int, or a simpler family.", LimitWarning)
        return pd.Series(values, index=self._names, name="bias_corrected")

    def _centre_and_limits(self, draws: Array, estimate: Estimate, alpha: float, method: str) -> Array:
        values = estimate.value.ravel()
        gradients = estimate.gradient.reshape(len(values), -1) if method == "bca" else np.empty(0)
        return np.vstack([values, resampling.interval(list(self._points), draws, values, gradients, alpha, method)])

    def _report(self) -> Report:
        corrected, problem = self._corrected()
        table = self.conf_int().add_suffix(" 95%").assign(bias_corrected=corrected)
        table.insert(0, "estimate", [value for fit in self._points for value in fit.values().values()])
        notes = [f"Replicates: {tally(self.status.to_numpy())}."]
        if self.counts["limit"]:
            notes.append("In the percentile intervals, a parameter that ran off counts at the end of its range.")
        if problem:
            notes.append(f"The bias correction is NaN, because {problem}.")
        kind = f"by {_units(self._models[0].fit.sample)}" if self._method == "rows" else "from the fitted model"
        return Report(f"Bootstrap of {self._subject}, {kind}", table, notes)


def store(result: Bootstrap) -> dict[str, Any]:
    replicates = [vars(each) for _, each in result._runs]
    return {"models": list(result._models), "replicates": replicates, "method": result._method}


def restore(state: dict[str, Any]) -> Bootstrap:
    return Bootstrap(state["models"], [Replicates(**each) for each in state["replicates"]], state["method"])


@spell_checked
def bootstrap(
    fit: Any,
    n_resamples: int = 1000,
    method: str = "rows",
    *,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Fit the model again to many resamples.

    Parameters
    ----------
    fit : fitter, results or CompetingRisks
        A fit from either host. Of competing risks, every cause is fitted to the same resamples.
    n_resamples : int
        The number of replicates.
    method : str
        ``"rows"`` resamples whole rows; or whole clusters, frailty groups or subjects, if the fit has them.
        ``"parametric"`` draws new lifetimes from the fit and reproduces the covariates, entry times and censoring.
    rng : int or Generator, optional
        The seed. It gives the same result for any `n_jobs`.
    n_jobs : int, optional
        joblib's number of workers.
    progress : bool, optional
        Show a progress bar. By default one appears after three seconds, in a terminal or a notebook.

    Examples
    --------
    >>> import nhsurv
    >>> fit = nhsurv.NHFitter().fit(nhsurv.datasets.load_aircon188()["time"])
    >>> nhsurv.bootstrap(fit, n_resamples=200, rng=1).conf_int().shape
    (2, 2)
    """
    models, workers = fitted_models(fit), Workers(n_jobs, progress)
    replicates = resampling.resample([model.fit for model in models], n_resamples, method, rng, workers)
    if not is_usable(status := worst_status(replicates)).all():
        warn(f"Edges and failures are left out of the intervals. Replicates: {tally(status)}.", LimitWarning)
    return Bootstrap(models, replicates, method)
