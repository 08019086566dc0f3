"""Nadarajah-Haghighi lifetime models for lifelines, statsmodels and scipy.

Names are imported on first use, so a user of one host never loads the other.
"""

import importlib as _importlib
import typing as _typing

from nhsurv._errors import ConvergenceError, DataError, LimitWarning
from nhsurv._errors import unknown_name as _unknown_name

if _typing.TYPE_CHECKING:
    from nhsurv import datasets, distributions, families, plots
    from nhsurv.analysis.bayes import Posterior, posterior
    from nhsurv.analysis.causes import competing_risks
    from nhsurv.analysis.comparison import compare
    from nhsurv.analysis.competing import CompetingRisks
    from nhsurv.analysis.forecasting import forecast
    from nhsurv.analysis.goodness import goodness_of_fit
    from nhsurv.analysis.hypotheses import LikelihoodRatioTest, lr_test, profile_interval
    from nhsurv.analysis.ranking import Comparison
    from nhsurv.analysis.resampling import Bootstrap, bootstrap
    from nhsurv.analysis.study import Study, simulation_study
    from nhsurv.data.life_table import LifeTable
    from nhsurv.estimation.diagnosis import Diagnosis
    from nhsurv.hosts.lifelines.named import *
    from nhsurv.hosts.lifelines.regression import FamilyRegressionFitter
    from nhsurv.hosts.lifelines.univariate import FamilyFitter
    from nhsurv.hosts.prediction import Prediction
    from nhsurv.hosts.statsmodels.model import FamilyModel
    from nhsurv.hosts.statsmodels.named import *
    from nhsurv.hosts.statsmodels.results import FamilyResults

__version__ = "0.2.0"

_PREFIXES = (
    "NH",
    "PGW",
    "APGW",
    "MNH",
    "NHL",
    "ENH",
    "EGNH",
    "WNH",
    "EGEE",
    "E2NH",
    "KNH",
    "BNH",
    "GNH",
    "MONH",
    "TNH",
    "EPGW",
    "KPGW",
    "LNH",
    "PGNH",
)
_PACKAGES = ("datasets", "distributions", "families", "plots")
_HOMES = {
    "FamilyFitter": "hosts.lifelines.univariate",
    "FamilyRegressionFitter": "hosts.lifelines.regression",
    "FamilyModel": "hosts.statsmodels.model",
    **{f"{prefix}{kind}": "hosts.lifelines.named" for prefix in _PREFIXES for kind in ("Fitter", "RegressionFitter")},
    **{f"{prefix}Model": "hosts.statsmodels.named" for prefix in _PREFIXES},
    "Bootstrap": "analysis.resampling",
    "Comparison": "analysis.ranking",
    "CompetingRisks": "analysis.competing",
    "Diagnosis": "estimation.diagnosis",
    "FamilyResults": "hosts.statsmodels.results",
    "LifeTable": "data.life_table",
    "LikelihoodRatioTest": "analysis.hypotheses",
    "Posterior": "analysis.bayes",
    "Prediction": "hosts.prediction",
    "Study": "analysis.study",
    "bootstrap": "analysis.resampling",
    "compare": "analysis.comparison",
    "competing_risks": "analysis.causes",
    "forecast": "analysis.forecasting",
    "goodness_of_fit": "analysis.goodness",
    "lr_test": "analysis.hypotheses",
    "posterior": "analysis.bayes",
    "profile_interval": "analysis.hypotheses",
    "simulation_study": "analysis.study",
}

__all__ = ["ConvergenceError", "DataError", "LimitWarning", *_PACKAGES, *_HOMES]


def __getattr__(name: str) -> _typing.Any:
    if name in _PACKAGES:
        return _importlib.import_module(f"nhsurv.{name}")
    if name not in _HOMES:
        raise AttributeError(_unknown_name("name in nhsurv:", name, __all__).partition(" Valid names")[0])
    return getattr(_importlib.import_module(f"nhsurv.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
