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

__version__ = "0.4.0"

_register_gone_modules()

# Spelt out, since type checkers read no computed list.
__all__ = [  # noqa: RUF022
    "ConvergenceError", "DataError", "LimitWarning", "datasets", "distributions", "families", "plots",
    "bootstrap", "compare", "competing_risks", "forecast", "goodness_of_fit", "lr_test", "posterior",
    "profile_interval", "simulation_study", "translate",
    "Bootstrap", "Comparison", "CompetingRisks", "Diagnosis", "FamilyResults", "LifeTable", "LikelihoodRatioTest",
    "Posterior", "Prediction", "Study",
    "FamilyFitter", "NHFitter", "PGWFitter", "APGWFitter", "MNHFitter", "NHLFitter", "ENHFitter", "EGNHFitter",
    "WNHFitter", "EGEEFitter", "E2NHFitter", "KNHFitter", "BNHFitter", "GNHFitter", "MONHFitter", "TNHFitter",
    "EPGWFitter", "KPGWFitter", "LNHFitter", "PGNHFitter",
    "FamilyRegressionFitter", "NHRegressionFitter", "PGWRegressionFitter", "APGWRegressionFitter",
    "MNHRegressionFitter", "NHLRegressionFitter", "ENHRegressionFitter", "EGNHRegressionFitter", "WNHRegressionFitter",
    "EGEERegressionFitter", "E2NHRegressionFitter", "KNHRegressionFitter", "BNHRegressionFitter", "GNHRegressionFitter",
    "MONHRegressionFitter", "TNHRegressionFitter", "EPGWRegressionFitter", "KPGWRegressionFitter",
    "LNHRegressionFitter", "PGNHRegressionFitter",
    "FamilyModel", "NHModel", "PGWModel", "APGWModel", "MNHModel", "NHLModel", "ENHModel", "EGNHModel", "WNHModel",
    "EGEEModel", "E2NHModel", "KNHModel", "BNHModel", "GNHModel", "MONHModel", "TNHModel", "EPGWModel", "KPGWModel",
    "LNHModel", "PGNHModel",
]  # fmt: skip

_PACKAGES = ("datasets", "distributions", "families", "plots")
_HOMES = {
    **{name: f"analysis.{name}" for name in __all__ if name.islower() and name not in _PACKAGES},
    **{name: "hosts.lifelines.named" for name in __all__ if name.endswith("Fitter")},
    **{name: "hosts.statsmodels.named" for name in __all__ if name.endswith("Model")},
    "FamilyFitter": "hosts.lifelines.univariate",
    "FamilyRegressionFitter": "hosts.lifelines.regression",
    "FamilyModel": "hosts.statsmodels.model",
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
}


def __getattr__(name: str) -> _typing.Any:
    if name in _PACKAGES:
        return _importlib.import_module(f"nhsurv.{name}")
    if name not in _HOMES:
        raise AttributeError(_unknown_name("name in nhsurv:", name, __all__).partition(" Valid names")[0])
    return getattr(_importlib.import_module(f"nhsurv.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
