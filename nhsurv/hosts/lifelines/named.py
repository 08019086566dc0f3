"""A univariate and a regression fitter for each family that has a class prefix."""

from typing import Any

from lifelines.utils import CensoringType

from nhsurv._types import Array
from nhsurv.data.rows.observations import Observations
from nhsurv.estimation.fit import Fit
from nhsurv.families.catalogue import get
from nhsurv.hosts.lifelines.regression import NamedRegressionFitter
from nhsurv.hosts.lifelines.univariate import FamilyFitter, NamedFitter


class NHFitter(NamedFitter):
    _family_name = "nh"


class PGWFitter(NamedFitter):
    _family_name = "pgw"


class APGWFitter(NamedFitter):
    _family_name = "apgw"


class MNHFitter(NamedFitter):
    _family_name = "mnh"


class NHLFitter(NamedFitter):
    _family_name = "nhl"


class ENHFitter(NamedFitter):
    _family_name = "enh"


class EGNHFitter(NamedFitter):
    _family_name = "egnh"


class WNHFitter(NamedFitter):
    _family_name = "wnh"


class EGEEFitter(NamedFitter):
    _family_name = "egee"


class E2NHFitter(NamedFitter):
    _family_name = "e2nh"


class KNHFitter(NamedFitter):
    _family_name = "knh"


class BNHFitter(NamedFitter):
    _family_name = "bnh"


class GNHFitter(NamedFitter):
    _family_name = "gnh"


class MONHFitter(NamedFitter):
    _family_name = "monh"


class TNHFitter(NamedFitter):
    _family_name = "tnh"


class EPGWFitter(NamedFitter):
    _family_name = "epgw"


class KPGWFitter(NamedFitter):
    _family_name = "kpgw"


class LNHFitter(NamedFitter):
    _family_name = "lnh"


class PGNHFitter(NamedFitter):
    _family_name = "pgnh"


class NHRegressionFitter(NamedRegressionFitter):
    _family_name = "nh"


class PGWRegressionFitter(NamedRegressionFitter):
    _family_name = "pgw"


class APGWRegressionFitter(NamedRegressionFitter):
    _family_name = "apgw"


class MNHRegressionFitter(NamedRegressionFitter):
    _family_name = "mnh"


class NHLRegressionFitter(NamedRegressionFitter):
    _family_name = "nhl"


class ENHRegressionFitter(NamedRegressionFitter):
    _family_name = "enh"


class EGNHRegressionFitter(NamedRegressionFitter):
    _family_name = "egnh"


class WNHRegressionFitter(NamedRegressionFitter):
    _family_name = "wnh"


class EGEERegressionFitter(NamedRegressionFitter):
    _family_name = "egee"


class E2NHRegressionFitter(NamedRegressionFitter):
    _family_name = "e2nh"


class KNHRegressionFitter(NamedRegressionFitter):
    _family_name = "knh"


class BNHRegressionFitter(NamedRegressionFitter):
    _family_name = "bnh"


class GNHRegressionFitter(NamedRegressionFitter):
    _family_name = "gnh"


class MONHRegressionFitter(NamedRegressionFitter):
    _family_name = "monh"


class TNHRegressionFitter(NamedRegressionFitter):
    _family_name = "tnh"


class EPGWRegressionFitter(NamedRegressionFitter):
    _family_name = "epgw"


class KPGWRegressionFitter(NamedRegressionFitter):
    _family_name = "kpgw"


class LNHRegressionFitter(NamedRegressionFitter):
    _family_name = "lnh"


class PGNHRegressionFitter(NamedRegressionFitter):
    _family_name = "pgnh"


def fitter_around(fit: Fit, observations: Observations, kept: Array) -> FamilyFitter:
    """A fitted fitter, of the family's own class if it has one. `kept` says which of the caller's rows it has."""
    family = fit.specification.family.public
    ours = (kind for kind in NamedFitter.__subclasses__() if kind.__module__ == __name__)
    named = [kind for kind in ours if get(kind._family_name) == family]
    specification, recurrent = fit.specification, fit.specification.is_recurrent
    options: dict[str, Any] = {"fixed": specification.fixed, "cure": specification.cure, "recurrent": recurrent}
    fitter = named[0](**options) if named else FamilyFitter(family, **options)
    fitter._censoring_type = CensoringType.RIGHT if fit.sample.is_right_censored else CensoringType.INTERVAL
    fitter._adopt(fit, observations)
    if not kept.all():
        fitter._kept = kept
    return fitter
