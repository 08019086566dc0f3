"""A univariate and a regression fitter for each family that has a class prefix."""

from typing import Any

import pandas as pd
from lifelines.utils import CensoringType

from nhsurv.estimation.fit import Fit
from nhsurv.families.catalogue import get
from nhsurv.hosts.lifelines.regression import NamedRegressionFitter
from nhsurv.hosts.lifelines.univariate import FamilyFitter, NamedFitter


class NHFitter(NamedFitter):
    """`FamilyFitter` for nh(alpha, lambda), the Nadarajah-Haghighi."""

    _family_name = "nh"


class PGWFitter(NamedFitter):
    """`FamilyFitter` for pgw(alpha, lambda, gamma), the power generalized Weibull."""

    _family_name = "pgw"


class APGWFitter(NamedFitter):
    """`FamilyFitter` for apgw(kappa, lambda, gamma), the adapted power generalized Weibull."""

    _family_name = "apgw"


class MNHFitter(NamedFitter):
    """`FamilyFitter` for mnh(alpha, lambda, beta), the modified NH."""

    _family_name = "mnh"


class NHLFitter(NamedFitter):
    """`FamilyFitter` for nhl(alpha, lambda, gamma), the NH Lindley."""

    _family_name = "nhl"


class ENHFitter(NamedFitter):
    """`FamilyFitter` for enh(alpha, lambda, beta), the exponentiated NH."""

    _family_name = "enh"


class EGNHFitter(NamedFitter):
    """`FamilyFitter` for egnh(alpha, lambda, a, b), the exponentiated generalized NH."""

    _family_name = "egnh"


class WNHFitter(NamedFitter):
    """`FamilyFitter` for wnh(alpha, lambda, a, b), the Weibull NH."""

    _family_name = "wnh"


class EGEEFitter(NamedFitter):
    """`FamilyFitter` for egee(alpha, beta, a, b), the exponentiated generalized extended exponential."""

    _family_name = "egee"


class E2NHFitter(NamedFitter):
    """`FamilyFitter` for e2nh(alpha, lambda, a), the Lehmann type II NH."""

    _family_name = "e2nh"


class KNHFitter(NamedFitter):
    """`FamilyFitter` for knh(alpha, lambda, a, b), the Kumaraswamy NH."""

    _family_name = "knh"


class BNHFitter(NamedFitter):
    """`FamilyFitter` for bnh(alpha, lambda, a, b), the beta NH."""

    _family_name = "bnh"


class GNHFitter(NamedFitter):
    """`FamilyFitter` for gnh(alpha, lambda, a), the gamma NH."""

    _family_name = "gnh"


class MONHFitter(NamedFitter):
    """`FamilyFitter` for monh(alpha, lambda, a), the Marshall-Olkin NH."""

    _family_name = "monh"


class TNHFitter(NamedFitter):
    """`FamilyFitter` for tnh(alpha, lambda, a), the transmuted NH."""

    _family_name = "tnh"


class EPGWFitter(NamedFitter):
    """`FamilyFitter` for epgw(alpha, lambda, gamma, beta), the exponentiated power generalized Weibull."""

    _family_name = "epgw"


class KPGWFitter(NamedFitter):
    """`FamilyFitter` for kpgw(alpha, lambda, gamma, a, b), the Kumaraswamy power generalized Weibull."""

    _family_name = "kpgw"


class LNHFitter(NamedFitter):
    """`FamilyFitter` for lnh(alpha, lambda, a), the logistic NH."""

    _family_name = "lnh"


class PGNHFitter(NamedFitter):
    """`FamilyFitter` for pgnh(alpha, lambda, a, b), the Poisson gamma NH."""

    _family_name = "pgnh"


class NHRegressionFitter(NamedRegressionFitter):
    """`FamilyRegressionFitter` for nh(alpha, lambda), the Nadarajah-Haghighi."""

    _family_name = "nh"


class PGWRegressionFitter(NamedRegressionFitter):
    """`FamilyRegressionFitter` for pgw(alpha, lambda, gamma), the power generalized Weibull."""

    _family_name = "pgw"


