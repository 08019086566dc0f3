"""What a fit cannot be used for, and why."""

from nhsurv._errors import DataError, warn
from nhsurv.estimation.fit import Fit


def has_likelihood(fit: Fit) -> bool:
    """Whether the fit is the maximum of a true likelihood, which its errors take at its word."""
    return fit.covariance_type == "nonrobust" and not fit.sampling and not fit.specification.penalty


def require_likelihood(fit: Fit, what: str) -> None:
    """Refuse a penalty and sampling weights, and warn of clusters, which the likelihood takes no account of."""
    fit.refuse_penalty(what)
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


def refuse_background(fit: Fit, what: str, instead: str = "") -> None:
    if fit.specification.excess:
        raise DataError(
            f"{what} is not available with background: it needs the population's whole survival curve, and the fit "
            f"has only its hazard at each exit. {instead}".rstrip()
        )
