"""Simulation studies."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nhsurv._errors import DataError, check_choice, check_count, check_level, is_number, spell_checked
from nhsurv._storage import Stored
from nhsurv._text import level
from nhsurv._types import Array, Seed
from nhsurv.analysis._printable import Printable, Report
from nhsurv.data.columns import numbers
from nhsurv.distributions import FrozenDistribution
from nhsurv.distributions.law import Law
from nhsurv.inference.parallel import MOST_REPLICATES, Workers, generator, pieces
from nhsurv.inference.resampling.replicates import joined
from nhsurv.inference.resampling.simulation_study import Design, Estimator, Scheme, summarise
from nhsurv.model.distances import DISTANCES, METHODS
from nhsurv.search.mixtures import are_in_order
from nhsurv.storage.tables import restore_table, store_table

_SIZES = (50, 100, 200, 500)
_LARGEST_SIZE, _MOST_CORRECTING = 10_000_000, 10_000  # of a sample, and the resamples that correct each estimate
_INTERVALS = {
    None: "intervals, those that each fit gives by default",
    "profile": "profile intervals",
    "wald": "Wald intervals. Coverage leaves out the fits that have none",
}
_SHOWN = (
    *("true", "mean", "median", "bias", "rmse", "median_abs_error", "coverage", "median_length", "share_limit"),
    *("corrected_bias", "share_corrected", "share_unusable"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Study(Printable, Stored):
    """The result of `simulation_study`.

    Attributes
    ----------
    table : DataFrame
        Indexed by `n`, by `estimator` if `estimators` were given, and by `parameter`. With `times`, rows such as
        ``"S(2)"`` and ``"h(2)"`` follow the parameters.

        For a parameter, `mean`, `bias` and `rmse` leave out the fits that are at or near a limit, whose estimates are
        huge or tiny. `share_limit` counts those, and `share_unusable` the edges and failures. `median` and
        `median_abs_error` include the limits, so they exist where moments do not. A callable's estimate is a limit only
        if it is infinite.

        `coverage` and `median_length` are of the maximum-likelihood fits' intervals. A parameter that ran off has no
        Wald interval: it is then left out of the coverage, and counts as an infinite length.

        Columns ending in `_mcse` are Monte Carlo standard errors. With the bias correction, columns starting with
        `corrected_` are over the `share_corrected` of fits in which it exists.
    """

    _kind = "simulation_study"

    table: pd.DataFrame
    _heading: str
    _alpha: float
    _interval: str | None

    @spell_checked
    def plot(self, *, ax: Any = None) -> Array:
        """Bias, RMSE, coverage and the share of limits by sample size, in four panels that are returned as an array.

        With `estimators`, each parameter has its own four. `ax` takes as many axes.
        """
        from nhsurv.plots.analyses import draw_study

        return draw_study(self.table, self._alpha, ax)

    def _report(self) -> Report:
        table = self.table.filter(_SHOWN).dropna(axis="columns", how="all")
        notes = []
        if table["share_limit"].any():
            notes.append(
                f"A parameter's mean, bias and RMSE leave out the fits at or near a limit, up to "
                f"{table['share_limit'].max():.1%} of the samples. The medians include them."
            )
        if table["share_unusable"].any():
            notes.append(f"Edges and failures, up to {table['share_unusable'].max():.1%}, are left out of everything.")
        else:
            table = table.drop(columns="share_unusable")
        if "coverage" in table:
            notes.append(f"Coverage and length are of {level(self._alpha)} {_INTERVALS[self._interval]}.")
        return Report(self._heading, table, notes)


def store(study: Study) -> dict[str, Any]:
    intervals = {"alpha": study._alpha, "interval": study._interval}
    return {"table": store_table(study.table), "heading": study._heading} | intervals


def restore(state: dict[str, Any]) -> Study:
    return Study(restore_table(state["table"]), state["heading"], state["alpha"], state["interval"])


def _read_scheme(law: Law, censoring: Any, removals: Any, stop: float | None) -> Scheme:
    is_share = not hasattr(censoring, "rvs")
    if is_share and not (isinstance(censoring, float | int | np.number | None) and 0 <= (censoring or 0) < 1):
        raise ValueError(f"censoring must be a share from 0 to below 1, or a frozen distribution, not {censoring!r}.")
    if stop is True or (stop is not None and not (is_number(stop) and stop > 0)):
        raise ValueError(f"stop is the time at which the test ends, one number above 0, not {stop!r}.")
    if is_share and law.cured_share > 0 and (censoring or 0) <= law.cured_share and (censoring or stop is None):
        raise ValueError(
            f"A share of {law.cured_share:.3g} never fails under this distribution, so censoring must be above that, "
            "or a distribution of censoring times. Or leave it out, and pass stop=."
        )
    if removals is not None:
        removals = numbers(np.atleast_1d(removals), "removals")
        if not len(removals) or not ((removals >= 0) & np.isfinite(removals) & (removals == removals.round())).all():
            raise ValueError("removals must hold a whole number from 0 up for each failure: the units that leave then.")
        if censoring:
            raise ValueError("removals cannot be combined with censoring, which would leave too few to remove.")
    return Scheme(censoring, removals, np.inf if stop is None else float(stop))


def _read_sizes(sizes: Any, scheme: Scheme, parameters: int) -> list[int]:
    on_test = None if scheme.removals is None else [int((scheme.removals + 1).sum())]
    chosen = on_test or _SIZES if sizes is None else sizes if isinstance(sizes, Iterable) else [sizes]
    chosen = list(dict.fromkeys(chosen))
    if not chosen:
        raise ValueError("sizes must hold at least one sample size.")
    if on_test and chosen != on_test:
        raise ValueError(
            f"These removals and their failures add up to {on_test[0]} units, not {sizes}. Leave sizes out."
        )
    for size in chosen:
        check_count("Each of sizes", size, parameters, _LARGEST_SIZE)
    return chosen


def _read_estimators(estimators: Any, scheme: Scheme) -> dict[str, Estimator]:
    if not isinstance(estimators, Mapping):
        listed = [estimators] if isinstance(estimators, str) or callable(estimators) else list(estimators)
        estimators = {getattr(each, "__name__", each): each for each in listed}
        if len(estimators) < len(listed):
            raise ValueError("Two estimators have the same name. Pass a dict, with a name for each.")
    if not estimators:
        raise ValueError("estimators must hold at least one, such as 'mle'.")
    for each in (each for each in estimators.values() if not callable(each)):
        check_choice("estimator", each, METHODS)
        if scheme.censors and each in DISTANCES:
            raise DataError(f"{each!r} needs every time's rank, which censoring hides. Use 'mle', 'mps' or a callable.")
    return dict(estimators)


def _read_times(times: Any) -> Array:
    chosen = np.empty(0) if times is None else pd.unique(numbers(np.atleast_1d(times), "times"))
    if not ((chosen > 0) & np.isfinite(chosen)).all():
        raise DataError(f"times must be finite and above 0, not {times!r}.")
    return chosen


def _in_runs(removals: Iterable[float]) -> str:
    """As the papers write a scheme: 10, 0*38, 10."""
    runs = [(f"{value:g}", len(list(run))) for value, run in groupby(removals)]
    return ", ".join(value if length == 1 else f"{value}*{length}" for value, length in runs)


@spell_checked
def simulation_study(
    distribution: FrozenDistribution,
    sizes: Iterable[int] | None = None,
    n_replications: int = 1000,
    *,
    estimators: Iterable[Estimator] | Mapping[str, Estimator] | None = None,
    times: ArrayLike | None = None,
    censoring: Any = 0.0,
    removals: Sequence[int] | None = None,
    stop: float | None = None,
    bias_correction: bool = False,
    n_resamples: int = 200,
    alpha: float = 0.05,
    interval: str | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Draw samples from a distribution, fit its family to each, and measure the estimates.

    Parameters
    ----------
    distribution : frozen distribution
        The truth, such as ``nhsurv.distributions.nh(0.5, 1.8)``.
    sizes : list of int
        The sample sizes. By default 50, 100, 200 and 500, or the one that `removals` imply.
    n_replications : int
        The number of samples of each size, up to a million.
    estimators : list or dict, optional
        All are applied to the same samples. Each is a `method` of the distribution's `fit`, such as ``"mps"``, or a
        function that takes the times, events and counts and returns the parameters. By default ``"mle"`` alone.
    times : float or list, optional
        Also measure the estimates of the survival S(t) and the hazard h(t) at these times.
    censoring : float or frozen scipy distribution
        The expected share of right-censored rows, or the distribution of independent censoring times. The share
        includes any that never fails.
    removals : list of int, optional
        Progressive Type II censoring: so many survivors leave the test at each failure, and it ends with the last.
    stop : float, optional
        The time at which the test ends if it has not before: Type I censoring, or with `removals`, hybrid censoring.
    bias_correction : bool
        Also correct each method's estimates by a parametric bootstrap of `n_resamples` replicates.
    alpha : float
        The share outside the intervals whose coverage is measured.
    interval : str, optional
        By default the intervals are those of a fit's summary and predictions. ``"wald"`` measures Wald's, which take
        far less time, and ``"profile"`` the profile's.
    rng, n_jobs, progress
        As in `bootstrap`.

    Examples
    --------
    >>> import nhsurv
    >>> study = nhsurv.simulation_study(nhsurv.distributions.nh(0.5, 1.8), sizes=[500], n_replications=50, rng=1)
    >>> print(f"{study.table.loc[(500, 'alpha'), 'median']:.1f}")
    0.5
    """
    if not isinstance(distribution, FrozenDistribution):
        raise TypeError(
            f"distribution must be frozen and nhsurv's, such as distributions.nh(2, 1), not {distribution!r}."
        )
    law = distribution._law
    if law.family.public != distribution.dist.family or any(np.ndim(link) or np.isnan(link) for link in law.links):
        raise ValueError("distribution needs one valid value for each parameter, and no scale.")
    if law.family.has_like_parts and not are_in_order(law.family, law.links):
        raise ValueError(
            "A fit calls the part with the shorter median the first, and this truth has it second. Exchange the parts' "
            "parameters, and give 1 - share."
        )
    check_level(alpha)
    check_choice("interval", interval or "profile", ("profile", "wald"))
    check_count("n_replications", n_replications, most=MOST_REPLICATES)
    check_count("n_resamples", n_resamples, most=_MOST_CORRECTING)
    scheme = _read_scheme(law, censoring, removals, stop)
    chosen = _read_sizes(sizes, scheme, len(law.links))
    named = _read_estimators("mle" if estimators is None else estimators, scheme)
    design = Design(law, scheme, named, n_resamples if bias_correction else 0, alpha, interval, _read_times(times))
    random = generator(rng)
    tasks = [
        (size, *piece)
        for size in chosen
        for piece in pieces(n_replications, size * (1 + design.n_resamples // 10), random)
    ]
    results = Workers(n_jobs, progress).map(design.run, tasks, [task[1] for task in tasks], "Simulation")
    tables = {}
    for size in chosen:
        batches = [result for task, result in zip(tasks, results, strict=True) if task[0] == size]
        for name, *parts in zip(named, *batches, strict=True):
            tables[size, name] = pd.DataFrame(summarise(design, joined(parts)), index=design.names)
    table = pd.concat(tables, names=["n", "estimator", "parameter"])
    heading = f"{n_replications} samples of each size from {distribution!r}"
    if censoring:
        heading += ", censored at random times" if hasattr(censoring, "rvs") else f", {100 * censoring:g}% censored"
    if scheme.removals is not None:
        heading += f", with the removals {_in_runs(scheme.removals)}"
    heading += "" if stop is None else f", stopped at {stop:g}"
    return Study(table.droplevel("estimator") if estimators is None else table, heading, alpha, interval)
