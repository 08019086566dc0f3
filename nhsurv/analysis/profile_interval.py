"""`profile_interval`: the profile-likelihood interval of one parameter."""

from typing import Any

import numpy as np

from nhsurv._errors import spell_checked
from nhsurv.inference.intervals.parameters import ParameterIntervals, estimated_position
from nhsurv.results.fitted_model import core_of


@spell_checked
def profile_interval(fit: Any, name: str, alpha: float = 0.05) -> tuple[float, float]:
    """The profile-likelihood interval of a parameter, on its natural scale, or of a coefficient.

    It is the summary's interval, except where that is Wald's or chi-squared's, or is widened by `use_t`. An end that
    never closes is the end of the parameter's range, such as 0 or inf.

    Examples
    --------
    >>> import nhsurv
    >>> fit = nhsurv.NHFitter().fit(nhsurv.datasets.load_aircon188()["time"])
    >>> print("{:.2f} to {:.2f}".format(*nhsurv.profile_interval(fit, "alpha")))
    0.55 to 0.91
    """
    core = core_of(fit)
    position = estimated_position(core, name)
    (links,) = ParameterIntervals(core, "profile").limits([position], alpha)
    lower, upper = np.sort(core.layout.entries[position].natural(links))
    return float(lower), float(upper)
