"""Cox-Snell, martingale and deviance residuals, for every kind of censoring."""

import numpy as np

from nhsurv._errors import check_choice
from nhsurv._types import Array
from nhsurv.data.sample import EXACT, RIGHT, Sample, from_bounds
from nhsurv.estimation.fit import Fit
from nhsurv.inference.predictions import law_of


def cumulative_hazards(fit: Fit, sample: Sample) -> tuple[Array, Array]:
    """The hazard met between each row's entry and the two ends of the interval that holds its event."""
    law = law_of(fit, sample.designs)
    with np.errstate(all="ignore"):
        at_entry = np.exp(law.log_cumulative(sample.entries))
        lower, upper = (np.maximum(np.exp(law.log_cumulative(end)) - at_entry, 0.0) for end in sample.bounds())
    return lower, upper


def on_exponential_scale(fit: Fit) -> Sample:
    """The data as Cox-Snell residuals with their censoring: a unit exponential sample, if the model is true."""
    sample = fit.sample
    mapped = from_bounds(*cumulative_hazards(fit, sample))
    return Sample(mapped.time, mapped.kind, mapped.upper, weights=sample.weights, sampling=sample.sampling)


def residuals(fit: Fit, sample: Sample, kind: str) -> Array:
    """An event known only to an interval gets the residual expected within it (Farrington 2000)."""
    check_choice("residual", kind, ("cox_snell", "martingale", "deviance"))
    lower, upper = cumulative_hazards(fit, sample)
    failed, known = sample.kind != RIGHT, np.isin(sample.kind, (EXACT, RIGHT))
    with np.errstate(all="ignore"):
        width = upper - lower
        cox_snell = np.where(known, lower, lower + 1 - np.nan_to_num(width / np.expm1(width), nan=0.0))
        martingale = failed - cox_snell
        # How far each row's log-likelihood falls short of the best that any model could give it.
        shortfall = np.select(
            [sample.kind == EXACT, known], [-martingale - np.log(lower), lower], lower - np.log(-np.expm1(-width))
        )
        deviance = np.sign(martingale) * np.sqrt(2 * np.maximum(shortfall, 0.0))
    return {"cox_snell": cox_snell, "martingale": martingale, "deviance": deviance}[kind]
