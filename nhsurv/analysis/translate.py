"""`translate`: a fit's estimates as flexsurv or survreg would give them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from nhsurv._errors import check_choice, spell_checked
from nhsurv._types import Array
from nhsurv.calculus.jets import slopes_along
from nhsurv.estimation.fit import Fit
from nhsurv.model.blocks import Block
from nhsurv.model.specification import Specification
from nhsurv.results.fitted_model import core_of

_EQUAL = 1e-9  # of two links, at parameters near 1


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
    raise ValueError(
        f"This fit cannot be given in {package}'s terms: {reason}. For a spreadsheet, export draws of the predictions "
        "instead, with nhsurv.bootstrap(fit).draws(...)."
    )


def _counterpart(fit: Fit, package: str) -> _Counterpart:
    specification, family = fit.specification, fit.specification.family
    is_spline = isinstance(family.recipe, dict) and "spline" in family.recipe and package == "flexsurv"
    obstacles = {
        f"it has no {family.title} family": not is_spline and str(family.recipe) not in _PACKAGES[package],
        "it has no cure models, and no frailty": specification.is_extended,
        "it has no excess hazard": specification.excess and package == "survreg",
        f"an intercept on the hazard has made the family a {family.enlarged_title}": specification.has_intercept,
        "a penalty leaves no covariance": specification.penalty,
        "it is no regular maximum, so it has no covariance": fit.diagnosis.status != "converged",
    }
    for reason in (reason for reason, applies in obstacles.items() if applies):
        _refuse(package, reason)
    if is_spline:
        return _Counterpart("survspline", family.parameter_names, "gamma0", lambda *gammas: gammas)
    is_on_hazard = (package, family.recipe, specification.effect) == ("flexsurv", "weibull", "hazard")
    return _WEIBULL_PH if is_on_hazard else _PACKAGES[package][family.recipe]


def _in_r(column: str) -> str:
    """patsy's name of a column as R writes it: arm[T.drug] is armdrug."""
    parts = re.split(r"\[(?:T\.)?(.*?)\]", column)  # code and levels by turns
    parts[::2] = [re.sub(r"\bnp\.", "", re.sub(r"\bC\(", "factor(", code)) for code in parts[::2]]
    parts[1::2] = map(_level_in_r, parts[1::2])
    return "".join(parts)


def _level_in_r(level: Any) -> str:
    return {"True": "TRUE", "False": "FALSE"}.get(str(level), str(level))


def _names_in_r(block: Block) -> list[str]:
    if block.strata:
        return [":".join(block.strata.columns) + _level_in_r(level) for level in block.strata.levels[1:]]
    return ["(offset)"] if block.target == "offset" else [_in_r(column) for column in block.columns]


def _clash(fit: Fit) -> str | None:
    """A name that two different covariates would share, as level 1 of dose and a column dose1 do."""
    columns: dict[str, Array] = {}
    for block, design in zip(fit.specification.blocks, fit.sample.designs, strict=True):
        for name, column in zip(_names_in_r(block), design.T[bool(block.strata) :], strict=True):
            if not np.array_equal(columns.setdefault(name, column), column):
                return name
    return None


