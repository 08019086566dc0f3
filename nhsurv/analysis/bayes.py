"""The Bayesian fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import check_choice, check_count, check_level, import_extra, spell_checked, warn
from nhsurv._types import Array, Seed
from nhsurv.analysis.draws import Draws
from nhsurv.estimation.fit import core_of
from nhsurv.inference.parallel import Workers, generator
from nhsurv.inference.posterior import Density, mixing, run_ensemble
from nhsurv.inference.predictions import Subjects
from nhsurv.inference.quantities import Quantity
from nhsurv.inference.refusals import require_likelihood
from nhsurv.inference.replicates import natural, quantiles

_ENSEMBLES = 2
_CURVE_DRAWS = 4000  # about as many as are independent
_WORST_R_HAT, _FEWEST_EFFECTIVE = 1.1, 400


class Posterior(Draws):
    """The result of `posterior`. Predictions are means over the draws, never the curve at the mean parameters.

    Attributes
    ----------
    samples : DataFrame
        The draws after burn-in: coefficients by name, and parameters on their natural scale.
    mean, r_hat, ess : Series
        The posterior mean, the split R-hat across all walkers, and the effective sample size.
    """

    _band_name = "credible"

    def __init__(self, fit: Any, chains: Array) -> None:
        points = chains.reshape(-1, chains.shape[-1])
        super().__init__(fit, points[np.linspace(0, len(points) - 1, min(len(points), _CURVE_DRAWS)).astype(int)])
        specification = self._core.specification
        self._estimated = np.isin(specification.shown, specification.free)
        self._chains = natural(specification, self._core.coordinates.to_vector(chains))
        self.samples = pd.DataFrame(self._chains.reshape(len(points), -1), columns=self._names)
        self.mean = self.samples.mean()
        names = self.samples.columns[self._estimated]
        self.r_hat, self.ess = (pd.Series(each, index=names) for each in mixing(self._chains[..., self._estimated]))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed credible intervals, in the columns `lower` and `upper`."""
        check_level(alpha)
        return self.samples.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis(["lower", "upper"], axis="columns")

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """`mean`, `sd`, `median`, `lower`, `upper`, `r_hat` and `ess` of each parameter."""
        moments = pd.DataFrame({"mean": self.mean, "sd": self.samples.std(), "median": self.samples.median()})
        return moments.join(self.conf_int(alpha)).assign(r_hat=self.r_hat, ess=self.ess.round())

    @spell_checked
    def plot_trace(self, *, ax: Any = None) -> Array:
        """The paths of some walkers. `ax` takes axes for each estimated parameter, returned as an array."""
        from nhsurv.plots.results import draw_traces

        positive = [bool(entry.parameter and entry.parameter.link == "log") for entry in self._core.estimated]
        return draw_traces(self._chains[..., self._estimated], list(self.r_hat.index), positive, ax)

    def _centre_and_limits(
        self, draws: Array, subjects: Subjects, quantity: Quantity, alpha: float, method: str
    ) -> Array:
        check_level(alpha)
        check_choice("interval method", method, ("percentile",))
        levels = np.outer([alpha / 2, 1 - alpha / 2], np.ones(draws.shape[1]))
        return np.vstack([draws.mean(axis=0), quantiles(draws, levels)])

    def _mixing_notes(self) -> list[str]:
        poor = self.r_hat.index[~((self.r_hat <= _WORST_R_HAT) & (self.ess >= _FEWEST_EFFECTIVE))]
        if not len(poor):
            return []
        return [
            f"The chains mixed poorly in {', '.join(poor)} (R-hat up to {self.r_hat.max():.2f}, effective sample size "
            f"down to {self.ess.min():.0f}). Raise n_steps and n_burn, or use tighter priors."
        ]

    def _report(self) -> tuple[str, pd.DataFrame, list[str]]:
        heading = f"Posterior of {self._core.specification.family.name}: {len(self.samples)} draws, 95% intervals"
        return heading, self.summary(), self._mixing_notes()


@spell_checked
def posterior(
    fit: Any,
    priors: Mapping[str, Any] | None = None,
    *,
    n_steps: int = 2000,
    n_burn: int = 500,
    n_walkers: int | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample the posterior of a fit's model with emcee, which is the ``bayes`` extra.

    Parameters
    ----------
    fit : fitter or results
        A fit from either host. Its fixed parameters stay fixed.
    priors : dict, optional
        Independent priors by name, each a frozen scipy distribution on the natural scale. The defaults do not depend
        on any unit: gamma(0.5, scale=20) for a positive parameter, with rates per median event time and at the average
        covariates; uniform for tnh's `a`; normal(0, 5) for a coefficient per standard deviation of its covariate.
    n_steps, n_burn : int
        The steps that each walker keeps, and those that it discards first.
    n_walkers : int, optional
        The walkers in each of two independent ensembles. By default 32, or four for each parameter if that is more.
    rng, n_jobs, progress
        As in `bootstrap`.

    Examples
    --------
    >>> import nhsurv
    >>> from scipy import stats
    >>> fit = nhsurv.NHFitter().fit(nhsurv.datasets.load_aircon188()["time"])
    >>> drawn = nhsurv.posterior(fit, priors={"alpha": stats.gamma(2, scale=0.5)}, n_steps=400, n_burn=100, rng=1)
    >>> print(f"{drawn.mean['alpha']:.1f}")
    0.7
    """
    import_extra("emcee", "bayes")
    core, random = core_of(fit), generator(rng)
    require_likelihood(core, "A posterior")
    if not core.k:
        raise ValueError("Every parameter of this fit is fixed, so there is nothing to sample.")
    walkers = max(32, 4 * core.k) if n_walkers is None else n_walkers
    for name, value, least in (
        ("n_steps", n_steps, 4),
        ("n_burn", n_burn, 0),
        ("n_walkers", walkers, max(2 * core.k, 4)),
    ):
        check_count(name, value, least)
    density = Density(core, priors or {})
    peak = density.peak(random)
    tasks = [(density, peak, walkers, n_burn, n_steps, seed) for seed in random.integers(2**32, size=_ENSEMBLES)]
    chains = Workers(n_jobs, progress).map(run_ensemble, tasks, [n_burn + n_steps] * _ENSEMBLES, "Posterior")
    result = Posterior(fit, density.points(np.concatenate(chains, axis=1)))
    for note in result._mixing_notes():
        warn(note)
    return result
