"""`translate`: a fit's estimates as flexsurv or survreg would give them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from nhsurv._errors import DataError, check_choice, spell_checked
from nhsurv._types import Array
from nhsurv.analysis._r_names import Column, columns_of
from nhsurv.calculus.jets import slopes_along
from nhsurv.estimation.fit import Fit
from nhsurv.results.fitted_model import core_of

_EQUAL = 1e-9  # of two links, at parameters near 1
_TRIED_ROWS = 50  # at which their links must be linear in the covariates
_OFFSET = Column((("(offset)", ""),))


@dataclass(frozen=True)
class _Counterpart:
    """One of the other package's."""

    name: str
    parameters: Sequence[str]
    location: str  # the parameter that its main formula acts on
    links: Callable[..., Sequence[Array]]  # its own, from ours


def _log_time(name: str, sign: int) -> _Counterpart:
    """survreg's log T = location + scale·error. Our first link is the log of the scale, or with sign −1 of a shape."""
    return _Counterpart(name, ("(Intercept)", "Log(scale)"), "(Intercept)", lambda first, rate: (-rate, sign * first))


_SHAPE_AND_SCALE = ("shape", "scale"), "scale", lambda shape, rate: (shape, -rate)
_WEIBULL_PH = _Counterpart("weibullPH", ("shape", "scale"), "scale", lambda shape, rate: (shape, np.exp(shape) * rate))
_PACKAGES = {
    "flexsurv": {
        "exponential": _Counterpart("exp", ("rate",), "rate", lambda rate: (rate,)),
        "weibull": _Counterpart("weibull", *_SHAPE_AND_SCALE),
        "loglogistic": _Counterpart("llogis", *_SHAPE_AND_SCALE),
        "lognormal": _Counterpart("lnorm", ("meanlog", "sdlog"), "meanlog", lambda sigma, rate: (-rate, sigma)),
        "gamma": _Counterpart("gamma", ("shape", "rate"), "rate", lambda shape, rate: (shape, rate)),
        "gengamma": _Counterpart("gengamma", ("mu", "sigma", "Q"), "mu", lambda sigma, rate, q: (-rate, sigma, q)),
        "gompertz": _Counterpart("gompertz", ("shape", "rate"), "rate", lambda theta, rate: (np.exp(rate), theta)),
        "signedgompertz": _Counterpart(
            "gompertz", ("shape", "rate"), "rate", lambda theta, kappa: (np.sinh(kappa) * np.exp(theta), theta)
        ),
    },
    "survreg": {
        "exponential": _Counterpart("exponential", ("(Intercept)",), "(Intercept)", lambda rate: (-rate,)),
        "weibull": _log_time("weibull", -1),
        "loglogistic": _log_time("loglogistic", -1),
        "lognormal": _log_time("lognormal", 1),
    },
}


def _refuse(package: str, reason: str) -> NoReturn:
    raise DataError(
        f"This fit cannot be given in {package}'s terms: {reason}. For a spreadsheet, export draws of the predictions "
        "instead, with nhsurv.bootstrap(fit).draws(...)."
    )


def _counterpart(fit: Fit, package: str) -> _Counterpart:
    specification, family = fit.specification, fit.specification.family
    is_spline = isinstance(family.recipe, dict) and "spline" in family.recipe and package == "flexsurv"
    obstacles = {
        f"it has no {family.title} family": not is_spline and str(family.recipe) not in _PACKAGES[package],
        "it has no cure models, and no frailty": specification.is_extended,
        "it has no cumulative exposure": specification.accumulates and specification.covariates_change,
        "it has no excess hazard": specification.excess and package == "survreg",
        "it has no offset": package == "flexsurv" and specification.has_offset,
        f"an intercept on the hazard has made the family a {family.enlarged_title}": specification.layout.has_intercept,
        "a penalty leaves no covariance": specification.penalty,
        "it is no regular maximum, so it has no covariance": fit.diagnosis.status != "converged",
    }
    for reason in (reason for reason, applies in obstacles.items() if applies):
        _refuse(package, reason)
    if is_spline:
        return _Counterpart("survspline", family.parameter_names, "gamma0", lambda *gammas: gammas)
    is_on_hazard = (package, family.recipe, specification.effect) == ("flexsurv", "weibull", "hazard")
    return _WEIBULL_PH if is_on_hazard else _PACKAGES[package][family.recipe]