class APGWRegressionFitter(NamedRegressionFitter):
    """`FamilyRegressionFitter` for apgw(kappa, lambda, gamma), the adapted power generalized Weibull."""

    _family_name = "apgw"


class MNHRegressionFitter(NamedRegressionFitter):
    """`FamilyRegressionFitter` for mnh(alpha, lambda, beta), the modified NH."""

    _family_name = "mnh"


class NHLRegressionFitter(NamedRegressionFitter):
    """`FamilyRegressionFitter` for nhl(alpha, lambda, gamma), the NH Lindley."""

    _family_name = "nhl"


class ENHRegressionFitter(NamedRegressionFitter):
    """`FamilyRegressionFitter` for enh(alpha, lambda, beta), the exponentiated NH."""

    _family_name = "enh"


class EGNHRegressionFitter(NamedRegressionFitter):
    """`FamilyRegressionFitter` for egnh(alpha, lambda, a, b), the exponentiated generalized NH."""

    _family_name = "egnh"


class WNHRegressionFitter(NamedRegressionFitter):
    """`FamilyRegressionFitter` for wnh(alpha, lambda, a, b), the Weibull NH."""

    _family_name = "wnh"


class EGEERegressionFitter(NamedRegressionFitter):
    """`FamilyRegressionFitter` for egee(alpha, beta, a, b), the exponentiated generalized extended exponential."""

    _family_name = "egee"


class E2NHRegressionFitter(NamedRegressionFitter):
    """`FamilyRegressionFitter` for e2nh(alpha, lambda, a), the Lehmann type II NH."""

    _family_name = "e2nh"


class KNHRegressionFitter(NamedRegressionFitter):
    """`FamilyRegressionFitter` for knh(alpha, lambda, a, b), the Kumaraswamy NH."""

    _family_name = "knh"


class BNHRegressionFitter(NamedRegressionFitter):
    """`FamilyRegressionFitter` for bnh(alpha, lambda, a, b), the beta NH."""

    _family_name = "bnh"


class GNHRegressionFitter(NamedRegressionFitter):
    """`FamilyRegressionFitter` for gnh(alpha, lambda, a), the gamma NH."""

    _family_name = "gnh"


class MONHRegressionFitter(NamedRegressionFitter):
    """`FamilyRegressionFitter` for monh(alpha, lambda, a), the Marshall-Olkin NH."""

    _family_name = "monh"


class TNHRegressionFitter(NamedRegressionFitter):
    """`FamilyRegressionFitter` for tnh(alpha, lambda, a), the transmuted NH."""

    _family_name = "tnh"


class EPGWRegressionFitter(NamedRegressionFitter):
    """`FamilyRegressionFitter` for epgw(alpha, lambda, gamma, beta), the exponentiated power generalized Weibull."""

    _family_name = "epgw"


class KPGWRegressionFitter(NamedRegressionFitter):
    """`FamilyRegressionFitter` for kpgw(alpha, lambda, gamma, a, b), the Kumaraswamy power generalized Weibull."""

    _family_name = "kpgw"


class LNHRegressionFitter(NamedRegressionFitter):
    """`FamilyRegressionFitter` for lnh(alpha, lambda, a), the logistic NH."""

    _family_name = "lnh"


class PGNHRegressionFitter(NamedRegressionFitter):
    """`FamilyRegressionFitter` for pgnh(alpha, lambda, a, b), the Poisson gamma NH."""

    _family_name = "pgnh"


def fitter_around(fit: Fit, labels: pd.Index | None) -> FamilyFitter:
    """A fitted fitter, of the family's own class if it has one."""
    family = fit.specification.family.public
    named = [
        kind
        for kind in NamedFitter.__subclasses__()
        if kind.__module__ == __name__ and get(kind._family_name) == family
    ]
    specification = fit.specification
    recurrent = specification.frailty is not None and specification.frailty.recurrent
    options: dict[str, Any] = {"fixed": specification.fixed, "cure": specification.cure, "recurrent": recurrent}
    fitter = named[0](**options) if named else FamilyFitter(family, **options)
    fitter._censoring_type = CensoringType.RIGHT if fit.sample.is_right_censored else CensoringType.INTERVAL
    fitter._adopt(fit, labels)
    return fitter
