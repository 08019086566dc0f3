"""A univariate and a regression fitter for each family that has a class prefix. The prefix says which."""

from functools import partial

from lifelines.utils import CensoringType

from nhsurv._types import Array
from nhsurv.data.rows.observations import Observations
from nhsurv.estimation.fit import Fit
from nhsurv.hosts.lifelines.regression import NamedRegressionFitter
from nhsurv.hosts.lifelines.univariate import FamilyFitter, NamedFitter
from nhsurv.hosts.naming import named_class


class NHFitter(NamedFitter): ...


class PGWFitter(NamedFitter): ...


class APGWFitter(NamedFitter): ...


class MNHFitter(NamedFitter): ...


class NHLFitter(NamedFitter): ...


class ENHFitter(NamedFitter): ...


class EGNHFitter(NamedFitter): ...


class WNHFitter(NamedFitter): ...


class EGEEFitter(NamedFitter): ...


class E2NHFitter(NamedFitter): ...


class KNHFitter(NamedFitter): ...


class BNHFitter(NamedFitter): ...


class GNHFitter(NamedFitter): ...


class MONHFitter(NamedFitter): ...


class TNHFitter(NamedFitter): ...


class EPGWFitter(NamedFitter): ...


class KPGWFitter(NamedFitter): ...


class LNHFitter(NamedFitter): ...


class PGNHFitter(NamedFitter): ...


class NHRegressionFitter(NamedRegressionFitter): ...


class PGWRegressionFitter(NamedRegressionFitter): ...


class APGWRegressionFitter(NamedRegressionFitter): ...


class MNHRegressionFitter(NamedRegressionFitter): ...


class NHLRegressionFitter(NamedRegressionFitter): ...


class ENHRegressionFitter(NamedRegressionFitter): ...


class EGNHRegressionFitter(NamedRegressionFitter): ...


class WNHRegressionFitter(NamedRegressionFitter): ...


class EGEERegressionFitter(NamedRegressionFitter): ...


class E2NHRegressionFitter(NamedRegressionFitter): ...


class KNHRegressionFitter(NamedRegressionFitter): ...


class BNHRegressionFitter(NamedRegressionFitter): ...


class GNHRegressionFitter(NamedRegressionFitter): ...


class MONHRegressionFitter(NamedRegressionFitter): ...


class TNHRegressionFitter(NamedRegressionFitter): ...


class EPGWRegressionFitter(NamedRegressionFitter): ...


class KPGWRegressionFitter(NamedRegressionFitter): ...


class LNHRegressionFitter(NamedRegressionFitter): ...


class PGNHRegressionFitter(NamedRegressionFitter): ...


def fitter_around(fit: Fit, observations: Observations, kept: Array) -> FamilyFitter:
    """A fitted fitter, of the family's own class if it has one. `kept` says which of the caller's rows it has."""
    specification, family = fit.specification, fit.specification.family.public
    kind = named_class(NamedFitter, family) or partial(FamilyFitter, family)
    fitter = kind(fixed=specification.fixed, cure=specification.cure, recurrent=specification.is_recurrent)
    fitter._censoring_type = CensoringType.RIGHT if fit.sample.is_right_censored else CensoringType.INTERVAL
    fitter._adopt(fit, observations)
    if not kept.all():
        fitter._kept = kept
    return fitter
