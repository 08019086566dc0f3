"""Which kind of interval a prediction gets."""

from collections.abc import Sequence

from nhsurv._errors import LimitWarning, check_choice, warn
from nhsurv.estimation.fit import Fit
from nhsurv.inference.permits import PROFILE

# At a regular maximum their likelihoods are close to quadratic, and survreg and lifelines give them Wald's intervals.
_CLASSICAL = ("exponential", "weibull", "loglogistic", "frechet", "lognormal")


def _is_classical(fit: Fit) -> bool:
    specification = fit.specification
    return specification.family.recipe in _CLASSICAL and not specification.is_extended and not fit.is_near_limit


def choose_interval(fits: Sequence[Fit], interval: str | None) -> str:
    if interval is None:
        return "profile" if all(map(PROFILE.permits, fits)) and not all(map(_is_classical, fits)) else "wald"
    check_choice("interval", interval, ("profile", "wald"))
    for fit in fits if interval == "profile" else ():
        PROFILE.require(fit, "A profile interval")
    return interval


def warn_if_doubtful(fits: Sequence[Fit]) -> None:
    """Where Wald's interval is all there is, though it takes a limit as known."""
    obstacle = next(filter(None, map(PROFILE.obstacle, fits)), None)
    for fit in fits:
        if obstacle and fit.is_near_limit:
            warn(
                f"This fit of {fit.specification.family.name} is at or near a limit, where Wald's intervals can be "
                f"far too narrow, and a profile interval is not available {obstacle.reason}. Use nhsurv.bootstrap"
                f"{' on a fit with its data' if fit.data is None else ''}.",
                LimitWarning,
            )