class _TheirRegression:
    """Their links as functions of the covariates. The first stratum is the reference, and the others are covariates."""

    def __init__(self, fit: Fit, theirs: _Counterpart) -> None:
        self._specification, self._theirs = fit.specification, theirs
        blocks = fit.specification.blocks
        named = [([_OFFSET], []) if block.target == "offset" else columns_of(block) for block in blocks]
        self._by_block = [own for own, _ in named]
        self.columns = list(dict.fromkeys(column for own in self._by_block for column in own))
        self._in_order = [(block.target, in_r) for block, (_, in_r) in zip(blocks, named, strict=True)]
        # For each column, the two values between which its slope is taken; and whether it has no others.
        self._values = np.tile([0.0, 1.0], (len(self.columns), 1))
        self._has_two_values = np.array([column.is_indicator for column in self.columns], dtype=bool)
        for own, block, design in zip(self._by_block, blocks, fit.data.designs if fit.data else (), strict=False):
            for column, values in zip(own, map(np.unique, block.as_given(design).T), strict=False):
                if len(values) == 2 and not block.strata:
                    place = self.columns.index(column)
                    self._values[place], self._has_two_values[place] = values, True

    def ordered_for(self, is_location: bool) -> list[Column]:
        """The columns as R orders them, with those of the main formula first or last."""
        blocks = sorted(self._in_order, key=lambda pair: (pair[0] == "main") != is_location)
        return list(dict.fromkeys(column for _, columns in blocks for column in columns))

    def _links(self, vector: Array, rows: Array) -> Array:
        """Their parameters × rows."""
        specification, size = self._specification, len(self._specification.family.parameters)
        designs = [rows[:, [self.columns.index(column) for column in own]] for own in self._by_block]
        designs = [
            np.column_stack([1 - each.sum(axis=1), each]) if block.strata else block.from_origin(each)
            for block, each in zip(specification.blocks, designs, strict=True)
        ]
        links: Sequence[Array] = [link + np.zeros(len(rows)) for link in specification.layout.links(vector, designs)]
        if specification.layout.has_idle_factor:
            links = specification.layout.times_hazard(links, links[size])
        return np.array(self._theirs.links(*links[:size]))

    def coefficients(self, vector: Array) -> Array:
        """Their parameters × (the intercept and the columns)."""
        low, high = self._values.T
        at = self._links(vector, low + np.eye(1 + len(low))[:, 1:] * (high - low))
        slopes = (at[:, 1:] - at[:, :1]) / (high - low)
        return np.column_stack([at[:, 0] - slopes @ low, slopes])

    def _possible_rows(self, rng: np.random.Generator) -> Array:
        shares = rng.uniform(size=(_TRIED_ROWS, len(self.columns)))
        shares = np.where(self._has_two_values, shares.round(), shares)
        for term in dict.fromkeys(column.term for column in self.columns if column.is_indicator):
            levels = np.flatnonzero([column.term == term for column in self.columns])
            shares[:, levels] = rng.integers(len(levels) + 1, size=(_TRIED_ROWS, 1)) == np.arange(len(levels))
        return self._values[:, 0] + shares * np.ptp(self._values, axis=1)

    def used(self) -> Array | None:
        """Which coefficients the model can move from 0. None if it is not linear in their links."""
        specification, rng = self._specification, np.random.default_rng(0)
        factor, held = specification.layout.factor, specification.layout.held
        if factor is not None and specification.is_on_time and specification.layout.loadings[:, factor].any():
            return None
        vector = np.where(np.isnan(held), rng.uniform(0.2, 0.6, len(held)), held)
        vector[specification.layout.coefficients] /= np.abs(self._values).max(initial=1.0)  # so that no link overflows
        coefficients, rows = self.coefficients(vector), self._possible_rows(rng)
        linear = coefficients[:, :1] + coefficients[:, 1:] @ rows.T
        if not np.allclose(self._links(vector, rows), linear, atol=_EQUAL, rtol=0):
            return None
        return (np.abs(coefficients) > _EQUAL) | (np.arange(coefficients.shape[1]) == 0)


