"""The limits that several families share, and how a family says which way leads to which."""

from collections.abc import Callable, Mapping

from nhsurv.families.definition import Limit, Runoff

EXPONENTIAL = Limit("exponential", instead="exponential")
WEIBULL = Limit("Weibull", instead="weibull")
FRECHET = Limit("Fréchet", instead="frechet", is_slow=True)
LOGLOGISTIC = Limit("log-logistic", instead="loglogistic", is_slow=True)
LOGNORMAL = Limit("log-normal", instead="lognormal", is_slow=True)
EXPWEIBULL = Limit("exponentiated Weibull", instead="expweibull")
EXPEXP = Limit("exponentiated exponential", instead="expexp")
GOMPERTZ = Limit("Gompertz", instead="gompertz")
POWER_GOMPERTZ = Limit("power Gompertz", "its baseline is H = exp((rate*t)^gamma) - 1")
PARETO = Limit("Pareto", "its baseline is S = (rate*t)^-c from t = 1/rate on")
LOMAX, RAYLEIGH = Limit("Lomax-type"), Limit("Rayleigh-type")


def by_signs(limits: Mapping[str, Limit]) -> Callable[[Runoff], Limit | None]:
    """The first limit whose key fits. A key has a sign for each parameter: + ran up, − ran down, 0 stayed, ? any."""

    def limit(runoff: Runoff) -> Limit | None:
        signs = ["0+-"[direction] for direction in runoff.directions]
        for pattern, found in limits.items():
            if all(wanted in ("?", sign) for wanted, sign in zip(pattern, signs, strict=True)):
                return found
        return None

    return limit
