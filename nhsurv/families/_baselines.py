"""The built-in baselines. Each lambda below takes the links of the parameters, most often their logs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nhsurv.calculus.expression import Value, expm1, sinh
from nhsurv.families._incomplete import IncompleteGamma, Prentice
from nhsurv.families._limits import EXPONENTIAL, PARETO, POWER_GOMPERTZ, WEIBULL, by_signs
from nhsurv.families._special_steps import ErlangMixture, Probit, Quadratic, Sinh, Tilt
from nhsurv.families.definition import Definition, Family, Limit, Runoff
from nhsurv.families.parameter import Parameter
from nhsurv.families.steps import FromOdds, Mirror, Odds, Power, Scale, Step

_ALPHA = Parameter("alpha")
_LAMBDA = Parameter("lambda", rate=1)
# A heavy tail, a moderate one and the approach to the Gompertz limit lie in different basins.
_NH_ALPHA = Parameter("alpha", starts=(0.15, 0.7, 8.0))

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


def _bend(alpha: Value) -> list[Step]:
    """H → (1 + H)^α − 1."""
    return [FromOdds(), Scale(alpha), Odds()]


def _nh_limit(runoff: Runoff) -> Limit | None:
    if runoff.directions[0] <= 0:
        return None
    rate = np.exp(runoff.links[0] + runoff.links[1])
    return Limit("Gompertz", f"its baseline is H = exp(rate*t) - 1 with rate = alpha*lambda = {rate:.4g}", "gompertz")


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


nh = _baseline("nh", "NH", [_NH_ALPHA, _LAMBDA], lambda alpha, rate: [Scale(rate), *_bend(alpha)], _nh_limit)
pgw = _baseline(
    "pgw",
    "power generalized Weibull",
    [_NH_ALPHA, _LAMBDA, Parameter("gamma", starts=(0.8, 3.0))],
    lambda alpha, rate, gamma: [Scale(rate), Power(gamma), *_bend(alpha)],
    by_signs({"+??": POWER_GOMPERTZ}),
)
mnh = _baseline(
    "mnh",
    "modified NH",
    [_NH_ALPHA, _LAMBDA, Parameter("beta", starts=(0.01, 0.3, 30.0), rate=2)],
    lambda alpha, rate, beta: [Quadratic(rate, beta), *_bend(alpha)],
    _mnh_limit,
)
exponential = _baseline("exponential", "exponential", [_LAMBDA], lambda rate: [Scale(rate)])
weibull = _baseline("weibull", "Weibull", [_ALPHA, _LAMBDA], lambda alpha, rate: [Scale(rate), Power(alpha)])
gompertz = _baseline(
    "gompertz",
    "Gompertz",
    [Parameter("theta", starts=(0.02, 3.0), rate=1), _LAMBDA],
    lambda theta, rate: [Scale(rate), Odds(), Scale(theta - rate)],
    by_signs({"?-": EXPONENTIAL}),
)
lindley = _baseline(
    "lindley", "Lindley", [Parameter("gamma", rate=1)], lambda gamma: [Scale(gamma), ErlangMixture(-gamma)]
)
extexp = _baseline(
    "extexp",
    "extended exponential",
    [Parameter("alpha", rate=1), Parameter("beta", starts=(0.5, 10.0), rate=1, closed=True)],
    lambda alpha, beta: [Scale(alpha), ErlangMixture(beta - alpha)],
    by_signs({"0-": EXPONENTIAL, "0+": Limit("gamma with shape 2")}),
)
loglogistic = _baseline(
    "loglogistic", "log-logistic", [_ALPHA, _LAMBDA], lambda alpha, rate: [Scale(rate), Power(alpha), FromOdds()]
)
frechet = _baseline(
    "frechet", "Fréchet", [_ALPHA, _LAMBDA], lambda alpha, rate: [Scale(rate), Power(alpha, sign=-1), Mirror()]
)
birnbaumsaunders = _baseline(
    "birnbaumsaunders",
    "Birnbaum-Saunders",
    [Parameter("alpha", starts=(0.5, 3.0)), _LAMBDA],
    lambda alpha, rate: [Scale(rate), Sinh(), Power(-alpha), Probit()],
)

# Most limits of the next three, and of apgw, are reached only with late entry or with a free factor on the hazard.
lognormal = _baseline(
    "lognormal",
    "log-normal",
    [Parameter("sigma"), _LAMBDA],
    lambda sigma, rate: [Scale(rate), Power(-sigma), Probit()],
    by_signs({"-0": _LOG_SQUARE, "?-": WEIBULL, "?+": PARETO}),
)
gamma = _baseline(
    "gamma",
    "gamma",
    # At this reach the lifetimes agree to five digits, and the rounding of log time starts to tell.
    [Parameter("a", reach=25.0), _LAMBDA],
    lambda a, rate: [Scale(rate), IncompleteGamma(a)],
    by_signs({"0-": WEIBULL, "?+": EXPONENTIAL, "-0": Limit("gamma with shape 0")}),
)
gengamma = _baseline(
    "gengamma",
    "generalized gamma",
    [Parameter("sigma"), _LAMBDA, Parameter("q", starts=(-1.5, 0.3, 2.0), link="identity")],
    lambda sigma, rate, q: [Scale(rate), Power(-sigma), Prentice(q)],
    by_signs(
        {
            "??+": Limit("power function", "its baseline is F = (rate*t)^c up to t = 1/rate"),
            "??-": PARETO,
            "?-0": WEIBULL,
        }
    ),
    not_special=("sigma",),
)
signedgompertz = _baseline(
    "signedgompertz",
    "signed Gompertz",
    [Parameter("theta", rate=1), Parameter("kappa", starts=(-0.1, 0.0, 20.0), link="asinh")],
    lambda theta, kappa: [Scale(theta), Tilt(sinh(kappa))],
    absorb_factor=lambda links, factor: [links[0] + factor, np.arcsinh(np.sinh(links[1]) * np.exp(-factor))],
)
apgw = _baseline(
    "apgw",
    "adapted power generalized Weibull",
    [Parameter("kappa", starts=(-0.5, 0.1, 1.0, 8.0), link="log1p"), _LAMBDA, Parameter("gamma", starts=(0.8, 3.0))],
    lambda kappa, rate, gamma: [Scale(rate), Power(gamma), Scale(-kappa), FromOdds(), Tilt(expm1(kappa)), Scale(kappa)],
    _apgw_limit,
)

BASELINES = (
    *(nh, pgw, mnh, apgw, exponential, weibull, gompertz, signedgompertz, lindley, extexp),
    *(loglogistic, frechet, birnbaumsaunders, lognormal, gamma, gengamma),
)
