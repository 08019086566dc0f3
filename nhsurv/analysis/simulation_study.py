"""Simulation studies."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import check_count, check_level, spell_checked
from nhsurv._storage import Stored
from nhsurv._types import Array, Seed
from nhsurv.analysis._printable import Printable, Report
from nhsurv.distributions import FrozenDistribution
from nhsurv.inference.parallel import Workers, generator, pieces
from nhsurv.inference.resampling.replicates import Replicates
from nhsurv.inference.resampling.simulation_study import Design, summarise
from nhsurv.model.specification import Specification
from nhsurv.storage.tables import restore_table, store_table

_SHOWN = (
    *("true", "mean", "median", "bias", "rmse", "coverage", "share_limit"),
    *("corrected_bias", "share_corrected", "share_unusable"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Study(Printable, Stored):
    """The result of `simulation_study`.

    Attributes
    ----------
    table : DataFrame
        Indexed by `n` and `parameter`. `mean`, `bias` and `rmse` are over the converged fits, since an estimate at a
        limit is infinite or 0. `median` includes the limits. `coverage` is over the fits that have a Wald interval for
        the parameter. `share_limit` and `share_unusable` (edges and failures) are of all fits. Columns ending in
        `_mcse` are Monte Carlo standard errors. With the bias correction, columns starting with `corrected_` are over
        the `share_corrected` of fits in which it exists.
    """

    _kind = "simulation_study"

    table: pd.DataFrame
    _heading: str
    _alpha: float

    @spell_checked
    def plot(self, *, ax: Any = None) -> Array:
        """Bias, RMSE, coverage and the share of limits by sample size. `ax` takes four axes, returned as an array."""
        from nhsurv.plots.analyses import draw_study

        return draw_study(self.table, self._alpha, ax)

    def _report(self) -> Report:
        table = self.table.filter(_SHOWN)
        if not table["share_unusable"].any():
            table = table.drop(columns="share_unusable")
        note = "Mean, bias and RMSE are over the converged fits. Monte Carlo errors are in .table."
        return Report(self._heading, table, [note])


def store(study: Study) -> dict[str, Any]:
    return {"table": store_table(study.table), "heading": study._heading, "alpha": study._alpha}


def restore(state: dict[str, Any]) -> Study:
    return Study(restore_table(state["table"]), state["heading"], state["alpha"])


@spell_checked
def simulation_study(
    distribution: FrozenDistribution,
    sizes: Iterable[int] = (50, 100, 200, 500),
    n_replications: int = 1000,
    *,
    censoring: Any = 0.0,
    bias_correction: bool = False,
    n_resamples: int = 200,
    alpha: float = 0.05,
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
        The sample sizes.
    n_replications : int
        The number of samples of each size.
    censoring : float or frozen scipy distribution
        The expected share of right-censored rows, or the distribution of independent censoring times. The share
        includes any that never fails.
    bias_correction : bool
        Also correct each estimate by a parametric bootstrap of `n_resamples` replicates.
    alpha : float
        The share outside the intervals whose coverage is measured.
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
    if not hasattr(censoring, "rvs") and not 0 <= (censoring or 0) < 1:
        raise ValueError(f"censoring must be a share from 0 to below 1, or a frozen distribution, not {censoring!r}.")
    if not hasattr(censoring, "rvs") and law.cured_share > 0 and (censoring or 0) <= law.cured_share:
        raise ValueError(
            f"A share of {law.cured_share:.3g} never fails under {distribution!r}, so censoring must be above that, or "
            "a distribution of censoring times."
        )
    check_level(alpha)
    check_count("n_resamples", n_resamples)
    chosen = list(dict.fromkeys(sizes if isinstance(sizes, Iterable) else [sizes]))
    if not chosen:
        raise ValueError("sizes must hold at least one sample size.")
    for size in chosen:
        check_count("Each of sizes", size, len(law.links))
    design = Design(
        Specification(law.family), np.array(law.links), censoring, n_resamples if bias_correction else 0, alpha
    )
    random = generator(rng)
    tasks = [
        (size, *piece)
        for size in chosen
        for piece in pieces(n_replications, size * (1 + design.n_resamples // 10), random)
    ]
    results = Workers(n_jobs, progress).map(design.run, tasks, [task[1] for task in tasks], "Simulation")
    tables = {}
    for size in chosen:
        fits, covers, corrected = zip(
            *(result for task, result in zip(tasks, results, strict=True) if task[0] == size), strict=True
        )
        columns = summarise(design, Replicates.join(fits), np.vstack(covers), np.vstack(corrected))
        tables[size] = pd.DataFrame(columns, index=law.family.parameter_names)
    heading = f"{n_replications} samples of each size from {distribution!r}"
    return Study(pd.concat(tables, names=["n", "parameter"]), heading, alpha)
