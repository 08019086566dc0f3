"""A model for each family that has a class prefix. The prefix says which."""

from dataclasses import replace

from nhsurv.estimation.fit import Fit
from nhsurv.families.definition import Family
from nhsurv.hosts.naming import named_class
from nhsurv.hosts.statsmodels.model import FamilyModel
from nhsurv.hosts.statsmodels.results import FamilyResults
from nhsurv.storage.models import Inputs


class NHModel(FamilyModel): ...


class PGWModel(FamilyModel): ...


class APGWModel(FamilyModel): ...


class MNHModel(FamilyModel): ...


class NHLModel(FamilyModel): ...


class ENHModel(FamilyModel): ...


class EGNHModel(FamilyModel): ...


class WNHModel(FamilyModel): ...


class EGEEModel(FamilyModel): ...


class E2NHModel(FamilyModel): ...


class KNHModel(FamilyModel): ...


class BNHModel(FamilyModel): ...


class GNHModel(FamilyModel): ...


class MONHModel(FamilyModel): ...


class TNHModel(FamilyModel): ...


class EPGWModel(FamilyModel): ...


class KPGWModel(FamilyModel): ...


class LNHModel(FamilyModel): ...


class PGNHModel(FamilyModel): ...


def model_class(family: Family) -> type[FamilyModel]:
    """The family's own class if it has one."""
    return named_class(FamilyModel, family) or FamilyModel


def results_around(inputs: Inputs, fit: Fit) -> FamilyResults:
    """Those of a model of the family's own class."""
    model = model_class(inputs.specification.family.public)._around(replace(inputs, sample=fit.sample))
    return FamilyResults(model, fit)
