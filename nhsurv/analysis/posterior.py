"""The Bayesian fit."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nhsurv import _text
from nhsurv._errors import check_choice, check_count, check_level, spell_checked, warn
from nhsurv._types import Array, Seed
from nhsurv.analysis._draws import Draws, ModelDraws
from nhsurv.analysis._printable import Report
from nhsurv.data.columns import listed
from nhsurv.inference.bayes.chains import FEWEST_EFFECTIVE, WORST_R_HAT, highest_density, mixing, waic
from nhsurv.inference.bayes.posterior import Density
from nhsurv.inference.bayes.priors import Prior
from nhsurv.inference.bayes.sampler import draw_chains, import_emcee
from nhsurv.inference.intervals.averaging import Averaged
from nhsurv.inference.parallel import Workers, generator, own_seed
from nhsurv.inference.permits import LIKELIHOOD
from nhsurv.inference.resampling.replicates import natural, quantiles
from nhsurv.results.fitted_model import FittedModel, fitted_model

_WALKERS, _MOST_WALKERS, _MOST_DRAWS = 32, 10_000, 10_000_000


def _credible(draws: Array, alpha: float, method: str) -> Array:
    check_level(alpha)
    check_choice("interval method", method, ("percentile", "hdi"))
    if method == "hdi":
        return highest_density(draws, alpha)
    return quantiles(draws, np.outer([alpha / 2, 1 - alpha / 2], np.ones(draws.shape[1])))


class Posterior(Draws):
    """The result of `posterior`. Predictions are means over the draws, never the curve at the mean parameters.

    Attributes
    ----------
    samples : DataFrame
        The draws after burn-in, in random order: coefficients by name, and parameters on their natural scale.
    mean, r_hat, ess : Series
        The posterior mean, the split R-hat across all walkers, and the effective sample size.
    """

    _kind, _band_name = "posterior", "credible"
    _usual_size = 4000  # about as many as are independent

    def __init__(self, model: FittedModel, chains: Array, order: Array, points: Array, labels: Array) -> None:
        """`chains` is steps × walkers × parameters, on their natural scale, and `samples` has them in that `order`."""
        super().__init__([ModelDraws((model,), pd.Index(labels), {model.fit: points}, {model.fit: points})])
        self._core, self._chains, self._order, self._points = model.fit, chains, order, points
        layout = model.fit.layout
        self._estimated = np.isin(layout.shown, layout.free)
        self.samples = pd.DataFrame(chains.reshape(-1, chains.shape[-1])[order], columns=list(model.fit.values()))
        self.mean = self.samples.mean()
        names = self.samples.columns[self._estimated]
        self.r_hat, self.ess = (pd.Series(each, index=names) for each in mixing(self._chains[..., self._estimated]))

    @property
    def chains(self) -> dict[str, Array]:
        """Each estimated parameter's draws as an array of walkers × steps, which is what ArviZ takes."""
        return dict(zip(self.r_hat.index, self._chains[..., self._estimated].T.copy(), strict=True))

    @spell_checked
    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Credible intervals, in the columns `lower` and `upper`.

        ``"percentile"`` leaves equal tails. ``"hdi"`` is the highest-density interval: the shortest on the natural
        scale.
        """
        limits = _credible(self.samples.to_numpy(), alpha, method)
        return pd.DataFrame(limits.T, index=self.samples.columns, columns=["lower", "upper"])

    @spell_checked
    def summary(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """`mean`, `sd`, `median`, `lower`, `upper`, `r_hat` and `ess` of each parameter."""
        moments = pd.DataFrame({"mean": self.mean, "sd": self.samples.std(), "median": self.samples.median()})
        return moments.join(self.conf_int(alpha, method)).assign(r_hat=self.r_hat, ess=self.ess.round())

    @cached_property
    def waic(self) -> pd.Series:
        """Watanabe's information criterion, on the scale of AIC, so that smaller is better.

        `waic` is −2(`lppd` − `p_waic`), with the standard error `se`. `lppd` sums the log of each subject's mean
        likelihood over the draws, and `p_waic`, the effective number of parameters, the variance of its log. In a
        frailty model the groups take the subjects' place.
        """
        parts, unsteady = waic(self._core, self._points[: self._usual_size], Workers(progress=None))
        if unsteady:
            warn(
                f"WAIC may be too low: for {_text.count(unsteady)} of the subjects or groups, the log-likelihood has a "
                "variance above 0.4 over the draws. Read it beside AIC."
            )
        return pd.Series(parts, name=self._core.specification.family.name)

    @spell_checked
    def plot_trace(self, *, ax: Any = None) -> Array:
        """The paths of some walkers. `ax` takes axes for each estimated parameter, returned as an array."""
        from nhsurv.plots.analyses import draw_traces

        positive = [entry.parameter is not None and entry.parameter.link == "log" for entry in self._core.estimated]
        return draw_traces(self._chains[..., self._estimated], list(self.r_hat.index), positive, ax)

    def _centre_and_limits(self, draws: Array, estimates: Averaged, alpha: float, method: str) -> Array:
        with np.errstate(all="ignore"):
            return np.vstack([draws.mean(axis=0), _credible(draws, alpha, method)])

    def _mixing_notes(self) -> list[str]:
        poor = self.r_hat.index[~((self.r_hat <= WORST_R_HAT) & (self.ess >= FEWEST_EFFECTIVE))]
        if not len(poor):
            return []
        return [
            f"The chains mixed poorly in {listed(poor)} (R-hat up to {self.r_hat.max():.2f}, effective sample size "
            f"down to {self.ess.min():.0f}). Raise n_steps and n_burn, or use tighter priors."
        ]

    def _report(self) -> Report:
        heading = f"Posterior of {self._core.specification.family.name}: {len(self.samples)} draws, 95% intervals"
        return Report(heading, self.summary(), self._mixing_notes())


def store(result: Posterior) -> dict[str, Any]:
    draws = {"chains": result._chains, "order": result._order, "points": result._points}
    return draws | {"model": result._models[0], "labels": result._labels.to_numpy()}


def restore(state: dict[str, Any]) -> Posterior:
    return Posterior(**state)


@spell_checked
def posterior(
    fit: Any,
    priors: Mapping[str, Any] | None = None,
    *,
    n_steps: int | None = None,
    n_burn: int | None = None,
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
        Independent priors by name, each a frozen scipy distribution on the natural scale. The defaults depend on no
        unit, and have heavy tails that give way to the data. The guide to uncertainty lists them.
    n_steps, n_burn : int, optional
        The steps that each walker keeps, and those that it discards first. By default the burn-in lasts until the
        sampler has learnt the posterior's shape, and the walk until every parameter has 5,000 effective draws. On
        thousands of rows it ends sooner, and raises `ConvergenceError` if the chains will not have mixed by then. All
        walkers together may keep ten million steps.
    n_walkers : int, optional
        The walkers in each of two independent ensembles. By default 32.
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
    import_emcee()
    model, random = fitted_model(fit), generator(rng)
    core = model.fit
    LIKELIHOOD.require(core, "A posterior")
    if not core.k:
        raise ValueError("Every parameter of this fit is fixed, so there is nothing to sample.")
    walkers = _WALKERS if n_walkers is None else n_walkers
    check_count("n_walkers", walkers, 4, _MOST_WALKERS)
    for name, value, least in (("n_steps", n_steps, 4), ("n_burn", n_burn, 0)):
        if value is not None:
            check_count(name, value, least, _MOST_DRAWS // (2 * walkers))
    density = Density(core, Prior(core, priors or {}, random))
    paths = draw_chains(density, walkers, n_burn, n_steps, random, Workers(n_jobs, progress))
    points, chains = paths.reshape(-1, paths.shape[-1]), natural(core.specification, core.coordinates.to_vector(paths))
    # In random order, any first so many draws are spread over all the walkers and steps.
    order = np.random.default_rng(own_seed(random, core.sample.time)).permutation(len(points))
    result = Posterior(model, chains, order, points[order], np.arange(len(points)))
    for note in result._mixing_notes():
        warn(note)
    return result
