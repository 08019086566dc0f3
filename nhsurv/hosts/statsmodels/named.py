"""A model for each family that has a class prefix."""

from dataclasses import replace

from nhsurv.estimation.fit import Fit
from nhsurv.families.catalogue import get
from nhsurv.families.definition import Family
from nhsurv.hosts.statsmodels.model import FamilyModel
from nhsurv.hosts.statsmodels.results import FamilyResults
from nhsurv.storage.models import Inputs


class NHModel(FamilyModel):
    _family_name = "nh"


class PGWModel(FamilyModel):
    _family_name = "pgw"


class APGWModel(FamilyModel):
    _family_name = "apgw"


class MNHModel(FamilyModel):
    _family_name = "mnh"


class NHLModel(FamilyModel):
    _family_name = "nhl"


class ENHModel(FamilyModel):
    _family_name = "enh"


class EGNHModel(FamilyModel):
    _family_name = "egnh"


class WNHModel(FamilyModel):
    _family_name = "wnh"


class EGEEModel(FamilyModel):
    _family_name = "egee"


class E2NHModel(FamilyModel):
    _family_name = "e2nh"


class KNHModel(FamilyModel):
    _family_name = "knh"


class BNHModel(FamilyModel):
    _family_name = "bnh"


class GNHModel(FamilyModel):
    _family_name = "gnh"


class MONHModel(FamilyModel):
    _family_name = "monh"


class TNHModel(FamilyModel):
    _family_name = "tnh"


class EPGWModel(FamilyModel):
    _family_name = "epgw"


class KPGWModel(FamilyModel):
    _family_name = "kpgw"


class LNHModel(FamilyModel):
    _family_name = "lnh"


class PGNHModel(FamilyModel):
    _family_name = "pgnh"


def model_class(family: Family) -> type[FamilyModel]:
    """The family's own class if it has one."""
    ours = (kind for kind in FamilyModel.__subclasses__() if kind.__module__ == __name__)
    return next((kind for kind in ours if get(str(kind._family_name)) == family), FamilyModel)


def results_around(inputs: Inputs, fit: Fit) -> FamilyResults:
    """Those of a model of the family's own class."""
    model = model_class(inputs.specification.family.public)._around(replace(inputs, sample=fit.sample))
    return FamilyResults(model, fit)
