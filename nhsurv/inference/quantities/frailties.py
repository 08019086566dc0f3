"""What a shared frailty fit says of its groups."""

import pandas as pd

from nhsurv._types import Array
from nhsurv.data.rows.labels import Labels
from nhsurv.data.rows.sample import Sample
from nhsurv.estimation.fit import Fit
from nhsurv.model.contributions import posterior_frailties


def of_groups(fit: Fit, sample: Sample) -> Array:
    """The posterior mean frailty of each group of these rows, at the estimates."""
    return posterior_frailties(fit.specification, sample, fit.vector)


def frailties(fit: Fit) -> pd.Series:
    """The same for the fitted groups, by their labels."""
    frailty = fit.specification.frailty
    if frailty is None:
        raise AttributeError("Only a fit with a frailty has frailties. Pass frailty=, or frailty_col= in lifelines.")
    index = pd.Index(frailty.groups.levels).set_names(list(frailty.groups.columns))
    return pd.Series(of_groups(fit, fit.sample), index=index, name="frailty")


def fitted_groups(fit: Fit) -> Labels:
    """Those that a prediction's `group=` can name."""
    if fit.specification.frailty is None:
        raise ValueError("group= names a group of a frailty model, and this fit has no frailty. Leave it out.")
    return fit.specification.frailty.groups


def kendalls_tau(variance: Array | float) -> Array | float:
    """Between two lifetimes of one group, θ/(θ + 2)."""
    return 1 - 2 / (variance + 2)