class _TheirRegression:
    """Their links as functions of the covariates. The first stratum is the reference, and the others are covariates."""

    def __init__(self, specification: Specification, theirs: _Counterpart) -> None:
        self._specification, self._theirs = specification, theirs
        self._by_block = [_names_in_r(block) for block in specification.blocks]
        self.columns = list(dict.fromkeys(name for names in self._by_block for name in names))

    def links(self, vector: Array, rows: Array) -> Array:
        """Their parameters × rows."""
        specification, size = self._specification, len(self._specification.family.parameters)
        designs = [rows[:, [self.columns.index(name) for name in names]] for names in self._by_block]
        pairs = zip(specification.blocks, designs, strict=True)
        designs = [np.column_stack([1 - each.sum(axis=1), each]) if block.strata else each for block, each in pairs]
        links: Sequence[Array] = [link + np.zeros(len(rows)) for link in specification.links(vector, designs)]
        if specification.factor is not None and specification.effect == "hazard":
            links = specification.absorption.absorb(specification.family, links[:size], links[size])
        return np.array(self._theirs.links(*links[:size]))

    def coefficients(self, vector: Array) -> Array:
        """Their parameters × (the intercept and the columns)."""
        at = self.links(vector, np.eye(1 + len(self.columns))[:, 1:])
        return np.column_stack([at[:, 0], at[:, 1:] - at[:, :1]])

    def used(self) -> Array | None:
        """Which coefficients the model can move from 0. None if it is not linear in their links."""
        specification, rng = self._specification, np.random.default_rng(0)
        if (
            specification.factor is not None
            and specification.effect == "scale"
            and specification.loadings[:, specification.factor].any()
        ):
            return None
        vector = np.where(
            np.isnan(specification.held), rng.uniform(0.2, 0.6, len(specification.held)), specification.held
        )
        coefficients, row = self.coefficients(vector), rng.uniform(0.2, 0.8, len(self.columns))
        for block, names in zip(specification.blocks, self._by_block, strict=True):
            if block.strata:  # a row lies in one stratum
                row[[self.columns.index(name) for name in names]] = np.arange(len(names)) == 0
        is_linear = np.allclose(self.links(vector, row[None])[:, 0], coefficients @ np.r_[1, row], atol=_EQUAL, rtol=0)
        return (np.abs(coefficients) > _EQUAL) | (np.arange(1 + len(row)) == 0) if is_linear else None


def _layout(fit: Fit, package: str, theirs: _Counterpart, regression: _TheirRegression) -> dict[str, tuple[int, int]]:
    """Their names in their order, each with its place among the coefficients."""
    used, location = regression.used(), theirs.parameters.index(theirs.location)
    if used is None or np.count_nonzero(used[:, [True, *(name != "(offset)" for name in regression.columns)]]) > len(
        fit.specification.shown
    ):
        way_out = "param_formulas on gamma0" if theirs.location == "gamma0" else "the other effect="
        _refuse(package, f"its {theirs.name} has no covariates that act in this way. Try {way_out}")
    others = [index for index in range(len(used)) if index != location]
    if package == "survreg" and used[others, 1:].any():
        _refuse(package, "it has no covariates on the scale, and its strata() are not translated. Try flexsurv")
    slopes = {
        name if index == location else f"{theirs.parameters[index]}({name})": (index, 1 + place)
        for index in (location, *others)
        for place, name in enumerate(regression.columns)
        if used[index, 1 + place]
    }
    if (offset := slopes.pop("(offset)", None)) and abs(regression.coefficients(fit.vector)[offset] - 1) > _EQUAL:
        _refuse(package, "its offset would have another sign or scale")
    if clashes := slopes.keys() & set(theirs.parameters):
        _refuse(package, f"the covariate {clashes.pop()!r} has the name of one of its parameters. Rename it")
    intercepts = [(name, (index, 0)) for index, name in enumerate(theirs.parameters)]
    return dict(
        [intercepts[0], *slopes.items(), *intercepts[1:]] if package == "survreg" else [*intercepts, *slopes.items()]
    )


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
    theirs, free = _counterpart(core, package), core.specification.free
    if core.data is not None and (name := _clash(core)):
        _refuse(package, f"two covariates would both be called {name!r}. Rename one")
    regression = _TheirRegression(core.specification, theirs)
    layout = _layout(core, package, theirs, regression)

    def values(vector: Array) -> Array:
        return regression.coefficients(vector)[*np.transpose(list(layout.values()))]

    slopes = slopes_along(values, core.vector, np.eye(len(core.vector))[free]).reshape(len(free), len(layout))
    covariance = slopes.T @ core.covariance[np.ix_(free, free)] @ slopes
    params = pd.Series(values(core.vector), list(layout), name=theirs.name)
    if isinstance(recipe := core.specification.family.recipe, dict):
        params.attrs = {"scale": recipe["spline"], "knots": list(recipe["knots"])}
    return params, pd.DataFrame(covariance, params.index, params.index)
