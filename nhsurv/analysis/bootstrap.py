"""The bootstrap."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError, LimitWarning, check_count, spell_checked, warn
from nhsurv._types import Array, Seed
from nhsurv.analysis._draws import Draws, ModelDraws
from nhsurv.analysis._printable import Report
from nhsurv.analysis.compare import weighted_models
from nhsurv.data.rows.sample import Sample
from nhsurv.estimation.fit import Fit
from nhsurv.inference.checks.same_data import have_same_order
from nhsurv.inference.intervals.averaging import Averaged
from nhsurv.inference.parallel import MOST_REPLICATES, Workers, own_seed, seed_from
from nhsurv.inference.resampling import bootstrap as resampling
from nhsurv.inference.resampling.replicates import STATUSES, Replicates, is_usable, natural, tally
from nhsurv.results.fitted_model import FittedModel


def _units(sample: Sample) -> str:
    """What is resampled whole."""
    named = {"clusters": sample.clusters, "frailty groups": sample.frailty_groups, "subjects": sample.subjects}
    return next((name for name, codes in named.items() if codes is not None), "rows")


@dataclass(frozen=True, eq=False)
class _Run:
    """The replicates of one model, for each cause of failure."""

    name: Any  # in a comparison
    weight: float
    models: Sequence[FittedModel]
    numbers: Array
    replicates: Sequence[Replicates]

    @property
    def by_fit(self) -> dict[Fit, Replicates]:
        return {model.fit: each for model, each in zip(self.models, self.replicates, strict=True)}

    @property
    def status(self) -> pd.Series:
        worst = [max(each, key=STATUSES.index) for each in zip(*(part.status for part in self.replicates), strict=True)]
        return pd.Series(np.array(worst, dtype=object), self.numbers, name="status")

    @property
    def samples(self) -> pd.DataFrame:
        """With competing risks, each parameter stands under its cause."""
        pairs = [(model.cause, name) for model in self.models for name in model.fit.values()]
        names = pd.MultiIndex.from_tuples(pairs, names=["cause", "parameter"])
        values = np.hstack([natural(fit.specification, each.vectors) for fit, each in self.by_fit.items()])
        return pd.DataFrame(values, self.numbers, names if len(self.models) > 1 else [name for _, name in pairs])

    @property
    def draws(self) -> ModelDraws:
        kept = is_usable(self.status.to_numpy())
        points = {fit: fit.coordinates.to_point(each.vectors[kept]) for fit, each in self.by_fit.items()}
        alternatives = {fit: fit.coordinates.to_point(each.alternatives[kept]) for fit, each in self.by_fit.items()}
        return ModelDraws(tuple(self.models), pd.Index(self.numbers[kept]), points, alternatives, self.weight)


class Bootstrap(Draws):
    """The result of `bootstrap`.

    Attributes
    ----------
    samples : DataFrame
        A row for each replicate: coefficients by name, and parameters on their natural scale. A failed fit has NaN.
        At a limit, a parameter that ran off has the huge or tiny value at which the search stopped. The columns of
        competing risks are pairs of a cause and a name. Those of a comparison are pairs of a model and a name, with NaN
        under the models that a replicate did not draw.
    status : Series
        Each replicate's ``"converged"``, ``"limit"``, ``"edge"`` or ``"failed"``; of several causes, the worst.
    counts : Series
        The number of replicates with each status.
    model : Series
        Of a comparison, the name of the model that each replicate drew.
    """

    _kind = _band_name = "bootstrap"

    def __init__(self, runs: Sequence[_Run], method: str, seed: int | None) -> None:
        self._runs, self._method, self._seed = runs, method, seed
        resamples = None
        if method == "rows" and seed is not None:
            resamples = seed, resampling.Units.of(runs[0].models[0].fit.sample).count
        super().__init__([run.draws for run in runs], resamples)
        self.status = pd.concat([run.status for run in runs]).sort_index()
        self._usable_share = len(self._labels) / len(self.status)
        self.counts = pd.Series({name: (self.status == name).sum() for name in STATUSES}, name="replicates")
        self.model = pd.concat([pd.Series(run.name, run.numbers, object, "model") for run in runs]).sort_index()
        tables = {run.name: run.samples for run in runs}
        self.samples = tables[None] if None in tables else pd.concat(tables, axis=1, names=["model", "parameter"])
        self.samples = self.samples.reindex(pd.RangeIndex(len(self.status)))

    @property
    def _by_fit(self) -> dict[Fit, Replicates]:
        if self._runs[0].name is not None:
            raise DataError(
                "The models of a comparison share no parameters. Use predict or draws, or bootstrap one of its fits."
            )
        return self._runs[0].by_fit

    @spell_checked
    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """The ``"percentile"`` or ``"bca"`` interval of each parameter, in the columns `lower` and `upper`.

        A parameter that ran off in a replicate counts at the end of its range, so a limit may be 0 or inf. The limits
        are NaN for a level without events, and where over a tenth of the replicates give no value.
        """
        limits = [resampling.parameter_limits(fit, each, alpha, method) for fit, each in self._by_fit.items()]
        return pd.DataFrame(np.hstack(limits).T, index=self.samples.columns, columns=["lower", "upper"])

    def _corrected(self) -> tuple[Array, str | None]:
        values, problems = zip(*(resampling.bias_corrected(*pair) for pair in self._by_fit.items()), strict=True)
        return np.hstack(values), next(filter(None, problems), None)

    @property
    def bias_corrected(self) -> pd.Series:
        """Twice the estimate less the mean of the converged replicates.

        It is NaN, with a warning, if over a fifth of them did not converge or if it leaves a parameter's range.
        """
        values, problem = self._corrected()
        if problem:
            warn(f"The bias correction is NaN, because {problem}. Use conf_int, or a simpler family.", LimitWarning)
        return pd.Series(values, index=self.samples.columns, name="bias_corrected")

    def _centre_and_limits(self, draws: Array, estimates: Averaged, alpha: float, method: str) -> Array:
        values, first = estimates.value.ravel(), estimates.estimates[0]
        fits = [model.fit for model in self._runs[0].models]
        if method == "bca" and (len(estimates.weights) > 1 or list(first.target.fits) != fits):
            raise DataError("method='bca' is for a prediction from one fit. Use method='percentile'.")
        gradients = first.gradient.reshape(len(values), -1) if method == "bca" else np.empty(0)
        return np.vstack([values, resampling.interval(fits, draws, values, gradients, alpha, method)])

    def _report(self) -> Report:
        notes = [f"Replicates: {tally(self.status.to_numpy())}."]
        if self._runs[0].name is not None:
            rows = {run.name: (run.weight, len(run.numbers)) for run in self._runs}
            table = pd.DataFrame(rows.values(), pd.Index(rows, name="model"), ["weight", "replicates"])
        else:
            corrected, problem = self._corrected()
            table = self.conf_int().add_suffix(" 95%").assign(bias_corrected=corrected)
            table.insert(0, "estimate", [value for fit in self._by_fit for value in fit.values().values()])
            if table["lower 95%"].isna().any():
                notes.append("A parameter has no interval where too few resamples determine it.")
            if self.counts["limit"]:
                notes.append("In the percentile intervals, a parameter that ran off counts at the end of its range.")
            if problem:
                notes.append(f"The bias correction is NaN, because {problem}.")
        kind = f"by {_units(self._runs[0].models[0].fit.sample)}" if self._method == "rows" else "from the fitted model"
        return Report(f"Bootstrap of {self._subject}, {kind}", table, notes)


def store(result: Bootstrap) -> dict[str, Any]:
    runs = [vars(run) | {"replicates": [vars(each) for each in run.replicates]} for run in result._runs]
    return {"runs": runs, "method": result._method, "seed": result._seed}


def restore(state: dict[str, Any]) -> Bootstrap:
    runs = [_Run(**run | {"replicates": [Replicates(**each) for each in run["replicates"]]}) for run in state["runs"]]
    return Bootstrap(runs, state["method"], state["seed"])


def _shared_out(fits: Sequence[Fit], weights: Array, count: int, seed: int) -> list[Array]:
    """The numbers of each model's replicates, which are its share of all in random order."""
    if len(fits) == 1:
        return [np.arange(count)]
    if not have_same_order(fits):
        raise DataError("These fits have their rows in different orders, so they share no resamples. Fit one table.")
    order = np.random.default_rng(own_seed(seed, fits[0].sample.time)).permutation(count)
    return [np.sort(share) for share in np.split(order, np.rint(count * weights.cumsum()[:-1]).astype(int))]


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
    fit : fitter, results, CompetingRisks or Comparison
        A fit from either host. Of competing risks, every cause is fitted to the same resamples. The models of a
        comparison share out the resamples by their weights, so the draws include their disagreement.
    n_resamples : int
        The number of replicates, up to a million.
    method : str
        ``"rows"`` resamples whole rows; or whole clusters, frailty groups or subjects, if the fit has them.
        ``"parametric"`` draws new lifetimes from the fit and reproduces the covariates, entry times and censoring.
    rng : int or Generator, optional
        The seed. It gives the same result for any `n_jobs`, and the same resamples by rows for any fit to the same
        subjects. They are taken in the order of their labels, or without labels in that of the table.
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
    check_count("n_resamples", n_resamples, most=MOST_REPLICATES)
    seed, workers, runs = seed_from(rng), Workers(n_jobs, progress), []
    named, weights = weighted_models(fit)
    shares = _shared_out([models[0].fit for models in named.values()], weights, n_resamples, seed)
    for (name, models), weight, numbers in zip(named.items(), weights.tolist(), shares, strict=True):
        replicates = resampling.resample([model.fit for model in models], numbers, method, seed, workers)
        runs.append(_Run(name, weight, models, numbers, replicates))
    result = Bootstrap(runs, method, seed)
    if result._usable_share < 1 - resampling.MOST_UNKNOWN:
        warn(
            f"Over a tenth of the replicates have no usable fit ({tally(result.status.to_numpy())}), so the intervals "
            "are NaN. Use the fit's own intervals, or a simpler family.",
            LimitWarning,
        )
    return result
