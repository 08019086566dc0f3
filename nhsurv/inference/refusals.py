"""Fits for which the likelihood's value means nothing."""

from nhsurv._errors import DataError, warn
from nhsurv.estimation.fit import Fit


def require_likelihood(fit: Fit, what: str) -> None:
    """Refuse sampling weights, and warn of clusters, which the likelihood takes no account of."""
    if fit.sampling:
        raise DataError(
            f"{what} is not valid with sampling weights, because their weighted sum is no likelihood. Use Wald tests "
            "and intervals, whose sandwich errors allow for the weights, or a bootstrap by rows."
        )
    if fit.covariance_type == "cluster":
        warn(f"{what} treats the rows as independent and ignores the clusters. Wald tests and the bootstrap do not.")


def refuse_edge(fit: Fit, what: str) -> None:
    if fit.diagnosis.status == "edge":
        raise ValueError(
            f"{what} is not valid for this fit of {fit.specification.family.name}, a hard-edge artefact. Use a "
            "family with fewer parameters, or hold a shape with fixed=."
        )
