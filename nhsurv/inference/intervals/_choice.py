"""Which kind of interval a prediction gets."""

from collections.abc import Sequence

from nhsurv._errors import LimitWarning, check_choice, warn
from nhsurv.estimation.fit import Fit
from nhsurv.inference.permits import refuse_edge

# Their likelihoods are close to quadratic, and survreg and lifelines give them Wald's intervals.
_CLASSICAL = ("exponential", "weibull", "loglogistic", "frechet", "lognormal")


def _why_no_profile(fit: Fit) -> str | None:
    if fit.sampling:
        return "it has sampling weights"
    if fit.covariance_type != "nonrobust":
        return "it has robust or cluster errors"
    if fit.specification.penalty:
        return "it is penalised"
    return "its data were removed" if fit.data is None else None


def _is_classical(fit: Fit) -> bool:
    specification = fit.specification
    is_extended = specification.cure is not None or specification.frailty is not None
    return specification.family.recipe in _CLASSICAL and not is_extended


def choose_interval(fits: Sequence[Fit], interval: str | None) -> str:
    if interval is None:
        is_possible = not any(_why_no_profile(fit) or fit.diagnosis.status == "edge" for fit in fits)
        return "profile" if is_possible and not all(map(_is_classical, fits)) else "wald"
    check_choice("interval", interval, ("profile", "wald"))
    for fit in fits if interval == "profile" else ():
        refuse_edge(fit, "A profile interval")
        if reason := _why_no_profile(fit):
            raise ValueError(
                f"This fit has no likelihood to profile, because {reason}. Use interval='wald', or nhsurv.bootstrap."
            )
    return interval


def warn_if_doubtful(fits: Sequence[Fit]) -> None:
    """Where Wald's interval is all there is, though it takes a limit as known."""
    reason = next(filter(None, map(_why_no_profile, fits)), None)
    for fit in fits:
        if reason and (fit.diagnosis.status == "limit" or fit.diagnosis.barely_bounded):
            warn(
                f"This fit of {fit.specification.family.name} is at or near a limit, where Wald's intervals can be "
                f"far too narrow, and it has no likelihood to profile, because {reason}. Use nhsurv.bootstrap"
                f"{' on a fit with its data' if fit.data is None else ''}.",
                LimitWarning,
            )
