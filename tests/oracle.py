"""Every family's survival function, straight from its definition, in mpmath. It shares no code with nhsurv."""

import mpmath as mp

mp.mp.dps = 120


def nh(t, alpha, rate):
    return mp.exp(1 - (1 + rate * t) ** alpha)


def pgw(t, alpha, rate, gamma):
    return mp.exp(1 - (1 + (rate * t) ** gamma) ** alpha)


def exponential(t, rate):
    return mp.exp(-rate * t)


def weibull(t, alpha, rate):
    return mp.exp(-((rate * t) ** alpha))


def lindley(t, gamma):
    return (1 + gamma * t / (1 + gamma)) * mp.exp(-gamma * t)


def extexp(t, alpha, beta):
    return (1 + alpha * beta * t / (alpha + beta)) * mp.exp(-alpha * t)


def apgw(t, kappa, rate, gamma):
    base = 1 + (rate * t) ** gamma / (kappa + 1)
    return mp.exp(-(kappa + 1) / kappa * (base**kappa - 1)) if kappa else 1 / base


def gengamma(t, sigma, rate, q):
    w = mp.log(rate * t) / sigma
    if not q:
        return mp.ncdf(-w)
    x = mp.exp(q * w) / q**2
    return upper_gamma(1 / q**2, x) if q > 0 else mp.gammainc(1 / q**2, 0, x, regularized=True)


def one(parent, rule):
    return lambda t, *p: rule(parent(t, *p[:-1]), p[-1])


def two(parent, rule):
    return lambda t, *p: rule(parent(t, *p[:-2]), *p[-2:])


def lehmann(s, b):
    return -mp.expm1(b * mp.log1p(-s))


def generalized(s, a, b):
    return lehmann(s**a, b)


def kumaraswamy(s, a, b):
    return lehmann(s, a) ** b


def weibull_g(s, a, b):
    return mp.exp(-a * (1 / s - 1) ** b)


def beta(s, a, b):
    return mp.betainc(b, a, 0, s, regularized=True)


def upper_gamma(a, x):
    """Regularised. mpmath takes seconds over the upper tail from a tiny x."""
    return 1 - mp.gammainc(a, 0, x, regularized=True) if x < 1 else mp.gammainc(a, x, mp.inf, regularized=True)


gnh = one(nh, lambda s, a: upper_gamma(a, -mp.log(s)))

SURVIVAL = {
    "nh": nh,
    "pgw": pgw,
    "mnh": lambda t, alpha, rate, beta: mp.exp(1 - (1 + rate * t + beta * t**2) ** alpha),
    "exponential": exponential,
    "weibull": weibull,
    "gompertz": lambda t, theta, rate: mp.exp(-theta / rate * mp.expm1(rate * t)),
    "lindley": lindley,
    "extexp": extexp,
    "loglogistic": lambda t, alpha, rate: 1 / (1 + (rate * t) ** alpha),
    "frechet": lambda t, alpha, rate: -mp.expm1(-((rate * t) ** -alpha)),
    "birnbaumsaunders": lambda t, alpha, rate: mp.ncdf((1 / mp.sqrt(rate * t) - mp.sqrt(rate * t)) / alpha),
    "lognormal": lambda t, sigma, rate: mp.ncdf(-mp.log(rate * t) / sigma),
    "gamma": lambda t, a, rate: upper_gamma(a, rate * t),
    "signedgompertz": lambda t, theta, kappa: mp.exp(-mp.expm1(kappa * theta * t) / kappa if kappa else -theta * t),
    "gengamma": gengamma,
    "apgw": apgw,
    "nhl": lambda t, alpha, rate, gamma: nh(t, alpha, rate) * lindley(t, gamma),
    "enh": one(nh, lehmann),
    "egnh": two(nh, generalized),
    "wnh": two(nh, weibull_g),
    "egee": two(extexp, generalized),
    "e2nh": one(nh, lambda s, a: s**a),
    "knh": two(nh, kumaraswamy),
    "bnh": two(nh, beta),
    "gnh": gnh,
    "monh": one(nh, lambda s, a: a * s / (1 - (1 - a) * s)),
    "tnh": one(nh, lambda s, a: 1 - (1 + a) * (1 - s) + a * (1 - s) ** 2),
    "epgw": one(pgw, lehmann),
    "kpgw": two(pgw, kumaraswamy),
    "lnh": one(nh, lambda s, a: 1 / (1 + (-mp.log(s)) ** a)),
    "pgnh": one(gnh, lambda s, b: mp.expm1(b * s) / mp.expm1(b)),
    "expexp": one(exponential, lehmann),
    "expweibull": one(weibull, lehmann),
    "wexp": two(exponential, weibull_g),
    "explindley": one(lindley, lehmann),
    "egl": two(lindley, generalized),
    "betalindley": two(lindley, beta),
}


def survival(name, t, values):
    return SURVIVAL[name](mp.mpf(t), *map(mp.mpf, values))


def density(name, t, values):
    t = mp.mpf(t)
    step = t * mp.mpf(10) ** -30
    return (survival(name, t - step, values) - survival(name, t + step, values)) / (2 * step)


def log_likelihood(name, values, lower, upper, entry):
    total = 0
    for low, high, start in zip(lower, upper, entry, strict=True):
        alive = [
            1 if t == 0 else 0 if t == mp.inf else survival(name, t, values) for t in (max(low, start), high, start)
        ]
        total += mp.log((density(name, low, values) if low == high else alive[0] - alive[1]) / alive[2])
    return total