def _layout(fit: Fit, package: str, theirs: _Counterpart, regression: _TheirRegression) -> dict[str, tuple[int, int]]:
    """Their names in their order, each with its place among the coefficients."""
    used, location = regression.used(), theirs.parameters.index(theirs.location)
    is_estimated = [True, *(column is not _OFFSET for column in regression.columns)]
    if used is None or np.count_nonzero(used[:, is_estimated]) > len(fit.layout.shown):
        _refuse(package, f"its {theirs.name} has no covariates that act in this way. Try the other effect=")
    others = [index for index in range(len(used)) if index != location]
    if package == "survreg" and used[others, 1:].any():
        _refuse(package, "it has no covariates on the scale, and its strata() are not translated. Try flexsurv")
    if _OFFSET in regression.columns:
        slope = regression.coefficients(fit.vector)[location, 1 + regression.columns.index(_OFFSET)]
        if abs(slope - 1) > _EQUAL:
            _refuse(package, "its offset would have another sign or scale")
    slopes = [
        (column.name if index == location else f"{theirs.parameters[index]}({column.name})", (index, place))
        for index in (location, *others)
        for column in regression.ordered_for(index == location)
        if used[index, place := 1 + regression.columns.index(column)]
    ]
    intercepts = [(name, (index, 0)) for index, name in enumerate(theirs.parameters)]
    layout = [intercepts[0], *slopes, *intercepts[1:]] if package == "survreg" else [*intercepts, *slopes]
    name, count = Counter(name for name, _ in layout).most_common(1)[0]
    if count > 1:
        _refuse(package, f"two of its coefficients would both be called {name!r}. Rename a covariate")
    return dict(layout)


@spell_checked
def translate(fit: Any, package: str = "flexsurv") -> tuple[pd.Series, pd.DataFrame]:
    """The estimates and their covariance, as ``coef()`` and ``vcov()`` give them for the same model in R.

    Parameters
    ----------
    fit : fitter or results
        A regular fit of the exponential, Weibull, log-normal or log-logistic; or for flexsurv, also of the gamma,
        generalised gamma, Gompertz or a spline. A model that the package does not have is refused.
    package : str
        ``"flexsurv"`` or ``"survreg"``.

    Returns
    -------
    params : Series
        On the scale on which the package estimates them, so flexsurv's positive parameters are logs. Its name is the
        package's for the distribution. For a spline, ``params.attrs`` holds the `scale` and the `knots` in log time.
    cov : DataFrame
        Their covariance. It is the fit's own, robust or not, and 0 for what was fixed.

    Examples
    --------
    >>> import nhsurv
    >>> from lifelines.datasets import load_rossi
    >>> fit = nhsurv.FamilyModel.from_formula("week ~ fin", load_rossi(), status="arrest", family="weibull").fit()
    >>> nhsurv.translate(fit, "survreg")[0].round(3).to_dict()
    {'(Intercept)': 4.689, 'fin': 0.271, 'Log(scale)': -0.313}
    """
    check_choice("package", package, _PACKAGES)
    core = core_of(fit)
    theirs, free = _counterpart(core, package), core.layout.free
    regression = _TheirRegression(core, theirs)
    layout = _layout(core, package, theirs, regression)

    def values(vector: Array) -> Array:
        return regression.coefficients(vector)[*np.transpose(list(layout.values()))]

    slopes = slopes_along(values, core.vector, np.eye(len(core.vector))[free]).reshape(len(free), len(layout))
    covariance = slopes.T @ core.covariance[np.ix_(free, free)] @ slopes
    params = pd.Series(values(core.vector), list(layout), name=theirs.name)
    if isinstance(recipe := core.specification.family.recipe, dict):
        params.attrs = {"scale": recipe["spline"], "knots": list(recipe["knots"])}
    return params, pd.DataFrame(covariance, params.index, params.index)
