"""The built-in baselines. Each lambda below takes the links of the parameters, which are their logs."""

from collections.abc import Callable, Sequence

import numpy as np

from nhsurv.calculus.expression import Value
from nhsurv.families.definition import Definition, Family, Limit, Runoff
from nhsurv.families.parameter import Parameter
from nhsurv.families.steps import ErlangMixture, FromOdds, Mirror, Odds, Power, Quadratic, Scale, SinhNormal, Step

_ALPHA = Parameter("alpha")
_LAMBDA = Parameter("lambda", rate=1)
# A heavy tail, a moderate one and the approach to the Gompertz limit lie in different basins.
_NH_ALPHA = Parameter("alpha", starts=(0.15, 0.7, 8.0))


def _baseline(
    name: str,
    title: str,
    parameters: Sequence[Parameter],
    steps: Callable[..., Sequence[Step]],
    limit: Callable[[Runoff], Limit | None] = lambda runoff: None,
) -> Family:
    return Definition(name, title, tuple(parameters), steps, name, limit).public


def _bend(alpha: Value) -> list[Step]:
    """H → (1 + H)^α − 1."""
    return [FromOdds(), Scale(alpha), Odds()]


def _nh_limit(runoff: Runoff) -> Limit | None:
    if runoff.directions[0] <= 0:
        return None
    rate = np.exp(runoff.links[0] + runoff.links[1])
    return Limit("Gompertz", f"its baseline is H = exp(rate*t) - 1 with rate = alpha*lambda = {rate:.4g}", "gompertz")


def _pgw_limit(runoff: Runoff) -> Limit | None:
    return Limit("power Gompertz", "its baseline is H = exp((rate*t)^gamma) - 1") if runoff.directions[0] > 0 else None


def _mnh_limit(runoff: Runoff) -> Limit | None:
    alpha, linear, square = runoff.directions
    if alpha > 0:
        return Limit("quadratic Gompertz", "its baseline is H = exp(alpha*lambda*t + alpha*beta*t^2) - 1")
    if alpha == 0 and square < 0 and linear == 0:
        return Limit("NH", instead="nh")
    if alpha == 0 and linear < 0 and square == 0:
        return Limit("power generalized Weibull with gamma = 2", instead="pgw")
    return None


def _gompertz_limit(runoff: Runoff) -> Limit | None:
    return Limit("exponential", instead="exponential") if runoff.directions[1] < 0 else None


def _extexp_limit(runoff: Runoff) -> Limit | None:
    if runoff.directions[0] or not runoff.directions[1]:
        return None
    return Limit("exponential", instead="exponential") if runoff.directions[1] < 0 else Limit("gamma with shape 2")


nh = _baseline("nh", "NH", [_NH_ALPHA, _LAMBDA], lambda alpha, rate: [Scale(rate), *_bend(alpha)], _nh_limit)
pgw = _baseline(
    "pgw",
    "power generalized Weibull",
    [_NH_ALPHA, _LAMBDA, Parameter("gamma", starts=(0.8, 3.0))],
    lambda alpha, rate, gamma: [Scale(rate), Power(gamma), *_bend(alpha)],
    _pgw_limit,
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
    _gompertz_limit,
)
lindley = _baseline(
    "lindley", "Lindley", [Parameter("gamma", rate=1)], lambda gamma: [Scale(gamma), ErlangMixture(-gamma)]
)
extexp = _baseline(
    "extexp",
    "extended exponential",
    [Parameter("alpha", rate=1), Parameter("beta", starts=(0.5, 10.0), rate=1, closed=True)],
    lambda alpha, beta: [Scale(alpha), ErlangMixture(beta - alpha)],
    _extexp_limit,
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
    lambda alpha, rate: [Scale(rate), SinhNormal(alpha), FromOdds()],
)

BASELINES = (nh, pgw, mnh, exponential, weibull, gompertz, lindley, extexp, loglogistic, frechet, birnbaumsaunders)
