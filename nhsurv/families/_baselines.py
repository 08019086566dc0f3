"""The built-in baselines. Each lambda below takes the links of the parameters, most often their logs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nhsurv.calculus.expression import Value, exp, expm1, sinh
from nhsurv.families._incomplete import IncompleteGamma, Prentice
from nhsurv.families._limits import EXPONENTIAL, PARETO, POWER_GOMPERTZ, WEIBULL, by_signs
from nhsurv.families._special_steps import ErlangMixture, Probit, Quadratic, Sinh, Tilt
from nhsurv.families.definition import Definition, Family, Limit, Runoff
from nhsurv.families.derived import Derived
from nhsurv.families.parameter import Parameter
from nhsurv.families.steps import FromOdds, Mirror, Odds, Power, Scale, Step

_RATE = "a rate, per unit of time; a larger one means a shorter life"
_ALPHA = Parameter("alpha", meaning="the shape; a larger one means less spread in log time")
_LAMBDA = Parameter("lambda", rate=1, meaning=_RATE)
# A heavy tail, a moderate one and the approach to the Gompertz limit lie in different basins.
_NH_ALPHA = Parameter(
    "alpha",
    starts=(0.15, 0.7, 8.0),
    meaning="the NH shape; the NH hazard falls below 1, is constant at 1 and rises above",
)
_BENDING_ALPHA = replace(_NH_ALPHA, meaning="the shape of the upper tail; a smaller one makes it heavier")
_EARLY_SHAPE = Parameter(
    "gamma", starts=(0.8, 3.0), meaning="the early shape; near time 0 the hazard is that of a Weibull with this shape"
)
_SHAPE = Derived(Parameter("shape"), lambda shape, rate: shape)

_NH_PAPER = "Nadarajah and Haghighi (2011). An extension of the exponential distribution. Statistics 45, 543-558"
_EXTENDS_NH = f"it extends the distribution of {_NH_PAPER}"
_PHI = "Phi is the normal distribution function"
INCOMPLETE_GAMMA = "P is the regularised lower incomplete gamma function"

_LOG_SQUARE = Limit("log-square", "its baseline is H = c*log(rate*t)^2 from t = 1/rate on")
_CURED_LOGLOGISTIC = Limit("non-mixture cure log-logistic", "its baseline is H = c*y/(1 + y) with y = (rate*t)^gamma")


def _baseline(
    name: str,
    title: str,
    parameters: Sequence[Parameter],
    steps: Callable[..., Sequence[Step]],
    limit: Callable[[Runoff], Limit | None] = lambda runoff: None,
    **more: Any,
) -> Family:
    return Definition(name, title, tuple(parameters), steps, name, limit, **more).public


def _reciprocal_rate(name: str) -> Derived:
    """1/lambda, in a family whose second parameter is lambda."""
    return Derived(Parameter(name), lambda shape, rate: -rate)


def _mean_log(name: str) -> Derived:
    """−log(lambda), likewise."""
    return Derived(Parameter(name, link="identity"), lambda shape, rate, *more: -rate)


def _bend(alpha: Value) -> list[Step]:
    """H → (1 + H)^α − 1."""
    return [FromOdds(), Scale(alpha), Odds()]


def _nh_limit(runoff: Runoff) -> Limit | None:
    if runoff.directions[0] <= 0:
        return by_signs({"0+": WEIBULL})(runoff)  # with late entry, or a free factor on the hazard
    rate = np.exp(runoff.links[0] + runoff.links[1])
    remark = f"its baseline is H = exp(rate*t) - 1 with rate = alpha*lambda = {rate:.4g}"
    return Limit("Gompertz", remark, "gompertz", needs_factor=True, quotes_values=True)


def _mnh_limit(runoff: Runoff) -> Limit | None:
    alpha, linear, square = runoff.directions
    if alpha > 0:
        return Limit("quadratic Gompertz", "its baseline is H = exp(alpha*lambda*t + alpha*beta*t^2) - 1")
    if alpha == 0 and square < 0 and linear == 0:
        return Limit("NH", instead="nh")
    if alpha == 0 and linear < 0 and square == 0:
        return Limit("power generalized Weibull with gamma = 2", instead="pgw")
    return None


def _apgw_limit(runoff: Runoff) -> Limit | None:
    limits = {"+??": POWER_GOMPERTZ, "-??": _CURED_LOGLOGISTIC, "?-0": WEIBULL}
    if runoff.links[0] > 0:
        limits["0+0"] = WEIBULL  # with the shape kappa·gamma
    return by_signs(limits)(runoff)


nh = _baseline(
    "nh",
    "NH",
    [_NH_ALPHA, _LAMBDA],
    lambda alpha, rate: [Scale(rate), *_bend(alpha)],
    _nh_limit,
    survival="exp(1 - (1 + lambda*t)^alpha)",
    source=_NH_PAPER,
)
pgw = _baseline(
    "pgw",
    "power generalized Weibull",
    [_BENDING_ALPHA, _LAMBDA, _EARLY_SHAPE],
    lambda alpha, rate, gamma: [Scale(rate), Power(gamma), *_bend(alpha)],
    by_signs({"+??": POWER_GOMPERTZ}),
    survival="exp(1 - (1 + (lambda*t)^gamma)^alpha)",
    source=_EXTENDS_NH,
)
mnh = _baseline(
    "mnh",
    "modified NH",
    [
        _BENDING_ALPHA,
        _LAMBDA,
        Parameter("beta", starts=(0.01, 0.3, 30.0), rate=2, meaning="a squared rate, which adds wear"),
    ],
    lambda alpha, rate, beta: [Quadratic(rate, beta), *_bend(alpha)],
    _mnh_limit,
    survival="exp(1 - (1 + lambda*t + beta*t^2)^alpha)",
    source=_EXTENDS_NH,
)
exponential = _baseline(
    "exponential",
    "exponential",
    [_LAMBDA],
    lambda rate: [Scale(rate)],
    survival="exp(-lambda*t)",
    customary=(Derived(Parameter("mean life"), lambda rate: -rate),),
)
weibull = _baseline(
    "weibull",
    "Weibull",
    [_ALPHA, _LAMBDA],
    lambda alpha, rate: [Scale(rate), Power(alpha)],
    survival="exp(-(lambda*t)^alpha)",
    customary=(_reciprocal_rate("characteristic life"), _SHAPE),
)
gompertz = _baseline(
    "gompertz",
    "Gompertz",
    [
        Parameter("theta", starts=(0.02, 3.0), rate=1, meaning="the hazard at time 0"),
        replace(_LAMBDA, meaning="the rate at which the hazard grows"),
    ],
    lambda theta, rate: [Scale(rate), Odds(), Scale(theta - rate)],
    by_signs({"?-": EXPONENTIAL}),
    survival="exp(-theta/lambda*(exp(lambda*t) - 1))",
)
lindley = _baseline(
    "lindley",
    "Lindley",
    [Parameter("gamma", rate=1, meaning="the Lindley rate; a fit depends on the unit of time")],
    lambda gamma: [Scale(gamma), ErlangMixture(-gamma)],
    survival="(1 + gamma*t/(1 + gamma))*exp(-gamma*t)",
)
extexp = _baseline(
    "extexp",
    "extended exponential",
    [
        Parameter("alpha", rate=1, meaning=_RATE),
        Parameter(
            "beta",
            starts=(0.5, 10.0),
            rate=1,
            closed=True,
            meaning="a second rate, which bends an exponential (at 0) toward a gamma with shape 2",
        ),
    ],
    lambda alpha, beta: [Scale(alpha), ErlangMixture(beta - alpha)],
    by_signs({"0-": EXPONENTIAL, "0+": Limit("gamma with shape 2")}),
    survival="(1 + alpha*beta*t/(alpha + beta))*exp(-alpha*t)",
    source="Gómez, Bolfarine and Gómez (2014)",
)
loglogistic = _baseline(
    "loglogistic",
    "log-logistic",
    [_ALPHA, _LAMBDA],
    lambda alpha, rate: [Scale(rate), Power(alpha), FromOdds()],
    survival="1/(1 + (lambda*t)^alpha)",
    customary=(_reciprocal_rate("scale"), _SHAPE),
    with_hazard_factor="Burr XII",
)
frechet = _baseline(
    "frechet",
    "Fréchet",
    [_ALPHA, _LAMBDA],
    lambda alpha, rate: [Scale(rate), Power(alpha, sign=-1), Mirror()],
    survival="1 - exp(-(lambda*t)^-alpha)",
    customary=(_reciprocal_rate("scale"), _SHAPE),
)
birnbaumsaunders = _baseline(
    "birnbaumsaunders",
    "Birnbaum-Saunders",
    [Parameter("alpha", starts=(0.5, 3.0), meaning="the shape; a larger one means more spread"), _LAMBDA],
    lambda alpha, rate: [Scale(rate), Sinh(), Power(-alpha), Probit()],
    survival=f"1 - Phi(((lambda*t)^0.5 - (lambda*t)^-0.5)/alpha); {_PHI}",
    customary=(_reciprocal_rate("scale"),),
)

# Most limits of the next three, and of apgw, are reached only with late entry or with a free factor on the hazard.
lognormal = _baseline(
    "lognormal",
    "log-normal",
    [Parameter("sigma", meaning="the standard deviation of log time"), _LAMBDA],
    lambda sigma, rate: [Scale(rate), Power(-sigma), Probit()],
    by_signs({"-0": _LOG_SQUARE, "?-": WEIBULL, "?+": PARETO}),
    survival=f"1 - Phi(log(lambda*t)/sigma); {_PHI}",
    customary=(_mean_log("meanlog"), Derived(Parameter("sdlog"), lambda sigma, rate: sigma)),
    with_hazard_factor="power log-normal",
)
gamma = _baseline(
    "gamma",
    "gamma",
    # At this reach the lifetimes agree to five digits, and the rounding of log time starts to tell.
    [Parameter("a", reach=25.0, meaning="the shape; the hazard falls below 1 and rises above"), _LAMBDA],
    lambda a, rate: [Scale(rate), IncompleteGamma(a)],
    by_signs({"0-": WEIBULL, "?+": EXPONENTIAL, "-0": Limit("gamma with shape 0")}),
    survival=f"1 - P(a, lambda*t); {INCOMPLETE_GAMMA}",
    customary=(_SHAPE, _reciprocal_rate("scale")),
)
gengamma = _baseline(
    "gengamma",
    "generalized gamma",
    [
        Parameter("sigma", meaning="the spread of log time"),
        _LAMBDA,
        Parameter("q", starts=(-1.5, 0.3, 2.0), link="identity", meaning="the shape: log-normal at 0, Weibull at 1"),
    ],
    lambda sigma, rate, q: [Scale(rate), Power(-sigma), Prentice(q)],
    by_signs(
        {
            "??+": Limit("power function", "its baseline is F = (rate*t)^c up to t = 1/rate"),
            "??-": PARETO,
            "?-0": WEIBULL,
        }
    ),
    not_special=("sigma",),
    survival=f"1 - P(1/q^2, (lambda*t)^(q/sigma)/q^2); q > 0, and 1 minus that for q < 0; {INCOMPLETE_GAMMA}",
    source="Prentice (1974)",
    customary=(_mean_log("mu"),),
)
signedgompertz = _baseline(
    "signedgompertz",
    "signed Gompertz",
    [
        Parameter("theta", rate=1, meaning="the hazard at time 0"),
        Parameter(
            "kappa",
            starts=(-0.1, 0.0, 20.0),
            link="asinh",
            meaning="the growth of the hazard; below 0 a share never fails",
        ),
    ],
    lambda theta, kappa: [Scale(theta), Tilt(sinh(kappa))],
    absorb_factor=lambda links, factor: [links[0] + factor, np.arcsinh(np.sinh(links[1]) * np.exp(-factor))],
    survival="exp(-(exp(kappa*theta*t) - 1)/kappa)",
    customary=(Derived(Parameter("shape", link="identity"), lambda theta, kappa: sinh(kappa) * exp(theta)),),
)
apgw = _baseline(
    "apgw",
    "adapted power generalized Weibull",
    [
        Parameter(
            "kappa",
            starts=(-0.5, 0.1, 1.0, 8.0),
            link="log1p",
            meaning="the shape of the upper tail: log-logistic at 0 and Weibull at 1; below 0 a share never fails",
        ),
        _LAMBDA,
        _EARLY_SHAPE,
    ],
    lambda kappa, rate, gamma: [Scale(rate), Power(gamma), Scale(-kappa), FromOdds(), Tilt(expm1(kappa)), Scale(kappa)],
    _apgw_limit,
    survival="exp(-(kappa + 1)/kappa*((1 + (lambda*t)^gamma/(kappa + 1))^kappa - 1))",
    source="Burke, Jones and Noufaily (2020). arXiv:1901.03212",
)

BASELINES = (
    *(nh, pgw, mnh, apgw, exponential, weibull, gompertz, signedgompertz, lindley, extexp),
    *(loglogistic, frechet, birnbaumsaunders, lognormal, gamma, gengamma),
)
