"""Fits for which the likelihood's value means nothing."""

from nhsurv._errors import DataError
from nhsurv.estimation.fit import Fit


def refuse_sampling_weights(fit: Fit, what: str) -> None:
    if fit.sampling:
        raise DataError(
            f"{what} is not valid with sampling weights, because their weighted sum is no likelihood. Use Wald tests "
            "and intervals, whose sandwich errors allow for the weights, or a bootstrap by rows."
        )


def refuse_edge(fit: Fit, what: str) -> None:
    if fit.diagnosis.status == "edge":
        raise ValueError(
            f"{what} is not valid for this fit of {fit.specification.family.name}, a hard-edge artefact. Use a "
            "family with fewer parameters, or hold a shape with fixed=."
        )
