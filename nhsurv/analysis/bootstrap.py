"""The bootstrap."""

from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import LimitWarning, spell_checked, warn
from nhsurv._types import Array, Seed
from nhsurv.analysis._draws import Draws
from nhsurv.analysis._printable import Report
from nhsurv.data.rows.sample import Sample
from nhsurv.estimation.fit import core_of
from nhsurv.inference.intervals.estimates import Estimate
from nhsurv.inference.parallel import Workers
from nhsurv.inference.resampling import bootstrap as resampling
from nhsurv.inference.resampling.replicates import Replicates, natural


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
        At a limit, a parameter that ran off has the huge or tiny value at which the search stopped.
    status : Series
        Each replicate's ``"converged"``, ``"limit"``, ``"edge"`` or ``"failed"``.
    counts : Series
        The number of replicates with each status.
    """

    _band_name = "bootstrap"

    def __init__(self, fit: Any, replicates: Replicates, method: str) -> None:
        usable = np.flatnonzero(replicates.usable)
        super().__init__(fit, core_of(fit).coordinates.to_point(replicates.vectors[usable]), usable)
        self._replicates, self._method = replicates, method
        self.samples = pd.DataFrame(natural(self._core.specification, replicates.vectors), columns=self._names)
        self.status = pd.Series(replicates.status, name="status")
        self.counts = pd.Series(replicates.counts, name="replicates")

    @spell_checked
    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """The ``"percentile"`` or ``"bca"`` interval of each parameter, in the columns `lower` and `upper`.

        A parameter that ran off in a replicate counts at the end of its range, so a limit may be 0 or inf.
        """
        core = self._core
        specification = core.specification
        estimates = natural(specification, np.where(core.unidentified, np.nan, core.vector))
        draws = natural(specification, self._replicates.at_their_limits)
        # BCa needs each value's gradient only up to a positive factor, but the loglog link falls.
        signs = np.sign(
            natural(specification, np.ones_like(core.point)) - natural(specification, np.zeros_like(core.point))
        )
        gradients = signs[:, None] * core.coordinates.jacobian(core.point)[specification.shown]
        limits = resampling.interval(core, draws, estimates, gradients, alpha, method)
        return pd.DataFrame(limits.T, index=self._names, columns=["lower", "upper"])

    @property
    def bias_corrected(self) -> pd.Series:
        """Twice the estimate less the mean of the converged replicates.

        It is NaN, with a warning, if over a fifth of them did not converge or if it leaves a parameter's range.
        """
        values, problem = resampling.bias_corrected(self._core, self._replicates)
        if problem:
            warn(f"The bias correction is NaN, because {problem}. Use conf_int, or a simpler family.", LimitWarning)
        return pd.Series(values, index=self._names, name="bias_corrected")

    def _centre_and_limits(self, draws: Array, estimate: Estimate, alpha: float, method: str) -> Array:
        values = estimate.value.ravel()
        gradients = estimate.gradient.reshape(len(values), -1) if method == "bca" else np.empty(0)
        return np.vstack([values, resampling.interval(self._core, draws, values, gradients, alpha, method)])

    def _report(self) -> Report:
        corrected, problem = resampling.bias_corrected(self._core, self._replicates)
        table = self.conf_int().add_suffix(" 95%").assign(bias_corrected=corrected)
        table.insert(0, "estimate", pd.Series(self._core.values()))
        notes = [f"Replicates: {self._replicates.tally()}."]
        if self.counts["limit"]:
            notes.append("In the percentile intervals, a parameter that ran off counts at the end of its range.")
        if problem:
            notes.append(f"The bias correction is NaN, because {problem}.")
        kind = f"by {_units(self._core.sample)}" if self._method == "rows" else "from the fitted model"
        return Report(f"Bootstrap of {self._core.specification.family.name}, {kind}", table, notes)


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
    fit : fitter or results
        A fit from either host.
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
        Show a progress bar. By default one appears after three seconds.

    Examples
    --------
    >>> import nhsurv
    >>> fit = nhsurv.NHFitter().fit(nhsurv.datasets.load_aircon188()["time"])
    >>> nhsurv.bootstrap(fit, n_resamples=200, rng=1).conf_int().shape
    (2, 2)
    """
    replicates = resampling.resample(core_of(fit), n_resamples, method, rng, Workers(n_jobs, progress))
    if not replicates.usable.all():
        warn(f"Edges and failures are left out of the intervals. Replicates: {replicates.tally()}.", LimitWarning)
    return Bootstrap(fit, replicates, method)
