"""Nadarajah-Haghighi lifetime models for lifelines, statsmodels and scipy.

Names are imported on first use, so a user of one host never loads the other.
"""

import importlib as _importlib
import typing as _typing

from nhsurv._errors import ConvergenceError, DataError, LimitWarning
from nhsurv._errors import unknown_name as _unknown_name
from nhsurv.storage.old_paths import register_gone_modules as _register_gone_modules

if _typing.TYPE_CHECKING:
    from nhsurv import datasets, distributions, families, plots
    from nhsurv.analysis.bootstrap import Bootstrap, bootstrap
    from nhsurv.analysis.compare import Comparison, compare
    from nhsurv.analysis.competing_risks import CompetingRisks, competing_risks
    from nhsurv.analysis.forecast import forecast
    from nhsurv.analysis.goodness_of_fit import goodness_of_fit
    from nhsurv.analysis.lr_test import LikelihoodRatioTest, lr_test
    from nhsurv.analysis.posterior import Posterior, posterior
    from nhsurv.analysis.profile_interval import profile_interval
    from nhsurv.analysis.simulation_study import Study, simulation_study
    from nhsurv.analysis.translate import translate
    from nhsurv.data.life_tables.life_table import LifeTable
    from nhsurv.estimation.diagnosis import Diagnosis
    from nhsurv.hosts.lifelines.named import *
    from nhsurv.hosts.lifelines.regression import FamilyRegressionFitter
    from nhsurv.hosts.lifelines.univariate import FamilyFitter
    from nhsurv.hosts.statsmodels.model import FamilyModel
    from nhsurv.hosts.statsmodels.named import *
    from nhsurv.hosts.statsmodels.results import FamilyResults
    from nhsurv.results.prediction import Prediction

__version__ = "0.3.0"

_register_gone_modules()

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
    "Bootstrap": "analysis.bootstrap",
    "Comparison": "analysis.compare",
    "CompetingRisks": "analysis.competing_risks",
    "Diagnosis": "estimation.diagnosis",
    "FamilyResults": "hosts.statsmodels.results",
    "LifeTable": "data.life_tables.life_table",
    "LikelihoodRatioTest": "analysis.lr_test",
    "Posterior": "analysis.posterior",
    "Prediction": "results.prediction",
    "Study": "analysis.simulation_study",
    "bootstrap": "analysis.bootstrap",
    "compare": "analysis.compare",
    "competing_risks": "analysis.competing_risks",
    "forecast": "analysis.forecast",
    "goodness_of_fit": "analysis.goodness_of_fit",
    "lr_test": "analysis.lr_test",
    "posterior": "analysis.posterior",
    "profile_interval": "analysis.profile_interval",
    "simulation_study": "analysis.simulation_study",
    "translate": "analysis.translate",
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
