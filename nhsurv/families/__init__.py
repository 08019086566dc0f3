"""Families of lifetime distributions: the built-in ones, and the means to compose your own.

Users hold a `Family`. The packages above work with its `definition.Definition`, which `catalogue` finds by name or
rebuilds from stored data. `parameter` has the links, `steps` the maps that a law is a chain of, `mixing` the parts
of a mixture, and `extensions` what a model adds to a family.
"""

from nhsurv.families._baselines import (
    apgw,
    birnbaumsaunders,
    exponential,
    extexp,
    frechet,
    gengamma,
    gompertz,
    lindley,
    loglogistic,
    lognormal,
    mnh,
    nh,
    pgw,
    signedgompertz,
    weibull,
)
from nhsurv.families._custom import baseline, generator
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
from nhsurv.families._piecewise import piecewise
from nhsurv.families._spline import spline
from nhsurv.families.catalogue import get, mixture, names, threshold
from nhsurv.families.definition import Family

__all__ = [
    "Family",
    "apgw",
    "baseline",
    "beta",
    "birnbaumsaunders",
    "exponential",
    "exponentiated",
    "exponentiated_generalized",
    "extexp",
    "frechet",
    "gamma",
    "generator",
    "gengamma",
    "get",
    "gompertz",
    "kumaraswamy",
    "lindley",
    "logistic_x",
    "loglogistic",
    "lognormal",
    "marshall_olkin",
    "mixture",
    "mnh",
    "names",
    "nh",
    "pgw",
    "piecewise",
    "poisson_minimum",
    "proportional_hazard",
    "series",
    "signedgompertz",
    "spline",
    "threshold",
    "transmuted",
    "weibull",
    "weibull_g",
]


def __dir__() -> list[str]:
    return __all__
