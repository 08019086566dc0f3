"""A model for each family that has a class prefix."""

from nhsurv.families.catalogue import get
from nhsurv.families.definition import Family
from nhsurv.hosts.statsmodels.model import FamilyModel


class NHModel(FamilyModel):
    """`FamilyModel` for nh(alpha, lambda), the Nadarajah-Haghighi."""

    _family_name = "nh"


class PGWModel(FamilyModel):
    """`FamilyModel` for pgw(alpha, lambda, gamma), the power generalized Weibull."""

    _family_name = "pgw"


class APGWModel(FamilyModel):
    """`FamilyModel` for apgw(kappa, lambda, gamma), the adapted power generalized Weibull."""

    _family_name = "apgw"


class MNHModel(FamilyModel):
    """`FamilyModel` for mnh(alpha, lambda, beta), the modified NH."""

    _family_name = "mnh"


class NHLModel(FamilyModel):
    """`FamilyModel` for nhl(alpha, lambda, gamma), the NH Lindley."""

    _family_name = "nhl"


class ENHModel(FamilyModel):
    """`FamilyModel` for enh(alpha, lambda, beta), the exponentiated NH."""

    _family_name = "enh"


class EGNHModel(FamilyModel):
    """`FamilyModel` for egnh(alpha, lambda, a, b), the exponentiated generalized NH."""

    _family_name = "egnh"


class WNHModel(FamilyModel):
    """`FamilyModel` for wnh(alpha, lambda, a, b), the Weibull NH."""

    _family_name = "wnh"


class EGEEModel(FamilyModel):
    """`FamilyModel` for egee(alpha, beta, a, b), the exponentiated generalized extended exponential."""

    _family_name = "egee"


class E2NHModel(FamilyModel):
    """`FamilyModel` for e2nh(alpha, lambda, a), the Lehmann type II NH."""

    _family_name = "e2nh"


class KNHModel(FamilyModel):
    """`FamilyModel` for knh(alpha, lambda, a, b), the Kumaraswamy NH."""

    _family_name = "knh"


class BNHModel(FamilyModel):
    """`FamilyModel` for bnh(alpha, lambda, a, b), the beta NH."""

    _family_name = "bnh"


class GNHModel(FamilyModel):
    """`FamilyModel` for gnh(alpha, lambda, a), the gamma NH."""

    _family_name = "gnh"


class MONHModel(FamilyModel):
    """`FamilyModel` for monh(alpha, lambda, a), the Marshall-Olkin NH."""

    _family_name = "monh"


class TNHModel(FamilyModel):
    """`FamilyModel` for tnh(alpha, lambda, a), the transmuted NH."""

    _family_name = "tnh"


class EPGWModel(FamilyModel):
    """`FamilyModel` for epgw(alpha, lambda, gamma, beta), the exponentiated power generalized Weibull."""

    _family_name = "epgw"


class KPGWModel(FamilyModel):
    """`FamilyModel` for kpgw(alpha, lambda, gamma, a, b), the Kumaraswamy power generalized Weibull."""

    _family_name = "kpgw"


class LNHModel(FamilyModel):
    """`FamilyModel` for lnh(alpha, lambda, a), the logistic NH."""

    _family_name = "lnh"


class PGNHModel(FamilyModel):
    """`FamilyModel` for pgnh(alpha, lambda, a, b), the Poisson gamma NH."""

    _family_name = "pgnh"


def model_class(family: Family) -> type[FamilyModel]:
    """The family's own class if it has one."""
    ours = (kind for kind in FamilyModel.__subclasses__() if kind.__module__ == __name__)
    return next((kind for kind in ours if get(str(kind._family_name)) == family), FamilyModel)
