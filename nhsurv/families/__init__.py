"""Families of lifetime distributions: the built-in ones, and the means to compose your own."""

from nhsurv.families._baselines import (
    birnbaumsaunders,
    exponential,
    extexp,
    frechet,
    gompertz,
    lindley,
    loglogistic,
    mnh,
    nh,
    pgw,
    weibull,
)
from nhsurv.families._custom import baseline
from nhsurv.families._generators import (
    beta,
    exponentiated,
    exponentiated_generalized,
    gamma,
    kumaraswamy,
    logistic_x,
    marshall_olkin,
    poisson_minimum,
    proportional_hazard,
    series,
    transmuted,
    weibull_g,
)
from nhsurv.families.catalogue import get, names
from nhsurv.families.definition import Family

__all__ = [
    "Family",
    "baseline",
    "beta",
    "birnbaumsaunders",
    "exponential",
    "exponentiated",
    "exponentiated_generalized",
    "extexp",
    "frechet",
    "gamma",
    "get",
    "gompertz",
    "kumaraswamy",
    "lindley",
    "logistic_x",
    "loglogistic",
    "marshall_olkin",
    "mnh",
    "names",
    "nh",
    "pgw",
    "poisson_minimum",
    "proportional_hazard",
    "series",
    "transmuted",
    "weibull",
    "weibull_g",
]


def __dir__() -> list[str]:
    return __all__
